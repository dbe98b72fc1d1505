"""Combinations of the quotes that a model prices without error.

The errors e are then the usual ones, with covariance R, conditioned on W e = 0. Their density is
N(e; R) / N(0; W R Wᵀ). So the filter sees W y as further quotes with next to no noise, and each date's likelihood is
divided by that second term. On a date that lacks one of a combination's quotes, that combination is dropped.

Errors that persist are conditioned on W e = 0 at every date together. The second term is then the likelihood of those
zeros, from a filter whose state is the errors.

Where the combinations tell every factor, the first date does only that, and its errors do not count. So it is in
Joslin, Singleton and Zhu (2011), whose slowest speed moves by 2% with that one date.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from termjax.compiling import jit
from termjax.estimation.moving_paths import moving_shocks
from termjax.estimation.problem import Problem
from termjax.filtering.kalman import Independent
from termjax.filtering.recursions import Filtered, Joint, Transition
from termjax.filtering.state_space import Errors, Observed, StateSpace
from termjax.filtering.update import Extended
from termjax.filtering.volatility import Garch
from termjax.instruments import Instrument
from termjax.linalg import inverse_and_logdet
from termjax.modelling import Model
from termjax.modelling.capabilities import PricedExactly
from termjax.tracing import is_plain, namespace

_NEXT_TO_NONE = 1e-7


class Exact(NamedTuple):
    """The further quotes by date, and their noise; the dates whose errors are `counted`, and what those gain."""

    weights: Float[Array, "exact instruments"]
    values: Float[Array, "dates exact"]
    noise: Float[np.ndarray, "exact"]
    counted: Bool[Array, "dates"]
    logliks: Float[Array, "dates"]


def combined(weights: Float[Array, "exact instruments"], quotes: Array) -> Array:
    """A quote of no weight may be NaN."""
    return jnp.sum(weights * jnp.where(weights != 0, quotes[..., None, :], 0.0), axis=-1)


def _of_errors(
    errors: Errors, weights: Array, combinations: Array, spans: Array | None = None
) -> tuple[Filtered, Joint]:
    """Filter the errors over their deviations, from their `combinations` by date."""
    count, m = weights.shape
    rho = (errors if spans is None else errors.over(spans[:, None])).correlation(np.array(1))[..., None]
    step = Transition(jnp.zeros(m), rho * np.eye(m), (1 - rho**2) * np.eye(m))
    none = Independent(np.full(count, _NEXT_TO_NONE), noise_free=tuple(range(count)))
    space = StateSpace((np.zeros(m), np.eye(m)), step, lambda unit, _: combined(weights, errors.deviation * unit), none)
    return space.filter(Observed(combinations), Extended())


def exact_weights(model: Model, instruments: Sequence[Instrument]) -> Array | None:
    return model.exact_combinations(instruments) if isinstance(model, PricedExactly) else None


def exact_rows(model: Model, problem: Problem, errors: Errors, spans: Array | None) -> Exact | None:
    if (weights := exact_weights(model, problem.instruments)) is None:
        return None
    gaps = jnp.isnan(problem.values)
    seen = ~(gaps[:, None] & (weights != 0)).any(axis=-1)
    values = jnp.where(seen, combined(weights, jnp.where(gaps, 0.0, problem.values)), jnp.nan)
    counted = (np.arange(len(seen)) > 0) | ~seen[0].all() | (len(weights) < len(model.factor_names()))
    if isinstance(errors, Independent):
        spread = 2 * math.pi * (weights * errors.deviation**2) @ weights.T
        spreads = jnp.where(seen[:, None] & seen[..., None], spread, np.eye(len(weights)))
        gains = counted * jax.vmap(inverse_and_logdet)(spreads)[1] / 2
    else:
        gains = -_of_errors(errors, weights, jnp.where(seen & counted[:, None], 0.0, jnp.nan), spans)[0].logliks
    return Exact(weights, values, np.full(len(weights), _NEXT_TO_NONE), counted, gains)


@jit
def _unit_errors(errors: Errors, key: PRNGKeyArray, years: Array, weights: Array | None) -> Float[Array, "rows m"]:
    shocks = jax.random.normal(key, (len(years) + 1, len(errors.deviation)))
    if isinstance(errors.volatility, Garch) and weights is None:
        shocks = moving_shocks(errors.volatility.errors, shocks, years)
    unit = errors.from_shocks(shocks)
    if weights is None:
        return unit
    scaled = weights * errors.deviation
    if isinstance(errors, Independent):
        return unit - unit @ jnp.linalg.pinv(scaled) @ scaled  # a quote may have no noise to begin with
    return unit - _of_errors(errors, weights, unit @ scaled.T)[1].smoothed(unit.shape[1])[0]


def drawn_errors(
    model: Model, instruments: Sequence[Instrument], errors: Errors, key: PRNGKeyArray, years: np.ndarray
) -> Array:
    """Pricing errors [date, instrument], on dates that are so many `years` apart."""
    is_noiseless = is_plain(errors.deviation) and not np.any(errors.deviation)
    unit = _unit_errors(errors, key, years, None if is_noiseless else exact_weights(model, instruments))
    return namespace(unit).asarray(unit) * errors.deviation
