"""The one compiled function that a fit needs: the likelihood, its gradient, and what the filter saw on the way."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from termjax.estimation.likelihood import run_filter
from termjax.estimation.problem import Problem
from termjax.estimation.space import Space


class Evaluation(NamedTuple):
    """`value` is minus the log-likelihood, and `entries` are the parameters and noises in natural units."""

    value: Float[Array, ""]
    gradient: Float[Array, "free"]
    residuals: Float[Array, "terms"]
    entries: Float[Array, "entries"]
    logliks: Float[Array, "dates"]
    states: Float[Array, "dates n"]
    fitted: Float[Array, "dates instruments"]


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """The objective of one fit, as a function of its free parameters.

    Attributes:
        residuals: the residuals alone, if they can be had more cheaply.
        map: how to work through points that do not depend on each other, such as in a pool of threads.
    """

    evaluate: Callable[[np.ndarray], Evaluation]
    residuals: Callable[[np.ndarray], Any] | None = None
    map: Callable[..., Iterable[Any]] = map

    def __call__(self, u: np.ndarray) -> Evaluation:
        return self.evaluate(u)


@jax.jit
def evaluate(space: Space, problem: Problem, u: Float[Array, "free"]) -> Evaluation:
    def negative(u: Array) -> tuple[Array, tuple[Array, ...]]:
        entries = space.constrain(u)
        run = run_filter(*space.unpack(entries), problem)
        return -run.filtered.loglik, (
            run.filtered.whitened.ravel(),
            entries,
            run.filtered.logliks,
            run.states,
            run.fitted,
        )

    (value, seen), gradient = jax.value_and_grad(negative, has_aux=True)(u)
    return Evaluation(value, gradient, *seen)


@jax.jit
def residuals(space: Space, problem: Problem, u: Float[Array, "free"]) -> Float[Array, "terms"]:
    """As in `evaluate`, without the gradient, which is most of its cost."""
    return run_filter(*space.unpack(space.constrain(u)), problem).filtered.whitened.ravel()
