"""The Riccati equations of affine jump-diffusions and Gaussian quadratic forms, on a fixed mesh.

diffrax's eighth-order method is stepped in a `scan`. That compiles quickly, differentiates in either mode, always
ends, and keeps the likelihood smooth, which an adaptive mesh does not. Each interval is split further when the
dynamics are fast, and the solver's own error estimate guards the result.
"""

import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from termjax import compat
from termjax.dynamics.law import Dynamics
from termjax.pricing.measurement import Loading

_STABLE_STEP = 3.5  # rate × step, once a transient at that rate has died out; until then it is kept near one
_MOST_SPLITS = 16
_QUICKENING = 1.5  # allowed for within an interval, where a rate is taken at its start
_TOLERANCE = 1e-6  # on the embedded estimate, which is of lower order than the solution

Solution = tuple[Loading, Loading | None]


def _dot(left: Array, right: Array) -> Array:
    """A matrix product that XLA can fuse into the loop."""
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def _field(dynamics: Dynamics, discount: Loading, exponent: Loading) -> Loading:
    """The exponent's rate of change in maturity, for one curve."""
    b, c = exponent.linear, exponent.quadratic
    exposure = jnp.sum(dynamics.volatility * b[:, None], axis=0)  # to each shock
    convexity = jnp.sum(dynamics.variance_terms() * exposure**2, axis=1) / 2
    constant = discount.constant + jnp.sum(b * dynamics.drift) - convexity[0]
    linear = discount.linear - jnp.sum(dynamics.speed * b[:, None], axis=0)
    if len(convexity) > 1:
        linear -= convexity[1:]
    if dynamics.jumps is not None:
        tilted = dynamics.jumps.size * b
        lost = tilted / jnp.where(tilted.real > -1, 1 + tilted, jnp.nan)  # 1 − E exp(−b × jump), if that exists
        constant += jnp.sum(lost * dynamics.jumps.intensity)
        linear += jnp.sum(lost[:, None] * dynamics.jumps.intensity_slope, axis=0)
    if c is None:
        return Loading(constant, linear)
    covariance = dynamics.diffusion()[0]
    pull = dynamics.drift - jnp.sum(covariance * b, axis=1)
    half = _dot(c, dynamics.speed + _dot(covariance, c))
    constant, linear = constant + jnp.sum(covariance * c), linear + 2 * jnp.sum(c * pull, axis=1)
    return Loading(constant, linear, discount.quadratic - half - half.T)


def _fastest_rate(dynamics: Dynamics, discount: Loading, terminal: Loading) -> Array:
    """About how fast the solution can move: for a square-root factor, √(κ² + 2σ²ρ), and more from a terminal value.

    The latter counts generously: near an explosion the solution is slow, and its transient can come at any time. So
    does a negative κ, under which the loading grows for a while and then stops sharply.
    """
    diffusion = dynamics.diffusion()
    speed = jnp.sqrt(jnp.sum(jnp.abs(dynamics.speed * dynamics.speed.T), axis=1))
    if discount.quadratic is not None:
        curvature = jnp.abs(jnp.sum(diffusion[0] * discount.quadratic, axis=-1))
        return 2 * jnp.max(jnp.sqrt(speed**2 + 2 * curvature))
    variance = jnp.einsum("iii->i", diffusion[1:]) if len(diffusion) > 1 else 0.0
    late = variance * jnp.abs(terminal.linear) + 2 * jnp.maximum(-jnp.diag(dynamics.speed), 0.0)
    return jnp.max(jnp.sqrt(speed**2 + 2 * variance * jnp.abs(discount.linear)) + late)


def _rates_at(dynamics: Dynamics, discount: Loading, exponent: Loading) -> Array:
    """The same for each affine curve where it now stands, with what the other factors' loadings add to a variance's."""
    diffusion = dynamics.diffusion()[1:]
    exposure = jnp.sum(dynamics.volatility * exponent.linear[..., None], axis=1)
    forcing = jnp.sum(dynamics.variance_terms()[1:] * jnp.abs(exposure[:, None]) ** 2, axis=-1)
    squares = jnp.sum(jnp.abs(dynamics.speed * dynamics.speed.T), axis=1) + jnp.zeros(exponent.linear.shape)
    if len(diffusion):
        squares += jnp.einsum("iii->i", diffusion) * (2 * jnp.abs(discount.linear) + forcing)
    return jnp.sqrt(jnp.max(squares, axis=1))


def _runge_kutta(field: Callable[[Array], Array], state: Array, length: Array) -> tuple[Array, Array]:
    """One step of `diffrax.Dopri8`, and its error estimate.

    diffrax's own `step` sums the stages by a library product, which under `vmap` copies all of them at each stage.
    """
    tableau = diffrax.Dopri8.tableau
    count = len(tableau.b_sol)
    earlier = np.array([np.pad(row, (0, count - len(row))) for row in (np.empty(0), *tableau.a_lower)])

    def moved(weights: Array, slopes: Array) -> Array:
        return length * jnp.sum(weights[:, None, None] * slopes, axis=0)

    def stage(slopes: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return jax.lax.dynamic_update_index_in_dim(slopes, field(state + moved(row[1], slopes)), row[0], 0), None

    slopes, _ = jax.lax.scan(stage, jnp.zeros((count, *state.shape), state.dtype), (np.arange(count), earlier))
    return state + moved(tableau.b_sol, slopes), moved(tableau.b_error, slopes)


def as_vectors(terminal: Loading, payoff: Loading | None) -> tuple[Array, Callable, Callable]:
    """Each curve's start as a vector; its slopes, from the dynamics, its rate and a vector; and the way back."""
    _, unflatten = ravel_pytree(jax.tree.map(lambda part: part[0], (terminal, payoff)))

    def slopes(dynamics: Dynamics, rate: Loading, state: Array) -> Array:
        exponent, extension = unflatten(state)
        plain = functools.partial(_field, dynamics, rate)
        # The extended transform is the derivative of the plain one with respect to its terminal value.
        return ravel_pytree(plain(exponent) if extension is None else jax.jvp(plain, (exponent,), (extension,)))[0]

    return jax.vmap(lambda curve: ravel_pytree(curve)[0])((terminal, payoff)), slopes, unflatten


def integrate(
    dynamics: Dynamics,
    nodes: Array,
    places: Array,
    horizons: Array,
    discount: Loading,
    terminal: Loading,
    payoff: Loading | None = None,
) -> Solution:
    """As `transform`, for loadings that are all affine or all quadratic, on the parts of a `Grid`."""
    start, slopes, unflatten = as_vectors(terminal, payoff)
    field = functools.partial(jax.vmap(slopes, (None, 0, 0)), dynamics, discount)
    fastest = jnp.nan_to_num(jax.lax.stop_gradient(_fastest_rate(dynamics, discount, terminal)))

    def splits(state: Array, time: Array, length: Array, needed: Array) -> Array:
        rate = fastest
        if jnp.iscomplexobj(state) and terminal.quadratic is None:  # a characteristic function's rates span decades
            rates = _rates_at(*jax.lax.stop_gradient((dynamics, discount, jax.vmap(unflatten)(state)[0])))
            rate = _QUICKENING * jnp.max(jnp.where(needed, jnp.nan_to_num(rates), 0.0))
        allowed = jnp.clip(rate * time / 6, 1.0, _STABLE_STEP)
        return jnp.clip(jnp.ceil(rate * length / allowed), 1, _MOST_SPLITS)

    def step(state: Array, length: Array, needed: Array) -> Array:
        after, error = _runge_kutta(field, state, length)
        accurate = jnp.all(jnp.abs(error) <= _TOLERANCE * (1 + jnp.abs(after)), axis=1, keepdims=True)
        return jnp.where(needed[:, None], after + jnp.where(accurate, 0.0, jnp.nan), state)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def split(state: Array, index: Array, count: Array, length: Array, needed: Array) -> Array:
        # Under `vmap`, a condition that differs by lane would run every split. So a split runs if any lane needs it,
        # and for the others it has no length.
        length = jnp.where(index < count, length, 0.0)
        in_any_lane = compat.function("unvmap_any", lambda needed: needed)
        return jax.lax.cond(in_any_lane(index < count), step, lambda *same: same[0], state, length, needed)

    def cross(state: Array, interval: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        count, (_, length, needed) = splits(state, *interval), interval
        pieces = count * (length > 0), length / count, needed
        state, _ = jax.lax.scan(lambda now, i: (split(now, i, *pieces), None), state, np.arange(_MOST_SPLITS))
        return state, state

    _, path = jax.lax.scan(cross, start, (nodes[:-1], nodes[1:] - nodes[:-1], nodes[:-1, None] < horizons))
    at_times = jnp.concatenate([start[None], path])[places]
    return jax.vmap(jax.vmap(unflatten), out_axes=1)(at_times)
