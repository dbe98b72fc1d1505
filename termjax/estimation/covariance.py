"""Covariances of the estimates, in natural units.

The Hessian is the central difference of the exact gradient, and the scores are those of each date's log-likelihood,
along directions one standard error long. That reuses the objective's compilation, where a second derivative by
autodiff would double the time of a small fit. At a kink they are taken on a smooth piece just beside it.
"""

from typing import NamedTuple

import numpy as np

from termjax.estimation.likelihood import Evaluator
from termjax.estimation.search.rounds import RIDGE, Status

# Which point beside the estimate to use, if any, and the step: in standard errors, and at most in unconstrained units.
# Steps are tiny because the likelihood's valleys curve.
_ATTEMPTS = ((0, 1e-3, 2e-6), (1, 1e-5, 2e-6), (1, 1e-3, 1e-4), (2, 1e-5, 2e-6), (2, 1e-3, 2e-6))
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
    """As `optimiser.whitening`, but in NumPy, since JAX would compile again for each number of entries at a bound."""
    scale = np.diag(matrix) ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))


def clearance(u: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """The logarithm of each entry's distance from its nearer bound, in scales; infinite where it has none."""
    return np.select([bounded == 1, bounded == 2], [u, -np.abs(u)], np.inf)


def at_bound(u: np.ndarray, bounded: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Which entries are so near a bound that the data cannot tell the difference."""
    spread = np.linalg.norm(_whitening(information + RIDGE / 100 * np.eye(len(u))), axis=1)
    return (clearance(u, bounded) < _NEAR_BOUND) & (spread > _LOOSE)


def _on_bound(evaluate: Evaluator, u: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Which entries could go almost all the way to their bound at no cost.

    `at_bound` can miss them where a noise is at its floor, since the information is then swamped by rounding.
    """
    value, found = float(evaluate(u).value), np.zeros(len(u), bool)
    for i in np.flatnonzero(clearance(u, bounded) < _NEAR_BOUND):
        nearer = u + 3 * np.sign(u) * (np.arange(len(u)) == i)
        found[i] = abs(float(evaluate(nearer).value) - value) < 0.5 / _LOOSE**2
    return found


def informed_directions(information: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Directions of about one standard error among the entries `inside`, and which of them the data inform."""
    basis = _whitening(information[np.ix_(inside, inside)] + RIDGE * np.eye(inside.sum()))
    from_ridge, rotation = np.linalg.eigh(RIDGE * basis.T @ basis)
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
    evaluate: Evaluator, u: np.ndarray, directions: np.ndarray, free: list[int], usual: float, longest: float
) -> tuple[np.ndarray, ...]:
    """Along each direction, the change in the gradient along each, in the dates' likelihoods, and in the entries."""

    def along(direction: np.ndarray) -> np.ndarray:
        step = min(usual, longest / np.abs(direction).max())
        up, down = (
            np.concatenate([seen.gradient, np.asarray(seen.entries)[free], seen.logliks])
            for seen in (evaluate(u + step * direction), evaluate(u - step * direction))
        )
        return (up - down) / (2 * step)

    width = 2 * len(u) + len(evaluate(u).logliks)
    slopes = np.reshape(list(evaluate.map(along, directions.T)), (-1, width))
    bends, moves, scores = np.split(slopes, [len(u), 2 * len(u)], axis=1)
    return bends @ directions, scores, moves


def covariances(
    evaluate: Evaluator, u: np.ndarray, free: list[int], bounded: np.ndarray, information: np.ndarray, status: Status
) -> Covariances:
    kinked, converged = status == Status.AT_KINK, status in (Status.AT_KINK, Status.CONVERGED)
    held = at_bound(u, bounded, information) | _on_bound(evaluate, u, bounded)
    directions, informed = informed_directions(information, ~held)
    tried = []
    for aside, *steps in _ATTEMPTS[int(kinked) :]:
        centre = beside(u, directions[:, informed], int(aside)) if aside else u
        bends, scores, moves = _differences(evaluate, centre, directions, free, *steps)
        tried.append((bends[np.ix_(informed, informed)], scores, moves))
        # A difference across a kink, or within rounding, is no derivative. It gives itself away by its asymmetry.
        if _asymmetry(tried[-1][0]) < _ASYMMETRY:
            break
    hessian, scores, moves = min(tried, key=lambda found: _asymmetry(found[0]))

    # An entry is not identified if the directions that the data say nothing about carry a fair share of its movement.
    per_unit = moves / np.linalg.norm(directions, axis=0)[:, None]
    loose = np.linalg.norm(per_unit[~informed], axis=0) > _INVOLVED * np.linalg.norm(per_unit, axis=0)
    bread, uncurved = inverse_hessian(hessian, scores[informed], converged)
    meat = scores[informed] @ scores[informed].T
    missing = np.where(held | loose, np.nan, 0.0)
    whitened = {"sandwich": bread @ meat @ bread, "hessian": bread, "outer-product": definite_inverse(meat)}
    natural = {k: moves[informed].T @ v @ moves[informed] + missing + missing[:, None] for k, v in whitened.items()}
    return Covariances(natural, held, loose & ~held, uncurved)
