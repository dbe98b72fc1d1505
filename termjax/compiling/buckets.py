"""The one rule for rounding a size up, so that a panel that is a day longer needs no compilation of its own."""

import jax
import numpy as np
from jaxtyping import PyTree

from termjax.tracing import namespace


def bucket(size: int, least: int = 16, per_doubling: int = 8) -> int:
    """The next multiple of `least`, or of a step that grows with the size. By default that adds about a twentieth."""
    step = max(least, 2 ** size.bit_length() // (2 * per_doubling))
    return -(-size // step) * step


def lengthened(by_row: PyTree, rows: int | None = None) -> PyTree:
    """Each array with its last row repeated up to so many `rows`, by default its `bucket`. A lone row stays alone."""

    def padded(part: np.ndarray) -> np.ndarray:
        wanted = rows or (bucket(len(part)) if len(part) > 1 else len(part))
        return namespace(part).asarray(part)[np.minimum(np.arange(wanted), len(part) - 1)]

    return jax.tree.map(padded, by_row)
