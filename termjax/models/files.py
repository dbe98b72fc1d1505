"""Model files, `{"model": name, "parameters": {...}}`, and models by name."""

import dataclasses
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from termjax import models
from termjax.errors import InputError, unknown
from termjax.models.base import Model, settings_of
from termjax.models.entries import entries, filled

_MOST_BYTES = 100_000_000


def model_classes(classes: Iterable[type] = ()) -> dict[str, type[Model]]:
    """The built-in models and the user's own, by name. A file can choose among these, and can name no other code."""
    built_in = [getattr(models, name) for name in models.__all__]
    return {cls.name: cls for cls in [*built_in, *classes] if isinstance(cls, type) and issubclass(cls, Model)}


def build(cls: type[Model], arguments: Mapping[str, Any]) -> Model:
    known = [field.name for field in dataclasses.fields(cls)]
    for name in arguments:
        if name not in known:
            raise unknown(f"parameter or setting of {cls.name}", name, known)
    return cls(**arguments)


def restructured(model: Model, settings: Mapping[str, Any]) -> Model:
    """The model with other settings. It keeps each value whose name the new structure also has."""
    changed = build(type(model), settings_of(model) | dict(settings))
    kept = {name: value for name, value in entries(model).items() if name not in settings}
    return filled(changed, kept, replace=True)


def published_with(cls: type[Model], settings: Mapping[str, Any]) -> Model:
    """The first published estimate that has these settings, or failing that the first of all."""
    estimates = [cls.published(name) for name in cls.estimates] or [build(cls, settings)]
    fitting = (one for one in estimates if all(settings.get(k, v) == v for k, v in settings_of(one).items()))
    return next(fitting, estimates[0])


def _model_file(path: Path) -> Path:
    return path / "fit.json" if path.is_dir() else path


def noises_in(path: Path) -> dict[str, float]:
    """The noises by instrument in a model file that is a saved fit, and none for any other."""
    noise = read_json(_model_file(path)).get("noise")
    return {k: v for k, v in noise.items() if isinstance(v, float) and v > 0} if isinstance(noise, dict) else {}


def read_json(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is over {_MOST_BYTES // 10**6} MB, too large to be a model file.")
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). It may be truncated, or not a model file.") from None


def load_model(source: str | os.PathLike | Mapping[str, Any], *, classes: Iterable[type] = ()) -> Model:
    """Build a model from a model file, a saved fit's folder, or a dict of the same form as the file.

    Args:
        source: `{"model": "cascade", "parameters": {"kappa_r": 0.08, ...}}`, or the path of such JSON. Settings go
            among the parameters. A parameter that is left out has no value, and a fit will choose its start.
        classes: your own `Model` subclasses, for a file that names one.
    """
    place = "The model"
    if not isinstance(source, Mapping):
        path = Path(source)
        place, source = str(path), read_json(_model_file(path))
    if not isinstance(source, Mapping) or not isinstance(source.get("model"), str):
        raise InputError(f'{place} must have the form {{"model": "cascade", "parameters": {{...}}}}.')
    known, parameters = model_classes(classes), source.get("parameters", {})
    if source["model"] not in known:
        raise InputError(f"{unknown('model', source['model'], known)} For a model of your own, pass classes=[...].")
    if not isinstance(parameters, Mapping):
        raise InputError(f'{place}: "parameters" must map each name to its value.')
    return build(known[source["model"]], parameters)
