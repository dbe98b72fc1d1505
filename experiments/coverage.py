"""Standard errors, bands and checks against the truth, over simulated panels.

Every fit starts from its own data.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page
from termjax.dynamics.moments import stationary_distribution

RATES = ("libor_1Y", "swap_2Y", "swap_3Y", "swap_5Y", "swap_7Y", "swap_10Y")
ZEROS = ("zero_1Y", "zero_5Y")
CDS = ("cds_1Y", "cds_3Y", "cds_5Y", "cds_10Y")
KINDS = ("sandwich", "hessian", "outer-product", "newey-west")

# A hazard that leans hard on the short rate. With noisy yields and precise CDS quotes, the first stage's errors matter.
SHORT_RATE = {"kappa_r": 0.3, "s_kappa": 2.0, "theta_r": 0.04, "sigma_r": 0.015, "gamma_r": -0.2}
LINKED = tj.models.Cascade(
    **SHORT_RATE, beta=[0.4], kappa_yx=[[0.0]], kappa_y=[0.8], theta_y=0.01, sigma_y=0.004, gamma_y=-0.4
)
YIELDS = ("zero_3M", "zero_1Y", "zero_2Y", "zero_5Y", "zero_10Y")
CURVE = {"theta": [0.06, -0.02, -0.01], "sigma": [0.006, 0.011, 0.025], "decay": 0.6}
REVERTING, NEAR_UNIT_ROOT = (tj.models.AFNS(kappa=[level, 0.5, 1.2], **CURVE) for level in (0.3, 0.02))
MONTHLY = {"dt": 1 / 12, "initial": "stationary"}
WELL_SPECIFIED = {
    "vasicek": (
        tj.models.Vasicek(kappa=[0.15, 0.9], theta=[0.04, 0], sigma=[0.008, 0.012], price_of_risk=[-0.3, 0]),
        tj.models.Vasicek(factors=2),
    ),
    "cir": (tj.models.CIR(kappa=0.2, theta=0.04, sigma=0.08, price_of_risk=-0.1), tj.models.CIR()),
    "cascade": (tj.models.Cascade.published("rates"), tj.models.Cascade()),
    "afns": (tj.models.AFNS.published("independent"), tj.models.AFNS()),
    "shadow-rate": (
        tj.models.ShadowRate(kappa=[0.1, 0.3, 1.0], **CURVE | {"theta": [0.04, -0.03, -0.01]}),
        tj.models.ShadowRate(),
    ),
}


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


def persistent(page: Page, model: tj.Model, instruments: tuple[str, ...], dates: int, draws: int) -> None:
    study = tj.monte_carlo(model, instruments, dates, draws, noise=3e-4, persistence=0.9, key=2)
    allowed = [fit for fit in study.values() if fit.converged]
    ignored = list(tj.fit_many(tj.models.Cascade(factors=model.factors), [fit.panel for fit in allowed]).values())
    rows = {"estimated": (allowed, "sandwich"), "ignored": (ignored, "sandwich"), "newey-west": (ignored, "newey-west")}
    table = pd.DataFrame({name: covered(estimates(*row), study.truth) for name, row in rows.items()})
    page.table("persistent", "Errors with a persistence of 0.9: percentage of 95% intervals that cover", table.T)
    caught = (sum("persistent-errors" in fit.checks for fit in fits) for fits in (ignored, allowed))
    page.say(
        "{} of {} converged. The check fires in {} fits that ignore it, and {} that estimate it.".format(
            len(allowed), draws, *caught
        )
    )


def drawn(model: tj.Model, instruments: tuple[str, ...], dates: int, seed: int, noise: float, dt: Any) -> Any:
    """A panel and its factors, which start from their stationary law."""
    state = np.random.default_rng(seed).multivariate_normal(*stationary_distribution(model.physical()))
    state = np.abs(state) if model.physical().floored else state
    return tj.simulate(model, instruments, dates, key=seed, noise=noise, dt=dt, state=state, return_states=True)


def inside(table: pd.DataFrame, truth: pd.DataFrame) -> float:
    return 100 * np.mean(
        (table["lower"].to_numpy() <= truth.to_numpy()) & (truth.to_numpy() <= table["upper"].to_numpy())
    )


def rate_bands(model: tj.Model, months: int, draws: int, **options: Any) -> dict[str, float]:
    """Over every date of every fit; for the forecast, of the ten-year yield five years after each fit's last."""
    rows = []
    for seed in range(draws):
        panel, states = drawn(model, YIELDS, months + 60, seed, 5e-4, 1 / 12)
        fit = tj.fit(tj.models.AFNS(), panel.select(end=panel.dates[months - 1]), progress=False, **MONTHLY | options)
        truth = dataclasses.replace(fit, model=model, state_values=states.to_numpy()[:months])
        premium, later = tj.analysis.term_premium(truth, "10Y")["premium"], panel.to_frame()[["zero_10Y"]][-1:]
        row = {"term premium": inside(tj.analysis.term_premium(fit, "10Y", alpha=0.1), premium)}
        row["fitted yield"] = inside(
            tj.analysis.fitted(fit, "zero_7Y", alpha=0.1), tj.analysis.fitted(truth, "zero_7Y")
        )
        for name, uncertain in (("forecast", True), ("forecast, parameters known", False)):
            row[name] = inside(fit.forecast(later.index, "zero_10Y", alpha=0.1, parameter_uncertainty=uncertain), later)
        rows.append(row | {"fails a check": 100.0 * bool(fit.checks), "converged": 100.0 * fit.converged})
    return pd.DataFrame(rows).mean().to_dict()


def default_bands(model: tj.Model, dates: int, draws: int, **options: Any) -> dict[str, float]:
    rows = []
    for seed in range(draws):
        panel, states = drawn(model, ZEROS + CDS, dates, seed, 0.5e-4, "business")
        rates = tj.fit(tj.models.Cascade(factors=1), panel.select(instruments=ZEROS), progress=False)
        later = tj.models.Cascade(factors=1, credit_factors=1)
        fit = tj.fit(later, panel.select(instruments=CDS), given=rates, progress=False, **options)
        truth = tj.analysis.default_probabilities(model, ["1Y", "5Y"], states=states)
        table = tj.analysis.default_probabilities(fit, ["1Y", "5Y"], alpha=0.1)
        rows.append({"default probability": inside(table, truth), "fails a check": 100.0 * bool(fit.checks)})
    return pd.DataFrame(rows).mean().to_dict()


def false_alarms(page: Page, cases: dict[str, tuple[tj.Model, tj.Model]], draws: int) -> None:
    rows = {}
    for name, (truth, blank) in cases.items():
        panels = [drawn(truth, YIELDS, 360, seed, 5e-4, 1 / 12)[0] for seed in range(draws)]
        for initial in (None, "stationary"):
            fits = tj.fit_many(blank, panels, dt=1 / 12, initial=initial).values()
            failed = [set(fit.checks) - {"constant-premium"} for fit in fits]
            by_code = pd.Series([code for codes in failed for code in codes], dtype=str).value_counts()
            rows[name, initial or "default"] = {"any": sum(map(bool, failed)), **by_code}
    page.table(
        "alarms", "Percentage of well-specified fits that fail a check", 100 * pd.DataFrame(rows).T.fillna(0) / draws
    )


def bands(page: Page, draws: int, **linked: Any) -> None:
    anchored = {"prior": {"long_run_rate": (0.04, 0.005)}}
    rows = {
        "reverting, 30 years": rate_bands(REVERTING, 360, draws),
        "reverting, 10 years": rate_bands(REVERTING, 120, draws),
        "near a unit root, 30 years": rate_bands(NEAR_UNIT_ROOT, 360, draws),
        "near a unit root, 10 years": rate_bands(NEAR_UNIT_ROOT, 120, draws),
        "near a unit root, 30 years, a true prior": rate_bands(NEAR_UNIT_ROOT, 360, draws, **anchored),
        "two stages, 500 days": default_bands(dataclasses.replace(LINKED, theta_y=0.02), 500, draws, **linked),
    }
    page.table("bands", "Percentage of 90% bands that cover the truth", pd.DataFrame(rows).T)


def main(argv: list[str] | None = None) -> None:
    page = Page("coverage", __doc__, argv)
    alike = dict.fromkeys(ZEROS + CDS, 0.5e-4)
    noisy = alike | dict.fromkeys(ZEROS, 3e-4)
    # One start, on the fast side of kappa_r, in place of the default two: the study is of standard errors.
    linked = {"fix": {"kappa_yx": 0.0}, "start": {"kappa_y[0]": 2.0}}
    if page.quick:
        coverage(page, tj.models.Cascade(factors=1, **SHORT_RATE), ZEROS, 256, 4)
        staged(page, "noisy_yields", LINKED, noisy, 256, 4, **linked)
        persistent(page, tj.models.Cascade(factors=1, **SHORT_RATE), ZEROS, 256, 4)
        page.table("bands", "Percentage of 90% bands that cover", pd.Series(rate_bands(REVERTING, 120, 2)))
        return
    coverage(page, tj.models.Cascade.published("rates"), RATES, 1142, 200)
    staged(page, "equal_noises", LINKED, alike, 500, 200, **linked)
    staged(page, "noisy_yields", LINKED, noisy, 500, 200, **linked)
    persistent(page, tj.models.Cascade.published("rates"), RATES, 1142, 200)
    bands(page, 200, **linked)
    false_alarms(page, WELL_SPECIFIED, 100)


if __name__ == "__main__":
    main()
