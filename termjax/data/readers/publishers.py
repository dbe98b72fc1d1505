"""What publishers' files mean. To add a publisher, add rows to `CODES` or to `LAYOUTS`."""

import re
from typing import NamedTuple

from termjax.data.readers import labels
from termjax.data.readers.labels import Label
from termjax.instruments.conventions import IDEALISED

_CURRENCY = "(?P<market>USD|EUR|GBP|JPY|CHF)"
_ECB_CURVE = r"YC\.B\.U2\.EUR\.4F\.G_N_{}\.SV_C_YM\.{}_(?:(?P<Y>\d+)Y)?(?:(?P<M>\d+)M)?"

#: The pattern of a series code, its kind, its market and its conventions. Groups named Y, M and W make the tenor, and
#: one named market fills in the last two. All are in percent. Idealised zero yields are continuously compounded, and
#: par yields semiannual, or simple up to six months: just as these publishers define theirs.
CODES = [
    # Federal Reserve H.15: constant maturities, swaps and Eurodollar deposits
    (r"RIFLGFC(?:M(?P<M>\d\d)|Y(?P<Y>\d\d))_N\.\w+", "par", "USD", IDEALISED),
    (r"RIFLDIY(?P<Y>\d\d)_N\.\w+", "swap", "USD", "usd-swap"),
    (r"RILSPDEPM(?P<M>\d\d)_N\.\w+", "libor", "USD", "usd-swap"),
    # Federal Reserve, the curve of Gürkaynak, Sack and Wright
    (r"SVENY(?P<Y>\d\d)", "zero", "USD", IDEALISED),
    (r"SVENPY(?P<Y>\d\d)", "par", "USD", IDEALISED),
    (r"SVENF(?P<Y>\d\d)", "forward", "USD", IDEALISED),
    # FRED
    (r"[DW]?GS(?:(?P<M>\d+)MO?|(?P<Y>\d+)(?:YR)?)", "par", "USD", IDEALISED),
    (r"[DWM]SWP(?P<Y>\d+)", "swap", "USD", "usd-swap"),
    (r"[DWM]ED(?P<M>[136])", "libor", "USD", "usd-swap"),
    (_CURRENCY + r"(?:(?P<M>\d+)MT?|(?P<W>\d)WK)D156N", "libor", None, None),
    (r"ICERATES1[12]00" + _CURRENCY + r"(?P<Y>\d+)Y", "swap", None, None),
    (r"THREEFY(?P<Y>\d+)", "zero", "USD", IDEALISED),
    # ECB Data Portal. Its par yields are those of bonds that pay every month.
    (_ECB_CURVE.format("A", "SR"), "zero", "EUR AAA", IDEALISED),
    (_ECB_CURVE.format("A", "PY"), "par", "EUR AAA", "ecb-par"),
    (_ECB_CURVE.format("C", "SR"), "zero", "EUR all ratings", IDEALISED),
    (_ECB_CURVE.format("C", "PY"), "par", "EUR all ratings", "ecb-par"),
    (r"FM\.\w\.U2\.EUR\.RT\.MM\.EURIBOR(?:(?P<M>\d+)M|(?P<Y>1)Y)D_\.HST[AE]", "libor", "EUR", "eur-swap"),
]


class Layout(NamedTuple):
    """A publisher whose headers give only tenors. It is known by their spelling and their set, and by its title."""

    label: Label
    header: str
    always: str
    sometimes: str
    title: str = ""
    date_format: str | None = None


LAYOUTS = {
    "US Treasury": Layout(
        Label("par", units="percent", market="USD", conventions=IDEALISED),
        header=r"[\d.,]+ (mo|month|yr)",
        always="3M 6M 1Y 2Y 3Y 5Y 7Y 10Y",
        sometimes="1M 1.5M 2M 4M 20Y 30Y",
        date_format="month-first",
    ),
    "Japan's Ministry of Finance": Layout(
        Label("par", units="percent", market="JPY", conventions=IDEALISED),
        header=r"\d+[y年]",
        always="1Y 2Y 3Y 4Y 5Y 6Y 7Y 8Y 9Y 10Y 15Y 20Y 25Y 30Y 40Y",
        sometimes="",
        title=r"^(interest rate|国債金利情報)",
    ),
}

#: Headers that mark a long table whose other columns only describe its series, as in the ECB's CSV.
SELF_DESCRIBING = {"key", "time_period", "obs_value"}
#: Words in the headers of vendors' tables, which show that their spreads are those of standard CDS.
_CDS_HEADERS = re.compile(r"(?<![a-z])cds(?![a-z])|doc ?_?clause")

# A code stands alone, after its data set's path or in brackets after a title. FRED may add the date of a vintage.
_PATTERNS = [
    (re.compile(rf"(?:H15/H15/|.*\()?{code}(?:_\d{{8}})?\)?", re.I | re.S), kind, market, conventions)
    for code, kind, market, conventions in CODES
]
_PARAMETER = re.compile(
    r"(?P<ecb>(?:.*\()?yc\.b\.u2\.eur\.4f\.g_n_[ac]\.sv_c_ym\.)?(?:(?P<beta>beta|β|b)|tau|τ|t)[ _]?(?P<number>[0-3])\)?"
)


def label_of(text: str) -> Label | None:
    """The meaning of a header, as a publisher's code or else as words."""
    for pattern, kind, market, conventions in _PATTERNS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            months = 12 * int(parts.get("Y") or 0) + int(parts.get("M") or 0)
            tenor = f"{parts['W']}W" if parts.get("W") else f"{months}M"
            market = market or parts["market"].upper()
            return Label(kind, tenor, None, "percent", market, conventions=conventions or f"{market.lower()}-swap")
    return labels.parse(text)


def parameter_named(text: str) -> tuple[str, str | None] | None:
    """Which of Svensson's parameters a header names, and the unit of the curve's rates if its publisher is known."""
    match = _PARAMETER.fullmatch(labels.folded(text))
    return match and (("beta" if match["beta"] else "tau") + match["number"], match["ecb"] and "percent")


def layout_of(headers: list[str], title: list[str]) -> Layout | None:
    found = {labels.folded(text): label.tenor for text in headers if (label := labels.parse(text)) and label.tenor}
    for layout in LAYOUTS.values():
        always = set(layout.always.split())
        if (
            always <= set(found.values()) <= always.union(layout.sometimes.split())
            and all(re.fullmatch(layout.header, text) for text in found)
            and any(re.search(layout.title, labels.folded(text)) for text in ["", *title])
        ):
            return layout
    return None


def presumed(label: Label, layout: Layout | None, headers: str) -> Label:
    """What the look of a table suggests for a series whose own label names no kind."""
    if label.kind:
        return Label()
    if layout:
        return layout.label
    return Label("cds", conventions="cds") if label.is_spread and _CDS_HEADERS.search(headers) else Label()
