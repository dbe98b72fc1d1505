"""Whether the band of a change in the term premium holds, on panels that are simulated from a real fit."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd

import termjax as tj
from experiments import premia
from experiments.common import Page, data_file
from termjax.estimation.exact import drawn_errors
from termjax.estimation.problem import year_steps
from termjax.estimation.record import errors_of

TENORS, MONTHS = ["2Y", "10Y", "5Y5Y"], (1, 3, 12)


def drawn(truth: tj.Fit, seed: int) -> tuple[tj.Panel, pd.DataFrame]:
    """With the fit's dates, gaps and persistent errors; and the true premia."""
    panel, model = truth.panel, truth.model
    keys = jax.random.split(jax.random.key(seed))
    start = {"dt": "calendar", "state": truth.state_values[0], "return_states": True}
    prices, states = tj.simulate(model, panel.instruments, panel.dates, key=keys[0], **start)
    errors = drawn_errors(model, panel.instruments, errors_of(truth), keys[1], year_steps(panel.dates, "calendar"))
    true = tj.analysis.term_premium(dataclasses.replace(truth, state_values=states.to_numpy()), TENORS)["premium"]
    return panel.with_values(np.where(np.isnan(panel.values), np.nan, prices.values + errors)), true


def coverage(fit: tj.Fit, true: pd.DataFrame) -> pd.DataFrame:
    """By months and tenor: the share of changes inside the band, its half width, and that of the level's band."""
    dates, level = fit.panel.dates, tj.analysis.term_premium(fit, TENORS, alpha=0.1)
    periods = [pair for months in MONTHS for pair in zip(dates[:-months], dates[months:], strict=True)]
    table, by_cell = tj.analysis.yield_changes(fit, periods, TENORS), true.stack()
    before, after = (
        by_cell.loc[pd.MultiIndex.from_frame(table[[end, "tenor"]])].to_numpy() for end in ("start", "end")
    )
    columns = {
        "months": ((table["end"] - table["start"]).dt.days / 30.4).round().astype(int),
        "coverage, %": 100.0 * ((table["lower"] <= after - before) & (after - before <= table["upper"])),
        "band, bp": 1e4 * (table["upper"] - table["premium"]),
        "level's band, bp": 1e4 * table["tenor"].map((level["upper"] - level["premium"]).mean()),
    }
    return pd.DataFrame(columns).groupby(["months", table["tenor"]], sort=False).mean()


def over_panels(truth: tj.Fit, count: int, **options: object) -> pd.DataFrame:
    """A panel is one draw of the parameters' errors, so only many together have a coverage."""
    panels = (drawn(truth, seed) for seed in range(count))
    return sum(coverage(tj.premia(panel, **options).fit, true) for panel, true in panels) / count


def main(argv: list[str] | None = None) -> None:
    page = Page("changes", __doc__, argv)
    warnings.simplefilter("ignore", tj.TermjaxWarning)
    is_real = not page.quick and data_file("") is not None
    panel = premia.treasuries().select("1990").resample("month") if is_real else premia.simulated(0)[0]
    designs, count, settings = {"with surveys": None, "yields alone": premia.YIELDS}, 40, premia.NO_FLOOR
    if page.quick:
        panel = panel.select(end="2004", instruments=["zero_3M", "zero_1Y", "zero_4Y", "zero_10Y"])
        designs, count, settings = {"yields alone": None}, 20, {**settings, "factors": 2}
    truth = tj.premia(panel, settings=settings).fit
    for name, series in designs.items():
        table = over_panels(truth, count, instruments=series or truth.panel.names, settings=settings)
        page.table(name.replace(" ", "_"), f"90% bands on {count} panels, {name}", table)


if __name__ == "__main__":
    main()
