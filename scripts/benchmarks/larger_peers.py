"""The joint five-factor cascade and the interbank A(2,2,1), as plain as `baseline`, with parameters by name."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from scripts.benchmarks.baseline import cascade_speed, filtered_loglik, solve, swap_quotes

QUARTERS = np.arange(1, 41) / 4
CDS_YEARS = np.array([1, 2, 3, 5, 7, 10])
LONG_YEARS = np.array([1, 2, 3, 4, 5, 7, 10])


def joint_loglik(p: dict, noise: jax.Array, values: jax.Array) -> jax.Array:
    """Three rate factors and two credit factors, on the six rates and then six CDS spreads."""
    across = p["kappa_yx"] @ (jnp.eye(3) - jnp.eye(3, k=1))
    credit = jnp.array([[p["kappa_y"][0], -p["kappa_y"][0]], [0.0, p["kappa_y"][1]]])
    speed = jnp.block([[cascade_speed(p["kappa_r"], p["s_kappa"]), jnp.zeros((3, 2))], [across, credit]])
    mean, sigma, gamma = (jnp.array([p[f"{n}_r"]] * 3 + [p[f"{n}_y"]] * 2) for n in ("theta", "sigma", "gamma"))
    drift, shocks, hazard = (
        speed @ mean - gamma * sigma,
        jnp.diag(sigma**2),
        jnp.append(p["beta"], jnp.array([1.0, 0.0])),
    )
    swaps = swap_quotes(speed, drift, shocks)

    def field(a: jax.Array, b: jax.Array, c: jax.Array, d: jax.Array) -> tuple:
        return (
            b @ drift - b @ shocks @ b / 2,
            jnp.eye(5)[0] + hazard - speed.T @ b,
            d @ (drift - shocks @ b),
            -speed.T @ d,
        )

    a, b, c, d = solve(field, (0.0, jnp.zeros(5), 0.0, hazard), QUARTERS)

    def quotes(x: jax.Array) -> jax.Array:
        prices = jnp.exp(-a - b @ x)
        spreads = 0.6 * jnp.cumsum(prices * (c + d @ x)) / jnp.cumsum(prices)
        return jnp.concatenate([swaps(x), spreads[4 * CDS_YEARS - 1]])

    return filtered_loglik(mean, speed, shocks, quotes, noise, values)


def _interbank_law(p: dict) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """On (r, γ, ν, μ, ξ): the risk-neutral speed and drift, the Gaussian covariance and the square roots' variances."""
    kappas = jnp.array([p[f"kappa_{name}"] for name in ("r", "gamma", "nu", "mu", "xi")])
    speed = jnp.diag(kappas).at[0, 1].set(-kappas[0]).at[2, 3].set(-kappas[2])
    drift = kappas * jnp.array([0.0, p["theta_gamma"], 0.0, p["theta_mu"], p["theta_xi"]])
    sigma = jnp.array([p["sigma_r"], p["sigma_gamma"], 0.0, 0.0, 0.0])
    gaussian = jnp.outer(sigma, sigma) * (p["rho"] + (1 - p["rho"]) * jnp.eye(5))
    return speed, drift, gaussian, jnp.array([0.0, 0.0, p["sigma_nu"], p["sigma_mu"], p["sigma_xi"]]) ** 2


def interbank_quotes(p: dict) -> Callable:
    """Nine OIS rates, eight 3M spreads, eight 6M spreads and eight CDS spreads, under euro conventions."""
    (speed, drift, gaussian, roots), (r, _, nu, _, xi), lam = _interbank_law(p), jnp.eye(5), p["Lambda"]

    def affine(a: jax.Array, b: jax.Array, constant: jax.Array, rate: jax.Array) -> tuple:
        return constant + b @ drift - b @ gaussian @ b / 2, rate - speed.T @ b - roots * b**2 / 2

    def bank(a: jax.Array, b: jax.Array, e: jax.Array) -> tuple:
        return *affine(a, b, lam, r + nu * e / (p["zeta"] + e)), 1 - p["kappa_lambda"] * e

    def extended(*state: jax.Array) -> tuple:
        return tuple(part for half in jax.jvp(bank, state[:3], state[3:]) for part in half)

    zero, eighths = (0.0, jnp.zeros(5)), np.arange(81) / 8
    ois = solve(lambda a, b: affine(a, b, lam, r), zero, QUARTERS)
    residual = solve(lambda a, b: affine(a, b, 0.0, xi), zero, QUARTERS[:2])
    a, b, _, c, d, _ = solve(extended, (*zero, 0.0, lam, jnp.zeros(5), 1.0), eighths)
    forwards = []
    for i, term in enumerate((0.25, 0.5)):
        principal = ois[0][i] - residual[0][i], ois[1][i] - residual[1][i]
        repayment = principal[0] - a[2 * i + 2], principal[1] - b[2 * i + 2]
        fixings = np.arange(0, 10, term)
        forwards.append([solve(lambda a, b: affine(a, b, lam, r), end, fixings) for end in (repayment, principal)])

    def quotes(x: jax.Array) -> jax.Array:
        prices = jnp.exp(-ois[0] - ois[1] @ x)
        annuity = jnp.cumsum(prices[3::4])[LONG_YEARS - 1]
        short, long = (1 / prices[:2] - 1) / QUARTERS[:2], (1 - prices[4 * LONG_YEARS - 1]) / annuity
        parts = [short, long]
        for i, ((a1, b1), (a2, b2)) in enumerate(forwards):
            legs = jnp.cumsum(jnp.exp(-a1 - b1 @ x) - jnp.exp(-a2 - b2 @ x))
            parts += [legs[:1] / prices[i] / QUARTERS[i] - short[i], legs[LONG_YEARS * (4 >> i) - 1] / annuity - long]
        alive = jnp.exp(-a - lam * eighths - b @ x)
        density = alive * (c + d @ x)
        protection = jnp.cumsum(density[:-1:2] + 4 * density[1::2] + density[2::2]) / 24
        premium = jnp.cumsum(alive[2::2] / 4 + (2 * density[1::2] + density[2::2]) / 96)
        return jnp.concatenate([*parts, (protection / premium)[np.append(1, 4 * LONG_YEARS - 1)]])

    return quotes


def interbank_loglik(p: dict, noise: jax.Array, values: jax.Array) -> jax.Array:
    """dynamax has no state-dependent step covariance, so here it is held at its value at the long-run mean."""
    speed, drift, gaussian, roots = _interbank_law(p)
    speed -= jnp.diag(jnp.array([0.0, 0.0, *(p[f"sigma_{name}"] * p[f"Gamma_{name}"] for name in ("nu", "mu", "xi"))]))
    across = p["rho"] * p["Gamma_r"] + jnp.sqrt(1 - p["rho"] ** 2) * p["Gamma_gamma"]
    mean = jnp.linalg.solve(speed, drift + jnp.array([p["sigma_r"] * p["Gamma_r"], p["sigma_gamma"] * across, 0, 0, 0]))
    return filtered_loglik(mean, speed, gaussian + jnp.diag(roots * mean), interbank_quotes(p), noise, values)
