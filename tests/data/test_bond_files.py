"""Files of bond prices, terms and sectors."""

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.cli.main import main
from termjax.data.readers.terms import read_sectors

TERMS = """Bonds of 2024
ISIN;Ticker;Coupon (%);Maturity Date;Freq;Day Count;Settlement Lag;Industry;Amount Issued
007;FORD;6,5;15/03/2030;Semi-annual;Actual/Actual (ICMA);2;cars;1.500.000.000
B;FORD;0;16/01/2024;;;;cars;
T;;4;15/11/2026;1;30E/360;1;;
"""
LONG = "date,isin,{}\n2024-01-12,007,{}\n2024-01-15,007,{}\n"


@pytest.fixture
def read(tmp_path):
    def run(*texts, terms=TERMS, **options):
        paths = [tmp_path / f"{i}.csv" for i in range(len(texts) + 1)]
        for path, text in zip(paths, (terms or "", *texts), strict=True):
            path.write_text(text)
        return tj.read_panel(paths[1:], terms=terms and paths[0], **options)

    return run


def test_terms_as_a_vendor_writes_them(read, tmp_path):
    panel = read(
        "date,T,FORD:bond_007\n2024-01-12,99,101.5\n",
        terms=TERMS.replace("Industry", "quoted").replace("cars", "dirty").replace("1;;", "1;clean;"),
    )
    assert panel.instruments == (
        tj.Bond("T", 0.04, "2026-11-15", frequency=1, day_count="30E/360", settlement_days=1),
        tj.Bond("007", 0.065, "2030-03-15", issuer="FORD", day_count="ACT/ACT", settlement_days=2, clean=False),
    )
    np.testing.assert_allclose(panel.values, [[0.99, 1.015]])
    terms = tj.read_terms(tmp_path / "0.csv")
    assert terms.amount["007"] == 1.5e9
    pd.testing.assert_frame_equal(tj.read_terms(terms), terms)


@pytest.mark.parametrize(
    ("headers", "first", "second", "clean"),
    [
        ("Dirty Price", "101", "102", False),
        ("dirty_price,clean_price,accrued", "103,101,2", "104,102,2", True),
        ("clean_bid,clean_ask", "100,102", "101.5,102.5", True),
    ],
)
def test_long_files(read, headers, first, second, clean):
    panel = read(LONG.format(headers, first, second))
    np.testing.assert_allclose(panel.values[:, 0], [1.01, 1.02])
    assert panel.instruments[0].clean == clean


def test_prices_join_rates_in_other_units(read):
    panel = read(LONG.format("clean_price", 101, 102), "date,swap_5Y\n2024-01-15,0.04\n", units="decimal")
    assert panel.names == ["swap_5Y", "FORD:bond_007"]
    np.testing.assert_allclose(panel.values, [[np.nan, 1.01], [0.04, 1.02]])
    assert read(LONG.format("clean_price", 1.01, 1.02), units={"bond": "decimal"}).values[0, 0] == 1.01


@pytest.mark.parametrize(
    ("text", "message", "count"),
    [
        (LONG.format("price", 101, 102), "taken as clean", 2),
        (LONG.format("clean_price", 101, 102) + "2024-01-15,X,90\n", "'X', which the terms lack", 2),
        ("date,bond,clean_price\n2024-01-15,B,99.9\n2024-01-16,B,100\n", r"not before maturity: B \(1\)", 1),
    ],
)
def test_doubts_are_voiced(read, text, message, count):
    with pytest.warns(tj.TermjaxWarning, match=message):
        assert np.isfinite(read(text).values).sum() == count


@pytest.mark.parametrize(
    ("text", "terms", "message"),
    [
        (LONG.format("clean_price", 101, 102), None, "--terms"),
        (LONG.format("clean_price", 101, 0), TERMS, "row 3.*a price of 0"),
        (LONG.format("clean_price", 1.01, 1.02), TERMS, "--units bond=decimal"),
        (LONG.format("spread", 5, 5), TERMS, "no column of prices"),
        (LONG.format("yield", 5, 5), TERMS, "units of the yields"),
        (LONG.format("clean_price", 101, 102).replace("-15", "-12"), TERMS, "two different rows"),
        (LONG.format("clean_price", 101, 102), TERMS.replace("Coupon (%)", "Rate"), "needs a header"),
        (LONG.format("clean_price", 101, 102), TERMS.replace("/2030", "/30"), "row 3, column maturity"),
        (LONG.format("clean_price", 101, 102), TERMS.replace("6,5", ""), "row 3 has no coupon"),
        (LONG.format("clean_price", 101, 102), TERMS.replace("B;F", "007;F"), "different terms for 007"),
        (LONG.format("clean_price", 101, 102), TERMS.replace("Actual/A", "Busy/A"), "terms of 007: Unknown day count"),
    ],
)
def test_faults_are_refused(read, text, terms, message):
    with pytest.raises(tj.InputError, match=message):
        read(text, terms=terms)


def test_sectors():
    table = pd.DataFrame({"Ticker": ["A", "A", "B"], "Sector": ["cars", "cars", None]})
    assert read_sectors(table) == {"A": "cars"}
    with pytest.raises(tj.InputError, match="A in more than one sector"):
        read_sectors(table.assign(Sector=["cars", "oil", "oil"]))


def test_the_command_prices_a_bond(tmp_path, capsys):
    (tmp_path / "terms.csv").write_text(TERMS)
    command = ["price", "common-factors@common", "--state=-0.16,0.18,0.75", "FORD:bond_007"]
    assert main(command) == 2
    assert main([*command, "--terms", str(tmp_path / "terms.csv"), "--date", "2031-01-02"]) == 2
    assert "not before maturity" in capsys.readouterr().err
    assert main([*command, "--terms", str(tmp_path / "terms.csv"), "--date", "2024-01-12"]) == 0
    bond = tj.Bond("007", 0.065, "2030-03-15", issuer="FORD", day_count="ACT/ACT", settlement_days=2)
    expected = tj.price(tj.models.CommonFactors.published("common"), bond, [-0.16, 0.18, 0.75], date="2024-01-12")
    assert capsys.readouterr().out.strip() == f'{{"FORD:bond_007": {float(expected[0])}}}'


def test_four_dates_are_too_few_to_fit(data_dir, tmp_path, capsys):
    files = [str(data_dir / "bonds_us_prices_2024.csv"), "--terms", str(data_dir / "bonds_us_terms.csv")]
    assert main(["fit", "common-factors", *files, "--out", str(tmp_path)]) == 2
    assert "Too little data: 244 quotes on 4 dates" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "price"), [("99'16", 99.5), ("99:08¼", 99 + 8.25 / 32), ("101'002", 101 + 1 / 128), ("99 1/2", 99.5)]
)
def test_fractions(read, text, price):
    np.testing.assert_allclose(read(LONG.format("cleanPrice", text, 102)).values[:, 0], [price / 100, 1.02])


@pytest.mark.parametrize("text", ["99-32", "99-168", "99-5", "99 3/2"])
def test_what_only_looks_like_a_fraction(read, text):
    with pytest.raises(tj.InputError, match="as a number"):
        read(LONG.format("clean_price", text, 102))


@pytest.mark.parametrize(
    ("header", "plain", "other", "coupon", "message"),
    [
        ("Coupon Type", "Fixed", "Fix to Float", "SOFR+120", "Only fixed coupons"),
        ("Coupon Type", "Plain Vanilla Fixed Coupon", "Fixed Margin over Index", "1.2", "Only fixed coupons"),
        ("coupon_type", "F", "V", "5", "Only fixed coupons"),
        ("callable", "Non-Callable", "Make Whole", "5", "options are not priced"),
        ("isFloater", "N", "Y", "", "Only fixed coupons"),
        ("Next Call Date", "", "2026-01-15", "5", "options are not priced"),
        ("Redemption", "Bullet", "CALL/PUT", "5", "options are not priced"),
        ("Currency", "USD", "EUR", "5", "of B are in several currencies"),
    ],
)
def test_bonds_that_are_not_plain(read, header, plain, other, coupon, message):
    terms = f"bond,issuer,coupon,maturity,{header}\nA,B,4,2030-01-15,{plain}\nC,B,{coupon},2031-01-15,{other}\n"
    with pytest.warns(tj.TermjaxWarning, match=message + r"(.* for C\.|, but)"):
        panel = read("date,bond,clean_price\n2024-01-15,A,99\n2024-01-15,C,98\n", terms=terms)
    assert len(panel.names) == (1 if "fixed" in message else 2)


def test_ids_above_fields_and_a_day_count_that_is_nearly_ours(read):
    text = ",007 Corp,,,T Govt,\nDates,PX_BID,PX_ASK,YLD_YTM_MID,PX_BID,PX_LAST\n2024-01-12,100,102,5,98,99\n"
    with pytest.warns(tj.TermjaxWarning, match="taken as clean|is read as ACT/ACT"):
        panel = read(text, terms=TERMS.replace("ICMA", "ISDA").replace("Semi-annual", "S/A"))
    np.testing.assert_allclose(panel.values, [[0.99, 1.01]])
    assert (panel.instruments[1].day_count, panel.instruments[1].frequency) == ("ACT/ACT", 2)
