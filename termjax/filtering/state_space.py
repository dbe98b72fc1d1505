"""The state-space form, and what any kind of measurement error must provide."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from termjax.filtering.recursions import Filtered, Joint, Transition
from termjax.filtering.update import Method
from termjax.filtering.volatility import Constant, Volatility
from termjax.tracing import namespace


class Memory(eqx.Module):
    """For errors that remember, where the gaps are known: see `persistent.memory_of`."""

    places: Int[Array, "rows"]
    size: int = eqx.field(static=True)


class Observed(NamedTuple):
    """The rows to filter.

    Attributes:
        values: with NaN for a gap.
        moving: whether the state moves on after each row. By default it does.
        burn_in: how many of the first rows only settle the state. No error outlasts one of those.
        years: from each row to the next, where the variances move.
        spans: those steps, as multiples of the one that the errors' persistence is stated for. By default they are one.
        replaced: whether another series has each column after this row, where series take turns.
    """

    values: Float[Array, "rows m"]
    moving: Bool[Array, "rows"] | None = None
    memory: Memory | None = None
    burn_in: int = 0
    years: Float[Array, "rows"] | None = None
    spans: Float[Array, "rows"] | None = None
    replaced: Bool[Array, "rows m"] | None = None


class Errors(eqx.Module):
    """The measurement errors. Each array has one entry a series, and but for the `deviation`, zero has no effect.

    For a filter in which series take turns, each has one entry a row and column instead.

    Attributes:
        noise_free: the series whose deviation is next to none, which the update takes in one at a time.
        volatility: how their variances move, and those of the state's shocks. It is not by series.
    """

    deviation: Array
    noise_free: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)
    volatility: Volatility = eqx.field(default_factory=Constant, kw_only=True)

    @abc.abstractmethod
    def filter(self, space: "StateSpace", observed: Observed, method: Method) -> tuple[Filtered, Joint]: ...

    @abc.abstractmethod
    def from_shocks(self, shocks: Float[Array, "rows m"]) -> Float[Array, "rows m"]:
        """A path of the errors over their deviation, from uncorrelated shocks whose variance is one on average."""

    @abc.abstractmethod
    def correlation(self, lags: np.ndarray) -> Array:
        """Of each series' error with itself so many rows later. The lags broadcast against the series."""

    @abc.abstractmethod
    def over(self, span: Array) -> Self:
        """The same errors, on rows that are this multiple of their own step apart."""

    def _by_series(self, change: Callable[[Array], Array]) -> Self:
        changed = jax.tree.map(change, dataclasses.replace(self, volatility=Constant()))
        return dataclasses.replace(changed, volatility=self.volatility)

    def __getitem__(self, series: np.ndarray | Array) -> Self:
        return self._by_series(lambda part: part[series])

    def followed_by(self, deviation: np.ndarray) -> Self:
        """With further series, whose errors are independent and have this deviation."""
        longer = self._by_series(lambda part: namespace(part).pad(part, (0, len(deviation))))
        return dataclasses.replace(longer, deviation=namespace(self.deviation).append(self.deviation, deviation))


class StateSpace(NamedTuple):
    """A state with an affine transition, and rows of observations `measure(state, inputs[row])` plus `errors`.

    Attributes:
        initial: the state's mean and covariance at the first row, before that row is seen.
        floored: the factors whose filtered mean is not allowed below zero.
    """

    initial: tuple[Array, ...]
    transition: Transition
    measure: Callable[[Array, PyTree], Array]
    errors: Errors
    inputs: PyTree = None
    floored: tuple[int, ...] = ()

    def filter(self, observed: Observed, method: Method) -> tuple[Filtered, Joint]:
        """The results after any burn-in, and what smooths them."""
        initial = tuple(jnp.asarray(part, dtype=float) for part in self.initial)
        found = self.errors.filter(self._replace(initial=initial), observed, method)
        return jax.tree.map(lambda part: part[observed.burn_in :], found)

    def at_floor(self, mean: Float[Array, "n"], covariance: Float[Array, "n n"], method: Method) -> Float[Array, "n"]:
        """A filtered mean, with no floored factor below zero."""
        mean = method.toward_floor(mean, covariance, self.floored)
        return jnp.where(np.isin(np.arange(len(mean)), self.floored) & (mean < 0), 0.0, mean) if self.floored else mean
