"""Covariances of the estimates, in natural units.

The Hessian is the central difference of the exact gradient, and the scores are those of each date's log-likelihood,
along directions one standard error long. That reuses the objective's compilation, where a second derivative by
autodiff would double the time of a small fit. At a kink they are taken on a smooth piece just beside it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from termjax.estimation.curvature import (
    MOST_ASYMMETRY,
    asymmetry,
    at_bound,
    beside,
    definite_inverse,
    informed_directions,
    inverse_hessian,
    towards_bounds,
)
from termjax.estimation.likelihood import Evaluation
from termjax.estimation.search.policy import Evaluate, Steps
from termjax.estimation.search.remedies import Reached
from termjax.estimation.serial import newey_west
from termjax.estimation.status import Status, is_converged

# Which point beside the estimate to use, if any, and the step: in standard errors, and at most in unconstrained units.
# Steps are tiny because the likelihood's valleys curve.
_ATTEMPTS = ((0, 1e-3, 2e-6), (1, 1e-5, 2e-6), (1, 1e-3, 1e-4), (2, 1e-5, 2e-6), (2, 1e-3, 2e-6))
_INVOLVED = 0.05


class Covariances(NamedTuple):
    """By type, with NaN for the entries that are `at_bound` or `unidentified`, and all NaN if one does not exist.

    `uncurved` is as in `inverse_hessian`, and `whole`, `state_slopes` and `influences` as in `Estimate`. `of_priors`
    has, by type, each prior's target's variance over the prior's own.
    """

    matrices: dict[str, np.ndarray]
    at_bound: np.ndarray
    unidentified: np.ndarray
    uncurved: int
    whole: dict[str, np.ndarray]
    of_priors: dict[str, np.ndarray]
    state_slopes: np.ndarray
    influences: np.ndarray


def affine_fit(states: np.ndarray) -> np.ndarray:
    """The matrix that takes a path [date, k] to its least-squares coefficients on a constant and these factors."""
    design = np.column_stack([np.ones(len(states)), states])
    scale = np.linalg.norm(design, axis=0).clip(min=1e-300)
    return np.linalg.pinv(design / scale, 1e-9) / scale[:, None]  # a factor that never moves has no coefficient


def _held(u: np.ndarray, bounded: np.ndarray, information: np.ndarray, value: float) -> Steps[np.ndarray]:
    (points, near), costs = towards_bounds(u, bounded), np.full(len(u), np.nan)
    costs[near] = yield [Evaluate(point, lambda seen: seen.value - value) for point in points[near]]
    return at_bound(u, bounded, information, costs)


def _differences(
    u: np.ndarray, directions: np.ndarray, free: list[int], projection: np.ndarray, usual: float, longest: float
) -> Steps[tuple[np.ndarray, ...]]:
    """Along each direction, the change in the gradient along each; in the dates' likelihoods and then the priors'
    z-scores; in the entries; and in the factors' `projection`."""

    def keep(seen: Evaluation) -> np.ndarray:
        paths = (projection @ seen.states).ravel()
        return np.concatenate([seen.gradient, seen.entries[free], paths, seen.logliks, seen.z_scores])

    steps = np.minimum(usual, longest / np.abs(directions).max(axis=0))
    points = u + np.concatenate([(directions * steps).T, -(directions * steps).T])
    # The centre is there for its shape, in case every entry is at a bound.
    seen = np.array(
        (yield [Evaluate(point, keep, "standard errors", sloped=True) for point in (points if len(points) else [u])])
    )
    slopes = (seen[: len(steps)] - seen[len(steps) : 2 * len(steps)]) / (2 * steps[:, None])
    ends = np.cumsum([len(u), len(u), len(projection) * (len(projection) - 1)])
    bends, moves, paths, scores = np.split(slopes, ends, axis=1)
    return bends @ directions, scores, moves, paths


def covariances(
    best: Reached, bounded: np.ndarray, free: list[int], states: np.ndarray, met: Mapping[int, int]
) -> Steps[Covariances]:
    """At the end of a search over the entries at `free`, where the factors are `states`.

    A prior is one more observation, whose score has the variance that the prior claims. Each free entry that
    has `met` another moves with it.
    """
    search, u, information = best
    held = yield from _held(u, bounded, information, search.value)
    heads = np.array([met.get(i, i) for i in range(len(u))])
    merged, inside = (heads[:, None] == np.arange(len(u))).astype(float), ~held & (heads == np.arange(len(u)))
    directions, informed = informed_directions(merged.T @ information @ merged if met else information, inside)
    directions, informed, held = directions[heads, : inside.sum()], informed[: inside.sum()], held[heads]
    tried, projection, (dates, n) = [], affine_fit(states), states.shape
    for aside, *steps in _ATTEMPTS[int(search.status) == Status.AT_KINK :]:
        centre = beside(u, directions[:, informed], int(aside)) if aside else u
        bends, *rest = yield from _differences(centre, directions, free, projection, *steps)
        tried.append((bends[np.ix_(informed, informed)], *rest))
        # A difference across a kink, or within rounding, is no derivative. It gives itself away by its asymmetry.
        if asymmetry(tried[-1][0]) < MOST_ASYMMETRY:
            break
    hessian, scores, moves, paths = min(tried, key=lambda found: asymmetry(found[0]))

    # An entry is not identified if the directions that the data say nothing about carry a fair share of its movement.
    per_unit = moves / np.linalg.norm(directions, axis=0)[:, None]
    loose = np.linalg.norm(per_unit[~informed], axis=0) > _INVOLVED * np.linalg.norm(per_unit, axis=0)
    scores, missing = scores[informed], np.where(held | loose, np.nan, 0.0)
    (bread, uncurved), of_priors = inverse_hessian(hessian, scores, is_converged(search.status)), scores[:, dates:]
    meat, serial = scores @ scores.T, newey_west(scores[:, :dates].T) + of_priors @ of_priors.T
    whitened = {"sandwich": bread @ meat @ bread, "hessian": bread, "outer-product": definite_inverse(meat)}
    whitened["newey-west"] = bread @ serial @ bread
    natural = {kind: moves[informed].T @ matrix @ moves[informed] for kind, matrix in whitened.items()}
    unknown = moves[~informed].T @ moves[~informed]
    whole = {kind: matrix + unknown for kind, matrix in natural.items() if (loose & ~held).any()}

    slopes, size = np.zeros((len(u), (n + 1) * n)), np.abs(moves[:, ~held]).max(axis=0, initial=1e-300)
    if np.isfinite(moves).all() and np.isfinite(paths).all():
        slopes[~held] = np.linalg.lstsq(moves[:, ~held] / size, paths, 1e-15)[0] / size[:, None]
    return Covariances(
        {kind: matrix + missing + missing[:, None] for kind, matrix in natural.items()},
        held,
        loose & ~held,
        int(uncurved),
        whole,
        {kind: np.sum(of_priors * (matrix @ of_priors), axis=0) for kind, matrix in whitened.items()},
        slopes.reshape(-1, n + 1, n),
        scores.T @ bread @ moves[informed] + missing,
    )
