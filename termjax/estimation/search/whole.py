"""The driver for a traced function: the remedies in one loop, with no host.

A turn of the loop plans one remedy's searches, runs them, and takes in the results. So the likelihood is compiled
once, and under `vmap` a search that no lane needs costs nothing.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from termjax.estimation.search.policy import Policy, kept_of
from termjax.estimation.search.remedies import Board, Plan, Reached, Remedy, Seen, Terrain, either, stacked
from termjax.estimation.search.rounds import Evaluator, Search, Start

At = Callable[[Array], tuple[Array, Array]]  # from a point to the value there, and its entries


def seen_at(at: At, points: Float[Array, "points p"], needed: Bool[Array, "points"]) -> Seen:
    """The points that are not `needed` cost nothing."""
    order, shapes = jnp.argsort(~needed), jax.eval_shape(at, jnp.zeros(points.shape[1]))

    def fill(i: Array, seen: Seen) -> Seen:
        return Seen(*(part.at[order[i]].set(new) for part, new in zip(seen, at(points[order[i]]), strict=True)))

    blank = Seen(*(jnp.full((len(points), *part.shape), jnp.nan) for part in shapes))
    return jax.lax.fori_loop(0, jnp.sum(needed), fill, blank) if len(points) else blank


def _widened(plan: Plan, width: int) -> Plan:
    """With every field by row, and rows that are not wanted up to this width."""

    def padded(part: Array) -> Array:
        return jnp.pad(part, [(0, width - len(part))] + [(0, 0)] * (part.ndim - 1))

    return Plan._make(map(padded, (plan.x, *(jnp.broadcast_to(part, len(plan.x)) for part in plan[1:]))))


def search_whole(
    policy: Policy, terrain: Terrain, evaluator: Callable[[Array], Evaluator], at: At, start: Start
) -> Board:
    """As `Policy.search`, from the rows of `start.x`. The `evaluator` takes whether the priors are relaxed."""
    remedies, nowhere = policy.in_order(terrain), Reached.nowhere(start.x.shape[1])

    def opening(x: Array, spent: Array = 0) -> Search:
        return policy.rounds.opening(start._replace(x=x, spent=jnp.asarray(spent, int)))

    def run(legs: Search, row: tuple[Array, Plan]) -> tuple[Search, Reached]:
        k, plan = row

        def goes_on(search: Search) -> Array:
            return plan.wanted & (policy.is_worthwhile(plan, search) | (search.descent.evaluations < 0))

        search = either(plan.resumed, jax.tree.map(lambda part: part[k], legs), opening(plan.x, plan.spent))
        search = jax.lax.while_loop(goes_on, functools.partial(policy.rounds.after, evaluator(plan.relaxed)), search)
        legs = jax.tree.map(lambda part, new: jax.lax.dynamic_update_index_in_dim(part, new, k, 0), legs, search)
        return legs, either(plan.wanted, kept_of(search, plan), nowhere)

    def after(remedy: Remedy, plan: Plan, board: Board, reached: Reached) -> tuple[Board, Array]:
        board, again = remedy.after(board, plan, reached.row(slice(len(plan.x))))
        return board, jnp.asarray(again)

    def turn(carry: tuple[Array, Board, Search]) -> tuple[Array, Board, Search]:
        phase, board, legs = carry
        points, needed = zip(*(remedy.trials(board, terrain) for remedy in remedies), strict=True)
        seen = seen_at(at, jnp.vstack(points), jnp.concatenate([own & (phase == i) for i, own in enumerate(needed)]))
        shares = zip(*(jnp.split(part, np.cumsum(list(map(len, points)))[:-1]) for part in seen), strict=True)
        plans = [remedy.plan(board, terrain, Seen(*share)) for remedy, share in zip(remedies, shares, strict=True)]
        width = max(len(plan.x) for plan in plans)
        chosen = jax.tree.map(lambda part: part[phase], stacked([_widened(plan, width) for plan in plans]))
        legs, reached = jax.lax.scan(run, legs, (np.arange(width), chosen))
        branches = [functools.partial(after, *pair) for pair in zip(remedies, plans, strict=True)]
        board, again = jax.lax.switch(phase, branches, board, reached)
        return phase + ~again, board._replace(turns=jnp.where(again, board.turns + 1, 0)), legs

    first = Board.opening(start.x)
    carry = jnp.zeros((), int), first, jax.vmap(opening)(first.starts)
    return jax.lax.while_loop(lambda carry: carry[0] < len(remedies), turn, carry)[1]
