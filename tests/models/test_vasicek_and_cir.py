import jax
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st
from scipy.integrate import solve_ivp

import termjax as tj
from termjax.modelling import Sample
from termjax.models import CIR, Vasicek

ZEROS = ["zero_1W", "zero_3M", "zero_1Y", "zero_10Y", "zero_30Y"]
YEARS = np.array([7 / 365, 0.25, 1.0, 10.0, 30.0])
speeds, levels = st.floats(0.02, 3.0), st.floats(0.005, 0.1)


def bonds(model, state):
    return np.exp(-YEARS * np.asarray(tj.price(model, ZEROS, state)))


@given(speeds, levels, st.floats(0.001, 0.02), st.floats(-0.5, 0.5), st.floats(-0.02, 0.15))
def test_vasicek_agrees_with_quantlib(kappa, theta, sigma, price_of_risk, rate):
    peer = ql.Vasicek(rate, kappa, theta, sigma, -price_of_risk)  # whose price of risk has the other sign
    model = Vasicek(kappa=kappa, theta=theta, sigma=sigma, price_of_risk=price_of_risk)
    np.testing.assert_allclose(bonds(model, rate), [peer.discountBond(0, t, rate) for t in YEARS], rtol=0, atol=1e-10)


@given(speeds, levels, st.floats(0.1, 0.99), st.floats(-0.5, 1.0), levels)
def test_cir_agrees_with_quantlib(kappa, theta, feller, premium, rate):
    sigma, speed = feller * np.sqrt(2 * kappa * theta), kappa * (1 + premium)
    peer = ql.CoxIngersollRoss(rate, kappa * theta / speed, speed, sigma)
    model = CIR(kappa=kappa, theta=theta, sigma=sigma, price_of_risk=speed - kappa)
    np.testing.assert_allclose(bonds(model, rate), [peer.discountBond(0, t, rate) for t in YEARS], rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("model", "rate", "price"),
    [
        (Vasicek(kappa=1e-7, theta=0.03, sigma=0.01), 0.05, 0.6167242683325149),
        (Vasicek(kappa=1e-8, theta=0.03, sigma=0.01), 0.05, 0.6167242197654975),
        (CIR(kappa=0.1, theta=0.05, sigma=1e-10), 0.03, 0.6882687528140472),
    ],
)
def test_limits_that_closed_forms_get_wrong(model, rate, price):
    assert bonds(model, rate)[3] == pytest.approx(price, abs=1e-13, rel=0)


def test_cir_with_a_negative_risk_neutral_speed_and_the_feller_condition_broken():
    def riccati(_, y):
        return [0.1 * 0.01 * y[1], 1 + 0.3 * y[1] - 0.4**2 * y[1] ** 2 / 2]

    a, b = solve_ivp(riccati, (0, 30), [0, 0], "DOP853", YEARS, rtol=1e-13, atol=1e-14).y
    model = CIR(kappa=0.1, theta=0.01, sigma=0.4, price_of_risk=-0.4)
    np.testing.assert_allclose(bonds(model, 0.02), np.exp(-a - b * 0.02), rtol=0, atol=1e-10)


@pytest.mark.parametrize("cls", [Vasicek, CIR])
def test_independent_factors_multiply_and_their_order_is_immaterial(cls):
    model, state = cls.published("two-factor"), [0.01, 0.03]
    values = model.to_parameters()
    alone = [bonds(cls(**{name: value[i] for name, value in values.items()}), state[i]) for i in range(2)]
    np.testing.assert_allclose(bonds(model, state), alone[0] * alone[1], rtol=1e-10)

    swapped = {name: value[::-1] for name, value in values.items()}
    if cls is Vasicek:
        swapped["theta"] = values["theta"]  # the first carries the sum
    assert cls(**swapped).normalised().to_parameters() == values


def test_vasicek_depends_on_the_sum_of_its_means_alone():
    values = Vasicek.published("two-factor").to_parameters()
    shifted = Vasicek(**values | {"theta": np.add(values["theta"], [-0.01, 0.01])})
    np.testing.assert_allclose(bonds(shifted, [0.01, 0.02]), bonds(Vasicek(**values), [0.02, 0.01]), rtol=1e-12)
    assert shifted.constraints()["theta"].free.tolist() == [True, False]


def test_cir_gradient_agrees_with_quantlib():
    def peer(kappa, theta, sigma):
        return -np.log(ql.CoxIngersollRoss(0.03, theta, kappa, sigma).discountBond(0, 1.0, 0.03))

    at = np.array([0.3, 0.05, 0.1])
    slopes = jax.jit(jax.grad(lambda m: tj.price(m, "zero_1Y", 0.03)[0]))(CIR(kappa=0.3, theta=0.05, sigma=0.1))
    expected = [(peer(*at + step) - peer(*at - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(np.ravel([slopes.kappa, slopes.theta, slopes.sigma]), expected, rtol=1e-5)


def test_structure_comes_from_the_parameters():
    assert Vasicek().factors == 1
    assert CIR(sigma=[0.1, 0.1, 0.1]).factors == 3
    assert tj.load_model({"model": "cir", "parameters": {"factors": 2}}).price_of_risk.tolist() == [0, 0]
    with pytest.raises(tj.InputError, match=r"theta must have shape \(2,\)"):
        Vasicek(kappa=[0.1, 1.0], theta=0.03)


def test_cir_starts_inside_its_ranges_on_negative_rates():
    instruments = tuple(map(tj.Instrument.parse, ZEROS))
    sample = Sample(instruments, np.random.default_rng(0).normal(-0.005, 1e-4, (20, 5)), np.arange(20) / 12)
    for start in CIR(factors=2).guess(sample):
        assert all(np.all(np.greater(value, 0)) for name, value in start.items() if name != "price_of_risk")


@pytest.mark.slow
def test_a_cir_fit_from_the_data_recovers_the_truth():
    truth = CIR(kappa=0.3, theta=0.05, sigma=0.07, price_of_risk=-0.1)
    panel = tj.simulate(truth, ZEROS[1:4], 400, noise=5e-4, dt=1 / 12)
    fit = tj.fit(CIR(), panel, dt=1 / 12, initial="stationary")
    table = fit.parameters
    assert fit.converged
    assert (np.abs(table.estimate - [0.3, 0.05, 0.07, -0.1, 5e-4]) < 3 * table.std_error).all()


def test_a_square_root_factor_that_explodes_fast_has_its_closed_form():
    speeds, sigma, drift, state = -np.arange(3.0, 16.0), 0.06, 1e-7, 1e-6
    price = jax.vmap(
        lambda q: tj.price(
            CIR(kappa=0.1, theta=10 * drift, sigma=sigma, price_of_risk=q - 0.1), ["zero_1Y", "zero_10Y"], state
        )
    )
    q, years = speeds[:, None], np.array([1.0, 10.0])
    h = np.sqrt(q**2 + 2 * sigma**2)
    below = (h + q) * np.expm1(h * years) + 2 * h
    expected = 2 * np.expm1(h * years) / below * state - 2 * drift / sigma**2 * (
        np.log(2 * h / below) + (h + q) * years / 2
    )
    np.testing.assert_allclose(price(speeds), expected / years, rtol=1e-6)


@pytest.mark.slow
# The peak is so rough that rounding decides whether the search can show that it has converged.
@pytest.mark.filterwarnings("ignore::termjax.errors.NotConvergedWarning")
def test_three_factors_reach_their_peak_under_negative_rates_and_say_not_to_trust_it(data_dir):
    fit = tj.fit(CIR(factors=3), tj.read_panel(data_dir / "eur_swaps_monthly.csv", units="percent"), dt=1 / 12)
    assert fit.loglik > 10424.06 and "lower-bound" in fit.checks
