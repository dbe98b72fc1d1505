import jax
import numpy as np
import pytest

import termjax as tj
from termjax.analysis.distributions import _passed
from termjax.compiling import bucket
from termjax.estimation.error_options import errors_from, values_among
from termjax.estimation.likelihood import evaluate
from termjax.estimation.objective import objective_of
from termjax.estimation.options import Options

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_a_rung_is_near_and_there_are_few():
    lengths = np.arange(128, 20_000)
    buckets = np.array([bucket(int(length)) for length in lengths])
    assert (buckets >= lengths).all() and (buckets <= 1.125 * lengths).all() and len(set(buckets)) < 60


@pytest.mark.parametrize("persistence", [None, 0.5])
def test_empty_dates_change_nothing_although_the_state_would_overflow_on_them(persistence):
    model = tj.models.CIR(kappa=0.4, theta=0.04, sigma=0.1)
    values = 0.03 + np.random.default_rng(0).normal(0, 1e-3, (11, 2))
    values[[3, 10], 1] = np.nan
    panel = tj.Panel(np.datetime64("2000") + np.arange(11), ["zero_3M", "libor_6M"], values)
    setup = objective_of(model, panel, Options(dt=1.0, persistence=persistence))
    noise, explosive = np.full(2, 1e-3), tj.models.CIR(kappa=-3.0, theta=-0.04, sigma=0.1, price_of_risk=3.4)
    errors = errors_from(values_among({"noise": noise, "persistence": persistence}, panel.names))
    plain, padded = (_passed(explosive, errors, one) for one in (setup.problem, setup.problem.lengthened(400)))
    assert np.isfinite(padded.fitted).all() and not np.any(padded.logliks[11:])
    for first, second in zip(*map(jax.tree.leaves, (plain, padded)), strict=True):
        np.testing.assert_allclose(first, second[:11], rtol=1e-7, atol=1e-14)


def test_the_gradient_is_that_of_the_panel_alone_and_can_be_left_out():
    panel = tj.simulate(tj.models.Vasicek(kappa=0.4, theta=0.04, sigma=0.01), ["zero_1Y", "zero_5Y"], 20, noise=1e-4)
    setup = objective_of(tj.models.Vasicek(), panel, Options())
    at, u = lambda u, sloped: evaluate(setup.space, setup.problem.lengthened(), u, np.bool_(sloped)), setup.starts[0]
    model, errors = setup.space.unpack(np.asarray(at(u, True).entries))
    assert float(at(u, True).value) == pytest.approx(
        -jax.jit(lambda own: tj.loglik(own, panel, noise=errors.deviation))(model).item(), rel=1e-12
    )
    steps = 1e-6 * np.eye(len(u))
    differences = [(at(u + step, False).value - at(u - step, False).value) / 2e-6 for step in steps]
    np.testing.assert_allclose(at(u, True).gradient, differences, rtol=1e-5, atol=1e-5)
    assert not at(u, False).gradient.any()
