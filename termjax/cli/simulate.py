"""`termjax simulate`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from termjax.cli import model_arguments


def register(commands: Any) -> None:
    parser = commands.add_parser("simulate", help="write a simulated panel as CSV, in decimals")
    model_arguments.add_model(parser, "a model file, a saved fit, or a model's name for its published estimates")
    parser.add_argument("instruments", nargs="+", metavar="INSTRUMENT", help="such as swap_5Y or cds_10Y")
    parser.add_argument("--dates", required=True, type=int, metavar="N", help="how many dates")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE")
    parser.add_argument("--noise", type=float, default=1e-4, help="in decimals; by default 0.0001, one basis point")
    parser.add_argument(
        "--state", type=model_arguments.numbers, metavar="X1,X2,...", help="the factors on the first date"
    )
    parser.add_argument("--seed", type=int, default=0)
    model_arguments.add_step(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from termjax.fitting.simulate import simulate

    model = model_arguments.model_from(arguments, complete=True)
    options = {name: getattr(arguments, name) for name in ("noise", "dt", "state")}
    panel = simulate(model, arguments.instruments, arguments.dates, key=arguments.seed, **options)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    panel.to_frame().to_csv(arguments.out, date_format="%Y-%m-%d")
    print(
        f"Wrote {arguments.dates} simulated dates to {arguments.out}. Read them with --units decimal.", file=sys.stderr
    )
    return 0
