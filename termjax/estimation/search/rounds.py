"""The optimiser: rounds of quasi-Newton descent, each scaled by the information matrix at its start.

The filter's whitened innovations make the objective nearly a sum of squares, so their Jacobian J gives an
information matrix JᵀJ that is sound however far off the parameters are. In coordinates that whiten it, a unit is about
one standard error in every direction. The search has converged when the gradient is small in those units.

It is written once, against `Loops`: with `TRACED` it can be jitted and vmapped whole, and with `eager` it runs from
Python, where one compiled objective serves the search, the standard errors and the progress display.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from termjax.estimation.search.descent import LONGEST_MOVE, Descent, Point, advance, begin

TOLERANCE = 1e-2  # standard errors from a stationary point: about 5e-5 of log-likelihood
RIDGE = 1e-2  # no direction's standard error counts as more than 10 unconstrained units
_PROBE = 1e-7
_KINK_RADIUS = 0.1  # standard errors
_KINK_TOLERANCE = 0.05
_KINK_GAIN = 2e-3
_NO_PROGRESS = 1e-7
_FUTILE = 5e-4  # a round that gains a thousandth of what one Newton step should
_FAR = 5.0  # standard errors: nearer than this, futile rounds may yet find a kink
_LOST = 1e7  # a distance that, twice running, means the gradient is rounding error or the filter is chaotic
_SHORT_ROUND = 40
_LONGEST_ROUND = 120  # evaluations: about as many steps as L-BFGS remembers, past which its scaling would be stale


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    AT_KINK = 2
    STALLED = 3
    OUT_OF_EVALUATIONS = 4
    NOT_FINITE = 5


class Loops(NamedTuple):
    """`residuals`, if there is one, gives the objective's residuals alone, and more cheaply."""

    while_loop: Callable
    map: Callable
    residuals: Callable | None = None


TRACED = Loops(jax.lax.while_loop, jax.lax.map)


def eager(report: Callable[[Any], None] = lambda _: None, each: Callable = map) -> Loops:
    """Python loops, which pass each new `Descent` or `Search` to `report`, and a survey's points to `each`."""

    def while_loop(going: Callable, body: Callable, state: Any) -> Any:
        while going(state):
            state = body(state)
            report(state)
        return state

    def stacked(function: Callable, rows: Any) -> np.ndarray:
        return np.stack(list(each(lambda row: np.asarray(function(row)), np.asarray(rows))))

    return Loops(while_loop, stacked)


class Search(NamedTuple):
    """`distance` is the whitened gradient's length, and `bounded` is 1 for one bound, 2 for two and 0 for none.

    `pace` is the last round's gain for each evaluation. A search of a `smooth` objective never stops at a kink.
    """

    descent: Descent
    information: Float[Array, "p p"]
    distance: Float[Array, ""]
    status: Int[Array, ""]
    evaluations: Int[Array, ""]
    allowance: Int[Array, ""]
    earlier_value: Float[Array, ""]
    pace: Float[Array, ""]
    bounded: Int[Array, "p"]
    smooth: Bool[Array, ""]

    @property
    def best(self) -> Point:
        return self.descent.best


def whitening(information: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """B such that Bᵀ · information · B is the identity."""
    scale, identity = jnp.diag(information) ** -0.5, jnp.eye(len(information))
    root = jnp.linalg.cholesky(information * scale * scale[:, None] + 1e-13 * identity)
    return scale[:, None] * jax.scipy.linalg.solve_triangular(root, identity, lower=True).T


def _shortest_blend(gradients: Float[Array, "points p"]) -> Float[Array, ""]:
    """The length of the shortest vector in the gradients' convex hull, by pairwise Frank-Wolfe steps."""

    def improve(_: int, weights: Array) -> Array:
        along = gradients @ (weights @ gradients)
        to, away = jnp.argmin(along), jnp.argmax(jnp.where(weights > 0, along, -jnp.inf))
        gap = jnp.sum((gradients[to] - gradients[away]) ** 2)
        shift = jnp.minimum(weights[away], (along[away] - along[to]) / jnp.where(gap > 0, gap, 1.0))
        return weights.at[to].add(shift).at[away].add(-shift)

    first = jax.nn.one_hot(jnp.argmin(jnp.sum(gradients**2, axis=1)), len(gradients))
    return jnp.linalg.norm(jax.lax.fori_loop(0, 1000, improve, first) @ gradients)


def _damped_basis(information: Array, gradient: Array) -> Array:
    """The whitening under the least Levenberg damping that keeps a Newton step within the longest move."""

    def basis(damping: Array) -> Array:
        return whitening(information + damping * jnp.eye(len(gradient)))

    def too_long(carry: tuple[Array, Array]) -> Array:
        return (jnp.max(jnp.abs(carry[1] @ (gradient @ carry[1]))) > LONGEST_MOVE) & (carry[0] < 1e12)

    start = jnp.array(RIDGE / 10), jnp.full_like(information, 1e100) * jnp.eye(len(gradient))
    return jax.lax.while_loop(too_long, lambda carry: (4 * carry[0], basis(4 * carry[0])), start)[1]


@jax.jit
def _review(search: Search, residuals: Float[Array, "probes terms"], budget: Int[Array, ""]) -> Search:
    """Judge the best point on fresh information, from the residuals there and a probe away, and begin a round."""
    descent, best = search.descent, search.best
    slopes = (residuals[1:] - residuals[0]) / _PROBE
    usable = jnp.isfinite(slopes).all(axis=1)
    slopes = jnp.where(usable[:, None], slopes, 0.0)
    information = slopes @ slopes.T

    # Towards a bound the bijection flattens the objective, and its own curvature, the gradient, is what is left.
    # Away from the bound it must not count, or a parameter stranded there would pass for converged.
    outward = jnp.where((search.bounded == 2) & (best.x > 0), -best.gradient, best.gradient) > 0
    bend = jnp.where(search.bounded > 0, jnp.abs(best.gradient), 0.0)
    ridge = jnp.where(outward | (search.bounded == 0), RIDGE + bend, 1e-10 + bend / 1e4)
    metric = information + jnp.diag(ridge)
    basis = whitening(metric)
    distance = jnp.linalg.norm(best.gradient @ basis)

    offsets = descent.recent.x - best.x
    near = jnp.sum(offsets @ metric * offsets, axis=1) < _KINK_RADIUS**2
    blend = _shortest_blend(jnp.where(near[:, None], descent.recent.gradient, best.gradient) @ basis)

    gain = search.earlier_value - best.value
    evaluations = search.evaluations + descent.evaluations + len(residuals)
    # Gradients cancel across a narrow curved valley too, but there a long round still gains.
    settled = (gain < _KINK_GAIN) & (descent.finished | (descent.evaluations >= _SHORT_ROUND))
    futile = (gain < _FUTILE * jnp.minimum(distance, 1.0) ** 2) & (descent.evaluations >= _SHORT_ROUND)
    verdicts = [
        (~jnp.isfinite(best.value + jnp.sum(best.gradient)), Status.NOT_FINITE),
        ((distance < TOLERANCE) & (descent.finished | (search.distance < TOLERANCE)), Status.CONVERGED),
        ((distance >= TOLERANCE) & (blend < _KINK_TOLERANCE) & settled & ~search.smooth, Status.AT_KINK),
        ((gain < _NO_PROGRESS) & descent.finished & ~(distance < search.distance), Status.STALLED),
        (futile & (search.smooth | (distance > _FAR)), Status.STALLED),
        ((distance > _LOST) & (search.distance > _LOST) & jnp.isfinite(search.earlier_value), Status.STALLED),
        (evaluations >= budget, Status.OUT_OF_EVALUATIONS),
    ]
    status = jnp.select([found for found, _ in verdicts], [int(code) for _, code in verdicts], int(Status.RUNNING))
    following = begin(best, _damped_basis(information + jnp.diag(bend / 2), best.gradient))
    allowance = jnp.minimum(search.allowance * 3 // 2, max(_LONGEST_ROUND, 2 * len(best.x)))
    progress = following, information, distance, status.astype(int), evaluations, allowance, best.value
    return Search(*progress, gain / (evaluations - search.evaluations), search.bounded, search.smooth)


@jax.jit
def _opening(point: Point, bounded: Int[Array, "p"], smooth: Bool[Array, ""]) -> Search:
    p, infinite, none = len(point.x), jnp.array(jnp.inf, dtype=float), jnp.zeros((), dtype=int)
    descent = jax.tree.map(jnp.zeros_like, jax.eval_shape(begin, point, jnp.eye(p)))
    recent = jax.tree.map(lambda ring, part: ring + part, descent.recent, point)
    allowance = none + max(8, p // 2)
    descent = descent._replace(best=point, recent=recent)
    return Search(descent, jnp.eye(p), infinite, none, none, allowance, infinite, infinite, bounded, smooth)


Objective = Callable[[Array], tuple[Array, Array, Array]]


def _surveyed(objective: Objective, search: Search, budget: Any, loops: Loops) -> Search:
    p = len(search.best.x)
    probes = np.concatenate([np.zeros((1, p)), _PROBE * np.eye(p)])
    x = search.best.x if loops is TRACED else np.asarray(search.best.x)
    residuals = loops.residuals or (lambda at: objective(at)[2])
    return _review(search, loops.map(lambda offset: residuals(x + offset), probes), budget)


def start_search(
    objective: Objective, x: Float[Array, "p"], bounded: Int[Array, "p"], loops: Loops = TRACED, smooth: bool = False
) -> Search:
    """`objective(x)` is the value to minimise, its gradient, and residuals whose half sum of squares is like it."""
    value, gradient, _ = objective(x)
    opening = _opening(Point(x, value, gradient), bounded, np.array(smooth))
    return _surveyed(objective, opening, np.iinfo(int).max, loops)


def is_running(search: Search) -> Bool[Array, ""]:
    return search.status == int(Status.RUNNING)


def next_round(objective: Objective, search: Search, budget: Any, loops: Loops = TRACED) -> Search:
    """Descend, then survey. The search stops at the end of the round in which its evaluations pass `budget`."""
    xp = jnp if loops is TRACED else np
    if loops.residuals is not None:
        # Cheap surveys pay for short rounds, whose fresher scaling follows a curved valley better.
        search = search._replace(allowance=jnp.minimum(search.allowance, max(_SHORT_ROUND, len(search.best.x) // 6)))

    def going(descent: Descent) -> Any:
        return ~xp.asarray(descent.finished) & (xp.asarray(descent.evaluations) < xp.asarray(search.allowance))

    descent = loops.while_loop(going, lambda now: advance(now, *objective(now.trial)[:2]), search.descent)
    return _surveyed(objective, search._replace(descent=descent), budget, loops)


def minimise(
    objective: Objective, x: Float[Array, "p"], bounded: Int[Array, "p"], budget: Any, loops: Loops = TRACED
) -> Search:
    search = start_search(objective, x, bounded, loops)
    return loops.while_loop(is_running, lambda now: next_round(objective, now, budget, loops), search)
