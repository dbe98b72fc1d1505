"""Riskless quotes on curves that are known by date, with no model; and the curves that give back such quotes."""

import functools
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from termjax.instruments.instrument import Instrument
from termjax.instruments.kinds import Leg, is_risky
from termjax.tracing import namespace

Curves = Callable[[np.ndarray], np.ndarray]  # from times to rates [..., time], continuously compounded

#: A curve that is known by date is kept as its zero yields at these tenors.
TENORS = ("1D", "1M", "3M", "6M", "9M", "1Y", "18M", *(f"{n}Y" for n in (*range(2, 11), 12, 15, 20, 25, 30, 40, 50)))
KNOTS = np.array([Instrument("zero", tenor).years for tenor in TENORS])

_ONE_CURVE: Any = types.SimpleNamespace(interbank=None, curves=types.SimpleNamespace(formulas={}))
_NEWTON_STEPS, _STEP, _SOLVED = 8, 1e-7, 1e-10


def is_on_curve(one: Instrument) -> bool:
    """Whether the riskless curve alone gives its quote."""
    return type(one) is Instrument and one.traits.role in ("yield", "forward") and not is_risky(one)


def quote_on(one: Instrument, zeros: Curves, forwards: Curves | None = None) -> np.ndarray:
    """From the zero yields. Only an instantaneous forward rate needs `forwards`."""

    def value(leg: Leg) -> np.ndarray:
        claims = [claim for claim, _ in leg if claim is not None]
        times, reading = np.array([claim.time for claim in claims]), claims[0].reading
        found = forwards(times) if reading == "slope" and forwards else zeros(times) * times
        weights = np.array([weight for claim, weight in leg if claim is not None])
        constant = sum(weight for claim, weight in leg if claim is None)
        return constant + (np.exp(-found) if reading == "price" else found) @ weights

    ((numerator, denominator),) = one.pricer(_ONE_CURVE).formula
    return value(numerator) / (1.0 if denominator is None else value(denominator))


def _spline(knots: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From times to the weights [knot, time] of their zero yields on those at the knots.

    It is a natural cubic spline of the yields, and runs on in a straight line beyond its ends.
    """
    if len(knots) == 1:
        return lambda times: np.ones((1, len(times)))
    from scipy.interpolate import CubicSpline  # slow to import

    spline = CubicSpline(knots, np.eye(len(knots)), axis=1, bc_type="natural")

    def weights(times: np.ndarray) -> np.ndarray:
        inside = times.clip(knots[0], knots[-1])
        return spline(inside) + spline(inside, 1) * (times - inside)

    return weights


def _through(yields: Sequence[Instrument], quotes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For dates with no gap, by Newton's method on the zero yields at the quoted tenors."""
    weights = _spline(np.array([one.years for one in yields]))
    knots, steps = quotes, _STEP * np.eye(len(yields) + 1, len(yields), -1)[:, None]
    if all(one.kind == "zero" and one.day_count == 1 for one in yields):
        return knots @ weights(times)

    def quoted(zeros: np.ndarray) -> np.ndarray:
        return np.stack([quote_on(one, lambda at: zeros @ weights(at)) for one in yields], axis=-1)

    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            found = quoted(knots + steps)
            slopes, misses = np.moveaxis(found[1:] - found[0], 0, -1) / _STEP, quotes - found[0]
            slopes[~(np.abs(np.linalg.det(slopes)) > 0)] = np.nan
            knots = knots + np.linalg.solve(slopes, misses[..., None])[..., 0]
    return np.where(np.abs(misses).max(axis=1, keepdims=True) < _SOLVED, knots @ weights(times), np.nan)


def bootstrapped(yields: Sequence[Instrument], quotes: np.ndarray, times: np.ndarray, fewest: int = 2) -> np.ndarray:
    """Zero yields [date, time] on the smooth curve that gives back each date's quotes, which are by ascending tenor.

    They are NaN on a date that has fewer than the `fewest` quotes, or no such curve.
    """
    found, seen = np.full((len(quotes), len(times)), np.nan), np.isfinite(quotes)
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    for code in np.flatnonzero(patterns.sum(axis=1) >= fewest):
        rows, columns = which.ravel() == code, np.flatnonzero(patterns[code])
        found[rows] = _through([yields[i] for i in columns.tolist()], quotes[np.ix_(rows, columns)], times)
    return found


@functools.cache
def _cubics() -> np.ndarray:
    """[power, piece, knot], the highest power first."""
    from scipy.interpolate import CubicSpline

    return CubicSpline(KNOTS, np.eye(len(KNOTS)), bc_type="natural").c


def log_discounts(curve: np.ndarray, times: np.ndarray, slope: bool = False) -> np.ndarray:
    """Minus the logarithms [date, time] from zero yields [date, knot], or their `slope`. JAX may be tracing either.

    The yields follow a natural cubic spline, and are level beyond the last knot.
    """
    xp = namespace(times)
    piece = xp.clip(xp.searchsorted(KNOTS, times) - 1, 0, len(KNOTS) - 2)
    (a, b, c, d), past = xp.asarray(_cubics())[:, piece], xp.minimum(times, KNOTS[-1]) - xp.asarray(KNOTS)[piece]
    past, times = past[:, None], times[:, None]
    yields = ((a * past + b) * past + c) * past + d
    weights = yields + times * ((3 * a * past + 2 * b) * past + c) * (times < KNOTS[-1]) if slope else yields * times
    return curve @ weights.T


def needed_for_knots(longest: float) -> np.ndarray:
    """The times at which `at_knots` needs a curve that is trusted for so many years."""
    return np.append(np.minimum(KNOTS, longest), [longest * (1 - 1e-4), longest])


def at_knots(zeros: np.ndarray, longest: float) -> np.ndarray:
    """Zero yields [date, knot] from those at `needed_for_knots`. Beyond the `longest` time its forward rate lasts."""
    last = zeros[:, -1:]
    excess = (last - zeros[:, -2:-1]) * (1e4 - 1)  # of the forward rate over the yield
    return zeros[:, :-2] + excess * np.maximum(1 - longest / KNOTS, 0.0)
