"""The two-step route: the bootstrap, the proxy, GMM and the prices of risk."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.stats.sandwich_covariance import S_hac_simple

import termjax as tj
from termjax.modelling.entries import entries

Structural = tj.models.Structural
TRUTH = Structural.published("two-factor")
MONTH = 1 / 12
ZEROS = ["zero_1Y", "zero_2Y", "zero_5Y", "zero_7Y"]


@pytest.fixture(scope="module")
def sample():
    pars = [f"par_{months}M" for months in (3, *range(6, 85, 6))]
    panel, factors = tj.simulate(TRUTH, ZEROS + pars, 1500, dt=MONTH, return_states=True)
    return panel.select(instruments=ZEROS), panel.select(instruments=pars), factors


@pytest.fixture(scope="module")
def first(sample):
    return tj.analysis.gmm(Structural(rates="vasicek"), sample[2].r, sample[2], dt=MONTH, iterations=12)


def test_the_bootstrap_inverts_par_yields(sample):
    zeros, pars, _ = sample
    np.testing.assert_allclose(tj.analysis.par_to_zero(pars).select(instruments=ZEROS).values, zeros.values, atol=1e-13)
    sparse = pars.select(instruments=["par_7Y", "par_6M", "par_1Y", "par_2Y", "par_3Y", "par_5Y"])
    np.testing.assert_allclose(tj.analysis.par_to_zero(sparse).to_frame()[ZEROS], zeros.values, atol=2e-5)


def test_the_bootstrap_keeps_gaps_and_issuers_apart():
    values = [[0.04, 0.04, 0.08], [np.nan, 0.04, np.nan]]
    panel = tj.Panel(pd.to_datetime(["2020-01-02", "2020-01-03"]), ("par_1Y", "par_10Y", "ACME:par_5Y"), values)
    found = tj.analysis.par_to_zero(panel)
    assert found.names == ["zero_1Y", "zero_10Y", "ACME:zero_5Y"]
    np.testing.assert_allclose(found.values, 2 * np.log1p(np.array(values) / 2))
    with pytest.raises(tj.InputError, match="Only par yields"):
        tj.analysis.par_to_zero(found)


def test_the_proxy_is_an_affine_map_of_the_second_factor(sample):
    zeros, _, factors = sample
    proxy = tj.analysis.yield_proxy(zeros, "zero_1Y", "zero_7Y", speed=0.2769)
    assert proxy.corr(factors.f) == pytest.approx(1.0, abs=1e-12)
    with pytest.raises(tj.InputError, match="not zero"):
        tj.analysis.yield_proxy(zeros, "zero_1Y", "zero_7Y", speed=0.0)


def test_gmm_against_the_closed_form_moments(sample, first):
    factors = sample[2]
    now, then = factors.r.to_numpy()[:-1], factors.r.to_numpy()[1:]
    instruments = np.column_stack([np.ones(len(now)), factors[:-1]])

    def conditions(kappa, theta, sigma):
        mean = theta + math.exp(-kappa * MONTH) * (now - theta)
        variance = -(sigma**2) * math.expm1(-2 * kappa * MONTH) / (2 * kappa)
        return np.hstack([surprise[:, None] * instruments for surprise in (then - mean, then**2 - variance - mean**2)])

    point = np.array([0.5, 0.05, 0.01])
    for _ in range(12):
        root = np.linalg.inv(np.linalg.cholesky(S_hac_simple(conditions(*point), nlags=12)))
        found = optimize.least_squares(lambda x, root=root: root @ conditions(*x).sum(axis=0), point, x_scale=point)
        point = found.x
    np.testing.assert_allclose(first.parameters.estimate, point, rtol=1e-4)
    np.testing.assert_allclose(first.covariance, np.linalg.inv(found.jac.T @ found.jac), rtol=5e-3)
    assert (first.j_statistic, first.degrees_of_freedom) == (pytest.approx(2 * found.cost, rel=1e-3), 3)
    assert np.isnan(first.model.lambda1_r)


def test_a_second_stage_holds_the_first_and_recovers_the_rest(sample, first):
    second = tj.analysis.gmm(Structural(), sample[2], given=first, dt=MONTH, centred=True)
    found = second.parameters
    assert list(found.index) == ["kappa_f", "theta_f", "sigma_f", "rho"]
    assert second.degrees_of_freedom == 5
    assert all(entries(second.model)[name] == value for name, value in first.parameters.estimate.items())
    assert (np.abs(found.estimate - pd.Series(entries(TRUTH))[found.index]) < 3 * found.std_error).all()


def test_gmm_finds_a_mean_far_from_its_start(sample, first):
    options = {"given": first, "dt": MONTH, "centred": True}
    near, far = (tj.analysis.gmm(Structural(), sample[2] - [shift, 0], **options).parameters for shift in (0.0, 0.5))
    np.testing.assert_allclose(far.estimate, near.estimate - [0, 0.5, 0, 0], rtol=1e-5)


def test_exact_bond_prices_give_the_prices_of_risk(sample):
    zeros, _, factors = sample
    law = {name: value for name, value in TRUTH.to_parameters().items() if not name.startswith("lambda")}
    values = zeros.values.copy()
    values[::7, 1] = np.nan
    found = tj.analysis.fit_prices_of_risk(Structural(**law), tj.Panel(zeros.dates, zeros.instruments, values), factors)
    assert entries(found.model) == pytest.approx(entries(TRUTH), abs=1e-7)
    assert found.rmse < 1e-10


def test_unusable_data_are_explained(sample):
    zeros, pars, factors = sample
    with pytest.raises(tj.InputError, match="lacks f"):
        tj.analysis.gmm(Structural(), factors[["r"]])
    with pytest.raises(tj.InputError, match="Too little data"):
        tj.analysis.gmm(Structural(), factors, factors.shift(3, freq="D"))
    with pytest.raises(tj.InputError, match="collinear"):
        tj.analysis.gmm(Structural(), factors, factors.assign(twice=2 * factors.r))
    with pytest.raises(tj.InputError, match="par_to_zero"):
        tj.analysis.fit_prices_of_risk(TRUTH, pars, factors)
    with pytest.raises(tj.InputError, match="no value for kappa_r"):
        tj.analysis.fit_prices_of_risk(Structural(), zeros, factors)
