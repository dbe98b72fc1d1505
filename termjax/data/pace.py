"""A panel's pace: which dates keep it, the holes in it, and dates that must be mistyped."""

import numpy as np
import pandas as pd

from termjax.errors import InputError

_LONG_WEEKEND, _WEEK, _LONGEST_HOLIDAY, _MONTH = 4, 7, 11, 30.44  # days
_NEARBY = 21  # steps, which tell the pace where it has changed over the years
_LONGEST_HOLE = 5 * 365  # days, before a last date that stands alone


def _steps(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))


def usual_step(dates: pd.DatetimeIndex) -> float:
    """In days."""
    return float(np.median(_steps(dates))) if len(dates) > 1 else 1.0


def holes(dates: pd.DatetimeIndex, usual: float) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
    """The dates on each side of every step that no holiday explains."""
    return [(dates[i], dates[i + 1]) for i in np.flatnonzero(_steps(dates) > max(1.5 * usual, _LONGEST_HOLIDAY))]


def is_skipped(dates: pd.DatetimeIndex, own: pd.DatetimeIndex) -> np.ndarray:
    """Which of these dates lie where a panel with its `own` lacks a row, rather than between rows at its pace."""
    after = own.searchsorted(dates).clip(1, len(own) - 1)
    usual = pd.Series(_steps(own)).rolling(_NEARBY, center=True, min_periods=1).median().to_numpy()[after - 1]
    back, on = (np.asarray(span / pd.Timedelta(days=1)) for span in (dates - own[after - 1], own[after] - dates))
    return (back + on > 1.5 * usual) & (np.minimum(back, on) > usual / 2)


def keeps_pace(dates: pd.DatetimeIndex, rows: pd.DatetimeIndex, usual: float) -> np.ndarray:
    """Which of these dates lie over half a step from all the `rows`."""
    nearest = rows[rows.get_indexer(dates, method="nearest")]
    return np.abs(np.asarray((dates - nearest) / pd.Timedelta(days=1))) > usual / 2


def require_pace(dates: pd.DatetimeIndex, new: pd.DatetimeIndex, usual: float, dt: float) -> None:
    """Where each row counts as one step, daily quotes after monthly ones would each count as a month."""
    is_new = dates.isin(new)
    steps = _steps(dates)[is_new[1:] | is_new[:-1]]
    if len(steps) and usual > _LONG_WEEKEND and (now := np.median(steps)) < usual / 2:
        raise InputError(
            f"The fit takes each row as {dt:.4g} years, and its rows are {usual:g} days apart, but the new ones are "
            f"{now:g}. Resample them as the fit's were (`--resample`), and end on a whole period (`--to`)."
        )


def across(start: pd.Timestamp, end: pd.Timestamp, usual: float) -> list[pd.Timestamp]:
    """The dates that a hole lacks, at this pace."""
    if usual < 2:
        return list(pd.bdate_range(start, end, inclusive="neither", normalize=False))
    months = round(usual / _MONTH)
    if not months or abs(usual / months - _MONTH) > 3:
        count = round((end - start).days / usual)
        return [start + pd.Timedelta(days=round(k * (end - start).days / count)) for k in range(1, count)]
    dates = [start + pd.DateOffset(months=k * months) for k in range(1, round((end - start).days / _MONTH / months))]
    return [date + pd.offsets.MonthEnd(0) for date in dates] if start.day > 25 else dates


def misdated(dates: pd.DatetimeIndex, usual: float) -> pd.DatetimeIndex:
    """Those from a hole that leads into the future; or a last date that stands alone after years of none."""
    soon = pd.Timestamp.now(dates.tz) + pd.Timedelta(days=_WEEK)
    for start, end in holes(dates, usual):
        if end > soon:
            return misdated(dates[dates < end], usual).append(dates[dates >= end])
        if end == dates[-1] and (end - start).days > max(_LONGEST_HOLE, 5 * usual):
            return dates[-1:]
    return dates[:0]
