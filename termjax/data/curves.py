"""One riskless curve among a panel's series, and its zero yields on each date."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from termjax.data.panel import Panel
from termjax.errors import InputError, listing
from termjax.instruments import Instrument
from termjax.instruments.known_curves import KNOTS, at_knots, bootstrapped, is_on_curve, needed_for_knots
from termjax.memo import memoised

_CURVES = (("zero",), ("par",), ("libor", "swap"), ("ois",))  # the first is preferred
_CARRIED_DAYS = 10
_STEP = 1e-5  # of a quote, in central differences


def one_curve(panel: Panel, points: Sequence[Instrument], fewest: int) -> list[Instrument]:
    """Those of the points that make one curve, by tenor. It has the `fewest` on about as many dates as any."""
    seen = dict(zip(panel.instruments, np.isfinite(panel.values).T, strict=True))
    points = sorted((one for one in points if seen[one].any()), key=lambda one: one.years)
    curves = [[one for one in points if one.kind in kinds] for kinds in _CURVES]
    curves.append(list({one.tenor: one for one in reversed(points)}.values())[::-1])
    dates = [np.sum(sum(seen[one].astype(int) for one in curve) >= fewest) for curve in curves]
    return next(curve for curve, count in zip(curves, dates, strict=True) if count >= 0.9 * max(dates)) * bool(
        max(dates)
    )


def _zeros(yields: list[Instrument], quotes: np.ndarray) -> np.ndarray:
    """By [date, knot]. A lone quote gives a flat curve."""
    zeros, seen = np.full((len(quotes), len(KNOTS)), np.nan), np.isfinite(quotes)
    lasts = np.where(seen, np.arange(len(yields)), -1).max(axis=1)
    for last in np.unique(lasts[lasts >= 0]):
        rows, longest = lasts == last, yields[last].years
        zeros[rows] = at_knots(bootstrapped(yields, quotes[rows], needed_for_knots(longest), fewest=1), longest)
    return zeros


class Bootstrapped(NamedTuple):
    """The curve on the dates that have a quote of it.

    Attributes:
        zeros: [date, knot], or NaN where no curve gives back the quotes.
        yields, quotes, rows: its series; their values [date, series]; and the panel's row that each value is from.
    """

    days: np.ndarray
    zeros: np.ndarray
    text: str
    yields: list[Instrument]
    quotes: np.ndarray
    rows: np.ndarray

    def slopes(self) -> np.ndarray:
        """The derivatives [date, knot, series] of the zero yields with respect to the quotes."""
        steps = _STEP * np.eye(len(self.yields))
        moves = [_zeros(self.yields, self.quotes + step) - _zeros(self.yields, self.quotes - step) for step in steps]
        return np.stack(moves, axis=-1) / (2 * _STEP)


def riskless_yields(panel: Panel) -> list[Instrument]:
    points = [one for one in panel.instruments if is_on_curve(one) and one.traits.role == "yield"]
    if not points:
        raise _no_curve(panel)
    return points


def _no_curve(panel: Panel) -> InputError:
    return InputError(
        f"A curve needs riskless yields, such as zero_5Y, par_5Y, swap_5Y or ois_5Y, not {listing(panel.names, 6)}."
    )


@memoised  # a batch's names share one
def zeros_from_quotes(panel: Panel) -> Bootstrapped:
    points = riskless_yields(panel)
    if not (curve := one_curve(panel, points, 2) or one_curve(panel, points, 1)):
        raise _no_curve(panel)
    yields = list({one.tenor: one for one in curve}.values())  # a swap, where a deposit has its tenor too
    values, days = panel.select(instruments=yields).values, panel._days
    quoted = np.isfinite(values).any(axis=1)
    # A series that misses a few days keeps its quote, or the curve would jump to another shape and back.
    rows = np.maximum.accumulate(np.where(np.isfinite(values), np.arange(len(panel))[:, None], 0))[quoted]
    recent = days[quoted, None] - days[rows] <= _CARRIED_DAYS
    quotes = np.where(recent, np.take_along_axis(values, rows, axis=0), np.nan)
    text = f"each date's curve through {listing(yields, 30)}"
    if others := [one for one in points if one not in curve]:
        text += f" (and not {listing(others, 4)})"
    return Bootstrapped(days[quoted], _zeros(yields, quotes), text, yields, quotes, rows)
