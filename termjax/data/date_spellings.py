"""The ways in which one date is written. What only the whole column can settle is left open."""

import re
import unicodedata
from typing import NamedTuple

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
