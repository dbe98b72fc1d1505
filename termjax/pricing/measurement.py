"""The map from a state to all quotes: the only part of pricing that runs inside the filter's loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Measurement(NamedTuple):
    """Quotes as a function of the state, with every transform already solved.

    Attributes:
        quotes: `quotes(state, inputs[date])` is a vector of slots. It may hold more than was asked for, in any order,
            so that similar instruments can share one array operation.
        slots: where each instrument stands in that vector.
        inputs: whatever varies by date, as a pytree with one leading entry a date, or None.
        linear: whether every quote is affine in the state.
    """

    quotes: Callable[[Array, Any], Array]
    slots: np.ndarray
    inputs: Any = None
    linear: bool = False

    def width(self, factors: int) -> int:
        """The number of slots."""
        row = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[1:], part.dtype), self.inputs)
        return jax.eval_shape(self.quotes, jax.ShapeDtypeStruct((factors,), jnp.float64), row).shape[0]

    def along(self, states: Float[Array, "dates n"]) -> Float[Array, "dates instruments"]:
        """Each date's quotes at that date's state."""
        return jax.vmap(self.quotes)(states, self.inputs)[:, self.slots]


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

    return Measurement(quotes, slots, [part.inputs for _, part in parts], all(part.linear for _, part in parts))
