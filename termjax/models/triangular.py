"""What the Gaussian models with unit shocks and lower-triangular speeds have in common."""

import numpy as np
from jaxtyping import Array, Float

from termjax.models.parameters import Range


def triangular(size: int, *, positive_diagonal: bool = True) -> Range:
    """A speed matrix whose upper triangle is held, as the normalisation that stops the factors rotating."""
    diagonal = np.eye(size, dtype=bool) & positive_diagonal
    return Range(
        lower=np.where(diagonal, 0.0, -np.inf), scale=np.where(diagonal, 0.1, 1.0), free=np.tri(size, dtype=bool)
    )


def chain(speeds: np.ndarray) -> np.ndarray:
    """The speed matrix under which each factor reverts to the one before it, and the first to zero."""
    return np.diag(speeds) - np.diag(speeds[1:], -1)


def signs_of(values: Float[Array, "*n"]) -> np.ndarray:
    return np.where(np.asarray(values) < 0, -1.0, 1.0)


def reflected(matrix: Float[Array, "i j"], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A speed matrix once the factors have been multiplied by these signs."""
    return np.asarray(matrix) * rows[:, None] * columns + 0.0  # adding zero turns -0.0 into 0.0
