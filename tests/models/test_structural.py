import dataclasses
import json
import math

import jax
import numpy as np
import pytest

import termjax as tj
from termjax.cli.main import main
from termjax.instruments import as_instruments
from termjax.modelling import Sample
from termjax.modelling.entries import entries

Structural = tj.models.Structural
RATE = {"kappa_r": 0.3, "theta_r": 0.05, "sigma_r": 0.02}
MIXED = ["ACME:par_15M", "zero_15M", "yieldspread_15M", "ACME:zero_3M", "ACME:zero_9M", "ACME:zero_15M", "survival_15M"]
STATE = [0.05, -0.3]


@pytest.mark.parametrize(
    ("arguments", "rates", "factors"),
    [
        ({}, "two-factor", ("f", "r")),
        (RATE, "vasicek", ("r",)),
        (RATE | {"lambda2_rr": -1.0, "nu": 0.5}, "essentially-affine", ("r", "log_leverage")),
        (RATE | {"rho": 0.2, "firm": True}, "two-factor", ("f", "r", "log_leverage")),
    ],
)
def test_the_structure_follows_the_parameters(arguments, rates, factors):
    model = Structural(**arguments)
    assert (model.rates, model.factor_names()) == (rates, factors)


def test_an_absent_price_of_risk_is_zero_only_beside_a_full_law():
    assert Structural(**RATE).lambda1_r == 0
    assert np.isnan(Structural(rates="two-factor", **RATE).lambda2_rf)


@pytest.mark.parametrize("name", Structural.estimates)
def test_published_estimates_are_complete_and_survive_a_file(name):
    model = Structural.published(name)
    assert np.isfinite(list(entries(model).values())).all()
    assert entries(tj.load_model({"model": "structural", "parameters": model.to_parameters()})) == entries(model)


def test_the_risk_neutral_laws_of_the_paper():
    vasicek, affine = (Structural.published(name).risk_neutral() for name in ("vasicek", "essentially-affine"))
    assert vasicek.drift.item() / vasicek.speed.item() == pytest.approx(0.1455, abs=5e-5)
    assert affine.speed.item() == pytest.approx(0.1856, abs=5e-5)


def test_the_asset_premium_moves_only_the_physical_drift_of_leverage():
    model = dataclasses.replace(Structural.published("two-factor/Ba-4Y"), asset_premium_f=0.3, asset_premium_r=-0.7)
    state = np.array([0.04, 0.06, -0.5])
    physical, neutral = (law.drift - law.speed @ state for law in (model.physical(), model.risk_neutral()))
    assert neutral[2] - physical[2] == pytest.approx(0.0526 + 0.3 * 0.04 - 0.7 * 0.06)


def test_reflecting_the_second_factor_changes_no_law():
    changes = {"lambda2_rf": -3.0, "eta": [0.05, -0.07, 0.3], "asset_premium_f": 0.3}
    model = dataclasses.replace(Structural.published("two-factor/Ba-4Y"), **changes)
    mirrored, signs, state = model.normalised(), np.array([-1, 1, 1]), np.array([0.03, 0.06, -0.5])
    image = signs * state + [2 * 0.0504, 0, 0]
    assert mirrored.lambda2_rf == 3.0
    for one, other in ((model.physical(), mirrored.physical()), (model.risk_neutral(), mirrored.risk_neutral())):
        np.testing.assert_allclose(signs * (one.drift - one.speed @ state), other.drift - other.speed @ image)
        np.testing.assert_allclose(np.outer(signs, signs) * one.diffusion(), other.diffusion())


def test_a_fit_has_a_firm_just_when_the_panel_has_one():
    full = Structural.published("vasicek/Aa-4Y")
    alone = full.for_instruments(as_instruments(["par_5Y"]), None)
    assert entries(alone) == entries(Structural.published("vasicek"))
    assert alone.for_instruments(as_instruments(["ACME:par_5Y"]), None).entry_names() == full.entry_names()


def test_risky_and_riskless_quotes_fit_together(capsys):
    # With a constant rate and no premium every measure is the same, and the riskless curve is flat.
    model = dataclasses.replace(Structural.published("vasicek/Ba-4Y"), sigma_r=0.0, theta_r=0.05)
    par, riskless, spread, *zeros, survival = tj.price(model, MIXED, STATE).tolist()
    prices = np.exp(-np.array(zeros) * [0.25, 0.75, 1.25])
    assert riskless == pytest.approx(0.05)
    assert zeros[-1] == pytest.approx(riskless + spread)
    assert spread == pytest.approx(-math.log(1 - 0.4869 * (1 - survival)) / 1.25)
    assert par * (prices @ [0.25, 0.5, 0.5]) + prices[-1] == pytest.approx(1.0)

    assert main(["price", "structural@vasicek/Ba-4Y", "--state=0.05,-0.3", *MIXED]) == 0
    expected = tj.price(Structural.published("vasicek/Ba-4Y"), MIXED, STATE).tolist()
    assert json.loads(capsys.readouterr().out) == dict(zip(MIXED, expected, strict=True))


def test_rates_alone_have_no_default():
    with pytest.raises(tj.InputError, match="no firm to default"):
        tj.price(Structural.published("vasicek"), "pd_5Y", [0.05])


@pytest.mark.parametrize(
    ("rates", "continuous", "checked"),
    [("vasicek", 152, 140), ("essentially-affine", 182, 168.5), ("two-factor", 260, 247)],
)
def test_table_6_with_the_risk_neutral_debt_target(rates, continuous, checked):
    model = dataclasses.replace(Structural.published(f"{rates}/Ba-10Y"), debt_target="risk-neutral")
    state = [0.0492, 0.0516, math.log(0.535)][-len(model.factor_names()) :]
    assert 1e4 * tj.analysis.default_risk(model, 10, state).yieldspread.item() == pytest.approx(continuous, abs=1)
    found = 1e4 * tj.analysis.default_risk(model, 10, state, method="discrete", paths=20_000).iloc[0]
    assert found.yieldspread == pytest.approx(checked, abs=3 * found.yieldspread_error)


def test_a_debt_target_needs_a_mean():
    changes = {"debt_target": "risk-neutral", "lambda2_rr": -20.0}
    model = dataclasses.replace(Structural.published("essentially-affine/Ba-4Y"), **changes)
    assert "no risk-neutral mean" in model.inadmissible()


def test_a_wild_asset_premium_is_named():
    model, sample = Structural.published("vasicek/Ba-4Y"), Sample((), np.zeros((1, 0)), np.zeros(1))
    assert not model.cautions(sample)
    assert "366% a year is not credible" in dataclasses.replace(model, asset_premium=3.66).cautions(sample)[0]


@pytest.mark.parametrize("settings", [{"steps": 30}, {"steps": 4}, {"rates": "cir"}, {"rates": "vasicek", "rho": 0.1}])
def test_impossible_settings_are_refused(settings):
    with pytest.raises(tj.InputError, match=next(reversed(settings))):
        Structural(**settings)


@pytest.mark.slow
def test_the_filter_recovers_the_rate_model():
    truth = Structural.published("two-factor")
    tenors = ["zero_6M", "zero_2Y", "zero_5Y", "zero_10Y"]
    panel = tj.simulate(truth, tenors, 400, noise=3e-4, dt=1 / 12, key=jax.random.key(1))
    fit = tj.fit(Structural(theta_f=0.0504, sigma_f=0.0179), panel, dt=1 / 12)
    found = fit.parameters.dropna(subset="std_error").drop("noise")
    assert fit.converged
    assert len(found) == 9
    assert (np.abs(found.estimate - [entries(truth)[name] for name in found.index]) < 3.5 * found.std_error).all()


@pytest.mark.slow
def test_the_filter_recovers_a_firm_that_comes_near_default():
    truth, firm = Structural.published("vasicek/Ba-10Y"), ["yieldspread_2Y", "yieldspread_5Y", "yieldspread_10Y"]
    names, options = ["zero_6M", "zero_2Y", "zero_5Y", "zero_10Y"], {"noise": 2e-4, "dt": 1 / 12}
    panel, states = tj.simulate(truth, names + firm, 120, state=[0.0516, -0.63], return_states=True, **options)
    first = tj.fit(Structural(rates="vasicek"), panel.select(instruments=names), dt=1 / 12)
    model = Structural(rates="vasicek", eta=[0.0, -0.0686, 0.25])
    fit = tj.fit(model, panel.select(instruments=firm), given=first, dt=1 / 12)
    found = fit.parameters.loc[["eta[2]", "kappa_debt", "nu", "asset_premium"]]
    assert fit.converged and states.log_leverage.max() > -0.1 and fit.noise.iloc[0] < 2.3e-4
    assert (np.abs(found.estimate - [entries(truth)[name] for name in found.index]) < 3 * found.std_error).all()
    assert "barrier filter" in fit.summary() and "nu − phi × theta_r" in " ".join(fit.summary().split())
