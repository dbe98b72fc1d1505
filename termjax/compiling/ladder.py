"""Lengths rounded up to a ladder, so that a panel that is a day longer needs no compilation of its own."""

from typing import Any

import jax
import numpy as np

from termjax.tracing import namespace


def rung(rows: int) -> int:
    """There are eight to each doubling, so the padding adds a twentieth on average."""
    step = max(16, 2 ** (rows.bit_length() - 4))
    return rows if rows < 2 else -(-rows // step) * step


def lengthened(by_row: Any, rows: int | None = None) -> Any:
    """A pytree of arrays, each with its last row repeated up to so many `rows`, by default its next `rung`."""

    def padded(part: Any) -> Any:
        return namespace(part).asarray(part)[np.minimum(np.arange(rows or rung(len(part))), len(part) - 1)]

    return jax.tree.map(padded, by_row)
