"""Which searches are run, how far, and what is tried when one ends badly. `experiments.starts` tests each remedy."""

import dataclasses
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from termjax.estimation.likelihood import Evaluation
from termjax.estimation.parameter_space import clearance, locate
from termjax.estimation.search.rounds import Rounds, Search, Standing, Start
from termjax.estimation.setup import Setup
from termjax.estimation.status import Status, is_converged
from termjax.modelling import Model
from termjax.tracing import namespace

T = TypeVar("T")


class Climb(NamedTuple):
    """A request for rounds, for as long as the search is running and `worthwhile`. The answer is the `Search`.

    If `relaxed`, it leaves out the priors.
    """

    state: Start | Search
    worthwhile: Callable[[Search], bool]
    label: str = ""
    relaxed: bool = False

    def goes_on(self) -> bool:
        state = self.state
        return isinstance(state, Start) or (int(state.status) == Status.RUNNING and self.worthwhile(state))


class Probe(NamedTuple):
    """A request for the evaluation at one point. The answer is what `keep` makes of it.

    Unless it is `sloped`, the gradient may be left out.
    """

    u: np.ndarray
    keep: Callable[[Evaluation], Any] = lambda seen: seen
    label: str = "at the maximum"
    sloped: bool = False


#: Work that yields lists of requests of one type, which do not depend on each other, and is sent their answers.
Steps: TypeAlias = Generator[list[Climb] | list[Probe], list[Any], T]


class Peak(NamedTuple):
    """The best search; how many starts `reached` the best that any did; and whether it then `reordered` its factors."""

    search: Search
    starts: int
    reached: int
    reordered: bool


@dataclasses.dataclass(frozen=True)
class Policy:
    """Gains are in log-likelihood, and places in unconstrained units. The last five fields each serve one remedy."""

    rounds: Rounds = dataclasses.field(default_factory=Rounds)
    budget: tuple[int, int] = 4000, 200  # evaluations for a start, and more for each parameter
    tie: float = 1e-3  # within which a converged search is preferred to a higher one that is not
    same_peak: float = 0.01
    nearly_there: float = 0.1  # standard errors, within which a stalled start is not tried again
    worth_lifting: float = 1e-5
    most_lifts: int = 5
    drawn_in: float = 3.0
    run_off: float = 10.0  # an entry beyond this is also started from `drawn_in`
    first_leg: float = 25  # evaluations a parameter, for at least 20, after which a start that lags is given up
    wider_noises: tuple[float, ...] = 10.0, 100.0  # the factors on the noise of a start that stalls
    lifts: tuple[float, ...] = -7.0, -4.0  # the logarithms of the distances from a bound that are tried, in scales
    reorder: bool = True

    # The decisions take plain numbers or traced ones, so that `whole` can follow the same policy inside `jit`.

    def budget_for(self, asked: int | None, parameters: int) -> int:
        return asked or self.budget[0] + self.budget[1] * parameters

    def rank(self, now: Standing) -> Any:
        """The best search has the lowest."""
        return now.value - self.tie * is_converged(now.status)

    def is_new(self, now: Standing, parameters: int) -> Any:
        return now.evaluations < self.first_leg * max(parameters, 20)

    def is_hopeful(self, now: Standing, parameters: int, rival: Any) -> Any:
        """A search is given up if, at its present pace, it would not catch the `rival` value within its budget."""
        reach = now.pace.clip(min=0.0) * (now.budget - now.evaluations)
        return self.is_new(now, parameters) | (now.value < rival + self.tie + reach)

    def is_stuck(self, now: Standing) -> Any:
        failed = (now.status == Status.STALLED) | (now.status == Status.NOT_FINITE)
        return failed & ~(now.distance < self.nearly_there)

    def drawn_inward(self, x: Any) -> tuple[Any, Any]:
        """A start from an earlier fit may have run off along a ridge, where no search can steer. Another; and if so."""
        far = abs(x) > self.run_off
        return namespace(x).where(far, namespace(x).sign(x) * self.drawn_in, x), far.any()

    def lifted(self, u: Any, bounded: Any) -> tuple[Any, Any]:
        """Each entry a little way off its bound, where its gradient rounds to zero; and which of these to try."""
        xp, own = namespace(u, bounded), np.eye(len(u), dtype=bool)[:, None]
        deep = clearance(u, bounded) < min(self.lifts, default=0) - 1
        trials = xp.where(own, -np.array(self.lifts)[:, None] * xp.sign(u), u)
        return trials.reshape(-1, len(u)), xp.repeat(deep, len(self.lifts))

    def _start(self, setup: Setup, x: Any, spent: Any = 0) -> Start:
        budget = self.budget_for(setup.options.max_evaluations, len(x))
        return Start(np.asarray(x), setup.bounded, np.array(budget), np.array(spent))

    def _best(self, searches: Iterable[Search]) -> Search:
        return min(searches, key=lambda search: self.rank(search.standing))

    def _to_end(self, states: Sequence[Start | Search], rival: float, labels: Sequence[str]) -> Steps[list[Search]]:
        def hopeful(search: Search) -> bool:
            with np.errstate(invalid="ignore"):  # a search that has only its start has an infinite pace
                return self.is_hopeful(search.standing, len(search.best.x), rival)

        ended = yield [Climb(state, hopeful, label) for state, label in zip(states, labels, strict=True)]
        return [s._replace(status=np.array(int(s.status) or Status.OUT_OF_EVALUATIONS)) for s in ended]

    def alone(self, setup: Setup, x: np.ndarray) -> Steps[Search]:
        """One search to its end, with no remedy."""
        return (yield from self._to_end([self._start(setup, x)], np.inf, [""]))[0]

    def _from_starts(self, setup: Setup) -> Steps[list[Search]]:
        """All starts go as far as most searches need before any is judged, so that timing decides nothing.

        Where the model misses the quotes by many noises, a nonlinear filter is thrown about, and its gradient is of
        no use. So a start that stalls is tried again with more noise, which calms it.
        """
        inward, needed = self.drawn_inward(setup.starts[0])
        starts = [*setup.starts, *([inward] if needed else [])]
        labels = [f"start {k + 1} of {len(starts)}: " * (len(starts) > 1) for k in range(len(starts))]

        def is_new(search: Search) -> bool:
            return self.is_new(search.standing, len(inward))

        legs = yield [Climb(self._start(setup, x), is_new, labels[k]) for k, x in enumerate(starts)]
        lead, is_noise = self._best(legs).value, setup.space.is_noise
        searches = yield from self._to_end(legs, lead, labels)
        for factor in self.wider_noises if is_noise.any() else ():
            stuck = [k for k, one in enumerate(searches) if self.is_stuck(one.standing)]
            wider = [self._start(setup, starts[k] + np.log(factor) * is_noise, searches[k].evaluations) for k in stuck]
            for k, again in zip(stuck, (yield from self._to_end(wider, lead, [labels[k] for k in stuck])), strict=True):
                searches[k] = self._best([searches[k], again])._replace(evaluations=again.evaluations)
        return searches

    def _with_likelihoods_peak(self, setup: Setup) -> Steps[Setup]:
        """A prior bends the path of a search, which may then end on a far lower peak. So it also starts from there."""
        steps: Any = self._from_starts(setup)
        answers = None
        try:
            while True:
                answers = yield [one._replace(label="without priors: ", relaxed=True) for one in steps.send(answers)]
        except StopIteration as end:
            peak = self.drawn_inward(np.asarray(self._best(end.value).best.x))[0]
        return setup._replace(starts=[*setup.starts, peak])

    def _from_others(self, setup: Setup, search: Search, others: Callable[[Model], list[Model]]) -> Steps[list[Search]]:
        """The searches that converge from the `others` of a converged search's model, where no held value differs."""
        (entries,), starts = (yield [Probe(np.asarray(search.best.x), lambda seen: seen.entries)]), []
        for model in others(setup.space.unpack(entries)[0]) if search.converged else ():
            values, allowed = setup.space.with_model(entries, model)
            if allowed:
                starts.append(self._start(setup, locate(setup.space, values)[0]))
        spent = int(search.evaluations)
        found = yield from self._to_end(starts, search.value, ["from an equivalent model: "] * len(starts))
        return [one._replace(evaluations=int(one.evaluations) + spent) for one in found if one.converged]

    def _lifted(self, setup: Setup, search: Search) -> Steps[Search]:
        """Search again if an entry does better off its bound."""
        for _ in range(self.most_lifts):
            points, worthwhile = self.lifted(np.asarray(search.best.x), setup.bounded)
            trials = list(points[worthwhile])
            values = yield [Probe(trial, lambda seen: float(seen.value)) for trial in trials]
            gains = np.nan_to_num(search.value - np.array(values), nan=-np.inf)
            if not trials or gains.max() < self.worth_lifting:
                break
            again = yield from self.alone(setup, trials[gains.argmax()])
            search = again._replace(evaluations=int(again.evaluations) + int(search.evaluations))
        return search

    def search(self, setup: Setup) -> Steps[Peak]:
        """The best of the starts; then from peak to peak among the orders of the factors; then the normal form."""
        if setup.options.prior:
            setup = yield from self._with_likelihoods_peak(setup)
        searches = yield from self._from_starts(setup)
        search = self._best(searches)
        reached = sum(one.value < search.value + self.same_peak for one in searches)
        search = first = yield from self._lifted(setup, search)
        while self.reorder:
            best = self._best([search, *(yield from self._from_others(setup, search, lambda model: model.reordered()))])
            if not best.value < search.value - self.same_peak:
                break
            search = best
        moved = yield from self._from_others(setup, search, lambda model: [model.normalised()])
        same = (one for one in moved if one.value < search.value + self.same_peak)
        return Peak(next(same, search), len(searches), reached, search is not first)


POLICY = Policy()
