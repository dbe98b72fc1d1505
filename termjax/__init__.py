"""termjax estimates dynamic term-structure models from panels of market quotes.

The names in `__all__` are the public surface. They load on first use, so that importing termjax does not import JAX.
"""

import importlib
from typing import Any

from termjax import _runtime

_runtime.configure()

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "TermjaxWarning": "errors",
    "Instrument": "instruments",
    "Bond": "instruments",
    "Panel": "data.panel",
    "read_panel": "data.readers.read",
    "read_terms": "data.readers.terms",
    "load_model": "models",
    "price": "fitting.pure",
    "loadings": "fitting.pure",
    "loglik": "fitting.pure",
    "simulate": "fitting.simulate",
    "fit": "fitting.fit",
    "fit_stages": "fitting.fit_stages",
    "prune_prices_of_risk": "fitting.fit",
    "Fit": "fitting.result",
    "load_fit": "fitting.result",
    "Likelihood": "fitting.likelihood",
    "fit_many": "fitting.batch.fit_many",
    "Batch": "fitting.batch.result",
    "windows": "fitting.batch.studies",
    "bootstrap": "fitting.batch.studies",
    "monte_carlo": "fitting.batch.studies",
    "Study": "fitting.batch.studies",
    "to_csv": "reporting.export",
    "to_latex": "reporting.export",
    # For writing a model or an observable.
    "Model": "modelling",
    "parameter": "modelling",
    "setting": "modelling",
    "Range": "modelling",
    "Dynamics": "dynamics.law",
    "Jumps": "dynamics.law",
    "Loading": "modelling",
    "Credit": "modelling",
    "TermRates": "modelling",
    "Sample": "modelling",
    "Market": "modelling",
    "Traits": "instruments",
    "step_moments": "dynamics.moments",
    # For any state-space model.
    "Transition": "filtering.kalman",
    "kalman_filter": "filtering.kalman",
    "kalman_smoother": "filtering.kalman",
}
_NAMESPACES = ("analysis", "models", "plot")

__all__ = [*_HOMES, *_NAMESPACES]


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return importlib.import_module(f"termjax.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"termjax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'termjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
