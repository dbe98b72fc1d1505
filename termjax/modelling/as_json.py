"""A `Solver`, or a parameter that is a pytree, as JSON: classes and functions by name, with their fields.

Loading looks for those names only in a few libraries, and among what the user passes.
"""

import dataclasses
import importlib
import inspect
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from termjax.errors import InputError
from termjax.pricing.solver import Solver

_LIBRARIES = {name: name for name in ("diffrax", "optimistix", "lineax")} | {"equinox": "equinox.nn", "jax": "jax.nn"}
_SAME_TOLERANCE = {"from": "the solver's tolerances"}


def _same_tolerance() -> object:
    """diffrax's marker in an implicit solver's root finder."""
    return importlib.import_module("diffrax").Kvaerno3().root_finder.rtol


def described(value: object) -> Any:
    if "diffrax" in sys.modules and value is _same_tolerance():
        return _SAME_TOLERANCE
    if isinstance(value, Solver):
        return {name: described(part) for name, part in vars(value).items()}
    if isinstance(value, jax.Array):
        return {"array": value.tolist()}
    if isinstance(value, jax.tree_util.Partial):
        return described(value.func)
    if isinstance(value, eqx.Module):
        fields = {field.name: described(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__, "library": type(value).__module__.partition(".")[0], "fields": fields}
    if type(value) not in (dict, list, tuple) and value is not None and not jax.tree_util.all_leaves([value]):
        return {"like": type(value).__name__, "leaves": described(jax.tree.leaves(value))}
    if isinstance(value, dict):
        return {"dict": {name: described(part) for name, part in value.items()}}
    if isinstance(value, list | tuple):
        return [described(part) for part in value]
    if isinstance(value, float) and not np.isfinite(value):
        return {"number": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "tolist"):
        return described(value.tolist())
    name, module = getattr(value, "__name__", type(value).__name__), getattr(value, "__module__", None) or ""
    return {"function": name, "library": module.partition(".")[0]}


def parts_of(tree: PyTree) -> list:
    """Whatever `rebuilt` may need among its `classes` to make this pytree again."""
    if isinstance(tree, jax.tree_util.Partial):
        return [tree.func]
    if jax.tree_util.all_leaves([tree]):
        return []
    children = jax.tree.leaves(tree, lambda part: part is not tree)
    return [
        type(tree) if isinstance(tree, eqx.Module) else tree,
        *(one for child in children for one in parts_of(child)),
    ]


def _named(name: str, library: str, classes: Sequence[object]) -> Any:
    for one in classes:
        if getattr(one, "__name__", type(one).__name__) == name:
            return one
    if library == "equinox" and name in ("<lambda>", "_identity"):  # the last activation of an MLP
        return jax.nn.identity
    if library not in _LIBRARIES or name not in vars(importlib.import_module(_LIBRARIES[library])):
        raise InputError(f"This fit uses {name!r} from {library!r}. Pass it in classes=[...].")
    return vars(importlib.import_module(_LIBRARIES[library]))[name]


def rebuilt(value: object, classes: Sequence[object]) -> Any:
    if isinstance(value, list):
        return tuple(rebuilt(part, classes) for part in value)
    if not isinstance(value, dict):
        return value
    if value == _SAME_TOLERANCE:
        return _same_tolerance()
    if "number" in value:
        return float(value["number"])
    if "array" in value:
        return np.array(value["array"], dtype=float)
    if "like" in value:
        for example in (one for one in classes if type(one).__name__ == value["like"]):
            return jax.tree.unflatten(jax.tree.structure(example), rebuilt(value["leaves"], classes))
        raise InputError(f"A parameter is a {value['like']}. Pass any one of the same structure in classes=[...].")
    if "dict" in value:
        return {name: rebuilt(part, classes) for name, part in value["dict"].items()}
    if "function" in value:
        function = _named(value["function"], value["library"], classes)
        if function not in classes and not (
            value["function"].endswith("_norm") or value["library"] in ("equinox", "jax")
        ):
            raise InputError(f"This fit uses the function {value['function']!r}. Pass it in classes=[...].")
        return function
    cls = _named(value["class"], value["library"], classes)
    if not (inspect.isclass(cls) and issubclass(cls, eqx.Module)):
        raise InputError(f"This fit names {value['class']!r}, which is no part of a solver or a network.")
    # As JAX puts a pytree together, since a constructor's arguments need not be its fields. Any that a later release
    # of the library has added keep their defaults.
    module = object.__new__(cls)
    for field in dataclasses.fields(cls):
        if field.name in value["fields"]:
            object.__setattr__(module, field.name, rebuilt(value["fields"][field.name], classes))
        elif field.default is not dataclasses.MISSING:
            object.__setattr__(module, field.name, field.default)
    return module


def restored_solver(saved: Mapping[str, object] | None, classes: Sequence[object]) -> Solver | None:
    try:
        return None if saved is None else Solver(**{name: rebuilt(part, classes) for name, part in saved.items()})
    except (AttributeError, KeyError, TypeError):
        raise InputError("This fit's solver is not as termjax wrote it. Remove it from the file's options.") from None
