import numpy as np
import pytest
from scipy.integrate import quad

import termjax as tj
from termjax.modelling import Sample
from termjax.models import AFNS

ZEROS = ["zero_3M", "zero_1Y", "zero_10Y", "zero_30Y"]
YEARS = np.array([0.25, 1.0, 10.0, 30.0])
PAPER = {"dt": 1 / 12, "initial": "stationary", "noise": "each"}


def loadings(decay, years):
    slope = -np.expm1(-decay * years) / (decay * years)
    return np.array([np.ones_like(slope), slope, slope - np.exp(-decay * years)])


def sample_of(values):
    return Sample(tuple(map(tj.Instrument.parse, ZEROS[: values.shape[1]])), values, np.arange(len(values)) / 12)


@pytest.mark.parametrize("factors", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_yields_are_nelson_siegel_less_the_convexity(factors, seed):
    random = np.random.default_rng(seed)
    sigma, decay = np.tril(random.normal(0, 0.01, (factors, factors))), random.uniform(0.1, 2)
    state, sigma = random.normal(0, 0.03, factors), sigma * np.sign(np.diag(sigma))
    model = AFNS(kappa=np.eye(factors), theta=np.zeros(factors), sigma=sigma, decay=decay)
    convexity = [quad(lambda s: np.sum((s * loadings(decay, s)[:factors] @ sigma) ** 2), 0, t)[0] for t in YEARS]
    expected = state @ loadings(decay, YEARS)[:factors] - convexity / YEARS / 2
    np.testing.assert_allclose(tj.price(model, ZEROS, state), expected, rtol=0, atol=1e-11)


def test_structure_comes_from_the_parameters_and_survives_a_file():
    assert (AFNS().factors, AFNS().correlated) == (3, False)
    assert AFNS(theta=[0.05, 0.0]).factor_names() == ("level", "slope")
    values = AFNS.published("correlated").to_parameters()
    assert tj.load_model({"model": "afns", "parameters": values}).correlated
    with pytest.raises(tj.InputError, match=r"kappa must have shape \(3, 3\)"):
        AFNS(correlated=True, kappa=[0.1, 0.2, 1.0])
    with pytest.raises(tj.InputError, match="factors must be 2 or 3"):
        AFNS(factors=4)


def test_the_start_finds_the_decay_and_the_volatilities_through_gaps():
    random = np.random.default_rng(0)
    paths = 0.04 + np.cumsum(random.normal(0, 0.01 / np.sqrt(12), (400, 3)), axis=0)
    values = paths @ loadings(0.4, YEARS)
    values[::7, 1], values[::11] = np.nan, np.nan
    (start,) = AFNS().guess(sample_of(values))
    assert start["decay"] == pytest.approx(0.4, rel=0.1)
    np.testing.assert_allclose(start["sigma"], 0.01, rtol=0.15)


@pytest.mark.parametrize("shape", [(30, 1), (30, 3), (2, 4), (30, 4)])
@pytest.mark.parametrize("spread", [0.0, 0.01])
def test_there_is_a_start_for_short_narrow_or_still_panels(shape, spread):
    start, second = AFNS(correlated=True).guess(sample_of(np.random.default_rng(0).normal(0.03, spread, shape)))
    assert min(second["noise"].values()) > 0
    assert all(np.isfinite(value).all() for value in start.values())
    assert min(*np.diag(start["kappa"]), *np.diag(start["sigma"]), start["decay"]) > 0


def test_a_mean_that_has_run_off_is_pointed_out():
    values, sample = AFNS.published("independent").to_parameters(), sample_of(np.full((20, 4), 0.03))
    assert AFNS(**values).cautions(sample) == []
    (note,) = AFNS(**values | {"theta": [-1e5, 0.0, 0.0]}).cautions(sample)
    assert "level hardly reverts" in note


@pytest.fixture(scope="module")
def yields(data_dir):
    return tj.read_panel(data_dir / "ust_zero_monthly_1987_2002.csv", units="percent")


@pytest.mark.slow
def test_independent_factors_reach_the_published_maximum(yields):
    fit = tj.fit(AFNS(), yields, **PAPER)
    assert fit.converged
    assert fit.loglik == pytest.approx(16279.92, abs=0.005)
    assert fit.model.decay == pytest.approx(0.5975, abs=5e-5)
    for name, value in AFNS.published("independent").to_parameters().items():
        np.testing.assert_allclose(getattr(fit.model, name), value, rtol=1e-3)


@pytest.mark.slow
def test_correlated_factors_reach_the_quoted_likelihood(yields):
    fit = tj.fit(AFNS(correlated=True), yields, **PAPER)
    assert fit.converged
    assert fit.loglik >= 16494.29
    assert not np.triu(fit.model.sigma, 1).any()
