import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from pyacm import NominalACM

import termjax as tj
from experiments import premia as study
from termjax.cli.main import main
from termjax.data.floors import with_floor
from termjax.estimation.options import Options
from termjax.fitting.premia import quotes
from termjax.fitting.premia.restraints import restraints
from termjax.instruments import as_instruments

TRUTH = tj.models.JSZ.published("treasuries")
PARTS = ("yield", "expectations", "premium", "lower", "upper")


def read_back(folder):
    return pd.read_csv(folder / "premia.csv", index_col="date", parse_dates=True)


@pytest.fixture(scope="module")
def curves():
    """Twenty years of Svensson's parameters, twice a month."""
    dates, random = pd.date_range("2000", periods=480, freq="SME", name="date"), np.random.default_rng(0)
    paths = pd.DataFrame(random.normal(size=(480, 6)), dates).ewm(alpha=0.03, adjust=False).mean().to_numpy()
    values = [5, -2, -1, 1, 1.5, 8] + paths * [4, 6, 8, 6, 0.4, 2]
    return pd.DataFrame(values, dates, ["BETA0", "BETA1", "BETA2", "BETA3", "TAU1", "TAU2"])


def test_the_regression_agrees_with_pyacm_and_writes_its_folder(curves, tmp_path, capsys):
    curves.to_csv(path := tmp_path / "curves.csv")
    out = tmp_path / "out"
    assert main(["premia", str(path), "--method", "regression", "--out", str(out)]) == 0
    assert "It is read in percent" in capsys.readouterr().err
    daily = tj.read_panel(path, units="percent", instruments=study.MONTHS).to_frame().set_axis(range(1, 121), axis=1)
    theirs = NominalACM(daily.resample("ME").last(), selected_maturities=list(range(6, 121, 6)))
    table = read_back(out)
    assert len(table) == 480 and list(table)[-5:] == [f"{part}_10Y" for part in PARTS]
    for part, frame in {"yield": theirs.miy, "expectations": theirs.rny, "premium": theirs.tp}.items():
        np.testing.assert_allclose(table.loc[frame.index, [f"{part}_2Y", f"{part}_10Y"]], frame[[24, 120]], atol=1e-8)
    assert (table.lower_10Y < table.premium_10Y - 1e-3).all() and (table.upper_10Y > table.premium_10Y).all()
    page = (out / "report.html").read_text()
    assert page.index("<img") < page.index("There are no surveys") and "phi" in (out / "regression.json").read_text()

    par = tj.premia(tj.read_panel(path, units="percent", kind="par"), method="regression", tenors="120M")
    assert np.sqrt(((par.table.premium_10Y - table.premium_10Y) ** 2).mean()) < 5e-4 and par.fit is None


def test_the_regressions_checks(curves, tmp_path):
    curves.assign(BETA0=5 + 0.05 * np.exp(np.arange(480) / 80)).to_csv(tmp_path / "curves.csv")
    panel = tj.read_panel(tmp_path / "curves.csv", units="percent")
    found = tj.premia(panel, method="regression", settings={"factors": 1})
    assert set(found.checks) == {"mispriced", "long-run-mean"} and found.summary().startswith("Checks")
    assert "no-floor" in tj.premia(panel.with_values(panel.values - 0.07), method="regression").checks


def test_the_regression_names_a_wild_yield_and_its_remedy_leaves_it_out(curves, tmp_path, capsys):
    curves.to_csv(tmp_path / "curves.csv")
    frame = tj.read_panel(tmp_path / "curves.csv", units="percent").to_frame()
    right = tj.premia(tj.Panel.from_frame(frame, "decimal"), method="regression")
    frame.loc["2010-06-30", "zero_5Y"] *= 10
    frame.to_csv(tmp_path / "wild.csv")
    command = ["premia", str(tmp_path / "wild.csv"), "--method", "regression", "--out", str(tmp_path / "out")]
    assert main(command) == 0 and "wild-value: zero_5Y on 2010-06-30" in capsys.readouterr().out
    assert main([*command, "--clean", "wild"]) == 0 and "wild-value" not in capsys.readouterr().out
    np.testing.assert_allclose(read_back(tmp_path / "out").premium_10Y, right.table.premium_10Y, atol=2e-4)


def with_series(names, dates=60):
    values = 0.03 + 1e-3 * np.random.default_rng(0).normal(size=(dates, len(names)))
    return tj.Panel(pd.date_range("2000", periods=dates, freq="ME"), as_instruments(names), values)


@pytest.mark.parametrize(
    ("quoted", "tenors", "chosen"),
    [
        ([*study.MONTHS, "par_1Y", "par_5Y", "par_9Y", "A:cds_5Y"], [], " ".join(study.YIELDS)),
        ([f"par_{y}Y" for y in (*range(1, 11), 20, 30)], [], "par_1Y par_2Y par_3Y par_4Y par_5Y par_7Y par_10Y"),
        (
            ["libor_3M", "swap_2Y", "swap_5Y", "swap_10Y", "swap_30Y", "zero_1Y"],
            [],
            "libor_3M swap_2Y swap_5Y swap_10Y",
        ),
        (
            ["zero_1Y", "zero_3Y", "zero_5Y", "zero_10Y", "zero_30Y"],
            ["30Y"],
            "zero_1Y zero_3Y zero_5Y zero_10Y zero_30Y",
        ),
    ],
)
def test_it_chooses_a_few_series_of_one_curve(quoted, tenors, chosen):
    panel = with_series(quoted)
    assert " ".join(map(str, quotes.spread_out(panel, quotes.curve_of(panel), tenors))) == chosen


def test_it_keeps_surveys_apart_and_on_time():
    panel = with_series([f"expected3M_{months}M" for months in (3, 6, 9, 12)] + ["average3M_10Y"])
    assert list(map(str, quotes.surveys_of(panel))) == study.SURVEYS
    frame = with_series(["zero_1Y"], 3).to_frame()
    answers = pd.Series({"1999-06-30": 0.01, "2000-02-01": 0.02, "2000-04-01": 0.03}, name="expected3M_1Y")
    both = tj.Panel.from_frame(frame.join(answers.rename(pd.Timestamp), how="outer"), units="decimal")
    np.testing.assert_array_equal(quotes.on_market_dates(both).values[:, 1], [np.nan, 0.02, np.nan])


def test_a_date_gets_a_stand_in_for_its_longest_tenor_and_none_is_reported_far_beyond_it():
    panel = with_series([f"par_{years}Y" for years in range(1, 11)])
    values = panel.values.copy()
    values[:20, 9] = values[:2, 5:] = np.nan
    panel = panel.with_values(values)
    assert "par_9Y" in map(str, quotes.spread_out(panel, quotes.curve_of(panel), []))
    assert np.argwhere(quotes.out_of_reach(panel, ["5Y", "10Y"])).tolist() == [[0, 1], [1, 1]]


@given(st.integers(0, 2**32 - 1))
def test_a_floor_steps_down_with_the_quotes_and_never_looks_ahead(seed):
    panel = with_series(["zero_3M", "zero_1Y", "zero_5Y"])
    walk = np.cumsum(np.random.default_rng(seed).normal(0, 1e-3, (60, 1)), axis=0)
    panel = panel.with_values(walk + np.array([0.0, 1e-3, 5e-3]))
    floor = with_floor(panel).lower_bound
    assert (np.diff(floor, prepend=0) <= 0).all()
    np.testing.assert_allclose(floor, np.minimum.accumulate(walk.clip(max=0))[:, 0], atol=3e-4)
    np.testing.assert_array_equal(with_floor(panel.select(end=panel.dates[29])).lower_bound, floor[:30])


@pytest.mark.parametrize(
    ("errors", "speed", "prior", "fix"),
    [
        ({}, 1.0, {}, {}),
        ({}, 9.0, {"kappa_q": (0.8, 0.8)}, {}),
        ({"persistence": 0.99}, 1.0, {}, {"persistence": 0.9}),
        ({"noise.average3M_10Y": 0.02}, 1.0, {}, {"noise.average3M_10Y": 0.0075, "persistence.average3M_10Y": 0.9}),
    ],
)
def test_an_estimate_that_has_run_off_is_restrained_once(errors, speed, prior, fix):
    panel = with_series(["zero_1Y", "zero_5Y", "zero_10Y", "average3M_10Y"])
    errors = {"persistence": 0.8, "noise.average3M_10Y": 0.003, "persistence.average3M_10Y": 0.99} | errors
    fit = dataclasses.replace(
        tj.load_fit(Path(__file__).parents[1] / "saved_fits/jsz"),
        model=dataclasses.replace(TRUTH, kappa_q=[0.01, 0.3, speed]),
        panel=panel,
        options=Options(persistence="common"),
        noise_values=errors,
        free_names=(*errors, "kappa_q[0]", "kappa_q[1]", "kappa_q[2]"),
        fitted_values=panel.values + 0.002,
    )
    assert [found[:2] for found in restraints(fit)] == [(prior, fix)] * bool(prior or fix)
    assert not restraints(dataclasses.replace(fit, free_names=()))


@pytest.mark.parametrize(
    ("panel", "options", "message"),
    [
        (with_series(study.YIELDS, 12), {}, "at least 24 months"),
        (with_series(["zero_1Y", "cds_5Y", "cds_7Y"]), {}, "at least 3 tenors"),
        (with_series(study.YIELDS), {"method": "acm"}, "Unknown method"),
        (with_series(study.YIELDS), {"tenors": [10]}, "by name"),
        (with_series(study.YIELDS), {"dt": 1}, "Unknown keyword"),
        (with_series(study.YIELDS), {"method": "regression", "prior": {}}, "takes no prior"),
        (with_series(study.YIELDS), {"method": "regression", "tenors": "1W"}, "whole months"),
        (with_series(study.YIELDS), {"method": "regression", "tenors": "30Y"}, "needs dates with yields"),
        (with_series(study.YIELDS), {"method": "regression", "settings": {"factors": 9}}, "at most 7"),
    ],
)
def test_refusals(panel, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.premia(panel, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_from_files_to_every_dates_premium_and_on_to_the_next_dates(tmp_path, capsys):
    dates, names = pd.date_range("2000", periods=254, freq="SME"), [*study.YIELDS, "expected3M_1Y", "average3M_10Y"]
    noise = [3e-4] * 7 + [1e-3] * 2
    panel, states = tj.simulate(TRUTH, names, dates, noise=noise, persistence=0.8, dt="calendar", return_states=True)
    frame, out = 100 * panel.to_frame(), tmp_path / "out"
    frame.iloc[:, :7].to_csv(tmp_path / "yields.csv")
    frame.iloc[::6, 7:].shift(-2, "D").to_csv(tmp_path / "surveys.csv")
    files = [str(tmp_path / "yields.csv"), str(tmp_path / "surveys.csv"), "--units", "percent"]
    assert main(["premia", *files, "--to", "2010-05", "--tenors", "10Y", "--out", str(out)]) == 0
    table, fit = read_back(out), tj.load_fit(out)
    assert list(table) == [f"{part}_10Y" for part in PARTS] and table.index.equals(dates[:250])
    assert "Estimated on 125 month ends" in capsys.readouterr().out and fit.panel.names == names
    np.testing.assert_allclose(table.yield_10Y, table.expectations_10Y + table.premium_10Y, atol=1e-15)
    true = np.subtract(*np.asarray(tj.price(TRUTH, ["zero_10Y", "average1D_10Y"], states[:250])).T)
    assert np.sqrt(np.mean((table.premium_10Y - true) ** 2)) < 1e-3
    assert ((table.lower_10Y < true) & (true < table.upper_10Y)).mean() > 0.7
    halved = np.sqrt(fit.persistence)  # the rows are half a month apart
    scaled = tj.loglik(fit.model, fit.panel, dt="calendar", initial="stationary", noise=fit.noise, persistence=halved)
    assert fit.loglik == pytest.approx(float(scaled), abs=3) and halved.iloc[0] == pytest.approx(0.8, abs=0.05)
    assert re.search(r'<img alt="([^"]*)', (out / "report.html").read_text())[1].startswith("The 10Y yield, split")

    frame.iloc[250:, :7].to_csv(tmp_path / "new.csv")
    frame.iloc[[249, 252], 7:].to_csv(tmp_path / "both.csv")  # the first is late, and fills its own date
    assert main(["update", str(out), str(tmp_path / "new.csv"), str(tmp_path / "both.csv"), *files[2:]]) == 0
    assert tj.load_fit(out).panel.to_frame().expected3M_1Y[249:].notna().tolist() == [True, False, False, True, False]
    pd.testing.assert_frame_equal(read_back(out)[:249], table[:249], atol=1e-7)
    assert len(read_back(out)) == 254 and json.loads((out / "fit.json").read_text())["premia"]["tenors"] == ["10Y"]
    assert main(["premia", *files, "--method", "regression", "--out", str(out)]) == 2
    fit.save(out)
    assert not (out / "premia.csv").exists() and not (out / "report.html").exists()


@pytest.mark.slow
def test_the_experiment_finds_the_federal_reserves_premia(data_dir, tmp_path):
    study.main(["--quick", "--out", str(tmp_path)])
    gaps, methods = (pd.read_csv(tmp_path / f"{name}.csv", index_col=0) for name in ("published", "methods"))
    assert gaps.rms_bp.iloc[0] < 25 and (gaps.rms_bp[1:] < 15).all() and (gaps.correlation > 0.97).all()
    assert methods["mean"]["with surveys"] < 25 and methods.band["with surveys"] < 0.6 * methods.band["regression"]
    assert pd.read_csv(tmp_path / "forecasts.csv", index_col=0).count().tolist() == [3, 3]  # nine months are left
