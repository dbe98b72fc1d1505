"""The trend in US rates beside Bauer and Rudebusch's (2020), and how far it rests on the prior for its volatility."""

import itertools
import tempfile
import warnings

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page, data_file

#: By label, the keywords of a fit. The first has the default prior, of 0.005 ± 0.001.
CASES = {
    "default": {"persistence": "common"},
    "half the volatility": {"persistence": "common", "prior": {"sigma_trend": (0.0025, 0.0005)}},
    "twice the volatility": {"persistence": "common", "prior": {"sigma_trend": (0.01, 0.002)}},
    "errors that do not persist": {},
}


def compared(result: tj.Fit | tj.Posterior, theirs: pd.DataFrame, smoothed: bool = True) -> dict[str, float]:
    """At year ends, in percent. `theirs` has an estimate, `istar_ese`, and a band."""
    ours = 100 * tj.analysis.trend(result, smoothed=smoothed)
    ours = ours.groupby(ours.index.year).last().reindex(theirs.index)
    return {
        "years inside their band, %": 100 * ours["mean"].between(theirs.lower, theirs.upper).mean(),
        "rms gap": np.sqrt(np.mean((ours["mean"] - theirs.istar_ese) ** 2)),
        "highest": ours["mean"].max(),
        "last": ours["mean"].iloc[-1],
        "width of the 95% band": (ours.upper - ours.lower).mean(),
    }


def simulated() -> tuple[tj.Panel, pd.DataFrame]:
    """One factor about a trend, which stands in for theirs with a band of two points."""
    curve = {"kappa_q": [0.05], "drift_q": 0.003, "tenors": ["1Y", "5Y", "10Y"], "weights": [[3**-0.5] * 3]}
    truth = tj.models.JSZ(**curve, kappa=[[0.35]], theta=[0.09], sigma=[[0.015]], trend=True, sigma_trend=0.005)
    dates = pd.date_range("1972", periods=186, freq="QE")
    panel, states = tj.simulate(
        truth, ["zero_1Y", "zero_5Y", "zero_10Y"], dates, noise=1e-3, dt=1 / 4, return_states=True
    )
    true = 100 * states["trend"].groupby(dates.year).last()
    return panel, pd.DataFrame({"istar_ese": true, "lower": true - 2, "upper": true + 2})


def forecasts(panel: tj.Panel, trend: bool, end: int) -> pd.DataFrame:
    """Of the ten-year yield from five year ends, with the parameters and the draws from the quotes up to the first."""
    fit = tj.fit(tj.models.JSZ(trend=trend), panel.select(end=str(end)), dt=1 / 4, persistence="common")
    with tempfile.TemporaryDirectory() as folder:
        fit.sample(256, 2, out=folder)
        fit.extend(panel, accept=True).save(folder)
        posterior, rows = tj.load_posterior(folder), []
    came, models = panel.to_frame()["zero_10Y"], {"delta method": posterior.fit, "posterior": posterior}
    for year, (method, result) in itertools.product(range(end, end + 5), models.items()):
        uncertain = {} if result is posterior else {"parameter_uncertainty": True}
        ahead = result.forecast(20, "zero_10Y", alpha=0.1, origin=str(year), **uncertain).droplevel(1, axis=1)
        for years, outcome in zip((1, 5), came[str(year + 1) :].iloc[3::16], strict=False):
            mean, _, lower, upper = ahead.iloc[4 * years - 1]
            row = {"trend": trend, "method": method, "years": years, "error": 100 * (outcome - mean)}
            rows.append(
                row
                | {"inside": 100.0 * (lower <= outcome <= upper), "walk": 100 * (outcome - came[: str(year)].iloc[-1])}
            )
    return pd.DataFrame(rows)


def out_of_sample(page: Page, panel: tj.Panel) -> None:
    panel = panel.select(instruments=[f"zero_{tenor}" for tenor in ("3M", "6M", "1Y", "2Y", "4Y", "7Y", "10Y")])
    rows = pd.concat(forecasts(panel, trend, end) for trend in (False, True) for end in range(1992, 2013, 5))
    groups = rows.assign(squared=rows.error**2, of_walk=rows.walk**2).groupby(["years", "trend", "method"])
    table = groups.mean().assign(forecasts=groups.size())
    table = table.assign(rmse=table.squared**0.5, random_walk=table.of_walk**0.5)
    shown = table[["forecasts", "error", "rmse", "random_walk", "inside"]]
    page.table("forecasts", "The ten-year yield out of sample, in points; and the percent inside 90% bands", shown)


def main(argv: list[str] | None = None) -> None:
    page, rows = Page("trend", __doc__, argv), {}
    if page.quick or data_file("") is None:
        page.say("This is a simulated panel, and its own trend.")
        (panel, theirs), factors, cases = simulated(), 1, {"default": {}}
    else:
        panel = tj.read_panel(data_file("ust_zero_quarterly_1971_2018.csv"), units="percent")
        theirs, factors, cases = pd.read_csv(data_file("published/bauer_rudebusch.csv"), index_col=0), 3, CASES
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        for label, options in cases.items():
            fit = tj.fit(tj.models.JSZ(factors=factors, trend=True), panel, dt=1 / 4, **options)
            posterior = fit.sample(**{"draws": 100, "chains": 1} if page.quick else {})
            chains = posterior.diagnostics
            rows[label] = compared(posterior, theirs) | {
                "rms gap, filtered": compared(posterior, theirs, smoothed=False)["rms gap"],
                "rms gap at the mode": compared(fit, theirs)["rms gap"],
                "volatility": 100 * posterior.draws["sigma_trend"].mean(),
                "its prior's weight": chains.prior_weight["sigma_trend"],
                "r_hat": chains.r_hat.max(),
                "ess": chains.ess.min(),
                "divergences": posterior.divergences,
            }
        page.table("trend", "The smoothed trend's posterior mean, in percent", pd.DataFrame(rows))
        if cases is CASES:
            out_of_sample(page, panel)


if __name__ == "__main__":
    main()
