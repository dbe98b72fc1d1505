"""Contracts with real dates as the amounts that they will pay. Prices, key rates and a book's paths all value these."""

import collections
import dataclasses
import datetime
import math
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from termjax.errors import InputError
from termjax.instruments import bond_weights
from termjax.instruments.bond_yields import Compounding
from termjax.instruments.bonds import Bond
from termjax.instruments.instrument import YTM, Instrument, families, family_schedule
from termjax.instruments.kinds import BOND, CDS, RISKLESS, Curve, Traits
from termjax.instruments.schedules import as_days

_FEWEST_FLOWS = 64
_HORIZONS = (4, 8, 12, 16, 24, 32, 48, 64, 104, 208)  # years. They are few, so that books share their compilations


class Source(NamedTuple):
    """What some amounts are paid on.

    Attributes:
        curve: a riskless one with a `term` stands for that term's floating rate where a model has one curve alone.
        issuer: whose default it depends on; "" if it names none.
        reading: "price", for a payment that is due; "rolled", for one that earns the overnight rate until it is paid;
            "density", for one that is made if default comes on that day; and "loss" or "recovery", for that times the
            loss rate or its complement.
        year: the days in one of the model's years.
    """

    curve: Curve = RISKLESS
    issuer: str = ""
    reading: str = "price"
    year: float = bond_weights.YEAR

    @property
    def on_default(self) -> bool:
        return self.reading not in ("price", "rolled")

    @property
    def is_floating(self) -> bool:
        return self.reading == "rolled" or bool(self.curve.term)


class Stream(NamedTuple):
    """Amounts, and in days since 1970: to when they are discounted, when they become known, and when they are paid.

    The three differ only for a floating rate.
    """

    amounts: np.ndarray
    days: np.ndarray
    fixed: np.ndarray
    paid: np.ndarray

    @classmethod
    def due(cls, amounts: np.ndarray, days: np.ndarray) -> "Stream":
        return cls(amounts, days, days, days)


Flows = list[tuple[Source, Stream]]


def day_of(date: str | datetime.date | np.datetime64) -> int:
    return int(np.array(date, "M8[D]").astype(int))


def noons(first: int, last: int) -> np.ndarray:
    """Of each day from the one to the other. An integral over the time of default is a sum over them."""
    return np.arange(first, last) + 0.5


def netted(positions: Iterable[tuple[Flows, float]]) -> dict[Source, Stream]:
    """The flows of these notionals, with one amount for each source and day."""
    parts = collections.defaultdict(list)
    for flows, notional in positions:
        for source, stream in flows:
            parts[source].append(stream._replace(amounts=notional * stream.amounts))
    found = {}
    for source, streams in parts.items():
        amounts, *when = map(np.concatenate, zip(*streams, strict=True))
        distinct, places = np.unique(np.array(when, float), axis=1, return_inverse=True)
        if len(amounts):
            found[source] = Stream(np.bincount(places.ravel(), amounts), *distinct)
    return found


def horizon_for(years: float) -> int:
    if years > _HORIZONS[-1]:
        raise InputError(f"A contract runs for {years:.0f} years, and the limit is 200. Check the dates.")
    return next(horizon for horizon in _HORIZONS if horizon >= years)


class Padded(NamedTuple):
    """By [date, flow], with the number of the total to which each counts. Spare flows have no amount."""

    amounts: np.ndarray
    years: np.ndarray
    totals: np.ndarray


class Schedule(NamedTuple):
    """A quote is one total over another, less what has `accrued` [date, quote]. The denominators come second.

    `flows` has one key, the years that the curves must reach, since those are fixed when a price is compiled.
    `yields`, if any quote is one, are which those are and their `Compounding`, by [date, quote].
    """

    flows: dict[int, dict[Source, Padded]]
    accrued: np.ndarray
    yields: tuple[np.ndarray, Compounding] | None = None


def schedule_of(days: Sequence[float], totals: Sequence[Sequence[Flows]], accrued: np.ndarray) -> Schedule:
    """From the flows of each [date][total]."""
    parts: dict[Source, list[list[np.ndarray]]] = collections.defaultdict(lambda: [[np.zeros((3, 0))] for _ in days])
    for row, (day, own) in enumerate(zip(days, totals, strict=True)):
        for total, flows in enumerate(own):
            for source, stream in flows:
                years = (stream.days - day) / source.year
                parts[source][row].append(np.stack([stream.amounts, years, np.full(len(years), total)]))
    padded = {}
    for source, rows in parts.items():
        joined = [np.hstack(row) for row in rows]
        width = 2 ** math.ceil(math.log2(max(_FEWEST_FLOWS, *(row.shape[1] for row in joined))))
        amounts, years, counted = np.stack([np.pad(row, ((0, 0), (0, width - row.shape[1]))) for row in joined], axis=1)
        padded[source] = Padded(amounts, years, counted.astype(int))
    return Schedule({horizon_for(max(one.years.max() for one in padded.values())): padded}, accrued)


def unit(day: float, source: Source = Source()) -> Flows:  # noqa: B008  (it is immutable)
    return [(source, Stream.due(np.ones(1), np.array([day])))]


class Totals(NamedTuple):
    """A quote that is the value of flows, which reach pricing by date in a `Schedule`."""

    name: str


@dataclasses.dataclass(frozen=True)
class Paying(Instrument):
    """A contract whose quote is the value of its remaining flows, for a notional of one."""

    kind: str = dataclasses.field(default="", init=False, repr=False)
    tenor: str = dataclasses.field(default="", init=False, repr=False)  # what follows the kind in the name: the id
    issuer: str | None = dataclasses.field(default=None, init=False, repr=False)
    frequency: int | None = dataclasses.field(default=None, init=False, repr=False)
    day_count: float = dataclasses.field(default=1.0, init=False, repr=False)

    is_price: ClassVar[bool] = True
    traits = Traits(tenor=False)

    def _flows(self, day: int) -> Flows:
        """Those that remain after this day, since 1970."""
        raise NotImplementedError

    def _quoted(self, day: int) -> tuple[Flows, Flows, float]:
        """The numerator, the denominator and the accrued interest of that day's quote."""
        return self._flows(day), unit(day), 0.0

    def pricer(self, market: object) -> Totals:
        """Ask for the value of the remaining flows, which is solved for all such contracts together.

        Args:
            market: the model's `Market`, which is not needed at this point.

        Returns:
            The name, with which the market prices it.
        """
        return Totals(self.name)

    @classmethod
    def _by_date(cls, instruments: Sequence[Self], dates: pd.DatetimeIndex | None) -> Schedule:
        if dates is None:
            raise InputError(f"{instruments[0]} ages, so its price needs a date. Give `--date`.")
        days = as_days(dates).astype(int).tolist()
        quotes = [list(zip(*(one._quoted(day) for one in instruments), strict=True)) for day in days]
        accrued = np.array([row[2] for row in quotes])
        schedule = schedule_of(days, [above + below for above, below, _ in quotes], accrued)
        is_yield, yields = (
            np.isfinite(accrued) & [one.kind == YTM for one in instruments],
            Compounding.blank(*accrued.shape),
        )
        for column in np.flatnonzero(is_yield.any(axis=0)).tolist():
            own = cast(BondFlows, instruments[column]).bond._compounding(as_days(dates)[is_yield[:, column]])
            for whole, part in zip(yields, own, strict=True):
                whole[is_yield[:, column], column] = part
        return schedule._replace(yields=(is_yield, yields)) if is_yield.any() else schedule


@dataclasses.dataclass(frozen=True)
class BondFlows(Paying):
    """A bond, with the same name and quote. A shift of the curves is exact on each of its payments."""

    bond: Bond

    def __post_init__(self) -> None:
        vars(self).update(kind=self.bond.kind, tenor=self.bond.tenor, issuer=self.bond.issuer)

    @property
    def _source(self) -> Source:
        return Source(CDS if self.bond.recovery == "face" else BOND, self.issuer) if self.issuer else Source()

    def _flows(self, day: int) -> Flows:
        due, source = self.bond.payments(np.datetime64(day, "D")), self._source
        flows = [(source, Stream.due(due.to_numpy(), as_days(due.index).astype(int)))]
        if source.curve == CDS:
            days = noons(day, day_of(self.bond.maturity))
            ledger = self.bond._ledger(np.datetime64(day, "D"))
            at_stake = (ledger.bounds[1:].astype(int) > days[:, None]) @ ledger.principals
            flows.append((source._replace(reading="recovery"), Stream.due(at_stake, days)))
        return flows

    def _quoted(self, day: int) -> tuple[Flows, Flows, float]:
        settles, interest = day_of(self.bond.settlement(date := np.datetime64(day, "D"))[0]), self.bond.accrued(date)
        is_clean = self.bond.clean and self.bond.is_price
        return self._flows(settles), unit(settles, self._source), interest.iloc[0] * is_clean


def by_flows(instrument: Instrument) -> Instrument:
    is_bond = isinstance(instrument, Bond) and type(instrument).pricer is Bond.pricer
    return BondFlows(cast(Bond, instrument)) if is_bond else instrument


def as_flows(
    instruments: Sequence[Instrument], dates: pd.DatetimeIndex, fixings: np.ndarray | None = None
) -> tuple[tuple[Instrument, ...], tuple]:
    """Instruments with the same quotes, which any shift reaches, and their schedules on these dates.

    A contract is then nothing but its schedule, which is data. So other contracts need no new compilation.
    """
    paying = list(map(by_flows, instruments))
    blank = tuple(Paying() if type(item).pricer is Paying.pricer else item for item in paying)
    return blank, tuple(family_schedule([paying[i] for i in members], dates, fixings) for members in families(blank))
