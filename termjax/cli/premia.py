"""`termjax premia`, and what `update` and `report` do in a folder that it wrote."""

import argparse
import dataclasses
import sys
from pathlib import Path

import termjax as tj
from termjax.cli import data_arguments
from termjax.cli.data_arguments import assignments
from termjax.cli.model_arguments import (
    NOT_CONVERGED,
    add_estimation,
    add_solver,
    estimation_from,
    keep_off_accelerators,
)
from termjax.cli.remembered import reading_of
from termjax.reporting.progress import progress_line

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
        "--tenors", type=data_arguments.items, action="extend", metavar="5Y,10Y", help="to report; by default 1Y to 10Y"
    )
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting, such as factors=4 or shadow=true")
    add_estimation(group)
    add_solver(parser)
    parser.set_defaults(run=_premia)


def reading(from_curves: list[str]) -> dict[str, object]:
    """For `read_files`: every series, among which the caller chooses unless the user names them."""
    return {"every_kind": True, "from_curves": from_curves, "guesses_units": True}


def delivered(result: "tj.Premia", out: Path) -> int:
    try:
        print(result.summary(), flush=True)  # first, since the disk may be full
    finally:
        result.save(out)
    failed = result.fit is not None and not result.fit.converged
    print(f"\nSaved in {out}: see premia.csv and report.html.", file=sys.stderr)
    return NOT_CONVERGED if failed else 0


def _premia(arguments: argparse.Namespace) -> int:
    from termjax.instruments import years_of

    keep_off_accelerators()
    asked, by_regression = arguments.tenors or [], arguments.method == "regression"
    longest = max([120, *(round(12 * years_of(tenor)) for tenor in asked)])
    tenors = [f"{month}M" for month in (range(1, longest + 1) if by_regression else _MONTHS)] + asked
    panel = data_arguments.read_files(arguments, arguments.files, **reading([f"zero_{tenor}" for tenor in tenors]))
    panel = data_arguments.narrowed(arguments, panel, arguments.instruments, quietly=True)
    with progress_line("Loading JAX", None):
        from termjax.fitting.premia.result import require_room

    require_room(arguments.out, not by_regression)
    options = estimation_from(arguments) | {"tenors": arguments.tenors, "instruments": arguments.instruments}
    result = tj.premia(panel, method=arguments.method, settings=assignments(arguments.set, "--set"), **options)
    if result.fit is not None:
        data_arguments.warn_of_faults(result.fit.panel.quality())
        result = dataclasses.replace(result, fit=dataclasses.replace(result.fit, _reading=reading_of(arguments)))
    return delivered(result, arguments.out)
