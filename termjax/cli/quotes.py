"""`termjax read`, `price` and `simulate`: quotes from files, and from a model."""

import argparse
import io
import json
import math
import sys
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import termjax as tj
from termjax import disk
from termjax.cli import data_arguments
from termjax.cli.model_arguments import (
    add_model,
    add_solver,
    add_step,
    model_from,
    numbers,
    saved_fit,
    solver_from,
    volatility_from,
)
from termjax.cli.models import is_class
from termjax.errors import InputError, listing, require_known, warn

if TYPE_CHECKING:
    import pandas as pd


def register(commands: Any) -> None:
    about = "Print the panel as CSV, with ISO dates ascending and quotes in decimals."
    parser = commands.add_parser("read", help="print market data as termjax reads it", description=about)
    data_arguments.add_arguments(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--quality", action="store_true", help="print each series' gaps, stale quotes and spikes")
    add("--meaning", action="store_true", help="print what each series was taken to mean, and who said so")
    parser.set_defaults(run=_read)

    parser = commands.add_parser("price", help="print a model's quotes at a state, as JSON in decimals")
    add_model(parser, "a model file, a saved fit, or a published estimate such as cascade@rates")
    parser.add_argument("instruments", nargs="+", metavar="INSTRUMENT", help="such as swap_5Y or cds_10Y")
    parser.add_argument("--state", required=True, type=numbers, metavar="X1,X2,...", help="write --state=...")
    parser.add_argument("--terms", metavar="FILE", help="the terms of any bonds, which are named ISSUER:bond_ID or ID")
    parser.add_argument(
        "--date", metavar="DATE", help="the date on which to price bonds, futures or standard CDS, as YYYY-MM-DD"
    )
    parser.add_argument("--as-fitted", action="store_true", help="with the day counts and frequencies of a saved fit")
    add_solver(parser)
    parser.set_defaults(run=_price)

    parser = commands.add_parser("simulate", help="write a simulated panel as CSV, in decimals")
    add_model(parser, "a model file, a saved fit, or a model's name for its published estimates")
    parser.add_argument("instruments", nargs="+", metavar="INSTRUMENT", help="such as swap_5Y or cds_10Y")
    parser.add_argument("--dates", required=True, type=int, metavar="N", help="how many dates")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE")
    parser.add_argument("--noise", type=float, default=1e-4, help="in decimals; by default 0.0001, one basis point")
    parser.add_argument("--persistence", type=float, help="the correlation of each error with the one before")
    parser.add_argument("--volatility", choices=["garch"], help="let variances move, as MODEL's do if it is such a fit")
    parser.add_argument("--state", type=numbers, metavar="X1,X2,...", help="the factors on the first date")
    parser.add_argument("--seed", type=int, default=0)
    add_step(parser)
    add_solver(parser)
    parser.set_defaults(run=_simulate)


def print_in_utf8() -> None:
    """For a table, in which an issuer's name must read back whatever the locale."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")


def _named_as_text(table: Any) -> Any:
    from termjax.reporting.export import as_text

    table = table.rename(columns=as_text)
    return table.rename(index=as_text) if table.index.name == "instrument" else table


def _read(arguments: argparse.Namespace) -> int:
    from termjax.reporting.export import as_text

    panel = data_arguments.panel_from(arguments, keeps_fixings=True)
    if arguments.meaning:
        table = panel.meaning().map(as_text)
    else:
        by_date = {name: series for name, series in panel._inputs.items() if series.ndim == 1}
        table = panel.quality() if arguments.quality else panel.to_frame().assign(**by_date)
    print_in_utf8()
    # Fifteen digits hide the rounding of a change of units: 0.0589, not 0.058899999999999994.
    _named_as_text(table).to_csv(sys.stdout, float_format="%.15g", date_format="%Y-%m-%d", lineterminator="\n")
    return 0


def _instrument(name: str, terms: Any, date: Any) -> Any:
    from termjax.data.readers.bond_prices import id_in
    from termjax.data.readers.terms import bond_of

    if id_in(name) == name and (terms is None or name not in terms.index):
        return name
    if terms is None or date is None:
        raise InputError(f"To price {name}, give its terms with --terms and the day with --date.")
    require_known("bond", id_in(name), terms.index)
    bond = bond_of(terms, id_in(name), kind="ytm" if name.endswith(f"ytm_{id_in(name)}") else "bond")
    if name not in (bond.name, bond.id, f"{bond.kind}_{bond.id}"):
        raise InputError(f"The terms name this bond {bond.name}, not {name}.")
    return bond


def _fit_behind(arguments: argparse.Namespace) -> "tj.Fit | None":
    """The saved fit that MODEL is, if it is one."""
    if is_class(arguments.model) and not arguments.as_fitted:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return saved_fit(arguments, arguments.model)
    except (InputError, OSError):
        if arguments.as_fitted:
            raise
        return None


def _dated(fit: "tj.Fit | None", date: "pd.Timestamp | None") -> dict:
    """For `price`: the fit's fixings and meetings. With those, the date is by default its last."""
    from termjax.data.pytree import dates_from
    from termjax.fitting.policy.quotes import fixings_in
    from termjax.instruments.meetings import listed_in

    if fit is None or not {"fixings", "meetings"} & set(inputs := fit.panel._inputs):
        return {"date": date}
    date = fit.panel.dates[-1].tz_localize(None) if date is None else date
    dated = {"date": date, "fixings": fixings_in(fit.panel) if "fixings" in inputs else None}
    if "meetings" not in inputs:
        return dated
    scheduled, unscheduled = map(dates_from, listed_in(inputs["meetings"]))
    return dated | {"meetings": scheduled.union(unscheduled[unscheduled <= date])}


def _with_conventions(
    arguments: argparse.Namespace, fit: "tj.Fit", asked: "list[str | tj.Instrument]"
) -> "list[str | tj.Instrument]":
    """The fit's, if they are asked for; and otherwise a warning where they differ."""
    from termjax.analysis.history import chosen_instruments
    from termjax.instruments import as_instruments

    fitted = [chosen_instruments(fit, item)[0] for item in asked]
    differing = [plain for plain, quoted in zip(as_instruments(asked), fitted, strict=True) if plain != quoted]
    if differing and not arguments.as_fitted:
        warn(f"The fit has another day count or frequency for {listing(differing)}. For its own, give --as-fitted.")
    return list(fitted) if arguments.as_fitted else asked


def _price(arguments: argparse.Namespace) -> int:
    import pandas as pd

    from termjax.data.frames import as_dates

    terms = tj.read_terms(arguments.terms) if arguments.terms else None
    date = as_dates(pd.Index([arguments.date]), "--date")[0] if arguments.date else None
    instruments = [_instrument(name, terms, date) for name in arguments.instruments]
    model = model_from(arguments, complete=True)
    fit = _fit_behind(arguments)
    priced = instruments if fit is None else _with_conventions(arguments, fit, instruments)
    dated = _dated(fit, date)
    quotes = tj.price(model, priced, arguments.state, solver=solver_from(arguments), **dated)
    for one, quote in zip(instruments, quotes.tolist(), strict=True):
        if math.isnan(quote):
            dead = not isinstance(one, str) and one.accrued(date).isna().all()
            cause = "It settles before its issue, or not before maturity." if dead else model.inadmissible()
            cause = "Its period has ended." if str(one).startswith("future") else cause
            day = f"{dated['date']:%Y-%m-%d}"
            raise InputError(f"There is no price for {one} on {day}. {cause or 'The prices overflow.'}")
    print(json.dumps(dict(zip(arguments.instruments, quotes.tolist(), strict=True))))
    return 0


def _simulate(arguments: argparse.Namespace) -> int:
    model = model_from(arguments, complete=True)
    options = {name: getattr(arguments, name) for name in ("noise", "persistence", "dt", "state")}
    options |= {"solver": solver_from(arguments), "volatility": volatility_from(arguments)}
    panel = tj.simulate(model, arguments.instruments, arguments.dates, key=arguments.seed, **options)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:  # under its own name, by which pandas compresses a .gz or a .zip
        _named_as_text(panel.to_frame()).to_csv(draft := Path(scratch, arguments.out.name), date_format="%Y-%m-%d")
        disk.write({arguments.out.expanduser(): draft.read_bytes()})
    print(
        f"Wrote {arguments.dates} simulated dates to {arguments.out}. Read them with --units decimal.", file=sys.stderr
    )
    return 0
