"""How a maximum moves with what it was computed from, by the implicit function theorem.

There the gradient g(u, z) of the likelihood is zero, so a change dz in the quotes, the held values or an earlier
stage's factors moves the estimates by du = −H⁻¹ (∂g/∂z) dz. One pass of forward mode over reverse mode for each
estimate gives a row of both H and ∂g/∂z. What is left is linear algebra, which JAX can run in either direction.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.estimation.curvature import informed_directions, inverse_hessian
from termjax.estimation.likelihood import penalised
from termjax.estimation.parameter_space import Space
from termjax.estimation.priors import Priors
from termjax.estimation.problem import Problem
from termjax.instruments.inputs import Inputs


class Causes(NamedTuple):
    """What a maximum depends on. `held` has every entry, and the free ones have no effect."""

    held: Array
    quotes: Array
    known: Array | None
    first: tuple[Array, Array] | None
    inputs: Inputs
    priors: Priors | None


def _causes(space: Space, problem: Problem) -> Causes:
    return Causes(space.values, problem.values, problem.known, problem.first, problem.dated.inputs, space.priors)


def _under(causes: Causes, space: Space, problem: Problem) -> tuple[Space, Problem]:
    dated = problem.dated._replace(inputs=causes.inputs)
    problem = dataclasses.replace(problem, values=causes.quotes, known=causes.known, first=causes.first, dated=dated)
    return dataclasses.replace(space, values=causes.held, priors=causes.priors), problem


class Slopes(NamedTuple):
    """For a unit of each free entry: the changes in the gradient of minus the log-likelihood, and in what was seen."""

    by_free: Array
    by_cause: Causes
    residuals: Array
    logliks: Array
    entries: Array
    z_scores: Array


class Expansion(NamedTuple):
    """The likelihood to second order about a maximum.

    Attributes:
        directions: [free, direction], each about a standard error long; zero for those that are not `informed`.
        bread: the inverse Hessian along them, or NaN.
        uncurved: as in `inverse_hessian`.
    """

    slopes: Slopes
    directions: Array
    informed: Array
    bread: Array
    uncurved: Array


class Peak(NamedTuple):
    """`centre` is where derivatives are taken: at `u`, or beside it at a kink. Only the entries `inside` can move."""

    u: Array
    centre: Array
    inside: Array
    converged: Array


def inverse_along(informed: Array, hessian: Array, scores: Array, converged: Array) -> tuple[Array, Array]:
    """As `inverse_hessian`, where the rows and columns of the directions that are not informed are zero."""
    return inverse_hessian(hessian + jnp.diag(~informed), scores, converged)


@jit
def expand(space: Space, problem: Problem, peak: Peak) -> Expansion:
    def negative(u: Array, causes: Causes) -> tuple[Array, tuple[Array, ...]]:
        seen = penalised(*_under(causes, space, problem), u)
        return seen.value, (seen.residuals, seen.logliks, seen.entries, seen.z_scores)

    def seen(u: Array) -> Slopes:
        gradients, rest = jax.grad(negative, (0, 1), has_aux=True)(u, _causes(space, problem))
        return Slopes(*gradients, *rest)

    identity = np.eye(len(space.free))
    slopes = jax.lax.map(lambda unit: jax.jvp(seen, (peak.centre,), (unit,))[1], identity)
    residuals, logliks = jax.lax.stop_gradient((slopes.residuals, jnp.hstack([slopes.logliks, slopes.z_scores])))
    directions, informed = informed_directions(residuals @ residuals.T, peak.inside)
    directions *= informed
    hessian = directions.T @ slopes.by_free @ directions
    fixed = jax.lax.stop_gradient(hessian)
    bread, uncurved = inverse_along(informed, fixed, directions.T @ logliks, peak.converged)
    # The same matrix, but with the Hessian's own derivatives, which a second derivative of the estimates needs.
    bread = jnp.linalg.solve(identity + bread @ (hessian - fixed), bread)
    return Expansion(slopes, directions, informed, bread, uncurved)


@jax.custom_jvp
def maximum(
    space: Space, problem: Problem, peak: Peak, pull: Array = 0.0, local: Expansion | None = None
) -> Float[Array, "free"]:
    """`peak.u`, with the derivatives that it has as the maximum of this problem. They are NaN if it is none.

    Args:
        pull: zero. It stands for a change in the likelihood's gradient along each direction, as other data would make.
        local: the expansion, where the caller has it already and has judged it.
    """
    return jnp.asarray(peak.u)


@jit
def _moved(local: Expansion, quotes: Array, changes: Causes, pull: Array) -> Float[Array, "free"]:
    changes = changes._replace(quotes=jnp.where(jnp.isnan(quotes), 0.0, changes.quotes))
    pushes = jax.tree.map(lambda rows, change: jnp.tensordot(rows, change, change.ndim), local.slopes.by_cause, changes)
    return local.directions @ (local.bread @ (pull - sum(jax.tree.leaves(pushes)) @ local.directions))


@maximum.defjvp
def _maximum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (space, problem, peak, _, local), u = primals, maximum(*primals)
    if local is None:
        local = expand(space, problem, peak._replace(centre=peak.centre + (u - peak.u)))
        local = local._replace(bread=jnp.where(peak.converged, local.bread, jnp.nan))
    return u, _moved(local, problem.values, _causes(*tangents[:2]), tangents[3])


@jit
def outcome(space: Space, problem: Problem, u: Float[Array, "free"]) -> tuple[Array, Array, Array]:
    """The entries, the log-likelihood and the states."""
    seen = penalised(space, problem, u)
    return seen.entries, jnp.sum(seen.logliks) + jnp.where(jnp.isfinite(u).all(), 0.0, jnp.nan), seen.states
