"""The row on which a survey or a macro value counts, when its own date has no market quote."""

import numpy as np
import pandas as pd

from termjax.data.panel import Panel, market_columns, traded_rows
from termjax.instruments import is_macro

_LONG_WEEKEND = 5  # days


def _in_their_months(panel: Panel) -> Panel:
    """A macro value moves to the market's next row in its month, or failing that to the month's last.

    Publishers date a month's value on its first day or on its last, and either may be no trading day. It stays where
    it is if that row has a value of the series already, or would get two.
    """
    market, values, months = market_columns(panel.instruments), np.array(panel.values), panel.dates.to_period("M").asi8
    if not any(macro := [is_macro(one) and not own for one, own in zip(panel.instruments, market, strict=True)]):
        return panel
    traded = traded_rows(panel)
    for column in np.flatnonzero(macro):
        rows = np.flatnonzero(np.isfinite(values[:, column]))
        later, earlier = (traded[(np.searchsorted(traded, rows) - back).clip(0, len(traded) - 1)] for back in (0, 1))
        to = np.select([months[later] == months[rows], months[earlier] == months[rows]], [later, earlier], rows)
        to = np.where(np.bincount(to)[to] > 1, rows, to)
        values[:, column] = np.nan
        values[to, column] = panel.values[rows, column]
    return panel.with_values(values)._quoted_rows()


def _surveys_joined(panel: Panel) -> Panel:
    """A survey that falls between two successive rows of the market's quotes moves to the later one.

    It keeps its own row where the market has a gap, and where the same survey comes again before that row.
    """
    seen, traded = np.isfinite(panel.values), traded_rows(panel)
    alone = np.setdiff1d(np.arange(len(panel)), traded)
    if not len(alone) or len(traded) < 2:
        return panel
    spans, after = np.diff(panel._days[traded]), np.searchsorted(traded, alone)
    successive = np.concatenate([[False], spans < max(1.5 * np.median(spans), _LONG_WEEKEND), [False]])
    periods = np.searchsorted(traded, np.arange(len(panel)))
    crowded = (pd.DataFrame(seen).groupby(periods).transform("sum") > 1).any(axis=1).to_numpy()
    return panel._on_rows(np.setdiff1d(np.arange(len(panel)), alone[successive[after] & ~crowded[alone]]))


def on_market_rows(panel: Panel) -> Panel:
    return _surveys_joined(_in_their_months(panel))
