"""From files to a panel: the steps of this package, in order."""

import contextlib
import copy
import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence

import pandas as pd

from termjax.data import placing, screening
from termjax.data.floors import is_riskless_yield
from termjax.data.panel import Panel, listed
from termjax.data.readers import (
    bond_prices,
    columns as column_rules,
    doubts,
    files as file_formats,
    futures,
    join,
    labels,
    layout,
    meaning,
    one_date,
    prose,
    scaling,
    series,
    surveys,
    svensson,
    zero_prices,
)
from termjax.data.readers.grid import Grid
from termjax.data.readers.options import Options
from termjax.data.readers.table import Table
from termjax.data.readers.terms import Source, read_terms
from termjax.data.units import Units
from termjax.errors import InputError, TermjaxWarning, listing, warn
from termjax.instruments import Instrument


@dataclasses.dataclass
class _Contents:
    """What the files hold. `dated` are a panel's terms by date."""

    quotes: list[series.Series] = dataclasses.field(default_factory=list)
    dated: list[series.Series] = dataclasses.field(default_factory=list)
    bonds: list[series.Quotes] = dataclasses.field(default_factory=list)
    curves: list[svensson.Curves] = dataclasses.field(default_factory=list)


def read_panel(
    files: str | os.PathLike | Iterable[str | os.PathLike],
    *,
    units: Units = None,
    terms: Source | None = None,
    kind: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
    duplicates: str | None = None,
    instruments: Iterable[str | Instrument] | str | Instrument | None = None,
    conventions: str | None = None,
    coupon: float | str | None = None,
    maturities: str | Sequence[str] | None = None,
    compounding: str | None = None,
    averaged: str | None = None,
    lag: Mapping[str, int | str] | None = None,
) -> Panel:
    r"""Read the quotes in CSV, Excel, Parquet, MATLAB, Stata or R files, wide or long.

    Publishers' downloads need no options. A warning lists any columns that are left out.

    Args:
        files: one path, or several.
        units: `"percent"`, `"bp"` or `"decimal"`, or these by kind: `{"default": "percent", "cds": "bp"}`.
        terms: for files of bonds' prices or yields, the bonds' terms: a path or a DataFrame, as `read_terms` takes.
        kind: the kind of instrument, such as `"swap"`, where headers give only tenors. `"discount"` reads discount
            factors or prices of zeros as zero yields. `"future1M"` or `"future3M"` reads headers that give months.
            `"ytm"` reads bonds' quotes as yields to maturity. `"swaptionvol"` or `"blackvol"` reads headers such as
            `1Yx5Y` as normal or lognormal volatilities, and `"swap,swaptionvol"` serves plain tenors beside them too.
        columns: what a column holds, by its header or its number: `{"USSW5": "swap_5Y", "#3": "skip"}`. Besides an
            instrument it may be `date`, `value`, `instrument`, `kind`, `tenor`, `years`, `months`, `days`,
            `business-days`, `issuer`, `coupon`, `loss`, `recovery`, `lower-bound` or `skip`.
        sheet: a workbook's sheet, or a table in a MATLAB or R file, by name or by number from 1.
        date_format: `"day-first"`, `"month-first"` or `"year-first"`; for counts of days, `"excel"`, `"excel-1904"`,
            `"since-1970"`, `"since-1960"` or `"matlab"`.
        decimal_mark: `"point"` or `"comma"`, where basis points such as 1,234 can be read in two ways.
        encoding: that of a text file that is not Unicode, such as `"cp1251"`.
        duplicates: `"first"` or `"last"`, the quote to keep where one instrument has two on a date.
        instruments: these alone, in this order, by name or by kind. Beside other quotes, forward rates, surveys and
            options are read only if they are asked for, here or in `columns`. A file of Svensson's parameters gives
            any that no column has.
        conventions: the day counts and frequencies of series that no known publisher defines, such as `"eur-swap"` or
            `"cds"`; by default `"idealised"`. They overrule a publisher's if they serve no other series.
        coupon: that of standard CDS, as `"100bp"` or 0.01, for quotes that are their upfronts or conventional spreads.
        maturities: where a file does not state its tenors: `"years"`, `"months"`, `"calendar-days"` or
            `"business-days"` for bare numbers; one tenor, such as `"5Y"`, for all its columns; or a list with a tenor,
            an instrument or `"skip"` for each column of numbers.
        compounding: that of zero yields and forward rates whose file does not state it: `"continuous"`, the default,
            `"annual"`, `"semiannual"`, `"quarterly"`, `"monthly"` or `"simple"`. The panel's are continuous.
        averaged: `"week"`, `"month"`, `"quarter"` or `"year"`, for quotes that are averages over it; or `"no"`.
        lag: by the name of a macro series or a survey, the days from the end of each value's period to its release:
            `{"macro_gdp": 30}`. Known series have their own, which 0 removes.

    Returns:
        The files' quotes in decimals, joined on date. Dates with no quotes are dropped.

    Raises:
        InputError: when a file has no table of quotes, a cell cannot be read, or an option is invalid; and when a file
            leaves something open, such as its units. The message then names the option that is needed.

    Examples:
        ```python
        with open("zeros.csv", "w") as file:
            file.write("date,zero_1Y,zero_10Y\n2024-01-31,4.71,3.95\n2024-02-29,4.98,4.21\n")
        panel = tj.read_panel("zeros.csv", units="percent")
        print(panel.to_frame())
        ```
    """
    wanted = [] if instruments is None else listed(instruments)
    reading = units, kind, columns, sheet, date_format, decimal_mark, encoding, duplicates
    options = Options(
        *reading,
        wanted,
        conventions,
        coupon=coupon,
        maturities=maturities,
        compounding=compounding,
        averaged=averaged,
        lag=lag,
    )
    panel = read(files, terms, options)
    panel = panel if instruments is None else panel.select(instruments=wanted)._quoted_rows()
    screening.warn_of_bad_marks(panel.to_frame(), panel.instruments)
    return panel


def read(files: str | os.PathLike | Iterable[str | os.PathLike], terms: Source | None, options: Options) -> Panel:
    bonds = None if terms is None else read_terms(terms, date_format=options.date_format, encoding=options.encoding)
    contents, of_surveys = _Contents(), []
    with _showing_what_was_understood() as tables:
        for path in [files] if isinstance(files, str | os.PathLike) else files:
            if not isinstance(path, str | os.PathLike):
                raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
            grids = file_formats.grids(path, options)
            forecasts = surveys.tables_in(path, grids)
            of_surveys += forecasts
            for table in [] if forecasts else _tables(path, grids, options):
                tables.append(table)
                _add_table(contents, table, bonds, options)
        contents.quotes += surveys.extract(of_surveys)
        if not (contents.quotes or contents.bonds or contents.curves):
            raise InputError(
                f"{of_surveys[0].grid.name} has no forecasts." if of_surveys else "No file of quotes was given."
            )
        if terms is not None and not contents.bonds:
            warn("Terms were given, but no file has prices of their bonds.")
        settled = meaning.settle(contents.quotes, options) if contents.quotes else []
    options.warn_of_unused()
    settled += svensson.supplied(contents.curves, settled, options) if contents.curves else []
    dated = [
        (source, source.numbers if source.term == "loss" else scaling.lower_bounds(source, settled, options.unit_of))
        for source in contents.dated
    ]
    panel = futures.with_fixings(join.join(settled + contents.bonds, dated, options.duplicates), options)
    return panel if options.own_dates else _placed(panel, options)


def _placed(panel: Panel, options: Options) -> Panel:
    """Averages set the rows only if they are to be used: not if others are named, or a caller may prefer others."""
    if placing.averages_in(panel) and options.instruments:
        panel = panel.select(instruments=map(str, options.instruments))._quoted_rows()
    averages = placing.averages_in(panel)
    has_rival = options.every_kind and any(
        is_riskless_yield(one) and one.name not in averages for one in panel.instruments
    )
    placed = placing.on_market_rows(panel, keep_averages=not has_rival)
    return placing.without_unpublished(placed if has_rival else placing.warned_of_moves(panel, placed))


def read_bid_ask(path: str | os.PathLike) -> pd.DataFrame:
    """(ask − bid) / mid by date and bond, from a file of prices."""
    options = Options()
    return bond_prices.bid_ask_spreads(_tables(path, file_formats.grids(path, options), options)[0], options)


@contextlib.contextmanager
def _showing_what_was_understood() -> Iterator[list[Table]]:
    """Of the table that a refusal begins by naming."""
    tables: list[Table] = []
    try:
        yield tables
    except InputError as error:
        for found in tables[::-1]:
            if str(error).startswith(found.grid.name):
                raise InputError(f"{error} {found.understood()}") from None
        raise


def _add_futures(contents: _Contents, found: futures.Found, options: Options) -> None:
    """With any other series of a wide table, its fixings among them."""
    contents.quotes += futures.extract(found, options)
    table, beside = found.table, copy.copy(options)
    beside.wants_overnight = True
    others = [
        (column, header) for column, header in enumerate(table.headers) if column not in {found.date, *found.columns}
    ]
    others = [(column, header) for column, header in others if header and options.target(header, column) != "skip"]
    if found.key is None and any(
        options.target(header, column) or beside.label_of(header) for column, header in others
    ):
        columns = column_rules.classify(table, beside)
        columns.quotes = {column: label for column, label in columns.quotes.items() if column not in found.columns}
        columns.dates = {column: date for column, date in columns.dates.items() if column not in found.columns}
        quotes, dated = series.extract(table, columns, beside, found.columns)
        contents.quotes += doubts.with_clear_tenors(quotes, options)
        contents.dated += dated
    elif found.key is None and others:
        warn(
            f"{table.grid.name}: left out {listing((repr(header) for _, header in others), 20)}, which are no futures."
        )


def _add_table(contents: _Contents, table: Table, terms: pd.DataFrame | None, options: Options) -> None:
    """Kinds that need a request need none if the table has no other. Then come futures and fixings, then options."""
    options.withheld.clear()
    options.unasked.clear()
    named = [label.kind for label in map(labels.parse, table.headers) if label and label.tenor]
    options.kind_is_spare = bool(named) and all(named)
    options.has_seen_fixings = False
    try:
        if bond_prices.holds_prices(table, terms, options):
            contents.bonds += bond_prices.extract(table, terms, options)
            return
        if options.wants_futures and (contracts := futures.find(table, options)):
            _add_futures(contents, contracts, options)
            return
        curves = svensson.find(table, options)
        if not (curves and curves.alone):
            columns = column_rules.classify(table, options)
            quotes, dated = series.extract(table, columns, options, curves.columns if curves else ())
            contents.quotes += zero_prices.recognised(doubts.with_clear_tenors(quotes, options), options)
            contents.dated += dated
        contents.curves += [curves] if curves else []
        return
    except InputError:
        more = copy.copy(options)
        if options.withheld:
            more.asked, more.every_kind = None, False
        elif options.has_seen_fixings or (not options.wants_futures and futures.find(table, options)):
            more.wants_futures = more.wants_overnight = True
        elif options.unasked:
            more.wants_options = True
        else:
            raise
    _add_table(contents, table if table.date else layout.find(table.grid, more) or table, terms, more)


def _tables(path: str | os.PathLike, grids: dict[str, Grid], options: Options) -> list[Table]:
    """The file's one table of quotes, or all of its sheets that are named for a tenor or hold a date each."""
    curves = {sheet: found for sheet, grid in grids.items() if (found := one_date.find(grid, options))}
    rest = {sheet: grid for sheet, grid in grids.items() if sheet not in curves}
    tables = {sheet: found for sheet, grid in rest.items() if (found := layout.find(grid, options))}
    if curves and not any(_classified(found, options) for found in tables.values()):
        if len({found.date for found in curves.values()}) == len(curves):
            if rest:
                warn(f"{path}: left out the sheets {listing(map(repr, rest))}, which have no dated curve.")
            return list(curves.values())
        tables = curves
    if not tables:
        raise InputError(
            f"{path} has no table of quotes. It needs a header such as date,swap_2Y,swap_5Y, and under it a row for "
            "each date. Or with tenors running down, it needs its one date in a title or in its name."
        )
    if len(tables) == 1:
        return list(tables.values())
    dated = {} if tables is curves else tables
    usable = {sheet: own for sheet, found in dated.items() if (own := _classified(found, options))}
    by_tenor = [sheet for sheet in tables if (label := prose.read(sheet)) and label.tenor]
    plain = [sheet for sheet, own in usable.items() if not own.is_inferred]
    chosen = by_tenor if set(usable) <= set(by_tenor) and len(plain) != 1 else plain or list(usable)
    if not chosen or (len(chosen) > 1 and chosen is not by_tenor):
        raise InputError(
            f"{path} has tables in the sheets {listing(map(repr, usable or tables))}. Choose one with `--sheet`."
        )
    if others := [repr(sheet) for sheet in tables if sheet not in chosen]:
        warn(f"{path}: left out the sheets {listing(others)}.")
    return [tables[sheet] for sheet in chosen]


def _classified(found: Table, options: Options) -> column_rules.Columns | None:
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=TermjaxWarning):
        return column_rules.classify(found, options)
    return None
