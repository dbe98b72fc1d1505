"""`termjax price`."""

import argparse
import json
import math
from typing import Any

from termjax.cli import model_arguments
from termjax.errors import InputError, unknown


def register(commands: Any) -> None:
    parser = commands.add_parser("price", help="print a model's quotes at a state, as JSON in decimals")
    model_arguments.add_model(parser, "a model file, a saved fit, or a published estimate such as cascade@rates")
    parser.add_argument("instruments", nargs="+", metavar="INSTRUMENT", help="such as swap_5Y or cds_10Y")
    parser.add_argument(
        "--state", required=True, type=model_arguments.numbers, metavar="X1,X2,...", help="write --state=..."
    )
    parser.add_argument("--terms", metavar="FILE", help="the terms of any bonds, which are named ISSUER:bond_ID or ID")
    parser.add_argument("--date", metavar="DATE", help="the date on which to price bonds, as YYYY-MM-DD")
    parser.set_defaults(run=run)


def _instrument(name: str, terms: Any, date: Any) -> Any:
    from termjax.data.readers.bond_prices import id_in
    from termjax.data.readers.terms import bond_of

    if id_in(name) == name and (terms is None or name not in terms.index):
        return name
    if terms is None or date is None:
        raise InputError(f"To price {name}, give its terms with --terms and the day with --date.")
    if id_in(name) not in terms.index:
        raise unknown("bond", id_in(name), terms.index)
    bond = bond_of(terms, id_in(name))
    if name not in (bond.name, bond.id, f"bond_{bond.id}"):
        raise InputError(f"The terms name this bond {bond.name}, not {name}.")
    return bond


def run(arguments: argparse.Namespace) -> int:
    import pandas as pd

    from termjax.data.frames import as_dates
    from termjax.data.readers.terms import read_terms
    from termjax.fitting.pure import price

    terms = read_terms(arguments.terms) if arguments.terms else None
    date = as_dates(pd.Index([arguments.date]), "--date")[0] if arguments.date else None
    instruments = [_instrument(name, terms, date) for name in arguments.instruments]
    model = model_arguments.model_from(arguments, complete=True)
    quotes = price(model, instruments, arguments.state, date=date)
    for one, quote in zip(instruments, quotes.tolist(), strict=True):
        if math.isnan(quote):
            dead = not isinstance(one, str) and one.accrued(date).isna().all()
            cause = "It settles before its issue, or not before maturity." if dead else model.inadmissible()
            raise InputError(f"There is no price for {one} on {arguments.date}. {cause or 'The prices overflow.'}")
    print(json.dumps(dict(zip(arguments.instruments, quotes.tolist(), strict=True))))
    return 0
