"""A panel as a JAX pytree. Its dates are a leaf too, so that other dates of the same number compile nothing."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax import compat
from termjax._runtime import with_jax
from termjax.errors import InputError
from termjax.instruments import Instrument
from termjax.instruments.inputs import Inputs
from termjax.instruments.schedules import as_days, weekdays_between
from termjax.tracing import detached, is_plain

USUAL_STEPS = 32
_DAY = 86_400_000_000  # microseconds


class Leaves(NamedTuple):
    """`days` count from 1970, as floats since `jax.grad` takes no integers. The last two are as in `ByDate`."""

    values: np.ndarray
    days: np.ndarray
    inputs: Inputs
    schedules: tuple


@dataclasses.dataclass(frozen=True)
class Labels:
    """What is not a leaf.

    Attributes:
        steps: at least as many as there are distinct steps between the dates. It is the same for nearly all calendars.
        dates: those of a gradient, whose own `days` are zero. They are dropped on entering a trace, where compiled code
            would hand them on to other panels.
    """

    instruments: tuple[Instrument, ...]
    steps: int
    dates: pd.DatetimeIndex | None = dataclasses.field(compare=False, repr=False)


def days_of(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.to_numpy("datetime64[us]").astype(np.int64) / _DAY


def dates_from(days: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(days * _DAY).astype("datetime64[us]"), name="date")


def labels_of(instruments: tuple[Instrument, ...], dates: pd.DatetimeIndex) -> Labels:
    days = as_days(dates).astype(int)
    distinct = max(len(set(np.diff(days))), len(set(weekdays_between(days))))
    return Labels(instruments, USUAL_STEPS if distinct <= USUAL_STEPS else len(days), dates)


def dates_of(days: np.ndarray, labels: Labels) -> pd.DatetimeIndex:
    """The dates of a panel that JAX has put together. A stack has them only if all its panels share them."""
    if not is_plain(days := detached(days)):
        raise InputError(
            "This panel is an argument of jit or vmap, so its dates are not known. Select or resample it outside, or "
            "pass only its values and use panel.with_values."
        )
    rows = np.asarray(days, float).reshape(-1, np.shape(days)[-1])
    if not rows.any() and labels.dates is not None:
        return labels.dates
    if (rows != rows[0]).any() or (np.diff(rows[0]) <= 0).any():
        raise InputError(
            "This panel has no dates of its own: it is a stack of several, or a derivative that was taken under jit. "
            "To label its values, use panel.with_values(...) of a panel that has them."
        )
    return dates_from(rows[0])


def _register(cls: type, parts: Callable, assembled: Callable, jax: ModuleType) -> None:
    keys = [jax.tree_util.GetAttrKey(name) for name in Leaves._fields]

    def flatten(panel: object) -> tuple[Leaves, Labels]:
        with compat.eagerly():  # the panel keeps its schedules, so no trace that is under way may enter them
            return parts(panel)

    def with_keys(panel: object) -> tuple[list[tuple], Labels]:
        leaves, labels = flatten(panel)
        return list(zip(keys, leaves, strict=True)), labels

    def unflatten(labels: Labels, children: Iterable) -> object:
        leaves = Leaves(*children)
        return assembled(leaves, labels if is_plain(leaves.days) else dataclasses.replace(labels, dates=None))

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)


def register(cls: type, parts: Callable[..., tuple[Leaves, Labels]], assembled: Callable) -> None:
    """Now if JAX has been imported, and otherwise as soon as it is. Reading a file must not wait for it."""
    with_jax(functools.partial(_register, cls, parts, assembled))
