"""Issuers' quotes before any fit, as in Chen, Cheng and Wu: summaries, liquidity groups, composites and ratings."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy

from termjax.analysis.tables import autocorrelation
from termjax.data.panel import Panel
from termjax.errors import InputError, require_known, unknown
from termjax.instruments import Instrument

_NEWTON_STEPS = 100
_BISECTIONS = 60


def describe(panel: Panel) -> pd.DataFrame:
    """Summary statistics of each series of quotes.

    Args:
        panel: any quotes. Gaps are left out.

    Returns:
        A table by instrument, with the `count`; the `mean`, `std`, `min` and `max` in decimals; `skew`; excess
        `kurtosis`; and `auto`, the autocorrelation from one row to the next.
    """
    frame = panel.to_frame()
    table = frame.agg(["count", "mean", "std", "min", "max", "skew", "kurtosis"]).T.astype({"count": int})
    return table.assign(auto=autocorrelation(frame)).rename_axis("instrument")


def quote_updates(panel: Panel) -> pd.Series:
    """For each series, on how many dates the quote differs from the last one before it.

    Args:
        panel: any quotes. A gap is no update.

    Returns:
        The counts `updates`, by instrument.
    """
    return (panel.to_frame().ffill().diff().abs() > 0).sum().rename("updates").rename_axis("instrument")


def liquidity_groups(panel: Panel, *, high: float = 1.0, low: float = 0.5) -> pd.DataFrame:
    """Sort issuers by how often their quotes change.

    The thresholds are updates a week for each tenor that the panel has. The defaults are those of Chen, Cheng and Wu
    (2005), whose 364 and 182 updates are for seven tenors over 52 weeks.

    Args:
        panel: quotes that each have an issuer, such as `IBM:cds_5Y`.
        high: the least rate of the "high" group.
        low: the least rate of the "low" group. An issuer below it is "discarded".

    Returns:
        A table by issuer, with its `updates`, their number `a_week` for each tenor, and its `group`.

    Raises:
        InputError: when a series has no issuer, there are fewer than two dates, or the thresholds break
            `0 <= low <= high`.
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
    """Merton's distance to default, (assets − debt) / (assets × volatility × √horizon).

    Each argument but `horizon` is a number, or one a firm as an array or a Series.

    Args:
        equity: its market value.
        equity_volatility: a year, in decimals.
        debt: what falls due within the horizon, in the units of `equity`. Chen, Cheng and Wu (2005) take half the sum
            of short-term and total liabilities.
        rate: the riskless rate, continuously compounded, in decimals.
        horizon: in years, one for all firms.

    Returns:
        A table by firm, with the implied `assets` and `asset_volatility`, and the `distance` in standard deviations. A
        firm with a gap gets NaN.

    Raises:
        InputError: when equity, its volatility, debt or the horizon is not above zero.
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


METHODS = ("robust", "trimmed", "median", "mean")
_ROBUST_CUT = 1.28  # standard deviations from the median
_TRIMMED_SHARE = 0.25  # at each end, as for LIBOR


def _average(quotes: pd.DataFrame, method: str) -> pd.Series:
    if method == "median":
        return quotes.median(axis=1)
    if method == "robust":
        distance = quotes.sub(quotes.median(axis=1), axis=0).abs()
        quotes = quotes.mask(distance.gt(_ROBUST_CUT * quotes.std(axis=1), axis=0))
    elif method == "trimmed":
        rank, count = quotes.rank(axis=1, method="first"), quotes.count(axis=1)
        dropped = np.floor(_TRIMMED_SHARE * count)
        quotes = quotes.where(rank.gt(dropped, axis=0) & rank.le(count - dropped, axis=0))
    return quotes.mean(axis=1)


def composite(
    panel: Panel,
    method: str = "robust",
    *,
    issuers: Iterable[str] | None = None,
    name: str | None = None,
    scale: float = 1.0,
    min_quotes: int = 1,
) -> Panel:
    """The issuers' quotes averaged by date and tenor.

    Args:
        panel: spreads or yields with issuers, such as `IBM:cds_5Y`. Prices and series with no issuer are left out.
        method: "robust" is the mean of the quotes within 1.28 standard deviations of their median (Chen, Cheng and Wu
            2013, who do not give their weights). "trimmed" drops the highest and the lowest quarter, as LIBOR did. Or
            "median", or "mean".
        issuers: those to average, such as a rating class or the actively traded; by default all.
        name: the issuer of the result, such as "ILLIQUID"; by default none.
        scale: a factor on the result. Filipović and Trolle take 0.9 to remove a liquidity premium from CDS spreads.
        min_quotes: a date with fewer quotes of a tenor has a gap there.

    Returns:
        A panel on the same dates, with one series for each kind and tenor.

    Raises:
        InputError: when the method or an issuer is unknown, or there is nothing to average.
    """
    require_known("method", method, METHODS)
    present = [one.issuer for one in panel.instruments if one.issuer]
    chosen = set(present if issuers is None else [issuers] if isinstance(issuers, str) else issuers)
    if missing := sorted(chosen - set(present)):
        raise unknown("issuer", missing[0], dict.fromkeys(present))
    columns: dict[Instrument, list[int]] = {}
    for i, one in enumerate(panel.instruments):
        if one.issuer in chosen and not one.is_price:
            columns.setdefault(dataclasses.replace(one, issuer=name), []).append(i)
    if not columns:
        raise InputError("There is nothing to average. It takes spreads or yields with issuers, such as IBM:cds_5Y.")
    tables = [pd.DataFrame(panel.values[:, own]) for own in columns.values()]
    averages = [_average(table, method).where(table.count(axis=1) >= min_quotes) for table in tables]
    return Panel(panel.dates, tuple(columns), scale * np.column_stack(averages), _inputs=panel._inputs)
