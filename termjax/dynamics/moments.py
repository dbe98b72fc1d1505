"""Exact means and covariances of affine dynamics, over a step and in the long run."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.dynamics.law import Dynamics
from termjax.linalg import cholesky, solve
from termjax.pytrees import with_numbers

# A step is halved this often, expanded to this order, and doubled back. Nothing is divided by a speed or a gap
# between speeds, so they may be zero, negative or repeated. It is exact to rounding up to speed × step ≈ 30,000.
_HALVINGS = 20
_ORDER = 6
_LONGEST_PIECE = 0.1
_LARGE_VARIANCE = 100.0  # a year
_MOST_BROADCAST = 12  # terms of a sum. Beyond that a library product is faster, and makes no array of all the terms


class Moments(eqx.Module):
    """Given x, the state a step later has mean `offset + matrix · x` and covariance `covariance + x · slope`.

    Each array has one leading entry a step. `slope` is None for Gaussian dynamics.
    """

    offset: Float[Array, "*steps n"]
    matrix: Float[Array, "*steps n n"]
    covariance: Float[Array, "*steps n n"]
    slope: Float[Array, "*steps n n n"] | None

    __repr__ = with_numbers

    def given(self, state: Float[Array, "..."]) -> tuple[Array, Array]:
        """The mean and the covariance after each step, from one state or from one a step."""
        from_level = 0.0 if self.slope is None else (state[..., None, None] * self.slope).sum(axis=-3)
        return self.offset + (self.matrix * state[..., None, :]).sum(axis=-1), self.covariance + from_level


def _times(left: Array, right: Array) -> Array:
    """The product of matrices shaped [..., row, column, step]. Steps come last, where they vectorise."""
    if right.shape[-3] > _MOST_BROADCAST:
        return jnp.einsum("...ijs,...jks->...iks", left, right)
    return jnp.sum(left[..., :, :, None, :] * right[..., None, :, :, :], axis=-3)


def _transposed(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, -3, -2)


def _mixed(flow: Array, terms: Array) -> Array:
    """Covariance terms that are affine in z, restated as affine in the earlier state whose mean maps to z by `flow`."""
    count = terms.shape[0]
    if count > _MOST_BROADCAST:
        return jnp.einsum("kls,kijs->lijs", flow[:count, :count], terms)
    return jnp.sum(flow[:count, :count, None, None, :] * terms[:, None], axis=0)


@jit
def step_moments(dynamics: Dynamics, steps: Float[Array, "steps"]) -> Moments:
    """The exact conditional mean and covariance of the state after each of several steps.

    Args:
        dynamics: those of n factors, such as `model.physical()`.
        steps: a vector of lengths, in years.

    Returns:
        The arrays `offset` (steps, n), `matrix` (steps, n, n), `covariance` (steps, n, n) and `slope` (steps, n, n, n),
        as attributes. Given x, the later state has mean `offset + matrix · x` and covariance `covariance + x · slope`,
        which the method `given(x)` computes. `slope` is None for Gaussian dynamics. The mean's arrays are NaN where the
        speeds are too high to resolve.
    """
    drift, speed, local = dynamics.local_moments()
    # On z = (1, x) the mean is linear, dz = A z dt, and the covariance is Σ zₖ Qₖ.
    generator = jnp.pad(jnp.concatenate([drift[:, None], -speed], axis=1), ((1, 0), (0, 0)))
    piece = steps / 2**_HALVINGS
    a = generator[:, :, None] * piece
    h = local[..., None] * piece
    identity = np.eye(dynamics.size + 1)[:, :, None]

    def add_order(carry: tuple[Array, ...], order: Array) -> tuple[tuple[Array, ...], None]:
        power, term, growth, covariance = carry
        half = _times(a[1:, 1:], term)
        term = (half + _transposed(half) + _mixed(power, h)) / order
        power = _times(a, power) / order
        return (power, term, growth + power, covariance + term), None

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        # The flow less the identity is carried, since over a tiny piece the flow itself would round to the identity.
        growth, covariance = carry
        flow = identity + growth
        carried = _times(_times(flow[1:, 1:], covariance), _transposed(flow[1:, 1:]))
        return (2 * growth + _times(growth, growth), carried + _mixed(flow, covariance)), None

    start = (jnp.broadcast_to(identity, a.shape), jnp.zeros_like(h), jnp.zeros_like(a), jnp.zeros_like(h))
    series, _ = jax.lax.scan(add_order, start, np.arange(1.0, _ORDER + 1))
    (growth, covariance), _ = jax.lax.scan(double, series[2:], length=_HALVINGS)

    # Unlike a norm, this measure of the speeds does not depend on the units of the state.
    resolved = jnp.sum(jnp.abs(speed * speed.T)) * piece**2 < _LONGEST_PIECE**2
    flow = jnp.moveaxis(identity + growth + jnp.where(resolved, 0.0, jnp.nan), -1, 0)
    covariance = jnp.moveaxis((covariance + _transposed(covariance)) / 2, -1, 0)
    return Moments(flow[:, 1:, 0], flow[:, 1:, 1:], covariance[:, 0], None if dynamics.gaussian else covariance[:, 1:])


@jit
def stationary_distribution(dynamics: Dynamics) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
    """The long-run mean and covariance; NaN where there is none."""
    return stationary_moments(*dynamics.local_moments())


def stationary_moments(
    drift: Float[Array, "n"], speed: Float[Array, "n n"], local: Float[Array, "terms n n"]
) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
    """As `stationary_distribution`, from the dynamics' `local_moments`."""
    identity, n = np.eye(len(drift)), len(drift)
    units = _units(local[0]) if len(local) == 1 else np.ones(n)
    drift, speed, local = drift / units, speed * (units / units[:, None]), local / units / units[:, None]
    mean = solve(speed, drift[:, None])[:, 0]
    shocks = local[0] if len(local) == 1 else local[0] + jnp.tensordot(mean, local[1:], 1)
    lyapunov = jnp.kron(speed, identity) + jnp.kron(identity, speed)
    solved = solve(lyapunov, jnp.stack([shocks.ravel(), identity.ravel()], axis=1))
    covariance, witness = solved.T.reshape(2, n, n)
    # By Lyapunov's theorem the dynamics are stable just when K W + W Kᵀ = I has a positive definite solution.
    stable = jnp.isfinite(cholesky(jax.lax.stop_gradient(witness + witness.T))[0]).all()
    missing = jnp.where(stable, 0.0, jnp.nan)
    return mean * units + missing, (covariance + covariance.T) / 2 * units * units[:, None] + missing


def _units(shocks: Float[Array, "n n"]) -> Float[Array, "n"]:
    """Powers of two that bring factors far larger than rates, as macro series can be, back to the size of those."""
    variances = jax.lax.stop_gradient(jnp.diag(shocks))
    return jnp.ldexp(1.0, jnp.where(variances > _LARGE_VARIANCE, jnp.frexp(variances)[1] // 2 + 6, 0))


def euler_moments(dynamics: Dynamics, steps: Float[Array, "steps"]) -> Moments:
    """The exact mean, and the covariance to first order in the step, as many papers' filters have it."""
    exact, local = step_moments(dynamics, steps), steps[:, None, None, None] * dynamics.local_moments()[2]
    return Moments(exact.offset, exact.matrix, local[:, 0], None if dynamics.gaussian else local[:, 1:])


#: The ways in which a model's `step` setting may let the likelihood move the state.
STEPS: dict[str, Callable[[Dynamics, Array], Moments]] = {"exact": step_moments, "euler": euler_moments}
