"""The likelihood's value and gradient, ODEs included, against diffrax with dynamax; and its growth with the dates."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import termjax as tj
from scripts.benchmarks import baseline, larger_peers
from scripts.benchmarks.apart import value_and_gradient as theirs
from scripts.benchmarks.harness import SWAPS, Row, fastest, require_agreement, swap_panel

DT, PEER = baseline.DT, "diffrax and dynamax"
RATES = tj.models.Cascade.published("rates")


def ours(model: tj.Model, panel: tj.Panel, noise: float) -> tuple[Callable[[], Any], int]:
    """The compiled value and gradient, and the bytes that it works in."""
    both = jax.value_and_grad(lambda m, s: tj.loglik(m, panel, noise=s, dt=DT, initial="stationary"), argnums=(0, 1))
    compiled = jax.jit(both).lower(model, noise).compile()
    return lambda: compiled(model, noise), compiled.memory_analysis().temp_size_in_bytes


def by_name(model: tj.Model) -> dict[str, np.ndarray]:
    return {name: np.asarray(value, dtype=float) for name, value in model.to_parameters().items()}


def timed(what: str, first: Callable, second: Callable, peer: str = PEER) -> Row:
    return Row(what, *(1e3 * seconds for seconds in fastest([first, second], 30)), "ms", peer)


def cascade() -> list[Row]:
    panel = swap_panel()
    peer = theirs(baseline.cascade_loglik, np.array([*jax.tree.leaves(RATES), 1.6e-4]), panel.values)
    mine, memory = ours(RATES, panel, 1.6e-4)
    require_agreement("cascade likelihood", mine()[0], peer()[0], 1e-3)
    require_agreement("cascade gradient", np.array(jax.tree.leaves(mine()[1])) / peer()[1][0], 1.0, 1e-3)
    longer, more = ours(RATES, tj.simulate(RATES, SWAPS, 10 * len(panel), noise=1.6e-4, dt=DT), 1.6e-4)
    return [
        timed(f"cascade, {len(panel)} dates of 6 quotes", mine, peer),
        timed("the same: time", mine, longer, "termjax on ten times the dates"),
        Row("the same: working memory", memory / 1e6, more / 1e6, "MB", "termjax on ten times the dates"),
    ]


def joint() -> Row:
    model, names = tj.models.Cascade.published("two-factor/corporate-A"), [f"cds_{y}Y" for y in larger_peers.CDS_YEARS]
    panel = tj.simulate(model, [*SWAPS, *names], 1142, noise=1e-4, dt=DT)
    peer, mine = theirs(larger_peers.joint_loglik, by_name(model), 1e-4, panel.values), ours(model, panel, 1e-4)[0]
    require_agreement("joint likelihood", mine()[0], peer()[0], 1e-2)
    return timed("joint five-factor cascade, 1142 dates of 12 quotes", mine, peer)


def interbank() -> Row:
    model, long = tj.models.Interbank.published("eur/221"), [f"{years}Y" for years in larger_peers.LONG_YEARS]
    shorts = {"ois": ("3M", "6M"), "spread3M": ("3M",), "spread6M": ("6M",), "cds": ("6M",)}
    names = [f"{kind}_{tenor}" for kind, short in shorts.items() for tenor in (*short, *long)]
    state, parameters = np.array([0.04, 0.04, 0.2, 0.15, 1.5]), by_name(model)
    # The two likelihoods differ by design, since the peer's step covariance is constant. Their prices must agree.
    quotes = jax.jit(lambda p: larger_peers.interbank_quotes(p)(state))(parameters)
    require_agreement("interbank prices", tj.price(model, names, state), quotes, 1e-6)
    panel = tj.simulate(model, names, 895, noise=8e-4, dt=DT, state=state)
    peer, mine = theirs(larger_peers.interbank_loglik, parameters, 8e-4, panel.values), ours(model, panel, 8e-4)[0]
    require_agreement("interbank likelihood", peer()[0] / mine()[0], 1.0, 0.02)
    return timed("interbank A(2,2,1), 895 dates of 33 quotes", mine, peer, f"{PEER}, with a constant step covariance")


def run() -> Iterator[Row]:
    yield from cascade()
    yield joint()
    yield interbank()
