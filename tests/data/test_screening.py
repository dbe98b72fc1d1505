"""Wild values, found with no model."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import termjax as tj
from termjax.data import pace

NAMES = ["zero_1Y", "zero_2Y", "zero_5Y", "zero_10Y", "expected3M_1Y"]


def drawn(seed):
    """Yields whose volatility moves, with fat tails, and a survey on every tenth date."""
    random = np.random.default_rng(seed)
    shocks = random.standard_t(4, (300, 2)) * np.exp(np.cumsum(random.normal(0, 0.03, (300, 1)), axis=0))
    values = (
        0.05 + np.cumsum(shocks, axis=0) @ [[3e-4] * 5, [2e-4, 1e-4, 0, -1e-4, 0]] + random.normal(0, 1e-4, (300, 5))
    )
    values[np.arange(300) % 10 != 9, 4] = np.nan
    return tj.Panel(pd.bdate_range("2020", periods=300), NAMES, values)


@given(st.integers(0, 1000), st.integers(0, 29), st.integers(0, 4), st.sampled_from([10.0, 0.01, 100.0]))
def test_a_slip_is_found_on_any_date_and_nothing_else_is(seed, tenth, column, factor):
    panel, row = drawn(seed), 10 * tenth + 9
    np.testing.assert_array_equal(panel.clean("wild").values, panel.values)
    values = np.array(panel.values)
    values[row, column] *= factor
    cleaned = panel.with_values(values).clean("wild").values
    values[row, column] = np.nan
    np.testing.assert_array_equal(cleaned, values)


def test_a_level_that_shifts_and_a_curve_that_leaps_are_not_wild():
    values = np.array(drawn(0).values)
    values[100:, 0] += 0.01
    values[200, :4] += 0.02
    panel = drawn(0).with_values(values)
    np.testing.assert_array_equal(panel.clean("wild").values, values)


@pytest.mark.parametrize("name", ["spf_rates.csv", "spf_inflation.csv", "ust_zero_monthly_1961_2025.csv"])
def test_real_surveys_and_yields_have_none(data_dir, name):
    panel = tj.read_panel(data_dir / name, units="percent")
    np.testing.assert_array_equal(panel.clean("wild").values, panel.values)


@pytest.mark.parametrize("frequency", ["B", "W-WED", "ME", "MS", "QE"])
def test_a_hole_gets_the_dates_that_it_lacks(frequency):
    dates = pd.date_range("2019", periods=40, freq=frequency)
    usual = pace.usual_step(dates)
    assert pace.holes(dates, usual) == [] and pace.holes(dates.delete(range(5, 20)), usual) == [(dates[4], dates[20])]
    assert pace.across(dates[4], dates[20], usual) == list(dates[5:20])
