"""Fits saved in each format, of small simulated panels, open in this release. They are never written again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.analysis.checks import CHECKS
from termjax.models import model_classes
from termjax.reporting.summary import facts

pytestmark = pytest.mark.usefixtures("unoptimised")
FOLDER = Path(__file__).with_name("saved_fits")


@pytest.mark.parametrize("name", model_classes())
def test_each_models_first_fit_opens_whole_and_prices_as_it_did(name):
    fit, saved = tj.load_fit(FOLDER / name), json.loads((FOLDER / name / "fit.json").read_text())
    assert saved["format"] == (5 if name in ("policy", "stochastic-volatility") else 1)
    assert fit.model.name == name and fit.loglik == pytest.approx(saved["loglik"], abs=1e-9)
    assert fit.noise.to_dict() == saved["noise"] and saved["status"] == fit.status
    assert all(code in CHECKS and "not rely" in text for code, text in fit.checks.items())
    assert (fit.given is None) == (saved["given"] is None)
    np.testing.assert_allclose(tj.analysis.fitted(fit).where(fit.fitted.notna()), fit.fitted, atol=1e-8)


def test_a_fit_saved_without_its_factors_slopes_gets_intervals_by_filtering_again():
    fit = tj.load_fit(FOLDER / "cascade")
    row = fit.economics.loc["mean hazard over five years"]
    assert fit.state_slopes is None and row.lower < row.estimate < row.upper and fit.status in fit.summary()


def test_a_format_2_fit_opens_with_each_stages_solver():
    fit = tj.load_fit(FOLDER / "format-2")
    assert fit.options.solver == tj.Solver("kvaerno5", rtol=1e-9, adjoint="checkpoint", max_steps=256)
    assert fit.given.options.solver is None and facts(fit)["Solver"].startswith("Kvaerno5 (rtol 1e-09, atol 1e-12)")
    np.testing.assert_allclose(tj.analysis.fitted(fit), fit.fitted, atol=1e-10)


def test_a_fit_with_no_solver_is_still_written_in_format_1(tmp_path):
    tj.load_fit(FOLDER / "vasicek").save(tmp_path)
    old, new = (json.loads((folder / "fit.json").read_text()) for folder in (FOLDER / "vasicek", tmp_path))
    assert new["format"] == 1 and new["options"] == old["options"]


def test_a_format_3_fit_opens_with_its_priors_ties_persistence_and_lower_bound():
    fit, saved = tj.load_fit(FOLDER / "format-3"), json.loads((FOLDER / "format-3" / "fit.json").read_text())
    assert saved["format"] == 3 and fit.priors == saved["priors"] and list(fit.priors) == ["long_run_rate", "half_life"]
    assert fit.parameters.note["sigma[1]"] == "tied to sigma[0]" and set(fit.panel.lower_bound) == {0.0, -0.004}
    assert fit.checks.keys() == {*saved["checks"], "short-sample"} and "half_life" in fit.summary()
    errors = {"noise": fit.noise, "persistence": fit.persistence}
    assert tj.loglik(fit.model, fit.panel, dt=1 / 12, initial="stationary", **errors) == pytest.approx(
        fit.loglik, abs=1e-6
    )


def test_a_format_4_fit_opens_with_its_curve_and_its_loss_by_date():
    fit = tj.load_fit(FOLDER / "format-4")
    assert fit.panel.names == ["A:upfront100_1Y", "A:upfront100_5Y"] and fit.panel.loss[-1] == 0.62
    found = tj.analysis.fitted(fit, [*fit.panel.names, "swap_10Y"])
    np.testing.assert_allclose(found[fit.panel.names], fit.fitted, atol=1e-10)
    np.testing.assert_allclose(found.swap_10Y, np.linspace(0.02, 0.03, 30), atol=1e-6)


def test_a_format_5_fit_opens_with_its_bonds_yields_payments_and_ex_dividend_periods():
    fit = tj.load_fit(FOLDER / "format-5-bonds")
    early, amortising, _ = fit.panel.instruments
    assert early.name == "ytm_A" and early.ex_dividend_days == 7 and amortising.schedule[1] == ("2004-03-15", 0.05, 0.5)
    np.testing.assert_allclose(fit.price(fit.panel.names), fit.fitted.iloc[-1], atol=1e-10)


def test_a_format_5_fit_opens_with_its_volatility_its_own_floor_and_its_persistence_by_the_month():
    fit, saved = tj.load_fit(FOLDER / "format-5"), json.loads((FOLDER / "format-5" / "fit.json").read_text())
    assert saved["format"] == 5 and fit.options.filter == "iterated-first" and "longest_half_life" in fit.priors
    assert len(fit.volatility) == 6 and fit._period == pytest.approx(1 / 12, rel=0.05)
    lower = tj.Panel(fit.panel.dates[-1:].shift(15, "D"), fit.panel.instruments, fit.panel.values[-1:] * 0 - 0.02)
    with pytest.warns(tj.TermjaxWarning):
        longer = fit.extend(lower, accept=True)
    np.testing.assert_allclose(longer.fitted[:-1], fit.fitted, atol=1e-9)
    assert longer.panel.lower_bound[-1] == pytest.approx(-0.02)


def test_a_format_5_fit_opens_with_its_trend_and_its_posterior():
    posterior = tj.load_posterior(folder := FOLDER / "format-5-trend")
    saved = pd.read_csv(folder / "posterior/draws.csv", index_col=["chain", "draw"])
    np.testing.assert_allclose(posterior.draws, saved[posterior.draws.columns], rtol=1e-12)
    assert posterior.draws.shape == (40, 6) and posterior.diagnostics.prior["sigma_trend"] == "normal(0.005, 0.001)"
    np.testing.assert_allclose(tj.analysis.trend(posterior.fit)["mean"], posterior.fit.states["trend"], atol=1e-10)
    assert "cycle_half_lives" in posterior.fit.priors and len(tj.analysis.trend(posterior)) == 48
