"""The record of what has reached a fit since it was estimated.

With the fit's panel it gives back every value as it was sent, so an update depends on what has been sent, and not on
the order. Most later quotes stand in the panel on their own date, and need no entry.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from termjax.data.panel import Panel

MISDATED, WAITING = "date", "waiting"  # reasons to leave a value out, beside those of `screening`

Cell = tuple[pd.Timestamp, str]  # a date and a series


class Entry(NamedTuple):
    """A value that filled a gap in the estimation's sample, stands on a later row, was accepted, or is left out.

    Attributes:
        row: the date of its row in the panel, if it has one.
        reason: why it is left out, if it is.
        forecast: what was expected in its place.
    """

    date: pd.Timestamp
    series: str
    value: float
    row: pd.Timestamp | None
    accepted: bool = False
    reason: str = ""
    forecast: float | None = None


def _text(value: object) -> object:
    if not isinstance(value, pd.Timestamp):
        return value
    return value.date().isoformat() if value == value.normalize() else value.isoformat()


@dataclasses.dataclass(frozen=True)
class Arrivals:
    """`blanks` are the empty rows that keep a fixed step across a hole. `notes` are those of the fit's that tell of
    these arrivals, which the next update replaces.
    """

    estimated_to: pd.Timestamp
    entries: tuple[Entry, ...] = ()
    blanks: tuple[pd.Timestamp, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def left_out(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.reason]

    @property
    def doubted(self) -> list[Entry]:
        return [entry for entry in self.left_out if entry.reason != WAITING]

    def apart(self, panel: Panel) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The quotes of the estimation's sample; and all that have come since, each on its own date."""
        frame = panel.to_frame().drop(list(self.blanks))
        placed = [(entry.row, entry.series) for entry in self.entries if entry.row is not None]
        frame = frame.mask(marked(frame, placed))
        frame = frame[frame.notna().any(axis=1) | ~frame.index.isin([row for row, _ in placed])]
        sample, since = frame[frame.index <= self.estimated_to], frame[frame.index > self.estimated_to]
        dates = since.index.union(pd.DatetimeIndex([entry.date for entry in self.entries]).unique())
        values = np.array(since.reindex(dates))
        rows, columns = _positions(dates, frame.columns, [(entry.date, entry.series) for entry in self.entries])
        values[rows, columns] = [entry.value for entry in self.entries]
        return sample, pd.DataFrame(values, dates, frame.columns)

    def after_refit(self, panel: Panel) -> Self | None:
        """All that is in the panel is now the sample. What was left out stays on record."""
        kept = tuple(entry for entry in self.left_out if entry.series in panel.names)
        return type(self)(panel.dates[-1], kept, self.blanks) if kept or self.blanks else None

    def as_json(self) -> dict[str, object]:
        entries = [{key: _text(value) for key, value in entry._asdict().items()} for entry in self.entries]
        blanks = list(map(_text, self.blanks))
        return {"estimated_to": _text(self.estimated_to), "entries": entries, "blanks": blanks, "notes": self.notes}

    @classmethod
    def from_json(cls, saved: Mapping) -> Self:
        entries = tuple(
            Entry(**entry | {"date": pd.Timestamp(entry["date"]), "row": entry["row"] and pd.Timestamp(entry["row"])})
            for entry in saved["entries"]
        )
        blanks = tuple(map(pd.Timestamp, saved["blanks"]))
        return cls(pd.Timestamp(saved["estimated_to"]), entries, blanks, tuple(saved["notes"]))


def _positions(dates: pd.Index, names: pd.Index, cells: list[Cell]) -> tuple[np.ndarray, np.ndarray]:
    rows = dates.get_indexer(pd.DatetimeIndex([date for date, _ in cells]))
    return rows, names.get_indexer([name for _, name in cells])


def marked(frame: pd.DataFrame, cells: list[Cell]) -> np.ndarray:
    """Which of the frame's cells are among these."""
    (rows, columns), found = _positions(frame.index, frame.columns, cells), np.zeros(frame.shape, bool)
    inside = (rows >= 0) & (columns >= 0)
    found[rows[inside], columns[inside]] = True
    return found


def cells_of(frame: pd.DataFrame, mask: np.ndarray | pd.DataFrame) -> list[Cell]:
    rows, columns = np.nonzero(np.asarray(mask))
    return list(zip(frame.index[rows], frame.columns[columns], strict=True))
