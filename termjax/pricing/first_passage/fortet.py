"""First passage by the Fortet recursion (Collin-Dufresne and Goldstein 2001; Simon 2005, Propositions 1 and 2).

A path of (x, l) that is above l = 0 at time t first reached it at some time s, with x at some y. So for any function p,

    E[p(xₜ, lₜ) 1{lₜ > 0}] = ∫∫ g(s, y) E[p(xₜ, lₜ) 1{lₜ > 0} | xₛ = y, lₛ = 0] dy ds,

which determines the density g one time step after another. The papers put y on a grid, which must be finer than one
step's shock and so has thousands of points. Here g(s, ·) is the normal law of xₛ given lₛ = 0, which it is close to,
times a polynomial, and p runs through polynomials of the same degree. The integrals over y are then in closed form,
and two factors need six unknowns a step. The integrals over s are by Gauss's rule, and three meshes are extrapolated.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.pricing.first_passage.hermite import basis, half_space_moments
from termjax.pricing.first_passage.problem import Passage, laws
from termjax.pricing.measurement import Loading

COARSEST = 4  # the finest mesh has this many times the steps of the coarsest
_DEGREE = 2
_EARLIER_NODES, _LAST_NODES = 2, 4
# The polynomials need a scale even where x has no variance, as with a constant rate. Any would do: the law of x is
# not changed, since the coefficients make up for a scale that is too wide.
_LEAST_SCALE = 1e-6


class _Mesh(NamedTuple):
    """Pairs of times (s, t), for all three meshes, in three runs.

    They are [node, earlier step and later step], [node, step] for the step that ends at t, and [step] for s = 0.

    Attributes:
        times: fractions of the maturity, which `source` and `target` index.
        tables: for each mesh, [later step, earlier step] indexes the first run, with -1 where it is not earlier.
    """

    times: np.ndarray
    source: np.ndarray
    target: np.ndarray
    tables: list[np.ndarray]


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def _mesh(steps: int) -> _Mesh:
    # The kernel has a square root at s = t, so the step that ends at t is integrated in √(t − s).
    places = np.concatenate([_gauss(_EARLIER_NODES)[0], 1 - _gauss(_LAST_NODES)[0] ** 2, [1.0]])
    times, later, earlier, tables = (list[np.ndarray]() for _ in range(4))
    for count in (steps, steps // 2, steps // COARSEST):
        # Short steps come first, when a firm near the barrier defaults, and last, when one far from it does.
        u = np.linspace(0, 1, count + 1)
        edges = u**5 * (6 - 5 * u)
        rows, columns = np.tril_indices(count, -1)
        tables.append(np.full((count, count), -1))
        tables[-1][rows, columns] = sum(map(len, later)) + np.arange(len(rows))
        later.append(rows + sum(map(len, times)))
        earlier.append(columns + sum(map(len, times)))
        times.append(edges[:-1, None] + np.diff(edges)[:, None] * places)
    every = np.concatenate(times)
    index = np.arange(every.size).reshape(every.shape).T
    source = [*index[:_EARLIER_NODES, np.concatenate(earlier)], *index[_EARLIER_NODES:]]
    target = [index[-1, np.concatenate(later)]] * _EARLIER_NODES + [index[-1]] * (_LAST_NODES + 1)
    return _Mesh(every.ravel(), np.concatenate(source), np.concatenate(target), tables)


class Kernel(NamedTuple):
    """All of the recursion that does not depend on the starting state.

    For each pair of times, z is xₛ standardised given lₛ = 0, and w is the standardised residual of xₜ on lₜ.

    Attributes:
        level: the mean of l at each time.
        shift: the change in the mean of (z, w, lₜ) for each unit by which lₛ exceeds its own.
        covariance: that of (z, w, lₜ).
    """

    level: Loading
    shift: Array
    covariance: Array


def _product(left: Array, right: Array) -> Array:
    """Of matrices shaped [row, column, pair]."""
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def kernel(passage: Passage, steps: int) -> Kernel:
    mesh, m = _mesh(steps), passage.dynamics.size - 1
    moving = len(mesh.source) - sum(map(len, mesh.tables))
    law = laws(passage, mesh.times, (mesh.times[mesh.target] - mesh.times[mesh.source])[:moving])

    slope = law.covariance[:, :, -1] / law.covariance[:, -1:, -1]
    residual = (law.covariance - slope[:, :, None] * law.covariance[:, -1:])[:, :m, :m]
    scale = jnp.linalg.cholesky(residual + _LEAST_SCALE**2 * np.eye(m))
    standardise = jnp.linalg.solve(scale, np.eye(m, m + 1) - slope[:, :m, None] * np.eye(m + 1)[-1])
    readings = jnp.pad(standardise, ((0, 0), (0, 1), (0, 0))) + np.diag(np.eye(m + 1)[-1])  # (x, l) to (w, l)

    # The start is known, so from s = 0 no deviation is carried and the whole covariance is new.
    flow = jnp.pad(law.flow, ((0, len(mesh.source) - moving), (0, 0), (0, 0)))
    noise = jnp.concatenate([law.noise, law.covariance[mesh.target[moving:]]])
    by_pair = readings[mesh.target], flow, noise, scale[mesh.source], slope[mesh.source, :, None]
    readings, flow, noise, scale, slope = (jnp.moveaxis(part, 0, -1) for part in by_pair)

    carried = _product(readings, flow)
    on_z = jnp.concatenate([jnp.broadcast_to(np.eye(m)[..., None], scale.shape), _product(carried[:, :m], scale)])
    new = _product(_product(readings, noise), readings.swapaxes(0, 1))
    covariance = _product(on_z, on_z.swapaxes(0, 1)) + jnp.pad(new, ((m, 0), (m, 0), (0, 0)))
    return Kernel(law.level, jnp.pad(_product(carried, slope)[:, 0], ((m, 0), (0, 0))), covariance)


def _recursion(
    mesh: _Mesh, earlier: Float[Array, "pairs p p"], last: Float[Array, "t p p"], above: Float[Array, "t p"], lower: int
) -> Float[Array, "4"]:
    """The probability on each mesh, and on the coarsest again with only the first `lower` polynomials.

    All four run in one loop, which compiles far faster. A step gives no weight to what an earlier mesh left behind.
    """
    tables, size = [*mesh.tables, mesh.tables[-1]], above.shape[1]
    run = np.repeat(np.arange(4), [len(table) for table in tables])
    rows = np.concatenate([np.arange(len(above)), np.arange(len(above) - len(tables[-1]), len(above))])
    pairs = np.concatenate([np.pad(t, ((0, 0), (0, len(tables[0]) - len(t))), constant_values=-1) for t in tables])
    here = np.concatenate([np.eye(len(table), len(tables[0]), dtype=bool) for table in tables])
    used = (run[:, None] < 3) | (np.arange(size) < lower)
    used = used[:, :, None] & used[:, None, :]
    inverse = jnp.linalg.inv(jnp.where(used, last[rows], np.eye(size))) * used

    def step(found: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        place, weights, solver, total = row
        coefficients = jnp.sum(solver * (total - jnp.sum(weights * found[:, None, :], axis=(0, 2))), axis=1)
        # The constant term is the probability of a first passage in this step.
        return jnp.where(place[:, None], coefficients, found), coefficients[0]

    weights = jnp.pad(earlier, ((0, 1), (0, 0), (0, 0)))[pairs]
    _, passed = jax.lax.scan(step, jnp.zeros((len(tables[0]), size)), (here, weights, inverse, above[rows]))
    return jnp.sum(passed * (run == np.arange(4)[:, None]), axis=1)


def probability(prepared: Kernel, state: Float[Array, "n"], steps: int) -> tuple[Array, Array]:
    """The probability of passage from `state`, and an estimate of its error. From zero or above it is one.

    The estimate is what leaving out the finest mesh would change, plus what leaving out the highest degree would.
    """
    mesh, m = _mesh(steps), len(state) - 1
    polynomials, count = basis(m, _DEGREE), sum(map(len, mesh.tables))
    level = prepared.level(state)
    mean = np.eye(2 * m + 1)[:, -1:] * level[mesh.target] - prepared.shift * level[mesh.source]
    moments = half_space_moments(mean, prepared.covariance, [z + w for w in polynomials for z in polynomials])
    blocks = moments.T.reshape(-1, len(polynomials), len(polynomials))
    earlier, last, start = jnp.split(blocks, [len(blocks) - (_LAST_NODES + 1) * count, len(blocks) - count])

    def integrated(values: Array, weights: np.ndarray) -> Array:
        return jnp.sum(weights[:, None, None, None] * values.reshape(len(weights), -1, *blocks.shape[1:]), axis=0)

    earlier = integrated(earlier, _gauss(_EARLIER_NODES)[1])
    last = integrated(last, 2 * np.prod(_gauss(_LAST_NODES), axis=0))
    fine, middle, coarse, blunt = _recursion(mesh, earlier, last, start[:, :, 0], len(basis(m, _DEGREE - 1)))
    # The error falls as the square of the step, and what is then left at about its cube.
    better, worse = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
    value = better + (better - worse) / 7
    error = jnp.abs(better - worse) + jnp.abs(coarse - blunt)
    # Within its error the value can pass one. Anything more than that counts towards the error.
    possible = jnp.where(value > 1, 1.0, jnp.where(value < 0, 0.0, value))
    alive = state[-1] < 0
    return jnp.where(alive, possible, 1.0), jnp.where(alive, error + jnp.abs(value - possible), 0.0)
