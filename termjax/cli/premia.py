"""`termjax premia`."""

import argparse
from pathlib import Path

import termjax as tj
from termjax.cli import answers, data_arguments
from termjax.cli.data_arguments import assignments
from termjax.cli.model_arguments import (
    add_estimation,
    add_solver,
    estimation_from,
    model_from,
)
from termjax.cli.models import PURPOSES
from termjax.progress import progress_line

_MONTHS = (3, 6, 12, 24, 36, 48, 60, 84, 120)  # read from a file of curve parameters, for the likelihood


def register(commands: argparse._SubParsersAction) -> None:
    about = "split riskless yields into expected short rates and term premia"
    parser = commands.add_parser("premia", help=about)
    data_arguments.add_arguments(
        parser, "riskless yields or a fitted curve's parameters; any surveys, and indexed yields"
    )
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="for premia.csv, the fit and a report")
    add = (group := parser.add_argument_group("estimation")).add_argument
    methods = "jsz or real-nominal (the default); Adrian, Crump and Moench's; or jsz on yields alone, corrected"
    add("--method", default="likelihood", choices=["likelihood", "regression", "bias-corrected"], help=methods)
    add(
        "--tenors",
        type=data_arguments.items,
        action="extend",
        metavar="10Y,5Y5Y",
        help="to report; by default 1Y to 10Y",
    )
    add("--model", metavar="NAME", help="in place of jsz: any model of riskless rates, module:Class, or a model file")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting, such as factors=4 or shadow=true")
    add_estimation(group)
    add_solver(parser)
    parser.set_defaults(run=_premia)


def _model(arguments: argparse.Namespace) -> "tj.Model | str | None":
    """A bare name leaves a floor to be chosen, as it is by default."""
    return arguments.model if arguments.model in (None, *PURPOSES) else model_from(arguments)


def _premia(arguments: argparse.Namespace) -> int:
    from termjax.instruments.spans import Spans

    asked, by_regression = Spans.of(arguments.tenors or []).tenors, arguments.method == "regression"
    longest = max([120, *(round(12 * years) for years in Spans.of(asked).years)])
    tenors = [f"{month}M" for month in (range(1, longest + 1) if by_regression else _MONTHS)] + asked
    panel = data_arguments.read_files(
        arguments, arguments.files, **answers.reading("premia", [f"zero_{tenor}" for tenor in tenors])
    )
    panel = data_arguments.narrowed(arguments, panel, arguments.instruments, quietly=True)
    with progress_line("Loading JAX", None):
        from termjax.fitting.premia.result import require_room

    require_room(arguments.out, not by_regression)
    options = estimation_from(arguments) | {"tenors": arguments.tenors, "instruments": arguments.instruments}
    options |= {"method": arguments.method, "settings": assignments(arguments.set, "--set")}
    result = tj.premia(panel, model=_model(arguments), **options)
    if result.fit is not None:
        data_arguments.warn_of_faults(result.fit.panel.quality())
    return answers.delivered(answers.remembering(result, arguments), "premia", arguments.out)
