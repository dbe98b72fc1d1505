"""One round of quasi-Newton descent: optax's L-BFGS in whitened coordinates, with a weak Wolfe line search.

The search is a state machine that takes one evaluation a step. Under `vmap` no fit then waits inside another's line
search, and outside `jit` the caller can report progress. The weak Wolfe condition, unlike the strong one, can be met
at a kink (Lewis and Overton 2013). A point whose value or gradient is not finite counts as a step too far.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

LONGEST_MOVE = 2.0  # in any unconstrained coordinate: a factor of 7 in a speed or a volatility
_TARGET = 1e-5  # on the whitened gradient; well inside the test of convergence, so that the Hessian is clean
_SUFFICIENT, _FLATTER = 1e-4, 0.9
_ROUNDING = 1e-11
_MOST_TRIES = 25
_SETTLE_AFTER = 10
_REMEMBERED = 100

_lbfgs = optax.scale_by_lbfgs(memory_size=_REMEMBERED, scale_init_precond=False)


class Point(NamedTuple):
    x: Float[Array, "*points p"]
    value: Float[Array, "*points"]
    gradient: Float[Array, "*points p"]


class Descent(NamedTuple):
    """`trial` is the point to evaluate next. x moves by `basis · z`, and the curvature in z is near the identity."""

    best: Point
    trial: Float[Array, "p"]
    basis: Float[Array, "p p"]
    z: Float[Array, "p"]
    direction: Float[Array, "p"]
    memory: Any
    length: Float[Array, ""]
    longest: Float[Array, ""]
    bracket: Float[Array, "2"]
    tries: Int[Array, ""]
    evaluations: Int[Array, ""]
    recent: Point
    finished: Bool[Array, ""]


def _aim(state: Descent) -> Descent:
    """Begin a line search from the best point."""
    gradient = state.best.gradient @ state.basis
    step, memory = _lbfgs.update(gradient, state.memory, state.z)
    longest = LONGEST_MOVE / jnp.max(jnp.abs(state.basis @ step))
    length = jnp.minimum(1.0, longest)
    return state._replace(
        trial=state.best.x - length * state.basis @ step,
        direction=-step,
        memory=memory,
        length=length,
        longest=longest,
        bracket=jnp.array([0.0, jnp.inf]),
        tries=jnp.zeros_like(state.tries),
        finished=~(jnp.linalg.norm(gradient) > _TARGET) | ~(jnp.vdot(step, gradient) > 0),
    )


def begin(best: Point, basis: Float[Array, "p p"]) -> Descent:
    zeros, zero, none = jnp.zeros_like(best.x), jnp.zeros(()), jnp.zeros((), dtype=int)
    recent = jax.tree.map(lambda part: jnp.broadcast_to(part, (_REMEMBERED, *part.shape)), best)
    memory = _lbfgs.init(zeros)
    return _aim(
        Descent(best, best.x, basis, zeros, zeros, memory, zero, zero, jnp.zeros(2), none, none, recent, none > 0)
    )


def _accept(state: Descent, point: Point, curved: Array) -> Descent:
    z = state.z + state.length * state.direction
    # A step without positive curvature must not enter the memory. optax ignores one that seems to have no length.
    forgotten = state.memory._replace(params=z, updates=point.gradient @ state.basis)
    memory = jax.tree.map(lambda kept, dropped: jnp.where(curved, kept, dropped), state.memory, forgotten)
    return _aim(state._replace(best=point, z=z, memory=memory))


@jax.jit
def advance(state: Descent, value: Float[Array, ""], gradient: Float[Array, "p"]) -> Descent:
    """Take in the value and the gradient at `state.trial`."""
    point, best, length = Point(state.trial, value, gradient), state.best, state.length
    move = state.basis @ state.direction
    before, after, rise = jnp.vdot(best.gradient, move), jnp.vdot(gradient, move), value - best.value
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    # Near the optimum the value is lost in rounding, and the slope alone can tell (Hager and Zhang 2005).
    level = (rise <= _ROUNDING * (1 + jnp.abs(best.value))) & (after <= -0.8 * before)
    lower = finite & ((rise <= _SUFFICIENT * length * before) | level)
    far_enough = (after >= _FLATTER * before) | (length >= state.longest) | (state.tries >= _SETTLE_AFTER)

    kept = jax.tree.map(lambda new, old: jnp.where(finite, new, old), point, best)
    recent = jax.tree.map(lambda ring, new: ring.at[state.evaluations % _REMEMBERED].set(new), state.recent, kept)
    state = state._replace(recent=recent, evaluations=state.evaluations + 1)

    low, high = jnp.where(lower, length, state.bracket[0]), jnp.where(lower, state.bracket[1], length)
    parabola = jnp.where(finite, jnp.clip(-before * length / (2 * (rise - before * length)), 0.1, 0.5), 0.25)
    shorter = jnp.where(low > 0, (low + high) / 2, length * parabola)
    again = jnp.where(jnp.isinf(high), jnp.minimum(4 * length, state.longest), shorter)
    retry = state._replace(
        trial=best.x + again * move,
        length=again,
        bracket=jnp.stack([low, high]),
        tries=state.tries + 1,
        finished=state.tries >= _MOST_TRIES,
    )
    return jax.lax.cond(lower & far_enough, lambda: _accept(state, point, after > before), lambda: retry)
