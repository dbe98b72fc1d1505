"""Bonds' quotes as yields, and a rough zero curve through each date's, from which a search can start."""

from collections.abc import Sequence

import numpy as np

from termjax.instruments import futures
from termjax.instruments.bond_weights import YEAR
from termjax.instruments.bonds import Bond
from termjax.instruments.instrument import Instrument, is_future

_TENORS = ("3M", "6M", "1Y", "2Y", "4Y", "7Y", "10Y", "15Y", "20Y", "30Y")
_DECAY, _RIDGE = 0.5, 1e-4  # Nelson and Siegel's, a year; and what draws a slope and a curvature towards none
_STEPS = 8  # of Newton's, which serve a bond in default too


def is_riskless_bond(instrument: Instrument) -> bool:
    return isinstance(instrument, Bond) and instrument.issuer is None


def years_left(instruments: Sequence[Instrument], days: np.ndarray) -> np.ndarray:
    """By [day since 1970, series]: the years to a contract's end, or the tenor. NaN for a series that has neither."""

    def left(series: Instrument) -> np.ndarray:
        if isinstance(series, Bond):
            return (np.datetime64(series.maturity).astype(int) - np.floor(days)) / YEAR
        if is_future(series):
            return (futures.period_of(series.kind, series.tenor)[1] - np.floor(days)) / YEAR
        return np.full(len(days), series.years)

    return np.array(list(map(left, instruments))).reshape(-1, len(days)).T


def yields_of(bond: Bond, quotes: np.ndarray, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its yields to maturity and its durations, from its quotes on these NumPy days. NaN where it has none."""
    yields, durations, rows = np.full(len(days), np.nan), np.full(len(days), np.nan), np.flatnonzero(~np.isnan(quotes))
    accrued = bond._settled(days[rows])[3]
    dirty = quotes[rows] + accrued * bond.clean if bond.is_price else 1 + 0 * accrued
    if (is_sound := dirty > 0).any():
        rows, compounding = rows[is_sound], bond._compounding(days[rows][is_sound])
        with np.errstate(all="ignore"):  # on the eve of maturity, a count of days can leave no time
            yields[rows] = compounding.yields(dirty[is_sound], _STEPS) if bond.is_price else quotes[rows]
            durations[rows] = compounding.durations(yields[rows])
    return np.where(np.isfinite(yields), yields, np.nan), durations


def _basis(years: np.ndarray) -> np.ndarray:
    slope = -np.expm1(-_DECAY * years) / (_DECAY * years)
    return np.stack([np.ones_like(years), slope, slope - np.exp(-_DECAY * years)], axis=-1)


def rough_zeros(bonds: Sequence[Bond], quotes: np.ndarray, days: np.ndarray) -> tuple[list[Instrument], np.ndarray]:
    """Zero yields by [date, tenor], as far as the bonds reach. Each is taken for a zero that has its duration."""
    gram, moments = np.zeros((len(days), 3, 3)) + _RIDGE * np.diag([1e-6, 1, 1]), np.zeros((len(days), 3))
    is_quoted, longest = np.zeros(len(days), bool), 10.0
    for bond, own in zip(bonds, quotes.T, strict=True):
        yields, durations = yields_of(bond, own, days)
        rows = np.flatnonzero((durations > 0) & (np.abs(yields) < 1))
        basis, rates = _basis(durations[rows]), bond.frequency * np.log1p(yields[rows] / bond.frequency)
        weights = np.minimum(durations[rows], 1.0)[:, None] ** 2  # a small error in a short price is a large one here
        gram[rows] += (weights * basis)[:, None] * basis[..., None]
        moments[rows] += weights * basis * rates[:, None]
        is_quoted[rows], longest = True, durations[rows].max(initial=longest)
    zeros = [zero for tenor in _TENORS if (zero := Instrument("zero", tenor)).years <= longest]
    curves = np.linalg.solve(gram, moments[..., None])[..., 0] @ _basis(np.array([zero.years for zero in zeros])).T
    return zeros, np.where(is_quoted[:, None], curves, np.nan)
