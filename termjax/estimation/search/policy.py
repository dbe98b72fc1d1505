"""The search from one start, with what is tried when it ends badly."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from termjax.estimation.likelihood import Evaluator
from termjax.estimation.search.descent import Descent
from termjax.estimation.search.rounds import Loops, Search, Status, eager, is_running, next_round, start_search
from termjax.estimation.setup import Setup

Report = Callable[[str], None]
_MANY_PARAMETERS = 80  # from here, surveys without the gradient save more than their own compilation costs
_AT_FLOOR = 1e-3  # of the factor's mean: the estimate may lie just to the free side of its kink
_SAME = 1e-3  # log-likelihoods that differ by less are one optimum
_FIRST_LEG, _FEWEST_COUNTED = 25, 20  # evaluations a parameter, for at least so many parameters
_WIDER_NOISES = (10.0, 100.0)
_NEARLY_THERE = 0.1  # standard errors


def budget(setup: Setup) -> int:
    return setup.options.max_evaluations or 4000 + 200 * len(setup.space.free)


def is_converged(search: Search) -> bool:
    return int(search.status) in (Status.CONVERGED, Status.AT_KINK)


def best_of(searches: list[Search]) -> Search:
    """The highest likelihood. Among searches that reach the same one, a converged one is preferred."""
    return min(searches, key=lambda s: np.nan_to_num(float(s.best.value), nan=np.inf) - _SAME * is_converged(s))


@dataclasses.dataclass(frozen=True)
class Searcher:
    """Searches of one objective. `rival` is a value that another start has reached, if any has."""

    setup: Setup
    at: Evaluator
    report: Report = lambda _: None
    rival: float = np.inf

    def _objective(self, u: np.ndarray) -> Any:
        return self.at(u)[:3]

    def _loops(self) -> Loops:
        def show(state: Descent | Search) -> None:
            if isinstance(state, Descent):
                self.report(f"log-likelihood {-float(state.best.value):.3f}")

        many = len(self.setup.space.free) >= _MANY_PARAMETERS
        return eager(show, self.at.map)._replace(residuals=self.at.residuals if many else None)

    def _opened(self, start: np.ndarray, spent: Any = 0, smooth: bool = False) -> Search:
        search = start_search(self._objective, start, self.setup.bounded, self._loops(), smooth)
        return search._replace(evaluations=search.evaluations + spent)

    def _is_new(self, search: Search) -> bool:
        return int(search.evaluations) < _FIRST_LEG * max(len(search.best.x), _FEWEST_COUNTED)

    def _while(self, going: Callable[[Search], bool], search: Search) -> Search:
        while is_running(search) and going(search):
            search = next_round(self._objective, search, budget(self.setup), self._loops())
        return search

    def _ended(self, search: Search) -> Search:
        """Give up on a search that, at its present pace, would not catch the rival within its budget."""

        def hopeful(now: Search) -> bool:
            reach = max(float(now.pace), 0.0) * (budget(self.setup) - int(now.evaluations))
            return self._is_new(now) or float(now.best.value) - reach < self.rival + _SAME

        search = self._while(hopeful, search)
        return search._replace(status=np.array(Status.OUT_OF_EVALUATIONS)) if is_running(search) else search

    def _past_false_kink(self, search: Search) -> Search:
        """A kink needs a cause. With no factor at its floor, gradients that cancel are a narrow valley's two sides."""
        if int(search.status) != Status.AT_KINK:
            return search
        law, known = jax.eval_shape(self.setup.space.model.physical), self.setup.problem.known_factors
        states = np.asarray(self.at(search.best.x).states)[:, [i for i in law.floored if i not in known]]
        if (states <= _AT_FLOOR * states.mean(axis=0)).any():
            return search
        return self._ended(self._opened(np.asarray(search.best.x), search.evaluations, smooth=True))

    def whole(self, start: np.ndarray, spent: Any = 0) -> Search:
        return self._past_false_kink(self._ended(self._opened(start, spent)))

    def first_leg(self, start: np.ndarray) -> Search:
        """As far as most searches need. All starts get this far before any is judged, so timing decides nothing."""
        return self._while(self._is_new, self._opened(start))

    def rest(self, start: np.ndarray, search: Search) -> Search:
        """The search to its end or, if it stalls, a better one from the same start with more noise.

        Where the model misses the quotes by many noises, a nonlinear filter is thrown about, and its gradient is of
        no use. More noise calms it while the other parameters find their place.
        """
        search, space = self._past_false_kink(self._ended(search)), self.setup.space
        is_noise = np.array(space.free) >= len(self.setup.names) - space.noises
        for factor in _WIDER_NOISES if is_noise.any() else ():
            if int(search.status) not in (Status.STALLED, Status.NOT_FINITE) or search.distance < _NEARLY_THERE:
                break
            again = self.whole(start + np.log(factor) * is_noise, search.evaluations)
            search = best_of([search, again])._replace(evaluations=again.evaluations)
        return search
