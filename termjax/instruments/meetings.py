"""A central bank's meetings, as an input by date: each date has the calendar that was known on it.

A calendar is one row of numbers, all of them days: its own since 1970, the usual spacing, the last meeting that was
listed, the latest unscheduled decision or NaN, and the decisions around it. Beyond those, meetings follow
at the usual spacing for ever.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.errors import InputError
from termjax.tracing import namespace

MOST_A_YEAR = 15
_PAST, _KEPT = 2, 44  # decisions in a calendar: five years of eight
_DAY, _SPACING, _LAST, _UNSCHEDULED, _FIRST = range(5)
COLUMNS = ("day", "spacing", "last_listed", "last_unscheduled", *(f"decision_{i + 1 - _PAST}" for i in range(_KEPT)))
_USUAL_SPACING = 46  # days, for a list of one meeting
_RECENT = 16  # gaps, from which the usual spacing comes
_LONGEST_GAP = 2.5  # usual spacings


def _shown(day: float) -> str:
    return str(np.datetime64(int(day), "D"))


def _ends_too_soon(last: float, day: float) -> InputError:
    return InputError(
        f"The list of meetings ends on {_shown(last)}, and the quotes go on to {_shown(day)}. Add the meetings after "
        f"{_shown(last)} to `--meetings`, up to one that is still to come, or give `--to {_shown(last)}`."
    )


def _require_covering(decisions: np.ndarray, days: np.ndarray) -> None:
    first, last, gaps = days.min(), days.max(), np.diff(decisions)
    longest = _LONGEST_GAP * (np.median(gaps) if len(gaps) else _USUAL_SPACING)
    for start in decisions[:-MOST_A_YEAR][decisions[MOST_A_YEAR:] - decisions[:-MOST_A_YEAR] < 365]:
        raise InputError(
            f"The list has over {MOST_A_YEAR} meetings in the year from {_shown(start)}. Keep one bank's, and of each "
            "meeting only the day of its decision."
        )
    if decisions[-1] < last:
        raise _ends_too_soon(decisions[-1], last)
    if decisions[0] - first > longest / 2:
        raise InputError(
            f"The list of meetings starts on {_shown(decisions[0])}, and the quotes on {_shown(first)}. Add the "
            f"meetings between those to `--meetings`, or give `--from {_shown(decisions[0])}`."
        )
    for gap in np.flatnonzero((gaps > longest) & (decisions[1:] > first) & (decisions[:-1] < last)):
        raise InputError(
            f"The list has no meeting between {_shown(decisions[gap])} and {_shown(decisions[gap + 1])}. Add those "
            "that were held to `--meetings`."
        )


def calendars(decisions: np.ndarray, days: np.ndarray, unscheduled: np.ndarray | None = None) -> np.ndarray:
    """By [date, column], from ascending days since 1970. No date knows of an `unscheduled` decision before it comes."""
    _require_covering(decisions, days)
    gaps = np.diff(decisions)
    gaps = gaps[gaps <= _LONGEST_GAP * np.median(gaps)][-_RECENT:] if len(gaps) else np.array([_USUAL_SPACING])
    spacing = np.round(gaps.mean())
    earlier, later = (spacing * np.arange(1, count + 1) for count in (_PAST + 2, _KEPT))
    scheduled = np.concatenate([decisions[0] - earlier[::-1], decisions, decisions[-1] + later])
    surprises = np.setdiff1d([] if unscheduled is None else unscheduled, decisions)
    passed, around = np.searchsorted(surprises, days, side="right"), np.zeros((len(days), _KEPT))
    for count in np.unique(passed):
        known, rows = np.union1d(scheduled, surprises[:count]), passed == count
        around[rows] = known[np.searchsorted(known, days[rows], side="right")[:, None] + np.arange(_KEPT) - _PAST]
    latest = np.minimum(decisions[-1], around[:, -1]), np.append(np.nan, surprises)[passed]
    return np.column_stack([days, np.full(len(days), spacing), *latest, around])


def on_days(entries: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The same calendars [..., column], seen from later days."""
    xp = namespace(entries, days)
    return xp.where(np.arange(len(COLUMNS)) == _DAY, xp.floor(xp.asarray(days))[..., None], entries)


def days_in(entries: np.ndarray) -> np.ndarray:
    return entries[..., _DAY]


def spacing_in(entries: np.ndarray) -> np.ndarray:
    return entries[..., _SPACING]


def last_listed(entries: np.ndarray) -> np.ndarray:
    return entries[..., _LAST]


def listed_in(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scheduled decisions and the unscheduled ones that these calendars were made from, as far as they tell."""
    days, decisions = days_in(entries)[:, None], entries[:, _FIRST:]
    is_listed = decisions <= last_listed(entries)[:, None]
    is_foreseen = (decisions > days) | ((decisions <= days[0]) & ~np.isin(decisions, entries[:, _UNSCHEDULED]))
    scheduled = np.unique(decisions[is_listed & is_foreseen])
    return scheduled, np.setdiff1d(decisions[is_listed], scheduled)


def surprises_in(entries: np.ndarray) -> pd.Series:
    """One for each unscheduled decision, by day since 1970."""
    return pd.Series(1.0, listed_in(entries)[1].astype(int))


def carried(old: np.ndarray, new: np.ndarray | None, days: np.ndarray) -> np.ndarray:
    """Calendars for these days. From its first day on, the `new` list replaces the `old`."""
    scheduled, unscheduled = listed_in(old)
    if new is not None:
        (later, surprises), change = listed_in(new), min(scheduled[-1], days_in(new)[0])
        scheduled = np.append(scheduled[scheduled <= change], later[later > change])
        unscheduled = np.union1d(unscheduled, surprises)
    return calendars(scheduled, days, unscheduled)


def decisions_in(calendar: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The days from one calendar's own to each of these decisions. JAX may be tracing either."""
    xp = namespace(calendar, numbers)
    beyond = xp.maximum(numbers - (_KEPT - 1), 0)
    return xp.asarray(calendar)[_FIRST + numbers - beyond] + beyond * calendar[_SPACING] - calendar[_DAY]


def latest_in(calendar: np.ndarray, ahead: np.ndarray | float) -> np.ndarray:
    """The number of the last decision on or before the day that is so many `ahead`."""
    xp, day = namespace(calendar, ahead), calendar[_DAY] + ahead
    beyond = xp.maximum((day - calendar[-1]) // calendar[_SPACING], 0).astype(int)
    return xp.maximum(xp.sum(calendar[_FIRST:] <= day) - 1, 0) + beyond


class Passage(NamedTuple):
    """Steps through time: the calendar at the end of each, and its length in days."""

    calendars: np.ndarray
    days: np.ndarray


def passage_along(entries: np.ndarray | None) -> Passage | None:
    """From each date of a panel to the next."""
    return None if entries is None else Passage(entries[1:], days_in(entries)[1:] - days_in(entries)[:-1])
