"""The driver for a traced function: the policy's starts, wider noises and lifts in one loop, with no host.

It takes the same decisions as `Policy.search`, one search after another, so that the likelihood is compiled once. It
leaves out the steps that ask the model for equivalents, which need plain numbers. The factors so keep their order and
signs, and the estimates move smoothly with the data.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from termjax.estimation.search.policy import Policy
from termjax.estimation.search.rounds import Objective, Search, Start
from termjax.estimation.status import Status


def values_at(
    value: Callable[[Array], Array], points: Float[Array, "points p"], needed: Bool[Array, "points"]
) -> Float[Array, "points"]:
    """NaN for the points that are not `needed`, which cost nothing."""
    order = jnp.argsort(~needed)

    def fill(i: Array, values: Array) -> Array:
        return values.at[order[i]].set(value(points[order[i]]))

    values = jnp.full(len(points), jnp.nan)
    return jax.lax.fori_loop(0, jnp.sum(needed), fill, values) if len(points) else values


def _either(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


class _Progress(NamedTuple):
    """`lead` is the best value after the first legs, and `lifting` whether the last lift gained."""

    searches: Search
    lead: Array
    lifting: Array


def search_whole(
    policy: Policy, objective: Objective, value: Callable[[Array], Array], start: Start, is_noise: np.ndarray
) -> Search:
    """The best search from the rows of `start.x`. Any row but the first that holds a NaN is left out."""
    rounds, p, (inward, far) = policy.rounds, start.x.shape[1], policy.drawn_inward(start.x[0])
    starts = jnp.concatenate([start.x, jnp.where(far, inward, jnp.nan)[None]])
    used = jnp.isfinite(starts).all(axis=1).at[0].set(True)
    # Each start has a turn in each pass: its first leg, the rest, and each wider noise. Then come the lifts.
    widths = np.log([1.0, 1.0, *(policy.wider_noises if is_noise.any() else ())])
    passes, count = len(widths), len(starts)

    def opening(x: Array, spent: Any = 0) -> Search:
        return rounds.opening(start._replace(x=x, spent=jnp.asarray(spent, int)))

    def leader(searches: Search) -> Array:
        return jnp.argmin(policy.rank(searches.standing))

    def turn(number: Array, progress: _Progress) -> _Progress:
        searches, stage = progress.searches, jnp.minimum(number // count, passes)
        lead = jnp.where(number == count, searches.standing.value[leader(searches)], progress.lead)
        lifts = stage == passes
        k = jnp.where(lifts, leader(searches), number % count)
        old = jax.tree.map(lambda part: part[k], searches)

        trials, worthwhile = policy.lifted(old.best.x, start.bounded)
        gains = old.standing.value - values_at(value, trials, worthwhile & lifts & progress.lifting)
        gains, trials = jnp.append(jnp.nan_to_num(gains, nan=-np.inf), -np.inf), jnp.vstack([trials, old.best.x])
        again = jnp.where(lifts, gains.max() >= policy.worth_lifting, (stage > 1) & policy.is_stuck(old.standing))
        wider = starts[k] + jnp.asarray(widths)[stage % passes] * is_noise
        restart = opening(jnp.where(lifts, trials[gains.argmax()], wider), jnp.where(lifts, 0, old.evaluations))

        def goes_on(search: Search) -> Array:
            now, rival = search.standing, jnp.where(lifts, np.inf, lead)
            worth = jnp.where(stage == 0, policy.is_new(now, p), policy.is_hopeful(now, p, rival))
            return used[k] & (now.status == Status.RUNNING) & (worth | (search.descent.evaluations < 0))

        new = jax.lax.while_loop(goes_on, functools.partial(rounds.after, objective), _either(again, restart, old))
        given_up = (stage > 0) & (new.status == Status.RUNNING)
        new = new._replace(status=jnp.where(given_up, Status.OUT_OF_EVALUATIONS, new.status))
        no_better = again & ~lifts & (policy.rank(old.standing) <= policy.rank(new.standing))
        spent = new.evaluations + jnp.where(again & lifts, old.evaluations, 0)
        new = _either(no_better, old, new)._replace(evaluations=spent)
        return _Progress(jax.tree.map(lambda part, one: part.at[k].set(one), searches, new), lead, ~lifts | again)

    first = _Progress(jax.vmap(opening)(starts), jnp.array(np.inf), jnp.array(True))
    searches = jax.lax.fori_loop(0, passes * count + policy.most_lifts, turn, first).searches
    return jax.tree.map(lambda part: part[leader(searches)], searches)
