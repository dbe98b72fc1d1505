"""First passage by the Fortet recursion (Collin-Dufresne and Goldstein 2001; Simon 2005, Propositions 1 and 2).

A path of (x, l) that is above l = 0 at time t first reached it at some time s, with x at some y. So for any function p,

    E[p(xₜ, lₜ) 1{lₜ > 0}] = ∫∫ g(s, y) E[p(xₜ, lₜ) 1{lₜ > 0} | xₛ = y, lₛ = 0] dy ds,

which determines the density g one time step after another. The papers put y on a grid, which must be finer than one
step's shock and so has thousands of points. Here g(s, ·) is the normal distribution of xₛ given lₛ = 0, which it is
close to, times a polynomial, and p runs through polynomials of the same degree. The integrals over y are then in closed
form, and two factors need six unknowns a step. The integrals over s are by Gauss's rule, and three meshes are
extrapolated.

The system is linear, so it is solved transposed. That gives weights on the left-hand sides, a static hedge of the claim
whose value at any state is a short sum. With the polynomials centred on one state, it is that state's recursion. With
them spread over many states, and of a higher degree, one solution serves all of those, as a filter needs.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from termjax.dynamics.moments import step_moments
from termjax.pricing.first_passage.hermite import basis, half_space_moments
from termjax.pricing.first_passage.problem import Passage, passage_moments
from termjax.pricing.measurement import Loading

COARSEST = 4  # the finest mesh has this many times the steps of the coarsest
_DEGREE = 2
_WIDE_DEGREES = {1: 5, 2: 4}  # for many states at once, by the number of other factors; beyond them, 3
_ANNUITY_NODES = 6
_DISCOUNT_NODES = 10
_EARLIER_NODES, _LAST_NODES = 2, 4
# The polynomials need a scale even where x has no variance, as with a constant rate. Any would do: the distribution of
# x is not changed, since the coefficients make up for a scale that is too wide.
_LEAST_SCALE = 1e-6


class _Mesh(NamedTuple):
    """Pairs of times (s, t), for all three meshes, in two runs.

    They are [node, earlier step and later step], and [node, step] for the step that ends at t.

    Attributes:
        times: fractions of the maturity, which the next three index.
        nodes: [node, step], whose last row is each step's end.
        tables: for each mesh, [later step, earlier step] indexes the first run, with -1 where it is not earlier.
    """

    times: np.ndarray
    nodes: np.ndarray
    source: np.ndarray
    target: np.ndarray
    tables: list[np.ndarray]


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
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
    source = [*index[:_EARLIER_NODES, np.concatenate(earlier)], *index[_EARLIER_NODES:-1]]
    target = [index[-1, np.concatenate(later)]] * _EARLIER_NODES + [index[-1]] * _LAST_NODES
    return _Mesh(every.ravel(), index, np.concatenate(source), np.concatenate(target), tables)


class Kernel(NamedTuple):
    """All of the recursion that does not depend on where the polynomials are centred.

    For each pair of times, z is xₛ standardised given lₛ = 0, and w is the standardised residual of xₜ on lₜ.

    Attributes:
        mean: the state's at each time.
        slope, scale: at each time, the regression of the state on l, and the root of x's residual covariance.
        shift: for each pair, the change in the mean of (z, w, lₜ) for each unit by which lₛ exceeds its own.
        covariance: for each pair, that of (z, w, lₜ).
        reach, noise: at each step's end, the change in the mean of (w, l) with the start, and its covariance given it.
    """

    mean: Loading
    slope: Array
    scale: Array
    shift: Array
    covariance: Array
    reach: Array
    noise: Array


def _product(left: Array, right: Array) -> Array:
    """Of matrices shaped [row, column, pair]."""
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def kernel(passage: Passage, steps: int, spread: Array | None = None) -> Kernel:
    """`spread` is the covariance of the starting states to serve, if there is more than one."""
    mesh, m = _mesh(steps), passage.dynamics.size - 1
    moments = passage_moments(passage, mesh.times, mesh.times[mesh.target] - mesh.times[mesh.source])
    ends = mesh.nodes[-1]
    wide = moments.covariance + (0.0 if spread is None else moments.mean.linear @ spread @ moments.mean.linear.mT)

    slope = wide[:, :, -1] / wide[:, -1:, -1]
    residual = (wide - slope[:, :, None] * wide[:, -1:])[:, :m, :m]
    scale = jnp.linalg.cholesky(residual + _LEAST_SCALE**2 * np.eye(m))
    standardise = jnp.linalg.solve(scale, np.eye(m, m + 1) - slope[:, :m, None] * np.eye(m + 1)[-1])
    readings = jnp.pad(standardise, ((0, 0), (0, 1), (0, 0))) + np.diag(np.eye(m + 1)[-1])  # (x, l) to (w, l)
    at_ends = readings[ends]
    from_start = at_ends @ moments.mean.linear[ends], at_ends @ moments.covariance[ends] @ at_ends.mT

    by_pair = readings[mesh.target], moments.flow, moments.noise, scale[mesh.source], slope[mesh.source, :, None]
    read, flow, noise, root, along, reach, first = (jnp.moveaxis(part, 0, -1) for part in (*by_pair, *from_start))
    carried = _product(read, flow)
    on_z = jnp.concatenate([jnp.broadcast_to(np.eye(m)[..., None], root.shape), _product(carried[:, :m], root)])
    new = _product(_product(read, noise), read.swapaxes(0, 1))
    covariance = _product(on_z, on_z.swapaxes(0, 1)) + jnp.pad(new, ((m, 0), (m, 0), (0, 0)))
    shift = jnp.pad(_product(carried, along)[:, 0], ((m, 0), (0, 0)))
    return Kernel(moments.mean, slope, scale, shift, covariance, reach, first)


def at_default(passage: Passage, steps: int) -> tuple[Loading, Array]:
    """What a CDS needs at default, in units of the bond that matures with it: cash, and an annuity to maturity.

    Returns exponents [term, node, step], each a function of the state then, and their weights in the two payoffs.
    """
    mesh, n = _mesh(steps), passage.dynamics.size
    left = passage.maturity * (1 - mesh.times[mesh.nodes[:_EARLIER_NODES]])
    places, weights = _gauss(_ANNUITY_NODES)
    lags = np.concatenate([[0.0], places, [1.0]])[:, None, None] * left
    moments = step_moments(passage.dynamics.with_integrals(passage.discount[None]), lags.ravel())
    logs = Loading(
        (moments.covariance[:, n, n] / 2 - moments.offset[:, n]).reshape(lags.shape),
        -moments.matrix[:, n, :n].reshape(*lags.shape, n),
    )
    cash, annuity = np.eye(1 + _ANNUITY_NODES)[0, :, None, None] + 0 * left, np.append(0, weights)[:, None, None] * left
    return logs[:-1] - logs[-1], jnp.stack([cash, annuity])


def timing(steps: int) -> tuple[Loading, Array]:
    """In place of `at_default` where rates are known: payoffs that are Legendre's polynomials in the time of default.

    They depend on no curve, so one solution serves each date's, through `on_known_curve`.
    """
    mesh = _mesh(steps)
    when = mesh.times[mesh.nodes[:_EARLIER_NODES]][None]
    polynomials = np.moveaxis(legendre.legvander(2 * when - 1, _DISCOUNT_NODES), -1, 0)
    return Loading(0 * when, 0 * when[..., None]), jnp.asarray(polynomials)


def discount_times(maturity: float) -> np.ndarray:
    return maturity * _gauss(_DISCOUNT_NODES)[0]


def on_known_curve(payoffs: Array, discounts: Array, maturity: float) -> Float[Array, "2"]:
    """Today's values of cash at default and of an annuity from then to maturity, from those of `timing`.

    The curve is the polynomial through the `discounts`, which are at `discount_times`.
    """
    through = np.linalg.inv(legendre.legvander(2 * discount_times(1.0) - 1, _DISCOUNT_NODES - 1))
    cash, annuity = np.pad(through, ((0, 1), (0, 0))), legendre.legint(through, lbnd=1, scl=-maturity / 2)
    return jnp.sum(np.stack([cash, annuity]) * payoffs[:, None] * discounts, axis=(1, 2))


def _gains(
    prepared: Kernel, mean: Array, mesh: _Mesh, powers: np.ndarray, payoffs: tuple[Loading, Array] | None
) -> Array:
    """[step, polynomial, claim]: what each coefficient of g adds to the probability, and to the value of any payoffs.

    For a standard normal z, E[exp(a z) Heₖ(z)] = aᵏ exp(a²/2).
    """
    nodes, m = mesh.nodes[:_EARLIER_NODES], powers.shape[1]
    one = jnp.broadcast_to(np.eye(len(powers), 1), (nodes.shape[1], len(powers), 1))
    if payoffs is None:
        return one
    (exponents, weights), there = payoffs, (mean - prepared.slope * mean[:, -1:])[nodes]
    tilt = jnp.sum(exponents.linear[..., :m, None] * prepared.scale[nodes], axis=-2)
    values = jnp.exp(exponents.constant + jnp.sum(exponents.linear * there, axis=-1) + jnp.sum(tilt**2, axis=-1) / 2)
    products = (math.prod(tilt[..., i] ** k for i, k in enumerate(row)) for row in powers.tolist())
    raised = jnp.stack([jnp.broadcast_to(product, values.shape) for product in products], axis=-1)
    found = jnp.einsum("ctns,n,tnsp->spc", weights * values, _gauss(_EARLIER_NODES)[1], raised)
    return jnp.concatenate([one, found], axis=-1)


def _recursion(
    mesh: _Mesh,
    earlier: Float[Array, "pairs p p"],
    last: Float[Array, "t p p"],
    gains: Float[Array, "t p c"],
    lower: int,
) -> list[Float[Array, "t p c"]]:
    """The weights on each mesh, and on the coarsest again with only the first `lower` polynomials.

    All four run in one loop, which compiles far faster. A step gives no weight to what another mesh left behind.
    """
    tables, (count, size, _) = [*mesh.tables, mesh.tables[-1]], gains.shape
    run = np.repeat(np.arange(4), [len(table) for table in tables])
    rows = np.concatenate([np.arange(count), np.arange(count - len(tables[-1]), count)])
    pairs = np.concatenate([np.pad(t.T, ((0, 0), (0, len(tables[0]) - len(t))), constant_values=-1) for t in tables])
    here = np.concatenate([np.eye(len(table), len(tables[0]), dtype=bool) for table in tables])
    used = (run[:, None] < 3) | (np.arange(size) < lower)
    used = used[:, :, None] & used[:, None, :]
    inverse = jnp.linalg.inv(jnp.where(used, last[rows], np.eye(size))) * used

    def step(found: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        place, effects, solver, gain = row
        left = gain - jnp.sum(effects[..., None] * found[:, :, None], axis=(0, 1))
        weights = jnp.sum(solver[..., None] * left[:, None], axis=0)
        return jnp.where(place[:, None, None], weights, found), weights

    by_step = here, jnp.pad(earlier, ((0, 1), (0, 0), (0, 0)))[pairs], inverse, gains[rows]
    _, found = jax.lax.scan(step, jnp.zeros((len(tables[0]), *gains.shape[1:])), by_step, reverse=True)
    own = [found[:count] * (run[:count] == k)[:, None, None] for k in range(3)]
    return [*own, jnp.pad(found[count:], ((2 * count - len(rows), 0), (0, 0), (0, 0)))]


class Hedge(NamedTuple):
    """Claims as sums of E[He(w) 1{l > 0}] over the ends of the steps, whose `mean` and `covariance` are of (w, l).

    Attributes:
        mean: as a function of the starting state less `centre`.
        weights: [sum, polynomial, end]. The sums are the probability, any payoffs at default, and two measures of the
            probability's error: what leaving out the finest mesh would change, and the highest degree.
    """

    weights: Array
    centre: Array
    mean: Loading
    covariance: Array


def hedge(
    prepared: Kernel,
    centre: Float[Array, "n"],
    steps: int,
    payoffs: tuple[Loading, Array] | None = None,
    wide: bool = False,
) -> Hedge:
    """`payoffs` are those of `at_default`. `wide` is for a kernel that was given a spread."""
    mesh, m = _mesh(steps), len(centre) - 1
    degree = _WIDE_DEGREES.get(m, 3) if wide else _DEGREE
    polynomials, count, mean = basis(m, degree), mesh.nodes.shape[1], prepared.mean(centre)
    level = mean[:, -1]
    means = np.eye(2 * m + 1)[:, -1:] * level[mesh.target] - prepared.shift * level[mesh.source]
    moments = half_space_moments(means, prepared.covariance, [z + w for w in polynomials for z in polynomials])
    blocks = moments.T.reshape(-1, len(polynomials), len(polynomials))
    earlier, last = jnp.split(blocks, [len(blocks) - _LAST_NODES * count])

    def integrated(values: Array, weights: np.ndarray) -> Array:
        return jnp.sum(weights[:, None, None, None] * values.reshape(len(weights), -1, *blocks.shape[1:]), axis=0)

    earlier = integrated(earlier, _gauss(_EARLIER_NODES)[1])
    last = integrated(last, 2 * np.prod(_gauss(_LAST_NODES), axis=0))
    gains = _gains(prepared, mean, mesh, np.array(polynomials), payoffs)
    fine, middle, coarse, lower_degree = _recursion(mesh, earlier, last, gains, len(basis(m, degree - 1)))
    # The error falls as the square of the step, and what is then left at about its cube.
    better, worse = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
    sums = better + (better - worse) / 7, (better - worse)[..., :1], (coarse - lower_degree)[..., :1]
    reach = prepared.reach.swapaxes(1, 2)
    at_centre = np.eye(m + 1)[:, -1:] * level[mesh.nodes[-1]]
    return Hedge(jnp.concatenate(sums, axis=-1).T, centre, Loading(at_centre, reach), prepared.noise)


def value(claims: Hedge, state: Float[Array, "n"]) -> tuple[Array, Array, Array]:
    """The probability of passage, an estimate of its error, and the values of any payoffs at default.

    From zero or above, the probability is one and a payoff has no value.
    """
    away = state - claims.centre
    polynomials = next(p for k in itertools.count() if len(p := basis(len(away) - 1, k)) == claims.weights.shape[1])
    sums = jnp.sum(claims.weights * half_space_moments(claims.mean(away), claims.covariance, polynomials), axis=(1, 2))
    # Within its error the probability can pass one. Anything more than that counts towards the error.
    possible = jnp.where(sums[0] > 1, 1.0, jnp.where(sums[0] < 0, 0.0, sums[0]))
    error, alive = jnp.sum(jnp.abs(sums[-2:])) + jnp.abs(sums[0] - possible), state[-1] < 0
    return jnp.where(alive, possible, 1.0), jnp.where(alive, error, 0.0), jnp.where(alive, sums[1:-2], jnp.nan)


def probability(prepared: Kernel, state: Float[Array, "n"], steps: int) -> tuple[Array, Array]:
    """The probability of passage from `state`, and an estimate of its error."""
    return value(hedge(prepared, state, steps), state)[:2]
