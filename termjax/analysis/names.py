"""Panels and issuers before any fit: summary statistics, liquidity groups and the distance to default."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from termjax.analysis.tables import autocorrelation
from termjax.data.panel import Panel
from termjax.errors import InputError

_NEWTON_STEPS = 100
_BISECTIONS = 60


def describe(panel: Panel) -> pd.DataFrame:
    """Each series' `count`, `mean`, `std`, `min` and `max` in decimals, `skew`, excess `kurtosis` and daily `auto`."""
    frame = panel.to_frame()
    table = frame.agg(["count", "mean", "std", "min", "max", "skew", "kurtosis"]).T.astype({"count": int})
    return table.assign(auto=autocorrelation(frame)).rename_axis("instrument")


def quote_updates(panel: Panel) -> pd.Series:
    """For each series, on how many dates the quote differs from the last one before it."""
    return (panel.to_frame().ffill().diff().abs() > 0).sum().rename("updates").rename_axis("instrument")


def liquidity_groups(panel: Panel, *, high: float = 1.0, low: float = 0.5) -> pd.DataFrame:
    """Each issuer's `updates`, their number `a_week` for each series, and its `group`: "high", "low" or "discarded".

    The thresholds are updates a week for each tenor that the panel has. The defaults are those of Chen, Cheng and Wu
    (2005), whose 364 and 182 updates are for seven tenors over 52 weeks.
    """
    if not all(one.issuer for one in panel.instruments) or len(panel) < 2:
        raise InputError("Liquidity groups need at least two dates, and an issuer on each series, as in IBM:cds_5Y.")
    if not 0 <= low <= high:
        raise InputError(f"The thresholds need 0 <= low <= high, and are low={low} and high={high}.")
    updates = quote_updates(panel).groupby([one.issuer for one in panel.instruments], sort=False).sum()
    weeks = np.ceil(((panel.dates[-1] - panel.dates[0]).days + 1) / 7)
    rate = updates / (weeks * len({(one.kind, one.tenor) for one in panel.instruments}))
    group = np.select([rate >= high, rate >= low], ["high", "low"], "discarded")
    return pd.DataFrame({"updates": updates, "a_week": rate, "group": group}).rename_axis("issuer")


def distance_to_default(
    equity: Any, equity_volatility: Any, debt: Any, rate: Any = 0.0, horizon: float = 1.0
) -> pd.DataFrame:
    """Merton's `assets` and `asset_volatility`, and the `distance` (assets − debt) / (assets × volatility × √horizon).

    Each argument is a number, or one a firm as an array or a Series. `debt` is what falls due within `horizon` years:
    Chen, Cheng and Wu (2005) take half the sum of short-term and total liabilities. A firm with a gap gets NaN.
    """
    given = {"equity": equity, "volatility": equity_volatility, "debt": debt, "rate": rate}
    firms = pd.DataFrame(given, index=None if any(np.ndim(value) for value in given.values()) else [0], dtype=float)
    if (firms[["equity", "volatility", "debt"]] <= 0).any(axis=None) or not horizon > 0:
        raise InputError("Equity, its volatility, debt and the horizon must all be above zero.")
    value, risk, owed, interest = firms.to_numpy().T
    strike, root = owed * np.exp(-interest * horizon), np.sqrt(horizon)

    def assets_at(volatility: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The assets whose call is worth the equity, and its delta. It is convex, so Newton from above is safe."""
        assets = value + strike
        for _ in range(_NEWTON_STEPS):
            d1 = np.log(assets / strike) / (volatility * root) + volatility * root / 2
            delta = scipy.special.ndtr(d1)
            step = (assets * delta - strike * scipy.special.ndtr(d1 - volatility * root) - value) / delta
            assets = assets - step
            if not (np.abs(step) > 1e-14 * assets).any():
                break
        return assets, delta

    # Equity is levered assets, so their volatility lies between these two.
    low, high = risk * value / (value + strike), risk
    for _ in range(_BISECTIONS):
        volatility = (low + high) / 2
        assets, delta = assets_at(volatility)
        over = volatility * assets * delta > risk * value
        low, high = np.where(over, low, volatility), np.where(over, volatility, high)
    distance = (assets - owed) / (assets * volatility * root)
    return pd.DataFrame({"assets": assets, "asset_volatility": volatility, "distance": distance}, firms.index)
