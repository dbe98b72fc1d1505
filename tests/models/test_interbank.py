import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments.interbank.markets import real_panel
from termjax.models.interbank import highest_volatility

EUR = tj.models.Interbank.published("eur/221")
STATE = [0.0178, 0.0314, 0.2881, 0.1825, 1.5]


def test_table_6_default_components_for_the_euro():
    tenors = ["1Y", "2Y", "3Y", "4Y", "5Y", "7Y", "10Y"]
    spreads = [f"spread{term}_{tenor}" for term in ("3M", "6M") for tenor in (term, *tenors)]
    printed = [28.6, 24.2, 22.5, 22.1, 22.1, 22.2, 22.7, 23.4, 46.7, 42.4, 39.3, 38.5, 38.5, 38.7, 39.4, 40.8]
    parts = tj.analysis.decomposition(EUR, spreads, states=STATE)
    np.testing.assert_allclose(1e4 * parts["default"].iloc[0], printed, atol=0.1)
    assert (parts["non_default"] > 0).all(axis=None)


def simulated(model, state, years, paths=40_000, per_year=200):
    """The risk-neutral factors and a bank's excess hazard, jump by jump, in NumPy: shaped [time, factor, path]."""
    p, dt, random = jax.tree.map(float, model), 1 / per_year, np.random.default_rng(0)

    def square_root(x, kappa, mean, sigma):
        scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
        return scale * random.noncentral_chisquare(4 * kappa * mean / sigma**2 + 1e-12, x * np.exp(-kappa * dt) / scale)

    now = np.repeat(np.append(state, 0.0)[:, None], paths, axis=1)
    yield now
    for _ in range(round(years * per_year)):
        r, gamma, nu, mu, xi, excess = now
        first, second = np.sqrt(dt) * random.normal(size=(2, paths))
        jumps = random.gamma(random.poisson(nu * dt), 1 / p.zeta) * np.exp(-p.kappa_lambda * dt / 2)
        shock = p.rho * first + np.sqrt(1 - p.rho**2) * second
        now = np.stack(
            [
                r + p.kappa_r * (gamma - r) * dt + p.sigma_r * first,
                gamma + p.kappa_gamma * (p.theta_gamma - gamma) * dt + p.sigma_gamma * shock,
                square_root(nu, p.kappa_nu, mu, p.sigma_nu),
                square_root(mu, p.kappa_mu, p.theta_mu, p.sigma_mu),
                square_root(xi, p.kappa_xi, p.theta_xi, p.sigma_xi),
                excess * np.exp(-p.kappa_lambda * dt) + jumps,
            ]
        )
        yield now


@pytest.mark.slow
def test_a_term_rate_a_swap_spread_and_a_cds_agree_with_a_simulation_of_the_jumps():
    # Large and frequent jumps, so that their shape matters, and a σ_ξ at which the sample mean has a variance.
    model, state = dataclasses.replace(EUR, zeta=2.0, sigma_xi=4.0), np.array([0.0178, 0.0314, 1.0, 0.8, 1.5])
    names = ["libor_6M", "spread6M_1Y", "cds_1Y", "ois_6M"]
    term, spread, cds, _ = tj.price(model, names, state).tolist()
    paths = simulated(model, state, 1.0)
    before, integral, protection, premium = next(paths), 0.0, 0.0, 0.0
    for step, now in enumerate(paths, 1):
        middle = (before + now) / 2
        earlier, integral = integral + middle / 400, integral + middle / 200
        defaults = np.exp(-earlier[0] - earlier[5] - 2 * 5e-4 * (step - 0.5) / 200) * (middle[5] + 5e-4) / 200
        protection, premium = protection + defaults, premium + defaults * ((step - 1) % 50 + 0.5) / 200
        collateral = np.exp(-integral[0] - 5e-4 * step / 200)
        if step % 50 == 0:
            premium = premium + collateral * np.exp(-integral[5] - 5e-4 * step / 200) / 4
        if step == 100:
            loan, residual, half = collateral * np.exp(-integral[5]), np.exp(-integral[4]), collateral
            later = np.asarray(tj.price(model, names, now[:5].T))
        before = now

    def agrees(ours, formula, *samples):
        batches = formula(*(sample.reshape(40, -1).mean(axis=1) for sample in samples))
        error = batches.std(ddof=1) / np.sqrt(40)
        return abs(formula(*(sample.mean() for sample in samples)) - ours) < 3.5 * error < 0.05 * ours

    assert agrees(term, lambda b, x: 2 * (1 / b - 1) / x, loan, residual)
    assert agrees(cds, np.divide, protection, premium)
    floating = half * term / 2 + collateral * later[:, 0] / 2
    assert agrees(spread, lambda leg, p: (leg - 1 + p) / p, floating, collateral)


def test_the_edge_of_admissibility():
    assert highest_volatility(np.array(5.7965), 0.5) == pytest.approx(11.60, abs=0.005)
    assert highest_volatility(np.array(7.1547), 0.5) == pytest.approx(14.31, abs=0.005)
    assert np.isfinite(tj.price(dataclasses.replace(EUR, sigma_xi=11.595), "spread6M_10Y", STATE)).all()
    with pytest.raises(tj.InputError, match=r"sigma_xi must be below 11\.6"):
        tj.price(dataclasses.replace(EUR, sigma_xi=11.61), "spread6M_10Y", STATE)


def test_variants_reduce_to_the_baseline():
    names = ["ois_5Y", "spread3M_2Y", "irs3M_5Y", "irs6M_5Y", "basis3M6M_5Y", "repospread_1W", "cds_5Y"]
    base = tj.price(EUR, names, STATE)
    assert base[4] == pytest.approx(float(base[3] - base[2]), abs=1e-14) and base[5] == pytest.approx(5e-4, rel=1e-3)
    still = {"Lambda": None, "kappa_tilde": 2.0, "theta_tilde": 5e-4, "sigma_tilde": 1e-6}
    moving = tj.models.Interbank(**EUR.to_parameters() | still)
    assert moving.factor_names()[-2:] == ("Lambda", "tilde")
    np.testing.assert_allclose(tj.price(moving, names, [*STATE, 5e-4, 5e-4]), base, atol=1e-10)
    permanent = tj.price(dataclasses.replace(EUR, kappa_lambda=0.0), names, STATE)
    assert permanent[-1] > 3 * base[-1]


def test_a_square_root_short_rate_is_cir_once_its_tendency_is_still():
    changes = {"square_root_rate": True, "rho": None, "sigma_r": 0.1, "sigma_gamma": 1e-8, "Lambda": 0.0}
    model = tj.models.Interbank(**EUR.to_parameters() | changes)
    cir = tj.models.CIR(kappa=0.2461, theta=0.0514, sigma=0.1)
    assert tj.price(model, "zero_5Y", [0.02, 0.0514, *STATE[2:]]).item() == pytest.approx(
        tj.price(cir, "zero_5Y", [0.02]).item(), abs=1e-10
    )


def test_the_market_is_never_guessed():
    with pytest.raises(tj.InputError, match='market="eur"'):
        tj.models.Interbank()
    with pytest.raises(tj.InputError, match=r"fixed_period must be 0\.5"):
        tj.models.Interbank(market="usd", fixed_period=1.0)
    assert tj.models.Interbank(market="USD", spec=222).fixed_period == 0.5


def test_default_probabilities_now_and_for_the_refreshed_panel():
    spot = tj.analysis.default_probabilities(EUR, states=STATE).iloc[0]
    np.testing.assert_allclose(spot, 1 - tj.price(EUR, ["survival_3M", "survival_6M"], STATE), rtol=1e-9)
    *_, later = simulated(EUR, STATE, 1.0, paths=4000, per_year=100)
    then = tj.analysis.default_probabilities(EUR, states=later[:5].T)
    forward = tj.analysis.default_probabilities(EUR, start="1Y", states=STATE).iloc[0]
    assert (abs(forward - then.mean()) < 3.5 * then.sem()).all()


def test_the_sharpe_ratio_is_the_papers_formula():
    swaps = np.array(
        [tj.price(EUR, "spread6M_10Y", STATE + 1e-6 * sign * unit)[0] for unit in np.eye(5)[2:] for sign in (1, -1)]
    )
    exposure = -(swaps[::2] - swaps[1::2]) * np.array([0.6845, 0.2049, 11.4319])
    levels = np.array(STATE[2:])
    expected = np.sum(exposure * [-0.5476, -0.3567, 0.0] * levels) / np.sqrt(np.sum(exposure**2 * levels))
    assert tj.analysis.sharpe_ratios(EUR, ["spread6M_10Y"], states=STATE).iloc[0, 0] == pytest.approx(
        expected, abs=0.01
    )


def test_the_unspanned_regression_finds_the_part_that_is_not_default_risk():
    random, months = np.random.default_rng(0), pd.date_range("2000-01-01", periods=240, freq="MS")
    level, slope, liquidity = random.normal(size=(3, 240))
    cds = pd.DataFrame({"1Y": level - slope, "5Y": level, "10Y": level + slope}, months)
    proxies = pd.DataFrame({"repo": 5 * level + liquidity}, months)
    table = tj.analysis.unspanned_regression(pd.Series(2 * liquidity, months), proxies, cds)
    assert table.estimate["repo"] == pytest.approx(2, abs=0.1) and table.attrs["r_squared"] > 0.95


@pytest.mark.slow
def test_the_real_euro_panel_from_default_starts(data_dir):
    panel = tj.read_panel(data_dir / "eur_ois_basis_2007_2011.csv", units="percent")
    model = tj.models.Interbank(spec=221, market="eur")
    fit = tj.fit(model, panel, fix={"kappa_lambda": 1.8452}, dt=1 / 252, initial="stationary")
    rmse = tj.analysis.daily_rmse(fit).mean()
    assert fit.converged and fit.loglik > 94958.9 and rmse["ois"] <= 5.93 and rmse["spread6M"] <= 7.16
    assert "weakly identified" in fit.summary() and "at the floor" in fit.summary()


@pytest.mark.slow
def test_the_real_euro_panel_with_the_banks_cds(data_dir):
    model = tj.models.Interbank(spec=221, market="eur")
    fit = tj.fit(model, real_panel("eur"), dt=1 / 252, initial="stationary")
    assert fit.converged and fit.loglik >= 126032.4 and fit.model.kappa_lambda == pytest.approx(1.48, abs=0.01)
