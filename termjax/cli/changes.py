"""`termjax changes`."""

import argparse
import sys
from pathlib import Path

import termjax as tj
from termjax.cli import data_arguments
from termjax.cli.model_arguments import add_posterior, saved_result
from termjax.cli.models import add_own_model
from termjax.errors import InputError
from termjax.progress import progress_line


def register(commands: argparse._SubParsersAction) -> None:
    about = "Print CSV in decimals. By default the change is that to the last date from the one before."
    summary = "split the change in yields into expectations and the term premium"
    parser = commands.add_parser("changes", help=summary, description=about)
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the folder that premia, fit or policy wrote")
    add(
        "--between",
        action="append",
        default=[],
        metavar="A:B",
        help="two dates, as 2023-07-31:2023-10-19; may be repeated",
    )
    add("--events", metavar="FILE", help="a list of days, each of whose change is from the quoted day before")
    tenors = "by default those of the folder's premia, or 2Y, 5Y and 10Y"
    add("--tenors", type=data_arguments.items, action="extend", metavar="10Y,5Y5Y", help=tenors)
    add("--alpha", type=float, default=0.1, help="one less the band's coverage; by default 0.1")
    add("--date-format", metavar="FORMAT", help="of the events: day-first, month-first or year-first")
    add_posterior(parser)
    add_own_model(parser)
    parser.set_defaults(run=_changes)


def _periods(arguments: argparse.Namespace) -> list:
    from termjax.data.readers.days import read_days

    pairs = [tuple(text.split(":")) for text in arguments.between]
    if wrong := [pair for pair in pairs if len(pair) != 2 or not all(pair)]:
        raise InputError(f"Write two dates as in `--between 2023-07-31:2023-10-19`, not {':'.join(wrong[0])!r}.")
    return [*pairs, *(read_days(arguments.events, arguments.date_format).index if arguments.events else ())]


def _changes(arguments: argparse.Namespace) -> int:
    periods = _periods(arguments)
    with progress_line("Splitting the changes", None):
        from termjax.cli.answers import Request
        from termjax.cli.folders import folder_of
        from termjax.data.panel import traded_rows
        from termjax.fitting.premia.result import COEFFICIENTS

        if (arguments.folder / COEFFICIENTS).exists():
            raise InputError(
                f"{arguments.folder} has the regression's premia, and no fit to give a band. Take differences in its "
                "premia.csv, or run `termjax premia` with the likelihood."
            )
        fit, request = saved_result(arguments), Request.of(folder_of(arguments.folder))
        tenors = arguments.tenors or (request and request.choices.get("tenors")) or ("2Y", "5Y", "10Y")
        periods = periods or [tuple(fit.panel.dates[traded_rows(fit.panel)[-2:]])]
        table = tj.analysis.yield_changes(fit, periods, tenors, alpha=arguments.alpha)
    sys.stdout.write(str(tj.to_csv(table.set_index(["start", "end", "tenor"]))))
    return 0
