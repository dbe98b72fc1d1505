"""Simulated paths of affine dynamics."""

import dataclasses
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from termjax.compiling import bucket, jit
from termjax.dynamics.law import Dynamics, Jumps
from termjax.dynamics.moments import Moments, step_moments
from termjax.errors import InputError
from termjax.linalg import singular_root


def _square_root_draw(key: PRNGKeyArray, mean: Array, variance: Array, inherited: Array) -> Array:
    """A scaled noncentral χ² with this mean and variance, where `inherited` of the mean is the factor's own past.

    That is the exact distribution of a lone square-root factor. For linked ones it keeps the mean and the variance
    exact, and it is never negative, however badly the Feller condition is broken.
    """
    random = variance > 0
    scale = jnp.where(random, variance / (mean + inherited), 1.0)
    count_key, gamma_key = jax.random.split(key)
    expected = inherited / scale
    # JAX draws Poisson counts in single precision, which fails for large means. There the normal limit serves.
    large = expected > 1e4
    normal = expected + jnp.sqrt(expected) * jax.random.normal(count_key, mean.shape)
    count = jnp.where(large, normal, jax.random.poisson(count_key, jnp.where(large, 0.0, expected)))
    shape = (mean - inherited) / scale + count
    draw = scale * jax.random.gamma(gamma_key, jnp.where(shape > 0, shape, 1.0))
    return jnp.where(random, jnp.where(shape > 0, draw, 0.0), mean)


def drawn_with(key: PRNGKeyArray, mean: Array, covariance: Array, inherited: Array, floored: tuple[int, ...]) -> Array:
    """A state with these moments, where `inherited` of each factor's mean is its own past."""
    normal_key, root_key = jax.random.split(key)
    shocks = jax.random.normal(normal_key, mean.shape)
    if not floored:
        return mean + singular_root(covariance) @ shocks
    # The square-root factors are drawn first; the others then follow them through the Cholesky factor.
    roots = np.array(floored)
    order = np.concatenate([roots, np.setdiff1d(np.arange(len(mean)), roots)])
    variance = jnp.diag(covariance)[roots]
    drawn = _square_root_draw(root_key, mean[roots], variance, inherited[roots])
    shocks = shocks.at[: len(roots)].set((drawn - mean[roots]) / jnp.sqrt(jnp.where(variance > 0, variance, 1.0)))
    moves = singular_root(covariance[np.ix_(order, order)]) @ shocks
    return (mean + moves[np.argsort(order)]).at[roots].set(drawn)


def _diffuse(key: PRNGKeyArray, state: Array, moments: Moments, floored: tuple[int, ...]) -> Array:
    return drawn_with(key, *moments.given(state), jnp.diag(moments.matrix) * state, floored)


def _jump(key: PRNGKeyArray, jumps: Jumps, state: Array, step: Array) -> Array:
    count_key, size_key = jax.random.split(key)
    count = jax.random.poisson(count_key, (jumps.intensity + jumps.intensity_slope @ state) * step)
    return state + jnp.where(count > 0, jumps.size * jax.random.gamma(size_key, jnp.maximum(count, 1.0)), 0.0)


@jax.custom_jvp
def without_derivative(path: Array) -> Array:
    return path


@without_derivative.defjvp
def _refuse(*_: object) -> NoReturn:
    raise InputError(
        "Paths of square-root factors or jumps are drawn through whole-number counts, so a derivative of them would be "
        "biased. Only Gaussian paths have one. To hold the path, put jax.lax.stop_gradient on the model and the state."
    )


def distinct(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps' lengths, and which of them each has. The moments of one take n³ numbers, and a calendar has few.

    The lengths are made up to a round number, so that most calendars share a compilation.
    """
    _, first, index = np.unique(steps.round(12), return_index=True, return_inverse=True)
    return np.pad(steps[first], (0, bucket(len(first), 4) - len(first))), index


@jit(static="substeps")
def sample_path(
    dynamics: Dynamics,
    state: Float[Array, "n"],
    lengths: Float[Array, "lengths"],
    index: Int[Array, "steps"],
    key: PRNGKeyArray,
    substeps: int = 1,
) -> Float[Array, "steps n"]:
    """The state after each of `lengths[index]` years in turn, starting from `state`.

    Gaussian and lone square-root factors are drawn from their exact distribution. Jumps arrive in the middle of a
    substep, so with jumps, or with linked square-root factors, more `substeps` make a long step more exact.
    """
    pieces, jumps = lengths / substeps, dynamics.jumps
    moments = step_moments(dataclasses.replace(dynamics, jumps=None), pieces if jumps is None else pieces / 2)

    def advance(now: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        length, piece = jax.tree.map(lambda part: part[step[0]], (pieces, moments))

        def substep(now: Array, keys: Array) -> tuple[Array, None]:
            now = _diffuse(keys[0], now, piece, dynamics.floored)
            if jumps is not None:
                now = _diffuse(keys[2], _jump(keys[1], jumps, now, length), piece, dynamics.floored)
            return now, None

        return (jax.lax.scan(substep, now, step[1])[0],) * 2

    _, path = jax.lax.scan(advance, state, (index, jax.random.split(key, (len(index), substeps, 3))))
    return path if dynamics.gaussian else without_derivative(path)
