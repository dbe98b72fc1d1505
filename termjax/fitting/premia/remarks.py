"""What the reader of term premia should be told about the quotes behind them."""

import numpy as np
import pandas as pd

from termjax.data.panel import Panel, market_columns
from termjax.errors import counted, listing
from termjax.instruments import is_survey

_SHORT_END, _LONG_SURVEY = 0.5, 5.0  # years
_SURVEYS = "Add a survey of expected short rates, such as the Philadelphia Fed's TBILL and BILL10 for the dollar"


def without_surveys(table: pd.DataFrame, by_regression: bool = False) -> str:
    tenor = next(name for name in reversed(table.columns) if name.startswith("upper_")).removeprefix("upper_")
    half = 1e4 * (table[f"upper_{tenor}"] - table[f"premium_{tenor}"]).mean()
    band = f"The {tenor} premium's band is ±{half:.0f} bp on average. " * bool(np.isfinite(half))
    remedy = f"{_SURVEYS}, and use the likelihood." if by_regression else f"{_SURVEYS}; or a prior on long_run_rate."
    return (
        "There are no surveys in this estimate, so the expectations rest on the history of yields alone, which says "
        f"little of where rates revert to or how fast. {band}On US yields since 1990, leaving surveys out makes the "
        "band about ten times as wide, and more than doubles how far later data revise the history. Rely on the "
        f"premium's moves more than on its level. {remedy}"
    )


def on_surveys(panel: Panel) -> list[str]:
    surveys = [one for one in panel.instruments if is_survey(one)]
    seen = panel.dates[np.isfinite(panel.values[:, ~market_columns(panel.instruments)]).any(axis=1)]
    notes = [
        f"The surveys, from {seen[0]:%Y-%m} to {seen[-1]:%Y-%m}, are taken as the market's expectations plus "
        "independent errors. The band does not allow for a bias that the forecasters share."
    ]
    if not any(one.years >= _LONG_SURVEY for one in surveys):
        notes.append("No survey looks five years ahead, so the long run is extrapolated. Add one, such as BILL10.")
    return notes


def on_short_end(panel: Panel) -> list[str]:
    """Of a panel whose first series is its shortest."""
    if (shortest := panel.instruments[0]).years <= _SHORT_END:
        return []
    return [f"The shortest quote is {shortest}, so the short rate, whose path is expected, is extrapolated."]


def on_regression(panel: Panel, horizon: int, left_out: int) -> list[str]:
    notes = ["As in the New York Fed's series, convexity counts among the expectations, and not in the premium."]
    if len(panel.instruments) < horizon:
        notes.append(f"The yield for each month of maturity is on a spline through {listing(panel.names, 14)}.")
    if left_out:
        notes.append(f"{counted(left_out, 'date')} left out, where the quotes do not span the curve.")
    return notes + on_short_end(panel)
