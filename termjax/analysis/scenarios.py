"""Laws of the state at later times, clouds of points that stand for them, and the quotes at those points."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import special

from termjax.analysis.state_laws import Law
from termjax.dynamics.moments import Moments, step_moments
from termjax.errors import InputError, listing
from termjax.instruments import Instrument
from termjax.modelling import Model
from termjax.pricing.market import ByDate, by_date

_STEPS_IN_A_BLOCK = 64
_POINTS_AT_ONCE = 32  # since one first-passage quote takes megabytes


@jax.jit
def _moments(model: Model, years: Float[Array, "steps"]) -> Moments:
    return step_moments(model.physical(), years)


def _moments_after(model: Model, years: np.ndarray) -> Moments:
    """The physical law's moments. Distinct steps are solved once, padded so that calls share a compilation."""
    steps, index = np.unique(years, return_inverse=True)
    padded = np.pad(steps, (0, -len(steps) % _STEPS_IN_A_BLOCK), mode="edge")
    return jax.tree.map(lambda part: np.asarray(part)[index], _moments(model, padded))


def carried(model: Model, law: Law, years: np.ndarray) -> Law:
    """The exact mean and covariance of the state `years` later: for one law, or for one a step."""
    step = _moments_after(model, years)
    means, shocks = step.given(law.means)
    return Law(means, step.matrix @ law.covariances @ step.matrix.mT + shocks)


def normal_points(count: int, size: int, seed: int) -> np.ndarray:
    """At least `count` evenly spread standard normal points [point, size], with an exact mean and covariance."""
    from scipy.stats import qmc  # slow to import, and every fit imports this package

    power = int(np.ceil(np.log2(max(count, 8 * size)))) - 1
    half = special.ndtri(qmc.Sobol(size, bits=52, seed=seed).random_base2(power))
    points = np.concatenate([half, -half])
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T


def scattered(law: Law, points: np.ndarray) -> np.ndarray:
    """The points [date, point, factor] moved to each date's mean and covariance, which may be singular."""
    deviations = np.sqrt(np.diagonal(law.covariances, axis1=1, axis2=2))
    scale = np.where(deviations > 0, deviations, 1.0)[:, :, None]
    values, vectors = np.linalg.eigh(law.covariances / scale / scale.mT)
    # The symmetric root varies smoothly from date to date. A singular law's eigenvalues can round to just below zero.
    roots = scale * (vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :] @ vectors.mT)
    return law.means[:, None, :] + points @ roots.mT


@functools.partial(jax.jit, static_argnames="instruments")
def _priced(
    model: Model, instruments: tuple[Instrument, ...], states: Float[Array, "dates points n"], dated: ByDate
) -> tuple[Float[Array, "dates points instruments"], Any]:
    measurement = model.to_market().measure(instruments, dated)

    def one_date(row: tuple[Array, Any]) -> Array:
        at_once = min(len(row[0]), _POINTS_AT_ONCE)
        return jax.lax.map(
            lambda state: measurement.quotes(state, row[1])[measurement.slots], row[0], batch_size=at_once
        )

    return jax.lax.map(one_date, (states, measurement.inputs)), measurement.degree == 1


def priced(
    model: Model, instruments: Sequence[Instrument], states: np.ndarray, dates: pd.DatetimeIndex, loss: Any = None
) -> tuple[np.ndarray, bool]:
    """The quotes [date, point, instrument] at `states` [date, point, factor], and whether they are linear in those."""
    found, linear = _priced(*model.anonymous(tuple(instruments)), states, by_date(instruments, dates, loss))
    quotes = np.array(found)
    finite = np.isfinite(quotes).all(axis=(0, 1))
    # A bond has no price once it has matured, and that is no error.
    if broken := [one.name for one, ok in zip(instruments, finite, strict=True) if not ok and not one.is_price]:
        cause = model.inadmissible() or "The prices overflow or explode. Try a shorter tenor or horizon."
        raise InputError(f"There is no finite price for {listing(broken)}. {cause}")
    return quotes, bool(linear)
