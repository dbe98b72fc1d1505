"""Forecasts and expectations whose laws are not normal, against those laws."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import termjax as tj
from termjax.estimation.options import Options


def held(model, quote, state):
    """A fit at given parameters, to 20 days of one steady quote."""
    dates, values = pd.bdate_range("2020-01-01", periods=20), np.full((20, 1), quote)
    return tj.Fit(
        *(model, tj.Panel(dates, ("zero_1Y",), values), Options(dt="calendar", noise="common"), None),
        *(True, "held", (), 0, {"noise": 1e-6}, (), (), {}, "sandwich"),
        *(np.zeros(20), np.tile(state, (20, 1)), values),
    )


@pytest.mark.slow
def test_a_square_root_forecast_is_a_noncentral_chi_square():
    kappa, theta, sigma = 0.3, 0.02, 0.15
    root = np.sqrt(kappa**2 + 2 * sigma**2)
    below = (root + kappa) * np.expm1(root) + 2 * root
    constant = -2 * kappa * theta / sigma**2 * np.log(2 * root * np.exp((kappa + root) / 2) / below)
    slope = 2 * np.expm1(root) / below
    fit = held(tj.models.CIR(kappa=kappa, theta=theta, sigma=sigma), constant + slope * 0.005, [0.005])
    found = fit.forecast(["2021-01-28"], alpha=0.1, draws=8000).droplevel(1, axis=1).iloc[0]

    decay = np.exp(-kappa * 366 / 365.25)
    scale = sigma**2 * (1 - decay) / (4 * kappa)
    law = stats.ncx2(4 * kappa * theta / sigma**2, 0.005 * decay / scale, loc=constant, scale=slope * scale)
    assert [found["mean"], found["std"]] == pytest.approx([law.mean(), law.std()], rel=1e-5)
    assert law.cdf([found.lower, found.upper]) == pytest.approx([0.05, 0.95], abs=0.008)
    with pytest.raises(tj.InputError, match="cannot be negative"):
        fit.forecast(shock={"x1": -0.01})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::termjax.errors.ExtrapolationWarning")
def test_expectations_respect_a_lower_bound():
    state = np.array([0.02, -0.03, 0.0])
    shadow = tj.models.ShadowRate(kappa=[0.1, 0.4, 0.8], theta=[0.03, -0.01, 0.0], sigma=[0.005, 0.01, 0.02], decay=0.5)
    kappa, theta, sigma = (np.array(part[:2]) for part in (shadow.kappa, shadow.theta, shadow.sigma))

    def paid(time):
        mean = np.sum(theta + (state[:2] - theta) * np.exp(-kappa * time))
        deviation = np.sqrt(np.sum(sigma**2 * -np.expm1(-2 * kappa * time) / (2 * kappa)))
        return mean * stats.norm.cdf(mean / deviation) + deviation * stats.norm.pdf(mean / deviation)

    found = tj.analysis.term_premium(held(shadow, 0.0, state), "5Y")["expectations", "5Y"]
    np.testing.assert_allclose(found, integrate.quad(paid, 0, 5)[0] / 5, atol=1e-9)
