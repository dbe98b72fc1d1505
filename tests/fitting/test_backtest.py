import numpy as np
import pandas as pd
import pytest
from scipy import stats

import termjax as tj
from experiments import bands
from termjax.cli.main import main

pytestmark = pytest.mark.slow
TRUTH, ZEROS = (
    tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2),
    ["zero_1Y", "zero_3Y", "zero_10Y"],
)
MONTHS = pd.date_range("2000-01-31", periods=180, freq="ME")
MODELS = {"=plain": tj.models.Vasicek(), "persistent": (tj.models.Vasicek(), {"persistence": "common"})}
OPTIONS = {"start": "2011", "horizons": [1, 6], "refit_every": 24, "dt": 1 / 12, "workers": 1}


@pytest.fixture(scope="module")
def panel():
    whole = tj.simulate(TRUTH, ZEROS, MONTHS, noise=1e-3, persistence=0.9, dt=1 / 12)
    values = whole.values.copy()
    values[[140, 170], [0, 2]] = np.nan
    return whole.with_values(values)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("backtest")


@pytest.fixture(scope="module")
def test(panel, folder):
    return tj.backtest(MODELS, panel, out=folder, **OPTIONS)


@pytest.mark.parametrize(("origin", "end"), [(131, 131), (140, 131), (155, 155), (160, 155)])
def test_each_forecast_is_what_the_latest_fit_gave_on_that_date(test, panel, origin, end):
    fit = test.fits["persistent"][MONTHS[end]]
    ahead = (fit.extend(panel.select(end=MONTHS[origin])) if origin > end else fit).forecast(6)
    rows = test.forecasts.query("model == 'persistent' and origin == @MONTHS[@origin]")
    assert len(rows) == 6 and fit.panel.dates.equals(MONTHS[: end + 1])
    for row in rows.itertuples():
        mean, std = ahead.loc[MONTHS[origin + row.horizon], [("mean", row.instrument), ("std", row.instrument)]]
        assert (row.mean, row.std) == pytest.approx((mean, std), rel=1e-6)
        assert row.outcome == panel.to_frame().loc[row.date, row.instrument]
        assert row.pit == pytest.approx(stats.norm.cdf(row.outcome, mean, std), abs=1e-6)


def test_later_quotes_change_no_earlier_forecast(test, panel):
    moved = panel.with_values(panel.values + 0.01 * (np.arange(180) > 150)[:, None])
    tables = (found.forecasts for found in (test, tj.backtest(MODELS, moved, **OPTIONS)))
    ours, theirs = (table.loc[table.origin <= MONTHS[150], ["mean", "std"]] for table in tables)
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)


def test_the_scores_are_those_of_the_forecasts_and_of_out_of_sample(test, panel):
    scores, own = test.scores(), test.forecasts.query("model == '=plain' and horizon == 1 and instrument == 'zero_1Y'")
    row = scores.loc["=plain", 1, "zero_1Y"]
    assert row["count"] == 47 and row.rmse == pytest.approx(1e4 * np.sqrt(np.mean((own.outcome - own["mean"]) ** 2)))
    assert row.coverage_90 == pytest.approx(own.pit.between(0.05, 0.95).mean())
    assert row.log_score == pytest.approx(stats.norm.logpdf(own.outcome, own["mean"], own["std"]).mean())
    assert test.scores("year")["count"].loc["=plain", 1, "zero_1Y"].to_dict() == {
        2011: 11,
        2012: 12,
        2013: 12,
        2014: 12,
    }
    table = tj.analysis.out_of_sample(test.fits["=plain"], panel, [1, 6])
    np.testing.assert_allclose(table.ratio, scores.ratio["=plain"])
    between = test.compare("persistent", "=plain")
    np.testing.assert_allclose(between.ratio, scores.rmse["persistent"] / scores.rmse["=plain"])
    assert between.log_score[1, "zero_10Y"] < 0 and "=plain against persistent" in test.summary()


def test_its_folder_has_every_forecast_and_one_page_and_resumes(test, panel, folder):
    saved = pd.read_csv(folder / "forecasts.csv")
    assert set(saved.model) == {"'=plain", "persistent"} and np.allclose(saved.pit, test.forecasts.pit)
    assert "A backtest of =plain, persistent" in (folder / "report.html").read_text()
    stamps = {path: path.stat().st_mtime_ns for path in folder.glob("fits/*/*/fit.json")}
    again = tj.backtest(MODELS, panel, out=folder, **OPTIONS)
    assert len(stamps) == 4 and all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    pd.testing.assert_frame_equal(again.forecasts, test.forecasts, rtol=1e-6)


def test_the_command_rolls_its_windows_and_names_bands_that_fail(panel, tmp_path, capsys):
    shaken = panel.values + 0.008 * (np.arange(180) > 131)[:, None] * np.random.default_rng(0).normal(size=(180, 1))
    panel.with_values(shaken).to_frame().to_csv(tmp_path / "quotes.csv")
    command = [
        "backtest",
        "vasicek",
        str(tmp_path / "quotes.csv"),
        "--units",
        "decimal",
        "--dt",
        "1/12",
        "--start",
        "2011",
    ]
    assert main([*command, "--window", "130", "--workers", "1", "--out", str(tmp_path / "out")]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Out of sample the 90% band holds only" in text and "with --volatility garch" in text
    assert tj.load_fit(next(tmp_path.glob("out/fits/vasicek/*/fit.json")).parent).panel.dates.equals(MONTHS[2:132])


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (MODELS, {"start": "2000-03"}, "needs 10 dates before"),
        (MODELS, {"horizons": 60}, "too long for the 48"),
        (MODELS, {"window": 150}, "or a shorter window"),
        (MODELS, {"refit_every": 0}, "refit_every"),
        (MODELS, {"persistance": "common"}, "Unknown keyword"),
        ([TRUTH, TRUTH], {}, "one name"),
        ({}, {}, "no models"),
    ],
)
def test_refusals(panel, models, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.backtest(models, panel, **OPTIONS | options)


def test_an_earlier_stage_may_not_know_the_later_dates(test, panel):
    with pytest.raises(tj.InputError, match="knows what is to be forecast"):
        tj.backtest(tj.models.Hazard(), panel, start="2011", given=test.fits["=plain"][MONTHS[155]])


@pytest.mark.usefixtures("unoptimised")
def test_with_a_moving_volatility_real_bands_hold_through_2008(data_dir, tmp_path):
    bands.main(["--quick", "--out", str(tmp_path)])
    least, most, missed = pd.read_csv(tmp_path / "by_year.csv", index_col=[0, 1]).iloc[0]
    assert least > 85 and most < 95 and missed < 3.5
