"""What a panel may hold by date beside its quotes. A new input is a row of `INPUTS`, and the pricing that reads it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.instruments.instrument import Instrument, schedules_of
from termjax.instruments.known_curves import TENORS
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
    """

    label: str
    format: int
    columns: tuple[str, ...] = ()
    parameter: str | None = None
    as_parameter: Callable[[np.ndarray], np.ndarray] = lambda entry: entry
    is_valid: Callable[[np.ndarray], np.ndarray] | None = None
    rule: str = ""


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
}


class ByDate(NamedTuple):
    """What pricing needs of each date. It is data, so other dates of the same number need no new compilation.

    Attributes:
        schedules: what each class of instruments needs, in the order in which the classes first appear.
    """

    schedules: tuple
    inputs: Inputs


def by_date(instruments: Sequence[Instrument], dates: pd.DatetimeIndex | None = None, **inputs: np.ndarray) -> ByDate:
    return ByDate(schedules_of(instruments, dates), inputs)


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
