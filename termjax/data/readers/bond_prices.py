"""Files of bonds' prices or yields: long, with a column of ids, or wide, with a column a bond."""

import collections
import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from termjax.data import units
from termjax.data.readers import fields
from termjax.data.readers.grid import check_limit, distinct, quoted
from termjax.data.readers.labels import VARIANTS, Label, spaced, unit_within
from termjax.data.readers.options import Options
from termjax.data.readers.series import Quotes, Series
from termjax.data.readers.table import Table, role_of, words
from termjax.data.readers.terms import BOND_HEADER, bond_of, has_ex_dividend, has_options, is_fixed
from termjax.data.units import DEFAULT, DIVISORS
from termjax.errors import InputError, counted, listing, warn
from termjax.instruments import Bond
from termjax.instruments.instrument import YTM
from termjax.instruments.schedules import DAY

_NAME = re.compile(r"(?:.*:)?\s*(?:bond|ytm)_(.+)")
_YIELD = re.compile(r"(?i)yield|yld|ytm")
_VENDORS = re.compile(r"(?i)^/(isin|cusip)/|(@\w+)? (corp|govt|isin)$|=\w*$")
_RUN_TOGETHER = re.compile(r"(?i)^(bid|ask|offer|mid|clean|dirty|last)(?=price|px)|(?<=price)(?=bid|ask|mid)")
_FILLERS = {"price", "prices", "px", "mid", "last", "close", "quote"}
_OF_YIELDS = {"yield", "yields", "yld", "ytm", "to", "maturity", "mty", "percent", "pct", "mid", "last", "close"}
_BASES = {"clean": True, "flat": True, "dirty": False, "full": False}
_BELIEVABLE = 0.03, 3.0  # a file's median price, as a fraction of par
_RECENT, _TELLING = 7, 0.005  # days; and the least payment that a day's move does not hide
_LOW, _ABSURD = 40.0, 0.3  # a price per 100; and the yield at which one so low is likelier to be a yield itself


def id_in(name: str) -> str:
    """The bond's id, from that or from its whole name."""
    match = _NAME.fullmatch(name)
    return match[1] if match else name


def _spaced(header: str) -> str:
    """Its words, even if they are run together, as in bidPrice."""
    return words(_RUN_TOGETHER.sub(r"\g<0> ", spaced(header)))


def _price_columns(table: Table, options: Options, yields: bool = False) -> dict[str, list[tuple[int, bool | None]]]:
    """For "mid", "bid" and "ask": each column, and whether its header says that it is clean."""
    found: dict[str, list[tuple[int, bool | None]]] = {"mid": [], "bid": [], "ask": []}
    fillers = _OF_YIELDS if yields else _FILLERS
    is_unnamed = options.bond_yields and not any(map(_YIELD.search, table.headers))
    for column, header in enumerate(table.headers):
        said, target = set(_spaced(header).replace("offer", "ask").split()), options.target(header, column)
        basis, side = next((_BASES[word] for word in said & set(_BASES)), None), said - fillers - set(_BASES)
        is_wanted = not yields or ((is_unnamed or _YIELD.search(header)) and said != {"maturity"})
        if target == "value":
            return found | {"mid": [(column, basis)]}
        if said and target is None and side in (set(), {"bid"}, {"ask"}) and is_wanted:
            found[min(side, default="mid")].append((column, basis))
    return found


def _id_column(table: Table, terms: pd.DataFrame | None) -> int | None:
    """Of the columns that are headed as ids, the one that the terms know best."""
    headed = [i for i, header in enumerate(table.headers) if re.fullmatch(BOND_HEADER, words(header))]
    known = set() if terms is None else set(terms.index)
    return max(headed, key=lambda i: sum(id_in(text) in known for text in table.sample(i)), default=None)


def _ids_above(table: Table, terms: pd.DataFrame) -> dict[int, str]:
    """The bond of each column of a wide table. An id also serves the fields to its right."""
    found: dict[int, str] = {}
    for column in range(len(table.headers)):
        texts = table.above(column)
        names = (name for text in texts for name in (id_in(text), _VENDORS.sub("", text)) if name in terms.index)
        is_field = bool(texts) and all(fields.rank_of(text) is not None for text in texts)
        if name := next(names, found.get(column - 1) if is_field else None):
            found[column] = name
    return found


def _is_tenor(header: str) -> bool:
    """As in ytm_5Y, which is no one bond's."""
    return bool(re.fullmatch(r"ytm_\d+(\.\d+)? ?[a-z]{0,6}", header, re.I))


def holds_prices(table: Table, terms: pd.DataFrame | None, options: Options) -> bool:
    column = _id_column(table, terms)
    if terms is not None:
        is_long = column is not None and any(id_in(text) in terms.index for text in table.sample(column))
        if is_long or _ids_above(table, terms):
            return True
    # A long table of rates may have an id and a mid quote too, so a header must speak of bonds.
    said = " ".join(map(_spaced, table.headers))
    named = column is not None and re.search(r"\b(bond|isin|cusip)\b", said) and re.search(r"\b(price|bid|ytm)\b", said)
    ids = [match[1] for match in map(_NAME.fullmatch, table.headers) if match and not _is_tenor(match[0])]
    if ids or (options.bond_yields and terms is None) or (named and "tenor" not in map(role_of, table.headers)):
        if terms is None:
            raise InputError(f"{table.grid.name} holds bonds' quotes. Give their terms with `--terms`.")
        return True
    return False


def _numbers(table: Table, column: int, rows: np.ndarray, prices: bool) -> np.ndarray:
    values = table.numbers(column, rows, prices=prices)
    if prices and (wrong := values <= 0).any():
        place = table.place(rows[wrong][0], column)
        raise InputError(
            f"{place}: a price of {values[wrong][0]:g}. Correct the cell, or empty it to make a gap. If these are "
            "yields, give `--kind ytm`."
        )
    return values


def _series(table: Table, column: int, bond: str, rows: np.ndarray, dates: np.ndarray, values: np.ndarray) -> Series:
    seen = ~np.isnan(values)
    return Series(table, column, bond, rows[seen], dates[seen], values[seen], np.full(seen.sum(), np.nan), Label())


def _by_bond(
    table: Table, ids: int, column: int, rows: np.ndarray, dates: np.ndarray, values: np.ndarray
) -> Iterator[Series]:
    texts, which = distinct(table.cells(ids, rows))
    check_limit("series", len(texts), table.grid.name)
    for code, positions in pd.Series(which).groupby(which).indices.items():
        yield _series(table, column, id_in(texts[code]), rows[positions], dates[positions], values[positions])


def _long(table: Table, ids: int, options: Options, yields: bool, strict: bool) -> tuple[list[Series], bool | None]:
    sides = _price_columns(table, options, yields)
    # A stated basis is preferred, and clean to dirty, since it does not depend on the vendor's settlement.
    mids = sorted(sides["mid"], key=lambda found: (found[1] is None, not found[1]))
    if len(mids) > 1 and mids[0][1] == mids[1][1]:
        rivals = listing(quoted(table.headers[column]) for column, _ in mids)
        raise InputError(f"{table.grid.name} has several prices: {rivals}. Choose one with `--column HEADER=value`.")
    chosen = mids[:1] or (sides["bid"][:1] + sides["ask"][:1] if sides["bid"] and sides["ask"] else [])
    if not chosen and yields:
        raise InputError(f"{table.grid.name} has no column of yields. Head it ytm, or give `--column HEADER=value`.")
    if not chosen:
        raise InputError(
            f"{table.grid.name} has no column of prices. Head it clean_price or dirty_price, or give both bid and ask, "
            "or choose one with `--column HEADER=value`."
        )
    columns = [column for column, _ in chosen]
    rows, dates = table.dated(table.date_column(options), columns, options)
    values = np.mean([_numbers(table, column, rows, strict) for column in columns], axis=0)
    return list(_by_bond(table, ids, columns[0], rows, dates, values)), chosen[0][1]


def _wide(table: Table, terms: pd.DataFrame, options: Options, yields: bool, strict: bool) -> list[Series]:
    date = table.date_column(options)
    others = [i for i in range(len(table.headers)) if table.above(i) and i != date]
    others = [i for i in others if options.target(table.headers[i], i, table.above(i)) != "skip"]
    ids, by_bond = _ids_above(table, terms), collections.defaultdict(list)
    if rest := [quoted(table.title(i)) for i in others if i not in ids and table.title(i)]:
        warn(f"{table.grid.name}: left out {listing(rest)}, which the terms lack. Give any rates in another file.")
    has_yields = any(_YIELD.search(fields.above(table, column) or "") for column in ids)
    for column in filter(ids.__contains__, others):
        field = fields.above(table, column) or ""
        is_wanted = bool(_YIELD.search(field)) == yields or (yields and not has_yields)
        if is_wanted and fields.rank_of(field) != fields.OTHER:
            by_bond[ids[column]].append((fields.rank_of(field) or 0, column))
    if not by_bond:
        return []
    # The mid, or else the last, or else the mean of the bid and the ask.
    chosen = {bond: [column for rank, column in ranked if rank == min(ranked)[0]] for bond, ranked in by_bond.items()}
    rows, dates = table.dated(date, [column for columns in chosen.values() for column in columns], options)
    series = []
    for bond, columns in chosen.items():
        groups = [columns] if min(by_bond[bond])[0] == fields.SIDE else [[column] for column in columns]
        prices = (np.mean([_numbers(table, column, rows, strict) for column in group], axis=0) for group in groups)
        series += [_series(table, columns[0], bond, rows, dates, values) for values in prices]
    return series


def _divisor(found: list[Series], where: str, options: Options) -> float:
    """Prices are per 100 of par, whatever the units of the rates beside them, unless the user says otherwise."""
    typical = float(np.median(np.concatenate([series.numbers for series in found])))
    as_decimals = options.unit_of.get(DEFAULT) == "decimal" and typical < _BELIEVABLE[1]
    divisor = DIVISORS[options.unit_of.get("bond", "decimal" if as_decimals else "percent")]
    if not _BELIEVABLE[0] < typical / divisor < _BELIEVABLE[1]:
        problem = f"{where}: the typical price is {100 * typical / divisor:.4g}% of par."
        if "bond" not in options.unit_of:
            raise InputError(
                f"{problem} Prices are read per 100. Say what they are with `--units bond=decimal` or percent; or if "
                "they are yields, with `--kind ytm`."
            )
        warn(f"{problem} Check `--units`.")
    return divisor


def _yields_divisor(found: list[Series], where: str, options: Options, is_guess: bool) -> float:
    table, values = found[0].table, np.concatenate([series.numbers for series in found])
    stated = (
        unit_within(" ".join([*table.above(found[0].column), *table.first_cells(found[0].column)])) or table.stated_unit
    )
    unit = options.unit_of.get(YTM) or stated or options.unit_of.get(DEFAULT)
    if not unit and (is_guess or options.guesses_units):
        unit = units.guessed(where, [(series.dates, series.numbers) for series in found])
        options.inferred["units"].update([f"{YTM}={unit}"] * bool(unit))
    if not unit:
        raise units.missing(where, ["the yields"], values)
    units.question(where, [Bond(found[0].title or "ID", 0.0, "2000-01-01", kind=YTM)], [values / DIVISORS[unit]], unit)
    return DIVISORS[unit]


def _says_yields(table: Table, ids: int | None, terms: pd.DataFrame, options: Options) -> bool:
    """Whether its names say so, or it has yields and no prices."""
    if ids is None:
        columns = _ids_above(table, terms)
        names = [table.headers[column] for column in columns]
        said = [text for column in columns if fields.rank_of(text := fields.above(table, column) or "") != fields.OTHER]
        only_yields = bool(said) and all(map(_YIELD.search, said))
    else:
        names, (prices, yields) = table.sample(ids), (_price_columns(table, options, of) for of in (False, True))
        chosen = [table.headers[column] for found in prices.values() for column, _ in found]
        only_yields = any(yields.values()) and all(map(_YIELD.search, chosen))
    return only_yields or any(name.rpartition(":")[2].strip().startswith(f"{YTM}_") for name in names)


def _seem_yields(found: list[Series], terms: pd.DataFrame, in_decimals: bool) -> bool:
    """Whether as prices they would be low, and would yield far more than any debt that is still being paid."""
    implied = []
    for series in (series for series in found if series.title in terms.index and len(series.rows)):
        price, bond = np.median(series.numbers) * (100 if in_decimals else 1), terms.loc[series.title]
        years = max((bond.maturity - pd.Timestamp(series.dates.min())).days / 365, 1.0)
        implied.append(np.inf if price <= 0 else (price < _LOW) * (np.log(100 / price) / years + bond.coupon / price))
    return bool(implied) and np.nanmedian(implied) > _ABSURD


def _read(table: Table, terms: pd.DataFrame, options: Options) -> tuple[list[Series], bool | None, bool, bool]:
    """The series; whether they are clean, if it says; whether they are yields; and whether that is a guess."""
    where, ids = table.grid.name, _id_column(table, terms)

    def read(yields: bool, strict: bool) -> tuple[list[Series], bool | None]:
        if ids is None:
            return _wide(table, terms, options, yields, strict), None
        return _long(table, ids, options, yields, strict)

    if options.bond_yields or _says_yields(table, ids, terms, options):
        return *read(True, False), True, False
    is_open = ids is None and "bond" not in options.unit_of
    seem_yields = False
    if is_open and not any(map(_NAME.fullmatch, table.headers)):  # it is headed by ids alone
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            seem_yields = _seem_yields(read(False, False)[0], terms, options.unit_of.get(DEFAULT) == "decimal")
    if seem_yields and (options.guesses_units or terms.issuer.isna().all()):
        warn(
            f"{where} is read as yields, since as prices they would be absurdly low. To say so, give `--kind ytm`; "
            "or otherwise, `--units bond=percent`."
        )
        options.inferred["kind"].add(YTM)
        return *read(True, False), True, True
    if seem_yields:
        warn(f"{where} is read as the prices of bonds near default. If they are yields, give `--kind ytm`.")
    return *read(False, True), False, False


def _around_payments(own: Quotes) -> np.ndarray:
    """For each dirty price: what is paid as it settles, and its changes from the price before and to the one after.

    A change over more than a week is NaN.
    """
    found, order = np.zeros((3, len(own.values))), np.argsort(own.source.dates)
    if isinstance(bond := own.instrument, Bond) and not bond.clean:
        ledger, settles, _, _ = bond._settled(days := own.source.dates[order].astype("M8[D]"))
        due = (ledger.owed(settles - DAY) - ledger.owed(settles)).sum(axis=1) * np.isin(settles, ledger.bounds)
        changes = np.where(np.diff(days).astype(int) <= _RECENT, np.diff(own.values[order]), np.nan)
        found[:, order] = due * (due > _TELLING), np.append(np.nan, changes), np.append(changes, np.nan)
    return found


def _without_todays_payments(quotes: list[Quotes], where: str) -> list[Quotes]:
    """Some sources' dirty prices fall a day late, which most of a file's payments must show.

    Otherwise one that has not been seen to fall is left out if its bond has a table of payments, which may be large.
    """
    around = list(map(_around_payments, quotes))
    due, before, after = np.hstack(around)
    is_judged = (due > 0) & np.isfinite(before + after)
    falls_late = 2 * np.sum(is_judged & (before > -due / 2) & (after < -due / 2)) > is_judged.sum()
    mended, count = [], 0
    for own, (due, before, _) in zip(quotes, around, strict=True):
        is_open = (due > 0) & ~(before < -due / 2)
        if falls_late:
            own, count = own._replace(values=own.values - due * is_open), count + is_open.sum()
        elif isinstance(own.instrument, Bond) and own.instrument.schedule:
            cells = {name: getattr(own.source, name)[~is_open] for name in ("rows", "dates", "numbers", "divisors")}
            own = own._replace(values=own.values[~is_open], source=dataclasses.replace(own.source, **cells))
            count += is_open.sum()
        mended += [own] * bool(len(own.values))
    prices = f"{counted(count, 'dirty price')} on the day of a payment"
    if count and falls_late:
        warn(f"{where}: {prices} still had it, and it was taken off.")
    elif count:
        warn(f"{where}: left out {prices}, which may still have it. The prices of the days around it would tell.")
    return mended


def extract(table: Table, terms: pd.DataFrame, options: Options) -> list[Quotes]:
    """The quotes of the bonds that the terms list, in decimals, on the dates when they can settle."""
    where, (found, clean, are_yields, is_guess) = table.grid.name, _read(table, terms, options)
    if lacking := [quoted(series.title) for series in found if series.title not in terms.index]:
        warn(f"{where}: left out {listing(lacking)}, which the terms lack.")
    found = [series for series in found if series.title in terms.index and len(series.rows)]
    if not found:
        raise InputError(f"{where} has no price for any bond of the terms: {listing(terms.index, 5)}.")
    fixed = is_fixed(terms)
    if others := list(dict.fromkeys(series.title for series in found if not fixed[series.title])):
        problem = f"Only fixed coupons are priced, and the terms give others for {listing(others)}."
        if not (found := [series for series in found if fixed[series.title]]):
            raise InputError(problem)
        warn(f"{problem} They are left out.")
    listed = terms.loc[list(dict.fromkeys(series.title for series in found))]
    if clean is None and not are_yields and ("quoted" not in listed or listed["quoted"].isna().any()):
        warn(
            f"{where} does not say whether its prices are clean or dirty, so they are taken as clean. Head them "
            "clean_price or dirty_price, or add a column `quoted` to the terms."
        )
    if (optional := has_options(listed)) is not None and optional.any():
        warn(f"Embedded options are not priced, and the terms give them for {listing(listed.index[optional])}.")
    if (early := has_ex_dividend(listed)) is not None and early.any():
        warn(
            f"The terms give ex-dividend periods for {listing(listed.index[early])}, but not their length. In those "
            "days a dirty price is a whole coupon below the model's, so add a column ex_dividend_days."
        )
    for column in (name for name in listed if re.fullmatch(VARIANTS["currency"][0], words(name))):
        if (mixed := listed.groupby(listed.issuer.fillna(""))[column].nunique() > 1).any():
            warn(f"The bonds of {listing(mixed.index[mixed])} are in several currencies, but will share one curve.")

    divisor = _yields_divisor(found, where, options, is_guess) if are_yields else _divisor(found, where, options)
    quotes, outside = [], []
    for series in found:
        bond = bond_of(terms, series.title, clean, YTM if are_yields else "bond", is_open=False)
        alive = bond.accrued(series.dates).notna().to_numpy()
        outside += [] if alive.all() else [f"{bond.id} ({np.sum(~alive)})"]
        if alive.any():
            prices = np.where(alive, series.numbers, np.nan)
            kept = _series(table, series.column, bond.id, series.rows, series.dates, prices)
            quotes.append(Quotes(bond, kept.numbers / divisor, kept, Label()))
    if not quotes:
        raise InputError(f"{where}: no price settles between its bond's issue and its maturity. Check the dates.")
    if outside:
        warn(f"{where}: left out prices that settle before the issue, or not before maturity: {listing(outside)}.")
    return _without_todays_payments(quotes, where)


def bid_ask_spreads(table: Table, options: Options) -> pd.DataFrame:
    """(ask − bid) / mid, by date and by the bond's id."""
    sides, ids = _price_columns(table, options), _id_column(table, None)
    if ids is None or not sides["bid"] or not sides["ask"]:
        raise InputError(f"{table.grid.name} needs the columns date, bond, bid and ask.")
    columns = [sides["bid"][0][0], sides["ask"][0][0]]
    rows, dates = table.dated(table.date_column(options), columns, options)
    bid, ask = (_numbers(table, column, rows, True) for column in columns)
    found = _by_bond(table, ids, columns[0], rows, dates, 2 * (ask - bid) / (ask + bid))
    return pd.DataFrame({one.title: pd.Series(one.numbers, one.dates).groupby(level=0).mean() for one in found})
