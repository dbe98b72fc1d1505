"""Draws of the physical dynamics, for scenarios that carry the uncertainty of the estimates.

The quotes tell the prices' own parameters far better than those of the drift, so prices stay at the estimates.
"""

from typing import Protocol

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from termjax.analysis.distributions import Normal, state_distribution
from termjax.analysis.inference import Covariance
from termjax.analysis.origin import dynamics_of
from termjax.analysis.posterior.draws import over_draws
from termjax.analysis.uncertainty import STEP, Perturbed, perturbed
from termjax.dynamics.law import Dynamics
from termjax.errors import InputError
from termjax.estimation.record import Estimate, estimated_rows
from termjax.estimation.sampling.record import Sampled

_UNMOVED = 1e-8  # of the largest entry, for one standard error
_SHRINK, _TRIES = 0.8, 60


def _related(point: Perturbed, centre: Perturbed, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Other parameters define other Gaussian factors. A point's are this shift, plus this matrix times the centre's."""
    design = np.column_stack([np.ones(len(centre.states)), centre.states])[rows]
    change = np.linalg.lstsq(design, (point.states - centre.states)[rows], rcond=None)[0]
    return change[0], np.eye(len(change) - 1) + change[1:].T


def _restated(point: Perturbed, centre: Perturbed, rows: np.ndarray) -> np.ndarray:
    """A point's dynamics as a vector, in the centre's factors."""
    dynamics = dynamics_of(point.model)[0]
    if dynamics.gaussian:
        shift, rotation = _related(point, centre, rows)
        parts = dynamics.speed @ rotation, dynamics.drift - dynamics.speed @ shift, dynamics.volatility
        restated = tuple(np.linalg.solve(rotation, part) for part in parts)
        dynamics = eqx.tree_at(lambda old: (old.speed, old.drift, old.volatility), dynamics, restated)
    return np.concatenate([part.ravel() for part in jax.tree.leaves(dynamics)])


def _stacked(like: Dynamics, vectors: np.ndarray) -> Dynamics:
    leaves, tree = jax.tree.flatten(like)
    parts = np.split(vectors, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    return jax.tree.unflatten(tree, [part.reshape(-1, *leaves[i].shape) for i, part in enumerate(parts)])


class Uncertain(Protocol):
    def drawn(self, random: np.random.Generator, count: int) -> tuple[Dynamics, Normal | None]:
        """So many dynamics; and the distribution of the first factors that goes with each, if not the fit's own."""


class PosteriorDynamics:
    """Those of a posterior's draws. Square-root factors cannot be restated, so they start as the fit's do."""

    def __init__(self, posterior: Sampled, row: int) -> None:
        self.estimate, rows = dynamics_of(posterior.model)[0], estimated_rows(posterior)
        centre = Perturbed(posterior.model, posterior.state_values)

        def of_draw(_: int, draw: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            point, (means, covariances) = Perturbed(draw.model, draw.state_values), state_distribution(draw)
            shift, rotation = _related(point, centre, rows)
            back = np.linalg.inv(rotation) if self.estimate.gaussian else np.eye(len(shift))
            return _restated(point, centre, rows), back @ (means[row] - shift), back @ covariances[row] @ back.T

        self.vectors, *self.first = map(np.array, zip(*over_draws(posterior, of_draw), strict=True))

    def drawn(self, random: np.random.Generator, count: int) -> tuple[Dynamics, Normal | None]:
        chosen = random.choice(len(self.vectors), count, replace=count > len(self.vectors))
        first = Normal(*(part[chosen] for part in self.first)) if self.estimate.gaussian else None
        return _stacked(self.estimate, self.vectors[chosen]), first


class UncertainDynamics:
    """Normal about the estimates, by the delta method. A draw that would explode or turn negative is drawn in."""

    def __init__(self, fit: Estimate, covariance: Covariance) -> None:
        self.estimate = dynamics_of(fit.model)[0]
        self.centre, axes = np.asarray(ravel_pytree(self.estimate)[0]), []
        unmoved, rows = np.ones(len(self.centre), bool), estimated_rows(fit)
        for points in perturbed(fit, covariance):
            if points.others is None:
                raise InputError("Some estimates have no standard error. Leave out `--parameter-uncertainty`.")
            moved = np.array([_restated(point, points.centre, rows) for point in points.others]).reshape(
                -1, len(unmoved)
            )
            # As in `from_parameters`, an entry owes its variance to the last stage that moves it.
            axes.append((moved - _restated(points.centre, points.centre, rows)) / STEP * unmoved)
            unmoved &= np.linalg.norm(axes[-1], axis=0) <= _UNMOVED * np.abs(self.centre).max()
        self.axes = np.vstack(axes)

    def _margins(self, vectors: np.ndarray) -> np.ndarray:
        """[draw, condition]: what should not be negative."""
        stacked, roots = _stacked(self.estimate, vectors), list(self.estimate.floored)
        links = -stacked.speed * (1 - np.eye(self.estimate.size))
        slowest = np.linalg.eigvals(stacked.speed).real.min(axis=1)
        parts = slowest, stacked.drift[:, roots], links[:, roots], *jax.tree.leaves(stacked.jumps)
        return np.hstack([part.reshape(len(vectors), -1) for part in parts])

    def drawn(self, random: np.random.Generator, count: int) -> tuple[Dynamics, None]:
        moves = random.standard_normal((count, len(self.axes))) @ self.axes
        least = np.minimum(self._margins(self.centre[None]), 0.0) - 1e-12
        for _ in range(_TRIES):
            if not (outside := (self._margins(self.centre + moves) < least).any(axis=1)).any():
                break
            moves[outside] *= _SHRINK
        return _stacked(self.estimate, self.centre + moves * ~outside[:, None]), None
