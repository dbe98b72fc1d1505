"""From files to a panel: cells, then a table, its series, their meaning, and their join."""

import os
from collections.abc import Iterable, Mapping

import pandas as pd

from termjax.data.panel import Panel
from termjax.data.readers import bond_prices, join, meaning, series, table
from termjax.data.readers import columns as column_rules
from termjax.data.readers import files as file_formats
from termjax.data.readers.options import Options
from termjax.data.readers.table import Table
from termjax.data.readers.terms import Source, read_terms
from termjax.data.units import Units, declared
from termjax.errors import InputError, listing, warn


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
) -> Panel:
    """The quotes in CSV, TSV, Excel or Parquet files, wide or long, joined on date.

    Publishers' downloads need no options. For other files, an `InputError` names the option that is needed.
    Dates with no quotes are dropped, and a warning lists any columns that are left out.

    Args:
        files: one path, or several.
        units: `"percent"`, `"bp"` or `"decimal"`, or these by kind: `{"default": "percent", "cds": "bp"}`.
        terms: for files of bond prices, the bonds' terms: a path or a DataFrame, as `read_terms` takes.
        kind: the kind of instrument, such as `"swap"`, where headers give only tenors.
        columns: what a column holds, by its header or its number: `{"USSW5": "swap_5Y", "#3": "skip"}`. Besides an
            instrument it may be `date`, `value`, `instrument`, `kind`, `tenor`, `years`, `months`, `issuer`, `loss`,
            `recovery` or `skip`.
        sheet: a workbook's sheet, by name or by number from 1.
        date_format: `"day-first"`, `"month-first"` or `"year-first"`; for counts of days, `"excel"`, `"excel-1904"`,
            `"since-1970"`, `"since-1960"` or `"matlab"`.
        decimal_mark: `"point"` or `"comma"`, where basis points such as 1,234 can be read in two ways.
        encoding: that of a text file that is not Unicode, such as `"cp1251"`.
        duplicates: `"first"` or `"last"`, the quote to keep where one instrument has two on a date.
    """
    stated = declared(units, ["bond"])
    options = Options(stated, kind, columns or {}, sheet, date_format, decimal_mark, encoding, duplicates)
    listed = None if terms is None else read_terms(terms, date_format=date_format, encoding=encoding)
    quotes, losses, bonds = [], [], []
    for path in [files] if isinstance(files, str | os.PathLike) else files:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected the path of a file, not {type(path).__name__}.")
        found = _table(path, options)
        if bond_prices.holds_prices(found, listed, options):
            bonds += bond_prices.extract(found, listed, options)
            continue
        more_quotes, more_losses = series.extract(found, options)
        quotes += more_quotes
        losses += more_losses
    if not quotes and not bonds:
        raise InputError("No file of quotes was given.")
    if unused := options.unused():
        warn(f"No column is headed {listing(map(repr, unused))}. Check --column (columns= in Python).")
    if terms is not None and not bonds:
        warn("Terms were given, but no file has prices of their bonds.")
    return join.join((meaning.settle(quotes, options) if quotes else []) + bonds, losses, options.duplicates)


def read_bid_ask(path: str | os.PathLike) -> pd.DataFrame:
    """(ask − bid) / mid by date and bond, from a file of prices."""
    options = Options({}, None, {}, None, None, None, None, None)
    return bond_prices.bid_ask_spreads(_table(path, options), options)


def _table(path: str | os.PathLike, options: Options) -> Table:
    grids = file_formats.grids(path, options)
    tables = {sheet: found for sheet, grid in grids.items() if (found := table.find(grid, options))}
    if not tables:
        raise InputError(
            f"{path} has no table of quotes. It needs a header such as date,swap_2Y,swap_5Y, and under it a row for "
            "each date. If the dates run across the columns, transpose it."
        )
    if len(tables) > 1:
        usable = {sheet: found for sheet, found in tables.items() if _has_series(found, options)}
        if len(usable) != 1:
            raise InputError(
                f"{path} has tables in the sheets {listing(map(repr, usable or tables))}. "
                "Choose one with --sheet (sheet= in Python)."
            )
        warn(f"{path}: left out the sheets {listing(repr(sheet) for sheet in tables if sheet not in usable)}.")
        tables = usable
    return next(iter(tables.values()))


def _has_series(found: Table, options: Options) -> bool:
    try:
        column_rules.classify(found, options)
    except InputError:
        return False
    return True
