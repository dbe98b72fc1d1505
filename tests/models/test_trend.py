"""`jsz` with a trend."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy

import termjax as tj
from experiments import trend as experiment

PLAIN = tj.models.JSZ.published("treasuries")
MODEL = dataclasses.replace(PLAIN, trend=True, trend_loadings=[0.2, -0.1], sigma_trend=0.006)
STATE, YIELDS = np.array([0.09, 0.02, 0.006, 0.05]), ["zero_1Y", "zero_5Y", "zero_10Y"]


def test_prices_do_not_reveal_it_and_are_those_of_the_factors_whole_covariance():
    covariance = np.asarray(MODEL.physical().diffusion()[0])[:3, :3]
    same = dataclasses.replace(PLAIN, sigma=np.linalg.cholesky(covariance))
    for trend in (0.0, 0.1):
        np.testing.assert_allclose(
            tj.price(MODEL, YIELDS, [*STATE[:3], trend]), tj.price(same, YIELDS, STATE[:3]), atol=1e-13
        )


def test_it_is_a_random_walk_and_the_short_rates_long_run_mean():
    means, covariances = tj.step_moments(MODEL.physical(), np.array([4.0, 400.0])).given(STATE)
    np.testing.assert_allclose(means[:, 3], STATE[3], atol=1e-14)
    assert float(covariances[0, 3, 3]) == pytest.approx(4 * 0.006**2)
    assert float(MODEL.short_rate()(means[1])) == pytest.approx(STATE[3], abs=1e-10)


def test_the_likelihood_is_the_dense_one_of_a_cycle_plus_a_random_walk():
    series, count, step = [*YIELDS, "macro_trend"], 12, 0.25
    noise = np.array([1e-3] * 3 + [0.3])
    panel = tj.simulate(MODEL, series, count, noise=noise, dt=step)
    quotes, rate, (kappa, theta, sigma) = (
        tj.loadings(MODEL, YIELDS),
        MODEL.short_rate(),
        map(np.asarray, (MODEL.kappa, MODEL.theta, MODEL.sigma)),
    )
    direction = np.sum(MODEL.weights, axis=1) + np.array([0, 0.2, -0.1])
    on_cycle = np.vstack([quotes.linear[:, :3], np.zeros(3)])
    on_trend = np.append(quotes.linear[:, :3] @ direction / (rate.linear[:3] @ direction), 100)
    mean = np.append(quotes.constant, 100 * rate(np.append(theta, 0))) + on_cycle @ theta
    stationary = scipy.linalg.solve_continuous_lyapunov(kappa, sigma @ sigma.T)

    def block(later, earlier):
        if later < earlier:
            return block(earlier, later).T
        cycle = on_cycle @ scipy.linalg.expm(-kappa * step * (later - earlier)) @ stationary @ on_cycle.T
        walk = (0.05**2 + 0.006**2 * step * earlier) * np.outer(on_trend, on_trend)
        return cycle + walk + (later == earlier) * np.diag(noise**2)

    covariance = np.block([[block(i, j) for j in range(count)] for i in range(count)])
    gaps = panel.values.ravel() - np.tile(mean, count)
    expected = -(gaps @ np.linalg.solve(covariance, gaps) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    assert float(tj.loglik(MODEL, panel, noise=noise, dt=step)) == pytest.approx(expected, abs=1e-5)


def test_its_priors_give_way_to_the_users():
    panel = tj.simulate(MODEL, YIELDS, 60, noise=1e-3, dt=0.25)

    def priors(**options):
        return tj.Likelihood(tj.models.JSZ(trend=True), panel, dt=0.25, **options)._objective.options.prior

    assert priors()["sigma_trend"] == (0.005, 0.001) and "trend_loadings[1]" in priors()
    assert priors(prior={"sigma_trend": (0.01, 0.002)})["sigma_trend"] == (0.01, 0.002)
    assert not {"sigma_trend", "trend_loadings[1]"} & set(priors(fix={"sigma_trend": 0.005, "trend_loadings": 0.0}))


@pytest.mark.slow
def test_premia_finds_it_and_a_series_that_observes_it_narrows_its_band(tmp_path):
    panel, true = experiment.simulated()
    true = true.istar_ese.reindex(panel.dates.year).to_numpy()
    views = np.where(panel.dates.month == 12, true + np.random.default_rng(0).normal(0, 0.2, len(true)), np.nan)
    observed = tj.Panel(panel.dates, [*panel.names, "macro_trend"], np.column_stack([panel.values, views]))
    options = {"settings": {"trend": True, "factors": 1}, "persistence": 0}
    alone, helped = (tj.premia(own, **options) for own in (panel, observed))
    ends = alone.table[panel.dates.month == 12], helped.table[panel.dates.month == 12]
    misses = [np.sqrt(np.mean((100 * table.trend - true[panel.dates.month == 12]) ** 2)) for table in ends]
    widths = [(table.trend_upper - table.trend_lower).mean() for table in ends]
    assert misses[1] < 0.3 < misses[0] < 1.2 and widths[1] < widths[0] / 2
    assert "long-run-mean" not in alone.checks and "mean trend" in alone.fit.economics.index
    helped.fit.save(tmp_path)
    pd.testing.assert_frame_equal(tj.analysis.trend(tj.load_fit(tmp_path)), tj.analysis.trend(helped.fit))
    with pytest.raises(tj.InputError, match="in percent"):
        tj.premia(observed.with_values(observed.values / [1, 1, 1, 100]), **options)


def test_a_fit_without_one_says_how_to_get_it():
    with pytest.raises(tj.InputError, match="trend=True"):
        tj.analysis.trend(tj.load_fit(experiment.__file__.rpartition("experiments")[0] + "tests/saved_fits/jsz"))


@pytest.mark.slow
def test_the_experiment_finds_a_simulated_trend(tmp_path):
    experiment.main(["--quick", "--out", str(tmp_path)])
    found = pd.read_csv(tmp_path / "trend.csv", index_col=0)["default"]
    assert found["rms gap"] < 1 and found["its prior's weight"] > 0.3
