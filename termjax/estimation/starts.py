"""Where a search starts: from what was stated, and otherwise from the data. JAX may be tracing either."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from termjax import compat
from termjax.errors import InputError, listing
from termjax.estimation.error_options import NOISE_FLOOR
from termjax.estimation.options import Options
from termjax.estimation.parameter_space import Space, locate
from termjax.estimation.problem import Problem, year_steps
from termjax.estimation.roles import Roles
from termjax.modelling import Model, Sample
from termjax.modelling.entries import as_declared, entries, expand, flat, is_outside, started, with_flat
from termjax.tracing import detached, is_plain, namespace

_SCATTER = 0.7  # of further starts, in unconstrained units
_MOST_GUESSES = 8  # under a transformation, where their number must be fixed before the data are seen


def _noise_starts(sample: Sample, of_series: list[str], start: Mapping[str, float]) -> dict[str, float]:
    """Generous by default, since a search that starts with too little noise chases single quotes."""
    quotes = np.where(np.isfinite(sample.values).any(axis=0), sample.values, 0.0)
    spread = np.maximum(0.1 * np.nanstd(quotes, axis=0), 1e-4)
    own = np.array([start.get(one.name, usual) for one, usual in zip(sample.instruments, spread, strict=True)])
    groups = np.array(of_series)
    shared = {name: float(np.sqrt(np.mean(own[groups == name] ** 2))) for name in dict.fromkeys(of_series)}
    return {name: max(value, NOISE_FLOOR) for name, value in shared.items()}


def _guesses(model: Model, sample: Sample, roles: Roles, start: Mapping[str, float]) -> list[dict[str, float]]:
    """Each of the model's sets of starting values by path, the errors' included, where `start` has none."""
    found = [dict(guess) for guess in model.guess(sample)]
    noises = [guess.pop("noise", {}) for guess in found]
    # One that has been freed would never leave its negligible start.
    paths = zip(sample.instruments, roles.of_series["noise"], strict=True)
    freed = {one.name for one, path in paths if model.observes_exactly(one) and path not in roles.exact}
    noises = [{name: value for name, value in own.items() if name not in freed} for own in noises]
    usual = as_declared(model, "start") | {k: v for k, v in as_declared(model, "default").items() if v == v}
    usual |= roles.option_starts
    values = [usual | expand(model.entry_names(), guess) | dict(start) for guess in found]
    return [
        guess | _noise_starts(sample, roles.of_series["noise"], dict(own or noises[0]) | dict(start))
        for guess, own in zip(values, noises, strict=True)
    ]


def sample_of(model: Model, problem: Problem, days: np.ndarray, dt: float | str) -> Sample:
    times, names = np.cumsum([0.0, *year_steps(days, dt)]), model.factor_names()
    known = {names[i]: np.asarray(problem.known)[:, k] for k, i in enumerate(problem.known_factors)}
    return Sample(problem.instruments, problem.values, times, np.floor(days).astype("datetime64[D]"), known)


def has_data(problem: Problem) -> bool:
    """False if it can be seen that there are no quotes, or that the earlier stage has no factors to give."""
    if not is_plain(problem.values, problem.known):
        return True
    return bool(np.isfinite(problem.values).any() and (problem.known is None or np.isfinite(problem.known).all()))


def _from_data(
    roles: Roles, dt: float | str, start: Mapping[str, float], model: Model, problem: Problem, days: Array, used: Array
) -> np.ndarray:
    """[guess, entry], from the rows that are `used`."""
    values, known, days = jax.tree.map(lambda part: np.asarray(part)[used], (problem.values, problem.known, days))
    if not has_data(problem := dataclasses.replace(problem, values=values, known=known)):
        return np.full((1, len(roles.names)), np.nan)
    found = _guesses(model, sample_of(model, problem, days, dt), roles, start)
    return np.array([[guess.get(name, np.nan) for name in roles.names] for guess in found])


def _padded(guess: Callable[..., np.ndarray], size: int, *data: object) -> np.ndarray:
    rows = np.full((_MOST_GUESSES, size), np.nan)
    with contextlib.suppress(InputError):  # one lane's data must not stop the others. Its status will say
        found = guess(*jax.tree.map(np.asarray, data))[:_MOST_GUESSES]
        rows[: len(found)] = found
    return rows


def _usual(model: Model, size: int) -> np.ndarray:
    """Starts that need no data, for a traced model, in which it cannot be seen whether any value is missing."""
    row = np.full((1, size), np.nan)
    with contextlib.suppress(Exception), compat.eagerly():  # a model need not guess without data
        usual = flat(started(with_flat(model, row[0, : len(model.entry_names())])))
        row[0, : len(usual)] = usual
    return row


def stated_values(model: Model, roles: Roles, noise: Array | None, is_complete: bool) -> tuple[dict[str, Array], bool]:
    """The starts and the held values that need no data, by path; and whether any others must be guessed.

    With a `noise`, a model that `is_complete` starts just where it is.
    """
    exact = set(roles.exact) - set(roles.held) if noise is None or not noise.ndim else set()
    guesses = noise is None or not is_complete or bool(exact | (set(roles.freed) - set(roles.stated(model))))
    stated: dict[str, Array] = roles.stated(model) if guesses else roles.option_starts | entries(model)
    if noise is not None:
        xp, paths = namespace(noise := detached(noise)), roles.of_series["noise"]
        stated |= zip(paths, xp.broadcast_to(xp.maximum(noise, NOISE_FLOOR), len(paths)), strict=True)
    return {name: value for name, value in stated.items() if name not in exact} | roles.held, guesses


def guessed(model: Model, roles: Roles, dt: float | str, start: Mapping[str, float], data: tuple | None) -> Array:
    """[guess, entry] in natural units, from the `data` of `_from_data` if there are any to look at.

    The models' guesses are NumPy's work, so under `jit` or `vmap` they are one call to the host.
    """
    size, from_data = len(roles.names), functools.partial(_from_data, roles, dt, start)
    if data is None:
        return np.full((1, size), np.nan) if is_plain(model) else _usual(model, size)
    if is_plain(model, data):
        with compat.eagerly():
            return from_data(model, *data)
    shape = jax.ShapeDtypeStruct((_MOST_GUESSES, size), float)
    return jax.pure_callback(functools.partial(_padded, from_data, size), shape, model, *data, vmap_method="sequential")


def _located(space: Space, names: list[str], values: Array) -> tuple[Array, Array]:
    """The unconstrained vector and its counts of bounds, for values that must be complete and inside them.

    Where they are traced, and so cannot be refused, the vector is NaN instead.
    """
    xp = namespace(found := locate(space, values))
    (u, lower, upper), free = map(xp.asarray, found), np.array(space.free)
    outside = is_outside(values, lower, upper, np.isin(np.arange(len(names)), free))
    bounded = (xp.isfinite(lower).astype(int) + xp.isfinite(upper))[free]
    if xp is not np:
        return xp.where(outside.any(), np.nan, u), bounded
    if missing := [name for name, value in zip(names, values, strict=True) if not np.isfinite(value)]:
        raise InputError(f"There is no starting value for {listing(missing)}. Give the model one.")
    for i in np.flatnonzero(outside):
        raise InputError(f"{names[i]} is {values[i]:g}, but must lie between {lower[i]:g} and {upper[i]:g}.")
    if not np.isfinite(u).all():
        culprits = [names[i] for i, value in zip(space.free, u, strict=True) if not np.isfinite(value)]
        raise InputError(f"The search cannot start from these values of {listing(culprits)}. Is a volatility zero?")
    return u, bounded


def starts_of(space: Space, names: list[str], rows: Array, options: Options, strict: bool) -> tuple[Array, Array]:
    """The rows in unconstrained units, with NaN for any repeat, and then the scattered ones; and each entry's
    count of bounds.

    If `strict`, plain values that cannot be a start are refused. Otherwise they are NaN, and the status will say.
    """
    own: Array
    if strict and is_plain(rows):
        rows = np.array(list(dict.fromkeys(map(tuple, rows.tolist()))))
        with compat.eagerly():
            own, bounded = map(np.array, zip(*(_located(space, names, row) for row in rows), strict=True))
    else:
        own, bounded = jax.vmap(functools.partial(_located, space, names))(rows)
        own = jnp.where(jnp.tril((own == own[:, None]).all(axis=2), -1).any(axis=1)[:, None], jnp.nan, own)
    xp = namespace(own)
    usable = xp.isfinite(own).all(axis=1)
    centres = own[xp.argsort(~usable, stable=True)[np.arange(options.starts - 1) % xp.maximum(usable.sum(), 1)]]
    # An unbounded parameter's scale is its whole range, so it is moved less.
    moves = np.random.default_rng(options.seed).normal(0, _SCATTER, centres.shape) * xp.where(bounded[0] > 0, 1.0, 0.1)
    return xp.concatenate([own, centres + moves]), bounded[0]
