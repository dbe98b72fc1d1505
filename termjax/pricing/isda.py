"""The ISDA standard model, which turns a conventional spread into an upfront and back.

It takes the hazard as flat. With discount factors that are log-linear between dates, both legs have closed forms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.instruments.contracts import NOON, PREMIUM_YEAR, YEAR, Periods

_NEWTON_STEPS, _SOLVED = 12, 1e-11
_SMALL, _TERMS = 0.05, 9


def flat_hazard(excess: Callable[[Array], Array], start: Array, steps: int, differentiable: int = 1) -> Array:
    """The root of a function that acts entry by entry and is nearly linear, by Newton's method.

    At the root, each step that is `differentiable` doubles the number of orders that are exact.
    """

    def improved(hazard: Array) -> Array:
        value, slope = jax.jvp(excess, (hazard,), (jnp.ones_like(hazard),))
        return hazard - value / slope

    hazard = jax.lax.stop_gradient(start)
    for _ in range(steps):
        hazard = jax.lax.stop_gradient(improved(hazard))
    for _ in range(differentiable):
        hazard = improved(hazard)
    return hazard


class Pieces(NamedTuple):
    """Contracts cut wherever a period ends or the curve bends. Times are days, and `*_logs` minus log discounts.

    Attributes:
        cuts, cut_logs: [contract, cut], from the trade date.
        accrual: [contract, piece], the days accrued at its start; NaN once no premium is left.
        periods, payment_logs, settlement_logs: the premiums.
    """

    cuts: np.ndarray
    cut_logs: np.ndarray
    accrual: np.ndarray
    periods: Periods
    payment_logs: np.ndarray
    settlement_logs: np.ndarray


def pieces_of(own: Periods, nodes: np.ndarray, logs: Callable[[np.ndarray], np.ndarray]) -> Pieces:
    """`nodes` [contract, node] are where the curve bends, and `logs` gives it at any days [contract, day]."""
    ends, last = own.payments - 1, np.maximum(own.payments[:, -1:] - 1, own.maturity[:, None])
    cuts = np.sort(np.hstack([0 * last, ends, own.maturity[:, None], nodes]).clip(0, last), axis=1)
    apart = np.arange(len(cuts))[:, None] * (last.max() + 1)  # so that one search serves every contract
    period = np.searchsorted((ends + apart).ravel(), cuts[:, :-1] + apart, side="right")
    accrual = cuts[:, :-1] + NOON - own.starts.ravel()[period.clip(max=ends.size - 1)]
    accrual = np.where(cuts[:, :-1] < ends[:, -1:], accrual, np.nan)
    return Pieces(cuts, logs(cuts), accrual, own, logs(own.payments), logs(own.settlement[:, None])[:, 0])


def _means(z: Array) -> tuple[Array, Array]:
    """Of exp(−zu) and of u exp(−zu), over u from 0 to 1."""
    small = jnp.abs(z) < _SMALL
    near, far = jnp.where(small, z, 0.0), jnp.where(small, 1.0, z)
    level = -jnp.expm1(-far) / far
    series = (np.array([1 / (math.factorial(n) * (n + k)) for n in range(_TERMS)][::-1]) for k in (1, 2))
    return tuple(
        jnp.where(small, jnp.polyval(terms, -near), exact)
        for terms, exact in zip(series, (level, (level - jnp.exp(-far)) / far), strict=True)
    )  # type: ignore[return-value]


def _legs(hazard: Float[Array, ""], rate: Float[Array, ""], one: Pieces) -> tuple[Array, Array]:
    """At settlement: protection for a loss of one, and a coupon of one less what has accrued."""
    own, spans, exponents = one.periods, jnp.diff(one.cuts), one.cut_logs + (hazard + rate) * one.cuts / YEAR
    level, tilted = _means(jnp.diff(exponents))
    density = jnp.exp(-exponents[:-1]) * hazard * spans / YEAR
    protection = jnp.sum(jnp.where(one.cuts[:-1] < own.maturity, density * level, 0.0))
    accrued = jnp.where(jnp.isnan(one.accrual), 0.0, density * (jnp.nan_to_num(one.accrual) * level + spans * tilted))
    paid = own.lengths * jnp.exp(-one.payment_logs - (rate * own.payments + hazard * (own.payments - 1)) / YEAR)
    growth = jnp.exp(one.settlement_logs + rate * own.settlement / YEAR)
    return protection * growth, ((jnp.sum(paid) + jnp.sum(accrued)) * growth - own.accrued) / PREMIUM_YEAR


@jit(static="to_spread")
def converted(quote: Array, coupon: Array, recovery: Array, rate: Array, pieces: Pieces, to_spread: bool) -> Array:
    """Each contract's upfront from its spread, or the reverse; NaN where no hazard of zero or more gives the quote."""

    def one(quote: Array, coupon: Array, loss: Array, rate: Array, own: Pieces) -> Array:
        def excess(hazard: Array) -> Array:
            protection, annuity = _legs(hazard, rate, own)
            return (loss * protection - quote) / annuity - coupon if to_spread else loss * protection / annuity - quote

        hazard = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, h: flat_hazard(excess, h, 1, 0), jnp.zeros(()))
        hazard = flat_hazard(excess, hazard, 0, 2)
        protection, annuity = _legs(hazard, rate, own)
        solved = (jnp.abs(excess(hazard)) < _SOLVED * (1 + hazard) ** 2) & (hazard > -_SOLVED) & (annuity > 0)
        found = loss * protection / annuity if to_spread else loss * protection - coupon * annuity
        return found + jnp.where(solved & (loss > 0), 0.0, jnp.nan)

    return jax.vmap(one)(quote, coupon, 1 - recovery, rate, pieces)
