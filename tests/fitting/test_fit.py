"""One rate fit and one staged fit of simulated panels, and everything that is asked of them."""

import dataclasses
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import termjax as tj

pytestmark = pytest.mark.slow
Cascade = tj.models.Cascade
TRUTH = Cascade.published("one-factor/financial-BBB")
SWAPS, CDS = ["libor_1Y", "swap_2Y", "swap_5Y", "swap_10Y"], ["cds_1Y", "cds_3Y", "cds_10Y"]


def simulated(key):
    return tj.simulate(TRUTH, SWAPS + CDS, 300, key=key, noise=1.5e-4, state=[0.01, 0.03, 0.05, 0.004])


@pytest.fixture(scope="module")
def swaps():
    return simulated(0).select(instruments=SWAPS)


@pytest.fixture(scope="module")
def rates(swaps):
    return tj.fit(Cascade(), swaps)


@pytest.fixture(scope="module")
def credit(rates):
    frame = simulated(0).select(instruments=CDS).to_frame()
    # A Saturday, which the rates lack, and a date before they start.
    extra = frame.iloc[[4, 0]].set_axis(pd.DatetimeIndex(["2000-01-08", "1999-06-01"]))
    panel = tj.Panel.from_frame(pd.concat([frame, extra]), units="decimal")
    return tj.fit(Cascade(credit_factors=1), panel, given=rates)


def test_default_starts_reach_the_truth(rates, swaps):
    assert rates.converged and rates.loglik >= tj.loglik(Cascade.published("rates"), swaps, noise=1.5e-4)
    assert rates.loglik == pytest.approx(float(tj.loglik(rates.model, swaps, noise=rates.noise)), abs=1e-6)
    truth = pd.Series(Cascade.published("rates").to_parameters() | {"noise": 1.5e-4})
    assert ((rates.parameters.estimate - truth).abs() < 3.5 * rates.parameters.std_error).all()
    errors = 1e4 * (swaps.values - tj.price(rates.model, SWAPS, rates.states))
    np.testing.assert_allclose(rates.errors[["mean", "max"]].T, [errors.mean(0), np.abs(errors).max(0)], atol=1e-8)


def test_a_second_fit_of_about_the_same_length_compiles_nothing(rates, compilations):
    other = simulated(1).select(instruments=SWAPS)
    rates.summary()
    other = tj.Panel(pd.bdate_range("2010-01-01", periods=302).delete([5, 50, 51]), other.instruments, other.values[1:])
    with compilations() as seen:
        assert "converged:" in tj.fit(Cascade(), other).summary()
    assert not seen


def test_a_start_against_a_bound_does_not_stay_there(rates, swaps):
    stranded = tj.fit(Cascade(), swaps, start=rates.model.to_parameters() | dict.fromkeys(SWAPS, 1e-6 + 1e-16))
    assert stranded.loglik == pytest.approx(rates.loglik, abs=1e-3)


def test_several_starts_agree(rates, swaps):
    again = tj.fit(Cascade(), swaps, starts=3)
    assert again.loglik == pytest.approx(rates.loglik, abs=1e-3) and "of 3 starts" in again.summary()


def test_running_out_of_evaluations_is_a_warning_and_a_result(rates, swaps):
    with pytest.warns(tj.TermjaxWarning, match="not converged") as caught:
        short = tj.fit(Cascade(), swaps, max_evaluations=10)
    assert not short.converged and short.loglik < rates.loglik and caught[0].filename == __file__


def test_the_second_pass_holds_a_weak_price_of_risk(rates):
    assert tj.prune_prices_of_risk(rates, threshold=0.0) is rates
    pruned = tj.prune_prices_of_risk(rates, threshold=10.0)
    assert pruned.model.gamma_r == 0 and pruned.parameters.note["gamma_r"] == "fixed" and pruned.converged
    test = tj.analysis.likelihood_ratio(pruned, rates)
    assert test.df == 1 and test.statistic == pytest.approx(
        rates.covariance("hessian").gamma_r.gamma_r ** -1 * float(rates.model.gamma_r) ** 2, rel=0.3
    )
    assert tj.analysis.compare_rmse(pruned, rates).difference.abs().max() < 0.01


def test_degenerate_quotes_are_named(swaps):
    ticked = swaps.values.copy()
    ticked[100, 2] *= 100
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        assert "swap_5Y on 2000-05-22" in tj.fit(Cascade(), tj.Panel(swaps.dates, swaps.instruments, ticked)).summary()
        ticked[:, 1:] = 0.03
        flat = tj.fit(Cascade(), tj.Panel(swaps.dates, swaps.instruments, ticked), max_evaluations=1)
    assert "never move" in flat.summary() and np.isfinite(flat.loglik)


def test_the_robust_filter_keeps_the_estimates_near_the_clean_ones(rates, swaps):
    random, ticked = np.random.default_rng(0), swaps.values.copy()
    ticked[random.choice(np.arange(1, 300), 12, replace=False), random.integers(4, size=12)] *= random.choice(
        [0.9, 1.1, 100], 12
    )
    dirty = tj.Panel(swaps.dates, swaps.instruments, ticked)
    robust = tj.fit(Cascade(), dirty, filter="robust")
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        plain = tj.fit(Cascade(), dirty)

    def shift(fit):
        return ((fit.parameters.estimate - rates.parameters.estimate) / rates.parameters.std_error).abs().max()

    assert robust.converged and shift(robust) < 1 and shift(plain) > 50


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: {"panel": p.select(None, "2000-01-03")}, "Too little data: 4 quotes on 1 date,"),
        (lambda p: {"panel": tj.Panel(p.dates, p.instruments, np.nan * p.values)}, "no quotes"),
        (lambda p: {"panel": p.to_frame()}, "Expected a Panel"),
        (lambda _: {"panel": simulated(0)}, "cds_1Y carries default risk"),
        (lambda _: {"model": Cascade(sigma_r=-0.01)}, "sigma_r is -0.01, but must lie between 0"),
        (lambda _: {"model": "cascade"}, "Expected a model"),
        (lambda _: {"fix": {"kapa_r": 0.1}}, "Did you mean 'kappa_r'"),
        (lambda _: {"noise": 1e-4}, "To set its value, fix it"),
        (lambda _: {"starts": 0}, "1 or more"),
    ],
)
def test_mistakes_are_named(swaps, change, message):
    with pytest.raises(tj.InputError, match=message):
        tj.fit(**{"model": Cascade(), "panel": swaps} | change(swaps))


def test_a_stage_holds_the_earlier_one(credit, rates):
    assert credit.converged and credit.model.kappa_r == rates.model.kappa_r
    assert credit.parameters.note["kappa_r"] == "given" and credit.parameters.note["loss"] == "fixed"
    pd.testing.assert_frame_equal(credit.states.drop("2000-01-08").iloc[:, :3], rates.states, check_freq=False)
    summary = " ".join(credit.summary().split())
    assert "lacks 1 date" in summary and "1 date" in summary.partition("left out")[0] and "as known" in summary
    truth = dataclasses.replace(TRUTH, **rates.model.to_parameters())
    assert credit.loglik >= tj.loglik(truth, credit.panel, noise=1.5e-4, given=rates)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Cascade(), "adds no factor"),
        (Cascade(credit_factors=2, two_way=True), "jointly"),
        (Cascade(credit_factors=1, factors=4), "differently"),
        (Cascade(credit_factors=1, factors=2), "lacks the factors x3"),
    ],
)
def test_a_structure_that_does_not_extend_the_stage_is_refused(credit, rates, model, message):
    with pytest.raises(tj.InputError, match=message):
        tj.fit(model, credit.panel, given=rates)


def same(first, second):
    assert first.summary() == second.summary() and first.options == second.options and first.loglik == second.loglik
    for table in ("parameters", "states", "fitted", "errors"):
        pd.testing.assert_frame_equal(getattr(first, table), getattr(second, table), check_exact=True, check_freq=False)
    return first.given is None or same(first.given, second.given)


def test_a_saved_fit_opens_whole_and_is_a_model_file(credit, tmp_path):
    credit.save(tmp_path)
    assert same(tj.load_fit(tmp_path), credit)
    saved = json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert saved["format"] == 1 and saved["dates"] == 301 and set(saved["noise"]) == set(CDS)
    assert np.shape(saved["std_errors"]["kappa_yx"]) == (1, 3) and saved["std_errors"]["kappa_r"] is None
    assert set(saved["errors"]["cds_1Y"]) == {"mean", "std", "max", "unit", "auto", "explained"}
    assert tj.load_model(tmp_path / "fit.json").to_parameters() == credit.model.to_parameters()


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("fit.json", lambda text: text[:200], "not valid JSON"),
        ("fit.json", lambda text: text.replace('"converged": true', '"converged": false'), "edited"),
        ("fit.json", lambda text: text.replace('"format": 1', '"format": 99'), "Upgrade termjax"),
        ("states.csv", lambda text: text[:-100], "states.csv is missing, truncated or edited"),
    ],
)
def test_a_damaged_fit_is_refused(rates, tmp_path, name, damage, message):
    rates.save(tmp_path)
    (tmp_path / name).write_text(damage((tmp_path / name).read_text()))
    with pytest.raises(tj.InputError, match=message):
        tj.load_fit(tmp_path)


def test_saving_spares_other_files(rates, credit, tmp_path):
    (tmp_path / "states.csv").write_text("mine")
    with pytest.raises(tj.InputError, match="no saved fit of ours"):
        rates.save(tmp_path)
    (tmp_path / "states.csv").rename(tmp_path / "notes.txt")
    credit.save(tmp_path)
    rates.save(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {
        ".termjax.lock",
        "notes.txt",
        "fit.json",
        "states.csv",
        "quotes.csv",
        "fitted.csv",
    }
