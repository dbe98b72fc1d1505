"""Settling the instrument and the units of each series, from what the files say and what the user says.

An option fills in what a file leaves open. Where it contradicts a file and serves no other, one of them is wrong.
"""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np

from termjax.data import units
from termjax.data.readers import doubts
from termjax.data.readers.grid import quoted
from termjax.data.readers.labels import Label
from termjax.data.readers.options import Options
from termjax.data.readers.series import Series, titles_of
from termjax.data.units import DEFAULT, DIVISORS
from termjax.errors import InputError, listing, warn
from termjax.instruments import Instrument, is_macro
from termjax.instruments.conventions import IDEALISED, under
from termjax.instruments.kinds import CONTRACTS, KINDS, is_contract, row_of

_UNITS_BY_DIVISOR = {divisor: unit for unit, divisor in DIVISORS.items()}


class Quotes(NamedTuple):
    instrument: Instrument
    #: In decimals.
    values: np.ndarray
    source: Series


def settle(found: list[Series], options: Options) -> list[Quotes]:
    labels = _labels(found, options.kind)
    if options.guesses_units and DEFAULT not in options.unit_of:
        labels = _with_guessed_units(found, labels, options)
    several = len({label.issuer for label in labels if label.issuer and _takes_issuer(label)}) > 1
    named = zip(found, _with_coupons(labels, options.coupon_bp), strict=True)
    instruments = [_instrument(series, label, several) for series, label in named]
    instruments = _with_conventions(instruments, labels, options.conventions)
    doubts.refuse_splices(found, instruments)
    _check_columns(found, instruments)
    _check_markets(labels)
    for caution in dict.fromkeys(label.caution for label in labels if label.caution):
        warn(caution)

    # A macro series stays as it is written, unless the user gives units for that kind.
    as_written = [is_macro(instrument) and instrument.kind not in options.unit_of for instrument in instruments]
    settled = [Quotes(instruments[i], series.numbers, series) for i, series in enumerate(found) if as_written[i]]
    scaled = [i for i in range(len(found)) if not as_written[i]]
    scaled_units = _units([found[i] for i in scaled], [labels[i] for i in scaled], options.unit_of)
    by_reading = collections.defaultdict(list)
    for i, unit in zip(scaled, scaled_units, strict=True):
        series, instrument = found[i], instruments[i]
        values = series.numbers / np.where(np.isnan(series.divisors), DIVISORS[unit], series.divisors)
        settled.append(Quotes(instrument, values, series))
        by_reading[series.table.grid.name, unit].append(settled[-1])
    for (where, unit), members in by_reading.items():
        units.question(where, [quotes.instrument for quotes in members], [quotes.values for quotes in members], unit)
    return settled


def _labels(found: list[Series], kind: str | None) -> list[Label]:
    unnamed = [series for series in found if not (series.label.kind or series.presumed.kind)]
    if unnamed and not kind:
        raise InputError(
            f"{unnamed[0].table.grid.name} gives tenors but no kind of instrument for {titles_of(unnamed)}. "
            "Give `--kind`, such as zero, par, swap, ois or cds."
        )
    labels = []
    for series in found:
        overruled = kind and not unnamed and kind != series.presumed.kind
        labels.append((series.label if overruled else series.label.over(series.presumed)).over(Label(kind)))
    if kind and all(label.kind != kind for label in labels):
        warn(f"The kind {kind} was not used, since every series names its own. To rename one, give `--column`.")
    spreads = [series for series in unnamed if series.label.is_spread]
    is_rate = kind and KINDS[row_of(kind)].traits.quantity == "rate"
    if spreads and (is_rate or len(spreads) < sum(s.table is spreads[0].table for s in unnamed)):
        warn(f"{spreads[0].table.grid.name}: {titles_of(spreads)} are spreads. Check that every column is {kind}.")
    return labels


def _takes_issuer(label: Label) -> bool:
    return KINDS[row_of(str(label.kind))].issuer


def _with_coupons(labels: list[Label], given: float | None) -> list[Label]:
    """A coupon completes a contract's kind. Where no series is of such a kind, it makes CDS spreads conventional."""
    kinds, named = {str(label.kind) for label in labels}, []
    stems = dict(zip(CONTRACTS, CONTRACTS, strict=True)) if any(map(is_contract, kinds)) else {"cds": "conventional"}
    for label in labels:
        coupon = given if label.coupon is None else label.coupon
        complete = coupon is not None and label.kind in stems
        named.append(dataclasses.replace(label, kind=f"{stems[str(label.kind)]}{coupon:.10g}") if complete else label)
    if given is not None and not any(label.kind in stems and label.coupon is None for label in labels):
        warn(f"The coupon of {given:g} bp was not used, since no series of CDS quotes lacks one.")
    return named


def _with_guessed_units(found: list[Series], labels: list[Label], options: Options) -> list[Label]:
    """For each table's rates together, where nobody has stated their unit."""
    completed, tables = list(labels), collections.defaultdict(list)
    for place, (series, label) in enumerate(zip(found, labels, strict=True)):
        is_rate = KINDS[row_of(str(label.kind))].traits.quantity == "rate"
        if is_rate and not label.units and label.kind not in options.unit_of and np.isnan(series.divisors).any():
            tables[series.table].append(place)
    for table, places in tables.items():
        unit = units.guessed(table.grid.name, [(found[place].dates, found[place].numbers) for place in places])
        options.inferred["units"].update([unit] if unit else [])
        for place in places:
            completed[place] = labels[place].over(Label(units=unit))
    return completed


def _instrument(series: Series, label: Label, several_issuers: bool) -> Instrument:
    # Beside a swap, a ticker is only the vendor's name for the series.
    issuer = None if label.is_ticker and not (several_issuers and _takes_issuer(label)) else label.issuer
    try:
        return Instrument(str(label.kind), str(label.tenor), issuer)
    except InputError as error:
        raise InputError(f"{series.table.grid.name}, {quoted(series.title)}: {error}") from None


def _with_conventions(instruments: list[Instrument], labels: list[Label], asked: str | None) -> list[Instrument]:
    """A publisher's own come first, and serve the same series in other files too. Only "idealised" overrules them."""
    if asked == IDEALISED:
        return instruments
    published: dict[Instrument, Instrument] = {}
    for one, label in zip(instruments, labels, strict=True):
        if label.conventions and (own := under(label.conventions, one)):
            published.setdefault(one, own)
    wanted = {one: own for one in instruments if asked and (own := under(asked, one))}
    if kept := [one for one in wanted if published.get(one, wanted[one]) != wanted[one]]:
        warn(f"The publisher's own conventions, and not {asked}, are used for {listing(kept)}.")
    elif asked and not wanted:
        kinds = listing(dict.fromkeys(one.kind for one in instruments))
        warn(f"The conventions {asked} were not used, since they say nothing of {kinds}.")
    return [published.get(one) or wanted.get(one, one) for one in instruments]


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


def _check_columns(found: list[Series], instruments: list[Instrument]) -> None:
    first: dict[tuple, int] = {}
    for series, instrument in zip(found, instruments, strict=True):
        table, column = series.table, series.column
        if (other := first.setdefault((table, instrument.name), column)) != column:
            raise InputError(
                f"{table.grid.name} has two columns for {instrument}: {table.column_name(other)} and "
                f'{table.column_name(column)}. Leave one out, as in `--column "#{column + 1}=skip"`.'
            )


def _check_markets(labels: list[Label]) -> None:
    markets = collections.defaultdict(set)
    for label in labels:
        if label.market:
            markets[label.issuer, label.kind].add(label.market)
    for (_, kind), names in markets.items():
        if len(names) > 1:
            warn(f"The {kind} quotes mix {listing(sorted(names))}, but will be taken as one curve.")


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
