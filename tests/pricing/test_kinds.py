"""Instruments on a flat curve with a flat hazard, where QuantLib and arithmetic give the answers."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import termjax as tj
from termjax.instruments import schedule


class Flat(tj.Model):
    """The short rate and the hazard are the state, which never moves."""

    rule: str = tj.setting("accrual")
    loss: float = tj.parameter(default=0.6)

    def physical(self):
        return tj.Dynamics([0.0, 0.0], [0.0, 0.0], [0.0, 0.0])

    def risk_neutral(self):
        return self.physical()

    def short_rate(self):
        return tj.Loading(0.0, [1.0, 0.0])

    def credit(self):
        return tj.Credit({"": tj.Loading(0.0, [0.0, 1.0])}, self.loss, rule=self.rule)


def by_quantlib(years, rate, hazard):
    today, days = ql.Date(1, 1, 2021), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    dates = ql.Schedule([today + 90 * quarter for quarter in range(4 * years + 1)])
    swap = ql.CreditDefaultSwap(ql.Protection.Buyer, 1.0, 0.01, dates, ql.Unadjusted, days, True, True, today)
    survival = ql.DefaultProbabilityTermStructureHandle(ql.FlatHazardRate(today, ql.makeQuoteHandle(hazard), days))
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))
    swap.setPricingEngine(ql.IntegralCdsEngine(ql.Period(1, ql.Days), survival, 0.4, curve))
    # QuantLib pays a default at the end of its day, so half a day's more premium has accrued.
    return 1 / (swap.couponLegNPV() / -0.01 / swap.defaultLegNPV() - 0.5 / 360 / 0.6) * np.exp(rate / 720)


@pytest.mark.parametrize(("rate", "hazard"), [(0.05, 0.01), (-0.005, 0.08), (0.0, 1.5)])
def test_the_accrual_rule_agrees_with_quantlib(rate, hazard):
    ours = tj.price(Flat(), ["cds_1Y", "cds_5Y", "cds_10Y"], [rate, hazard])
    np.testing.assert_allclose(ours, [by_quantlib(years, rate, hazard) for years in (1, 5, 10)], rtol=2e-5)


def test_quotes_on_a_flat_curve():
    rate, hazard = 0.04, 0.02
    expected = {
        "zero_7Y": rate,
        "libor_1W": np.expm1(rate * 7 / 365) * 365 / 7,
        "swap_10Y": 2 * np.expm1(rate / 2),
        "swap_9M": -np.expm1(-0.75 * rate) / (0.25 * np.exp(-0.25 * rate) + 0.5 * np.exp(-0.75 * rate)),
        "par_3M": 4 * np.expm1(rate / 4),
        "ois_5Y": np.expm1(rate),
        "cds_3Y": 0.6 * hazard,
        "IBM:cds_5Y": 0.6 * hazard,
        "HPQ:cds_3Y": 0.6 * hazard,
        "IBM:zero_2Y": rate + 0.6 * hazard,
        "IBM:par_2Y": 2 * np.expm1((rate + 0.6 * hazard) / 2),
        "yieldspread_4Y": 0.6 * hazard,
        "survival_5Y": np.exp(-5 * hazard),
        tj.Instrument("swap", "5Y", frequency=4, day_count=365 / 360): 4 * np.expm1(rate / 4) * 360 / 365,
    }
    np.testing.assert_allclose(
        tj.price(Flat(rule="quarterly"), expected, [rate, hazard]), [*expected.values()], rtol=1e-11
    )


def test_a_loss_rate_by_date_scales_the_spreads():
    model = tj.models.Cascade.published("one-factor/corporate-A")
    panel = tj.simulate(model, ["cds_1Y", "cds_5Y"], 20, noise=1e-4)
    losses = np.where(np.arange(20) % 2, 0.6, 0.3)
    varying = tj.Panel(panel.dates, panel.instruments, panel.values * losses[:, None] / 0.6).with_loss(
        pd.Series(losses, panel.dates)
    )
    options = {"noise": 1e-4, "initial": (np.array([0.0157] * 3 + [0.0028]), 1e-8 * np.eye(4))}
    constant = float(tj.loglik(model, panel, **options))
    assert tj.loglik(model, panel.with_loss(pd.Series(0.6, panel.dates)), **options) == pytest.approx(
        constant, abs=1e-8
    )
    assert tj.loglik(model, varying, **options) == pytest.approx(constant, abs=20)
    assert tj.loglik(model, tj.Panel(panel.dates, panel.instruments, varying.values), **options) < constant - 500


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cds_5Y", "credit factors"),
        ("IBM:swap_5Y", "takes no issuer"),
        ("spread3M_5Y", "interbank"),
        ("swop_5Y", "Did you mean 'swap'"),
        ("swap_5", "tenor"),
        ("swap_9999Y", "out of range"),
        ("5Y", "kind_TENOR"),
    ],
)
def test_what_cannot_be_priced_says_why(name, message):
    with pytest.raises(tj.InputError, match=message):
        tj.price(tj.models.Cascade.published("rates"), name, [0.03, 0.03, 0.03])


def test_names_have_one_spelling_and_schedules_run_back_from_maturity():
    names = ["SWAP_120m", "zero_1.5Y", "libor_7D", "A B:cds_12M", "par_1.5M"]
    assert [tj.Instrument.parse(name).name for name in names] == [
        "swap_10Y",
        "zero_18M",
        "libor_1W",
        "A B:cds_1Y",
        "par_1.5M",
    ]
    assert schedule(1.25, 0.5) == [(0.0, 0.25), (0.25, 0.75), (0.75, 1.25)]
