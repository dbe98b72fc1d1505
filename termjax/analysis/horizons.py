"""The dates after one of a panel's: so many rows on, or a tenor on. They depend on no later row."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from termjax.data.panel import Date
from termjax.errors import InputError, checked_count
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate
from termjax.instruments.schedules import as_days, is_tenor, years_of

Steps: TypeAlias = int | Date | Iterable[Date]

MOST_DATES = 20_000
_WHOLE_ROWS = 0.15  # a tenor that is this near to a whole number of rows is that many


def up_to(dates: pd.DatetimeIndex, row: int) -> pd.DatetimeIndex:
    """Those that tell a panel's pace at this row, which takes two."""
    return dates[: max(row % len(dates) + 1, 2)]


def _ends_months(dates: pd.DatetimeIndex) -> bool:
    return bool(np.mean(dates.days_in_month - dates.day < 5) > 0.9)


def months_later(dates: pd.DatetimeIndex, row: int, months: int) -> pd.Timestamp:
    """A panel of month ends keeps to them."""
    later = dates[row] + pd.DateOffset(months=months)
    return later + pd.offsets.MonthEnd(0) if dates[row].is_month_end or _ends_months(up_to(dates, row)) else later


def following_dates(dates: pd.DatetimeIndex, count: int, row: int = -1) -> pd.DatetimeIndex:
    """The next dates at the panel's own pace: weekdays, days, whole months, or its usual gap."""
    past, last = up_to(dates, row), dates[row]
    gap = float(np.median(np.diff(as_days(past)).astype(int)))
    months = round(gap / 30.44)
    if gap < 2:
        step = pd.offsets.Day() if np.mean(past.day_of_week >= 5) > 0.2 else pd.offsets.BDay()
    elif not months or abs(gap - 30.44 * months) > 2.2:
        step = pd.offsets.Day(round(gap))
    elif _ends_months(past):
        step, last = pd.offsets.MonthEnd(months), last + pd.offsets.MonthEnd(0)
    else:
        step = pd.DateOffset(months=months)
    return pd.DatetimeIndex([last + k * step for k in range(1, count + 1)])


def _after(dates: pd.DatetimeIndex, row: int, tenor: str) -> pd.Timestamp:
    years = years_of(tenor)
    if tenor[-1] in "MYmy" and abs(12 * years - round(12 * years)) < 1e-9:
        return months_later(dates, row, round(12 * years))
    return dates[row] + pd.Timedelta(days=max(round(365 * years), 1))


def horizons(dates: pd.DatetimeIndex, dt: float | str, row: int, steps: Steps) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The dates of a forecast from this row, and the model's years to each."""
    origin = dates[[row]]
    if isinstance(steps, int | float | np.number):
        if (count := checked_count(steps, "steps")) > MOST_DATES:
            raise InputError(f"steps can be {MOST_DATES:,} at most. For a long horizon, pass a few dates instead.")
        later = following_dates(dates, count, row)
        return later.rename("date"), np.cumsum(year_steps(origin.append(later), dt))
    try:
        asked = list(steps) if isinstance(steps, Iterable) and not isinstance(steps, str) else [steps]
        later = pd.DatetimeIndex([_after(dates, row, str(item)) if is_tenor(item) else item for item in asked])
    except InputError:
        raise
    except (OverflowError, TypeError, ValueError):
        raise InputError(f"steps is a number of rows ahead, or a list of dates or tenors, not {steps!r}.") from None
    path = origin.append(later.tz_localize(None))
    if not len(later) or not (path.is_monotonic_increasing and path.is_unique):
        raise InputError(f"The forecast's dates must be distinct, ascending, and after {origin[0]:%Y-%m-%d}.")
    if isinstance(dt, str) and any(map(is_tenor, asked)):  # each on its own, since a weekend would count as a step
        return path[1:].rename("date"), np.array([year_steps(path[[0, i + 1]], dt)[0] for i in range(len(later))])
    if isinstance(dt, str):
        return path[1:].rename("date"), np.cumsum(year_steps(path, dt))
    # A step a row says nothing of dates that skip rows, so time runs at the panel's average pace.
    past = up_to(dates, row)
    rows = ((path[1:] - origin[0]) / (past[-1] - past[0])).to_numpy() * (len(past) - 1)
    is_whole = (
        np.array([is_tenor(item) and str(item)[-1] not in "Dd" for item in asked])
        & (np.abs(rows - rows.round()) < _WHOLE_ROWS)
        & (rows > 0.5)
    )
    return path[1:].rename("date"), dt * np.where(is_whole, rows.round(), rows)


def skips_no_row(steps: np.ndarray) -> np.ndarray:
    return steps < 1.5 * np.median(steps)


def usual_step(fit: Estimate) -> float:
    """The years from one row to the next: the mean of the steps that skip no row."""
    steps = year_steps(fit.panel.dates, fit.options.dt)
    return float(steps[skips_no_row(steps)].mean())
