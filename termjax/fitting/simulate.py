"""Simulated panels."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from termjax.data.panel import Panel
from termjax.dynamics.paths import sample_path
from termjax.errors import InputError
from termjax.estimation.problem import checked_dt, checked_state, year_steps
from termjax.fitting.pure import checked_noise, require_finite
from termjax.instruments import Instrument, as_instruments
from termjax.modelling import Model
from termjax.modelling.entries import require_values
from termjax.modelling.model import quotes_along
from termjax.pricing.market import by_date

_FIRST_DATE = "2000-01-03"
_MOST_DATES = 1_000_000
_LONGEST_SUBSTEP = 1 / 200  # years, for laws that are not drawn exactly


def _dates(dates: int | Iterable[Any], dt: float | str) -> pd.DatetimeIndex:
    if not isinstance(dates, int | np.integer):
        index = pd.DatetimeIndex(list(dates))
        if not len(index) or not (index.is_monotonic_increasing and index.is_unique):
            raise InputError("The dates must be ascending and distinct, and there must be at least one.")
        return index
    if not 1 <= dates <= _MOST_DATES:
        raise InputError(f"The number of dates must be from 1 to {_MOST_DATES:,}, not {dates}.")
    first, count = np.datetime64(_FIRST_DATE), np.arange(dates)
    if isinstance(dt, str) or dt < 2 / 365:
        return pd.DatetimeIndex(np.busday_offset(first, count))
    return pd.DatetimeIndex(first + np.round(count * dt * 365.25).astype(int).astype("m8[D]"))


def _draw(model: Model, state: Array | None, steps: Array, key: PRNGKeyArray, substeps: int) -> Float[Array, "dates n"]:
    start = model.typical_state() if state is None else state
    return jnp.concatenate([start[None], sample_path(model.physical(), start, steps, key, substeps)])


_path = jax.jit(_draw, static_argnames="substeps")


def simulate(
    model: Model,
    instruments: Iterable[str | Instrument],
    dates: int | Iterable[Any],
    *,
    key: PRNGKeyArray | int = 0,
    noise: Any = 0.0,
    dt: float | str = "business",
    state: Any = None,
    return_states: bool = False,
) -> Any:
    """A `Panel` drawn from the model's physical law.

    Args:
        dates: the dates, or how many: weekdays from 2000-01-03, or days `dt` apart when that is longer.
        key: a JAX random key, or a seed.
        noise: the standard deviation of the pricing errors: one number, one a series, or a mapping by instrument.
        dt: as in `fit`.
        state: the factors on the first date; by default their long-run mean.
        return_states: return the panel and a DataFrame of the true factors.
    """
    require_values(model)
    chosen, dt = as_instruments(instruments), checked_dt(dt)
    index, deviation = _dates(dates, dt), checked_noise(noise, [one.name for one in chosen], allow_zero=True)
    path_key, noise_key = jax.random.split(jax.random.key(key) if isinstance(key, int | np.integer) else key)
    steps, law = year_steps(index, dt), jax.eval_shape(model.physical)
    exact = law.gaussian or not len(steps)
    substeps = 1 if exact else min(math.ceil(np.median(steps) / _LONGEST_SUBSTEP), 200)
    states = _path(model, None if state is None else checked_state(model, state), steps, path_key, substeps)
    quotes = np.asarray(quotes_along(model, chosen, states, by_date(chosen, index)))
    alive = [i for i, one in enumerate(chosen) if not one.is_price]  # a bond has no price once it has matured
    require_finite(model, tuple(chosen[i] for i in alive), quotes[:, alive])
    errors = np.asarray(jax.random.normal(noise_key, quotes.shape)) * np.asarray(deviation)
    panel = Panel(index, chosen, quotes + errors)
    if not return_states:
        return panel
    return panel, pd.DataFrame(np.array(states), index.rename("date"), list(model.factor_names()))
