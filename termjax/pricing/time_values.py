"""The time values of options on a normal variable and on a sum of lognormal ones, and the deviations that they imply.

They are logarithms, which stay exact however far from the money. `side` is 1 where the forward is above the strike,
and -1 otherwise. Each formula is smooth through the money for either side, so that derivatives are right there too.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from termjax.fusion import ALWAYS, both_apart, derivative_apart, value_apart

LOG_PEAK = -math.log(2 * math.pi) / 2  # of the standard normal density
_ASYMPTOTIC = 25.0  # standard deviations, beyond which a series has every digit
_SERIES = 135135.0, -10395.0, 945.0, -105.0, 15.0, -3.0, 1.0
_NEWTON = 7


def side_of(distance: Array) -> Array:
    """From the forward less the strike."""
    return jnp.where(distance > 0, 1.0, -1.0)


@jax.custom_jvp
def _mills(z: Array) -> tuple[Array, Array]:
    """The normal tail beyond z over the density there, R; and 1 − z R."""
    z = value_apart(z, ALWAYS)
    is_far = z > _ASYMPTOTIC
    ratio = value_apart(erfc(z / math.sqrt(2)) * jnp.exp(z**2 / 2 - LOG_PEAK) / 2, ALWAYS)
    series = functools.reduce(lambda total, term: (total + term) / z**2, _SERIES, jnp.zeros(()))
    rest = value_apart(jnp.where(is_far, series, 1 - z * ratio), ALWAYS)
    return jnp.where(is_far, (1 - rest) / z, ratio), rest


@_mills.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (z,), (ratio, rest), change = primals, _mills(*primals), derivative_apart(tangents[0], ALWAYS)
    return (ratio, rest), (-rest * change, (z * rest - ratio) * change)


def log_normal_value(distance: Array, deviation: Array, side: Array) -> Array:
    """Bachelier's, for a forward that is this `distance` above the strike."""
    z = both_apart(side * distance / deviation)
    return LOG_PEAK - z**2 / 2 + jnp.log(deviation * _mills(z)[1])


def log_basket_value(
    at_boundary: Float[Array, "flows *options"], loadings: Float[Array, "flows *options"], boundary: Array, side: Array
) -> Array:
    """Of Σ aᵢ exp(sᵢ ξ − sᵢ²/2) against a strike of one, for a standard normal ξ (Jamshidian 1989).

    The terms are given `at_boundary`, which is the ξ at which the option is exercised. Its error counts only squared.
    """
    tails = jnp.sum(at_boundary * _mills(side * (loadings - boundary))[0], axis=0)
    return LOG_PEAK - boundary**2 / 2 + jnp.log(jnp.abs(_mills(-side * boundary)[0] - tails))


def log_black_value(forward: Array, strike: Array, deviation: Array, side: Array) -> Array:
    boundary = jnp.log(strike / forward) / deviation + deviation / 2
    return jnp.log(strike) + log_basket_value(jnp.ones((1, *boundary.shape)), deviation[None], boundary, side)


def root_of(function: Callable[[Array], Array], start: Array, limit: Callable[[Array, Array], Array]) -> Array:
    """Of each entry apart, by Newton's method. `limit` makes the next point from one and its step.

    Derivatives are implicit, so the steps are compiled once and never differentiated.
    """

    def solve(function: Callable[[Array], Array], start: Array) -> Array:
        def step(now: Array, _: None) -> tuple[Array, None]:
            value, slope = jax.jvp(function, (now,), (jnp.ones_like(now),))
            return limit(now, -value / slope), None

        return jax.lax.scan(step, start, length=_NEWTON)[0]

    def divided(slope: Callable[[Array], Array], change: Array) -> Array:
        return change / value_apart(slope(jnp.ones_like(change)), ALWAYS)

    return both_apart(jax.lax.custom_root(function, jax.lax.stop_gradient(start), solve, divided))


def implied(log_value: Callable[[Array], Array], target: Array, start: Array) -> Array:
    """The deviations, or volatilities, at which each entry of `log_value` meets its `target`."""
    target = both_apart(target)
    return root_of(
        lambda trial: log_value(trial) - target, start, lambda now, step: now * jnp.exp((step / now).clip(-1, 1))
    )
