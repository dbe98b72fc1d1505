"""A random walk about which the factors move, as in Bauer and Rudebusch (2020). No price reveals it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.moments import stationary_distribution
from termjax.errors import InputError
from termjax.modelling import Dynamics, Sample
from termjax.modelling.capabilities import TREND_SERIES

VOLATILITY = 0.005
_FIRST_DEVIATION = 0.05
_DECIMALS = 0.2  # a series that stays below this, while yields are far higher in percent


def priors(factors: int) -> dict[str, tuple[float, float]]:
    """Only these tell a trend from a cycle: the one moves slowly, and the other dies out within a business cycle.

    Nor may a factor revert at once, or the trend twist the curve. It would then serve as one more of its factors.
    """
    speeds = {f"kappa[{i}][{i}]": (1.0, 2.0) for i in range(factors)}
    loadings = {f"trend_loadings[{i}]": (0.0, 0.2) for i in range(factors - 1)}
    return {"sigma_trend": (VOLATILITY, 0.001), "longest_half_life": (2.0, 0.5)} | speeds | loadings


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
