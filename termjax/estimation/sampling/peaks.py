"""The posterior's peaks, each with its normal approximation. The chains start about the fit's."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from termjax.errors import InputError
from termjax.estimation.objective import Objective, objective_of
from termjax.estimation.padding import pad
from termjax.estimation.sampling.density import Density, from_search
from termjax.estimation.search.policy import POLICY
from termjax.estimation.search.remedies import terrain_of
from termjax.estimation.search.threads import Report, in_threads
from termjax.modelling.entries import blank

Slope = Callable[[np.ndarray], tuple[float, np.ndarray]]

_STARTS = 3  # of the search for other peaks: the model's own, and two about them
_WORTH_A_LOOK = 15.0  # log-likelihood below the best
_NEAREST_BOUND = 8.0  # in unconstrained units. The Jacobian keeps a posterior further in
_SECANT = 0.1  # standard deviations
_NEWTON_STEPS, _HALVINGS, _ARRIVED = 20, 12, 0.02
_MOST_GROWTH = 3.0  # of a standard deviation, in one step
_APART = 1.5  # the chains' starts, in standard deviations


class Peak(NamedTuple):
    """`root` times its transpose is the covariance of the normal approximation."""

    position: np.ndarray
    density: float
    root: np.ndarray

    @property
    def log_mass(self) -> float:
        return self.density + np.linalg.slogdet(self.root)[1]


def _curvature(slope: Slope, position: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Along the columns of `root`. Secants, since a kink or a flat spot at one point says little of the posterior."""

    def along(axis: np.ndarray) -> np.ndarray:
        for length in _SECANT / 4.0 ** np.arange(_HALVINGS):
            (low, behind), (high, ahead) = slope(position - length * axis), slope(position + length * axis)
            if np.isfinite([low, high, *behind, *ahead]).all():
                return (behind - ahead) @ root / (2 * length)
        return np.zeros(len(axis))

    bends = np.array([along(axis) for axis in root.T])
    return (bends + bends.T) / 2


def climbed(slope: Slope, position: np.ndarray, information: np.ndarray) -> Peak | None:
    """By Newton's method, from a peak of the likelihood with this information. None if the density is not finite."""
    points = position.clip(-_NEAREST_BOUND, _NEAREST_BOUND), position
    position, (density, gradient) = max(((point, slope(point)) for point in points), key=lambda pair: pair[1][0])
    if not np.isfinite([density, *gradient]).all():
        return None
    scale = (np.diag(information) + 1) ** -0.5
    values, vectors = np.linalg.eigh((information + np.eye(len(scale))) * scale * scale[:, None])
    root = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))
    for _ in range(_NEWTON_STEPS):
        values, vectors = np.linalg.eigh(_curvature(slope, position, root))
        root = root @ vectors / np.sqrt(np.maximum(np.abs(values), _MOST_GROWTH**-2))
        step, before = root @ (root.T @ gradient), density
        for length in 0.5 ** np.arange(_HALVINGS):
            value, later = slope(position + length * step)
            if value > density and np.isfinite(later).all():
                position, density, gradient = position + length * step, value, later
                break
        if density - before < _ARRIVED:
            break
    return Peak(position, density, root)


def _other_starts(objective: Objective) -> np.ndarray:
    """The model's own, and some about them. A model that has none starts from values that only its user knows."""
    options = dataclasses.replace(objective.options, starts=_STARTS)
    with contextlib.suppress(InputError):
        return objective_of(blank(objective.model), objective.panel, options, objective.given, purpose="revisit").starts
    return objective.starts[:0]


def peaks_of(objective: Objective, density: Density, slope: Slope, report: Report, threads: int) -> list[Peak]:
    """From the objective's own start, and then from others."""
    starts = np.concatenate([objective.starts, _other_starts(objective)])
    search = POLICY.search(terrain_of(objective.space, objective.bounded), starts, objective.options.max_evaluations)
    board = in_threads(search, pad(objective, None), POLICY.rounds, report, threads)
    peaks, places = [], list[np.ndarray]()
    for end in [*map(board.reached.row, np.flatnonzero(board.usable)), board.best]:
        is_new = all((end.x - other) @ end.information @ (end.x - other) > 1 for other in places)
        if is_new and (not places or end.standing.value < board.best.standing.value + _WORTH_A_LOOK):
            report("the posterior's curvature")
            places.append(end.x)
            peaks.append(climbed(slope, np.asarray(from_search(density, end.x)), end.information))
    return list(filter(None, peaks))


def scattered_starts(slope: Slope, peak: Peak, chains: int, seed: int) -> tuple[np.ndarray, ...]:
    """Positions that are wider apart than the posterior's draws, with their densities and gradients.

    Where its valley bends, a straight move climbs the side. One whose density falls far too much is drawn in.
    """
    starts, size = [], len(peak.position)
    for chain in range(chains):
        move = _APART * peak.root @ np.random.default_rng([seed, chain]).standard_normal(size)
        for length in [*0.7 ** np.arange(2 * _HALVINGS), 0.0]:
            density, gradient = slope(peak.position + length * move)
            if peak.density - density < 2 * _APART**2 * (size + 10) and np.isfinite(gradient).all():
                break
        starts.append((peak.position + length * move, density, gradient))
    return tuple(map(np.array, zip(*starts, strict=True)))
