import jax
import numpy as np
import pytest
import scipy.integrate
from hypothesis import given, strategies as st

import termjax as tj
from termjax.pricing.measurement import stack
from termjax.pricing.riccati import integrate
from termjax.pricing.transform import grid_of, transform

TIMES = np.array([5.0, 0.0, 1 / 52, 0.25, 12.0])


@jax.jit
def both_routes(dynamics, *loadings):
    discount, terminal, payoff = loadings
    exact = transform(dynamics, discount, TIMES, terminal=terminal, payoff=payoff)
    return exact, integrate(dynamics, *grid_of(TIMES, [np.inf] * 3)[1:], *loadings)


@given(st.integers(0, 2**32 - 1))
def test_the_exact_gaussian_route_agrees_with_diffrax(seed):
    random = np.random.default_rng(seed)
    speed = np.tril(random.normal(0, 0.3, (2, 2)), -1) + np.diag(random.choice([-0.1, 0.0, 0.4, 14.0], 2))
    dynamics = tj.Dynamics(speed, random.normal(0, 0.01, 2), random.normal(0, 0.01, (2, 2)))
    loadings = [tj.Loading(random.normal(0, 0.02, 3), random.normal(size=(3, 2))) for _ in range(3)]
    for exact, stepped in zip(*map(jax.tree.leaves, both_routes(dynamics, *loadings)), strict=True):
        np.testing.assert_allclose(stepped, exact, rtol=1e-8, atol=1e-9)


@jax.jit
def square_root_exponent(kappa, sigma, terminal):
    rate = stack([tj.Loading(0.0, [1.0])])
    return transform(tj.Dynamics(kappa, 0.2, sigma, [0]), rate, TIMES, terminal=rate * terminal)[0][0]


@pytest.mark.parametrize(("kappa", "sigma"), [(0.0, 0.3), (-0.5, 0.2), (7.0, 14.0), (150.0, 1.0)])
def test_square_root_factors_agree_with_a_stiff_solver(kappa, sigma):
    def field(_, y):
        return [0.2 * y[1], 1 - kappa * y[1] - sigma**2 * y[1] ** 2 / 2]

    exact = scipy.integrate.solve_ivp(field, (0, 12), [0, 0], "Radau", dense_output=True, rtol=1e-11, atol=1e-13).sol(
        TIMES
    )
    ours = square_root_exponent(kappa, sigma, 0.0)
    np.testing.assert_allclose([ours.constant, ours.linear[:, 0]], exact, rtol=1e-8, atol=1e-10)


def test_an_explosion_is_nan_from_then_on():
    exponent = square_root_exponent(0.5, 1.0, -3.0)
    assert list(np.isnan(exponent.constant)) == [True, False, False, False, True]


def test_a_quadratic_rate_is_a_square_root_one():
    # If dx = −κx dt + σ dW, then x² has speed 2κ, drift σ² and volatility 2σ.
    kappa, sigma, x = 0.4, np.sqrt(0.2), 0.7
    squared, _ = transform(tj.Dynamics(kappa, 0.0, sigma), stack([tj.Loading(0.0, [0.0], [[1.0]])]), TIMES)
    expected = square_root_exponent(2 * kappa, 2 * sigma, 0.0)(np.array([x**2]))
    np.testing.assert_allclose(squared[0](np.array([x])), expected, rtol=1e-9)


def test_quadratic_loadings_need_gaussian_factors():
    with pytest.raises(tj.InputError, match="Gaussian"):
        transform(tj.Dynamics(0.5, 0.1, 0.1, [0]), stack([tj.Loading(0.0, [0.0], [[1.0]])]), TIMES)


def test_a_complex_loading_gives_the_characteristic_function():
    kappa, theta, sigma, state, years, u = 0.5, 0.04, 0.1, 0.03, 2.0, 30j
    kept, nothing = np.exp(-kappa * years), stack([tj.Loading(0.0, [0.0])])
    mean, scale = theta + (state - theta) * kept, sigma**2 * (1 - kept) / (2 * kappa)
    normal = u * mean + u**2 * sigma**2 * (1 - kept**2) / (4 * kappa)
    chi_squared = u * kept * state / (1 - u * scale) - 2 * kappa * theta / sigma**2 * np.log(1 - u * scale)
    terminal = stack([tj.Loading(0.0, [-u])])
    assert terminal.linear[0, 0] == -u
    for square_root, expected in (([], normal), ([[0]], chi_squared)):
        dynamics = tj.Dynamics(kappa, kappa * theta, sigma, *square_root)
        exponent = transform(dynamics, nothing, [years], terminal=terminal)[0]
        assert -exponent(np.array([state]))[0, 0] == pytest.approx(expected, abs=1e-8)


def test_the_integral_of_a_jumping_square_root_factor_keeps_its_dynamics():
    dynamics = tj.Dynamics(0.5, 0.02, 0.1, [0], tj.Jumps([0.02], [0.3], [[2.0]]))
    joined = dynamics.with_integrals(np.ones((1, 1)))
    direct = transform(dynamics, stack([tj.Loading(0.0, [1.0])]), TIMES)[0]
    at_the_end = transform(
        joined, stack([tj.Loading(0.0, [0.0, 0.0])]), TIMES, terminal=stack([tj.Loading(0.0, [0, 1])])
    )
    np.testing.assert_allclose(at_the_end[0](np.array([0.03, 0.0])), direct(np.array([0.03])), atol=1e-9)
    alone, together = (
        tj.step_moments(one, np.array([2.0])).given(np.full(one.size, 0.03)) for one in (dynamics, joined)
    )
    np.testing.assert_allclose(
        [together[0][0, 0], together[1][0, 0, 0]], [alone[0][0, 0], alone[1][0, 0, 0]], rtol=1e-10
    )
