"""Quasi-Newton descent: optax's L-BFGS in whitened coordinates, with a weak Wolfe line search.

It is a state machine that takes one evaluation a step. Under `vmap` no fit then waits inside another's line search,
and outside `jit` the caller can report progress. The weak Wolfe condition, unlike the strong one, can be met at a
kink (Lewis and Overton 2013). A point whose value or gradient is not finite counts as a step too far.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from termjax.compiling import jit

if TYPE_CHECKING:
    import optax


class Point(NamedTuple):
    x: Float[Array, "*points p"]
    value: Float[Array, "*points"]
    gradient: Float[Array, "*points p"]


class Descent(NamedTuple):
    """`trial` is the point to evaluate next. x moves by `basis · z`, and the curvature in z is near the identity.

    It is `going` until it has `finished`, with no step left to take, or has used its `allowance` of evaluations.
    At -1 `evaluations` it has no point yet, and only evaluates its trial.
    """

    best: Point
    recent: Point
    basis: Float[Array, "p p"]
    z: Float[Array, "p"]
    memory: dict[str, Array]
    allowance: Int[Array, ""]
    evaluations: Int[Array, ""]
    trial: Array = None
    direction: Array = None
    length: Array = None
    longest: Array = None
    bracket: Array = None
    tries: Array = None
    finished: Array = None
    going: Array = None


def _ending(state: Descent, finished: Array) -> Descent:
    return state._replace(finished=finished, going=~finished & (state.evaluations < state.allowance))


@dataclasses.dataclass(frozen=True)
class LineSearch:
    longest_move: float = 2.0  # in any unconstrained coordinate: a factor of 7 in a speed or a volatility
    target: float = 1e-5  # of the whitened gradient; well inside the test of convergence, for a clean Hessian
    sufficient: float = 1e-4  # Wolfe's share of the promised decrease
    flatter: float = 0.9  # and of the slope
    rounding: float = 1e-11  # of the value, relatively
    settle_after: int = 10  # tries, after which any decrease will do
    most_tries: int = 25
    remembered: int = 100  # steps, and recent points

    def _lbfgs(self) -> "optax.GradientTransformation":
        import optax  # only to trace: a run that finds its programs compiled never needs it

        return optax.scale_by_lbfgs(memory_size=self.remembered, scale_init_precond=False)

    def _aim(self, state: Descent) -> Descent:
        """Begin a line search from the best point."""
        gradient = state.best.gradient @ state.basis
        step, memory = self._lbfgs().update(gradient, self._lbfgs().init(state.z)._replace(**state.memory), state.z)
        longest = self.longest_move / jnp.max(jnp.abs(state.basis @ step))
        length = jnp.minimum(1.0, longest)
        state = state._replace(
            trial=state.best.x - length * state.basis @ step, direction=-step, memory=memory._asdict()
        )
        state = state._replace(length=length, longest=longest, bracket=np.array([0.0, np.inf]), tries=np.array(0))
        return _ending(state, ~(jnp.linalg.norm(gradient) > self.target) | ~(jnp.vdot(step, gradient) > 0))

    def _repeated(self, point: Point) -> Point:
        return jax.tree.map(lambda part: jnp.broadcast_to(part, (self.remembered, *part.shape)), point)

    def unopened(self, x: Float[Array, "p"], allowance: int) -> Descent:
        """A descent that is to evaluate x, and stop. A loop over rounds then needs the likelihood in one place."""
        point, none = Point(x, jnp.array(jnp.inf, dtype=float), jnp.zeros_like(x)), jnp.zeros((), int)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.begin, point, jnp.eye(len(x)), none))
        return blank._replace(best=point, trial=x, allowance=none + allowance, evaluations=none - 1, going=none == 0)

    def begin(self, best: Point, basis: Float[Array, "p p"], allowance: Int[Array, ""]) -> Descent:
        recent, z = self._repeated(best), jnp.zeros_like(best.x)
        return self._aim(
            Descent(best, recent, basis, z, self._lbfgs().init(z)._asdict(), allowance, jnp.zeros((), int))
        )

    def _accept(self, state: Descent, point: Point, curved: Array) -> Descent:
        z = state.z + state.length * state.direction
        # A step without positive curvature must not enter the memory. optax ignores one that seems to have no length.
        forgotten = state.memory | {"params": z, "updates": point.gradient @ state.basis}
        memory = jax.tree.map(lambda kept, dropped: jnp.where(curved, kept, dropped), state.memory, forgotten)
        return self._aim(state._replace(best=point, z=z, memory=memory))

    @jit(static="self", optimise=False)
    def advance(self, state: Descent, value: Float[Array, ""], gradient: Float[Array, "p"]) -> Descent:
        """Take in the value and the gradient at `state.trial`."""
        point, best, length = Point(state.trial, value, gradient), state.best, state.length
        move = state.basis @ state.direction
        before, after, rise = jnp.vdot(best.gradient, move), jnp.vdot(gradient, move), value - best.value
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        # Near the optimum the value is lost in rounding, and the slope alone can tell (Hager and Zhang 2005).
        level = (rise <= self.rounding * (1 + jnp.abs(best.value))) & (after <= -0.8 * before)
        lower = finite & ((rise <= self.sufficient * length * before) | level)
        far_enough = (after >= self.flatter * before) | (length >= state.longest) | (state.tries >= self.settle_after)

        kept = jax.tree.map(lambda new, old: jnp.where(finite, new, old), point, best)
        recent = jax.tree.map(lambda ring, new: ring.at[state.evaluations % len(ring)].set(new), state.recent, kept)
        state = state._replace(recent=recent, evaluations=state.evaluations + 1)

        low, high = jnp.where(lower, length, state.bracket[0]), jnp.where(lower, state.bracket[1], length)
        parabola = jnp.where(finite, jnp.clip(-before * length / (2 * (rise - before * length)), 0.1, 0.5), 0.25)
        shorter = jnp.where(low > 0, (low + high) / 2, length * parabola)
        again = jnp.where(jnp.isinf(high), jnp.minimum(4 * length, state.longest), shorter)
        retry = state._replace(trial=best.x + again * move, length=again, bracket=jnp.stack([low, high]))
        retry = _ending(retry._replace(tries=state.tries + 1), state.tries >= self.most_tries)
        opened = state._replace(best=point, recent=self._repeated(point), going=jnp.array(False))
        outcomes = lambda: retry, lambda: self._accept(state, point, after > before), lambda: opened
        return jax.lax.switch(jnp.where(state.evaluations == 0, 2, lower & far_enough), outcomes)
