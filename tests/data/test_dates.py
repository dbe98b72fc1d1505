import pandas as pd
import pytest

from termjax.errors import InputError, TermjaxWarning

WEEKS = pd.bdate_range("2012-05-01", periods=15)


@pytest.fixture
def days(read):
    def days(*texts, **options):
        panel = read("\n".join(["date;swap_2Y", *(f"{text};1" for text in texts)]), **options)
        return list(panel.dates.strftime("%Y-%m-%d"))

    return days


@pytest.mark.parametrize(
    "text",
    [
        *("2003-05-21", "2003/5/21", "2003.05.21", "20030521", "20030521.0", "21/05/2003", "5/21/2003", "21.5.2003"),
        *("21. 5. 2003", "5/21/03", "21-May-03", "21MAY2003", "May 21, 2003", "Wednesday, 21st of May 2003"),
        *(
            "2003-May-21",
            "21. Mai 2003",
            "2003年5月21日",
            "H15.5.21",
            "2003-05-21 00:00:00",
            "2003-05-21T23:30:00-05:00",
        ),
        *(
            "2003-05-21T17:00:00.000Z",
            "5/21/2003 4:00 PM",
            "37762",
            "37762.7",
            "'2003-05-21",
            '="2003-05-21"',
            "731722",
        ),
    ],
)
def test_spellings(days, text):
    assert days(text) == ["2003-05-21"]


@pytest.mark.parametrize("text", ["2004-02", "200402", "Feb 2004", "2004M02", "2004Feb", "02/2004", "Feb-04"])
def test_a_month_is_dated_at_its_end(days, text):
    assert days(text) == ["2004-02-29"]


def test_one_date_settles_the_order_of_all(days):
    assert days("01/02/2021", "13/02/2021") == ["2021-02-01", "2021-02-13"]
    assert days("01/02/2021", "01/13/2021") == ["2021-01-02", "2021-01-13"]
    assert days("30/01/62", "31/01/62", "01/02/62") == ["1962-01-30", "1962-01-31", "1962-02-01"]
    assert days("20/01/21", "21/01/21", "22/01/21") == ["2021-01-20", "2021-01-21", "2021-01-22"]


def test_the_option_settles_the_rest(days):
    assert days("01/02/2021", date_format="day-first") == ["2021-02-01"]
    assert days("01/02/2021", date_format="month-first") == ["2021-01-02"]
    assert days("21/02/13", "21/02/14", date_format="year-first") == ["2021-02-13", "2021-02-14"]
    assert days("15460", date_format="since-1970") == ["2012-04-30"]


@pytest.mark.parametrize("origin", ["1899-12-30", "1970-01-01"])
@pytest.mark.parametrize("start", ["2012-05-01", "2024-05-01"])
def test_weekends_show_the_origin_of_a_count(days, origin, start):
    dates = pd.bdate_range(start, periods=15)
    assert days(*(dates - pd.Timestamp(origin)).days) == list(dates.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (
            ["01/02/2021", "01/03/2021"],
            "row 2, column 1 .* may be 2021-02-01 or 2021-01-02.*--date-format day-first or",
        ),
        (["21/02/13", "21/02/14"], "year-first"),
        (["13/01/2021", "14/01/2021", "01/15/2021"], "row 4.*not day-first"),
        (["2021-02-26", "2021-02-30"], "row 3.*not a day of the calendar"),
        (["2021-02-26", "31/02/2021"], "row 3.*not a day of the calendar"),
        (["2021-02-26", "soon", "2021-03-01"], "row 3.*'soon' as a date"),
        (["2021-02-26", "2021-03-0x"], "row 3.*as a date"),
        (["2021-02-26", "########"], "row 3.*as a date"),
        (["2021-02-26", ""], "row 3.*no date"),
        (["2021-02-26", "17"], "row 3.*not clearly a date"),
        (["2021-02-25", "2021-02"], "row 3.*not a whole date"),
        ([1001, 1002], "not clearly a date"),
        (["Jan-20", "Jan-21"], "no year"),
        (["2021-11-01", "2021-12-01", "13/01/2021"], "swapped"),
        (range(1990, 2020), "not clearly a date"),
        ((WEEKS - pd.Timestamp("1904-01-01")).days, "excel-1904 for 2012-05-01"),
        ((WEEKS - pd.Timestamp("1960-01-01")).days, "since-1960 for 2012-05-01"),
    ],
)
def test_doubtful_dates_are_refused(days, texts, message):
    with pytest.raises(InputError, match=message):
        days(*texts)


def test_a_format_that_the_dates_contradict_is_refused(days):
    with pytest.raises(InputError, match="not a month-first date"):
        days("13/01/2021", date_format="month-first")


def test_dates_shifted_by_a_time_zone_are_questioned(days):
    with pytest.warns(TermjaxWarning, match="a day early"):
        days(*WEEKS.tz_localize("Europe/Paris").tz_convert("UTC"))


def test_a_slip_in_the_year_is_questioned(days):
    with pytest.warns(TermjaxWarning, match="jump from 2021-01-05 to 2201-01-06"):
        days("2021-01-05", "2201-01-06")
