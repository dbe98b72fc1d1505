"""A real GPU against the CPU. These skip unless run as `JAX_PLATFORMS=cuda,cpu pytest tests/test_gpu.py`."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.estimation.likelihood import evaluate
from termjax.estimation.objective import revisited
from termjax.models import model_classes

pytestmark = pytest.mark.slow
MODEL, TRUTH = tj.models.Vasicek(), tj.models.Vasicek(kappa=0.4, theta=0.04, sigma=0.01)


@pytest.fixture(scope="module")
def gpu():
    if jax.default_backend() != "gpu":
        pytest.skip("needs a GPU: set JAX_PLATFORMS=cuda,cpu")
    return jax.devices()[0]


@pytest.mark.parametrize("name", model_classes())
def test_each_models_likelihood_and_gradient_are_the_cpus(gpu, name):
    objective = revisited(tj.load_fit(Path(__file__).with_name("saved_fits") / name))
    point = objective.starts[0] + 0.01  # off the maximum, where the gradient is all rounding

    def evaluated(device):
        with jax.default_device(device):
            seen = evaluate(*jax.device_put((objective.space, objective.problem, point), device))
        assert seen.gradient.devices() == {device}
        return jax.device_get(seen)

    found, expected = evaluated(gpu), evaluated(jax.devices("cpu")[0])
    assert found.value == pytest.approx(expected.value, rel=1e-9)
    assert np.linalg.norm(found.gradient - expected.gradient) < 1e-7 * np.linalg.norm(expected.gradient)


def test_a_fit_and_a_batch_reach_the_cpus_optima_and_standard_errors(gpu):
    panels = [tj.simulate(TRUTH, ["zero_1Y", "zero_3Y", "zero_10Y"], 120, key=key, noise=2e-4) for key in range(3)]
    on_cpu = [tj.fit(MODEL, panel) for panel in panels]
    on_gpu = [*tj.fit_many(MODEL, panels, device=gpu).values(), tj.fit(MODEL, panels[0], device="gpu")]
    for found, expected in zip(on_gpu, [*on_cpu, on_cpu[0]], strict=True):
        assert found.converged and found.loglik == pytest.approx(expected.loglik, abs=1e-4)
        pd.testing.assert_frame_equal(found.parameters, expected.parameters, rtol=1e-2)


def test_chains_in_step_draw_the_cpus_posterior(gpu):
    fit = tj.fit(MODEL, tj.simulate(TRUTH, ["zero_1Y", "zero_3Y", "zero_10Y"], 120, noise=2e-4, dt=1 / 12), dt=1 / 12)
    found, expected = (fit.sample(100, 16, device=device).parameters for device in (gpu, "cpu"))
    assert ((found["mean"] - expected["mean"]).abs() < 0.3 * expected["std"]).all()
