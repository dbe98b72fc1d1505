"""Swaptions under stochastic volatility by simulation, which shares no code with termjax's pricing.

The variances are drawn from their exact steps. Given their paths, the curve's factors and the short rate's integral
are jointly normal at the expiry, and are drawn at once.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import norm, qmc

import termjax as tj

Model = tj.models.StochasticVolatility
_STEPS = 24  # a year, and at least


def _pull(model: Model) -> np.ndarray:
    """The drift's matrix, for level, slope, curvature and the short rate's integral."""
    decay = float(model.decay)
    return np.array([[0, 0, 0, 0], [0, -decay, decay, 0], [0, 0, -decay, 0], [1.0, 1, 0, 0]])


def bond_prices(model: Model, years: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From states [path, factor] to prices [path, maturity]."""
    loadings, skew, speeds, drifts = map(np.asarray, (model.loadings, model.skew, model.kappa_vq, model.drift_v))
    pull = _pull(model)

    def slopes(_: float, exponent: np.ndarray) -> np.ndarray:
        curve, variances = exponent[1:4], exponent[4:]
        constant = (
            float(model.drift_q) * curve[0] + drifts @ variances - np.sum((np.asarray(model.sigma) * curve) ** 2) / 2
        )
        convexity = np.sum((curve @ loadings) ** 2, axis=1) + (skew @ curve + variances) ** 2
        return np.r_[constant, pull[3, :3] + curve @ pull[:3, :3], -speeds * variances - convexity / 2]

    solved = solve_ivp(slopes, (0, years[-1]), np.zeros(4 + len(speeds)), t_eval=years, rtol=1e-11, atol=1e-14).y
    return lambda states: np.exp(-solved[0] - states @ solved[1:])


def at_expiry(model: Model, state: np.ndarray, expiry: float, paths: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The states [path, factor] and the discount factors, under the risk-neutral measure."""
    random, steps, pull = np.random.default_rng(seed), int(_STEPS * max(expiry, 1)), _pull(model)
    loadings, skew, speeds, drifts = map(np.asarray, (model.loadings, model.skew, model.kappa_vq, model.drift_v))
    dt, variances = expiry / steps, np.tile(state[3:], (paths, 1))
    scale = -np.expm1(-speeds * dt) / (4 * speeds)
    mean, covariance = np.tile((expm(pull * expiry)[:, :3] @ state[:3]), (paths, 1)), np.zeros((paths, 16))
    for step in range(steps):
        later = scale * random.noncentral_chisquare(4 * drifts, variances * np.exp(-speeds * dt) / scale)
        exposure, carried = (variances + later) / 2 * dt, expm(pull * (expiry - (step + 0.5) * dt))[:, :3]
        shocks = later - variances - drifts * dt + speeds * exposure
        mean += shocks @ skew @ carried.T + float(model.drift_q) * dt * carried[:, 0]
        roots, steady = carried @ loadings, carried * np.asarray(model.sigma)
        covariance += exposure @ (roots @ roots.mT).reshape(-1, 16) + dt * (steady @ steady.T).ravel()
        variances = later
    normals = norm.ppf(qmc.Sobol(4, seed=seed).random(paths).clip(1e-12, 1 - 1e-12))
    drawn = mean + (np.linalg.cholesky(covariance.reshape(-1, 4, 4)) @ normals[..., None])[..., 0]
    return np.hstack([drawn[:, :3], variances]), np.exp(-drawn[:, 3])


def _implied(value: float, offset: float, expiry: float) -> float:
    def miss(deviation: float) -> float:
        z = abs(offset) / deviation
        return deviation * (norm.pdf(z) - z * norm.sf(z)) - value

    return brentq(miss, 1e-6, 1.0) / np.sqrt(expiry) if value > 0 else np.nan


def volatilities(
    model: Model,
    state: np.ndarray,
    expiry: float,
    tenors: Sequence[int],
    offsets: Sequence[int],
    paths: int,
    seed: int = 0,
) -> np.ndarray:
    """Normal ones, by [tenor, offset in basis points]. The forward swap, whose price is known, is a control variate."""
    years = np.arange(1, 2 * max(tenors) + 1) / 2
    today = bond_prices(model, expiry + np.append(0, years))(state[None])[0]
    states, discounts = at_expiry(model, state, expiry, paths, seed)
    prices, found = bond_prices(model, years)(states), np.empty((len(tenors), len(offsets)))
    for row, last in enumerate(2 * np.array(tenors)):
        annuity, annuities = today[1 : last + 1].sum() / 2, prices[:, :last].sum(axis=1) / 2
        for column, offset in enumerate(np.array(offsets) / 1e4):
            strike = (today[0] - today[last]) / annuity + offset
            swaps = discounts * (1 - prices[:, last - 1] - strike * annuities) / annuity
            payoffs = np.maximum(swaps if offset >= 0 else -swaps, 0.0)
            value = payoffs.mean() - np.cov(payoffs, swaps)[0, 1] / swaps.var() * (swaps.mean() + offset)
            found[row, column] = _implied(value, offset, expiry)
    return found
