import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import given, strategies as st

import termjax as tj
from termjax.dynamics.moments import stationary_distribution, step_moments

STEPS = np.array([1 / 252, 0.5, 7.0])
SPEEDS = {
    "zero": np.zeros((2, 2)),
    "negative": np.array([[-0.4, 0.0], [0.3, -0.1]]),
    "repeated": np.array([[0.7, -0.7], [0.0, 0.7]]),
    "rotating": np.array([[0.2, -2.0], [2.0, 0.2]]),
}
DRIFT, VOLATILITY = np.array([0.03, -0.01]), np.array([[0.2, 0.0], [-0.1, 0.05]])


def by_ode(speed, drift, covariance_at, state, years):
    """The mean and covariance, from their differential equations."""

    def field(_, both):
        mean, covariance = both[:2], both[2:].reshape(2, 2)
        return np.append(drift - speed @ mean, covariance_at(mean) - speed @ covariance - covariance @ speed.T)

    end = scipy.integrate.solve_ivp(field, (0, years), np.append(state, np.zeros(4)), "DOP853", rtol=1e-12, atol=1e-16)
    return end.y[:2, -1], end.y[2:, -1].reshape(2, 2)


def check(dynamics, speed, drift, covariance_at, state):
    law = jax.device_get(step_moments(dynamics, STEPS))
    for i, years in enumerate(STEPS):
        mean, covariance = by_ode(speed, drift, covariance_at, state, years)
        ours = law.covariance[i] + (0 if law.slope is None else np.tensordot(state, law.slope[i], 1))
        np.testing.assert_allclose(law.offset[i] + law.matrix[i] @ state, mean, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(ours, covariance, rtol=1e-9, atol=1e-10 * covariance.max())


@pytest.mark.parametrize("speed", SPEEDS.values(), ids=SPEEDS)
def test_gaussian_steps_at_awkward_speeds(speed):
    check(
        tj.Dynamics(speed, DRIFT, VOLATILITY), speed, DRIFT, lambda _: VOLATILITY @ VOLATILITY.T, np.array([0.5, -1.0])
    )


@given(st.integers(0, 2**32 - 1))
def test_square_root_steps_with_jumps(seed):
    random = np.random.default_rng(seed)
    speed = np.diag(random.uniform(-0.3, 3, 2)) - np.eye(2, k=1) * random.uniform(0, 2)
    drift, sigma, size, rate, state = random.uniform(0.05, 1, (5, 2))
    slope = random.uniform(0, 0.3, (2, 2))
    dynamics = tj.Dynamics(speed, drift, sigma, [0, 1], tj.Jumps(size, rate, slope))

    def covariance_at(x):
        return np.diag(sigma**2 * x + 2 * size**2 * (rate + slope @ x))

    check(dynamics, speed - size[:, None] * slope, drift + size * rate, covariance_at, state)


def test_very_high_speeds_are_exact_and_absurd_ones_are_nan():
    speeds = np.array([3000.0, 1e-9])
    law = step_moments(tj.Dynamics(speeds, DRIFT, [0.2, 0.1]), STEPS)
    variance = np.array([0.2, 0.1]) ** 2 * -np.expm1(-2 * speeds * STEPS[:, None]) / (2 * speeds)
    np.testing.assert_allclose(np.diagonal(law.covariance, axis1=1, axis2=2), variance, rtol=1e-9)
    assert np.isnan(step_moments(tj.Dynamics([1e9, 1.0], DRIFT, [0.2, 0.1]), STEPS).offset).all()


@pytest.mark.parametrize("name", SPEEDS)
def test_stationary_law_exists_only_for_stable_speeds(name):
    mean, covariance = stationary_distribution(tj.Dynamics(SPEEDS[name], DRIFT, VOLATILITY))
    if name in ("zero", "negative"):
        assert np.isnan(mean).all() and np.isnan(covariance).all()
    else:
        np.testing.assert_allclose(SPEEDS[name] @ mean, DRIFT)
        expected = scipy.linalg.solve_continuous_lyapunov(SPEEDS[name], VOLATILITY @ VOLATILITY.T)
        np.testing.assert_allclose(covariance, expected, rtol=1e-10)


def test_stationary_law_of_a_square_root_factor():
    mean, covariance = stationary_distribution(tj.Dynamics(0.5, 0.5 * 0.04, 0.3, [0]))
    assert (mean[0], covariance[0, 0]) == pytest.approx((0.04, 0.04 * 0.3**2 / (2 * 0.5)))


def test_shapes_that_disagree_are_refused():
    with pytest.raises(tj.InputError, match="speed of shape"):
        tj.Dynamics(np.eye(3), DRIFT, VOLATILITY)
