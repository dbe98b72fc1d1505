"""Arguments that name a model, and those that say how to fit it. Several commands share them."""

import argparse
import dataclasses
import re
from pathlib import Path
from typing import Any

import termjax as tj
from termjax.cli import data_arguments
from termjax.cli.data_arguments import assignments
from termjax.cli.models import PURPOSES, add_own_model, is_class, own_classes
from termjax.errors import InputError, unknown
from termjax.pricing.solver import ADJOINTS
from termjax.progress import progress_line

NOT_CONVERGED = 3
_DEFAULTS = {"filter": "unscented", "covariance": "sandwich", "starts": 1, "seed": 0}
_FLAT = re.compile(r"([-+]?(?:\d+[.,]?\d*|\.\d+)(?:e-?\d+)?) ?(%|bp)?")


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers with commas between them, not {text!r}") from None


def persistence_of(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _priors(texts: list[str]) -> dict[str, Any]:
    pairs = assignments(texts, "--prior").items()
    return {name: tuple(value.strip("()").split(",")) if isinstance(value, str) else value for name, value in pairs}


def add_model(parser: argparse.ArgumentParser, about: str) -> None:
    parser.add_argument("model", metavar="MODEL", help=about)
    setting = "a setting, such as factors=4, or a parameter; `termjax models NAME` lists them"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=setting)
    add_own_model(parser)


def add_solver(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the pricing equations' solver, in place of the default routes").add_argument
    add("--solver", metavar="NAME", help="a diffrax solver, such as tsit5, dopri8, or kvaerno5 for high speeds")
    add("--rtol", type=float, help="its relative tolerance; by default 1e-10, or 1e-6 below the third order")
    add("--atol", type=float, help="its absolute tolerance; by default 1e-12, or 1e-8")
    add("--adjoint", choices=list(ADJOINTS), help="how derivatives pass through it; by default direct")
    add("--solver-steps", dest="max_steps", type=int, metavar="N", help="the most for each curve; by default 4096")


def _saved_index(arguments: argparse.Namespace) -> dict:
    """That of MODEL, if it is a file or a saved fit."""
    from termjax.modelling.files import model_file, read_json

    return (
        {}
        if not vars(arguments).get("model") or is_class(arguments.model)
        else read_json(model_file(Path(arguments.model)))
    )


def volatility_from(arguments: argparse.Namespace) -> dict[str, float] | None:
    """For `simulate`: the values of a saved fit that has them, and otherwise the usual ones."""
    if not arguments.volatility:
        return None
    saved = _saved_index(arguments).get("estimation", {}).get("noises", {})
    return {path: value for path, value in saved.items() if path.startswith("garch.")}


def solver_from(arguments: argparse.Namespace) -> "tj.Solver | None":
    """The one that the flags describe. Where MODEL is a saved fit, they change that fit's own."""
    from termjax.modelling.as_json import restored_solver

    if "solver" not in arguments:
        return None
    changes = {name: getattr(arguments, name) for name in ("rtol", "atol", "adjoint", "max_steps")}
    changes = {name: value for name, value in changes.items() if value is not None}
    if arguments.solver:
        return tj.Solver(arguments.solver, **changes)
    index = _saved_index(arguments)
    saved = restored_solver(index["options"].get("solver"), ()) if isinstance(index.get("options"), dict) else None
    if changes and saved is None:
        raise InputError("--rtol, --atol, --adjoint and --solver-steps need a solver, such as --solver tsit5.")
    return saved and dataclasses.replace(saved, **changes)


def model_from(
    arguments: argparse.Namespace, *, complete: bool = False, earlier: "tj.Model | None" = None
) -> "tj.Model":
    """MODEL is a name or `module:Class`, perhaps with `@published-estimate`; a model file or a saved fit.

    Where the model must be `complete`, a bare name means its first published estimate that has the settings asked for.
    """
    from termjax.modelling.files import build, published_with, restructured
    from termjax.modelling.model import settings_of
    from termjax.models import load_model, model_classes

    settings, classes = assignments(arguments.set, "--set"), model_classes() | (own := own_classes(arguments))
    name, _, estimate = arguments.model.partition("@")
    if name not in classes:
        if not Path(arguments.model).exists():
            raise InputError(f"{unknown('model', arguments.model, classes)} Or give a model file, or module:Class.")
        model = load_model(arguments.model, classes=own.values())
    elif estimate:
        model = classes[name].published(estimate)
    elif complete:
        model = published_with(classes[name], settings)
    else:
        inherited = settings_of(earlier) if isinstance(earlier, classes[name]) else {}
        return build(classes[name], inherited | settings)
    return restructured(model, settings) if settings else model


def saved_fit(arguments: argparse.Namespace, folder: str | Path) -> "tj.Fit":
    return tj.load_fit(folder, classes=own_classes(arguments).values())


def add_posterior(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--posterior", action="store_true", help="use the draws that termjax sample saved in DIR")


def saved_result(arguments: argparse.Namespace) -> "tj.Fit | tj.Posterior":
    load = tj.load_posterior if arguments.posterior else tj.load_fit
    return load(arguments.folder, classes=own_classes(arguments).values())


def add_step(group: Any) -> None:
    about = "years a row (1/252), calendar, or business (the default)"
    group.add_argument("--dt", default="business", metavar="STEP", help=about)


def add_curve(parser: argparse.ArgumentParser) -> None:
    about = "what a credit model discounts with: a flat rate such as 2%%, or a file of zero, par, swap or OIS quotes"
    parser.add_argument("--curve", action="append", metavar="RATE|FILE", help=f"{about}; repeat it for more files")


def rate_in(text: str) -> float | None:
    """In decimals, from such text as 2%, 50bp or 0.02."""
    rate = _FLAT.fullmatch(text.strip().lower())
    return rate and float(rate[1].replace(",", ".")) / {"%": 100, "bp": 1e4, None: 1}[rate[2]]


def curve_from(arguments: argparse.Namespace) -> "float | tj.Panel | None":
    if not arguments.curve:
        return None
    if len(arguments.curve) == 1 and (flat := rate_in(arguments.curve[0])) is not None:
        return flat
    if absent := [text for text in arguments.curve if not Path(text).exists()]:
        raise InputError(
            f"--curve takes one flat rate, such as 2%, or files of riskless quotes. There is no {absent[0]}."
        )
    return data_arguments.read_curve(arguments, arguments.curve)


def add_estimation(group: argparse._ArgumentGroup) -> None:
    """The options of every command that estimates, among which are those that notes and checks give as remedies."""
    add = group.add_argument
    add("--fix", action="append", default=[], metavar="NAME=VALUE", help="hold a parameter, as beta[0]=0")
    add("--free", action="append", default=[], metavar="NAME", help="estimate one that is held by default")
    prior = "a normal prior on a parameter, long_run_rate or longest_half_life, as long_run_rate=0.035,0.005"
    add("--prior", action="append", default=[], metavar="NAME=MEAN,SD", help=prior)
    about = "let pricing errors be autocorrelated: common, each, kind or issuer to estimate it, or a number to hold"
    add("--persistence", type=persistence_of, metavar="HOW", help=about)
    add("--volatility", choices=["garch"], help="let the variances of the shocks and of the errors move")
    add("--tie", action="append", default=[], metavar="A=B", help="make A equal to B, as sigma[1]=sigma[0]")
    add("--initial", choices=["stationary", "default"], help="the state's distribution at the first date")
    add("--noise", choices=["common", "each", "kind", "issuer"], help="which series share a noise")
    filters = ["unscented", "extended", "iterated", "kalman", "robust", "iterated-first", "projected"]
    add("--filter", default=_DEFAULTS["filter"], choices=filters)
    add("--covariance", default=_DEFAULTS["covariance"], choices=["sandwich", "hessian", "outer-product"])
    starts = "try N - 1 scattered starts, besides the model's own"
    add("--starts", type=int, default=_DEFAULTS["starts"], metavar="N", help=starts)
    add("--seed", type=int, default=_DEFAULTS["seed"], help="for the scattered starts")
    add("--max-evaluations", type=int, metavar="N", help="of the likelihood, for one start")


def estimation_from(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `fit` for those that were given, and for any solver."""
    passed = ("free", "persistence", "volatility", "initial", "noise", "max_evaluations", *_DEFAULTS)
    keywords = {name: getattr(arguments, name) for name in passed} | {"solver": solver_from(arguments)}
    keywords |= {"fix": assignments(arguments.fix, "--fix"), "tie": assignments(arguments.tie, "--tie")}
    keywords["prior"] = _priors(arguments.prior)
    return {name: value for name, value in keywords.items() if value not in (None, {}, [], _DEFAULTS.get(name))}


def add_fit_command(commands: Any, name: str, about: str, out: str, files: str = data_arguments.FILES) -> Any:
    """The parser of a command that fits a model to files. `out` and `files` are the help on those arguments."""
    parser = commands.add_parser(name, help=about)
    add_model(parser, f"one of {', '.join(PURPOSES)}; module:Class for your own; or a model file of starting values")
    data_arguments.add_arguments(parser, files)
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help=out)
    add = (group := parser.add_argument_group("estimation")).add_argument
    add("--given", metavar="DIR", help="an earlier stage: its parameters are held and its factors known")
    add("--sectors", metavar="FILE", help="columns issuer and sector; by default those of --terms")
    add_step(group)
    add_estimation(group)
    add("--device", metavar="NAME", help="cpu, gpu or gpu:N; by default the CPU, or any GPUs for a batch that gains")
    add_solver(parser)
    return parser


def _with_sectors(model: "tj.Model", arguments: argparse.Namespace) -> "tj.Model":
    from termjax.data.readers.terms import read_sectors, read_terms
    from termjax.modelling.capabilities import Sequential, with_sectors

    if arguments.sectors:
        return with_sectors(model, read_sectors(arguments.sectors))
    if arguments.terms and isinstance(model, Sequential) and not model.issuer_sectors():
        terms = read_terms(arguments.terms, date_format=arguments.date_format, encoding=arguments.encoding)
        return model.with_sectors(read_sectors(terms)) if "sector" in terms else model
    return model


def fit_arguments(arguments: argparse.Namespace) -> tuple["tj.Model", dict[str, Any]]:
    """The model, and the keywords for `fit`."""
    with progress_line("Loading JAX", None):
        from termjax.modelling.files import noises_in

        given = saved_fit(arguments, arguments.given) if arguments.given else None
        model = _with_sectors(model_from(arguments, earlier=given.model if given else None), arguments)
    keywords = estimation_from(arguments) | {"dt": arguments.dt, "device": arguments.device}
    start = None if is_class(arguments.model) else noises_in(Path(arguments.model))
    return model, keywords | {"given": given, "start": start}
