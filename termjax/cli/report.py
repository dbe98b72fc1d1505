"""`termjax report`."""

import argparse
from pathlib import Path
from typing import Any


def register(commands: Any) -> None:
    parser = commands.add_parser("report", help="write a saved fit's tables and figures as one HTML page")
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder that fit --out wrote")
    parser.add_argument("--out", type=Path, metavar="FILE", help="the page to write; by default DIR/report.html")
    parser.add_argument("--tables", type=Path, metavar="DIR", help="also write each table there, as CSV and LaTeX")
    parser.add_argument(
        "--covariance",
        choices=["sandwich", "hessian", "outer-product", "newey-west", "staged"],
        help="the standard errors to show; by default the fit's own",
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from termjax.reporting.progress import progress_line

    with progress_line("Loading JAX", None):
        from termjax.fitting.result import load_fit

        fit = load_fit(arguments.folder)
    page = (
        arguments.out or (arguments.folder.parent if arguments.folder.is_file() else arguments.folder) / "report.html"
    )
    fit.report(page, covariance=arguments.covariance, tables=arguments.tables)
    print(page)
    return 0
