import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import norm

import termjax as tj
from termjax.instruments.inputs import by_date
from termjax.modelling.quoting import quotes_along
from termjax.models import AFNS, ShadowRate

MODEL = ShadowRate.published("treasuries")
ZEROS = ["zero_1W", "zero_3M", "zero_1Y", "zero_2Y", "zero_5Y", "zero_10Y", "zero_30Y"]
YEARS = np.array([7 / 365, 0.25, 1.0, 2.0, 5.0, 10.0, 30.0])
QUOTES = [*ZEROS, "libor_6M", "swap_1Y", "par_3M", "ois_2Y"]
STATES = {
    "June 2003": [0.0646, -0.0557, -0.0563],
    "July 2012": [0.038, -0.04, -0.0732],
    "July 2020": [0.0133, -0.0144, -0.0605],
    "far below": [0.04, -0.08, -0.05],
}


def quotes(model, state):
    return np.asarray(tj.price(model, QUOTES, state))


def loadings(years):
    kept = np.exp(-float(MODEL.decay) * years)
    return np.array([1.0, kept, float(MODEL.decay) * years * kept])


def forward(years, state, bound):
    """The approximation, from closed forms and adaptive quadrature."""
    sigma, decay, (_, kept, hump) = np.asarray(MODEL.sigma), float(MODEL.decay), loadings(years)
    durations = np.array([years, (1 - kept) / decay, (1 - kept - hump) / decay])
    shadow = loadings(years) @ state - np.sum((sigma * durations) ** 2) / 2
    deviation = np.sqrt(quad(lambda s: np.sum((sigma * loadings(s)) ** 2), 0, years)[0])
    d = (shadow - bound) / deviation
    return bound + (shadow - bound) * norm.cdf(d) + deviation * norm.pdf(d)


@pytest.mark.parametrize(("state", "bound"), list(zip(STATES.values(), [0.0, 0.0, 0.001, -0.005], strict=True)))
def test_yields_are_the_average_of_the_forward_rates(state, bound):
    pieces = [quad(forward, a, b, (state, bound), epsabs=1e-11)[0] for a, b in zip([0, *YEARS], YEARS, strict=False)]
    found = quotes(dataclasses.replace(MODEL, lower_bound=bound), state)[: len(ZEROS)]
    np.testing.assert_allclose(found, np.cumsum(pieces) / YEARS, rtol=0, atol=1e-7)


def test_quotes_fall_to_the_gaussian_ones_with_the_bound():
    values, state = MODEL.to_parameters(), STATES["July 2012"]
    gaussian = quotes(AFNS(**{name: value for name, value in values.items() if name != "lower_bound"}), state)
    gaps = [quotes(ShadowRate(**values | {"lower_bound": b}), state) - gaussian for b in (0.0, -0.02, -0.05, -1.0)]
    assert gaps[0].min() > 1e-3
    assert np.diff(gaps, axis=0).max() < 1e-9
    assert np.abs(gaps[-1]).max() < 1e-14


def test_other_quotes_come_from_the_same_curve():
    state = np.array(STATES["July 2020"])
    quarter, half, one, two = np.asarray(jax.jit(lambda x: MODEL.discount([0.25, 0.5, 1.0, 2.0])(x))(state))
    expected = [2 / half - 2, 2 * (1 - one) / (half + one), 4 / quarter - 4, (1 - two) / (one + two)]
    np.testing.assert_allclose(quotes(MODEL, state)[len(ZEROS) :], expected, rtol=0, atol=1e-14)


def test_yields_are_within_a_few_basis_points_of_a_simulation():
    step, paths, decay = 1 / 48, 20_000, float(MODEL.decay)
    half = expm(-step / 2 * decay * np.array([[0, 0, 0], [0, 1, -1], [0, 0, 1]]))
    flow, root = half @ half, half * np.asarray(MODEL.sigma) * np.sqrt(step)
    random, means, shocks = np.random.default_rng(0), np.array(list(STATES.values())).T, np.zeros((3, paths))

    def rates():
        shadow = (means[0] + means[1])[:, None, None] + np.outer([1, -1], shocks[0] + shocks[1])  # antithetic
        return np.maximum(shadow, 0)

    integral, before, yields, errors = 0.0, rates(), [], []
    for count in range(1, 481):
        means, shocks = flow @ means, flow @ shocks + root @ random.normal(size=shocks.shape)
        after = rates()
        integral, before = integral + (before + after) * step / 2, after
        if np.isclose(count * step, YEARS).any():
            prices = np.exp(-integral).mean(axis=1)
            yields.append(-np.log(prices.mean(axis=1)) / (count * step))
            errors.append(prices.std(axis=1) / prices.mean(axis=1) / np.sqrt(paths) / (count * step))
    gaps = 1e4 * (np.array([quotes(MODEL, state)[1:6] for state in STATES.values()]) - np.transpose(yields))
    print(f"\nApproximation less simulation in bp, {ZEROS[1:6]}; standard errors up to {1e4 * np.max(errors):.2f}")
    print(*(f"{name}: {row.round(2)}" for name, row in zip(STATES, gaps, strict=True)), sep="\n")
    assert np.abs(gaps).max() < 4


def test_the_gradient_agrees_with_differences():
    state = STATES["July 2012"]
    slopes = jax.jit(jax.grad(lambda model: tj.price(model, "zero_5Y", state)[0]))(MODEL)
    for name, direction in {"lower_bound": 1.0, "decay": 1.0, "sigma": np.array([1.0, -2.0, 3.0])}.items():
        moved = [dataclasses.replace(MODEL, **{name: getattr(MODEL, name) + h * direction}) for h in (1e-6, -1e-6)]
        expected = (quotes(moved[0], state) - quotes(moved[1], state))[4] / 2e-6
        assert np.sum(getattr(slopes, name) * direction) == pytest.approx(expected, rel=1e-5)


def test_the_expected_short_rate_respects_the_bound():
    mean, expected = np.array([0.02, -0.03, 0.0]), jax.jit(ShadowRate.expected_short_rate)
    assert expected(MODEL, mean, np.zeros((3, 3))) == 0
    assert expected(MODEL, mean, 2e-4 * np.eye(3)) == pytest.approx(norm(-0.01, 0.02).expect(lb=0), rel=1e-6)


def test_a_bound_by_date_prices_each_date_as_that_constant_would():
    class Annuity(tj.Instrument):
        def pricer(self, market):
            discount = market.discount([1.0, 2.0])
            return lambda state: discount(state).sum()

    names = (*map(tj.Instrument.parse, ["par_5Y", "forward_1Y", "expected3M_1Y"]), Annuity("annuity", "2Y"))
    bounds, states = np.array([0.0, -0.005]), np.array([STATES["July 2012"]] * 2)
    found = quotes_along(MODEL, names, states, by_date(names, lower_bound=bounds))
    expected = [tj.price(dataclasses.replace(MODEL, lower_bound=bound), names, states)[0] for bound in bounds]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.slow
def test_a_free_bound_finds_the_euro_areas_floor(data_dir):
    panel = tj.read_panel(data_dir / "raw" / "ecb_aaa_spot.xlsx").resample("month")
    fit = tj.fit(ShadowRate(), panel, dt=1 / 12, free="lower_bound")
    assert fit.loglik > 11576.3 and fit.model.lower_bound == pytest.approx(-0.0081, abs=1e-4)
    assert "lower-bound" not in fit.checks


def test_what_needs_the_transform_is_refused_and_not_priced_as_gaussian():
    class Risky(ShadowRate):
        def credit(self):
            return tj.Credit({"": tj.Loading(0.01, np.zeros(3))}, 0.6)

    with pytest.raises(tj.InputError, match="brings its own discount factors"):
        tj.price(Risky(**MODEL.to_parameters()), "cds_5Y", STATES["July 2012"])


@pytest.mark.slow
def test_treasuries_prefer_the_bound_and_put_the_shadow_rate_below_it(data_dir):
    with pytest.warns(tj.TermjaxWarning, match="no quotes"):
        panel = tj.read_panel(data_dir / "raw" / "treasury_par_1990_2021.csv").resample("month")
    # A bound of -100% is the Gaussian model, and shares the compilation.
    fit, gaussian = (tj.fit(ShadowRate(lower_bound=b), panel, dt=1 / 12, initial="stationary") for b in (0.0, -1.0))
    assert fit.converged and gaussian.converged
    assert fit.loglik > gaussian.loglik + 200
    assert (fit.states.level + fit.states.slope)["2012":"2014"].max() < 0


@pytest.mark.parametrize("bound", [0.0, -0.005])
def test_a_bond_under_the_floor_is_the_sum_of_its_discounted_payments(bound):
    model, state, day = dataclasses.replace(MODEL, lower_bound=bound), STATES["July 2012"], pd.Timestamp("2012-07-31")
    bonds = [tj.Bond(f"T{year}", 0.04, f"{year}-11-15", clean=False) for year in (2012, 2014, 2022, 2041)]

    def summed(model, bond):
        dates = pd.date_range("2012-11-01", bond.maturity, freq="6MS") + pd.Timedelta(days=14)
        years = (dates - day).days.to_numpy() / 365.25
        factors = jax.numpy.exp(-years * tj.price(model, [f"zero_{one:.12f}Y" for one in years], state))
        return 0.02 * factors.sum() + factors[-1]

    found = tj.price(model, bonds, state, date=day)
    np.testing.assert_allclose(found, [summed(model, bond) for bond in bonds], atol=2e-6)
    ours = jax.grad(lambda own: tj.price(own, bonds, state, date=day)[2])(model)
    theirs = jax.grad(summed)(model, bonds[2])
    np.testing.assert_allclose(*(np.append(one.sigma, one.lower_bound) for one in (ours, theirs)), rtol=1e-3)
