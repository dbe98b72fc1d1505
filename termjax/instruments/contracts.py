"""Standard credit default swaps: their maturities and premium periods, and their legs as weights on a curve.

Times are days from the trade date. Protection starts at once, the step-in is the next day, and cash settles three
weekdays on. Premiums accrue Actual/360 between the 20ths of March, June, September and December, moved off weekends.
"""

import functools
import numbers
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from termjax.errors import InputError
from termjax.instruments import bond_weights
from termjax.instruments.schedules import DAY, MONTH

YEAR, PREMIUM_YEAR = 365.0, 360.0
#: Defaults are taken to happen at noon, which adds half a day to the whole days that a premium has accrued by then.
NOON = 1.5
TWICE_A_YEAR_FROM = np.datetime64("2015-12-20")
_SETTLEMENT_DAYS = 3
_OVERHANG = 100  # days by which a contract's last payment can pass its tenor
_COUPON = re.compile(r"(\d+\.?\d*|\.\d+) ?(%|bps?)?")


def coupon_in_bp(coupon: object) -> float:
    """From 0.01, "1%" or "100bp". A bare number tells its unit by its size, since coupons lie from 25 to 1,000 bp."""
    text = np.format_float_positional(float(coupon)) if isinstance(coupon, numbers.Real) else str(coupon)
    if match := _COUPON.fullmatch(text.strip().lower().replace(",", ".")):
        size, unit = float(match[1]), match[2]
        found = size * (100 if unit == "%" else 1 if unit or size >= 20 else 100 if size >= 0.2 else 1e4)
        if found < 1e4:
            return round(found, 8)
    raise InputError(f"Cannot read the coupon {coupon!r}. Write it as 100bp, 1% or 0.01.")


def _twentieth(quarters: np.ndarray) -> np.ndarray:
    """Of quarters counted from the one that ends in March 1970."""
    return (np.datetime64("1970-03") + 3 * quarters * MONTH).astype("M8[D]") + 19 * DAY


def _quarter(days: np.ndarray) -> np.ndarray:
    """That of the last twentieth on or before each day."""
    return ((days - 19 * DAY).astype("M8[M]").astype(int) - 2) // 3


def quarters_in(years: float | np.ndarray) -> np.ndarray:
    if np.any(np.abs((quarters := np.round(4 * np.asarray(years))) - 4 * years) > 1e-9):
        raise InputError("A standard contract's tenor is a whole number of quarters, such as 6M or 5Y.")
    return quarters.astype(int)


def maturities(trades: np.ndarray, years: float | np.ndarray) -> np.ndarray:
    """Of the contracts that are quoted at these tenors. They rolled each quarter, and now in March and September."""
    last = _quarter(trades)
    return _twentieth(last - last % 2 * (trades >= TWICE_A_YEAR_FROM) + 1 + quarters_in(years))


class Periods(NamedTuple):
    """By [contract, period], from the one that holds the step-in. Spare ones come last, and have no length.

    Attributes:
        starts, lengths, payments: where each starts to accrue, the days that it pays for, and when it is paid.
        maturity, settlement, accrued: by contract, in days. `accrued` is what the seller hands back at settlement.
    """

    starts: np.ndarray
    lengths: np.ndarray
    payments: np.ndarray
    maturity: np.ndarray
    settlement: np.ndarray
    accrued: np.ndarray


def periods(trades: np.ndarray, ends: np.ndarray) -> Periods:
    """For contracts with these trade dates and maturities, as NumPy days. The last period includes the maturity."""

    def paid_on(days: np.ndarray) -> np.ndarray:
        return np.busday_offset(days, 0, roll="forward")

    first, last = _quarter(np.minimum(trades + DAY, ends - DAY)), _quarter(ends - DAY)
    first -= paid_on(_twentieth(first)) > np.minimum(trades + DAY, ends - DAY)
    last = np.maximum(last - (paid_on(_twentieth(last)) >= ends), first)
    quarters = first[:, None] + np.arange((last - first).max() + 2)
    bounds = np.where(quarters > last[:, None], paid_on(ends)[:, None], paid_on(_twentieth(quarters)))
    bounds, maturity = (bounds - trades[:, None]).astype(int), (ends - trades).astype(int)
    starts, place = bounds[:, :-1], np.sign(quarters[:, :-1] - last[:, None])
    lengths = np.select([place < 0, place == 0], [np.diff(bounds), maturity[:, None] + 1 - starts])
    settlement = (np.busday_offset(trades, _SETTLEMENT_DAYS, roll="backward") - trades).astype(int)
    return Periods(starts, lengths, bounds[:, 1:], maturity, settlement, 1 - starts[:, 0])


class Legs(NamedTuple):
    """By [date, node], the weights on a curve at `bond_weights.FRACTIONS` of the `horizon`.

    Attributes:
        premiums: of risky discount factors, in the value of a coupon of one.
        on_default: of densities of default, in that value.
        protection: of those densities, in the value of a loss of one.
        settlement: of riskless discount factors, in that of the settlement date.
        accrued: by date, the years of coupon that the buyer gets back.
    """

    premiums: np.ndarray
    on_default: np.ndarray
    protection: np.ndarray
    settlement: np.ndarray
    accrued: np.ndarray


def horizon(tenors: Sequence[float]) -> int:
    """In days, beyond the last payment of contracts of these years."""
    return int(max(tenors) * 365.25) + _OVERHANG


@functools.lru_cache(maxsize=16)
def _legs(days: bytes, years: float, longest: int) -> Legs:
    trades = np.frombuffer(days, "M8[D]")
    own = periods(trades, maturities(trades, years))
    values, integrals = bond_weights.daily(longest), bond_weights.integrals(longest) * bond_weights.YEAR / YEAR
    noons = np.arange(longest)[:, None] + 0.5
    moments = np.pad(np.cumsum(np.diff(integrals, axis=0) * noons, axis=0), ((1, 0), (0, 0)))
    premiums, on_default = np.zeros((2, len(trades), bond_weights.NODES))
    for start, length, payment in zip(own.starts.T, own.lengths.T[..., None], own.payments.T, strict=True):
        begin, end = np.maximum(start, 1) - 1, payment - 1
        premiums += length * values[payment]
        on_default += moments[end] - moments[begin] + (NOON - start[:, None]) * (integrals[end] - integrals[begin])
        on_default += length * (integrals[payment] - integrals[end])  # a premium is owed by those alive the day before
    parts = premiums / PREMIUM_YEAR, on_default / PREMIUM_YEAR, integrals[own.maturity], values[own.settlement]
    return Legs(*parts, own.accrued / PREMIUM_YEAR)


def legs(trades: np.ndarray, years: float, longest: int) -> Legs:
    """Of the contract of this tenor on each day. Bands price the same ones many times, so the last few are kept."""
    return _legs(trades.astype("M8[D]").tobytes(), years, longest)
