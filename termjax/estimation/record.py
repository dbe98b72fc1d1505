"""What an estimation returns."""

import dataclasses

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array

from termjax.data.arrivals import Arrivals
from termjax.data.panel import Panel, market_columns
from termjax.errors import InputError
from termjax.estimation.error_options import MOST_PERSISTENCE, error_paths, errors_from
from termjax.estimation.options import Options
from termjax.estimation.problem import year_steps
from termjax.estimation.status import POLISHED, Status, is_converged, status_text
from termjax.estimation.ties import leaders
from termjax.filtering.state_space import Errors
from termjax.instruments import Instrument
from termjax.instruments.inputs import Inputs, from_table
from termjax.modelling import Model
from termjax.modelling.entries import flat, with_flat
from termjax.modelling.model import has_bound
from termjax.pytrees import with_numbers

Reading = dict[str, str | list[str]]
_SAME_STEP = 0.2  # of a period. Month ends lie from 26 to 35 days apart


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A plain record of a finished estimation.

    Attributes:
        model: the model at the estimates.
        panel: the quotes that were used.
        options: as they were passed, with the grouping of the noises filled in.
        given: the earlier stage, if there is one.
        converged, at_kink: whether the gradient test was met, and whether only by gradients that cancel.
        status: how the search ended, in words.
        notes: what the reader should know, one remark each.
        evaluations: how many times the search computed the likelihood.
        noise_values: each of the errors' entries by its path, the noises first.
        free_names: the paths of the estimated entries, which label the rows and columns of `covariances`.
        bound_names: those of them that ended at a bound.
        covariances: by type, in natural units, with NaN where there is no standard error.
        covariance_type: the one that is reported.
        loglik_values, state_values, fitted_values: by date, the log-likelihood, the filtered and the known factors,
            and the quotes that those imply.
        extended: whether dates were added, or the speeds corrected, without estimating again.
        priors: by label, each one's `mean` and `deviation`, and its target's `estimate`, `std_error` and `weight`.
        whole_covariances: where some entries are not identified, the covariances without their NaN. A direction that
            the data say nothing about has a wide spread there, so that a combination which they do know keeps its own.
        state_slopes: [free, 1 + factor, factor], the change in the filtered factors for a unit of each estimate, as
            an affine function of those factors. A fit from an early release has none.
        influences: [date or prior, free], each one's pull on the estimates. They are not saved.
        _arrivals: what has come since the estimation, if anything has.
        _reading: the options with which a command read the quotes, by name.
        _standardised: [date, series], each one-step forecast error over its deviation. They are not saved.
        _period: the years that the errors' persistence is for, if rows that are added scale it to their own steps.
        _follows_floor: whether the panel's lower bound by date is made from its quotes, and so from later ones too.
        _pace: "month" or "week", if its estimates come from the ends of those alone, whatever other dates it has.
        _corrected: whether its speeds have been corrected for their bias.
    """

    model: Model
    panel: Panel
    options: Options
    given: "Estimate | None"
    converged: bool
    status: str
    notes: tuple[str, ...]
    evaluations: int
    noise_values: dict[str, float]
    free_names: tuple[str, ...]
    bound_names: tuple[str, ...]
    covariances: dict[str, np.ndarray]
    covariance_type: str
    loglik_values: np.ndarray
    state_values: np.ndarray
    fitted_values: np.ndarray
    at_kink: bool = False
    extended: bool = False
    priors: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)
    whole_covariances: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    state_slopes: np.ndarray | None = None
    influences: np.ndarray | None = None
    _arrivals: Arrivals | None = None
    _reading: Reading = dataclasses.field(default_factory=dict)
    _standardised: np.ndarray | None = None
    _period: float | None = None
    _follows_floor: bool = False
    _pace: str | None = None
    _corrected: bool = False

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, summed over the dates."""
        return float(np.sum(self.loglik_values))


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """What else a `Found` needs to become a fit. Any two with the same inputs by date compare equal, so that results
    of other names and options have one structure. `options` is None if JAX was tracing some, or the earlier stage.
    """

    instruments: tuple[Instrument, ...]
    inputs: tuple[str, ...]
    options: Options | None
    given: "Estimate | Found | None"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin) and other.inputs == self.inputs

    def __hash__(self) -> int:
        return hash(self.inputs)


class Found(eqx.Module):
    """The result of `estimate`, as a pytree of arrays.

    Attributes:
        model, noise, persistence, volatility: the estimates. The last two are None unless they were asked for.
        loglik: the log-likelihood there.
        states: the filtered factors [date, factor], an earlier stage's included; NaN on dates beyond its reach.
        status: 1 converged, 2 converged at a kink, and above that a failure, which `message` explains.
        distance: from a stationary point, in standard errors.
        evaluations: of the likelihood, before the Newton steps.
    """

    model: Model
    noise: Array
    loglik: Array
    states: Array
    status: Array
    distance: Array
    evaluations: Array
    _days: Array = eqx.field(repr=False)  # NaN where the states are
    persistence: Array | None
    _quotes: Array = eqx.field(repr=False)  # and then the inputs by date
    _origin: Origin = eqx.field(static=True, repr=False)
    volatility: dict[str, Array] | None = None

    __repr__ = with_numbers

    @property
    def _inputs(self) -> Inputs:
        return from_table(self._quotes, self._origin.inputs)

    @property
    def converged(self) -> Array:
        return is_converged(self.status)

    @property
    def message(self) -> str | list:
        """The status in words, outside any transformation; after `vmap`, a list."""

        def text(status: int, distance: float, evaluations: int) -> str:
            rough = status == Status.AT_KINK or (status == Status.CONVERGED and distance > POLISHED)
            caution = ". The likelihood is not smooth here, so check any derivative against refits"
            return status_text(status, distance, evaluations) + caution * bool(rough)

        return np.vectorize(text, [object])(*map(np.asarray, (self.status, self.distance, self.evaluations))).tolist()


def qualified(status: str, extended: bool, arrivals: Arrivals | None) -> str:
    """A fit's status, to stand beside dates that it may not have been estimated on."""
    if not extended or arrivals is None:
        return status
    return f"estimated on the dates to {arrivals.estimated_to:%Y-%m-%d} ({status}), and only filtered since"


def estimated_to(estimate: Estimate) -> pd.Timestamp:
    """The last of the dates that the parameters come from."""
    return estimate._arrivals.estimated_to if estimate._arrivals else estimate.panel.dates[-1]


def estimated_rows(estimate: Estimate) -> np.ndarray:
    return estimate.panel.dates <= estimated_to(estimate)


def stages_of(estimate: Estimate | None) -> list[Estimate]:
    """The first stage, and each later one up to this."""
    return [] if estimate is None else [*stages_of(estimate.given), estimate]


def all_entries(estimate: Estimate) -> dict[str, float]:
    """Every parameter and noise by its path, in the order of a `Space`."""
    return dict(zip(estimate.model.entry_names(), flat(estimate.model).tolist(), strict=True)) | estimate.noise_values


def with_all_entries(estimate: Estimate, values: np.ndarray) -> Estimate:
    """With other values of `all_entries`, and all else as it was."""
    of_model, of_errors = np.split(np.asarray(values), [-len(estimate.noise_values)])
    noises = dict(zip(estimate.noise_values, of_errors.tolist(), strict=True))
    return dataclasses.replace(estimate, model=with_flat(estimate.model, of_model), noise_values=noises)


def series_values(estimate: Estimate) -> dict[str, np.ndarray]:
    """Each series' noise, and its value of each option on the errors."""
    paths = error_paths(estimate.panel.instruments, estimate.options.of_errors)
    return {name: np.array([estimate.noise_values[path] for path in own]) for name, own in paths.items()}


def series_noises(estimate: Estimate) -> dict[str, float]:
    return dict(zip(estimate.panel.names, series_values(estimate)["noise"].tolist(), strict=True))


def errors_of(estimate: Estimate) -> Errors:
    return errors_from(series_values(estimate))


def spans_of(estimate: Estimate, years: np.ndarray) -> np.ndarray | None:
    """These steps as multiples of the one that the persistence is for; or None if each counts as one."""
    if estimate._period is None or not estimate.extended:
        return None
    spans = years / estimate._period
    if has_bound(estimate.model):
        # Errors that hardly ever fade would add up what the filter's straight lines miss at the floor, without limit.
        most = series_values(estimate)["persistence"][market_columns(estimate.panel.instruments)].max()
        spans = np.maximum(spans, np.log(MOST_PERSISTENCE) / np.log(np.clip(most, 0.01, MOST_PERSISTENCE)))
    return np.where(np.abs(spans - 1) < _SAME_STEP, 1.0, spans)


def row_errors(estimate: Estimate) -> Errors:
    """The errors, with the persistence of the panel's usual step."""
    span = spans_of(estimate, np.median(year_steps(estimate.panel.dates, estimate.options.dt)))
    return errors_of(estimate) if span is None else errors_of(estimate).over(span)


def ties_of(estimate: Estimate) -> dict[str, str]:
    """Each follower's leader, in this stage."""
    return leaders(list(all_entries(estimate)), estimate.options.tie) if estimate.options.tie else {}


def require_fit(fit: object) -> None:
    if not isinstance(fit, Estimate):
        raise InputError(f"Expected a fit, from termjax.fit or load_fit, not {type(fit).__name__}.")


def require_given(given: object) -> None:
    if not isinstance(given, Estimate | Found | None):
        raise InputError("given= takes an earlier fit. To use a saved one, pass load_fit(folder).")
