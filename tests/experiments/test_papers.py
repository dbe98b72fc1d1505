import json
import re
from pathlib import Path

import pandas as pd
import pytest

from experiments import (
    chen_cheng_wu_2005,
    chen_cheng_wu_2013,
    credit_correlation,
    filipovic_trolle,
    issuers,
    papers,
    starts,
)
from experiments.record import ESTIMATES, Data, Record

pytestmark = pytest.mark.slow


def quick(experiment, folder):
    experiment.main(["--quick", "--out", str(folder)])
    return lambda name, **options: pd.read_csv(folder / f"{name}.csv", index_col=0, **options)


def test_chen_cheng_wu_2013(tmp_path):
    recovery = quick(chen_cheng_wu_2013, tmp_path)("recovery")
    assert recovery.converged.all() and (recovery.gain >= 0).all()
    assert "SIMULATED" in (tmp_path / "results.md").read_text(encoding="utf-8")


def test_scattered_starts(tmp_path, data_dir):
    table = quick(starts, tmp_path)("starts").loc["cascade"].set_index("from")
    assert table.reached["scattered"] >= 3 and table.loglik.max() - table.loglik["default"] < 0.01


def test_chen_cheng_wu_2005(tmp_path):
    table = quick(chen_cheng_wu_2005, tmp_path)
    whole_sample = table("table_1", header=[0, 1])["255"].loc[["BB", "maturity", "updates"]]
    assert ((whole_sample.estimate / whole_sample.paper - 1).abs() < 0.15).all()
    assert table("table_4").explained.iloc[2:].min() > 98
    assert (
        "tests the regression, not the paper"
        in json.loads((tmp_path / "record.json").read_bytes())["rows"][0]["verdict"]
    )


def test_filipovic_trolle(tmp_path):
    table = quick(filipovic_trolle, tmp_path)
    by_zeta = table("figure_g1")
    assert (by_zeta.diff().dropna() > 0).all(axis=None) and (by_zeta.max() / by_zeta.min() < 1.1).all()
    assert table("table_f1")["II less I"].between(-0.6, 0).all()


def test_many_issuers(tmp_path, unoptimised):
    joint = quick(credit_correlation, tmp_path)("risk_neutral")
    assert joint.joint[2] > joint.independent[2] and joint.sum().round(9).eq(1).all()
    recovery = quick(issuers, tmp_path)("one_factor_each")["mean"]
    assert recovery["risk_neutral_pd_5Y covered"] > 0.5 and 0.3 < recovery["correlation over the true one"] < 2


def test_verdicts_follow_from_the_numbers_and_reach_one_page(tmp_path):
    cases = [
        (10.9, ESTIMATES),
        (9.1, Data("banks", "other")),
        (13, ESTIMATES),
        (14, ESTIMATES),
        (float("nan"), ESTIMATES),
        (10, Data("made up", "simulated")),
    ]
    for name in papers.SCRIPTS:
        record = Record(name, name, ["--out", str(tmp_path / name)])
        record.absent("Figure 1", "a | b", "No data.")
        for number, (ours, data) in enumerate(cases, 7):
            record.compare(f"Table {number}", "two figures", [10, 1], [ours, 1], data)
        record.close()
    papers.main(["--resume", "--out", str(tmp_path)])
    last = (tmp_path / "validation.md").read_text(encoding="utf-8").rpartition("## ")[2]
    assert re.findall(r"\*\*([a-z ]+)\*\*", last) == [
        "reproduces",
        "agrees",
        "near",
        "differs",
        "differs",
        "no test",
        "not possible",
    ]
    assert "a \\| b" in last
    whole = (tmp_path / "validation.md").read_text(encoding="utf-8")
    papers.main(["--resume", "--only", "simon_2005", "--out", str(tmp_path)])
    assert (tmp_path / "validation.md").read_text(
        encoding="utf-8"
    ) == whole and f"| {2 * len(papers.SCRIPTS)} |" in whole


@pytest.mark.parametrize(
    ("script", "tables", "figures"),
    [
        ("chen_cheng_wu_2013", papers.NUMERALS, range(1, 9)),
        ("chen_cheng_wu_2005", range(1, 12), range(1, 6)),
        (
            "filipovic_trolle",
            [*range(1, 10), "F.1", "H.1", "H.2"],
            [*range(1, 8), "G.1", *(f"H.{i}" for i in range(1, 7))],
        ),
        ("elizalde_2005", range(1, 17), range(1, 6)),
        ("simon_2005", range(1, 9), []),
    ],
)
def test_the_manual_has_a_row_for_every_table_and_figure(script, tables, figures):
    page = (Path(__file__).parents[2] / "docs" / "validation.md").read_text(encoding="utf-8")
    section = page.partition(f"## {papers.SCRIPTS[script][0]}")[2].partition("\n## ")[0]
    for kind, expected in (("Table", tables), ("Figure", figures)):
        listed = ", ".join(re.findall(rf"^\| {kind}s? ([^|]+) \|", section, re.MULTILINE))
        assert set(listed.split(", ")) - {""} == set(map(str, expected))
