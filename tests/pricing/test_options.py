"""Caps and swaptions against QuantLib's values, Jamshidian's sums of closed forms, and quadrature."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import brentq
from scipy.stats import ncx2, norm

import termjax as tj
from termjax.instruments.conventions import like, under
from termjax.pricing.smiles import cosine
from termjax.pricing.time_values import implied, log_normal_value

pytestmark = pytest.mark.usefixtures("unoptimised")
MODELS, BP = tj.models, 1e-4
CIR, VASICEK = MODELS.CIR(kappa=0.3, theta=0.05, sigma=0.09), MODELS.Vasicek(kappa=0.2, theta=0.05, sigma=0.012)


class TwoFactors(tj.Model):
    sigma: float = tj.parameter(default=0.009)

    def physical(self):
        return tj.Dynamics([0.05, 0.7], [0.002, 0.0], [[self.sigma, 0.0], [-0.6 * 0.012, 0.8 * 0.012]])

    def risk_neutral(self):
        return self.physical()

    def short_rate(self):
        return tj.Loading(0.0, [1.0, 1.0])


@pytest.mark.parametrize(
    ("name", "model", "state"),
    [("vasicek", VASICEK, [0.03]), ("cir", CIR, [0.03]), ("gaussian2", TwoFactors(), [0.035, -0.01])],
)
def test_quantlibs_volatilities_and_prices(data_dir, name, model, state):
    cases = json.loads((data_dir / "options/options.json").read_text())["models"][name]["options"]
    names = [
        case["name"].replace("_", f"{way}{1e4 * case['strike_offset']:+g}_") for way in ("vol", "") for case in cases
    ]
    volatilities, prices = np.reshape(tj.price(model, names, state), (2, -1))
    np.testing.assert_allclose(volatilities, [case["normal_vol"] for case in cases], rtol=0, atol=0.01 * BP)
    np.testing.assert_allclose(prices, [case["price"] for case in cases], rtol=3e-4 if name == "cir" else 1e-6)


class Textbook:
    """One factor's bonds and options on them, as Vasicek (1977), Jamshidian (1989) and Cox, Ingersoll and Ross give."""

    def __init__(self, model):
        self.kappa, self.theta, self.sigma = (float(part[0]) for part in (model.kappa, model.theta, model.sigma))
        self.is_cir, self.root = isinstance(model, MODELS.CIR), np.sqrt(self.kappa**2 + 2 * self.sigma**2)

    def exponents(self, years):
        kappa, theta, sigma, root = self.kappa, self.theta, self.sigma, self.root
        if not self.is_cir:
            b = -np.expm1(-kappa * years) / kappa
            return (theta - sigma**2 / (2 * kappa**2)) * (years - b) + sigma**2 * b**2 / (4 * kappa), b
        below = 2 * root + (kappa + root) * np.expm1(root * years)
        a = -2 * kappa * theta / sigma**2 * (np.log(2 * root / below) + (kappa + root) * years / 2)
        return a, 2 * np.expm1(root * years) / below

    def bond(self, years, rate):
        a, b = self.exponents(years)
        return np.exp(-a - b * rate)

    def chance(self, level, expiry, lives, rate, above):
        """That the later rate is on that side of a level, under the measures of bonds with these lives left."""
        kappa, sigma, root, b = self.kappa, self.sigma, self.root, self.exponents(lives)[1]
        if self.is_cir:
            rho = 2 * root / (sigma**2 * np.expm1(root * expiry))
            scale = rho + (kappa + root) / sigma**2 + b
            law = ncx2(
                4 * kappa * self.theta / sigma**2, 2 * rho**2 * rate * np.exp(root * expiry) / scale, 0, 0.5 / scale
            )
        else:
            variance, decayed = -(sigma**2) * np.expm1(-2 * kappa * expiry) / (2 * kappa), self.exponents(expiry)[1]
            mean = self.theta + (rate - self.theta) * np.exp(-kappa * expiry) - (sigma * decayed) ** 2 / 2
            law = norm(mean - variance * b, np.sqrt(variance))
        return law.sf(level) if above else law.cdf(level)

    def swaption(self, expiry, tenor, offset, rate, period=0.5, day_count=1.0):
        """The time value over the annuity, the annuity, and the forward rate."""
        lives = np.arange(0, tenor + period / 2, period)
        bonds = self.bond(expiry + lives, rate)
        annuity = period * day_count * bonds[1:].sum()
        forward = (bonds[0] - bonds[-1]) / annuity
        flows = np.r_[1.0, np.full(len(lives) - 1, -period * day_count * (forward + offset))] - (lives == lives[-1])
        level = brentq(lambda later: flows @ self.bond(lives, later), -1, 2, xtol=1e-15)
        return abs(flows * bonds @ self.chance(level, expiry, lives, rate, offset >= 0)) / annuity, annuity, forward


def normal_volatility(value, offset, expiry):
    def miss(deviation):
        return deviation * norm.pdf(offset / deviation) - abs(offset) * norm.sf(abs(offset) / deviation) - value

    return brentq(miss, 1e-6, 1.0, xtol=1e-15) / np.sqrt(expiry)


TERMS = [(1, 5, 0), (10, 20, 0), (0.25, 2, 25), (2, 30, -50), (10, 20, 300), (5, 1, -100), (1, 10, 150)]
NAMES = [f"swaptionvol{offset:+}_{12 * expiry:g}Mx{tenor}Y" for expiry, tenor, offset in TERMS]


def textbook_volatilities(model, rate):
    book = Textbook(model)
    return [normal_volatility(book.swaption(t, n, k * BP, rate)[0], k * BP, t) for t, n, k in TERMS]


@given(st.floats(0.01, 0.15), st.floats(-0.01, 0.08), st.floats(0.008, 0.015), st.floats(-0.02, 0.1))
def test_gaussian_swaptions_at_any_strike_and_at_negative_rates(kappa, theta, sigma, rate):
    model = MODELS.Vasicek(kappa=kappa, theta=theta, sigma=sigma)
    np.testing.assert_allclose(
        tj.price(model, NAMES, [rate]), textbook_volatilities(model, rate), rtol=0, atol=0.01 * BP
    )


@pytest.mark.parametrize(
    ("kappa", "theta", "sigma", "rate"), [(0.15, 0.08, 0.06, 0.09), (0.1, 0.04, 0.06, 0.03), (0.05, 0.06, 0.05, 0.02)]
)
def test_square_root_swaptions(kappa, theta, sigma, rate):
    model = MODELS.CIR(kappa=kappa, theta=theta, sigma=sigma)
    misses = np.abs(tj.price(model, NAMES, [rate]) - np.array(textbook_volatilities(model, rate))) / BP
    is_long = np.array([tenor > 10 for _, tenor, _ in TERMS])
    assert misses[~is_long].max() < 0.01 and misses[is_long].max() < 0.02


@pytest.mark.parametrize(("kappa", "theta", "sigma", "rate"), [(0.5, 0.03, 0.3, 0.03), (1.0, 0.05, 0.6, 0.05)])
def test_a_rate_that_keeps_returning_to_zero_has_stiff_equations_and_is_still_priced(kappa, theta, sigma, rate):
    model, short = MODELS.CIR(kappa=kappa, theta=theta, sigma=sigma), [0, 2, 6]
    book, found = Textbook(model), tj.price(model, NAMES, [rate])
    expected = [
        normal_volatility(book.swaption(t, n, k * BP, rate)[0], k * BP, t) for t, n, k in np.array(TERMS)[short]
    ]
    np.testing.assert_allclose(np.asarray(found)[short], expected, rtol=0, atol=0.3 * BP)


def test_lognormal_volatilities_forward_swaps_prices_in_the_money_and_conventions():
    names = ["blackvol_2Yx5Y", "blackvol-100_2Yx5Y", "swaption-100_2Yx5Y", "swap_2Yx5Y", "ois_2Yx5Y", "cap_6M"]
    found = tj.price(VASICEK, [under("usd-sofr", tj.Instrument.parse(name)) for name in names], [0.03])
    for volatility, offset in zip(found, (0.0, -0.01), strict=False):
        value, annuity, forward = Textbook(VASICEK).swaption(2, 5, offset, 0.03, 1.0, 365 / 360)
        strike, deviation = forward + offset, volatility * np.sqrt(2)
        first = np.log(forward / strike) / deviation + deviation / 2
        assert strike * norm.sf(first - deviation) - forward * norm.sf(first) == pytest.approx(value, rel=1e-6)
    caplet = Textbook(VASICEK).swaption(0.25, 0.25, 0.0, 0.03, 0.25, 365 / 360)
    np.testing.assert_allclose(
        found[2:], [annuity * (value + 0.01), forward, forward, caplet[0] * caplet[1]], rtol=1e-9
    )


def test_a_lognormal_volatility_that_does_not_exist_is_an_error_but_a_sigma_point_may_stray():
    with pytest.raises(tj.InputError, match=r"no lognormal volatility for blackvol_3Mx2Y.*swaptionvol"):
        tj.price(VASICEK, "blackvol_3Mx2Y", [-0.05])
    assert tj.price(VASICEK, "swaptionvol_3Mx2Y", [-0.05])[0] > 50 * BP
    measurement = VASICEK.measurement([tj.Instrument.parse("blackvol_3Mx2Y")])
    assert np.isfinite(measurement.for_many().quotes(np.array([-0.05]), None)).all()


FAR = ["swaptionvol+9999_1Mx2Y", "swaptionvol-9999_1Yx30Y", "swaptionvol-400_3Mx2Y", "capvol+5000_2Y", "capvol-900_2Y"]


@pytest.mark.parametrize("model", [VASICEK, CIR], ids=["vasicek", "cir"])
def test_volatilities_and_their_slopes_are_finite_far_from_the_money(model):
    def quotes(state):
        return (tj.price(model, FAR, state),) * 2

    slopes, found = jax.jit(jax.vmap(jax.jacfwd(quotes, has_aux=True)))(np.array([[-0.01], [0.0], [0.03], [0.3]]))
    assert np.isfinite(slopes).all() and (found > 0).all() and (found < 1).all()


@pytest.mark.parametrize(
    ("model", "names"),
    [(VASICEK, ["swaptionvol+50_1Yx2Y", "blackvol+50_1Yx2Y", "capvol_1Y"]), (CIR, ["swaptionvol_1Yx2Y", "cap+25_1Y"])],
    ids=["vasicek", "cir"],
)
def test_first_and_second_derivatives_against_differences(model, names):
    def total(move):
        moved = dataclasses.replace(model, sigma=model.sigma * (1 + move), kappa=model.kappa * (1 - move))
        return jnp.sum(jnp.log(tj.price(moved, names, 0.03 * (1 + jnp.atleast_1d(move)))))

    both = jax.jit(lambda move: jax.jvp(jax.value_and_grad(total), (move,), (1.0,)))
    ((_, slope), (_, bend)), (above, _), (below, _) = both(0.0), both(1e-4), both(-1e-4)
    np.testing.assert_allclose([slope, bend], np.subtract(above, below) / 2e-4, rtol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [VASICEK, CIR], ids=["vasicek", "cir"])
def test_a_solver_gives_the_same_volatility_and_so_does_any_company(model):
    alone = tj.price(model, "swaptionvol_1Yx5Y", [0.03], solver="tsit5")[0]
    assert alone == pytest.approx(float(tj.price(model, NAMES, [0.03])[0]), abs=1e-4 * BP)


@dataclasses.dataclass(frozen=True)
class BondCall(tj.Instrument):
    """At the money, on a five-year zero, by Lewis's formula."""

    def pricer(self, market):
        nodes, weights = np.polynomial.legendre.leggauss(64)
        nodes, weights = np.sinh(3.7 * (nodes + 1)), 3.7 * weights * np.cosh(3.7 * (nodes + 1))
        bonds, later = market.discount([self.years, self.years + 5]), market.discount([5.0])
        duration = -jax.grad(lambda state: jnp.log(later(state)[0]))(jnp.zeros(1))
        moments = market.transform(tj.Loading(0.0, np.append(1, 0.5 + 1j * nodes)[:, None] * duration), self.years)

        def price(state):
            (near, far), found = bonds(state), moments(state)
            shape = found[1:] / near / (found[0] / near) ** (0.5 + 1j * nodes)
            return far * (1 - jnp.sum(weights * shape.real / (nodes**2 + 0.25)) / np.pi)

        return price


def test_an_observable_of_your_own_can_ask_for_the_transform():
    book = Textbook(CIR)
    near, far = book.bond(np.array([1.0, 6.0]), 0.03)
    level = brentq(lambda later: book.bond(5.0, later) - far / near, 0, 1)
    chances = book.chance(level, 1.0, np.array([0.0, 5.0]), 0.03, above=False)
    assert tj.price(CIR, BondCall("call", "1Y"), [0.03])[0] == pytest.approx(far * np.diff(chances)[0], rel=1e-5)
    with pytest.raises(tj.InputError, match="Loading with 1 weights"):
        CIR.to_market().transform(tj.Loading(0.0, [1.0, 1.0]), 1.0)


@pytest.mark.parametrize("name", ["cascade", "interbank", "structural", "jsz", "real-nominal", "policy"])
def test_a_short_swaption_has_the_volatility_of_its_rate_under_any_affine_model(name):
    fit = tj.load_fit(__file__.replace("pricing/test_options.py", f"saved_fits/{name}"))
    state, dynamics = fit.state_values[-1], fit.model.risk_neutral()
    slopes = jax.jit(jax.grad(lambda state: tj.price(fit.model, "swap_1Wx5Y", state)[0]))(state)
    terms, n = np.asarray(dynamics.diffusion()), len(state)
    covariance = np.tensordot(np.r_[1.0, state, np.zeros(dynamics.size - n)][: len(terms)], terms, 1)[:n, :n]
    found = tj.price(fit.model, "swaptionvol_1Wx5Y", state)[0]
    assert found == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=0.02)


@pytest.mark.parametrize(
    ("name", "cause"), [("dns", "no volatility"), ("hazard", "no volatility"), ("shadow-rate", "not affine")]
)
def test_a_model_that_cannot_price_options_says_so(name, cause):
    fit = tj.load_fit(__file__.replace("pricing/test_options.py", f"saved_fits/{name}"))
    with pytest.raises(tj.InputError, match=f"cannot price capvol_5Y.*{cause}.*stochastic-volatility"):
        fit.price("capvol_5Y")
    with pytest.raises(tj.InputError, match="cannot price swaptionvol"):
        tj.analysis.variance_premium(fit)


def test_nor_can_a_rate_that_steps_after_meetings():
    fit = tj.load_fit(__file__.replace("pricing/test_options.py", "saved_fits/policy"))
    with pytest.raises(tj.InputError, match="cannot price cap_1Y"):
        fit.price("cap_1Y")


@given(st.floats(-0.5, 0.5), st.floats(1e-4, 0.1), st.floats(0.3, 3.0))
def test_a_deviation_is_found_again_from_its_time_value(distance, deviation, factor):
    def log_value(trial):
        return log_normal_value(jnp.array(distance), trial, jnp.sign(distance) + (distance == 0))

    found = jax.jit(lambda start: implied(log_value, log_value(jnp.array(deviation)), start))
    assert found(jnp.array(factor * deviation)) == pytest.approx(deviation, rel=1e-9)


def test_the_cosine_and_its_slope():
    angles = np.random.default_rng(0).normal(0, 30, 1000)
    np.testing.assert_allclose(
        jax.jvp(cosine, (angles,), (0 * angles + 1,)), [np.cos(angles), -np.sin(angles)], atol=1e-13
    )


def test_names_and_the_conventions_that_a_new_name_takes():
    parse = tj.Instrument.parse
    assert (
        parse("SwaptionVol+100.0_12m into 5y").name == "swaptionvol+100_1Yx5Y" and parse("cap-0_60M").name == "cap_5Y"
    )
    for name, cause in {"swaption_5Y": "needs an expiry", "cap_1Yx5Y": "one tenor", "swap_150Yx60Y": "range"}.items():
        with pytest.raises(tj.InputError, match=cause):
            parse(name)
    with pytest.raises(tj.InputError, match="no caplet"):
        tj.price(VASICEK, "cap_3M", [0.03])
    quoted = [under("usd-sofr", parse("ois_5Y"))]
    for name in ("blackvol+50_1Yx5Y", "capvol_5Y", "ois_1Yx5Y"):
        assert like(quoted, parse(name)) == under("usd-sofr", parse(name))


def test_options_have_a_noise_of_their_own_under_any_model():
    names = ["zero_2Y", "zero_5Y", "swaptionvol_1Yx5Y", "swaptionvol_2Yx5Y"]
    values = 0.01 + 0.001 * np.random.default_rng(0).random((20, 4))
    likelihood = tj.Likelihood(MODELS.Vasicek(), tj.Panel(pd.bdate_range("2020", periods=20), names, values))
    assert likelihood.names[-2:] == ("noise", "noise.swaptionvol")
