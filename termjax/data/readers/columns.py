"""What each column of a table holds: dates, quotes, or a part of the name of the quotes on its row."""

import dataclasses
import re
from collections.abc import Callable

from termjax.data.readers import fields, labels, naming, notes, numbers, prose, publishers, statements
from termjax.data.readers.dates import is_date, is_written_date
from termjax.data.readers.grid import quoted
from termjax.data.readers.labels import BARE, Label
from termjax.data.readers.options import COUNTS, TERM_ROLES, Options
from termjax.data.readers.swaptions import SWAPTIONS
from termjax.data.readers.table import Table, role_of, words
from termjax.errors import InputError, listing
from termjax.instruments.kinds import is_contract
from termjax.instruments.options import stem_of

_MATURITY = re.compile(r"\b(maturity|mat|expiry|expiration)\b|\d.* end\b")
_OTHER_DATES = re.compile(rf"{_MATURITY.pattern}|\b(end|termination|imm|settle(ment)?|effective|start|payment|roll)\b")
_VARIANT_VALUES = {name: re.compile(values, re.I).fullmatch for name, (_, values) in labels.VARIANTS.items()}
_NAMES_TENOR = {"instrument", "tenor", *COUNTS}
_COUNTED = re.compile(r"\b(?:(?P<years>years?|yrs?|y|jahren?|años|anos|年)|(?P<months>months?|m)|(?P<days>days?|d))\b")
_COUPON = re.compile(r"(running|fixed|cds)? ?(coupon|cpn)( (rate|bps?|in bps?|percent))?")


@dataclasses.dataclass
class Columns:
    """Columns by their use. A wide table has no `keys`, or only an issuer; a long one has its tenors there."""

    quotes: dict[int, Label] = dataclasses.field(default_factory=dict)
    keys: dict[int, str] = dataclasses.field(default_factory=dict)
    #: Columns of loss rates, recovery rates or lower bounds, and which they are.
    terms: dict[int, str] = dataclasses.field(default_factory=dict)
    #: The date column of each column of quotes or terms.
    dates: dict[int, int] = dataclasses.field(default_factory=dict)
    left_out: list[int] = dataclasses.field(default_factory=list)
    #: Those that the user has named as instruments.
    mapped: set[int] = dataclasses.field(default_factory=set)
    #: Those that the user has left out, by other means than their header.
    skipped: set[int] = dataclasses.field(default_factory=set)
    #: Whether the names of the quotes come from anywhere but the header and the keys.
    is_inferred: bool = False


def classify(table: Table, options: Options) -> Columns:
    found = Columns()
    given_dates, samples = _by_header(table, found, options)
    dated = [column for column, sample in samples.items() if _holds_dates(table.headers[column], sample)]
    if not dated and words(table.headers[0]) != "year":
        dated = [0] * _mostly(lambda text: is_date(text, counts=True), samples.get(0, []))
    undated = {column: samples[column] for column in sorted(samples.keys() - dated)}
    _find_keys(table, undated, found, options)
    _find_quotes(table, undated, found, options)

    named = {column: notes.completed(table, column, label, options) for column, label in found.quotes.items()}
    named = notes.with_issuers(table, named, options)
    found.skipped |= {c for c, label in named.items() if _skips([text for *_, text in label.variants], options)}
    found.quotes = {column: label for column, label in named.items() if column not in found.skipped}
    if not found.is_inferred:
        notes.question(table, found.quotes)
    of_contract = _OTHER_DATES if any(_rank(table.headers[column]) == 0 for column in dated) else _MATURITY
    quoted_on = [column for column in dated if not of_contract.search(words(table.headers[column]))] or dated
    found.dates = _pair(table, given_dates or quoted_on, sorted([*found.quotes, *found.terms]))

    if not publishers.SELF_DESCRIBING.issubset(map(labels.folded, table.headers)):
        used = {*found.quotes, *found.skipped, *found.dates.values()}
        used |= {c for c, role in found.keys.items() if role not in labels.VARIANTS or _skips(samples[c], options)}
        used |= {column for column in samples if publishers.ANNOTATIONS.fullmatch(table.headers[column])}
        found.left_out = [column for column in samples if column not in used]
    return found


def _find_quotes(table: Table, samples: dict[int, list[str]], found: Columns, options: Options) -> None:
    rest = {column: sample for column, sample in samples.items() if column not in found.keys}
    free = [column for column, sample in rest.items() if not sample or _mostly(numbers.is_number, sample)]
    coupons = [column for column in samples if _COUPON.fullmatch(words(table.headers[column]))]
    if not _NAMES_TENOR & set(found.keys.values()):
        _name_columns(table, found, free, options)
    elif not found.quotes:
        again = [column for column in free if _restates_tenor(table, column, found, options)] if len(free) > 1 else []
        found.skipped |= set() if again == free else set(again)
        rest = {column: sample for column, sample in rest.items() if column not in found.skipped}
        found.quotes = _contracts(table, rest, coupons, options) or _values(table, rest, options)
    kinds = [options.kind, *(label.kind for label in found.quotes.values())]
    if coupons and "coupon" not in found.keys.values() and any(is_contract(kind or "") for kind in kinds):
        found.keys[coupons[0]] = "coupon"
    if not (found.quotes or found.terms):
        raise _no_series(table, free, options)


def _by_header(table: Table, found: Columns, options: Options) -> tuple[list[int], dict[int, list[str]]]:
    """Enter what the user and the header say. Return the user's columns of dates, and a sample of each open one."""
    targets = [options.target(header, column, table.above(column)) for column, header in enumerate(table.headers)]
    # A user who names some of a vendor's tickers has chosen among them.
    chosen = any(
        isinstance(to, Label) and not publishers.is_binding(text)
        for to, text in zip(targets, table.headers, strict=True)
    )
    # A list of tenors overrules headers that are in doubt.
    doubts = {label.doubt for label in map(publishers.label_of, table.headers) if label}
    is_listed = options.listed and doubts & {"y", "padded", "mois"}
    dates, samples = [], {}
    for column, (header, target) in enumerate(zip(table.headers, targets, strict=True)):
        is_known = publishers.is_binding(header) or not (chosen or isinstance(target, Label))
        label = options.label_of(header) if is_known else None
        if isinstance(target, Label) or target == "value":
            own = label or Label(units=labels.unit_within(header))
            kept = own.only("units", "conventions")
            found.quotes[column] = target.over(kept) if isinstance(target, Label) else own
            found.mapped |= {column} if isinstance(target, Label) else set()
        elif target == "date":
            dates.append(column)
        elif target in TERM_ROLES:
            found.terms[column] = target
        elif target is not None:
            found.keys |= {} if target == "skip" else {column: target}
        elif label and label.tenor and not is_listed and not _holds_dates(header, table.first_cells(column)):
            found.quotes[column] = label
        elif (sample := table.sample(column)) or header:
            samples[column] = sample
    return dates, samples


def _name_columns(table: Table, found: Columns, free: list[int], options: Options) -> None:
    """In a wide table. Columns that the user gave only as `value` still need their names."""
    values = [column for column, label in found.quotes.items() if not label.tenor]
    # Beside `UK 5Y`, the header `US 5Y` is an issuer's too.
    credit = [c for c, label in found.quotes.items() if not label.issuer and naming.is_credit(label, options)]
    issuers = [c for c in (*credit, *free) if (said := prose.read(table.headers[c])) and said.issuer and said.tenor]
    if found.quotes and set(found.quotes) < set(issuers):
        found.quotes = naming.in_prose(table, sorted(issuers), options)
    elif named := naming.beside_3m(table, sorted([*found.quotes, *free]), options) if not found.mapped else {}:
        found.quotes, found.is_inferred = named, True
    elif len(values) < len(found.quotes):
        mapped = {column: found.quotes.pop(column) for column in found.mapped}
        found.quotes = fields.one_of_each(table, found.quotes, free, values) | mapped
    elif named := naming.elsewhere(table, values or free, options):
        found.is_inferred = True
        found.quotes = {column: label.over(found.quotes.get(column, Label())) for column, label in named.items()}
        found.skipped = set(free) - set(named) if options.listed else set()
    elif values:
        raise _no_series(table, values, options)


def _skips(texts: list[str], options: Options) -> bool:
    return any(options.target(text) == "skip" for text in texts)


def _mostly(test: Callable[[str], object], sample: list[str]) -> bool:
    return 2 * sum(bool(test(text)) for text in sample) > len(sample)


def _holds_dates(header: str, sample: list[str]) -> bool:
    if role_of(header) == "date":
        return any(is_date(text, counts=True) for text in sample)
    if _MATURITY.search(words(header)):
        return _mostly(lambda text: is_date(text, counts=text.isdigit() and len(text) > 4), sample)
    return _mostly(is_written_date, sample)


def _find_keys(table: Table, samples: dict[int, list[str]], found: Columns, options: Options) -> None:
    """Each part of a name comes from one column: the user's, or else the first whose header or content shows it."""
    wide = any(label.tenor for label in found.quotes.values())
    roles = {column: _key_role(table.headers[column], sample, wide, options) for column, sample in samples.items()}
    tenors = [column for column, role in roles.items() if role == "tenor"]
    expiries = [column for column in tenors if re.search(r"\b(expir|option)", words(table.headers[column]))]
    if len(tenors) == 2 and len(expiries) == 1 and stem_of(str(options.option_kind)) in SWAPTIONS:
        roles[expiries[0]] = found.keys[expiries[0]] = "expiry"
    for wanted in ("instrument", "tenor", *COUNTS, "kind", "issuer", "units", "compounding"):
        for column, role in roles.items():
            if role == wanted and not (_NAMES_TENOR if role in _NAMES_TENOR else {role}) & set(found.keys.values()):
                found.keys[column] = role
    for column, sample in samples.items():
        if role := _variant_in(table.headers[column], sample) or ("filter" if _skips(sample, options) else None):
            found.keys.setdefault(column, role)
    if wide or _NAMES_TENOR & set(found.keys.values()):
        return
    for column, sample in samples.items():
        if role_of(table.headers[column]) == "tenor" and _mostly(numbers.is_number, sample):
            bare = [text for text in table.cells(column, table.rows).unique().to_pylist() if BARE.fullmatch(text)]
            if not (period := naming.period_of(table, options) or naming.likely_period(table, bare or ["0"])):
                raise InputError(
                    f"{table.grid.name}: the tenors in {table.column_name(column)} have no unit. "
                    f'Give `--column "{table.headers[column]}=years"`, or the same with months, days or '
                    "business-days."
                )
            found.keys[column] = period
            return


def _variant_in(header: str, sample: list[str]) -> str | None:
    """The way in which a column tells different contracts apart, by its header or else by its values."""
    shown = (name for name, is_value in _VARIANT_VALUES.items() if _mostly(is_value, sample[:9]))
    return notes.variant_headed(header) or next(shown, None)


def _key_role(header: str, sample: list[str], wide: bool, options: Options) -> str | None:
    named = role_of(header)
    meanings = [options.target(text) or options.label_of(text) for text in sample]
    known = [meaning for meaning in meanings if isinstance(meaning, Label)]
    if not wide:
        if any(label.tenor and label.kind for label in known) or labels.folded(header) == "key":
            return "instrument"
        if any(label.tenor for label in known):
            return "tenor"
        if statements.in_business_days(header, True) and not re.match(r"\D{0,2}\d", header):
            return "business-days"
        if named == "tenor" or words(header) in ("years", "months", "days"):
            period = _COUNTED.search(words(header))
            return period and period.lastgroup
    if re.fullmatch(r"compounding( \w+)?", words(header)):
        return "compounding"
    # A ticker may happen to spell a kind, as SPOT and PAR do.
    if named != "issuer" and any(label.kind and not label.tenor for label in known):
        return "kind"
    return named if named in ("issuer", "units") and sample else None


def _restates_tenor(table: Table, column: int, found: Columns, options: Options) -> bool:
    """Whether a column of a long table has the tenors again, in years, months or days."""
    header = table.headers[column]
    if role_of(header) == "tenor" and _COUNTED.search(words(header)):
        return True
    key, role = next(pair for pair in found.keys.items() if pair[1] in _NAMES_TENOR)
    rows, ratios = table.rows[:: len(table.rows) // 97 + 1], {}
    for tenor, text in zip(*(table.cells(own, rows).to_pylist() for own in (key, column)), strict=True):
        label = options.label_of(labels.tenor_of(tenor, role) if role in COUNTS and BARE.fullmatch(tenor) else tenor)
        if BARE.fullmatch(text) and label and label.tenor and labels.years_in(label) > 0.2:
            ratios[tenor, text] = float(text.replace(",", ".")) / labels.years_in(label)
    is_close = any(all(abs(ratio / count - 1) < 0.05 for ratio in ratios.values()) for count in (1, 12, 52, 252, 365))
    return is_close and len({tenor for tenor, _ in ratios}) > 2 and not (labels.parse(header) or Label()).kind


def _contracts(table: Table, samples: dict[int, list[str]], coupons: list[int], options: Options) -> dict[int, Label]:
    """In a long table, the one column of standard CDS' quotes that is asked for. The others restate it."""
    named = {column: options.requested(table.headers[column], None) for column in samples if column not in coupons}
    found = {column: label for column, label in named.items() if label and is_contract(str(label.kind))}
    if len(found) > 1:
        raise InputError(f"{table.grid.name} has several forms of quote. Choose `--kind upfront` or conventional.")
    if not found and is_contract(options.kind or ""):
        return _values(table, {column: samples[column] for column in named}, options)
    return found


def _values(table: Table, samples: dict[int, list[str]], options: Options) -> dict[int, Label]:
    """The quotes of a long table: a column for each kind, or else the one column that is plainly the value."""
    headers = {column: table.headers[column] for column, sample in samples.items() if sample}
    meanings = {c: labels.parse(h) or options.requested(h, publishers.label_of(h)) for c, h in headers.items()}
    headed = [column for column in meanings if table.headers[column] or table.header_row is None]
    numeric = [column for column in headed if any(map(numbers.is_number, samples[column]))]
    plain = {column: label for column in numeric if (label := meanings[column])}
    if len(plain) == 1 or (plain and len({label.kind for label in plain.values()} - {None}) == len(plain)):
        return plain
    if len(numeric) == 1:
        return {numeric[0]: Label(units=labels.unit_within(table.headers[numeric[0]]))}
    if not numeric:
        raise InputError(f"{table.grid.name} has no column of numbers beside its tenors.")
    raise fields.several_values(table, sorted(numeric, key=lambda c: not labels.unit_within(table.headers[c])))


def _repeating(table: Table, free: list[int]) -> int | None:
    """A column of numbers that goes round the same few values, while a column of dates stands still."""
    counts = [len(table.cells(column, table.rows).unique()) for column in range(len(table.headers))]
    dated = [column for column in range(len(counts)) if _mostly(is_date, table.first_cells(column))]
    rows_a_date = len(table.rows) / counts[dated[0]] if dated else 1
    fitting = [column for column in free if 1 < counts[column] <= 2 * rows_a_date]
    return min(fitting, key=counts.__getitem__) if fitting and len(free) > 1 and rows_a_date >= 2 else None


def _no_series(table: Table, free: list[int], options: Options) -> InputError:
    """With the one option that would name all its columns of numbers."""
    names = [table.title(column) or f"#{column + 1}" for column in free] or list(filter(None, table.headers[1:]))
    ranks = {name: fields.rank_of(name) for name in names}
    example = ",".join(["3M", "1Y", "10Y"][: len(free)]) + ",..." * (len(free) > 3)
    remedy = f"List their tenors in order, as in `--maturities {example}`"
    if len(free) < 2 or None not in ranks.values():
        remedy = "Give the tenor, as in `--maturities 5Y`"
    elif naming.is_credit(Label(), options) and table.header_row is not None:
        remedy = "If they are issuers, give their tenor, as in `--maturities 5Y`"
    if (tenors := _repeating(table, free)) is not None:
        return InputError(
            f"{table.grid.name} has several rows for each date, and {table.column_name(tenors)} seems to hold their "
            f'tenors. If so, give `--column "#{tenors + 1}=years"`, or the same with months, days or business-days.'
        )
    likely = min(names, key=lambda name: ranks[name] or 0, default="#2")
    if options.guesses_futures and len(free) == 1:
        remedy = f'If it is the overnight fixing, give `--column "{likely}=overnight"`'
    return InputError(
        f"{table.grid.name}: no column names an instrument or a tenor, among {listing(map(quoted, names), 8)}. "
        f'{remedy}. Or say what one holds, as in `--column "{likely}=swap_5Y"`.'
    )


def _rank(header: str) -> int:
    """How surely a column of dates holds those of the quotes, from 0 down to 2."""
    if re.fullmatch(r"(dates?|observation date)( \d+)?", words(header)):
        return 0
    return 1 if not header or role_of(header) == "date" or ((own := publishers.label_of(header)) and own.tenor) else 2


def _pair(table: Table, dated: list[int], series: list[int]) -> dict[int, int]:
    """Vendors put a column of dates before each series, and the dates on one row need not agree."""
    if not dated:
        raise InputError(
            f"{table.grid.name}: found no column of dates. Write them in one column as YYYY-MM-DD, "
            f'or name it, as in `--column "#1=date"`.'
        )
    ranks = {column: _rank(table.headers[column]) for column in dated}
    best = [column for column in dated if ranks[column] == min(ranks.values())]
    pairs, current, previous = {}, best[0], -1
    for column in series:
        before = [other for other in dated if previous < other < column]
        if previous < 0:
            before = [other for other in before if other in best] or before or best
        elif any(ranks[other] < 2 for other in before):
            before = [other for other in before if ranks[other] == min(map(ranks.__getitem__, before))]
        # An unexplained column of dates among the series may be theirs, or only a remark.
        elif before:
            before = [current, *before]
        if any(table.sample(other) != table.sample(before[0]) for other in before[1:]):
            raise InputError(
                f"{table.grid.name}: the dates may be in {' or '.join(map(table.column_name, before))}. "
                f'Choose, as in `--column "#{before[0] + 1}=date"`.'
            )
        current, previous = before[0] if before else current, column
        pairs[column] = current
    return pairs
