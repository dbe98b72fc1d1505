"""The map from a state to all quotes: the only part of pricing that runs inside the filter's loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.pricing.loadings import as_loading, degree_of, stack


class Measurement(NamedTuple):
    """Quotes as a function of the state, with every transform already solved.

    Attributes:
        quotes: `quotes(state, inputs[date])` is a vector of slots. It may hold more than was asked for, in any order,
            so that similar instruments can share one array operation.
        slots: where each instrument stands in that vector.
        inputs: whatever varies by date, as a pytree with one leading entry a date, or None.
        degree: 1 if every quote is affine in the state, 2 if they are at most quadratic, and otherwise None.
        bulky: whether one state's quotes take megabytes, so that a path must not be priced all at once.
    """

    quotes: Callable[[Array, Any], Array]
    slots: np.ndarray
    inputs: Any = None
    degree: int | None = None
    bulky: bool = False

    def width(self, factors: int) -> int:
        """The number of slots."""
        row = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[1:], part.dtype), self.inputs)
        return jax.eval_shape(self.quotes, jax.ShapeDtypeStruct((factors,), jnp.float64), row).shape[0]

    def along(self, states: Float[Array, "dates n"]) -> Float[Array, "dates instruments"]:
        """Each date's quotes at that date's state."""
        if self.bulky:
            return jax.lax.map(lambda row: self.quotes(*row), (states, self.inputs))[:, self.slots]
        return jax.vmap(self.quotes)(states, self.inputs)[:, self.slots]

    def function(self, factors: int) -> Any:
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

    def quotes(state: Array, inputs: list[Any]) -> Array:
        return jnp.concatenate([part.quotes(state, own) for (_, part), own in zip(parts, inputs, strict=True)])

    _, _, inputs, degrees, bulky = zip(*(part for _, part in parts), strict=True)
    return Measurement(quotes, slots, list(inputs), None if None in degrees else max(degrees), any(bulky))


def of_functions(functions: Sequence[Callable], factors: int, inputs: Sequence[Any] | None = None) -> Measurement:
    """From one function a quote. It takes the state and, if it has any `inputs`, that date's."""
    slots, rows = np.arange(len(functions)), list(inputs or [None] * len(functions))
    if all(map(degree_of, functions)):
        loadings = stack([as_loading(one, factors, degree_of(one) or 1) for one in functions])
        return Measurement(lambda state, _: loadings(state), slots, degree=degree_of(loadings))

    def quotes(state: Array, today: list[Any]) -> Array:
        each = zip(functions, today, strict=True)
        return jnp.stack([one(state) if own is None or degree_of(one) else one(state, own) for one, own in each])

    return Measurement(quotes, slots, rows)
