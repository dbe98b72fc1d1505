"""One estimation, from its setup to its record."""

import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import numpy as np

from termjax._runtime import make_room_for_code
from termjax.estimation.covariance import clearance, covariances
from termjax.estimation.descent import Descent
from termjax.estimation.objective import Evaluator, evaluate, residuals
from termjax.estimation.optimiser import Objective, Search, Status, eager, minimise
from termjax.estimation.record import Estimate
from termjax.estimation.remarks import not_finite, remarks, status_text
from termjax.estimation.setup import Setup, anonymous
from termjax.estimation.space import locate
from termjax.models.entries import flat

Report = Callable[[str], None]
_MANY_PARAMETERS = 80  # from here, surveys without the gradient save more than their own compilation costs
_AT_FLOOR = 1e-3  # of the factor's mean: the estimate may lie just to the free side of its kink
_LIFTS = (-7.0, -4.0)  # logarithms of the distance from the bound, in scales
_MOST_LIFTS = 5
_WORTH_LIFTING = 1e-5
_SAME = 1e-3  # log-likelihoods that differ by less are one optimum


def budget(setup: Setup) -> int:
    return setup.options.max_evaluations or 4000 + 200 * len(setup.space.free)


def is_converged(search: Search) -> bool:
    return int(search.status) in (Status.CONVERGED, Status.AT_KINK)


def evaluator(setup: Setup) -> Evaluator:
    make_room_for_code()
    space, problem = jax.device_put(anonymous(setup.space, setup.problem))
    return Evaluator(lambda u: evaluate(space, problem, u), lambda u: residuals(space, problem, u))


def _objective(at: Evaluator) -> Objective:
    return lambda u: at(u)[:3]


def search_from(setup: Setup, at: Evaluator, start: np.ndarray, report: Report) -> Search:
    def show(state: Descent | Search) -> None:
        if isinstance(state, Descent):
            report(f"log-likelihood {-float(state.best.value):.3f}")

    loops = eager(show, at.map)._replace(residuals=at.residuals if len(start) >= _MANY_PARAMETERS else None)
    return minimise(_objective(at), start, setup.bounded, budget(setup), loops)


def best_of(searches: list[Search]) -> Search:
    """The highest likelihood. Among searches that reach the same one, a converged one is preferred."""
    return min(searches, key=lambda s: np.nan_to_num(float(s.best.value), nan=np.inf) - _SAME * is_converged(s))


def _normalised(setup: Setup, at: Evaluator, search: Search) -> Search:
    """Move to the equivalent point that the model prefers, unless that would change a held value or the likelihood."""
    entries = np.asarray(at(search.best.x).entries)
    model = setup.space.unpack(entries)[0]
    preferred = np.concatenate([flat(model.normalised()), entries[-setup.space.noises :]])
    changed = np.flatnonzero(preferred != entries)
    if not len(changed) or not np.isin(changed, setup.space.free).all() or not is_converged(search):
        return search
    moved = search_from(setup, at, np.asarray(locate(setup.space, preferred)[0]), lambda _: None)
    if not is_converged(moved) or not moved.best.value < search.best.value + 0.01:
        return search
    return moved._replace(evaluations=moved.evaluations + search.evaluations)


def _lifted(setup: Setup, at: Evaluator, search: Search) -> Search:
    """Search again if an entry does better a little way off its bound, against which its gradient rounds to zero."""
    for _ in range(_MOST_LIFTS):
        u = np.asarray(search.best.x)
        deep = np.flatnonzero(clearance(u, setup.bounded) < _LIFTS[0] - 1)
        trials = [np.where(np.arange(len(u)) == i, -lift * np.sign(u), u) for i in deep for lift in _LIFTS]
        gains = np.nan_to_num([float(search.best.value - at(trial).value) for trial in trials], nan=-np.inf)
        if not trials or gains.max() < _WORTH_LIFTING:
            break
        again = _checked(setup, at, search_from(setup, at, trials[gains.argmax()], lambda _: None))
        search = again._replace(evaluations=again.evaluations + search.evaluations)
    return search


def _checked(setup: Setup, at: Evaluator, search: Search) -> Search:
    """A kink needs a cause. With no factor at its floor, gradients that cancel are only rounding error."""
    if int(search.status) != Status.AT_KINK:
        return search
    floored = [i for i in jax.eval_shape(setup.space.model.physical).floored if i not in setup.problem.known_factors]
    states = np.asarray(at(search.best.x).states)[:, floored]
    if (states <= _AT_FLOOR * states.mean(axis=0)).any():
        return search
    return search._replace(status=np.full_like(search.status, Status.STALLED))


def conclude(setup: Setup, searches: list[Search], at: Evaluator) -> Estimate:
    """The record of the best of `searches`, with its standard errors."""
    searches = [_checked(setup, at, search) for search in searches]
    search = best_of(searches)
    if int(search.status) == Status.NOT_FINITE:
        raise not_finite(setup.space.unpack(np.asarray(setup.space.values))[0], setup.problem, "The starting values")
    search = _normalised(setup, at, _lifted(setup, at, search))
    u, kinked = np.asarray(search.best.x), int(search.status) == Status.AT_KINK
    final = jax.device_get(at(u))
    found = covariances(at, u, list(setup.space.free), setup.bounded, np.asarray(search.information), kinked)
    usable = [kind for kind in (setup.options.covariance, "outer-product") if np.isfinite(found.matrices[kind]).any()]
    reported = (usable or [setup.options.covariance])[0]
    model, noises = setup.space.unpack(final.entries)[0], setup.space.noises
    notes = [*model.cautions(setup.sample), *setup.notes, *remarks(setup, final, found, reported)]
    if len(searches) > 1:
        reached = sum(bool(one.best.value < best_of(searches).best.value + 0.01) for one in searches)
        notes.append(f"{reached} of {len(searches)} starts reached this likelihood.")
    return Estimate(
        model=model,
        panel=setup.panel,
        options=setup.options,
        given=setup.given,
        converged=is_converged(search),
        status=status_text(search),
        notes=tuple(notes),
        evaluations=int(search.evaluations),
        noise_values=dict(zip(setup.names[-noises:], final.entries[-noises:].tolist(), strict=True)),
        free_names=tuple(setup.free_names),
        bound_names=tuple(np.array(setup.free_names)[found.at_bound].tolist()),
        covariances=found.matrices,
        covariance_type=reported,
        loglik_values=final.logliks,
        state_values=final.states,
        fitted_values=final.fitted,
    )


def estimate(
    setup: Setup, report: Report = lambda _: None, *, at: Evaluator | None = None, threads: int = 1
) -> Estimate:
    """`at` replaces the setup's own evaluator, as with a padded one.

    `threads` serve the starts, and within each the points of its surveys and of the standard errors.
    """
    report("compiling")
    objective, count, stopped = at or evaluator(setup), len(setup.starts), threading.Event()

    def search(number: int) -> Search:
        def show(text: str) -> None:
            if stopped.is_set():
                raise CancelledError
            report(f"start {number + 1} of {count}: {text}" if count > 1 else text)

        return search_from(setup, objective, setup.starts[number], show)

    # Two pools, since searches that filled one would wait for ever on the points that they had queued in it.
    with ThreadPoolExecutor(threads) as for_points, ThreadPoolExecutor(threads) as for_starts:
        objective = dataclasses.replace(objective, map=for_points.map) if threads > 1 else objective
        try:
            searches = list((for_starts.map if min(threads, count) > 1 else map)(search, range(count)))
        finally:
            stopped.set()  # Ctrl-C reaches this thread alone
        report("standard errors")
        return conclude(setup, searches, objective)
