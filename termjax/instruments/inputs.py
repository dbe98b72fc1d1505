"""What a panel may hold by date beside its quotes. A new input is a row of `INPUTS`, and the pricing that reads it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.instruments import futures, meetings
from termjax.instruments.instrument import Instrument, schedules_of
from termjax.instruments.known_curves import TENORS
from termjax.instruments.schedules import as_days
from termjax.tracing import namespace

Inputs = Mapping[str, np.ndarray]  # by name, each with one leading entry a date


class Input(NamedTuple):
    """A row of `INPUTS`.

    Attributes:
        label: its name in a message.
        format: the first of the saved formats that holds it.
        columns: its columns in a saved fit, if it is more than one number a date.
        parameter: the one that it replaces. A model without that parameter ignores it.
        as_parameter: from one date's entry to the parameter's value, at which a model alone prices as on that date.
        is_valid, rule: which values it may have, as a test and in words.
        carried: for one whose entries are each a view of one series: from a fit's entries and any new ones to those of
            some days.
        history: for such a one, what its entries say of the past, by day since 1970.
    """

    label: str
    format: int
    columns: tuple[str, ...] = ()
    parameter: str | None = None
    as_parameter: Callable[[np.ndarray], np.ndarray] = lambda entry: entry
    is_valid: Callable[[np.ndarray], np.ndarray] | None = None
    rule: str = ""
    carried: Callable[[np.ndarray, np.ndarray | None, np.ndarray], np.ndarray] | None = None
    history: Callable[[np.ndarray], pd.Series] | None = None


#: In the order of a saved fit's columns. The loss rate serves CDS alone, so it replaces no parameter.
INPUTS = {
    "loss": Input(
        "loss rate",
        1,
        is_valid=lambda loss: (loss > 0) & (loss <= 1),
        rule="a fraction above 0 and at most 1, such as 0.6",
    ),
    "lower_bound": Input(
        "lower bound", 3, parameter="lower_bound", is_valid=np.isfinite, rule="a finite rate, in decimals"
    ),
    "curve": Input(
        "discount curve",
        4,
        columns=tuple(f"curve.zero_{tenor}" for tenor in TENORS),
        parameter="flat_rate",
        as_parameter=lambda zeros: zeros[TENORS.index("5Y")],
    ),
    "fixings": Input(
        "overnight fixing",
        5,
        tuple(f"fixings.{name}" for name in futures.COLUMNS),
        carried=futures.carried,
        history=futures.series_in,
    ),
    "meetings": Input(
        "list of meetings",
        5,
        tuple(f"meetings.{name}" for name in meetings.COLUMNS),
        carried=meetings.carried,
        history=meetings.surprises_in,
    ),
}


class ByDate(NamedTuple):
    """What pricing needs of each date. It is data, so other dates of the same number need no new compilation.

    Attributes:
        schedules: what each of the `families` of instruments needs.
    """

    schedules: tuple
    inputs: Inputs


def by_date(instruments: Sequence[Instrument], dates: pd.DatetimeIndex | None = None, **inputs: np.ndarray) -> ByDate:
    """The `inputs` may be those of earlier dates, as in a forecast."""
    return ByDate(schedules_of(instruments, dates, inputs.get("fixings")), seen_from(inputs, dates))


def seen_from(inputs: Inputs, dates: pd.DatetimeIndex | None) -> Inputs:
    """With any calendar of meetings counted from these dates."""
    if "meetings" not in inputs or dates is None:
        return inputs
    return {**inputs, "meetings": meetings.on_days(inputs["meetings"], as_days(dates).astype(float))}


def as_table(names: Sequence[str], quotes: np.ndarray, inputs: Inputs) -> tuple[list[str], np.ndarray]:
    """The header and the values of one table by date, with the inputs after the quotes."""
    beside = [column for name in inputs for column in INPUTS[name].columns or [name]]
    return [*names, *beside], namespace(quotes, inputs).column_stack([quotes, *inputs.values()])


def from_table(table: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The inputs of these names, from the last columns of `as_table`."""
    inputs = {}
    for name in reversed(names):
        width = len(INPUTS[name].columns)
        inputs[name] = table[:, -width:] if width else table[:, -1]
        table = table[:, : -max(width, 1)]
    return inputs
