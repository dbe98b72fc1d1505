"""The years between a panel's rows."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd

from termjax.errors import InputError


def as_days(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.to_numpy().astype("datetime64[D]")


def checked_dt(dt: float | str) -> float | str:
    """ "business", "calendar", or a number of years, which may be written as a fraction such as "1/252"."""
    if dt in ("business", "calendar"):
        return dt
    try:
        years = float(Fraction(dt) if isinstance(dt, str) else dt)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        years = math.nan
    if not 0 < years < math.inf:
        raise InputError(f'dt must be "business", "calendar" or the years in a row, such as 1/252, not {dt!r}.')
    return years


def year_steps(dates: pd.DatetimeIndex, dt: float | str) -> np.ndarray:
    """The years from each date to the next."""
    dt, days = checked_dt(dt), as_days(dates)
    if dt == "business":
        following = days + np.timedelta64(1, "D")  # the day reached counts, and the day left does not
        return np.maximum(np.busday_count(following[:-1], following[1:]), 1) / 261
    if dt == "calendar":
        return np.diff(days).astype(float) / 365.25
    return np.full(len(days) - 1, dt)
