"""Interest-rate swaps and credit default swaps with real dates, as a book holds them."""

import dataclasses
import functools
import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd

from termjax.errors import InputError, refused_if_malformed, require_known
from termjax.instruments import contracts, kinds
from termjax.instruments.bonds import FREQUENCIES, Bond, Date, iso_date
from termjax.instruments.flows import Flows, Paying, Source, Stream, day_of, noons
from termjax.instruments.kinds import Curve, Traits
from termjax.instruments.schedules import LONGEST_TENOR, as_days, standard_day_count

OVERNIGHT = "overnight"
_RESETS = {"1M": 12, "3M": 4, "6M": 2, "1Y": 1}  # a year
_LASTS = 7  # days for which a fixing stands in for later ones


@functools.lru_cache(maxsize=1024)
def _periods(start: str, maturity: str, frequency: int, day_count: str) -> tuple[np.ndarray, np.ndarray]:
    """A leg's bounds, in days since 1970, and the years of interest in each period."""
    leg = Bond("leg", 0.0, maturity, frequency=frequency, day_count=day_count, issued=start)
    ledger = leg._ledger(np.datetime64(start))
    return ledger.bounds.astype(int), ledger.years


def _named(contract: Paying, kind: str, id: object) -> None:
    if not (label := str(id).strip()):
        raise InputError(f"A {type(contract).__name__} needs an id, such as its trade's number.")
    vars(contract).update(kind=kind, id=label, tenor=label)


@dataclasses.dataclass(frozen=True)
class Swap(Paying):
    """A fixed rate against a floating one, named `irs_ID`. Its quote is its value to the payer of the fixed rate.

    That is for a notional of one, with accrued interest. Both legs' dates run back from maturity, as a `Bond`'s do, and
    are not moved off weekends or holidays. The floating rate comes from the riskless curve, or from the model's own
    term rates if it has any.

    Attributes:
        id: any label.
        rate: the fixed rate a year, as a decimal.
        start: the date from which interest accrues, past or future.
        maturity: the date of the last payments.
        frequency: fixed payments a year.
        day_count: the fixed leg's, as in `Bond`.
        floating: "1M", "3M", "6M" or "1Y", for a term rate that is set when each period starts; or "overnight", for
            that rate compounded and paid with the fixed leg.
        floating_day_count: that of the floating rate's fixings.
        fixings: past floating rates by date, in decimals. A fit supplies those that are missing. With a model alone,
            the rate from the pricing date to the next payment stands in.

    Raises:
        InputError: when the id is empty, a date cannot be read, the maturity does not follow the start, the fixings are
            not rates by date, or another term is not among the allowed ones.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        swap = tj.Swap("A", 0.031, "2021-05-17", "2031-05-17", fixings={"2024-02-17": 0.053})
        print(tj.price(model, swap, state=[0.05], date="2024-04-02"))
        ```
    """

    id: str
    rate: float
    start: Date
    maturity: Date
    _: dataclasses.KW_ONLY
    frequency: int = 2
    day_count: str = "30/360"  # type: ignore[assignment]
    floating: str = "3M"
    floating_day_count: str = "ACT/360"
    # They reach pricing as data, so swaps that differ in nothing else share a compilation.
    fixings: Mapping[Date, float] | pd.Series | None = dataclasses.field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        _named(self, "irs", self.id)
        if not isinstance(self.rate, numbers.Real) or not -0.1 < self.rate < 1:
            raise InputError(f"{self}: the rate is a decimal below 1, such as 0.031, not {self.rate!r}.")
        if self.frequency not in FREQUENCIES:
            raise InputError(f"{self}: frequency counts payments a year: 1, 2, 3, 4, 6 or 12, not {self.frequency!r}.")
        require_known("floating rate", self.floating, [*_RESETS, OVERNIGHT])
        start, maturity = (iso_date(self, name) for name in ("start", "maturity"))
        if not 0 < day_of(maturity) - day_of(start) <= 365 * LONGEST_TENOR:
            raise InputError(f"{self} starts on {start}, and must mature within 200 years after, not on {maturity}.")
        counts = {name: standard_day_count(getattr(self, name)) for name in ("day_count", "floating_day_count")}
        vars(self).update(counts, rate=float(self.rate), start=start, maturity=maturity, fixings=self._checked())

    def _checked(self) -> pd.Series | None:
        if self.fixings is None:
            return None
        wrong = f"{self}: fixings are rates in decimals by date, as in {{'2024-02-17': 0.053}}."
        with refused_if_malformed(wrong):
            rates = pd.Series(self.fixings, dtype=float).dropna()
            if pd.api.types.is_numeric_dtype(rates.index) and len(rates):
                raise InputError(wrong)
            rates.index = pd.DatetimeIndex(pd.to_datetime(rates.index, format="ISO8601")).tz_localize(None)
        if (rates.abs() >= 1).any():
            raise InputError(wrong)
        return rates.sort_index() if len(rates) else None

    def _floating_periods(self) -> tuple[np.ndarray, np.ndarray]:
        return _periods(self.start, self.maturity, _RESETS.get(self.floating, self.frequency), self.floating_day_count)

    def _is_set_on(self, day: int) -> bool:
        """A term rate that resets on the pricing date is the curve's, unless that day's own fixing is given."""
        is_given = isinstance(self.fixings, pd.Series) and day in as_days(self.fixings.index).astype(int)
        return is_given and self.floating != OVERNIGHT

    def _fixing_days(self, day: int) -> np.ndarray:
        """Those whose rates decide the floating payment that is accruing on this day."""
        bounds = self._floating_periods()[0]
        if day in bounds[:-1] and self._is_set_on(day):
            return np.array([day])
        if day in bounds or not bounds[0] < day < bounds[-1]:
            return np.zeros(0, int)
        began = bounds[bounds < day][-1]
        return np.arange(began, day if self.floating == OVERNIGHT else began + 1)

    def _fixings_on(self, days: np.ndarray) -> np.ndarray:
        """NaN where there is no recent one."""
        if not isinstance(self.fixings, pd.Series):
            return np.full(len(days), np.nan)
        known = as_days(self.fixings.index).astype(int)
        latest = np.searchsorted(known, days, side="right") - 1
        return np.where((latest >= 0) & (days - known[latest] <= _LASTS), self.fixings.to_numpy()[latest], np.nan)

    def _accruing(self, day: int, began: int, ends: int, years: float) -> Flows:
        """The floating payment of the period that holds this day."""
        rates, today, end = self._fixings_on(self._fixing_days(day)), np.array([day]), np.array([ends])
        if np.isnan(rates).any():
            return [(Source(), Stream.due(np.array([1, -1]) * (ends - began) / (ends - day), np.append(today, end)))]
        if self.floating != OVERNIGHT:
            return [(Source(), Stream.due(rates * years, end))]
        grown = np.prod(1 + rates * years / (ends - began), keepdims=True)
        return [(Source(reading="rolled"), Stream(grown, today, today, end)), (Source(), Stream.due(-np.ones(1), end))]

    def _coming(self, resets: np.ndarray, ends: np.ndarray) -> Flows:
        """The floating payments of periods that have not begun. Each is worth one at its start, less one at its end."""
        ones = np.ones(len(resets))
        if self.floating == OVERNIGHT:
            return [(Source(reading="rolled"), Stream(ones, resets, resets, ends)), (Source(), Stream.due(-ones, ends))]
        term = 1 / _RESETS[self.floating]
        one_curve, share = Source(Curve("riskless", term)), (ends - resets) / Source().year / term
        return [
            (one_curve, Stream(ones, resets, resets, ends)),
            (one_curve, Stream(-ones, ends, resets, ends)),
            (Source(Curve("repayment", term, True)), Stream(share, resets, resets, ends)),
            (Source(Curve("principal", term, True)), Stream(-share, resets, resets, ends)),
        ]

    def _flows(self, day: int) -> Flows:
        bounds, years = _periods(self.start, self.maturity, self.frequency, self.day_count)
        owed = bounds[1:] > day
        flows = [(Source(), Stream.due(-self.rate * years[owed], bounds[1:][owed]))]
        bounds, years = self._floating_periods()
        resets, ends = bounds[:-1], bounds[1:]
        coming = resets >= day + self._is_set_on(day)
        for current in np.flatnonzero(~coming & (day < ends)):
            flows += self._accruing(day, resets[current], ends[current], years[current])
        return flows + self._coming(resets[coming], ends[coming])


@dataclasses.dataclass(frozen=True)
class CDS(Paying):
    """A standard credit default swap, named `ISSUER:protection_ID`. Its quote is its value to the buyer of protection.

    That is for a notional of one, less the premium that has accrued. Premiums are Actual/360 between the 20ths of
    March, June, September and December, moved off weekends. The loss at default is the model's.

    Attributes:
        id: any label.
        coupon: the premium a year, as a decimal.
        maturity: the last day of protection.
        issuer: whose default it covers. It may be left out where the model has only one.

    Raises:
        InputError: when the id is empty, the coupon is not a decimal from 0 to 1, or the maturity cannot be read.
    """

    id: str
    coupon: float
    maturity: Date
    issuer: str | None = dataclasses.field(default=None, kw_only=True)

    traits = Traits(tenor=False, credit=True)

    def __post_init__(self) -> None:
        _named(self, "protection", self.id)
        if not isinstance(self.coupon, numbers.Real) or not 0 <= self.coupon < 1:
            raise InputError(f"{self}: the coupon is a decimal from 0 to 1, such as 0.01, not {self.coupon!r}.")
        vars(self).update(coupon=float(self.coupon), maturity=iso_date(self, "maturity"), issuer=self.issuer or None)

    def _flows(self, day: int) -> Flows:
        if (last := day_of(self.maturity)) <= day:
            return []
        if last - day > 365 * LONGEST_TENOR:
            raise InputError(f"{self} matures over 200 years after {np.datetime64(day, 'D')}. Check the dates.")
        # As if traded the day before, since a holder is still owed, or owes, tomorrow's premium.
        own = contracts.periods(np.array([day - 1], "M8[D]"), np.array([last], "M8[D]"))
        starts, payments, lengths = own.starts[0] + day - 1, own.payments[0] + day - 1, own.lengths[0]
        days = noons(day, payments[-1])
        period = np.searchsorted(payments, days)
        accrued = np.minimum(days + contracts.NOON - starts[period], lengths[period])
        source, premium = (
            Source(kinds.CDS, self.issuer or "", year=contracts.YEAR),
            -self.coupon / contracts.PREMIUM_YEAR,
        )
        return [
            (source, Stream.due(premium * lengths, payments)),
            (source._replace(reading="density"), Stream.due(premium * accrued, days)),
            (source._replace(reading="loss"), Stream.due(np.ones(last - day), noons(day, last))),
        ]
