"""`Fit.extend`: what it takes in, what it leaves out, and what it says."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments import screening
from termjax.analysis.extension import refiltered

pytestmark = pytest.mark.slow
MODEL = tj.models.Vasicek()


@pytest.fixture(scope="module")
def whole(draw):
    return draw(0, 126)


@pytest.fixture(scope="module")
def fit(whole):
    return tj.fit(MODEL, whole.select(end=whole.dates[119]))


def edited(panel, row, columns, change):
    values = np.array(panel.values)
    values[row, columns] = change(values[row, columns])
    return panel.with_values(values)


def filtered(fit, panel):
    """The log-likelihood by another way in, which takes the panel as it is."""
    return pytest.approx(tj.loglik(fit.model, panel, noise=fit.noise, dt=fit.options.dt).item(), abs=1e-7)


def test_late_values_and_skipped_dates_fill_their_gaps(fit, whole):
    first = fit.extend(edited(whole, 121, 0, lambda _: np.nan)._rows(np.array([120, 121, 124, 125])))
    with pytest.warns(tj.TermjaxWarning, match="Filled in 7 late values"):
        second = first.extend(whole)
    assert second.loglik == filtered(fit, whole) and second.notes == fit.extend(whole).notes
    assert "estimated on the dates to 2020-06-16 (converged" in second.summary()
    with pytest.raises(tj.InputError, match="no quote"):
        second.extend(whole)


def test_dates_before_the_sample_and_between_its_rows_stay_out(whole, fit):
    weekly = dataclasses.replace(fit, panel=fit.panel.select(start="2020-02").resample("tuesday"))
    assert weekly.extend(whole).panel.dates.equals(weekly.panel.dates.append(whole.dates[120:]))


def test_quotes_fill_the_dates_before_a_survey_that_ends_the_sample(whole):
    frame = whole.to_frame().assign(expected3M_1Y=whole.to_frame()["zero_1Y"][4::5])
    early = frame[:125].copy()
    early.iloc[118:, :3] = np.nan
    longer = tj.fit(MODEL, tj.Panel.from_frame(early.dropna(how="all"), "decimal"))
    with pytest.warns(tj.TermjaxWarning, match="21 late values"):
        longer = longer.extend(tj.Panel.from_frame(frame, "decimal"))
    np.testing.assert_array_equal(longer.panel.values, frame)


@pytest.mark.parametrize(
    "note", ["Extended without estimating again: the dates to {}.", "Estimated on 9 month ends to {} of"]
)
def test_a_mistyped_date_that_an_earlier_release_took_in_goes_at_the_next_update(fit, whole, note, tmp_path):
    taken = tj.Panel([*fit.panel.dates, pd.Timestamp("2152-06-17")], whole.names, whole.values[:121])
    refiltered(fit, taken, None, note.format("2020-06-16")).save(tmp_path)
    with pytest.warns(tj.TermjaxWarning) as said:
        assert tj.load_fit(tmp_path).extend(whole).loglik == filtered(fit, whole)
    assert "date looks mistyped" in str(said[0].message)


def test_a_changed_quote_is_refused_unless_it_is_a_revision(fit):
    changed = edited(fit.panel, 50, 1, lambda quote: quote + 5e-4)
    with pytest.raises(tj.InputError, match=r"zero_3Y on 2020-03-11 is .* in the fit.*revise=True"):
        fit.extend(changed)
    assert fit.extend(changed, revise=True).loglik == filtered(fit, changed)
    slipped = edited(fit.panel, 50, 1, lambda quote: 10 * quote)
    with pytest.raises(tj.InputError, match=r"The revised zero_3Y on 2020-03-11 .* accept=True"):
        fit.extend(slipped, revise=True)
    taken = fit.extend(slipped, revise=True, accept=True)
    assert taken.loglik == filtered(fit, slipped) and taken.extend(fit.panel, revise=True).loglik == filtered(
        fit, fit.panel
    )


@pytest.mark.parametrize(
    ("columns", "change", "reason"),
    [
        ([2], lambda quote: 10 * quote, "units"),
        ([0, 1, 2], lambda quotes: quotes / 100, "units"),
        ([0, 1, 2], lambda quotes: 0 * quotes, "units"),
        ([1], lambda quote: quote + 0.01, "spike"),
        ([0], lambda quote: -quote, "spike"),
    ],
)
def test_a_bad_quote_is_left_out_until_it_is_corrected_or_accepted(fit, whole, columns, change, reason, tmp_path):
    bad = edited(whole, 122, columns, change)
    with pytest.warns(tj.TermjaxWarning, match=f"Left out .*{whole.names[columns[0]]} on 2020-06-19"):
        fit.extend(bad).save(tmp_path)
    found = tj.load_fit(tmp_path)
    assert found.loglik == filtered(fit, edited(whole, 122, columns, lambda quotes: np.nan * quotes))
    record = found.left_out.set_index("series").loc[np.array(whole.names)[columns]]
    assert (record.reason == reason).all() and record.value.tolist() == bad.values[122, columns].tolist()
    np.testing.assert_allclose(record.forecast, whole.values[122, columns], atol=3e-3)
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        corrected, accepted = found.extend(whole), found.extend(bad.select("2020-06-19", "2020-06-19"), accept=True)
        accepted = accepted.extend(
            edited(whole.select("2020-06-17", "2020-06-17"), 0, 0, lambda x: x + 1e-4), revise=True
        )
    assert accepted.panel.values[122].tolist() == bad.values[122].tolist(), "though it has been judged again"
    assert corrected.loglik == filtered(fit, whole) and corrected.left_out.empty


def test_a_move_of_the_whole_curve_is_kept_and_reported(fit, whole):
    crisis = edited(whole, slice(122, None), slice(None), lambda quotes: quotes - [0.015, 0.011, 0.005])
    with pytest.warns(tj.TermjaxWarning, match="large moves are kept, on 2020-06-19"):
        assert fit.extend(crisis).loglik == filtered(fit, crisis)


def test_a_feed_that_has_stopped_is_reported(fit):
    stuck = tj.Panel(pd.bdate_range("2020-06-17", periods=9), fit.panel.names, fit.panel.values[[-1] * 9])
    with pytest.warns(tj.TermjaxWarning, match="unchanged for 10 quotes or more: zero_1Y, zero_3Y, zero_10Y"):
        assert len(fit.extend(stuck).panel) == 129


@pytest.mark.parametrize("year", [2152, 2026])
def test_a_mistyped_date_is_left_out_and_hides_nothing(fit, whole, year):
    typo = tj.Panel([whole.dates[120].replace(year=year)], whole.names, whole.values[120:121])
    with pytest.warns(tj.TermjaxWarning, match=f"date looks mistyped: zero_3Y on {year}"):
        first = fit.extend(typo)
    second = first.extend(whole)
    assert not first.extended and second.panel.dates.equals(whole.dates) and set(second.left_out.reason) == {"date"}
    with pytest.warns(tj.TermjaxWarning, match="hole"):
        assert second.extend(typo, accept=True).panel.dates[-1].year == year


def test_a_hole_is_told_of_and_a_fixed_step_counts_it_in_full(fit, whole):
    dates = whole.dates[120:] + pd.DateOffset(years=2)
    with pytest.warns(tj.TermjaxWarning, match="hole of 731 days from 2020-06-16"):
        assert len(fit.extend(tj.Panel(dates, whole.names, whole.values[120:])).panel) == 126
    months = pd.date_range("2000", periods=126, freq="ME")
    monthly = tj.Panel(months, whole.names, whole.values)
    fit = dataclasses.replace(
        fit, panel=monthly.select(end="2008"), options=dataclasses.replace(fit.options, dt=1 / 12)
    )
    with pytest.warns(tj.TermjaxWarning, match="12 empty rows keep"):
        holed = fit.extend(monthly.select("2010"))
    assert holed.panel.dates.equals(months)
    assert holed.loglik == filtered(fit, edited(monthly, slice(108, 120), slice(None), lambda quotes: np.nan * quotes))


def test_a_wild_survey_in_a_first_fit_fails_a_check(whole):
    frame = whole.to_frame()[:120]
    frame["expected3M_1Y"] = frame["zero_1Y"][::5] + np.random.default_rng(0).normal(0, 5e-4, 24)
    frame.iloc[50, -1] *= 10
    panel = tj.Panel.from_frame(frame, "decimal")
    assert tj.fit(MODEL, panel).checks["wild-value"].startswith("expected3M_1Y on 2020-03-11")
    assert "wild-value" not in tj.fit(MODEL, panel.clean("wild")).checks


@pytest.mark.parametrize("noise", ["common", "each"])
def test_new_bonds_join_where_the_bonds_share_a_noise(noise):
    truth = tj.models.Vasicek(kappa=0.4, theta=0.04, sigma=0.01)
    bonds = [tj.Bond(name, 0.04, f"{year}-06-15") for name, year in zip("ABCD", (2004, 2007, 2012, 2009), strict=True)]
    whole = edited(tj.simulate(truth, bonds, 126, noise=5e-4), slice(122), 3, lambda prices: np.nan * prices)
    fit = tj.fit(truth, whole.select(end=whole.dates[119]), noise=noise)
    if noise == "each":
        with pytest.warns(tj.TermjaxWarning, match="Not used: the new bonds bond_D"):
            assert len(fit.extend(whole).panel.names) == 3
    else:
        longer = fit.extend(whole)
        assert longer.panel.names == whole.names and longer.loglik == filtered(longer, whole)
        with pytest.warns(tj.TermjaxWarning, match="Not used: bond_D, quoted within this fit's sample"):
            assert len(fit.extend(edited(whole, 5, 3, lambda _: 1.0)).panel.names) == 3


@pytest.mark.filterwarnings("ignore::termjax.TermjaxWarning")
@pytest.mark.parametrize(("end", "crisis"), [("2008-08", "2008-09"), ("2020-02", "2020-03")])
def test_real_crises_are_kept_and_reported(data_dir, end, crisis):
    quotes = tj.read_panel(data_dir / "raw/fed_h15_treasuries.csv", instruments=screening.TREASURIES)
    quotes = quotes._rows(np.arange(-500, 21) + len(quotes.select(end=end)))
    longer = tj.fit(tj.models.Vasicek(), quotes.select(end=end)).extend(quotes)
    np.testing.assert_array_equal(longer.panel.values, quotes.values)
    assert any(note.startswith(f"Unusually large moves are kept, on {crisis}") for note in longer.notes)


@pytest.mark.usefixtures("data_dir")
def test_the_short_study(tmp_path):
    screening.main(["--quick", "--out", str(tmp_path)])
    (row,) = pd.read_csv(tmp_path / "screening.csv").to_dict("records")
    assert row["quotes"] > 1000 and row["left out"] == 0 and row["row x100"] == 1
