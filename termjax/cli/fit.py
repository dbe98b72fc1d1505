"""`termjax fit`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from termjax.cli import data_arguments, model_arguments


def register(commands: Any) -> None:
    parser = commands.add_parser("fit", help="estimate a model from files of quotes")
    model_arguments.add_model(parser, "a model's name, such as cascade, or a model file that gives the starting values")
    data_arguments.add_arguments(parser)
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the folder to save the fit in")
    model_arguments.add_fit_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from termjax.reporting.progress import progress_line

    panel = data_arguments.panel_from(arguments)
    with progress_line("Loading JAX", None):
        from termjax.fitting import storage
        from termjax.fitting.fit import fit

        model, keywords = model_arguments.fit_arguments(arguments)
    storage.require_room(arguments.out, keywords["given"])
    result = fit(model, panel, **keywords)
    result.save(arguments.out)
    print(result.summary())
    print(f"\nSaved in {arguments.out}" + ("" if result.converged else f", but {result.status}."), file=sys.stderr)
    return 0 if result.converged else model_arguments.NOT_CONVERGED
