"""What is true of a model whatever its values. Finding it out takes a trace, so it is done once for each structure."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from termjax.modelling.model import Model
from termjax.tracing import T


class Structure(NamedTuple):
    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    def traced(self, function: Callable[[Model], T]) -> T:
        """The function's result, with shapes in place of its arrays. Nothing is compiled."""
        leaves = [jax.ShapeDtypeStruct(shape, float) for shape in self.shapes]
        return jax.eval_shape(function, jax.tree.unflatten(self.tree, leaves))

    def found_by(self, function: Callable[[Model], T]) -> T:
        """The same for a result that holds no traced array, and that is returned as it is."""
        found = []
        self.traced(lambda model: found.append(function(model)))
        return found[0]


def structure_of(model: Model) -> Structure:
    leaves, tree = jax.tree.flatten(model)
    return Structure(tree, tuple(map(np.shape, leaves)))


@functools.lru_cache(maxsize=256)
def _shape(structure: Structure, method: str) -> PyTree:
    return structure.traced(lambda model: getattr(model, method)())


def shape_of(model: Model, method: str) -> PyTree:
    """What a method such as `physical` returns, with shapes in place of its arrays."""
    return _shape(structure_of(model), method)
