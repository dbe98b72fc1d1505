"""The model against a simulation of its own equations, and what a fit of it says."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments import options as study, swaption_paths
from termjax.cli.main import main
from termjax.modelling.entries import entries

pytestmark = pytest.mark.usefixtures("unoptimised")
Model, TRUTH, USUAL = study.Model, study.TRUTH, np.array(study.STATES["usual"])
ONE = Model(
    kappa=[0.3, 0.5, 1.0],
    theta=[0.04, -0.01, -0.01],
    decay=0.5,
    loadings=[[[0.006, 0, 0], [-0.004, 0.007, 0], [0.002, -0.003, 0.012]]],
    skew=[[0.003, -0.002, 0.002]],
    kappa_v=[1.2],
    kappa_vq=[0.7],
    drift_v=[1.5],
    drift_q=5e-4,
)
SWAPS, OPTIONS = (
    ["swap_2Y", "swap_3Y", "swap_5Y", "swap_10Y"],
    [f"swaptionvol_{term}" for term in ("3Mx2Y", "1Yx5Y", "1Yx10Y", "2Yx2Y")],
)


def test_bonds_match_an_independent_integration_and_hardly_reveal_the_variances():
    names, years = ["zero_1Y", "zero_5Y", "zero_30Y"], np.array([1.0, 5.0, 30.0])
    expected = -np.log(swaption_paths.bond_prices(TRUTH, years)(USUAL[None])[0]) / years
    np.testing.assert_allclose(tj.price(TRUTH, names, USUAL), expected, atol=1e-10)
    assert np.abs(tj.loadings(TRUTH, names[:2]).linear[:, 3:]).max() < 3e-4


def test_swaptions_agree_with_simulation_and_have_a_skew():
    table = study.pricing_errors(2**17, 2, ["usual"], ["1Y"])
    assert table.miss.xs(0, level="offset").abs().max() < 0.5 and table.miss.abs().max() < 1.5
    assert (table.volatility.xs(100, level="offset") > table.volatility.xs(-100, level="offset") + 5).all()


@pytest.mark.slow
def test_the_experiment(tmp_path):
    study.main(["--quick", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "pricing.csv").miss.abs().max() < 3


def test_variances_that_revert_too_slowly_are_named_as_the_cause():
    slow = dataclasses.replace(TRUTH, kappa_vq=[-0.5, 1.0])
    with pytest.raises(tj.InputError, match="reverts too slowly"):
        tj.price(slow, ["zero_1Y", "zero_5Y", "zero_30Y"], USUAL)


@pytest.fixture(scope="module")
def panel():
    noise = dict.fromkeys(SWAPS, 1e-4) | dict.fromkeys(OPTIONS, 2e-4)
    return tj.simulate(ONE, list(noise), pd.date_range("2010-01-06", periods=250, freq="7D"), noise=noise, key=1)


@pytest.fixture(scope="module")
def fit(panel):
    return tj.fit(Model(volatility_factors=1), panel.select(end=panel.dates[-3]))


@pytest.mark.slow
def test_a_simulated_panel_gives_back_its_parameters(fit):
    table = fit.parameters.loc[list(fit.free_names)].join(pd.Series(entries(ONE), name="truth"), how="inner")
    scores = ((table.estimate - table.truth) / table.std_error).abs()
    assert fit.converged and len(scores) == 20 and scores.max() < 3.5 and scores.median() < 1.2
    assert fit.noise.to_numpy() == pytest.approx([1e-4] * 4 + [2e-4] * 4, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["risk-neutral", "physical"])
def test_distributions_and_realised_variances_against_scenarios(fit, measure):
    paths, part = fit.scenarios(40_000, steps=96, dt=1 / 96, measure=measure), measure.replace("-", "_")
    quantiles = tj.analysis.rate_distribution(fit, "1Yx5Y", levels := [0.05, 0.5, 0.95]).iloc[-1]
    expected = np.quantile(paths.quotes(["swap_5Y"])[:, -1, 0], levels)
    np.testing.assert_allclose(quantiles.filter(like=part), expected, atol=4e-4)

    # The moves of a forward rate, from its slopes half way through each half month.
    terms = [f"swap_{(23.5 - step) / 2:g}Mx5Y" for step in range(24)]
    moves = np.diff(states := np.asarray(paths.states), axis=1)
    shifted = np.asarray(tj.price(fit.model, terms, states[0, 0] + 1e-6 * np.eye(5, 4, -1)))
    realised = np.sqrt(
        np.einsum("ptn,nt->pt", moves, (shifted[1:] - shifted[0]).repeat(4, axis=1) / 1e-6).var(axis=0).sum()
    )
    assert tj.analysis.variance_premium(fit, "1Yx5Y").iloc[-1][f"{part}_1Yx5Y"] == pytest.approx(realised, rel=0.015)


@pytest.mark.slow
def test_the_unspanned_share_against_a_regression_on_scenarios(fit):
    names = ["zero_2Y", "zero_5Y", "zero_10Y", "swaptionvol_1Yx5Y"]
    moves = np.diff(fit.scenarios(20_000, steps=1, dt=1 / 12).quotes(names), axis=1)[:, 0]
    covariance = np.cov(moves.T)
    table = tj.analysis.unspanned_volatility(fit, "1Yx5Y", alpha=0.1)
    assert table["mean"].iloc[-1, 0] == pytest.approx(
        1 / np.linalg.inv(covariance)[-1, -1] / covariance[-1, -1], abs=0.03
    )
    assert (table["lower"] < table["mean"]).all(axis=None) and (table["upper"] <= 1).all(axis=None)


def test_a_gaussian_model_has_no_premium_nothing_unspanned_and_normal_rates():
    fit = tj.load_fit(__file__.replace("models/test_stochastic_volatility.py", "saved_fits/afns"))
    assert tj.analysis.variance_premium(fit, "1Yx2Y")["premium_1Yx2Y"].abs().max() < 1e-12
    assert tj.analysis.unspanned_volatility(fit, "1Yx2Y").max(axis=None) < 1e-6
    low, middle, high = tj.analysis.rate_distribution(fit, "1Yx2Y", [0.1587, 0.5, 0.8413]).iloc[-1, :3]
    assert [middle - low, high - middle] == pytest.approx(2 * [fit.price("swaptionvol_1Yx2Y").iloc[0]], rel=0.01)


@pytest.mark.slow
def test_the_surface_is_the_fitted_quotes_in_the_order_asked(fit):
    surface = tj.analysis.volatility_surface(fit, ["3M", "1Y"], ["2Y", "10Y"], alpha=0.1)
    np.testing.assert_allclose(surface["mean", "1Y", "10Y", 0], fit.fitted["swaptionvol_1Yx10Y"], atol=1e-12)
    assert list(surface["mean"].iloc[-1].unstack("tenor").columns) == ["2Y", "10Y"]
    assert (surface["upper"] - surface["lower"]).stack([0, 1, 2]).between(1e-5, 1e-3).all()


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda fit: tj.analysis.volatility_surface(fit, offsets="wide"), "basis points"),
        (lambda fit: tj.analysis.volatility_surface(fit, expiries=[1]), "expiries by name"),
        (lambda fit: tj.analysis.variance_premium(fit, "5Y"), "needs an expiry"),
        (lambda fit: tj.analysis.rate_distribution(fit, quantiles=[5, 95]), "quantiles lie"),
        (lambda fit: tj.analysis.unspanned_volatility(fit.model), "fit"),
    ],
)
def test_slips_are_refused(ask, cause):
    with pytest.raises(tj.InputError, match=cause):
        ask(tj.load_fit(__file__.replace("models/test_stochastic_volatility.py", "saved_fits/stochastic-volatility")))


@pytest.mark.slow
def test_a_folder_is_updated_reported_and_forecast(fit, panel, tmp_path):
    fit.save(folder := tmp_path / "fit")
    panel.to_frame().to_csv(quotes := tmp_path / "quotes.csv")
    assert main(["update", str(folder), str(quotes), "--units", "decimal"]) == 0
    later = tj.load_fit(folder)
    assert later.panel.names == panel.names and np.abs(later.fitted - panel.to_frame()).iloc[-2:].max(axis=None) < 1e-3
    assert main(["report", str(folder), "--tables", str(tmp_path)]) == 0
    assert "Left out" not in (folder / "report.html").read_text()
    for name in ("volatility_surface", "variance_premium", "unspanned_volatility", "rate_distribution"):
        assert pd.read_csv(tmp_path / f"{name}.csv").iloc[-1].notna().all()
    assert (
        main(
            [
                "scenarios",
                str(folder),
                "--paths",
                "100",
                "--years",
                "1",
                "--match-curve",
                "--out",
                str(tmp_path / "paths.csv"),
            ]
        )
        == 0
    )
    assert (pd.read_csv(tmp_path / "paths.csv")["swaptionvol_1Yx5Y"] > 0).all()


@pytest.mark.slow
def test_options_sharpen_the_bands_of_a_backtest(panel):
    table = study.bands(panel, str(panel.dates[-60].date()), SWAPS, Model(volatility_factors=1), workers=1)
    assert 80 < table.inside["with options"] < 97 and table.log_score["with options"] > table.log_score["afns"]


def test_far_options_are_warned_of_and_missed_ones_fail_a_check():
    fit = tj.load_fit(__file__.replace("models/test_stochastic_volatility.py", "saved_fits/stochastic-volatility"))
    with pytest.warns(tj.errors.ExtrapolationWarning, match="10Yx2Y, beside .* expire by 2 and end by 4 years"):
        tj.analysis.volatility_surface(fit, "10Y", "2Y")
    missed = dataclasses.replace(fit, fitted_values=fit.fitted_values * [1, 1, 1, 1, 1.2])
    assert "mispriced" not in fit.checks and "misses swaptionvol_2Yx2Y by 20%" in missed.checks["mispriced"]
