"""The likelihood of a linear Gaussian model without the filter, for a sampler, which needs nothing else.

The joint density of the quotes and all the states is a product of normal terms: each step of the state, and each quote
less what the same series' last error foretells of it. No term has more than two rows' states. So the states are
integrated out one row at a time, from a small matrix of the terms on those that a later row still needs: the frontier.
That is the frontal method of sparse linear algebra. The terms are made outside the loop, and no covariance is
factorised within it, so where errors persist across gaps it is several times as fast as the filter.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from termjax.filtering.persistent import memory_of
from termjax.filtering.state_space import Observed, StateSpace
from termjax.linalg import cholesky, matmul


class Frontier(eqx.Module):
    """For each row: the place that its state takes, and the place whose state is then integrated out."""

    taken: Int[Array, "rows"]
    freed: Int[Array, "rows"]
    size: int = eqx.field(static=True)


def frontier_of(remembered: Bool[np.ndarray, "rows m"]) -> Frontier:
    """From the quotes whose errors persist. Each row's state is also needed by the next."""
    memory = memory_of(np.column_stack([np.ones(len(remembered), bool), remembered]))
    places, spare, taken, freed = list(range(memory.size)), memory.size, [], []
    for held in np.maximum(memory.places, 0):
        taken.append(spare)
        places[held], spare = spare, places[held]
        freed.append(spare)
    return Frontier(np.array(taken), np.array(freed), memory.size + 1)


def _placed(loadings: Float[Array, "rows terms n"], places: Array, size: int) -> Float[Array, "rows terms width"]:
    n = loadings.shape[-1]
    return jnp.where(places[..., None] == np.arange(size * n) // n, jnp.tile(loadings, size), 0.0)


def _steps(space: StateSpace, frontier: Frontier) -> tuple[Float[Array, "rows n joint"], Float[Array, "rows"]]:
    """The shocks over their root, as affine functions of the frontier; and the log determinant of each whitening."""
    (mean, covariance), step, rows = space.initial, space.transition, len(frontier.taken)
    n, first = len(mean), cholesky(jnp.asarray(covariance, float))[1]
    roots = jnp.asarray(step.covariance)
    later = cholesky(roots)[1] if roots.ndim == 2 else jax.vmap(lambda own: cholesky(own)[1])(roots)

    def after(head: Array, rest: Array) -> Array:
        return jnp.concatenate([head[None], jnp.broadcast_to(rest, (rows - 1, *head.shape))])

    whitening = after(first, later)
    pull = after(jnp.zeros((n, n)), jnp.sum(later[..., None] * jnp.asarray(step.matrix)[..., None, :, :], axis=-2))
    offsets = jnp.sum(whitening * after(jnp.asarray(mean, float), step.offset)[:, None], axis=-1, keepdims=True)
    now, before = frontier.taken[:, None], jnp.roll(frontier.taken, 1)[:, None]
    shocks = _placed(whitening, now, frontier.size) - _placed(pull, before, frontier.size)
    return jnp.concatenate([shocks, -offsets], axis=-1), jnp.log(jnp.sum(whitening * np.eye(n), axis=-1)).sum(axis=-1)


def _quotes(
    space: StateSpace, observed: Observed, frontier: Frontier
) -> tuple[Float[Array, "rows m joint"], Float[Array, "rows"]]:
    """The same for the errors' innovations, with the normal density's constant. A gap has none."""
    seen, n = ~jnp.isnan(observed.values), len(space.initial[0])
    rows, series = np.indices(seen.shape)
    latest = jax.lax.cummax(jnp.where(seen & (rows >= observed.burn_in), rows, -1))
    last = jnp.pad(latest[:-1], ((1, 0), (0, 0)), constant_values=-1)

    def faded(kept: Array, is_fresh: Array) -> tuple[Array, Array]:
        return persistence * jnp.where(is_fresh, 1.0, kept), kept

    # The correlation of each quote's error with the last. A power would take as long as the elimination.
    persistence = space.errors.correlation(np.array(1))
    kept = seen * jax.lax.scan(faded, jnp.zeros(seen.shape[1]), latest == rows)[1]
    weights = jnp.where(seen, 1 / (space.errors.deviation * jnp.sqrt(1 - kept**2)), 0.0)

    def linear(given: object) -> tuple[Array, Array]:
        return jax.jacfwd(lambda state: (space.measure(state, given),) * 2, has_aux=True)(jnp.zeros(n))

    is_dated = bool(jax.tree.leaves(space.inputs))
    slopes, levels = (jax.vmap(linear) if is_dated else linear)(space.inputs)
    slopes = jnp.where(seen[..., None], slopes, 0.0) if is_dated else slopes
    quotes = jnp.where(seen, observed.values, 0.0)
    levels = jnp.where(seen, levels, 0.0) if is_dated else levels
    earlier_slopes, earlier_levels = (part[last, series] if is_dated else part for part in (slopes, levels))
    now = _placed(weights[..., None] * slopes, frontier.taken[:, None], frontier.size)
    before = _placed((weights * kept)[..., None] * earlier_slopes, frontier.taken[last], frontier.size)
    offsets = weights * (levels - quotes - kept * (earlier_levels - quotes[last, series]))
    logs = jnp.log(jnp.where(seen, weights / math.sqrt(2 * math.pi), 1.0)).sum(axis=1)
    return jnp.concatenate([now - before, offsets[..., None]], axis=-1), logs


def _eliminated(terms: Array, freed: Array, n: int) -> tuple[Array, tuple[Array, ...]]:
    """`_integrated`, and what its derivative needs: each variable's place, its row over its pivot, and that pivot."""
    joint = terms.shape[-1]
    index = np.arange(joint)

    def eliminate(matrix: Array, place: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        row = jax.lax.dynamic_index_in_dim(matrix, place, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, place, keepdims=False)
        return matrix - row[:, None] * (row / pivot), (place, row / pivot, pivot)

    def advance(matrix: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        return jax.lax.scan(eliminate, matrix + matmul(row[0].T, row[0]), n * row[1] + np.arange(n))

    # A place that no state has holds standard normals, which integrate to one.
    first = np.diag(1.0 * (index < joint - 1 - n))
    matrix, by_row = jax.lax.scan(advance, first, (terms, freed))
    matrix, at_end = jax.lax.scan(eliminate, matrix + jnp.diag(index // n == freed[-1]), index[:-1])
    return jnp.log(by_row[2]).sum() + jnp.log(at_end[2]).sum() + matrix[-1, -1], (terms, by_row, at_end)


def _slopes(n: int, kept: tuple, weight: Array) -> tuple[Array, None]:
    """The slope in a row's terms is those times the frontier's second moments given every quote, found backwards."""
    terms, by_row, at_end = kept
    index = np.arange(terms.shape[-1])

    def restore(moments: Array, variable: tuple[Array, Array, Array]) -> tuple[Array, None]:
        place, row, pivot = variable
        here = index == place
        others = jnp.where(here, 0.0, row)
        cross = -jnp.sum(others[:, None] * moments, axis=0)
        own = jnp.where(here, 1 / pivot - jnp.sum(others * cross), cross)
        return jnp.where(here[:, None], own, jnp.where(here, own[:, None], moments)), None

    def retreat(moments: Array, row: tuple) -> tuple[Array, Array]:
        moments = jax.lax.scan(restore, moments, row[1], reverse=True)[0]
        return moments, matmul(row[0], moments)

    last = jax.lax.scan(restore, np.diag(1.0 * (index == index[-1])), at_end, reverse=True)[0]
    return 2 * weight * jax.lax.scan(retreat, last, (terms, by_row), reverse=True)[1], None


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _integrated(terms: Float[Array, "rows terms joint"], freed: Int[Array, "rows"], n: int) -> Float[Array, ""]:
    """Minus twice the log of the integral of exp(−½ Σ terms²) over every state, but for its powers of 2π."""
    return _eliminated(terms, freed, n)[0]


_integrated.defvjp(_eliminated, _slopes)


def eliminated_loglik(space: StateSpace, observed: Observed, frontier: Frontier) -> Float[Array, ""]:
    """That of the rows after any burn-in. Quotes must be linear, and variances constant and above zero."""
    (shocks, of_shocks), (errors, of_errors) = _steps(space, frontier), _quotes(space, observed, frontier)
    terms, logs = jnp.concatenate([shocks, errors], axis=1), of_shocks + of_errors

    def until(rows: int) -> Array:
        return logs[:rows].sum() - _integrated(terms[:rows], frontier.freed[:rows], len(space.initial[0])) / 2

    return until(len(terms)) - until(observed.burn_in) if observed.burn_in else until(len(terms))
