"""Files of futures, of their fixings, and of meetings."""

import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.cli.main import main
from termjax.data.readers.days import read_days, read_meetings

DAYS = "2024-05-14", "2024-05-15"
FIXINGS = "observation_date,DFF\n" + "".join(f"{day:%Y-%m-%d},5.33\n" for day in pd.date_range("2024-03", "2024-05-20"))


@pytest.fixture
def written(tmp_path):
    def write(text, name="quotes.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def wide(headers, cells="94.67,94.705"):
    return f"date,{headers}\n" + "".join(f"{day},{cells}\n" for day in DAYS)


def long(header, keys):
    rows = (f"{day},{key},1200,{price}\n" for day in DAYS for key, price in zip(keys, (94.67, 94.705), strict=True))
    return f"{header}\n{''.join(rows)}"


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        (wide("2024-06,2024-07"), {"kind": "future1M"}, "1M_2024-06 1M_2024-07"),
        (wide("Jun 24,SEP-2024"), {"kind": "future3M"}, "3M_2024-06 3M_2024-09"),
        (wide("2024-06-01,2024-07-01"), {"kind": "future1M"}, "1M_2024-06 1M_2024-07"),
        (wide("ZQM24,ZQF2025"), {}, "1M_2024-06 1M_2025-01"),
        (wide("SR3M4,SFRH3 Comdty"), {}, "3M_2024-06 3M_2033-03"),
        (wide("future1M_2024-06,future3M_2024-06"), {}, "1M_2024-06 3M_2024-06"),
        (wide("future1M_2024-06,future3M_2024-06", "0.0533,0.05295"), {"units": "decimal"}, "1M_2024-06 3M_2024-06"),
        (wide("2024-06,2024-09", "5.33,5.295"), {"kind": "future3M", "units": "percent"}, "3M_2024-06 3M_2024-09"),
        (wide("a,b"), {"columns": {"a": "future1M_2024-06", "b": "future1M_2024-07"}}, "1M_2024-06 1M_2024-07"),
        (long("date,symbol,volume,settle", ["ZQM4", "ZQN4"]), {}, "1M_2024-06 1M_2024-07"),
        (
            long("trade date,contract,volume,price", ["2024-06", "2024-07"]),
            {"kind": "future1M"},
            "1M_2024-06 1M_2024-07",
        ),
    ],
)
def test_contracts_are_read_by_month_or_ticker_as_prices_or_rates(written, text, options, names):
    panel = tj.read_panel(written(text), **options)
    assert panel.names == [f"future{name}" for name in names.split()] and list(panel.dates) == list(
        map(pd.Timestamp, DAYS)
    )
    np.testing.assert_allclose(panel.values, [[0.0533, 0.05295]] * 2, rtol=1e-12)


def test_a_tickers_one_digit_means_the_contract_that_is_alive_on_each_date(written):
    panel = tj.read_panel(written("date,SR3M4\n2014-09-16,99.9\n2014-09-18,99.9\n2019-05-14,97.5\n"))
    assert panel.to_frame().notna().to_dict("list") == {
        "future3M_2014-06": [True, False],
        "future3M_2024-06": [False, True],
    }


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (wide("2024-06,2024-07"), {}, "names its columns by month"),
        (wide("2024-06,2024-07", "5.33,5.3"), {"kind": "future1M"}, "does not state the units"),
        (wide("ZQM24,ZQN24,ZQQ24", "94.6,94.7,0"), {}, r"row 2, column 4 \('ZQQ24'\): '0' is no price"),
        (wide("2023-06,2023-07"), {"kind": "future1M"}, "after its future's period"),
        (long("date,symbol,bid,ask", ["ZQM4", "ZQN4"]), {}, "which column"),
    ],
)
def test_what_a_file_leaves_open_is_asked_for(written, text, options, words):
    with pytest.raises(tj.InputError, match=words):
        tj.read_panel(written(text), **options)


def test_fixings_beside_futures_are_an_input_and_give_them_their_day_count(written, capsys):
    files = [written(wide("2024-05,2024-06")), written(FIXINGS, "dff.csv")]
    panel = tj.read_panel(files, kind="future1M")
    assert panel.names == ["future1M_2024-05", "future1M_2024-06"] and len(panel) == 2
    assert {series.day_count for series in panel.instruments} == {365 / 360}
    assert tj.read_panel(files[1]).names == ["overnight"]

    assert main(["read", *map(str, files), "--kind", "future1M"]) == 0
    again = tj.read_panel(written(capsys.readouterr().out, "again.csv"), units="decimal")
    np.testing.assert_allclose(again.values, panel.values)
    np.testing.assert_allclose(again._inputs["fixings"], panel._inputs["fixings"])


def test_beside_other_quotes_they_stay_out_unless_asked_for(written):
    path = written(wide("zero_1Y,DFF,ZQM24", "5.1,5.33,94.67"))
    with pytest.warns(tj.TermjaxWarning, match="left out 'DFF', 'ZQM24'"):
        assert tj.read_panel(path, units="percent").names == ["zero_1Y"]
    asked = ["zero_1Y", "overnight", "future1M_2024-06"]
    np.testing.assert_allclose(
        tj.read_panel(path, units="percent", instruments=asked).values[0], [0.051, 0.0533, 0.0533]
    )


@pytest.mark.parametrize(
    "text",
    [
        "meeting\n2024-09-18\n2024-07-31\n",
        "2024-07-31\n2024-09-18\n2024-09-18\n",
        "# the Fed's\nfirst day;decision;remark\n30.07.2024;31.07.2024;\n17.09.2024;18.09.2024;projections\n",
        "meeting\n31 Jul 2024\n18 Sep 2024\n",
        "July 31, 2024\nSeptember 18, 2024, with projections\n",
        "meeting\n45504\n45553\n",
    ],
)
def test_a_list_of_days(written, text):
    assert list(read_days(written(text)).index) == [pd.Timestamp("2024-07-31"), pd.Timestamp("2024-09-18")]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("meeting\n2024-07-31\n2024-09-31\n", "row 3"),
        ("meeting\n2024-07-31\nSeptember 17-18\n", "row 3"),
        ("meeting\n2024-07\n2024-09\n", "as one day"),
        ("a,b\n2024-07-30,2024-07-31\n", "columns 1, 2"),
        ("meeting\nsoon\n", "no dates"),
    ],
)
def test_a_faulty_list_of_days(written, text, words):
    with pytest.raises(tj.InputError, match=words):
        read_days(written(text))


@pytest.mark.parametrize(
    ("header", "usual", "other"),
    [("remark", "", "Emergency"), ("unscheduled", "False", "True"), ("scheduled", "1", "0")],
)
def test_a_row_says_that_its_decision_was_unscheduled(written, header, usual, other):
    path = written(f"meeting,{header}\n2020-01-29,{usual}\n2020-03-03,{other}\n")
    assert [days.month.tolist() for days in read_meetings(path, None, None)] == [[1], [3]]
