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
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from termjax.instruments.bond_yields import Compounding
from termjax.tracing import namespace

if TYPE_CHECKING:
    from termjax.instruments.bonds import Bond, Ledger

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


def by_curve(bonds: Sequence[_OnCurve]) -> list[list[int]]:
    """The positions of those that one curve prices."""
    curves = collections.defaultdict(list)
    for position, bond in enumerate(bonds):
        curves[bond.issuer, bond.recovery].append(position)
    return list(curves.values())


def rows(bonds: Sequence[_OnCurve]) -> list[list[int]]:
    """The bonds' positions, in rows that each need one curve. Padding them to one length at most doubles their size."""
    curves = by_curve(bonds)
    longest = max(map(len, curves))
    width = longest if longest * len(curves) <= 2 * len(bonds) else math.ceil(len(bonds) / len(curves))
    return [own[start : start + width] for own in curves for start in range(0, len(own), width)]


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


def weights_of(bonds: Sequence["Bond"], dates: np.ndarray, occupants: np.ndarray | None = None) -> Weights:
    """For each of these bonds of one kind; or where they take turns, for each slot of the `occupants` [date, slot]."""
    turns = np.broadcast_to(np.arange(len(bonds)), (len(dates), len(bonds))) if occupants is None else occupants
    layout, today = rows([bonds[position] for position in turns.max(axis=0)]), dates.astype("M8[D]")
    shape, maturities = (
        (len(dates), len(layout), max(map(len, layout))),
        np.array([bond.maturity for bond in bonds], "M8[D]"),
    )
    horizons, accrued, payments = np.zeros(shape[:2]), np.full(shape, np.nan), np.zeros((*shape, NODES))
    # The first is so that nothing is divided by zero where there is no bond.
    settlement = payments + daily(1)[0] if any(bond.settlement_days for bond in bonds) else None
    recovery = np.zeros_like(payments) if any(bond.recovery == "face" for bond in bonds) else None
    yields = None if bonds[0].is_price else Compounding.blank(*shape)
    for row, slots in enumerate(layout):
        left = (maturities[turns[:, slots]] - today[:, None]).astype(int)
        days = int(left.max(initial=1, where=turns[:, slots] >= 0))
        horizons[:, row] = days / YEAR
        for place, slot in enumerate(slots):
            for position in np.unique(turns[turns[:, slot] >= 0, slot]):
                bond, held = bonds[position], np.flatnonzero(turns[:, slot] == position)
                ledger, settles, _, interest = bond._settled(today[held])
                is_alive = np.isfinite(interest)
                if not is_alive.any():
                    continue
                cells, now, settles = (held[is_alive], row, place), today[held][is_alive], settles[is_alive]
                payments[cells] = _summed(
                    ledger.owed(settles), (ledger.bounds[1:] - now[:, None]).astype(int), daily(days)
                )
                lags = (settles - now).astype(int)
                if settlement is not None:
                    settlement[cells] = daily(days)[lags]
                if recovery is not None and bond.recovery == "face":
                    recovery[cells] = _at_default(ledger, now, lags, days)
                accrued[cells] = interest[is_alive] * (bond.clean and bond.is_price)
                for whole, own in zip(yields or (), bond._compounding(now) if yields else (), strict=True):
                    whole[cells] = own
    return Weights(horizons, payments, settlement, recovery, accrued, yields)


def _summed(amounts: np.ndarray, waits: np.ndarray, by_day: np.ndarray) -> np.ndarray:
    """By [date, node], from the amounts [date, payment] that are due after so many days."""
    rows, columns = np.nonzero(amounts)
    due = scipy.sparse.csr_array((amounts[rows, columns], (rows, waits[rows, columns])), (len(amounts), len(by_day)))
    return due @ by_day


def _at_default(ledger: "Ledger", now: np.ndarray, lags: np.ndarray, days: int) -> np.ndarray:
    """By [date, node]: each part of the principal is at stake from settlement until it is repaid."""
    waits = (ledger.bounds[1:] - now[:, None]).astype(int)
    stakes = ledger.principals * (waits > lags[:, None])
    return _summed(stakes, waits, integrals(days)) - stakes.sum(axis=1, keepdims=True) * integrals(days)[lags]
