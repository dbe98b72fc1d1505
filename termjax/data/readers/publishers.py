"""What publishers' files mean. To add a publisher, add rows to `CODES` or to `LAYOUTS`."""

import functools
import re
from typing import NamedTuple

from termjax.data.readers import labels
from termjax.data.readers.labels import Label
from termjax.instruments.conventions import CONVENTIONS, IDEALISED

_CURRENCY = "(?P<market>USD|EUR|GBP|JPY|CHF)"
_ECB_CURVE = r"YC\.B\.U2\.EUR\.4F\.G_N_{}\.SV_C_YM\.{}_(?:(?P<Y>\d+)Y)?(?:(?P<M>\d+)M)?"
_BUNDESBANK = r"BBSIS\.\w\.I\.{}\.ZI\.EUR\.S1311\.B\.A604\.R(?:(?P<Y>\d\d)XX|00(?P<tenths>5)X)\.R\.A\.A\._Z\._Z\.A"
_ANNUAL = "The Bundesbank's zero yields are compounded annually, and are read as continuous: 8 bp too high at 4%."
# Bloomberg writes months as the letters A to K, after any years, and weeks with a Z. A source may follow.
_TERM = r"(?:(?P<W>[123])Z|(?=[\dA-K])(?P<Y>[1-9]\d?)?(?P<letter>[A-K])?)"
_KEY = r"(?:(?:[ _.][A-Z]{3,4})?[ _.](?:Curncy|Index|Corp|Govt))?"
_PERIOD = r"(?:(?P<W>\d|S)W|(?P<M>\d+)M|(?P<Y>\d+)Y)"
_CONTRACT = rf"(?P<currency>[A-Z]{{3}}) (?P<seniority>SR|SUB|SLA) {_PERIOD}(?: (?P<clause>D\d\d))?"
_RIC = r"(?:=[A-Z]{0,4})?"
_MARKETS = {"US": "USD", "EU": "EUR", "EE": "EUR", "BP": "GBP", "JY": "JPY", "SF": "CHF", "CD": "CAD", "AD": "AUD"}
_BENCHMARKS = {"US": "USD", "GB": "GBP", "JP": "JPY", "CA": "CAD", "AU": "AUD"}
_BENCHMARKS |= {"DE": "EUR Germany", "FR": "EUR France", "IT": "EUR Italy", "ES": "EUR Spain"}


class Code(NamedTuple):
    """A publisher's name for a series, or its title for a curve.

    Attributes:
        pattern: its groups Y, M, W, `tenths` and `hundredths` of a year and a `letter` for months make the tenor.
            Others may give the `market`, the `issuer` and any of `labels.VARIANTS`.
        conventions: by default those of the market's swaps. Idealised zero yields are continuously compounded, and
            par yields semiannual, or simple up to six months.
        binding: whether its units and conventions hold even for a column that the user names. No new code is binding,
            or a file that was read with `columns` before the code was known would give another panel.
    """

    pattern: str
    kind: str
    market: str | None = None
    conventions: str | None = None
    units: str = "percent"
    tenor: str | None = None
    caution: str | None = None
    binding: bool = False


_binding = functools.partial(Code, binding=True)
_cds = functools.partial(Code, kind="cds", market="", conventions="cds", units="bp")

CODES = [
    # Federal Reserve H.15: constant maturities, swaps and Eurodollar deposits
    _binding(r"RIFLGFC(?:M(?P<M>\d\d)|Y(?P<Y>\d\d))_N\.\w+", "par", "USD", IDEALISED),
    _binding(r"RIFLDIY(?P<Y>\d\d)_N\.\w+", "swap", "USD"),
    _binding(r"RILSPDEPM(?P<M>\d\d)_N\.\w+", "libor", "USD"),
    # Federal Reserve, the curve of Gürkaynak, Sack and Wright
    _binding(r"SVENY(?P<Y>\d\d)", "zero", "USD", IDEALISED),
    _binding(r"SVENPY(?P<Y>\d\d)", "par", "USD", IDEALISED),
    _binding(r"SVENF(?P<Y>\d\d)", "forward", "USD", IDEALISED),
    # The same for indexed bonds
    Code(r"TIPSY(?P<Y>\d\d)", "real", "USD", IDEALISED),
    Code(r"BKEVEN(?P<Y>\d\d)", "breakeven", "USD", IDEALISED),
    # FRED and FRED-MD
    _binding(r"[DW]?GS(?:(?P<M>\d+)MO?|(?P<Y>\d+)(?:YR)?)", "par", "USD", IDEALISED),
    _binding(r"[DWM]SWP(?P<Y>\d+)", "swap", "USD"),
    _binding(r"[DWM]ED(?P<M>[136])", "libor", "USD"),
    _binding(_CURRENCY + r"(?:(?P<M>\d+)MT?|(?P<W>\d)WK)D156N", "libor"),
    _binding(r"ICERATES1[12]00" + _CURRENCY + r"(?P<Y>\d+)Y", "swap"),
    _binding(r"THREEFY(?P<Y>\d+)", "zero", "USD", IDEALISED),
    # ECB Data Portal. Its par yields are those of bonds that pay every month.
    _binding(_ECB_CURVE.format("A", "SR"), "zero", "EUR AAA", IDEALISED),
    _binding(_ECB_CURVE.format("A", "PY"), "par", "EUR AAA", "ecb-par"),
    _binding(_ECB_CURVE.format("C", "SR"), "zero", "EUR all ratings", IDEALISED),
    _binding(_ECB_CURVE.format("C", "PY"), "par", "EUR all ratings", "ecb-par"),
    _binding(r"FM\.\w\.U2\.EUR\.RT\.MM\.EURIBOR(?:(?P<M>\d+)M|(?P<Y>1)Y)D_\.HST[AE]", "libor", "EUR"),
    # Bank of England: the titles of its workbooks, and its database's short, medium and long yields
    Code(r"UK (?:nominal|OIS|(?:commercial )?bank liability) spot curve(?:, short end)?", "zero", "GBP", IDEALISED),
    Code(r"UK instantaneous (?:nominal|OIS) forward curve(?:, short end)?", "forward", "GBP", IDEALISED),
    *(
        Code(rf"IU[DMQA]A?{letter}N{curve}", kind, "GBP", IDEALISED, tenor=tenor)
        for letter, tenor in {"S": "5Y", "M": "10Y", "L": "20Y"}.items()
        for curve, kind in {"ZC": "zero", "PY": "par"}.items()
    ),
    # Bank of Canada: its zero curve, and benchmark bonds
    Code(r"ZC(?P<hundredths>\d{1,2}(?:00|25|50|75))YR", "zero", "CAD", IDEALISED, "decimal"),
    Code(r"BD\.CDN\.(?P<Y>\d+)YR\.DQ\.YLD", "par", "CAD", IDEALISED),
    # Bundesbank: zero and par yields from its Svensson curve, and current federal bonds
    Code(_BUNDESBANK.format("ZST"), "zero", "EUR Germany", IDEALISED, caution=_ANNUAL),
    Code(_BUNDESBANK.format("ZAR"), "par", "EUR Germany", "annual-bond"),
    Code(r"BBSSY\.\w\.REN\.EUR\.A6\d\d\.000000WT(?P<Y>\d\d)(?P=Y)\.A", "par", "EUR Germany", "annual-bond"),
    # Reserve Bank of Australia: tables F17, F1 and F2
    Code(r"FZCY(?P<hundredths>\d+)D", "zero", "AUD", IDEALISED),
    Code(r"FZCF(?P<hundredths>\d+)D", "forward", "AUD", IDEALISED),
    Code(r"FIRMMOIS(?P<M>\d)D?", "ois", "AUD"),
    *(Code(rf"FIRMMBAB{30 * months}D?", "libor", "AUD", tenor=f"{months}M") for months in (1, 3, 6)),
    Code(r"FCMYGBAG(?P<Y>\d+)D?", "par", "AUD", IDEALISED),
    # France's constant maturities
    Code(
        r"(?:FM\.\w\.FR\.EUR\.FR2\.BB\.FRMOY|CNO[ -])?TEC[ _-]?(?P<Y>\d\d?)(?:\.HSTA| ans?)?",
        "par",
        "EUR France",
        "annual-bond",
    ),
    # Bloomberg
    Code(rf"(?P<market>US|EU|EE|BP|JY|SF)00(?:(?P<M>\d\d)M|0(?P<W>\d)W){_KEY}", "libor"),
    Code(rf"EUR0(?:(?P<M>\d\d)M|0(?P<W>\d)W){_KEY}", "libor", "EUR"),
    Code(rf"(?P<market>US|BP|JY|SF|CD|AD)SW(?:AP)?{_TERM}{_KEY}", "swap"),
    Code(rf"EUSA{_TERM}{_KEY}", "swap", "EUR"),
    Code(rf"USSA{_TERM}{_KEY}", "swap", "USD", "annual-360"),
    Code(rf"(?=USSO|USOSFR|EUSWE|EESWE|BPSWS|JYSO|CDSO|ADSO)(?P<market>..)(?:SO|OSFR|SW[ES]){_TERM}{_KEY}", "ois"),
    Code(rf"(?:USGG|H15T)(?:(?P<M>\d+)M|(?P<Y>\d+)YR?){_KEY}", "par", "USD", IDEALISED),
    Code(rf"GDBR(?P<Y>\d\d?){_KEY}", "par", "EUR Germany", "annual-bond"),
    Code(rf"GFRN(?P<Y>\d\d?){_KEY}", "par", "EUR France", "annual-bond"),
    Code(rf"GBTPGR(?P<Y>\d\d?){_KEY}", "par", "EUR Italy", "annual-bond"),
    Code(rf"GSPG(?P<Y>\d\d?)YR?{_KEY}", "par", "EUR Spain", "annual-bond"),
    Code(rf"GUKG(?P<Y>\d\d?){_KEY}", "par", "GBP", IDEALISED),
    Code(rf"GJGB(?P<Y>\d\d?){_KEY}", "par", "JPY", IDEALISED),
    Code(rf"GCAN(?P<Y>\d\d?)YR?{_KEY}", "par", "CAD", IDEALISED),
    Code(rf"GACGB(?P<Y>\d\d?){_KEY}", "par", "AUD", IDEALISED),
    _cds(rf"(?P<issuer>\S.*) CDS {_CONTRACT}{_KEY}"),
    # Reuters
    Code(rf"(?P<market>USD|EUR|GBP|JPY|CHF|[A-Z]{{3}}(?=\w+=)){_PERIOD}OIS{_RIC}", "ois"),
    Code(rf"(?=EUREON|EUREST|USDSROIS)(?P<market>...)(?:EON|EST|SROIS){_PERIOD}{_RIC}", "ois"),
    Code(
        rf"(?=USDSB3L|EURAB[36]E|EURIRS|GBPSB6L|JPYSB6L|CHFAB6L){_CURRENCY}(?:[AS]B\d[EL]|IRS){_PERIOD}{_RIC}", "swap"
    ),
    Code(rf"USDAM3L{_PERIOD}{_RIC}", "swap", "USD", "annual-360"),
    Code(rf"{_CURRENCY}{_PERIOD}FSR{_RIC}", "libor"),
    Code(rf"EURIBOR{_PERIOD}D{_RIC}", "libor", "EUR"),
    _cds(rf"(?P<issuer>[A-Z]+){_PERIOD}(?P<currency>US|EU)(?P<seniority>[A-Z])(?P<clause>[A-Z])=[A-Z]+"),
    *(
        Code(rf"{country}{_PERIOD}T=\w*", "par", market, "annual-bond" if "EUR" in market else IDEALISED)
        for country, market in _BENCHMARKS.items()
    ),
]
#: Columns that only annotate another: the Bundesbank's flags, and the ECB's second column of dates.
ANNOTATIONS = re.compile(r"BB\w+\..*_FLAGS|(?i:time.period)")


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
    "FRED-MD": Layout(Label(), header="", always="", sometimes="", title="^sasdate$", date_format="month-first"),
}

#: Headers that mark a long table whose other columns only describe its series, as in the ECB's CSV.
SELF_DESCRIBING = {"key", "time_period", "obs_value"}
#: Words in the headers of vendors' tables, which show that their spreads are those of standard CDS.
_CDS_HEADERS = re.compile(r"(?<![a-z])cds(?![a-z])|doc ?_?clause")

# A code stands alone, after its data set's path or in brackets after a title. FRED may add the date of a vintage.
_PATTERNS = [(rf"(?:H15/H15/|.*\()?{code.pattern}(?:_\d{{8}})?\)?", code) for code in CODES]
_PARAMETER = re.compile(
    r"(?P<ecb>(?:.*\()?yc\.b\.u2\.eur\.4f\.g_n_[ac]\.sv_c_ym\.)?(?:(?P<beta>beta|β|b)|tau|τ|t)[ _]?(?P<number>[0-3])\)?"
)


@functools.lru_cache(maxsize=20_000)
def _matched(text: str) -> tuple[Code, dict[str, str]] | None:
    found = ((code, re.fullmatch(pattern, text, re.I | re.S)) for pattern, code in _PATTERNS if len(text) < 2000)
    return next(((code, match.groupdict("")) for code, match in found if match), None)


def is_binding(text: str) -> bool:
    """Whether what `label_of` makes of the text holds even if the user names its column."""
    return (found := _matched(text)) is None or found[0].binding


def coded(text: str) -> Label | None:
    if (found := _matched(text)) is None:
        return None
    code, parts = found
    count = {name: float(parts.get(name) or 0) for name in ("Y", "M", "tenths", "hundredths")}
    months = 12 * (count["Y"] + count["tenths"] / 10 + count["hundredths"] / 100) + count["M"]
    months += " ABCDEFGHIJK".index(parts.get("letter", "").upper() or " ")
    tenor = parts["W"].upper().replace("S", "1") + "W" if parts.get("W") else f"{months:.0f}M" if parts else code.tenor
    market = parts.get("market", code.market or "").upper()
    market = code.market or _MARKETS.get(market, market)
    usual = f"{market.lower()}-swap"
    conventions = code.conventions or (usual if usual in CONVENTIONS else IDEALISED)
    variants = frozenset((name, "", parts[name]) for name in labels.VARIANTS if parts.get(name))
    named = code.kind, tenor, parts.get("issuer"), code.units, market
    return Label(*named, conventions=conventions, variants=variants, caution=code.caution)


def label_of(text: str) -> Label | None:
    """The meaning of a header, as a publisher's code or else as words."""
    return coded(text) or labels.parse(text)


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
            and any(re.search(layout.title, labels.folded(text)) for text in [*headers, *title])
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
