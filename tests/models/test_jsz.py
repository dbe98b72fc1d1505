import dataclasses

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import termjax as tj
from experiments import premia as published
from termjax.modelling import Sample
from termjax.models import JSZ, ShadowRate

pytestmark = pytest.mark.usefixtures("unoptimised")
MODEL, STEP = JSZ.published("treasuries"), 1 / 12
ZEROS, YEARS = [f"zero_{tenor}" for tenor in MODEL.tenors], np.array([0.25, 0.5, 1, 2, 4, 7, 10])
STATE = np.array([0.09, 0.02, 0.006])


def by_closed_forms(model, speeds):
    """Intercepts and slopes of the yields, from the paper's independent factors, whose speeds must differ."""
    weights, sigma = np.asarray(model.weights), np.asarray(model.sigma)

    def mean(speed):
        return -np.expm1(-speed * YEARS) / (speed * YEARS)

    slopes = np.column_stack(list(map(mean, speeds)))
    back = np.linalg.inv(weights @ slopes)
    spread = back @ sigma @ sigma.T @ back.T
    convexity = sum(
        spread[i, j] * (1 - mean(a) - mean(b) + mean(a + b)) / (2 * a * b)
        for i, a in enumerate(speeds)
        for j, b in enumerate(speeds)
    )
    intercepts = float(model.drift_q) / np.prod(speeds) - convexity
    return intercepts - slopes @ back @ weights @ intercepts, slopes @ back


@pytest.mark.parametrize("speeds", [(0.045, 0.46, 1.5), (-0.1, 0.2, 4.0), (2.0, -0.05, 0.5)])
def test_yields_are_those_of_independent_factors_and_the_state_is_their_components(speeds):
    model = dataclasses.replace(MODEL, kappa_q=speeds)
    intercepts, slopes = by_closed_forms(model, speeds)
    found = np.asarray(tj.price(model, ZEROS, STATE))
    np.testing.assert_allclose(found, intercepts + slopes @ STATE, atol=1e-11)
    np.testing.assert_allclose(model.weights @ found, STATE, atol=1e-12)


def test_a_repeated_speed_is_the_limit_of_two():
    model = dataclasses.replace(MODEL, repeated=True, kappa_q=[0.04, 0.6])
    intercepts, slopes = by_closed_forms(model, (0.04, 0.599, 0.601))
    np.testing.assert_allclose(tj.price(model, ZEROS, STATE), intercepts + slopes @ STATE, atol=1e-8)


def test_with_a_floor_it_nests_the_shadow_nelson_siegel_model():
    other, state = ShadowRate.published("treasuries"), np.array([0.038, -0.04, -0.0732])
    lines = tj.loadings(tj.models.AFNS(**{k: getattr(other, k) for k in ("kappa", "theta", "sigma", "decay")}), ZEROS)
    turn = np.asarray(MODEL.weights @ lines.linear)
    sigma = np.linalg.cholesky(turn * np.asarray(other.sigma) ** 2 @ turn.T)
    changes = {"kappa_q": [0.0, float(other.decay)], "drift_q": 0.0, "sigma": sigma}
    model = dataclasses.replace(MODEL, repeated=True, shadow=True, **changes)
    components = MODEL.weights @ lines(state)
    np.testing.assert_allclose(tj.price(model, ZEROS, components), tj.price(other, ZEROS, state), atol=1e-11)


def papers_likelihood(model, quotes, noise):
    """The components follow their autoregression, and the errors lie across them, from the second date."""
    (intercepts, slopes), weights = by_closed_forms(model, np.asarray(model.kappa_q)), np.asarray(model.weights)
    kappa, theta, sigma = map(np.asarray, (model.kappa, model.theta, model.sigma))
    flow, lasting = linalg.expm(-kappa * STEP), linalg.solve_continuous_lyapunov(kappa, sigma @ sigma.T)
    paths = quotes @ weights.T
    moves = paths[1:] - theta - (paths[:-1] - theta) @ flow.T
    errors = (quotes - intercepts - paths @ slopes.T)[1:] @ linalg.null_space(weights)
    total = stats.multivariate_normal(theta, lasting).logpdf(paths[0]) + stats.norm(0, noise).logpdf(errors).sum()
    total += stats.multivariate_normal(cov=lasting - flow @ lasting @ flow.T).logpdf(moves).sum()
    return total + (len(quotes) - 1) * np.linalg.slogdet(weights @ weights.T)[1] / 2


def test_exact_components_give_the_papers_likelihood_and_its_gradient():
    model = dataclasses.replace(MODEL, exact=True)
    panel, states = tj.simulate(model, ZEROS, 40, noise=5e-4, dt=STEP, return_states=True)
    np.testing.assert_allclose(panel.values @ np.asarray(model.weights).T, states, atol=1e-12)
    assert tj.simulate(model, "zero_1Y", 40, dt=STEP).names == ["zero_1Y"]  # as the bootstrap draws its factors
    value, slopes = jax.jit(jax.value_and_grad(lambda own: tj.loglik(own, panel, noise=6e-4, dt=STEP)))(model)
    assert value == pytest.approx(papers_likelihood(model, panel.values, 6e-4), abs=1e-4)
    for name in ("kappa_q", "drift_q", "kappa", "theta", "sigma"):
        own = np.asarray(getattr(model, name))
        move = 1e-5 * own * np.random.default_rng(0).normal(size=own.shape)
        up, down = (
            papers_likelihood(dataclasses.replace(model, **{name: own + m}), panel.values, 6e-4) for m in (move, -move)
        )
        assert np.sum(getattr(slopes, name) * move) == pytest.approx((up - down) / 2, rel=1e-3)


def with_persistent_errors(model, quotes, noise, rho):
    """As `papers_likelihood`, with one dense covariance for all the errors, given that no combination has any."""
    (intercepts, slopes), weights = by_closed_forms(model, np.asarray(model.kappa_q)), np.asarray(model.weights)
    errors, across = (quotes - intercepts - quotes @ weights.T @ slopes.T)[1:], linalg.null_space(weights)
    lags = np.abs(np.subtract.outer(*[np.arange(len(errors))] * 2))
    spread = noise**2 * rho ** lags[..., None]
    spread = np.einsum("sti,ij->sitj", spread, np.eye(7)).reshape(errors.size, -1)
    held, seen = (np.kron(np.eye(len(errors)), rows) for rows in (weights, across.T))
    given = spread - spread @ held.T @ np.linalg.solve(held @ spread @ held.T, held @ spread)
    ours = stats.multivariate_normal(cov=seen @ given @ seen.T).logpdf(seen @ errors.ravel())
    return papers_likelihood(model, quotes, 1e-3) - stats.norm(0, 1e-3).logpdf(errors @ across).sum() + ours


def test_errors_persist_across_exact_components():
    model, noise, rho = dataclasses.replace(MODEL, exact=True), np.linspace(4e-4, 8e-4, 7), np.linspace(0.9, 0.3, 7)
    panel, states = tj.simulate(model, ZEROS, 30, noise=noise, persistence=rho, dt=STEP, return_states=True)
    np.testing.assert_allclose(panel.values @ np.asarray(model.weights).T, states, atol=1e-9)
    ours = jax.jit(jax.value_and_grad(lambda rho: tj.loglik(model, panel, noise=noise, persistence=rho, dt=STEP)))
    value, slopes = ours(rho)
    assert value == pytest.approx(with_persistent_errors(model, panel.values, noise, rho), abs=1e-3)
    move = 1e-5 * np.random.default_rng(0).normal(size=7)
    up, down = (with_persistent_errors(model, panel.values, noise, rho + step) for step in (move, -move))
    assert slopes @ move == pytest.approx((up - down) / 2, rel=1e-3)


@pytest.mark.slow
def test_the_remedy_for_persistent_errors_serves_exact_components(data_dir):
    panel = tj.read_panel(data_dir / "ust_zero_monthly_1990_2007.csv", units="percent")
    plain = tj.fit(JSZ(exact=True), panel, dt=STEP)
    assert 'persistence="common"' in plain.checks["persistent-errors"]
    mended = tj.fit(JSZ(exact=True), panel, dt=STEP, persistence="common")
    assert mended.converged and mended.loglik > plain.loglik + 100 and "persistent-errors" not in mended.checks
    np.testing.assert_allclose(mended.states, plain.states, atol=1e-8)


def test_an_exact_yield_among_gaps_is_one_with_no_noise():
    model = dataclasses.replace(MODEL, exact="zero_2Y, 120M")
    panel = tj.simulate(model, ZEROS, 40, noise=5e-4, dt=STEP)
    panel = panel.with_values(np.where(np.random.default_rng(0).random((40, 7)) < 0.2, np.nan, panel.values))
    expected = tj.loglik(MODEL, panel, noise=np.where(np.isin(YEARS, [2, 10]), 1e-7, 5e-4), dt=STEP)
    assert model.exact == ("zero_2Y", "10Y")
    assert tj.loglik(model, panel, noise=5e-4, dt=STEP) == pytest.approx(float(expected), abs=1e-4)


@pytest.mark.parametrize("gaps", [0.0, 0.3])
def test_the_starts_are_near_the_truth_and_stationary(gaps):
    panel = tj.simulate(MODEL, ZEROS, 400, noise=1e-4, dt=STEP)
    values = np.where(np.random.default_rng(0).random((400, 7)) < gaps * np.arange(7) / 6, np.nan, panel.values)
    (start,) = JSZ().guess(Sample(panel.instruments, values, STEP * np.arange(400)))
    np.testing.assert_allclose(start["kappa_q"], MODEL.kappa_q, rtol=0.5)
    assert np.linalg.eigvals(start["kappa"]).real.min() > 0
    vectors = np.linalg.eigh(np.cov(panel.values.T))[1][:, ::-1][:, :3]
    np.testing.assert_allclose(np.abs(start["weights"] @ vectors), np.eye(3), atol=0.05 if gaps else 1e-9)


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"exact": ["1Y", "2Y", "4Y", "7Y"]}, {}, "3 factors cannot price 4 quotes exactly"),
        ({"exact": 5}, {}, "exact must be true, false or a list"),
        ({"exact": "par_5Y"}, {}, "needs quotes of par_5Y"),
        ({"exact": "2Y,zero_2Y"}, {}, "names one quote twice"),
        ({"factors": 8}, {}, "the panel has 7"),
        ({"factors": 1, "repeated": True}, {}, "at least two factors"),
    ],
)
def test_refusals(settings, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.fit(JSZ(**settings), tj.simulate(MODEL, ZEROS, 40, noise=5e-4, dt=STEP), **options)


@pytest.mark.slow
@pytest.mark.parametrize("exact", published.TABLE_2, ids=str)
def test_table_2_and_the_corrected_root(exact, data_dir):
    panel = tj.read_panel(data_dir / "ust_zero_monthly_1990_2007.csv", units="percent")
    fit = tj.fit(JSZ(exact=exact), panel, dt=STEP)
    assert fit.converged and fit.options.initial == "stationary" and "weights" not in fit.summary()
    np.testing.assert_allclose(np.expm1(-np.asarray(fit.model.kappa_q) * STEP), published.TABLE_2[exact], rtol=0.002)
    if exact is True:
        np.testing.assert_allclose(fit.states, panel.values @ np.asarray(fit.model.weights).T, atol=1e-9)
        slowest = np.linalg.eigvals(fit.bias_corrected().model.kappa).real.min()
        assert np.exp(-slowest * STEP) == pytest.approx(0.9991, abs=4e-4)


@pytest.mark.slow
def test_wu_and_xias_shadow_rate(data_dir):
    panel = tj.read_panel(data_dir / "ust_forwards_1990_2013.csv", units="percent")
    fit = tj.fit(JSZ(shadow=True, repeated=True, lower_bound=0.0025), panel, dt=STEP, filter="extended")
    table = tj.analysis.shadow_rate(fit)
    shadow = table["mean"]
    assert (table.upper - table.lower)["2012"].min() > 3 * (table.upper - table.lower)[:"2007"].median()
    assert published.gap(shadow["2009":"2013"], published.published("wu_xia", "shadow_rate"))["rms_bp"] < 25
    np.testing.assert_allclose(np.exp(-np.asarray(fit.model.kappa_q) * STEP), [0.99775, 0.95021], atol=1e-4)
