"""Dates: each cell's spelling, and then what only the whole column can settle, such as the order of day and month."""

import functools
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from termjax.data.readers.grid import UnreadableCell, quoted
from termjax.data.readers.numbers import is_number

_MONTH_NAMES = (
    "january januar janvier janv enero ene gennaio gen januari jän",
    "february februar février févr fév febrero febbraio februari",
    "march märz mär mrz mars marzo maart mrt",
    "april avril avr abril abr aprile",
    "may mai mayo maggio mag mei",
    "june juni juin junio giugno giu",
    "july juli juillet juil julio luglio lug",
    "august août agosto ago augustus",
    "september sept septembre septiembre settembre set",
    "october oktober okt octobre octubre ottobre ott",
    "november novembre noviembre",
    "december dezember dez décembre déc diciembre dic dicembre",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())}
#: Japan's eras, by the year before their first.
_ERAS = {"s": 1925, "h": 1988, "r": 2018}
_LAST_SHORT_YEAR = 2049

_TIME = re.compile(r"[t ,:]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?([a-z]{1,4})?([-+]\d\d(:?\d\d)?)?$")
_FILLER = re.compile(r"^'|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b|(?<=\d)z$")
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
_EITHER = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})")
_NUMBER = re.compile(r"(\d{1,8})(?:[.,]\d+)?")
_TOKENS = re.compile(r"\d+|[^\W\d_年月日]+|[^-/.,\s'年月日]")


class Spelling(NamedTuple):
    """Three numbers, and a form that says what they are.

    `ymd`: year, month and day. `month`: year and month. `short month`: the same from `Jan-20`, which could be a day.
    `either`: day and month in either order, then the year. `short`: three numbers of two digits. `count`: days.
    """

    form: str
    first: int
    second: int = 0
    third: int = 0


def full_year(short: int) -> int:
    return _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - short) % 100


@functools.lru_cache(maxsize=4096)
def spelling_of(text: str) -> Spelling | None:
    if iso := _ISO.fullmatch(text):
        return Spelling("ymd", int(iso[1]), int(iso[2]), int(iso[3]))
    if either := _EITHER.fullmatch(text):
        return Spelling("either", int(either[1]), int(either[2]), int(either[3]))
    if len(text) > 60:
        return None
    text = re.sub("[−‐‑–]", "-", unicodedata.normalize("NFKC", text).lower())
    text = _FILLER.sub("", _TIME.sub("", text)).strip()
    if number := _NUMBER.fullmatch(text):
        return _from_number(number[1])
    if re.fullmatch(r"-\d+[.,]\d+", text):  # a quote below zero, and no month and year
        return None
    tokens = _TOKENS.findall(text)
    numbers = [int(token) for token in tokens if token.isdecimal()]
    # Y is a number of four digits, n one of two at most, and M the name of a month.
    shape = "".join(
        {1: "n", 2: "n", 4: "Y"}.get(len(token), "?") if token.isdecimal() else "M" if token in _MONTHS else "?"
        for token in tokens
    )
    month = next((_MONTHS[token] for token in tokens if token in _MONTHS), 0)
    match shape:
        case "Ynn" | "nnY" | "nnn":
            return Spelling({"Ynn": "ymd", "nnY": "either", "nnn": "short"}[shape], *numbers)
        case "YMn":
            return Spelling("ymd", numbers[0], month, numbers[1])
        case "nMY" | "MnY" | "nMn" | "Mnn":
            return Spelling("ymd", numbers[1] if "Y" in shape else full_year(numbers[1]), month, numbers[0])
        case "MY" | "YM":
            return Spelling("month", numbers[0], month)
        case "Mn":
            return Spelling("short month", full_year(numbers[0]), month)
        case "Yn" | "nY" | "Y?n" if "?" not in shape or tokens[1] == "m":
            return Spelling("month", max(numbers), min(numbers))
        case "Y?n" if tokens[1] == "q":
            return Spelling("month", numbers[0], 3 * numbers[1])
        case "?nnn" if tokens[0] in _ERAS:
            return Spelling("ymd", _ERAS[tokens[0]] + numbers[0], numbers[1], numbers[2])
    return None


def _from_number(digits: str) -> Spelling | None:
    number = int(digits)
    if len(digits) == 8:
        return Spelling("ymd", number // 10_000, number // 100 % 100, number % 100)
    if len(digits) == 6 and digits[:2] in ("18", "19", "20"):
        return Spelling("month", number // 100, number % 100)
    return Spelling("count", number) if len(digits) <= 6 else None


def is_date(text: str, counts: bool = False) -> bool:
    """Whether the text looks like a date. With `counts`, so does a number large enough to be a count of days."""
    spelling = spelling_of(text)
    if spelling is None or spelling.form != "count":
        return spelling is not None
    return counts and spelling.first >= 300


def is_written_date(text: str) -> bool:
    """Whether it is a date and no number, as 20210315 is."""
    return not is_number(text) and is_date(text)


#: The positions of year, month and day.
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
#: The date of a count of zero.
_ORIGINS = {
    "excel": np.datetime64("1899-12-30"),
    "excel-1904": np.datetime64("1904-01-01"),
    "since-1970": np.datetime64("1970-01-01"),
    "since-1960": np.datetime64("1960-01-01"),
    "matlab": np.datetime64("0000-01-01") - np.timedelta64(1, "D"),
}
FORMATS = (*_ORDERS, *_ORIGINS)

_EARLIEST, _LATEST = np.datetime64("1925-01-01"), np.datetime64("2050-01-01")
_SPREADSHEETS = np.datetime64("1975-01-01")
_OPTION = "`--date-format {}`"


def read(texts: list[str], spellings: list[Spelling], given: str | None, usual: str | None = None) -> np.ndarray:
    """The day of each text. `given` is the user's format, and `usual` that of the file's publisher."""
    forms = np.array([spelling.form for spelling in spellings])
    fields = np.array([spelling[1:] for spelling in spellings])
    days = _compose(*fields.T)

    months = (forms == "month") | (forms == "short month")
    if months.any() and not months.all():
        position = months.argmax()
        raise UnreadableCell(position, f"{quoted(texts[position])} is not a whole date, as the others are. Correct it.")
    days[months] = _month_ends(fields[months])
    short = np.flatnonzero(forms == "short month")
    if (same := np.diff(fields[short, 1]) == 0).any():
        position = short[same.argmax()]
        raise UnreadableCell(position, f"{quoted(texts[position])} seems to have no year. Save the dates in full.")

    for rows, settle in (((forms == "either") | (forms == "short"), _ordered), (forms == "count", _counted)):
        if rows.any():
            positions = np.flatnonzero(rows)
            try:
                days[rows] = settle([texts[position] for position in positions], fields[rows], given, usual)
            except UnreadableCell as fault:
                raise UnreadableCell(positions[fault.position], str(fault)) from None
    if np.isnat(days).any():
        position = np.isnat(days).argmax()
        raise UnreadableCell(position, f"{quoted(texts[position])} is not a day of the calendar. Correct the date.")
    _check_half_converted(texts, forms, fields)
    return days


def formats_of(spellings: list[Spelling], days: np.ndarray) -> list[str]:
    """The formats under which a column that needs one has these days."""
    if spellings[0].form not in ("either", "short", "count"):
        return []
    fields = np.array([spelling[1:] for spelling in spellings])
    readings = _in_each_order(fields) | _from_each_origin(fields)
    return [name for name, own in readings.items() if (own == days).all()]


def _in_each_order(fields: np.ndarray) -> dict[str, np.ndarray]:
    readings = {}
    for order, positions in _ORDERS.items():
        year, month, day = fields.T[list(positions)]
        readings[order] = _compose(np.where(year < 100, full_year(year), year), month, day)
    return readings


def _from_each_origin(fields: np.ndarray) -> dict[str, np.ndarray]:
    return {name: origin + fields[:, 0].astype("m8[D]") for name, origin in _ORIGINS.items()}


def _compose(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """NaT where there is no such day."""
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    days[(year < 1000) | (year > 9999) | (month < 1) | (month > 12) | (days.astype("M8[M]") != months)] = "NaT"
    return days


def _month_ends(fields: np.ndarray) -> np.ndarray:
    firsts = _compose(fields[:, 0], fields[:, 1], np.ones(len(fields), int))
    return (firsts.astype("M8[M]") + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")


def _ordered(texts: list[str], fields: np.ndarray, given: str | None, usual: str | None) -> np.ndarray:
    readings = _in_each_order(fields)
    valid = {order: days for order, days in readings.items() if not np.isnat(days).any()}
    # A wrong order scatters the days of one month over many, so the shortest span speaks for the right one.
    closest = min(map(np.ptp, valid.values()), default=None)
    if given in _ORDERS and (given in valid or usual not in valid):
        if given not in valid:
            position = np.isnat(readings[given]).argmax()
            raise UnreadableCell(position, f"{quoted(texts[position])} is not a {given} date. Check `--date-format`.")
        return valid[given]
    if usual in valid and (np.ptp(valid[usual]) == closest or (fields[:, _ORDERS[usual][2]] == 1).all()):
        return valid[usual]
    # Most dates with a short year can be read year first. That is so rare that it needs the span on its side.
    if "year-first" in valid and np.ptp(valid["year-first"]) > closest:
        del valid["year-first"]
    if not valid:
        raise _no_order(texts, readings)
    first, *others = valid.values()
    for other in others:
        if (differs := other != first).any():
            position = differs.argmax()
            choices = " or ".join(str(days[position]) for days in valid.values())
            options = " or ".join(map(_OPTION.format, valid))
            raise UnreadableCell(position, f"{quoted(texts[position])} may be {choices}. Give {options}.")
    return first


def _no_order(texts: list[str], readings: dict[str, np.ndarray]) -> UnreadableCell:
    order = min(readings, key=lambda order: np.isnat(readings[order]).sum())
    position = np.isnat(readings[order]).argmax()
    if all(np.isnat(days[position]) for days in readings.values()):
        return UnreadableCell(position, f"{quoted(texts[position])} is not a day of the calendar. Correct the date.")
    return UnreadableCell(
        position, f"{quoted(texts[position])} is not {order}, as other dates are. Write all the dates in one order."
    )


def _counted(texts: list[str], fields: np.ndarray, given: str | None, _usual: str | None) -> np.ndarray:
    """Markets close at weekends, and each origin shifts the weekdays differently: that tells most origins apart."""
    readings = _from_each_origin(fields)
    if given in readings:
        return readings[given]
    recent = {name: days for name, days in readings.items() if days.min() >= _EARLIEST and days.max() < _LATEST}
    working = [name for name, days in recent.items() if np.is_busday(days).mean() > 0.98]
    # Stata's and SAS's counts of today's dates are Excel's of sixty years ago.
    yielding = {"excel-1904"} | ({"since-1960"} if readings["excel"].max() >= _SPREADSHEETS else set())
    for name in ("excel", "matlab"):
        # The usual origin stands unless weekends speak against it, or days since 1970 fit as well.
        rivals = set(working) - {name, *yielding} if name in working else set(working)
        if name in recent and not rivals and (name in working or "since-1970" not in recent):
            return recent[name]
    if working == ["since-1970"] and len(texts) >= 5:
        return recent["since-1970"]
    likely = [f"{_OPTION.format(name)} for {days[0]}" for name, days in recent.items()]
    choices = " or ".join(likely or map(_OPTION.format, readings))
    position = 0 if recent else np.abs(fields[:, 0] - np.median(fields[:, 0])).argmax()
    raise UnreadableCell(
        position, f"{quoted(texts[position])} is not clearly a date. For a count of days, give {choices}."
    )


def _check_half_converted(texts: list[str], forms: np.ndarray, fields: np.ndarray) -> None:
    """A spreadsheet that expects the other order swaps the dates that it can, and leaves the rest as text."""
    converted, left = fields[forms == "ymd"], fields[(forms == "either") | (forms == "short")]
    swapped = (converted[:, 2] <= 12).all() and (converted[:, 1] != converted[:, 2]).any()
    if len(left) and swapped and (left[:, :2].max(1) > 12).all():
        position = np.argmax(forms == "ymd")
        raise UnreadableCell(
            position,
            f"only dates up to the 12th are written like {quoted(texts[position])}, so a spreadsheet may have "
            "swapped their day and month. Read the original file, or write all the dates in one way.",
        )
