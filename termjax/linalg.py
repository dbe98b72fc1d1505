"""Linear algebra for small matrices, written so that XLA can fuse the filter's whole loop into one CPU kernel.

A library `dot` or a LAPACK call in the loop would prevent that. So products are broadcast and summed, and
factorisations are loops of rank-one updates, whose derivatives are in closed form: that serves both modes, and is far
cheaper than differentiating the loops. Larger matrices, and other platforms, use the library's kernels.

XLA vectorises a sum only if it is over at most 32 terms and not along the last axis; otherwise it is 3 to 7 times
slower. So long sums are cut into pieces, and the derivative is laid out so that its transpose has that form too.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from termjax.tracing import namespace

LARGEST_SMALL = 24  # beyond this size in every dimension, the library's kernels win
_LONGEST_SUM = 32
_MOST_PIECES = 6
_NARROWEST_VECTOR = 6
_FACTORISATION = "factorisation"

T = TypeVar("T")


def rerun_backwards(step: Callable) -> Callable:
    """A loop's step that a gradient computes again, since that is as fast as keeping its values and needs no memory.

    Factorisations are kept: they are small, and slow for their size.
    """
    policy = jax.checkpoint_policies.save_only_these_names(_FACTORISATION)
    return jax.checkpoint(step, prevent_cse=False, policy=policy)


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


def _small_jvp(primals: tuple[Array, Array], tangents: tuple[Array | SymbolicZero, ...]) -> tuple[Array, Array]:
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


def matvec(matrix: Float[Array, "i j"], vector: Float[Array, "j"]) -> Float[Array, "i"]:
    return jnp.sum(matrix * vector, axis=1)


def sandwich(outer: Float[Array, "i j"], inner: Float[Array, "j j"]) -> Float[Array, "i i"]:
    """outer · inner · outerᵀ"""
    return matmul(matmul(outer, inner), outer.T)


def _by_platform(matrix: Array, small: Callable[[Array], T], library: Callable[[Array], T]) -> T:
    if len(matrix) > LARGEST_SMALL:
        return library(matrix)
    return jax.lax.platform_dependent(matrix, cpu=small, default=library)


def _cholesky_by_loop(matrix: Array) -> tuple[Array, Array]:
    n = len(matrix)
    rows = np.arange(n)

    def eliminate(j: Array, work: Array) -> Array:
        # Row operations that take [P, I] to [Lᵀ, L⁻¹].
        row = jax.lax.dynamic_index_in_dim(work, j, keepdims=False)
        row = row / jnp.sqrt(jax.lax.dynamic_index_in_dim(row, j, keepdims=False))
        below = jnp.where(rows > j, row[:n], 0.0)
        return jnp.where((rows == j)[:, None], row, work - below[:, None] * row)

    work = jax.lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, np.eye(n)], axis=1))
    return jnp.where(np.tri(n, dtype=bool), work[:, :n].T, 0.0), work[:, n:]


def _cholesky_by_library(matrix: Array) -> tuple[Array, Array]:
    root = jnp.linalg.cholesky(matrix)
    return root, jax.scipy.linalg.solve_triangular(root, jnp.eye(len(matrix)), lower=True)


@jax.custom_jvp
def cholesky(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The lower Cholesky factor and its inverse; NaN unless the matrix is positive definite."""
    return _by_platform(matrix, _cholesky_by_loop, _cholesky_by_library)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    root, inverse = (checkpoint_name(part, _FACTORISATION) for part in cholesky(*primals))
    n = len(root)
    whitened = sandwich(inverse, tangents[0])
    change = (whitened + whitened.T) * (np.tri(n) / 2 - np.eye(n) / 4)
    return (root, inverse), (matmul(root, change), -matmul(change, inverse))


def singular_root(covariance: Float[Array | np.ndarray, "*cases n n"]) -> Float[Array | np.ndarray, "*cases n n"]:
    """The Cholesky factor, with a zero column for each factor that has no shock of its own."""
    xp, columns, rest = namespace(covariance), [], covariance
    for j in range(covariance.shape[-1]):
        pivot = rest[..., j, j, None]
        random = pivot > 1e-13 * covariance[..., j, j, None]
        columns.append(xp.where(random, rest[..., j], 0.0) / xp.sqrt(xp.where(random, pivot, 1.0)))
        rest = rest - columns[-1][..., None] * columns[-1][..., None, :]
    return xp.stack(columns, axis=-1)


def _inverse_by_loop(matrix: Array) -> tuple[Array, Array]:
    n = len(matrix)
    index = np.arange(n)

    def sweep(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Goodnight's symmetric sweep: after every pivot the matrix is minus its inverse.
        work, pivots = carry
        row = jax.lax.dynamic_index_in_dim(work, j, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, j, keepdims=False)
        here = index == j
        row = jnp.where(here, -1.0, row)
        rest = jnp.where(here[:, None] | here, 0.0, work)
        return rest - row[:, None] * row * (1 / pivot), jnp.where(here, pivot, pivots)

    work, pivots = jax.lax.fori_loop(0, n, sweep, (matrix, jnp.zeros(n)))
    return -work, jnp.sum(jnp.log(pivots))


def _inverse_by_library(matrix: Array) -> tuple[Array, Array]:
    root, inverse_root = _cholesky_by_library(matrix)
    return inverse_root.T @ inverse_root, 2 * jnp.sum(jnp.log(jnp.diag(root)))


@jax.custom_jvp
def inverse_and_logdet(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse and log-determinant of a symmetric matrix; the latter is NaN unless it is positive definite."""
    return _by_platform(matrix, _inverse_by_loop, _inverse_by_library)


@inverse_and_logdet.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, logdet = inverse_and_logdet(*primals)
    inverse = checkpoint_name(inverse, _FACTORISATION)
    return (inverse, logdet), (-sandwich(inverse, tangents[0]), jnp.sum(inverse * tangents[0]))


def _eliminated(matrix: Array) -> Array:
    n = len(matrix)
    rows = np.arange(n)

    def eliminate(j: Array, work: Array) -> Array:
        # Gauss and Jordan's row operations, which take [A, I] to [I, A⁻¹], with the largest pivot that is left.
        column = jax.lax.dynamic_index_in_dim(work, j, axis=1, keepdims=False)
        best = jnp.argmax(jnp.where(rows >= j, jnp.abs(column), -1.0))
        row, work = work[best] / column[best], jnp.where((rows == best)[:, None], work[j], work)
        return jnp.where((rows == j)[:, None], row, work - jnp.where(rows == best, column[j], column)[:, None] * row)

    return jax.lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, np.eye(n)], axis=1))[:, n:]


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """`jnp.linalg.solve`. A small system needs no LAPACK, which takes a fifth of a second to import."""
    if len(matrix) > LARGEST_SMALL:
        return jnp.linalg.solve(matrix, right)
    inverse = _by_platform(jax.lax.stop_gradient(matrix), _eliminated, jnp.linalg.inv)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, right, lambda _, b: inverse @ b, transpose_solve=lambda _, b: inverse.T @ b
    )
