"""The bijection between a model with its noises, and the unconstrained vector that the optimiser moves.

Held entries are left out of the vector. A free one is `bound ± scale · exp(u)` beside a single bound, a logistic
between two, and `centre + scale · sinh(u)` without any, so a unit of u is a comparable move in every parameter.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.estimation.error_options import GARCH, errors_from, range_of
from termjax.estimation.priors import Priors
from termjax.filtering.state_space import Errors
from termjax.modelling import Model, Range
from termjax.modelling.entries import flat, ranges, with_flat
from termjax.modelling.parameters import SLACK
from termjax.tracing import namespace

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


def _unconstrain(x: Array, limits: Range, as_start: Array) -> Array:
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
    """The entries are the model's, in the order of `entry_names`, and then the errors'.

    Attributes:
        model: the structure. Its own values are not used.
        values: every entry's value, of which those not in `free` are used.
        free: the positions of the entries that are estimated.
        error_places: for the noise and each option on the errors, which of their entries each instrument has.
        ties: the positions of each follower and of its leader.
        positive: the positions of any of the errors' entries whose lower bound is raised to zero.
    """

    model: Model
    values: Array
    free: tuple[int, ...] = eqx.field(static=True)
    error_places: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    ties: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())
    priors: Priors | None = None
    positive: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def errors(self) -> int:
        """How many of the entries are the errors'."""
        return max(place for _, places in self.error_places for place in places) + 1

    @property
    def is_noise(self) -> np.ndarray:
        """Which of the free entries are noises."""
        return np.isin(self.free, self.by_series(np.arange(len(self.values)))["noise"])

    def model_at(self, values: Float[Array | np.ndarray, "entries"]) -> Model:
        return with_flat(self.model, values[: -self.errors])

    def by_series(self, values: Array) -> dict[str, Array]:
        """From every entry: each instrument's noise, and its value of each option on the errors."""
        return {name: values[-self.errors :][np.array(places)] for name, places in self.error_places}

    def unpack(self, values: Float[Array | np.ndarray, "entries"]) -> tuple[Model, Errors]:
        return self.model_at(values), errors_from(self.by_series(values))

    @property
    def is_anchored(self) -> bool:
        return self.priors is not None and bool(self.priors.are_anchors.any())

    def z_scores(self, values: Float[Array, "entries"], path_means: Array | None = None) -> Float[Array, "priors"]:
        """Half the sum of their squares is what the priors take from the log-likelihood. See `Priors.z_scores`."""
        return jnp.zeros(0) if self.priors is None else self.priors.z_scores(self.model_at(values), values, path_means)

    def relaxed(self, when: Array = np.True_) -> "Space":
        return dataclasses.replace(self, priors=self.priors and self.priors.relaxed(when))

    def tied(self, values: Array) -> Array:
        """With each follower at its leader's value."""
        heads = dict(self.ties)
        return values[np.array([heads.get(i, i) for i in range(len(values))])] if heads else values

    def limits(self, values: Float[Array, "entries"]) -> Range:
        """Every entry's range, at these values. A leader keeps within its followers' bounds too."""
        own, kinds = ranges(self.model_at(values)), {i: name for name, places in self.error_places for i in places}
        moving, first = GARCH.keys() <= set(kinds.values()), len(values) - self.errors
        of_errors = [range_of(kinds[i], moving and first + i in self.free) for i in range(self.errors)]
        for place in self.positive:
            of_errors[place - first] = dataclasses.replace(of_errors[place - first], lower=0.0)

        def joined(attribute: str) -> Array:
            part = getattr(own, attribute)
            xp = np if isinstance(part, np.ndarray) else jnp
            whole = xp.concatenate([part, np.array([getattr(one, attribute) for one in of_errors])])
            for follower, leader in self.ties if attribute in ("lower", "upper") else ():
                tighter = whole[follower] > whole if attribute == "lower" else whole[follower] < whole
                whole = xp.where((np.arange(len(whole)) == leader) & tighter, whole[follower], whole)
            return whole

        return Range(*(joined(attribute) for attribute in ("lower", "upper", "scale", "centre")))

    def constrain(self, u: Float[Array, "free"]) -> Float[Array, "entries"]:
        """Every entry in natural units."""
        values = jnp.asarray(self.values)
        is_free = np.isin(np.arange(len(values)), self.free)
        spread = jnp.where(is_free, u[np.maximum(np.cumsum(is_free) - 1, 0)], 0.0)
        for _ in range(_PASSES + bool(self.ties)):
            values = self.tied(jnp.where(is_free, _constrain(spread, self.limits(values)), self.values))
        return values

    def log_jacobian(self, u: Float[Array, "free"], values: Float[Array, "entries"]) -> Float[Array, ""]:
        """Of `constrain`, which gave these `values`. Ranges never depend in a circle, so it is triangular."""
        limits, free = self.limits(values), np.array(self.free)
        below, above, lower, upper = (part[free] for part in _sides(limits))
        between = jnp.log(jnp.where(below & above, upper - lower, 1.0)) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
        beyond = jnp.log(jnp.abs(limits.scale[free])) + jnp.where(below | above, u, jnp.logaddexp(u, -u) - np.log(2))
        return jnp.sum(jnp.where(below & above, between, beyond))

    def with_model(self, entries: Array, model: Model) -> tuple[Array, Array]:
        """The entries with this model's in place of their own; and whether some change, but no hold or tie breaks."""
        values = namespace(entries, model).concatenate([flat(model), entries[-self.errors :]])
        changed, moving = values != entries, [*self.free, *dict(self.ties)]
        broken = (changed & ~np.isin(np.arange(len(values)), moving)) | (values != self.tied(values))
        return values, changed.any() & ~broken.any()

    def unconstrain(self, values: Float[Array, "entries"], as_start: Array = True) -> Float[Array, "free"]:
        """As a start, a value that is on its bound is moved a little way off it."""
        return _unconstrain(values, self.limits(values), as_start)[np.array(self.free)]


@jit(optimise=False)
def locate(space: Space, values: Float[Array, "entries"], as_start: Array = True) -> tuple[Array, Array, Array]:
    """The unconstrained vector of these values, and the lower and upper bounds of every entry."""
    limits = space.limits(values)
    return space.unconstrain(values, as_start), jnp.asarray(limits.lower), jnp.asarray(limits.upper)


def clearance(u: Array, bounded: Array) -> Array:
    """The logarithm of each entry's distance from its nearer bound, in scales; infinite where it has none."""
    return namespace(u, bounded).select([bounded == 1, bounded == 2], [u, -abs(u)], np.inf)
