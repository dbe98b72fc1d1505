"""Forward rates and physical expectations under every model, against zero yields, closed forms and quadrature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import termjax as tj
from termjax.dynamics.paths import sample_path
from termjax.modelling.entries import flat, with_flat

models = tj.models
CASES = {
    "cascade": (models.Cascade.published("two-way"), [0.03, 0.04, 0.035, 0.002, 0.004]),
    "gaussian": (models.Gaussian.published("rates"), [0.2, 1.5, 3.0]),
    "quadratic": (models.CreditLiquidity.published("quadratic/rates"), [-0.5, 1.0]),
    "interbank": (models.Interbank.published("eur/221"), [0.02, 0.04, 0.2, 0.15, 1.5]),
    "common-factors": (models.CommonFactors.published("rates"), [-0.1, 0.14]),
    "structural": (models.Structural.published("two-factor/Ba-10Y"), [0.05, 0.04, -0.9]),
    "vasicek": (models.Vasicek.published("two-factor"), [0.04, -0.01]),
    "cir": (models.CIR.published("two-factor"), [0.01, 0.02]),
    "hazard": (models.Hazard.published("bank"), [0.002, 0.01]),
    "afns": (models.AFNS.published("independent"), [0.07, -0.02, -0.01]),
    "jsz": (models.JSZ.published("treasuries"), [0.09, 0.02, 0.006]),
    "jsz with a trend": (
        dataclasses.replace(models.JSZ.published("treasuries"), trend=True, trend_loadings=[0.1, 0], sigma_trend=0.005),
        [0.09, 0.02, 0.006, 0.04],
    ),
    "dns": (models.DNS.published("macro"), [0.07, -0.02, -0.01, 80.0, 4.0]),
    "real-nominal": (models.RealNominal.published("treasuries"), [0.09, 0.02, 0.006, 0.002, 0.004]),
    "policy": (
        models.Policy(
            fast=8.0,
            decay=1.5,
            sigma=np.diag([0.005, 0.006, 0.01]),
            wander=3e-4,
            surprise=2e-4,
            premium=0.001,
            level_premium=0.0,
            slope_premium=0.1,
        ),
        [0.05, 0.05, 0.048, 0.04],
    ),
    "stochastic-volatility": (models.StochasticVolatility.published("usd-libor"), [0.04, -0.02, -0.02, 0.8, 1.0]),
    "shadow-rate": (models.ShadowRate.published("treasuries"), [0.04, -0.045, -0.05]),
}
SHADOW, AT_THE_BOUND = CASES["shadow-rate"]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def quotes(model, names, state):
    return dict(zip(names, np.asarray(tj.price(model, names, state)).T, strict=True))


def test_every_model_has_a_case():
    assert {type(model).__name__ for model, _ in CASES.values()} == set(models.__all__)


@pytest.mark.parametrize("case", CASES)
def test_forwards_and_averages_follow_from_the_yields_and_expectations(case):
    model, state = CASES[case]
    times = 2 * ((NODES + 1) / 2) ** 2  # in the root of time, in which an option's value is smooth
    path = [f"expected6M_{time:.14f}Y" for time in times]
    zeros = ["zero_2Y", "zero_25M", "zero_1.99Y", "zero_2.01Y"]
    found = quotes(model, [*zeros, "forward1M_2Y", "forward_2Y", "average6M_2Y", *path], state)
    two, later, before, after = (found[name] for name in zeros)
    assert found["forward1M_2Y"] == pytest.approx(25 * later - 24 * two, abs=1e-11)
    assert found["forward_2Y"] == pytest.approx((2.01 * after - 1.99 * before) / 0.02, abs=3e-7)
    assert found["average6M_2Y"] == pytest.approx(WEIGHTS * (NODES + 1) / 2 @ [found[n] for n in path], abs=1e-8)


@pytest.mark.parametrize(
    "case", ["quadratic", "interbank", "cir", "structural", "shadow-rate", "stochastic-volatility"]
)
def test_an_expectation_is_the_mean_yield_of_simulated_states(case):
    model, state = CASES[case]
    draw = jax.vmap(
        lambda key: sample_path(model.physical(), jnp.array(state), jnp.array([2.0]), jnp.array([0]), key, 20)[0]
    )
    states = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 20_000)))
    yields, expected = np.asarray(tj.price(model, "zero_3M", states)), tj.price(model, "expected3M_2Y", state)[0]
    error = yields.std() / np.sqrt(len(yields))
    assert expected == pytest.approx(yields.mean(), abs=3 * error)
    if case in ("quadratic", "shadow-rate"):
        assert expected > tj.price(model, "zero_3M", states.mean(axis=0))[0] + 10 * error


def later_law(model, state, years):
    """By SciPy, for a Gaussian model."""
    speed, drift, volatility = (np.asarray(part) for part in jax.tree.leaves(model.physical()))
    flow, level = linalg.expm(-speed * years), np.linalg.solve(speed, drift)
    lasting = linalg.solve_continuous_lyapunov(speed, volatility @ volatility.T)
    return level + flow @ (state - level), lasting - flow @ lasting @ flow.T


@pytest.mark.parametrize(("model", "state"), [CASES["quadratic"], CASES["shadow-rate"]], ids=["quadratic", "shadow"])
def test_a_nonlinear_yield_against_a_dense_grid(model, state):
    mean, covariance = later_law(model, np.array(state), 1.0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    grid = np.indices((40,) * len(mean)).reshape(len(mean), -1).T
    yields = tj.price(model, "zero_1Y", mean + nodes[grid] @ np.linalg.cholesky(covariance).T)[:, 0]
    exact = np.average(yields, weights=weights[grid].prod(axis=1))
    assert tj.price(model, "expected1Y_1Y", state)[0] == pytest.approx(exact, abs=1e-8)


class Unadvised(models.ShadowRate):
    """Its discount factors are its own, so nothing tells pricing their expectation."""

    def discount(self, times):
        return super().discount(times)


def test_the_cubature_agrees_with_the_closed_form():
    names, states = (
        ["expected3M_6M", "expected3M_10Y", "average3M_10Y"],
        [AT_THE_BOUND, [0.06, -0.02, 0.0], [0, -0.1, 0]],
    )
    general = tj.price(Unadvised(**SHADOW.to_parameters()), names, states)
    np.testing.assert_allclose(general, tj.price(SHADOW, names, states), rtol=0, atol=5e-6)


@pytest.mark.parametrize("years", [7 / 365, 0.25, 1.0, 7.0])
def test_the_shadow_forward_rate_is_krippners(years):
    gaussian = models.AFNS(**{name: getattr(SHADOW, name) for name in ("kappa", "theta", "sigma", "decay")})
    name, decay = f"forward_{years:.14f}Y", float(SHADOW.decay)

    def variance(s):
        return np.sum((SHADOW.sigma * np.array([1, np.exp(-decay * s), decay * s * np.exp(-decay * s)])) ** 2)

    shadow, deviation = tj.price(gaussian, name, AT_THE_BOUND)[0], np.sqrt(integrate.quad(variance, 0, years)[0])
    exact = shadow * stats.norm.cdf(shadow / deviation) + deviation * stats.norm.pdf(shadow / deviation)
    assert tj.price(SHADOW, name, AT_THE_BOUND)[0] == pytest.approx(float(exact), abs=2e-7)


@pytest.mark.parametrize("case", ["cascade", "quadratic", "cir", "shadow-rate"])
def test_gradients_against_finite_differences(case):
    model, state = CASES[case]
    point, count = np.concatenate([flat(model), state]), len(flat(model))

    @jax.jit
    def priced(at):
        return tj.price(with_flat(model, at[:count]), ["forward_2Y", "expected3M_1Y", "average3M_5Y"], at[count:])

    direction = point * np.random.default_rng(0).normal(size=len(point))
    slope = jax.jit(jax.grad(lambda at: priced(at).sum()))(point) @ direction
    up, down = (float(priced(point + side * 1e-5 * direction).sum()) for side in (1, -1))
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_linear_quotes_have_public_intercepts_and_slopes():
    model, state = CASES["afns"]
    names = ["zero_5Y", "forward_5Y", "expected3M_1Y"]
    found, scaled = tj.loadings(model, names), 5 * float(model.decay)
    slope = -np.expm1(-scaled) / scaled
    nelson_siegel = [[1, slope, slope - np.exp(-scaled)], [1, np.exp(-scaled), scaled * np.exp(-scaled)]]
    np.testing.assert_allclose(found.linear[:2], nelson_siegel, atol=1e-12)
    np.testing.assert_allclose(
        found.constant + found.linear @ np.array(state), tj.price(model, names, state), atol=1e-15
    )
    by_decay = jax.grad(lambda decay: tj.loadings(dataclasses.replace(model, decay=decay), names).linear[1, 1])
    assert by_decay(model.decay) == pytest.approx(-5 * np.exp(-scaled))
    with pytest.raises(tj.InputError, match=r"^swap_5Y: not linear"):
        tj.loadings(model, ["zero_5Y", "swap_5Y"])


def test_names_have_one_spelling():
    names = ["FORWARD_60m", "Expected12m_0.5y", "forward0.5Y_1Y"]
    assert [tj.Instrument.parse(name).name for name in names] == ["forward_5Y", "expected1Y_6M", "forward6M_1Y"]
    for name, message in {"expected_1Y": "Did you mean 'expected3M'", "average0M_1Y": "out of range"}.items():
        with pytest.raises(tj.InputError, match=message):
            tj.Instrument.parse(name)
    with pytest.raises(tj.InputError, match="takes no issuer"):
        tj.price(*CASES["cascade"][:1], "IBM:expected3M_1Y", CASES["cascade"][1])
