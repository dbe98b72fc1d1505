"""Persistent errors, priors and ties in one two-factor Vasicek fit, against the same model written for statsmodels."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tsa.statespace.mlemodel import MLEModel

import termjax as tj
from termjax.cli.main import main
from tests.analysis.test_linear_fit import DT, YEARS, ZEROS, loadings

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
Vasicek = tj.models.Vasicek
TRUTH = Vasicek(kappa=[0.1, 0.9], theta=[0.04, 0], sigma=[0.01, 0.01], price_of_risk=[-0.3, 0])
NAMES = ["kappa[0]", "kappa[1]", "theta[0]", "sigma[0]", "price_of_risk[0]", "noise", "persistence"]


def half_life(model):
    return np.log(2) / model.kappa[1]


PRIOR = {"long_run_rate": (0.035, 0.01), half_life: (0.7, 0.1), "kappa[0]": (0.1, 0.02)}
OPTIONS = {"dt": DT, "initial": "stationary", "fix": {"price_of_risk[1]": 0.0}}
OPTIONS |= {"persistence": "common", "prior": PRIOR, "tie": {"sigma[1]": "sigma[0]"}}


class Peer(MLEModel):
    """The three errors join the state."""

    def __init__(self, values):
        super().__init__(np.array(values), k_states=5, initialization="stationary", tolerance=0)
        self["selection"] = np.eye(5)

    def update(self, params, **keywords):
        params = super().update(params, **keywords)
        (noise, rho), decay = params[5:], np.exp(-params[:2] * DT)
        self["obs_intercept"], slopes = loadings(params[[0, 1, 2, 3, 3, 4]], YEARS)
        self["design"], self["transition"] = np.hstack([slopes, np.eye(3)]), np.diag([*decay, rho, rho, rho])
        self["state_intercept"] = np.array([(1 - decay[0]) * params[2], 0, 0, 0, 0])
        factors = np.diag(params[3] ** 2 * (1 - decay**2) / (2 * params[:2]))
        self["state_cov"] = scipy.linalg.block_diag(factors, noise**2 * (1 - rho**2) * np.eye(3))


def misses(params):
    return (np.array([params[2], np.log(2) / params[1], params[0]]) - [0.035, 0.7, 0.1]) / [0.01, 0.1, 0.02]


@pytest.fixture(scope="module")
def whole():
    dates = pd.date_range("2000-01-31", periods=130, freq="ME")
    panel = tj.simulate(TRUTH, ZEROS, dates, key=3, noise=8e-4, persistence=0.8, dt=DT)
    values = panel.values.copy()
    values[[5, 40, 41], 1] = values[70] = np.nan
    return panel.with_values(values)


@pytest.fixture(scope="module")
def fit(whole):
    return tj.fit(Vasicek(factors=2), whole.select(end=whole.dates[119]), **OPTIONS)


@pytest.fixture(scope="module")
def params(fit):
    return fit.parameters.estimate[NAMES].to_numpy()


def test_the_estimates_are_the_posteriors_mode_and_loglik_stays_the_likelihood(fit, params):
    peer, errors = Peer(fit.panel.values), fit.parameters.std_error[NAMES].to_numpy()
    assert (
        fit.converged and list(fit.free_names) == NAMES and fit.loglik == pytest.approx(peer.loglike(params), abs=1e-6)
    )

    def posterior(z):
        return peer.loglike(params + z * errors) - np.sum(misses(params + z * errors) ** 2) / 2

    assert np.abs(approx_fprime(np.zeros(7), posterior, 1e-4, centered=True)).max() < 0.02
    covariance = np.linalg.inv(-approx_hess(np.zeros(7), posterior, 1e-3)) * errors * errors[:, None]
    np.testing.assert_allclose(np.diag(fit.covariance("hessian")), np.diag(covariance), rtol=0.01)
    slopes = approx_fprime(params, misses, 1e-7, centered=True)
    assert [row["weight"] for row in fit.priors.values()] == pytest.approx(
        np.diag(slopes @ covariance @ slopes.T), rel=0.01
    )
    assert fit.priors["half_life"]["estimate"] == pytest.approx(half_life(fit.model))
    assert "weight" in fit.summary() and not fit.checks.keys() - {"constant-premium"}


def test_a_follower_is_its_leader_and_costs_no_degree_of_freedom(fit):
    follower, leader = (fit.parameters.loc[f"sigma[{i}]"] for i in (1, 0))
    assert follower.iloc[:3].tolist() == leader.iloc[:3].tolist() and follower.note == "tied to sigma[0]"
    assert fit.aic == pytest.approx(14 - 2 * fit.loglik)
    assert tj.analysis.delta_method(fit, lambda model: model.sigma.sum()).std_error.item() == pytest.approx(
        2 * leader.std_error
    )


def test_factors_forecasts_and_new_dates_allow_for_the_errors(fit, params, whole):
    peer, states = Peer(fit.panel.values).smooth(params), tj.analysis.states(fit, smoothed=True)
    np.testing.assert_allclose(states["mean"], peer.smoothed_state[:2].T, atol=1e-9)
    np.testing.assert_allclose(states["std"] ** 2, np.diagonal(peer.smoothed_state_cov)[:, :2], rtol=1e-6)
    ours, theirs = fit.forecast(6), peer.get_forecast(6)
    np.testing.assert_allclose(ours["mean"], theirs.predicted_mean, atol=1e-9)
    np.testing.assert_allclose(ours["std"], theirs.se_mean, rtol=1e-6)
    misses_ahead = Peer(whole.values).filter(params).forecasts_error[:, 120:]
    table = tj.analysis.out_of_sample(fit, whole, 1)
    np.testing.assert_allclose(table.rmse, 1e4 * np.sqrt(np.mean(misses_ahead**2, axis=1)), rtol=1e-6)


def test_a_band_is_the_delta_method_through_the_filter(fit, params):
    def five_years(params):
        run, (constant, slopes) = (
            Peer(fit.panel.values).filter(params),
            loadings(params[[0, 1, 2, 3, 3, 4]], np.array([5.0])),
        )
        return constant + slopes[0] @ run.filtered_state[:2], slopes[0] @ run.filtered_state_cov[:2, :2].T @ slopes[0]

    def premium(params):
        return five_years(params)[0] - expected(params)

    def expected(params):
        weights, states = (
            -np.expm1(-5 * params[:2]) / (5 * params[:2]),
            Peer(fit.panel.values).filter(params).filtered_state,
        )
        return params[2] + weights @ (states[:2] - [[params[2]], [0]])

    def variance(function):
        slopes = approx_fprime(params, function, 1e-5 * np.abs(params), centered=True)
        covariance = fit.covariance().to_numpy()
        bias = covariance[:, :2] @ (2 / params[:2])
        return np.sum(slopes @ covariance * slopes, axis=1) + (slopes @ bias) ** 2

    table = tj.analysis.fitted(fit, "zero_5Y", alpha=0.1)
    np.testing.assert_allclose(
        table["std"].zero_5Y ** 2, variance(lambda p: five_years(p)[0]) + five_years(params)[1], rtol=1e-3
    )
    split = tj.analysis.term_premium(fit, "5Y", alpha=0.1).droplevel(1, axis=1)
    np.testing.assert_allclose(split.upper - split.premium, 1.644854 * np.sqrt(variance(premium)), rtol=1e-3)

    ten, row = (
        tj.analysis.term_premium(fit, "10Y", alpha=0.05).mean().droplevel(1),
        fit.economics.loc["mean ten-year term premium"],
    )
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(
        1e4 * ten[["premium", "lower", "upper"]], rel=1e-3
    )
    known, uncertain = (fit.forecast(["2040-12-31"], parameter_uncertainty=flag)["std"] ** 2 for flag in (False, True))
    assert ((uncertain - known) > 0.1 * fit.parameters.std_error["theta[0]"] ** 2).all(axis=None)


def test_it_is_saved_in_format_3_and_a_function_by_its_name(fit, tmp_path):
    fit.save(tmp_path)
    saved, loaded = json.loads((tmp_path / "fit.json").read_text()), tj.load_fit(tmp_path)
    assert saved["format"] == 3 and saved["checks"] == fit.checks and loaded.summary() == fit.summary()
    with pytest.raises(tj.InputError, match="pass the function to load_fit"):
        loaded.profile("noise")
    assert tj.load_fit(tmp_path, classes=[half_life]).options == fit.options


def test_a_batch_resumes_unless_a_priors_function_has_changed(fit, tmp_path):
    first = tj.fit_many(Vasicek(factors=2), {"a": fit.panel}, out=tmp_path, **OPTIONS)
    assert first["a"].loglik == pytest.approx(fit.loglik, abs=1e-4) and first.table.checks["a"] == "constant-premium"
    assert tj.fit_many(Vasicek(factors=2), {"a": fit.panel}, out=tmp_path, **OPTIONS)["a"].influences is None

    def edited(model):
        return 1 / model.kappa[1]

    edited.__name__, changed = "half_life", OPTIONS | {"max_evaluations": None}
    changed["prior"] = {edited if key is half_life else key: pair for key, pair in PRIOR.items()}
    with pytest.warns(tj.TermjaxWarning, match="Fitting again"):
        tj.fit_many(Vasicek(factors=2), {"a": fit.panel}, out=tmp_path, **changed)


def test_simulations_and_the_bootstrap_reproduce_the_persistence(fit):
    exact, noisy = (
        tj.simulate(TRUTH, ZEROS, 4000, noise=noise, persistence=[0.9, 0.0, -0.5]).to_frame() for noise in (0, 1e-3)
    )
    errors = noisy - exact
    assert errors.apply(pd.Series.autocorr).tolist() == pytest.approx([0.9, 0.0, -0.5], abs=0.04)
    assert errors.std().tolist() == pytest.approx([1e-3] * 3, rel=0.1)
    drawn = tj.bootstrap(fit, 6).estimates
    assert drawn.persistence.median() == pytest.approx(fit.persistence.iloc[0], abs=0.1) and "sigma[1]" not in drawn


def test_the_command_takes_all_three(fit, tmp_path, capsys):
    fit.panel.to_frame().to_csv(tmp_path / "zeros.csv")
    flags = "--units decimal --dt 1/12 --set factors=2 --persistence 0.8 --prior long_run_rate=0.035,0.001"
    flags += " --tie sigma[1]=sigma[0]"
    assert main(["fit", "vasicek", str(tmp_path / "zeros.csv"), *flags.split(), "--out", str(tmp_path / "out")]) == 0
    found = tj.load_fit(tmp_path / "out")
    assert found.model.theta[0] == pytest.approx(0.035, abs=5e-4) and found.model.sigma[0] == found.model.sigma[1]
    assert (found.persistence == 0.8).all() and capsys.readouterr().out.startswith("Checks that this fit fails")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"persistence": 1.0}, "above -1 and below 1"),
        ({"persistence": "comon"}, "Did you mean 'common'"),
        ({"prior": {"long_run": (0.03, 0.01)}}, "Did you mean 'long_run_rate'"),
        ({"prior": {"kappa": (0.1, 0.0)}}, "deviation above zero"),
        ({"prior": {"kappa": 0.1}}, "a mean and a deviation"),
        ({"prior": {"theta[1]": (0.0, 0.1)}}, "is held, so a prior"),
        ({"prior": {(lambda model: model.kappa): (0.1, 0.1)}}, "must return one number"),
        ({"prior": {(lambda model: float(model.kappa[0])): (0.1, 0.1)}}, "cannot trace"),
        ({"tie": {"kappa[0]": "kappa[1]", "kappa[1]": "kappa[0]"}}, "circle"),
        ({"tie": {"kappa[0]": "sigma"}}, "which has 2 entries"),
        ({"tie": {"sigma[1]": "sigma[0]"}, "fix": {"sigma[1]": 0.01}}, "both fixed and tied"),
    ],
)
def test_mistakes_are_named(whole, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.fit(Vasicek(factors=2), whole, **options)


def test_a_leader_keeps_within_its_followers_bounds(whole):
    likelihood = tj.Likelihood(Vasicek(factors=2), whole, tie={"sigma[1]": "theta[0]"}, persistence="each")
    model, noise = likelihood.constrain(likelihood.start - 20 * (np.array(likelihood.names) == "theta[0]"))
    assert 0 < model.sigma[1] == model.theta[0] < 1e-6
    rho = [0.1, 0.2, 0.3]
    u = likelihood.unconstrain(dataclasses.replace(TRUTH, sigma=[0.01, 0.04]), noise, rho)
    assert likelihood.to_frame(u).filter(like="persistence").iloc[0].tolist() == pytest.approx(rho)
