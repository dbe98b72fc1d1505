"""An estimation as one traced function: the whole search, and then Newton steps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.estimation.curvature import at_bound, beside, informed_directions, towards_bounds
from termjax.estimation.implicit import Peak, inverse_along
from termjax.estimation.likelihood import Evaluation, evaluate, penalised, residuals
from termjax.estimation.objective import is_still
from termjax.estimation.parameter_space import Space
from termjax.estimation.problem import Problem
from termjax.estimation.search.policy import POLICY
from termjax.estimation.search.remedies import terrain_of
from termjax.estimation.search.rounds import Evaluator, Start
from termjax.estimation.search.whole import search_whole, seen_at
from termjax.estimation.status import FEWEST_DATES, POLISHED, Status, is_converged

_EXACT = 1e-9  # standard errors. Between `POLISHED` and this, steps go on only while each gains a digit
_MOST_STEPS = 8
_STEP = 1e-3, 2e-6  # of the Hessian's differences: in standard errors, and at most in unconstrained units


class Ended(NamedTuple):
    peak: Peak
    status: Array
    distance: Array
    evaluations: Array


class _Newton(NamedTuple):
    """`best` is the point nearest to a stationary one so far, and `distance` how near."""

    trial: Array
    best: Array
    distance: Array
    steps: Array
    going: Array


def newton(
    at: Callable[[Array], Evaluation], u: Array, highest: Array, directions: Array, informed: Array, smooth: Array
) -> tuple[Array, Array]:
    """The point that Newton steps along the directions reach, and its distance from a stationary one.

    A step along a curved valley may lose ground that the next regains, so the best of them is kept, provided that its
    value is not above `highest`. No step is taken unless the likelihood is `smooth`.
    """
    lengths = jnp.minimum(_STEP[0], _STEP[1] / jnp.abs(directions).max(axis=0))[:, None]
    offsets = jnp.vstack([jnp.zeros_like(u), directions.T * lengths])

    def step(now: _Newton) -> _Newton:
        seen = jax.lax.map(at, now.trial + offsets)
        gradients = seen.gradient @ directions
        terms = jnp.hstack([seen.logliks, seen.z_scores])
        hessian, scores = ((part[1:] - part[0]) / lengths for part in (gradients, terms))
        move = inverse_along(informed, hessian, scores, True)[0] @ gradients[0]
        distance = jnp.sqrt(jnp.abs(move @ gradients[0]))
        nearer = (distance < now.distance) & (seen.value[0] <= highest)
        best, least = jnp.where(nearer, now.trial, now.best), jnp.where(nearer, distance, now.distance)
        going = (least > POLISHED) | ((least > _EXACT) & (least < now.distance / 10))
        going &= (now.steps + 1 < _MOST_STEPS) & jnp.isfinite(move).all()
        return _Newton(now.trial - directions @ move, best, least, now.steps + 1, going)

    return jax.lax.while_loop(lambda now: now.going, step, _Newton(u, u, jnp.array(np.inf), jnp.array(0), smooth))[1:3]


@jit
def searched(space: Space, problem: Problem, start: Start) -> Ended:
    """From the rows of `start.x`."""

    @jit
    def at(u: Float[Array, "free"]) -> tuple[Array, Array]:
        seen = penalised(space, problem, u)
        return seen.value, seen.entries

    def evaluator(relaxed: Array) -> Evaluator:
        posed = space.relaxed(relaxed)

        def around(u: Array, offsets: np.ndarray) -> tuple[Array, Array]:
            return jax.lax.map(functools.partial(residuals, posed, problem), u + offsets)

        return Evaluator(lambda u: evaluate(posed, problem, u)[:2], around)

    seen = jnp.isfinite(problem.values)
    enough = (seen.any(axis=1).sum() >= FEWEST_DATES) & (seen.sum() > len(space.free))
    enough &= ~is_still(problem.values, problem.instruments)
    start = start._replace(x=jnp.where(enough, start.x, jnp.nan))  # so that no lane waits for a hopeless search
    search, u, information = search_whole(POLICY, terrain_of(space, start.bounded), evaluator, at, start).best
    lowest, status = search.value, jnp.where(enough, search.status, Status.TOO_LITTLE_DATA)

    costs = seen_at(at, *towards_bounds(u, start.bounded)).values - lowest
    inside = ~at_bound(u, start.bounded, information, costs)
    directions, informed = informed_directions(information, inside)
    directions *= informed
    highest = lowest + POLICY.rounds.line.rounding * (1 + jnp.abs(lowest))
    sloped = functools.partial(evaluate, space, problem)
    u, distance = newton(sloped, u, highest, directions, informed, status == Status.CONVERGED)
    peak = Peak(u, jnp.where(status == Status.AT_KINK, beside(u, directions, 1), u), inside, is_converged(status))
    return Ended(peak, status, jnp.where(jnp.isinf(distance), search.distance, distance), search.evaluations)
