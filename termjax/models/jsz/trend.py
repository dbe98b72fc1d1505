"""A random walk about which the factors move, as in Bauer and Rudebusch (2020). No price reveals it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.moments import stationary_distribution
from termjax.errors import InputError
from termjax.linalg import solve
from termjax.modelling import Dynamics, Model, Sample
from termjax.modelling.capabilities import TREND_SERIES

VOLATILITY = 0.005
_FIRST_DEVIATION = 0.05
_DECIMALS = 0.2  # a series that stays below this, while yields are far higher in percent


def _whitened_speeds(model: Model) -> Float[Array, "n n"]:
    """Those of the curve's factors, without the trend or any macro series, in units that give them standard shocks."""
    dynamics, n = model.physical(), sum(not name.startswith("macro_") for name in model.factor_names()) - 1
    return solve(dynamics.volatility[:n, :n], dynamics.speed[:n, :n] @ dynamics.volatility[:n, :n])


def cycle_half_lives(model: Model) -> Float[Array, ""]:
    """Their sum in years, or a little more, from the variance that those shocks sustain. No root is as smooth."""
    speeds = _whitened_speeds(model)
    covariance = stationary_distribution(Dynamics(speeds, np.zeros(len(speeds)), np.ones(len(speeds))))[1]
    return 2 * np.log(2) * jnp.trace(covariance)


def cycle_speed(model: Model) -> Float[Array, ""]:
    """The Frobenius norm of those speeds. No speed or frequency of the cycle is greater."""
    return jnp.sqrt(jnp.sum(_whitened_speeds(model) ** 2))


def trend_revealed(model: Model) -> Float[Array, ""]:
    """The variance of the trend's shocks that the other factors' reveal, over that which they do not."""
    volatility = model.physical().volatility
    return jnp.sum(solve(volatility[:-1, :-1], volatility[:-1, -1:]) ** 2)


TARGETS: dict[str, Callable[[Model], Array]] = {
    target.__name__: target for target in (cycle_half_lives, cycle_speed, trend_revealed)
}


def priors(factors: int) -> dict[str, tuple[float, float]]:
    """Only the first two tell a trend from a cycle: the one moves slowly, and the other dies out in a few years.

    The rest keep the trend from serving as one more factor of the curve.
    """
    return {
        "sigma_trend": (VOLATILITY, 0.001),
        "cycle_half_lives": (1.5 + factors / 2, 0.75),
        "cycle_speed": (0.0, factors / 3),
        "trend_revealed": (0.0, 0.5),
        **{f"trend_loadings[{i}]": (0.0, 0.2) for i in range(factors - 1)},
    }


def with_trend(cycle: Dynamics, loadings: Float[Array, "n"], centre: Array, volatility: Array) -> Dynamics:
    """Of the cycle plus loadings × (trend − centre), and then of the trend. Its shocks are its own."""
    pull = cycle.speed @ loadings
    speed = jnp.pad(jnp.column_stack([cycle.speed, -pull]), ((0, 1), (0, 0)))
    shocks = jnp.column_stack([jnp.pad(cycle.volatility, ((0, 1), (0, 0))), volatility * jnp.append(loadings, 1.0)])
    return Dynamics(speed, jnp.append(cycle.drift - pull * centre, 0.0), shocks)


def first_law(cycle: Dynamics, loadings: Float[Array, "n"], centre: Array) -> tuple[Array, Array]:
    """The cycle is stationary, and the trend may lie anywhere that rates have."""
    (mean, covariance), along = stationary_distribution(cycle), _FIRST_DEVIATION * jnp.append(loadings, 1.0)
    return jnp.append(mean, centre), jnp.pad(covariance, (0, 1)) + along[:, None] * along


def require_percent(sample: Sample) -> None:
    values = sample.where(lambda series: series.name == TREND_SERIES).values
    if 0 < np.abs(values[np.isfinite(values)]).max(initial=0.0) < min(_DECIMALS, 10 * sample.rates().level(0.04)):
        raise InputError(f"{TREND_SERIES} is in percent, and these values look like decimals. Multiply them by 100.")
