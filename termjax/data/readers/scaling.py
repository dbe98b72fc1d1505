"""From numbers as they are written to decimals, continuously compounded."""

import collections
import dataclasses

import numpy as np

from termjax.data import units
from termjax.data.meaning import PRICE, continuous
from termjax.data.readers import zero_prices
from termjax.data.readers.grid import quoted
from termjax.data.readers.labels import Label, is_compounded
from termjax.data.readers.options import Options
from termjax.data.readers.series import Quotes, Series
from termjax.data.units import DEFAULT, DIVISORS
from termjax.errors import InputError, warn
from termjax.instruments import is_macro, years_of
from termjax.instruments.instrument import grouped
from termjax.instruments.kinds import KINDS, row_of

_UNITS_BY_DIVISOR = {divisor: unit for unit, divisor in DIVISORS.items()}


def in_decimals(written: list[Quotes], declared: dict[str, str]) -> list[Quotes]:
    """A macro series stays as it is written, unless the user gives units for that kind. Prices tell their own par."""
    declared = units.with_offsets(declared, (own.instrument for own in written))
    settled: list[Quotes] = []
    rates: list[Quotes] = []
    for (is_price, _), places in grouped((own.label.compounding == PRICE, own.source.table) for own in written).items():
        table = [written[place] for place in places]
        if is_price:
            pairs = zip(table, zero_prices.of_one([own.source for own in table]), strict=True)
            settled += [own._replace(values=p, label=dataclasses.replace(own.label, units=None)) for own, p in pairs]
            continue
        for own in table:
            is_written = is_macro(own.instrument) and own.instrument.kind not in declared
            (settled if is_written else rates).append(own)
    by_reading = collections.defaultdict(list)
    for own, unit in zip(
        rates, _units([one.source for one in rates], [one.label for one in rates], declared), strict=True
    ):
        divisors = own.source.divisors
        label = own.label if own.label.units == unit else Label(units=unit).by("option").over(own.label)
        label = label if np.isnan(divisors).any() else Label(units=unit).over(own.label)
        settled.append(
            own._replace(values=own.values / np.where(np.isnan(divisors), DIVISORS[unit], divisors), label=label)
        )
        by_reading[own.source.table.grid.name, unit].append(settled[-1])
    for (where, unit), members in by_reading.items():
        units.question(where, [quotes.instrument for quotes in members], [quotes.values for quotes in members], unit)
    return settled


def compounded_continuously(quotes: Quotes) -> Quotes:
    one, series, compounding = quotes.instrument, quotes.source, quotes.label.compounding
    if not is_compounded(one.kind):
        return quotes
    term = one.kind.removeprefix("forward")
    years = one.years if term == one.kind else years_of(term) if term else 0.0
    values = continuous(quotes.values, years, compounding)
    for row in series.rows[~np.isfinite(values)][:1]:
        what = "price of a zero" if compounding == PRICE else f"rate with {compounding} compounding"
        cell = quoted(series.table.grid.cell(row, series.column))
        raise InputError(f"{series.table.place(row, series.column)}: {cell} is no {what}. Correct it, or empty it.")
    return quotes._replace(values=values)


def with_guessed_units(found: list[Series], labels: list[Label], options: Options) -> list[Label]:
    """For each table's rates together, where nobody has stated their unit."""
    completed, tables = list(labels), collections.defaultdict(list)
    for place, (series, label) in enumerate(zip(found, labels, strict=True)):
        is_rate = KINDS[row_of(str(label.kind))].traits.quantity == "rate"
        is_rate &= label.compounding != PRICE
        if is_rate and not label.units and label.kind not in options.unit_of and np.isnan(series.divisors).any():
            tables[series.table].append(place)
    for table, places in tables.items():
        unit = units.guessed(table.grid.name, [(found[place].dates, found[place].numbers) for place in places])
        options.inferred["units"].update([unit] if unit else [])
        for place in places:
            completed[place] = labels[place].over(Label(units=unit).by("values"))
    return completed


def lower_bounds(series: Series, quotes: list[Quotes], declared: dict[str, str]) -> np.ndarray:
    """In decimals. Where neither the file nor the user gives the unit, it is that of the rates beside it."""
    beside = {
        one.source.label.over(one.source.presumed).units or declared.get(one.instrument.kind)
        for one in quotes
        if one.source.table is series.table and one.instrument.traits.quantity == "rate"
    }
    unit = (beside.pop() if len(beside) == 1 else None) or declared.get(DEFAULT)
    if unit is None and np.isnan(series.divisors).any():
        raise units.missing(series.table.grid.name, [quoted(series.title)], series.numbers)
    return series.numbers / np.where(np.isnan(series.divisors), DIVISORS[unit or "decimal"], series.divisors)


def _units(found: list[Series], labels: list[Label], declared: dict[str, str]) -> list[str]:
    """The unit of each series' plain numbers. A percent sign in a cell needs no other statement, and yields to none."""
    plain = [bool(np.isnan(series.divisors).any()) for series in found]
    unstated = [
        series
        for series, label, is_plain in zip(found, labels, plain, strict=True)
        if is_plain and not label.units and label.kind not in declared
    ]
    default = declared.get(DEFAULT)
    if unstated and not default:
        first = [series for series in unstated if series.table is unstated[0].table]
        written = np.concatenate([series.numbers for series in first])
        raise units.missing(first[0].table.grid.name, (quoted(series.title) for series in first), written)

    chosen = []
    remarks = []
    for series, label, is_plain in zip(found, labels, plain, strict=True):
        where, by_kind = series.table.grid.name, declared.get(str(label.kind))
        stated = label.units if is_plain else _UNITS_BY_DIVISOR[series.divisors[0]]
        given = by_kind or (None if unstated else default)
        if is_plain and stated and given and given != stated and not by_kind:
            raise InputError(
                f"{where} has {quoted(series.title)} in {stated}, by its headers or its publisher, but you "
                f"gave {given}. Leave out `--units`, or overrule it: `--units {label.kind}={given}`."
            )
        chosen.append(str((by_kind or stated or default) if is_plain else stated))
        if stated and given and given != stated:
            remarks.append(f"{where} marks {label.kind} as {stated}, but you gave {given}: read as {chosen[-1]}.")
    for remark in dict.fromkeys(remarks):
        warn(remark)
    return chosen
