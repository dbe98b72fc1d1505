"""Usual practice: the cascade model's unscented filter in NumPy, under SciPy's BFGS with finite differences.

`numpy_peer.py FILE` reads six series in decimals and prints the maximum of the likelihood.
"""

import sys

import numpy as np
import pandas as pd
import scipy.integrate
import scipy.linalg
import scipy.optimize

HALF_YEARS = np.arange(1, 21) / 2
SWAP_DATES = 2 * np.array([2, 3, 5, 7, 10]) - 1
WEIGHTS = np.append(1.0, np.full(6, 0.5)) / 4


def loglik(u: np.ndarray, values: np.ndarray) -> float:
    """`u` is as in `baseline.natural`, so both peers start from the same point."""
    kappa, scaling, sigma, noise = np.array([0.1, 2, 0.01, 1e-3]) * np.exp(u[[0, 1, 3, 5]]) + [0, 1, 0, 0]
    theta, gamma, speeds = 0.04 + 0.01 * u[2], u[4] / 10 - 0.1, kappa * scaling ** np.array([2.0, 1.0, 0.0])
    speed, mean = np.diag(speeds) - np.diag(speeds[:2], 1), np.full(3, theta)
    drift = speed @ mean - gamma * sigma

    def field(_: float, y: np.ndarray) -> np.ndarray:
        return np.append(y[1:] @ drift - sigma**2 * y[1:] @ y[1:] / 2, np.eye(3)[0] - speed.T @ y[1:])

    loadings = scipy.integrate.solve_ivp(field, (0, 10), np.zeros(4), "DOP853", HALF_YEARS, rtol=1e-11, atol=1e-13).y
    flow, covariance = (
        scipy.linalg.expm(-speed / 252),
        scipy.linalg.solve_continuous_lyapunov(speed, sigma**2 * np.eye(3)),
    )
    step, errors, total = covariance - flow @ covariance @ flow.T, noise**2 * np.eye(6), 0.0
    for row in values:
        spread = 2 * np.linalg.cholesky(covariance).T
        offsets = np.vstack([np.zeros(3), spread, -spread])
        prices = np.exp(-loadings[0] - (mean + offsets) @ loadings[1:])
        quotes = np.column_stack([1 / prices[:, 1] - 1, (2 * (1 - prices) / prices.cumsum(axis=1))[:, SWAP_DATES]])
        forecast = WEIGHTS @ quotes
        weighted = (quotes - forecast).T * WEIGHTS
        variance, cross, surprise = weighted @ (quotes - forecast) + errors, weighted @ offsets, row - forecast
        solved = np.linalg.solve(variance, np.column_stack([cross, surprise]))
        total -= (np.linalg.slogdet(variance)[1] + surprise @ solved[:, 3] + 6 * np.log(2 * np.pi)) / 2
        mean = theta + flow @ (mean + cross.T @ solved[:, 3] - theta)
        covariance = flow @ (covariance - cross.T @ solved[:, :3]) @ flow.T + step
    return total


if __name__ == "__main__":
    quotes = pd.read_csv(sys.argv[1], index_col=0).to_numpy()
    found = scipy.optimize.minimize(
        lambda u: -loglik(u, quotes) / len(quotes), np.zeros(6), method="BFGS", jac="3-point"
    )
    print(-found.fun * len(quotes))
