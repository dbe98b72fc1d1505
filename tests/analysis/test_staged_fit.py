"""What a later stage inherits from an earlier one, against refits and a joint filter."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments import coverage
from experiments.coverage import CDS, LINKED, ZEROS
from termjax.analysis.influence import chain

pytestmark = pytest.mark.slow

DATES = 256  # as in the experiment's quick version, which so needs no compilation of its own
RATES, CREDIT = tj.models.Cascade(factors=1), tj.models.Cascade(factors=1, credit_factors=1)


def both_stages(panel, loss=0.6):
    first = tj.fit(RATES, panel.select(instruments=ZEROS))
    return tj.fit(CREDIT, panel.select(instruments=CDS), given=first, fix={"kappa_yx": 0.0, "loss": loss})


@pytest.fixture(scope="module")
def panel():
    return tj.simulate(LINKED, ZEROS + CDS, DATES, key=0, noise=[3e-4] * 2 + [0.5e-4] * 4)


@pytest.fixture(scope="module")
def fit(panel):
    return both_stages(panel)


def assert_predicts(fit, predicted, up, down):
    own = fit.parameters.loc[list(fit.free_names)]
    actual = ((up.parameters.estimate - down.parameters.estimate) / 2)[own.index]
    miss, size = (np.linalg.norm(move / own.std_error) for move in (predicted[own.index] - actual, actual))
    assert miss < 0.03 * size


def test_the_loss_rates_influence_agrees_with_a_refit(fit, panel):
    predicted = 0.03 * tj.analysis.fixed_influence(fit)["loss"]
    assert_predicts(fit, predicted, both_stages(panel, 0.63), both_stages(panel, 0.57))


def test_a_change_in_the_first_stage_passes_to_the_second(fit, panel):
    """The first stage is moved along one of its own directions, filtered again, and the second is estimated again."""
    first, moves = fit.given, chain(fit).entries
    cause = moves.loc[chain(fit).scores.columns[:5], "kappa_r"].abs().idxmax()
    noise = chain(first).entries.loc[cause, "noise"]

    def refitted(size):
        changed = {name: getattr(first.model, name) + size * moves.loc[cause, name] for name in first.free_names[:-1]}
        model = dataclasses.replace(first.model, **changed)
        moved = dataclasses.replace(first, model=model, noise_values={"noise": first.noise.iloc[0] + size * noise})
        moved = dataclasses.replace(moved, state_values=tj.analysis.states(moved)["mean"].to_numpy())
        return tj.fit(CREDIT, fit.panel, given=moved, fix={"kappa_yx": 0.0})

    assert_predicts(fit, moves.loc[cause], refitted(1.0), refitted(-1.0))


def test_the_staged_covariance_holds_both_stages(fit):
    staged, names = fit.covariance("staged", lags=0), list(fit.given.free_names[:-1])
    np.testing.assert_allclose(staged.loc[names, names], fit.given.covariance().loc[names, names], rtol=2e-3)
    assert staged.loc["beta[0]", "beta[0]"] > 1.2 * fit.covariance().loc["beta[0]", "beta[0]"]
    assert np.linalg.eigvalsh(staged / np.sqrt(np.outer(np.diag(staged), np.diag(staged))))[0] > 0
    life = tj.analysis.delta_method(fit, lambda model: 1 / model.kappa_r, covariance=staged).std_error.item()
    assert "as known" in tj.analysis.delta_method(fit, lambda model: model.kappa_r * model.beta).note.item()
    assert life == pytest.approx(fit.given.parameters.std_error["kappa_r"] / float(fit.model.kappa_r) ** 2, rel=2e-3)


def test_derivatives_beside_a_kink_are_those_of_a_smooth_fit(fit):
    kinked = dataclasses.replace(fit, status="converged at a kink")
    np.testing.assert_allclose(*(np.diag(one.covariance("staged", lags=0)) for one in (kinked, fit)), rtol=0.02)


def test_the_bands_carry_the_earlier_factors_errors(fit):
    table = tj.analysis.states(fit)
    np.testing.assert_allclose(table["mean"], fit.states, atol=1e-12)
    np.testing.assert_allclose(table["std", "x1"], tj.analysis.states(fit.given)["std", "x1"])
    truth = tj.simulate(LINKED, ZEROS + CDS, DATES, key=0, return_states=True)[1]
    for smoothed in (False, True):
        table = tj.analysis.states(fit, smoothed=smoothed)
        ratio = (table["mean"] - truth).std() / table["std"].median()
        assert ratio.between(0.7, 1.3).all()


def test_extension_needs_the_earlier_stages_new_quotes(fit, panel):
    later = tj.Panel(pd.bdate_range(panel.dates[-1], periods=21)[1:], panel.instruments, panel.values[:-21:-1])
    with pytest.raises(tj.InputError, match="Extend it too"):
        fit.extend(later.select(instruments=CDS))
    with pytest.raises(tj.InputError, match="own earlier stage"):
        fit.extend(later, given=fit)
    longer = fit.extend(later)
    assert fit.extend(later.select(instruments=CDS), given=fit.given.extend(later)).loglik == longer.loglik
    np.testing.assert_allclose(longer.states[:DATES], fit.states, atol=1e-12)
    assert len(longer.given.states) == DATES + 20


def test_the_report_of_a_credit_fit(fit, tmp_path):
    fit.report(tmp_path / "page.html", covariance="staged", tables=tmp_path)
    page = (tmp_path / "page.html").read_text()
    assert "<h2>Credit</h2>" in page
    assert "<h2>Interest rates</h2>" not in page
    assert "sandwich" not in page
    errors = pd.read_csv(tmp_path / "estimates.csv", index_col=0).std_error
    assert errors["beta[0]"] ** 2 == pytest.approx(fit.covariance("staged").loc["beta[0]", "beta[0]"])


def test_the_coverage_experiment(tmp_path):
    coverage.main(["--quick", "--out", str(tmp_path)])
    assert (pd.read_csv(tmp_path / "coverage.csv", index_col=0).sandwich[["kappa_r", "sigma_r"]] >= 50).all()
    ratios = pd.read_csv(tmp_path / "noisy_yields.csv", index_col=0).loc["beta[0]"]
    assert ratios["staged / std"] > 1.1 * ratios["sandwich / std"]
