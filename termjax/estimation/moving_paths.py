"""Simulated factors; and factors and errors whose variances move, as `filtering.volatility` describes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from termjax.compiling import jit
from termjax.dynamics.paths import distinct, drawn_with, sample_path, without_derivative
from termjax.filtering.volatility import Averages, Recursion
from termjax.instruments.meetings import Passage
from termjax.linalg import singular_root
from termjax.modelling import Model
from termjax.modelling.structure import shape_of
from termjax.modelling.transitions import moments_along

_LONGEST_SUBSTEP, _MOST_SUBSTEPS = 1 / 200, 200  # years, for dynamics that are not drawn exactly


@jit(static="substeps")
def _path(
    model: Model, state: Array | None, steps: tuple[Array, Array], key: PRNGKeyArray, substeps: int
) -> Float[Array, "dates n"]:
    start = model.typical_state() if state is None else state
    if not len(steps[1]):
        return start[None]
    return jnp.concatenate([start[None], sample_path(model.physical(), start, *steps, key, substeps)])


def steady_path(model: Model, state: Array | None, years: np.ndarray, key: PRNGKeyArray) -> Float[Array, "dates n"]:
    """From the `state`, or a typical one, over steps of these `years`."""
    is_exact = shape_of(model, "physical").gaussian or not len(years)
    substeps = 1 if is_exact else min(math.ceil(np.median(years) / _LONGEST_SUBSTEP), _MOST_SUBSTEPS)
    return _path(model, state, distinct(years), key, substeps)


@jit(static="order")
def moving_path(
    model: Model,
    recursion: Recursion,
    order: tuple[int, ...],
    state: Float[Array, "n"] | None,
    steps: tuple[Float[Array, "lengths"], Int[Array, "steps"]],
    key: PRNGKeyArray,
    passage: Passage | None = None,
) -> Float[Array, "dates n"]:
    """From the `state`, or a typical one. The recursion is of the factors in this `order`.

    Each step is one draw with the right mean and covariance. So jumps count only through those, and a rate may
    step after the meetings of a `passage`.
    """
    dynamics, places, (lengths, index) = model.physical(), np.array(order), steps
    start, n, back = model.typical_state() if state is None else state, len(order), np.argsort(places)

    def advance(carried: tuple[Array, Averages], step: tuple) -> tuple[tuple[Array, Averages], Array]:
        (now, averages), (years, piece, key) = carried, step
        mean, covariance = piece.given(now)
        root = singular_root(covariance[np.ix_(places, places)])
        scaled = root[back] @ (np.eye(n) + recursion.excess(averages)) @ root[back].T
        later = drawn_with(key, mean, scaled, jnp.diag(piece.matrix) * now, dynamics.floored)
        u = jax.scipy.linalg.solve_triangular(root + jnp.diag(jnp.diag(root) == 0), (later - mean)[places], lower=True)
        return (later, recursion.after(averages, u[:, None] * u - np.eye(n), years)), later

    first = start, Averages(jnp.zeros((n, n)), jnp.zeros((n, n)))
    by_step = lengths[index], moments_along(model, lengths, index, passage), jax.random.split(key, len(index))
    path = jnp.concatenate([start[None], jax.lax.scan(advance, first, by_step)[1]])
    return path if dynamics.gaussian else without_derivative(path)


def moving_shocks(recursion: Recursion, normals: Float[Array, "rows m"], years: Array) -> Float[Array, "rows m"]:
    """Each series' standard normals, scaled by its own multiple. `years` are the steps between the rows."""

    def advance(averages: Averages, row: tuple[Array, Array]) -> tuple[Averages, Array]:
        shock = row[0] * jnp.sqrt(1 + recursion.excess(averages))
        return recursion.after(averages, shock**2 - 1, row[1]), shock

    level = jnp.zeros(normals.shape[1])
    return jax.lax.scan(advance, Averages(level, level), (normals, jnp.append(0.0, years)))[1]
