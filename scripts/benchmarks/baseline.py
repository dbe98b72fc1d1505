"""The peer: the cascade model written plainly with diffrax and dynamax's unscented filter. It does not use termjax.

As a script it is the peer of the whole command: `baseline.py FILE` reads six series in decimals, maximises the
likelihood with SciPy's BFGS, and prints the maximum.
"""

import sys
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

jax.config.update("jax_enable_x64", True)

BP = 1e4  # dynamax adds an absolute jitter, which is harmless only if it is given basis points
DT = 1 / 252
HALF_YEARS = np.arange(1, 21) / 2
TENORS = np.array([2, 3, 5, 7, 10])


def solve(field: Callable, start: tuple, times: np.ndarray) -> tuple:
    controller, saved = diffrax.PIDController(rtol=1e-9, atol=1e-12), diffrax.SaveAt(ts=jnp.asarray(times))
    term = diffrax.ODETerm(lambda _, state, __: field(*state))
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, times[-1], None, start, saveat=saved, stepsize_controller=controller
    ).ys


def gaussian_step(speed: jax.Array, shocks: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The transition matrix, the step's covariance and the stationary covariance."""
    n, flow = len(speed), jax.scipy.linalg.expm(-speed * DT)
    lyapunov = jnp.kron(speed, jnp.eye(n)) + jnp.kron(jnp.eye(n), speed)
    stationary = jnp.linalg.solve(lyapunov, shocks.ravel()).reshape(n, n)
    return flow, stationary - flow @ stationary @ flow.T, stationary


def filtered_loglik(
    mean: jax.Array, speed: jax.Array, shocks: jax.Array, quotes: Callable, noise: jax.Array, values: jax.Array
) -> jax.Array:
    """The log-likelihood of quotes in decimals, from the stationary law."""
    flow, step, stationary = gaussian_step(speed, shocks)
    parameters = ParamsNLGSSM(
        initial_mean=BP * mean,
        initial_covariance=BP**2 * stationary,
        dynamics_function=lambda x: BP * mean + flow @ (x - BP * mean),
        dynamics_covariance=BP**2 * step,
        emission_function=lambda x: BP * quotes(x / BP),
        emission_covariance=(BP * noise) ** 2 * jnp.eye(values.shape[1]),
    )
    result = unscented_kalman_filter(parameters, BP * values, UKFHyperParams(1.0, 0.0, 1.0), output_fields=[])
    return result.marginal_loglik + values.size * np.log(BP)


def swap_quotes(speed: jax.Array, drift: jax.Array, shocks: jax.Array) -> Callable:
    """One-year LIBOR and the five swap rates, where the short rate is the first factor."""
    rate = jnp.eye(len(speed))[0]
    a, b = solve(lambda a, b: (b @ drift - b @ shocks @ b / 2, rate - speed.T @ b), (0.0, 0 * rate), HALF_YEARS)

    def quotes(x: jax.Array) -> jax.Array:
        prices = jnp.exp(-a - b @ x)
        swaps = 2 * (1 - prices) / jnp.cumsum(prices)
        return jnp.concatenate([1 / prices[1:2] - 1, swaps[2 * TENORS - 1]])

    return quotes


def cascade_speed(kappa: jax.Array, scaling: jax.Array) -> jax.Array:
    speeds = kappa * scaling ** jnp.array([2.0, 1.0, 0.0])
    return jnp.diag(speeds) - jnp.diag(speeds[:2], 1)


def cascade_loglik(parameters: jax.Array, values: jax.Array) -> jax.Array:
    """`parameters` are kappa_r, s_kappa, theta_r, sigma_r, gamma_r and the noise."""
    kappa, scaling, theta, sigma, gamma, noise = parameters
    speed, mean, shocks = cascade_speed(kappa, scaling), jnp.full(3, theta), sigma**2 * jnp.eye(3)
    return filtered_loglik(mean, speed, shocks, swap_quotes(speed, speed @ mean - gamma * sigma, shocks), noise, values)


def natural(u: jax.Array) -> jax.Array:
    """The search's vector as parameters. Zero is a start about as good as the one that termjax takes from the data."""
    grown = jnp.exp(u)
    return jnp.stack(
        [0.1 * grown[0], 1 + 2 * grown[1], 0.04 + 0.01 * u[2], 0.01 * grown[3], u[4] / 10 - 0.1, 1e-3 * grown[5]]
    )


def main(path: str) -> None:
    import pandas as pd
    import scipy.optimize

    values = jnp.asarray(pd.read_csv(path, index_col=0).to_numpy())
    objective = jax.jit(jax.value_and_grad(lambda u: -cascade_loglik(natural(u), values) / len(values)))
    found = scipy.optimize.minimize(
        lambda u: tuple(map(np.asarray, objective(u))), np.zeros(6), jac=True, method="BFGS"
    )
    print(-found.fun * len(values))


if __name__ == "__main__":
    main(sys.argv[1])
