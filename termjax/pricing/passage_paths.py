"""First passage by simulation, with exact steps and antithetic paths."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from termjax.dynamics.paths import singular_root
from termjax.pricing.passage import Passage, laws

_PAIRS_AT_ONCE = 512


def simulated_probability(
    passage: Passage, state: Float[Array, "n"], key: PRNGKeyArray, pairs: Array, steps: Array, most: int, bridge: bool
) -> tuple[Array, Array]:
    """The probability of passage from `state`, and its standard error.

    Args:
        pairs: how many paths to draw, each with its mirror image.
        steps: how many equal steps lead to the maturity, up to `most`. Only `most` is part of the compiled code.
        bridge: whether to count passages between steps, by the chance that a Brownian bridge makes one.
    """
    law = laws(passage, jnp.minimum(np.arange(1, most + 1) / steps, 1.0), 1.0 / steps[None])
    level, flow, root = law.level(state), law.flow[0], singular_root(law.noise[0])
    variance = jnp.sum(passage.dynamics.volatility[-1] ** 2) * passage.maturity / steps
    mirrored = np.array([[1.0], [-1.0]])

    def batch(number: Array, sums: Array) -> Array:
        def step(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            deviation, before, passed = carry
            shocks = jax.random.normal(jax.random.fold_in(jax.random.fold_in(key, number), i), deviation.shape)
            deviation = flow @ deviation + root @ shocks
            after = level[i] + mirrored * deviation[-1]
            between = jnp.exp(-2 * before * after / variance) if bridge else 0.0
            return deviation, after, passed + (1 - passed) * jnp.where((before < 0) & (after < 0), between, 1.0)

        nothing = jnp.zeros((2, _PAIRS_AT_ONCE))
        start = jnp.zeros((len(state), _PAIRS_AT_ONCE)), nothing + state[-1], nothing
        passed = jnp.mean(jax.lax.fori_loop(0, steps, step, start)[2], axis=0)
        passed = jnp.where(number * _PAIRS_AT_ONCE + np.arange(_PAIRS_AT_ONCE) < pairs, passed, 0.0)
        return sums + jnp.stack([jnp.sum(passed), jnp.sum(passed**2)])

    mean, square = jax.lax.fori_loop(0, -(-pairs // _PAIRS_AT_ONCE), batch, jnp.zeros(2)) / pairs
    # A comparison with NaN is false, and would otherwise count as a passage.
    broken = jnp.where(jnp.isfinite(jnp.sum(level) + jnp.sum(law.noise)), 0.0, jnp.nan)
    return mean + broken, jnp.sqrt(jnp.maximum(square - mean**2, 0.0) / (pairs - 1)) + broken
