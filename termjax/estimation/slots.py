"""Contracts that age are many over a sample and few on any date. So they take turns in the filter's columns.

The likelihood is that of a filter with a column for each, and its cost follows the contracts that are alive.
"""

import heapq
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from termjax.instruments import Bond, Instrument, futures
from termjax.instruments.bond_weights import by_curve, weights_of
from termjax.instruments.instrument import families, family_schedule, is_future
from termjax.instruments.schedules import as_days

_WORTH_IT = 0.8  # the slots, as a share of the bonds


class Slots(eqx.Module):
    """The filter's columns.

    Attributes:
        occupants: the series that has each slot on each date, or -1. One that does not age has its own for good.
        places: each series' slot.
        stand_ins, schedules: what prices the slots. For each, one series stands for all of its occupants.
    """

    occupants: Int[Array, "dates slots"]
    places: Int[Array, "series"]
    stand_ins: tuple[int, ...] = eqx.field(static=True)
    schedules: tuple

    def packed(self, by_series: Float[Array, "dates series"]) -> Float[Array, "dates slots"]:
        taken = jnp.take_along_axis(jnp.asarray(by_series), jnp.maximum(self.occupants, 0), axis=1)
        return jnp.where(self.occupants < 0, jnp.nan, taken)

    def unpacked(self, by_slot: Float[Array, "dates slots"], otherwise: float = np.nan) -> Float[Array, "dates series"]:
        is_own = self.occupants[:, self.places] == np.arange(len(self.places))
        return jnp.where(is_own, by_slot[:, self.places], otherwise)


def in_turns(seen: np.ndarray) -> np.ndarray:
    """The occupants of as few slots as can hold these series, from where each is `seen` [date, series].

    A series has its slot from its first quote until another needs it, which is never before its last.
    """
    first, last = seen.argmax(axis=0), len(seen) - 1 - seen[::-1].argmax(axis=0)
    columns: list[np.ndarray] = []
    busy: list[tuple[int, int]] = []  # each slot, by the last row on which it is needed
    for series in (series for series in np.argsort(first, kind="stable") if seen[:, series].any()):
        if busy and busy[0][0] < first[series]:
            slot = heapq.heappop(busy)[1]
        else:
            slot = len(columns)
            columns.append(np.full(len(seen), -1))
        columns[slot][first[series] :] = series
        heapq.heappush(busy, (last[series], slot))
    return np.column_stack(columns or [np.full(len(seen), -1)])


def _lives(bonds: Sequence[Bond], days: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """By [date, bond]: from its issue, or if that is not known from its first quote, until it matures.

    A yield's turn ends with its last quote, as a future's does.
    """
    issued, maturities = (np.array([getattr(bond, end) for bond in bonds], "M8[D]") for end in ("issued", "maturity"))
    has_begun = np.logical_or.accumulate(seen) | (days[:, None] >= issued)
    goes_on = days[:, None] < maturities if bonds[0].is_price else np.logical_or.accumulate(seen[::-1])[::-1]
    return seen | (has_begun & goes_on)


def _turns(family: Sequence[Instrument], dates: pd.DatetimeIndex, seen: np.ndarray) -> np.ndarray | None:
    """The occupants of a family's slots. None if its series do not age, or if nearly all live at once."""
    if is_future(family[0]):
        return in_turns(seen)
    if type(family[0]) is not Bond:
        return None
    lives = _lives(bonds := cast(Sequence[Bond], family), as_days(dates), seen)
    parts = [np.append(own, -1)[in_turns(lives[:, own])] for own in by_curve(bonds) if lives[:, own].any()]
    return np.hstack(parts) if parts and sum(part.shape[1] for part in parts) <= _WORTH_IT * len(bonds) else None


def slots_of(
    instruments: Sequence[Instrument], dates: pd.DatetimeIndex, fixings: np.ndarray | None, seen: np.ndarray
) -> Slots | None:
    """None if no series take turns."""
    groups = [(members, [instruments[member] for member in members]) for members in families(instruments)]
    by_family = [_turns(family, dates, seen[:, members]) for members, family in groups]
    if all(turns is None for turns in by_family):
        return None
    columns, stand_ins, schedules = [], list[int](), list[object]()
    for (members, family), turns in zip(groups, by_family, strict=True):
        columns.append(np.tile(members, (len(seen), 1)) if turns is None else np.append(members, -1)[turns])
        if turns is None:
            stand_ins += members
            schedules.append(family_schedule(family, dates, fixings))
        elif is_future(family[0]):
            stand_ins += members[:1] * turns.shape[1]
            schedules.append(futures.in_slots(futures.schedule_of(family, dates, fixings), turns))
        else:
            bonds = cast(Sequence[Bond], family)
            firsts = {member: own[0] for own in by_curve(bonds) for member in own}
            stand_ins += [members[firsts[last]] for last in turns.max(axis=0)]
            schedules.append(weights_of(bonds, as_days(dates), turns))
    occupants, places = np.hstack(columns), np.zeros(len(instruments) + 1, int)
    places[occupants] = np.arange(len(stand_ins))
    return Slots(occupants, places[:-1], tuple(stand_ins), tuple(schedules))
