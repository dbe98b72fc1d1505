"""Finding the table in a grid: its header under any titles, and its rows above any notes."""

import dataclasses
import functools
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from termjax.data.readers import dates, labels, numbers, publishers
from termjax.data.readers.dates import is_date, spelling_of
from termjax.data.readers.grid import Grid, UnreadableCell, check_limit, distinct, quoted
from termjax.data.readers.options import Options
from termjax.errors import InputError, listing, warn

_MOST_TITLE_ROWS = 1000
_SAMPLE = 30
_LIKE_A_DATE = re.compile(r"\d+[-/.]\w")

#: Headers of columns that are not series, written with single spaces between their words.
_ROLE_HEADERS = {
    "date": r"(\w+ )?(dates?|datum|fecha|data)( .*)?|基準日|日付"
    r"|(time )?period|time ?(stamp)?|datetime|day|month|as ?of",
    "tenor": r"(tenor|maturity|term)( .*)?",
    "issuer": r"issuer|ticker|entity|reference entity|company|firm|name|obligor",
    "units": r"units?",
}


def words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", labels.folded(text)))


def role_of(header: str) -> str | None:
    return next((role for role, pattern in _ROLE_HEADERS.items() if re.fullmatch(pattern, words(header))), None)


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    grid: Grid
    headers: list[str]
    #: The rows above the header, and those between it and the quotes.
    notes: list[list[str]]
    #: The rows after those that are not empty.
    rows: np.ndarray
    #: The cells that the header has, and so every row.
    width: int

    @functools.cached_property
    def layout(self) -> publishers.Layout | None:
        return publishers.layout_of(self.headers, [cell for row in self.notes for cell in row if cell])

    @property
    def stated_unit(self) -> str | None:
        """The one that its title gives."""
        return labels.unit_of_title([cell for row in self.notes if sum(map(bool, row)) <= 2 for cell in row if cell])

    def column_name(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({quoted(self.headers[column])})" if self.headers[column] else "")

    def place(self, row: int, column: int) -> str:
        return f"{self.grid.name}, row {row + 1}, {self.column_name(column)}"

    def cells(self, column: int, rows: np.ndarray) -> pa.Array:
        return self.grid.columns[column].take(rows)

    def numbers(self, column: int, rows: np.ndarray) -> np.ndarray:
        """With NaN for a gap, and whatever unit a cell may carry left out."""
        try:
            return numbers.read(self.cells(column, rows))[0]
        except UnreadableCell as fault:
            raise InputError(f"{self.place(rows[fault.position], column)}: {fault}") from None

    def date_column(self, options: Options) -> int:
        """For a table that has one date a row."""
        columns, others = range(len(self.headers)), re.compile("maturity|issue|coupon|settle|call")
        asked = [i for i in columns if options.target(self.headers[i], i) == "date"]
        headed = [
            i for i in columns if role_of(self.headers[i]) == "date" and not others.search(words(self.headers[i]))
        ]
        first = [0] if any(is_date(text) for text in self.sample(0)) else []
        if not (asked or headed or first):
            raise InputError(f"{self.grid.name} has no column of dates. Head it date, or give --column HEADER=date.")
        return (asked or headed or first)[0]

    def sample(self, column: int) -> list[str]:
        """Some of a column's cells from top to bottom, without gaps."""
        rows = self.rows[self.grid.filled(column)[self.rows]]
        texts = distinct(self.cells(column, rows))[0]
        return [text for text in texts[:: len(texts) // _SAMPLE + 1] if not numbers.is_gap(text)]

    def dated(self, column: int, quotes: Sequence[int], options: Options) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have a date in `column`, and their dates. No other row may hide `quotes`."""
        texts, which = distinct(self.cells(column, self.rows))
        check_limit("dates", len(texts), self.grid.name)
        spellings = [spelling_of(text) for text in texts]
        readable = np.array([spelling is not None for spelling in spellings], bool)
        rows = self.rows[readable[which]]
        self._check_undated(self.rows[~readable[which]], rows, column, quotes, options)
        if not len(rows):
            raise InputError(f"{self.grid.name}: {self.column_name(column)} holds no dates.")
        self._check_widths(rows, max(quotes))
        which = (np.cumsum(readable) - 1)[which[readable[which]]]
        kept = [text for text, ok in zip(texts, readable, strict=True) if ok], list(filter(None, spellings))
        try:
            days = dates.read(*kept, options.date_format, self.layout.date_format if self.layout else None)
        except UnreadableCell as fault:
            raise InputError(f"{self.place(rows[np.argmax(which == fault.position)], column)}: {fault}") from None
        return rows, days[which]

    def _check_undated(
        self, undated: np.ndarray, dated: np.ndarray, column: int, quotes: Sequence[int], options: Options
    ) -> None:
        """Notes, totals and a repeated header are passed over. Anything else may be quotes, or change their meaning."""
        occupied = np.any([self.grid.filled(other) for other in (column, *quotes)], axis=0)
        last = dated[-1] if len(dated) else len(self.grid)
        header = [labels.folded(self.headers[other]) for other in quotes]
        passed = []
        for row in undated[occupied[undated]]:
            text = self.grid.cell(row, column)
            cells = [self.grid.cell(row, other) for other in quotes]
            if list(map(labels.folded, cells)) == header or (text.startswith("#") and not re.match("#[#A-Z]", text)):
                continue
            cells = [cell for cell in cells if not numbers.is_gap(cell)]
            has_numbers = any(map(numbers.is_number, cells))
            is_word = not numbers.is_gap(text) and not re.search(r"^[\d#]|\d[-/.]\d", text)
            if _LIKE_A_DATE.match(text) or (has_numbers and not (is_word and row > last)):
                problem = f"cannot read {quoted(text)} as a date" if text else "the row has quotes but no date"
                raise InputError(f"{self.place(row, column)}: {problem}. Write it as YYYY-MM-DD, or remove the row.")
            if row < last and cells and (role_of(text) == "date" or any(map(options.label_of, cells))):
                raise InputError(
                    f"{self.grid.name}, row {row + 1}: a second table seems to start here, under other headers. "
                    "Save each table as a file of its own, and give them all."
                )
            if has_numbers or (row < last and (cells or not numbers.is_gap(text))):
                passed.append(f"{row + 1} ({quoted(text or cells[0])})")
        if passed:
            warn(f"{self.grid.name}: left out rows with no date: {listing(passed, 6)}.")

    def _check_widths(self, rows: np.ndarray, last_quote: int) -> None:
        """In a text file, a cell too many or too few moves every quote after it to the wrong column."""
        if self.grid.delimiter is None:
            return
        widths = self.grid.widths[rows]
        # A delimiter at the end of each line makes empty cells, which move nothing.
        long = widths > max(self.width, np.median(widths))
        for column in range(self.width, len(self.headers)):
            long |= self.grid.filled(column)[rows]
        short = widths <= last_quote
        # Some programs leave out the empty cells at the end of a row, but with spaces any cell may be the missing one.
        wrong = long | short if self.grid.delimiter == " " else long
        if wrong.any():
            raise InputError(
                f"{self.grid.name}, row {rows[wrong][0] + 1} has {widths[wrong][0]} cells, but the header has "
                f"{self.width}. Correct the row. If numbers have decimal commas, save with semicolons between cells."
            )
        if short.any():
            warn(
                f"{self.grid.name}: these rows have fewer cells than the header, and were given gaps at the end: "
                f"{listing(rows[short] + 1, 6)}. Check that no cell is lost and that the file is not cut short."
            )


def find(grid: Grid, options: Options) -> Table | None:
    """The table whose header is the row above the quotes that names most columns, or else the last such row."""
    seen: list[list[str]] = []
    header, best = None, 0
    for row in range(min(len(grid), _MOST_TITLE_ROWS)):
        cells = grid.row(row)
        score = _header_score(cells, options)
        if best and not score and _starts_quotes(cells, seen[-1]):
            break
        seen.append(cells)
        if score >= max(best, 1):
            header, best = row, score
    if header is None:
        first = next((row for row, cells in enumerate(seen) if _has_quotes(cells)), 0)
        header = max((row for row in range(first) if sum(map(bool, seen[row])) > 1), default=None)
    if header is None:
        return None

    start = header + 1
    while start < len(seen) and _is_note(seen[start]):
        start += 1
    filled = np.any([grid.filled(column) for column in range(len(grid.columns))], axis=0)
    rows = start + np.flatnonzero(filled[start:])
    if not len(rows):
        return None
    headers, width = seen[header], int(grid.widths[header])
    if _omits_corner(grid, headers, width, rows, options):
        headers, width = ["", *headers[:-1]], width + 1
    if grid.delimiter:
        headers = [headers[0].lstrip("# ") or headers[0], *headers[1:]]
    return Table(grid, headers, seen[:header] + seen[header + 1 : start], rows, width)


def _header_score(cells: list[str], options: Options) -> int:
    cells = [cell for cell in cells if cell]
    # Beside a date, a tenor or a mapped code is a row of a long table.
    if any(is_date(cell, counts=len(cell) > 3) and not options.mentions(cell) for cell in cells):
        return 0
    roles, meanings = list(map(role_of, cells)), list(map(options.label_of, cells))
    # The user's word outweighs a row of fillers such as Dates, PX_LAST.
    mentioned = 3 * sum(map(options.mentions, cells))
    if mentioned or any(label and label.tenor for label in meanings) or ("date" in roles and len(cells) > 1):
        return mentioned + sum(bool(role or label) for role, label in zip(roles, meanings, strict=True))
    return 0


def _has_quotes(cells: list[str]) -> bool:
    found = [cell for cell in cells if numbers.is_number(cell) or is_date(cell)]
    return any(is_date(cell, counts=True) for cell in found) and len(found) > 1 and any(map(numbers.is_number, found))


def _starts_quotes(cells: list[str], before: list[str]) -> bool:
    """One row of large numbers after a word, as in `Multiplier,1000,1000`, is not yet a date and its quotes."""
    return _has_quotes(cells) and (
        any(map(is_date, cells)) or numbers.is_number(next(filter(None, cells))) or _has_quotes(before)
    )


def _is_note(cells: list[str]) -> bool:
    return not any(is_date(cell) or numbers.is_number(cell) or _LIKE_A_DATE.match(cell) for cell in cells)


def _omits_corner(grid: Grid, headers: list[str], width: int, rows: np.ndarray, options: Options) -> bool:
    """R writes no header over the names of rows, so every header stands one column too far left."""
    label = options.label_of(headers[0])
    dates_under_series = bool(label and label.tenor) and is_date(grid.cell(rows[0], 0), counts=True)
    dates_beside = role_of(headers[0]) == "date" and not is_date(grid.cell(rows[0], 0), counts=True)
    return bool((grid.widths[rows] == width + 1).all()) and (dates_under_series or dates_beside)
