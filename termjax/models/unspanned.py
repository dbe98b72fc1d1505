"""Macro series as factors of a Gaussian model. They move its expectations, and not today's yields."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.errors import InputError, counted, listing
from termjax.instruments import Instrument, is_macro
from termjax.modelling import Dynamics, Model, Range, Sample, parameter
from termjax.modelling.files import restructured
from termjax.modelling.parameters import count_of
from termjax.pytrees import Numbers
from termjax.tracing import namespace

MOST_MACRO = 8  # which with three factors of the curve make 198 parameters of the dynamics
_SMALLEST_MOVES = 1e-4
_RATE = 0.01  # a typical volatility
_FEWEST_VALUES = 12
_TRENDING = 0.95  # a series' correlation with time


def macro_setting() -> Any:
    return eqx.field(default=(), static=True, kw_only=True)


def macro_scales() -> Any:
    """Each macro series' typical volatility. It only scales the search, so that no result depends on the units."""
    return parameter(free=False, shape=lambda m: (len(m.macro),), when=lambda m: m.macro)


def size_of(model: "Unspanned") -> int:
    return model.factors + len(model.macro)


def changes_of(series: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One series' values, their changes, and the years that each change took."""
    seen = np.isfinite(series.values[:, 0])
    return series.values[seen, 0], np.diff(series.values[seen, 0]), np.diff(series.times[seen])


def negligible_noise(changes: np.ndarray) -> float:
    """For a series that is observed exactly. It moves a date's likelihood by about 1e-6, and any less loses digits."""
    return 1e-3 * float(np.sqrt(np.mean(changes**2)))


class Unspanned(Model):
    """A model whose `factors` of the curve are followed by its `macro` series, in their own units.

    Together they move as dx = kappa (theta − x) dt + sigma dW, with `sigma` lower triangular. A macro series is its
    factor's value on its date, with no error.
    """

    reads: ClassVar[tuple[str, ...]] = ("macro",)

    if TYPE_CHECKING:
        factors: int
        macro: Any
        kappa: Numbers
        theta: Numbers
        sigma: Numbers
        macro_scale: Numbers

    def _macro_names(self) -> tuple[str, ...]:
        given = re.findall(r"[^,\[\]\"']+", self.macro) if isinstance(self.macro, str) else self.macro
        if not isinstance(given, list | tuple) or not all(isinstance(one, str | Instrument) for one in given):
            raise InputError(f'{self.name}: macro must be a list such as ["macro_inflation"], not {self.macro!r}.')
        return tuple(Instrument("macro", str(one).strip().removeprefix("macro_")).name for one in given)

    def _curve_factors(self, otherwise: int) -> int:
        """How many the parameters that were passed have."""
        macro = len(self._macro_names())
        return count_of(self.theta, count_of(self.kappa, otherwise + macro)) - macro

    def check_settings(self) -> None:
        super().check_settings()
        self.macro = self._macro_names()
        if len(set(self.macro)) < len(self.macro) or len(self.macro) > MOST_MACRO:
            raise InputError(
                f"{self.name} takes at most {MOST_MACRO} distinct macro series, not {listing(self.macro)}. Choose a "
                "few, or use their principal components."
            )
        if self.macro and self.macro_scale is None and np.shape(self.sigma) == (size_of(self),) * 2:
            rows = (xp := namespace(self.sigma)).asarray(self.sigma, dtype=float)[self.factors :]
            self.macro_scale = xp.sqrt(xp.sum(rows**2, axis=1))

    def _is_macro_factor(self, instrument: Instrument) -> bool:
        return type(instrument) is Instrument and is_macro(instrument)

    def for_instruments(self, instruments: Sequence[Instrument], earlier: Model | None) -> Self:
        names = tuple(one.name for one in filter(self._is_macro_factor, instruments))
        if set(names) == set(self.macro):
            return self
        return restructured(restructured(self, {"macro": ()}), {"macro": names})  # with the curve's values alone

    def observes_exactly(self, instrument: Instrument) -> bool:
        return type(instrument) is Instrument and instrument.name in self.macro

    def typical_state(self) -> Float[Array, "n"]:
        return self.theta

    def physical(self) -> Dynamics:
        speed = self.kappa if self.kappa.ndim == 2 else jnp.diag(self.kappa)
        return Dynamics(speed, speed @ self.theta, self.sigma)

    def cautions(self, sample: Sample) -> list[str]:
        notes = []
        for one, values in zip(sample.instruments, sample.values.T, strict=True):
            if one.name not in self.macro or (seen := np.isfinite(values)).sum() < _FEWEST_VALUES:
                continue
            if abs(correlation := np.corrcoef(sample.times[seen], values[seen])[0, 1]) > _TRENDING:
                notes.append(
                    f"{one} trends, with a correlation of {correlation:.2f} with time, and the model has it revert to "
                    "a mean. It can then pass for any trend in yields. Use its growth, or its gap to a trend."
                )
            if np.sqrt(np.mean(np.diff(values[seen]) ** 2)) < _SMALLEST_MOVES:
                notes.append(f"{one} moves so little that the least noise, 1e-6, blurs it. Give it in smaller units.")
        return notes

    def _units(self) -> Float[Array | np.ndarray, "factors"]:
        """Each factor's size beside a rate's."""
        ones = np.ones(self.factors)
        return jnp.concatenate([ones, self.macro_scale / _RATE]) if self.macro else ones

    def _law_ranges(self, level: float) -> dict[str, Range]:
        """For full matrices. `level` is a typical size of the curve's factors."""
        size, units = size_of(self), self._units()
        lower = np.where(np.eye(size, dtype=bool), 0.0, -np.inf)
        return {
            "kappa": Range(scale=units[:, None] / units),
            "theta": Range(scale=level * units),
            "sigma": Range(lower=lower, scale=_RATE * units[:, None], free=np.tri(size, dtype=bool)),
        }

    def _with_macro(self, start: dict[str, Any], sample: Sample) -> dict[str, Any]:
        """From a start for the curve's factors. Each macro series starts on its own, whatever its gaps."""
        if not self.macro:
            return start
        means, volatilities, speeds, noises = [], [], [], {}
        for name in self.macro:
            own = sample.where(lambda one, name=name: one.name == name)  # type: ignore[misc]
            values, changes, steps = changes_of(own) if own.instruments else ([0.0, 1.0], np.ones(1), np.ones(1))
            if own.instruments and (len(values) < _FEWEST_VALUES or not changes.any()):
                found = "never moves" if len(values) >= _FEWEST_VALUES else f"has {counted(len(values), 'value')}"
                raise InputError(f"{name} {found}, and a macro series needs {_FEWEST_VALUES} that do. Leave it out.")
            variance, noises[name] = np.mean(changes**2 / steps), negligible_noise(changes)
            means.append(np.mean(values))
            volatilities.append(np.sqrt(variance))
            # The speed at which these shocks would sustain the variance that the series has.
            speeds.append(np.clip(variance / (2 * np.var(values)), 0.05, 12.0))

        def extended(block: np.ndarray, diagonal: list[float]) -> np.ndarray:
            return np.pad(block, (0, len(diagonal))) + np.diag([0.0] * len(block) + diagonal)

        joint = {"kappa": extended(start["kappa"], speeds), "sigma": extended(start["sigma"], volatilities)}
        return start | joint | {"theta": [*start["theta"], *means], "macro_scale": volatilities, "noise": noises}
