"""How near a panel's yields come to a floor, and a floor by date that is made from them."""

import numpy as np
import pandas as pd

from termjax.data.panel import Panel
from termjax.instruments import Instrument, is_risky
from termjax.instruments.bond_curves import years_left
from termjax.instruments.instrument import YTM

NEAR_ZERO = 0.003
_SHORT = 1.0  # years: the longest tenor that stands for the short rate
_NOTCH = 5e-4  # a floor moves in such steps
_ALONE = 25e-4  # how far one quote may take the floor below all the others of its date


def is_riskless_yield(one: Instrument) -> bool:
    return (one.traits.role in ("yield", "forward") or one.kind == YTM) and not is_risky(one)


def quoted_years(panel: Panel) -> np.ndarray:
    """By [date, series], the years to maturity of each riskless yield that is quoted, and otherwise NaN."""
    is_quoted = np.isfinite(panel.values) & list(map(is_riskless_yield, panel.instruments))
    return np.where(is_quoted, years_left(panel.instruments, panel._days), np.nan)


def shortest_yields(panel: Panel, longest: float = _SHORT) -> pd.Series:
    """By date, the shortest riskless yield that is quoted, among those of so many years or less."""
    years = quoted_years(panel)
    rows = np.flatnonzero((years <= longest).any(axis=1))
    return pd.Series(panel.values[rows, np.nanargmin(years[rows], axis=1)], panel.dates[rows])


def with_floor(panel: Panel) -> Panel:
    """With a lower bound of zero, which steps down whenever a yield has been lower. No date's depends on later ones."""
    yields = np.sort(panel.values[:, list(map(is_riskless_yield, panel.instruments))], axis=1)
    lowest = np.maximum(yields[:, 0], yields[:, min(1, yields.shape[1] - 1)] - _ALONE)
    notches = np.floor(np.round(np.fmin.accumulate(np.fmin(lowest, 0.0)) / _NOTCH, 6) + 0.4)  # 2 bp is but noise
    return panel._with_input("lower_bound", notches * _NOTCH + 0.0)
