"""Covariances of the estimates, in natural units.

The Hessian is the central difference of the exact gradient, and the scores are those of each date's log-likelihood,
along directions one standard error long. That reuses the objective's compilation, where a second derivative by
autodiff would double the time of a small fit. At a kink they are taken on a smooth piece just beside it.
"""

from typing import NamedTuple

import jax
import numpy as np

from termjax.estimation.likelihood import Evaluation
from termjax.estimation.parameter_space import clearance
from termjax.estimation.search.policy import POLICY, Probe, Steps
from termjax.estimation.search.rounds import Search, Status

# Which point beside the estimate to use, if any, and the step: in standard errors, and at most in unconstrained units.
# Steps are tiny because the likelihood's valleys curve.
_ATTEMPTS = ((0, 1e-3, 2e-6), (1, 1e-5, 2e-6), (1, 1e-3, 1e-4), (2, 1e-5, 2e-6), (2, 1e-3, 2e-6))
_RIDGE = POLICY.rounds.ridge
_ASIDE = 2e-3  # standard errors
_ASYMMETRY = 0.1
_LEAST_CURVATURE = 1e-9
_NEAR_BOUND = -4.0  # log of the distance to the bound, in scales
_LOOSE = 15.0  # a standard error of that logarithm beyond which the distance is nothing to the data
_INVOLVED = 0.05


class Covariances(NamedTuple):
    """By type, with NaN for the entries that are `at_bound` or `unidentified`, and all NaN if one does not exist.

    `uncurved` is as in `inverse_hessian`.
    """

    matrices: dict[str, np.ndarray]
    at_bound: np.ndarray
    unidentified: np.ndarray
    uncurved: int


def _whitening(matrix: np.ndarray) -> np.ndarray:
    """B such that Bᵀ · matrix · B is the identity. In NumPy, since JAX would compile again for each size."""
    scale = np.diag(matrix) ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))


def at_bound(u: np.ndarray, bounded: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Which entries are so near a bound that the data cannot tell the difference."""
    spread = np.linalg.norm(_whitening(information + _RIDGE / 100 * np.eye(len(u))), axis=1)
    return (clearance(u, bounded) < _NEAR_BOUND) & (spread > _LOOSE)


def _on_bound(u: np.ndarray, bounded: np.ndarray, value: float) -> Steps[np.ndarray]:
    """Which entries could go almost all the way to their bound at no cost.

    `at_bound` can miss them where a noise is at its floor, since the information is then swamped by rounding.
    """
    found = clearance(u, bounded) < _NEAR_BOUND
    costs = yield [Probe(u + 3 * np.sign(u) * unit, lambda seen: seen.value - value) for unit in np.eye(len(u))[found]]
    found[found] = np.abs(costs) < 0.5 / _LOOSE**2
    return found


def informed_directions(information: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Directions of about one standard error among the entries `inside`, and which of them the data inform."""
    basis = _whitening(information[np.ix_(inside, inside)] + _RIDGE * np.eye(inside.sum()))
    from_ridge, rotation = np.linalg.eigh(_RIDGE * basis.T @ basis)
    directions = np.zeros((len(inside), inside.sum()))
    directions[inside] = basis @ rotation
    return directions, from_ridge < 0.9


def definite_inverse(matrix: np.ndarray) -> np.ndarray:
    """NaN unless the matrix is clearly positive definite."""
    if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix).min(initial=1.0) <= _LEAST_CURVATURE:
        return np.full_like(matrix, np.nan)
    return np.linalg.inv(matrix)


def inverse_hessian(hessian: np.ndarray, scores: np.ndarray, converged: bool) -> tuple[np.ndarray, int]:
    """Along `informed_directions`; and in how many directions the `scores` had to stand in for the Hessian.

    At a maximum, the curvature can have the wrong sign where only a kink holds the estimate, or be lost in rounding
    along a flat ridge. The Hessian's asymmetry measures that rounding.
    """
    symmetric = (hessian + hessian.T) / 2
    if not converged or not np.isfinite(symmetric).all():
        return definite_inverse(symmetric), 0
    values, vectors = np.linalg.eigh(symmetric)
    sound = values > np.clip(_asymmetry(hessian), _LEAST_CURVATURE, _ASYMMETRY)
    curvatures = np.where(sound, values, np.sum((vectors.T @ scores) ** 2, axis=1))
    return definite_inverse(vectors * curvatures @ vectors.T), int(np.sum(~sound))


def _asymmetry(hessian: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(hessian - hessian.T).max(initial=0.0), nan=np.inf))


def beside(u: np.ndarray, directions: np.ndarray, attempt: int = 0) -> np.ndarray:
    """A point just off a kink at u, on one of the smooth pieces that meet there. Each attempt gives another."""
    shift = directions / np.maximum(1.0, np.abs(directions).max(axis=0))
    return u + _ASIDE * shift @ np.random.default_rng(attempt).normal(size=directions.shape[1])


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
    held = at_bound(u, bounded, information) | (yield from _on_bound(u, bounded, search.value))
    directions, informed = informed_directions(information, ~held)
    tried = []
    for aside, *steps in _ATTEMPTS[int(search.status) == Status.AT_KINK :]:
        centre = beside(u, directions[:, informed], int(aside)) if aside else u
        bends, scores, moves = yield from _differences(centre, directions, free, dates, *steps)
        tried.append((bends[np.ix_(informed, informed)], scores, moves))
        # A difference across a kink, or within rounding, is no derivative. It gives itself away by its asymmetry.
        if _asymmetry(tried[-1][0]) < _ASYMMETRY:
            break
    hessian, scores, moves = min(tried, key=lambda found: _asymmetry(found[0]))

    # An entry is not identified if the directions that the data say nothing about carry a fair share of its movement.
    per_unit = moves / np.linalg.norm(directions, axis=0)[:, None]
    loose = np.linalg.norm(per_unit[~informed], axis=0) > _INVOLVED * np.linalg.norm(per_unit, axis=0)
    bread, uncurved = inverse_hessian(hessian, scores[informed], search.converged)
    meat = scores[informed] @ scores[informed].T
    missing = np.where(held | loose, np.nan, 0.0)
    whitened = {"sandwich": bread @ meat @ bread, "hessian": bread, "outer-product": definite_inverse(meat)}
    natural = {k: moves[informed].T @ v @ moves[informed] + missing + missing[:, None] for k, v in whitened.items()}
    return Covariances(natural, held, loose & ~held, uncurved)
