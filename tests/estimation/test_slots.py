"""Futures that take turns in the filter have the likelihood of a column each."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import termjax as tj
from termjax.estimation.error_options import errors_from, values_among
from termjax.estimation.options import Options
from termjax.estimation.slots import in_turns
from termjax.estimation.stages import staged
from termjax.estimation.state_space import run_filter

MODEL = tj.models.Vasicek(kappa=0.4, theta=0.04, sigma=0.01, price_of_risk=-0.2)
DATES = pd.date_range("2023-01-04", periods=50, freq="7D")
SERIES = ["zero_2Y", *(f"future1M_2023-{month:02d}" for month in range(2, 13))]


@given(st.integers(0, 1000))
def test_every_quote_has_a_slot_and_there_are_no_more_than_the_series_alive(seed):
    random = np.random.default_rng(seed)
    first = random.integers(0, 30, 12)
    rows = np.arange(40)[:, None]
    seen = (rows >= first) & (rows < first + random.integers(0, 10, 12)) & (random.random((40, 12)) > 0.2)
    occupants = in_turns(seen)
    assert all(series in occupants[row] for row, series in np.argwhere(seen))
    alive = (seen.cumsum(axis=0) > 0) & (seen[::-1].cumsum(axis=0)[::-1] > 0)
    assert occupants.shape[1] == max(alive.sum(axis=1).max(), 1)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("persistence", [None, np.linspace(0.3, 0.9, len(SERIES))])
def test_the_filter_finds_what_it_would_with_a_column_each(persistence):
    dated = tj.Panel(DATES, ["zero_2Y"], np.zeros((50, 1))).with_fixings(
        pd.Series(0.04, pd.bdate_range("2022-12", "2024"))
    )
    panel = tj.simulate(MODEL, SERIES, dated, noise=3e-4)
    months = np.arange(1, 13) - DATES.month.to_numpy()[:, None]
    is_quoted = ((months < 3) | (np.arange(12) == 0)) & (np.random.default_rng(0).random(months.shape) > 0.1)
    panel = panel.with_values(np.where(is_quoted, panel.values, np.nan))
    chosen = {"noise": np.linspace(2e-4, 5e-4, len(SERIES)), "persistence": persistence, "volatility": "garch"}
    values = values_among(chosen, panel.names)
    problem = staged(MODEL, panel, None).problem(MODEL, Options.among(dict.fromkeys(values, "each")))
    assert problem.slots.occupants.shape == (50, 4)

    run = jax.jit(run_filter)
    plain = dataclasses.replace(problem, slots=None, dated=panel._by_date(panel.instruments))
    packed, whole = (run(MODEL, errors_from(values), own) for own in (problem, plain))
    np.testing.assert_allclose(packed.filtered.logliks, whole.filtered.logliks, rtol=1e-9)
    np.testing.assert_allclose(packed.filtered.innovations, whole.filtered.innovations, atol=1e-12)
    seen = np.isfinite(panel.values)
    for part in (
        lambda run: run.fitted,
        lambda run: run.filtered.innovation_variances,
        lambda run: run.joint.variances.errors.recent,
    ):
        np.testing.assert_allclose(np.asarray(part(packed))[seen], np.asarray(part(whole))[seen], rtol=1e-7, atol=1e-14)
