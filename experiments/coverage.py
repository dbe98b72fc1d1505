"""Standard errors against the spread of estimates, over simulated panels.

Every panel is simulated from the cascade model, and every fit starts from its own data.
"""

from typing import Any

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page

RATES = ("libor_1Y", "swap_2Y", "swap_3Y", "swap_5Y", "swap_7Y", "swap_10Y")
ZEROS = ("zero_1Y", "zero_5Y")
CDS = ("cds_1Y", "cds_3Y", "cds_5Y", "cds_10Y")
KINDS = ("sandwich", "hessian", "outer-product", "newey-west")

# A hazard that leans hard on the short rate. With noisy yields and sharp CDS quotes, the first stage's errors matter.
SHORT_RATE = {"kappa_r": 0.3, "s_kappa": 2.0, "theta_r": 0.04, "sigma_r": 0.015, "gamma_r": -0.2}
LINKED = tj.models.Cascade(
    **SHORT_RATE, beta=[0.4], kappa_yx=[[0.0]], kappa_y=[0.8], theta_y=0.01, sigma_y=0.004, gamma_y=-0.4
)


def estimates(fits: list[tj.Fit], kind: str) -> pd.DataFrame:
    return pd.concat([tj.analysis.estimates(fit, covariance=kind) for fit in fits], keys=range(len(fits)))


def covered(found: pd.DataFrame, truth: pd.Series) -> pd.Series:
    """The percentage of intervals that hold the truth. A fit with no interval counts as a miss."""
    true = truth.reindex(found.index, level="parameter")
    return 100 * ((found.lower <= true) & (true <= found.upper)).groupby("parameter", sort=False).mean()


def coverage(page: Page, model: tj.Model, instruments: tuple[str, ...], dates: int, draws: int) -> None:
    study = tj.monte_carlo(model, instruments, dates, draws, noise=1.6e-4, key=1, workers=1)
    fits = [fit for fit in study.values() if fit.converged]
    table = study.statistics()[["truth", "mean", "std", "std_error"]]
    for kind in KINDS:
        table[kind] = covered(estimates(fits, kind), study.truth)
    page.say(f"{len(fits)} of {draws} fits to simulated panels of {dates} days converged.")
    page.table("coverage", "Percentage of 95% intervals that cover the truth, by covariance", table)


def staged(
    page: Page, name: str, model: tj.Model, noises: dict[str, float], dates: int, draws: int, **options: Any
) -> None:
    rates, fits = [one for one in noises if one not in CDS], []
    for draw in range(draws):
        panel = tj.simulate(model, noises, dates, key=draw, noise=noises)
        first = tj.fit(tj.models.Cascade(factors=model.factors), panel.select(instruments=rates), progress=False)
        later = tj.models.Cascade(factors=model.factors, credit_factors=1)
        second = tj.fit(later, panel.select(instruments=CDS), given=first, progress=False, **options)
        fits += [second] if first.converged and second.converged else []
    found = estimates(fits, "staged").estimate.groupby("parameter", sort=False)
    table = pd.DataFrame({"mean": found.mean(), "std": found.std()})
    for kind in ("sandwich", "newey-west", "staged"):
        # The information varies from path to path, so it is the mean variance that should match the spread.
        variance = (estimates(fits, kind).std_error ** 2).groupby("parameter").mean()
        table[f"{kind} / std"] = np.sqrt(variance) / table["std"]
    page.table(
        name, f"Two stages, {name.replace('_', ' ')}: root mean square standard errors over the spread", table.dropna()
    )
    page.say(
        f"{len(fits)} of {draws} pairs of fits to simulated panels of {dates} days converged. A ratio's own sampling "
        f"error is about {1 / np.sqrt(2 * (len(fits) - 1)):.2f}."
    )


def main(argv: list[str] | None = None) -> None:
    page = Page("coverage", __doc__, argv)
    alike = dict.fromkeys(ZEROS + CDS, 0.5e-4)
    noisy = alike | dict.fromkeys(ZEROS, 3e-4)
    # One start, on the fast side of kappa_r, in place of the default two: the study is of standard errors.
    linked = {"fix": {"kappa_yx": 0.0}, "start": {"kappa_y[0]": 2.0}}
    if page.quick:
        coverage(page, tj.models.Cascade(factors=1, **SHORT_RATE), ZEROS, 256, 4)
        staged(page, "noisy_yields", LINKED, noisy, 256, 4, **linked)
        return
    coverage(page, tj.models.Cascade.published("rates"), RATES, 1142, 200)
    staged(page, "equal_noises", LINKED, alike, 500, 200, **linked)
    staged(page, "noisy_yields", LINKED, noisy, 500, 200, **linked)


if __name__ == "__main__":
    main()
