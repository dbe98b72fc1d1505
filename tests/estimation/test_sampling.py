"""The posterior's density, its coordinates and the chains."""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from hypothesis import given, strategies as st

import termjax as tj
from termjax.estimation.objective import revisited
from termjax.estimation.record import all_entries
from termjax.estimation.sampling import nuts, peaks
from termjax.estimation.sampling.density import Density, from_search, value_and_slope
from termjax.estimation.sampling.natural import described_priors
from termjax.estimation.sampling.record import Settings
from termjax.estimation.sampling.reversion import Reversion

pytestmark = pytest.mark.usefixtures("unoptimised")
SAVED = Path(__file__).parents[1] / "saved_fits"


def density_of(fit):
    objective = revisited(fit)
    return objective, Density.of(objective, np.array(list(all_entries(fit).values())), fit.state_values)


@pytest.mark.parametrize("name", ["jsz", "format-3", "cir"])
def test_the_jacobian_is_that_of_the_change_to_natural_units(name):
    fit = tj.load_fit(SAVED / name, classes=[half_life])
    objective, density = density_of(fit)
    free, start = np.array(density.space.free), np.asarray(from_search(density, objective.starts[0])).clip(-5, 5)

    @jax.jit
    def excess(u):
        return density.entries(u)[1] - jnp.linalg.slogdet(jax.jacfwd(lambda at: density.entries(at)[0][free])(u))[1]

    moved = start + np.random.default_rng(0).normal(0, 0.3, (3, len(start)))
    np.testing.assert_allclose([excess(u) for u in moved], excess(start), atol=1e-7)


def half_life(model):
    return jnp.log(2) / model.kappa[0]


@jax.jit
def there_and_back(change, entries):
    inside = change(entries)[0]
    return inside, change(change.undone(inside))[0]


@given(st.integers(0, 10_000))
def test_any_matrix_stands_for_one_that_reverts_and_the_change_is_undone(seed):
    random = np.random.default_rng(seed)
    change = Reversion(np.array(0.5), random.normal(size=2), np.eye(2), (1, 2, 3, 4), (5, 6), True)
    entries = random.normal(size=8) * 0.4
    inside, again = map(np.asarray, there_and_back(change, entries))
    slowest = np.linalg.eigvals(inside[1:5].reshape(2, 2)).real.min()
    assert slowest > 0 and (inside[[0, 2, 3, 7]] == entries[[0, 2, 3, 7]]).all()
    assert slowest < 0.05 or np.allclose(again, inside)


def test_the_density_is_the_likelihood_times_the_priors_that_are_listed():
    saved = tj.load_fit(SAVED / "cir")
    fit = dataclasses.replace(saved, options=dataclasses.replace(saved.options, prior={"sigma": (0.1, 0.05)}))
    objective, density = density_of(fit)
    start = np.asarray(from_search(density, objective.starts[0])).clip(-4, 4)

    def excess(u):
        entries, log_jacobian = jax.jit(lambda at: density.entries(at))(u)
        kappa, theta, sigma, price, noise = np.asarray(entries)
        model = tj.models.CIR(kappa=kappa, theta=theta, sigma=sigma, price_of_risk=price)
        t = scipy.stats.t(3).logpdf
        prior = (
            t(kappa / 1.0)
            + t(theta / 0.1)
            + t((price + kappa) / 0.6)
            + t((noise - 1e-6) / 0.01)
            - (sigma - 0.1) ** 2 / 0.005
        )
        options = {"dt": fit.options.dt, "initial": fit.options.initial, "noise": noise}
        return value_and_slope(density, u)[0] - log_jacobian - prior - tj.loglik(model, fit.panel, **options)

    assert float(excess(start)) == pytest.approx(float(excess(start + 0.1)), abs=1e-6)
    texts = described_priors(density, np.array([0.3, 0.04, 0.1, 0.0, 1e-3]))[0]
    assert texts[:3] == ["0 + half-t(1)", "0 + half-t(0.1), up to 1", "normal(0.1, 0.05)"]
    assert texts[3:] == ["t(-0.3, 0.6), which moves with the others", "1e-06 + half-t(0.01)"]


def test_without_the_filter_the_density_and_its_gradient_are_the_same_with_surveys_and_persistence():
    truth, series = (
        tj.models.JSZ.published("treasuries"),
        ["zero_3M", "zero_2Y", "zero_5Y", "zero_10Y", "expected3M_1Y"],
    )
    panel = tj.simulate(truth, series, 40, noise=5e-4, persistence=0.6, dt=1 / 12)
    panel = panel.with_values(np.where((np.arange(40)[:, None] % 4 > 0) & (np.arange(5) == 4), np.nan, panel.values))
    objective = tj.Likelihood(truth, panel, dt=1 / 12, persistence="common")._objective
    density = Density.of(objective, np.asarray(objective.space.values), np.tile(truth.theta, (40, 1)))
    assert [objective.names[place] for place in density.space.positive] == ["persistence.expected3M_1Y"]
    entries, place = np.array(objective.space.values), density.space.positive[0]
    priors = [density.log_prior(np.where(np.arange(len(entries)) == place, rho, entries)) for rho in (0.8, 0.4)]
    assert float(priors[0] - priors[1]) == pytest.approx(3 * np.log(2))  # the slope of its fourth power
    u = from_search(density, objective.starts[0])
    (value, slope), (quick, quick_slope) = (value_and_slope(own, u) for own in (density, density.without_filter()))
    assert float(quick) == pytest.approx(float(value), abs=1e-6)
    np.testing.assert_allclose(quick_slope, slope, rtol=1e-6, atol=1e-5)


class Correlated(eqx.Module):
    precision: np.ndarray

    def __call__(self, u):
        return -u @ self.precision @ u / 2


COVARIANCE = np.array([[1e-6, 0.9e-3, 0], [0.9e-3, 1.0, 0], [0, 0, 25.0]])


def slope_of(u):
    return -u @ np.linalg.solve(COVARIANCE, u) / 2, -np.linalg.solve(COVARIANCE, u)


def test_newtons_method_finds_a_normal_posterior_from_a_poor_information_matrix():
    peak = peaks.climbed(slope_of, np.array([0.002, 1.0, -7.0]), np.diag([1e5, 10.0, 3.0]))
    assert abs(peak.density) < 1e-6
    np.testing.assert_allclose(peak.root @ peak.root.T, COVARIANCE, rtol=1e-6, atol=1e-9)


def test_the_metric_of_a_normal_posterior_comes_from_few_draws(monkeypatch):
    monkeypatch.setattr(nuts, "_DRAWS_A_PARAMETER", 1e-12)
    positions = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, 6)
    metric = nuts.estimated_metric(np.diag(np.diag(COVARIANCE)), positions, -positions @ np.linalg.inv(COVARIANCE))
    np.testing.assert_allclose(metric, COVARIANCE, rtol=1e-6, atol=1e-8)


def run(in_step, most, length=700):
    guess = peaks.Peak(np.zeros(3), 0.0, np.diag(np.sqrt(np.diag(COVARIANCE))))
    trace = nuts.started(*peaks.scattered_starts(slope_of, guess, 4, 0))
    density, settings = Correlated(np.linalg.inv(COVARIANCE)), Settings(4, 100, 0, 0.8)
    while trace.length < length:  # afresh from the trace each time, as after a kill
        chains = nuts.Chains(density, settings, guess.root @ guess.root.T, trace, in_step)
        chains.advance(min(most, length - trace.length), 2, lambda *_: None)
        trace = chains.trace
    return trace


def test_chains_draw_from_it_alike_in_any_rounds_and_in_step():
    whole = run(False, 1000)
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCE), whole.position[:, 101:].reshape(-1, 3).T)
    assert np.abs(white.mean(axis=1)).max() < 0.08 and np.abs(np.cov(white) - np.eye(3)).max() < 0.12
    assert not whole.divergent[:, 101:].any() and whole.gradients[:, 101:].mean() < 8
    np.testing.assert_array_equal(run(False, 7, 130).position, whole.position[:, :131])
    np.testing.assert_allclose(run(True, 1000, 20).position, whole.position[:, :21], atol=1e-6)
