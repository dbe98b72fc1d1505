"""Options on swaps under affine models, as options on coupon bonds.

A payer swaption is a put, struck at one, on a coupon bond. For a Gaussian state its price is in closed form once the
boundary of exercise is taken as a plane (Singleton and Umantsev 2002), here the one that touches it at its most likely
point. That is exact for a caplet, and for one factor. Any other state is replaced by a Gaussian one with its
covariance, rescaled to the implied variance that `smiles` finds for a bond like the coupon bond, at the same strike.
That is still exact for a caplet.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.moments import step_moments
from termjax.fusion import ALWAYS, both_apart, derivative_apart
from termjax.instruments.kinds import RISKLESS
from termjax.instruments.options import Underlying
from termjax.pricing.curves.base import Curves
from termjax.pricing.measurement import coefficients_of
from termjax.pricing.smiles import Rule, Smile, at_levels, shaping_factors
from termjax.pricing.time_values import (
    LOG_PEAK,
    log_basket_value,
    root_of,
)
from termjax.pricing.transform import transform

_USUAL_RATE = 0.04  # of the flat curve on which the bond that stands for a swap has its weights
_FURTHEST = 50.0  # the most by which the logarithm of a bond's price may move to reach the boundary


def _coupons(swap: Underlying, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and the accruals of at most so many payments, with the same sum for any smooth discount curve.

    They are Gauss's rule for the actual ones, from the polynomials that are orthogonal on those.
    """
    times, accruals = np.array(swap.payments), np.array(swap.accruals)
    if len(times) <= most:
        return times, accruals
    scaled = (2 * times - times[0] - times[-1]) / (times[-1] - times[0])
    basis = np.linalg.qr(np.sqrt(accruals)[:, None] * np.polynomial.legendre.legvander(scaled, most - 1))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (times[:, None] * basis))
    return nodes.round(12), accruals.sum() * vectors[0] ** 2


def _flows(swaps: Sequence[Underlying], most: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and accruals [flow, swap]. The last flow has the principal, and any that are spare have nothing."""
    coupons = [_coupons(swap, most) for swap in swaps]
    count = max(len(own) + (own[-1] != swap.payments[-1]) for (own, _), swap in zip(coupons, swaps, strict=True))
    times, accruals = np.tile([swap.payments[-1] for swap in swaps], (count, 1)), np.zeros((count, len(swaps)))
    for column, (own, amounts) in enumerate(coupons):
        times[: len(own), column], accruals[: len(own), column] = own, amounts
    return times, accruals


def _combined(weights: Array, terms: Array) -> Array:
    """Along the first axis of each."""
    return both_apart(jnp.sum(jnp.expand_dims(weights, range(1, 1 + terms.ndim - weights.ndim)) * terms, axis=0))


class CouponBonds(NamedTuple):
    """The payments of each swap. A list has the coefficients of an affine function, as `at_levels` takes them.

    Attributes:
        to_start, exponents: minus the logarithms of the price of one at the start, and of each flow's forward price.
        durations: by how much the logarithm of each flow's price at the start falls with each factor then.
        covariances: of the factors at the start, in the shaping factors.
        usual_variance: that of the logarithm of the one bond that stands for the swap in the `smile`.
    """

    accruals: Float[np.ndarray, "flows swaps"]
    to_start: list[Float[Array, "swaps"]]
    exponents: list[Float[Array, "flows*swaps"]]
    durations: Float[Array, "n flows swaps"]
    covariances: list[Float[Array, "n*n*swaps"]]
    usual_variance: list[Float[Array, "swaps"]]
    smile: Smile | None

    @classmethod
    def of(cls, curves: Curves, swaps: Sequence[Underlying], most_coupons: int, rule: Rule) -> "CouponBonds":
        starts, n = np.array([swap.start for swap in swaps]), curves.factors
        times, accruals = _flows(swaps, most_coupons)
        dates, lives = np.vstack([starts, times]), (times - starts).round(12)
        needed, places = np.unique(np.vstack([dates, lives]), return_inverse=True)
        solved = coefficients_of(transform(curves.dynamics, curves.short_rate[None], needed, curves.solver)[0], n)[:, 0]
        if curves.shift is not None:
            solved = solved.at[0].add(curves.added([(RISKLESS, None)], needed)[0][0])
        exponents, durations = solved[:, places[: len(dates)]], solved[1:, places[len(dates) :]]

        expiries, index = np.unique(starts, return_inverse=True)
        moments = step_moments(curves.dynamics, jnp.asarray(expiries))
        covariances = moments.covariance[:, None]
        if moments.slope is not None:
            covariances = jnp.hstack([covariances, moments.slope[:, shaping_factors(curves)]])
        covariances = jnp.moveaxis(covariances[index, :, :n, :n], 0, -1)

        discounts = np.exp(-_USUAL_RATE * lives)
        annuities = np.sum(accruals * discounts, axis=0)
        weights = discounts * (accruals * (1 - discounts[-1]) / annuities + np.eye(len(lives))[-1][:, None])
        usual = jnp.sum(weights * durations, axis=1)
        # It is lengthened to bend as the coupon bond does, by the payments' mean square duration over their mean one.
        along = jnp.sum(usual[:, None] * durations, axis=0) / jnp.sum(usual**2, axis=0)
        usual *= jnp.sum(weights * along**2, axis=0)
        variance = jnp.sum(usual * usual[:, None] * covariances, axis=(1, 2))
        forward = list((exponents[:, 1:] - exponents[:, :1]).reshape(n + 1, -1))
        flat = list(covariances.reshape(len(covariances), -1))
        bonds = cls(accruals, list(exponents[:, 0]), forward, durations, flat, list(variance), None)
        if curves.dynamics.gaussian:
            return bonds
        alike = np.vstack([lives, accruals.round(12)])
        _, first, which = np.unique(alike, axis=1, return_index=True, return_inverse=True)
        distinct = jnp.pad(usual.T[first], ((0, 0), (0, curves.dynamics.size - n)))
        return bonds._replace(smile=Smile.of(curves, distinct, annuities[first], which.ravel(), starts, rule))


class InState(NamedTuple):
    """The same in one state.

    Attributes:
        discount: the price of one at the start.
        forwards: each flow's forward price at the start.
        levels: of the shaping factors, with none below zero.
        shrink: what is left of the deviations where one is below zero, as a filter's sigma point can be.
    """

    bonds: CouponBonds
    discount: Float[Array, "swaps"]
    forwards: Float[Array, "flows swaps"]
    covariance: Float[Array, "n n swaps"]
    usual_variance: Float[Array, "swaps"]
    levels: list[Array]
    shrink: Float[Array, "swaps"]

    @classmethod
    def of(cls, bonds: CouponBonds, state: Float[Array, "n"], shaping: np.ndarray) -> "InState":
        factors = list(state)
        stated = [factors[factor] for factor in shaping]
        levels = [jnp.where(level < 0, 0.0, level) for level in stated]
        variance = at_levels(bonds.usual_variance, levels)
        shrink = 2 * variance / (3 * variance - at_levels(bonds.usual_variance, stated))
        exponents = derivative_apart(at_levels(bonds.exponents, factors), ALWAYS)
        forwards = both_apart(jnp.exp(-exponents)).reshape(bonds.accruals.shape)
        covariance = both_apart(at_levels(bonds.covariances, levels)).reshape(len(state), len(state), -1)
        return cls(bonds, jnp.exp(-at_levels(bonds.to_start, factors)), forwards, covariance, variance, levels, shrink)

    @property
    def annuity(self) -> Float[Array, "swaps"]:
        """Its forward price."""
        return _combined(self.bonds.accruals, self.forwards)

    @property
    def rate(self) -> Float[Array, "swaps"]:
        return (1 - self.forwards[-1]) / self.annuity

    def flows(self, coupon: Float[Array, "swaps"]) -> Float[Array, "flows swaps"]:
        return self.forwards * (coupon * self.bonds.accruals + np.eye(len(self.forwards))[-1][:, None])

    def loadings(self, flows: Float[Array, "flows swaps"]) -> Float[Array, "flows swaps"]:
        """Of each flow's logarithm, on the standard normal along which the sum of these `flows` moves."""
        durations = self.bonds.durations
        duration = _combined(flows, jnp.moveaxis(durations, 1, 0))
        moves = _combined(duration, self.covariance)
        return _combined(moves, durations) / jnp.sqrt(_combined(duration, moves))

    def scale(self, flows: Array, loadings: Array, boundary: Array | None) -> Float[Array, "swaps"]:
        """The factor on the loadings, for a state that is not Gaussian. No `boundary` is the one at the money."""
        if self.bonds.smile is None:
            return jnp.ones_like(self.shrink)
        deviation = jnp.sqrt(self.usual_variance)
        effective = _combined(flows, loadings**2) / _combined(flows, loadings)
        strike = None if boundary is None else deviation * (boundary - effective / 2)
        return self.shrink * jnp.sqrt(self.bonds.smile.variance(self.levels, effective / deviation, strike)) / deviation

    def at_the_money(self) -> Float[Array, "swaps"]:
        """The logarithm of each swaption's forward price, by the expansion of `away` in the loadings."""
        flows = self.flows(self.rate)
        loadings = self.loadings(flows)
        loadings *= self.scale(flows, loadings, None)
        first, second, third = (_combined(flows, loadings**power) for power in (1, 2, 3))
        bend = (second / first) ** 2 / 8 - third / first / 6
        return LOG_PEAK + jnp.log(first) + bend + bend**2 * 0.4  # the last term is Black's, of the fourth order

    def away(self, strike: Float[Array, "swaps"], side: Float[Array, "swaps"]) -> Float[Array, "swaps"]:
        """The logarithm of each swaption's forward time value. `side` is that of its rate."""
        flows, loadings = both_apart(self.flows(strike)), both_apart(self.loadings(self.flows(self.rate)))

        def at(loadings: Array, boundary: Array) -> Array:
            return both_apart(flows * jnp.exp(loadings * boundary - loadings**2 / 2))

        def gain(loadings: Array, boundary: Array) -> Array:
            """The logarithm of what is received over what is paid, which is nearly straight."""
            terms = at(loadings, boundary)
            return jnp.log(jnp.sum(jnp.maximum(terms, 0.0), axis=0) / (1 - jnp.sum(jnp.minimum(terms, 0.0), axis=0)))

        def boundary_of(loadings: Array) -> Array:
            if len(flows) == 1:
                return both_apart(loadings[0] / 2 - jnp.log(flows[0]) / loadings[0])
            furthest = _FURTHEST / jnp.max(jnp.abs(jax.lax.stop_gradient(loadings)), axis=0)
            miss = functools.partial(gain, loadings)
            return root_of(miss, jnp.zeros_like(strike), lambda now, step: (now + step).clip(-furthest, furthest))

        boundary = boundary_of(loadings)
        scale = both_apart(self.scale(at(loadings, boundary / 2), loadings, boundary))
        if len(flows) > 1:
            turned = self.loadings(at(loadings, boundary))
            loadings = jnp.where(_combined(turned, loadings) > 0, turned, loadings)  # unless there was no boundary
        loadings = both_apart(loadings * scale)
        boundary = boundary_of(loadings)
        return both_apart(log_basket_value(at(loadings, boundary), loadings, boundary, -side))
