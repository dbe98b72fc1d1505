"""The implied deviation of a bond's later price, where the state is not Gaussian.

Let X be the logarithm of exp(−g · x) at an expiry, less that of its forward. Under the expiry's forward measure,
E exp(z X) = exp(−ψ(z)), where ψ is affine in today's state. The transform gives it at complex z, once for each g. On
the line z = ½ + iu, a call struck at exp(k) is worth 1 − exp(k/2)/π ∫ Re exp(−ψ − iuk) / (u² + ¼) du (Lewis 2001).
Only the difference from Black's integrand is summed, which has no poles, and is zero for a Gaussian state.

The nodes cannot follow the state, since they are solved outside the filter's loop. They are evenly spaced near zero
and geometrically further out, so that one set serves every expiry and any usual volatility.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from termjax.fusion import ALWAYS, both_apart, derivative_apart
from termjax.pricing.curves.base import Curves
from termjax.pricing.measurement import Loading
from termjax.pricing.time_values import LOG_PEAK, implied, log_normal_value, side_of
from termjax.pricing.transform import grid_of, transform

_RESOLVED = 4.0  # deviations from the money. Beyond them the smile levels off, within one more
_LEAST = 1e-5  # of the Gaussian time value: a thinner tail is not resolved
_TAYLOR = [(-1) ** order / math.factorial(2 * order) for order in range(10, -1, -1)]


@jax.custom_jvp
def cosine(angle: Array) -> Array:
    """XLA's own is a call for each number, which takes ten times as long as this series on the vector units."""
    square = (angle / 2 - math.pi * jnp.round(angle / (2 * math.pi))) ** 2
    return 2 * functools.reduce(lambda total, term: total * square + term, _TAYLOR) ** 2 - 1


cosine.defjvps(lambda tangent, _, angle: tangent * cosine(angle + math.pi / 2))


class Rule(NamedTuple):
    """Midpoint nodes in asinh u, in units of one over the deviation of a rate.

    Attributes:
        first: their spacing near zero.
        growth: the logarithm of their ratio far from it.
        reach: the last node for an expiry of a year. It goes as one over the root of the expiry.
    """

    first: float
    growth: float
    reach: float

    def nodes(self, soonest: float) -> tuple[np.ndarray, np.ndarray]:
        """And their weights."""
        scale = self.first / self.growth
        last = math.asinh(self.reach / math.sqrt(soonest) / scale)
        places = np.arange(self.growth / 2, last, self.growth)
        return scale * np.sinh(places), self.first * np.cosh(places)


#: For an integrand that does not oscillate; for a sum of options, in which those far from the money count for little;
#: and for one that is far from the money, or on a rate with a bound, whose integrand dies out slowly.
COARSE, MEDIUM, FINE = Rule(12.0, 0.5, 2200.0), Rule(9.0, 0.25, 3000.0), Rule(6.0, 0.1, 6000.0)


def shaping_factors(curves: Curves) -> np.ndarray:
    """Those that do more to the later state than to shift it."""
    floored = [factor for factor in curves.dynamics.floored if factor < curves.factors]
    return np.array(floored, int) if curves.dynamics.jumps is None else np.arange(curves.factors)


def at_levels(terms: Sequence[Array], levels: Sequence[Array]) -> Array:
    """A function of the shaping factors, from its coefficients on one and on each of them."""
    return sum((level * slope for level, slope in zip(levels, terms[1:], strict=True)), terms[0])


class Smile(NamedTuple):
    """Each list has the coefficients of a function that is affine in the `shaping_factors`.

    Arrays by node and option are flat, since XLA vectorises only a long last axis.

    Attributes:
        gaussian, third_cumulant: of X, as the first node gives them. The former is Black's variance.
        real, imaginary, control: the parts of ψ, and Black's ψ.
    """

    gaussian: list[Float[Array, "options"]]
    third_cumulant: list[Float[Array, "options"]]
    real: list[Float[Array, "nodes*options"]]
    imaginary: list[Float[Array, "nodes*options"]]
    control: list[Float[Array, "nodes*options"]]
    nodes: Float[np.ndarray, "nodes*options"]
    weights: Float[np.ndarray, "nodes*options"]

    @classmethod
    def of(
        cls,
        curves: Curves,
        bonds: Float[Array, "bonds n"],
        annuities: Float[np.ndarray, "bonds"],
        which: Int[np.ndarray, "options"],
        expiries: Float[np.ndarray, "options"],
        rule: Rule,
    ) -> "Smile":
        """Each bond's exponent g is about its annuity times a rate. `which` is each option's bond."""
        nodes, weights = rule.nodes(expiries.min())
        lasts = np.array([expiries[which == bond].max() for bond in range(len(annuities))])
        powers = np.hstack([np.tile([0.0, 1.0], (len(lasts), 1)), 0.5 + 1j * nodes / annuities[:, None]])
        # A node is solved only to the last expiry that uses it. Beyond that its equations would be needlessly stiff.
        times, places = np.unique(expiries, return_inverse=True)
        is_used = nodes[:, None] * np.sqrt(times) <= rule.reach
        is_used[0] = True
        horizons = np.minimum(np.append([np.inf] * 2, (is_used * times).max(axis=1)), lasts[:, None])
        terminal = Loading(np.zeros(powers.size), (powers[..., None] * bonds[:, None]).reshape(powers.size, -1))
        rates = curves.short_rate[None][np.zeros(powers.size, int)]
        grid = grid_of(times, horizons.ravel().tolist(), is_complex=True)
        solved, _ = transform(curves.dynamics, rates, grid, curves.solver, terminal=terminal)

        terms = jnp.concatenate([solved.constant[..., None], solved.linear[..., shaping_factors(curves)]], axis=-1)
        terms = terms.reshape(*powers.shape, len(times), -1)[which, :, places].T
        z, is_used = powers[which].T[2:], is_used[:, places]
        psi = jnp.where(is_used, terms[:, 2:] - (1 - z) * terms[:, :1] - z * terms[:, 1:2], 0.0)
        squares = z.imag**2 + 0.25
        gaussian, third_cumulant = 2 * psi[:, 0].real / squares[0], 6 * psi[:, 0].imag / (z.imag * squares)[0]
        by_node = psi.real, psi.imag, gaussian[:, None] * squares / 2
        real, imaginary, control = (list(part.reshape(len(psi), -1)) for part in by_node)
        spacings = is_used * weights[:, None] / annuities[which]
        return cls(list(gaussian), list(third_cumulant), real, imaginary, control, z.imag.ravel(), spacings.ravel())

    def _excess(self, levels: Sequence[Array], strike: Float[Array, "options"] | None) -> Float[Array, "options"]:
        """The price less Black's, over the geometric mean of the forward and the strike."""
        parts = self.real, self.imaginary, self.control
        real, imaginary, control = (derivative_apart(at_levels(part, levels), ALWAYS) for part in parts)
        count, weights = len(self.gaussian[0]), self.weights / (math.pi * (self.nodes**2 + 0.25))
        if strike is None:
            terms = jnp.exp(-control) - jnp.exp(-real) * cosine(imaginary)
        else:
            strike = both_apart(jnp.tile(strike, len(weights) // count))
            phase = self.nodes * strike
            # Where the nodes are too far apart for its waves, the integrand is faded out.
            fading = (self.weights * strike / 2.5) ** 8
            terms = jnp.exp(-control - fading) * cosine(phase) - jnp.exp(-real - fading) * cosine(imaginary + phase)
        return jnp.sum(both_apart(weights * terms).reshape(-1, count), axis=0)

    def variance(
        self, levels: Sequence[Array], power: Float[Array, "options"], strike: Float[Array, "options"] | None
    ) -> Float[Array, "options"]:
        """Black's implied variance of X at the logarithm of a `strike`, or at the money.

        It is that of an option on exp(power × X), over the square of that power, which must be near one.
        """
        gaussian, third_cumulant = at_levels(self.gaussian, levels), at_levels(self.third_cumulant, levels)
        # Black's vega is Bachelier's times exp(−variance / 8), so Bachelier's formula serves for a difference.
        deviation, vegas = jnp.sqrt(gaussian), jnp.exp(gaussian / 8)
        if strike is None:
            found = deviation + vegas * self._excess(levels, None) / math.exp(LOG_PEAK)
        else:
            side, beyond = side_of(-strike), jnp.abs(strike) / deviation - _RESOLVED
            strike = jnp.where(beyond > 0, -side * deviation * (_RESOLVED + jnp.tanh(beyond)), strike)
            strike, deviation = both_apart(strike), both_apart(deviation)
            usual = both_apart(log_normal_value(-strike, deviation, side))
            share = 1 + vegas * self._excess(levels, strike) * jnp.exp(-usual)
            target = usual + jnp.arcsinh(share / (2 * _LEAST)) + math.log(_LEAST)
            found = implied(lambda trial: log_normal_value(-strike, trial, side), target, deviation)
        return found**2 * jnp.exp((power - 1) * third_cumulant / (2 * gaussian))
