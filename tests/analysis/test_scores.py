"""Scores and their tests, against closed forms, quadrature, SciPy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st
from scipy import integrate, stats

from termjax.analysis.distributions import normal_points
from termjax.analysis.hindcasts import Shape
from termjax.analysis.later_variances import Tails
from termjax.analysis.scores import christoffersen, diebold_mariano, kupiec

POINTS = normal_points(256, 2, 0)


def scores_of(samples, outcome, tails):
    return [part.item() for part in Shape.of(samples[None, :, None], POINTS).scores(np.array([[outcome]]), tails)]


@pytest.mark.parametrize("freedom", [np.inf, 5.0])
@given(z=st.floats(-8, 8))
def test_a_linear_quotes_scores_are_exact(freedom, z):
    truth = stats.norm(2, 5) if np.isinf(freedom) else stats.t(freedom, 2, 5 * np.sqrt(1 - 2 / freedom))
    pit, density, crps = scores_of(2 + POINTS @ [3, 4], outcome := 2 + 5 * z, Tails(freedom))
    assert pit == pytest.approx(truth.cdf(outcome), abs=1e-9) and density == pytest.approx(truth.logpdf(outcome))
    grid = np.linspace(0, 200, 4001)
    squares = truth.cdf(outcome - grid) ** 2 + truth.sf(outcome + grid) ** 2
    assert crps == pytest.approx(integrate.simpson(squares, x=grid), rel=1e-5)


@pytest.mark.parametrize("outcome", [0.5, 1.1, 2.0])
def test_a_skewed_quotes_scores_follow_its_shape(outcome):
    truth = stats.lognorm(0.5)
    pit, density, crps = scores_of(np.exp(POINTS @ [0.3, 0.4]), outcome, Tails())
    exact = integrate.quad(lambda x: (truth.cdf(x) - (x > outcome)) ** 2, 0, 30, points=[outcome])[0]
    assert pit == pytest.approx(truth.cdf(outcome), abs=0.005) and crps == pytest.approx(exact, rel=0.01)
    assert density == pytest.approx(truth.logpdf(outcome), abs=0.1)


@given(st.integers(0, 2**32 - 1))
def test_the_tests_of_coverage_are_g_tests(seed):
    missed = np.convolve(np.random.default_rng(seed).normal(size=400), [1, 0.3], "valid") > 1
    counts, pairs = np.bincount(missed), stats.contingency.crosstab(missed[:-1], missed[1:]).count
    expected = stats.power_divergence(counts, 399 * np.array([0.9, 0.1]), lambda_="log-likelihood")
    assert kupiec(missed, 0.1) == pytest.approx(expected.pvalue)
    expected = stats.chi2_contingency(pairs, correction=False, lambda_="log-likelihood")
    assert christoffersen(missed) == pytest.approx(expected.pvalue, abs=1e-6)


def test_a_band_that_is_never_missed_has_p_values():
    assert kupiec(np.zeros(50, bool), 0.1) == pytest.approx(stats.chi2.sf(-100 * np.log(0.9), 1))
    assert christoffersen(np.zeros(50, bool)) == 1


def test_diebold_mariano_is_a_mean_over_its_newey_west_error():
    gaps = np.convolve(np.random.default_rng(0).normal(0.1, 1, 202), np.ones(3), "valid")
    expected = sm.OLS(gaps, np.ones(200)).fit(cov_type="HAC", cov_kwds={"maxlags": 9, "use_correction": False})
    assert diebold_mariano(gaps, 3) == pytest.approx((expected.tvalues[0], expected.pvalues[0]))
    assert np.isnan(diebold_mariano(gaps[:9], 3)).all()
