"""What the Gaussian models with unit shocks and lower-triangular speeds have in common."""

import numpy as np
from jaxtyping import Array, Float

from termjax.modelling import Range

SLOWEST_START = 0.05  # a physical speed nearer zero would hold a search at that bound


def triangular(size: int, *, positive_diagonal: bool = True) -> Range:
    """A speed matrix whose upper triangle is held, as the normalisation that stops the factors rotating."""
    diagonal = np.eye(size, dtype=bool) & positive_diagonal
    lower, scale = np.where(diagonal, 0.0, -np.inf), np.where(diagonal, 0.1, 1.0)
    return Range(lower=lower, scale=scale, free=np.tri(size, dtype=bool))


def chain(speeds: np.ndarray) -> np.ndarray:
    """The speed matrix under which each factor reverts to the one before it, and the first to zero."""
    return np.diag(speeds) - np.diag(speeds[1:], -1)


def exchanges(speed: Float[Array, "n n"]) -> list[np.ndarray]:
    """For each two neighbouring factors, the rotation R after which R · speed · Rᵀ has their speeds exchanged.

    It is lower triangular again, since the first of the pair becomes the left eigenvector for the second's speed.
    """
    matrix, rotations = np.asarray(speed), []
    for i in range(len(matrix) - 1):
        angle = np.arctan2(matrix[i + 1, i + 1] - matrix[i, i], matrix[i + 1, i])
        rotation = np.eye(len(matrix))
        rotation[i : i + 2, i : i + 2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        rotations.append(rotation)
    return rotations


def rotated(speed: Float[Array | np.ndarray, "n n"], rotation: np.ndarray, slowest: float = -np.inf) -> np.ndarray:
    """The lower triangle of the rotated speed matrix, with no speed on its diagonal below `slowest`."""
    matrix = np.tril(rotation @ np.asarray(speed) @ rotation.T)
    np.fill_diagonal(matrix, np.maximum(np.diag(matrix), slowest))
    return matrix


def signs_of(values: Float[Array, "*n"]) -> np.ndarray:
    return np.where(np.asarray(values) < 0, -1.0, 1.0)


def reflected(matrix: Float[Array, "i j"], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A speed matrix once the factors have been multiplied by these signs."""
    return np.asarray(matrix) * rows[:, None] * columns + 0.0  # adding zero turns -0.0 into 0.0
