"""The Riccati equations of affine jump-diffusions and Gaussian quadratic forms, integrated by diffrax.

The solver is stepped in a `scan` over a fixed mesh. That compiles quickly, differentiates in either mode, always
ends, and keeps the likelihood smooth, which an adaptive mesh does not. Each interval is split further when the
dynamics are fast, and the solver's own error estimate guards the result.
"""

import math
from typing import Any

import diffrax
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from termjax.dynamics.law import Dynamics
from termjax.pricing.market import Loading

_FIRST_STEP = 1 / 64
_LONGEST_STEP = 1 / 4
_RATE_PER_SPLIT = 5.0  # keeps rate × step near one
_MOST_SPLITS = 16
_TOLERANCE = 1e-6  # on the embedded estimate, which is of lower order than the solution

Solution = tuple[Loading, Loading | None]


def _mesh(times: np.ndarray) -> np.ndarray:
    """Zero, every time asked for, and more between them: densely at first, where fast transients die out."""
    nodes = [0.0]
    for time in np.unique(times[times > 0]):
        while nodes[-1] < time:
            step = min(_LONGEST_STEP, max(_FIRST_STEP, nodes[-1] / 2))
            count = math.ceil((time - nodes[-1]) / step - 1e-9)
            nodes.append(time if count <= 1 else nodes[-1] + (time - nodes[-1]) / count)
    return np.array(nodes)


def _dot(left: Array, right: Array) -> Array:
    """A matrix product that XLA can fuse into the loop."""
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def _field(dynamics: Dynamics, diffusion: Array, discount: Loading, exponent: Loading) -> Loading:
    """The exponent's rate of change in maturity, for one curve."""
    b, c = exponent.linear, exponent.quadratic
    convexity = jnp.sum(diffusion * b * b[:, None], axis=(1, 2)) / 2
    constant = discount.constant + jnp.sum(b * dynamics.drift) - convexity[0]
    linear = discount.linear - jnp.sum(dynamics.speed * b[:, None], axis=0)
    if len(convexity) > 1:
        linear -= convexity[1:]
    if dynamics.jumps is not None:
        tilted = dynamics.jumps.size * b
        lost = tilted / jnp.where(tilted > -1, 1 + tilted, jnp.nan)  # 1 − E exp(−b × jump), if that exists
        constant += jnp.sum(lost * dynamics.jumps.intensity)
        linear += jnp.sum(lost[:, None] * dynamics.jumps.intensity_slope, axis=0)
    if c is None:
        return Loading(constant, linear)
    pull = dynamics.drift - jnp.sum(diffusion[0] * b, axis=1)
    half = _dot(c, dynamics.speed + _dot(diffusion[0], c))
    return Loading(
        constant + jnp.sum(diffusion[0] * c), linear + 2 * jnp.sum(c * pull, axis=1), discount.quadratic - half - half.T
    )


def _fastest_rate(dynamics: Dynamics, diffusion: Array, discount: Loading, terminal: Loading) -> Array:
    """About how fast the solution can move: for a square-root factor, √(κ² + 2σ²ρ), and more from a terminal value."""
    speed = jnp.sqrt(jnp.sum(jnp.abs(dynamics.speed * dynamics.speed.T), axis=1))
    if discount.quadratic is not None:
        curvature = jnp.abs(jnp.sum(diffusion[0] * discount.quadratic, axis=-1))
        return 2 * jnp.max(jnp.sqrt(speed**2 + 2 * curvature))
    variance = jnp.einsum("iii->i", diffusion[1:]) if len(diffusion) > 1 else 0.0
    return jnp.max(
        jnp.sqrt(speed**2 + 2 * variance * jnp.abs(discount.linear)) + variance * jnp.abs(terminal.linear) / 4
    )


def integrate(
    dynamics: Dynamics, times: np.ndarray, discount: Loading, terminal: Loading, payoff: Loading | None = None
) -> Solution:
    """As `transform`, for loadings that are all affine or all quadratic."""
    diffusion = dynamics.diffusion()
    flat, unflatten = jax.flatten_util.ravel_pytree((terminal, payoff))

    def slopes(exponent: Loading) -> Loading:
        return jax.vmap(_field, (None, None, 0, 0))(dynamics, diffusion, discount, exponent)

    def field(_time: Array, state: Array, _args: None) -> Array:
        exponent, extension = unflatten(state)
        # The extended transform is the derivative of the plain one with respect to its terminal value.
        change = slopes(exponent) if extension is None else jax.jvp(slopes, (exponent,), (extension,))
        return jax.flatten_util.ravel_pytree(change)[0]

    term, solver = diffrax.ODETerm(field), diffrax.Dopri8(scan_kind="bounded")
    rate = jax.lax.stop_gradient(_fastest_rate(dynamics, diffusion, discount, terminal))
    splits = jnp.clip(jnp.ceil(jnp.nan_to_num(rate) / _RATE_PER_SPLIT), 1, _MOST_SPLITS)

    @jax.checkpoint
    def step(state: Array, memory: Any, length: Array) -> tuple[Array, Any]:
        state, error, _, memory, _ = solver.step(term, 0.0, length, state, None, memory, False)
        accurate = jnp.all(jnp.abs(error) <= _TOLERANCE * (1 + jnp.abs(state)))
        return state + jnp.where(accurate, 0.0, jnp.nan), memory

    def cross(carry: tuple[Array, Any], interval: Array) -> tuple[tuple[Array, Any], Array]:
        def split(inner: tuple[Array, Any], index: Array) -> tuple[tuple[Array, Any], None]:
            return jax.lax.cond(index < splits, step, lambda *same: same[:2], *inner, interval / splits), None

        carry, _ = jax.lax.scan(split, carry, np.arange(_MOST_SPLITS))
        return carry, carry[0]

    nodes = _mesh(times)
    start = flat, solver.init(term, 0.0, _FIRST_STEP, flat, None)
    _, path = jax.lax.scan(cross, start, np.diff(nodes))
    at_times = jnp.concatenate([flat[None], path])[np.searchsorted(nodes, times)]
    return jax.vmap(unflatten, out_axes=1)(at_times)
