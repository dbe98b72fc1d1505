import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import termjax as tj
from experiments import inflation as study
from termjax.analysis.checks.quotes import inflation_split
from termjax.analysis.inflation import parts_of
from termjax.fitting.premia import quotes
from termjax.modelling.entries import flat, with_flat
from termjax.models import JSZ, RealNominal

pytestmark = pytest.mark.usefixtures("unoptimised")
TRUTH, SAVED = study.TRUTH, Path(__file__).parents[1] / "saved_fits" / "real-nominal"
#: Its price level has large shocks, so that what they add to a price stands far above a simulation's error.
INDEXED = dataclasses.replace(TRUTH, cpi="cpi", cpi_loadings=[0.03, -0.02, 0.01, 0.02], sigma_cpi=0.04, cpi_base=100.0)
STATE = np.array([0.12, 0.02, 0.005, 0.004, 0.02, 0.0])
LOW = np.array([-0.01, 0.015, 0.002, 0.004, 0.01])  # the shadow rate is below zero


def test_nominal_yields_are_those_of_jsz():
    nominal = JSZ(
        **{name: getattr(TRUTH, name) for name in ("kappa_q", "drift_q", "kappa", "theta", "sigma", "weights")}
    )
    names = ["zero_3M", "swap_7Y", "average3M_10Y"]
    np.testing.assert_allclose(tj.price(INDEXED, names, STATE), tj.price(nominal, names, STATE[:3]), atol=1e-13)


@pytest.mark.parametrize("model", [TRUTH, INDEXED], ids=["no index", "an index"])
def test_an_indexed_bond_is_worth_its_simulated_nominal_payoff(model):
    """Euler steps of the docstring's equations, under the nominal risk-neutral law, with prices of risk by hand."""
    m, random, years, steps = jax.tree.map(np.asarray, model), np.random.default_rng(0), 4.0, 400
    law, rate, dt = jax.tree.map(np.asarray, model.risk_neutral()), model.short_rate(), years / steps
    loadings, own = (np.zeros(4), 0.0) if m.cpi is None else (m.cpi_loadings, m.sigma_cpi)
    (p, u, liquidity), (paid, logs) = np.split(np.tile(STATE[:5], (20_000, 1)), [3, 4], axis=1), np.zeros((2, 20_000))
    u, liquidity = u[:, 0], liquidity[:, 0]

    def rates():
        drift = law.drift[:3] - p @ law.speed[:3, :3].T
        risks = np.linalg.solve(m.sigma, ((m.theta - p) @ m.kappa.T - drift).T).T
        inflation = m.theta_pi + (p - m.theta) @ m.beta + u - risks @ loadings[:3]
        return drift, float(rate.constant) + p @ np.asarray(rate.linear[:3]) + liquidity - inflation

    for _ in range(steps):
        shocks, (drift, before) = random.normal(size=(10_000, 6)) * dt**0.5, rates()
        shocks = np.vstack([shocks, -shocks])
        p = p + drift * dt + shocks[:, :3] @ m.sigma.T
        u = u - m.kappa_u * u * dt + m.sigma_u * shocks[:, 3]
        liquidity = liquidity + (m.drift_q_l - m.kappa_q_l * liquidity) * dt + m.sigma_l * shocks[:, 4]
        paid, logs = paid + (before + rates()[1]) / 2 * dt, logs + shocks[:, :4] @ loadings + own * shocks[:, 5]
    names, state = ["real_4Y", "breakeven_4Y", "zero_4Y"], STATE[: len(model.factor_names())]
    real, breakeven, nominal = tj.price(model, names, state).tolist()
    assert real == pytest.approx(-np.log(np.mean(np.exp(logs - paid))) / years, abs=5e-5)
    assert breakeven == pytest.approx(nominal - real, abs=1e-15)


def test_under_a_floor_nominal_yields_are_those_of_jsz_and_a_far_one_changes_nothing():
    floored, names = dataclasses.replace(TRUTH, shadow=True), ["zero_3M", "swap_7Y", "real_5Y", "breakeven_10Y"]
    shared = {name: getattr(TRUTH, name) for name in ("kappa_q", "drift_q", "kappa", "theta", "sigma", "weights")}
    nominal = tj.price(JSZ(shadow=True, **shared), names[:2], LOW[:3])
    np.testing.assert_allclose(tj.price(floored, names[:2], LOW), nominal, atol=1e-13)
    far = dataclasses.replace(floored, lower_bound=-1.0)
    np.testing.assert_allclose(tj.price(far, names, LOW), tj.price(TRUTH, names, LOW), atol=1e-11)
    parts = parts_of(["10Y"])(floored, LOW[None])[0]
    np.testing.assert_allclose(parts[5:], tj.price(floored, ["zero_10Y", "real_10Y", "breakeven_10Y"], LOW), atol=1e-10)
    assert parts[:4].sum() == pytest.approx(parts[5], abs=1e-15)


def test_under_a_floor_an_indexed_bond_is_near_its_simulated_payoff():
    """The floor adds tens of basis points here, and the option-based approximation misses by under one."""
    model, years, steps, random = dataclasses.replace(TRUTH, shadow=True), 4.0, 200, np.random.default_rng(0)
    m, rate, dt = jax.tree.map(np.asarray, model), jax.tree.map(np.asarray, model.short_rate()), years / steps
    step = jax.tree.map(lambda part: np.asarray(part[0]), tj.step_moments(model.risk_neutral(), np.array([dt])))
    states, paid = np.tile(LOW, (20_000, 1)), 0.0

    def rates():
        inflation = m.theta_pi + (states[:, :3] - m.theta) @ m.beta + states[:, 3]
        return np.maximum(rate.constant + states @ rate.linear, 0.0) + states[:, 4] - inflation

    for _ in range(steps):
        before, shocks = rates(), random.normal(size=(10_000, 5)) @ np.linalg.cholesky(step.covariance).T
        states = step.offset + states @ step.matrix.T + np.vstack([shocks, -shocks])
        paid += (before + rates()) / 2 * dt
    (real,), (unfloored,) = (tj.price(one, "real_4Y", LOW) for one in (model, TRUTH))
    assert real == pytest.approx(-np.log(np.mean(np.exp(-paid))) / years, abs=1e-4) and real > unfloored + 2e-3


def test_expected_inflation_is_the_growth_of_the_log_price_level():
    mean = tj.step_moments(INDEXED.physical(), np.array([7.0])).given(STATE)[0][0]
    assert tj.price(INDEXED, "inflation_7Y", STATE)[0] == pytest.approx(float(mean[-1]) / 7, abs=1e-10)


def test_the_parts_add_up_and_have_no_premium_where_risk_has_no_price():
    parts = parts_of(["30Y"])(INDEXED, STATE[None])[0]
    quoted = tj.price(INDEXED, ["zero_30Y", "real_30Y", "breakeven_30Y", "inflation_30Y"], STATE)
    np.testing.assert_allclose([*parts[5:], parts[1]], quoted, atol=1e-10)
    np.testing.assert_allclose([parts[:4].sum(), parts[1] + parts[3] - parts[4]], parts[[5, 7]], atol=1e-15)
    calm = dataclasses.replace(TRUTH, sigma=1e-5 * TRUTH.sigma, sigma_u=1e-8, kappa_q=[0.1, 0.5, 1.0])
    law = calm.risk_neutral()
    calm = dataclasses.replace(calm, kappa=law.speed[:3, :3], theta=np.linalg.solve(law.speed[:3, :3], law.drift[:3]))
    np.testing.assert_allclose(parts_of(["30Y"])(calm, STATE[None, :5])[0, 2:4], 0, atol=1e-10)


def by_statsmodels(model, names, values, noise):
    """With any price index last, as a logarithm."""
    lines, law = tj.loadings(model, names), jax.tree.map(np.asarray, model.physical())
    step, n = tj.step_moments(law, np.array([1 / 12])), law.size
    design = np.vstack([lines.linear, np.eye(n)[5:]])
    system = KalmanFilter(len(design), n, design=design, obs_cov=np.diag(noise**2), tolerance=0)
    system["obs_intercept"], system["state_intercept"] = np.pad(lines.constant, (0, n - 5)), np.array(step.offset[0])
    system["transition"], system["state_cov"], system["selection"] = step.matrix[0], step.covariance[0], np.eye(n)
    spread = linalg.solve_continuous_lyapunov(law.speed[:5, :5], (law.volatility @ law.volatility.T)[:5, :5])
    system.initialize_known([*model.theta, 0, model.theta_l, 0][:n], linalg.block_diag(spread, 0.02**2)[:n, :n])
    system.bind(np.ascontiguousarray(values))
    return system.loglike()


def test_the_likelihood_is_that_of_statsmodels():
    panel, noise = tj.load_fit(SAVED).panel, np.full(6, 1e-3)
    panel = panel.select(instruments=panel.names[:-1])
    theirs = by_statsmodels(TRUTH, panel.names, panel.values, noise)
    assert tj.loglik(TRUTH, panel, noise=noise, dt=1 / 12) == pytest.approx(theirs, abs=1e-7)


def test_with_the_cpi_it_is_near_the_exact_one_of_its_logarithm_and_has_the_right_gradient():
    model, panel, noise = (fit := tj.load_fit(SAVED)).model, fit.panel, fit.noise.to_numpy()
    values = np.column_stack([panel.values[:, :-1], np.log(panel.values[:, -1] / model.cpi_base)])
    theirs = by_statsmodels(model, panel.names[:-1], values, np.append(noise[:-1], 0.0))
    ours = jax.jit(jax.value_and_grad(lambda one: tj.loglik(one, panel, noise=noise, dt=1 / 12)))
    direction = flat(model) * np.random.default_rng(0).normal(size=len(flat(model)))
    (up, _), (value, slope), (down, _) = (ours(with_flat(model, flat(model) + h * direction)) for h in (1e-6, 0, -1e-6))
    assert value == pytest.approx(theirs - np.log(panel.values[:, -1]).sum(), abs=0.1)
    assert flat(slope) @ direction == pytest.approx(float(up - down) / 2e-6, rel=1e-5)


def test_a_split_that_nothing_anchors_or_that_is_absurd_fails_a_check():
    fit = tj.load_fit(SAVED)
    assert "inflation-split" not in fit.checks
    unanchored = fit.panel.select(instruments=fit.panel.names[:5])
    assert "cannot tell" in inflation_split(economy(fit, panel=unanchored))
    cheap = fit.state_values - 0.05 * np.eye(6)[4]
    assert "easier to trade" in inflation_split(economy(fit, state_values=cheap))
    assert "theta_l" not in RealNominal().for_instruments(unanchored.instruments, None).entry_names()


def economy(fit, **changes):
    return tj.analysis.economy.Economy(dataclasses.replace(fit, **changes))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["inflation_1Y"], "needs indexed yields"),
        (["real_5Y", "macro_cpi", "macro_gdp"], "one macro series"),
        (["real_5Y", "macro_cpi"], "is no price index"),
    ],
)
def test_refusals(names, message):
    values = np.random.default_rng(0).uniform(0.01, 0.05, (60, 7 + len(names)))
    panel = tj.Panel(pd.date_range("2000", periods=60, freq="ME"), [*study.YIELDS, *names], values)
    with pytest.raises(tj.InputError, match=message):
        tj.fit(RealNominal(), panel)
    with pytest.raises(tj.InputError, match=r"cannot price real_5Y.*real-nominal"):
        tj.price(JSZ.published("treasuries"), "real_5Y", STATE[:3])


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        ("real_2Y real_5Y real_7Y real_10Y real_20Y breakeven_5Y breakeven_10Y", "real_5Y real_10Y"),
        ("breakeven_3Y breakeven_7Y breakeven_30Y", "breakeven_3Y breakeven_7Y"),
        ("real_10Y zero_10Y", "real_10Y"),
    ],
)
def test_premia_take_two_indexed_yields(names, chosen):
    panel = tj.Panel(pd.date_range("2000", periods=2), names.split(), np.ones((2, len(names.split()))))
    assert " ".join(map(str, quotes.indexed_of(panel))) == chosen
