"""The state's distribution on a fit's own dates and later; points that stand for it; and the quotes there."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Array, Float, PyTree

from termjax.compiling import bucket, jit, lengthened
from termjax.compiling.identity import is_foreign
from termjax.dynamics.moments import Moments, step_moments
from termjax.errors import InputError
from termjax.estimation.problem import Problem
from termjax.estimation.record import (
    Estimate,
    all_entries,
    errors_of,
    require_fit,
    spans_of,
    stages_of,
    with_all_entries,
)
from termjax.estimation.stages import known_rows, staged
from termjax.estimation.state_space import run_filter
from termjax.filtering.recursions import Links
from termjax.filtering.state_space import Errors
from termjax.filtering.volatility import Variances
from termjax.instruments import Instrument
from termjax.instruments.inputs import ByDate
from termjax.instruments.meetings import Passage, on_days
from termjax.memo import memoised, remember
from termjax.modelling import Model
from termjax.modelling.quoting import require_finite
from termjax.modelling.transitions import is_stepped, moments_along

_FEWEST_STEPS = 64
_REPRODUCED = 1e-3  # the dates' differences in log-likelihood, summed. Other hardware makes far less
_POINTS_AT_ONCE = 32  # since one first-passage quote takes megabytes


class Normal(NamedTuple):
    """The factors' means [date, factor] and covariances [date, factor, factor]."""

    means: np.ndarray
    covariances: np.ndarray


class Pass(NamedTuple):
    """`filtered` and `smoothed` cover the factors that are not known, and `states` all of them.

    `variances` are None unless they move.
    """

    filtered: Normal
    smoothed: Normal
    innovations: np.ndarray
    innovation_variances: np.ndarray
    logliks: np.ndarray
    states: np.ndarray
    fitted: np.ndarray
    variances: Variances
    links: Links

    @property
    def standardised(self) -> np.ndarray:
        return self.innovations / np.sqrt(self.innovation_variances)


def require_unextended(fit: Estimate) -> None:
    require_fit(fit)
    if fit.extended:
        raise InputError(
            "An extended fit does not maximise its own likelihood, nor does a corrected one. Use the fit from before "
            "`extend` or `bias_corrected`, or fit the dates that it was estimated on."
        )


@jit
def _passed(model: Model, errors: Errors, problem: Problem) -> Pass:
    run = run_filter(model, errors, problem)
    seen = run.filtered
    *smoothed, links = run.smoothed(problem.dates)
    moments = Normal(seen.means, seen.covariances), Normal(*smoothed)
    by_date = seen.innovations, seen.innovation_variances, seen.logliks, run.states, run.fitted
    return Pass._make((*moments, *by_date, run.joint.variances, links))


def run_pass(fit: Estimate, problem: Problem) -> Pass:
    model, instruments = fit.model.anonymous(problem.instruments)
    padded = dataclasses.replace(problem, instruments=instruments).lengthened()
    seen = _passed(model, errors_of(fit), padded)
    return jax.tree.map(lambda part: np.asarray(part)[: len(problem.values)], seen)


@memoised
def _own_problem(fit: Estimate) -> Problem:
    problem = staged(fit.model, fit.panel, fit.given).problem(fit.model, fit.options)
    return dataclasses.replace(problem, spans=spans_of(fit, problem.steps))


@memoised
def _own_pass(fit: Estimate) -> tuple[Problem, Pass]:
    return _own_problem(fit), run_pass(fit, _own_problem(fit))


def filtered_at(fit: Estimate, entries: np.ndarray) -> Estimate:
    """The fit with other values of `all_entries`, and filtered again."""
    other, problem = with_all_entries(fit, entries), _own_problem(fit)
    seen = run_pass(other, problem)
    other = dataclasses.replace(
        other,
        loglik_values=seen.logliks,
        state_values=seen.states,
        fitted_values=seen.fitted,
        _standardised=seen.standardised,
    )
    remember(_own_pass, other, (problem, seen))
    return other


def on_its_sample(fit: Estimate) -> Estimate:
    """As it would be estimated again: with all its quotes, or only those of its `_pace` if it has one."""
    if not fit.extended:
        return fit
    panel = fit.panel.resample(fit._pace) if fit._pace else fit.panel
    return filtered_at(dataclasses.replace(fit, panel=panel, extended=False), np.array(list(all_entries(fit).values())))


def own_pass(fit: Estimate) -> tuple[Problem, Pass]:
    require_fit(fit)
    return _own_pass(fit)


def standardised(fit: Estimate) -> np.ndarray:
    """Each one-step forecast error over its deviation. A new fit has them, which spares it a compilation."""
    return own_pass(fit)[1].standardised if fit._standardised is None else fit._standardised


def not_reproduced(fit: Estimate) -> str | None:
    """Why a fit no longer holds, if code of the user's own has changed since it was made."""
    for stage in stages_of(fit):
        if any(map(is_foreign, (stage.model, *stage.panel.instruments))):
            now = own_pass(stage)[1].logliks
            if not np.abs(now - stage.loglik_values).sum() < _REPRODUCED:
                return (
                    f"The code of {stage.model.name} or of its instruments has changed since this fit: its "
                    f"log-likelihood was {stage.loglik:.3f}, and is now {now.sum():.3f}. The estimates are those of "
                    "the old code. Restore that, or fit again, as with `--refit`."
                )
    return None


def require_reproduced(fit: Estimate) -> None:
    if cause := not_reproduced(fit):
        raise InputError(cause)


def state_distribution(fit: Estimate, smoothed: bool = False) -> Normal:
    """That of every factor on each date, an earlier stage's included.

    A later stage's factors absorb errors in the earlier ones. Those errors are largest where they persist, so they are
    carried by the later factors' response to a lasting shift of each earlier factor.
    """
    require_fit(fit)
    return _state_distribution(fit, smoothed)[0]


def cross_covariances(fit: Estimate, starts: np.ndarray, ends: np.ndarray, smoothed: bool) -> np.ndarray:
    """By [pair, factor, factor]: of the factors' errors on a row with those on one that is no earlier."""
    problem, seen = own_pass(fit)
    size, own = len(fit.model.factor_names()), seen.links.between(starts, ends, smoothed)
    new, covariances = np.setdiff1d(np.arange(size), problem.known_factors), np.zeros((len(starts), size, size))
    if fit.given is not None:
        rows, response = known_rows(fit.panel, fit.given)[0], _state_distribution(fit, smoothed)[1]
        covariances = (
            response[starts] @ cross_covariances(fit.given, rows[starts], rows[ends], smoothed) @ response[ends].mT
        )
    covariances[:, new[:, None], new] += own
    return covariances


@memoised
def _state_distribution(fit: Estimate, smoothed: bool) -> tuple[Normal, np.ndarray]:
    """And the response [date, factor, earlier factor]."""
    problem, seen = own_pass(fit)
    if fit.given is None:
        return seen.smoothed if smoothed else seen.filtered, np.zeros((*seen.states.shape, 0))
    rows = known_rows(fit.panel, fit.given)[0]
    earlier = Normal(*(part[rows] for part in state_distribution(fit.given, smoothed)))

    def later(shift: np.ndarray | float) -> Normal:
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
    return Normal(means, covariances), response


@jit
def _moments(model: Model, years: Float[Array, "steps"]) -> Moments:
    return step_moments(model.physical(), years)


_across_meetings = jit(moments_along)


def passage_from(fit: Estimate, rows: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Passage | None:
    """Steps between days since 1970, by the meetings that were known on these rows. None if no rate steps after any."""
    if not is_stepped(fit.model, calendars := fit.panel._inputs.get("meetings")):
        return None
    return Passage(on_days(np.asarray(calendars)[rows], ends), np.floor(ends) - np.floor(starts))


def steps_of(model: Model, years: np.ndarray, passage: Passage | None = None) -> Moments:
    steps, index = np.unique(years, return_inverse=True)
    padded = lengthened(steps, bucket(len(steps), _FEWEST_STEPS))
    if passage is None:
        return jax.tree.map(lambda part: np.asarray(part)[index], _moments(model, padded))
    moments = _across_meetings(model, padded, *lengthened((index, passage), bucket(len(index), _FEWEST_STEPS)))
    return jax.tree.map(lambda part: np.asarray(part)[: len(index)], moments)


def carried(step: Moments, normal: Normal) -> Normal:
    """The exact mean and covariance of the state after each step: from one distribution, or from one a step."""
    means, shocks = step.given(normal.means)
    return Normal(means, step.matrix @ normal.covariances @ step.matrix.mT + shocks)


def normal_points(count: int, size: int, seed: int) -> np.ndarray:
    """At least `count` evenly spread standard normal points [point, size], with an exact mean and covariance."""
    from scipy.stats import qmc  # slow to import, and every fit imports this package

    power = int(np.ceil(np.log2(max(count, 8 * size)))) - 1
    half = scipy.special.ndtri(qmc.Sobol(size, bits=52, seed=seed).random_base2(power))
    points = np.concatenate([half, -half])
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T


def scattered(normal: Normal, points: np.ndarray) -> np.ndarray:
    """The points [date, point, factor] moved to each date's mean and covariance, which may be singular."""
    deviations = np.sqrt(np.diagonal(normal.covariances, axis1=1, axis2=2))
    scale = np.where(deviations > 0, deviations, 1.0)[:, :, None]
    values, vectors = np.linalg.eigh(normal.covariances / scale / scale.mT)
    # The symmetric root varies smoothly from date to date. A singular one's eigenvalues can round to just below zero.
    roots = scale * (vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :] @ vectors.mT)
    return normal.means[:, None, :] + points @ roots.mT


@jit(static=("instruments", "slopes"))
def _priced(
    model: Model,
    instruments: tuple[Instrument, ...],
    states: Float[Array, "dates points n"],
    dated: ByDate,
    slopes: bool,
) -> tuple[Array, Array | None, bool]:
    measurement = model.measurement(instruments, dated)

    def one_date(row: tuple[Array, PyTree]) -> tuple[Array, Array | None]:
        def quotes(point: Array) -> Array:
            return measurement.quotes(point, row[1])[measurement.slots]

        def both(point: Array) -> tuple[Array, Array]:
            return jax.jacfwd(lambda at: (quotes(at),) * 2, has_aux=True)(point)[::-1]

        at_once = min(len(row[0]), _POINTS_AT_ONCE)
        return jax.lax.map(both if slopes else lambda point: (quotes(point), None), row[0], batch_size=at_once)

    quotes, derivatives = jax.lax.map(one_date, (states, measurement.inputs))
    return quotes, derivatives, measurement.degree == 1


class Priced(NamedTuple):
    """The `quotes` [date, point, instrument]; any `slopes` in the factors, on one more axis; and if those are all."""

    quotes: np.ndarray
    slopes: np.ndarray
    linear: bool


def priced(
    model: Model, instruments: Sequence[Instrument], states: np.ndarray, dated: ByDate, slopes: bool = False
) -> Priced:
    """At `states` [date, point, factor]."""
    *found, linear = _priced(*model.anonymous(tuple(instruments)), lengthened(states), lengthened(dated), slopes)
    quotes, derivatives = jax.tree.map(lambda part: np.array(part)[: len(states)], found)
    require_finite(model, instruments, quotes, dated=True)
    return Priced(quotes, derivatives, bool(linear))
