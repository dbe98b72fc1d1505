"""Starting points for an estimation whose model or data JAX may be tracing."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from termjax.errors import InputError
from termjax.estimation.parameter_space import Space
from termjax.estimation.problem import Problem
from termjax.estimation.record import Options
from termjax.estimation.roles import Roles
from termjax.estimation.setup import guesses, located, sample_of, scatter
from termjax.modelling import Model
from termjax.modelling.entries import as_vector, flat, started, with_flat
from termjax.tracing import is_plain, namespace

_MOST_GUESSES = 8  # under a transformation, where their number must be fixed before the data are seen


def has_data(problem: Problem) -> bool:
    """False if it can be seen that there are no quotes, or that the earlier stage has no factors to give."""
    if not is_plain(problem.values, problem.known):
        return True
    return bool(np.isfinite(problem.values).any() and (problem.known is None or np.isfinite(problem.known).all()))


def _from_data(roles: Roles, dt: float | str, model: Model, problem: Problem, days: Any, used: Any) -> np.ndarray:
    """[guess, entry], as a fit would choose them from the rows that are `used`."""
    model, problem, days, used = jax.tree.map(np.asarray, (model, problem, days, used))
    values, known, days = jax.tree.map(lambda part: part[used], (problem.values, problem.known, days))
    if not has_data(problem := dataclasses.replace(problem, values=values, known=known)):
        return np.full((1, len(roles.names)), np.nan)
    sample = sample_of(model, problem, days, dt)
    found = guesses(model, sample, roles, {})
    return np.array([[guess.get(name, np.nan) for name in roles.names] for guess in found])


def _padded(guess: Callable[..., np.ndarray], size: int, *data: Any) -> np.ndarray:
    rows = np.full((_MOST_GUESSES, size), np.nan)
    with contextlib.suppress(InputError):  # one lane's data must not stop the others. Its status will say
        found = guess(*data)[:_MOST_GUESSES]
        rows[: len(found)] = found
    return rows


def _usual(model: Model, size: int) -> np.ndarray:
    """Starts that need no data, for a traced model, in which it cannot be seen whether any value is missing."""
    row = np.full((1, size), np.nan)
    with contextlib.suppress(Exception), jax.core.eval_context():  # a model need not guess without data
        usual = flat(started(with_flat(model, row[0, : len(model.entry_names())])))
        row[0, : len(usual)] = usual
    return row


def candidates(model: Model, roles: Roles, stated: dict[str, Any], guess: bool, dt: float | str, *data: Any) -> Any:
    """[start, entry] in natural units. What is not `stated` is guessed from the `data` of `_from_data`.

    The models' guesses are NumPy's work, so under `jit` or `vmap` they are one call to the host.
    """
    own, size = as_vector(stated.get(name, np.nan) for name in roles.names), len(roles.names)
    from_data = functools.partial(_from_data, roles, dt)
    if not guess:
        found = np.full((1, size), np.nan) if is_plain(model) else _usual(model, size)
    elif is_plain(model, data):
        with jax.core.eval_context():
            found = from_data(model, *data)
    else:
        shape = jax.ShapeDtypeStruct((_MOST_GUESSES, size), float)
        found = jax.pure_callback(
            functools.partial(_padded, from_data, size), shape, model, *data, vmap_method="sequential"
        )
    xp = namespace(own, found)
    return roles.shell.tied(xp.where(xp.isnan(own), found, own).T).T


def starts_of(space: Space, names: list[str], rows: Any, options: Options, strict: bool) -> tuple[Any, Any]:
    """The rows in unconstrained units, with NaN for any repeat, and then the scattered ones; and `bounded`.

    If `strict`, plain values that cannot be a start are refused. Otherwise they are NaN, and the status will say.
    """
    own: Any
    if strict and is_plain(rows):
        rows = np.array(list(dict.fromkeys(map(tuple, rows.tolist()))))
        with jax.core.eval_context():
            own, bounded = map(np.array, zip(*(located(space, names, row) for row in rows), strict=True))
    else:
        own, bounded = jax.vmap(functools.partial(located, space, names))(rows)
        own = jnp.where(jnp.tril((own == own[:, None]).all(axis=2), -1).any(axis=1)[:, None], jnp.nan, own)
    xp = namespace(own)
    usable = xp.isfinite(own).all(axis=1)
    centres = own[xp.argsort(~usable, stable=True)[np.arange(options.starts - 1) % xp.maximum(usable.sum(), 1)]]
    return xp.concatenate([own, centres + scatter(options, bounded[0])]), bounded[0]
