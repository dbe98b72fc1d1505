"""What the Gaussian models with unit shocks and lower-triangular speeds have in common."""

import numpy as np
from jaxtyping import Array, Float

from termjax.modelling import Range
from termjax.tracing import namespace

SLOWEST_START = 0.05  # a physical speed nearer zero would hold a search at that bound


def triangular(size: int, *, positive_diagonal: bool = True) -> Range:
    """A speed matrix whose upper triangle is held, as the normalisation that stops the factors rotating."""
    diagonal = np.eye(size, dtype=bool) & positive_diagonal
    lower, scale = np.where(diagonal, 0.0, -np.inf), np.where(diagonal, 0.1, 1.0)
    return Range(lower=lower, scale=scale, free=np.tri(size, dtype=bool))


def chain(speeds: np.ndarray) -> np.ndarray:
    """The speed matrix under which each factor reverts to the one before it, and the first to zero."""
    return np.diag(speeds) - np.diag(speeds[1:], -1)


def exchanges(speed: Float[Array, "n n"]) -> list[Float[Array, "n n"]]:
    """For each two neighbouring factors, the rotation R after which R · speed · Rᵀ has their speeds exchanged.

    It is lower triangular again, since the first of the pair becomes the left eigenvector for the second's speed.
    """
    matrix, identity, rotations = (xp := namespace(speed)).asarray(speed), np.eye(len(speed)), []
    for i in range(len(matrix) - 1):
        angle, pair = xp.arctan2(matrix[i + 1, i + 1] - matrix[i, i], matrix[i + 1, i]), identity[i : i + 2]
        within = xp.array([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])
        rotations.append(identity - pair.T @ pair + pair.T @ within @ pair)
    return rotations


def rotated(speed: Float[Array, "n n"], rotation: Float[Array, "n n"], slowest: float = -np.inf) -> Float[Array, "n n"]:
    """The lower triangle of the rotated speed matrix, with no speed on its diagonal below `slowest`."""
    xp = namespace(speed, rotation)
    matrix = xp.tril(rotation @ xp.asarray(speed) @ rotation.T)
    return xp.where(np.eye(len(matrix), dtype=bool), xp.maximum(matrix, slowest), matrix)


def signs_of(values: Float[Array, "..."]) -> Float[Array, "..."]:
    return namespace(values).where(values < 0, -1.0, 1.0)


def reflected(matrix: Float[Array, "m n"], rows: Float[Array, "m"], columns: Float[Array, "n"]) -> Float[Array, "m n"]:
    """A speed matrix once the factors have been multiplied by these signs."""
    return matrix * rows[:, None] * columns + 0.0  # adding zero turns -0.0 into 0.0
