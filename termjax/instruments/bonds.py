"""Coupon bonds with real dates: their terms, payments and accrued interest."""

import dataclasses
import datetime
import functools
import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from termjax.errors import InputError, refused_if_malformed, require_known
from termjax.instruments.bond_weights import Weights, weights_of
from termjax.instruments.bond_yields import Compounding
from termjax.instruments.instrument import YTM, Instrument, is_future
from termjax.instruments.kinds import Traits
from termjax.instruments.schedules import DAY, LONGEST_TENOR, as_days, months_from, standard_day_count, years_30_360

RECOVERIES = ("market", "face")
FREQUENCIES = (1, 2, 3, 4, 6, 12)
_LONGEST_LAG = 30
_MOST_PAYMENTS = 12 * LONGEST_TENOR
#: Terms that a saved fit states only where they are used, since format 5 is the first to have them.
LATER_TERMS = ("ex_dividend_days", "ex_dividend_weekdays", "schedule")

Date: TypeAlias = str | datetime.date | np.datetime64
Dates: TypeAlias = Date | Sequence[Date] | np.ndarray | pd.Index


class Payments(NamedTuple):
    """A quote that is the value of a bond's remaining payments, whose weights reach pricing by date."""

    issuer: str | None
    recovery: str
    name: str


class Ledger(NamedTuple):
    """A bond's periods.

    Attributes:
        bounds: their days, of which there is one more.
        years: their lengths, as the yield counts them.
        coupons, principals: what is paid at the end of each.
        ex_days: the first day of settlement that no longer buys each coupon.
    """

    bounds: np.ndarray
    years: np.ndarray
    coupons: np.ndarray
    principals: np.ndarray
    ex_days: np.ndarray

    def owed(self, settles: np.ndarray) -> np.ndarray:
        """By [day of settlement, period], what the buyer gets."""
        days = settles[:, None]
        return self.coupons * (days < self.ex_days) + self.principals * (days < self.bounds[1:])


def _days(dates: Dates) -> np.ndarray:
    if isinstance(dates, np.ndarray) and dates.dtype == "M8[D]":
        return dates.ravel()
    return pd.DatetimeIndex(np.array(dates, ndmin=1)).tz_localize(None).to_numpy().astype("M8[D]")


@functools.lru_cache(maxsize=4096)
def _back_from(maturity: np.datetime64, months: int, periods: int) -> np.ndarray:
    days = months_from(maturity, months * np.arange(-periods, 1))
    days.flags.writeable = False
    return days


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

    With `kind="ytm"` it is named `ISSUER:ytm_ID`, and its quote is its yield to maturity, which is compounded at the
    coupons' frequency and counts years as they do. A bill is a bond whose coupon is zero.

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
        ex_dividend_days: a trade that settles so many days before a coupon, or fewer, does not buy it, and its accrued
            interest is negative.
        ex_dividend_weekdays: the same, counted in weekdays.
        schedule: for an amortising or irregular bond, each payment's date, coupon and principal, as fractions of the
            original par. They replace the regular ones. Interest accrues evenly by the day, and the yield counts years
            of 365 days.

    Raises:
        InputError: when the id is empty, a date cannot be read, the dates are out of order, the first coupon is not a
            whole number of periods before maturity, a `schedule` does not end at maturity, or another term is not among
            the allowed ones.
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
    ex_dividend_days: int = 0
    ex_dividend_weekdays: int = 0
    schedule: Sequence[tuple[Date, float, float]] = ()

    @property
    def is_price(self) -> bool:  # type: ignore[override]
        """Whether its quote is a price, and not a yield."""
        return self.kind != YTM

    @property
    def traits(self) -> Traits:
        """It has no tenor. Its yield is a rate, but no point of a curve."""
        return Traits(None if self.is_price else "rate", tenor=False)

    def __post_init__(self) -> None:
        def put(**values: object) -> None:
            for name, value in values.items():
                object.__setattr__(self, name, value)

        put(kind=YTM if str(self.kind).lower() in (YTM, "yield") else "bond")
        put(id=str(self.id).strip(), tenor=str(self.id).strip(), issuer=self.issuer or None)
        if not self.id:
            raise InputError("A bond needs an id, such as its ISIN.")
        if not isinstance(self.coupon, numbers.Real) or not 0 <= self.coupon < 1:
            raise InputError(f"{self}: the coupon is a decimal from 0 to 1, such as 0.05, not {self.coupon!r}.")
        if self.frequency not in FREQUENCIES:
            raise InputError(f"{self}: frequency counts coupons a year: 1, 2, 3, 4, 6 or 12, not {self.frequency!r}.")
        for name in ("settlement_days", "ex_dividend_days", "ex_dividend_weekdays"):
            if (count := getattr(self, name)) not in range(_LONGEST_LAG + 1):
                raise InputError(f"{self}: {name} is from 0 to {_LONGEST_LAG}, not {count!r}.")
            put(**{name: int(count)})
        require_known("recovery", self.recovery, RECOVERIES)
        put(coupon=float(self.coupon), frequency=int(self.frequency))
        put(day_count=standard_day_count(self.day_count), clean=bool(self.clean) or not self.is_price)
        maturity = iso_date(self, "maturity")
        issued = None if self.issued is None else iso_date(self, "issued")
        first_coupon = None if self.first_coupon is None else iso_date(self, "first_coupon")
        put(maturity=maturity, issued=issued, first_coupon=first_coupon, schedule=self._checked_schedule(maturity))
        if issued and issued >= maturity:
            raise InputError(f"{self} is issued on {issued}, which is not before its maturity, {maturity}.")
        if first_coupon and not (issued and issued < first_coupon <= maturity):
            raise InputError(f"{self}: first_coupon needs an issue date before it, and cannot follow the maturity.")
        if first_coupon and np.datetime64(first_coupon) not in self._regular(np.datetime64(issued)):
            raise InputError(f"{self}: the first coupon must be a whole number of periods before {maturity}.")

    def _checked_schedule(self, maturity: str) -> tuple[tuple[str, float, float], ...]:
        with refused_if_malformed(f"{self}: each row of the schedule is a date, a coupon and a principal."):
            if not len(self.schedule):
                return ()
            table = pd.DataFrame(list(self.schedule), columns=["date", "coupon", "principal"])
            days = _days(table.pop("date")).astype(str)
            table = table.astype(float).fillna(-np.inf).groupby(days).sum()
        if not (table >= 0).all(axis=None) or not 0 < table["principal"].sum() < 2 or len(table) > _MOST_PAYMENTS:
            raise InputError(
                f"{self}: a schedule has up to {_MOST_PAYMENTS:g} payments, as fractions of par. None is negative, and "
                "the principal adds up to about one."
            )
        is_early = self.issued is not None and table.index[0] <= iso_date(self, "issued")
        if is_early or table.index[-1] != maturity or not table["principal"].iloc[-1]:
            raise InputError(f"{self}: the schedule must start after the issue, and end with principal on {maturity}.")
        return tuple(table.itertuples(name=None))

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
        return _back_from(maturity, step, months // step + 1)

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

    def _ledger(self, earliest: np.datetime64) -> Ledger:
        """From the period that holds the `earliest` day, or from the first."""
        if self.schedule:
            dates, *amounts = zip(*self.schedule, strict=True)
            days, (coupons, principals) = np.array(dates, "M8[D]"), np.array(amounts)
            paying, sizes = days[coupons > 0], coupons[coupons > 0]
            usual = 365 // self.frequency * DAY
            if len(paying) > 1:  # a first coupon that is larger has taken longer
                usual = math.ceil((paying[1] - paying[0]).astype(int) * max(sizes[0] / sizes[1], 1.0)) * DAY
            start = np.datetime64(self.issued) if self.issued else paying[0] - usual if len(paying) else earliest
            bounds = np.append(min(start, days[0] - DAY), days)
            years = np.diff(bounds).astype(int) / 365
        else:
            bounds, regular = self._periods(earliest)
            years = self._accrual(bounds[:-1], bounds[1:], regular)
            if self.day_count.startswith("30"):  # regular coupons are equal, whatever February does to the count
                is_regular = np.isin(bounds[:-1], regular) & (np.diff(np.searchsorted(regular, bounds)) == 1)
                years[is_regular] = 1 / self.frequency
            coupons, principals = self.coupon * years, 1.0 * (bounds[1:] == bounds[-1])
        ex_days: np.ndarray = bounds[1:] - self.ex_dividend_days * DAY
        if self.ex_dividend_weekdays:
            ex_days = np.busday_offset(ex_days, -self.ex_dividend_weekdays, roll="forward")
        return Ledger(bounds, years, coupons, principals, ex_days)

    def _settled(self, dates: Dates) -> tuple[Ledger, np.ndarray, np.ndarray, np.ndarray]:
        """And for each trade: its settlement, the years of that day's period so far, and the accrued interest."""
        settles = self.settlement(dates)
        ledger = self._ledger(earliest := np.append(settles, np.datetime64(self.maturity)).min())
        bounds = ledger.bounds
        period = (np.searchsorted(bounds, settles, side="right") - 1).clip(0, len(bounds) - 2)
        if self.schedule:
            elapsed, paying = (settles - bounds[period]).astype(int) / 365, np.append(True, ledger.coupons > 0)
            so_far = np.append(0.0, ledger.coupons.cumsum())
            earned = np.interp(settles.astype(int), bounds[paying].astype(int), so_far[paying])
            interest = earned - so_far[np.searchsorted(ledger.ex_days, settles, side="right")]
        else:
            regular = self._periods(earliest)[1]
            elapsed = self._accrual(bounds[period], settles, regular)
            left = self._accrual(settles, bounds[period + 1], regular)
            interest = self.coupon * np.where(settles < ledger.ex_days[period], elapsed, -left)
        return ledger, settles, elapsed, np.where((bounds[0] <= settles) & (settles < bounds[-1]), interest, np.nan)

    def _compounding(self, dates: np.ndarray) -> Compounding:
        """For trades on these days, all of which settle within its life."""
        ledger, settles, elapsed, _ = self._settled(dates)
        periods = np.searchsorted(ledger.bounds, settles, side="right") - 1
        _, firsts, cases = np.unique(
            2 * periods + (settles >= ledger.ex_days[periods]), return_index=True, return_inverse=True
        )
        clock = ledger.years.cumsum()
        years = (clock - clock[periods[firsts], None]).clip(min=0.0)
        return Compounding.of(
            years, ledger.owed(settles[firsts]), cases, ledger.years[periods] - elapsed, self.frequency
        )

    def payments(self, after: Date) -> pd.Series:
        """The coupons and the principal that remain.

        Args:
            after: a date. A payment on that day is left out, and so is a coupon that is ex-dividend by then.

        Returns:
            The amounts as fractions of par, indexed by date.

        Raises:
            InputError: when the maturity is over 200 years after the issue or, without one, the date asked for.
        """
        day = _days(after)[:1]
        ledger = self._ledger(day[0])
        amounts = ledger.owed(day)[0]
        return pd.Series(amounts, pd.DatetimeIndex(ledger.bounds[1:], name="date"), name=self.name)[amounts > 0]

    def accrued(self, dates: Dates) -> pd.Series:
        """The interest accrued when a trade settles.

        Args:
            dates: one trade date, or several.

        Returns:
            Fractions of par, indexed by trade date; NaN where settlement is outside the bond's life.

        Raises:
            InputError: when the maturity is over 200 years after the issue or, without one, the date asked for.
        """
        return pd.Series(self._settled(dates)[3], pd.DatetimeIndex(_days(dates), name="date"), name=self.name)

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
        return weights_of(instruments, as_days(dates))


def lineage_of(instrument: Instrument) -> tuple[str, str | None] | None:
    """What contracts that succeed one another share: a bond's issuer, or a future's kind. None for any other series."""
    if is_future(instrument):
        return "future", instrument.kind
    return ("bond", instrument.issuer) if isinstance(instrument, Bond) else None
