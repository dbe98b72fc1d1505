import math

import numpy as np
import pytest

import termjax as tj

Structural = tj.models.Structural
AA = Structural.published("vasicek/Aa-10Y")
STATE = [0.0516, math.log(0.212)]
TARGETS = {"pd_10Y": 0.0098, "long_run_leverage": 0.38}


@pytest.mark.parametrize("group", ["Aa-10Y", "Ba-10Y", "Aa-4Y", "Ba-4Y"])
def test_the_long_run_leverage_of_table_5(group):
    assert tj.analysis.long_run_leverage(Structural.published(f"vasicek/{group}")) == pytest.approx(0.38, abs=1e-3)


@pytest.mark.slow
def test_calibration_from_the_usual_starts_comes_near_table_5():
    blank = Structural(
        **{name: value for name, value in AA.to_parameters().items() if name not in ("kappa_debt", "nu")}
    )
    model = tj.analysis.calibrate(blank, TARGETS, STATE, free=["kappa_debt", "nu"])
    assert tj.analysis.default_risk(model, 10, STATE).pd.item() == pytest.approx(0.0098, rel=1e-8)
    assert tj.analysis.long_run_leverage(model) == pytest.approx(0.38, rel=1e-8)
    assert (model.kappa_debt, model.nu) == pytest.approx((0.43, 0.9177), rel=0.05)
    # The same shapes, so nothing more is compiled.
    with pytest.raises(tj.InputError, match=r"not met. The nearest found is pd_10Y"):
        tj.analysis.calibrate(AA, TARGETS, STATE, free=["loss", "lambda1_r"])


@pytest.mark.parametrize(
    ("targets", "free", "message"),
    [
        ({"pd_10Y": 20.03}, "nu", "out of range"),
        ({"pd_10Y": 0.01}, ["nu", "kappa_debt"], "no more"),
        (TARGETS, ["kappa", "nu"], "Unknown parameter"),
    ],
)
def test_calibration_refuses(targets, free, message):
    with pytest.raises(tj.InputError, match=message):
        tj.analysis.calibrate(AA, targets, STATE, free=free)


def test_a_coupon_bond_is_its_discounted_expected_payments():
    model = Structural(**AA.to_parameters() | {"sigma_r": 0.0, "theta_r": 0.05})
    times, state = np.array([0.25, 0.75, 1.25]), [0.05, -0.3]
    prices = np.exp(-0.05 * times) * (1 - 0.4869 * tj.analysis.default_risk(model, times, state).forward_pd.to_numpy())
    found = tj.analysis.coupon_bond_price(model, np.array([0.0, 0.08]), "15M", state)
    np.testing.assert_allclose(found, [prices[-1], prices[-1] + 0.04 * prices.sum()], rtol=1e-10)
    with pytest.raises(tj.InputError, match="decimals"):
        tj.analysis.coupon_bond_price(model, 8.0, 5, state)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (tj.models.Cascade.published("rates"), {}, "no firm"),
        (AA, {"maturities": -1}, "A maturity"),
        (AA, {"method": "exact"}, "Unknown method"),
        (AA, {"state": [STATE, STATE]}, "one state"),
    ],
)
def test_default_risk_refuses(model, arguments, message):
    with pytest.raises(tj.InputError, match=message):
        tj.analysis.default_risk(model, **{"maturities": 5, "state": STATE} | arguments)
