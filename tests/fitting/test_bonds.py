"""Fits to riskless bonds alone: their slots, the first date, and the curve and the premia that come from them."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments import bonds as study
from termjax.analysis.distributions import own_pass
from termjax.cli.main import main
from termjax.estimation import slots
from termjax.instruments.bond_curves import years_left

pytestmark = pytest.mark.usefixtures("unoptimised")
TRUTH = tj.models.Vasicek(kappa=0.15, theta=0.05, sigma=0.012, price_of_risk=-0.2)
DATES = pd.date_range("2000-01-31", periods=60, freq="ME")
#: One is issued and one matures every four months.
BONDS = [
    tj.Bond(f"B{number}", 0.05, start + pd.DateOffset(years=3), issued=start, day_count="ACT/ACT")
    for number, start in enumerate(pd.date_range("1997-09-01", periods=22, freq="4MS"))
]


@pytest.fixture(scope="module")
def yields():
    series = [dataclasses.replace(bond, kind="ytm") for bond in BONDS]
    return tj.simulate(TRUTH, series, DATES, noise=3e-4, dt="calendar", state=[0.05])


def priced(panel):
    """The clean prices of these yields."""
    values, days = np.array(panel.values), panel.dates.to_numpy().astype("M8[D]")
    for bond, own in zip(BONDS, values.T, strict=True):
        if (rows := np.isfinite(own)).any():
            own[rows] = bond._compounding(days[rows]).prices(own[rows]) - bond.accrued(days[rows])
    return tj.Panel(panel.dates, BONDS, values)


def test_prices_turn_into_their_yields_and_a_rough_curve_starts_near_the_truth(yields):
    np.testing.assert_allclose(priced(yields).in_yields().values, yields.values, atol=1e-12)
    rates = tj.Sample(tuple(BONDS), priced(yields).values, np.arange(60) / 12, DATES.to_numpy().astype("M8[D]")).rates()
    true = tj.simulate(TRUTH, ["zero_2Y"], DATES, noise=0.0, dt="calendar", state=[0.05]).values[:, 0]
    assert np.abs(rates.values[:, [series.name for series in rates.instruments].index("zero_2Y")] - true).max() < 1e-3


@pytest.mark.parametrize("options", [{}, {"persistence": 0.6, "initial": "stationary"}])
def test_bonds_in_turns_have_the_likelihood_and_the_gradient_of_a_column_each(yields, options, monkeypatch):
    def found():
        return jax.value_and_grad(lambda model: tj.loglik(model, yields, noise=3e-4, dt="calendar", **options))(TRUTH)

    assert len(slots.slots_of(yields.instruments, DATES, None, np.isfinite(yields.values)).stand_ins) == 9
    in_turns = found()
    monkeypatch.setattr(slots, "_WORTH_IT", 0.0)
    np.testing.assert_allclose(*(np.hstack(jax.tree.leaves(own)) for own in (in_turns, found())), rtol=1e-7)


def test_a_wide_first_distribution_does_not_misprice_the_first_date():
    wide, bonds = ([0.08], [[0.05**2]]), [tj.Bond(f"L{year}", 0.05, f"{year}-06-15") for year in (2008, 2015, 2030)]
    panel = tj.simulate(TRUTH, bonds, DATES[:24], noise=5e-4, dt="calendar", state=[0.03])
    found, iterated = (
        tj.loglik(TRUTH, panel, noise=5e-4, dt="calendar", initial=wide, filter=name)
        for name in ("unscented", "iterated")
    )
    assert found == pytest.approx(iterated, abs=1.0)


@pytest.mark.slow
def test_a_fit_whose_first_date_is_mispriced_is_made_again():
    panel = tj.simulate(TRUTH, ["swap_2Y", "swap_10Y", "swap_30Y"], DATES, noise=1e-4, dt="calendar", state=[0.03])
    fit = tj.fit(tj.models.Vasicek(), panel, dt="calendar", initial=([0.1], [[0.3**2]]))
    assert fit.options.filter == "iterated-first" and "mispriced the first date" in fit.notes[0]
    assert np.abs(fit.panel.values - fit.fitted_values)[0].max() < 3e-4


@pytest.mark.slow
def test_the_command_gives_the_curve_and_the_residuals_and_carries_them_on(yields, tmp_path, capsys):
    terms = pd.DataFrame(map(dataclasses.asdict, BONDS)).rename(columns={"id": "bond"})
    terms = terms[["bond", "maturity", "issued", "day_count"]].assign(coupon=5.0, issuer="STATE", quoted="clean")
    terms.to_csv(tmp_path / "terms.csv", index=False)
    (100 * priced(yields).to_frame()).rename(columns=lambda name: name[5:]).to_csv(file := str(tmp_path / "prices.csv"))
    out, model = tmp_path / "out", ["--model", "vasicek", "--to", "2004-06-30"]
    assert main(["premia", file, "--terms", str(tmp_path / "terms.csv"), *model, "--out", str(out)]) == 0
    said = capsys.readouterr()
    assert "STATE are taken as riskless" in said.err and "in its last 3 months" in " ".join(said.out.split())
    assert (
        json.loads((out / "fit.json").read_text())["format"] == 5
        and "ytm, 1 to 2 years" in (out / "report.html").read_text()
    )
    before = pd.read_csv(out / "residuals.csv", index_col=0)

    assert main(["update", str(out), file]) == 0
    assert "6 new dates, 1 new bond" in capsys.readouterr().err
    fit, (residuals, curve) = (
        tj.load_fit(out),
        (pd.read_csv(out / f"{name}.csv", index_col=0) for name in ("residuals", "curve")),
    )
    pd.testing.assert_frame_equal(residuals.loc[before.index, before.columns], before)  # no later quote moves them
    assert 2 < study.rms(residuals) < 4 and own_pass(fit)[0].slots is not None
    assert years_left(fit.panel.instruments, fit.panel._days)[np.isfinite(fit.panel.values)].min() >= 0.25
    true = tj.simulate(TRUTH, ["zero_2Y", "par_2Y", "forward_2Y"], DATES, noise=0.0, dt="calendar", state=[0.05])
    for name, own in true.to_frame().items():
        lower, upper = (curve[name.replace("_", f"_{end}_")].to_numpy() for end in ("lower", "upper"))
        assert own.between(lower, upper).mean() > 0.8
    widths = curve.filter(like="zero_upper").to_numpy() - curve.filter(like="zero_lower").to_numpy()
    assert np.nanmean(widths[:, 0]) > np.nanmean(widths[:, 3])  # no bond is near three months

    last = fit.fitted.iloc[-1].dropna()
    np.testing.assert_allclose(fit.price(list(last.index)), last, atol=1e-9)
    assert fit.forecast(1, last.index[-1])["mean"].iloc[0, 0] == pytest.approx(last.iloc[-1], abs=1e-3)
    held = BONDS[[f"ytm_{bond.id}" for bond in BONDS].index(last.index[-1])]
    hedges = tj.analysis.key_rates(fit, {held: 1e6})["hedge"]
    assert hedges["quote", last.index[-1]] == pytest.approx(-1e6)
    assert "(among the worst)" in fit.summary() and "ytm_B10 " not in fit.summary().replace(" (among", "")


@pytest.mark.slow
def test_panels_with_other_gaps_share_a_batch(yields):
    later = yields.with_values(np.where(np.arange(22) == 12, np.nan, yields.values))
    fits = tj.fit_many(tj.models.Vasicek(), [yields, later], dt="calendar", strategy="vmap")
    assert all(fit.converged and fit.noise.max() == pytest.approx(3e-4, rel=0.1) for fit in fits.values())


def test_what_cannot_give_premia_is_refused(yields):
    with pytest.raises(tj.InputError, match="regression takes yields by tenor"):
        tj.premia(yields, method="regression")
    with pytest.raises(tj.InputError, match="at least 3 bonds"):
        tj.premia(yields.select(instruments=yields.names[::8]))
    named = [dataclasses.replace(bond, issuer="AB"[number % 2]) for number, bond in enumerate(yields.instruments)]
    with pytest.raises(tj.InputError, match="several issuers: A, B"):
        tj.premia(tj.Panel(DATES, named, yields.values))


@pytest.mark.slow
def test_the_study_finds_the_bank_of_russias_curve_and_beats_a_curve_for_each_day(data_dir, tmp_path):
    study.main(["--quick", "--out", str(tmp_path)])
    curves, left_out = (pd.read_csv(tmp_path / f"{name}.csv", index_col=0) for name in ("curves", "left_out"))
    assert (curves[["3Y", "5Y", "10Y"]] < 13).all(axis=None) and left_out["rms"].idxmin() == "Russia, filter"
