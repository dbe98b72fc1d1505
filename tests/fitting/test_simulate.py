"""`simulate` under JAX's transformations, against the plain call and differences of it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import termjax as tj

pytestmark = pytest.mark.usefixtures("unoptimised")
GAUSSIAN, ROOT = (cls(kappa=0.3, theta=0.04, sigma=0.03) for cls in (tj.models.Vasicek, tj.models.CIR))


def drawn(model, key, noise=1e-4, **options):
    return tj.simulate(model, ["zero_1Y", "swap_5Y"], 20, key=key, noise=noise, dt=1 / 12, **options)


@pytest.mark.parametrize("model", [GAUSSIAN, ROOT])
def test_under_jit_and_vmap_over_models_and_seeds(model):
    models = jax.tree.map(lambda leaf: jnp.stack([leaf, 1.5 * leaf]), model)
    panels, states = jax.jit(jax.vmap(lambda *own: drawn(*own, return_states=True)))(models, jnp.arange(2))
    for k in range(2):
        panel, path = drawn(jax.tree.map(lambda leaf, k=k: leaf[k], models), k, return_states=True)
        np.testing.assert_allclose(panels.values[k], panel.values, rtol=1e-10)
        np.testing.assert_allclose(states[k], path, rtol=1e-10)
    assert panels.dates.equals(panel.dates)


def test_a_gaussian_draw_has_derivatives():
    def last(scale):
        model = jax.tree.map(lambda leaf: scale * leaf, GAUSSIAN)
        return drawn(model, jax.random.key(1), 1e-3 * scale, state=[0.02 * scale]).values[-1].sum()

    assert jax.grad(last)(1.0) == pytest.approx((last(1 + 1e-6) - last(1 - 1e-6)) / 2e-6, rel=1e-6)


def test_a_square_root_path_refuses_a_biased_derivative_but_its_prices_have_one():
    def last(**changes):
        return drawn(dataclasses.replace(ROOT, **changes), 0).values[-1, -1]

    with pytest.raises(tj.InputError, match="Only Gaussian"):
        jax.grad(lambda sigma: last(sigma=sigma))(0.03)
    expected = (last(price_of_risk=1e-6) - last(price_of_risk=-1e-6)) / 2e-6
    assert jax.grad(lambda price: last(price_of_risk=price))(0.0) == pytest.approx(expected, rel=1e-6)
