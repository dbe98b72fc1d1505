"""The dates, instruments and quotes of a DataFrame."""

import numpy as np
import pandas as pd

from termjax.data import units as unit_rules
from termjax.data.units import DEFAULT, DIVISORS, Units
from termjax.errors import InputError
from termjax.instruments import Instrument, as_instruments, is_macro

_WHERE = "The DataFrame"


def as_dates(labels: pd.Index, where: str, distinct: bool = True) -> pd.DatetimeIndex:
    """Calendar days, each in its own time zone. Text must be ISO, since any other order would be a guess."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp(how="end")
    if pd.api.types.is_numeric_dtype(labels) or isinstance(labels, pd.MultiIndex):
        raise InputError(f"{where} has no dates. Put them in its index, or in a column named date.")
    dates = pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601", errors="coerce"))
    if dates.hasnans:
        row = int(dates.isna().argmax())
        raise InputError(
            f"{where} has {labels[row]!r} for a date in row {row + 1}. "
            "Write dates as YYYY-MM-DD, or convert them with pandas.to_datetime."
        )
    dates = dates.tz_localize(None).normalize().as_unit("us")
    if distinct and dates.has_duplicates:
        raise InputError(f"{where} has two rows for {dates[dates.duplicated()][0]:%Y-%m-%d}. Keep one of them.")
    return dates


def unpack(frame: pd.DataFrame, units: Units) -> tuple[pd.DatetimeIndex, tuple[Instrument, ...], np.ndarray]:
    for label, dtype in frame.dtypes.items():
        if str(label).strip().lower() in ("date", "dates") or pd.api.types.is_datetime64_any_dtype(dtype):
            frame = frame.set_index(label)
            break
    dates = as_dates(frame.index, _WHERE)
    instruments = as_instruments(frame.columns)
    if not instruments:
        raise InputError(f"{_WHERE} has no columns of quotes. Name each for its instrument, such as swap_5Y.")
    values = np.column_stack([_numbers(column, dates) for _, column in frame.items()])

    by_kind = unit_rules.declared(units, (instrument.kind for instrument in instruments))
    by_kind = unit_rules.with_offsets(by_kind, instruments)
    by_kind = {one.kind: "decimal" for one in instruments if is_macro(one)} | by_kind  # which leaves them as they are
    chosen = [by_kind.get(instrument.kind, by_kind.get(DEFAULT, "")) for instrument in instruments]
    for unit in sorted(set(chosen)):
        columns = [column for column, its in enumerate(chosen) if its == unit]
        members = [instruments[column] for column in columns]
        if not unit:
            raise unit_rules.missing(_WHERE, members, values[:, columns])
        values[:, columns] /= DIVISORS[unit]
        unit_rules.question(_WHERE, members, list(values[:, columns].T), unit)
    order = dates.argsort()
    return dates[order], instruments, values[order]


def _numbers(column: pd.Series, dates: pd.DatetimeIndex) -> np.ndarray:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := ~np.isfinite(numbers) & column.notna().to_numpy()).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{_WHERE} has '{column.iloc[row]}' for {column.name} on {dates[row]:%Y-%m-%d}, which is not a finite "
            "number. Mark a gap with NaN."
        )
    return numbers
