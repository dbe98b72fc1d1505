"""The driver for a traced function: `Policy.search` as one loop, with no host.

A turn of the loop plans one search, runs it, and takes in the result. So the likelihood is compiled once, and under
`vmap` a turn that no lane needs costs nothing. The four phases are those of the policy, and take its decisions.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from termjax.estimation.search.policy import Policy
from termjax.estimation.search.rounds import Objective, Search, Standing, Start
from termjax.estimation.status import Status, is_converged

#: From a point to those of equivalent models [model, entry], with NaN for any that is not to be tried.
Others = Callable[[Array], Array]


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


def _row(stack: Any, k: Array) -> Any:
    return jax.tree.map(lambda part: jax.lax.dynamic_index_in_dim(part, k, keepdims=False), stack)


def _with_row(stack: Any, k: Array, row: Any) -> Any:
    return jax.tree.map(lambda part, one: jax.lax.dynamic_update_index_in_dim(part, one, k, 0), stack, row)


class Reached(NamedTuple):
    """What is kept of a search that has stopped. A whole `Search` has so many leaves that it is slow to compile."""

    standing: Standing
    x: Array
    information: Array

    @classmethod
    def of(cls, search: Search) -> "Reached":
        return cls(search.standing, search.best.x, search.information)

    def having_spent(self, evaluations: Array) -> "Reached":
        return self._replace(standing=self.standing._replace(evaluations=evaluations))

    def after(self, earlier: "Reached") -> "Reached":
        return self.having_spent(self.standing.evaluations + earlier.standing.evaluations)


class _State(NamedTuple):
    """`reached` has a row for each start. `lead` is their best value after their first legs; `best` comes of them.

    `challenger` is the best so far among the orders of the factors that are being tried.
    """

    phase: Array
    turn: Array
    reached: Reached
    lead: Array
    best: Reached
    challenger: Reached

    def next(self, same_phase: Any) -> "_State":
        return self._replace(phase=self.phase + ~jnp.asarray(same_phase), turn=jnp.where(same_phase, self.turn + 1, 0))


class _Plan(NamedTuple):
    """Unless it is `wanted`, nothing is run. It goes on with the search `k` if `resumed`, and else opens one at x."""

    wanted: Any
    x: Any
    rival: Any = np.inf
    spent: Any = 0
    k: Any = 0
    resumed: Any = False
    first_leg: Any = False


@dataclasses.dataclass(frozen=True)
class Whole:
    """`value` is the objective without its gradient. A later row of `start.x` that holds a NaN is left out."""

    policy: Policy
    objective: Objective
    value: Callable[[Array], Array]
    start: Start
    is_noise: np.ndarray
    reordered: Others
    normalised: Others

    @property
    def _widths(self) -> np.ndarray:
        """Each start has a turn in each pass: its first leg, the rest, and each wider noise."""
        return np.log([1.0, 1.0, *(self.policy.wider_noises if self.is_noise.any() else ())])

    def _plan_start(self, now: _State) -> _Plan:
        passes, k = divmod(now.turn, len(self.start.x) + 1)
        old, x = _row(now.reached.standing, k), self._starts()[k]
        wanted = ((k == 0) | jnp.isfinite(x).all()) & ((passes < 2) | self.policy.is_stuck(old))
        wider = x + jnp.asarray(self._widths)[passes] * self.is_noise
        return _Plan(wanted, wider, now.lead, old.evaluations, k, passes == 1, passes == 0)

    def _after_start(self, now: _State, plan: _Plan, new: Reached) -> _State:
        old, rank, count = _row(now.reached, plan.k), self.policy.rank, len(self.start.x) + 1
        better = plan.first_leg | plan.resumed | (rank(new.standing) < rank(old.standing))
        new = _either(plan.wanted, _either(better, new, old).having_spent(new.standing.evaluations), old)
        reached = _with_row(now.reached, plan.k, new)
        best = _row(reached, jnp.argmin(rank(reached.standing)))
        now = now._replace(reached=reached, best=best, lead=jnp.where(plan.first_leg, best.standing.value, now.lead))
        return now.next(now.turn + 1 < count * len(self._widths))

    def _plan_lift(self, now: _State) -> _Plan:
        trials, worthwhile = self.policy.lifted(now.best.x, self.start.bounded)
        gains = now.best.standing.value - values_at(self.value, trials, worthwhile & (now.phase == 1))
        gains = jnp.append(jnp.nan_to_num(gains, nan=-np.inf), -np.inf)
        wanted = (gains.max() >= self.policy.worth_lifting) & (now.turn < self.policy.most_lifts)
        return _Plan(wanted, jnp.vstack([trials, now.best.x])[gains.argmax()])

    def _after_lift(self, now: _State, plan: _Plan, new: Reached) -> _State:
        best = _either(plan.wanted, new.after(now.best), now.best)
        return now._replace(best=best, challenger=best).next(plan.wanted)

    def _plan_other(self, others: Others, now: _State) -> _Plan:
        x = jnp.vstack([others(now.best.x), now.best.x * np.nan])[now.turn]
        return _Plan(is_converged(now.best.standing.status) & jnp.isfinite(x).all(), x, now.best.standing.value)

    def _after_reordering(self, now: _State, plan: _Plan, new: Reached) -> _State:
        rank, new = self.policy.rank, new.after(now.best)
        better = plan.wanted & is_converged(new.standing.status) & (rank(new.standing) < rank(now.challenger.standing))
        challenger = _either(better, new, now.challenger)
        more = now.turn + 1 < len(jax.eval_shape(self.reordered, plan.x))
        gained = ~more & (challenger.standing.value < now.best.standing.value - self.policy.same_peak)
        now = now._replace(best=_either(gained, challenger, now.best), challenger=challenger)
        return now._replace(turn=jnp.where(gained, -1, now.turn)).next(more | gained)

    def _after_normalising(self, now: _State, plan: _Plan, new: Reached) -> _State:
        same = new.standing.value < now.best.standing.value + self.policy.same_peak
        taken = plan.wanted & is_converged(new.standing.status) & same
        return now._replace(best=_either(taken, new.after(now.best), now.best)).next(False)

    def _starts(self) -> Float[Array, "starts p"]:
        inward, needed = self.policy.drawn_inward(self.start.x[0])
        return jnp.vstack([self.start.x, jnp.where(needed, inward, jnp.nan)])

    def _opening(self, x: Array, spent: Any = 0) -> Search:
        return self.policy.rounds.opening(self.start._replace(x=x, spent=jnp.asarray(spent, int)))

    def _run(self, legs: Search, plan: _Plan) -> Search:
        def goes_on(search: Search) -> Array:
            standing, p = search.standing, len(plan.x)
            new, hopeful = self.policy.is_new(standing, p), self.policy.is_hopeful(standing, p, plan.rival)
            worthwhile = jnp.where(plan.first_leg, new, hopeful) | (search.descent.evaluations < 0)
            return plan.wanted & (search.status == Status.RUNNING) & worthwhile

        search = _either(plan.resumed, _row(legs, plan.k), self._opening(plan.x, plan.spent))
        search = jax.lax.while_loop(goes_on, functools.partial(self.policy.rounds.after, self.objective), search)
        given_up = ~plan.first_leg & (search.status == Status.RUNNING)
        return search._replace(status=jnp.where(given_up, Status.OUT_OF_EVALUATIONS, search.status))

    def search(self) -> Reached:
        phases: list[tuple[Callable, Callable]] = [
            (self._plan_start, self._after_start),
            (self._plan_lift, self._after_lift),
        ]
        for others, after in ((self.reordered, self._after_reordering), (self.normalised, self._after_normalising)):
            if len(jax.eval_shape(others, self.start.x[0])) and (self.policy.reorder or others is self.normalised):
                phases.append((functools.partial(self._plan_other, others), after))

        def turn(carry: tuple[_State, Search]) -> tuple[_State, Search]:
            now, legs = carry
            plan = jax.tree.map(lambda *each: jnp.array(each)[now.phase], *(planned(now) for planned, _ in phases))
            search = self._run(legs, plan)
            # A row is read only on its start's second turn, so what later turns write there does not matter.
            legs = _with_row(legs, plan.k, search)
            return jax.lax.switch(now.phase, [after for _, after in phases], now, plan, Reached.of(search)), legs

        legs, none = jax.vmap(self._opening)(self._starts()), jnp.zeros((), int)
        first = _State(none, none, Reached.of(legs), jnp.array(np.inf), *[_row(Reached.of(legs), none)] * 2)
        return jax.lax.while_loop(lambda carry: carry[0].phase < len(phases), turn, (first, legs))[0].best
