"""The matrix product for use inside the filter's loop.

A library `dot` there would stop XLA from fusing the loop into one CPU kernel, so products are broadcast and summed.
XLA vectorises such a sum only if it is over at most 32 terms and not along the last axis; otherwise it is 3 to 7
times slower. So long sums are cut into pieces, and the derivative is laid out so that its transpose has that form too.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

LARGEST_SMALL = 24  # beyond this size in every dimension, the library's kernels win
_LONGEST_SUM = 32
_MOST_PIECES = 6
_NARROWEST_VECTOR = 6


def _pieces(size: int) -> list[slice]:
    count = math.ceil(size / _LONGEST_SUM)
    length = math.ceil(size / count) if count <= _MOST_PIECES else size
    return [slice(start, start + length) for start in range(0, size, length)]


def _summed(left: Array, right: Array) -> Array:
    first, *rest = (jnp.sum(left[:, k, None] * right[None, k, :], axis=1) for k in _pieces(len(right)))
    return sum(rest, first)


@jax.custom_jvp
def _small(left: Array, right: Array) -> Array:
    return _summed(left, right)


def _small_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (left, right), (moved_left, moved_right), terms = primals, tangents, []
    if not isinstance(moved_left, SymbolicZero):
        if len(right) < _NARROWEST_VECTOR:
            parts = [_summed(moved_left, right[:, j]) for j in _pieces(right.shape[1])]
        else:
            parts = [jnp.sum(moved_left[:, None, :] * right.T[None, j, :], axis=2) for j in _pieces(right.shape[1])]
        terms.append(jnp.concatenate(parts, axis=1))
    if not isinstance(moved_right, SymbolicZero):
        parts = [jnp.sum(left[i, :, None] * moved_right[None], axis=1) for i in _pieces(len(left))]
        terms.append(jnp.concatenate(parts))
    return _small(left, right), sum(terms[1:], terms[0])


_small.defjvp(_small_jvp, symbolic_zeros=True)


def matmul(left: Float[Array, "i j"], right: Float[Array, "j k"]) -> Float[Array, "i k"]:
    left, right = jnp.asarray(left), jnp.asarray(right)
    return left @ right if min(*left.shape, right.shape[1]) > LARGEST_SMALL else _small(left, right)
