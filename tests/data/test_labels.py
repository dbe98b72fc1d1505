import pytest

from termjax.errors import InputError, TermjaxWarning


@pytest.mark.parametrize(
    ("header", "name"),
    [
        *((header, "zero_10Y") for header in ("10Y", "10 Yr", "120M", "10-year", "Y10", "X10y", "10 years", "１０Ｙ")),
        ("1.5 Month", "zero_1.5M"),
        ("1Y6M", "zero_18M"),
        ("2 wk", "zero_2W"),
        ("USD Swap 5Y (%)", "swap_5Y"),
        ("5y par swap rate", "swap_5Y"),
        ("SWAP_5y", "swap_5Y"),
        ("3-month Euribor", "libor_3M"),
        ("CDS par spread 5Y", "cds_5Y"),
        ("spread3M_3M", "spread3M_3M"),
        ("BASIS3M6M 2Y", "basis3M6M_2Y"),
        ("ILLIQUID:cds_5Y", "ILLIQUID:cds_5Y"),
        ("AT&T 5% Corp.:cds_5Y", "AT&T 5% Corp.:cds_5Y"),
    ],
)
def test_headers(read, header, name):
    assert read(f"date,{header},ACME:zero_99Y / 2021-01-04,1,1", kind="zero").names == [name, "ACME:zero_99Y"]


@pytest.mark.parametrize(
    "header", ["5Y bid", "5y5y", "5Y forward", "5Y real yield", "swap spread 5Y", "zero swap 5Y", "5", "Note: 5Y"]
)
def test_a_header_that_may_mean_something_else_is_left_out_and_listed(read, header):
    with pytest.warns(TermjaxWarning, match=f"left out '{header}'"):
        assert read(f"date,2Y,{header} / 2021-01-04,1,2", kind="swap").names == ["swap_2Y"]


@pytest.mark.parametrize("header", ["5Y", "Spread5y", "par rate 5Y", "5 Yr"])
def test_the_kind_is_never_guessed(read, header):
    with pytest.raises(InputError, match="--kind"):
        read(f"date,{header} / 2021-01-04,1")


@pytest.mark.parametrize(
    ("headers", "kind", "message"),
    [
        ("USD 2Y,EUR 5Y", "swap", "mix EUR, USD"),
        ("2Y,Spread5y", "swap", "spreads"),
        ("ois_2Y,ois_5Y", "swap", "not used"),
    ],
)
def test_doubtful_mixtures_are_questioned(read, headers, kind, message):
    with pytest.warns(TermjaxWarning, match=message):
        read(f"date,{headers} / 2021-01-04,1,2", kind=kind)


def test_kinds_in_merged_cells_above_the_tenors(read):
    assert read(",Swap,,OIS, / date,2Y,5Y,1Y,2Y / 2021-01-04,1,2,3,4").names == [
        "swap_2Y",
        "swap_5Y",
        "ois_1Y",
        "ois_2Y",
    ]


def test_columns_can_be_mapped(read, quotes):
    columns = {"ussw5": "swap_5Y", "#3": "swap_2Y", "swap_9Y": "skip"}
    panel = read("When,USSW5,PX,swap_9Y / 2021-01-04,1,2,junk", columns=columns)
    assert quotes(panel) == {"swap_2Y": {"2021-01-04": 2}, "swap_5Y": {"2021-01-04": 1}}
    assert read(",USSW5 / Dates,PX_LAST / 2021-01-04,1", columns={"USSW5": "swap_5Y"}).names == ["swap_5Y"]


def test_mistakes_in_a_mapping(read):
    with pytest.raises(InputError, match="Cannot take the column 'A' as 'swop_5Y'"):
        read("date,A / 2021-01-04,1", columns={"A": "swop_5Y"})
    with pytest.warns(TermjaxWarning, match="No column is headed 'B'"):
        read("date,swap_5Y / 2021-01-04,1", columns={"B": "skip"})
