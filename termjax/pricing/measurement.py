"""Functions of the state: affine and quadratic `Loading`s, and the `Measurement` that the filter's loop calls."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from termjax.dynamics.law import as_numbers
from termjax.pytrees import Numbers, with_numbers


class Loading(eqx.Module):
    """A function of the state, constant + linear · x + xᵀ quadratic x. Loadings add, subtract and scale.

    Call one with a state for its value. The arrays may share leading axes, which makes it a stack of functions. They
    may be complex, as in a characteristic function.

    Attributes:
        constant: the value at a state of zero.
        linear: one weight a factor, of shape (n,).
        quadratic: a symmetric matrix of shape (n, n), or None.
    """

    constant: Numbers = eqx.field(converter=as_numbers)
    linear: Numbers = eqx.field(converter=as_numbers)
    quadratic: Array | None = eqx.field(default=None, converter=lambda q: None if q is None else as_numbers(q))

    __repr__ = with_numbers

    def __call__(self, state: Float[Array, "n"]) -> Array:
        """The value at `state`. Any trailing factors that the state lacks are zero."""
        n = state.shape[-1]
        value = self.constant + jnp.sum(self.linear[..., :n] * state, axis=-1)
        if self.quadratic is None:
            return value
        return value + jnp.sum(self.quadratic[..., :n, :n] * state * state[:, None], axis=(-2, -1))

    def expected(self, mean: Float[Array, "n"], covariance: Float[Array, "n n"]) -> Array:
        """The expectation of one function, not a stack, for an uncertain state.

        Args:
            mean: the state's, of shape (n,).
            covariance: the state's, of shape (n, n).

        Returns:
            A scalar, which is exact for any distribution with these moments.
        """
        n = len(mean)
        return self(mean) + (0.0 if self.quadratic is None else jnp.sum(self.quadratic[:n, :n] * covariance))

    def _padded(self, count: int) -> "Loading":
        """One affine function, of a state that has so many more factors."""
        return Loading(self.constant, jnp.pad(self.linear, (0, count))) if count else self

    def __add__(self, other: "Loading") -> "Loading":
        return jax.tree.map(jnp.add, *alike([self, other]))

    def __sub__(self, other: "Loading") -> "Loading":
        return jax.tree.map(jnp.subtract, *alike([self, other]))

    def __mul__(self, factor: ArrayLike) -> "Loading":
        return jax.tree.map(lambda part: part * factor, self)

    __rmul__ = __mul__

    def __getitem__(self, index: int | slice | tuple | np.ndarray | Array | None) -> "Loading":
        return jax.tree.map(lambda part: part[index], self)


Quote = Callable[[Array], Array]  # from a state to one number; a `Loading` is one
Mean = Callable[[Array, Array], Array]  # from the state's mean and covariance to a quote's expectation


def along(loading: Loading, states: np.ndarray) -> np.ndarray:
    """A stack of loadings at each date's factors, as [date, ...], in NumPy."""
    n = states.shape[1]
    values = loading.constant + np.tensordot(states, loading.linear[..., :n], (1, -1))
    if loading.quadratic is None:
        return values
    return values + np.tensordot(
        states[:, :, None] * states[:, None], loading.quadratic[..., :n, :n], ((1, 2), (-2, -1))
    )


def as_loading(function: Callable[[Array], Array], factors: int, degree: int) -> Loading:
    """The coefficients of a function that is known to be affine or quadratic in the state."""
    zero = jnp.zeros(factors)
    return Loading(function(zero), jax.jacfwd(function)(zero), jax.hessian(function)(zero) / 2 if degree == 2 else None)


def degree_of(quote: object) -> int | None:
    """1 for an affine `Loading`, 2 for a quadratic one, and None for any other function of the state."""
    return (1 if quote.quadratic is None else 2) if isinstance(quote, Loading) else None


def alike(loadings: Sequence[Loading]) -> list[Loading]:
    """The same loadings, every one with a quadratic term if any has one, and complex if any is."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(loadings))):
        loadings = jax.tree.map(lambda part: part.astype(complex), loadings)
    if all(loading.quadratic is None for loading in loadings):
        return list(loadings)
    zeros = [jnp.zeros(one.linear.shape + one.linear.shape[-1:]) if one.quadratic is None else None for one in loadings]
    return [one if z is None else Loading(one.constant, one.linear, z) for one, z in zip(loadings, zeros, strict=True)]


def stack(loadings: Sequence[Loading]) -> Loading:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *alike(loadings))


def coefficients_of(loading: Loading, n: int) -> Float[Array, "features issuers claims"]:
    """The loading's coefficients on `features_of`, first in the array so that the claims vectorise."""
    parts = [loading.constant[..., None], loading.linear[..., :n]]
    if loading.quadratic is not None:
        rows, columns = np.triu_indices(n)
        parts.append(loading.quadratic[..., rows, columns] * np.where(rows == columns, 1.0, 2.0))
    return jnp.moveaxis(jnp.concatenate(parts, axis=-1), -1, 0)


def features_of(state: Float[Array, "n"], quadratic: bool) -> Float[Array, "features 1 1"]:
    products = [state[i] * state[i:] for i in range(len(state))] if quadratic else []
    return jnp.concatenate([jnp.ones(1), state, *products])[:, None, None]


class Measurement(NamedTuple):
    """Quotes as a function of the state, with every transform already solved.

    Attributes:
        quotes: `quotes(state, inputs[date])` is a vector of slots. It may hold more than was asked for, in any order,
            so that similar instruments can share one array operation.
        slots: where each instrument stands in that vector.
        inputs: whatever varies by date, as a pytree with one leading entry a date, or None.
        degree: 1 if every quote is affine in the state, 2 if they are at most quadratic, and otherwise None.
        shared: where each state needs a costly solution of its own, makes a measurement from one that all states share.
    """

    quotes: Callable[[Array, PyTree], Array]
    slots: np.ndarray
    inputs: PyTree = None
    degree: int | None = None
    shared: "Callable[[], Measurement] | None" = None

    def for_many(self) -> "Measurement":
        """The measurement for a filter, which prices thousands of states."""
        return self if self.shared is None else self.shared()

    def width(self, factors: int) -> int:
        """The number of slots."""
        row = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[1:], part.dtype), self.inputs)
        return jax.eval_shape(self.quotes, jax.ShapeDtypeStruct((factors,), jnp.float64), row).shape[0]

    def along(self, states: Float[Array, "dates n"]) -> Float[Array, "dates instruments"]:
        """Each date's quotes at that date's state."""
        if self.shared is not None:  # one state takes megabytes
            return jax.lax.map(lambda row: self.quotes(*row), (states, self.inputs))[:, self.slots]
        return jax.vmap(self.quotes)(states, self.inputs)[:, self.slots]

    def function(self, factors: int) -> Callable[[Array], Array]:
        """From a state to the instruments' quotes, if none needs a date: a `Loading` where they have a degree."""

        def quotes(state: Array) -> Array:
            return self.quotes(state, self.inputs)[self.slots]

        return quotes if self.degree is None else as_loading(quotes, factors, self.degree)


def joined(parts: Sequence[tuple[Sequence[int], Measurement]], factors: int) -> Measurement:
    """One measurement from several, each given with the positions of its instruments among all."""
    if len(parts) == 1 and list(parts[0][0]) == sorted(parts[0][0]):
        return parts[0][1]
    slots, used = np.zeros(sum(len(positions) for positions, _ in parts), dtype=int), 0
    for positions, part in parts:
        slots[list(positions)] = used + part.slots
        used += part.width(factors)

    def quotes(state: Array, inputs: list[PyTree]) -> Array:
        return jnp.concatenate([part.quotes(state, own) for (_, part), own in zip(parts, inputs, strict=True)])

    def for_many() -> Measurement:
        return joined([(positions, part.for_many()) for positions, part in parts], factors)

    _, _, inputs, degrees, shared = zip(*(part for _, part in parts), strict=True)
    return Measurement(
        quotes, slots, list(inputs), None if None in degrees else max(degrees), for_many if any(shared) else None
    )


def of_functions(functions: Sequence[Callable], factors: int, inputs: Sequence[PyTree] | None = None) -> Measurement:
    """From one function a quote. It takes the state and, if it has any `inputs`, that date's."""
    slots, rows = np.arange(len(functions)), list(inputs or [None] * len(functions))
    if all(map(degree_of, functions)):
        loadings = stack([as_loading(one, factors, degree_of(one) or 1) for one in functions])
        return Measurement(lambda state, _: loadings(state), slots, degree=degree_of(loadings))

    def quotes(state: Array, today: list[PyTree]) -> Array:
        each = zip(functions, today, strict=True)
        return jnp.stack([one(state) if own is None or degree_of(one) else one(state, own) for one, own in each])

    return Measurement(quotes, slots, rows)
