import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from jax.flatten_util import ravel_pytree

import termjax as tj
from termjax.estimation.options import Options
from termjax.estimation.problem import year_steps
from termjax.estimation.stages import Stage, staged
from termjax.estimation.state_space import run_filter
from termjax.filtering.kalman import Independent
from tests.filtering.plain import plain_filter

pytestmark = pytest.mark.usefixtures("unoptimised")
RATES = tj.models.Cascade.published("rates")
NAMES = ["libor_1Y", "swap_2Y", "zero_3Y", "swap_5Y"]
NOISE = np.array([1e-6, 2e-4, 3e-4, 1e-4])  # the first is 0.01 bp


@pytest.fixture(scope="module")
def panel():
    """Uneven dates with gaps, an empty date, and a date with fewer quotes than factors."""
    dates = pd.bdate_range("2020-01-01", periods=36).delete([3, 4, 10, 20, 21, 22])
    values = tj.simulate(RATES, NAMES, dates, noise=NOISE, dt="calendar").to_frame().copy()
    values.iloc[7], values.iloc[8, 1:], values.iloc[::4, 3] = np.nan, np.nan, np.nan
    return tj.Panel.from_frame(values, units="decimal")


def exact_step(law, years):
    """The mean's map and the covariance over a step, by Van Loan's exponential."""
    speed, shocks, n = np.asarray(law.speed), np.asarray(law.volatility @ law.volatility.T), law.size
    blocks = scipy.linalg.expm(np.block([[speed, shocks], [np.zeros((n, n)), -speed.T]]) * years)
    flow = blocks[n:, n:].T
    return (np.eye(n) - flow) @ np.linalg.solve(speed, law.drift), flow, flow @ blocks[:n, n:]


def test_the_likelihood_agrees_with_the_plain_filter(panel):
    law, steps = RATES.physical(), year_steps(panel.dates, "calendar")

    def step(row, mean, covariance):
        offset, flow, shocks = exact_step(law, steps[row])
        return offset + flow @ mean, flow @ covariance @ flow.T + shocks

    stationary = scipy.linalg.solve_continuous_lyapunov(law.speed, law.volatility @ law.volatility.T)
    logliks, _ = plain_filter(
        step, lambda x: tj.price(RATES, NAMES, x), panel.values, NOISE, np.full(3, 0.0157), stationary
    )
    assert tj.loglik(RATES, panel, noise=NOISE, dt="calendar", initial="stationary") == pytest.approx(
        logliks.sum(), abs=1e-5
    )


@pytest.mark.slow
def test_gradient_and_hessian_agree_with_finite_differences(panel):
    point, unflatten = ravel_pytree((RATES, NOISE + 1e-4))

    def loglik(relative):
        model, noise = unflatten(point * relative)
        return tj.loglik(model, panel, noise=noise)

    both, ones = jax.jit(jax.value_and_grad(loglik)), np.ones(len(point))
    ups, downs = ([both(ones + sign * 1e-5 * unit) for unit in np.eye(len(point))] for sign in (1, -1))
    slopes, bends = (np.array([(up[i] - down[i]) / 2e-5 for up, down in zip(ups, downs, strict=True)]) for i in (0, 1))
    np.testing.assert_allclose(both(ones)[1], slopes, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.hessian(loglik))(ones), bends, rtol=1e-4, atol=1e-4)


def test_vmap_over_models_where_a_failure_is_nan_and_stays_in_its_lane(panel):
    def loglik(kappa):
        model = dataclasses.replace(RATES, kappa_r=kappa)
        return tj.loglik(model, panel, noise=NOISE, dt="calendar", initial="stationary")

    values = jax.vmap(loglik)(np.array([0.0788, -0.1]))
    assert values[0] == pytest.approx(float(loglik(0.0788)), abs=1e-6) and np.isnan(values[1])
    with pytest.raises(tj.InputError, match="no stationary law"):
        loglik(-0.1)


def test_the_default_initial_law_serves_a_unit_root_far_from_zero():
    model = dataclasses.replace(RATES, kappa_r=0.0, factors=1, s_kappa=2.0)
    panel, states = tj.simulate(model, ["swap_2Y"], 30, noise=1e-4, state=[0.4], return_states=True)
    run = jax.jit(run_filter)(
        model, Independent(np.array([1e-4])), staged(model, panel, None).problem(model, Options())
    )
    np.testing.assert_allclose(run.states, states, atol=5e-4)
    assert run.filtered.logliks[0] > 0


def test_known_factors_give_the_conditional_likelihood():
    """Observing the first factors almost exactly, the joint density over theirs is the density given them."""
    model = tj.models.Cascade(
        **RATES.to_parameters() | {"factors": 2},
        **{
            "beta": [0.1, -0.2],
            "kappa_yx": [[2.0, -1.5]],
            "kappa_y": [0.5],
            "theta_y": 0.01,
            "sigma_y": 0.004,
            "gamma_y": -1,
        },
    )
    panel, states = tj.simulate(model, ["cds_1Y", "A:zero_5Y"], 12, noise=2e-4, dt=0.25, return_states=True)
    panel, known = panel.select(instruments=["A:zero_5Y"]), states.to_numpy()[:, :2]
    law = model.physical()
    offset, flow, shocks = exact_step(law, 0.25)
    prior = np.linalg.solve(law.speed, law.drift), scipy.linalg.solve_continuous_lyapunov(law.speed, law.volatility**2)

    def joint(quotes):
        def step(_, mean, covariance):
            return offset + flow @ mean, flow @ covariance @ flow.T + shocks

        def measure(x):
            return np.append(x[:2], tj.price(model, "A:zero_5Y", x))

        return plain_filter(step, measure, np.hstack([known, quotes]), np.array([1e-7, 1e-7, 2e-4]), *prior)[0].sum()

    problem = Stage(panel, {}, known, (0, 1), []).problem(model, Options(dt=0.25, initial="stationary"))
    ours = jax.jit(run_filter)(model, Independent(np.full(len(panel.names), 2e-4)), problem).filtered.loglik
    assert ours == pytest.approx(joint(panel.values) - joint(np.nan * panel.values), abs=1e-4)


def test_steps_between_dates():
    dates = pd.DatetimeIndex(["2024-01-05", "2024-01-06", "2024-01-08", "2024-01-15"])  # Friday, Saturday, Mondays
    np.testing.assert_allclose(year_steps(dates, "business") * 261, [1, 1, 5])
    np.testing.assert_allclose(year_steps(dates, "calendar") * 365.25, [1, 2, 7])
    np.testing.assert_allclose(year_steps(dates, "1/12"), 1 / 12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0.0}, "above zero"),
        ({"noise": [1e-4, 1e-4]}, "one a series"),
        ({"noise": {"swap_2Y": 1e-4}}, "no entry for libor_1Y"),
        ({"dt": "daily"}, "dt must be"),
        ({"dt": -1}, "dt must be"),
        ({"initial": "diffuse"}, "initial must be"),
        ({"initial": (np.zeros(2), np.eye(2))}, "needs shapes"),
        ({"initial": (np.zeros(3), np.ones((3, 3)))}, "positive definite"),
        ({"filter": "kalman"}, "linear in the state"),
    ],
)
def test_mistakes_are_named(panel, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.loglik(RATES, panel, **{"noise": 1e-4} | options)
