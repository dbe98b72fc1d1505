"""The `termjax` command. Each module of commands has `register`, and imports what is slow only when it runs."""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import termjax
from termjax.cli import (
    backtest,
    batch,
    changes,
    credit,
    fits,
    forecast,
    models,
    policy,
    premia,
    quotes,
    sample,
    scenarios,
    update,
)
from termjax.errors import FailedFitWarning, InputError, NotConvergedWarning, TermjaxWarning
from termjax.flags import in_a_command

BAD_INPUT = 2
INTERRUPTED = 130
_BATCHED = ("batch", "stages", "backtest")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="termjax",
        description="Estimate dynamic term-structure models from panels of market quotes.",
        epilog="Exit status: 0 done, 2 bad input, 3 not converged (the results are still written).",
    )
    parser.add_argument("--version", action="version", version=f"termjax {termjax.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command", required=True)
    questions = premia, changes, policy, credit
    for group in (quotes, *questions, models, fits, sample, batch, update, forecast, scenarios, backtest):
        group.register(commands)
    return parser


def _flags(parser: argparse.ArgumentParser) -> dict[str, set[str]]:
    """Those that each command accepts."""
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    return {name: set(command._option_string_actions) for name, command in commands.choices.items()}


def _elsewhere(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> dict[str, str]:
    """For each flag that this command lacks, one that has it: if possible, the one that wrote its folder."""
    flags, folder = _flags(parser), vars(arguments).get("folder") or Path(os.devnull)
    tables = {"premia": "premia.csv", "policy": "policy.csv", "credit": "estimates", "batch": "summary.csv"}
    writer = next((name for name, table in tables.items() if (folder / table).exists()), "fit")
    found = {flag: name for name in (*flags, "update", "fit", writer) for flag in flags[name]}
    return {flag: name for flag, name in found.items() if flag not in flags[arguments.command]}


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _collect_less() -> None:
    """Importing and tracing make millions of objects that last, and Python would go through them time and again."""
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)


def _keep_off_accelerators(arguments: argparse.Namespace) -> None:
    """JAX reserves most of a GPU's memory, which others may be using. A batch that may go there takes what it needs."""
    device, strategy, scheduler = (vars(arguments).get(name) for name in ("device", "strategy", "scheduler"))
    if "jax" in sys.modules or (device and not device.lower().startswith("cpu") and not scheduler):
        return
    if arguments.command in _BATCHED and strategy in (None, "vmap") and not device and not scheduler:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    else:
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
            stream.reconfigure(errors="backslashreplace")  # output to a file has a narrow encoding on Windows
    parser = _parser()
    arguments = parser.parse_args(argv)
    _keep_off_accelerators(arguments)
    if argv is None:  # the process is ours
        _collect_less()
        # On some Intel processors XLA logs a false alarm for each program that it loads (openxla/xla issue 44565).
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # no one reads them, and lowering is slow
    try:
        with in_a_command(_elsewhere(parser, arguments)), warnings.catch_warnings():
            warnings.simplefilter("default", TermjaxWarning)
            for shortfall in (NotConvergedWarning, FailedFitWarning):  # each command reports these in full
                warnings.simplefilter("ignore", shortfall)
            warnings.showwarning = _show_warning
            return arguments.run(arguments)
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
