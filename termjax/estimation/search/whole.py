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
from termjax.estimation.search.rounds import Objective, Search, Start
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
    return jax.tree.map(lambda part: part[k], stack)


class _State(NamedTuple):
    """`searches` has one for each start. `lead` is their best value after their first legs, and `best` comes of them.

    `challenger` is the best so far among the orders of the factors that are being tried.
    """

    phase: Array
    turn: Array
    searches: Search
    lead: Array
    best: Search
    challenger: Search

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
        old, x = _row(now.searches.standing, k), self._starts()[k]
        wanted = ((k == 0) | jnp.isfinite(x).all()) & ((passes < 2) | self.policy.is_stuck(old))
        wider = x + jnp.asarray(self._widths)[passes] * self.is_noise
        return _Plan(wanted, wider, now.lead, old.evaluations, k, passes == 1, passes == 0)

    def _after_start(self, now: _State, plan: _Plan, new: Search) -> _State:
        old, rank, count = _row(now.searches, plan.k), self.policy.rank, len(self.start.x) + 1
        better = plan.first_leg | plan.resumed | (rank(new.standing) < rank(old.standing))
        new = _either(plan.wanted, _either(better, new, old)._replace(evaluations=new.evaluations), old)
        searches = jax.tree.map(lambda part, one: part.at[plan.k].set(one), now.searches, new)
        best = _row(searches, jnp.argmin(rank(searches.standing)))
        now = now._replace(searches=searches, best=best, lead=jnp.where(plan.first_leg, best.standing.value, now.lead))
        return now.next(now.turn + 1 < count * len(self._widths))

    def _plan_lift(self, now: _State) -> _Plan:
        trials, worthwhile = self.policy.lifted(now.best.best.x, self.start.bounded)
        gains = now.best.standing.value - values_at(self.value, trials, worthwhile & (now.phase == 1))
        gains = jnp.append(jnp.nan_to_num(gains, nan=-np.inf), -np.inf)
        wanted = (gains.max() >= self.policy.worth_lifting) & (now.turn < self.policy.most_lifts)
        return _Plan(wanted, jnp.vstack([trials, now.best.best.x])[gains.argmax()])

    def _after_lift(self, now: _State, plan: _Plan, new: Search) -> _State:
        best = _either(plan.wanted, new._replace(evaluations=new.evaluations + now.best.evaluations), now.best)
        return now._replace(best=best, challenger=best).next(plan.wanted)

    def _plan_other(self, others: Others, now: _State) -> _Plan:
        x = jnp.vstack([others(now.best.best.x), now.best.best.x * np.nan])[now.turn]
        return _Plan(is_converged(now.best.status) & jnp.isfinite(x).all(), x, now.best.standing.value)

    def _after_reordering(self, now: _State, plan: _Plan, new: Search) -> _State:
        rank, new = self.policy.rank, new._replace(evaluations=new.evaluations + now.best.evaluations)
        better = plan.wanted & is_converged(new.status) & (rank(new.standing) < rank(now.challenger.standing))
        challenger = _either(better, new, now.challenger)
        more = now.turn + 1 < len(jax.eval_shape(self.reordered, plan.x))
        gained = ~more & (challenger.standing.value < now.best.standing.value - self.policy.same_peak)
        now = now._replace(best=_either(gained, challenger, now.best), challenger=challenger)
        return now._replace(turn=jnp.where(gained, -1, now.turn)).next(more | gained)

    def _after_normalising(self, now: _State, plan: _Plan, new: Search) -> _State:
        same = is_converged(new.status) & (new.standing.value < now.best.standing.value + self.policy.same_peak)
        new = new._replace(evaluations=new.evaluations + now.best.evaluations)
        return now._replace(best=_either(plan.wanted & same, new, now.best)).next(False)

    def _starts(self) -> Float[Array, "starts p"]:
        inward, needed = self.policy.drawn_inward(self.start.x[0])
        return jnp.vstack([self.start.x, jnp.where(needed, inward, jnp.nan)])

    def _opening(self, x: Array, spent: Any = 0) -> Search:
        return self.policy.rounds.opening(self.start._replace(x=x, spent=jnp.asarray(spent, int)))

    def _run(self, now: _State, plan: _Plan) -> Search:
        def goes_on(search: Search) -> Array:
            standing, p = search.standing, len(plan.x)
            new, hopeful = self.policy.is_new(standing, p), self.policy.is_hopeful(standing, p, plan.rival)
            worthwhile = jnp.where(plan.first_leg, new, hopeful) | (search.descent.evaluations < 0)
            return plan.wanted & (search.status == Status.RUNNING) & worthwhile

        search = _either(plan.resumed, _row(now.searches, plan.k), self._opening(plan.x, plan.spent))
        search = jax.lax.while_loop(goes_on, functools.partial(self.policy.rounds.after, self.objective), search)
        given_up = ~plan.first_leg & (search.status == Status.RUNNING)
        return search._replace(status=jnp.where(given_up, Status.OUT_OF_EVALUATIONS, search.status))

    def search(self) -> Search:
        phases: list[tuple[Callable, Callable]] = [
            (self._plan_start, self._after_start),
            (self._plan_lift, self._after_lift),
        ]
        for others, after in ((self.reordered, self._after_reordering), (self.normalised, self._after_normalising)):
            if len(jax.eval_shape(others, self.start.x[0])) and (self.policy.reorder or others is self.normalised):
                phases.append((functools.partial(self._plan_other, others), after))

        def turn(now: _State) -> _State:
            plan = jax.tree.map(lambda *each: jnp.array(each)[now.phase], *(planned(now) for planned, _ in phases))
            return jax.lax.switch(now.phase, [after for _, after in phases], now, plan, self._run(now, plan))

        searches, none = jax.vmap(self._opening)(self._starts()), jnp.zeros((), int)
        first = _State(none, none, searches, jnp.array(np.inf), *[_row(searches, none)] * 2)
        return jax.lax.while_loop(lambda now: now.phase < len(phases), turn, first).best
