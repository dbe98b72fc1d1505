"""Observables of a user's own, and surveys, from a file to a report."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import termjax as tj
from termjax.cli.main import main
from termjax.estimation.objective import objective_of
from termjax.estimation.options import Options
from termjax.estimation.state_space import run_filter
from termjax.filtering.kalman import Independent

pytestmark = pytest.mark.usefixtures("unoptimised")
MODEL, STATE = tj.models.AFNS.published("independent"), [0.07, -0.02, -0.01]
YIELDS = ["zero_3M", "zero_2Y", "zero_5Y", "zero_10Y"]


class Slope(tj.Instrument):
    def pricer(self, market):
        return market.quote(f"zero_{self.tenor}") - market.quote("zero_3M")


class Outlook(tj.Instrument):
    traits = tj.Traits("rate", "survey")

    def pricer(self, market):
        return market.expected(market.quote("zero_3M"), self.years, averaged=self.kind == "mean")


class Gauge(tj.Instrument):
    traits = tj.Traits("level", tenor=False)

    def pricer(self, market):
        return tj.Loading(80.0, [100.0 * (name == self.tenor) for name in market.factor_names])


class AnnualSwap(tj.Instrument):
    def pricer(self, market):
        return tj.Instrument("swap", self.tenor, frequency=1).pricer(market)


class ToYearEnd(tj.Instrument):
    traits = tj.Traits(tenor=False)

    def by_date(self, dates):
        return (12.0 - dates.month.to_numpy()) / 12

    def pricer(self, market):
        return lambda state, left: left * market.short_rate(state)


@dataclasses.dataclass(frozen=True)
class Released(tj.Instrument):
    """As written before `forward` and `expected3M` were kinds, with fields whose names a base class might want."""

    period: float = 2.0
    linear: bool = False

    def pricer(self, market):
        return lambda state: self.period * market.discount(self.years)(state)


def test_a_users_observables_price_as_ours_do():
    own = [Slope("slope", "5Y"), Outlook("outlook", "1Y"), Outlook("mean", "10Y"), AnnualSwap("irs", "5Y")]
    ours = ["zero_5Y", "zero_3M", "expected3M_1Y", "average3M_10Y", tj.Instrument("swap", "5Y", frequency=1)]
    found = tj.price(MODEL, [*own, *ours], STATE)
    np.testing.assert_allclose(found[:4], [found[4] - found[5], *found[6:]], rtol=0, atol=1e-14)


def test_a_users_linear_observables_get_the_exact_kalman_filter():
    instruments = ["zero_1Y", Slope("slope", "10Y"), Outlook("outlook", "1Y"), Gauge("macro", "level")]
    noise = np.array([1e-3, 1e-3, 2e-3, 0.5])
    values = np.array(tj.simulate(MODEL, instruments, 60, noise=noise, dt=1 / 12).values)
    values[np.arange(60) % 3 > 0, 2] = np.nan
    panel = tj.Panel(pd.date_range("2000", periods=60, freq="ME"), instruments, values)
    lines, step = tj.loadings(MODEL, instruments), tj.step_moments(MODEL.physical(), np.array([1 / 12]))
    theirs = KalmanFilter(4, 3, design=lines.linear, obs_intercept=np.array(lines.constant), obs_cov=np.diag(noise**2))
    theirs["transition"], theirs["state_intercept"] = step.matrix[0], np.array(step.offset[0])
    theirs["selection"], theirs["state_cov"], theirs.tolerance = np.eye(3), step.covariance[0], 0
    theirs.bind(values)
    theirs.initialize_stationary()
    ours = tj.loglik(MODEL, panel, noise=noise, dt=1 / 12, initial="stationary", filter="kalman")
    assert ours == pytest.approx(theirs.loglike(), abs=1e-7)


def test_an_observable_may_lack_a_tenor_and_need_the_date():
    one = ToYearEnd("carry", "")
    assert (one.name, Gauge("macro", "CPI").name) == ("carry", "macro_CPI") and np.isnan(one.years)
    found = tj.price(MODEL, [one, "zero_1Y"], [STATE, STATE], date=["2020-03-31", "2020-09-30"])
    np.testing.assert_allclose(found[:, 0], [0.75 * 0.05, 0.25 * 0.05])
    with pytest.raises(tj.InputError, match="needs a date"):
        tj.price(MODEL, one, STATE)


@pytest.mark.parametrize("kind", ["forward", "forward1M", "expected3M", "average3M", "zero", "pd"])
def test_a_released_subclass_keeps_its_pricer_and_its_meaning(kind):
    one = Released(kind, "5Y")
    for model, state in ((MODEL, STATE), (tj.models.Structural.published("vasicek/Ba-10Y"), [0.05, -0.9])):
        own, zero = tj.price(model, [one, "zero_5Y"], state)
        assert own == pytest.approx(2 * np.exp(-5 * zero))
    panel = tj.simulate(MODEL, [one, "zero_1Y"], 30, noise=1e-3)
    setup = objective_of(tj.models.AFNS(), panel, Options())
    assert setup.names[-2:] == ["decay", "noise"]
    assert (one in setup.sample.rates().instruments) == (kind == "zero")
    assert panel.select(instruments=one.name).instruments == (one,)


def test_an_authors_slips_are_named():
    annotated = dataclasses.make_dataclass(
        "Slip", [("traits", tj.Traits, tj.Traits())], bases=(tj.Instrument,), frozen=True
    )
    number = type("Number", (tj.Instrument,), {"pricer": lambda self, market: 0.03})
    for slip, message in [
        (lambda: annotated("slip", "1Y"), "with no annotation"),
        (lambda: tj.price(MODEL, number("number", "1Y"), STATE), "needs a function of the state"),
        (lambda: MODEL.to_market().expected(tj.Loading(0.0, [1.0]), 1.0), "a Loading with 3 weights"),
        (lambda: tj.Traits("rates"), "Did you mean 'rate'"),
        (lambda: jax.eval_shape(lambda: MODEL.to_market().expected(abs, -1.0)), "none negative"),
    ]:
        with pytest.raises(tj.InputError, match=message):
            slip()


@pytest.fixture(scope="module")
def surveyed():
    """Monthly yields, and two quarterly surveys that are far noisier."""
    names, noise = [*YIELDS, "expected3M_1Y", "average3M_10Y"], [2e-4] * 4 + [2e-3, 4e-3]
    frame = tj.simulate(MODEL, names, pd.date_range("1990", periods=300, freq="ME"), noise=noise, dt=1 / 12).to_frame()
    frame.iloc[np.arange(300) % 3 != 1, 4:] = np.nan
    return tj.Panel.from_frame(frame, units="decimal")


def test_a_survey_is_no_bad_data_and_no_yield(surveyed):
    values = np.array(surveyed.values)
    values[1::3, 4], values[151, 5] = 0.2, 0.3  # one is stale, and the other has a spike
    odd = dataclasses.replace(surveyed, values=values)
    assert not odd.quality()[["gaps", "stale", "spikes"]].to_numpy().any()
    np.testing.assert_array_equal(odd.clean().values, values)
    for model in (tj.models.AFNS(), tj.models.Cascade(), tj.models.CommonFactors()):
        plain, both = (objective_of(model, panel, Options()) for panel in (odd.select(instruments=YIELDS), odd))
        assert both.names[-2:] == ["noise.expected3M_1Y", "noise.average3M_10Y"]
        np.testing.assert_array_equal(both.starts[0][:-2], plain.starts[0])


@pytest.mark.parametrize("grouping", ["common", "each", "issuer"])
def test_holding_the_noise_leaves_the_surveys_free(surveyed, grouping):
    names = tj.Likelihood(tj.models.AFNS(), surveyed, noise=grouping, fix={"noise": 2e-4}).names
    assert [name for name in names if name.startswith("noise")] == ["noise.expected3M_1Y", "noise.average3M_10Y"]


def test_surveys_from_long_before_the_first_yield_are_no_surprise_to_the_default_initial_law():
    """Rates fall by four points in the ten years between, which is about two of the model's deviations."""
    dates, names = pd.date_range("1980", periods=132, freq="ME"), [*YIELDS, "expected3M_1Y"]
    values = np.array(tj.price(MODEL, names, np.linspace([0.11, -0.02, 0.0], [0.066, -0.02, 0.0], 132)))
    values[:120, :4] = np.nan
    problem = objective_of(MODEL, tj.Panel(dates, names, values), Options(dt=1 / 12)).problem
    seen = jax.jit(run_filter)(MODEL, Independent(np.array([2e-4] * 4 + [2e-3])), problem).filtered
    assert 1 < seen.innovations[0, 4] / np.sqrt(seen.innovation_variances[0, 4]) < 3


def test_a_cds_whose_loss_varies_is_not_quoted_at_a_constant_one():
    class Quoted(tj.Instrument):
        def pricer(self, market):
            return market.quote("cds_5Y") if self.kind == "fixed" else tj.Instrument("cds", "5Y").pricer(market)

    def loglik(one):
        panel = tj.Panel(pd.bdate_range("2020", periods=3), [one], np.full((3, 1), 0.004), np.full(3, 0.3))
        return float(tj.loglik(tj.models.Cascade.published("one-factor/corporate-A"), panel, noise=1e-4))

    assert loglik(Quoted("shared", "5Y")) == pytest.approx(loglik("cds_5Y"))
    with pytest.raises(tj.InputError, match="loss by date"):
        loglik(Quoted("fixed", "5Y"))


def test_resampling_keeps_the_markets_dates_and_carries_a_survey_forward():
    dates = pd.to_datetime(["2019-02-15", "2019-07-31", "2019-08-14", "2019-08-30", "2019-08-31", "2019-09-30"])
    values = np.array([[np.nan, 1.0, 2.0, 3.0, np.nan, 4.0], [5.0, np.nan, 6.0, np.nan, 7.0, np.nan]]).T / 100
    found = tj.Panel(dates, ["zero_1Y", "expected3M_1Y"], values).resample("month")
    assert list(found.dates) == list(dates[[0, 1, 3, 5]])
    np.testing.assert_allclose(100 * found.values.T, [[np.nan, 1, 3, 4], [5, np.nan, 6, 7]])
    with pytest.warns(tj.TermjaxWarning, match="the last value of expected3M_1Y"):
        tj.Panel(dates[:5], ["zero_1Y", "expected3M_1Y"], values[:5]).resample("month")


@pytest.mark.slow
def test_a_fit_gives_each_survey_its_noise_and_is_saved_and_reported(surveyed, tmp_path):
    gauge = Gauge("macro", "slope")
    truth = tj.simulate(MODEL, [gauge], surveyed.dates, noise=0.5, dt=1 / 12)  # the same key, and so the same path
    panel = tj.Panel(surveyed.dates, [*surveyed.instruments, gauge], np.hstack([surveyed.values, truth.values]))
    fit = tj.fit(tj.models.AFNS(), panel, dt=1 / 12, filter="kalman")
    assert fit.converged and not [note for note in fit.notes if "tick" in note or "surveys" in note]
    np.testing.assert_allclose(fit.noise, [2e-4] * 4 + [2e-3, 4e-3, 0.5], rtol=0.2)
    assert fit.errors.loc["macro_slope", "unit"] == "own units"
    fit.save(tmp_path / "fit")
    assert tj.load_fit(tmp_path / "fit", classes=[Gauge]).summary() == fit.summary()
    fit.report(tmp_path / "report.html")
    assert "average3M_10Y" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_real_swaps_fit_with_a_few_surveys_too(data_dir, tmp_path, capsys):
    files = [str(data_dir / name) for name in ("usd_libor_swaps_2003_2007.csv", "spf_rates.csv")]
    options = ["--units=percent", "--dt=1/252", "--initial=stationary", "--from=2003-05-21", "--to=2007-10-08"]
    assert main(["fit", "cascade", files[0], *options, "--out", str(tmp_path / "plain")]) == 0
    assert "44296.977" in capsys.readouterr().out
    assert main(["fit", "cascade", *files, *options, "--out", str(tmp_path / "both")]) == 0
    noise = tj.load_fit(tmp_path / "both").noise
    assert noise["swap_5Y"] < 2e-4 and 1e-3 < noise["expected3M_1Y"] < 2e-2
    assert "expected3M" not in capsys.readouterr().err


@pytest.mark.slow
def test_real_surveys_bring_the_premium_near_kim_and_wrights(data_dir):
    names = [f"zero_{tenor}" for tenor in ("3M", "6M", "1Y", "2Y", "4Y", "7Y", "10Y")]
    names += ["expected3M_6M", "expected3M_1Y", "average3M_10Y"]
    files = [data_dir / name for name in ("ust_zero_monthly_1961_2025.csv", "spf_rates.csv")]
    panel = tj.read_panel(files, units="percent", instruments=names).select("1990")
    fit = tj.fit(tj.models.Gaussian(), panel, dt=1 / 12, initial="stationary")
    ours = 100 * tj.analysis.term_premium(fit, "10Y")["premium", "10Y"].to_period("M")
    theirs = pd.read_csv(data_dir / "published/kim_wright.csv", index_col=0, parse_dates=True).to_period("M")
    assert np.sqrt(((ours - theirs["premium_10Y"]) ** 2).mean()) < 0.2  # two of the Board's vintages differ by 0.18


WIDE = "date,swap_2Y,forward_5Y,Expected3M_1Y (%),5Y forward\n2021-01-04,1,2,3,4\n"
LONG = "date,series,value\n2021-01-04,swap_2Y,1\n2021-01-04,forward_5Y,2\n2021-01-04,expected3M_1Y,3\n"


def read(tmp_path, text, **options):
    (tmp_path / "quotes.csv").write_text(text)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        panel = tj.read_panel(tmp_path / "quotes.csv", units="percent", **options)
    return (100 * panel.to_frame().iloc[0]).round(9).to_dict(), " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize("text", [WIDE, LONG], ids=["wide", "long"])
def test_a_series_that_was_left_out_stays_out_unless_it_is_asked_for(tmp_path, text):
    quotes, said = read(tmp_path, text)
    assert quotes == {"swap_2Y": 1} and "left out 'forward_5Y'" in said and "instruments=" in said
    assert read(tmp_path, text, instruments=["expected3M_12M", "swap_2Y"])[0] == {"expected3M_1Y": 3, "swap_2Y": 1}
    assert read(tmp_path, text, columns={"forward_5Y": "forward_5Y"})[0] == {"swap_2Y": 1, "forward_5Y": 2}


def test_a_file_of_nothing_else_needs_no_request(tmp_path):
    assert read(tmp_path, "date,expected3M_1Y,forward1M_2Y\n2021-01-04,1,2\n") == (
        {"forward1M_2Y": 2, "expected3M_1Y": 1},
        "",
    )
    assert read(tmp_path, LONG.replace("swap_2Y", "average3M_10Y"))[0].keys() == {
        "forward_5Y",
        "expected3M_1Y",
        "average3M_10Y",
    }
    assert read(tmp_path, "date,1Y,5Y\n2021-01-04,1,2\n", kind="forward1m")[0] == {"forward1M_1Y": 1, "forward1M_5Y": 2}
    assert read(tmp_path, "date,Expected3M 1Y (%)\n2021-01-04,1\n")[0] == {"expected3M_1Y": 1}
    with pytest.raises(tj.InputError, match="no column names an instrument"):
        read(tmp_path, "date,5Y forward,Forward 10Y\n2021-01-04,1,2\n")


def test_long_tables_with_a_column_of_tenors(tmp_path):
    both = "date,tenor,zero,forward\n2021-01-04,1Y,1,2\n"
    assert read(tmp_path, both)[0] == {"zero_1Y": 1}
    assert read(tmp_path, both, instruments=["zero_1Y", "forward_1Y"]) == ({"zero_1Y": 1, "forward_1Y": 2}, "")
    for alone in ("date,tenor,expected3M\n2021-01-04,1Y,1\n", "date,kind,tenor,value\n2021-01-04,expected3M,1Y,1\n"):
        assert read(tmp_path, alone) == ({"expected3M_1Y": 1}, "")
        assert read(tmp_path, alone, kind="zero")[0] == {"zero_1Y": 1}


def test_the_boards_forward_rates_are_read_on_request(tmp_path, capsys):
    assert read(tmp_path, "Date,SVENY05,SVENF05\n2021-01-04,1,2\n")[0] == {"zero_5Y": 1}
    assert main(["read", str(tmp_path / "quotes.csv"), "--instruments", "forward_5Y"]) == 0
    assert capsys.readouterr().out == "date,forward_5Y\n2021-01-04,0.02\n"
