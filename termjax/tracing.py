"""For code that serves plain numbers and JAX's tracers alike. Importing it does not import JAX."""

import sys
from types import ModuleType
from typing import TypeVar

import numpy as np

T = TypeVar("T")
U = TypeVar("U")


def is_plain(*values: object) -> bool:
    """Whether no leaf of these pytrees is being traced."""
    tracer = getattr(sys.modules.get("jax.core"), "Tracer", None)
    if tracer is None:
        return True
    return not any(isinstance(leaf, tracer) for leaf in sys.modules["jax.tree_util"].tree_leaves(values))


def namespace(*values: object) -> ModuleType:
    """NumPy where it will do, since JAX would compile each operation again for each shape; otherwise `jax.numpy`."""
    return np if is_plain(*values) else sys.modules["jax.numpy"]


def detached(value: T) -> T:
    """Without its derivatives. Under `grad` or `jvp` alone, that leaves plain numbers."""
    if is_plain(value):
        return value
    jax = sys.modules["jax"]
    return jax.tree.map(lambda leaf: leaf if is_plain(leaf) else jax.lax.stop_gradient(leaf), value)
