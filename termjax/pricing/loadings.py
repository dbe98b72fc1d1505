"""Affine and quadratic functions of the state."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from termjax.dynamics.law import as_floats


class Loading(eqx.Module):
    """A function of the state, constant + linear · x + xᵀ quadratic x. Loadings add, subtract and scale.

    The arrays may share leading axes, which makes it a stack of functions. `quadratic` is symmetric, or None.
    """

    constant: Array = eqx.field(converter=as_floats)
    linear: Array = eqx.field(converter=as_floats)
    quadratic: Array | None = eqx.field(default=None, converter=lambda q: None if q is None else as_floats(q))

    def __call__(self, state: Float[Array, "n"]) -> Array:
        """The value at `state`. Any trailing factors that the state lacks are zero."""
        n = state.shape[-1]
        value = self.constant + jnp.sum(self.linear[..., :n] * state, axis=-1)
        if self.quadratic is None:
            return value
        return value + jnp.sum(self.quadratic[..., :n, :n] * state * state[:, None], axis=(-2, -1))

    def expected(self, mean: Float[Array, "n"], covariance: Float[Array, "n n"]) -> Array:
        """The expectation, for a state with these moments."""
        n = len(mean)
        return self(mean) + (0.0 if self.quadratic is None else jnp.sum(self.quadratic[:n, :n] * covariance))

    def __add__(self, other: "Loading") -> "Loading":
        return jax.tree.map(jnp.add, *alike([self, other]))

    def __sub__(self, other: "Loading") -> "Loading":
        return jax.tree.map(jnp.subtract, *alike([self, other]))

    def __mul__(self, factor: ArrayLike) -> "Loading":
        return jax.tree.map(lambda part: part * factor, self)

    def __getitem__(self, index: Any) -> "Loading":
        return jax.tree.map(lambda part: part[index], self)


Quote = Callable[[Array], Array]  # from a state to one number; a `Loading` is one


def as_loading(function: Callable[[Array], Array], factors: int, degree: int) -> Loading:
    """The coefficients of a function that is known to be affine or quadratic in the state."""
    zero = jnp.zeros(factors)
    return Loading(function(zero), jax.jacfwd(function)(zero), jax.hessian(function)(zero) / 2 if degree == 2 else None)


def degree_of(quote: object) -> int | None:
    """1 for an affine `Loading`, 2 for a quadratic one, and None for any other function of the state."""
    return (1 if quote.quadratic is None else 2) if isinstance(quote, Loading) else None


def alike(loadings: Sequence[Loading]) -> list[Loading]:
    """The same loadings, every one with a quadratic term if any has one."""
    if all(loading.quadratic is None for loading in loadings):
        return list(loadings)
    return [
        Loading(one.constant, one.linear, jnp.zeros(one.linear.shape + one.linear.shape[-1:]))
        if one.quadratic is None
        else one
        for one in loadings
    ]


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
