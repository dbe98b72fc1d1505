"""Coupon bonds with real dates: their terms, payments and accrued interest."""

import dataclasses
import datetime
import numbers
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from termjax.errors import InputError, require_known
from termjax.instruments.bond_weights import NODES, YEAR, Weights, daily, integrals, rows
from termjax.instruments.instrument import Instrument, is_future
from termjax.instruments.kinds import Traits
from termjax.instruments.schedules import DAY, LONGEST_TENOR, as_days, months_from, standard_day_count, years_30_360

RECOVERIES = ("market", "face")
FREQUENCIES = (1, 2, 3, 4, 6, 12)
_LONGEST_LAG = 30

Date: TypeAlias = str | datetime.date | np.datetime64
Dates: TypeAlias = Date | Sequence[Date] | np.ndarray | pd.Index


class Payments(NamedTuple):
    """A quote that is the value of a bond's remaining payments, whose weights reach pricing by date."""

    issuer: str | None
    recovery: str
    name: str


def _days(dates: Dates) -> np.ndarray:
    return pd.DatetimeIndex(np.array(dates, ndmin=1)).tz_localize(None).to_numpy().astype("M8[D]")


def iso_date(contract: Instrument, name: str) -> str:
    """One of its dates. They are kept as text, which can be hashed, compared and saved."""
    value = getattr(contract, name)
    try:
        day = datetime.date.fromisoformat(value.strip()) if isinstance(value, str) else value
        if isinstance(day, datetime.date | np.datetime64) and not pd.isna(day):
            return str(_days(day)[0])
    except ValueError:
        pass
    raise InputError(f"{contract}: cannot read {value!r} as its {name} date. Write it as YYYY-MM-DD.")


@dataclasses.dataclass(frozen=True)
class Bond(Instrument):
    """A fixed-coupon bond, named `ISSUER:bond_ID`, whose quote is its price as a fraction of par.

    Coupon dates run back from maturity, and are not moved off weekends or holidays. A payment on the settlement date
    goes to the seller. There is no price for a settlement before the issue, or on or after maturity.

    Attributes:
        issuer: whose credit risk it carries; None for a riskless bond.
        frequency: coupons a year.
        day_count: "30/360", "30E/360", "ACT/ACT", "ACT/365" or "ACT/360".
        id: its ISIN, its CUSIP or any other label.
        coupon: the rate a year, as a decimal.
        maturity: the date of its last payment.
        settlement_days: the weekdays from a quote to its settlement.
        issued: the date from which interest accrues, if the first period matters.
        first_coupon: the date of the first coupon, if that period is longer than the others.
        clean: whether the quote leaves out accrued interest.
        recovery: at default the holder loses the loss rate times the bond's "market" value, or is paid the rest of its
            "face" value.

    Raises:
        InputError: when the id is empty, a date cannot be read, the dates are out of order, the first coupon is not a
            whole number of periods before maturity, or another term is not among the allowed ones.
    """

    kind: str = dataclasses.field(default="bond", kw_only=True)
    tenor: str = dataclasses.field(default="", kw_only=True)  # what follows the kind in the name: the id
    issuer: str | None = dataclasses.field(default=None, kw_only=True)
    frequency: int = dataclasses.field(default=2, kw_only=True)
    day_count: str = dataclasses.field(default="30/360", kw_only=True)  # type: ignore[assignment]
    id: str
    coupon: float
    maturity: Date
    _: dataclasses.KW_ONLY
    settlement_days: int = 0
    issued: Date | None = None
    first_coupon: Date | None = None
    clean: bool = True
    recovery: str = "market"

    is_price: ClassVar[bool] = True
    traits = Traits(tenor=False)

    def __post_init__(self) -> None:
        def put(**values: object) -> None:
            for name, value in values.items():
                object.__setattr__(self, name, value)

        put(kind="bond", id=str(self.id).strip(), tenor=str(self.id).strip(), issuer=self.issuer or None)
        if not self.id:
            raise InputError("A bond needs an id, such as its ISIN.")
        if not isinstance(self.coupon, numbers.Real) or not 0 <= self.coupon < 1:
            raise InputError(f"{self}: the coupon is a decimal from 0 to 1, such as 0.05, not {self.coupon!r}.")
        if self.frequency not in FREQUENCIES:
            raise InputError(f"{self}: frequency counts coupons a year: 1, 2, 3, 4, 6 or 12, not {self.frequency!r}.")
        if self.settlement_days not in range(_LONGEST_LAG + 1):
            raise InputError(f"{self}: settlement_days is from 0 to {_LONGEST_LAG}, not {self.settlement_days!r}.")
        require_known("recovery", self.recovery, RECOVERIES)
        put(coupon=float(self.coupon), frequency=int(self.frequency), settlement_days=int(self.settlement_days))
        put(day_count=standard_day_count(self.day_count), clean=bool(self.clean))
        maturity = iso_date(self, "maturity")
        issued = None if self.issued is None else iso_date(self, "issued")
        first_coupon = None if self.first_coupon is None else iso_date(self, "first_coupon")
        put(maturity=maturity, issued=issued, first_coupon=first_coupon)
        if issued and issued >= maturity:
            raise InputError(f"{self} is issued on {issued}, which is not before its maturity, {maturity}.")
        if first_coupon and not (issued and issued < first_coupon <= maturity):
            raise InputError(f"{self}: first_coupon needs an issue date before it, and cannot follow the maturity.")
        if first_coupon and np.datetime64(first_coupon) not in self._regular(np.datetime64(issued)):
            raise InputError(f"{self}: the first coupon must be a whole number of periods before {maturity}.")

    def settlement(self, dates: Dates) -> np.ndarray:
        """The day on which a trade settles.

        Args:
            dates: one trade date, or several.

        Returns:
            An array of NumPy days, one for each.
        """
        days = _days(dates)
        return np.busday_offset(days, self.settlement_days, roll="backward") if self.settlement_days else days

    def _regular(self, earliest: np.datetime64) -> np.ndarray:
        """The regular coupon dates up to maturity, from one that is before `earliest` and before the last period."""
        maturity, step = np.datetime64(self.maturity), 12 // self.frequency
        months = max(int((maturity.astype("M8[M]") - earliest.astype("M8[M]")).astype(int)), 0)
        if months > 12 * LONGEST_TENOR:
            raise InputError(f"{self} matures over {LONGEST_TENOR:g} years after {earliest}. Check the dates.")
        return months_from(maturity, step * np.arange(-(months // step) - 1, 1))

    def _periods(self, earliest: np.datetime64) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of the accrual periods from the one that holds `earliest`, and the regular dates around them."""
        if not self.issued:
            return (self._regular(earliest),) * 2
        issued = np.datetime64(self.issued)
        regular = self._regular(issued)
        return np.append(issued, regular[regular >= np.datetime64(self.first_coupon or issued + DAY)]), regular

    def _accrual(self, start: np.ndarray, end: np.ndarray, regular: np.ndarray) -> np.ndarray:
        """The years of interest between these days."""
        if self.day_count == "ACT/ACT":
            periods = np.interp(np.stack([start, end]).astype(int), regular.astype(int), np.arange(len(regular)))
            return (periods[1] - periods[0]) / self.frequency
        if self.day_count.startswith("ACT"):
            return (end - start).astype(int) / int(self.day_count[-3:])
        return years_30_360(start, end, european=self.day_count == "30E/360")

    def _coupons(self, earliest: np.datetime64) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of those periods, and the years of interest that each pays."""
        bounds, regular = self._periods(earliest)
        years = self._accrual(bounds[:-1], bounds[1:], regular)
        if self.day_count.startswith("30"):  # regular coupons are equal, whatever February does to the count of days
            years[np.isin(bounds[:-1], regular) & (np.diff(np.searchsorted(regular, bounds)) == 1)] = 1 / self.frequency
        return bounds, years

    def payments(self, after: Date) -> pd.Series:
        """The coupons and the principal that remain.

        Args:
            after: a date. A payment on that day is left out.

        Returns:
            The amounts as fractions of par, indexed by date.

        Raises:
            InputError: when the maturity is over 200 years after the issue or, without one, the date asked for.
        """
        day = _days(after)[0]
        bounds, years = self._coupons(day)
        amounts = self.coupon * years + (bounds[1:] == bounds[-1])
        due = (bounds[1:] > day) & (amounts > 0)
        return pd.Series(amounts[due], pd.DatetimeIndex(bounds[1:][due], name="date"), name=self.name)

    def accrued(self, dates: Dates) -> pd.Series:
        """The interest accrued when a trade settles.

        Args:
            dates: one trade date, or several.

        Returns:
            Fractions of par, indexed by trade date; NaN where settlement is outside the bond's life.

        Raises:
            InputError: when the maturity is over 200 years after the issue or, without one, the date asked for.
        """
        settles = self.settlement(dates)
        bounds, regular = self._periods(np.append(settles, np.datetime64(self.maturity)).min())
        years = self._accrual(bounds[np.searchsorted(bounds, settles, side="right") - 1], settles, regular)
        interest = np.where((bounds[0] <= settles) & (settles < bounds[-1]), self.coupon * years, np.nan)
        return pd.Series(interest, pd.DatetimeIndex(_days(dates), name="date"), name=self.name)

    def pricer(self, market: object) -> Payments:
        """Ask for the value of the remaining payments, which is solved for all the bonds together.

        Args:
            market: the model's `Market`, which a bond does not need at this point.

        Returns:
            The issuer, the rule of recovery and the name, from which the market prices it.
        """
        return Payments(self.issuer, self.recovery, self.name)

    @classmethod
    def _by_date(cls, instruments: Sequence[Self], dates: pd.DatetimeIndex | None) -> Weights:
        if dates is None:
            raise InputError(f"{instruments[0]} ages, so its price needs a date. Give `--date`.")
        return _weights(instruments, as_days(dates))


def _weights(bonds: Sequence[Bond], dates: np.ndarray) -> Weights:
    layout, today = rows(bonds), dates.astype("M8[D]").astype(int)
    shape = (len(dates), len(layout), max(map(len, layout)))
    horizons, accrued = np.zeros(shape[:2]), np.full(shape, np.nan)
    payments, settlement, recovery = (np.zeros((*shape, NODES)) for _ in range(3))
    settlement += daily(1)[0]  # so that nothing is divided by zero where there is no bond
    for row, positions in enumerate(layout):
        members = [bonds[position] for position in positions]
        maturities = np.array([bond.maturity for bond in members], "M8[D]").astype(int)
        days = max(int(maturities.max() - today.min()), 1)
        horizons[:, row] = days / YEAR
        for place, (bond, maturity) in enumerate(zip(members, maturities, strict=True)):
            interest = bond.accrued(dates).to_numpy()
            alive = np.flatnonzero(np.isfinite(interest))
            now, settles, due = today[alive], bond.settlement(dates).astype(int)[alive], bond.payments(dates.min())
            for day, amount in zip(due.index.to_numpy().astype("M8[D]").astype(int), due, strict=True):
                owed = settles < day
                payments[alive[owed], row, place] += amount * daily(days)[day - now[owed]]
            settlement[alive, row, place] = daily(days)[settles - now]
            if bond.recovery == "face":
                recovery[alive, row, place] = integrals(days)[maturity - now] - integrals(days)[settles - now]
            accrued[alive, row, place] = interest[alive] if bond.clean else 0.0
    lags = any(bond.settlement_days for bond in bonds)
    faces = any(bond.recovery == "face" for bond in bonds)
    return Weights(horizons, payments, settlement if lags else None, recovery if faces else None, accrued)


def lineage_of(instrument: Instrument) -> tuple[str, str | None] | None:
    """What contracts that succeed one another share: a bond's issuer, or a future's kind. None for any other series."""
    if is_future(instrument):
        return "future", instrument.kind
    return ("bond", instrument.issuer) if isinstance(instrument, Bond) else None
