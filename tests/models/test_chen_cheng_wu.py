import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import termjax as tj
from experiments.recovery import held_at
from termjax.modelling import Sample
from termjax.modelling.entries import entries
from termjax.models import model_classes

ZEROS, CDS = ([f"{kind}_{years}Y" for years in (1, 2, 3, 5, 10)] for kind in ("zero", "cds"))
HORIZONS = np.arange(0, 8, 0.01)
Cascade, CreditLiquidity = tj.models.Cascade, tj.models.CreditLiquidity


def test_the_turning_points_of_figures_3_5_and_6():
    peaks = tj.analysis.responses(Cascade.published("rates"), "forward", HORIZONS).idxmax()
    np.testing.assert_allclose(peaks[["x2", "x3"]], [1.01, 5.66], atol=0.011)
    two_way = Cascade.published("two-way")
    forward, default = (tj.analysis.responses(two_way, curve, HORIZONS) for curve in ("forward", "default"))
    found = forward.x2.idxmax(), forward.x3.idxmax(), forward.x1.idxmin(), default.y2.idxmax()
    np.testing.assert_allclose(found, [1.34, 4.55, 1.95, 5.32], atol=0.011)


def test_spot_responses_average_the_forward_ones():
    model = Cascade.published("rates")
    speed = np.asarray(model.physical().speed)
    expected = np.linalg.solve(speed.T, np.eye(3)[0] - scipy.linalg.expm(-5 * speed.T)[:, 0]) / 5
    spot = tj.analysis.responses(model, "spot", [0.0, 5.0], per_shock=True)
    np.testing.assert_allclose(spot / 0.0161, [[1, 0, 0], expected], atol=1e-5)
    with pytest.raises(tj.InputError, match="no default risk"):
        tj.analysis.responses(model, "default")


def test_the_euler_step_against_a_plain_filter():
    model, names, dt = dataclasses.replace(Cascade.published("rates"), step="euler"), ["zero_1Y", "zero_5Y"], 0.25
    panel, mean, covariance = tj.simulate(model, names, 12, noise=1e-3, dt=dt), np.full(3, 0.02), 1e-4 * np.eye(3)
    found = tj.loglik(model, panel, noise=1e-3, dt=dt, initial=(mean, covariance))
    constant, *others = np.asarray(tj.price(model, names, np.eye(4, 3, -1)))
    loadings, flow, expected = (others - constant).T, scipy.linalg.expm(-dt * np.asarray(model.physical().speed)), 0.0
    for row in panel.values:
        spread = loadings @ covariance @ loadings.T + 1e-6 * np.eye(2)
        miss, gain = row - constant - loadings @ mean, covariance @ loadings.T @ np.linalg.inv(spread)
        expected += scipy.stats.multivariate_normal.logpdf(miss, cov=spread)
        mean = 0.0157 + flow @ (mean + gain @ miss - 0.0157)
        covariance = flow @ (covariance - gain @ spread @ gain.T) @ flow.T + 0.0161**2 * dt * np.eye(3)
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("form", ["affine", "quadratic"])
def test_turning_factors_over_changes_no_price(form):
    model = CreditLiquidity.published(f"{form}/financial-A/illiquid")
    if form == "affine":
        model = dataclasses.replace(model, b_r=[-0.001, 0.0116], c_i=[0.0003, -0.0067], b_q=-0.28)
    turned, state = model.normalised(), np.array([0.5, 1.0, 0.3, -0.5, 0.5, -1.0])
    signs = np.sign(turned.risk_neutral().drift / model.risk_neutral().drift)
    names = ["swap_5Y", "cds_5Y", "ILLIQUID:cds_5Y"]
    assert signs.min() == -1 and entries(turned.normalised()) == entries(turned)
    np.testing.assert_allclose(tj.price(turned, names, signs * state), tj.price(model, names, state), rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (tj.models.Gaussian.published(next(iter(tj.models.Gaussian.estimates))), ["swap_2Y", "swap_10Y"]),
        (CreditLiquidity.published("affine/financial-A/illiquid"), ["swap_5Y", "cds_5Y", "ILLIQUID:cds_5Y"]),
    ],
)
def test_reordering_the_factors_exchanges_their_speeds_and_changes_no_price(model, names):
    speeds, origin = np.diag(model.risk_neutral().speed), np.zeros(len(model.factor_names()))
    assert len(model.reordered()) == 2
    for other in model.reordered():
        moved = np.diag(other.risk_neutral().speed)
        assert np.sum(~np.isclose(moved, speeds)) == 2 and np.allclose(np.sort(moved), np.sort(speeds))
        np.testing.assert_allclose(tj.price(other, names, origin), tj.price(model, names, origin), rtol=1e-9)


def test_the_gradient_through_quadratic_cds_prices():
    model, state = CreditLiquidity.published("quadratic/corporate-BBB"), np.array([0.5, 1.0, 0.3, -0.5])
    spread = jax.jit(jax.value_and_grad(lambda m: tj.price(m, "cds_5Y", state)[0]))
    up, down = (spread(jax.tree.map(lambda x, h=h: x * (1 + h), model))[0] for h in (1e-6, -1e-6))
    along = sum(np.sum(g * x) for g, x in zip(*map(jax.tree.leaves, (spread(model)[1], model)), strict=True))
    assert along == pytest.approx(float(up - down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("cls", model_classes().values(), ids=lambda cls: cls.name)
def test_published_estimates_are_cited_and_survive_a_model_file(cls):
    assert tj.models.__dict__[cls.__name__] is cls
    for name, (source, _) in cls.estimates.items():
        model = cls.published(name)
        again = tj.load_model({"model": cls.name, "parameters": model.to_parameters()})
        assert len(source) > 20 and jax.tree.structure(again) == jax.tree.structure(model)
        assert entries(again) == entries(model)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"sigmar": 0.1}, "Did you mean 'sigma_r'"),
        ({"factors": 0}, "whole number from 1 to 64"),
        ({"factors": 10**6}, "whole number from 1 to 64"),
        ({"two_way": True}, "needs credit factors"),
        ({"kappa_r": "fast"}, "must be numbers"),
        ({"credit_factors": 1, "beta": [1, 2], "factors": 3}, r"shape \(3,\)"),
        ({"sigma_y": 0.1}, "has no parameter sigma_y"),
    ],
)
def test_mistakes_in_a_model_file_are_named(parameters, message):
    with pytest.raises(tj.InputError, match=message):
        tj.load_model({"model": "cascade", "parameters": parameters})


def test_a_long_run_mean_that_has_run_off_is_named():
    model = Cascade.published("two-factor/financial-A")
    sample = Sample((tj.Instrument("cds", "1Y"), tj.Instrument("cds", "5Y")), np.full((3, 2), 0.01), np.arange(3.0))
    assert not model.cautions(sample)
    assert not dataclasses.replace(model, kappa_y=[3.0, 1.0], theta_y=7.0).cautions(sample)
    (note,) = dataclasses.replace(model, kappa_y=[0.2, 1e-11], theta_y=-3e10).cautions(sample)
    assert "y2 hardly reverts" in note and "theta_y is no long-run mean" in note


def test_a_model_without_values_cannot_price():
    with pytest.raises(tj.InputError, match="no value for s_kappa, theta_r"):
        tj.price(Cascade(kappa_r=0.1), "swap_5Y", [0.0, 0.0, 0.0])


@pytest.mark.slow
def test_affine_and_quadratic_rates_on_the_papers_year(data_dir):
    names = ["libor_1Y", *(f"swap_{years}Y" for years in (2, 3, 4, 5, 7, 10))]
    panel = tj.read_panel(data_dir / "usd_libor_swaps_1995_2015.csv", units="percent")
    panel = panel.select("2003-05-21", "2004-05-12", names)
    affine, quadratic = (tj.fit(CreditLiquidity(quadratic=form), panel, dt=1 / 252) for form in (False, True))
    assert affine.converged and quadratic.converged and tj.analysis.vuong(quadratic, affine).statistic > 2
    floored = [name for name in affine.bound_names if name.startswith("noise.")]
    assert floored and affine.parameters.note[floored[0]] == "at bound"
    assert affine.parameters.std_error["b_r[1]"] > 0 and (quadratic.model.gamma_x0 <= 0).all()


def passes_the_truth(model, truth, panel, given=None):
    fit = tj.fit(model, panel, given=given, noise="common", dt=1 / 52)
    assert fit.converged and fit.noise.iloc[0] == pytest.approx(1e-4, rel=0.15)
    assert fit.loglik >= tj.loglik(truth, panel, noise=1e-4, given=given, dt=1 / 52)
    return fit


def weekly(truth, *groups):
    panel = tj.simulate(truth, [name for group in groups for name in group], 150, noise=1e-4, dt=1 / 52)
    return [panel.select(instruments=group) for group in groups]


@pytest.mark.slow
def test_the_general_gaussian_model_is_recovered():
    truth = tj.models.Gaussian.published("rates")
    passes_the_truth(tj.models.Gaussian(), truth, *weekly(truth, ZEROS))


@pytest.mark.slow
def test_the_two_way_cascade_is_recovered():
    rates = {"kappa_r": 0.15, "s_kappa": 6.0, "theta_r": 0.04, "sigma_r": 0.01, "gamma_r": -0.2, "beta": [0.02, -0.05]}
    credit = {"kappa_y": [0.3], "theta_y": 0.02, "sigma_y": 0.005, "gamma_y": -0.5, "kappa_yx": [[0.02, 0.05]]}
    truth = Cascade(**rates, **credit, kappa_xy=[[0.4, -0.3]])
    fit = passes_the_truth(Cascade(factors=2, credit_factors=1, two_way=True), truth, *weekly(truth, ZEROS + CDS))
    found = fit.parameters.filter(like="kappa_xy", axis=0)
    assert (np.abs(found.estimate - [0.4, -0.3]) < 3 * found.std_error).all() and found.t.iloc[1] < -3


@pytest.mark.slow
def test_the_credit_and_liquidity_stages_are_recovered():
    whole, liquid = (CreditLiquidity.published(f"affine/financial-BBB{end}") for end in ("/illiquid", ""))
    rates, high, low = weekly(whole, ZEROS, CDS, [f"ILLIQUID:{name}" for name in CDS])
    first = held_at(CreditLiquidity.published("affine/rates"), rates, noise="common", dt=1 / 52)
    second = passes_the_truth(CreditLiquidity(credit_factors=2), liquid, high, first)
    truth = dataclasses.replace(whole, **second.model.to_parameters())
    passes_the_truth(CreditLiquidity(credit_factors=2, illiquid=True), truth, low, second)
