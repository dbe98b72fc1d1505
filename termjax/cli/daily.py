"""`termjax update` and `forecast`: what a daily user asks of a saved fit, or of a batch's folder."""

import argparse
import collections
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import termjax as tj
from termjax.cli import data_arguments, premia
from termjax.cli.batch import compare_folder, file_names, resumable
from termjax.cli.fits import print_and_save, withdraw_stage_tables
from termjax.cli.model_arguments import NOT_CONVERGED, add_curve, curve_from, keep_off_accelerators, saved_fit
from termjax.cli.models import add_own_model, own_classes
from termjax.cli.quotes import print_in_utf8
from termjax.errors import InputError, counted, warn
from termjax.reporting.progress import progress_bar

_FOLDER = "the folder that fit, premia, batch or stages wrote"


def register(commands: Any) -> None:
    parser = commands.add_parser("update", help="run new dates through a saved fit, or through each of a batch")
    parser.add_argument("folder", type=Path, metavar="DIR", help=_FOLDER)
    data_arguments.add_arguments(parser, "the new quotes, with or without the old")
    add_curve(parser)
    add = parser.add_argument_group("the update").add_argument
    add("--refit", action="store_true", help="also estimate again, starting from the saved estimates")
    add("--given", metavar="DIR", help="the earlier stage, updated; not needed if the files have its new quotes")
    add("--out", type=Path, metavar="DIR", help="save there, and leave the folder as it is")
    add("--workers", type=int, metavar="N", help="for the refits of a batch; by default all the cores")
    add_own_model(parser)
    parser.set_defaults(run=_update)

    parser = commands.add_parser("forecast", help="print a saved fit's forecasts with bands, as CSV in decimals")
    parser.add_argument("folder", type=Path, metavar="DIR", help=_FOLDER)
    add = parser.add_argument
    add("--steps", type=int, default=1, metavar="N", help="how many rows ahead, at the panel's own pace; by default 1")
    add("--instruments", type=data_arguments.items, action="extend", metavar="A,B", help="by default those quoted")
    add("--alpha", type=float, default=0.05, help="one less the bands' coverage; by default 0.05")
    add("--parameter-uncertainty", action="store_true", help="widen the bands by the uncertainty of the estimates")
    about = "later values to take as given, by date: rates in decimals, and macro series in their own units"
    add("--path", metavar="FILE", help=about)
    add("--seed", type=int, default=0, help="for bands that are simulated")
    add_own_model(parser)
    parser.set_defaults(run=_forecast)


def _update_one(arguments: argparse.Namespace, given: Any) -> int:
    from termjax.fitting import storage
    from termjax.fitting.batch.jobs import Job
    from termjax.fitting.batch.members import carried_on
    from termjax.fitting.result import as_fit

    folder = arguments.folder.parent if arguments.folder.is_file() else arguments.folder
    fit, out = saved_fit(arguments, arguments.folder), arguments.out or folder
    if request := storage.premia_request(folder):
        return premia.update(arguments, fit, out, request)
    panel = data_arguments.panel_from(arguments, fit.model.reads)
    storage.require_room(out, fit.given)
    if not set(panel.names) & set(fit.panel.names):
        raise InputError(f"The files have none of the fit's series, such as {fit.panel.names[0]}. See `termjax read`.")
    found: Any = carried_on("", fit, panel, given, arguments.refit)
    if isinstance(found, Job):
        found = tj.fit(found.model, found.panel, given=cast(Any, found.given), start=found.start, **vars(found.options))
    print(f"{_change(fit, found or fit)}, after {fit.panel.dates[-1]:%Y-%m-%d}.", file=sys.stderr)
    return 0 if found is None and arguments.out is None else print_and_save(as_fit(found or fit), out)


def _change(old: Any, new: Any) -> str:
    again = "" if new is old or new.extended else ", estimated again" + ", not converged" * (not new.converged)
    return counted(len(new.panel) - len(old.panel), "new date") + again


def _quotes_for(arguments: argparse.Namespace, fits: dict[str, Any]) -> Callable[[str], Any]:
    """From a fit's name to its new quotes. A file that bears its name is its alone, and any other is everyone's.

    But fits of the same series, such as DE's yields and FR's, can be told apart only by a file's name.
    """
    files = list(dict.fromkeys(arguments.files))
    stems = dict(zip(files, file_names(files), strict=True))
    own = {name: [file for file in files if f"{name}.".startswith(f"{stems[file]}.")] for name in fits}
    shared = [file for file in files if not any(file in theirs for theirs in own.values())]
    alike = collections.Counter(frozenset(fit.panel.names) for fit in fits.values())
    kinds = {kind for fit in fits.values() for kind in fit.model.reads}

    @functools.cache
    def read(*paths: str) -> Any:
        try:
            return data_arguments.panel_from(argparse.Namespace(**vars(arguments) | {"files": paths}), kinds)
        except InputError as error:  # kept too, so that a bad file is read once
            return error

    def quotes(name: str) -> Any:
        if not own[name] and (not shared or alike[frozenset(fits[name].panel.names)] > 1):
            return None
        # A fit that has a file of its own needs the others only for its earlier stage.
        if isinstance(panel := read(*own[name], *(shared if fits[name].given or not own[name] else ())), InputError):
            raise panel
        return panel if set(panel.names) & set(fits[name].panel.names) else None

    return quotes


def _update_many(arguments: argparse.Namespace, given: Any, members: dict[str, Any]) -> int:
    from termjax.fitting import machine
    from termjax.fitting.batch import summary
    from termjax.fitting.batch.members import update_all

    out, fits = arguments.out or arguments.folder, {k: v.fit for k, v in members.items() if not isinstance(v.fit, str)}
    machine.require_resources(None, arguments.workers, None)
    summary.require_room(out)
    with resumable(out):
        quotes = _quotes_for(arguments, fits)
        outcomes = update_all(arguments.folder, members, quotes, out, given, arguments.refit, arguments.workers)
    failures = {name: cause for name, cause in outcomes.items() if isinstance(cause, str)}
    done: dict[str, Any] = {name: fit for name, fit in outcomes.items() if fit is not None and name not in failures}
    if not done:
        why = "A file must bear a fit's name, as DE.csv does, or have series that one fit alone has, as IBM:cds_5Y."
        raise InputError(f"No fit was updated. {next((f'{name}: {cause}' for name, cause in failures.items()), why)}")
    if any(fit is not fits[name] for name, fit in done.items()):
        withdraw_stage_tables(out)
    for name in outcomes:
        left = f"left as it was. {failures[name]}" if name in failures else "not in these files"
        print(f"{name}: {_change(fits[name], done[name]) if name in done else left}")
    from termjax.modelling.capabilities import SingleName

    if any(isinstance(fit.model, SingleName) for fit in done.values()):
        compare_folder(arguments, out)
    print(f"\nThe table of all estimates is {out / summary.SUMMARY}.", file=sys.stderr)
    return NOT_CONVERGED if failures or not all(fit.converged for fit in done.values()) else 0


def _update(arguments: argparse.Namespace) -> int:
    keep_off_accelerators()
    from termjax.fitting.batch.members import members_of

    given: Any = saved_fit(arguments, arguments.given) if arguments.given else None
    members = members_of(arguments.folder, own_classes(arguments).values())
    if (curve := curve_from(arguments)) is not None:
        from termjax.estimation.discounting import checked_curve

        fits = [saved_fit(arguments, arguments.folder)] if members is None else [one.fit for one in members.values()]
        for fit in (fit for fit in fits if not isinstance(fit, str)):
            checked_curve(fit.model, curve, given)
        given = curve
    return _update_one(arguments, given) if members is None else _update_many(arguments, given, members)


def _forecast_of(fit: Any, arguments: argparse.Namespace) -> Any:
    """One row for each date and instrument."""
    if isinstance(fit, str):
        raise InputError(fit)
    asked = arguments.instruments
    if asked and len(issuers := {one.issuer for one in fit.panel.instruments} - {None}) == 1:
        own = {name.rpartition(":")[2].rpartition("_")[0] for name in fit.panel.names if ":" in name}
        # As in `batch`, cds_5Y is that of the fit's one issuer.
        asked = [f"{min(issuers)}:{name}" if name.rpartition("_")[0] in own else name for name in asked]
    options = {name: getattr(arguments, name) for name in ("alpha", "seed", "parameter_uncertainty", "path")}
    return fit.forecast(arguments.steps, asked, **options).stack("instrument", future_stack=True)


def _forecast(arguments: argparse.Namespace) -> int:
    keep_off_accelerators()
    import pandas as pd

    from termjax.fitting.batch.members import members_of

    if arguments.path is not None:
        from termjax.data.readers.options import Options
        from termjax.data.readers.read import read

        arguments.path = read(arguments.path, None, Options("decimal", every_kind=True))
    tables, failures = {}, []
    if (members := members_of(arguments.folder, own_classes(arguments).values())) is None:
        table = _forecast_of(saved_fit(arguments, arguments.folder), arguments)
    else:
        with progress_bar("Forecasting", len(members), 0, None) as advance:
            for name, member in members.items():
                try:
                    tables[name] = _forecast_of(member.fit, arguments)
                except InputError as error:
                    failures.append(f"No forecast for {name}. {error}")
                advance(None)
        if not tables:
            raise InputError(failures[0])
        table = pd.concat(tables, names=["name"])
    for failure in failures:
        warn(failure)
    print_in_utf8()
    sys.stdout.write(tj.to_csv(table))
    return NOT_CONVERGED if failures else 0
