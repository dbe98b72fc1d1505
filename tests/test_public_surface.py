"""What has been released is kept: every line of public_surface.txt still holds, and every public name is in it.

After adding to the surface on purpose, run `python -m tests.test_public_surface` to add its lines.
"""

import argparse
import dataclasses
import inspect
from pathlib import Path

import termjax as tj
from termjax.cli.main import _parser
from termjax.modelling.specification import Specification

PINNED = Path(__file__).with_name("public_surface.txt")
HOOKS = {
    "anonymous",
    "filter_for",
    "first_law",
    "indexation",
    "iterates_first_date",
    "macro_series",
    "measurement",
    "moments_over",
    "observes_exactly",
    "reads",
    "takes_curve",
    "unlisted",
}
# Of these classes only part is public: the rest of their attributes serve the package itself.
PARTLY_PUBLIC = {
    "Fit": {"model", "panel", "given", "loglik", "converged", "status", "notes", "priors", *vars(tj.Fit)},
    "Posterior": {"fit", "model", "panel", "notes", *vars(tj.Posterior)},
    "Model": {*vars(tj.Model), *vars(Specification)} - HOOKS,
    "Market": {
        "discount",
        "quote",
        "expected",
        "dynamics",
        "physical",
        "factor_names",
        "short_rate",
        "credit",
        "interbank",
    },
    "Bond": {*vars(tj.Bond), "id", "coupon", "maturity", "years"},
    "Dynamics": {"speed", "drift", "volatility", "square_root", "jumps", "size"},
    "Solver": {"method", "rtol", "atol", "adjoint", "max_steps"},
    "Credit": {"hazards", "loss", "liquidity", "rule", "hazard"},
}


def arguments(path, function):
    """One line an argument, with its position if it may be passed by position."""
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        by_name = parameter.kind is parameter.KEYWORD_ONLY or path.startswith("termjax.models.")
        required = parameter.default is parameter.empty
        if parameter.name != "self" and parameter.name[0] != "_" and parameter.kind is not parameter.VAR_KEYWORD:
            yield f"{path}({'' if by_name else f'{position}: '}{parameter.name}{'' if required else '=...'})"


def described(path, thing):
    yield path
    if inspect.ismodule(thing):
        for name in thing.__all__:
            yield from described(f"{path}.{name}", getattr(thing, name))
    elif not inspect.isclass(thing):
        yield from arguments(path, thing)
    elif not issubclass(thing, Exception):
        if thing not in (
            tj.Fit,
            tj.Batch,
            tj.Study,
            tj.Market,
            tj.Premia,
            tj.Scenarios,
            tj.Posterior,
        ):  # handed out, never built
            yield from arguments(path, thing)
        if path.startswith("termjax.models."):
            yield from (f"{path}.published({name})" for name in thing.estimates)
            return
        fields = {field.name for field in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
        for name in PARTLY_PUBLIC.get(thing.__name__, fields | set(vars(thing))):
            member = inspect.getattr_static(thing, name, None)
            if not name.startswith("_"):
                yield f"{path}.{name}"
                if inspect.isfunction(member) or isinstance(member, classmethod):
                    yield from arguments(f"{path}.{name}", getattr(thing, name))


def surface():
    (commands,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    flags = {
        f"termjax {name} {flag}"
        for name, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings
    }
    return set(described("termjax", tj)) | flags


def pinned_lines():
    return set(PINNED.read_text(encoding="utf-8").splitlines())


def test_the_public_surface_is_the_pinned_one():
    pinned, present = pinned_lines(), surface()
    served = present | {line.replace("=...)", ")") for line in present}  # an argument may come to have a default
    assert not pinned - served, "released names and arguments must keep working"
    assert not present - pinned, "new names are kept for good: pin them if you mean it"


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned_lines() | surface())), encoding="utf-8")
