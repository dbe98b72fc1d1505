import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import termjax as tj
from termjax.models import Vasicek

TRUTH = Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
OPTIONS = {"dt": 1 / 12, "initial": "stationary"}


@pytest.fixture(scope="module")
def panel():
    values = np.random.default_rng(0).normal([0.04, 0.045], 0.002, (12, 2))
    return tj.Panel(pd.date_range("2000-01-31", periods=12, freq="ME"), ("zero_1Y", "zero_5Y"), values)


@pytest.fixture(scope="module")
def likelihood(panel):
    return tj.Likelihood(Vasicek(), panel, fix={"kappa": 0.3}, **OPTIONS)


def test_the_transforms_undo_each_other(likelihood):
    assert likelihood.names == ("theta[0]", "sigma[0]", "price_of_risk[0]", "noise")
    table = likelihood.to_frame(likelihood.unconstrain(TRUTH, 0.002))
    np.testing.assert_allclose(table, [[0.04, 0.01, -0.2, 0.002]], rtol=1e-12)
    for u in np.random.default_rng(1).normal(size=(5, 4)):
        np.testing.assert_allclose(likelihood.unconstrain(*likelihood.constrain(u)), u, atol=1e-10)


def test_the_likelihood_is_the_joint_normal_density_of_all_the_quotes(likelihood, panel):
    mean, moved = np.asarray(tj.price(TRUTH, panel.names, [[0.04], [1.04]]))
    lags = np.abs(np.subtract.outer(np.arange(12), np.arange(12))) / 12
    covariance = np.kron(0.01**2 / 0.6 * np.exp(-0.3 * lags), np.outer(moved - mean, moved - mean))
    expected = multivariate_normal.logpdf(panel.values.ravel(), np.tile(mean, 12), covariance + 0.002**2 * np.eye(24))
    assert likelihood.loglik(likelihood.unconstrain(TRUTH, 0.002)) == pytest.approx(expected, abs=1e-8)


def test_the_jacobian_is_that_of_the_whole_map_although_ranges_depend_on_parameters(likelihood):
    u, steps = np.array([0.3, -0.5, 0.2, 1.0]), 1e-6 * np.eye(4)
    slopes = (likelihood.to_frame(u + steps) - likelihood.to_frame(u - steps)).to_numpy() / 2e-6
    assert np.abs(slopes - np.diag(np.diag(slopes))).max() > 0.1
    assert likelihood.log_jacobian(u) == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-7)


def test_the_density_adds_the_prior_and_the_jacobian(likelihood):
    u = likelihood.unconstrain(TRUTH, 0.002)
    density = likelihood.log_density(u, lambda model, noise: -100 * model.sigma - 1000 * noise[0])
    assert density == pytest.approx(likelihood.loglik(u) - 3 + likelihood.log_jacobian(u))
    assert likelihood.log_density(u + 1000, lambda *_: 0.0) == -np.inf


def test_it_can_be_transformed(likelihood):
    shapes = jax.eval_shape(jax.vmap(jax.grad(likelihood.log_jacobian)), np.zeros((3, 4)))
    assert shapes.shape == (3, 4)
    assert jax.eval_shape(jax.vmap(likelihood.constrain), np.zeros((3, 4)))[0].sigma.shape == (3, 1)


@pytest.mark.parametrize(
    ("model", "noise", "message"),
    [
        (Vasicek.published("two-factor"), 0.001, "must have this likelihood's parameters"),
        (dataclasses.replace(TRUTH, kappa=0.5), 0.001, r"holds kappa\[0\] at other values"),
        (dataclasses.replace(TRUTH, sigma=-0.01), 0.001, r"outside their ranges: sigma\[0\]"),
        (TRUTH, [0.001, 0.002], "share a noise"),
    ],
)
def test_a_point_outside_the_space_is_refused(likelihood, model, noise, message):
    with pytest.raises(tj.InputError, match=message):
        likelihood.unconstrain(model, noise)


def test_a_vector_of_the_wrong_length_is_refused(likelihood):
    with pytest.raises(tj.InputError, match="u needs 4 numbers"):
        likelihood.loglik(np.zeros(5))
