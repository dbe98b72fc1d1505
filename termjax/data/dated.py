"""From the series and the lists that users have, to a panel's inputs by date."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from termjax.data.frames import as_dates
from termjax.errors import InputError, listing, refused_if_malformed, warn
from termjax.instruments import futures, meetings
from termjax.instruments.schedules import as_days

_HIGHEST_FIXING = 1.0  # as a median, in decimals
_SLIP, _FAR, _NEIGHBOURS = 8.0, 0.01, 7  # times the median of so many fixings, and a distance from it


def whole_days(dates: pd.DatetimeIndex) -> np.ndarray:
    """Since 1970, by the clock of their own zone."""
    return as_days(dates.tz_localize(None)).astype(int)


def by_own_dates(series: object, what: str, remedy: str = "") -> pd.Series:
    """Numbers by ascending date, without the gaps."""
    if not isinstance(series, pd.Series):
        raise InputError(f"The {what} must be a pandas Series by date.{remedy}")
    with refused_if_malformed(f"The {what} must be numbers."):
        values = series.to_numpy(float, na_value=np.nan)
    rates = pd.Series(values, as_dates(series.index, f"The {what}", False)).dropna()
    if rates.index.has_duplicates:
        raise InputError(f"There are two {what}s on {rates.index[rates.index.duplicated()][0]:%Y-%m-%d}.")
    return rates.sort_index()


def fixings_on(fixings: pd.Series, dates: pd.DatetimeIndex) -> np.ndarray:
    rates = by_own_dates(fixings, "overnight fixing")
    if np.isinf(rates).any() or rates.abs().median() >= _HIGHEST_FIXING:
        raise InputError(f"The fixings reach {rates.abs().max():g}. Give them in decimals, as 0.0533 for 5.33%.")
    rates, days = rates.groupby(whole_days(rates.index)).last(), whole_days(dates)
    usual = rates.rolling(_NEIGHBOURS, min_periods=3, center=True).median()
    is_slip = (abs(rates - usual) > _FAR) & ((abs(rates) > _SLIP * abs(usual)) | (_SLIP * abs(rates) < abs(usual)))
    if len(slips := futures.series_in(futures.windows(rates[is_slip], days))):
        shown = (f"{np.datetime64(day, 'D')} ({rate:.2%}, among {usual[day]:.2%})" for day, rate in slips.items())
        warn(f"Left out as a slip of units, the overnight fixing of {listing(shown, 4)}. Correct it in its file.")
    return futures.windows(rates[~is_slip], days)


def listed_days(dates: object, what: str, least: int = 0) -> np.ndarray:
    """Distinct and ascending, since 1970. A table may hold them as its one column."""
    if isinstance(dates, pd.DataFrame) and dates.shape[1] == 1:
        dates = dates.iloc[:, 0]
    if isinstance(dates, str | pd.DataFrame) or not isinstance(dates, Iterable):
        raise InputError(f"{what} must be a list of dates, such as ['2024-09-18', '2024-11-07'].")
    if len(listed := pd.Index(list(dates))) < least:
        raise InputError(f"{what} are an empty list. Give the day of each decision.")
    return np.unique(whole_days(as_dates(listed, what, False))) if len(listed) else np.zeros(0, int)


def calendars_on(decisions: object, dates: pd.DatetimeIndex, unscheduled: object = ()) -> np.ndarray:
    days = listed_days(decisions, "The meetings", least=1)
    return meetings.calendars(days, whole_days(dates), listed_days(unscheduled, "The unscheduled decisions"))
