"""Yields to maturity, ex-dividend periods and tables of payments, against QuantLib and plain sums."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st

import termjax as tj
from termjax.instruments.bond_curves import yields_of
from termjax.instruments.flows import as_flows
from termjax.instruments.inputs import ByDate
from termjax.modelling.quoting import quotes_along

pytestmark = pytest.mark.usefixtures("unoptimised")
MODEL, STATE = tj.models.Vasicek(kappa=0.3, theta=0.05, sigma=0.01, price_of_risk=-0.2), np.array([0.02])
DATES = pd.to_datetime(["2021-01-15", "2021-03-10", "2021-03-12", "2021-03-17", "2021-03-19", "2021-08-31"])
PAYMENTS = [("2021-03-22", 0.03, 0.0), ("2021-09-20", 0.025, 0.3), ("2022-04-01", 0.02, 0.0), ("2024-01-10", 0.06, 0.7)]
AMORTISING = tj.Bond("A", 0.05, "2024-01-10", schedule=PAYMENTS, issued="2020-08-01", clean=False)


def ql_date(date):
    return ql.DateParser.parseISO(str(date)[:10])


def in_quantlib(bond):
    """The bond, and the day count of its yield."""
    if bond.schedule:
        starts, flows, left = [bond.issued, *(row[0] for row in bond.schedule)], [], 100.0
        for start, (end, coupon, principal) in zip(starts, bond.schedule, strict=False):
            start, end = ql_date(start), ql_date(end)
            rate = 100 * coupon / left / ((end - start) / 365)
            flows.append(ql.FixedRateCoupon(end, left, rate, ql.Actual365Fixed(), start, end))
            left -= 100 * principal
        return ql.Bond(0, ql.NullCalendar(), ql_date(bond.issued), flows), ql.Actual365Fixed()
    end, plain = ql_date(bond.maturity), (ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted)
    start = ql_date(bond.issued) if bond.issued else end - ql.Period(60, ql.Years)
    schedule = ql.Schedule(
        start, end, ql.Period(12 // bond.frequency, ql.Months), *plain, ql.DateGeneration.Backward, False
    )
    counts = {"30/360": ql.Thirty360(ql.Thirty360.USA), "ACT/365": ql.Actual365Fixed()}
    count = counts.get(bond.day_count) or ql.ActualActual(ql.ActualActual.ISMA, schedule)
    days = bond.ex_dividend_days or bond.ex_dividend_weekdays
    calendar = ql.WeekendsOnly() if bond.ex_dividend_weekdays else ql.NullCalendar()
    early = ql.NullCalendar(), ql.Period(days, ql.Days) if days else ql.Period(), calendar, ql.Unadjusted, False
    return ql.FixedRateBond(0, 100, schedule, [bond.coupon], count, ql.Unadjusted, 100, start, *early), count


@pytest.mark.parametrize(
    "bond",
    [
        tj.Bond("long", 0.08, "2051-03-22", day_count="ACT/ACT", settlement_days=2),
        tj.Bond("annual", 0.01, "2026-02-15", frequency=1),
        tj.Bond("new", 0.03, "2031-03-22", day_count="ACT/ACT", issued="2020-12-01"),
        tj.Bond("bill", 0.0, "2021-11-04", day_count="ACT/365"),
        tj.Bond("early", 0.05, "2029-03-22", day_count="ACT/ACT", settlement_days=1, ex_dividend_days=7),
        tj.Bond("gilt", 0.05, "2021-09-22", day_count="ACT/ACT", ex_dividend_weekdays=6),
        AMORTISING,
    ],
    ids=lambda bond: bond.id,
)
def test_prices_accrued_interest_and_yields_are_quantlibs(bond):
    peer, count = in_quantlib(bond)
    states, by_yield = np.tile(STATE, (len(DATES), 1)), dataclasses.replace(bond, kind="ytm")
    prices, yields = np.transpose(
        tj.price(MODEL, [dataclasses.replace(bond, clean=False), by_yield], states, date=DATES)
    )
    for date, settles, price, found, accrued in zip(
        DATES, bond.settlement(DATES), prices, yields, bond.accrued(DATES), strict=True
    ):
        day, today, price = ql_date(settles), ql_date(date), float(price)
        due = [flow for flow in peer.cashflows() if flow.date() > day]
        due = [
            flow for flow in due if not (coupon := ql.as_coupon(flow)) or not ql.Date() != coupon.exCouponDate() <= day
        ]
        years = np.array([day - today, *(flow.date() - today for flow in due)]) / 365.25
        discounts = np.asarray(MODEL.to_market().discount(years)(STATE))
        assert 100 * price == pytest.approx(
            discounts[1:] @ np.array([flow.amount() for flow in due]) / discounts[0], abs=1e-8
        )
        assert 100 * accrued == pytest.approx(peer.accruedAmount(day) * peer.notional(day) / 100, abs=1e-11)
        rate = ql.InterestRate(float(found), count, ql.Compounded, bond.frequency)
        assert ql.CashFlows.npv(peer.cashflows(), rate, False, day, day) == pytest.approx(100 * price, abs=1e-8)
    flows, schedules = as_flows([bond, by_yield], DATES)
    both = tj.price(MODEL, [bond, by_yield], states, date=DATES)
    np.testing.assert_allclose(quotes_along(MODEL, flows, states, ByDate(schedules, {})), both, atol=1e-10)


@given(st.floats(-0.02, 0.2), st.floats(0.0, 0.15), st.integers(1, 60))
def test_a_price_gives_back_its_yield(rate, coupon, periods):
    bond = tj.Bond("B", coupon, np.datetime64("2020-01") + np.timedelta64(6 * periods, "M") + np.timedelta64(14, "D"))
    price = np.sum((coupon / 2 + (np.arange(1, periods + 1) == periods)) / (1 + rate / 2) ** np.arange(1, periods + 1))
    day = np.array(["2020-01-15"], "M8[D]")
    assert yields_of(bond, np.array([price]), day)[0] == pytest.approx(rate, abs=1e-7)
    assert bond._compounding(day).yields(np.array([price])) == pytest.approx(rate, abs=1e-7)


def test_the_derivatives_of_a_yield_are_those_of_differences():
    compounding = tj.Bond("B", 0.06, "2050-01-15")._compounding(np.array(["2020-03-01"], "M8[D]"))
    function = lambda price: compounding.yields(price[None])[0]  # noqa: E731
    for _ in range(3):
        differences = (function(np.array(0.80001)) - function(np.array(0.79999))) / 2e-5
        function = jax.grad(function)
        assert function(np.array(0.8)) == pytest.approx(float(differences), rel=1e-6)


def test_only_what_is_still_owed_is_recovered():
    model = tj.models.Hazard(kappa=0.3, theta=0.03, sigma=0.05, kappa_q=0.1, flat_rate=0.03)
    terms, regular = {"issuer": "A", "recovery": "face", "clean": False}, ["2022-01-10", "2024-01-10"]
    parts = [tj.Bond(end, 0.0, end, **terms) for end in regular]
    both = tj.Bond("both", 0.0, regular[1], schedule=[(regular[0], 0, 0.3), (regular[1], 0, 0.7)], **terms)
    first, second, found = tj.price(model, [*parts, both], [0.04], date=DATES[0]).tolist()
    assert found == pytest.approx(0.3 * first + 0.7 * second, abs=1e-12)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"schedule": PAYMENTS[:2]}, "end with principal on 2024-01-10"),
        ({"schedule": [("2024-01-10", 5, 100)]}, "fractions of par"),
        ({"schedule": [("2024-01-10", -0.01, 1)]}, "None is negative"),
        ({"schedule": ["2024-01-10"]}, "a date, a coupon and a principal"),
        ({"ex_dividend_days": 90}, "from 0 to 30"),
    ],
)
def test_terms_that_make_no_bond_are_refused(terms, words):
    with pytest.raises(tj.InputError, match=words):
        tj.Bond("A", 0.05, "2024-01-10", **terms)
