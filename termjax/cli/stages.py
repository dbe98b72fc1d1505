"""`termjax stages`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from termjax.cli import data_arguments, model_arguments


def register(commands: Any) -> None:
    parser = commands.add_parser("stages", help="fit the rate, common, sector and own factors, each given those before")
    model_arguments.add_model(parser, "common-factors, or a model file that gives the starting values")
    data_arguments.add_arguments(
        parser, "the issuers' quotes and, without --given, the riskless rates; they join on date"
    )
    parser.add_argument(
        "--out", required=True, type=Path, metavar="DIR", help="for each fit and the tables; run again to resume"
    )
    model_arguments.add_fit_options(parser)
    add = parser.add_argument_group("the stages").add_argument
    add("--until", choices=["rates", "common", "sector", "own"], help="the last stage; by default own")
    add("--joint", action="store_true", help="also estimate the common and the sector factors at once")
    add("--workers", type=int, metavar="N", help="for the sectors and the issuers; by default all the cores")
    parser.set_defaults(run=run)


def _tables(fits: Any) -> dict[str, tuple[str, Any]]:
    from termjax.analysis.papers import issuer_factors as issuers

    return {
        "spread_shares": ("Average spread, and each group of factors' part in it", issuers.spread_shares(fits)),
        "quote_shares": ("Percent of the variance of the quotes' changes", issuers.spread_shares(fits, "quotes")),
        "stage_errors": ("Mean absolute pricing error after each stage", issuers.stage_errors(fits)),
        "fraction_explained": ("Percent of the riskless error that is explained", issuers.fraction_explained(fits)),
    }


def run(arguments: argparse.Namespace) -> int:
    from termjax.reporting.progress import progress_line

    panel = data_arguments.panel_from(arguments)
    with progress_line("Loading JAX", None):
        from termjax.fitting.fit_stages import fit_stages
        from termjax.reporting.export import to_csv

        model, keywords = model_arguments.fit_arguments(arguments)
    keywords |= {name: getattr(arguments, name) for name in ("until", "joint", "out", "workers")}
    try:
        fits = fit_stages(model, panel, **keywords)
    except KeyboardInterrupt:
        print(f"The finished fits are in {arguments.out}. Run the same command to resume.", file=sys.stderr)
        raise
    table = fits.table
    print(table[["converged", "loglik", "dates"]].to_string(float_format="{:.3f}".format, na_rep=""))
    for name, (title, found) in ({} if arguments.until == "rates" else _tables(fits)).items():
        to_csv(found, arguments.out / f"{name}.csv")
        print(f"\n{title}\n{found.to_string(float_format='{:.4g}'.format, na_rep='')}")
    for name, status in table.loc[~table["converged"], "status"].items():
        print(f"\n{name}: {status}")
    print(f"\nSaved in {arguments.out}. Every estimate and note is in summary.csv there.", file=sys.stderr)
    return 0 if table["converged"].all() else model_arguments.NOT_CONVERGED
