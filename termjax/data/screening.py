"""Quotes that cannot be believed: slips of units, and lone spikes.

A quote is judged by its surprise, which is its distance from a forecast, over the size that the series' surprises have
lately had. That size is measured, since a model's own variances are far too small in a crisis. A move that the rest of
the curve shares is never a spike, however large. `experiments/screening.py` counts both kinds of mistake.
Options of each kind make a surface of their own, and are never judged against the rates.
"""

import collections
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from termjax.errors import counted, listing, warn
from termjax.instruments import Instrument, is_macro, is_published
from termjax.instruments.instrument import is_option
from termjax.instruments.options import LOGNORMAL, NORMAL, stem_of

UNITS, SPIKE = "units", "spike"
FEWEST_SURPRISES = 8  # from which a series' usual size can be told
_SLIP = {"curve": 3.0, "series": 8.0, "one of a curve": 15.0}  # the least surprise at which each is a slip
_FAR_OFF, _TENFOLD = 25.0, 0.4  # a ratio that no market brings; and how near to ten times a smaller one must come
_SPIKE = 8.0, 25.0  # the least surprise, where the other quotes explain all of a series' moves, and where none
_SMALLEST_SPIKE, _SMALLEST_IN_A_PRICE, _FINEST = 25e-4, 0.02, 0.5e-4
_SMALLEST_IN_AN_OPTION, _OVER_ITS_SURFACE = 0.1, 6.0  # of its level; and times the median surprise of its kind
_OWN_SHARE = 0.02  # of a series' variance, which the others are never trusted to explain
_BESIDE, _WINDOW = 3, 41  # quotes


def usual_sizes(surprises: np.ndarray) -> np.ndarray:
    """By series, a standard deviation that a few wild surprises do not move. NaN where there are too few."""
    frame = pd.DataFrame(np.abs(surprises))
    return np.maximum(frame.quantile(0.9).where(frame.count() >= FEWEST_SURPRISES).to_numpy() / 1.645, _FINEST)


def _is_slip(values: np.ndarray, forecasts: np.ndarray, least: float) -> bool:
    """Both are in units of the usual surprise."""

    def size(vector: np.ndarray) -> float:
        return float(np.sqrt(np.mean(vector**2)))

    surprise = size(values - forecasts)
    if size(values) > _FAR_OFF * max(size(forecasts), 1.0) or size(values) < size(forecasts) / _FAR_OFF:
        return surprise > (least if len(values) < 3 else 1.0)  # no whole curve shrinks so, however near zero it lies
    is_tenfold = any(size(values * factor - forecasts) < _TENFOLD * size(forecasts) for factor in (0.1, 10.0))
    return is_tenfold and surprise > least


def _bad_marks(values: np.ndarray, forecasts: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Among one date's options. Dealers mismark a whole expiry at a time, so each is set against the median."""
    is_large = np.abs(values - forecasts) > _SMALLEST_IN_AN_OPTION * np.abs(forecasts)
    least = max(_SPIKE[0], _OVER_ITS_SURFACE * np.median(np.abs(scores))) if len(scores) > 2 else _SPIKE[1]
    return (is_large & (np.abs(scores) > least)) | (values <= 0)


class Judge:
    """It knows from a sample of scores [date, series], the surprises over their sizes, how the series move together."""

    def __init__(self, instruments: Sequence[Instrument], scores: np.ndarray) -> None:
        self._instruments = instruments
        clipped = np.clip(np.nan_to_num(scores), -4.0, 4.0)
        products = clipped.T @ clipped + np.eye(len(instruments))
        correlation = products / np.sqrt(np.outer(np.diag(products), np.diag(products)))
        self._correlation = (1 - _OWN_SHARE) * correlation + _OWN_SHARE * np.eye(len(instruments))
        self._precision = functools.cache(lambda series: np.linalg.inv(self._correlation[np.ix_(series, series)]))
        issuers: dict[object, list[int]] = collections.defaultdict(list)
        kinds: dict[object, list[int]] = collections.defaultdict(list)
        surfaces: dict[str, list[int]] = collections.defaultdict(list)
        for i, one in enumerate(instruments):
            whose = one if is_published(one) else one.issuer
            kinds[whose, one.kind].append(i)
            if is_option(one):
                surfaces[stem_of(one.kind)].append(i)
            elif not is_macro(one):  # it has no curve to agree with, and may truly leap
                issuers[whose].append(i)
        self._surfaces = [np.array(own) for own in surfaces.values()]
        self._curves = [np.array(own) for own in issuers.values()]
        self._kinds = [np.array(own) for own in kinds.values()]

    def _slips(self, values: np.ndarray, forecasts: np.ndarray) -> list[int]:
        seen, found = np.isfinite(values - forecasts), []
        for kind in self._kinds:
            own = kind[seen[kind]]
            if len(own) and _is_slip(values[own], forecasts[own], _SLIP["curve" if len(own) > 2 else "series"]):
                found += own.tolist()
            else:
                found += [i for i in own if _is_slip(values[[i]], forecasts[[i]], _SLIP["one of a curve"])]
        return found

    def _spikes(self, curve: list[int], scores: np.ndarray, smallest: np.ndarray) -> list[int]:
        """The strangest quotes are set aside one by one, up to a third. Several must each be the stranger."""
        rest, suspects, found = list(curve), list[int](), list[int]()
        while len(suspects) < max(len(curve) // 3, 1):
            precision = self._precision(tuple(rest))
            strangeness = np.abs(precision @ scores[rest]) / np.sqrt(np.diag(precision))
            if strangeness.max() < _SPIKE[0]:
                break
            suspects.append(rest.pop(int(strangeness.argmax())))
            links = self._correlation[np.ix_(suspects, rest)]
            weights = links @ self._precision(tuple(rest))
            misses = np.abs(scores[suspects] - weights @ scores[rest])
            deviations = np.sqrt(1 - np.sum(weights * links, axis=1))
            turmoil = np.abs(scores[rest]).max(initial=1.0)
            limits = np.interp(deviations, (0, 1), _SPIKE) * deviations * turmoil * len(suspects)
            if (misses > np.maximum(limits, smallest[suspects])).all():
                found = list(suspects)
        return found

    def faults(
        self, values: np.ndarray, forecasts: np.ndarray, sizes: np.ndarray, rows: np.ndarray
    ) -> Iterator[tuple[int, dict[int, str]]]:
        """Each of these `rows` that has any, with the fault by series. The arrays are [date, series]."""
        prices = np.array([one.is_price for one in self._instruments])
        scores = (values - forecasts) / sizes
        for row in rows[(np.abs(scores[rows]) > 1).any(axis=1)]:
            found = dict.fromkeys(self._slips(values[row] / sizes[row], forecasts[row] / sizes[row]), UNITS)
            smallest = np.where(prices, _SMALLEST_IN_A_PRICE * np.abs(forecasts[row]), _SMALLEST_SPIKE) / sizes[row]
            for curve in self._curves:
                if quoted := [i for i in curve if np.isfinite(scores[row, i]) and i not in found]:
                    found |= dict.fromkeys(self._spikes(quoted, scores[row], smallest), SPIKE)
            for surface in self._surfaces:
                if own := [i for i in surface if np.isfinite(scores[row, i]) and i not in found]:
                    are_bad = _bad_marks(values[row, own], forecasts[row, own], scores[row, own])
                    found |= dict.fromkeys(itertools.compress(own, are_bad), SPIKE)
            if found:
                yield int(row), found


def _from_neighbours(quotes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one series without its gaps: the median of the quotes on both sides of each, and the usual miss of that."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(quotes, _BESIDE, constant_values=np.nan), 2 * _BESIDE + 1)
    forecasts = pd.DataFrame(np.delete(around, _BESIDE, axis=1)).median(axis=1).to_numpy()
    misses = pd.Series(np.abs(quotes - forecasts))
    nearby = misses.rolling(_WINDOW, center=True, min_periods=1).quantile(0.9).to_numpy() / 1.645
    sizes = np.maximum(nearby, usual_sizes(misses.to_numpy()[:, None]))
    sizes[[0, -1]] *= 2  # with neighbours on one side alone
    return forecasts, sizes


def _is_step(series: np.ndarray, row: int, forecast: float) -> bool:
    """Whether the quotes on one side are much nearer to this one than its forecast is, as where a level shifts."""
    before, after = (side[np.isfinite(side)][:_BESIDE] for side in (series[:row][::-1], series[row + 1 :]))
    levels = np.array([np.median(side) for side in (before, after) if len(side) == _BESIDE])
    return bool((np.abs(levels - series[row]) < abs(forecast - series[row]) / 2).any())


def wild(values: np.ndarray, instruments: Sequence[Instrument]) -> np.ndarray:
    """With no model: for each wild value [date, series], what its neighbours in time suggest. NaN for the others."""
    forecasts, sizes, found = (np.full(values.shape, np.nan) for _ in range(3))
    worthless = (values <= 0) & np.array(list(map(is_option, instruments)), bool)
    values = np.where(worthless, np.nan, values)
    for column, quoted in enumerate(np.isfinite(values).T):
        if quoted.sum() >= FEWEST_SURPRISES:
            forecasts[quoted, column], sizes[quoted, column] = _from_neighbours(values[quoted, column])
    judge = Judge(instruments, (values - forecasts) / sizes)
    for row, faults in judge.faults(values, forecasts, sizes, np.arange(len(values))):
        lone = [column for column in faults if not _is_step(values[:, column], row, forecasts[row, column])]
        found[row, lone] = forecasts[row, lone]
    return np.where(worthless, pd.DataFrame(values).ffill().bfill().fillna(0.0), found)


def warn_of_bad_marks(quotes: pd.DataFrame, instruments: Sequence[Instrument]) -> None:
    """Of the options among these quotes: by date, the dates with most first."""
    options = list(filter(is_option, instruments))
    if not options:
        return
    values = quotes[[one.name for one in options]].to_numpy()
    expected = wild(values, options)
    misses = np.abs(values - expected)
    counts = np.isfinite(expected).sum(axis=1)
    named = []
    for row in sorted(np.flatnonzero(counts), key=lambda row: -counts[row]):
        worst = np.nanargmax(misses[row])
        value, near = (shown(table[row, worst], options[worst]) for table in (values, expected))
        more = f", and {counts[row] - 1} more" if counts[row] > 1 else ""
        named.append(f"{quotes.index[row]:%Y-%m-%d} ({options[worst]} is {value} among values near {near}{more})")
    if named:
        warn(
            f"The options seem to have {counted(counts.sum(), 'bad mark')}, on {listing(named, 4)}. They are kept: "
            "to leave them out, give `--clean wild`."
        )


def shown(value: float, instrument: Instrument, is_move: bool = False) -> str:
    """A quote, or a move in one, in the market's own units."""
    digits = "+.3g" if is_move else ".5g"
    if instrument.is_price or is_macro(instrument) or instrument.traits.quantity == "level":
        return format(value * (100 if instrument.is_price else 1), digits)
    if instrument.traits.quantity == LOGNORMAL:
        return f"{100 * value:+.3g} points" if is_move else f"{100 * value:.4g}%"
    if instrument.traits.quantity == NORMAL and not is_move:
        return f"{1e4 * value:.4g} bp"
    if is_move:
        return f"{1e4 * value:+.0f} bp"
    return f"{1e4 * value:.6g} bp" if instrument.traits.quantity == "spread" else f"{100 * value:.4g}%"
