"""What an update has to say: its count of changes, its warnings, and the notes that stay with the fit."""

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.data import pace, quality
from termjax.data.arrivals import MISDATED, WAITING, Arrivals, Entry
from termjax.data.panel import Panel, market_columns, repeats_itself, traded_rows
from termjax.data.screening import SPIKE, UNITS, shown
from termjax.errors import InputError, counted, listing
from termjax.flags import worded
from termjax.instruments import Instrument
from termjax.instruments.instrument import is_future

_MOST = 6  # that one message names
_WHY = {
    UNITS: "as a slip of units",
    SPIKE: "as a spike that no other quote shares",
    MISDATED: "since the date looks mistyped",
}


class Change(NamedTuple):
    """Counts of what one update did. `late` values are for dates up to the fit's last."""

    dates: int = 0
    late: int = 0
    revised: int = 0
    series: int = 0
    left_out: int = 0
    contract: str = "bond"

    def __str__(self) -> str:
        others = {
            f"{counted(self.late, 'late value')} filled in": self.late,
            f"{counted(self.revised, 'value')} revised": self.revised,
            counted(self.series, f"new {self.contract}"): self.series,
            f"{counted(self.left_out, 'value')} left out": self.left_out,
        }
        return ", ".join([counted(self.dates, "new date"), *(text for text, count in others.items() if count)])


def change(old: Panel, before: Arrivals, new: Panel, after: Arrivals, revised: np.ndarray) -> Change:
    had, has = (panel.to_frame().reindex(new.dates, columns=new.names).notna() for panel in (old, new))
    dates = new._quoted_rows().dates.difference(old._quoted_rows().dates)
    late = (has & ~had)[new.dates <= old.dates[-1]].sum(axis=None)
    left_out = {entry[:3] for entry in after.doubted} - {entry[:3] for entry in before.doubted}
    counts = len(dates), int(late), int(revised.sum()), len(new.names) - len(old.names), len(left_out)
    return Change(*counts, _contract(new.instruments[len(old.names) :]))


def _contract(successors: Sequence[Instrument]) -> str:
    return "future" if any(map(is_future, successors)) else "bond"


def of_late(found: Change) -> list[str]:
    return [f"Filled in {counted(found.late, 'late value')}, on dates up to the fit's last."] if found.late else []


def of_unused(apart: Sequence[Instrument], older: Sequence[Instrument]) -> list[str]:
    """Of contracts whose errors would be `apart` from the others', and of those `older` than the estimation."""
    causes = {
        f"the new {_contract(apart)}s {listing(apart, _MOST)}, since each series of this fit has errors of its own "
        "size or persistence. Fit again with them. Where they share both, later ones join by themselves.": apart,
        f"{listing(older, _MOST)}, quoted within this fit's sample but not part of it. Fit again to use them.": older,
    }
    return [f"Not used: {text}" for text, bonds in causes.items() if bonds]


def _named(entries: Sequence[Entry], panel: Panel) -> str:
    instruments = dict(zip(panel.names, panel.instruments, strict=True))

    def named(entry: Entry) -> str:
        one = instruments[entry.series]
        expected = "" if entry.forecast is None else f", where {shown(entry.forecast, one)} was expected"
        return f"{entry.series} on {entry.date:%Y-%m-%d} ({shown(entry.value, one)}{expected})"

    return listing(map(named, entries[::-1]), _MOST)


def of_left_out(panel: Panel, arrivals: Arrivals, among: Container[pd.Timestamp] | None = None) -> list[str]:
    """The latest first. With `among`, those of these dates alone."""
    texts = []
    for reason, why in _WHY.items():
        if own := [one for one in arrivals.left_out if one.reason == reason and (among is None or one.date in among)]:
            texts.append(
                f"Left out {counted(len(own), 'value')}, {why}: {_named(own, panel)}. Send the right ones, or these "
                "again with `--accept`."
            )
    return texts


def bad_revision(panel: Panel, row: int, column: int, forecast: float | None) -> InputError:
    entry = Entry(panel.dates[row], panel.names[column], panel.values[row, column], None, forecast=forecast)
    return InputError(
        f"The revised {_named([entry], panel)} looks wrong, so nothing was changed. Check it, and its units. If it is "
        "right, add `--accept`."
    )


def _holes(panel: Panel, arrivals: Arrivals) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
    traded = panel.dates[traded_rows(panel)]
    usual = pace.usual_step(traded[traded <= arrivals.estimated_to])
    return [hole for hole in pace.holes(traded, usual) if hole[1] > arrivals.estimated_to]


def _of_holes(holes: Sequence[tuple[pd.Timestamp, pd.Timestamp]], arrivals: Arrivals) -> list[str]:
    spans = [f"{(end - start).days} days from {start:%Y-%m-%d} to {end:%Y-%m-%d}" for start, end in holes]
    steps = f" {counted(len(arrivals.blanks), 'empty row')} keep the fit's fixed step." * bool(arrivals.blanks)
    text = f"The quotes have a hole of {listing(spans, _MOST)}.{steps} Dates that are sent later will fill it."
    return [text] if holes else []


def _of_moves(moves: pd.DataFrame, panel: Panel) -> list[str]:
    largest = moves.sort_values("times", ascending=False, kind="stable")
    texts = (
        f"{date:%Y-%m-%d} ({panel.names[column]} by {shown(move, panel.instruments[column], True)}, {times:.0f} times "
        "the usual)"
        for date, column, move, times in largest.itertuples()
    )
    return [f"Unusually large moves are kept, on {listing(texts, _MOST)}."] if len(moves) else []


def _of_stale(old: Panel, new: Panel) -> list[str]:
    """A feed that has stopped repeats its last quotes."""
    is_stale = quality.flags(new.values, "stale")[new.dates > old.dates[-1]].any(axis=0)
    names = np.array(new.names)[is_stale & market_columns(new.instruments) & ~repeats_itself(new.instruments)]
    text = (
        f"Kept, though unchanged for {quality.STALE_RUN} quotes or more: {listing(names, _MOST)}. Check their source."
    )
    return [text] if len(names) else []


def on_record(panel: Panel, arrivals: Arrivals) -> tuple[str, ...]:
    found = of_left_out(panel, arrivals)
    if waiting := [entry for entry in arrivals.left_out if entry.reason == WAITING]:
        found.append(f"Not used until there are market quotes to go with them: {_named(waiting, panel)}.")
    if accepted := [entry for entry in arrivals.entries if entry.accepted]:
        found.append(f"Doubted, but accepted on request: {_named(accepted, panel)}.")
    return tuple(map(worded, found))


def notes(panel: Panel, arrivals: Arrivals, moves: pd.DataFrame) -> tuple[str, ...]:
    """They tell of all that has come since the estimation, whichever update brought it."""
    end = arrivals.estimated_to
    text = "Extended without estimating again: the estimates and their standard errors use the dates to "
    text += f"{end:%Y-%m-%d}."
    if late := sum(entry.row is not None and entry.row <= end and not entry.reason for entry in arrivals.entries):
        text += f" They do not use {counted(late, 'late value')} that filled gaps in those dates."
    return (text, *on_record(panel, arrivals), *_of_holes(_holes(panel, arrivals), arrivals), *_of_moves(moves, panel))


def warnings(
    old: Panel, before: Arrivals, new: Panel, after: Arrivals, moves: pd.DataFrame, sent: pd.DatetimeIndex
) -> list[str]:
    """Of this update alone, which was `sent` these dates."""
    fresh = [entry.date for entry in set(after.left_out) - set(before.left_out)]
    was_quoted = old.to_frame().reindex(moves.index, columns=new.names).notna().to_numpy()
    unseen = moves[~was_quoted[np.arange(len(moves)), moves["series"]]]
    holes = [hole for hole in _holes(new, after) if hole not in _holes(old, before)]
    left_out = of_left_out(new, after, {*sent, *fresh})
    return [*left_out, *_of_holes(holes, after), *_of_moves(unseen, new), *_of_stale(old, new)]
