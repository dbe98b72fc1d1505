"""Tables of overnight futures, wide or long: contracts by month or by ticker, as prices or as rates."""

import calendar
import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from termjax.data.panel import Panel
from termjax.data.readers import labels, numbers
from termjax.data.readers.grid import UnreadableCell, check_limit, distinct, quoted
from termjax.data.readers.labels import Label
from termjax.data.readers.options import Options
from termjax.data.readers.series import Series
from termjax.data.readers.table import Table, words
from termjax.errors import InputError, listing, warn
from termjax.instruments.conventions import IDEALISED
from termjax.instruments.futures import AVERAGED, COMPOUNDED, FUTURES, period_of
from termjax.instruments.instrument import is_future

#: By the exchanges' and Bloomberg's roots: federal funds, SOFR, €STR and SONIA.
_ROOTS = dict.fromkeys(("zq", "ff", "sr1", "ser"), (AVERAGED, "usd-swap"))
_ROOTS |= dict.fromkeys(("sr3", "sfr"), (COMPOUNDED, "usd-swap")) | dict.fromkeys(
    ("esr", "er3"), (COMPOUNDED, "eur-swap")
)
_ROOTS |= dict.fromkeys(("so3", "sfi"), (COMPOUNDED, IDEALISED))
_LETTERS = "fghjkmnquvxz"
_TICKER = re.compile(rf"({'|'.join(_ROOTS)}) ?([{_LETTERS}])(\d{{4}}|\d\d?)(?:[ .](?:comdty|cbt|cme))?")
_ISO = re.compile(r"(?:(future[13]m)[_ ])?((?:19|2[01])\d\d)[-/](0?[1-9]|1[0-2])(?:[-/]\d\d?(?:[ t]00:00:00)?)?")
_MONTHS = [name.lower() for name in calendar.month_abbr[1:]]
_IN_WORDS = re.compile(rf"({'|'.join(_MONTHS)})[a-z]*[ '.-]*((?:19|2[01])?\d\d)")
_KEYS = re.compile(r"(\w+ )?(contract|delivery|month|expiry|maturity|ticker|symbol|code|instrument)( \w+)?")
_VALUES = [re.compile(rf"(\w+ )?({names})( \w+)?") for names in ("settle|settlement", "close|last|price|rate|value")]
_LOWEST_PRICE, _HIGHEST_PRICE = 50.0, 110.0
_LATE = 10  # days after its period for which a file may still carry a contract's final price


class Contract(NamedTuple):
    """What a header or a key says. Its `year` may lack the first digits, and then repeats in this `cycle`."""

    label: Label
    year: int
    cycle: int | None
    month: int

    def months_on(self, days: np.ndarray, kind: str) -> np.ndarray:
        """The contract that each day means by it: the first that has not expired."""
        month = np.datetime64(f"{self.year + (1900 if self.cycle else 0)}-{self.month:02d}")
        if self.cycle is None:
            return np.full(len(days), month)
        months = month + np.arange(0, 299 - self.year, self.cycle) * np.timedelta64(12, "M")
        ends = [period_of(kind, str(candidate))[1] + _LATE for candidate in months]
        return months[np.searchsorted(ends, days.astype(int)).clip(max=len(months) - 1)]


def contract_in(text: str) -> Contract | None:
    plain = labels.without_units(labels.folded(text[:100])).strip("()[] ")
    units = Label(units=labels.unit_within(text[:100]))
    if match := _TICKER.fullmatch(plain):
        (kind, conventions), digits = _ROOTS[match[1]], len(match[3])
        label = Label(kind, conventions=conventions).by("publisher").over(units)
        return Contract(label, int(match[3]), 10**digits if digits < 4 else None, _LETTERS.index(match[2]) + 1)
    if match := _ISO.fullmatch(plain):
        return Contract(Label(match[1] and f"future{match[1][-2]}M").over(units), int(match[2]), None, int(match[3]))
    if match := _IN_WORDS.fullmatch(plain):
        return Contract(units, int(match[2]), 100 if len(match[2]) < 4 else None, _MONTHS.index(match[1]) + 1)
    return None


class Found(NamedTuple):
    """Wide, a contract for each of some columns. Long, a `key` column of contracts, and one of values."""

    table: Table
    date: int
    columns: dict[int, Contract | None]
    key: int | None = None


def _value_column(table: Table, others: list[int], options: Options) -> int:
    numeric = [column for column in others if any(map(numbers.is_number, table.sample(column)))]
    named = [column for column in others if options.target(table.headers[column], column) == "value"]
    likely = ([column for column in numeric if names.fullmatch(words(table.headers[column]))] for names in _VALUES)
    if len(chosen := named or next(filter(None, likely), numeric)) != 1:
        example = table.headers[chosen[0]] if chosen else "#3"
        raise InputError(
            f'{table.grid.name}: say which column has the futures\' quotes, as in `--column "{example}=value"`.'
        )
    return chosen[0]


def find(table: Table, options: Options) -> Found | None:
    targets = [options.target(header, column) for column, header in enumerate(table.headers)]
    texts = [
        f"{to.kind}_{to.tenor}" if isinstance(to, Label) else text
        for to, text in zip(targets, table.headers, strict=True)
    ]
    is_open = [column for column, target in enumerate(targets) if target not in ("skip", "date")]
    wide = {column: contract for column in is_open if (contract := contract_in(texts[column]))}
    if table.date is not None or table.header_row is None:
        return None
    if wide:
        return Found(table, table.date_column(options), dict(wide))
    for key in (
        column for column in is_open if _KEYS.fullmatch(words(texts[column])) or targets[column] == "instrument"
    ):
        contracts = list(filter(None, map(contract_in, sample := table.sample(key))))
        is_expected = options.kind in FUTURES or (options.guesses_futures and not options.kind)
        if 2 * len(contracts) <= len(sample) or not (is_expected or contracts[0].label.kind):
            continue
        with contextlib.suppress(InputError):
            if (date := table.date_column(options)) == key:
                continue
            others = [column for column in is_open if column not in (key, date)]
            break
    else:
        return None
    return Found(table, date, {_value_column(table, others, options): None}, key)


def _kind_of_months(found: Found, months: list[Contract], options: Options) -> Label:
    """For contracts that are named by their month alone."""
    where = found.table.grid.name
    if options.kind in FUTURES:
        return Label(options.kind).by("option")
    if not options.guesses_futures:
        raise InputError(
            f"{where} names its columns by month. If they are futures, give `--kind future1M` for those on a month's "
            "mean fixing, or `--kind future3M` for those on a quarter's compounded fixings."
        )
    is_quarterly = sum(contract.month % 3 == 0 for contract in months) > len(months) / 2
    kind, why = (COMPOUNDED, "three-month") if is_quarterly else (AVERAGED, "one-month")
    warn(f"{where} is read as {why} futures, from its months. To say so, or otherwise, give `--kind {kind}`.")
    options.inferred["kind"].add(kind)
    return Label(kind).by("dates")


def _quotes(found: Found, options: Options) -> Iterator[tuple[Contract, Series]]:
    """As they are written."""
    table = found.table
    rows, days = table.dated(found.date, list(found.columns), options)
    keys, which = ([""], np.zeros(len(rows), int)) if found.key is None else distinct(table.cells(found.key, rows))
    check_limit("series", len(keys) * len(found.columns), table.grid.name)
    for column, headed in found.columns.items():
        try:
            values, divisors = numbers.read(table.cells(column, rows), False, options.decimal_mark)
        except UnreadableCell as fault:
            raise InputError(f"{table.place(rows[fault.position], column)}: {fault}") from None
        for number, key in enumerate(keys):
            kept = (which == number) & ~np.isnan(values)
            if not kept.any() or options.target(key) == "skip":
                continue
            if not (contract := headed or contract_in(key)):
                raise InputError(
                    f"{table.place(rows[kept][0], found.key or 0)}: {quoted(key)} is no future. Correct it."
                )
            label = contract.label.over(Label(units=labels.unit_within(table.headers[column]) or table.stated_unit))
            cells = rows[kept], days[kept], values[kept], divisors[kept]
            yield contract, Series(table, column, key or table.headers[column], *cells, label)


def _as_rates(series: Series) -> Series:
    """From prices of 100 less the rate."""
    if (odd := (series.numbers < _LOWEST_PRICE) | (series.numbers > _HIGHEST_PRICE)).any():
        row = series.rows[odd][0]
        cell = quoted(series.table.grid.cell(row, series.column))
        raise InputError(
            f"{series.table.place(row, series.column)}: {cell} is no price of a future. Correct it, or empty it."
        )
    return dataclasses.replace(
        series, numbers=np.round(100 - series.numbers, 10), divisors=np.full(len(series.rows), 100.0)
    )


def extract(found: Found, options: Options) -> list[Series]:
    """Each contract's rates, until its period ends."""
    where = found.table.grid.name
    if not (quotes := list(_quotes(found, options))):
        raise InputError(f"{where} has no quotes under its futures.")
    months = [contract for contract, _ in quotes if not contract.label.kind]
    usual = _kind_of_months(found, months, options) if months else Label()
    middle = np.median(np.concatenate([series.numbers for _, series in quotes]))
    in_bp = "bp" in (quotes[0][1].label.units, *options.unit_of.values())
    are_prices = _LOWEST_PRICE < middle < _HIGHEST_PRICE and not in_bp
    settled, expired = [], []
    for contract, written in quotes:
        series = _as_rates(written) if are_prices else written
        label = series.label.over(usual)
        meant = contract.months_on(series.dates, str(label.kind))
        for month in np.unique(meant):
            late = series.dates.astype(int) - period_of(str(label.kind), str(month))[1]
            expired += [series.title] * bool((late[meant == month] > _LATE).any())
            if (kept := (meant == month) & (late < 0)).any():
                parts = {name: getattr(series, name)[kept] for name in ("rows", "dates", "numbers", "divisors")}
                settled.append(dataclasses.replace(series, **parts, label=Label(tenor=str(month)).over(label)))
    if not settled:
        raise InputError(f"{where}: every quote is dated after its future's period. Check the months and the years.")
    if expired:
        warn(
            f"{where}: left out the quotes of {listing(map(quoted, expired), 4)} from long after their periods. A "
            "three-month future is named by the month in which its period begins."
        )
    return settled


def with_fixings(panel: Panel, options: Options) -> Panel:
    """Beside futures, the overnight rate is their fixings. It stays a series too if it is asked for, on their dates."""
    if "overnight" not in panel.names or not any(map(is_future, panel.instruments)):
        return panel
    panel = panel.with_fixings(panel.to_frame()["overnight"])
    others = panel.select(instruments=[name for name in panel.names if name != "overnight"])._quoted_rows()
    if options.keeps_fixings:
        return panel
    return panel._rows(panel.dates.isin(others.dates)) if options.wants_overnight else others
