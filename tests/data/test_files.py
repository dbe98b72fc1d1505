"""Formats, encodings and limits."""

import datetime
import gzip
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

from termjax.data.readers import grid as limits
from termjax.data.readers.read import read_panel
from termjax.errors import InputError, TermjaxWarning

DAY = datetime.date(2021, 1, 4)
ROWS = [["date", "swap_2Y"], [DAY, 1.5]]
TEXT = "date,swap_2Y,swap_5Y / 2021-01-04,1,2 / 2021-01-05,3,4"


@pytest.fixture
def workbook(tmp_path):
    def workbook(sheets, edit=lambda book: None):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        edit(book)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


def test_choice_of_sheet(workbook):
    path = workbook({"Notes": [["Made up"]], "Bid": ROWS, "Ask": [ROWS[0], [DAY, 2]]})
    with pytest.raises(InputError, match=r"sheets 'Bid', 'Ask'.*--sheet"):
        read_panel(path, units="percent")
    for sheet in ("ask", 3, "3"):
        assert read_panel(path, units="percent", sheet=sheet).values == [[0.02]]
    with pytest.raises(InputError, match="Did you mean 'Ask'"):
        read_panel(path, sheet="Asks")


def test_the_only_sheet_of_quotes_is_found(workbook):
    assert read_panel(workbook({"Notes": [["Made up"]], "Data": ROWS}), units="percent").values == [[0.015]]
    with pytest.warns(TermjaxWarning, match="left out the sheets 'Log'"):
        read_panel(workbook({"Log": [["date", "rows"], [DAY, 7]], "Data": ROWS}), units="percent")


@pytest.mark.parametrize(
    ("style", "value", "units"), [("0.00%", 0.015, None), ("0.0000%", 0.015, "percent"), ('0.0"%"', 1.5, "percent")]
)
def test_a_cell_shown_as_percent_is_read_as_shown(workbook, style, value, units):
    path = workbook({"A": [ROWS[0], [DAY, value]]}, lambda book: setattr(book["A"]["B2"], "number_format", style))
    assert read_panel(path, units=units).values == [[0.015]]


@pytest.mark.parametrize(
    ("cell", "message"), [("#REF!", "#REF!"), ("=1+1", "no saved value"), (True, "True"), (DAY, "2021")]
)
def test_a_cell_that_is_no_number_is_not_a_gap(workbook, cell, message):
    with pytest.raises(InputError, match=f"row 3, column 2.*{message}"):
        read_panel(workbook({"A": [*ROWS, ["2021-01-05", cell]]}), units="percent")


def test_not_available_is_a_gap(workbook):
    assert len(read_panel(workbook({"A": [*ROWS, ["2021-01-05", "#N/A"]]}), units="percent")) == 1


def test_stored_numbers_are_never_thousands(workbook, tmp_path):
    frame = pd.DataFrame({"cds_5Y": [1.234, 987]}, pd.date_range(DAY, periods=2, tz="Asia/Tokyo"))
    frame.to_parquet(tmp_path / "cds.parquet")
    book = workbook({"A": [["date", "cds_5Y"], [DAY, 1.234], ["2021-01-05", 987]]})
    for path in (book, tmp_path / "cds.parquet"):
        panel = read_panel(path, units="bp")
        assert panel.values[:, 0] == pytest.approx([1.234e-4, 987e-4])
        assert panel.dates[0].date() == DAY


def test_xls_with_the_1904_calendar_under_a_wrong_name(tmp_path):
    book = xlwt.Workbook()
    book.dates_1904 = True
    sheet = book.add_sheet("A")
    sheet.write(2, 1, "date")
    sheet.write(2, 2, "swap_2Y")
    sheet.write(3, 1, DAY, xlwt.easyxf(num_format_str="DD/MM/YYYY"))
    sheet.write(3, 2, 1.5)
    book.save(tmp_path / "book.csv")
    panel = read_panel(tmp_path / "book.csv", units="percent")
    assert (panel.dates[0].date(), panel.values[0, 0]) == (DAY, 0.015)


def test_xls_shows_its_percent_formats_and_its_errors(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("A")
    for row, (date, value) in enumerate([("date", "swap_2Y"), ("2021-01-04", 0.015)]):
        sheet.write(row, 0, date)
        sheet.write(row, 1, value, xlwt.easyxf(num_format_str="0.00%"))
    book.save(tmp_path / "book.xls")
    assert read_panel(tmp_path / "book.xls").values == [[0.015]]
    sheet.write(2, 0, "2021-01-05")
    sheet.row(2).set_cell_error(1, "#REF!")
    book.save(tmp_path / "book.xls")
    with pytest.raises(InputError, match=r"row 3, column 2.*#REF!"):
        read_panel(tmp_path / "book.xls")


def test_a_guessed_code_page_is_reported_where_it_matters(save):
    path = save("date,Банк:cds_5Y / 2021-01-04,1", encoding="cp1251")
    with pytest.warns(TermjaxWarning, match="--encoding"):
        read_panel(path, units="percent")
    assert read_panel(path, units="percent", encoding="cp1251").names == ["Банк:cds_5Y"]
    with pytest.raises(InputError, match="not valid utf-8"):
        read_panel(path, encoding="utf-8")
    with pytest.raises(InputError, match="Unknown encoding"):
        read_panel(path, encoding="hex")


def test_gzip(save):
    path = save(TEXT)
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert len(read_panel(path, units="percent")) == 2


def test_files_that_cannot_be_opened(workbook, tmp_path):
    pd.DataFrame({"swap_2Y": [1.0]}).to_parquet(tmp_path / "cut.parquet")
    for path in (workbook({"A": ROWS}), tmp_path / "cut.parquet"):
        path.write_bytes(path.read_bytes()[:-40])
        with pytest.raises(InputError, match="cut short"):
            read_panel(path)
    with zipfile.ZipFile(tmp_path / "files.zip", "w") as archive:
        archive.writestr("daily.csv", TEXT)
    for name, message in [("files.zip", "Unpack it"), ("absent.csv", "Cannot read"), ("", "Cannot read")]:
        with pytest.raises(InputError, match=message):
            read_panel(tmp_path / name)


@pytest.mark.parametrize("what", limits.LIMITS)
def test_limits(read, monkeypatch, what):
    monkeypatch.setitem(limits.LIMITS, what, 1)
    with pytest.raises(InputError, match=f"{what}, and termjax reads at most 1"):
        read(TEXT)


def test_the_limit_on_bytes_counts_a_workbook_unpacked(workbook, monkeypatch):
    path = workbook({"A": ROWS})
    monkeypatch.setitem(limits.LIMITS, "bytes", path.stat().st_size)
    with pytest.raises(InputError, match="unpacked"):
        read_panel(path)


def test_a_stray_cell_in_a_far_corner_is_refused_before_it_is_loaded(workbook):
    with pytest.raises(InputError, match="runs to row 1,000,000 and column 16,000"):
        read_panel(workbook({"A": ROWS}, lambda book: book["A"].cell(1_000_000, 16_000, "x")))
