"""Small files with made-up numbers in publishers' and vendors' layouts, through the command line."""

import io
import json
import re
from pathlib import Path

import pandas as pd
import pytest

import termjax as tj
from termjax.cli.main import main

FOLDER = Path(__file__).parent / "cases"
CASES = {case["id"]: case for case in json.loads((FOLDER / "cases.json").read_text("utf-8"))}
#: What each refusal must say; the options that then settle it; and the series that result.
REFUSALS = {
    "y_months": ("years or months", "--maturities months", "zero_3M zero_6M zero_1Y zero_2Y"),
    "tec_bare": ("years or months", "--maturities years", "par_1Y par_2Y par_3Y"),
    "issuer_columns_no_tenor": ("issuers", "--maturities 5Y", "ACME:cds_5Y BOLT:cds_5Y CRUX:cds_5Y"),
    "mat_matrix": ("rates", "--maturities 3M,1Y,10Y", "zero_3M zero_1Y zero_10Y"),
    "cds_tiers": (r"Tier has 2 values \(SNRFOR, SUBLT2\) for ACME", "--column SUBLT2=skip", "cds_1Y cds_5Y"),
    "cds_currencies": (r"Ccy has 2 values \(USD, EUR\) for ACME", "--column EUR=skip", "cds_1Y cds_5Y"),
    "cds_clauses": (r"DocClause has 2 values \(XR14, CR14\) for ACME", "--column CR14=skip", "cds_5Y"),
    "stata_days": ("since-1960 for 2015-03-02", "--date-format since-1960", "swap_2Y swap_10Y"),
    "one_date_a": ("one date's curves .* for 'Northland', 'Southland'", None, None),
    "column_twice": ("SERIES_A is given twice", None, None),
    "column_twice_by_number": ("SERIES_A and #2 are the same column", None, None),
}
PRICES = [0.9975, 1.005, 1.0125, 1.02, 1.0275]
#: The prices on 2021-03-17, and the warning.
BONDS = {
    "terms_floating": (PRICES[:3], r"Only fixed coupons are priced.* for XS0000000004, XS0000000005\."),
    "terms_callable": (PRICES, r"options are not priced.* for XS0000000004, XS0000000005\."),
    "ex_dividend_a": ([1.1994], "^$"),
    "terms_day_counts": (PRICES, "^$"),
    "prices_bidPrice": (PRICES, "taken as clean"),
    "prices_32nds": ([0.995, 1.00265625, 1.010078125, 0.989921875, 1.02], "^$"),
}


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.chdir(FOLDER)

    def run(name, *more):
        status = main(["read", *CASES[name]["files"], *CASES[name]["options"], *more])
        printed = capsys.readouterr()
        return None if status else pd.read_csv(io.StringIO(printed.out), index_col=0), printed.err

    return run


@pytest.mark.parametrize("name", [name for name in CASES if name not in REFUSALS | BONDS])
def test_readings(run, name):
    expected, (table, _) = CASES[name].get("expect") or CASES[name]["also_right"], run(name)
    found = table.loc[expected["date"], list(expected["values"])].to_dict()
    assert found == pytest.approx(expected["values"], abs=1e-10 if "expect" in CASES[name] else 1e-8)
    assert not set(expected["absent"]) & set(table)


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_gives_the_option_that_settles_it(run, name):
    (message, options, names), (table, said) = REFUSALS[name], run(name)
    assert table is None
    assert re.search(message, said)
    if options:
        assert "As far as termjax understood it, the header is row 1" in said
        assert all(word in said for word in options.split())
        assert " ".join(run(name, *options.split())[0]).startswith(names)


def test_one_of_a_dates_curves(run):
    expected, (table, _) = CASES["one_date_a"]["also_right"], run("one_date_a", "--column", "Northland=value")
    assert table.loc[expected["date"], list(expected["values"])].to_dict() == expected["values"]


@pytest.mark.parametrize("name", BONDS)
def test_bonds(run, name):
    table, said = run(name)
    assert table.loc["2021-03-17"].tolist() == pytest.approx(BONDS[name][0], rel=1e-14)
    assert re.search(BONDS[name][1], said)


def test_vendors_day_counts():
    panel = tj.read_panel(FOLDER / "bond_prices.csv", terms=FOLDER / "terms_day_counts.csv")
    assert [bond.day_count for bond in panel.instruments] == ["30/360", "ACT/ACT", "30E/360", "ACT/ACT", "ACT/365"]


@pytest.mark.parametrize("issuer", ["=1+1", "+A", "-A", "@SUM(A1)", '=HYPERLINK("a","b")'])
def test_a_name_stays_text_and_reads_back(tmp_path, capsys, issuer):
    path = tmp_path / "quotes.csv"
    pd.DataFrame({"date": ["2021-03-15"], "issuer": issuer, "cds_5Y": 0.01}).to_csv(path, index=False)
    assert main(["read", str(path), "--units", "decimal", "--quality"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).instrument[0] == f"'{issuer}:cds_5Y"
    assert main(["read", str(path), "--units", "decimal"]) == 0
    path.write_text(capsys.readouterr().out)
    assert pd.read_csv(path).columns[1] == f"'{issuer}:cds_5Y"
    assert tj.read_panel(path, units="decimal").names == [f"{issuer}:cds_5Y"]
