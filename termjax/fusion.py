"""Identities that keep XLA from fusing what comes before them with what comes after.

On a CPU it fuses masks, pads and transposes into the product that reads them. That repeats them for every term, and
stops the sum from vectorising. It ignores `optimization_barrier` here, but never looks through a loop.
"""

import jax
from jaxtyping import Array


def _through_a_loop(array: Array) -> Array:
    def twice_negated(array: Array) -> Array:  # a loop of one step would be removed
        return jax.lax.scan(lambda carry, _: (-carry, None), array, length=2)[0]

    return jax.lax.platform_dependent(array, cpu=twice_negated, default=lambda same: same)


@jax.custom_jvp
def _value_apart(array: Array) -> Array:
    return _through_a_loop(array)


@jax.custom_jvp
def _derivative_apart(array: Array) -> Array:
    return array


_value_apart.defjvp(lambda primals, tangents: (_value_apart(*primals), *tangents))
_derivative_apart.defjvp(lambda primals, tangents: (_derivative_apart(*primals), _through_a_loop(*tangents)))

_WORTHWHILE = 1000  # products that read the array. With fewer, the loop costs as much as it saves, and must be compiled
ALWAYS = _WORTHWHILE  # as `products`, where it pays at any size


def value_apart(array: Array, products: int) -> Array:
    """The array, which is then computed once for so many `products`."""
    return _value_apart(array) if products >= _WORTHWHILE else array


def both_apart(array: Array) -> Array:
    """The array, which is then computed on its own, as is its derivative: a sum that reads it would be scalar code."""
    return _derivative_apart(_value_apart(array))


def derivative_apart(array: Array, products: int) -> Array:
    """The array, whose derivative is then computed once for so many `products`."""
    return _derivative_apart(array) if products >= _WORTHWHILE else array
