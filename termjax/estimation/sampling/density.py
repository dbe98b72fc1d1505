"""The posterior density of the unconstrained vector, with a weak prior for each parameter that has none.

A weak prior comes from the parameter's `Range`, so every model has them. It is Student's t with three degrees of
freedom, several times as wide as the range's `scale`: about the centre, or folded at a bound. Those tails let the data
overrule a scale that is out by a factor of a hundred. Between bounds that are closer than that, it is uniform.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from termjax.compiling import jit
from termjax.estimation.likelihood import anchored_loglik
from termjax.estimation.objective import Objective, anonymous
from termjax.estimation.parameter_space import Space
from termjax.estimation.problem import Problem
from termjax.estimation.sampling.reversion import Reversion, reversion_of
from termjax.estimation.state_space import frontier_for, linear_loglik, run_filter
from termjax.filtering.elimination import Frontier
from termjax.linalg import LARGEST_SMALL
from termjax.modelling import Range

FREEDOM = 3
_BESIDE_A_BOUND, _UNBOUNDED = 10.0, 3.0  # a weak prior's width, in the range's scales
_WIDEST_FRONTIER = 2 * LARGEST_SMALL  # numbers


class WeakPriors(NamedTuple):
    """For each entry. A uniform one runs from its `location`, and its `scale` is its width."""

    location: Array
    scale: Array
    is_folded: Array
    is_uniform: Array

    @classmethod
    def of(cls, limits: Range) -> "WeakPriors":
        below, above = limits.lower != -np.inf, limits.upper != np.inf
        location = jnp.where(below, limits.lower, jnp.where(above, limits.upper, limits.centre))
        scale = jnp.where(below | above, _BESIDE_A_BOUND, _UNBOUNDED) * jnp.abs(limits.scale)
        width = jnp.where(below & above, limits.upper, 0.0) - jnp.where(below & above, limits.lower, 0.0)
        is_uniform = below & above & (width <= scale)
        return cls(location, jnp.where(is_uniform, width, scale), jnp.asarray(below | above), is_uniform)

    def log_densities(self, entries: Float[Array, "entries"]) -> Float[Array, "entries"]:
        tails = -(FREEDOM + 1) / 2 * jnp.log1p(((entries - self.location) / self.scale) ** 2 / FREEDOM)
        return jnp.where(self.is_uniform, 0.0, tails) - jnp.log(self.scale)


def _usual_gaps(objective: Objective) -> dict[int, float]:
    """In rows, for the place of each free persistence whose series skip them, as a yearly survey does among months.

    Across an even gap −ρ would fit as well as ρ, and across a long one most values of ρ leave nothing. So it is
    positive, and what is uniform is the correlation from one quote to the next.
    """
    space, seen, gaps = objective.space, np.isfinite(objective.problem.values), {}
    places = space.by_series(np.arange(len(objective.names))).get("persistence", np.zeros(0, int))
    for place in np.intersect1d(places, space.free).tolist():
        between = np.concatenate([np.diff(np.flatnonzero(rows)) for rows in seen.T[places == place]])
        gaps[place] = float(np.median(between)) if len(between) else 1.0
    return {place: gap for place, gap in gaps.items() if gap > 1}


class Density(eqx.Module):
    """`is_weak` marks the free entries that have a weak prior, and `gaps` are those of `_usual_gaps`, or else one.

    With a `frontier` the likelihood needs no filter.
    """

    space: Space
    problem: Problem
    is_weak: Bool[Array, "free"]
    gaps: Float[Array, "free"]
    reversion: Reversion | None
    frontier: Frontier | None = None

    @classmethod
    def of(cls, objective: Objective, entries: np.ndarray, states: np.ndarray) -> "Density":
        """The estimates and their factors only centre its coordinates."""
        stated = () if objective.space.priors is None else objective.space.priors.targets
        is_weak = np.array([place not in stated for place in objective.space.free])
        skipping = _usual_gaps(objective)
        gaps = np.array([skipping.get(place, 1.0) for place in objective.space.free])
        space, problem = anonymous(dataclasses.replace(objective.space, positive=tuple(skipping)), objective.problem)
        years = problem.steps[problem.step_index].sum()
        return cls(space, problem, is_weak, gaps, reversion_of(space, objective.names, entries, states, years))

    def entries(self, u: Float[Array, "free"]) -> tuple[Float[Array, "entries"], Float[Array, ""]]:
        """In natural units, and the log of the Jacobian."""
        entries = self.space.constrain(u)
        changed, more = (entries, 0.0) if self.reversion is None else self.reversion(entries)
        return changed, self.space.log_jacobian(u, entries) + more

    def without_filter(self) -> "Density":
        """For a linear Gaussian model, unless so many gaps overlap that the filter is faster."""
        frontier = frontier_for(self.problem)
        is_narrow = frontier.size * len(self.space.model.factor_names()) <= _WIDEST_FRONTIER
        return dataclasses.replace(self, frontier=frontier) if is_narrow else self

    def log_prior(self, entries: Float[Array, "entries"]) -> Float[Array, ""]:
        """Of the free entries in their natural units, up to a constant."""
        free = np.array(self.space.free)
        priors = WeakPriors(*(part[free] for part in WeakPriors.of(self.space.limits(entries))))
        over_gaps = (self.gaps - 1) * jnp.log(jnp.where(self.gaps > 1, entries[free], 1.0))
        weak = priors.log_densities(entries[free]) + over_gaps
        return jnp.sum(jnp.where(self.is_weak, weak, 0.0)) - jnp.sum(self.space.z_scores(entries) ** 2) / 2

    def loglik(self, entries: Float[Array, "entries"]) -> Float[Array, ""]:
        if self.space.is_anchored:
            return anchored_loglik(self.space, self.problem, entries)
        model, errors = self.space.unpack(entries)
        if self.frontier is None:
            return run_filter(model, errors, self.problem).filtered.loglik
        return linear_loglik(model, errors, self.problem, self.frontier)

    def __call__(self, u: Float[Array, "free"]) -> Float[Array, ""]:
        """Minus infinity where there is no likelihood, as where a stationary model has an explosive factor."""
        entries, log_jacobian = self.entries(u)
        value = self.loglik(entries) + self.log_prior(entries) + log_jacobian
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)


@jit
def value_and_slope(density: Density, u: Float[Array, "free"]) -> tuple[Float[Array, ""], Float[Array, "free"]]:
    return jax.value_and_grad(density)(u)


@jit(optimise=False)
def in_natural_units(density: Density, u: Float[Array, "draws free"]) -> tuple[Array, Array, Array]:
    """Each draw's entries, its log prior, and the log of its Jacobian."""

    def one(point: Array) -> tuple[Array, Array, Array]:
        entries, log_jacobian = density.entries(point)
        return entries, density.log_prior(entries), log_jacobian

    return jax.vmap(one)(u)


@jit(optimise=False)
def from_search(density: Density, u: Float[Array, "free"]) -> Float[Array, "free"]:
    """A point of the fit's own unconstrained space, as one of this density's."""
    space = density.space
    entries = dataclasses.replace(space, positive=()).constrain(u)
    entries = jnp.where(np.isin(np.arange(len(entries)), space.positive), jnp.abs(entries), entries)
    return space.unconstrain(entries if density.reversion is None else density.reversion.undone(entries))
