import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import termjax as tj
from tests.filtering.plain import plain_filter

METHODS = ["unscented", "extended", "iterated"]
ROWS, N, M = 40, 3, 4


def system(seed):
    """A random model and data with gaps, an empty date, and a date with fewer quotes than factors."""
    random = np.random.default_rng(seed)
    root = 0.2 * random.normal(size=(ROWS - 1, N, N))
    transition = tj.Transition(
        0.1 * random.normal(size=N),
        0.8 * np.eye(N) + 0.1 * random.normal(size=(N, N)),
        root @ root.mT + 0.01 * np.eye(N),
    )
    values = np.where(random.random((ROWS, M)) < 0.2, np.nan, random.normal(size=(ROWS, M)))
    values[5], values[6, 1:] = np.nan, np.nan
    return transition, random.normal(size=(M, N)), values, random.uniform(0.2, 1, M), (random.normal(size=N), np.eye(N))


@functools.partial(jax.jit, static_argnames="method")
def linear(transition, design, values, noise, initial, method):
    filtered = tj.kalman_filter(
        transition, lambda x: design @ x + 0.3, values, noise=noise, initial=initial, method=method
    )
    return filtered, tj.kalman_smoother(transition, filtered)


def by_statsmodels(transition, design, values, noise, initial):
    model = KalmanSmoother(M, N)
    model.bind(np.ascontiguousarray(values))
    model["design"], model["obs_intercept"], model["obs_cov"] = design, np.full(M, 0.3), np.diag(noise**2)
    model["transition"], model["state_intercept"], model["selection"] = transition.matrix, transition.offset, np.eye(N)
    model["state_cov"] = np.concatenate([transition.covariance, [np.eye(N)]]).transpose(1, 2, 0)
    model.initialize_known(*initial)
    return model.smooth()


@pytest.mark.parametrize("method", METHODS)
@given(st.integers(0, 2**32 - 1))
def test_a_linear_model_agrees_with_statsmodels(method, seed):
    parts = system(seed)
    (filtered, (means, covariances)), theirs = linear(*parts, method), by_statsmodels(*parts)
    close = functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-10)
    close(filtered.logliks, theirs.llf_obs)
    close(filtered.means, theirs.filtered_state.T)
    close(filtered.covariances, theirs.filtered_state_cov.T)
    close(filtered.innovations, parts[2] - theirs.forecasts.T)
    close(means, theirs.smoothed_state.T)
    close(covariances, theirs.smoothed_state_cov.T)


@pytest.mark.parametrize("method", METHODS)
def test_the_units_of_the_state_do_not_matter(method):
    transition, design, values, noise, (mean, covariance) = system(0)
    units = np.array([1e-7, 1.0, 1e6])
    square = np.outer(units, units)
    scaled = tj.Transition(
        transition.offset * units, transition.matrix * np.outer(units, 1 / units), transition.covariance * square
    )
    before = linear(transition, design, values, noise, (mean, covariance), method)
    after = linear(scaled, design / units, values, noise, (mean * units, covariance * square), method)
    np.testing.assert_allclose(after[0].logliks, before[0].logliks, rtol=1e-10)
    np.testing.assert_allclose(after[1][0] / units, before[1][0], rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_one_almost_exact_series(method):
    # States of about 1%, with noises of 20 bp and more, and one of 0.01 bp.
    transition, design, values, noise, initial = system(1)
    parts = transition, design / 100, values / 100 + 0.3, np.append(1e-6, noise[1:] / 100), initial
    assert linear(*parts, method)[0].loglik == pytest.approx(by_statsmodels(*parts).llf, abs=1e-5)


def bent(design, xp):
    return lambda x: xp.exp(0.3 * design @ x) + 0.1 * x[0] * x[1]


@pytest.mark.parametrize("method", METHODS)
def test_a_nonlinear_model_agrees_with_the_plain_filter(method):
    transition, design, values, noise, initial = system(2)
    transition = transition._replace(slope=np.multiply.outer([0.05, 0, 0], np.eye(N)))

    def step(row, mean, covariance):
        shocks = transition.covariance[row] + np.tensordot(mean, transition.slope, 1)
        return (
            transition.offset + transition.matrix @ mean,
            transition.matrix @ covariance @ transition.matrix.T + shocks,
        )

    ours = tj.kalman_filter(
        transition, bent(design, jnp), values, noise=noise, initial=initial, method=method, floored=[0]
    )
    logliks, means = plain_filter(step, bent(design, np), values, noise, *initial, method, floored=[0])
    assert (means[:, 0] == 0).any()
    np.testing.assert_allclose(ours.logliks, logliks, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(ours.means, means, rtol=1e-8, atol=1e-10)


def test_an_unknown_method_is_refused():
    transition, design, values, noise, initial = system(0)
    with pytest.raises(tj.InputError, match="Did you mean 'unscented'"):
        tj.kalman_filter(transition, lambda x: design @ x, values, noise=noise, initial=initial, method="unscneted")


def test_the_projected_filter_finds_the_nearest_state_that_is_not_negative():
    from scipy.optimize import nnls

    loadings, quotes, noise = np.array([[1.0, 1.0], [1.0, 3.0]]), np.array([[0.02, 0.01]]), 1e-3
    step, prior = tj.Transition(np.zeros(2), np.eye(2), np.eye(2)), (np.full(2, 0.01), 1e-4 * np.eye(2))
    plain, projected = (
        tj.kalman_filter(step, lambda x: loadings @ x, quotes, noise=noise, initial=prior, method=name, floored=(0, 1))
        for name in ("unscented", "projected")
    )
    nearest = nnls(np.vstack([loadings / noise, np.eye(2) / 0.01]), np.append(quotes / noise, np.ones(2)))[0]
    np.testing.assert_allclose(projected.means[0], nearest, atol=1e-12)
    assert plain.means[0, 0] > nearest[0] + 0.005 and plain.means[0, 1] == 0
