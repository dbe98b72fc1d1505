"""Caps and swaptions: their names, and what they are options on.

Both are made of payer swaptions that share a strike. A swaption is one. A cap has one for each quarter but the first,
on a swap of a single period.
"""

import re
from typing import NamedTuple

from termjax.errors import InputError
from termjax.instruments.schedules import LONGEST_TENOR, schedule, standard_tenor, years_of

PRICE, NORMAL, LOGNORMAL = "premium", "normal-volatility", "lognormal-volatility"
#: How each kind is quoted. In an instrument's name, its strike's distance from the money may follow, in basis points.
OPTIONS = {"swaptionvol": NORMAL, "blackvol": LOGNORMAL, "swaption": PRICE, "capvol": NORMAL, "cap": PRICE}
CAPS = ("capvol", "cap")
#: The kinds of swap that may start later.
STARTING_LATER = ("swap", "ois")
NO_LOGNORMAL = (
    "One exists only while the forward rate and the strike are both above the option's time value, and so above zero. "
    "Ask for the normal one, swaptionvol."
)

_STRUCK = re.compile(rf"({'|'.join(OPTIONS)})([+-]\d{{1,4}}(?:\.\d+)?)?", re.IGNORECASE)
_INTO = re.compile(r"(\d[\d.]*[DWMY])\s*(?:x|into)?\s*(\d[\d.]*[DWMY])", re.IGNORECASE)


class Underlying(NamedTuple):
    """A swap from `start`. Its fixed leg accrues so much until each of its `payments`. All are in years from today."""

    start: float
    payments: tuple[float, ...]
    accruals: tuple[float, ...]


class Option(NamedTuple):
    """Payer options on `swaps`, each expiring at its start, struck `offset` above their joint forward rate."""

    name: str
    swaps: tuple[Underlying, ...]
    offset: float
    quoted: str


def struck(kind: str) -> tuple[str, str] | None:
    """An option's stem in `OPTIONS`, and its offset as it is spelt in a name: "+100", or "" at the money."""
    if not (match := _STRUCK.fullmatch(kind)):
        return None
    return match[1].lower(), f"{float(match[2]):+.10g}" if float(match[2] or 0) else ""


def stem_of(kind: str) -> str:
    """A kind without any option's offset."""
    return parts[0] if (parts := struck(kind)) else kind


def offset_of(kind: str) -> float:
    """The basis points by which an option is struck above the money."""
    return float(kind.removeprefix(stem_of(kind)) or 0)


def starts_later(tenor: str) -> bool:
    return bool(_INTO.fullmatch(tenor))


def standard_term(kind: str, tenor: str) -> str:
    """One spelling for an option's or a forward swap's term: 1Yx5Y for 12m into 5y, or a cap's plain tenor."""
    match = _INTO.fullmatch(tenor)
    if stem_of(kind) in CAPS:
        if match:
            raise InputError(f"{kind}_{tenor}: a cap has one tenor, its maturity, as in {kind}_5Y.")
        return standard_tenor(tenor)
    if not match:
        raise InputError(f"{kind}_{tenor} needs an expiry and its swap's tenor, as in {kind}_1Yx5Y.")
    term = "x".join(map(standard_tenor, match.groups()))
    if sum(start_and_length(term)) > LONGEST_TENOR:
        raise InputError(f"{kind}_{tenor} is out of range: it must end within {LONGEST_TENOR:g}Y.")
    return term


def start_and_length(term: str) -> tuple[float, float]:
    """In years, of a term in its standard spelling. A plain tenor starts today."""
    start, _, length = term.rpartition("x")
    return years_of(start) if start else 0.0, years_of(length)


def swap_of(term: str, period: float, day_count: float) -> Underlying:
    start, length = start_and_length(term)
    periods = schedule(length, period)
    payments = tuple(round(start + end, 14) for _, end in periods)
    return Underlying(start, payments, tuple((end - begin) * day_count for begin, end in periods))


def option_of(kind: str, term: str, frequency: int | None, day_count: float) -> Option:
    stem, name = stem_of(kind), f"{kind}_{term}"
    offset = offset_of(kind) / 1e4
    if stem not in CAPS:
        return Option(name, (swap_of(term, 1 / (frequency or 2), day_count),), offset, OPTIONS[stem])
    periods = schedule(years_of(term), 1 / (frequency or 4))[1:]  # the first period's rate is known today
    if not periods:
        raise InputError(f"{name} has no caplet, since its only period is fixed today. Ask for a longer cap.")
    caplets = tuple(Underlying(start, (end,), ((end - start) * day_count,)) for start, end in periods)
    return Option(name, caplets, offset, OPTIONS[stem])
