"""Excess returns, the regressions of Campbell and Shiller and of Cochrane and Piazzesi, and the bootstrapped tests."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import termjax as tj
from experiments import coverage, macro, referee
from termjax.analysis import spanning

pytestmark = pytest.mark.slow
SAVED = Path(__file__).parents[1] / "saved_fits"
YIELDS = [f"zero_{years}Y" for years in range(1, 6)]


@pytest.fixture(scope="module")
def fit():
    panel = tj.simulate(
        coverage.REVERTING, YIELDS, pd.date_range("1990", periods=360, freq="ME"), noise=5e-4, dt=1 / 12
    )
    return tj.fit(tj.models.AFNS(), panel, **coverage.MONTHLY)


def test_excess_returns_under_vasicek_have_their_closed_form():
    fit = tj.load_fit(SAVED / "vasicek")
    kappa, sigma, price = (float(getattr(fit.model, name)[0]) for name in ("kappa", "sigma", "price_of_risk"))
    table, duration = tj.analysis.excess_returns(fit, "5Y", horizon="6M"), -np.expm1(-4.5 * kappa) / kappa
    variance = (duration * sigma) ** 2 * -np.expm1(-kappa) / (2 * kappa)
    convexity = duration * (sigma * np.expm1(-kappa / 2) / kappa) ** 2 / 2  # from the bond that matures at the horizon
    mean = -price * sigma * duration * -np.expm1(-kappa / 2) / kappa - variance / 2 - convexity
    expected = [2 * mean, np.sqrt(2 * variance), (2 * mean + variance) / np.sqrt(2 * variance)]
    np.testing.assert_allclose(table, np.tile(expected, (len(table), 1)), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::termjax.errors.TermjaxWarning")
@pytest.mark.parametrize("name", ["shadow-rate", "cir", "format-5"])
def test_excess_returns_are_those_of_simulated_paths_under_a_floor_square_roots_and_garch(name):
    fit = tj.load_fit(SAVED / name)
    found = tj.analysis.excess_returns(fit, "5Y").iloc[-1]
    yields = fit.scenarios(8192, 12, dt=1 / 12).quotes(["zero_1Y", "zero_4Y", "zero_5Y"])
    returns = 5 * yields[:, 0, 2] - 4 * yields[:, -1, 1] - yields[:, 0, 0]
    assert abs(found.excess_return_5Y - returns.mean()) < 0.05 * returns.std()
    assert found.volatility_5Y == pytest.approx(returns.std(), rel=0.12)


def test_the_samples_regressions_are_statsmodels_and_the_true_model_is_not_rejected(fit):
    now = fit.panel.to_frame().set_axis(range(1, 6), axis=1)
    later, logs = now.shift(-12), now * now.columns
    slope = sm.OLS(later[4] - now[5], sm.add_constant((now[5] - now[1]) / 4), missing="drop").fit().params.iloc[1]
    table = tj.analysis.campbell_shiller(fit, ["2Y", "5Y"], draws=100)
    assert table["sample"]["5Y"] == pytest.approx(slope) and (table.p_value > 0.02).all()

    returns = pd.DataFrame({n: logs[n] - (n - 1) * later[n - 1] - now[1] for n in range(2, 6)}).dropna()
    first = sm.OLS(returns.mean(axis=1), sm.add_constant(logs.diff(axis=1).fillna(logs).loc[returns.index])).fit()
    second = sm.OLS(returns[3], sm.add_constant(first.fittedvalues)).fit()
    table = tj.analysis.cochrane_piazzesi(fit, draws=100)
    np.testing.assert_allclose(table["sample"][:6], [first.rsquared, *first.params[1:]])
    np.testing.assert_allclose(
        table["sample"][["loading_3Y", "r_squared_3Y"]], [second.params.iloc[1], second.rsquared]
    )
    assert table.lower.r_squared < table["sample"].r_squared < table.upper.r_squared


def test_with_constant_premia_the_models_slope_is_one_but_for_its_bias():
    truth = tj.models.Vasicek(kappa=1.0, theta=0.04, sigma=0.01, price_of_risk=-0.2)
    panel = tj.simulate(truth, YIELDS, pd.date_range("1900", periods=1200, freq="ME"), noise=1e-5, dt=1 / 12)
    table = tj.analysis.campbell_shiller(tj.fit(tj.models.Vasicek(), panel, dt=1 / 12), "2Y", draws=200)
    assert table.model["2Y"] == pytest.approx(1, abs=0.08)


def test_what_the_regressions_cannot_do_is_refused(fit):
    with pytest.raises(tj.InputError, match="outlast the horizon"):
        tj.analysis.excess_returns(fit, "1Y")
    with (
        pytest.raises(tj.InputError, match="whole number of its rows"),
        pytest.warns(tj.TermjaxWarning, match="outside"),
    ):
        tj.analysis.campbell_shiller(fit, "2Y", horizon="2W")
    with pytest.raises(tj.InputError, match="takes the riskless curve as known"):
        tj.analysis.cochrane_piazzesi(tj.load_fit(SAVED / "hazard"))


def test_a_break_in_one_volatility_is_found_dated_and_measured():
    before = coverage.REVERTING
    after = dataclasses.replace(before, sigma=before.sigma * np.array([1, 2, 1]))
    fit = tj.fit(tj.models.AFNS(), referee.with_break(before, after, 360, 0), **coverage.MONTHLY)
    table = tj.analysis.break_test(fit, draws=39)
    assert table.p_value[["all", "sigma", "sigma[1]"]].max() <= 0.05 and table.p_value[["decay", "noise"]].min() > 0.05
    assert abs(table.date["all"].year - 2005) <= 1 and table.df["all"] == 11
    found = table.loc["sigma[1]"]
    assert abs(found.before - 0.011) < 3 * found.before_error and abs(found.after - 0.022) < 3 * found.after_error
    given = tj.analysis.break_test(fit, "2005", parameters="decay", draws=19).loc["decay"]
    wald = (given.before - given.after) ** 2 / (given.before_error**2 + given.after_error**2)
    assert given.date == pd.Timestamp("2005-01-31") and given.statistic == pytest.approx(wald, abs=0.3, rel=0.3)
    with pytest.raises(tj.InputError, match="Give a date from 1991"):
        tj.analysis.break_test(fit, "1990-03")


def test_the_bootstraps_statistic_is_statsmodels_for_one_equation():
    states = np.random.default_rng(0).normal(size=(80, 3)).cumsum(axis=0)
    theirs = (
        sm.OLS(states[1:, 0], sm.add_constant(states[:-1])).fit(cov_type="HC0").wald_test(np.eye(4)[2:], scalar=True)
    )
    found = spanning._wald(states[:-1], states[1:], np.array([0]), [np.array([1, 2])])
    assert found[0] == pytest.approx(theirs.statistic)


def test_the_bootstrap_has_its_size_where_the_chi_squared_test_has_not():
    """On the true factors, which spares the fits."""
    first = tj.fit(tj.models.DNS(), macro.simulated(macro.NULL, 0), dt=macro.STEP)
    tables = [tj.analysis.macro_test(first, draws=99), tj.analysis.macro_test(first)]
    assert tables[0].statistic["all"] == pytest.approx(tables[1].statistic["all"], rel=0.3)
    assert list(tables[0].df) == list(tables[1].df)
    rows = []
    for seed in range(200):
        states = tj.simulate(macro.NULL, "zero_1Y", 348, key=seed, dt=macro.STEP, return_states=True)[1].to_numpy()
        rows.append(
            tj.analysis.macro_test(dataclasses.replace(first, state_values=states), draws=59, seed=seed).iloc[0]
        )
    found = pd.DataFrame(rows)
    assert 0.02 <= (found.p_value <= 0.05).mean() <= 0.09 < (found.statistic > 12.59).mean()


def test_the_experiment_runs(tmp_path):
    referee.main(["--quick", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "breaks.csv", index_col=0).to_numpy().mean() < 25
    assert pd.read_csv(tmp_path / "macro.csv", index_col=0).to_numpy().max() <= 50


@pytest.mark.filterwarnings("ignore::termjax.errors.TermjaxWarning")
def test_excess_returns_allow_for_the_meetings_within_the_horizon():
    fit = tj.load_fit(SAVED / "policy")
    found, today = (
        tj.analysis.excess_returns(fit, "13W", horizon="1W"),
        tj.analysis.fitted(fit, ["zero_1W", "zero_13W"]),
    )
    for date in fit.panel.dates[5::20]:
        later = fit.forecast("1W", "zero_12W", origin=date)["mean"].iloc[0, 0]
        assert found.excess_return_13W[date] == pytest.approx(today.loc[date] @ [-1, 13] - 12 * later, abs=2e-5)
