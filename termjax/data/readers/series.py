"""The series in a table, wide or long, each with what the file says about it."""

import collections
import dataclasses
import unicodedata
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.data.meaning import CONTINUOUS, Meaning
from termjax.data.readers import fields, labels, notes, numbers, publishers, statements
from termjax.data.readers.columns import Columns
from termjax.data.readers.grid import UnreadableCell, check_limit, distinct, quoted
from termjax.data.readers.labels import ASPECTS, Label, Lag, is_compounded
from termjax.data.readers.options import COUNTS, TERM_ROLES, Options
from termjax.data.readers.table import Table, words
from termjax.data.units import DIVISORS
from termjax.errors import InputError, listing, warn
from termjax.instruments import Instrument
from termjax.instruments.contracts import coupon_in_bp
from termjax.instruments.options import OPTIONS, STARTING_LATER, stem_of


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """Numbers as they were written, without the gaps, and where they were."""

    table: Table
    column: int
    #: The header or the keys, for messages.
    title: str
    rows: np.ndarray
    dates: np.ndarray
    numbers: np.ndarray
    #: The divisor of a unit that is written in the cell itself, or else NaN.
    divisors: np.ndarray
    label: Label
    #: What the look of the table and the words around it suggest, which the user may overrule.
    presumed: Label = dataclasses.field(default_factory=Label)
    #: Which of a panel's terms by date it is, if it is no quote.
    term: str | None = None


class Quotes(NamedTuple):
    instrument: Instrument
    #: In decimals, and continuously compounded where its kind is.
    values: np.ndarray
    source: Series
    label: Label

    @property
    def meaning(self) -> Meaning:
        label, lag = self.label, self.label.lag or Lag(0)
        compounding = label.compounding or CONTINUOUS if is_compounded(label.kind) else None
        origins = tuple((aspect, origin) for aspect in ASPECTS if (origin := label.origin(aspect)))
        source = f"{self.source.table.grid.name}: {self.source.title}"
        timing = label.averaged, lag.days, lag.period if lag.days else None
        return Meaning(source, label.units, compounding, *timing, origins)


def titles_of(several: list[Series]) -> str:
    """For a message about the first one's table."""
    return listing((quoted(series.title) for series in several if series.table is several[0].table), 6)


def extract(
    table: Table, found: Columns, options: Options, taken: Collection[int] = ()
) -> tuple[list[Series], list[Series]]:
    """The series of quotes, and those of loss rates and lower bounds. Columns that are `taken` are read elsewhere."""
    check_limit("series", len(found.quotes), table.grid.name)
    title = Label(units=table.stated_unit).by("title")
    quotes: list[Series] = []
    terms: list[Series] = []
    left_out = [_name(table, column) for column in found.left_out if column not in taken]
    empty, instant = [], []
    for date_column in sorted(set(found.dates.values())):
        members = [column for column, its in found.dates.items() if its == date_column]
        rows, dates = table.dated(date_column, members, options)
        for series in _block(table, found, members, rows, dates, title, options):
            if series.column in found.terms:
                terms.append(series)
            elif not series.label.tenor:
                left_out.append(quoted(series.title))
            elif not labels.years_in(series.label):
                instant.append(quoted(series.title))
            elif len(series.rows):
                quotes.append(series)
            else:
                empty.append(quoted(series.title))
    empty += [_name(table, column) for column in found.terms if all(one.column != column for one in terms)]
    has_kind = options.kind or any(one.label.kind or one.label.possible or one.presumed.kind for one in quotes)
    kindless = (options.withheld or options.unasked) and not has_kind
    if (not quotes or kindless) and (found.quotes or not terms):
        raise InputError(
            f"{table.grid.name} has no quotes in {listing(empty)}."
            if empty
            else f"{table.grid.name}: none of {listing(left_out + instant, 8)} is known as an instrument. "
            f"Say what each is, as in `--column NAME=swap_5Y`."
        )
    if left_out:
        unasked = [f"{text}={name}" for text, name in options.withheld.items() if text in " ".join(left_out)]
        why = ", as no instrument is named. To read one, give `--column NAME=swap_5Y`"
        if unasked:
            why = ". Beside other quotes, forward rates, discount factors, surveys, standard CDS, real yields, "
            why += "breakevens and macro series are read on request: list all the series that you want in "
            why += f'`--instruments`, or give `--column "{unasked[0]}"`'
        if others := {text: label for text, label in options.unasked.items() if text in " ".join(left_out)}:
            why = f"{why if unasked else ''}. {_how_to_ask(others, quotes, options)}"
        warn(f"{table.grid.name}: left out {listing(left_out, 20)}{why}.")
    for names, why in ((empty, "with no quotes"), (instant, "with a tenor of zero")):
        if names:
            warn(f"{table.grid.name}: left out {listing(names, 20)}, {why}.")
    _check_issuers(table, found, quotes)
    return quotes, terms


def kind_remedy(label: Label, options: Options) -> str:
    """For an option whose header leaves its kind open."""
    meanings = {"swaptionvol": "normal volatilities", "blackvol": "lognormal ones", "capvol": "normal volatilities"}
    first = f"{options.kind}," if options.kind and options.kind != options.option_kind else ""
    kinds = [kind for kind in label.possible if kind in OPTIONS]
    return ", or ".join(f"`--kind {first}{kind}` for {meanings.get(kind, 'prices')}" for kind in kinds)


def _how_to_ask(unasked: dict[str, Label], quotes: list[Series], options: Options) -> str:
    order = [*OPTIONS, "", *STARTING_LATER]
    text, label = min(unasked.items(), key=lambda pair: order.index(stem_of(pair[1].kind or "")))
    if not label.kind:
        return f"If they are options, give {kind_remedy(label, options)}; or give `--column NAME=swap_5Y`"
    if stem_of(label.kind) not in OPTIONS:
        return f'Beside other quotes, forward swaps are read on request: `--column "{text}={label.kind}_{label.tenor}"`'
    kinds = [one.label.kind or options.kind or one.presumed.kind for one in quotes]
    wanted = ",".join(dict.fromkeys(stem_of(kind) for kind in (*kinds, label.kind) if kind))
    return f"Beside other quotes, options are read on request: give `--instruments {wanted}`"


def _name(table: Table, column: int) -> str:
    title = table.title(column)
    # A ticker stands over its other fields too.
    field = fields.above(table, column)
    if field and fields.rank_of(field) in (fields.SIDE, fields.OTHER) and field != title:
        title = f"{title} {field}"
    return quoted(title.strip()) if title else table.column_name(column)


def _block(
    table: Table,
    found: Columns,
    members: list[int],
    rows: np.ndarray,
    dates: np.ndarray,
    title: Label,
    options: Options,
) -> Iterator[Series]:
    """The series of the columns that share their dates."""
    groups = list(_groups(table, found.keys, rows, options))
    check_limit("series", sum(bool(label) for _, label, _ in groups) * len(members), table.grid.name)
    # The numbers of a series that is left out need not be readable.
    wanted = np.zeros(len(rows), bool)
    for _, label, positions in groups:
        wanted[positions] = label is not None
    cells = {column: table.cells(column, rows[wanted]) for column in members}
    stated = [label.units for label in (title, *found.quotes.values(), *(group[1] for group in groups)) if label]
    thousands = "bp" in (*stated, *options.unit_of.values())
    mark = options.decimal_mark
    if thousands and not mark:
        mark = numbers.decimal_mark_of(list(cells.values()), table.grid.delimiter)

    headers = labels.folded(" ".join(table.headers))
    asked_issuer = any(
        "issuer" in (options.target(table.headers[column], column), labels.folded(table.headers[column]))
        for column in found.keys
    )
    for column in members:
        values, divisors = np.full((2, len(rows)), np.nan)
        try:
            values[wanted], divisors[wanted] = numbers.read(cells[column], thousands, mark)
        except UnreadableCell as fault:
            raise InputError(f"{table.place(rows[wanted][fault.position], column)}: {fault}") from None
        header = table.headers[column]
        role, stated_above = found.terms.get(column), notes.stated(table, column)
        if role == "lower-bound":
            if unit := labels.unit_within(header) or title.units:
                divisors[np.isnan(divisors)] = DIVISORS[unit]
        elif role:
            divisors[np.isnan(divisors)] = DIVISORS[labels.unit_within(header) or "decimal"]
            values = values / divisors if role == "loss" else 1 - values / divisors
        for keys, key_label, positions in groups:
            kept = positions[~np.isnan(values[positions])]
            label = key_label.over(found.quotes.get(column, Label())).over(title) if key_label else Label()
            if len(kept) and key_label and not label.tenor and column in found.quotes:
                raise InputError(f"{table.place(rows[kept[0]], column)}: the quote has no tenor. Correct the row.")
            if "issuer" in found.keys.values():
                label = dataclasses.replace(label, is_ticker=not asked_issuer)
            name = " ".join([*keys, *([table.title(column)] if len(found.quotes) > 1 or not any(keys) else [])]).strip()
            if len(kept) or not key_label or label.tenor:
                data = (rows[kept], dates[kept], values[kept], divisors[kept])
                presumed = publishers.presumed(label, table.layout, headers).over(stated_above)
                yield Series(table, column, name, *data, label, presumed, TERM_ROLES.get(role or ""))


def _groups(
    table: Table, keys: dict[int, str], rows: np.ndarray, options: Options
) -> Iterator[tuple[list[str], Label | None, np.ndarray]]:
    """For each combination of keys: their texts, their meaning if they have one, and the positions of their rows."""
    if not keys:
        yield [], Label(), np.arange(len(rows))
        return
    encoded = {column: distinct(table.cells(column, rows)) for column in keys}
    group = np.zeros(len(rows), int)
    for texts, which in encoded.values():
        group = pd.factorize(group * len(texts) + which)[0]
    check_limit("series", group.max() + 1, table.grid.name)
    is_kept: dict[str, bool] = {}
    for positions in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        first = positions[0]
        names = {column: texts[which[first]] for column, (texts, which) in encoded.items()}
        if expiries := [names.pop(column) for column in keys if keys[column] == "expiry"]:
            names |= {column: f"{expiries[0]}x{text}" for column, text in names.items() if keys[column] == "tenor"}
        label: Label | None = Label()
        issuer = " ".join(text for column, text in names.items() if keys[column] == "issuer")
        is_kept.setdefault(issuer, options.target(issuer) == "skip")
        for column, text in names.items():
            if options.target(text) == "skip":
                break
            part = _key_label(text, keys[column], table.headers[column] or f"#{column + 1}", options)
            if part and label and keys[column] == "issuer" and part.issuer and list(keys.values()).count("issuer") > 1:
                part = Label(issuer=" ".join(filter(None, (label.issuer, part.issuer))))
            label = part.over(label) if part and label else None
        else:
            unnamed = ("units", "compounding", "filter", *labels.VARIANTS)
            yield [text for column, text in names.items() if keys[column] not in unnamed], label, positions
            is_kept[issuer] = True
    if lost := [issuer for issuer, kept in is_kept.items() if issuer and not kept]:
        warn(f"{table.grid.name}: every row of {listing(lost)} was skipped. Read those apart, if you want them.")


def _key_label(text: str, role: str, header: str, options: Options) -> Label | None:
    if not text or role == "filter":
        return Label()
    if role in labels.VARIANTS:
        return Label() if numbers.is_gap(text) else Label(variants=frozenset([(role, header, text)]))
    if role == "issuer":
        # Spellings that look the same are the same.
        return Label(issuer=" ".join(unicodedata.normalize("NFC", labels.unescaped(text)).split()))
    if role == "units":
        return Label(units=labels.unit_named(text))
    if role == "compounding":
        if not (compounding := statements.compounding_named(text)) and not numbers.is_gap(text):
            raise InputError(
                f"The column {header} has {quoted(text)}, which is no compounding that termjax knows. Leave it out "
                f'with `--column "{header}=skip"`, and give `--compounding`.'
            )
        return Label(compounding=compounding)
    if role == "coupon":
        return Label(coupon=coupon_in_bp(text))
    target = options.target(text)
    if isinstance(target, Label):
        return target.over(dataclasses.replace(publishers.published(text), units=None))
    if role in COUNTS and labels.BARE.fullmatch(text):
        return Label(tenor=labels.tenor_of(text, role), doubt=role if role.endswith("-days") else None)
    label = options.label_of(text)
    return label if label and (label.kind if role == "kind" else label.tenor) else None


def _check_issuers(table: Table, found: Columns, quotes: list[Series]) -> None:
    # Rates have no issuer, but a name written only on its first row would split one curve in two.
    owned = {series.label.kind for series in quotes if series.label.issuer}
    for column in (column for column, role in found.keys.items() if role == "issuer"):
        for series in quotes:
            if not series.label.issuer and series.label.kind in owned:
                raise InputError(f"{table.place(series.rows[0], column)} is empty. Fill in the issuer on every row.")
    issuers = dict.fromkeys(series.label.issuer for series in quotes if series.label.issuer)
    alike = collections.defaultdict(list)
    for issuer in issuers:
        alike[words(issuer)].append(quoted(issuer))
    if near := [" and ".join(names) for names in alike.values() if len(names) > 1]:
        warn(
            f"{table.grid.name}: {listing(near, 4)} were read as different issuers. If they are one, spell them alike."
        )
    guess = table.grid.guessed_encoding
    doubtful = [issuer for issuer in issuers if not issuer.isascii()]
    if guess and doubtful:
        warn(
            f"{table.grid.name} is not UTF-8, and was read as {guess}. If {listing(doubtful, 4)} looks wrong, "
            "give `--encoding`."
        )
