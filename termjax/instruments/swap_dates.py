"""The real dates of overnight swaps, from a trade date that JAX may be tracing.

A swap starts some weekdays after its trade, and ends its tenor later. Its payments run back from there, so that any
short period comes first. A date on a weekend moves to the Monday, or to the Friday if Monday is in the next month.
"""

import math
from collections.abc import Sequence

import numpy as np

from termjax.instruments.instrument import Instrument
from termjax.instruments.schedules import schedule
from termjax.tracing import namespace

_MONTH_STARTS = np.arange("1900-01", "2500-01", dtype="M8[M]").astype("M8[D]").astype(int)
_FRIDAY = 4


def _weekday(days: np.ndarray) -> np.ndarray:
    return (days + 3) % 7  # 1970 began on a Thursday


def _offsets(swap: Instrument) -> list[tuple[int, int]]:
    """Of each payment from the start, as whole months or else as days."""
    ends = [end for _, end in schedule(swap.years, 1 / (swap.frequency or 1))]
    in_months = swap.tenor[-1] in "MY" and all(abs(12 * end - round(12 * end)) < 1e-9 for end in ends)
    return [(round(12 * end), 0) if in_months else (0, max(round(365 * end), 1)) for end in ends]


def longest_days(swaps: Sequence[Instrument], spot_days: int) -> int:
    """At least the days from any trade to the last payment."""
    return math.ceil(366 * max(swap.years for swap in swaps)) + 2 * spot_days + 8


def swap_dates(swaps: Sequence[Instrument], today: np.ndarray, spot_days: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The days from `today` to all the swaps' dates; and each swap's places among them, from its start on."""
    xp, each = namespace(today), [[(0, 0), *_offsets(swap)] for swap in swaps]
    offsets = sorted({offset for own in each for offset in own})
    months, days = np.array(offsets).T
    today = xp.asarray(today).astype(int)
    trade = xp.minimum(_weekday(today), _FRIDAY)  # a weekend counts as its Friday
    spot = today - _weekday(today) + trade + spot_days + 2 * ((trade + spot_days) // 5)
    spot = xp.maximum(spot, today)
    starts = xp.asarray(_MONTH_STARTS)
    month = xp.searchsorted(starts, spot, side="right") - 1
    month_ends = starts[month + months + 1] - 1
    due = xp.minimum(starts[month + months] + spot - starts[month], month_ends) + days
    following = due + xp.where(_weekday(due) > _FRIDAY, 7 - _weekday(due), 0)
    moved = xp.where((months > 0) & (following > month_ends), following - 3, following)
    return moved - today, [np.array([offsets.index(offset) for offset in own]) for own in each]
