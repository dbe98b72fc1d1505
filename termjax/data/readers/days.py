"""A file that lists days, such as a bank's meetings or its announcements."""

import functools
import os
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from termjax.data.readers import dates, files
from termjax.data.readers.dates import spelling_of
from termjax.data.readers.grid import Grid, UnreadableCell, check_limit, quoted
from termjax.data.readers.options import Options
from termjax.data.readers.table import LIKE_A_DATE, words
from termjax.errors import InputError, listing

_TOP, _WIDEST = 100, 100  # rows that are searched for days; and columns
_TWO_DAYS = re.compile(r"(?i)[a-z] \d\d?[-–]\d\d?\b")  # as in September 17-18
_YES, _NO = ("true", "yes", "y", "x", "1"), ("false", "no", "n", "0")
_UNSCHEDULED = re.compile(r"(?i)unscheduled|not scheduled|inter-?meeting|emergency")
_DECISIVE = re.compile(r"decision|announce|statement|meeting$|event$|\bend\b")


def _is_day(text: str, counts: bool = False) -> bool:
    return dates.is_date(text, counts) and not _TWO_DAYS.search(text)


def _rejoined(grid: Grid) -> Grid:
    """A date such as 18 Sep 2024 or September 18, 2024 is split at what seemed to be delimiters."""
    if not grid.delimiter:
        return grid
    rows = [grid.row(row, _WIDEST) for row in range(len(grid))]
    for parts in (2, 3):
        joined = [[" ".join(filter(None, cells[:parts])), *cells[parts:]] for cells in rows]
        if any(
            _is_whole(whole[0]) and not _is_whole(cells[0]) for whole, cells in zip(joined[:_TOP], rows, strict=False)
        ):
            return Grid.from_rows(grid.name, joined)
    return grid


def _is_whole(text: str) -> bool:
    return (spelling := spelling_of(text)) is not None and spelling.form == "ymd"


def _column_of_days(grid: Grid, is_day: Callable[[str], bool]) -> int:
    tops = [column[:_TOP].to_pylist() for column in grid.columns]
    firsts = {i: list(map(is_day, cells)).index(True) for i, cells in enumerate(tops) if any(map(is_day, cells))}
    dated, named = list(firsts), [i for i, row in firsts.items() if row and _DECISIVE.search(words(tops[i][row - 1]))]
    if len(dated) > 1 and len(named) != 1:
        raise InputError(
            f"{grid.name} has dates in the columns {listing(column + 1 for column in dated)}. Keep one, or head the "
            "right one with the word decision."
        )
    if not dated:
        raise InputError(f"{grid.name} has no dates. Write one on each row, as YYYY-MM-DD.")
    return (named or dated)[0]


def _said(cell: str, header: str) -> str:
    """A yes or a no says what its header does, or the opposite."""
    if cell.lower() in _NO:
        return "unscheduled" if re.search(r"\bscheduled", words(header)) else ""
    return header if cell.lower() in _YES else cell


def read_days(path: str | os.PathLike, date_format: str | None = None, encoding: str | None = None) -> pd.Series:
    """By ascending day, whatever else its row says. A header and any notes are passed over."""
    grid = next(iter(files.grids(path, Options(encoding=encoding)).values()))
    check_limit("dates", len(grid), grid.name)
    grid = _rejoined(grid)
    are_counts = not any(_is_day(text) for column in grid.columns for text in column[:_TOP].to_pylist())
    is_day = functools.partial(_is_day, counts=are_counts)
    column = _column_of_days(grid, is_day)
    texts = grid.columns[column].to_pylist()
    rows = [row for row, text in enumerate(texts) if is_day(text)]
    spellings = list(filter(None, (spelling_of(texts[row]) for row in rows)))
    unclear = [row for row, text in enumerate(texts) if not is_day(text) and not grid.cell(row, 0).startswith("#")]
    unclear = [
        row for row in unclear if LIKE_A_DATE.match(texts[row]) or (rows[0] < row and re.search(r"\d", texts[row]))
    ]
    unclear += [row for row, spelling in zip(rows, spellings, strict=True) if "month" in spelling.form]
    try:
        if unclear:
            rows = unclear
            raise UnreadableCell(0, f"cannot read {quoted(texts[rows[0]])} as one day. Write it as YYYY-MM-DD.")
        days = dates.read([texts[row] for row in rows], spellings, date_format)
    except UnreadableCell as fault:
        raise InputError(f"{grid.name}, row {rows[fault.position] + 1}: {fault}") from None
    headers = grid.row(rows[0] - 1) if rows[0] else [""] * len(grid.columns)
    remarks = [" ".join(filter(None, np.delete(list(map(_said, grid.row(row), headers)), column))) for row in rows]
    listed = pd.Series(remarks, pd.DatetimeIndex(days)).sort_index()
    return listed[~listed.index.duplicated()]


def read_meetings(path: str, date_format: str | None, encoding: str | None) -> tuple[pd.Index, pd.Index]:
    """The scheduled decisions, and those whose rows say that they were not."""
    listed = read_days(path, date_format, encoding)
    is_unscheduled = listed.str.contains(_UNSCHEDULED)
    return listed.index[~is_unscheduled], listed.index[is_unscheduled]
