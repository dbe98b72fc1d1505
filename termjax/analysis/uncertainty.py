"""How uncertain any result of a fit is, on account of its parameters and of its factors.

Every such answer is a variance over weighted `Points`. Under the delta method those lie a little way along each axis of
the parameters' covariance, and the factors are filtered again at each, since a change in a loading is largely undone by
a change in its factor. The bias of the physical speeds counts as one more axis.
A posterior's answers are in `posterior.draws`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Array

from termjax.analysis.distributions import Normal, own_pass, run_pass, scattered, state_distribution
from termjax.analysis.inference import Covariance, as_matrix
from termjax.compiling import jit
from termjax.errors import NoBandsWarning, warn
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate, all_entries, estimated_rows, stages_of, ties_of, with_all_entries
from termjax.estimation.reported import standard_errors, trusted_kind
from termjax.estimation.sampling.record import Sampled
from termjax.estimation.stages import known_rows
from termjax.memo import memoised
from termjax.modelling import Model
from termjax.modelling.capabilities import ANCHOR, SingleName
from termjax.modelling.entries import entries, with_entries
from termjax.modelling.structure import shape_of
from termjax.tracing import T, U

STEP = 1e-5  # standard errors
_ROUNDING = 1e-9  # what a `STEP` makes of a result that it does not move
_SLOWEST, _FASTEST = 1e-6, 100.0  # speeds a year

Axis = Mapping[str, float]  # a move of one standard error, by path
Result = Callable[[Model, np.ndarray], np.ndarray]  # from a model and factors [date, factor]


@dataclasses.dataclass(frozen=True)
class Points(Generic[T]):
    """The estimates and points about them, in any form. `others` is None where there are no standard errors."""

    centre: T
    others: list[T] | None
    weight: float = STEP**-2

    def map(self, function: Callable[[T], U]) -> "Points[U]":
        others = None if self.others is None else list(map(function, self.others))
        return Points(function(self.centre), others, self.weight)

    def propagate(self, function: Callable[[T], Array]) -> tuple[np.ndarray, np.ndarray]:
        """The function at the estimates, and its variance."""
        value = function(self.centre)
        if self.others is None:
            return value, np.nan * value
        return value, self.weight * sum(((function(point) - value) ** 2 for point in self.others), 0.0 * value)


class Perturbed(NamedTuple):
    """A model, and the factors [date, factor] that go with it."""

    model: Model
    states: np.ndarray


Cases = list[Points[Perturbed]]  # for each stage from the last, with the bias as its last point


def axes_of(fit: Estimate, covariance: Covariance = None) -> Points[Axis]:
    """Independent moves: this stage's own, unless the covariance covers earlier ones. A bound holds its entry."""
    kind = trusted_kind(fit) if covariance is None else covariance
    if isinstance(kind, str) and kind in fit.covariances:
        matrix, labels = fit.whole_covariances.get(kind, fit.covariances[kind]), np.array(fit.free_names, dtype=str)
    else:
        table = as_matrix(fit, kind)
        matrix, labels = table.to_numpy(), np.array(table.index, dtype=str)
    variances, bound = np.diag(matrix), [name for stage in stages_of(fit) for name in stage.bound_names]
    if (~np.isfinite(variances) & ~np.isin(labels, bound)).any():
        return Points({}, None)
    scale = np.sqrt(variances[moving := (variances > 0) & (variances < np.inf)])
    values, vectors = np.linalg.eigh(matrix[np.ix_(moving, moving)] / scale / scale[:, None])
    moves = (vectors * np.sqrt(values.clip(min=0.0)))[:, values > 1e-15].T * scale
    return Points({}, [dict(zip(labels[moving].tolist(), move.tolist(), strict=True)) for move in moves])


def has_bands(fit: Estimate, covariance: Covariance = None) -> bool:
    return isinstance(fit, Sampled) or axes_of(fit, covariance).others is not None


def moved(fit: Estimate, axis: Axis, inherited: Axis | None = None) -> Estimate:
    """The fit with its entries a `STEP` along an axis, and any `inherited` values in place of its own."""
    values = {
        name: (inherited or {}).get(name, own + STEP * axis.get(name, 0.0)) for name, own in all_entries(fit).items()
    }
    values |= {name: values[leader] for name, leader in ties_of(fit).items()}
    return with_all_entries(fit, np.array(list(values.values())))


@jit(optimise=False)
def _speed(model: Model) -> Array:
    return model.physical().local_moments()[1]


@jit(optimise=False)
def _shocks(model: Model) -> Array:
    return (model.physical().volatility ** 2).sum(axis=1)


def speeds_of(matrix: np.ndarray, triangular: bool) -> np.ndarray:
    """The real parts of its eigenvalues: by factor if it is triangular, and otherwise ascending."""
    return np.diag(matrix) if triangular else np.sort(np.linalg.eigvals(matrix).real)


def is_triangular(matrix: np.ndarray) -> bool:
    return not (np.triu(matrix, 1).any() and np.tril(matrix, -1).any())


def _with_bias(fit: Estimate, points: Points[Axis]) -> Points[Axis]:
    """The axes, and one more for the small-sample bias of the physical speeds, which is as large as their spread.

    A speed κ that only T years of history tell has a variance of 2κ/T, and is too high by about 4/T. That is twice
    the variance over κ, which rightly vanishes where prices tell the speed. The rest move as they correlate with it.
    """
    if not (axes := points.others):
        return points
    matrices = [np.asarray(_speed(moved(fit, axis).model)) for axis in (points.centre, *axes)]
    triangular = all(map(is_triangular, matrices))
    speeds, *others = (speeds_of(matrix, triangular) for matrix in matrices)
    slopes = (np.array(others) - speeds) / STEP
    variances = np.sum(slopes**2, axis=0)
    told = (speeds > 0) & (variances > 0)
    weights = slopes[:, told] @ np.minimum(2 / speeds[told], speeds[told] / variances[told])  # never past a unit root
    return Points({}, [*axes, {name: float(weights @ [axis[name] for axis in axes]) for name in axes[0]}])


def _refiltered(fit: Estimate, owner: Estimate, smoothed: bool, axis: Axis) -> Perturbed:
    """Along an axis of the stage `owner`. Errors have the same paths in every stage, and only that one's move."""
    own = axis if fit is owner else {name: move for name, move in axis.items() if name not in fit.noise_values}
    problem, seen = own_pass(fit)
    states, inherited = np.zeros_like(seen.states), None
    if fit.given is not None:
        model, earlier = _refiltered(fit.given, owner, smoothed, axis)
        states[:, list(problem.known_factors)] = known = earlier[known_rows(fit.panel, fit.given)[0]]
        problem, inherited = dataclasses.replace(problem, known=known), entries(model)
    other = moved(fit, own, inherited)
    if fit.given is not None or all_entries(other) != all_entries(fit):
        seen = run_pass(other, problem)
    new = np.setdiff1d(np.arange(states.shape[1]), problem.known_factors)
    states[:, new] = (seen.smoothed if smoothed else seen.filtered).means
    return Perturbed(other.model, states)


@memoised
def _perturbed(fit: Estimate, covariance: Covariance, smoothed: bool) -> Cases:
    cases, of_earlier = [], covariance if isinstance(covariance, str) else None
    for stage in [fit] if of_earlier == "staged" else reversed(stages_of(fit)):
        axes = _with_bias(stage, axes_of(stage, covariance if stage is fit else of_earlier))
        cases.append(axes.map(functools.partial(_refiltered, fit, stage, smoothed)))
    return cases


def perturbed(fit: Estimate, covariance: Covariance = None, smoothed: bool = False) -> Cases:
    if (cases := _perturbed(fit, covariance, smoothed))[0].others is None:
        warn(
            "There are no bands, since under this covariance some estimates have no standard error. See the fit's "
            "notes, and hold those that are not identified with fix=.",
            NoBandsWarning,
        )
    return cases


def perturbed_quickly(fit: Estimate) -> Points[Perturbed]:
    """For this stage's averages over the dates. It needs no filter, if the fit knows how its factors move."""
    design = np.column_stack([np.ones(len(fit.panel)), fit.state_values])

    def along(axis: Axis) -> Perturbed:
        if not axis:
            return Perturbed(fit.model, fit.state_values)
        if fit.state_slopes is None:
            return _refiltered(fit, fit, False, axis)
        slopes = np.tensordot([axis.get(name, 0.0) for name in fit.free_names], fit.state_slopes, 1)
        return Perturbed(moved(fit, axis).model, fit.state_values + STEP * design @ slopes)

    return _with_bias(fit, axes_of(fit)).map(along)


def from_parameters(result: Result, stages: Cases) -> Array:
    """The result's variance; NaN where there are no standard errors.

    Each number owes it to the last stage that moves it, which takes those before as known. To move them alone would
    overstate it many times, since the later estimates would follow and undo most of that.
    """
    variance = np.zeros(())
    for points in stages:
        if not np.any(unmoved := variance < _ROUNDING**2):
            break
        variance = np.where(unmoved, points.propagate(lambda point: result(*point))[1], variance)
    return variance


def without_bias(result: Result, stages: Cases) -> Array:
    """How a result would change, to first order, if the last stage's speeds had no bias."""
    others = stages[0].others if stages else None
    return (result(*stages[0].centre) - result(*others[-1])) / STEP if others else 0.0


def slopes_in_factors(result: Result, model: Model, normal: Normal) -> tuple[np.ndarray, np.ndarray]:
    """Axes [date, axis, factor] of the factors' distribution, and the result's change [axis, date, ...] along each."""
    axes = scattered(normal, np.eye(normal.means.shape[1])) - normal.means[:, None]
    moves = [result(model, normal.means + axis) - result(model, normal.means - axis) for axis in axes.swapaxes(0, 1)]
    return axes, np.array(moves) / 2


def deviation(fit: Estimate, result: Result, covariance: Covariance, smoothed: bool) -> np.ndarray:
    """The standard deviation of a result [date, ...] that each date has from its own factors."""
    of_factors = np.sum(slopes_in_factors(result, fit.model, state_distribution(fit, smoothed))[1] ** 2, axis=0)
    return np.sqrt(of_factors + from_parameters(result, perturbed(fit, covariance, smoothed)))


def _left_in_mean(span: float) -> float:
    """The share of a factor's stationary variance that its mean over T years keeps, for a `span` of κT."""
    return 2 * (1 + np.expm1(-span) / span) / span


def _other_drifts(fit: Estimate, model: SingleName, width: float) -> Iterator[Model]:
    """The model with each physical speed, and each anchored mean, so many standard errors to either side."""
    rows = estimated_rows(fit)
    speeds, years = (
        np.maximum(np.asarray(model.kappa), _SLOWEST),
        year_steps(fit.panel.dates[rows], fit.options.dt).sum(),
    )
    is_gaussian, shocks = shape_of(fit.model, "physical").gaussian, np.asarray(_shocks(fit.model))
    levels = np.ones(len(speeds)) if is_gaussian else np.maximum(fit.state_values[rows].mean(axis=0), _ROUNDING)
    # A Gaussian factor's path tells no more of its speed than the filter has found.
    least, values = shocks / (levels * years) * (not is_gaussian), entries(fit.model)
    for stage in stages_of(fit):
        reported = standard_errors(stage, trusted_kind(stage))
        for i, speed in enumerate(speeds):
            if (name := f"kappa[{i}]") in stage.free_names:
                variance = np.fmax(reported[name] ** 2, 0.0 if name in stage.priors else least[i])
                half = width * np.sqrt(variance + min(2 * variance / speed, speed) ** 2)
                for end in np.clip([speed - half, speed + half], _SLOWEST, max(_FASTEST, speed)):
                    yield model.at_speeds(np.where(np.arange(len(speeds)) == i, end, speeds))
            name = f"theta[{i}]"
            if f"{ANCHOR}.{name}" in stage.priors:
                half = width * np.sqrt(shocks[i] * levels[i] / (2 * speed) * _left_in_mean(speed * years))
                for end in np.maximum(values[name] + np.array([-half, half]), -np.inf if is_gaussian else 0.0):
                    yield with_entries(fit.model, {name: end})


def from_speeds(fit: Estimate, result: Result, states: np.ndarray, width: float) -> tuple[Array, Array]:
    """How far a result falls and rises as the physical drifts move by so many standard errors, for a `SingleName`.

    Expected hazards go as one over a speed, so a speed that comes out high would get a narrow band from its slope.
    By Girsanov's theorem a square-root factor's whole path tells its speed only to a variance of σ² / ∫x dt. So
    without a prior, no less is used. The bias is as in `_with_bias`. An anchored mean has the error of the sample's,
    which no standard error includes.
    """
    if not isinstance(model := fit.model, SingleName):
        return 0.0, 0.0
    centre = result(fit.model, states)
    moves = [np.zeros(()), *(result(other, states) - centre for other in _other_drifts(fit, model, width))]
    fall, rise = (np.sqrt(sum(np.maximum(side * move, 0.0) ** 2 for move in moves)) for side in (-1, 1))
    return fall, rise
