"""Affine jump-diffusions."""

import reprlib
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from termjax.errors import InputError
from termjax.pytrees import with_numbers


def as_numbers(value: ArrayLike | Sequence) -> Array:
    """In double precision, and complex if any of them is."""
    leaves = jax.tree.leaves(value)
    if callable(value) or any(map(callable, leaves)):
        raise InputError(f"Numbers are needed here, not the function {reprlib.repr(value)}. Pass its value.")
    is_complex = any(map(np.iscomplexobj, leaves))
    return jnp.asarray(value, dtype=jnp.complex128 if is_complex else jnp.float64)


def as_floats(value: ArrayLike | Sequence) -> Array:
    array = as_numbers(value)
    if jnp.iscomplexobj(array):
        raise InputError("Real numbers are needed here, and these are complex. Only a Loading may be complex.")
    return array


class Jumps(eqx.Module):
    """Exponentially distributed jumps, which factor i takes at the rate `intensity[i] + intensity_slope[i] · x`.

    Attributes:
        size: the mean jump of each factor; zero for a factor that does not jump.
        intensity: the constant part of each factor's rate of jumps, a year.
        intensity_slope: of shape (n, n), with one row for each factor's rate and one column for each factor that moves
            it.
    """

    size: Float[Array, "n"] = eqx.field(converter=as_floats)
    intensity: Float[Array, "n"] = eqx.field(converter=as_floats)
    intensity_slope: Float[Array, "n n"] = eqx.field(converter=as_floats)

    __repr__ = with_numbers


class Dynamics(eqx.Module):
    """The state's dynamics under one measure: dx = (drift − speed · x) dt + volatility · √v dW + jumps.

    Time is in years.

    Args:
        speed: the mean-reversion matrix, or its diagonal. It may be singular or explosive.
        drift: the constant part of the drift, κθ.
        volatility: one row a factor and one column an independent shock, or the diagonal of that matrix.
        square_root: for each shock, the factor whose level is its variance v, or None where v is one. By default every
            shock is Gaussian.
        jumps: the jumps, if there are any.

    Raises:
        InputError: when the shapes disagree, or `square_root` names a factor that does not exist.
    """

    speed: Float[Array, "n n"]
    drift: Float[Array, "n"]
    volatility: Float[Array, "n shocks"]
    square_root: tuple[int | None, ...] = eqx.field(static=True)
    jumps: Jumps | None

    __repr__ = with_numbers

    def __init__(
        self,
        speed: ArrayLike | Sequence,
        drift: ArrayLike | Sequence,
        volatility: ArrayLike | Sequence,
        square_root: Sequence[int | None] | None = None,
        jumps: Jumps | None = None,
    ) -> None:
        self.speed, self.volatility = _as_matrix(speed), _as_matrix(volatility)
        self.drift = jnp.atleast_1d(as_floats(drift))
        self.square_root = (None,) * self.volatility.shape[1] if square_root is None else tuple(square_root)
        self.jumps = jumps

    def __check_init__(self) -> None:
        n, shocks = self.size, len(self.square_root)
        if self.speed.shape != (n, n) or self.volatility.shape != (n, shocks):
            raise InputError(
                f"Dynamics with {n} drifts and {shocks} shocks need a speed of shape {(n, n)} and a volatility of "
                f"shape {(n, shocks)}, not {self.speed.shape} and {self.volatility.shape}."
            )
        if any(factor not in range(n) for factor in self.floored):
            raise InputError(f"square_root holds, for each shock, None or a factor's position from 0 to {n - 1}.")

    @property
    def size(self) -> int:
        """The number of factors."""
        return self.drift.shape[-1]

    @property
    def floored(self) -> tuple[int, ...]:
        """The positions of the square-root factors, which cannot be negative."""
        return tuple(sorted({factor for factor in self.square_root if factor is not None}))

    @property
    def gaussian(self) -> bool:
        """Whether there are neither square-root factors nor jumps."""
        return not self.floored and self.jumps is None

    def variance_terms(self) -> np.ndarray:
        """A mask by term and shock: whether the shock's variance is the constant, term 0, or factor i, term 1 + i."""
        term = np.array([0 if factor is None else 1 + factor for factor in self.square_root])
        return term == np.arange(1 if self.gaussian else 1 + self.size)[:, None]

    def diffusion(self) -> Float[Array, "terms n n"]:
        """H, where the diffusion's covariance is `H[0] + Σ xᵢ H[1 + i]`. Gaussian dynamics have `H[0]` alone."""
        by_shock = self.volatility[:, None, :] * self.volatility[None, :, :]
        return jnp.sum(jnp.where(self.variance_terms()[:, None, None, :], by_shock, 0.0), axis=-1)

    def local_moments(self) -> tuple[Float[Array, "n"], Float[Array, "n n"], Float[Array, "terms n n"]]:
        """The drift, the speed and H as in `diffusion`, with the mean and variance of the jumps folded in."""
        if self.jumps is None:
            return self.drift, self.speed, self.diffusion()
        size, intensity, slope = self.jumps.size, self.jumps.intensity, self.jumps.intensity_slope
        second_moments = 2 * size**2 * jnp.concatenate([intensity[None], slope.T])
        covariance = self.diffusion() + second_moments[:, :, None] * np.eye(self.size)
        return self.drift + size * intensity, self.speed - size[:, None] * slope, covariance

    def _padded(self, count: int) -> "Dynamics":
        """Followed by so many factors that stand still."""
        return self.with_integrals(np.zeros((count, self.size))) if count else self

    def with_integrals(self, rows: Float[Array, "rows n"]) -> "Dynamics":
        """Join the state with the integrals over time of linear functions of it.

        Args:
            rows: the weights, of shape (k, n). Each row · x is integrated.

        Returns:
            The dynamics of n + k factors, with the integrals last.
        """
        extra = (0, len(rows))
        speed = jnp.pad(jnp.concatenate([self.speed, -rows]), ((0, 0), extra))
        volatility = jnp.pad(self.volatility, (extra, (0, 0)))
        jumps = jax.tree.map(lambda part: jnp.pad(part, extra), self.jumps)
        return Dynamics(speed, jnp.pad(self.drift, extra), volatility, self.square_root, jumps)

    def _faster(self, pace: Array) -> "Dynamics":
        """On a clock that runs `pace` times as fast."""
        jumps = self.jumps and Jumps(self.jumps.size, self.jumps.intensity * pace, self.jumps.intensity_slope * pace)
        return Dynamics(self.speed * pace, self.drift * pace, self.volatility * jnp.sqrt(pace), self.square_root, jumps)


def _as_matrix(value: ArrayLike | Sequence) -> Float[Array, "rows columns"]:
    array = as_floats(value)
    return array if array.ndim == 2 else array.reshape(-1, 1) * np.eye(array.size)
