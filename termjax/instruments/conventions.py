"""How markets quote each kind of instrument: payments a year, and the day count."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from termjax.instruments.futures import FUTURES
from termjax.instruments.instrument import Instrument, rolls
from termjax.instruments.options import CAPS, OPTIONS, stem_of

ACTUAL_360 = 365 / 360
IDEALISED = "idealised"
#: The kinds that count days as their market's overnight swaps do.
ON_OVERNIGHT = ("overnight", *FUTURES)
#: The kind whose convention each of these follows.
_FOLLOWS = dict.fromkeys(ON_OVERNIGHT, "ois") | {stem: "libor" if stem in CAPS else "swap" for stem in OPTIONS}


class Convention(NamedTuple):
    """As in `Instrument`. The default is the kind's own, in which 30/360, Actual/365 and Actual/Actual are all one."""

    frequency: int | None = None
    day_count: float = 1.0


USUAL, ANNUAL, MONTHLY, MONEY_MARKET = Convention(), Convention(1), Convention(12), Convention(day_count=ACTUAL_360)
_ON_360 = dict.fromkeys(("libor", "ois", "cds"), MONEY_MARKET)

#: By name, the convention of each kind that it covers. Swaps, and so swaptions, are on the market's usual term rate.
CONVENTIONS: dict[str, dict[str, Convention]] = {
    IDEALISED: {},
    "usd-swap": _ON_360 | {"swap": USUAL},
    "usd-sofr": _ON_360 | {"swap": Convention(1, ACTUAL_360)},
    "eur-swap": _ON_360 | {"swap": ANNUAL},
    "chf-swap": _ON_360 | {"swap": ANNUAL},
    "gbp-swap": {"libor": USUAL, "ois": USUAL, "cds": MONEY_MARKET, "swap": USUAL, "swap_1Y": ANNUAL},
    "jpy-swap": _ON_360 | {"ois": USUAL, "swap": USUAL},
    "annual-360": {"swap": Convention(1, ACTUAL_360)},
    "cds": {"cds": MONEY_MARKET},
    "annual-bond": {"par": ANNUAL},
    "ecb-par": {"par": MONTHLY},
}
_USUAL_FREQUENCY = {"swap": 2, "par": 2, "ois": 1, "cds": 4} | {stem: 4 if stem in CAPS else 2 for stem in OPTIONS}
TIMES_A_YEAR = {"annual": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}
_FREQUENCIES = {count: name for name, count in TIMES_A_YEAR.items()}


def under(name: str, one: Instrument) -> Instrument | None:
    """The instrument as that market quotes it, or None for a kind that it does not cover."""
    table, kind = CONVENTIONS[name], _FOLLOWS.get(stem_of(one.kind), one.kind)
    found = USUAL if name == IDEALISED else table.get(f"{kind}_{one.tenor}", table.get(kind))
    return found and dataclasses.replace(one, **found._asdict())


def convention_of(one: Instrument) -> Convention:
    return Convention(one.frequency, one.day_count)


def like(quoted: Sequence[Instrument], asked: Instrument) -> Instrument:
    """With the convention of the longest quoted one of its kind. An option takes another's, or else its rate's."""
    stem = stem_of(asked.kind)
    kinds = [[stem]]
    if stem in OPTIONS:
        kinds += [[other for other in OPTIONS if _FOLLOWS[other] == _FOLLOWS[stem]], [_FOLLOWS[stem]], ["ois"]]
    for wanted in kinds:
        if alike := [series for series in quoted if type(series) is Instrument and stem_of(series.kind) in wanted]:
            longest = max(alike, key=lambda series: series.years if series.traits.tenor else 0.0)
            found = convention_of(longest)
            if stem in OPTIONS and longest.kind == "ois":
                found = found._replace(frequency=None if stem in CAPS else found.frequency or 1)
            return dataclasses.replace(asked, **found._asdict())
    return asked


def in_words(one: Instrument) -> str:
    if type(one) is not Instrument:
        return ""
    frequency = one.frequency or _USUAL_FREQUENCY.get(stem_of(one.kind))
    paid = _FREQUENCIES.get(frequency, f"{frequency} a year") if frequency else "simple" * (one.kind == "libor")
    counted = {1.0: "", ACTUAL_360: "Actual/360"}.get(one.day_count, f"day count {one.day_count:.5g}")
    return " ".join(filter(None, (paid or "continuous" * (one.kind == "zero"), counted)))


def described(instruments: Sequence[Instrument]) -> str:
    """In a line, by kind; and the names of the conventions that give just these instruments."""
    plain = [one for one in instruments if type(one) is Instrument and not rolls(one)]
    kinds = "; ".join(dict.fromkeys(f"{stem_of(one.kind)} {in_words(one)}" for one in plain if in_words(one)))
    names = [name for name in CONVENTIONS if all((under(name, one) or under(IDEALISED, one)) == one for one in plain)]
    if not plain:
        return "standard CDS, with real dates" if all(map(rolls, instruments)) else "the instruments' own"
    if IDEALISED in names:
        return IDEALISED + f" ({kinds})" * bool(kinds)
    return kinds + f" (as in {', '.join(names)})" * bool(names)
