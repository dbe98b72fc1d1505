"""The bijection between a model with its noises, and the unconstrained vector that the optimiser moves.

Held entries are left out of the vector. A free one is `bound ± scale · exp(u)` beside a single bound, a logistic
between two, and `centre + scale · sinh(u)` without any, so a unit of u is a comparable move in every parameter.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.modelling import Model, Range
from termjax.modelling.entries import flat, ranges, with_flat
from termjax.tracing import namespace

NOISE_FLOOR = 1e-6  # 0.01 bp
SLACK = 1e-5  # relative: a start this far beyond a bound, as printed digits can be, counts as on it
_NOISE = Range(lower=NOISE_FLOOR, scale=1e-3)
_PASSES = 3  # a range may depend on parameters whose ranges depend on others
_JUST_INSIDE = 1e-3  # in scales: where a value that is on its bound starts from


def _sides(limits: Range) -> tuple[Array, Array, Array, Array]:
    """Which bounds are there, and the bounds with finite stand-ins, so that no gradient meets an infinity."""
    below, above = limits.lower != -jnp.inf, limits.upper != jnp.inf
    return below, above, jnp.where(below, limits.lower, 0.0), jnp.where(above, limits.upper, 1.0)


def _constrain(u: Array, limits: Range) -> Array:
    below, above, lower, upper = _sides(limits)
    distance = limits.scale * jnp.exp(u)
    inside = jnp.where(above, lower + (upper - lower) * jax.nn.sigmoid(u), lower + distance)
    return jnp.where(below, inside, jnp.where(above, upper - distance, limits.centre + limits.scale * jnp.sinh(u)))


def _unconstrain(x: Array, limits: Range, as_start: Any) -> Array:
    """NaN for a value outside its bounds, by more than `SLACK`."""
    below, above, lower, upper = _sides(limits)
    scale = jnp.where(below & above, upper - lower, limits.scale)

    def log_distance(distance: Array) -> Array:
        on_bound = (distance < 1e-14 * scale) & (distance > -1e-14 * scale - SLACK * jnp.abs(x))
        nearest = jnp.where(as_start, _JUST_INSIDE, jnp.maximum(distance / scale, 1e-40))
        return jnp.log(jnp.where(on_bound, nearest, distance / scale))

    low, high = log_distance(x - lower), log_distance(upper - x)
    unbounded = jnp.arcsinh((x - limits.centre) / limits.scale)
    return jnp.where(below, jnp.where(above, low - high, low), jnp.where(above, high, unbounded))


class Space(eqx.Module):
    """The entries are the model's, in the order of `entry_names`, and then the noises.

    Attributes:
        model: the structure. Its own values are not used.
        values: every entry's value, of which those not in `free` are used.
        free: the positions of the entries that are estimated.
        noise_of: for each instrument, which of the noises is its own.
    """

    model: Model
    values: Any
    free: tuple[int, ...] = eqx.field(static=True)
    noise_of: tuple[int, ...] = eqx.field(static=True)

    @property
    def noises(self) -> int:
        return max(self.noise_of) + 1

    @property
    def is_noise(self) -> np.ndarray:
        """Which of the free entries are noises."""
        return np.array(self.free) >= len(self.values) - self.noises

    def unpack(self, values: Float[Array | np.ndarray, "entries"]) -> tuple[Model, Any]:
        """The model, and each instrument's noise."""
        return with_flat(self.model, values[: -self.noises]), values[-self.noises :][np.array(self.noise_of)]

    def limits(self, values: Float[Array, "entries"]) -> Range:
        """Every entry's range, at these values."""
        own = ranges(self.unpack(values)[0])

        def joined(attribute: str) -> Any:
            part = getattr(own, attribute)
            xp = np if isinstance(part, np.ndarray) else jnp
            return xp.concatenate([part, np.full(self.noises, getattr(_NOISE, attribute))])

        return Range(*(joined(attribute) for attribute in ("lower", "upper", "scale", "centre")))

    def constrain(self, u: Float[Array, "free"]) -> Float[Array, "entries"]:
        """Every entry in natural units."""
        values = jnp.asarray(self.values)
        is_free = np.isin(np.arange(len(values)), self.free)
        spread = jnp.where(is_free, u[np.maximum(np.cumsum(is_free) - 1, 0)], 0.0)
        for _ in range(_PASSES):
            values = jnp.where(is_free, _constrain(spread, self.limits(values)), self.values)
        return values

    def with_model(self, entries: Any, model: Model) -> tuple[Any, Any]:
        """The entries with this model's in place of their own; and whether some change, but none that is held."""
        values = namespace(entries, model).concatenate([flat(model), entries[-self.noises :]])
        changed = values != entries
        return values, changed.any() & ~(changed & ~np.isin(np.arange(len(values)), self.free)).any()

    def unconstrain(self, values: Float[Array, "entries"], as_start: Any = True) -> Float[Array, "free"]:
        """As a start, a value that is on its bound is moved a little way off it."""
        return _unconstrain(values, self.limits(values), as_start)[np.array(self.free)]


@jax.jit
def locate(space: Space, values: Float[Array, "entries"], as_start: Any = True) -> tuple[Array, Array, Array]:
    """The unconstrained vector of these values, and the lower and upper bounds of every entry."""
    limits = space.limits(values)
    return space.unconstrain(values, as_start), jnp.asarray(limits.lower), jnp.asarray(limits.upper)


def clearance(u: Any, bounded: Any) -> Any:
    """The logarithm of each entry's distance from its nearer bound, in scales; infinite where it has none."""
    return namespace(u, bounded).select([bounded == 1, bounded == 2], [u, -abs(u)], np.inf)
