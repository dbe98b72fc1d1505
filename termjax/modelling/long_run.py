"""Where the physical dynamics take the short rate in the long run."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.moments import stationary_moments
from termjax.modelling.capabilities import is_trend
from termjax.modelling.model import Model
from termjax.pricing.measurement import Loading
from termjax.tracing import namespace

_FAST, _SAME_ROOT = 100.0, 1e-9  # speeds


def behind(rate: Loading, speed: Array, shocks: Array) -> Array:
    """Which factors a rate depends on, at once or through the drift or the variance of another that it does."""
    xp, n = namespace(rate, speed, shocks), len(speed)
    needed = rate.linear[:n] != 0
    if rate.quadratic is not None:
        needed = needed | (rate.quadratic[:n, :n] != 0).any(axis=0)
    feeds = speed != 0
    if len(shocks) > 1:
        feeds = feeds | (xp.diagonal(shocks[1:], axis1=1, axis2=2) != 0).T
    for _ in range(n - 1):
        needed = needed | (needed[:, None] & feeds).any(axis=0)
    return needed


def rate_distribution(model: Model) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
    """The stationary mean and covariance of the factors behind the short rate. The others need have none."""
    drift, speed, shocks = model.physical().local_moments()
    needed = behind(*jax.lax.stop_gradient((model.short_rate(), speed, shocks)))
    return stationary_moments(drift * needed, jnp.where(needed[:, None], speed, np.eye(len(speed))), shocks)


def long_run_rate(model: Model) -> Float[Array, ""]:
    """The short rate's long-run mean under the physical measure, or NaN where it has none."""
    return model.expected_short_rate(*rate_distribution(model))


def longest_half_life(model: Model) -> Float[Array, ""]:
    """In years, among the factors behind the short rate but any trend, under the physical measure."""
    _, speed, shocks = model.physical().local_moments()
    needed = behind(*jax.lax.stop_gradient((model.short_rate(), speed, shocks)))
    needed &= ~is_trend(model)
    speed = jnp.where(needed[:, None], speed, np.diag(_FAST + np.arange(len(speed))))
    # JAX has only one derivative of an eigenvalue. Its expansion about fixed eigenvectors gives two.
    roots, vectors = jnp.linalg.eig(jax.lax.stop_gradient(speed))
    rotated, i = jnp.linalg.solve(vectors, speed @ vectors), jnp.argmin(roots.real)
    apart = jnp.abs(roots - roots[i]) > _SAME_ROOT
    second = jnp.where(apart, rotated[i] * rotated[:, i], 0.0) / jnp.where(apart, roots[i] - roots, 1.0)
    return np.log(2) / (rotated[i, i] + second.sum()).real
