"""Futures on the overnight rate, against closed forms, a simulation and QuantLib."""

import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st

import termjax as tj
from termjax.data.dated import fixings_on
from termjax.instruments import futures

pytestmark = pytest.mark.usefixtures("unoptimised")
KAPPA, THETA, SIGMA, RATE, TODAY = 0.4, 0.05, 0.02, 0.03, "2024-05-15"
VASICEK = tj.models.Vasicek(kappa=KAPPA, theta=THETA, sigma=SIGMA, price_of_risk=0.0)
CONTRACTS = ["future1M_2024-05", "future1M_2029-02", "future3M_2024-03", "future3M_2024-06", "future3M_2031-12"]
PERIODS = [("2024-05-01", "2024-06-01"), ("2029-02-01", "2029-03-01"), ("2024-03-20", "2024-06-19")]
PERIODS += [("2024-06-19", "2024-09-18"), ("2031-12-17", "2032-03-17")]
FLAT = pd.Series(0.04, pd.date_range("2024-01-01", TODAY))
US = ql.UnitedStates(ql.UnitedStates.SOFR)


def years_to(*days):
    return [(pd.Timestamp(day) - pd.Timestamp(TODAY)).days / 365 for day in days]


def settlements(mean, growth):
    """From E ∫r and E exp ∫r between two times, with the `FLAT` fixings before today."""
    for name, period in zip(CONTRACTS, PERIODS, strict=True):
        start, end = years_to(*period)
        elapsed, rest = max(-start, 0.0), (max(start, 0.0), end)
        if "1M" in name:
            yield (0.04 * elapsed + mean(*rest)) / (end - start)
        else:
            yield ((1 + 0.04 / 365) ** (365 * elapsed) * growth(*rest) - 1) / (end - start)


def test_vasiceks_futures_have_their_closed_form_and_its_convexity():
    def mean(start, end):
        return THETA * (end - start) + (RATE - THETA) * (np.exp(-KAPPA * start) - np.exp(-KAPPA * end)) / KAPPA

    def growth(start, end):
        years, b = end - start, -np.expm1(-KAPPA * (end - start)) / KAPPA
        within = SIGMA**2 / KAPPA**2 * (years - b - KAPPA * b**2 / 2)
        return np.exp(mean(start, end) + (within - b**2 * SIGMA**2 * np.expm1(-2 * KAPPA * start) / (2 * KAPPA)) / 2)

    found = tj.price(VASICEK, CONTRACTS, [RATE], date=TODAY, fixings=FLAT)
    np.testing.assert_allclose(found, list(settlements(mean, growth)), rtol=0, atol=1e-9)
    start, end = years_to(*PERIODS[-1])
    near, far = VASICEK.discount([start, end])(np.array([RATE]))
    assert 8e-4 < found[-1] - (near / far - 1) / (end - start) < 15e-4, "a future lies above its forward rate"


@pytest.mark.slow
def test_a_square_root_models_futures_are_the_means_of_simulated_settlements():
    kappa, sigma, paths, random = 0.5, 0.15, 4000, np.random.default_rng(0)
    scale, rates = sigma**2 * -np.expm1(-kappa / 365) / (4 * kappa), [np.full(paths, RATE)]
    for _ in range(round(365 * years_to(PERIODS[-1][1])[0])):
        rates.append(
            scale * random.noncentral_chisquare(4 * kappa * THETA / sigma**2, rates[-1] * np.exp(-kappa / 365) / scale)
        )
    so_far = np.vstack([np.zeros(paths), np.cumsum((np.array(rates[1:]) + rates[:-1]) / 730, axis=0)])

    def accrued(start, end):
        return so_far[round(365 * end)] - so_far[round(365 * start)]

    def mean(start, end):
        return THETA * (end - start) + (RATE - THETA) * (np.exp(-kappa * start) - np.exp(-kappa * end)) / kappa

    def growth(start, end):  # the integral's known mean takes out nearly all of the sampling error
        return np.mean(np.exp(accrued(start, end)) - accrued(start, end) + mean(start, end))

    model = tj.models.CIR(kappa=kappa, theta=THETA, sigma=sigma, price_of_risk=0.0)
    found = tj.price(model, CONTRACTS, [RATE], date=TODAY, fixings=FLAT)
    np.testing.assert_allclose(found, list(settlements(mean, growth)), rtol=0, atol=2e-5)
    np.testing.assert_allclose(found[:2], list(settlements(mean, growth))[:2], rtol=0, atol=1e-8)


def test_the_gradient_is_that_of_differences():
    def total(model):
        return tj.price(model, CONTRACTS, [RATE], date=TODAY, fixings=FLAT).sum()

    up, down = (total(jax.tree.map(lambda x, h=h: x * (1 + h), VASICEK)) for h in (1e-5, -1e-5))
    along = sum(np.sum(g * x) for g, x in zip(*map(jax.tree.leaves, (jax.grad(total)(VASICEK), VASICEK)), strict=True))
    assert along == pytest.approx(float(up - down) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("month", ["2024-03", "2024-06", "2023-12", "2024-09"])
@pytest.mark.parametrize("kind", futures.FUTURES)
def test_periods_and_settlements_are_quantlibs_where_either_end_is_a_holiday(kind, month):
    """19 June 2024 ends one three-month period and begins the next. June and September 2024 begin on a weekend."""
    days = [day for day in pd.date_range("2023-11-01", "2025-01-31") if US.isBusinessDay(ql.Date.from_date(day))]
    fixings = pd.Series(0.053 + np.random.default_rng(0).normal(0, 0.002, len(days)), days)
    first, after = (pd.Timestamp(day, unit="D") for day in futures.period_of(kind, month))
    ends = [ql.Date.from_date(day) for day in (first, after)]
    if kind == "future3M":
        assert ends == [
            ql.Date.nthWeekday(3, ql.Wednesday, day.month, day.year) for day in (first, first + pd.DateOffset(months=3))
        ]

    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = ends[0]
        index = ql.Sofr(ql.YieldTermStructureHandle(ql.FlatForward(0, US, 0.0, ql.Actual360())))
        index.addFixings([ql.Date.from_date(day) for day in days], fixings.tolist(), True)
        ql.Settings.instance().evaluationDate = ends[1] + 1
        averaging = ql.RateAveraging.Simple if kind == "future1M" else ql.RateAveraging.Compound
        served = fixings.reindex(pd.date_range(days[0], after)).ffill()[first:][:-1]
        # QuantLib values only a future that has not expired, so the last day is left for a rate of zero.
        ql.Settings.instance().evaluationDate = ql.Date.from_date(today := fixings.index[fixings.index < after][-1])
        index.addFixing(ql.Date.from_date(today), 0.0, True)
        expected = 1 - ql.OvernightIndexFuture(index, *ends, ql.QuoteHandle(), averaging).NPV() / 100
        index.clearFixings()

    contract, dates = tj.Instrument(kind, month, day_count=365 / 360), pd.DatetimeIndex([today])
    (periods,) = futures.schedule_of([contract], dates, fixings_on(fixings, dates)).values()
    accrued, length = periods.accrued.item(), periods.lengths.item()
    found = accrued / length if kind == "future1M" else np.expm1(accrued) * 360 / length
    assert length == len(served) and found == pytest.approx(expected, abs=1e-12)


@given(st.integers(0, 2000), st.integers(1, 97))
def test_the_fixings_so_far_are_those_of_a_plain_loop(seed, elapsed):
    random, today = np.random.default_rng(seed), pd.Timestamp(TODAY)
    days = pd.bdate_range(end=today, periods=90)
    days = days[(np.arange(90) % 2 == 1) | (random.random(90) > 0.1)]  # with holidays, never two in a row
    fixings = pd.Series(random.normal(0.05, 0.01, len(days)), days)
    growth, day = 1.0, today - pd.Timedelta(days=elapsed)
    while day < today:
        following = days[days > day][0]
        growth, day = growth * (1 + fixings[:day].iloc[-1] * (following - day).days / 365), following
    dates = pd.DatetimeIndex([today])
    found = futures.Elapsed.of(fixings_on(fixings, dates), dates.to_numpy("M8[D]").astype(int))
    assert np.exp(found.accrued("future3M", 1.0)[0, elapsed]) == pytest.approx(growth, rel=1e-13)


@pytest.mark.parametrize(
    ("fixings", "words"),
    [
        (None, "future1M_2024-05 needs the overnight fixings from 2024-05-01 to 2024-05-14"),
        (FLAT["2024-05-06":], "from 2024-05-01 to 2024-05-05"),
        (FLAT[:"2024-05-10"], "from 2024-05-11 to 2024-05-14"),
        (FLAT.drop(pd.date_range("2024-05-02", "2024-05-09")), "from 2024-05-07 to 2024-05-09"),
        (100 * FLAT, "in decimals"),
    ],
)
def test_a_contract_without_its_fixings_names_the_days(fixings, words):
    with pytest.raises(tj.InputError, match=words):
        tj.price(VASICEK, "future1M_2024-05", [RATE], date=TODAY, fixings=fixings)


def test_what_has_no_price_is_refused():
    panel = tj.Panel(
        pd.bdate_range("2024-06-03", periods=12), ["future1M_2024-05"], np.linspace(0.03, 0.04, 12)[:, None]
    )
    with pytest.raises(tj.InputError, match="its period ended on 2024-05-31"):
        tj.loglik(VASICEK, panel, noise=1e-4)
    with pytest.raises(tj.InputError, match="needs a date"):
        tj.price(VASICEK, "future3M_2024-06", [RATE])
    with pytest.raises(tj.InputError, match="as in future3M_2024-06"):
        tj.Instrument.parse("future3M_5Y")
    assert tj.Instrument.parse("FUTURE1m_2024-6").name == "future1M_2024-06"


def test_a_hole_is_a_holiday_only_if_the_rate_stayed_and_a_slip_of_units_is_left_out():
    fixings = pd.Series(0.05, pd.bdate_range("2024-04-25", "2024-05-20"))
    holed, contract = fixings.drop(pd.date_range("2024-05-07", "2024-05-09")), [tj.Instrument("future1M", "2024-05")]

    def is_priced(series):
        return not futures.unpriced(contract, fixings.index[-1:], fixings_on(series, fixings.index[-1:])).any()

    assert is_priced(holed) and not is_priced(holed + 0.0025 * (holed.index > "2024-05-08"))
    with pytest.warns(tj.TermjaxWarning, match=r"fixing of 2024-05-08 \(50.00%, among 5.00%\)"):
        kept = fixings_on(fixings.mask(fixings.index == "2024-05-08", 0.5), fixings.index[-1:])
    assert futures.series_in(kept).tolist() == [0.05] * (len(fixings) - 1)
