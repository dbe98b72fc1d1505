"""`policy` as people call it: on a small saved fit, and on real quotes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments import policy as study
from experiments.policy import eve_errors, futures_of, twelve_contracts
from termjax.analysis.meetings import chances
from termjax.cli.main import main
from termjax.fitting.policy import quotes
from termjax.fitting.policy.result import of_fit

SAVED = Path(__file__).parents[1] / "saved_fits" / "policy"
COLUMNS = ["date", "meeting", "rate", "move", "expected", "p_cut", "p_hold", "p_hike"]
pytestmark = pytest.mark.usefixtures("unoptimised")


def test_the_chances_average_to_a_move_of_up_to_a_step():
    moves = np.array([-0.006, -0.001, 0.0, 0.002, 0.0025, 0.0075])
    found = chances(moves, 0.0025)
    np.testing.assert_allclose(sum(found.values()), 1)
    np.testing.assert_allclose(0.0025 * (found["p_hike"] - found["p_cut"]), moves.clip(-0.0025, 0.0025))


def test_spikes_are_no_news_and_a_lasting_move_between_meetings_is_a_decision():
    fixings = pd.Series(0.02, pd.bdate_range("2020-01-01", "2020-04-30"))
    fixings["2020-01-15":"2020-01-17"], fixings["2020-01-31"] = [0.05, 0.025, 0.021], 0.0199
    fixings["2020-02-13":] -= 0.0025
    fixings["2020-03-04":] -= 0.005
    dropped = fixings.index.difference(quotes.settled(fixings).index).strftime("%m-%d")
    assert " ".join(dropped) == "01-01 01-15 01-16 01-17 01-20 01-31 02-13 02-28 03-04 03-31 04-30"
    decisions = np.array(["2020-02-12", "2020-03-18"], "M8[D]").astype(int)
    assert quotes.unscheduled_effects(fixings, decisions).astype("M8[D]").astype(str).tolist() == ["2020-03-04"]
    assert quotes.shown_lag(fixings, decisions) == 1 and quotes.shown_lag(fixings, decisions - 5) == 6
    assert quotes.shown_lag(fixings[:"2020-02-12"], decisions) is None
    for end, recent in {"2020-02-14": [], "2020-03-04": [-0.005], "2020-03-09": [-0.005], "2020-03-10": []}.items():
        assert quotes.unexplained_moves(fixings[:end], decisions).round(9).tolist() == recent


def test_one_new_row_brings_its_unscheduled_decision_and_may_not_change_a_fixing():
    fit = tj.load_fit(SAVED)
    fixings, listed = quotes.fixings_in(fit.panel), pd.date_range("2023-12-13", periods=12, freq="46D")
    row = tj.Panel(["2024-07-01"], ["ois_1Y"], [[fit.panel.to_frame()["ois_1Y"].iloc[-1]]])
    later = fit.extend(row.with_meetings(listed, unscheduled=["2024-06-24"]).with_fixings(fixings))
    assert "between meetings on 2024-06-25" in " ".join(of_fit(later, "1Y", 0.0025).notes)
    is_before = fit.panel.dates < "2024-06-24"
    same = np.isclose(later.state_values[:-1], fit.state_values, rtol=0, atol=1e-12).all(axis=1)
    assert (same == is_before).all()

    fixings["2024-06-20"] += 5e-4
    with pytest.raises(tj.InputError, match=r"The overnight fixing on 2024-06-20 is .* revise=True"):
        fit.extend(row.with_fixings(fixings))
    assert (
        quotes.fixings_in(fit.extend(row.with_fixings(fixings), revise=True).panel)["2024-06-20"]
        == fixings["2024-06-20"]
    )


def test_the_price_command_has_the_folders_meetings_and_fixings(capsys):
    fit, names = tj.load_fit(SAVED), ["future1M_2024-06", "future1M_2024-08"]
    assert main(["price", str(SAVED), *names, f"--state={','.join(map(str, fit.state_values[-1]))}"]) == 0
    np.testing.assert_allclose(list(json.loads(capsys.readouterr().out).values()), fit.fitted[names].iloc[-1])
    with pytest.warns(tj.TermjaxWarning, match="Left blank within their own periods.*future1M_2024-08"):
        assert fit.forecast(["1M", "2M"], names[1])["mean"].notna().to_numpy().ravel().tolist() == [True, False]


def test_the_table_has_each_meetings_level_as_the_model_prices_it():
    fit = tj.load_fit(SAVED)
    path, date = of_fit(fit, "1Y", 0.0025), fit.panel.dates[10]
    rows = path.table[path.table["date"] == date]
    assert list(path.table)[:8] == COLUMNS and (path.table["meeting"] > path.table["date"]).all()
    after = [f"{(meeting - date).days + 1}D" for meeting in rows["meeting"]]
    forwards = fit.price(["overnight", *(f"forward_{tenor}" for tenor in after)], date=date).to_numpy()
    np.testing.assert_allclose(rows["rate"], forwards[1:], atol=3e-5)  # which have a little convexity
    np.testing.assert_allclose(rows["move"], np.diff([forwards[0], *rows["rate"]]), atol=1e-12)
    expected = fit.forecast(after, "overnight", origin=date)["mean"]
    np.testing.assert_allclose(rows["expected"], expected["overnight"], atol=2e-6)
    assert ((rows["lower"] < rows["expected"]) & (rows["expected"] < rows["upper"])).all()
    assert "(assumed)" in path.summary() and "No survey" in path.summary()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        (
            {"meetings": ["2023-12-13", "2024-01-28", "2024-03-14"]},
            "ends on 2024-03-14, and the quotes go on to 2024-06-28",
        ),
        ({"horizon": "30Y"}, "from 3M to 5Y"),
        ({"step": 25}, "usual move"),
        ({"settings": {"lags": 6}}, "Did you mean 'lag'"),
        ({"instruments": ["ois_1Y"]}, "at least 3 quotes"),
        ({"horizons": "1Y"}, "Did you mean 'horizon'"),
    ],
)
def test_what_cannot_serve_is_refused_before_any_fit(keywords, words):
    with pytest.raises(tj.InputError, match=words):
        tj.policy(tj.load_fit(SAVED).panel, **keywords)


def test_without_fixings_a_contract_is_left_out_once_its_period_has_begun():
    panel = tj.load_fit(SAVED).panel._with_input("fixings", None)
    panel = panel.select(instruments=[name for name in panel.names if name != "overnight"])
    with pytest.warns(
        tj.TermjaxWarning, match="future1M_2024-01 needs the overnight fixings from 2024-01-01 to 2024-01-03"
    ):
        chosen = quotes.chosen(panel, 1.0, named=False)
    assert chosen.to_frame()["future1M_2024-03"].last_valid_index() <= pd.Timestamp("2024-03-01")


@pytest.mark.slow
def test_the_command_meets_its_targets_and_updates_day_by_day_as_it_does_at_once(data_dir, tmp_path, capsys):
    folder, out = data_dir / "overnight", tmp_path / "out"
    files = [str(folder / name) for name in ("fed_funds_futures.csv", "fed_funds_fixings.csv")]
    meetings, listed = tmp_path / "meetings.csv", pd.read_csv(folder / "fomc_meetings.csv", parse_dates=[0])["meeting"]
    listed[listed < "2023-07"].to_csv(meetings, index=False)
    assert (
        main(["policy", *files, "--meetings", str(meetings), "--from", "2021", "--to", "2023-05-26", "--out", str(out)])
        == 0
    )
    assert "p_hike" in capsys.readouterr().out and json.loads((out / "fit.json").read_text())["format"] == 5
    table = pd.read_csv(out / "policy.csv", parse_dates=["date", "meeting"])
    assert list(table)[:8] == COLUMNS and "a month before" in (out / "report.html").read_text()
    assert twelve_contracts(tj.load_fit(out)) < 2.5e-4
    assert np.sqrt(np.mean(eve_errors(table, futures_of(data_dir)[1], listed) ** 2)) < 3.5e-4

    assert main(["update", str(out), *files, "--to", "2023-06-01", "--out", str(tmp_path / "whole")]) == 0
    assert "3 new dates, 1 new future" in capsys.readouterr().err
    for day in ("2023-05-30", "2023-05-31", "2023-06-01"):
        for file in files:
            pd.read_csv(file, index_col=0).loc[[day]].dropna(axis=1).to_csv(tmp_path / Path(file).name)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                tj.PolicyPath,
                "_report",
                lambda _, page, *__: page.write_bytes((tmp_path / "whole/report.html").read_bytes()),
            )
            assert main(["update", str(out), *(str(tmp_path / Path(file).name) for file in files)]) == 0
    pd.testing.assert_frame_equal(*(pd.read_csv(path / "policy.csv") for path in (out, tmp_path / "whole")))

    assert main(["update", str(out), *files, "--to", "2023-06-30"]) == 2
    assert "ends on 2023-06-14, and the quotes go on to 2023-06-30" in capsys.readouterr().err
    listed[listed > "2023-07"].to_csv(meetings, index=False)
    assert main(["update", str(out), *files, "--to", "2023-06-30", "--meetings", str(meetings)]) == 0
    last = pd.read_csv(out / "policy.csv").groupby("date").first().iloc[-1]
    assert last["meeting"] == "2023-07-26" and last["listed"] and last["p_hike"] > 0.5


@pytest.mark.slow
def test_the_study_meets_the_targets_from_2015_to_2019_and_out_of_sample(data_dir, tmp_path):
    study.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "paths.csv", index_col=0)
    assert table["meetings"].tolist() == [40, 28] and table["converged"].all()
    assert (table["quotes, bp"] < 2.5).all() and (table["eve, bp"] < 3.5).all()
