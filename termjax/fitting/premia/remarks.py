"""What the reader of term premia should be told about the quotes behind them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from termjax.analysis.economy import Economy
from termjax.analysis.inflation import indexed_dates
from termjax.data.bond_quotes import bonds_in
from termjax.data.panel import Panel
from termjax.errors import counted, listing
from termjax.estimation.record import Estimate
from termjax.fitting.premia.quotes import shortest_of
from termjax.flags import worded
from termjax.instruments import Instrument, is_indexed, is_survey
from termjax.instruments.spans import last_year
from termjax.modelling.capabilities import TREND, TREND_SERIES, has_trend
from termjax.pricing.measurement import along

_SHORT_END, _LONG_SURVEY = 0.5, 5.0  # years
_SURVEYS = "Add a survey of expected short rates, such as the Philadelphia Fed's TBILL and BILL10 for the dollar"


def without_surveys(table: pd.DataFrame, by_regression: bool = False, trends: bool = False) -> str:
    tenor = next(name for name in reversed(table.columns) if name.startswith("upper_")).removeprefix("upper_")
    half = 1e4 * (table[f"upper_{tenor}"] - table[f"premium_{tenor}"]).mean()
    band = f"The {tenor} premium's band is ±{half:.0f} bp on average. " * bool(np.isfinite(half))
    other = f"; or {TREND_SERIES}, your own view of the trend." if trends else "; or a prior on long_run_rate."
    remedy = _SURVEYS + (", and use the likelihood." if by_regression else other)
    return (
        "There are no surveys in this estimate, so the expectations rest on the history of yields alone, which says "
        f"little of where rates revert to or how fast. {band}On US yields since 1990, leaving surveys out makes the "
        "band about three times as wide, and more than doubles how far later data revise the history. Rely on the "
        f"premium's moves more than on its level. {remedy}"
    )


def forecasts_rates(one: Instrument) -> bool:
    return is_survey(one) and one.kind != "inflation"


def on_surveys(panel: Panel) -> list[str]:
    if not (surveys := list(filter(is_survey, panel.instruments))):
        return []
    seen = panel.select(instruments=surveys)._quoted_rows().dates
    notes = [
        f"The surveys, from {seen[0]:%Y-%m} to {seen[-1]:%Y-%m}, are taken as the market's expectations plus "
        "errors that fade. The band does not allow for a lasting bias that the forecasters share."
    ]
    for of_rates, what, example in ((True, "survey", "BILL10"), (False, "survey of inflation", "CPI10")):
        if 0 < max((one.years for one in surveys if forecasts_rates(one) == of_rates), default=0) < _LONG_SURVEY:
            notes.append(
                f"No {what} looks five years ahead, so the long run is extrapolated. Add one, such as {example}."
            )
    return notes


def on_indexed(fit: Estimate, tenors: Sequence[str]) -> list[str]:
    if not (years := [one.years for one in fit.panel.instruments if is_indexed(one)]):
        return []
    (first, last), notes = indexed_dates(fit)[[0, -1]], []
    if (first, last) != tuple(fit.panel.dates[[0, -1]]):
        notes.append(
            f"Indexed yields are quoted from {first:%Y-%m-%d} to {last:%Y-%m-%d}. On other dates the liquidity "
            "premium, the indexed yield and the breakeven are the model's guess, and no market's."
        )
    if beyond := [tenor for tenor in tenors if not min(years) <= last_year(tenor) <= max(years)]:
        notes.append(f"Liquidity, indexed yields and breakevens are extrapolated at {listing(beyond)}.")
    return notes


def on_floor(fit: Estimate) -> list[str]:
    assert fit.panel.lower_bound is not None
    lowest = fit.panel.lower_bound.min()
    how = "It is the panel's own, by date"
    if fit._follows_floor:
        how = "It is zero, and steps down after any yield that is lower" + f", so far to {lowest:.2%}" * bool(lowest)
    chosen = "Rates have often been near zero, or may soon be, so the short rate has a floor"
    notes = [worded(f"{chosen}. {how}. For none, give `--set shadow=false`.", settings=True)]
    equations = Economy(fit).equations
    if has_trend(fit.model):
        shadow = fit.state_values[-1, fit.model.factor_names().index(TREND)]
    else:
        shadow = along(equations.short_rate, np.linalg.lstsq(equations.speed, equations.drift)[0][None]).item()
    if shadow < np.asarray(fit.panel.lower_bound)[-1]:
        notes.append(
            f"The shadow rate reverts to {shadow:.2%}, so the fit expects rates to return to the floor, as they did in "
            "this sample. The floor then hides how uncertain that is, and the band is too narrow. Unless that is your "
            "view too, add surveys or earlier years."
        )
    return notes


def on_trend(table: pd.DataFrame, is_floored: bool) -> list[str]:
    if TREND not in table:
        return []
    mean, lower, upper = table[[TREND, f"{TREND}_lower", f"{TREND}_upper"]].iloc[-1]
    return [
        f"The {'shadow' if is_floored else 'short'} rate is expected to revert to a trend, now {mean:.2%}, with a 90% "
        f"band from {lower:.2%} to {upper:.2%}. "
        "How fast it moves rests on the prior for sigma_trend, and the premium's own drift over the decades with it."
    ]


def on_reach(table: pd.DataFrame) -> list[str]:
    blank = table.filter(regex="^premium_").isna().sum()
    if not blank.any():
        return []
    named = listing(
        f"{name.removeprefix('premium_')} on {counted(count, 'date')}" for name, count in blank[blank > 0].items()
    )
    return [f"Left blank, since those dates' quotes lie far from the tenor: {named}."]


def on_short_end(panel: Panel) -> list[str]:
    """Of a panel whose first series is its shortest, or one of bonds."""
    if (years := shortest_of(panel)) <= _SHORT_END:
        return []
    shortest = f"usually of {years:.1f} years" if bonds_in(panel) else panel.instruments[0]
    return [f"The shortest quote is {shortest}, so the short rate, whose path is expected, is extrapolated."]


def on_regression(panel: Panel, horizon: int, left_out: int) -> list[str]:
    notes = ["As in the New York Fed's series, convexity counts among the expectations, and not in the premium."]
    if len(panel.instruments) < horizon:
        notes.append(f"The yield for each month of maturity is on a spline through {listing(panel.names, 14)}.")
    if left_out:
        notes.append(f"{counted(left_out, 'date')} left out, where the quotes do not span the curve.")
    return notes + on_short_end(panel)
