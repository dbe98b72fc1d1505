"""What a header says of a swaption, a cap or a forward swap: `1Yx5Y`, `Black vol 1y into 5y`, `USSN0C10 Curncy`.

`Options` consults it last, and only on request, so that it changes no other column's meaning.
"""

import functools
import re

from termjax.data.readers import labels, publishers
from termjax.data.readers.labels import Label
from termjax.instruments.options import CAPS, OPTIONS, STARTING_LATER, starts_later, stem_of

SWAPTIONS = tuple(stem for stem in OPTIONS if stem not in CAPS)
#: The kinds that each word allows. A header with any other word is not read.
_WORDS = {
    r"swaptions?|swptn?": SWAPTIONS,
    r"caps?": CAPS,
    r"atmf?|options?|expiry": tuple(OPTIONS),
    r"i?vols?|volatility|volatilities|implied|iv": ("swaptionvol", "blackvol", "capvol"),
    r"normal|bachelier|(n|normal|bp)vol": ("swaptionvol", "capvol"),
    r"black|lognormal|blackvol": ("blackvol",),
    r"swaptionvol": ("swaptionvol",),
    r"capvol": ("capvol",),
    r"premium|price": ("swaption", "cap"),
    r"swaps?": ("swap",),
    r"ois": ("ois",),
    r"forward|fwd|rate": STARTING_LATER,
    rf"mid|close|last|sofr|sonia|estr|libor|euribor|{labels.VARIANTS['currency'][1]}": (*OPTIONS, *STARTING_LATER),
}
_TENOR = r"(\d+(?:\.\d+)?)[ -]?(d|w|m|y)(?:ays?|(?:ee)?ks?|o|onths?|(?:ea)?rs?)?"
_TERM = re.compile(rf"(?<![\d.,])(?:{_TENOR}[ _]*(?:x|×|into)?[ _]*)?{_TENOR}(?![a-z])")
_OFFSET = re.compile(r"([+-]) ?(\d{1,4}(?:\.\d+)?)(?![\d.]| ?%) ?(?:bps?)?")

# Bloomberg writes an expiry of months as a letter. Where it pads none, only the usual terms can be told apart.
_PADDED = r"(?P<expiry>0[1-9A-K]|[1-3]\d)(?P<tenor>[1-9]\d?)"
_UNPADDED = r"(?P<expiry>[1-9A-I]|[123]0|[12]5)(?P<tenor>[1-9]|[123]0|12|[12]5)"
_MARKETS = {"US": "usd-swap", "EU": "eur-swap", "BP": "gbp-swap"}
_TICKERS = {
    **{f"{code}SN{_PADDED}": Label("swaptionvol", units="bp", conventions=name) for code, name in _MARKETS.items()},
    **{f"{code}SV{_PADDED}": Label("blackvol", units="percent", conventions=name) for code, name in _MARKETS.items()},
    f"USSNA{_UNPADDED}": Label("swaptionvol", units="bp", conventions="usd-sofr"),
    f"EUNE{_UNPADDED}": Label("swaptionvol", units="bp", conventions="eur-swap"),
    r"USCNSQ(?P<expiry>)(?P<tenor>[1-9]\d?)": Label("capvol", units="bp", conventions="usd-sofr"),
}


def is_its(label: Label) -> bool:
    """Whether the label is an option's or a forward swap's."""
    return stem_of(str(label.kind)) in OPTIONS or (label.kind in STARTING_LATER and starts_later(str(label.tenor)))


def kinds_in(text: str) -> set[str]:
    """Those that a title names, as `Swaption normal vols` does one."""
    text = labels.folded(text).replace("_", " ")
    normal, lognormal = r"(?<!log[ -])\b(normal|bachelier)\b", r"\b(black|log[ -]?normal)\b"
    named = {kind for kind, words in (("swaptionvol", normal), ("blackvol", lognormal)) if re.search(words, text)}
    return named if re.search(r"\bvol", text) and "shift" not in text else set()


def _ticker(text: str) -> Label | None:
    for pattern, label in _TICKERS.items():
        if match := re.fullmatch(pattern + publishers.KEY, text, re.I):
            expiry = match["expiry"].lstrip("0").upper()
            start = f"{'ABCDEFGHIJK'.index(expiry) + 1}Mx" if expiry.isalpha() else expiry and f"{expiry}Yx"
            market = str(label.conventions)[:3].upper()
            return Label(tenor=f"{start}{match['tenor']}Y", market=market).over(label).by("publisher")
    return None


def _in_words(text: str) -> Label | None:
    text = re.sub(r"log[ _-]normal", "lognormal", labels.folded(labels.spaced(text)).replace("−", "-"))
    if not (term := _TERM.search(text)):
        return None
    tenor = (f"{term[1]}{term[2].upper()}x" if term[1] else "") + term[3] + term[4].upper()
    rest = text.replace(term[0], " | ", 1)
    offset = "".join(struck.groups()) if (struck := _OFFSET.search(rest)) else ""
    rest = _OFFSET.sub(" ", rest, count=1)
    words = re.findall(r"[^\W_]+", labels.without_units(rest, " "))
    possible = [*SWAPTIONS, *([] if offset else STARTING_LATER)] if term[1] else list(CAPS)
    for word in words:
        allowed = next((kinds for pattern, kinds in _WORDS.items() if re.fullmatch(pattern, word)), ())
        possible = [kind for kind in possible if kind in allowed]
    if not possible or not (term[1] or any(word.startswith("cap") for word in words)):
        return None
    kind = possible[0] if len(possible) == 1 else None
    return Label(kind, tenor, units=labels.unit_within(rest), offset=offset, possible=tuple(possible))


@functools.lru_cache(maxsize=20_000)
def label_of(text: str) -> Label | None:
    """None unless every word is understood. `swaption` and `cap` mean a price only in termjax's very own spelling."""
    own = labels.named(text)
    if own and is_its(own) and text.startswith("_".join(filter(None, (own.kind, own.tenor)))):
        return own
    return None if len(text) > 200 else _ticker(text) or _in_words(text)
