"""`termjax models`, and the models that a command can name. Nothing here imports JAX until it runs."""

import argparse
import importlib
import inspect
import re
import sys
from pathlib import Path

import termjax as tj
from termjax.errors import InputError, unknown

#: What each built-in model is for. It stands here so that `--help` need not import the models.
PURPOSES = {
    "jsz": "term premia, with surveys, macro series or a lower bound",
    "real-nominal": "expected inflation and real rates, from nominal and indexed yields",
    "policy": "an overnight rate that steps after meetings, from futures and overnight swaps",
    "dns": "the dynamic Nelson-Siegel benchmark, with macro series",
    "afns": "the arbitrage-free Nelson-Siegel curve",
    "shadow-rate": "rates at a lower bound",
    "stochastic-volatility": "the curve and its volatility, from swaps, swaptions and caps",
    "vasicek": "sums of independent Gaussian factors",
    "cir": "sums of independent square-root factors",
    "gaussian": "the general essentially affine Gaussian model",
    "cascade": "swap curves with many factors and five parameters, and credit on top",
    "hazard": "default probabilities of one issuer or many, from CDS or bonds",
    "credit-liquidity": "rates, credit and CDS liquidity, affine or quadratic",
    "common-factors": "common, sector and own credit factors of many issuers",
    "structural": "a firm that defaults when its leverage reaches a barrier",
    "interbank": "OIS, term-rate spreads and bank CDS",
}
_OWN = re.compile(r"([^\W\d][\w.]*):([^\W\d]\w*)")


def register(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("models", help="list the models, or show one's settings and parameters")
    parser.add_argument("model", nargs="?", metavar="NAME", help="a model's name, or module:Class for your own")
    setting = "a setting, such as factors=4, under which to show the parameters"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=setting)
    parser.set_defaults(run=_models)


def add_own_model(parser: argparse.ArgumentParser) -> None:
    about = "your own model's class, if a saved fit or a model file names it. No file can make termjax import code"
    parser.add_argument("--model", dest="own", metavar="MODULE:CLASS", help=about)


def is_own(text: str) -> bool:
    return bool(_OWN.fullmatch(text.partition("@")[0])) and not Path(text).exists()


def is_class(text: str) -> bool:
    """Whether MODEL names a class, built in or the user's, and so is no file."""
    return text.partition("@")[0] in PURPOSES or is_own(text)


def _imported(text: str) -> "type[tj.Model]":
    """The class, from a module that is installed or in the current folder."""
    from termjax.modelling import Model

    if not (match := _OWN.fullmatch(text)):
        raise InputError(f"Write your own model as module:Class, such as mymodel:MyModel, not {text!r}.")
    module, name = match[1].removesuffix(".py"), match[2]
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # last, so that no file here stands in for a library
    try:
        imported = importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise  # the user's own import, and its traceback is what they need
        raise InputError(f"There is no module {module}. Run the command in the folder of {module}.py.") from None
    classes = {key: cls for key, cls in vars(imported).items() if inspect.isclass(cls) and issubclass(cls, Model)}
    classes = {key: cls for key, cls in classes.items() if not inspect.isabstract(cls)}
    if not classes:
        raise InputError(
            f"{imported.__file__} has no subclass of termjax.Model with physical, risk_neutral and short_rate."
        )
    if name not in classes:
        raise unknown(f"model of {module}", name, classes)
    return classes[name]


def own_classes(arguments: argparse.Namespace) -> "dict[str, type[tj.Model]]":
    """Those that the command line names, by how it names them."""
    model = getattr(arguments, "model", None) or ""
    named = [model.partition("@")[0] if is_own(model) else None, getattr(arguments, "own", None)]
    return {text: _imported(text) for text in named if text}


def _parameters(model: "tj.Model") -> str:
    import pandas as pd

    from termjax.modelling.entries import as_declared, free_by_default, under
    from termjax.modelling.model import declarations
    from termjax.reporting.summary import text_table

    free, defaults = dict(zip(model.entry_names(), free_by_default(model), strict=True)), as_declared(model, "default")
    rows = {}
    for name in declarations(model):
        if own := under(name, free):
            count, default = sum(free[entry] for entry in own), defaults.get(own[0], float("nan"))
            role = "estimated" if count == len(own) else f"{count} of {len(own)} estimated" if count else "fixed"
            shape = " x ".join(map(str, getattr(getattr(model, name), "shape", ()))) or "number"
            rows[name] = {"shape": shape, "by default": role + f" at {default:g}" * (not count and default == default)}
    return text_table(pd.DataFrame.from_dict(rows, "index").rename_axis("parameter"), {})


def _described(cls: "type[tj.Model]", settings: dict[str, object]) -> str:
    from termjax.modelling.files import build, published_with, restructured
    from termjax.modelling.model import settings_of

    try:
        model = build(cls, settings)
    except InputError:  # it may need a setting that has no default
        model = restructured(published_with(cls, settings), settings)
    stated = ", ".join(f"{name}={value}" for name, value in settings_of(model).items())
    parts = [f"{cls.name}\n\n{inspect.cleandoc(vars(cls).get('__doc__') or '')}".strip()]
    parts += [f"With {stated}:"] if stated else []
    parts += [f"Factors: {', '.join(model.factor_names())}", _parameters(model)]
    if cls.estimates:
        sources = [f"  {cls.name}@{name}: {source}" for name, (source, _) in cls.estimates.items()]
        parts.append("\n".join(["Published estimates", *sources]))
    return "\n\n".join(parts)


def _models(arguments: argparse.Namespace) -> int:
    if arguments.model is None:
        width = max(map(len, PURPOSES)) + 2
        print(*(f"{name:{width}}{purpose}" for name, purpose in PURPOSES.items()), sep="\n")
        print("\n`termjax models NAME` shows a model's equations, settings and parameters.", file=sys.stderr)
        return 0
    from termjax.cli.data_arguments import assignments
    from termjax.models import model_classes

    classes = model_classes() | own_classes(arguments)
    if arguments.model not in classes:
        raise unknown("model", arguments.model, classes)
    print(_described(classes[arguments.model], assignments(arguments.set, "--set")))
    return 0
