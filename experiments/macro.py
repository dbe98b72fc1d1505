"""The dynamic Nelson-Siegel model and macro factors: the published maximum, the macro test, and how far to trust it."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page, data_file

STEP = 1 / 12
YIELDS = [f"zero_{tenor}" for tenor in ("3M", "1Y", "2Y", "5Y", "10Y")]
TRUTH = tj.models.DNS.published("macro")
NOISE = [1e-3] * len(YIELDS) + [0.0] * len(TRUTH.macro)


def _without_macro_in_the_curve() -> tj.Model:
    kappa = np.array(TRUTH.kappa)
    kappa[:3], kappa[3, 3] = np.pad(tj.models.DNS.published("treasuries").kappa, ((0, 0), (0, 2))), 0.3
    return dataclasses.replace(TRUTH, kappa=kappa)


NULL = _without_macro_in_the_curve()


def treasuries() -> tj.Panel:
    """Diebold, Rudebusch and Aruoba's yields and macro series. This copy has each macro value a row early."""
    return tj.read_panel(data_file("ust_zero_macro_1972_2000.csv"), units="percent", kind="macro")


def aligned(panel: tj.Panel) -> tj.Panel:
    """With each month's macro values beside the yields at its end, as FRED-MD dates them."""
    frame = panel.to_frame()
    return panel.with_values(frame.assign(**frame.filter(like="macro_").shift()).to_numpy())


def in_percent(fit: tj.Fit) -> float:
    """The log-likelihood of a fit to yields alone, were they in percent."""
    return fit.loglik - np.isfinite(fit.panel.values).sum() * np.log(100)


def on_real_quotes(page: Page) -> None:
    panel = treasuries()
    fit = tj.fit(tj.models.DNS(), panel.select(instruments=panel.names[:17]), dt=STEP, noise="each")
    found = {"loglik in percent": f"{in_percent(fit):.3f}", "decay a month": f"{fit.model.decay / 12:.6f}"}
    page.table("yields", "Yields alone", pd.Series(found))
    panel, tests = aligned(panel), {}
    quarterly = panel.with_values(
        np.where((panel.dates.month % 3 > 0).reshape(-1, 1) & (np.arange(20) > 16), np.nan, panel.values)
    )
    cases = {"dns": panel, "jsz": panel, "dns, quarterly": quarterly, "dns, a month early": treasuries()}
    for label, own in cases.items():
        fit = tj.fit(tj.load_model({"model": label[:3]}), own, dt=STEP, noise="each" if "dns" in label else None)
        bootstrap = tj.analysis.macro_test(fit, draws=9999).p_value
        tests[label] = tj.analysis.macro_test(fit).assign(bootstrap=bootstrap, converged=fit.converged)
        if label == "dns":
            shares = tj.analysis.variance_decomposition(fit, [1, 12, 60], ["zero_3M", "zero_10Y"])
            page.table(
                "shares",
                "The macro shocks' percent of variance",
                100 * shares.T.filter(like="macro", axis=0).groupby("response").sum(),
            )
            page.figure("responses", "Responses to macro shocks", tj.plot.impulse_responses(fit))
    page.table("tests", "Do macro series help to forecast yields?", pd.concat(tests))


def simulated(model: tj.Model, seed: int, months: int = 348) -> tj.Panel:
    dates = pd.date_range("1972", periods=months, freq="ME")
    return tj.simulate(model, [*YIELDS, *model.macro], dates, key=seed, noise=NOISE, dt=STEP)


def true_response(model: tj.Model, steps: int) -> float:
    """Of the ten-year yield to the first macro shock."""
    step = tj.step_moments(model.physical(), np.array([STEP]))
    moved = np.linalg.matrix_power(step.matrix[0], steps) @ np.linalg.cholesky(step.covariance[0])[:, 3]
    return float(tj.loadings(model, "zero_10Y").linear[0] @ moved)


def on_simulations(page: Page) -> None:
    """29 years of months."""
    draws, rows = range(2 if page.quick else 200), {}
    for label, truth in {"as fitted": TRUTH, "null": NULL}.items():
        found = []
        for fit in tj.fit_many(tj.models.DNS(), [simulated(truth, seed) for seed in draws], dt=STEP).values():
            ends = tj.analysis.impulse_responses(fit, 60, "zero_10Y", alpha=0.1).xs(truth.macro[0], axis=1, level=1)
            row = {"converged": fit.converged, "rejects at 5%": tj.analysis.macro_test(fit).p_value["all"] < 0.05}
            for steps in (3, 12, 60):
                inside = ends.lower.iloc[steps, 0] <= true_response(truth, steps) <= ends.upper.iloc[steps, 0]
                row[f"90% band covers, {steps} months"] = inside
            found.append(row)
        rows[label] = 100 * pd.DataFrame(found).mean()
    page.table("simulations", f"Percent of {len(draws)} simulated panels", pd.DataFrame(rows))


def main(argv: list[str] | None = None) -> None:
    page = Page("macro", __doc__, argv)
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        if data_file("") is None:
            page.say("TERMJAX_DATA is not set, so there are only simulated panels.")
        elif not page.quick:
            on_real_quotes(page)
        on_simulations(page)


if __name__ == "__main__":
    main()
