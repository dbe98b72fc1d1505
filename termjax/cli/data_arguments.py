"""The options with which every command reads market data."""

import argparse
import contextlib
import json
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import termjax as tj
from termjax.errors import InputError, listing, warn

if TYPE_CHECKING:
    import pandas as pd

FILES = "CSV, Excel, Parquet, MATLAB, Stata or R; several join on date"
_OWN_OPTIONS = (
    "Of the reading options, a curve takes --units, --conventions, --date-format, --encoding and --duplicates. If it "
    "needs others, first write it out with `termjax read`, and then give --units decimal --units cds=UNIT."
)


def items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def assignments(texts: list[str], flag: str) -> dict[str, object]:
    """KEY=VALUE pairs. A value is read as JSON where it can be, so `true`, `4` and `[0.1,0.2]` are what they seem."""
    values: dict[str, object] = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals and value):
            raise InputError(f"{flag} takes NAME=VALUE, not {text!r}.")
        try:
            values[key] = json.loads(value.lower() if value.lower() in ("true", "false") else value)
        except (RecursionError, ValueError):
            values[key] = value
    return values


def add_arguments(parser: argparse.ArgumentParser, files: str = FILES) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help=files)
    add = parser.add_argument_group("reading the files").add_argument
    units = "percent, bp or decimal, where the file does not say; repeat by kind: --units percent --units cds=bp"
    add("--units", action="append", metavar="[KIND=]UNIT", help=units)
    add("--terms", metavar="FILE", help="for bonds: each one's coupon, maturity and conventions, or its payments")
    add("--in-yields", action="store_true", help="turn bonds' prices into yields, so that their errors are in yield")
    kinds = "zero, par, swap, ois, cds, real, breakeven, future1M, future3M, ytm, ...; or discount, for prices of zeros"
    kinds += ". For options: swaptionvol (normal), blackvol, capvol, swaption or cap; or both, as swap,swaptionvol"
    add("--kind", help=f"the kind of instrument where headers give only tenors: {kinds}")
    meetings = "for the policy model: the days of a central bank's decisions. A row may say that one is unscheduled"
    add("--meetings", metavar="FILE", help=meetings)
    maturities = "where the file does not say: years, months, calendar-days or business-days, for bare numbers; one "
    maturities += "tenor, such as 5Y, for all the columns; or a list, such as 3M,1Y,skip,10Y"
    add("--maturities", metavar="TENORS", help=maturities)
    compounding = "of zero yields and forward rates, where the file does not say: continuous (the default), annual, "
    add("--compounding", metavar="HOW", help=compounding + "semiannual, quarterly, monthly or simple")
    add("--averaged", metavar="PERIOD", help="for quotes that are averages: week, month, quarter or year; or no")
    lag = "days from the end of a macro series' period to its release, such as macro_gdp=30; may be repeated"
    add("--lag", action="append", metavar="SERIES=DAYS", help=lag)
    column = "what a column, named or numbered as #3, holds: an instrument, or date, value, instrument, kind, tenor, "
    column += "years, months, days, business-days, issuer, coupon, loss, recovery, lower-bound or skip; may be repeated"
    add("--column", action="append", metavar="HEADER=MEANING", help=column)
    conventions = (
        "day counts and frequencies, where no known publisher sets them: usd-swap, eur-swap, cds, idealised, ..."
    )
    add("--conventions", metavar="NAME", help=conventions)
    coupon = "of standard CDS, such as 100bp: their upfronts or conventional spreads then roll"
    add("--coupon", metavar="RATE", help=coupon)
    add("--sheet", help="a workbook's sheet, or a table in a MATLAB or R file, by name or by number from 1")
    counts = "for counts of days, excel, excel-1904, since-1970, since-1960 or matlab"
    add("--date-format", metavar="FORMAT", help=f"day-first, month-first or year-first; {counts}")
    add("--decimal-mark", choices=("point", "comma"), help="where basis points such as 1,234 can be read in two ways")
    add("--encoding", help="that of a text file that is not Unicode, such as cp1251")
    add("--duplicates", choices=("first", "last"), help="the quote to keep where an instrument has two on one date")
    add = parser.add_argument_group("choosing the quotes").add_argument
    add("--from", dest="from_date", metavar="DATE", help="the first date, as YYYY-MM-DD, YYYY-MM or YYYY")
    add("--to", dest="to_date", metavar="DATE", help="the last date")
    add("--instruments", type=items, action="extend", metavar="A,B", help="these names or kinds alone, in this order")
    add("--resample", metavar="PERIOD", help="the last date of each week or month, or a weekday such as wednesday")
    add("--clean", type=items, action="extend", metavar="FAULTS", help="turn these into gaps: spikes, stale, wild")


def panel_from(arguments: argparse.Namespace, requests: Collection[str] = (), **choices: object) -> "tj.Panel":
    """`requests` are kinds to read although they are read on request."""
    from termjax.data.screening import warn_of_bad_marks

    panel = narrowed(
        arguments, read_files(arguments, arguments.files, requests=requests, **choices), arguments.instruments
    )
    panel = each_swaption_once(arguments, panel) if "blackvol" in requests else panel
    warn_of_faults(panel.quality())
    warn_of_bad_marks(panel.to_frame(), panel.instruments)
    return panel


def each_swaption_once(arguments: argparse.Namespace, panel: "tj.Panel") -> "tj.Panel":
    """Without the lognormal volatilities that restate normal ones, unless the user has asked for some."""
    named = [arguments.kind or "", *(arguments.instruments or ()), *(to for _, to in _columns(arguments.column))]
    own = set(panel.names)
    twice = [name for name in panel.names if "blackvol" in name and name.replace("blackvol", "swaptionvol") in own]
    if not twice or any("blackvol" in text.lower() for text in named):
        return panel
    kinds = dict.fromkeys(one.kind for one in panel.instruments if not one.kind.startswith("swaptionvol"))
    warn(
        f"Left out {listing(twice, 4)}, since the same swaptions have normal volatilities. To use these instead, give "
        f"`--instruments {','.join(kinds)}`."
    )
    return panel.select(instruments=[name for name in panel.names if name not in twice])._quoted_rows()


def warn_of_faults(table: "pd.DataFrame") -> None:
    from termjax.data import quality

    if faults := quality.brief(table):
        warn(f"Data quality: {faults}. They are kept: see `termjax read --quality`, and --clean.")


def read_files(arguments: argparse.Namespace, files: Sequence[str], **choices: Any) -> "tj.Panel":
    """`choices` are the readers' options that no flag sets."""
    from termjax.data.readers.options import Options
    from termjax.data.readers.read import read

    passed = ("sheet", "date_format", "decimal_mark", "encoding", "duplicates", "instruments", "conventions")
    parsed = _units(arguments.units), arguments.kind, _columns(arguments.column)
    choices |= {name: getattr(arguments, name) for name in ("coupon", "maturities", "compounding", "averaged")}
    choices |= {"lag": assignments(arguments.lag or [], "--lag")}
    options = Options(*parsed, *(getattr(arguments, name) for name in passed), **choices)
    options.inferred = vars(arguments).setdefault("inferred", options.inferred)  # from all the command's files
    panel = read(files, arguments.terms, options)
    return panel.in_yields() if arguments.in_yields else panel


def read_curve(arguments: argparse.Namespace, files: Sequence[str]) -> "tj.Panel":
    """Options that name the credit quotes' columns are not for these files. Nor is --units, if they state theirs."""
    from termjax.data.readers.options import Options
    from termjax.data.readers.read import read

    def with_units(units: dict[str, str]) -> "tj.Panel":
        shared = {name: getattr(arguments, name) for name in ("date_format", "encoding", "duplicates")}
        named = arguments.conventions
        return read(files, None, Options(units, conventions=None if named == "cds" else named, **shared))

    try:
        with contextlib.suppress(InputError):
            return with_units({})
        return with_units(_units(arguments.units))
    except InputError as error:
        raise InputError(f"In --curve: {error} {_OWN_OPTIONS}") from None


def narrowed(
    arguments: argparse.Namespace, panel: "tj.Panel", instruments: Sequence[str] | None, quietly: bool = False
) -> "tj.Panel":
    panel = panel.select(arguments.from_date, arguments.to_date, instruments)
    if arguments.clean:
        panel = panel.clean(*arguments.clean)
    if arguments.resample:
        panel = panel.resample(arguments.resample)
    by_kind = any("_" not in name and name not in panel.names for name in instruments or ())
    panel = _quoted(panel, bool(instruments) and not by_kind, quietly)
    if not arguments.meetings:
        return panel
    scheduled, unscheduled = meetings_from(arguments)
    return panel.with_meetings(scheduled, unscheduled=unscheduled)


def meetings_from(arguments: argparse.Namespace) -> "tuple[pd.Index, pd.Index]":
    """The scheduled decisions, and the others."""
    from termjax.data.readers.days import read_meetings

    return read_meetings(arguments.meetings, arguments.date_format, arguments.encoding)


def _units(options: list[str] | None) -> dict[str, str]:
    by_kind: dict[str, str] = {}
    for option in items(",".join(options or ())):
        kind, _, unit = (part.strip() for part in option.rpartition("="))
        if by_kind.setdefault(kind or "default", unit) != unit:
            raise InputError(
                f"--units gives both {by_kind[kind or 'default']} and {unit} for the same quotes. "
                "Give them by kind: --units percent --units cds=bp."
            )
    return by_kind


def _columns(options: list[str] | None) -> list[tuple[str, str]]:
    pairs = [option.rpartition("=") for option in options or ()]
    for _, equals, text in pairs:
        if not equals:
            raise InputError(f"--column {text!r} must say what the column holds, as in --column USSW5=swap_5Y.")
    return [(header, meaning) for header, _, meaning in pairs]


def _quoted(panel: "tj.Panel", required: bool, quietly: bool) -> "tj.Panel":
    """Without the instruments and the dates that the selection has left with no quotes."""
    from termjax.instruments.instrument import is_future

    quoted = panel.to_frame().notna()
    empty = quoted.columns[~quoted.any()]
    if len(empty) == len(panel.names) or (len(empty) and required):
        raise InputError(f"There are no quotes of {listing(empty)} on the chosen dates. Check --from and --to.")
    lasting = [series.name for series in panel.instruments if series.name in empty and not is_future(series)]
    if lasting and not quietly:
        warn(f"Left out, with no quotes on the chosen dates: {listing(lasting)}.")
    return panel.select(instruments=quoted.columns[quoted.any()])._quoted_rows()
