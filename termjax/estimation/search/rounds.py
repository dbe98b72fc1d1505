"""Rounds of descent, each scaled by the information matrix at its start, and the verdict after each.

The filter's whitened innovations make the objective nearly a sum of squares, so their Jacobian J gives an
information matrix JᵀJ that is sound however far off the parameters are. In coordinates that whiten it, a unit is about
one standard error in every direction. The search has converged when the gradient is small in those units.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from termjax.compiling import jit
from termjax.estimation.search.descent import Descent, LineSearch, Point
from termjax.estimation.status import Status
from termjax.linalg import cholesky
from termjax.tracing import namespace


class Evaluator(NamedTuple):
    """A function to minimise, as a driver computes it. With JAX's own loop, a round can be jitted and vmapped whole.

    Attributes:
        slope: from x to the value and its gradient.
        residuals: from x and offsets to, at each of those points, terms whose half sum of squares is like the
            value, and whether a factor is at its floor.
    """

    slope: Callable
    residuals: Callable
    while_loop: Callable = jax.lax.while_loop


class Start(NamedTuple):
    """`bounded` counts each entry's bounds. A search ends with the round in which its evaluations pass `budget`."""

    x: Array
    bounded: Array
    budget: Array
    spent: Array = 0


class Standing(NamedTuple):
    """What a search is judged by. Its value is infinite where it has none."""

    value: Array
    status: Array
    distance: Array
    evaluations: Array
    pace: Array
    budget: Array


class Search(NamedTuple):
    """`distance` is the whitened gradient's length, and `pace` the last round's gain for each evaluation."""

    start: Start
    descent: Descent
    information: Float[Array, "p p"]
    distance: Float[Array, ""]
    status: Int[Array, ""]
    evaluations: Int[Array, ""]
    earlier_value: Float[Array, ""]
    pace: Float[Array, ""]

    @property
    def best(self) -> Point:
        return self.descent.best

    @property
    def standing(self) -> Standing:
        parts = self.best.value, self.status, self.distance, self.evaluations, self.pace, self.start.budget
        value, *rest = map((xp := namespace(parts)).asarray, parts)
        return Standing(xp.where(xp.isnan(value), np.inf, value), *rest)


def _whitening(information: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """B such that Bᵀ · information · B is the identity."""
    scale, identity = jnp.diag(information) ** -0.5, jnp.eye(len(information))
    return scale[:, None] * cholesky(information * scale * scale[:, None] + 1e-13 * identity)[1].T


def _shortest_blend(gradients: Float[Array, "points p"], steps: Array) -> Float[Array, ""]:
    """The length of the shortest vector in the gradients' convex hull, by pairwise Frank-Wolfe steps."""

    def improve(_: int, weights: Array) -> Array:
        along = gradients @ (weights @ gradients)
        to, away = jnp.argmin(along), jnp.argmax(jnp.where(weights > 0, along, -jnp.inf))
        gap = jnp.sum((gradients[to] - gradients[away]) ** 2)
        shift = jnp.minimum(weights[away], (along[away] - along[to]) / jnp.where(gap > 0, gap, 1.0))
        return weights.at[to].add(shift).at[away].add(-shift)

    first = jax.nn.one_hot(jnp.argmin(jnp.sum(gradients**2, axis=1)), len(gradients))
    return jnp.linalg.norm(jax.lax.fori_loop(0, steps, improve, first) @ gradients)


@dataclasses.dataclass(frozen=True)
class Stopping:
    """When a search ends. Distances are in standard errors, and gains in log-likelihood."""

    tolerance: float = 1e-2  # from a stationary point: about 5e-5 of log-likelihood
    kink_radius: float = 0.1  # within which recent gradients are averaged
    kink_tolerance: float = 0.05  # for their shortest average
    kink_gain: float = 2e-3
    no_progress: float = 1e-7
    futile: float = 5e-4  # a round that gains a thousandth of what one Newton step should
    far: float = 5.0  # nearer than this, futile rounds may yet find a kink
    lost: float = 1e7  # a distance that, twice running, means the gradient is rounding error or the filter is chaotic
    long_enough: int = 40  # evaluations, for a round's gain to be judged

    def verdict(self, search: Search, metric: Array, at_floor: Array) -> tuple[Array, Array]:
        """The status after the latest descent, and the distance that is left."""
        descent, best, basis = search.descent, search.best, _whitening(metric)
        distance, gain = jnp.linalg.norm(best.gradient @ basis), search.earlier_value - best.value
        offsets, judged = descent.recent.x - best.x, descent.evaluations >= self.long_enough
        near = jnp.sum(offsets @ metric * offsets, axis=1) < self.kink_radius**2
        futile = (gain < self.futile * jnp.minimum(distance, 1.0) ** 2) & judged
        steps = 1000 * ((distance >= self.tolerance) & (futile | (gain < self.kink_gain)))  # or no verdict asks
        blend = _shortest_blend(jnp.where(near[:, None], descent.recent.gradient, best.gradient) @ basis, steps)
        cancels = (distance >= self.tolerance) & (blend < self.kink_tolerance)
        verdicts = [
            (~jnp.isfinite(best.value + jnp.sum(best.gradient)), Status.NOT_FINITE),
            ((distance < self.tolerance) & (descent.finished | (search.distance < self.tolerance)), Status.CONVERGED),
            # A kink needs a cause. With no factor at its floor, gradients that cancel are a narrow valley's two sides.
            (cancels & at_floor & (gain < self.kink_gain) & (descent.finished | judged), Status.AT_KINK),
            ((gain < self.no_progress) & descent.finished & ~(distance < search.distance), Status.STALLED),
            (futile & (cancels | (distance > self.far)), Status.STALLED),
            ((jnp.minimum(distance, search.distance) > self.lost) & jnp.isfinite(gain), Status.STALLED),
            ((search.evaluations >= search.start.budget) & jnp.isfinite(gain), Status.OUT_OF_EVALUATIONS),
        ]
        return jnp.select([found for found, _ in verdicts], [int(code) for _, code in verdicts]).astype(int), distance


@dataclasses.dataclass(frozen=True)
class Rounds:
    line: LineSearch = dataclasses.field(default_factory=LineSearch)
    stopping: Stopping = dataclasses.field(default_factory=Stopping)
    step: float = 1e-7  # the step of the residuals' finite differences
    ridge: float = 1e-2  # no direction's standard error counts as more than 10 unconstrained units
    longest: int = 120  # evaluations: about as many steps as L-BFGS remembers, past which its scaling would be stale
    # From so many parameters, rounds are short: their fresher scaling follows a curved valley better.
    many: int = 80

    def _damped_basis(self, information: Array, gradient: Array) -> Array:
        """The whitening under the least Levenberg damping that keeps a Newton step within the longest move."""
        identity = jnp.eye(len(gradient))

        def too_long(carry: tuple[Array, Array]) -> Array:
            return (jnp.max(jnp.abs(carry[1] @ (gradient @ carry[1]))) > self.line.longest_move) & (carry[0] < 1e12)

        def damped(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return 4 * carry[0], _whitening(information + 4 * carry[0] * identity)

        return jax.lax.while_loop(too_long, damped, (jnp.array(self.ridge / 10), 1e100 * identity))[1]

    @jit(static="self", optimise=False)
    def _review(self, search: Search, information: Float[Array, "p p"], at_floor: Array) -> Search:
        """Judge the best point on fresh information, and begin a round."""
        best, bounded, p = search.best, search.start.bounded, len(search.best.x)
        spent = search.descent.evaluations + p + 1

        # Towards a bound the bijection flattens the objective, and its own curvature, the gradient, is what is left.
        # Away from the bound it must not count, or a parameter stranded there would pass for converged.
        outward = jnp.where((bounded == 2) & (best.x > 0), -best.gradient, best.gradient) > 0
        bend = jnp.where(bounded > 0, jnp.abs(best.gradient), 0.0)
        ridge = jnp.where(outward | (bounded == 0), self.ridge + bend, 1e-10 + bend / 1e4)
        search = search._replace(evaluations=search.evaluations + spent)
        status, distance = self.stopping.verdict(search, information + jnp.diag(ridge), at_floor)

        longest = max(self.longest, 2 * p) if p < self.many else max(self.stopping.long_enough, p // 6)
        basis = self._damped_basis(information + jnp.diag(bend / 2), best.gradient)
        descent = self.line.begin(best, basis, jnp.minimum(search.descent.allowance * 3 // 2, longest))
        pace = (search.earlier_value - best.value) / spent
        return Search(search.start, descent, information, distance, status, search.evaluations, best.value, pace)

    @jit(static="self", optimise=False)
    def opening(self, start: Start) -> Search:
        """The search before its first round, which only evaluates the start."""
        p, infinite, none = len(start.x), jnp.array(jnp.inf, dtype=float), jnp.zeros((), dtype=int)
        descent = self.line.unopened(start.x, max(8, p // 2))
        return Search(start, descent, jnp.eye(p), infinite, none, none + start.spent, infinite, infinite)

    def after(self, evaluator: Evaluator, state: Start | Search) -> Search:
        """The search a round later: it descends, and then measures the information at the point reached."""

        def step(descent: Descent) -> Descent:
            return self.line.advance(descent, *evaluator.slope(descent.trial))

        search = self.opening(state) if isinstance(state, Start) else state
        search = search._replace(descent=evaluator.while_loop(lambda now: now.going, step, search.descent))
        p = len(search.best.x)
        residuals, at_floor = evaluator.residuals(search.best.x, self.step * np.eye(p + 1, p, -1))
        with np.errstate(all="ignore"):
            slopes = (residuals[1:] - residuals[0]) / self.step
            slopes = (xp := namespace(slopes)).where(xp.isfinite(slopes).all(axis=1)[:, None], slopes, 0.0)
            return self._review(search, slopes @ slopes.T, at_floor[0])

    def compile_ahead(self, start: Start) -> None:
        """A round's own code depends on the number of parameters alone, so it need not wait for the likelihood's."""
        search, p = self.opening(start), len(start.x)
        self.line.advance(search.descent, np.zeros(()), np.zeros(p))
        self._review(search, np.eye(p), np.False_)
