"""Panels drawn from a fit, with its dates and gaps, for the bootstrap and for tests."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from termjax.analysis.distributions import passage_from
from termjax.analysis.later_variances import has_moving_volatility, recursion_of_shocks
from termjax.data.panel import Panel
from termjax.data.pytree import days_of
from termjax.dynamics.paths import distinct
from termjax.estimation.exact import drawn_errors
from termjax.estimation.moving_paths import moving_path, steady_path
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate, row_errors, stages_of
from termjax.modelling.quoting import quotes_along, require_finite


class Replicate(NamedTuple):
    """One stage's panel, with the factors and the pricing errors behind it."""

    panel: Panel
    states: np.ndarray
    errors: np.ndarray


def _path(fit: Estimate, key: PRNGKeyArray) -> pd.DataFrame:
    """Of all the factors, on the dates of every stage. Each starts where it was first filtered."""
    stages = stages_of(fit)
    dates = pd.DatetimeIndex(np.unique(np.concatenate([stage.panel.dates for stage in stages])))
    # Years a row mean nothing once a later stage has put rows of its own between the first one's.
    dt = stages[0].options.dt
    steps = year_steps(dates, dt if isinstance(dt, str) or len(dates) == len(stages[0].panel) else "calendar")
    state: dict[str, float] = {}
    for stage in reversed(stages):
        state |= zip(stage.model.factor_names(), stage.state_values[0], strict=True)
    start, days = np.array([state[name] for name in fit.model.factor_names()]), days_of(dates)
    passage = passage_from(fit, (fit.panel.dates.searchsorted(dates[1:], "right") - 1).clip(0), days[:-1], days[1:])
    if has_moving_volatility(fit) or passage is not None:
        path = moving_path(fit.model, *recursion_of_shocks(fit), start, distinct(steps), key, passage)
    else:
        path = steady_path(fit.model, start, steps, jax.random.split(key)[0])  # the key that `simulate` would use
    return pd.DataFrame(np.asarray(path), dates, fit.model.factor_names())


def replicated(fit: Estimate, key: PRNGKeyArray) -> list[Replicate]:
    """For each stage, from one path of all the factors. Where prices overflow along it, that is an `InputError`."""
    path_key, *noise_keys = jax.random.split(key, 1 + len(stages_of(fit)))
    path, replicates = _path(fit, path_key), []
    for stage, noise_key in zip(stages_of(fit), noise_keys, strict=True):
        panel, gaps = stage.panel, np.isnan(stage.panel.values)
        states = path.loc[panel.dates, list(stage.model.factor_names())].to_numpy()
        quotes = np.asarray(quotes_along(stage.model, panel.instruments, states, panel._by_date(panel.instruments)))
        require_finite(stage.model, panel.instruments, np.where(gaps, 0.0, quotes))
        years = year_steps(panel.dates, stage.options.dt)
        errors = np.where(
            gaps, np.nan, drawn_errors(stage.model, panel.instruments, row_errors(stage), noise_key, years)
        )
        replicates.append(Replicate(dataclasses.replace(panel, values=quotes + errors), states, errors))
    return replicates
