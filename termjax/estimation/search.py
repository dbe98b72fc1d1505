"""The search from one start, with what is tried when it ends badly."""

from collections.abc import Callable

import jax
import numpy as np

from termjax.estimation.descent import Descent
from termjax.estimation.objective import Evaluator
from termjax.estimation.optimiser import Search, Status, eager, minimise
from termjax.estimation.setup import Setup

Report = Callable[[str], None]
_MANY_PARAMETERS = 80  # from here, surveys without the gradient save more than their own compilation costs
_AT_FLOOR = 1e-3  # of the factor's mean: the estimate may lie just to the free side of its kink
_SAME = 1e-3  # log-likelihoods that differ by less are one optimum
_WIDER_NOISES = (10.0, 100.0)
_NEARLY_THERE = 0.1  # standard errors


def budget(setup: Setup) -> int:
    return setup.options.max_evaluations or 4000 + 200 * len(setup.space.free)


def is_converged(search: Search) -> bool:
    return int(search.status) in (Status.CONVERGED, Status.AT_KINK)


def best_of(searches: list[Search]) -> Search:
    """The highest likelihood. Among searches that reach the same one, a converged one is preferred."""
    return min(searches, key=lambda s: np.nan_to_num(float(s.best.value), nan=np.inf) - _SAME * is_converged(s))


def _plain(
    setup: Setup, at: Evaluator, start: np.ndarray, report: Report, spent: int = 0, smooth: bool = False
) -> Search:
    def show(state: Descent | Search) -> None:
        if isinstance(state, Descent):
            report(f"log-likelihood {-float(state.best.value):.3f}")

    loops = eager(show, at.map)._replace(residuals=at.residuals if len(start) >= _MANY_PARAMETERS else None)
    search = minimise(lambda u: at(u)[:3], start, setup.bounded, budget(setup) - spent, loops, smooth)
    return search._replace(evaluations=search.evaluations + spent)


def _past_false_kink(setup: Setup, at: Evaluator, search: Search, report: Report) -> Search:
    """A kink needs a cause. With no factor at its floor, gradients that cancel are the two sides of a narrow valley."""
    if int(search.status) != Status.AT_KINK:
        return search
    floored = [i for i in jax.eval_shape(setup.space.model.physical).floored if i not in setup.problem.known_factors]
    states = np.asarray(at(search.best.x).states)[:, floored]
    if (states <= _AT_FLOOR * states.mean(axis=0)).any():
        return search
    return _plain(setup, at, np.asarray(search.best.x), report, int(search.evaluations), smooth=True)


def search_from(setup: Setup, at: Evaluator, start: np.ndarray, report: Report = lambda _: None) -> Search:
    return _past_false_kink(setup, at, _plain(setup, at, start, report), report)


def seen_through(
    setup: Setup, at: Evaluator, start: np.ndarray, search: Search, report: Report = lambda _: None
) -> Search:
    """A search that has ended or, if it stalled, a better one from the same start with more noise.

    Where the model misses the quotes by many noises, a nonlinear filter is thrown about, and its gradient is of no
    use. More noise calms it while the other parameters find their place.
    """
    search = _past_false_kink(setup, at, search, report)
    is_noise = np.array(setup.space.free) >= len(setup.names) - setup.space.noises
    for factor in _WIDER_NOISES if is_noise.any() else ():
        if int(search.status) not in (Status.STALLED, Status.NOT_FINITE) or search.distance < _NEARLY_THERE:
            break
        again = _plain(setup, at, start + np.log(factor) * is_noise, report, int(search.evaluations))
        again = _past_false_kink(setup, at, again, report)
        search = best_of([search, again])._replace(evaluations=again.evaluations)
    return search
