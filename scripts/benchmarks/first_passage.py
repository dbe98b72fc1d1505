"""A ten-year two-factor credit spread: the Fortet recursion against simulation, at an accuracy of 1%.

The simulation is given every advantage that keeps it within 1%: a Brownian bridge, antithetic paths, only four steps a
year, and just enough paths for two standard errors to be 1% of the spread.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

import termjax as tj
from scripts.benchmarks.harness import Row, fastest, require_agreement
from termjax.pricing.first_passage import fortet
from termjax.pricing.first_passage.problem import simulated_probability

YEARS, CHECKS, FEW_STEPS = 10.0, 40, 12


def _spread(model: tj.Model, state: np.ndarray, chance: object) -> jax.Array:
    firm = model.to_firm()
    passage = jax.tree.map(lambda part: part[0], firm.passages([("forward", YEARS)]))
    value, error = chance(passage, state)
    return jnp.stack([-jnp.log1p(-firm.loss * value), firm.loss * error / (1 - firm.loss * value)]) / YEARS


def _recursion(model: tj.Model, state: np.ndarray, steps: int) -> jax.Array:
    return _spread(model, state, lambda passage, at: fortet.probability(fortet.kernel(passage, steps), at, steps))


@jax.jit
def _simulation(model: tj.Model, state: np.ndarray, pairs: jax.Array) -> jax.Array:
    options = jax.random.key(0), pairs, jnp.asarray(CHECKS), CHECKS, True
    return _spread(model, state, lambda passage, at: simulated_probability(passage, at, *options))


def _compare(group: str, leverage: float) -> list[Row]:
    model = tj.models.Structural.published(f"two-factor/{group}-10Y")
    state = np.array([0.0492, 0.0516, math.log(leverage)])
    usual, few = (jax.jit(_recursion, static_argnums=2).lower(model, state, n).compile() for n in (48, FEW_STEPS))
    exact = usual(model, state)[0]
    many, error = _simulation(model, state, 500_000)
    require_agreement("the recursion with few steps", few(model, state)[0] / exact, 1.0, 0.01)
    require_agreement("the simulation", many / exact, 1.0, 0.01)
    pairs = math.ceil(500_000 * (2 * error / (0.01 * exact)) ** 2)
    times = fastest(
        [lambda: few(model, state), lambda: usual(model, state), lambda: _simulation(model, state, pairs)], repeats=5
    )
    what, peer = f"Ten-year two-factor {group} spread", f"simulation to 1%, {2 * pairs:,} paths"
    memory = usual.memory_analysis()
    return [
        Row(f"{what}, to 1% ({FEW_STEPS} steps)", 1e3 * times[0], 1e3 * times[2], "ms", peer),
        Row(f"{what}, by default (48 steps)", 1e3 * times[1], 1e3 * times[2], "ms", peer),
        Row(
            f"{what}: the recursion's working memory", memory.temp_size_in_bytes / 1e6, 2000.0, "MB", "a limit of 2 GB"
        ),
    ]


def run() -> list[Row]:
    return _compare("Aa", 0.212)[:2] + _compare("Ba", 0.535)
