"""Each market's conventions against QuantLib's own definitions, on a rising curve and a real calendar."""

import itertools

import numpy as np
import pytest
import QuantLib as ql

import termjax as tj
from termjax.instruments.conventions import CONVENTIONS, described, under
from tests.pricing.test_kinds import Flat

pytestmark = pytest.mark.usefixtures("unoptimised")
TODAY, YEAR = ql.Date(15, 1, 2021), ql.Actual365Fixed()
MODEL, STATE = tj.models.Vasicek(kappa=0.3, theta=0.06, sigma=0.005), 0.04
#: QuantLib's indices of each market's term rate, swaps and overnight rate.
MARKETS = {
    "usd-swap": (ql.USDLibor, ql.UsdLiborSwapIsdaFixAm, ql.FedFunds),
    "eur-swap": (ql.Euribor, ql.EuriborSwapIsdaFixA, ql.Eonia),
    "gbp-swap": (ql.GBPLibor, ql.GbpLiborSwapIsdaFix, ql.Sonia),
    "chf-swap": (ql.CHFLibor, ql.ChfLiborSwapIsdaFix, ql.Saron),
    "jpy-swap": (ql.JPYLibor, ql.JpyLiborSwapIsdaFixAm, ql.Tonar),
}


@pytest.fixture(scope="module")
def curve():
    ql.Settings.instance().evaluationDate = TODAY
    dates, short_rate = [TODAY + 7 * week for week in range(600)], ql.Vasicek(STATE, 0.3, 0.06, 0.005, 0.0)
    prices = [short_rate.discountBond(0, YEAR.yearFraction(TODAY, date), STATE) for date in dates]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, prices, YEAR))


def par_rate(curve, tenor, period, day_count):
    dates = list(ql.MakeSchedule(TODAY, TODAY + ql.Period(tenor), period))
    annuity = sum(day_count.yearFraction(a, b) * curve.discount(b) for a, b in itertools.pairwise(dates))
    return (1 - curve.discount(dates[-1])) / annuity


NAMES = ["libor_6M", "swap_1Y", "swap_10Y", "ois_5Y", "par_10Y"]


@pytest.fixture(scope="module")
def ours():
    cases = {(market, name): under(market, tj.Instrument.parse(name)) for market in CONVENTIONS for name in NAMES}
    cases = {key: one for key, one in cases.items() if one}
    return dict(zip(cases, tj.price(MODEL, list(cases.values()), STATE).tolist(), strict=True))


@pytest.mark.parametrize("market", MARKETS)
def test_rates(curve, ours, market):
    term, swap, overnight = MARKETS[market]
    theirs = {"libor_6M": par_rate(curve, "6M", ql.Period("6M"), term(ql.Period("6M")).dayCounter())}
    theirs["ois_5Y"] = par_rate(curve, "5Y", ql.Period("1Y"), overnight().dayCounter())
    for tenor in ("1Y", "10Y"):
        index = swap(ql.Period(tenor))
        theirs[f"swap_{tenor}"] = par_rate(curve, tenor, index.fixedLegTenor(), index.dayCounter())
    # What is left, 0.4 bp at most, is the calendar: leap days, and half-years of unequal length.
    assert {name: ours[market, name] for name in theirs} == pytest.approx(theirs, abs=4e-5)


@pytest.mark.parametrize(("market", "period"), [("idealised", "6M"), ("annual-bond", "1Y"), ("ecb-par", "1M")])
def test_par_yields(curve, ours, market, period):
    theirs = par_rate(curve, "10Y", ql.Period(period), ql.Thirty360(ql.Thirty360.BondBasis))
    assert ours[market, "par_10Y"] == pytest.approx(theirs, abs=4e-5)


def test_a_standard_cds():
    ql.Settings.instance().evaluationDate = start = ql.Date(20, 3, 2021)
    dates = ql.MakeSchedule(start, start + ql.Period("5Y"), ql.Period("3M"))
    swap = ql.CreditDefaultSwap(ql.Protection.Buyer, 1.0, 0.01, dates, ql.Unadjusted, ql.Actual360(), True, True, start)
    survival = ql.DefaultProbabilityTermStructureHandle(ql.FlatHazardRate(start, ql.makeQuoteHandle(0.02), YEAR))
    swap.setPricingEngine(
        ql.MidPointCdsEngine(survival, 0.4, ql.YieldTermStructureHandle(ql.FlatForward(start, 0.04, YEAR)))
    )
    standard, idealised = tj.price(Flat(), [under("cds", tj.Instrument.parse("cds_5Y")), "cds_5Y"], [0.04, 0.02])
    assert standard == pytest.approx(-0.01 * swap.defaultLegNPV() / swap.couponLegNPV(), rel=2e-4)
    assert idealised / standard == pytest.approx(365 / 360)
    ql.Settings.instance().evaluationDate = TODAY


def test_the_ecbs_own_par_yields_follow_from_its_spot_rates(data_dir):
    from scipy.interpolate import CubicSpline

    panel = tj.read_panel(data_dir / "raw" / "ecb_aaa_spot.xlsx").select("2019-01-02", "2019-01-02")
    spot, frequency = (
        CubicSpline([one.years for one in panel.instruments], panel.values[0]),
        CONVENTIONS["ecb-par"]["par"].frequency,
    )
    for years, published in {1: -0.006882995, 2: -0.006694237}.items():  # ECB Data Portal, PY_1Y and PY_2Y
        times = np.arange(1, years * frequency + 1) / frequency
        prices = np.exp(-spot(times) * times)
        assert (1 - prices[-1]) / prices.mean() / years == pytest.approx(published, abs=1e-7)


def test_the_summarys_line():
    plain = [tj.Instrument.parse(name) for name in ("libor_3M", "swap_5Y")]
    assert described(plain) == "idealised (libor simple; swap semiannual)"
    assert (
        described([under("eur-swap", one) for one in plain])
        == "libor simple Actual/360; swap annual (as in eur-swap, chf-swap)"
    )
