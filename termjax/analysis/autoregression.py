"""First-order vector autoregressions by least squares, and paths drawn again from their residuals."""

import numpy as np


def moments(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of paths [..., date, factor], about their means: the sums of before · beforeᵀ and of after · beforeᵀ."""
    centred = before - before.mean(axis=-2, keepdims=True)
    return centred.mT @ centred, after.mT @ centred


def transition(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The matrix of a regression with an intercept."""
    own, cross = moments(before, after)
    return np.linalg.solve(own, cross.mT).mT


def resampled(before: np.ndarray, after: np.ndarray, draws: int, seed: int) -> np.ndarray:
    """[date, draw, factor]: one of the sample's states about their mean, and then a residual for each date."""
    random, residuals = np.random.default_rng(seed), after - before @ transition(before, after).T
    rows = random.integers(len(before), size=(len(before) + 1, draws))
    return np.concatenate([(before - before.mean(axis=0))[rows[:1]], (residuals - residuals.mean(axis=0))[rows[1:]]])


def paths(matrix: np.ndarray, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states before and after each step [draw, date, factor], from what `resampled` gave."""
    states = drawn.copy()
    for date in range(1, len(states)):
        states[date] += states[date - 1] @ matrix.T
    states = np.ascontiguousarray(states.swapaxes(0, 1))
    return states[:, :-1], states[:, 1:]
