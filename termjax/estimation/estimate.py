"""One estimation, from its setup to its record."""

import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import numpy as np

from termjax._runtime import make_room_for_code
from termjax.estimation.covariance import clearance, covariances
from termjax.estimation.likelihood import Evaluator, evaluate, residuals
from termjax.estimation.record import Estimate
from termjax.estimation.remarks import not_finite, remarks, status_text
from termjax.estimation.search.policy import Report, Searcher, best_of, is_converged
from termjax.estimation.search.rounds import Search, Status
from termjax.estimation.setup import Setup, anonymous
from termjax.estimation.space import locate
from termjax.modelling import Model
from termjax.modelling.entries import flat

_LIFTS = (-7.0, -4.0)  # logarithms of the distance from the bound, in scales
_MOST_LIFTS = 5
_WORTH_LIFTING = 1e-5
_SAME_PEAK = 0.01  # in log-likelihood


def evaluator(setup: Setup) -> Evaluator:
    make_room_for_code()
    space, problem = jax.device_put(anonymous(setup.space, setup.problem))
    return Evaluator(lambda u: evaluate(space, problem, u), lambda u: residuals(space, problem, u))


def _from_others(
    setup: Setup, at: Evaluator, search: Search, others: Callable[[Model], list[Model]], report: Report
) -> list[Search]:
    """The searches that converge from the `others` of a converged search's model, where no held value differs."""
    entries, found = np.asarray(at(search.best.x).entries), []
    searcher = Searcher(setup, at, report, float(search.best.value))
    for model in others(setup.space.unpack(entries)[0]) if is_converged(search) else ():
        values = np.concatenate([flat(model), entries[-setup.space.noises :]])
        changed = np.flatnonzero(values != entries)
        if len(changed) and np.isin(changed, setup.space.free).all():
            found.append(searcher.whole(np.asarray(locate(setup.space, values)[0])))
    return [one._replace(evaluations=one.evaluations + search.evaluations) for one in found if is_converged(one)]


def _reordered(setup: Setup, at: Evaluator, search: Search, report: Report) -> Search:
    """Climb from peak to peak among the orders of the factors."""
    while True:
        best = best_of([search, *_from_others(setup, at, search, lambda model: model.reordered(), report)])
        if not best.best.value < search.best.value - _SAME_PEAK:
            return search
        search = best


def _normalised(setup: Setup, at: Evaluator, search: Search) -> Search:
    """Move to the equivalent point that the model prefers, unless that would change the likelihood."""
    moved = _from_others(setup, at, search, lambda model: [model.normalised()], lambda _: None)
    return next((one for one in moved if one.best.value < search.best.value + _SAME_PEAK), search)


def _lifted(setup: Setup, at: Evaluator, search: Search) -> Search:
    """Search again if an entry does better a little way off its bound, against which its gradient rounds to zero."""
    for _ in range(_MOST_LIFTS):
        u = np.asarray(search.best.x)
        deep = np.flatnonzero(clearance(u, setup.bounded) < _LIFTS[0] - 1)
        trials = [np.where(np.arange(len(u)) == i, -lift * np.sign(u), u) for i in deep for lift in _LIFTS]
        gains = np.nan_to_num([float(search.best.value - at(trial).value) for trial in trials], nan=-np.inf)
        if not trials or gains.max() < _WORTH_LIFTING:
            break
        again = Searcher(setup, at).whole(trials[gains.argmax()])
        search = again._replace(evaluations=again.evaluations + search.evaluations)
    return search


def conclude(setup: Setup, searches: list[Search], at: Evaluator, report: Report = lambda _: None) -> Estimate:
    """The record of the best of `searches`, with its standard errors."""
    search = best_of(searches)
    if int(search.status) == Status.NOT_FINITE:
        raise not_finite(setup.space.unpack(np.asarray(setup.space.values))[0], setup.problem, "The starting values")
    reached = sum(bool(one.best.value < search.best.value + _SAME_PEAK) for one in searches)
    direct = _lifted(setup, at, search)
    climbed = _reordered(setup, at, direct, lambda text: report(f"factors in another order: {text}"))
    search = _normalised(setup, at, climbed)
    report("standard errors")
    u, status = np.asarray(search.best.x), Status(int(search.status))
    final = jax.device_get(at(u))
    found = covariances(at, u, list(setup.space.free), setup.bounded, np.asarray(search.information), status)
    usable = [kind for kind in (setup.options.covariance, "outer-product") if np.isfinite(found.matrices[kind]).any()]
    reported = (usable or [setup.options.covariance])[0]
    model, noises = setup.space.unpack(final.entries)[0], setup.space.noises
    notes = [*model.cautions(setup.sample), *setup.notes, *remarks(setup, final, found, reported)]
    if len(searches) > 1:
        how = "" if climbed is direct else ", once their factors were put in another order"
        notes.append(f"{reached} of {len(searches)} starts reached this likelihood{how}.")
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

    def searcher(number: int, rival: float = np.inf) -> Searcher:
        def show(text: str) -> None:
            if stopped.is_set():
                raise CancelledError
            report(f"start {number + 1} of {count}: {text}" if count > 1 else text)

        return Searcher(setup, objective, show, rival)

    # Two pools, since searches that filled one would wait for ever on the points that they had queued in it.
    with ThreadPoolExecutor(threads) as for_points, ThreadPoolExecutor(threads) as for_starts:
        objective = dataclasses.replace(objective, map=for_points.map) if threads > 1 else objective
        each: Callable = for_starts.map if min(threads, count) > 1 else map
        try:
            legs = list(each(lambda k: searcher(k).first_leg(setup.starts[k]), range(count)))
            lead = float(np.nan_to_num(best_of(legs).best.value, nan=np.inf))
            searches = list(each(lambda k: searcher(k, lead).rest(setup.starts[k], legs[k]), range(count)))
        finally:
            stopped.set()  # Ctrl-C reaches this thread alone
        return conclude(setup, searches, objective, report)
