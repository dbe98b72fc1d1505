"""`termjax forecast`, from a saved fit or from each fit of a batch."""

import argparse
import io
import re
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, cast

import termjax as tj
from termjax import disk
from termjax.cli import data_arguments, folders
from termjax.cli.model_arguments import NOT_CONVERGED, add_posterior, rate_in, saved_result
from termjax.cli.models import add_own_model, own_classes
from termjax.cli.quotes import print_in_utf8
from termjax.cli.update import FOLDER
from termjax.errors import ChangedCodeWarning, InputError, warn
from termjax.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd


def _steps(text: str) -> int | list[str]:
    return int(text) if re.fullmatch(r"[-+]?\d{1,7}", text.strip()) else data_arguments.items(text)


def _level(text: str) -> float:
    if (level := rate_in(text)) is None:
        raise argparse.ArgumentTypeError(f"expected a level such as 1%, 50bp or 0.01, not {text!r}")
    return level


def add_origin(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--origin", metavar="DATE", help="start from the fit's last date on or before this one")


def register(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("forecast", help="print a saved fit's forecasts with bands, as CSV in decimals")
    parser.add_argument("folder", type=Path, metavar="DIR", help=FOLDER)
    add = parser.add_argument
    about = "how many rows ahead, at the panel's own pace, by default 1; or tenors or dates, such as 6M,3Y"
    add("--steps", type=_steps, default=1, metavar="N|TENORS", help=about)
    add_origin(parser)
    add("--below", type=_level, metavar="LEVEL", help="add the chance that each quote is below a level, such as 1%%")
    add("--plot", type=Path, metavar="FILE", help="draw a fan chart with the forward curve, as .png, .pdf or .svg")
    add("--instruments", type=data_arguments.items, action="extend", metavar="A,B", help="by default those quoted")
    add("--alpha", type=float, default=0.05, help="one less the bands' coverage; by default 0.05")
    add("--parameter-uncertainty", action="store_true", help="widen the bands by the uncertainty of the estimates")
    about = "later values to take as given, by date: rates in decimals, and macro series in their own units"
    add("--path", metavar="FILE", help=about)
    add("--seed", type=int, default=0, help="for bands that are simulated")
    add_posterior(parser)
    add_own_model(parser)
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # or -0.5% would be taken for a flag
    parser.set_defaults(run=_forecast)


def of_its_issuer(fit: "tj.Fit | tj.Posterior", asked: list[str] | None) -> list[str] | None:
    """As in `batch`, cds_5Y is that of the fit's one issuer."""
    issuers = {quote.issuer for quote in fit.panel.instruments if quote.issuer}
    if not asked or len(issuers) != 1:
        return asked
    kinds = {name.rpartition(":")[2].rpartition("_")[0] for name in fit.panel.names if ":" in name}
    return [f"{min(issuers)}:{name}" if name.rpartition("_")[0] in kinds else name for name in asked]


def _draw(fit: "tj.Fit | tj.Posterior", asked: list[str] | None, arguments: argparse.Namespace) -> None:
    options = {name: getattr(arguments, name) for name in ("parameter_uncertainty", "path", "origin", "below")}
    figure, image = tj.plot.forecast(fit, arguments.steps, asked, **options), io.BytesIO()
    figure.savefig(image, format=arguments.plot.suffix[1:].lower(), dpi=120)
    (out := arguments.plot.expanduser()).parent.mkdir(parents=True, exist_ok=True)
    disk.write({out: image.getvalue()})


def _forecast_of(fit: "tj.Fit | tj.Posterior | str", arguments: argparse.Namespace) -> "pd.DataFrame":
    """One row for each date and instrument."""
    from termjax.analysis.distributions import require_reproduced

    if isinstance(fit, str):
        raise InputError(fit)
    require_reproduced(fit)
    asked, names = of_its_issuer(fit, arguments.instruments), ["alpha", "seed", "path", "origin", "below"]
    names += [] if arguments.posterior else ["parameter_uncertainty"]
    options = {name: getattr(arguments, name) for name in names}
    table = fit.forecast(arguments.steps, asked, **options)
    if arguments.plot:
        _draw(fit, asked, arguments)
    return cast("pd.DataFrame", table.stack("instrument", future_stack=True))


def _forecast(arguments: argparse.Namespace) -> int:
    import pandas as pd

    from termjax.fitting.batch.members import members_of

    if arguments.plot and arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"Cannot draw {arguments.plot}. Name a file that ends in .png, .pdf or .svg.")
    if arguments.path is not None:
        from termjax.data.readers.options import Options
        from termjax.data.readers.read import read
        from termjax.instruments.options import OPTIONS

        options = Options("decimal", every_kind=True, known_lags=False, requests=tuple(OPTIONS))
        arguments.path = read(arguments.path, None, options)
    warnings.simplefilter("ignore", ChangedCodeWarning)  # such a fit is refused
    folders.restore(arguments, arguments.folder)
    folders.warn_if_of_many(arguments.folder)
    tables, failures = {}, []
    if (members := members_of(arguments.folder, own_classes(arguments).values())) is None:
        table = _forecast_of(saved_result(arguments), arguments)
    elif arguments.plot or arguments.posterior:
        flag = "--plot draws" if arguments.plot else "--posterior takes"
        raise InputError(f"{flag} one fit, and {arguments.folder} holds a batch. Name one member's folder.")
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
