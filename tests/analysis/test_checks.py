"""Each check fires where it should, and seldom where the model is right."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import termjax as tj
from termjax.analysis.checks.floors import _chance_below, no_floor
from termjax.analysis.checks.quotes import calibration
from termjax.analysis.economy import Economy
from termjax.errors import ExtrapolationWarning
from termjax.estimation.options import Options
from termjax.modelling.long_run import longest_half_life

pytestmark = pytest.mark.slow
models = tj.models
TRUTH = models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
ZEROS, MONTHS = ["zero_1Y", "zero_3Y", "zero_10Y"], pd.date_range("2000-01-31", periods=180, freq="ME")


def drawn(key=0, **options):
    return tj.simulate(TRUTH, ZEROS, MONTHS, key=key, noise=5e-4, dt=1 / 12, **options)


def supposed(model, names, states, quotes=0.03, errors=None, **terms):
    """A fit that was never searched for: this model and these factors, with standard errors for some parameters."""
    states, errors = np.array(states, float), errors or {}
    values = quotes + np.random.default_rng(0).normal(0, 1e-4, (len(states), len(names)))
    panel, covariance = tj.Panel(MONTHS[: len(states)], names, values, **terms), np.diag(list(errors.values())) ** 2
    estimation = 0, {"noise": 1e-4}, tuple(errors), (), {"sandwich": covariance}, "sandwich"
    paths = np.zeros(len(states)), states, quotes + 0 * values
    return tj.Fit(model, panel, Options(noise="common"), None, True, "", (), *estimation, *paths)


def test_at_most_one_in_ten_right_models_raises_an_alarm():
    fits = tj.fit_many(models.Vasicek(), [drawn(key) for key in range(40)], dt=1 / 12).values()
    assert all("constant-premium" in fit.checks for fit in fits) and sum(len(fit.checks) > 1 for fit in fits) <= 4


def test_persistent_errors_bring_newey_wests_standard_errors_everywhere():
    fit = tj.fit(models.Vasicek(), drawn(persistence=0.9), dt=1 / 12)
    assert 'persistence="common"' in fit.checks["persistent-errors"] and "newey-west standard errors" in fit.summary()
    assert fit.summary().startswith("Checks that this fit fails") and "persistent-errors" in fit._repr_html_()
    assert fit.covariance("newey-west").noise.noise > 4 * fit.covariance("sandwich").noise.noise
    for table in (fit.parameters, tj.analysis.estimates(fit)):
        np.testing.assert_allclose(table.std_error, np.sqrt(np.diag(fit.covariance("newey-west"))))
    assert tj.to_latex(tj.analysis.estimates(fit)) == tj.to_latex(tj.analysis.estimates(fit, covariance="newey-west"))

    held = tj.fit(models.Vasicek(), fit.panel, dt=1 / 12, fix={"kappa": 0.3})
    with pytest.warns(tj.TermjaxWarning, match="times too large"):
        ratio = tj.analysis.likelihood_ratio(held, fit)
    assert ratio.p_value == pytest.approx(tj.analysis.wald_test(fit, {"kappa": 0.3}).p_value, abs=0.03)

    table, errors = fit.economics, np.sqrt(np.diag(fit.covariance("newey-west")))
    (kappa, theta), half = fit.parameters.estimate.iloc[:2], stats.norm.ppf(0.975) * errors[:2] * [[0], [-1], [1]]
    assert table.loc["long-run short rate"].iloc[:3].tolist() == pytest.approx(100 * (theta + half[:, 1]), rel=1e-4)
    assert table.loc["half-life of x1"].iloc[:3].tolist() == pytest.approx(np.log(2) / (kappa - half[:, 0]), rel=1e-4)
    with pytest.warns(ExtrapolationWarning, match="zero_30Y, beside quotes of 1 to 10 years"):
        tj.analysis.term_premium(fit, ["20Y", "30Y"])


def test_a_misfit_is_not_called_a_bad_tick():
    values = drawn().values.copy()
    values[100:112, 2] += 0.1 * np.hanning(12)
    notes = " ".join(tj.fit(models.Vasicek(), drawn().with_values(values), dt=1 / 12, fix={"noise": 5e-4}).notes)
    assert "cannot follow the curve" in notes and "bad tick" not in notes


@pytest.mark.parametrize(
    ("values", "errors", "text"),
    [
        ({"theta": -0.118}, {"theta[0]": 0.015}, "is -11.8%, with a standard error of 1.5 points, far outside"),
        ({}, {"theta[0]": 0.09}, "leave it wide open"),
        ({"kappa": -0.1}, {"theta[0]": 0.01}, "no long-run mean"),
        ({"kappa": 1e-3}, {"kappa[0]": 1e-4}, "half-life of 693.1 years"),
        ({"kappa": 1e-3}, {"theta[0]": 0.01, "kappa[0]": 1e-4}, 'fix={"kappa[0]": 0.05}'),
        ({}, {"theta[0]": 0.02}, None),
        ({"kappa": 1e-6}, {"sigma[0]": 1e-3}, None),  # a random walk by choice
        ({"theta": 0.2}, {"kappa[0]": 0.02}, None),  # held there by the user
    ],
)
def test_the_long_run_mean(values, errors, text):
    found = supposed(dataclasses.replace(TRUTH, **values), ZEROS, [[0.03]] * 20, errors=errors).checks
    assert text in found["long-run-mean"] if text else "long-run-mean" not in found


CREDIT = models.Cascade(
    **{"kappa_r": 0.3, "s_kappa": 2.0, "theta_r": 0.03, "sigma_r": 0.01, "gamma_r": -0.2, "beta": [0.0]},
    **{"kappa_yx": [[0.0]], "kappa_y": [0.5], "theta_y": 0.01, "sigma_y": 0.002, "gamma_y": -0.4},
)


def test_negative_hazards_at_once_at_a_tenor_and_in_a_probability():
    names, states = ["zero_1Y", "ACME:cds_10Y"], np.tile([0.03, 0.01], (20, 1))
    assert set(supposed(CREDIT, names, states).checks) == {"constant-premium"}
    later = supposed(dataclasses.replace(CREDIT, gamma_y=3.0), names, states).checks["negative-hazard"]
    assert "at 10 years for ACME" in later and "default probability is" not in later
    states[3, 1] = -0.008
    chance = 1 - tj.price(CREDIT, "survival_1Y", states[3]).item()
    text = supposed(CREDIT, names, states).checks["negative-hazard"]
    assert "on 1 of 20 dates, down to -80 bp" in text and f"down to {100 * chance:.3g}% at 1 year" in text


def test_credit_quotes_alone_and_a_drift_that_is_all_that_is_known():
    trending = dataclasses.replace(CREDIT, kappa_y=[1e-12], theta_y=2e9)
    fit = supposed(trending, ["ACME:cds_10Y"], np.tile([-1.06, 0.01], (20, 1)), errors={"theta_y": 1e8})
    assert list(fit.checks) == ["no-riskless-quotes"] and "-106%" in fit.checks["no-riskless-quotes"]
    fit = dataclasses.replace(fit, state_slopes=np.zeros((1, 3, 2)))
    assert fit.economics.loc["drift of y1, κθ"].iloc[:3].tolist() == pytest.approx([2e-3, 1.804e-3, 2.196e-3], rel=1e-3)
    assert fit.economics.estimate[["long-run short rate", "mean hazard, ACME"]].tolist() == pytest.approx([3, 100])


def test_floors():
    cir, shadow = models.CIR.published("one-factor"), models.ShadowRate.published("treasuries")
    assert "fit afns" in supposed(cir, ZEROS, [[0.001]] * 20, -0.003).checks["lower-bound"]
    assert not supposed(cir, ZEROS, [[0.001]] * 20, 0.0).checks  # half of them are negative, by noise alone
    states, free = [[0.04, -0.05, 0.0]] * 20, {"lower_bound": 0.001}
    assert 'free=["lower_bound"]' in supposed(shadow, ZEROS, states, -0.003).checks["lower-bound"]
    assert "lower-bound" not in supposed(shadow, ZEROS, states, -0.003, lower_bound=np.full(20, -0.004)).checks
    assert "in decimals" in supposed(shadow, ZEROS, states, -0.003, lower_bound=np.full(20, -0.4)).checks["lower-bound"]
    assert "lower-bound" not in supposed(shadow, ZEROS, states, 0.002, free).checks
    far = supposed(dataclasses.replace(shadow, lower_bound=-0.0535), ZEROS, states, -0.003, free)
    assert "-5.35% lies where no quote can tell it" in far.checks["lower-bound"]


def test_a_factor_that_stays_at_its_floor():
    model, states = models.CIR.published("two-factor"), [[0.03, 0.0]] * 20
    text = supposed(model, ZEROS, states, errors={"sigma[0]": 1e-3, "theta[1]": 1e-3}).checks["idle-factor"]
    assert "x2 is at its floor of zero on 100%" in text and "rely on theta[1]," in text and "sigma[0]" not in text
    assert "idle-factor" not in supposed(model, ZEROS, states, errors={"sigma[0]": 1e-3}).checks


def test_real_swaps_fail_and_a_prior_mends_it_on_the_same_peak(data_dir):
    panel = tj.read_panel(data_dir / "usd_libor_swaps_1995_2015.csv", units="percent").select(
        "2012-04-30", "2014-04-30"
    )
    fit = tj.fit(models.Cascade(), panel, prior={"long_run_rate": (0.035, 0.005)})
    # From the default start alone, the search with this prior ends 1,368 lower.
    assert fit.loglik > 39270 and "long-run-mean" not in fit.checks
    assert fit.priors["long_run_rate"]["weight"] > 0.9


def test_years_near_zero_need_a_floor():
    saved = Path(__file__).parents[1] / "saved_fits"
    for name, years, failed in [("afns", 12, True), ("afns", 3, False), ("shadow-rate", 12, False)]:
        fit = tj.load_fit(saved / name)
        dates = pd.date_range("2000", str(2000 + years), periods=len(fit.panel)).normalize()
        values = fit.panel.values - np.nanmax(fit.panel.values[:, 0]) + 0.002
        low = tj.Panel(dates, fit.panel.instruments, values.clip(min=-0.005))
        assert bool(no_floor(Economy(dataclasses.replace(fit, panel=low)))) is failed


def test_a_floor_is_needed_where_a_negative_rate_is_likely_within_a_year():
    fit = supposed(dataclasses.replace(TRUTH, theta=0.01), ["zero_3M", "zero_5Y"], [[0.002]] * 20, 0.002)
    chance = stats.norm.cdf(0, 0.01 - 0.008 * np.exp(-0.3), 0.01 * np.sqrt(-np.expm1(-0.6) / 0.6))
    assert _chance_below(Economy(fit), 0.0) == pytest.approx(chance) and f"{chance:.0%}" in fit.checks["no-floor"]
    assert "no-floor" not in supposed(TRUTH, ["zero_3M", "zero_5Y"], [[0.019]] * 20, 0.019).checks
    assert "no-floor" not in supposed(TRUTH, ["zero_3M", "zero_5Y"], [[-0.03]] * 130, -0.03).checks


def test_a_short_sample_and_a_yield_that_is_missed():
    model, errors = models.AFNS.published("independent"), {"theta[0]": 0.005}
    short, long = (supposed(model, ZEROS, [[0.03, 0.0, 0.0]] * rows, errors=errors) for rows in (84, 130))
    assert "rest on 6.9 years" in short.checks["short-sample"] and "short-sample" not in long.checks
    missed = dataclasses.replace(long, fitted_values=long.fitted_values + np.array([0.0024, 0, 0]))
    assert "misses zero_1Y by 24 bp." in missed.checks["mispriced"] and "mispriced" not in long.checks
    assert "with jsz and factors=4" in missed.checks["mispriced"]  # since afns has three at most


@pytest.mark.parametrize(("scale", "text"), [(2.0, "is missed on"), (0.3, "times too wide for zero_3Y"), (1.0, None)])
def test_bands_that_fail_over_a_stretch(scale, text):
    fit = tj.load_fit(Path(__file__).parents[1] / "saved_fits/vasicek")
    errors = np.random.default_rng(0).normal(size=(1000, 3))
    errors[500:750, 1] *= scale
    panel = tj.Panel(pd.bdate_range("2000", periods=1000), ZEROS, 0.03 + 1e-4 * errors)
    rows = {"panel": panel, "fitted_values": np.full((1000, 3), 0.03), "_standardised": errors}
    found = calibration(Economy(dataclasses.replace(fit, **rows)))
    assert text in found if text else found is None


def test_the_longest_half_life_and_two_of_its_derivatives():
    model = models.JSZ.published("treasuries")
    direction = np.random.default_rng(0).normal(0, 0.01, (3, 3))

    def ours(step):
        return longest_half_life(dataclasses.replace(model, kappa=model.kappa + step * direction))

    down, at, up = (np.log(2) / np.linalg.eigvals(model.kappa + h * direction).real.min() for h in (-1e-3, 0, 1e-3))
    found = jax.jit(lambda: (ours(0.0), jax.grad(ours)(0.0), jax.hessian(ours)(0.0)))()
    assert found == pytest.approx((at, (up - down) / 2e-3, (up - 2 * at + down) / 1e-6), rel=1e-3)
