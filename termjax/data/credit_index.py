"""Many issuers' spreads on one set of tenors, their index, and how far each moves with it. No model is needed.

The index is chained from the issuers' mean move in logarithms. So an issuer that joins or lapses does not move it, no
one issuer in distress takes it over, and no date's value depends on later quotes.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from termjax.data.bond_quotes import as_yields
from termjax.data.dated import whole_days
from termjax.data.panel import Panel
from termjax.instruments import Bond, Instrument, is_risky, years_of
from termjax.instruments.instrument import grouped
from termjax.instruments.known_curves import KNOTS
from termjax.instruments.spreads import rough_spreads, years_left

INDEX = "COMMON"  # the issuer that its series name
_OF_BONDS = ("1Y", "2Y", "3Y", "5Y", "7Y", "10Y", "15Y", "20Y", "30Y")
_NEARBY = 1.25  # times a quote's maturity, as far as which it stands for a tenor
_LEAST_SPREAD = 1e-4
#: From the median move in logarithms, beyond which one issuer's counts no further. What is cut off is lost for good, so
#: it is wide enough for any real move but a default's.
_FURTHEST = 1.0
_BELOW = 0.02  # the share of an issuer's spreads that its common part may exceed


def by_issuer(panel: Panel) -> dict[str | None, Panel]:
    """Each one's credit quotes, on every date from its first to its last."""
    risky, found = list(filter(is_risky, panel.instruments)), {}
    for issuer, places in grouped(series.issuer for series in risky).items():
        own = panel.select(instruments=[risky[place] for place in places])
        if len(rows := np.flatnonzero(np.isfinite(own.values).any(axis=1))):
            found[issuer] = own._rows(np.arange(rows[0], rows[-1] + 1))
    return found


def maturities(panel: Panel) -> np.ndarray:
    """The years [date, series] that each quote has to run, and NaN at a gap."""
    days = whole_days(panel.dates).astype("M8[D]")
    years = [
        years_left(series, days) if isinstance(series, Bond) else np.full(len(days), series.years)
        for series in panel.instruments
    ]
    return np.where(np.isfinite(panel.values), np.column_stack(years), np.nan)


def spreads_of(panel: Panel, flat_rate: float) -> np.ndarray:
    """Rough ones, by [date, series]."""
    years, quotes = maturities(panel), as_yields(panel, panel.values)
    rates = np.full(years.shape, flat_rate)
    if panel.curve is not None:
        rates = np.array([np.interp(row, KNOTS, zeros) for row, zeros in zip(years, panel.curve, strict=True)])
    spreads = [
        series.frequency * np.log1p(own / series.frequency) - rate
        if isinstance(series, Bond)
        else rough_spreads(series, own, None, rate)
        for series, own, rate in zip(panel.instruments, quotes.T, rates.T, strict=True)
    ]
    return np.maximum(np.column_stack(spreads), _LEAST_SPREAD)


def curve_of(panel: Panel, tenors: Sequence[str], flat_rate: float) -> pd.DataFrame:
    """One issuer's spreads by date and tenor, in straight lines between its quotes.

    A tenor that is far from them is NaN, unless all are.
    """
    years, spreads, wanted = maturities(panel), spreads_of(panel, flat_rate), np.array(list(map(years_of, tenors)))
    values, is_near = np.full((len(panel), len(tenors)), np.nan), np.zeros((len(panel), len(tenors)), bool)
    for row, order in enumerate(np.argsort(years, axis=1)):
        if len(order := order[np.isfinite(spreads[row, order] + years[row, order])]):
            own = years[row, order]
            values[row] = np.interp(wanted, own, spreads[row, order])
            is_near[row] = (wanted >= own[0] / _NEARBY) & (wanted <= own[-1] * _NEARBY)
    return pd.DataFrame(np.where(is_near, values, np.nan) if is_near.any() else values, panel.dates, list(tenors))


def shared_tenors(panels: Sequence[Panel]) -> list[str]:
    """Those that at least half of the issuers' quotes reach; failing any, the one that most do."""
    series = [one for panel in panels for one in panel.instruments]
    tenors = {tenor for one in series for tenor in (_OF_BONDS if isinstance(one, Bond) else [one.tenor])}
    spans = [pd.DataFrame(maturities(panel)).agg(["min", "max"], axis=1).median() for panel in panels]
    counts = {
        tenor: sum(shortest / _NEARBY <= years_of(tenor) <= longest * _NEARBY for shortest, longest in spans)
        for tenor in sorted(tenors, key=years_of)
    }
    return [tenor for tenor, count in counts.items() if 2 * count >= len(panels)] or [
        max(counts, key=counts.__getitem__)
    ]


def _chained(logs: np.ndarray) -> np.ndarray:
    """From [date, issuer]. Each issuer counts by its move from where it last stood beside the index."""
    index, offsets = np.full(len(logs), np.nan), np.full(logs.shape[1], np.nan)
    for row, today in enumerate(logs):
        seen = np.isfinite(today)
        if len(levels := (today - offsets)[seen & np.isfinite(offsets)]):
            middle = np.median(levels)
            index[row] = np.mean(levels.clip(middle - _FURTHEST, middle + _FURTHEST))
        elif seen.any() and np.isnan(offsets).all():
            index[row] = np.mean(today[seen])
        if np.isfinite(index[row]):
            offsets[seen] = today[seen] - index[row]
    return index


def index_from(curves: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """By date and tenor, from each issuer's `curve_of`."""
    logs = np.log(pd.concat(curves, axis=1, keys=range(len(curves)), sort=True))
    return pd.DataFrame(
        {tenor: np.exp(_chained(logs.xs(tenor, axis=1, level=1).to_numpy())) for tenor in curves[0]}, logs.index
    )


def as_panel(index: pd.DataFrame, panel: Panel) -> Panel:
    """With the inputs by date of a panel that has all its dates."""
    series = tuple(Instrument("cds", tenor, INDEX) for tenor in index)
    whole = Panel(panel.dates, series, index.reindex(panel.dates).to_numpy(), _inputs=panel._inputs)
    return whole._quoted_rows()


def index_of(panel: Panel, flat_rate: float) -> Panel:
    panels = list(by_issuer(panel).values())
    tenors = shared_tenors(panels)
    return as_panel(index_from([curve_of(own, tenors, flat_rate) for own in panels]), panel)


def is_index(panel: Panel) -> bool:
    return all(series.issuer == INDEX for series in panel.instruments)


def continued(index: pd.DataFrame, curves: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The `index` with any later dates of these issuers', which move it on from its last. Its own dates stay."""
    later = index_from(curves)
    later *= (index / later).ffill().iloc[-1].fillna(1.0)
    return pd.concat([index, later[later.index > index.index[-1]].dropna(how="all")])


def loadings_on(
    index: pd.DataFrame, curves: Mapping[str, pd.DataFrame], dates: pd.DatetimeIndex, common: pd.DataFrame
) -> dict[str, float]:
    """Each issuer's slope on the index, from moves between these dates, as far as that leaves its own part above zero.

    It is an elasticity times the issuer's usual ratio to the index, since in levels one month of distress would decide
    it. The other issuers' mean move stands in for the index's, which has the issuer's own in it. `common` is
    the part of the index that the issuers load on.
    """
    moves = np.diff(np.log([curve.reindex(dates).to_numpy() for curve in curves.values()]), axis=1)
    total, count, found = np.nansum(moves, axis=0), np.isfinite(moves).sum(axis=0), dict.fromkeys(curves, 0.0)
    for name, own in zip(curves, moves, strict=True):
        seen, ratios = np.isfinite(own) & (count > 1), (curves[name] / index).to_numpy()
        if variation := np.sum((total[seen] / count[seen]) ** 2):
            elasticity = np.sum(own[seen] * (total - own)[seen] / (count[seen] - 1)) / variation
            most = np.nanquantile(curves[name] / common.clip(lower=_LEAST_SPREAD), _BELOW)
            found[name] = float(np.clip(elasticity * np.nanmedian(ratios), 0.0, most))
    return found
