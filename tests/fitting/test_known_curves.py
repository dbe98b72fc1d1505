"""The credit models that have rate factors, on a known curve in their place."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import scipy

import termjax as tj
from termjax.cli.main import main
from termjax.modelling.entries import entries
from termjax.models import CommonFactors, CreditLiquidity, Structural

RATE, CALM, MONTHLY = 0.04, 1e-8, {"dt": 1 / 12}
DATES = pd.date_range("2010-01-31", periods=60, freq="ME")
CDS, ZEROS = ["cds_1Y", "cds_5Y", "cds_10Y"], ["zero_1Y", "zero_5Y", "zero_10Y"]
NAMED = [f"{issuer}:{name}" for issuer in "AB" for name in CDS]

COMMON = {
    "factors": [{"name": "common", "kappa": 0.4, "theta": 0.4, "sigma": 0.08, "xi": -0.3, "gamma": -2.0}],
    "loadings": {"A": {"common": 0.03}, "B": {"common": 0.05}},
}
LEVEL = {"name": "level", "kappa": 0.3, "theta": RATE, "sigma": CALM, "xi": 0.0, "gamma": 0.0}
LIQUID = {"kappa_y": 0.3, "gamma_y0": -0.2, "gamma_y1": -0.3, "a_i": 0.03, "c_i": 0.008}
ILLIQUID = {"kappa_m": 0.1, "gamma_m0": -0.1, "gamma_m1": -0.4, "a_m": 0.01, "c_m": 0.004}
ILLIQUID |= {"kappa_q": 0.5, "gamma_q0": 0.0, "gamma_q1": 0.0, "a_q": 0.3, "b_q": 0.1}
STILL = {"kappa_x": 0.3, "gamma_x0": 0.0, "gamma_x1": 0.0, "a_r": RATE, "b_r": CALM, "kappa_xy": 0.0, "b_i": 0.0}
FIRM = {"eta": [0.0, 0.0, 0.25], "payout": 0.06, "kappa_debt": 0.3, "nu": 0.7, "asset_premium": 0.05, "loss": 0.6}

#: On a flat rate; with one rate factor that stays at that rate; that one's state; and quotes.
TWINS = {
    "common-factors": (
        CommonFactors(**COMMON, flat_rate=RATE),
        CommonFactors(**COMMON | {"factors": [LEVEL, *COMMON["factors"]]}),
        [RATE, 0.5],
        [*NAMED, "A:par_5Y"],
    ),
    "credit-liquidity": (
        CreditLiquidity(**LIQUID, **ILLIQUID, quadratic=True, flat_rate=RATE),
        CreditLiquidity(**LIQUID, **ILLIQUID, **STILL, quadratic=True),
        [0.0, 0.5, 0.3, -0.4],
        [*CDS, "ILLIQUID:cds_5Y"],
    ),
    "structural": (
        Structural(**FIRM, flat_rate=RATE),
        Structural(**FIRM, kappa_r=0.3, theta_r=RATE, sigma_r=CALM, phi=2.0),
        [RATE, -0.5],
        [*CDS, "pd_5Y", "A:zero_5Y"],
    ),
}


def curve_of(zeros):
    return tj.Panel(DATES, ZEROS, np.broadcast_to(zeros, (len(DATES), len(ZEROS))))


MOVING = curve_of(np.linspace(0.0, 0.03, len(DATES))[:, None] + [0.005, 0.015, 0.02])


@pytest.mark.parametrize("name", TWINS)
def test_prices_are_those_of_a_rate_factor_that_never_moves(name):
    model, twin, state, quotes = TWINS[name]
    expected = tj.price(twin, quotes, state)
    np.testing.assert_allclose(tj.price(model, quotes, state[1:]), expected, rtol=1e-6)
    by_date = tj.price(
        dataclasses.replace(model, flat_rate=0.0), quotes, state[1:], date=DATES[5], curve=curve_of(RATE)
    )
    np.testing.assert_allclose(by_date, expected, rtol=1e-6)
    assert tj.load_model({"model": name, "parameters": model.to_parameters()}) == model
    assert entries(twin.on_known_curve()).keys() == entries(model).keys()
    with pytest.raises(tj.InputError, match="known_curve"):
        tj.price(twin, quotes, state, curve=RATE)
    with pytest.raises(tj.InputError, match="cannot price"):
        tj.price(model, "cap_5Y", state[1:])


def test_a_firms_cds_on_a_sloping_curve_and_its_gradient_match_the_closed_form():
    """With no pull to a target, leverage is a Brownian motion with drift, and the time of default inverse Gaussian."""
    model, start, sigma = Structural(**FIRM | {"kappa_debt": 0.0}, flat_rate=RATE), -0.5, 0.25
    drift = FIRM["payout"] + sigma**2 / 2 - RATE
    default = scipy.stats.invgauss(sigma**2 / (-start * drift), scale=start**2 / sigma**2)

    def closed(slope):
        def discount(t):
            return np.exp(-t * (0.01 + slope * t))

        # The premium that is forgone is valued as if paid evenly, and half a period earlier.
        def forgone(t):
            return scipy.integrate.quad(discount, t, 10)[0] - (discount(t) - discount(10)) / 8

        protection, lost = (default.expect(payoff, ub=10) for payoff in (discount, forgone))
        return 0.6 * protection / (discount(np.arange(1, 41) / 4).sum() / 4 - lost)

    def priced(slope):
        curve = tj.Panel(DATES[:1], ["zero_1Y", "zero_50Y"], [[0.0, 0.0]])
        curve = curve.with_values(0.01 + slope * np.array([[1.0, 50.0]]))
        return tj.price(model, "cds_10Y", [start], date=DATES[0], curve=curve)[0]

    value, slope = jax.value_and_grad(priced)(0.004)
    assert value == pytest.approx(closed(0.004), rel=1e-4)
    assert slope == pytest.approx((closed(0.0041) - closed(0.0039)) / 2e-4, rel=1e-3)


def assert_recovered(fit, truth, names):
    table = fit.parameters.loc[names]
    assert fit.converged and (abs(table.estimate - pd.Series(entries(truth))[table.index]) < 4 * table.std_error).all()


@pytest.mark.slow
def test_a_firm_is_recovered_on_a_curve_by_date_and_keeps_its_drift_when_extended(tmp_path):
    truth = Structural(**FIRM, flat_rate=0.015 + 0.03 * 53 / 59)  # the five-year yield on the fit's last date
    panel = tj.simulate(truth, CDS, DATES, noise=1e-4, curve=MOVING, **MONTHLY)
    fit = tj.fit(Structural(loss=0.6), panel.select(end=DATES[53]), curve=MOVING, **MONTHLY)
    assert_recovered(fit, truth, ["kappa_debt", "nu", "asset_premium"])
    assert fit.model.drift_rate == fit.model.flat_rate == pytest.approx(truth.flat_rate)
    np.testing.assert_allclose(np.ravel(fit.price(CDS, date=DATES[20])), fit.fitted_values[20], rtol=1e-3)

    fit.save(tmp_path)
    longer = tj.load_fit(tmp_path).extend(panel, curve=MOVING)
    assert (longer.model.drift_rate, longer.model.flat_rate) == (fit.model.drift_rate, pytest.approx(0.045))
    np.testing.assert_allclose(longer.state_values[:54], fit.state_values, rtol=1e-9)


@pytest.mark.slow
def test_the_liquid_group_is_recovered_and_the_illiquid_one_inherits_its_rate():
    truth = CreditLiquidity(**LIQUID, **ILLIQUID, flat_rate=RATE)
    panel = tj.simulate(truth, [*CDS, *(f"ILLIQUID:{name}" for name in CDS)], DATES, noise=1e-4, **MONTHLY)
    liquid, illiquid = (panel.select(instruments=names) for names in (panel.names[:3], panel.names[3:]))
    fit = tj.fit_many(CreditLiquidity(), [liquid], curve=RATE, noise="common", **MONTHLY)[0]
    assert_recovered(fit, truth, ["kappa_y[0][0]", "c_i[0]"])
    # Prices determine the hazard's risk-neutral mean. Five years say little of the physical one, a_i.
    means = [one.a_i - one.c_i[0] * one.gamma_y0[0] / one.kappa_y[0, 0] for one in (fit.model, truth)]
    np.testing.assert_allclose(*means, rtol=0.02)
    later = tj.fit(CreditLiquidity(credit_factors=1, illiquid=True), illiquid, given=fit, noise="common", **MONTHLY)
    assert later.model.flat_rate == RATE and np.std(later.fitted_values - illiquid.values) < 2e-4


@pytest.mark.slow
def test_stages_on_another_models_fit_of_rates_are_saved_resumed_and_updated(tmp_path):
    vasicek = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
    rates = tj.fit(tj.models.Vasicek(), tj.simulate(vasicek, ZEROS, DATES, noise=5e-4, **MONTHLY), **MONTHLY)
    truth, out = TWINS["common-factors"][0], tmp_path / "stages"
    panel = tj.simulate(truth, NAMED, DATES, noise=1e-4, curve=rates, **MONTHLY)
    own = tj.simulate(vasicek, ZEROS, DATES, key=1, **MONTHLY).values / 50
    panel = panel.with_values(panel.values + np.hstack([own, own[::-1]]))
    fits = tj.fit_stages(CommonFactors(), panel.select(end=DATES[53]), given=rates, out=out, **MONTHLY)

    assert list(fits) == ["common", "own/A", "own/B"] and fits["common"].given is None
    assert any("curve of a vasicek fit" in note for note in fits["common"].notes)
    np.testing.assert_array_equal(fits["own/A"].panel.curve, fits["common"].panel.curve)
    assert list(tj.analysis.spread_shares(fits)) == ["common", "own", "spread"]
    assert (tj.analysis.fraction_explained(fits)["common"] > 90).all()

    saved = (out / "common/fit.json").stat().st_mtime_ns
    tj.fit_stages(CommonFactors(), panel.select(end=DATES[53]), given=rates, out=out, **MONTHLY)
    assert (out / "common/fit.json").stat().st_mtime_ns == saved

    rates.save(tmp_path / "rates")
    panel.to_frame().to_csv(quotes := tmp_path / "cds.csv")
    assert main(["update", str(out), str(quotes), "--units", "decimal", "--given", str(tmp_path / "rates")]) == 0
    assert len(tj.load_fit(out / "own/B").panel) == len(DATES)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cds: tj.fit(Structural(known_curve=True), cds), "needs a riskless curve"),
        (lambda cds: tj.fit(Structural(), MOVING, curve=RATE), "needs a firm's quotes"),
        (lambda cds: tj.fit(CommonFactors(), MOVING, curve=RATE), "needs issuers' quotes"),
        (lambda cds: tj.fit_stages(CommonFactors(), cds, curve=RATE, until="rates"), "no stage of rates"),
        (lambda cds: tj.fit_stages(CommonFactors(), cds), "curve=0.02"),
        (lambda cds: tj.loglik(TWINS["structural"][1], cds, curve=RATE, noise=1e-3), "rate factors of its own"),
        (lambda cds: CommonFactors(factors=[LEVEL], flat_rate=RATE), "Leave out level"),
        (lambda cds: CreditLiquidity(factors=0), "from 1 to 8"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tj.InputError, match=message):
        call(tj.Panel(DATES, CDS, MOVING.values))
