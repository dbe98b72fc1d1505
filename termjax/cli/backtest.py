"""`termjax backtest`."""

import argparse
import copy
import sys
from pathlib import Path

import termjax as tj
from termjax.cli import data_arguments
from termjax.cli.batch import resumable
from termjax.cli.model_arguments import NOT_CONVERGED, add_curve, add_fit_command, curve_from, fit_arguments
from termjax.cli.models import own_classes
from termjax.errors import InputError


def _rows(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected counts of rows, such as 1,6, not {text!r}") from None


def register(commands: argparse._SubParsersAction) -> None:
    about = "compare models' forecasts and bands out of sample; MODEL may be several, as dns,jsz"
    parser = add_fit_command(commands, "backtest", about, "for the forecasts, scores and page; run again to resume")
    add_curve(parser)
    add = parser.add_argument_group("the backtest").add_argument
    add("--start", required=True, metavar="DATE", help="the first to forecast; the first fit uses the dates before it")
    add("--horizons", type=_rows, default=[1], metavar="1,6", help="in rows of the panel; by default 1")
    add("--refit-every", type=int, metavar="N", help="rows between estimations; by default there is one")
    add("--window", type=int, metavar="N", help="the dates in each fit; by default all that came before")
    add("--workers", type=int, metavar="N", help="for the fits; by default all the cores")
    parser.set_defaults(run=_backtest)


def _for_model(arguments: argparse.Namespace, name: str) -> argparse.Namespace:
    own = copy.copy(arguments)
    own.model = name
    return own


def _each_model(arguments: argparse.Namespace) -> list[argparse.Namespace]:
    """A setting goes to those that have it. One that none has goes to all, to be refused."""
    from termjax.modelling.model import arguments_of
    from termjax.models import model_classes

    names = [arguments.model] if Path(arguments.model).exists() else data_arguments.items(arguments.model)
    if not names or len(set(names)) < len(names):
        raise InputError(f"Name each model once, as in dns,jsz, not {arguments.model!r}.")
    each, keys = [_for_model(arguments, name) for name in names], [text.partition("=")[0] for text in arguments.set]
    classes = [(model_classes() | own_classes(own)).get(own.model.partition("@")[0]) for own in each]
    known = [set(keys) if cls is None else {field.name for field in arguments_of(cls)} for cls in classes]
    for own, its in zip(each, known, strict=True):
        of_others = set().union(*known) - its
        own.set = [text for key, text in zip(keys, arguments.set, strict=True) if key not in of_others]
    return each


def _backtest(arguments: argparse.Namespace) -> int:
    from termjax.instruments.options import stem_of

    models = {}
    for own in _each_model(arguments):
        model, keywords = fit_arguments(own)
        keywords.pop("start")  # a saved fit's noises would know the later dates
        models[own.model] = model, keywords
    kinds = dict.fromkeys(kind for model, _ in models.values() for kind in model.reads)
    panel = data_arguments.panel_from(arguments, kinds)
    for model, keywords in models.values():
        keywords["curve"] = curve_from(arguments)
        if unread := [one for one in panel.instruments if stem_of(one.kind) in kinds.keys() - model.reads]:
            keywords["instruments"] = [one for one in panel.instruments if one not in unread or arguments.instruments]
    options = {name: getattr(arguments, name) for name in ("start", "horizons", "refit_every", "window", "workers")}
    with resumable(arguments.out):
        test = tj.backtest(models, panel, out=arguments.out, progress=True, **options)
    print(test.summary(), flush=True)
    print(f"\nSaved in {arguments.out}: see report.html, scores_by_year.csv and forecasts.csv.", file=sys.stderr)
    sound = all(not batch.failures and all(fit.converged for fit in batch.values()) for batch in test.fits.values())
    return 0 if sound else NOT_CONVERGED
