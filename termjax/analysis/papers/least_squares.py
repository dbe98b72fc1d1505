"""Least squares over chosen parameters of a model, within their bounds, with derivatives by autodiff."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from termjax.compiling import jit
from termjax.errors import InputError, listing
from termjax.modelling import Model
from termjax.modelling.entries import entries, flat, ranges, with_entries, with_flat

Static = TypeVar("Static", bound=Hashable)
# Called with a model, something hashable, and arrays. Pass a module's own function, so that its code is reused.
Residuals = Callable[[Model, Static, PyTree], Array]


class Solution(NamedTuple):
    """`jacobian` has a column for each of the names that were free. `at_bound` lists those that ended at a bound."""

    model: Model
    residuals: np.ndarray
    jacobian: np.ndarray
    converged: bool
    at_bound: list[str]


@jit(static=("function", "static"))
def _linearised(
    function: Residuals[Static], static: Static, model: Model, free: Array, data: PyTree
) -> tuple[Array, ...]:
    """The residuals, their derivatives in the entries at `free`, and those entries' lower and upper bounds."""
    values = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(model)])

    def residuals(chosen: Array) -> tuple[Array, Array]:
        return (function(with_flat(model, values.at[free].set(chosen)), static, data),) * 2

    jacobian, at_values = jax.jacfwd(residuals, has_aux=True)(values[free])
    limits = ranges(model)
    return at_values, jacobian, jnp.asarray(limits.lower)[free], jnp.asarray(limits.upper)[free]


def solve(function: Residuals[Static], static: Static, model: Model, free: list[str], data: PyTree) -> Solution:
    """Minimise the sum of squared residuals, starting from the model's values."""
    from scipy import optimize  # slow to import, and every fit imports this package

    values, places = flat(model), np.array([model.entry_names().index(name) for name in free])

    def moved(chosen: Iterable[float]) -> Model:
        values[places] = list(chosen)
        return with_flat(model, values.copy())

    @functools.lru_cache(maxsize=2)
    def at(*chosen: float) -> tuple[np.ndarray, ...]:
        return jax.device_get(_linearised(function, static, moved(chosen), places, data))

    start = values[places]
    residuals, jacobian, lower, upper = at(*start)
    for name, value, low, high in zip(free, start, lower, upper, strict=True):
        if not low <= value <= high:
            raise InputError(f"{name} is {value:g}, but must lie between {low:g} and {high:g}.")
    if not (np.isfinite(residuals).all() and np.isfinite(jacobian).all()):
        raise InputError(f"The search cannot start: the model gives no finite value. Start {listing(free)} elsewhere.")

    def search(point: np.ndarray, moving: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        def whole(x: np.ndarray) -> np.ndarray:
            full = point.copy()
            full[moving] = x
            return full

        misses, slopes = (lambda x: at(*whole(x))[0]), (lambda x: at(*whole(x))[1][:, moving])
        options = {"x_scale": "jac", "max_nfev": 200 * len(free), **dict.fromkeys(("ftol", "xtol", "gtol"), tolerance)}
        found = optimize.least_squares(misses, point[moving], slopes, (lower[moving], upper[moving]), **options)
        return whole(found.x), bool(found.success)

    # Levels go first. From a mean on the wrong side of the data, a search of everything sends the speed to zero.
    levels = np.isinf(lower) & np.isinf(upper)
    if levels.any() and not levels.all():
        start = search(start, levels, 1e-3)[0]
    point, converged = search(start, np.ones(len(free), dtype=bool), 1e-13)
    near = np.minimum(point - lower, upper - point) < 1e-6
    residuals, jacobian = at(*point)[:2]
    return Solution(moved(point), residuals, jacobian, converged, np.array(free)[near].tolist())


def require_identified(jacobian: np.ndarray, free: list[str], by: str, remedy: str) -> None:
    """Refuse entries that can move, alone or together, without changing the residuals."""
    lengths = np.linalg.norm(jacobian, axis=0)
    unit = jacobian / np.where(lengths > 0, lengths, 1.0)
    _, sizes, directions = np.linalg.svd(np.vstack([unit, np.zeros((len(free), len(free)))]), full_matrices=False)
    if (loose := np.linalg.norm(directions[sizes < 1e-9], axis=0) > 0.01).any():
        raise InputError(f"{by} do not determine {listing(np.array(free)[loose])}. {remedy}")


def with_results(model: Model, solved: Model, names: Iterable[str]) -> Model:
    """`model` with these entries from `solved`, so that a mere starting value is never taken for an estimate."""
    found = entries(solved)
    return with_entries(model, {name: found[name] for name in names})
