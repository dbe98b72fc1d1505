"""Combinations of the quotes that a model prices without error.

The errors e are then the usual independent ones, with covariance R, conditioned on W e = 0. Their density is
N(e; R) / N(0; W R Wᵀ). So the filter sees W y as further quotes with next to no noise, and each date's likelihood is
divided by that second term. On a date that lacks one of a combination's quotes, that combination is dropped.

Where the combinations tell every factor, the first date does only that, and its errors do not count. So it is in
Joslin, Singleton and Zhu (2011), whose slowest speed moves by 2% with that one date.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from termjax.errors import InputError
from termjax.estimation.problem import Problem
from termjax.instruments import Instrument
from termjax.linalg import inverse_and_logdet
from termjax.modelling import Model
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


def _weights(model: Model, instruments: Sequence[Instrument], persistence: Any) -> Any:
    weights = model.exact_combinations(instruments)
    if weights is not None and persistence is not None:
        raise InputError("Errors cannot persist where some quotes are priced exactly. Leave out persistence, or exact.")
    return weights


def exact_rows(model: Model, problem: Problem, noise: Any, persistence: Any) -> Exact | None:
    if (weights := _weights(model, problem.instruments, persistence)) is None:
        return None
    gaps = jnp.isnan(problem.values)
    seen = ~(gaps[:, None] & (weights != 0)).any(axis=-1)
    values = jnp.where(seen, combined(weights, jnp.where(gaps, 0.0, problem.values)), jnp.nan)
    spread = 2 * math.pi * (weights * noise**2) @ weights.T
    logdets = jax.vmap(inverse_and_logdet)(jnp.where(seen[:, None] & seen[..., None], spread, np.eye(len(weights))))[1]
    counted = (np.arange(len(seen)) > 0) | ~seen[0].all() | (len(weights) < len(model.factor_names()))
    return Exact(weights, values, np.full(len(weights), _NEXT_TO_NONE), counted, counted * logdets / 2)


def drawn_errors(model: Model, instruments: Sequence[Instrument], shocks: Any, noise: Any, persistence: Any) -> Any:
    """Pricing errors [date, instrument], from `shocks` of unit variance."""
    noiseless = is_plain(noise) and not np.any(noise)
    if noiseless or (weights := _weights(model, instruments, persistence)) is None:
        return shocks * noise
    xp = namespace(weights, shocks, noise)
    scaled = xp.asarray(weights) * noise
    return (shocks - shocks @ xp.linalg.pinv(scaled) @ scaled) * noise  # a quote may have no noise to begin with
