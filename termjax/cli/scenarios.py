"""`termjax scenarios`."""

import argparse
import math
import sys
import warnings
from pathlib import Path

from termjax.cli import data_arguments, folders
from termjax.cli.forecast import add_origin, of_its_issuer
from termjax.cli.model_arguments import add_posterior, saved_result
from termjax.cli.models import add_own_model
from termjax.errors import ChangedCodeWarning, InputError, counted


def register(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("scenarios", help="write a saved fit's simulated paths, as Parquet or CSV in decimals")
    parser.add_argument("folder", type=Path, metavar="DIR", help="a saved fit")
    add = parser.add_argument
    add("--paths", type=int, default=10_000, metavar="N", help="by default 10,000, and at most a million")
    add("--years", type=float, required=True, metavar="Y", help="how far ahead, up to 200")
    add("--dt", default="1M", metavar="STEP", help="a tenor such as 3M, or years such as 1/52; by default a month")
    add("--measure", choices=["physical", "risk-neutral"], default="physical", help="by default physical")
    add("--match-curve", action="store_true", help="shift the curves so that they give back the origin's quotes")
    add("--instruments", type=data_arguments.items, action="extend", metavar="A,B", help="by default those quoted")
    add_origin(parser)
    add("--noise", action="store_true", help="add the quoted series' pricing errors to physical paths")
    add("--parameter-uncertainty", action="store_true", help="draw the physical dynamics too")
    add("--seed", type=int, default=0)
    add("--out", type=Path, required=True, metavar="FILE", help="ending in .parquet or .csv")
    add_posterior(parser)
    add_own_model(parser)
    parser.set_defaults(run=_scenarios)


def _scenarios(arguments: argparse.Namespace) -> int:
    from termjax.analysis.distributions import require_reproduced
    from termjax.analysis.scenarios.clock import years_in
    from termjax.fitting.scenarios import require_within_limits
    from termjax.instruments import LONGEST_TENOR
    from termjax.reporting.export import require_table_file

    if not 0 < arguments.years <= LONGEST_TENOR:
        raise InputError(f"--years is above 0 and at most 200, not {arguments.years:g}.")
    if arguments.posterior and arguments.measure != "physical":
        raise InputError("Risk-neutral paths must average to today's prices, at the estimates. Leave out --posterior.")
    steps = max(math.ceil(arguments.years / years_in(arguments.dt) - 1e-6), 1)
    require_within_limits(arguments.paths, steps)
    require_table_file(out := arguments.out.expanduser())
    warnings.simplefilter("ignore", ChangedCodeWarning)  # such a fit is refused
    folders.restore(arguments, arguments.folder)
    folders.warn_if_of_many(arguments.folder)
    require_reproduced(fit := saved_result(arguments))
    names = ["dt", "match_curve", "origin", "seed", "noise"]
    names += [] if arguments.posterior else ["measure", "parameter_uncertainty"]
    paths = fit.scenarios(arguments.paths, steps, **{name: getattr(arguments, name) for name in names})
    out.parent.mkdir(parents=True, exist_ok=True)
    paths.save(out, of_its_issuer(fit, arguments.instruments))
    span = f"from {paths.dates[0]:%Y-%m-%d} to {paths.dates[-1]:%Y-%m-%d}"
    print(f"Wrote {len(paths):,} {paths.measure} paths of {counted(steps, 'step')}, {span}, to {out}.", file=sys.stderr)
    return 0
