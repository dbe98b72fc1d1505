"""An estimation as one traced function: the whole search, and then Newton steps."""

import contextlib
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
from termjax.estimation.likelihood import Evaluation, evaluate, penalised, sounding
from termjax.estimation.parameter_space import Space
from termjax.estimation.problem import Problem
from termjax.estimation.search.policy import POLICY
from termjax.estimation.search.rounds import Objective, Start
from termjax.estimation.search.whole import Whole, values_at
from termjax.estimation.setup import is_still
from termjax.estimation.status import FEWEST_DATES, POLISHED, Status, is_converged
from termjax.modelling import Model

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
        terms = jnp.hstack([seen.logliks, seen.misses]) if np.size(seen.misses) else seen.logliks
        hessian, scores = ((part[1:] - part[0]) / lengths for part in (gradients, terms))
        move = inverse_along(informed, hessian, scores, True)[0] @ gradients[0]
        distance = jnp.sqrt(jnp.abs(move @ gradients[0]))
        nearer = (distance < now.distance) & (seen.value[0] <= highest)
        best, least = jnp.where(nearer, now.trial, now.best), jnp.where(nearer, distance, now.distance)
        going = (least > POLISHED) | ((least > _EXACT) & (least < now.distance / 10))
        going &= (now.steps + 1 < _MOST_STEPS) & jnp.isfinite(move).all()
        return _Newton(now.trial - directions @ move, best, least, now.steps + 1, going)

    return jax.lax.while_loop(lambda now: now.going, step, _Newton(u, u, jnp.array(np.inf), jnp.array(0), smooth))[1:3]


def _equivalents(space: Space, hook: Callable[[Model], list[Model]], u: Array) -> Float[Array, "models free"]:
    """As `Others`. There are none if the model's hook needs plain numbers."""
    entries, models = space.constrain(u), []
    own = space.unpack(entries)[0]
    with contextlib.suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        models = [model for model in hook(own) if model is not own]
    moved = [space.with_model(entries, model) for model in models]
    return jnp.array([jnp.where(ok, space.unconstrain(values), jnp.nan) for values, ok in moved]).reshape(-1, len(u))


@jit
def searched(space: Space, problem: Problem, start: Start) -> Ended:
    """From the rows of `start.x`, and with priors also from the likelihood's own peak, as in `Policy.search`."""
    if space.priors is None:
        return _searched(space, problem, start)

    def once(last: Array, posed: Space) -> tuple[Array, Ended]:
        ended = _searched(posed, problem, start._replace(x=jnp.vstack([start.x, last])))
        return POLICY.drawn_inward(ended.peak.u)[0], ended

    both = jax.tree.map(lambda *parts: jnp.stack(parts), space.relaxed(), space)
    return jax.tree.map(lambda part: part[1], jax.lax.scan(once, jnp.full(len(space.free), jnp.nan), both)[1])


def _searched(space: Space, problem: Problem, start: Start) -> Ended:
    at = functools.partial(evaluate, space, problem)

    @jit
    def value(u: Float[Array, "free"]) -> Array:
        return penalised(space, problem, u).value

    def around(u: Array, offsets: np.ndarray) -> tuple[Array, Array]:
        return jax.lax.map(functools.partial(sounding, space, problem), u + offsets)

    seen = jnp.isfinite(problem.values)
    enough = (seen.any(axis=1).sum() >= FEWEST_DATES) & (seen.sum() > len(space.free))
    enough &= ~is_still(problem.values, problem.instruments)
    start = start._replace(x=jnp.where(enough, start.x, jnp.nan))  # so that no lane waits for a hopeless search
    hooks = (lambda model: model.reordered()), (lambda model: [model.normalised()])
    others = (functools.partial(_equivalents, space, hook) for hook in hooks)
    whole = Whole(POLICY, Objective(lambda u: at(u)[:2], around), value, start, space.is_noise, *others)
    search, u, information = whole.search()
    lowest, status = search.value, jnp.where(enough, search.status, Status.TOO_LITTLE_DATA)

    costs = values_at(value, *towards_bounds(u, start.bounded)) - lowest
    inside = ~at_bound(u, start.bounded, information, costs)
    directions, informed = informed_directions(information, inside)
    directions *= informed
    highest = lowest + POLICY.rounds.line.rounding * (1 + jnp.abs(lowest))
    u, distance = newton(at, u, highest, directions, informed, status == Status.CONVERGED)
    peak = Peak(u, jnp.where(status == Status.AT_KINK, beside(u, directions, 1), u), inside, is_converged(status))
    return Ended(peak, status, jnp.where(jnp.isinf(distance), search.distance, distance), search.evaluations)
