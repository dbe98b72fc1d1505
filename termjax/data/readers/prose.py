"""What a text says among words that are not known: `Germany 10-Year Bond Yield`, `ACME SNR 5Y CDS`, a file's name.

It is consulted only for a table in which no header is understood whole.
"""

import dataclasses
import functools
import re

from termjax.data.readers import labels
from termjax.data.readers.labels import Label

# With one of these, the series is not the plain quote that the other words name.
_OTHER_MEANING = re.compile(
    r"\b(real(?! estate)|tips|linkers?|linked|indexed|inflation|cpi|break ?even|bei|forwards?|fwds?|futures?|swaptions?"
    r"|options?|vol|vola|volatility|std|premia|premium(?= ?(in|on)\b)|term premium|returns?|discount|factors?|duration"
    r"|dv01|pv01|slope|minus|less|vs|basis(?! points?)|asset|fx|xccy|cross|recovery|probability|expected|forecasts?"
    r"|lag(ged)?|log|diff|residuals?|errors?|flags?|depth|count|averages?|avg|over|under|(last|past|next) \d+)\b"
    r"|\b(change|chg|high|low|open|volume)\W*$|\d ?(to|-|–|x) ?\d+ ?(y|m)|\dy ?\+"
)
_FLOATING_LEG = re.compile(r"\bvs?\.? ((euribor|libor) [36]m|[36]m( (euribor|libor))?)\b", re.I)
_KINDS = {
    "cds": r"cds|credit default swaps?",
    "ois": r"(ois|overnight index(ed)?|sofr|sonia|eonia|estr)( swaps?)?",
    "swap": r"swaps?|irs",
    "libor": r"libor|euribor",
    "zero": r"zeros?([ -]coupon)?|zc|spot(?= (rate|yield|curve))",
    "par": r"cmt|constant maturity|par(?= yield)",
}
_KIND = re.compile(rf"\b(?:{'|'.join(f'(?P<{kind}>{words})' for kind, words in _KINDS.items())})\b", re.I)
_TENOR = re.compile(rf"(?<![\w.]){labels.TENOR.pattern}(?!\d)", re.I)
_VARIANT = re.compile(
    rf"\b(?:{'|'.join(f'(?P<{name}>{values})' for name, (_, values) in labels.VARIANTS.items())})\b", re.I
)
_HARMLESS = (labels.PLAIN_WORDS - {"us", "x", "px"}) | {
    *("bond", "bonds", "government", "benchmark", "nominal", "curve", "ir", "middle", "par"),
    *("price", "prem", "premium"),
    *("historical", "history", "data", "daily", "weekly", "monthly", "series", "in", "of", "for", "the", "at", "and"),
    *("corp", "curncy", "index", "d14", "dollar", "us dollar", "euro", "sterling", "yen", "sheet", "export", "copy"),
}


def _without_leg(text: str) -> str:
    """A plain swap's name may say against which rate it is."""
    return _FLOATING_LEG.sub(" ", text) if re.search(r"(?i)\b(ir swap|irs)\b", text) else text


def means_otherwise(text: str) -> bool:
    text = _without_leg(text)
    return bool(_OTHER_MEANING.search(labels.folded(text.replace("_", " ")).replace("overnight indexed", "")))


@functools.lru_cache(maxsize=20_000)
def read(text: str) -> Label | None:
    """None if it may mean something else. The words that are left over stand as the `issuer`."""
    text = _without_leg(text)
    if len(text) > 300 or means_otherwise(text):
        return None
    units = labels.unit_within(text)
    # Programs write ACME_5Y and ACME.5Y for a space, and 0_5Y for half a year.
    text = " ".join(re.sub(r"(?<!\d)_|_(?!\d)|(?<=[^\W\d]{2})\.(?=\d)", " ", text).split())
    tenors = {match["count"].replace(",", ".") + str(match.lastgroup) for match in _TENOR.finditer(text)}
    kinds = {str(match.lastgroup) for match in _KIND.finditer(text)}
    kinds -= {"swap"} if kinds & {"ois", "cds"} else set()
    is_spread = bool(re.search(r"\bspreads?\b", text, re.I))
    if len(tenors) > 1 or len(kinds) > 1 or (is_spread and kinds - {"cds"}):
        return None
    rest = _KIND.sub("|", _TENOR.sub("|", labels.without_units(text, "|")))
    # A name comes first, and may happen to spell a clause or a currency.
    opening = re.match(r"\w*", rest)
    start = opening.end() if opening and not re.fullmatch(labels.VARIANTS["currency"][1], opening[0], re.I) else 0
    variants = frozenset((str(match.lastgroup), "", match[0]) for match in _VARIANT.finditer(rest, start))
    pieces = re.split(r"\||\s[-–/]\s", rest[:start] + _VARIANT.sub("|", rest[start:]))
    names = [piece.strip(" -–,:()[]") for place, piece in enumerate(pieces) if _is_name(piece, place == 0)]
    label = Label(min(kinds, default=None), min(tenors, default=None), " ".join(names) or None, units)
    return dataclasses.replace(label, is_spread=is_spread, variants=variants)


def _is_name(piece: str, is_first: bool) -> bool:
    said = set(re.findall(r"[^\W\d_]\w*", labels.folded(piece).replace("us dollar", ""))) - _HARMLESS
    return any(is_first or len(word) > 1 for word in said)
