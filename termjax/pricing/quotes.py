"""One measurement for any mix of instruments, the built-in ones and those that bring their own pricing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from termjax.errors import InputError
from termjax.instruments import Bond, Instrument
from termjax.pricing.bond_prices import measure_bonds
from termjax.pricing.market import Market
from termjax.pricing.measurement import Measurement, joined
from termjax.pricing.ratios import measure_ratios


class ByDate(NamedTuple):
    """What pricing needs of each date. It is data, so other dates of the same number need no new compilation.

    Attributes:
        loss: the CDS loss rate, where it varies.
        schedules: what each class of instruments returned from `_by_date`, in the order of `_classes`.
    """

    loss: Any = None
    schedules: tuple[Any, ...] = ()


def _classes(instruments: Sequence[Instrument]) -> dict[type[Instrument], list[int]]:
    positions: dict[type[Instrument], list[int]] = {}
    for position, instrument in enumerate(instruments):
        positions.setdefault(type(instrument), []).append(position)
    return positions


def by_date(instruments: Sequence[Instrument], dates: np.ndarray | None, loss: np.ndarray | None = None) -> ByDate:
    """`dates` are NumPy days, or None where none were given."""
    groups = _classes(instruments).items()
    return ByDate(loss, tuple(cls._by_date([instruments[i] for i in own], dates) for cls, own in groups))


def _one_by_one(market: Market, instruments: Sequence[Instrument]) -> Measurement:
    pricers = [instrument.pricer(market) for instrument in instruments]
    return Measurement(lambda state, _: jnp.stack([one(state) for one in pricers]), np.arange(len(instruments)))


def measure(market: Market, instruments: Sequence[Instrument], dated: ByDate) -> Measurement:
    if not instruments:
        raise InputError("There is nothing to price. Name at least one instrument, such as swap_5Y.")
    parts = []
    for (cls, positions), schedule in zip(_classes(instruments).items(), dated.schedules, strict=True):
        own = [instruments[i] for i in positions]
        if cls is Instrument:
            parts.append((positions, measure_ratios(market, own, dated.loss)))
        elif issubclass(cls, Bond):  # priced elsewhere, since the readers import it and must not import JAX
            parts.append((positions, measure_bonds(market, own, schedule)))  # type: ignore[arg-type]
        else:
            parts.append((positions, cls._measure(own, market, schedule) or _one_by_one(market, own)))
    return joined(parts, market.factors)
