"""Futures on an overnight rate: their periods, and the fixings so far.

A one-month contract settles on the mean of the fixings over its calendar month. A three-month one compounds them from
its month's third Wednesday to the one three months on. Neither end moves off a holiday: a day without a fixing takes
the one before, so the series of fixings is its own calendar.

As an input by date, the fixings are one row of numbers: the date's own day since 1970, and then each day's fixing from
that day back, with NaN where there is none.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from termjax.errors import InputError, counted
from termjax.instruments.schedules import DAY, MONTH, as_days

AVERAGED, COMPOUNDED = FUTURES = ("future1M", "future3M")
YEAR = 365.0  # days
#: The fewest and the most days of a three-month period.
SHORTEST, LONGEST = 84, 98
_LONGEST_HOLIDAY = 6  # days that one fixing may serve
_SHORT_HOLIDAY, _LEVEL = 2, 5e-4  # weekdays; and how far the fixing may move over a longer one
_WINDOW = LONGEST + _LONGEST_HOLIDAY
COLUMNS = ("day", *(f"back_{days}" for days in range(_WINDOW)))
REMEDY = "Give a file of the fixings beside the quotes, such as FRED's DFF or SOFR; or use Panel.with_fixings."
_CONTRACT_MONTH = re.compile(r"((?:19|2[01])\d\d)-(0?[1-9]|1[0-2])")


class Named(Protocol):
    """An instrument that is a future."""

    @property
    def kind(self) -> str: ...
    @property
    def tenor(self) -> str: ...
    @property
    def day_count(self) -> float: ...


def standard_month(kind: str, text: str) -> str:
    if not (match := _CONTRACT_MONTH.fullmatch(text)):
        raise InputError(f"Cannot read {text[:40]!r} as a future's month. Write it as in {kind}_2024-06.")
    return f"{match[1]}-{int(match[2]):02d}"


def period_of(kind: str, month: str) -> tuple[int, int]:
    """Its first day and the day after its last, since 1970."""
    first = np.datetime64(month, "M")
    ends = np.array([first, first + (1 if kind == AVERAGED else 3) * MONTH]).astype("M8[D]")
    ends = ends if kind == AVERAGED else np.busday_offset(ends, 2, roll="forward", weekmask="Wed")
    return int(ends[0].astype(int)), int(ends[1].astype(int))


def periods_of(contracts: Sequence[Named]) -> tuple[np.ndarray, np.ndarray]:
    first, after = np.array([period_of(contract.kind, contract.tenor) for contract in contracts]).reshape(-1, 2).T
    return first, after


def windows(fixings: pd.Series, days: np.ndarray) -> np.ndarray:
    """By [date, column], from fixings by day since 1970."""
    wanted = days[:, None] - np.arange(_WINDOW)
    return np.column_stack([days, fixings.reindex(wanted.ravel()).to_numpy(float).reshape(wanted.shape)])


def series_in(entries: np.ndarray) -> pd.Series:
    """All the fixings that these windows hold, by day since 1970. A later window overrules an earlier."""
    days = (entries[:, :1] - np.arange(_WINDOW)).astype(int)
    fixings = pd.Series(entries[:, 1:].ravel(), days.ravel()).dropna()
    return fixings[~fixings.index.duplicated(keep="last")].sort_index()


def carried(old: np.ndarray, new: np.ndarray | None, days: np.ndarray) -> np.ndarray:
    return windows(series_in(old if new is None else np.concatenate([old, new])), days)


class Elapsed(NamedTuple):
    """The days of a period before each pricing date, by [date, day back], where yesterday comes first.

    Attributes:
        rates: the fixing that serves each day, or NaN.
        ages: how many days old that fixing is.
    """

    rates: np.ndarray
    ages: np.ndarray

    @classmethod
    def of(cls, entries: np.ndarray, days: np.ndarray) -> "Elapsed":
        back = np.arange(1, _WINDOW)
        places = back - (days - entries[:, 0].astype(int))[:, None]  # in a window of an earlier day, as forecasts have
        known = np.where(places >= 0, np.take_along_axis(entries[:, 1:], places.clip(0, _WINDOW - 1), 1), np.nan)
        serving = np.minimum.accumulate(np.where(np.isnan(known), 2 * _WINDOW, back)[:, ::-1], axis=1)[:, ::-1]
        rates, ages = np.take_along_axis(known, (serving - 1).clip(max=_WINDOW - 2), 1), serving - back
        # Where no later fixing shows that they were holidays, only one weekday may lack its own.
        today, latest = days.astype("M8[D]"), serving[:, 0]
        is_late = (np.busday_count(today - (latest - 1) * DAY, today) > 1) & ~(
            (entries[:, 0] == days) & ~np.isnan(entries[:, 1])
        )
        is_missing = (ages >= _LONGEST_HOLIDAY) | (is_late[:, None] & (back < latest[:, None]))
        # Nor is it a holiday where the rate moved unseen.
        following = np.maximum.accumulate(np.where(np.isnan(known), 1, back), axis=1)
        weekdays = np.busday_count(today[:, None] - (serving - 1) * DAY, today[:, None] - following * DAY)
        is_missing |= (
            (weekdays > _SHORT_HOLIDAY)
            & (abs(np.take_along_axis(known, following - 1, 1) - rates) > _LEVEL)
            & (ages > 0)
        )
        return cls(np.where(is_missing, np.nan, rates), ages)

    def accrued(self, kind: str, day_count: float) -> np.ndarray:
        """By [date, days elapsed]: the sum of the fixings, or the logarithm of their growth."""
        if kind == AVERAGED:
            return np.pad(self.rates.cumsum(axis=1), ((0, 0), (1, 0)))
        # A fixing earns simple interest until the next. One that comes before the period earns it from the start.
        daily, columns = self.rates * day_count / YEAR, np.arange(_WINDOW - 1)
        is_last = np.pad(self.ages[:, :-1] == 0, ((0, 0), (1, 0)), constant_values=True)
        run = columns - np.maximum.accumulate(np.where(is_last, columns, 0), axis=1)
        growth = np.log1p(daily * (run + 1)) - np.log1p(daily * run)
        return np.pad(growth.cumsum(axis=1), ((0, 0), (1, 0)))


class Periods(NamedTuple):
    """By [date, contract], in days from the date.

    Attributes:
        starts, ends: of what is left of the period.
        lengths: of the whole period.
        accrued: as `Elapsed.accrued` gives it. It is NaN where there is no price.
    """

    starts: np.ndarray
    ends: np.ndarray
    lengths: np.ndarray
    accrued: np.ndarray


#: Its one key is the years that the curves must reach, since those are fixed when a price is compiled.
Schedule = dict[int, Periods]


def _with_horizon(periods: Periods) -> Schedule:
    is_priced = ~np.isnan(periods.accrued)
    starts, ends = np.where(is_priced, periods.starts, 0), np.where(is_priced, periods.ends, 1)
    return {2 ** math.ceil(math.log2(max(ends.max() / YEAR, 2))): periods._replace(starts=starts, ends=ends)}


def schedule_of(contracts: Sequence[Named], dates: pd.DatetimeIndex, fixings: np.ndarray | None) -> Schedule:
    """For contracts of one kind and day count. The `fixings` are a window for each date, or one for all."""
    days, (first, after) = as_days(dates).astype(int), periods_of(contracts)
    starts, ends = first - days[:, None], after - days[:, None]
    accrued = np.where(starts >= 0, 0.0, np.nan)
    if fixings is not None and (running := (starts < 0) & (ends > 0)).any():
        elapsed = Elapsed.of(np.broadcast_to(fixings, (len(days), len(COLUMNS))), days)
        so_far = elapsed.accrued(contracts[0].kind, contracts[0].day_count)
        accrued[running] = so_far[np.nonzero(running)[0], -starts[running]]
    return _with_horizon(Periods(starts.clip(min=0), ends, np.broadcast_to(after - first, ends.shape), accrued))


def in_slots(schedule: Schedule, occupants: np.ndarray) -> Schedule:
    """By [date, slot], where the `occupants` are the contracts' positions, or -1 for an empty slot."""
    (periods,) = schedule.values()
    taken = Periods._make(np.take_along_axis(part, occupants.clip(min=0), axis=1) for part in periods)
    return _with_horizon(taken._replace(accrued=np.where(occupants < 0, np.nan, taken.accrued)))


def unpriced(contracts: Sequence[Named], dates: pd.DatetimeIndex, fixings: np.ndarray | None) -> np.ndarray:
    """By [date, contract]: whether the period has ended, or lacks the fixings of some elapsed day."""
    (periods,) = schedule_of(contracts, dates, fixings).values()  # which days are lacking does not depend on the kind
    return np.isnan(periods.accrued)


def why_unpriced(
    contracts: Sequence[Named], dates: pd.DatetimeIndex, fixings: np.ndarray | None, cells: np.ndarray
) -> str:
    """What the first of these [date, contract] lacks, and how many others there are."""
    row, column = np.argwhere(cells)[0]
    contract, day = contracts[column], as_days(dates)[row]
    first, after = np.array(period_of(contract.kind, contract.tenor), "M8[D]")
    others = f" So with {counted(cells.sum() - 1, 'other quote')}." * bool(cells.sum() > 1)
    if day >= after:
        return f"{contract} has no price on {day}, since its period ended on {after - DAY}.{others}"
    missing = np.arange(first, day)
    if fixings is not None:
        window = np.broadcast_to(fixings, (len(dates), len(COLUMNS)))[[row]]
        missing = missing[np.isnan(Elapsed.of(window, day[None].astype(int)).rates[0, : len(missing)][::-1])]
    span = f"of {missing[0]}" if len(missing) == 1 else f"from {missing[0]} to {missing[-1]}"
    return f"On {day}, {contract} needs the overnight fixings {span}, which are missing.{others}"
