"""A bond's price on any date as a weighted sum of discount factors at a few fixed maturities.

Discount factors are smooth in maturity, so a polynomial through their values at Chebyshev points gives all the others.
That interpolation is linear in the values. Summing it over the payments that remain on each date leaves weights which
depend on the terms alone, and are computed once, without JAX. Their shape does not depend on the terms, so
neither ageing nor other bonds need a new compilation.
"""

import collections
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import chebyshev

from termjax.instruments.bond_yields import Compounding
from termjax.tracing import namespace

YEAR = 365.25
NODES = 48
# The points are even in log(maturity + a small part of the horizon). That resolves exp(−κτ) alike for every speed κ.
_WARP = 4.0
_POINTS = chebyshev.chebpts1(NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, NODES - 1))
#: The nodes, as fractions of the horizon.
FRACTIONS = np.expm1(_WARP * (_POINTS + 1) / 2) / np.expm1(_WARP)
#: The weights that give the polynomial's last two coefficients, which measure its error.
TAIL = _TO_SERIES[-2:]


class Weights(NamedTuple):
    """By date, for bonds laid out in the rows of `rows`.

    Attributes:
        horizons: [date, row] the most years to the last payment of any of the row's bonds; the same on every date.
        payments: [date, row, place, node] the weights of discount factors in the value of the remaining payments.
        settlement: the same for one unit on the settlement date; None if every trade settles at once.
        recovery: the weights of default densities in their integral to maturity; None without recovery of face value.
        accrued: [date, row, place] what the quote leaves out; NaN where there is no bond.
        yields: [date, row, place] what turns a dirty price into the quote, if the quotes are yields.
    """

    horizons: np.ndarray | None
    payments: np.ndarray
    settlement: np.ndarray | None
    recovery: np.ndarray | None
    accrued: np.ndarray
    yields: Compounding | None = None


class _OnCurve(Protocol):
    @property
    def issuer(self) -> str | None: ...
    @property
    def recovery(self) -> str: ...


def rows(bonds: Sequence[_OnCurve]) -> list[list[int]]:
    """The bonds' positions, in rows that each need one curve. Padding them to one length at most doubles their size."""
    curves = collections.defaultdict(list)
    for position, bond in enumerate(bonds):
        curves[bond.issuer, bond.recovery].append(position)
    longest = max(map(len, curves.values()))
    width = longest if longest * len(curves) <= 2 * len(bonds) else math.ceil(len(bonds) / len(curves))
    return [own[start : start + width] for own in curves.values() for start in range(0, len(own), width)]


def _abscissas(days: int) -> np.ndarray:
    return 2 * np.log1p(np.arange(days + 1) / days * np.expm1(_WARP)) / _WARP - 1


def at_fractions(fractions: np.ndarray) -> np.ndarray:
    """[time, node]: the weights that interpolate to any fractions of the horizon, which JAX may be tracing."""
    xp = namespace(fractions)
    abscissas = 2 * xp.log1p(fractions * np.expm1(_WARP)) / _WARP - 1
    return xp.cos(xp.arccos(xp.clip(abscissas, -1, 1))[:, None] * np.arange(NODES)) @ _TO_SERIES


@functools.lru_cache(maxsize=4)
def daily(days: int) -> np.ndarray:
    """[day, node]: the weights that interpolate to each day up to the horizon."""
    return chebyshev.chebvander(_abscissas(days), NODES - 1) @ _TO_SERIES


@functools.lru_cache(maxsize=4)
def integrals(days: int) -> np.ndarray:
    """[day, node]: the weights that integrate over years, up to each day."""
    stretch = days / YEAR * _WARP / 2 * (FRACTIONS + 1 / np.expm1(_WARP))  # dτ/dx at the nodes
    return chebyshev.chebvander(_abscissas(days), NODES) @ chebyshev.chebint(_TO_SERIES * stretch, lbnd=-1)
