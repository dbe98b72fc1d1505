"""Covariances of the estimates, in natural units.

The Hessian is the central difference of the exact gradient, and the scores are those of each date's log-likelihood,
along directions one standard error long. That reuses the objective's compilation, where a second derivative by
autodiff would double the time of a small fit. At a kink they are taken on a smooth piece just beside it.
"""

from typing import NamedTuple

import jax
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
from termjax.estimation.search.policy import Probe, Steps
from termjax.estimation.search.rounds import Search
from termjax.estimation.status import Status

# Which point beside the estimate to use, if any, and the step: in standard errors, and at most in unconstrained units.
# Steps are tiny because the likelihood's valleys curve.
_ATTEMPTS = ((0, 1e-3, 2e-6), (1, 1e-5, 2e-6), (1, 1e-3, 1e-4), (2, 1e-5, 2e-6), (2, 1e-3, 2e-6))
_INVOLVED = 0.05


class Covariances(NamedTuple):
    """By type, with NaN for the entries that are `at_bound` or `unidentified`, and all NaN if one does not exist.

    `uncurved` is as in `inverse_hessian`.
    """

    matrices: dict[str, np.ndarray]
    at_bound: np.ndarray
    unidentified: np.ndarray
    uncurved: int


def _held(u: np.ndarray, bounded: np.ndarray, information: np.ndarray, value: float) -> Steps[np.ndarray]:
    (points, near), costs = towards_bounds(u, bounded), np.full(len(u), np.nan)
    costs[near] = yield [Probe(point, lambda seen: seen.value - value) for point in points[near]]
    return at_bound(u, bounded, information, costs)


def _differences(
    u: np.ndarray, directions: np.ndarray, free: list[int], dates: int, usual: float, longest: float
) -> Steps[tuple[np.ndarray, ...]]:
    """Along each direction, the change in the gradient along each, in the dates' likelihoods, and in the entries."""

    def keep(seen: Evaluation) -> np.ndarray:
        return np.concatenate([seen.gradient, seen.entries[free], seen.logliks])

    steps = np.minimum(usual, longest / np.abs(directions).max(axis=0))
    points = u + np.concatenate([(directions * steps).T, -(directions * steps).T])
    seen = yield [Probe(point, keep, "standard errors") for point in points]
    up, down = np.reshape(seen, (2, len(steps), 2 * len(u) + dates))
    bends, moves, scores = np.split((up - down) / (2 * steps[:, None]), [len(u), 2 * len(u)], axis=1)
    return bends @ directions, scores, moves


def covariances(search: Search, free: list[int], dates: int) -> Steps[Covariances]:
    """At the end of a search over the entries at `free`."""
    u, bounded, information = jax.device_get((search.best.x, search.start.bounded, search.information))
    held = yield from _held(u, bounded, information, search.value)
    directions, informed = (part[..., : np.sum(~held)] for part in informed_directions(information, ~held))
    tried = []
    for aside, *steps in _ATTEMPTS[int(search.status) == Status.AT_KINK :]:
        centre = beside(u, directions[:, informed], int(aside)) if aside else u
        bends, scores, moves = yield from _differences(centre, directions, free, dates, *steps)
        tried.append((bends[np.ix_(informed, informed)], scores, moves))
        # A difference across a kink, or within rounding, is no derivative. It gives itself away by its asymmetry.
        if asymmetry(tried[-1][0]) < MOST_ASYMMETRY:
            break
    hessian, scores, moves = min(tried, key=lambda found: asymmetry(found[0]))

    # An entry is not identified if the directions that the data say nothing about carry a fair share of its movement.
    per_unit = moves / np.linalg.norm(directions, axis=0)[:, None]
    loose = np.linalg.norm(per_unit[~informed], axis=0) > _INVOLVED * np.linalg.norm(per_unit, axis=0)
    bread, uncurved = inverse_hessian(hessian, scores[informed], search.converged)
    meat = scores[informed] @ scores[informed].T
    missing = np.where(held | loose, np.nan, 0.0)
    whitened = {"sandwich": bread @ meat @ bread, "hessian": bread, "outer-product": definite_inverse(meat)}
    natural = {k: moves[informed].T @ v @ moves[informed] + missing + missing[:, None] for k, v in whitened.items()}
    return Covariances(natural, held, loose & ~held, int(uncurved))
