"""One curve from many issuers' quotes."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from termjax.data.panel import Panel
from termjax.errors import InputError, unknown
from termjax.pricing.instruments import Instrument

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
        method: "robust" is the mean of the quotes within 1.28 standard deviations of their median (Chen, Cheng and Wu
            2013, who do not give their weights). "trimmed" drops the highest and the lowest quarter, as LIBOR did.
            Or "median", or "mean".
        issuers: those to average, such as a rating class or the actively traded; by default all.
        name: the issuer of the result, such as "ILLIQUID"; by default none.
        scale: a factor on the result. Filipović and Trolle take 0.9 to remove a liquidity premium from CDS spreads.
        min_quotes: a date with fewer quotes of a tenor has a gap there.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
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
    return Panel(panel.dates, tuple(columns), scale * np.column_stack(averages), panel.loss)
