"""From CDS quotes and a curve to default probabilities: fits, their files and pages, and the command."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments import credit as study
from termjax.analysis.distributions import filtered_at
from termjax.cli.main import main
from termjax.modelling.entries import entries, flat

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
SAVED = Path(__file__).parents[1] / "saved_fits"
Hazard, TRUTH = tj.models.Hazard, study.TRUTHS["away from zero"]
NAMES, DATES = ["A:cds_1Y", "A:cds_3Y", "A:cds_5Y"], pd.date_range("2010-01-01", periods=300, freq="7D")
LATER = pd.date_range(DATES[-1], periods=4, freq="7D")[1:]


def swaps(dates):
    level = 0.02 + 0.01 * np.sin(np.arange(len(dates)) / 20)
    return tj.Panel(dates, ["swap_1Y", "swap_5Y", "swap_10Y"], level[:, None] + [0.0, 0.01, 0.015])


@pytest.fixture(scope="module")
def drawn():
    return tj.simulate(TRUTH, NAMES, DATES, key=0, noise=2e-4, curve=swaps(DATES), return_states=True)


@pytest.fixture(scope="module")
def fit(drawn):
    return tj.fit(Hazard(), drawn[0], curve=swaps(DATES))


def test_a_simulated_panel_gives_back_its_parameters_and_physical_probabilities(fit, drawn):
    true, table = pd.Series(entries(TRUTH)), fit.parameters.drop(["loss", "flat_rate", "noise"])
    assert fit.converged and not fit.checks and fit.options.initial == "stationary"
    assert ((table.estimate - true[table.index]).abs() < 3 * table.std_error).all()
    risk = tj.analysis.credit_risk(fit, alpha=0.1)
    chances = np.asarray(tj.price(TRUTH, "pd_5Y", drawn[1]))[:, 0]
    assert np.mean((risk["lower", "physical_pd_5Y"] < chances) & (chances < risk["upper", "physical_pd_5Y"])) > 0.8
    below, above = (abs(risk[end, "physical_pd_5Y"] - risk["mean", "physical_pd_5Y"]) for end in ("lower", "upper"))
    assert (above > below).all()  # since a slower speed raises it by more than a faster one lowers it
    assert (risk["lower"].filter(regex="hazard|_pd_|spread|loss") >= 0).all(axis=None)


def test_the_table_agrees_with_the_fit_and_its_parts_add_up(fit):
    risk = tj.analysis.credit_risk(fit)
    np.testing.assert_allclose(risk.hazard, fit.states.sum(axis=1))
    np.testing.assert_allclose(risk.spread_5Y, fit.fitted["A:cds_5Y"], atol=1e-12)
    np.testing.assert_allclose(risk.expected_loss_3Y + risk.risk_premium_3Y, risk.spread_3Y)
    neutral = dataclasses.replace(fit.model, kappa_q=fit.model.kappa)
    priced = tj.price(neutral, "A:cds_5Y", fit.states, date=DATES, curve=swaps(DATES))
    np.testing.assert_allclose(risk.expected_loss_5Y, priced[:, 0], atol=1e-12)
    assert "spread_7Y" not in risk
    with pytest.warns(tj.TermjaxWarning, match="risk-neutral speed below zero.*cds_7Y"):
        tj.analysis.credit_risk(fit, ["1Y", "2Y", "3Y", "7Y"])


def test_riskless_quotes_beside_the_cds_are_the_curve(fit, drawn):
    both = tj.Panel.from_frame(drawn[0].to_frame().join(swaps(DATES).to_frame()), "decimal")
    assert tj.loglik(fit.model, both, noise=fit.noise) == pytest.approx(fit.loglik, abs=1e-6)


def test_a_given_fit_is_its_fitted_curve():
    rates = tj.load_fit(SAVED / "afns")
    zeros = tj.analysis.fitted(rates, ["zero_1Y", "zero_2Y", "zero_3Y", "zero_5Y"])
    states = np.zeros((len(zeros), 2))
    np.testing.assert_allclose(tj.price(TRUTH, list(zeros), states, date=zeros.index, curve=rates), zeros, atol=1e-10)
    cds = tj.simulate(TRUTH, NAMES, zeros.index, curve=rates, noise=1e-4)
    likelihood = tj.Likelihood(Hazard(), cds, given=rates)
    np.testing.assert_allclose(likelihood._objective.panel.curve[:, 5], zeros.zero_1Y, atol=1e-10)


def test_saved_and_extended_with_its_curve(fit, tmp_path):
    fit.save(tmp_path)
    loaded = tj.load_fit(tmp_path)
    assert json.loads((tmp_path / "fit.json").read_text())["format"] == 4
    np.testing.assert_array_equal(loaded.panel.curve, fit.panel.curve)
    later = tj.Panel(LATER, NAMES, fit.panel.values[-3:])
    longer = loaded.extend(later, curve=swaps(LATER))
    assert len(longer.panel) == 303 and longer.loglik_values[:300].sum() == pytest.approx(fit.loglik, abs=1e-6)
    with pytest.raises(tj.InputError, match="new dates' too"):
        loaded.extend(later)


def test_dates_without_a_recent_curve_are_left_out(drawn):
    panel = tj.Likelihood(Hazard(), drawn[0], curve=swaps(DATES[:100]))._objective.panel
    assert panel.dates.equals(drawn[0].dates[:101])


def test_the_likelihoods_gradient_in_the_parameters_and_the_flat_rate():
    saved = tj.load_fit(SAVED / "hazard")

    @jax.jit
    def loglik(step):
        model = jax.tree.map(lambda leaf: leaf * (1 + step), saved.model)
        return tj.loglik(model, saved.panel, noise=3e-4, curve=0.02 + step)

    assert jax.grad(loglik)(0.01) == pytest.approx(float(loglik(0.01 + 1e-7) - loglik(0.01 - 1e-7)) / 2e-7, rel=1e-5)


def test_the_command_fits_a_batch_and_compares_its_names(fit, drawn, tmp_path, capsys):
    quotes, name = 100 * drawn[0].to_frame(), "<b>$=B$"
    quotes.join(1.5 * quotes.rename(columns=lambda own: name + own[1:])).to_csv(tmp_path / "cds.csv")
    (100 * swaps(DATES).to_frame()).to_csv(tmp_path / "swaps.csv")
    files = [str(tmp_path / "cds.csv"), "--units", "percent", "--curve", str(tmp_path / "swaps.csv")]
    out = tmp_path / "out"
    assert main(["batch", "hazard", *files, "--out", str(out)]) == 0
    page, table = (out / "report.html").read_text(), pd.read_csv(out / "A" / "credit_risk.csv", index_col=0)
    assert "default event itself" in page and "&lt;b&gt;" in page and name not in page and page.count("<img") == 3
    np.testing.assert_allclose(table.risk_neutral_pd_5Y, tj.analysis.credit_risk(fit).risk_neutral_pd_5Y, rtol=1e-3)
    tj.load_fit(SAVED / "hazard").save(out / "A")
    assert not (out / "A" / "credit_risk.csv").exists()
    assert main(["fit", "hazard", *files, "--out", str(tmp_path / "one")]) == 2
    assert "termjax batch" in capsys.readouterr().err


def test_the_check_on_the_physical_law(fit):
    fast = dataclasses.replace(fit.model, kappa=20 * fit.model.kappa, theta=fit.model.theta / 20)
    assert 'prior={"kappa"' in dataclasses.replace(fit, model=fast).checks["physical-drift"]
    high = dataclasses.replace(fit.model, kappa=fit.model.kappa / 20, theta=20 * fit.model.theta)
    assert "own_mean=True" in dataclasses.replace(fit, model=high).checks["physical-drift"]
    # Prices that expect the hazard to be gone within months, while history has it stay.
    fading = dataclasses.replace(fit.model, kappa_q=np.array([8.0, 9.0]))
    assert "no credible premium" in dataclasses.replace(fit, model=fading).checks["physical-drift"]


def test_a_drift_that_the_years_since_its_estimate_belie_fails_the_check(fit, drawn):
    dates = pd.date_range(DATES[-1], periods=131, freq="7D")[1:]
    states = drawn[1].iloc[-1].to_numpy() * np.geomspace(1.0, 1e-4, 130)[:, None]  # calm, and for good
    calm = tj.Panel(dates, NAMES, np.asarray(tj.price(TRUTH, NAMES, states)))
    later = fit.extend(calm, curve=swaps(dates), accept=True)
    assert "since the last date estimated on" in later.checks["physical-drift"]
    soon = fit.extend(calm.select(end=dates[20]), curve=swaps(dates), accept=True)
    assert "physical-drift" not in soon.checks


def test_an_issuer_cannot_have_a_mean_of_its_own_unless_its_index_has():
    index = Hazard(common=1, factors=0, kappa=0.5, theta=0.01, sigma=0.1, kappa_q=0.1, flat_rate=0.02)
    with pytest.raises(tj.InputError, match="earlier stage has no mean of its own"):
        Hazard(own_mean=True).for_instruments([tj.Instrument("cds", "5Y", "A")], index)


def test_an_anchored_mean_is_the_samples_unless_the_user_says_otherwise(drawn):
    model, options = Hazard(own_mean=True), {"curve": swaps(DATES), "filter": "projected"}
    fit = tj.fit(model, drawn[0], **options)
    np.testing.assert_allclose(fit.model.theta, fit.states.mean(), rtol=0.1)
    assert list(fit.priors) == ["anchor.theta[0]", "anchor.theta[1]"] and not fit.checks
    likelihood = tj.Likelihood(model, drawn[0], **options)
    u, step = likelihood.unconstrain(fit.model, fit.noise) + 0.05, np.linspace(-1e-6, 1e-6, len(likelihood.names))
    moved = likelihood.constrain(u)[0]
    states = filtered_at(fit, np.append(flat(moved), likelihood.constrain(u)[1][0])).state_values.mean(axis=0)
    gaps = 2 * (moved.theta - states) / (moved.theta + states) / 0.1
    penalty = likelihood.loglik(u) + likelihood.log_jacobian(u) - likelihood.log_density(u)
    assert penalty == pytest.approx(float(np.sum(gaps**2)) / 2, rel=1e-5)
    slope = (likelihood.log_density(u + step) - likelihood.log_density(u - step)) / 2
    assert jax.grad(likelihood.log_density)(u) @ step == pytest.approx(float(slope), rel=1e-4)
    assert list(
        tj.Likelihood(model, drawn[0], prior={"long_run_hazard": (0.05, 1e-4)}, **options)._objective.prior_names
    ) == ["long_run_hazard"]
    assert tj.Likelihood(model, drawn[0], fix={"theta[0]": 0.01}, **options)._objective.prior_names == [
        "anchor.theta[1]"
    ]


@pytest.mark.parametrize("name", ["fit", "lognormal"])
def test_actual_probabilities_are_those_of_a_smaller_intensity(fit, name):
    if name == "lognormal":
        fit = dataclasses.replace(
            fit, model=Hazard.published(name), state_values=np.log(fit.states.sum(axis=1).to_numpy()[:, None])
        )
        smaller = dataclasses.replace(fit.model, theta=fit.model.theta - np.log(4)), fit.state_values - np.log(4)
    else:
        smaller = (
            dataclasses.replace(fit.model, theta=fit.model.theta / 4, sigma=fit.model.sigma / 2),
            fit.state_values / 4,
        )
    found = tj.analysis.credit_risk(fit, "5Y", intensity_ratio=4).actual_pd_5Y
    np.testing.assert_allclose(found, tj.price(smaller[0], "pd_5Y", smaller[1])[:, 0], rtol=1e-4)
    assert tj.analysis.credit_risk(fit, "1Y", default_rate=0.002).actual_pd_1Y.mean() == pytest.approx(0.002)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Hazard(), {}, "curve=0.02"),
        (Hazard(), {"curve": 2}, "implausible.*curve=0.02"),
        (Hazard(), {"curve": "2%"}, "flat rate"),
        (Hazard(), {"curve": swaps(DATES - pd.Timedelta(5000, "D"))}, "covers none"),
        (Hazard(), {"curve": tj.Panel(DATES[:1], ["cds_5Y"], [[0.01]])}, "needs riskless yields"),
        (Hazard(), {"curve": tj.Panel(DATES[:1], ["swap_1Y", "swap_30Y"], [[0.001, 0.9]])}, "No curve gives back"),
        (tj.models.Cascade(credit_factors=1), {"curve": 0.02}, "takes no curve"),
    ],
)
def test_refusals(drawn, model, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.fit(model, drawn[0], **options)


def test_the_report_opens_on_default_probabilities(fit, tmp_path):
    fit.report(tmp_path / "page.html", tables=tmp_path)
    assert 'href="#section-1">Default probabilities' in (tmp_path / "page.html").read_text()
    assert len(pd.read_csv(tmp_path / "credit_risk.csv")) == len(DATES)


def test_the_short_study(tmp_path):
    study.main(["--quick", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "coverage.csv", index_col=0).loc["converged"].item() == 100
