"""The models. Each is a pytree whose leaves are its parameters, under the names that its paper uses."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from termjax.errors import InputError, unknown
from termjax.modelling import Model
from termjax.modelling.files import build, from_saved, model_file, read_json
from termjax.models.afns import AFNS
from termjax.models.cascade import Cascade
from termjax.models.cir import CIR
from termjax.models.common_factors.model import CommonFactors
from termjax.models.credit_liquidity import CreditLiquidity
from termjax.models.dns import DNS
from termjax.models.gaussian import Gaussian
from termjax.models.hazard.model import Hazard
from termjax.models.interbank import Interbank
from termjax.models.jsz.model import JSZ
from termjax.models.policy import Policy
from termjax.models.real_nominal import RealNominal
from termjax.models.shadow_rate import ShadowRate
from termjax.models.stochastic_volatility import StochasticVolatility
from termjax.models.structural import Structural
from termjax.models.vasicek import Vasicek

__all__ = [
    "AFNS",
    "CIR",
    "DNS",
    "JSZ",
    "Cascade",
    "CommonFactors",
    "CreditLiquidity",
    "Gaussian",
    "Hazard",
    "Interbank",
    "Policy",
    "RealNominal",
    "ShadowRate",
    "StochasticVolatility",
    "Structural",
    "Vasicek",
]
_BUILT_IN = [globals()[name] for name in __all__]


def model_classes(classes: Iterable[type] = ()) -> dict[str, type[Model]]:
    """The built-in models and the user's own, by name. A file can choose among these, and can name no other code."""
    return {cls.name: cls for cls in [*_BUILT_IN, *classes] if isinstance(cls, type) and issubclass(cls, Model)}


def load_model(source: str | os.PathLike | Mapping[str, Any], *, classes: Iterable[type] = ()) -> Model:
    """Build a model from a model file, a saved fit's folder, or a dict of the same form as the file.

    Args:
        source: `{"model": "cascade", "parameters": {"kappa_r": 0.08, ...}}`, or the path of such JSON. Settings go
            among the parameters. A parameter that is left out has no value, and a fit will choose its start.
        classes: your own `Model` subclasses, for a file that names one.

    Returns:
        The model, with the settings and the parameters that were given.

    Raises:
        InputError: when the file cannot be read or has another form, the model is unknown, or it refuses a setting or
            a parameter.
    """
    place = "The model"
    if not isinstance(source, Mapping):
        path = Path(source)
        place, source = str(path), read_json(model_file(path))
    if not isinstance(source, Mapping) or not isinstance(source.get("model"), str):
        raise InputError(f'{place} must have the form {{"model": "cascade", "parameters": {{...}}}}.')
    classes = list(classes)
    known, parameters = model_classes(classes), source.get("parameters", {})
    if source["model"] not in known:
        raise InputError(
            f"{unknown('model', source['model'], known)} For a model of your own, give `--model module:Class`."
        )
    if not isinstance(parameters, Mapping):
        raise InputError(f'{place}: "parameters" must map each name to its value.')
    return build(known[source["model"]], from_saved(parameters, classes))
