"""What a fit's model says in economic terms, as plain arrays. The checks and the summary both read it.

It compiles a few small functions, and does the rest in NumPy.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from termjax.analysis.inference import Covariance
from termjax.analysis.uncertainty import Axis, Points, axes_of, moved
from termjax.compiling import jit, lengthened
from termjax.data.floors import is_riskless_yield
from termjax.dynamics.law import Dynamics
from termjax.errors import InputError
from termjax.estimation.priors import LONG_RUN_RATE
from termjax.estimation.record import Estimate, all_entries
from termjax.instruments import Instrument, is_risky
from termjax.modelling import Model
from termjax.modelling.long_run import behind, long_run_rate
from termjax.modelling.structure import shape_of
from termjax.pricing.curves.base import Values
from termjax.pricing.measurement import Loading, along, stack

DEFAULT_TENORS = ("1Y", "5Y")  # of the default probabilities in a report
_SMALL = 1e-3


class Equations(NamedTuple):
    """`drift`, `speed` and `shocks` are the physical local moments. `hazards` are those of the quoted issuers."""

    drift: np.ndarray
    speed: np.ndarray
    shocks: np.ndarray
    physical: Dynamics
    risk_neutral: Dynamics
    short_rate: Loading
    long_run_rate: np.ndarray
    hazards: Loading | None

    @property
    def rate_factors(self) -> np.ndarray:
        return np.flatnonzero(behind(self.short_rate, self.speed, self.shocks))


@jit(static="issuers", optimise=False)
def _equations(model: Model, issuers: tuple[str | None, ...]) -> Equations:
    credit, physical = model.credit(), model.physical()
    hazards = None
    with contextlib.suppress(InputError):  # an instrument of the user's may name an issuer that has no hazard
        hazards = stack([credit.hazard(issuer) for issuer in issuers]) if credit is not None and issuers else None
    return Equations(
        *physical.local_moments(), physical, model.risk_neutral(), model.short_rate(), long_run_rate(model), hazards
    )


@jit(static=("issuers", "years"), optimise=False)
def _survival(model: Model, issuers: tuple[str | None, ...], years: tuple[float, ...]) -> Values:
    hazards = _equations(model, issuers).hazards
    assert hazards is not None
    return model.to_market().curves.solve(hazards, years, hazards)


@jit(optimise=False)
def _hazards(survival: Values, states: Float[Array, "dates n"]) -> tuple[Array, Array]:
    return jax.vmap(survival.logs)(states)


def least_of(rate: Loading, dynamics: Dynamics, factors: int) -> float:
    """The least value that one rate can take, or minus infinity. Factors beyond the first `factors` only jump up."""
    linear, signed = rate.linear, np.ones(len(rate.linear), bool)
    signed[[*dynamics.floored, *(range(factors, len(linear)) if dynamics.jumps is not None else ())]] = False
    if rate.quadratic is None:
        return float(rate.constant) if (linear >= 0).all() and not linear[signed].any() else -np.inf
    vertex = -np.linalg.lstsq(2 * rate.quadratic, linear)[0]
    is_flat = np.allclose(2 * rate.quadratic @ vertex, -linear, atol=1e-14)
    bounded = is_flat and np.linalg.eigvalsh(rate.quadratic)[0] >= 0
    return float(rate.constant + linear @ vertex / 2) if bounded else -np.inf


class Economy:
    """A fit's `equations`, and how uncertain they are.

    Attributes:
        issuers: those whose credit is quoted in this stage.
        new: the places of the factors that this stage filters.
        has_rates: whether any of them moves the short rate.
        yields: which series are points of the riskless curve.
        years: the tenors at which hazards are judged: those quoted, and those that a report shows.
    """

    def __init__(self, fit: Estimate, covariance: Covariance = None) -> None:
        self.fit, self.covariance, instruments = fit, covariance, fit.panel.instruments
        self._shell, anonymous = fit.model.anonymous(instruments)
        pairs = {one.issuer: other.issuer for one, other in zip(instruments, anonymous, strict=True) if is_risky(one)}
        self.issuers, self._issuers = list(pairs), tuple(pairs.values())
        self.equations, self.factors = self.at(fit.model), fit.model.factor_names()
        self.yields = np.array(list(map(is_riskless_yield, instruments)))
        known = () if fit.given is None else fit.given.model.factor_names()
        self.new = [i for i, name in enumerate(self.factors) if name not in known]
        self.has_rates = bool(np.isin(self.equations.rate_factors, self.new).any())
        quoted = [one.years for one in instruments if is_risky(one) and one.traits.tenor]
        self.years = tuple(sorted({*quoted, *(Instrument("survival", tenor).years for tenor in DEFAULT_TENORS)}))

    def _anonymous(self, model: Model) -> Model:
        return jax.tree.unflatten(jax.tree.structure(self._shell), jax.tree.leaves(model))

    def at(self, model: Model) -> Equations:
        return jax.tree.map(np.asarray, _equations(self._anonymous(model), self._issuers))

    def along(self, axis: Axis) -> Equations:
        return self.at(moved(self.fit, axis).model)

    @functools.cached_property
    def moved_alone(self) -> dict[str, Equations]:
        """The equations with each estimate in turn moved by a `STEP` of itself, or of a small number."""
        values = all_entries(self.fit)
        return {name: self.along({name: max(abs(values[name]), _SMALL)}) for name in self.fit.free_names}

    @functools.cached_property
    def _points(self) -> Points[Equations]:
        return axes_of(self.fit, self.covariance).map(self.along)

    def with_error(self, function: Callable[[Equations], Array]) -> tuple[Array, Array]:
        """A function of the equations, and its standard error."""
        value, variance = self._points.propagate(function)
        return value, np.sqrt(variance)

    def long_run_rate(self) -> tuple[float, float]:
        """With its standard error. Along a ridge where only a prior holds it, a step is too long to be linear."""
        value, error = map(float, self.with_error(lambda equations: equations.long_run_rate))
        if self.fit.whole_covariances and LONG_RUN_RATE in self.fit.priors and self.covariance is None:
            return value, self.fit.priors[LONG_RUN_RATE]["std_error"]
        return value, error

    @property
    def has_affine_hazards(self) -> bool:
        return self.equations.hazards is not None and not shape_of(self.fit.model, "credit").lognormal

    def intensities(self, model: Model, states: np.ndarray) -> np.ndarray:
        """By [date, issuer]."""
        hazards = self.at(model).hazards
        assert hazards is not None
        return along(hazards, shape_of(model, "credit")._argument(states))

    def hazards(self, model: Model, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By [date, issuer, tenor]: the integrated hazard, and the forward one."""
        found = _hazards(_survival(self._anonymous(model), self._issuers, self.years), lengthened(states))
        return jax.tree.map(lambda part: np.asarray(part)[: len(states)], found)
