"""`termjax price`."""

import argparse
import json
from typing import Any

from termjax.cli import modelling


def register(commands: Any) -> None:
    parser = commands.add_parser("price", help="print a model's quotes at a state, as JSON in decimals")
    modelling.add_model(parser, "a model file, a saved fit, or a published estimate such as cascade@rates")
    parser.add_argument("instruments", nargs="+", metavar="INSTRUMENT", help="such as swap_5Y or cds_10Y")
    parser.add_argument("--state", required=True, type=modelling.numbers, metavar="X1,X2,...", help="write --state=...")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from termjax.fitting.pure import price

    quotes = price(modelling.model_from(arguments, complete=True), arguments.instruments, arguments.state)
    print(json.dumps(dict(zip(arguments.instruments, quotes.tolist(), strict=True))))
    return 0
