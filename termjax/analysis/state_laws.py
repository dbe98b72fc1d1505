"""A fit's filter and smoother, run again for what the fit does not keep: covariances and innovations."""

import dataclasses
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from termjax.data.panel import Panel
from termjax.errors import InputError
from termjax.estimation.likelihood import run_filter
from termjax.estimation.problem import Problem, make_problem
from termjax.estimation.record import Estimate, series_noises
from termjax.estimation.stages import known_rows, staged
from termjax.filtering.kalman import kalman_smoother
from termjax.modelling import Model

#: How the note on an extended fit begins. Notes are saved with a fit, so the mark survives.
EXTENDED = "Extended without estimating again"


class Law(NamedTuple):
    """The factors' means [date, factor] and covariances [date, factor, factor]."""

    means: Any
    covariances: Any


class Pass(NamedTuple):
    """`filtered` and `smoothed` cover the factors that are not known, and `states` all of them."""

    filtered: Law
    smoothed: Law
    innovations: Any
    innovation_variances: Any
    logliks: Any
    states: Any
    fitted: Any


def require_fit(fit: Any) -> None:
    if not isinstance(fit, Estimate):
        raise InputError(f"Expected a fit, from termjax.fit or load_fit, not {type(fit).__name__}.")


def is_extended(fit: Estimate) -> bool:
    return any(note.startswith(EXTENDED) for note in fit.notes)


def require_unextended(fit: Any) -> None:
    require_fit(fit)
    if is_extended(fit):
        raise InputError("An extended fit does not maximise its own likelihood. Use the fit from before `extend`.")


@jax.jit
def _passed(model: Model, noise: Float[Array, "instruments"], problem: Problem) -> Pass:
    seen, transition, states, fitted = run_filter(model, noise, problem)
    laws = Law(seen.means, seen.covariances), Law(*kalman_smoother(transition, seen))
    return Pass(*laws, seen.innovations, seen.innovation_variances, seen.logliks, states, fitted)


def problem_of(fit: Estimate, panel: Panel, given: Estimate | None) -> Problem:
    """The fit's problem on a panel of its own instruments, less any dates that `given` does not cover."""
    stage, options = staged(fit.model, panel, given), fit.options
    factors = len(fit.model.factor_names())
    return make_problem(
        stage.panel, factors, options.dt, options.initial, options.filter, stage.known, stage.known_factors
    )


def run_pass(fit: Estimate, problem: Problem) -> Pass:
    model, instruments = fit.model.anonymous(problem.instruments)
    noise = np.array(list(series_noises(fit).values()))
    return jax.device_get(_passed(model, noise, dataclasses.replace(problem, instruments=instruments)))


_PASSES: weakref.WeakKeyDictionary[Estimate, tuple[Problem, Pass]] = weakref.WeakKeyDictionary()


def own_pass(fit: Estimate) -> tuple[Problem, Pass]:
    require_fit(fit)
    if fit not in _PASSES:
        problem = problem_of(fit, fit.panel, fit.given)
        _PASSES[fit] = problem, run_pass(fit, problem)
    return _PASSES[fit]


def state_law(fit: Estimate, smoothed: bool = False) -> Law:
    """The law of every factor on each date, an earlier stage's included.

    A later stage's factors absorb errors in the earlier ones. Those errors are largest where they persist, so they are
    carried by the later factors' response to a lasting shift of each earlier factor.
    """
    problem, seen = own_pass(fit)
    if fit.given is None:
        return seen.smoothed if smoothed else seen.filtered
    rows = known_rows(fit.panel, fit.given)[0]
    earlier = Law(*(part[rows] for part in state_law(fit.given, smoothed)))

    def later(shift: Any) -> Law:
        again = run_pass(fit, dataclasses.replace(problem, known=earlier.means + shift))
        return again.smoothed if smoothed else again.filtered

    own, known = later(0.0), np.array(problem.known_factors)
    size = len(fit.model.factor_names())
    new = np.setdiff1d(np.arange(size), known)
    deviations = np.sqrt(np.median(np.diagonal(earlier.covariances, axis1=1, axis2=2), axis=0))
    means, response = np.zeros((len(rows), size)), np.zeros((len(rows), size, len(known)))
    means[:, known], means[:, new], response[:, known] = earlier.means, own.means, np.eye(len(known))
    for k, shift in enumerate(np.diag(deviations)):
        response[:, new, k] = (later(shift).means - own.means) / deviations[k]
    covariances = response @ earlier.covariances @ response.mT
    covariances[:, new[:, None], new] += own.covariances
    return Law(means, covariances)
