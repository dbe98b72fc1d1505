"""`termjax sample`."""

import argparse
import sys
import warnings
from pathlib import Path

from termjax.cli import folders
from termjax.cli.model_arguments import NOT_CONVERGED, saved_fit
from termjax.cli.models import add_own_model
from termjax.errors import ChangedCodeWarning
from termjax.progress import progress_line


def register(commands: argparse._SubParsersAction) -> None:
    about = "The draws go in DIR/posterior as they come. The same command resumes them, and more --draws adds to them."
    parser = commands.add_parser("sample", help="draw from a saved fit's posterior", description=about)
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the folder that fit, premia, policy or credit wrote")
    add("--draws", type=int, default=1000, metavar="N", help="of each chain; by default 1,000")
    add("--chains", type=int, default=4, metavar="N", help="by default 4")
    add("--warmup", type=int, default=200, metavar="N", help="transitions that tune each chain first; by default 200")
    add(
        "--target-accept", type=float, default=0.8, metavar="P", help="a higher one takes shorter steps; by default 0.8"
    )
    add("--seed", type=int, default=0)
    add("--device", metavar="cpu|gpu", help="by default the CPU. On an accelerator the chains go in step")
    add_own_model(parser)
    parser.set_defaults(run=_sample)


def _sample(arguments: argparse.Namespace) -> int:
    from termjax.analysis.checks.sampling import CHECKS
    from termjax.fitting.posterior.sample import checked_settings
    from termjax.fitting.posterior.store import FOLDER

    options = {name: getattr(arguments, name) for name in ("draws", "chains", "warmup", "seed", "target_accept")}
    checked_settings(**options)
    warnings.simplefilter("ignore", ChangedCodeWarning)  # such a fit is refused
    folders.restore(arguments, arguments.folder)
    folders.warn_if_of_many(arguments.folder)
    fit, place = saved_fit(arguments, arguments.folder), folders.folder_of(arguments.folder)
    posterior = fit.sample(**options, out=place, device=arguments.device)
    with progress_line("Summarising", None):
        summary = posterior.summary()
    print(summary, flush=True)
    print(folders.save_posterior_table(posterior, place), end="")
    print(f"\nSaved in {place / FOLDER}. report, forecast, changes and scenarios take --posterior.", file=sys.stderr)
    return NOT_CONVERGED if CHECKS.keys() & posterior.checks.keys() else 0
