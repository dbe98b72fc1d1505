"""`termjax policy`."""

import argparse
from pathlib import Path

import termjax as tj
from termjax.cli import answers, data_arguments
from termjax.cli.data_arguments import assignments
from termjax.cli.model_arguments import add_estimation, estimation_from, rate_in
from termjax.errors import InputError
from termjax.progress import progress_line


def register(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("policy", help="find what is priced for each coming meeting of a central bank")
    data_arguments.add_arguments(parser, "futures, overnight swaps or short yields; any fixings, and surveys")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="for policy.csv, the fit and a report")
    add = (group := parser.add_argument_group("estimation")).add_argument
    add("--horizon", default="1Y", metavar="TENOR", help="how far ahead to look, from 3M to 5Y; by default 1Y")
    add("--step", default="25bp", metavar="RATE", help="the bank's usual move, for the chances; by default 25bp")
    setting = "a setting, such as lag=6 for the days from a decision to its effect"
    add("--set", action="append", default=[], metavar="KEY=VALUE", help=setting)
    add_estimation(group)
    parser.set_defaults(run=_policy)


def _policy(arguments: argparse.Namespace) -> int:
    from termjax.instruments.conventions import ON_OVERNIGHT

    if not arguments.meetings:
        raise InputError("Give the days of the bank's decisions, one on each row of a file: `--meetings FILE`.")
    if days := [text for text in arguments.lag or () if text.isdecimal()]:
        raise InputError(f"--lag is for macro series. For the days to a decision's effect, give `--set lag={days[0]}`.")
    if (step := rate_in(arguments.step)) is None:
        raise InputError(f"Write the step as in `--step 25bp`, not {arguments.step!r}.")
    panel = data_arguments.read_files(
        arguments, arguments.files, requests=ON_OVERNIGHT, **answers.reading("policy", [])
    )
    with progress_line("Loading JAX", None):
        from termjax.fitting.answers import require_room
        from termjax.fitting.policy.quotes import with_own_fixings

    undated = argparse.Namespace(**vars(arguments) | {"meetings": None})  # the fixings may run on past the quotes
    panel = data_arguments.narrowed(undated, with_own_fixings(panel), arguments.instruments, quietly=True)
    meetings, unscheduled = data_arguments.meetings_from(arguments)
    require_room(arguments.out)
    options = estimation_from(arguments) | {"horizon": arguments.horizon, "instruments": arguments.instruments}
    settings = assignments(arguments.set, "--set")
    path = tj.policy(panel, meetings, unscheduled=unscheduled, step=step, settings=settings, **options)
    return answers.delivered(answers.remembering(path, arguments), "policy", arguments.out)
