"""What one way into a model does, the others do: inputs by date, curves and priors, with numbers."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import termjax as tj
from termjax.estimation.implicit import Peak
from termjax.estimation.status import Status
from termjax.estimation.traced import Ended
from termjax.models import Hazard, ShadowRate, Structural, Vasicek

pytestmark = pytest.mark.usefixtures("unoptimised")
SAVED, STEP = Path(__file__).with_name("saved_fits"), 1 / 12
RATES = Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
HAZARD = Hazard(kappa=0.5, theta=0.02, sigma=0.08, kappa_q=0.2)
CDS, DATES = ["cds_1Y", "cds_5Y", "cds_10Y"], pd.date_range("2015-01-31", periods=36, freq="ME")


def later(fit, dates):
    return tj.Panel(dates, fit.panel.instruments, np.tile(fit.panel.values[-1], (len(dates), 1)))


@pytest.fixture(scope="module")
def bounded():
    return tj.load_fit(SAVED / "format-3")


def test_an_extended_fits_model_has_the_last_bound(bounded, tmp_path):
    dates = pd.date_range("2018-01-31", periods=3, freq="ME")
    longer = bounded.extend(later(bounded, dates).with_lower_bound(pd.Series(-0.01, dates)))
    longer.save(tmp_path)
    for fit in (longer, tj.load_fit(tmp_path)):
        assert fit.model.lower_bound == -0.01 != bounded.model.lower_bound
        priced = tj.price(fit.model, fit.panel.names, fit.states.iloc[-1].to_numpy())
        np.testing.assert_allclose(priced, fit.fitted.iloc[-1], atol=1e-12)


def test_estimate_checks_what_fit_checks(bounded):
    options = {"dt": STEP, "initial": "stationary"}
    for way in (tj.fit, tj.estimate):
        with pytest.raises(tj.InputError, match=r"replaces lower_bound\. Do not free that too"):
            way(bounded.model, bounded.panel, free=["lower_bound"], **options)
        with pytest.raises(tj.InputError, match="hazard needs a riskless curve"):
            way(Hazard(), tj.simulate(HAZARD, CDS, DATES, noise=2e-4, curve=0.02))


def test_estimate_holds_the_bound_at_the_last_dates(bounded, monkeypatch):
    """The search, which does not move a held value, is made to end where it starts."""

    def searched(space, _problem, start):
        peak = Peak(start.x[0], start.x[0], np.ones(len(space.free), bool), True)
        return Ended(peak, np.array(Status.CONVERGED), 0.0, 0)

    monkeypatch.setattr("termjax.fitting.estimate.searched", searched)
    found = tj.estimate(ShadowRate(factors=2), bounded.panel, dt=STEP, initial="stationary")
    assert found.model.lower_bound == bounded.panel.lower_bound[-1] != 0


def test_rows_that_count_as_months_cannot_be_days_or_years():
    fit = tj.load_fit(SAVED / "vasicek")
    last = fit.panel.dates[-1]
    with pytest.raises(tj.InputError, match=r"30 days apart, but the new ones are 1\. Resample"):
        fit.extend(daily := later(fit, pd.bdate_range(last, periods=70)[1:]))
    with pytest.warns(tj.TermjaxWarning, match="44 empty rows"):
        assert len(fit.extend(later(fit, pd.date_range(last, periods=5, freq="365D")[1:])).panel) == len(fit.panel) + 48
    assert len(fit.extend(daily.resample("month")).panel) > len(fit.panel)


def test_a_panel_lends_a_simulation_its_dates_and_its_bound(bounded):
    drawn, states = tj.simulate(bounded.model, bounded.panel.names, bounded.panel, dt=STEP, return_states=True)
    np.testing.assert_array_equal(drawn.lower_bound, bounded.panel.lower_bound)
    for row in (0, -1):
        model = dataclasses.replace(bounded.model, lower_bound=bounded.panel.lower_bound[row])
        np.testing.assert_allclose(drawn.values[row], tj.price(model, drawn.names, states.iloc[row]), atol=1e-12)


def test_a_firms_spreads_follow_a_loss_by_date():
    model, names = Structural.published(next(k for k, (_, v) in Structural.estimates.items() if "eta" in v)), CDS[1:]
    shell = tj.Panel(DATES[:2], names, np.zeros((2, 2))).with_loss(pd.Series([0.3, 0.7], DATES[:2]))
    drawn, states = tj.simulate(model, names, shell, dt=STEP, return_states=True)
    for row, loss in enumerate(shell.loss):
        own = tj.price(dataclasses.replace(model, loss=loss), names, states.iloc[row])
        np.testing.assert_allclose(drawn.values[row], own, rtol=1e-10)


@pytest.fixture(scope="module")
def curve():
    whole = tj.simulate(RATES, ["zero_1Y", "swap_3Y", "swap_10Y"], DATES, noise=2e-4, dt=STEP)
    return whole.with_values(np.where(np.random.default_rng(0).random((36, 3)) < 0.1, np.nan, whole.values))


@pytest.mark.parametrize("way", ["loglik", "price"])
def test_the_derivatives_in_a_curve_are_those_of_differences(curve, way):
    panel = tj.simulate(HAZARD, CDS, DATES, noise=2e-4, dt=STEP, curve=curve)

    def value(quotes):
        if way == "price":
            return 1e4 * tj.price(HAZARD, CDS, [0.03], date=DATES[7], curve=quotes).sum()
        return tj.loglik(HAZARD, panel, noise=2e-4, dt=STEP, curve=quotes)

    found, slopes = jax.jit(jax.value_and_grad(value))(curve)
    move = 1e-6 * np.random.default_rng(1).normal(size=curve.values.shape)
    up, down = (value(curve.with_values(curve.values + step)) for step in (move, -move))
    assert found == pytest.approx(float(value(curve)), abs=1e-9) and up != down
    assert np.sum(np.nan_to_num(slopes.values) * move) == pytest.approx(float(up - down) / 2, rel=1e-4)
    np.testing.assert_allclose(jax.grad(value)(curve).values, slopes.values, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_a_recovery_study_draws_with_the_curve_that_it_fits_with(curve):
    flat = dataclasses.replace(HAZARD, flat_rate=0.3)
    study = tj.monte_carlo(flat, CDS, DATES, 1, noise=2e-4, dt=STEP, curve=curve, strategy="threads", workers=1)
    key = jax.random.fold_in(jax.random.key(0), 0)
    expected, other = (tj.simulate(flat, CDS, DATES, noise=2e-4, dt=STEP, key=key, curve=one) for one in (curve, None))
    np.testing.assert_allclose(study[0].panel.values, expected.values, atol=1e-12)
    assert np.abs(expected.values - other.values).max() > 1e-4


def test_a_likelihood_has_the_priors_of_a_fit():
    panel = tj.simulate(RATES, ["zero_1Y", "zero_5Y"], 36, noise=5e-4, dt=STEP)
    plain, anchored = (tj.Likelihood(RATES, panel, dt=STEP, prior=one) for one in (None, {"theta": (0.05, 0.004)}))

    def by_hand(model, _):
        return stats.norm(0.05, 0.004).logpdf(model.theta) - stats.norm(0, 0.004).logpdf(0)

    for u in (plain.start, plain.start + 0.1):
        assert anchored.loglik(u) == plain.loglik(u)
        assert anchored.log_density(u) == pytest.approx(float(plain.log_density(u, by_hand)), abs=1e-8)
        assert plain.log_density(u) == pytest.approx(float(plain.loglik(u) + plain.log_jacobian(u)), abs=1e-8)
