"""Contracts that age are many over a sample and few on any date. So they take turns in the filter's columns.

The likelihood is that of a filter with a column for each, and its cost follows the contracts that are alive.
"""

import heapq
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from termjax.instruments import Instrument, futures
from termjax.instruments.instrument import families, is_future


class Slots(eqx.Module):
    """The filter's columns.

    Attributes:
        occupants: the series that has each slot on each date, or -1. One that does not age has its own for good.
        places: each series' slot.
        instruments, schedules: what prices the slots. An instrument stands for all of its slot's occupants.
    """

    occupants: Int[Array, "dates slots"]
    places: Int[Array, "series"]
    instruments: tuple[Instrument, ...] = eqx.field(static=True)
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


def slots_of(instruments: Sequence[Instrument], schedules: tuple, seen: np.ndarray) -> Slots | None:
    """None if no series ages."""
    if not any(map(is_future, instruments)):
        return None
    columns, stand_ins, packed = [], list[Instrument](), []
    for members, schedule in zip(families(instruments), schedules, strict=True):
        if is_future(first := instruments[members[0]]):
            turns = in_turns(seen[:, members])
            columns.append(np.where(turns < 0, -1, np.array(members)[turns]))
            stand_ins += [first] * turns.shape[1]
            packed.append(futures.in_slots(schedule, turns))
        else:
            columns.append(np.tile(members, (len(seen), 1)))
            stand_ins += [instruments[member] for member in members]
            packed.append(schedule)
    occupants, places = np.hstack(columns), np.zeros(len(instruments) + 1, int)
    places[occupants] = np.arange(len(stand_ins))
    return Slots(occupants, places[:-1], tuple(stand_ins), tuple(packed))
