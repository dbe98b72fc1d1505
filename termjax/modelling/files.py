"""Model files, `{"model": name, "parameters": {...}}`, and models built from settings by name."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxtyping import PyTree

from termjax.errors import InputError, listing, refused_if_malformed, require_known
from termjax.modelling.as_json import described, rebuilt
from termjax.modelling.entries import entries, filled
from termjax.modelling.model import M, Model, arguments_of, declarations, is_array, settings_of

_MOST_BYTES = 100_000_000


def build(cls: type[M], arguments: Mapping[str, Any]) -> M:
    known = [field.name for field in arguments_of(cls)]
    for name in arguments:
        require_known(f"parameter or setting of {cls.name}", name, known)
    with refused_if_malformed(f"{cls.name} cannot be built from these {listing(arguments)}. Check their form."):
        return cls(**arguments)


def pytrees_of(model: Model) -> dict[str, PyTree]:
    """The parameters that are no plain arrays."""
    return {
        name: own for name in declarations(model) if (own := getattr(model, name)) is not None and not is_array(own)
    }


def as_saved(model: Model) -> dict[str, object]:
    """`to_parameters`, with any pytree in a form that JSON can hold."""
    return model.to_parameters() | {name: {"pytree": described(own)} for name, own in pytrees_of(model).items()}


def from_saved(parameters: Mapping[str, object], classes: Sequence[object]) -> dict[str, object]:
    with refused_if_malformed("A parameter that is a pytree is not as termjax writes it."):
        return {
            name: rebuilt(value["pytree"], classes) if isinstance(value, dict) and list(value) == ["pytree"] else value
            for name, value in parameters.items()
        }


def restructured(model: M, settings: Mapping[str, object]) -> M:
    """The model with other settings. It keeps each value whose name the new structure also has."""
    changed = build(type(model), settings_of(model) | dict(settings))
    kept = {name: value for name, value in entries(model).items() if name not in settings}
    return filled(changed, kept, replace=True)


def published_with(cls: type[Model], settings: Mapping[str, object]) -> Model:
    """The first published estimate that has these settings, or failing that the first of all."""
    estimates = [cls.published(name) for name in cls.estimates] or [build(cls, settings)]
    fitting = (one for one in estimates if all(settings.get(k, v) == v for k, v in settings_of(one).items()))
    return next(fitting, estimates[0])


def model_file(path: Path) -> Path:
    return path / "fit.json" if path.is_dir() else path


def noises_in(path: Path) -> dict[str, float]:
    """The noises by instrument in a model file that is a saved fit, and none for any other."""
    noise = read_json(model_file(path)).get("noise")
    return {k: v for k, v in noise.items() if isinstance(v, float) and v > 0} if isinstance(noise, dict) else {}


def read_json(path: Path, remedy: str = "") -> Any:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is over {_MOST_BYTES // 10**6} MB, too large to be a model file.")
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        cause = f"{path} is not valid JSON ({error}). It may be truncated, or not a model file."
        raise InputError(f"{cause} {remedy}".strip()) from None
