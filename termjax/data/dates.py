"""A column of dates, read as a whole: one order of day and month, and one origin for counts of days."""

import numpy as np

from termjax.data.date_spellings import Spelling, full_year
from termjax.data.grid import UnreadableCell, quoted

#: The positions of year, month and day.
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
#: The date of a count of zero.
_ORIGINS = {
    "excel": np.datetime64("1899-12-30"),
    "excel-1904": np.datetime64("1904-01-01"),
    "since-1970": np.datetime64("1970-01-01"),
    "since-1960": np.datetime64("1960-01-01"),
    "matlab": np.datetime64("0000-01-01") - np.timedelta64(1, "D"),
}
FORMATS = (*_ORDERS, *_ORIGINS)

_EARLIEST, _LATEST = np.datetime64("1925-01-01"), np.datetime64("2050-01-01")
_OPTION = "Give --date-format {} (date_format= in Python)."


def read(texts: list[str], spellings: list[Spelling], given: str | None, usual: str | None = None) -> np.ndarray:
    """The day of each text. `given` is the user's format, and `usual` that of the file's publisher."""
    forms = np.array([spelling.form for spelling in spellings])
    fields = np.array([spelling[1:] for spelling in spellings])
    days = _compose(*fields.T)

    months = (forms == "month") | (forms == "short month")
    if months.any() and not months.all():
        position = months.argmax()
        raise UnreadableCell(position, f"{quoted(texts[position])} is not a whole date, as the others are. Correct it.")
    days[months] = _month_ends(fields[months])
    short = np.flatnonzero(forms == "short month")
    if (same := np.diff(fields[short, 1]) == 0).any():
        position = short[same.argmax()]
        raise UnreadableCell(position, f"{quoted(texts[position])} seems to have no year. Save the dates in full.")

    for rows, settle in (((forms == "either") | (forms == "short"), _ordered), (forms == "count", _counted)):
        if rows.any():
            positions = np.flatnonzero(rows)
            try:
                days[rows] = settle([texts[position] for position in positions], fields[rows], given, usual)
            except UnreadableCell as fault:
                raise UnreadableCell(positions[fault.position], str(fault)) from None
    if np.isnat(days).any():
        position = np.isnat(days).argmax()
        raise UnreadableCell(position, f"{quoted(texts[position])} is not a day of the calendar. Correct the date.")
    _check_half_converted(texts, forms, fields)
    return days


def _compose(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """NaT where there is no such day."""
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    days[(year < 1000) | (year > 9999) | (month < 1) | (month > 12) | (days.astype("M8[M]") != months)] = "NaT"
    return days


def _month_ends(fields: np.ndarray) -> np.ndarray:
    firsts = _compose(fields[:, 0], fields[:, 1], np.ones(len(fields), int))
    return (firsts.astype("M8[M]") + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")


def _ordered(texts: list[str], fields: np.ndarray, given: str | None, usual: str | None) -> np.ndarray:
    readings = {}
    for order, positions in _ORDERS.items():
        year, month, day = fields.T[list(positions)]
        readings[order] = _compose(np.where(year < 100, full_year(year), year), month, day)
    valid = {order: days for order, days in readings.items() if not np.isnat(days).any()}
    # A wrong order scatters the days of one month over many, so the shortest span speaks for the right one.
    closest = min(map(np.ptp, valid.values()), default=None)
    if given in _ORDERS and (given in valid or usual not in valid):
        if given not in valid:
            position = np.isnat(readings[given]).argmax()
            raise UnreadableCell(position, f"{quoted(texts[position])} is not a {given} date. Check --date-format.")
        return valid[given]
    if usual in valid and np.ptp(valid[usual]) == closest:
        return valid[usual]
    # Most dates with a short year can be read year first. That is so rare that it needs the span on its side.
    if "year-first" in valid and np.ptp(valid["year-first"]) > closest:
        del valid["year-first"]
    if not valid:
        raise _no_order(texts, readings)
    first, *others = valid.values()
    for other in others:
        if (differs := other != first).any():
            position = differs.argmax()
            choices = " or ".join(str(days[position]) for days in valid.values())
            option = _OPTION.format(" or ".join(valid))
            raise UnreadableCell(position, f"{quoted(texts[position])} may be {choices}. {option}")
    return first


def _no_order(texts: list[str], readings: dict[str, np.ndarray]) -> UnreadableCell:
    order = min(readings, key=lambda order: np.isnat(readings[order]).sum())
    position = np.isnat(readings[order]).argmax()
    if all(np.isnat(days[position]) for days in readings.values()):
        return UnreadableCell(position, f"{quoted(texts[position])} is not a day of the calendar. Correct the date.")
    return UnreadableCell(
        position, f"{quoted(texts[position])} is not {order}, as other dates are. Write all the dates in one order."
    )


def _counted(texts: list[str], fields: np.ndarray, given: str | None, _usual: str | None) -> np.ndarray:
    """Markets close at weekends, and each origin shifts the weekdays differently: that tells most origins apart."""
    readings = {name: origin + fields[:, 0].astype("m8[D]") for name, origin in _ORIGINS.items()}
    if given in readings:
        return readings[given]
    recent = {name: days for name, days in readings.items() if days.min() >= _EARLIEST and days.max() < _LATEST}
    working = [name for name, days in recent.items() if np.is_busday(days).mean() > 0.98]
    for name in ("excel", "matlab"):
        # The usual origin stands unless weekends speak against it, or days since 1970 fit as well.
        rivals = set(working) - {name, "excel-1904", "since-1960"} if name in working else set(working)
        if name in recent and not rivals and (name in working or "since-1970" not in recent):
            return recent[name]
    if working == ["since-1970"] and len(texts) >= 5:
        return recent["since-1970"]
    choices = " or ".join([f"{name} for {days[0]}" for name, days in recent.items()] or readings)
    position = 0 if recent else np.abs(fields[:, 0] - np.median(fields[:, 0])).argmax()
    raise UnreadableCell(
        position, f"{quoted(texts[position])} is not clearly a date. If it counts days: {_OPTION.format(choices)}"
    )


def _check_half_converted(texts: list[str], forms: np.ndarray, fields: np.ndarray) -> None:
    """A spreadsheet that expects the other order swaps the dates that it can, and leaves the rest as text."""
    converted, left = fields[forms == "ymd"], fields[(forms == "either") | (forms == "short")]
    swapped = (converted[:, 2] <= 12).all() and (converted[:, 1] != converted[:, 2]).any()
    if len(left) and swapped and (left[:, :2].max(1) > 12).all():
        position = np.argmax(forms == "ymd")
        raise UnreadableCell(
            position,
            f"only dates up to the 12th are written like {quoted(texts[position])}, so a spreadsheet may have "
            "swapped their day and month. Read the original file, or write all the dates in one way.",
        )
