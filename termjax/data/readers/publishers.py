"""What publishers' files mean. To add a publisher, add rows to `CODES`, `RELEASES` or `LAYOUTS`."""

import functools
import re
from typing import NamedTuple

from termjax.data.meaning import CONTINUOUS, PRICE
from termjax.data.readers import labels
from termjax.data.readers.labels import Label, Lag
from termjax.instruments.conventions import CONVENTIONS, IDEALISED

_CURRENCY = "(?P<market>USD|EUR|GBP|JPY|CHF)"
_ECB_CURVE = r"YC\.B\.U2\.EUR\.4F\.G_N_{}\.SV_C_YM\.{}_(?:(?P<Y>\d+)Y)?(?:(?P<M>\d+)M)?"
_ECB_MEAN = r"FM\.(?:(?P<mean>[MQA])(?=\S*HSTA)|\w)\."
_BUNDESBANK = r"BBSIS\.\w\.I\.{}\.ZI\.EUR\.S1311\.B\.A604\.R(?:(?P<Y>\d\d)XX|00(?P<tenths>5)X)\.R\.A\.A\._Z\._Z\.A"
_INDEXED_PAR = (
    "Constant-maturity indexed yields and their breakevens are par yields, and are read as zero yields, which differ "
    "where the curve is steep. The Board's fitted curve (TIPSY) has zero yields."
)
# The letter by which H.15, FRED and the Bank of England mark an average.
_AVERAGES = {"W": "week", "M": "month", "Q": "quarter", "A": "year"}
_H15 = r"_N\.(?:(?P<mean>[WMQA])|\w)\w*"
_FRED = r"(?:D|(?P<mean>[WM]))"
# The Swedish, Danish, Norwegian and Czech overnight swaps count Actual/360, as the euro's do.
_OVERNIGHT = dict.fromkeys(("SEK", "DKK", "NOK", "CZK"), "eur-swap") | dict.fromkeys(("CAD", "AUD", "NZD"), IDEALISED)
# Bloomberg writes months as the letters A to K, after any years, and weeks with a Z. A source may follow.
_TERM = r"(?:(?P<W>[123])Z|(?=[\dA-K])(?P<Y>[1-9]\d?)?(?P<letter>[A-K])?)"
KEY = r"(?:(?:[ _.][A-Z]{3,4})?[ _.](?:Curncy|Index|Corp|Govt))?"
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
            Others may give the `market`, the `issuer` and any of `labels.VARIANTS`. A group `mean` marks averages, and
            `daily` says that those of `averaged` are none.
        conventions: by default those of the market's swaps, if it is known. Idealised par yields are semiannual, or
            simple up to six months.
        compounding: that of a zero yield or a forward rate.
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
    compounding: str = CONTINUOUS
    averaged: str | None = None


_binding = functools.partial(Code, binding=True)
_rba = functools.partial(Code, market="AUD", conventions=IDEALISED, averaged="month")
_indexed = functools.partial(Code, market="USD", conventions=IDEALISED, caution=_INDEXED_PAR)
_cds = functools.partial(Code, kind="cds", market="", conventions="cds", units="bp")

CODES = [
    # Federal Reserve H.15: constant maturities, swaps and Eurodollar deposits
    _binding(r"RIFLGFC(?:M(?P<M>\d\d)|Y(?P<Y>\d\d))" + _H15, "par", "USD", IDEALISED),
    _binding(r"RIFLDIY(?P<Y>\d\d)" + _H15, "swap", "USD"),
    _binding(r"RILSPDEPM(?P<M>\d\d)" + _H15, "libor", "USD"),
    _indexed(r"RIFLGFCY(?P<Y>\d\d)_XII" + _H15, "real"),
    # Federal Reserve, the curve of Gürkaynak, Sack and Wright
    _binding(r"SVENY(?P<Y>\d\d)", "zero", "USD", IDEALISED),
    _binding(r"SVENPY(?P<Y>\d\d)", "par", "USD", IDEALISED),
    _binding(r"SVENF(?P<Y>\d\d)", "forward", "USD", IDEALISED),
    # The same for indexed bonds
    Code(r"TIPSY(?P<Y>\d\d)", "real", "USD", IDEALISED),
    Code(r"BKEVEN(?P<Y>\d\d)", "breakeven", "USD", IDEALISED),
    # FRED and FRED-MD
    _binding(_FRED + r"GS(?:(?P<M>\d+)MO?|(?P<Y>\d+)(?:YR)?)", "par", "USD", IDEALISED),
    _binding(r"GS(?:(?P<M>\d+)MO?|(?P<Y>\d+)(?:YR)?)", "par", "USD", IDEALISED, averaged="month"),
    _binding(_FRED + r"SWP(?P<Y>\d+)", "swap", "USD"),
    _binding(_FRED + r"ED(?P<M>[136])", "libor", "USD"),
    _indexed(r"(?:(?P<daily>D)|(?P<mean>W))?FII(?P<Y>\d+)", "real", averaged="month"),
    _indexed(r"T(?P<Y>\d+)YIE(?P<mean>M)?", "breakeven"),
    _binding(_CURRENCY + r"(?:(?P<M>\d+)MT?|(?P<W>\d)WK)D156N", "libor"),
    _binding(r"ICERATES1[12]00" + _CURRENCY + r"(?P<Y>\d+)Y", "swap"),
    _binding(r"THREEFY(?P<Y>\d+)", "zero", "USD", IDEALISED),
    # ECB Data Portal. Its par yields are those of bonds that pay every month.
    _binding(_ECB_CURVE.format("A", "SR"), "zero", "EUR AAA", IDEALISED),
    _binding(_ECB_CURVE.format("A", "PY"), "par", "EUR AAA", "ecb-par"),
    _binding(_ECB_CURVE.format("C", "SR"), "zero", "EUR all ratings", IDEALISED),
    _binding(_ECB_CURVE.format("C", "PY"), "par", "EUR all ratings", "ecb-par"),
    _binding(_ECB_MEAN + r"U2\.EUR\.RT\.MM\.EURIBOR(?:(?P<M>\d+)M|(?P<Y>1)Y)D_\.HST[AE]", "libor", "EUR"),
    # Bank of England: the titles of its workbooks, and its database's short, medium and long yields
    Code(r"UK (?:nominal|OIS|(?:commercial )?bank liability) spot curve(?:, short end)?", "zero", "GBP", IDEALISED),
    Code(r"UK instantaneous (?:nominal|OIS) forward curve(?:, short end)?", "forward", "GBP", IDEALISED),
    Code(r"UK implied real spot curve(?:, short end)?", "real", "GBP", IDEALISED),
    Code(r"UK implied inflation spot curve(?:, short end)?", "breakeven", "GBP", IDEALISED),
    *(
        Code(rf"IU(?:(?P<mean>[MQA])A|[DMQA]A?){letter}{curve}", kind, "GBP", IDEALISED, tenor=tenor)
        for letter, tenor in {"S": "5Y", "M": "10Y", "L": "20Y"}.items()
        for curve, kind in {"NZC": "zero", "NPY": "par", "RZC": "real", "IZC": "breakeven"}.items()
    ),
    # Bank of Canada: its zero curve, and benchmark bonds
    Code(r"ZC(?P<hundredths>\d{1,2}(?:00|25|50|75))YR", "zero", "CAD", IDEALISED, "decimal"),
    Code(r"BD\.CDN\.(?P<Y>\d+)YR\.DQ\.YLD", "par", "CAD", IDEALISED),
    # Bundesbank: zero and par yields from its Svensson curve, and current federal bonds
    Code(_BUNDESBANK.format("ZST"), "zero", "EUR Germany", IDEALISED, compounding="annual"),
    Code(_BUNDESBANK.format("ZAR"), "par", "EUR Germany", "annual-bond"),
    Code(r"BBSSY\.\w\.REN\.EUR\.A6\d\d\.000000WT(?P<Y>\d\d)(?P=Y)\.A", "par", "EUR Germany", "annual-bond"),
    # Reserve Bank of Australia: tables F17, F1 and F2. The monthly tables' codes lack the D
    Code(r"FZCY(?P<hundredths>\d+)D", "zero", "AUD", IDEALISED),
    Code(r"FZCF(?P<hundredths>\d+)D", "forward", "AUD", IDEALISED),
    Code(r"FZCD(?P<hundredths>\d+)D", "zero", "AUD", IDEALISED, compounding=PRICE),
    _rba(r"FIRMMOIS(?P<M>\d)(?P<daily>D)?", "ois"),
    *(_rba(rf"FIRMMBAB{30 * months}(?P<daily>D)?", "libor", tenor=f"{months}M") for months in (1, 3, 6)),
    _rba(r"FCMYGBAG(?P<Y>\d+)(?P<daily>D)?", "par"),
    # France's constant maturities
    Code(
        rf"(?:{_ECB_MEAN}FR\.EUR\.FR2\.BB\.FRMOY|CNO[ -])?TEC[ _-]?(?P<Y>\d\d?)(?:\.HSTA| ans?)?",
        "par",
        "EUR France",
        "annual-bond",
    ),
    # Bloomberg
    Code(rf"(?P<market>US|EU|EE|BP|JY|SF)00(?:(?P<M>\d\d)M|0(?P<W>\d)W){KEY}", "libor"),
    Code(rf"EUR0(?:(?P<M>\d\d)M|0(?P<W>\d)W){KEY}", "libor", "EUR"),
    Code(rf"(?P<market>US|BP|JY|SF|CD|AD)SW(?:AP)?{_TERM}{KEY}", "swap"),
    Code(rf"EUSA{_TERM}{KEY}", "swap", "EUR"),
    Code(rf"USSA{_TERM}{KEY}", "swap", "USD", "annual-360"),
    Code(rf"(?=USSO|USOSFR|EUSWE|EESWE|BPSWS|JYSO|CDSO|ADSO)(?P<market>..)(?:SO|OSFR|SW[ES]){_TERM}{KEY}", "ois"),
    Code(rf"(?:USGG|H15T)(?:(?P<M>\d+)M|(?P<Y>\d+)YR?){KEY}", "par", "USD", IDEALISED),
    Code(rf"GDBR(?P<Y>\d\d?){KEY}", "par", "EUR Germany", "annual-bond"),
    Code(rf"GFRN(?P<Y>\d\d?){KEY}", "par", "EUR France", "annual-bond"),
    Code(rf"GBTPGR(?P<Y>\d\d?){KEY}", "par", "EUR Italy", "annual-bond"),
    Code(rf"GSPG(?P<Y>\d\d?)YR?{KEY}", "par", "EUR Spain", "annual-bond"),
    Code(rf"GUKG(?P<Y>\d\d?){KEY}", "par", "GBP", IDEALISED),
    Code(rf"GJGB(?P<Y>\d\d?){KEY}", "par", "JPY", IDEALISED),
    Code(rf"GCAN(?P<Y>\d\d?)YR?{KEY}", "par", "CAD", IDEALISED),
    Code(rf"GACGB(?P<Y>\d\d?){KEY}", "par", "AUD", IDEALISED),
    _cds(rf"(?P<issuer>\S.*) CDS {_CONTRACT}{KEY}"),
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
#: Macro series, by their codes at FRED and the ECB. Each lag is near the longest that is usual, shutdowns apart.
RELEASES = {
    r"CPI(AUC|LFE|APP|TRN|MED|ULF|ENG|UFD)(SL|NS)|CU[SU]R0000\w+|PPI(ACO|CMM|FIS)|WPS\w+": Label(lag=Lag(20)),
    r"ICP\.M\..*|CP0000\w+M086NEST": Label(lag=Lag(24)),
    r"PCE(PI|PILFE|C96)?|D\w{4}3M086SBEA|W875RX1": Label(lag=Lag(35)),
    r"UNRATE|PAYEMS|MANEMP|CE16OV|CLF16OV|UEMP\w+|CES\d{10}|AWHMAN": Label(lag=Lag(10)),
    r"INDPRO|IP(FINAL|MAT|MANSICS|CONGD|BUSEQ)|TCU|CUMFNS": Label(lag=Lag(18)),
    r"HOUST\w{0,2}|PERMIT\w{0,2}|RSAFS|RETAILx": Label(lag=Lag(21)),
    r"CFNAI(MA3)?|M[12]SL": Label(lag=Lag(28)),
    r"GDP(C1|DEF|CTPI)|A191RL1Q225SBEA": Label(lag=Lag(31, "quarter")),
    r"FEDFUNDS|TB[36]MS": Label(averaged="month"),
}
#: The same by a word in a series' header or in its name.
_PRICE_INDICES = {"cpi": Label(lag=Lag(20)), "hicp": Label(lag=Lag(24)), "rpi": Label(lag=Lag(24))}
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
# It may also add how it transformed a series, as in CPIAUCSL_PC1.
_RELEASES = [
    (re.compile(rf"(?:.*\()?(?:{pattern})(?:_(?:PC[1AH]|CH[1G]|CC[AH]|LOG))?(?:_\d{{8}})?\)?", re.I), label)
    for pattern, label in RELEASES.items()
]
_PARAMETER = re.compile(
    r"(?:(?P<ecb>(?:.*\()?yc\.b\.u2\.eur\.4f\.g_n_[ac]\.sv_c_ym\.)|(?P<bundesbank>bbsis\.\w\.i\.zst\.))?"
    r"(?:(?P<beta>beta|β|b)|tau|τ|t)[ _]?(?P<number>[0-3])(?(bundesbank)\.eur\.s1311\.[\w.]+\.a|\)?)"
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
    tenor = f"{months:.0f}M" if count.keys() & parts.keys() else code.tenor
    tenor = parts["W"].upper().replace("S", "1") + "W" if parts.get("W") else tenor
    market = parts.get("market", code.market or "").upper()
    market = code.market or _MARKETS.get(market, market)
    usual = f"{market.lower()}-swap"
    conventions = code.conventions or (usual if usual in CONVENTIONS else None)
    variants = frozenset((name, "", parts[name]) for name in labels.VARIANTS if parts.get(name))
    named = code.kind, tenor, parts.get("issuer"), code.units, market
    averaged = _AVERAGES.get(parts.get("mean", "").upper(), None if parts.get("daily") else code.averaged)
    compounding = code.compounding if labels.is_compounded(code.kind) else None
    label = Label(*named, conventions=conventions, variants=variants, caution=code.caution)
    return label.over(Label(compounding=compounding, averaged=averaged)).by("publisher")


def published(*texts: str) -> Label:
    """What a code says of its numbers and their dates, which may hold whatever the user calls its series."""
    for text in filter(None, texts):
        if label := coded(text):
            return label.only("units", "compounding", "averaged", "caution")
        if label := next((own for pattern, own in _RELEASES if pattern.fullmatch(text[:500])), None):
            return label.by("publisher")
    return Label()


def price_index(text: str) -> Label:
    said = re.findall(r"[a-z]+", labels.folded(text))
    is_forecast = re.search(r"expect|forecast|survey|lag", text, re.I)
    return next((_PRICE_INDICES[w].by("name") for w in said if w in _PRICE_INDICES and not is_forecast), Label())


def usual_conventions(label: Label) -> str | None:
    """Those of a ticker's currency, where it has no conventions of its own name."""
    return _OVERNIGHT.get(label.market or "") if label.kind == "ois" and label.origin("kind") == "publisher" else None


def label_of(text: str) -> Label | None:
    """The meaning of a header, as a publisher's code or else as words."""
    return coded(text) or labels.parse(text)


def parameter_named(text: str) -> tuple[str, Label] | None:
    """Which of Svensson's parameters a text names, and what any known publisher says of the curve's rates."""
    if not (match := _PARAMETER.fullmatch(labels.folded(text))):
        return None
    compounding = CONTINUOUS if match["ecb"] else "annual" if match["bundesbank"] else None
    label = Label(units=compounding and "percent", compounding=compounding).by("publisher")
    return ("beta" if match["beta"] else "tau") + match["number"], label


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
        return layout.label.by("publisher")
    return Label("cds", conventions="cds") if label.is_spread and _CDS_HEADERS.search(headers) else Label()
