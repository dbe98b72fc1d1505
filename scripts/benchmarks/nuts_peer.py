"""The peer of `Fit.sample`: blackjax's NUTS, whitened at the mode, on the AFNS model in dynamax, with no termjax.

`nuts_peer.py FILE` reads yields, their tenors and a start, runs the chains in threads, and prints a line of JSON.
"""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import lgssm_filter
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

jax.config.update("jax_enable_x64", True)

BP, STEP = 1e4, 1 / 12
IS_MEAN = np.isin(np.arange(11), [3, 4, 5])  # among kappa, theta, sigma, the decay and the noise
PRIOR_SCALES = np.array([1.0] * 3 + [0.15] * 3 + [0.1] * 3 + [5.0, 0.01])


def natural(u: jax.Array) -> jax.Array:
    return jnp.where(IS_MEAN, u / 100, jnp.exp(u))


def log_density(u: jax.Array, values: np.ndarray, years: np.ndarray) -> jax.Array:
    kappa, theta, sigma, decay, noise = jnp.split(natural(u), [3, 6, 9, 10])
    z = decay * years
    once, twice = jnp.exp(-z), jnp.exp(-2 * z)
    slope, steep = (1 - once) / z, (1 - twice) / z
    convexity = [z**2 / 6, 1 / 2 - slope + steep / 4, 1 / 2 + once - (z + 3) * twice / 4 - 2 * slope + 5 * steep / 8]
    kept, stationary = jnp.exp(-kappa * STEP), (BP * sigma) ** 2 / (2 * kappa)
    model = make_lgssm_params(
        initial_mean=BP * theta,
        initial_cov=jnp.diag(stationary),
        dynamics_weights=jnp.diag(kept),
        dynamics_cov=jnp.diag(stationary * (1 - kept**2)),
        emissions_weights=jnp.column_stack([jnp.ones_like(z), slope, slope - once]),
        emissions_cov=(BP * noise) ** 2 * jnp.eye(len(years)),
        dynamics_bias=BP * theta * (1 - kept),
        emissions_bias=-BP * (sigma / decay) ** 2 @ jnp.stack(convexity),
    )
    prior = jax.scipy.stats.t.logpdf(natural(u) / PRIOR_SCALES, 3).sum() + jnp.sum(u * ~IS_MEAN)
    return lgssm_filter(model, BP * jnp.asarray(values)).marginal_loglik + prior


def main(path: str) -> None:
    given = dict(np.load(path))
    start = np.where(IS_MEAN, 100 * given["start"], np.log(np.abs(given["start"])))

    def plain(u: jax.Array) -> jax.Array:
        return log_density(u, given["values"], given["years"])

    root = np.linalg.cholesky(np.linalg.inv(-jax.jit(jax.hessian(plain))(start)))

    def density(z: jax.Array) -> jax.Array:
        return plain(start + root @ z)

    def chain(key: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
        (state, tuning), _ = adaptation.run(first, 0 * start, num_steps=int(given["warmup"]))
        step = blackjax.nuts(density, **tuning).step

        def draw(state: blackjax.mcmc.hmc.HMCState, key: jax.Array) -> tuple:
            return (later := step(key, state)[0]), natural(start + root @ later.position)

        return jax.lax.scan(draw, state, jax.random.split(second, int(given["draws"])))[1]

    keys = jax.random.split(jax.random.key(0), int(given["chains"]))
    compiled, began = jax.jit(chain).lower(keys[0]).compile(), time.perf_counter()
    with ThreadPoolExecutor(len(keys)) as threads:
        draws = np.array(list(threads.map(lambda key: np.asarray(compiled(key)), keys)))
    seconds, fewest = time.perf_counter() - began, float(blackjax.diagnostics.ess_bulk(draws).min())
    print(json.dumps({"seconds": seconds, "ess": fewest, "means": draws.mean(axis=(0, 1)).tolist()}))


if __name__ == "__main__":
    main(sys.argv[1])
