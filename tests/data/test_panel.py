import dataclasses
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from termjax.data.panel import Panel
from termjax.errors import InputError, TermjaxWarning
from termjax.instruments import Instrument

DATES = pd.bdate_range("2021-01-04", periods=60)


@pytest.fixture
def panel():
    values = 0.02 + 2e-4 * np.random.default_rng(0).normal(size=(60, 2)).cumsum(0)
    return Panel(DATES, ("swap_2Y", "ACME:cds_5Y"), values, loss=np.linspace(0.4, 0.7, 60))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dates": DATES[::-1]}, "ascending"),
        ({"dates": DATES[:1].append(DATES[:-1])}, "distinct"),
        ({"dates": DATES[:-1].insert(3, pd.NaT)}, "Row 4"),
        ({"instruments": ("swap_2Y", "swap_24M")}, "more than one column for swap_2Y"),
        ({"values": np.zeros((60, 3))}, "shape"),
        ({"values": np.full((60, 2), np.inf)}, "swap_2Y is infinite on 2021-01-04"),
        ({"loss": np.ones(3)}, "shape"),
        ({"loss": np.full(60, 60.0)}, "fraction"),
        ({"loss": np.zeros(60)}, "fraction"),
    ],
)
def test_invariants(panel, change, message):
    with pytest.raises(InputError, match=message):
        dataclasses.replace(panel, **change)


def test_a_panel_shares_no_memory_with_its_user():
    values = np.zeros((60, 1))
    panel = Panel(DATES, ("swap_2Y",), values)
    frame = panel.to_frame()
    values[0] = frame.iloc[1] = 1
    assert not panel.values.any()
    with pytest.raises(ValueError, match="read-only"):
        panel.values[0] = 1


def test_repr(panel):
    assert repr(panel) == "Panel(60 dates from 2021-01-04 to 2021-03-26; swap_2Y, ACME:cds_5Y)"


def test_select_includes_both_ends_and_carries_the_loss(panel):
    chosen = panel.select("2021-01-05", pd.Timestamp("2021-01-07"), ["ACME:CDS_60m", Instrument("swap", "2Y")])
    assert chosen.names == ["ACME:cds_5Y", "swap_2Y"]
    np.testing.assert_array_equal(chosen.values, panel.values[1:4, ::-1])
    np.testing.assert_array_equal(chosen.loss, panel.loss[1:4])
    assert list(panel.select("2021-02", "2021-02").dates) == list(DATES[DATES.month == 2])
    assert len(panel.select(end=2021)) == 60


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "01/02/2021"}, "YYYY-MM-DD"),
        ({"end": "2021-02-30"}, "YYYY-MM-DD"),
        ({"start": "2022"}, "runs from 2021-01-04"),
        ({"instruments": "swap_3Y"}, "Did you mean 'swap_2Y'"),
        ({"instruments": []}, "No instruments"),
    ],
)
def test_select_refuses(panel, arguments, message):
    with pytest.raises(InputError, match=message):
        panel.select(**arguments)


@pytest.mark.parametrize(("period", "rule"), [("week", "W"), ("month", "ME"), ("Wednesday", "W-WED")])
def test_resample_agrees_with_pandas_and_keeps_real_dates(panel, period, rule):
    fewer = panel.resample(period)
    np.testing.assert_array_equal(fewer.values, panel.to_frame().resample(rule).last())
    np.testing.assert_array_equal(fewer.values, panel.to_frame().loc[fewer.dates])
    np.testing.assert_array_equal(fewer.loss, panel.loss[DATES.isin(fewer.dates)])


def test_resample_passes_over_a_holiday(panel):
    values = panel.values.copy()
    values[4] = np.nan
    assert dataclasses.replace(panel, values=values).resample("week").dates[0] == pd.Timestamp("2021-01-07")


def test_a_loss_rate_holds_until_the_next(panel):
    rates = pd.Series({"2021-01-06": 0.5, "2020-12-31": 0.6})
    assert list(panel.with_loss(rates).loss[:4]) == [0.6, 0.6, 0.5, 0.5]
    with pytest.raises(InputError, match="no loss rate on or before 2021-01-04"):
        panel.with_loss(rates[:1])


def test_quality_finds_planted_faults_and_clean_removes_only_those(panel):
    values = panel.values.copy()
    values[:5, 0] = values[50:53, 0] = np.nan
    values[20, 0] += 0.01
    values[35:, 0] += 0.01  # a jump that lasts is no spike
    values[10:22, 1] = values[10, 1]
    faulty = dataclasses.replace(panel, values=values)
    table = faulty.quality()
    assert table[["quotes", "gaps", "stale", "spikes"]].to_numpy().tolist() == [[52, 3, 0, 1], [60, 0, 11, 0]]
    assert table.loc["swap_2Y", ["first", "last", "first_spike"]].tolist() == list(DATES[[5, 59, 20]])
    values[20, 0] = np.nan
    np.testing.assert_array_equal(faulty.clean("spikes").values, values)
    values[11:22, 1] = np.nan
    np.testing.assert_array_equal(faulty.clean().values, values)


def test_quality_of_almost_nothing():
    assert Panel(DATES[:1], ("swap_2Y", "swap_5Y"), [[0.01, np.nan]]).quality()["quotes"].tolist() == [1, 0]


def test_from_frame_keeps_instruments_and_empty_rows():
    @dataclasses.dataclass(frozen=True)
    class Forward(Instrument):
        pass

    annual, forward = Instrument("swap", "5Y", frequency=1), Forward("forward", "1Y")
    frame = pd.DataFrame({"Date": ["2021-01-05", "2021-01-04"], annual: [5.89, None], forward: [120, None]})
    panel = Panel.from_frame(frame, {"default": "percent", "forward": "bp"})
    assert panel.instruments[0] is annual
    assert panel.instruments[1] is forward
    np.testing.assert_allclose(panel.values, [[np.nan, np.nan], [0.0589, 0.012]], rtol=1e-15)


@pytest.mark.parametrize(
    "index",
    [DATES[:2].tz_localize("Asia/Tokyo"), DATES[:2] + pd.Timedelta("17h"), DATES[:2].date, DATES[:2].to_period("D")],
)
def test_from_frame_takes_calendar_days(index):
    assert list(Panel.from_frame(pd.DataFrame({"swap_2Y": [1, 2]}, index), "percent").dates) == list(DATES[:2])


@pytest.mark.parametrize(
    ("index", "values", "units", "message"),
    [
        (None, [1, 2], "percent", "no dates"),
        (["01/02/2021", "01/03/2021"], [1, 2], "percent", "YYYY-MM-DD"),
        (DATES[[0, 0]], [1, 2], "percent", "two rows"),
        (DATES[:2], [1, "oops"], "percent", "'oops' for swap_2Y on 2021-01-05"),
        (DATES[:2], [1, 2], None, "units"),
        (DATES[:2], [1, 2], "pct", "Unknown units"),
        (DATES[:2], [1, 2], {"swop": "bp"}, "Did you mean 'swap'"),
        (DATES[:2], [4, 5], "decimal", "implausible"),
    ],
)
def test_from_frame_refuses(index, values, units, message):
    with pytest.raises(InputError, match=message):
        Panel.from_frame(pd.DataFrame({"swap_2Y": values}, index), units)


def test_from_frame_questions_low_levels(panel):
    with pytest.warns(TermjaxWarning, match="implausibly low"):
        Panel.from_frame(panel.to_frame()[["swap_2Y"]], "percent")


def test_reading_needs_no_jax():
    code = "import sys, termjax.data.readers.read; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
