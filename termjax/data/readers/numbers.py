"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from termjax.data.readers.grid import UnreadableCell, distinct, matches, quoted
from termjax.data.units import DIVISORS

_GAPS = {
    *("", ".", "..", "...", "-", "--", "---", ":", "\\n", "na", "n/a", "n.a.", "n.a", "<na>", "nd", "n/d", "n.d."),
    *("nc", "nan", "-nan", "null", "none", "nil", "missing", "#na", "#nv", "#n/d", "#n/b"),
}
_DASHES = str.maketrans(dict.fromkeys("−‐‑‒–—―", "-") | {"’": "'"})
# Nearly every cell is like this, and is read in bulk. The rest are read one by one.
_PLAIN = r"^-?(\d{1,20}([.,]\d*)?|\.\d+)([eE][-+]?\d\d?)?( ?%)?$"
_SIMPLE = re.compile(r"-?[0-9]{1,20}(\.[0-9]+)?")
_WRITTEN = re.compile(
    r"'?(?P<open>\()?(?P<sign>[-+])? ?(?P<digits>[\d.,][\d.,' ]*?)(?P<power>e[-+]?\d+)? ?(?P<unit>%|bps?)?"
    r"(?(open)\)|(?(sign)|(?P<after>-)?))"
)
_GROUPED = re.compile(r"([1-9]\d{0,2}(?P<mark>[.,' ])\d{3}(?:(?P=mark)\d{3})*)(?:(?!(?P=mark))[.,](\d*))?")
#: A thousand and more, or one and a bit.
TWO_WAYS = r"^[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*$"
_32NDS = re.compile(
    r"(?P<whole>\d{1,3})(?:[-':](?P<ticks>[0-2]\d|3[01]))?"
    r"(?:(?P<eighths>[0-7+])| +(?P<over>\d{1,3})/(?P<under>\d{1,3}))?"
)
_MARKS = {"point": ".", "comma": ","}


def _normal(text: str) -> str:
    # Superscripts are footnote marks, and must not become digits.
    return (text if re.search("[¹²³⁰-⁹]", text) else unicodedata.normalize("NFKC", text)).translate(_DASHES).lower()


def is_gap(text: str) -> bool:
    text = _normal(text)
    return text in _GAPS or text.startswith("#n/a")


def _written(text: str, decimal_mark: str | None = None) -> tuple[float, float] | None:
    """The number, and the divisor of the unit that it carries. A lone point or comma is decimal unless told not."""
    match = _WRITTEN.fullmatch(_normal(text))
    if not match:
        return None
    digits = match["digits"]
    grouped = _GROUPED.fullmatch(digits)
    if grouped and not (re.fullmatch(r"\d+[.,]\d+", digits) and decimal_mark in (None, grouped["mark"])):
        digits = f"{grouped[1].replace(grouped['mark'], '')}.{grouped[3] or 0}"
    try:
        number = float(digits.replace(",", ".") + (match["power"] or ""))
    except ValueError:
        return None
    negative = match["open"] or match["after"] or match["sign"] == "-"
    divisor = DIVISORS["percent" if match["unit"] == "%" else "bp"] if match["unit"] else math.nan
    return (-number if negative else number, divisor) if math.isfinite(number) else None


def is_number(text: str) -> bool:
    return bool(_SIMPLE.fullmatch(text)) or _written(text) is not None


def in_decimals(cells: pa.Array) -> pa.Array:
    """With any prices in 32nds, such as 99-16+, or with a fraction, such as 99 1/2, written as decimals."""
    if not matches(cells, r"\d[-':’ ]\d|[¼½¾⅛-⅞]").any():
        return cells
    texts, which = distinct(cells)
    return pa.array(map(_from_32nds, texts), pa.string()).take(which)


def _from_32nds(text: str) -> str:
    match = _32NDS.fullmatch(_normal(re.sub("[¼½¾⅛-⅞]", r" \g<0>", text)).replace("⁄", "/"))
    if not match or not (match["ticks"] or match["over"]):
        return text
    if not match["over"]:
        part = int((match["eighths"] or "0").replace("+", "4")) / 8
    elif int(match["over"]) < int(match["under"]):
        part = int(match["over"]) / int(match["under"])
    else:
        return text
    return repr(int(match["whole"]) + ((int(match["ticks"]) + part) / 32 if match["ticks"] else part))


def decimal_mark_of(columns: Sequence[pa.Array], delimiter: str | None) -> str | None:
    """`"point"` or `"comma"`, if the numbers that can be read only one way show which of them is decimal."""
    cells = pa.concat_arrays(columns)
    two_ways = matches(cells, TWO_WAYS)
    clear, unclear = cells.filter(~two_ways), cells.filter(two_ways)
    shown = [name for name, mark in _MARKS.items() if matches(clear, rf"\d[{mark}]\d+[^\d.,]*$").any()]
    if shown:
        return shown[0] if len(shown) == 1 else None
    # Where 1.234 stands beside 987 it may well be whole. Otherwise the file's own convention is all that is left.
    usual, other = ("comma", "point") if delimiter == ";" else ("point", "comma")
    doubt = matches(clear, r"^\D*\d{3}\D*$").any() or matches(unclear, f"[{_MARKS[other]}]").any()
    return None if doubt else usual


def read(cells: pa.Array, thousands: bool = False, decimal_mark: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's number, and the divisor of any unit written in it. Both are NaN where there is none.

    Only basis points run into `thousands`. Without them, 1,234 needs no `decimal_mark` to be read.
    """
    plain = matches(cells, _PLAIN)
    if thousands:
        two_ways = matches(cells, TWO_WAYS)
        if decimal_mark is None and two_ways.any():
            raise UnreadableCell(
                two_ways.argmax(),
                f"{quoted(cells[two_ways.argmax()].as_py())} may have a decimal mark or a thousands separator. "
                "Give `--decimal-mark point` or comma.",
            )
        plain = plain & ~two_ways
    parsed = np.full((len(cells), 2), np.nan)
    digits = pc.replace_substring(pc.ascii_rtrim(cells.filter(plain), " %"), ",", ".")
    parsed[plain, 0] = digits.cast(pa.float64()).to_numpy()
    parsed[plain & pc.ends_with(cells, "%").to_numpy(zero_copy_only=False), 1] = DIVISORS["percent"]

    texts, which = distinct(cells.filter(~plain))
    others = np.full((len(texts), 2), np.nan)
    mark = _MARKS[decimal_mark] if thousands and decimal_mark else None
    for index, text in enumerate(texts):
        if number := _written(text, mark):
            others[index] = number
        elif not is_gap(text):
            raise UnreadableCell(
                np.flatnonzero(~plain)[np.argmax(which == index)],
                f"cannot read {quoted(text)} as a number. Correct the cell, or empty it to make a gap.",
            )
    parsed[~plain] = others[which]
    return parsed[:, 0], parsed[:, 1]
