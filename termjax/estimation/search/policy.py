"""How far each search goes, and the driver that runs the remedies on the host."""

import dataclasses
import functools
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float

from termjax.estimation.likelihood import Evaluation
from termjax.estimation.search.remedies import (
    REMEDIES,
    TIE,
    Board,
    DroppingLaggards,
    FirstLegs,
    FromStarts,
    PeakWithoutPriors,
    Plan,
    Reached,
    Remedy,
    Seen,
    Terrain,
    stacked,
)
from termjax.estimation.search.rounds import Rounds, Search, Start
from termjax.estimation.status import Status
from termjax.tracing import T, namespace


class Optimise(NamedTuple):
    """A request for rounds, for as long as the search is `worthwhile`. The answer is the `Search`.

    If `relaxed`, it leaves out the priors.
    """

    state: Start | Search
    worthwhile: Callable[[Search], bool]
    label: str = ""
    relaxed: bool = False

    def goes_on(self) -> bool:
        with np.errstate(invalid="ignore"):  # a search that has only its start has an infinite pace
            return isinstance(self.state, Start) or self.worthwhile(self.state)


class Evaluate(NamedTuple):
    """A request for the evaluation at one point. The answer is what `keep` makes of it.

    Unless it is `sloped`, the gradient may be left out.
    """

    u: np.ndarray
    keep: Callable[[Evaluation], object] = lambda seen: seen
    label: str = "at the maximum"
    sloped: bool = False


#: Work that yields lists of requests of one type, which do not depend on each other, and is sent their answers.
Steps: TypeAlias = Generator[list[Optimise] | list[Evaluate], list[Any], T]


def kept_of(search: Search, plan: Plan) -> Reached:
    """A search that is still running, unless its first leg is over, has been given up."""
    now = search.standing
    given_up = (now.status == Status.RUNNING) & ~namespace(plan.first_leg).asarray(plan.first_leg)
    status = namespace(given_up).where(given_up, Status.OUT_OF_EVALUATIONS, now.status)
    return Reached(
        now._replace(status=status), *map(namespace(search.best).asarray, (search.best.x, search.information))
    )


@dataclasses.dataclass(frozen=True)
class Policy:
    rounds: Rounds = dataclasses.field(default_factory=Rounds)
    remedies: tuple[Remedy, ...] = REMEDIES
    budget: tuple[int, int] = 4000, 200  # evaluations for a start, and more for each parameter
    first_leg: float = 25  # evaluations a parameter, for at least 20, after which a start that lags is given up

    def budget_for(self, asked: int | None, parameters: int) -> int:
        return asked or self.budget[0] + self.budget[1] * parameters

    def in_order(self, terrain: Terrain) -> list[Remedy]:
        if not terrain.has_priors:
            return list(self.remedies)
        relaxed = (dataclasses.replace(one, relaxed=True) for one in self.remedies if isinstance(one, FromStarts))
        return [*relaxed, PeakWithoutPriors(), *self.remedies]

    def is_worthwhile(self, plan: Plan, search: Search) -> Array:
        """A search is given up if, at its present pace, it would not catch the plan's rival within its budget."""
        now = search.standing
        is_new = now.evaluations < self.first_leg * max(len(search.best.x), 20)
        is_hopeful = now.value < plan.rival + TIE + now.pace.clip(min=0.0) * (now.budget - now.evaluations)
        return (now.status == Status.RUNNING) & (is_new | (is_hopeful & ~namespace(plan).asarray(plan.first_leg)))

    def search(self, terrain: Terrain, starts: Float[Array, "starts p"], most: int | None) -> Steps[Board]:
        """Run each remedy in turn. `most` limits the evaluations of a start."""
        board, searches = Board.opening(np.asarray(starts)), dict[int, Search]()
        budget, nowhere = np.array(self.budget_for(most, starts.shape[1])), Reached.nowhere(starts.shape[1])
        for remedy in self.in_order(terrain):
            board, again = board._replace(turns=np.array(0)), True
            while again:
                plan = remedy.plan(board, terrain, (yield from _evaluated(*remedy.trials(board, terrain))))
                rows, spent = np.flatnonzero(plan.wanted).tolist(), np.broadcast_to(plan.spent, len(plan.x))
                requests, worthwhile = [], functools.partial(self.is_worthwhile, plan)
                for number, k in enumerate(rows):
                    start = Start(plan.x[k], terrain.bounded, budget, np.array(spent[k]))
                    label = remedy.label or (f"start {number + 1} of {len(rows)}: " if len(rows) > 1 else "")
                    label = "without priors: " if plan.relaxed else label
                    requests.append(Optimise(searches[k] if plan.resumed else start, worthwhile, label, plan.relaxed))
                searches = dict(zip(rows, (yield requests) if requests else [], strict=True))
                reached = [kept_of(searches[k], plan) if k in searches else nowhere for k in range(len(plan.x))]
                board, again = remedy.after(board, plan, stacked([*reached, nowhere]).row(slice(-1)))
                board = board._replace(turns=board.turns + 1)
        return board


def _evaluated(points: np.ndarray, needed: np.ndarray) -> Steps[Seen]:
    if not needed.any():
        return Seen(np.full(len(points), np.nan), np.full((len(points), 1), np.nan))
    answers = yield [Evaluate(point, lambda seen: np.append(seen.value, seen.entries)) for point in points[needed]]
    found = np.full((len(points), len(answers[0])), np.nan)
    found[needed] = answers
    return Seen(found[:, 0], found[:, 1:])


POLICY = Policy()
#: One search from each start to its end, and nothing more.
PLAIN = Policy(remedies=(FirstLegs(), DroppingLaggards()))
