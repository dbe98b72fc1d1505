import jax
import numpy as np
import pytest

import termjax as tj
from termjax import fusion


@pytest.mark.parametrize("apart", [fusion.value_apart, fusion.derivative_apart])
def test_a_barrier_changes_no_value_and_no_derivative(apart, monkeypatch):
    monkeypatch.setattr(fusion, "_WORTHWHILE", 0)
    points = np.array([[0.5, -2.0], [3.0, 0.1]])

    def cubes(x):
        return (apart(x, 1) ** 3).sum()

    values, slopes, bends = jax.jit(jax.vmap(lambda x: (cubes(x), jax.grad(cubes)(x), jax.hessian(cubes)(x))))(points)
    np.testing.assert_allclose(values, (points**3).sum(axis=1))
    np.testing.assert_allclose(slopes, 3 * points**2)
    np.testing.assert_allclose(bends, 6 * points[:, None] * np.eye(2))


@pytest.mark.usefixtures("unoptimised")
def test_the_gradient_of_a_likelihood_is_the_same_with_them(monkeypatch):
    model = tj.models.Vasicek(kappa=0.4, theta=0.04, sigma=0.01)
    panel = tj.Panel(np.datetime64("2000") + np.arange(3), ["swap_2Y"], [[0.03], [np.nan], [0.04]])
    found = []
    for least in (np.inf, 0):
        monkeypatch.setattr(fusion, "_WORTHWHILE", least)
        jax.clear_caches()
        both = jax.jit(jax.value_and_grad(lambda own: tj.loglik(own, panel, noise=1e-3, initial="stationary")))
        found.append(np.hstack(jax.tree.leaves(both(model))))
    np.testing.assert_allclose(*found, rtol=1e-10)
