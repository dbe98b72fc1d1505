"""What a header says about a series, as people write it: `10 Yr`, `Spread5y`, `USD swap 120M (%)`."""

import dataclasses
import functools
import math
import re
import unicodedata
from typing import NamedTuple

from termjax.data.meaning import PRICE
from termjax.errors import InputError
from termjax.instruments.futures import FUTURES
from termjax.instruments.instrument import MACRO_NAME, Instrument
from termjax.instruments.kinds import INDEXED, KINDS, standard_kind
from termjax.instruments.options import starts_later
from termjax.instruments.schedules import standard_tenor

_UNITS = {
    "percent": r"%|per ?cent(?:age)?|pct|pcpa|prozent|pour ?cent(?:age)?",
    "bp": r"bps?|basis[ _]points?",
    "decimal": r"(?<!\d )decimals?(?!\W*(?:\d|place|sep|mark|point))",  # and not a count of digits
}
_PER_YEAR = r"(?:[:_ ]*(?:per[ _](?:year|annum)|p\.? ?a\.?))?"
_UNIT = rf"(?<![a-z])(?:in )?(?:{'|'.join(f'(?P<{unit}>{words})' for unit, words in _UNITS.items())}){_PER_YEAR}"
_ANY_UNIT = re.compile(rf"{_UNIT}(?![a-z])")
_TITLE_UNIT = re.compile(rf"(?:^|[(\[,;]|(?:units?|単位) ?[:=]?|\bin) ?{_UNIT} ?(?:$|[)\],;.])")

_PERIODS = {
    "Y": "years?|yrs?|y|jahre?|ans?|年",
    "M": "months?|mths?|mos?|m|monate?|mois|[かヶ]月",
    "W": "weeks?|wks?|w",
    "D": "days?|d",
}
_PERIOD = "|".join(f"(?P<{unit}>{words})" for unit, words in _PERIODS.items())
TENOR = re.compile(rf"(?P<count>\d+(?:[.,]\d+)?)[ _.-]?(?:{_PERIOD})(?![a-z])")
_PERIOD_FIRST = re.compile(r"(?<![a-z0-9])([ym])(\d+)(?![a-z0-9.])")
_YEARS_AND_MONTHS = re.compile(r"(\d+)y ?(\d+)m(?![a-z])")
_USUAL = {name: kind.traits for name, kind in KINDS.items() if not kind.on_request}
# Such as irs3M, whose 3M is not the tenor.
_KIND_WITH_DIGITS = re.compile(rf"({'|'.join(k.lower() for k in _USUAL if not k.isalpha())})(?=[ _-]+\d)")

_KIND_WORDS = {kind.lower(): kind for kind in _USUAL} | {
    "swaps": "swap",
    "irs": "swap",
    "euribor": "libor",
    "zc": "zero",
    "spot": "zero",
    "cmt": "par",
}
# These name a kind only where nothing else does: a par swap rate is a swap rate.
_WEAK_KIND_WORDS = {"par", "spot"}
# A number that follows at once is a coupon, as in upfront100_5Y, unless it is a tenor.
_CONTRACT_WORDS = {
    "upfront": r"(?:points?[ _]?)?up[ _-]?front(?:[ _]?(?:fee|points?))?(?!\d[\d.]*(?![\d.ym]))",
    "conventional": r"(?:conv(?:entional)?|quoted)[ _.]*spreads?",
}
ZERO_PRICES = re.compile(
    r"discount[ _](?:factors?|functions?|bond prices?)|prices? of (?:zeros|zero[ _-]coupon|discount bonds)"
    r"|(?:zero(?:[ _-]coupon)?(?:[ _]bond)?|zcb?)[ _]prices?|(?:diskont|abzinsungs)faktor\w*"
)
_PRICE_HEADER = re.compile(rf"{ZERO_PRICES.pattern}|(?<![a-z])(?:discount|df)(?![a-z])")
_FUTURE = re.compile(r"(future[13]m)_(\d{4}-\d\d)")
BARE = re.compile(r"\d*[.,]?\d+")
GROUPED = re.compile(r"[1-9]\d?[.,]\d{3}")  # as a count of days may be
_BEYOND_ANY_TENOR = 80_000
_CURRENCIES = {"usd", "eur", "gbp", "jpy", "chf", "cad", "aud", "nzd", "sek", "nok", "dkk"}
# Any other word may change the meaning (bid, forward, real, volatility), so a header with one is not read.
PLAIN_WORDS = {
    *("rate", "rates", "yield", "yields", "spread", "spreads", "value", "values", "quote", "quotes", "level", "obs"),
    *("mid", "close", "last", "px", "coupon", "interest", "tenor", "maturity", "treasury", "ust", "us", "govt", "x"),
}
#: The ways in which quotes of one name and tenor can differ: the headers of a column that says which, and its values.
VARIANTS = {
    "seniority": (
        r"(debt )?(tier|seniority)( \w+)?|debt (type|class|rank)|payment rank",
        r"snr(?:for|lac)?|sr|sen|sla|senior(?: unsecured)?|sub(?:lt2|ord(?:inated?)?)?|secdom|jrsubut2|preft1",
    ),
    "currency": (r"(\w+ )?(ccy|currency|crncy)( code)?|curr?|devise|währung", "|".join(sorted(_CURRENCIES))),
    "clause": (r"doc ?clause|(restructuring|restr)( ?\w+)?|clause", r"(?:xr|cr|mr|mm)(?:14)?"),
    "side": (r"(quote )?side|bid ask|field", "bid|ask|offer"),
    "country": (r"country( code)?", "(?!)"),
}
# Spellings that may mean two things. The other series of the table decide.
_DOUBTS = {
    "compound": _YEARS_AND_MONTHS,
    "y": re.compile(r"(?<![a-z0-9])y\d+(?![a-z0-9.])"),
    "m": re.compile(r"(?<![a-z0-9])m\d+(?![a-z0-9.])"),
    "padded": re.compile(r"(?<![\d.,])\d{3,}[ _]?y"),
}


#: What a series means, beyond which series it is. `meaning.settle` has the order in which each is filled in.
ASPECTS = ("kind", "units", "compounding", "conventions", "averaged", "lag")


class Lag(NamedTuple):
    """The days until a value is published, from the end of the period that it measures."""

    days: int
    period: str | None = "month"


@dataclasses.dataclass(frozen=True)
class Label:
    """What is known of a series, or what one source says of it. Any part may be missing."""

    kind: str | None = None
    tenor: str | None = None
    issuer: str | None = None
    units: str | None = None
    #: The currency or curve, kept only to notice when two are mixed.
    market: str | None = None
    is_spread: bool = False
    #: The name of the conventions by which its publisher defines it.
    conventions: str | None = None
    #: A standard CDS's, in basis points, from a column beside its quotes.
    coupon: float | None = None
    #: An option's distance from the money, such as "+100", until it joins the kind; and the kinds that its words allow.
    offset: str = ""
    possible: tuple[str, ...] = ()
    #: Whether the issuer is a vendor's name for the series, which is needed only to tell several apart.
    is_ticker: bool = False
    #: For each of `VARIANTS` that is stated: which, the header of its column if it has one, and its value.
    variants: frozenset[tuple[str, str, str]] = frozenset()
    #: How its tenor is spelt, if that is open to doubt.
    doubt: str | None = None
    #: What its publisher does that termjax does not.
    caution: str | None = None
    #: One of `COMPOUNDINGS`, or `PRICE`.
    compounding: str | None = None
    #: The period of which each value is the average, or "no".
    averaged: str | None = None
    lag: Lag | None = None
    #: Who stated each of its `ASPECTS`, unless its own column did.
    origins: frozenset[tuple[str, str]] = dataclasses.field(default=frozenset(), compare=False)

    def over(self, other: "Label") -> "Label":
        """This label, completed from `other`."""
        if not any(vars(other).values()):
            return self
        parts = {part: value or getattr(other, part) for part, value in vars(self).items()}
        parts["variants"] = self.variants | other.variants
        own = {pair for pair in self.origins if getattr(self, pair[0])}
        parts["origins"] = frozenset(own | {pair for pair in other.origins if not getattr(self, pair[0])})
        return Label(**parts)

    def by(self, who: str) -> "Label":
        """As stated by an option, a publisher or a title."""
        return dataclasses.replace(self, origins=frozenset((name, who) for name in ASPECTS if getattr(self, name)))

    def only(self, *aspects: str) -> "Label":
        origins = frozenset(pair for pair in self.origins if pair[0] in aspects)
        return Label(**{name: getattr(self, name) for name in aspects}, origins=origins)

    def origin(self, aspect: str) -> str | None:
        return dict(self.origins).get(aspect, "column") if getattr(self, aspect) else None


def is_compounded(kind: str | None) -> bool:
    """Whether the kind is a rate that termjax compounds continuously, and a publisher may not."""
    return kind in ("zero", *INDEXED) or str(kind).startswith("forward")


def years_in(label: Label) -> float:
    """Its tenor, which may be one that no instrument can have. A macro series, a future or a swaption gives NaN."""
    if label.kind in ("macro", *FUTURES) or starts_later(str(label.tenor)):
        return math.nan
    count, period = float(str(label.tenor)[:-1]), str(label.tenor)[-1]
    return round(count / {"Y": 1, "M": 12, "W": 365 / 7, "D": 365}[period], 9)


def tenor_of(written: str, period: str) -> str:
    """From a bare number. Nobody quotes a thousandth of a day, so 3,650 days are ten years."""
    is_grouped = period.endswith("days") and GROUPED.fullmatch(written)
    count = min(float(re.sub("[.,]", "", written) if is_grouped else written.replace(",", ".")), _BEYOND_ANY_TENOR)
    if period.endswith("days"):  # which of them, `doubts` settles
        return f"{count:g}D"
    months = count * (12 if period == "years" else 1)
    # A month is often written as 0.083 years.
    return f"{round(months) if months > 0.5 and abs(months - round(months)) < 0.05 else months:g}M"


def unescaped(text: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running a name as a formula."""
    return re.sub(r"^'(?=\s*[-=+@])", "", text)


def spaced(text: str) -> str:
    """With bidPrice as two words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)


def without_units(text: str, mark: str = "") -> str:
    return re.sub(_ANY_UNIT.pattern, mark, text, flags=re.I)


@functools.lru_cache(maxsize=20_000)
def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def unit_named(text: str) -> str | None:
    """The unit that a cell names, if it says nothing else."""
    match = _ANY_UNIT.fullmatch(folded(text).strip("()[] "))
    return match and match.lastgroup


def unit_within(text: str) -> str | None:
    match = _ANY_UNIT.search(folded(text))
    return match and match.lastgroup


def unit_of_title(cells: list[str]) -> str | None:
    """The unit that a title states, as in `(Unit: %)` or `in basis points`, unless it speaks of several."""
    text = " ".join(map(folded, cells))
    stated = {match.lastgroup for cell in cells for match in _TITLE_UNIT.finditer(folded(cell))}
    return stated.pop() if stated and len({match.lastgroup for match in _ANY_UNIT.finditer(text)}) == 1 else None


@functools.lru_cache(maxsize=20_000)
def parse(text: str) -> Label | None:
    """The meaning of a header, or None unless every word of it is understood."""
    if len(text) > 200:
        return None
    issuer, _, rest = unescaped(text).rpartition(":")
    units = unit_within(rest)
    doubt = "mois" if re.search(r"\dMOIS", rest) else None
    rest = re.sub(r"(\d[wy])(?=ois)", r"\1 ", _ANY_UNIT.sub(" ", folded(rest)))
    doubt = next((name for name, pattern in _DOUBTS.items() if pattern.search(rest)), doubt)
    kinds = set()
    if named := _KIND_WITH_DIGITS.search(rest):
        kinds.add(_KIND_WORDS[named[1]])
        rest = rest.replace(named[1], " ", 1)
    rest = _YEARS_AND_MONTHS.sub(lambda match: f"{12 * int(match[1]) + int(match[2])}m", rest)
    rest = _PERIOD_FIRST.sub(r"\2\1", rest)
    tenors = [match["count"].replace(",", ".") + str(match.lastgroup) for match in TENOR.finditer(rest)]
    words = set(re.findall(r"[^\W_]+", TENOR.sub(" ", rest)))
    if len(tenors) > 1 or not (words or tenors) or words - PLAIN_WORDS - _CURRENCIES - _KIND_WORDS.keys():
        return None

    is_spread = bool(words & {"spread", "spreads"})
    kinds |= {_KIND_WORDS[word] for word in (words & _KIND_WORDS.keys()) - _WEAK_KIND_WORDS}
    # A "par rate" may be a swap's and a "par spread" a CDS's.
    if not kinds and not is_spread and not {"par", "rate"} <= words:
        kinds = {_KIND_WORDS[word] for word in words & _WEAK_KIND_WORDS}
    if len(kinds) > 1 or any(is_spread and _USUAL[k].quantity != "spread" for k in kinds) or (issuer and not kinds):
        return None
    market = " ".join(sorted(words & _CURRENCIES)).upper()
    kind, tenor = min(kinds, default=None), min(tenors, default=None)
    doubt = None if kind and doubt == "mois" else doubt
    return Label(kind, tenor, issuer.strip() or None, units, market, is_spread, doubt=doubt)


def named(text: str) -> Label | None:
    """An instrument or a kind in termjax's own spelling, with any unit. Words such as `5Y forward` say too little."""
    bare = re.sub(r"\s*[(\[][^()]*[)\]]$", "", text[:200].strip())
    if macro := MACRO_NAME.fullmatch(re.sub(r"(?i)^macro +", "macro_", bare)):
        return Label("macro", macro[1])
    issuer, _, rest = unescaped(text).rpartition(":")
    for kind, words in _CONTRACT_WORDS.items():
        if (found := re.subn(words, " cds ", folded(rest[:200])))[1] and (label := parse(found[0])):
            return dataclasses.replace(label, kind=kind, issuer=issuer.strip() or None, is_spread=False)
    plain, count = _PRICE_HEADER.subn(" zero ", folded(rest[:200]))
    if count and not re.search("rate|yield", plain) and (label := parse(plain)) and label.kind == "zero":
        return dataclasses.replace(label, issuer=issuer.strip() or None, compounding=PRICE)
    name = _ANY_UNIT.sub("", folded(rest[:200])).strip("()[],_ ")
    kind, _, tenor = re.sub(r"(?<=\d[dwmy])[ -]+", "_", name).partition("_")
    if future := _FUTURE.fullmatch(name):
        return Label(standard_kind(future[1]), future[2], units=unit_within(rest))
    if kind in ("macro", "overnight"):  # with no name that it can have; and a word that heads many other things
        return None
    try:
        tenor = Instrument(kind, tenor).tenor if starts_later(tenor) else tenor and standard_tenor(tenor)
        return Label(standard_kind(kind), tenor, issuer.strip() or None, unit_within(rest))
    except InputError:
        return None
