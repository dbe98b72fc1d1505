"""`termjax update` and `termjax forecast`."""

import io
import shutil
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.cli.main import _parser, main

pytestmark = pytest.mark.slow
MODEL = tj.models.Vasicek()


@pytest.fixture
def panels(draw, tmp_path, monkeypatch):
    """Each is in a file of its name, and its first 120 dates are fitted in `out`."""
    monkeypatch.chdir(tmp_path)
    found = {"DE": draw(0, 124), "FR": draw(1, 124), "IT": draw(2, 124)}
    for name, panel in found.items():
        panel.to_frame().to_csv(f"{name}.csv")
    assert run(f"batch vasicek DE.csv FR.csv IT.csv --units decimal --to {panel.dates[119]:%F} --out out") == 0
    return {name: tj.read_panel(f"{name}.csv", units="decimal") for name in found}


def run(command):
    return main(command.split())


def test_new_dates_keep_the_estimates_until_a_refit(panels, capsys):
    before, whole = tj.load_fit("out/DE"), panels["DE"]
    assert run("update out/DE DE.csv --units decimal") == 0 and "4 new dates" in capsys.readouterr().err
    after = tj.load_fit("out/DE")
    pd.testing.assert_frame_equal(after.parameters, before.parameters)
    assert after.loglik == pytest.approx(tj.loglik(before.model, whole, noise=before.noise).item(), abs=1e-8)

    stamp = Path("out/DE/fit.json").stat().st_ino
    assert run("update out/DE DE.csv --units decimal") == 0 and Path("out/DE/fit.json").stat().st_ino == stamp
    assert run("update out/DE DE.csv --units decimal --refit --out again") == 0
    again, afresh = tj.load_fit("again"), tj.fit(MODEL, whole)
    assert again.loglik == pytest.approx(afresh.loglik, abs=1e-3) and again.evaluations < afresh.evaluations
    assert not again.extended and tj.load_fit("out/DE").extended


@pytest.mark.parametrize("refit", ["", "--refit"])
def test_a_batch_takes_each_fits_quotes_from_the_file_of_its_name(panels, refit, capsys):
    (panels["FR"].to_frame() + 1e-3).to_csv("FR.csv")
    capsys.readouterr()
    assert run(f"update out DE.csv FR.csv --units decimal {refit}") == 3
    said = dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines())
    assert "4 new dates" in said["DE"] and "in the fit" in said["FR"] and said["IT"] == "not in these files"
    summary, updated = pd.read_csv("out/summary.csv", index_col="name"), tj.load_fit("out/DE")
    assert summary["dates"].to_dict() == {"DE": 124, "FR": 120, "IT": 120}
    assert summary["loglik"]["DE"] == pytest.approx(updated.loglik) and updated.extended != bool(refit)
    Path("DE.csv").rename("today.csv")
    assert run("update out today.csv --units decimal") == 2 and "bear a fit's name" in capsys.readouterr().err


def test_a_changed_quote_is_refused_although_no_date_is_new(panels, capsys):
    frame = panels["DE"].to_frame()[:120]
    frame.iloc[5, 0] += 1e-4
    frame.to_csv("today.csv")
    assert run("update out/DE today.csv") == 2 and "zero_1Y on 2020-01-08 is" in capsys.readouterr().err
    assert run("update out/DE today.csv --revise") == 0 and "0 new dates, 1 value revised" in capsys.readouterr().err
    row, fit = pd.read_csv("out/summary.csv", index_col="name").loc["DE"], tj.load_fit("out/DE")
    assert fit.panel.values[5, 0] == pytest.approx(frame.iloc[5, 0], abs=1e-15), "and its batch's summary follows"
    assert row["loglik"] == pytest.approx(fit.loglik) and row["status"].startswith(
        "estimated on the dates to 2020-06-16"
    )


@pytest.mark.parametrize("folder", ["out", "out/DE"])
def test_a_slip_stays_out_of_a_refit_and_on_record(panels, folder, capsys):
    frame = panels["DE"].to_frame()
    frame.iloc[122, 2] *= 10
    frame.to_csv("DE.csv")
    assert run(f"update {folder} DE.csv --refit") == 0 and "zero_10Y on 2020-06-19" in capsys.readouterr().err
    assert run(f"update {folder} DE.csv") == 0 and "zero_10Y on 2020-06-19" in capsys.readouterr().err
    fit = tj.load_fit("out/DE")
    assert not fit.extended and np.isnan(fit.panel.values[122, 2]) and len(fit.left_out) == 1
    assert run(f"update {folder} DE.csv --accept --from 2020-06-19 --to 2020-06-19") == 0
    assert tj.load_fit("out/DE").panel.values[122, 2] == pytest.approx(frame.iloc[122, 2])


def test_one_row_is_read_as_the_history_was(draw, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = (100 * draw(0, 133).to_frame()).set_axis(["A", "3Y", "10Y"], axis=1)
    frame[:-1].to_csv("old.csv", date_format="%d/%m/%Y")
    frame[-1:].to_csv("today.csv", date_format="%d/%m/%Y")  # 03/07/2020
    options = "--units percent --kind zero --column A=zero_1Y"
    assert run(f"fit vasicek old.csv {options} --from 2020-01-20 --out out") == run("update out today.csv") == 0
    np.testing.assert_allclose(tj.load_fit("out").panel.to_frame().loc["2020-07-03"], frame.iloc[-1] / 100)
    Path("other.csv").write_text(f"date,zero_1Y (bp)\n2020-07-06,{100 * frame.iloc[-1, 0]}\n")
    assert run("update out other.csv") == 0 and tj.load_fit("out").panel.dates[-1].day == 6


def test_two_updates_at_once_lose_nothing(panels):
    frame = panels["DE"].to_frame()
    for row in range(120, 124):
        frame[row : row + 1].to_csv(f"{row}.csv")
    commands = [_parser().parse_args(["update", "out/DE", f"{row}.csv"]) for row in range(120, 124)]
    with warnings.catch_warnings(), ThreadPoolExecutor(4) as pool:
        assert not any(pool.map(lambda arguments: arguments.run(arguments), commands))
    assert len(tj.load_fit("out/DE").panel) == 124


OWN = """
import termjax as tj

class Mine(tj.models.Vasicek):
    def short_rate(self):
        return super().short_rate() + tj.Loading({}, [0.0])
"""


def test_a_model_that_has_been_edited_is_noticed(panels, monkeypatch, capsys):
    def edit(spread):
        Path("edited.py").write_text(OWN.format(spread))
        monkeypatch.delitem(sys.modules, "edited", raising=False)

    monkeypatch.setattr(sys, "path", [*sys.path])
    edit(0.0)
    batch = "batch edited:Mine DE.csv --units decimal --to 2020-06-16 --workers 1 --out mine"
    assert run(batch) == 0
    shutil.copytree("mine/DE", "one")
    (mark := Path("one/.termjax.unfinished")).touch()
    assert run("forecast one") == 2 and mark.exists(), "without its class, it cannot be restored yet"
    edit(0.001)
    capsys.readouterr()
    for command in ("update one DE.csv", "forecast one"):
        assert run(f"{command} --model edited:Mine") == 2 and "has changed since this fit" in capsys.readouterr().err
    classes = [sys.modules["edited"].Mine]
    with pytest.warns(tj.TermjaxWarning, match="has changed since this fit"):
        old = tj.load_fit("one", classes=classes)
    assert run(batch) == 0 and "Fitting again" in capsys.readouterr().err
    assert run("update one DE.csv --to 2020-06-16 --refit --model edited:Mine") == 0
    for folder in ("one", "mine/DE"):
        np.testing.assert_allclose(tj.load_fit(folder, classes=classes).model.theta, old.model.theta - 0.001, atol=2e-4)


def test_forecasts_are_printed_for_a_fit_and_for_a_batch(panels, capsys):
    capsys.readouterr()
    assert run("forecast out --steps 3 --alpha 0.1 --instruments zero_1Y,zero_5Y") == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=["name", "date", "instrument"])
    expected = tj.load_fit("out/FR").forecast(3, ["zero_1Y", "zero_5Y"], alpha=0.1)
    assert list(table) == ["mean", "std", "lower", "upper"] and len(table) == 3 * 3 * 2
    for part in table:
        np.testing.assert_allclose(table.loc["FR", part].unstack(), expected[part], rtol=1e-12)
    assert run("forecast out/FR --steps 2") == 0
    assert capsys.readouterr().out.startswith(f"date,instrument,mean,std,lower,upper\n{panels['FR'].dates[120]:%F},")
    assert run("forecast out --steps 0") == run("forecast nowhere") == 2
