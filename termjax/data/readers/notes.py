"""What the rows around the header add to the names of columns: kinds, units, issuers and contracts."""

import dataclasses
import re

from termjax.data.readers import fields, labels, naming, numbers, prose, publishers, statements, swaptions
from termjax.data.readers.dates import is_date
from termjax.data.readers.grid import quoted
from termjax.data.readers.labels import Label
from termjax.data.readers.options import Options
from termjax.data.readers.table import Table, words
from termjax.errors import InputError, listing, warn
from termjax.instruments.kinds import INDEXED

_MULTIPLIER = re.compile(r"(unit )?multiplier|dimension(?= (tausend|mill))")
_UNSCALED = {"", "0", "1", "one", "units"}


def variant_headed(text: str) -> str | None:
    """Which of `labels.VARIANTS` a row or a column with this heading states."""
    said = words(labels.spaced(text))
    return next((aspect for aspect, (headers, _) in labels.VARIANTS.items() if re.fullmatch(headers, said)), None)


def completed(table: Table, column: int, label: Label, options: Options) -> Label:
    """The label, with what the rows around the header say of its column or of the whole table."""
    kind = units = None
    if label.doubt == "y":  # a description may say what y12 is
        clear = {own.tenor for text in table.above(column) if (own := prose.read(text)) and own.tenor}
        label = dataclasses.replace(label, tenor=clear.pop(), doubt=None) if len(clear) == 1 else label
    if column and (aspect := variant_headed(table.headers[0])) and any(map(is_date, table.first_cells(0))):
        label = label.over(Label(variants=frozenset([(aspect, "", table.headers[column])])))
    for row in table.notes:
        units = labels.unit_named(row[column]) or units
        if column and row[0] and not numbers.is_gap(row[column]):
            if aspect := variant_headed(row[0]):
                label = label.over(Label(variants=frozenset([(aspect, "", row[column])])))
            elif words(row[0]) in ("issuer", "entity", "company", "firm") and naming.is_credit(label, options):
                label = label if label.issuer else label.over(Label(issuer=row[column], is_ticker=True))
        if _MULTIPLIER.match(words(f"{row[0]} {row[column]}")) and words(row[column]) not in _UNSCALED:
            raise InputError(
                f"{table.grid.name}: {table.column_name(column)} has a multiplier of {row[column]}, so it is not a "
                f'plain rate. Leave it out with `--column "#{column + 1}=skip"`.'
            )
        # A merged cell has its text in the first of the columns that it spans.
        if not label.kind and (spanning := next(filter(None, row[column:0:-1]), None)):
            above = labels.parse(spanning)
            kind = (above and above.kind) or kind
    published = publishers.published(*table.above(column))
    # A code that the user has renamed gives its units only if nobody else does.
    if published.units and (options.unit_of or table.stated_unit):
        published = dataclasses.replace(published, units=None)
    return label.over(Label(kind, units=units)).over(published)


def stated(table: Table, column: int) -> Label:
    """What the words over a column say of its numbers, and then what the titles do."""
    headed = (
        statements.compounding_named(row[column]) for row in table.notes if words(row[0]).startswith("compounding")
    )
    above = (*table.above(column), *table.legend.get(table.headers[column], ()))
    own = statements.said_by(*(text for text in above if not labels.parse(text)))  # a plain name states nothing more
    own = Label(compounding=next(headed, None)).over(own)
    own = own if own.kind in INDEXED else dataclasses.replace(own, kind=None)
    titled = statements.said_by(*table.titles).by("title")
    return titled.over(own) if own == Label() or titled.over(own) == own.over(titled) else own.over(titled)


def with_issuers(table: Table, named: dict[int, Label], options: Options) -> dict[int, Label]:
    """Where credit curves stand side by side under the same tenors, a row above them has their issuers."""
    if len(set(named.values())) == len(named) or not all(naming.is_credit(label, options) for label in named.values()):
        return named
    for row in table.notes[::-1]:
        spans = [next(filter(None, row[column:0:-1]), "") for column in named]
        said = [prose.read(text) if fields.rank_of(text) is None else None for text in spans]
        if all(label and label.issuer and not label.tenor for label in said):
            found = {column: named[column].over(own) for column, own in zip(named, filter(None, said), strict=True)}
            if len(set(found.values())) == len(found):
                return found
    return named


def question(table: Table, named: dict[int, Label]) -> None:
    """A second row of headers may give columns that look like one curve to different issuers, or to bids and asks."""
    beside = [table.notes[-1][column] for column in named] if table.notes else []
    unread = [text for text in beside if text and not (re.search(r"\d", text) or labels.parse(text))]
    unread = [text for text in dict.fromkeys(unread) if not labels.unit_within(text)]
    unread = [text for text in unread if not (statements.compounding_named(text) or swaptions.kinds_in(text))]
    if len(unread) > 1 and not any(label.issuer for label in named.values()):
        warn(
            f"{table.grid.name}: ignored {listing(map(quoted, unread), 4)} beside the header. If they tell the series "
            f'apart, name each column, as in `--column "#2=ACME:cds_5Y"`.'
        )
