"""Files of swaptions, caps and forward swaps."""

import argparse
import warnings

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.cli import data_arguments
from termjax.cli.main import main
from termjax.data import screening
from termjax.data.readers.options import Options
from termjax.data.readers.read import read as read_with

READS = ("swaptionvol", "capvol", "blackvol")
ACTUAL_360 = 365 / 360


def row(panel):
    return dict(zip(panel.names, panel.values[0].round(10), strict=True))


def for_model(path, *flags):
    """As a command reads it for a model of volatilities."""
    data_arguments.add_arguments(parser := argparse.ArgumentParser())
    return data_arguments.panel_from(parser.parse_args([str(path), "--units", "percent", *flags]), READS)


@pytest.mark.parametrize(
    ("header", "cell", "name", "value"),
    [
        ("swaptionvol_1Yx5Y", 0.9, "swaptionvol_1Yx5Y", 0.009),
        ("swaptionvol+100_12Mx5Y (bp)", 90, "swaptionvol+100_1Yx5Y", 0.009),
        ("swaption_1Yx5Y", 1.5, "swaption_1Yx5Y", 0.015),
        ("cap-50_5Y", 2, "cap-50_5Y", 0.02),
        ("capvol_5Y", 0.9, "capvol_5Y", 0.009),
        ("1Y x 5Y normal vol", 0.9, "swaptionvol_1Yx5Y", 0.009),
        ("USD 3 months into 10 years vol (bp)", 90, "swaptionvol_3Mx10Y", 0.009),
        ("1Yx5Y ATM−25bp normal vol", 0.9, "swaptionvol-25_1Yx5Y", 0.009),
        ("Black vol 1Y5Y", 25, "blackvol_1Yx5Y", 0.25),
        ("1Yx5Y log-normal", 25, "blackvol_1Yx5Y", 0.25),
        ("5Y cap vol", 0.9, "capvol_5Y", 0.009),
        ("1Yx5Y swaption premium (bp)", 150, "swaption_1Yx5Y", 0.015),
        ("swap_1Yx5Y", 4, "swap_1Yx5Y", 0.04),
        ("5y5y forward OIS", 4, "ois_5Yx5Y", 0.04),
    ],
)
def test_headers(save, header, cell, name, value):
    units = None if "(bp)" in header else "percent"
    assert row(tj.read_panel(save(f"date,{header} / 2024-01-31,{cell}"), units=units)) == {name: value}


@pytest.mark.parametrize(
    ("ticker", "name", "value", "frequency"),
    [
        ("USSN015 Curncy", "swaptionvol_1Yx5Y", 0.005, None),
        ("USSN0C10 BBIR Curncy", "swaptionvol_3Mx10Y", 0.005, None),
        ("USSN101", "swaptionvol_10Yx1Y", 0.005, None),
        ("USSV0F2 Curncy", "blackvol_6Mx2Y", 0.5, None),
        ("EUSV1010", "blackvol_10Yx10Y", 0.5, 1),
        ("USSNA110 ICPL Curncy", "swaptionvol_1Yx10Y", 0.005, 1),
        ("USSNA101", "swaptionvol_10Yx1Y", 0.005, 1),
        ("EUNEA2 Curncy", "swaptionvol_1Mx2Y", 0.005, 1),
        ("USCNSQ5 ICPL Curncy", "capvol_5Y", 0.005, None),
    ],
)
def test_tickers(save, ticker, name, value, frequency):
    panel = tj.read_panel(save(f",{ticker} / Dates,PX_LAST / 2024-01-31,50"))
    assert (row(panel), panel.instruments[0].frequency) == ({name: value}, frequency)


@pytest.mark.parametrize(
    "header", ["1Yx5Y shifted Black vol", "5Y cap Black vol", "1Yx5Y +1%", "1Yx5Y realised vol", "10Y-2Y", "USSNAJ10"]
)
def test_other_meanings_are_not_read(read, header):
    with pytest.warns(tj.TermjaxWarning, match="left out"):
        assert read(f"date,swap_2Y,{header} / 2024-01-31,4,1", kind="swaptionvol").names == ["swap_2Y"]


@pytest.mark.parametrize("header", ["1Yx5Y", "1Y5Y", "1y into 5y", "1Yx5Y vol", "Swaption_1Y5Y"])
def test_an_open_kind_is_asked_for(read, save, header):
    asked = "--kind swaptionvol .*--kind blackvol"
    with pytest.raises(tj.InputError, match=asked):
        read(f"date,{header} / 2024-01-31,0.9")
    text = f"date,swap_2Y,{header} / 2024-01-31,4,5"
    with pytest.warns(tj.TermjaxWarning, match=asked):
        assert read(text).names == ["swap_2Y"]
    with pytest.raises(tj.InputError, match=asked):
        for_model(save(text))
    assert for_model(save(text), "--column", f"{header}=skip").names == ["swap_2Y"]
    for kind in ("swaptionvol", "blackvol"):
        assert row(read(text, kind=kind)) == {"swap_2Y": 0.04, f"{kind}_1Yx5Y": 0.05}


def test_bare_tenors_beside_options_take_two_kinds(read, save):
    text = "date,2Y,1Yx5Y / 2024-01-31,4,0.9"
    with pytest.raises(tj.InputError, match="--kind swap,swaptionvol"):
        for_model(save(text), "--kind", "swap")
    with pytest.raises(tj.InputError, match="--kind swap,swaptionvol"):
        read(text, kind="swaptionvol")
    assert read(text, kind="swap,swaptionvol").names == ["swap_2Y", "swaptionvol_1Yx5Y"]
    assert read("date,ois_2Y,2Y / 2024-01-31,4,0.9", kind="capvol").names == ["ois_2Y", "capvol_2Y"]


def test_words_around_the_header_and_units_tell_the_kind(read):
    assert read("Swaption normal vols / date,1Yx5Y,2Yx5Y / 2024-01-31,0.9,1").names[0] == "swaptionvol_1Yx5Y"
    both = read(",Black vol,Normal vol / date,1Yx5Y,1Yx5Y / 2024-01-31,25,0.9")
    assert row(both) == {"swaptionvol_1Yx5Y": 0.009, "blackvol_1Yx5Y": 0.25}
    text = "date,ATM swaption 1y into 5y (bp) / 2024-01-31,90"
    with pytest.warns(tj.TermjaxWarning, match="If they are prices, give --kind swaption"):
        assert row(read(text, units=None)) == {"swaptionvol_1Yx5Y": 0.009}
    assert row(read(text, units=None, kind="swaption")) == {"swaption_1Yx5Y": 0.009}


def test_long_tables(read):
    expected = {"swaptionvol_3Mx5Y": 0.01, "swaptionvol_1Yx5Y": 0.009}
    named = "date,name,value / 2024-01-31,swaptionvol_1Yx5Y,0.9 / 2024-01-31,swaptionvol_3Mx5Y,1"
    assert row(read(named)) == expected
    assert row(read("date,term,normal vol / 2024-01-31,1Yx5Y,0.9 / 2024-01-31,3Mx5Y,1")) == expected
    apart = "date,expiry,tenor,vol / 2024-01-31,1Y,5Y,0.9 / 2024-01-31,3M,5Y,1"
    assert row(read(apart, kind="swaptionvol")) == expected
    by_kind = "date,kind,tenor,value / 2024-01-31,blackvol,1Yx5Y+50,25 / 2024-01-31,swap,5Y,4"
    assert row(read(by_kind, instruments="swap,blackvol")) == {"swap_5Y": 0.04, "blackvol+50_1Yx5Y": 0.25}


@pytest.mark.parametrize(
    ("headers", "options", "names"),
    [
        ("2Y,5Y5Y", {"kind": "swap"}, ["swap_2Y"]),
        ("2Y,1Yx5Y", {"kind": "swap"}, ["swap_2Y"]),
        ("swap_2Y,swap_1Yx5Y", {}, ["swap_2Y"]),
        ("swap_2Y,swap_1Yx5Y", {"instruments": "swap"}, ["swap_2Y"]),
        ("swap_2Y,capvol_5Y", {}, ["swap_2Y"]),
        ("forward_2Y,swaptionvol_1Yx5Y", {}, ["forward_2Y"]),
        ("real_2Y,5Y5Y", {}, ["real_2Y"]),
    ],
)
def test_what_was_left_out_stays_out(read, headers, options, names):
    with pytest.warns(tj.TermjaxWarning, match="left out"):
        assert read(f"date,{headers} / 2024-01-31,4,1", **options).names == names


def test_nothing_else_changes(read, save):
    assert read("date,CAP_5Y,IBM_5Y / 2024-01-31,1,2", kind="cds").names == ["CAP:cds_5Y", "IBM:cds_5Y"]
    path = save("date,ois_2Y,swaptionvol_1Yx5Y / 2024-01-31,4,90")
    with pytest.warns(tj.TermjaxWarning, match="give --instruments ois,swaptionvol"):
        assert read_with(path, None, Options("percent", every_kind=True)).names == ["ois_2Y"]


def test_forward_swaps(read):
    assert read("date,5Y5Y,1Yx5Y / 2024-01-31,4,4", kind="ois").names == ["ois_1Yx5Y", "ois_5Yx5Y"]
    panel = read("date,1Yx5Y,swap_30Y / 2024-01-31,4,4", kind="swap", conventions="usd-sofr")
    assert [(one.name, one.frequency) for one in panel.instruments] == [("swap_30Y", 1), ("swap_1Yx5Y", 1)]
    names = ["swap_2Y", "swap_5Yx5Y"]
    assert read("date,2Y,5Y5Y / 2024-01-31,4,4", kind="swap", instruments=names).names == names
    assert read("date,swap_2Y,F / 2024-01-31,4,4", columns={"F": "swap_5Yx5Y"}).names == names


def test_order_and_selection(read):
    text = "date,1Yx10Y_+25,1Yx2Y_+25,1Yx2Y_+100,6Mx2Y_+25,1Yx2Y_+0,1Yx2Y_-50,capvol_2Y,ois_2Y / 2024-01-31" + ",1" * 8
    panel = read(text, kind="swaptionvol", units={"default": "percent", "capvol": "percent"})
    terms = ["-50_1Yx2Y", "_1Yx2Y", "+25_6Mx2Y", "+25_1Yx2Y", "+25_1Yx10Y", "+100_1Yx2Y"]
    swaptions = [f"swaptionvol{term}" for term in terms]
    assert panel.names == ["ois_2Y", *swaptions, "capvol_2Y"]
    assert panel.select(instruments=["swaptionvol", "ois"]).names == [*swaptions, "ois_2Y"]
    assert panel.select(instruments="swaptionvol+0,swaptionvol-50").names == swaptions[1::-1]
    with pytest.raises(tj.InputError, match="blackvol"):
        panel.select(instruments="blackvol")


def test_units(read):
    text = "date,swap_2Y,swaptionvol_1Yx5Y,swaptionvol+50_1Yx5Y / 2024-01-31,4,80,85"
    with pytest.raises(tj.InputError, match=r"82.5%, which is implausible. Add --units swaptionvol=bp"):
        read(text, kind="swaptionvol")
    units = {"default": "percent", "swaptionvol": "bp"}
    panel = read(text, units=units)
    np.testing.assert_allclose(panel.values, [[0.04, 0.008, 0.0085]])
    np.testing.assert_allclose(tj.Panel.from_frame(panel.to_frame() * [100, 1e4, 1e4], units).values, panel.values)
    with pytest.warns(tj.TermjaxWarning, match="implausibly low. Add --units swaptionvol=percent"):
        read("date,swaptionvol_1Yx5Y / 2024-01-31,0.8", units="bp")
    with pytest.warns(tj.TermjaxWarning, match="implausibly low. Add --units blackvol=decimal"):
        read("date,blackvol_1Yx5Y / 2024-01-31,0.2")


@pytest.mark.parametrize(
    ("rate", "conventions", "swaption", "cap"),
    [
        ("swap_5Y", "usd-swap", (None, 1.0), ACTUAL_360),
        ("swap_5Y", "usd-sofr", (1, ACTUAL_360), ACTUAL_360),
        ("ois_5Y", "usd-swap", (1, ACTUAL_360), ACTUAL_360),
        ("ois_5Y", "gbp-swap", (1, 1.0), 1.0),
        ("ois_5Y", None, (None, 1.0), 1.0),
        ("USOSFR5", None, (1, ACTUAL_360), ACTUAL_360),
        ("USOSFR5", "idealised", (None, 1.0), 1.0),
        ("EUSA5", None, (1, 1.0), ACTUAL_360),
    ],
)
def test_conventions(save, rate, conventions, swaption, cap):
    path = save(f"date,{rate},swaptionvol+50_1Yx5Y,capvol_5Y / 2024-01-31,4,1,1")
    _, first, second = for_model(path, *["--conventions", conventions] * bool(conventions)).instruments
    assert ((first.frequency, first.day_count), second.day_count) == (swaption, cap)


def test_a_model_takes_each_swaption_once(save):
    path = save("date,swap_2Y,blackvol_1Yx5Y,swaptionvol_1Yx5Y / 2004-01-30,4,25, / 2006-01-31,4,25,1")
    with pytest.warns(tj.TermjaxWarning, match="Left out blackvol_1Yx5Y.* --instruments swap,blackvol"):
        assert for_model(path).names == ["swap_2Y", "swaptionvol_1Yx5Y"]
    assert for_model(path, "--instruments", "swap,blackvol").names == ["swap_2Y", "blackvol_1Yx5Y"]
    assert len(for_model(path, "--kind", "blackvol").names) == 3
    with pytest.warns(tj.TermjaxWarning, match="no quotes on the chosen dates"):
        assert for_model(path, "--to", "2005").names == ["swap_2Y", "blackvol_1Yx5Y"]


def test_what_the_command_prints_reads_back(save, capsys):
    printed = "date,ois_2Y,swaptionvol-50_1Yx5Y\n2024-01-31,0.04,0.009\n"
    path = save("date,ois_2Y,1Yx5Y_-50 / 2024-01-31,4,90")
    main(["read", str(path), "--units", "percent", "--units", "swaptionvol=bp", "--kind", "swaptionvol"])
    assert capsys.readouterr() == (printed, "")
    main(["read", str(save(printed)), "--units", "decimal", "--instruments", "ois,swaptionvol"])
    assert capsys.readouterr() == (printed, "")


def test_bad_marks_are_named_and_shared_moves_are_not(tmp_path):
    random = np.random.default_rng(0)
    names = ["swap_5Y", *(f"swaptionvol_{expiry}Yx{tenor}Y" for expiry in (1, 2, 5) for tenor in (2, 10))]
    values = 1 + 0.01 * (random.normal(size=(80, 1)).cumsum(0) + 0.3 * random.normal(size=(80, 7)))
    values[20, -2:] += 0.3  # one expiry
    values[40, 1:] += 0.3  # the whole surface, while the rate stands still
    values[60:64, 1] = 0, 0, 0, -1
    frame = pd.DataFrame(values, pd.bdate_range("2024-01-01", periods=80, name="date"), names)
    frame.to_csv(path := tmp_path / "marks.csv")
    with pytest.warns(tj.TermjaxWarning, match=r"6 bad marks, on 2024-01-29 \(swaptionvol_5Yx\S+ is 1[\d.]+ bp among"):
        panel = tj.read_panel(path, units="percent", kind="swaptionvol")
    gaps = np.argwhere(np.isnan(panel.clean("wild").values)).tolist()
    assert gaps == [[20, 5], [20, 6], [60, 1], [61, 1], [62, 1], [63, 1]]


def test_volatilities_are_shown_in_their_own_units():
    normal, lognormal = map(tj.Instrument.parse, ("swaptionvol_1Yx5Y", "blackvol_1Yx5Y"))
    assert [screening.shown(0.0095, normal, is_move) for is_move in (False, True)] == ["95 bp", "+95 bp"]
    assert [screening.shown(0.25, lognormal, is_move) for is_move in (False, True)] == ["25%", "+25 points"]


@pytest.mark.parametrize(
    ("name", "kinds", "count", "marks"),
    [
        ("usd_sofr_swaptions", "ois,swaptionvol", 33, 12),
        ("swaptions", "ois,swaptionvol", 29, 7),
        ("usd_sofr_caps", "ois,capvol", 24, 0),
        ("usd_libor_swaptions_weekly", "libor,swap,swaptionvol,blackvol", 39, 0),
        ("usd_sofr_smiles_weekly", "swaptionvol", 42, 0),
    ],
)
def test_real_files(data_dir, name, kinds, count, marks):
    with warnings.catch_warnings(record=True, action="always") as said:
        panel = tj.read_panel(data_dir / f"options/{name}.csv", units="percent", kind="swaptionvol", instruments=kinds)
    assert len(panel.names) == count
    expected = [f"The options seem to have {marks} bad marks, on 2022-12-12"] * bool(marks)
    assert [str(warning.message).partition(" (")[0] for warning in said] == expected
