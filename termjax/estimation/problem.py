"""A panel and the choices that define its likelihood, as a pytree that can be jitted over and stacked."""

import dataclasses
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from termjax.compiling import bucket, lengthened
from termjax.data.panel import Panel
from termjax.data.pytree import days_of
from termjax.errors import InputError, counted, listing
from termjax.estimation.slots import Slots
from termjax.filtering.state_space import Memory
from termjax.instruments import Instrument
from termjax.instruments.inputs import ByDate
from termjax.instruments.schedules import weekdays_between
from termjax.modelling import Model
from termjax.modelling.structure import shape_of
from termjax.tracing import is_plain, namespace


def checked_dt(dt: float | str) -> float | str:
    """ "business", "calendar", or a number of years, which may be written as a fraction such as "1/252"."""
    if isinstance(dt, str) and dt in ("business", "calendar"):
        return dt
    try:
        years = float(Fraction(dt) if isinstance(dt, str) and "/" in dt else dt)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        years = math.nan
    if not 0 < years < math.inf:
        raise InputError(f'dt must be "business", "calendar" or the years in a row, such as 1/252, not {dt!r}.')
    return years


def year_steps(dates: pd.DatetimeIndex | Array, dt: float | str) -> Array:
    """The years from each date to the next. The dates may also be days since 1970, plain or traced."""
    dt, days = checked_dt(dt), days_of(dates) if isinstance(dates, pd.DatetimeIndex) else dates
    if not isinstance(dt, str):
        return np.full(len(days) - 1, dt)
    whole = (xp := namespace(days)).floor(days).astype(int)
    return xp.maximum(weekdays_between(whole), 1) / 261 if dt == "business" else xp.diff(whole) / 365.25


State: TypeAlias = ArrayLike | Sequence[ArrayLike] | pd.Series | pd.DataFrame
Initial = str | tuple[Array, Array] | None

BURN_IN_YEARS = 1 / 8  # see `state_space`
# Years between empty dates. Next to none, so that the state stays where its prices are known to be finite.
PAUSE = 1e-6
ITERATED_FIRST = "iterated-first"  # the unscented filter, but for the first date, whose prior may be wide
PROJECTED = "projected"
NOT_PURE = "This function cannot be transformed by JAX. Use termjax.estimate or termjax.loglik, which can."


class Problem(eqx.Module):
    """Everything that the likelihood needs but the parameters.

    Attributes:
        values: the quotes [date, instrument], with NaN gaps.
        steps, step_index: the distinct steps in years, and which of them follows each date but the last.
        known, known_factors: an earlier stage's factors [date, factor] or None, and their places in the state.
        initial: "default", "stationary" or "given"; for the last, `first` is the mean and the covariance.
        memory: for errors that remember; None if they do not, or if the gaps are traced.
        dates: how many of the rows are the panel's own, if empty ones may follow them.
        spans: each of the `steps` over the one that the errors' persistence is stated for, unless that is any row's.
        slots: for series that take turns in the filter; None if none do, or if the gaps are traced. With them, `dated`
            has no schedules.
    """

    values: Array
    steps: Array
    step_index: Array
    dated: ByDate
    known: Array
    first: tuple[Array, Array] | None
    instruments: tuple[Instrument, ...] = eqx.field(static=True)
    known_factors: tuple[int, ...] = eqx.field(static=True)
    initial: str = eqx.field(static=True)
    method: str = eqx.field(static=True)
    memory: Memory | None = None
    dates: Array | None = None
    spans: Array | None = None
    slots: Slots | None = None

    def lengthened(self, rows: int | None = None, steps: int = 0) -> "Problem":
        """With empty dates up to so many `rows`, by default their `bucket`, and room for so many distinct `steps`."""
        dates = len(self.values)
        more = (rows or (bucket(dates) if dates > 1 else dates)) - dates

        def padded(part: Array, count: int, fill: float) -> Array:
            return namespace(part).pad(part, [(0, count)] + [(0, 0)] * (np.ndim(part) - 1), constant_values=fill)

        dated, known = lengthened((self.dated, self.known), dates + more)
        slots = self.slots
        if slots is not None:
            occupants, schedules = lengthened((slots.occupants, slots.schedules), dates + more)
            slots = dataclasses.replace(slots, occupants=occupants, schedules=schedules)
        return dataclasses.replace(
            self,
            slots=slots,
            values=padded(self.values, more, np.nan),
            steps=padded(self.steps, max(0, steps - len(self.steps)), BURN_IN_YEARS),
            spans=None if self.spans is None else padded(self.spans, max(0, steps - len(self.steps)), 1.0),
            step_index=padded(self.step_index, more, 0),
            dated=dated,
            known=known,
            memory=jax.tree.map(lambda places: padded(places, more, -1), self.memory),
            dates=np.array(dates),
        )


def require_panel(panel: Panel, traced: bool = False) -> None:
    """`traced` is whether the caller is pure, and so can take one under a transformation."""
    if not isinstance(panel, Panel):
        raise InputError("Expected a Panel. Build one with read_panel(path) or Panel.from_frame(frame, units=...).")
    if np.ndim(panel.values) != 2:
        raise InputError(
            "This Panel is a stack of several. Take one with jax.tree.map, or use them all under jax.vmap."
        )
    if not traced and not is_plain(panel.values, panel._inputs):
        raise InputError(NOT_PURE)
    if not len(panel):
        raise InputError("The panel has no dates. Check the file, and any `--from` and `--to`.")


def checked_state(model: Model, state: object) -> Float[Array, "*dates n"]:
    names = model.factor_names()
    try:
        array = jnp.asarray(state.to_numpy() if isinstance(state, pd.Series | pd.DataFrame) else state, jnp.float64)
    except (OverflowError, TypeError, ValueError):
        raise InputError(f"The state must be numbers, one for each of {listing(names)}, not {state!r}.") from None
    array = array.reshape(1) if array.ndim == 0 else array
    if array.shape[-1] != len(names) or array.ndim > 2:
        raise InputError(
            f"The state needs {counted(len(names), 'number')}, for {listing(names)}, but has the shape {array.shape}."
        )
    if is_plain(array) and not np.isfinite(array).all():
        raise InputError("The state must be finite.")
    if is_plain(array) and (np.asarray(array) < 0).any():
        lowest = np.asarray(array).reshape(-1, len(names)).min(axis=0)
        if roots := [names[i] for i in shape_of(model, "physical").floored if lowest[i] < 0]:
            raise InputError(
                f"The square-root factors {listing(roots)} cannot be negative. The state is {listing(names)}."
            )
    return array


def checked_initial(initial: Initial, size: int) -> tuple[Array, Array] | None:
    if initial is None or isinstance(initial, str):
        if initial not in (None, "default", "stationary"):
            raise InputError(f'initial must be "stationary", (mean, covariance) or left out, not {initial!r}.')
        return None
    wrong = InputError(
        f"initial=(mean, covariance) needs shapes {(size,)} and {(size, size)}, for the factors to filter."
    )
    try:
        mean, covariance = (jnp.asarray(part, dtype=jnp.float64) for part in initial)
    except (OverflowError, TypeError, ValueError):
        raise wrong from None
    if (mean.shape, covariance.shape) != ((size,), (size, size)):
        raise wrong
    if is_plain(covariance):
        matrix = np.asarray(covariance)
        scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
        sound = np.isfinite(matrix).all() and scale.all() and np.allclose(matrix / scale, matrix.T / scale)
        if not sound or np.linalg.eigvalsh(matrix / scale)[0] <= 0:
            raise InputError("The initial covariance must be symmetric and positive definite.")
    return mean, covariance
