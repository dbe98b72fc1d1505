"""The one function that a fit compiles: the likelihood with its priors, over the unconstrained parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from termjax.compiling import jit
from termjax.estimation.parameter_space import Space
from termjax.estimation.problem import Problem
from termjax.estimation.state_space import Run, run_filter
from termjax.filtering.state_space import Errors
from termjax.modelling import Model


class Evaluation(NamedTuple):
    """What a search minimises: `value` is minus the log-likelihood, plus half the squares of the priors' `z_scores`.

    Attributes:
        residuals: the whitened innovations, and then those z-scores.
        at_floor: whether any factor comes to its floor.
        entries: the parameters and the errors' in natural units.
        standardised: each one-step forecast error over its deviation.
    """

    value: Float[Array, ""]
    gradient: Float[Array, "free"]
    residuals: Float[Array, "terms"]
    at_floor: Bool[Array, ""]
    entries: Float[Array, "entries"]
    logliks: Float[Array, "dates"]
    states: Float[Array, "dates n"]
    fitted: Float[Array, "dates instruments"]
    z_scores: Float[Array, "priors"]
    standardised: Float[Array, "dates instruments"] | None = None


def _filtered(space: Space, problem: Problem, entries: Float[Array, "entries"]) -> tuple[Run, Float[Array, "priors"]]:
    """With the priors' z-scores. An anchor is to the mean over the dates that have a quote."""
    run = run_filter(*space.unpack(entries), problem)
    if not space.is_anchored:
        return run, space.z_scores(entries)
    return run, space.z_scores(
        entries, jnp.mean(run.states, axis=0, where=jnp.isfinite(problem.values).any(axis=1)[:, None])
    )


@jit
def anchored_loglik(space: Space, problem: Problem, entries: Float[Array, "entries"]) -> Float[Array, ""]:
    """With the log density of any anchors, which need the filter as no other prior does."""
    run, z_scores = _filtered(space, problem, entries)
    return run.filtered.loglik - jnp.sum(z_scores**2 - space.z_scores(entries) ** 2) / 2


def penalised(space: Space, problem: Problem, u: Float[Array, "free"]) -> Evaluation:
    """With a gradient of zero."""
    entries = space.constrain(u)
    run, z_scores = _filtered(space, problem, entries)
    value, residuals = jnp.sum(z_scores**2) / 2 - run.filtered.loglik, jnp.append(run.filtered.whitened, z_scores)
    by_date = run.filtered.logliks, run.states, run.fitted
    standardised = jax.lax.stop_gradient(run.filtered.innovations / jnp.sqrt(run.filtered.innovation_variances))
    return Evaluation(value, jnp.zeros_like(u), residuals, run.at_floor, entries, *by_date, z_scores, standardised)


@jit
def evaluate(space: Space, problem: Problem, u: Float[Array, "free"], sloped: Array | None = None) -> Evaluation:
    """Where `sloped` is false the gradient is left at zero, which saves two thirds of the time in the same code."""

    def negative(u: Array) -> tuple[Array, Evaluation]:
        seen = penalised(space, problem, u)
        return seen.value, seen

    _, back, seen = jax.vjp(negative, u, has_aux=True)
    gradient = back(1.0)[0] if sloped is None else jax.lax.cond(sloped, lambda: back(1.0)[0], lambda: jnp.zeros_like(u))
    return seen._replace(gradient=gradient)


@jit
def residuals(space: Space, problem: Problem, u: Float[Array, "free"]) -> tuple[Array, Array]:
    """And whether a factor is at its floor, for a search that is compiled whole."""
    seen = penalised(space, problem, u)
    return seen.residuals, seen.at_floor


@jit
def filtered_loglik(model: Model, errors: Errors, problem: Problem) -> Float[Array, ""]:
    return run_filter(model, errors, problem).filtered.loglik
