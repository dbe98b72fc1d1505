"""Files of bonds' yields, and terms that list payments."""

import numpy as np
import pandas as pd
import pytest

import termjax as tj

TERMS = pd.DataFrame({"bond": ["A", "B"], "issuer": "", "coupon": [4.0, 6.0], "maturity": ["2026-06-15", "2031-06-15"]})
PAYMENTS = (
    "bond,date,coupon,principal\nA,2021-03-10,40,0\nA,2021-09-08,40,500\nA,2022-03-09,20,500\nB,2021-12-01,0,1000\n"
)


@pytest.fixture
def file(tmp_path):
    def written(text, name="quotes.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,A,B\n2021-03-01,-0.25,1.5\n", {"kind": "ytm", "units": "percent"}),
        ("date,ytm_A,ytm_B\n2021-03-01,-0.0025,0.015\n", {"units": "decimal"}),
        ("date,isin,Yield to maturity (%)\n2021-03-01,A,-0.25\n2021-03-01,B,1.5\n", {}),
        (
            "date,bond,clean_price,bid yield,ask yield\n2021-03-01,A,120,-0.2%,-0.3%\n2021-03-01,B,140,1.6%,1.4%\n",
            {"kind": "ytm"},
        ),
    ],
)
def test_yields_in_each_layout(file, text, options):
    panel = tj.read_panel(file(text), terms=TERMS, **options)
    assert panel.to_frame().iloc[0].to_dict() == pytest.approx({"ytm_A": -0.0025, "ytm_B": 0.015})


def test_numbers_that_would_be_absurd_as_prices_are_yields_unless_the_bonds_can_default(file):
    yields = 5 + np.random.default_rng(0).normal(0, 0.05, (30, 2)).cumsum(axis=0)
    path = file(pd.DataFrame(yields, pd.bdate_range("2021-03-01", periods=30, name="date"), ["A", "B"]).to_csv())
    with pytest.warns(tj.TermjaxWarning) as said:
        np.testing.assert_allclose(tj.read_panel(path, terms=TERMS).values, yields / 100)
        assert tj.read_panel(path, terms=TERMS.assign(issuer="X")).names[0] == "X:bond_A"
        assert tj.read_panel(path, terms=TERMS, units={"bond": "percent"}).names[0] == "bond_A"
        decimals = file((pd.read_csv(path, index_col=0) / 100).to_csv(), "decimals.csv")
        np.testing.assert_allclose(tj.read_panel(decimals, terms=TERMS, units="decimal").values, yields / 100)
    assert "is read as yields" in str(said[0].message) and any("near default" in str(text.message) for text in said)
    with pytest.raises(tj.InputError, match="does not state the units"):
        tj.read_panel(path, terms=TERMS, kind="ytm")


def test_a_table_of_payments_gives_dirty_bonds_and_a_price_that_falls_a_day_late_is_mended(file):
    terms = tj.read_terms(file(PAYMENTS, "terms.csv"))
    path = file("date,A,B\n2021-09-07,104.0,99.0\n2021-09-08,104.1,99.0\n2021-09-09,50.1,99.1\n")
    with pytest.warns(tj.TermjaxWarning, match="1 dirty price on the day of a payment"):
        panel = tj.read_panel(path, terms=terms)
    bill, bond = panel.instruments
    assert not bond.clean and bond.frequency == 2 and bill.schedule == (("2021-12-01", 0.0, 1.0),)
    assert bond.payments("2021-04-01").tolist() == pytest.approx([0.54, 0.52])
    np.testing.assert_allclose(panel.to_frame()["bond_A"], [1.04, 0.501, 0.501])
    with pytest.warns(tj.TermjaxWarning, match="left out 1 dirty price on the day of a payment"):
        assert tj.read_panel(file("date,A,B\n2021-09-08,104.1,99.0\n"), terms=terms).names == ["bond_B"]
    with pytest.warns(tj.TermjaxWarning, match=r"par that is assumed, for B \(105 of 100\)"):
        assert tj.read_terms(file(PAYMENTS.replace("0,1000", "0,105"))).schedule["B"] == "2021-12-01 0.0 105.0"
    assert panel.in_yields().to_frame()["ytm_B"].iloc[0] == pytest.approx(2 * (0.99 ** (-365 / 85 / 2) - 1))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("20,500", "20,0", "last payment of A has no principal"),
        ("40,0", ",0", "row 2 has no amount"),
        ("40,0", "-40,0", "row 2 has a negative"),
        ("2021-09-08", "soon", "row 3, column date"),
    ],
)
def test_a_faulty_table_of_payments(file, old, new, words):
    with pytest.raises(tj.InputError, match=words):
        tj.read_terms(file(PAYMENTS.replace(old, new)))
