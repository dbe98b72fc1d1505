"""`estimate` against `fit`, and its derivative to every quote against one refit, for the cascade on swap rates."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import termjax as tj
from scripts.benchmarks.harness import Row, fastest, require_agreement, swap_panel


def first_time(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def run() -> list[Row]:
    panel, model, options = swap_panel(), tj.models.Cascade(), {"dt": 1 / 252, "initial": "stationary"}

    def premium(quotes: tj.Panel) -> jax.Array:
        found = tj.estimate(model, quotes, **options)
        return jax.numpy.subtract(*tj.price(found.model, ["zero_10Y", "average1D_10Y"], found.states[-1]))

    ways = [
        lambda: tj.fit(model, panel, progress=False, **options).loglik,
        lambda: tj.estimate(model, panel, **options).loglik,
        lambda: jax.grad(premium)(panel).values,
    ]
    cold, (fit, estimate, gradient) = [first_time(way) for way in ways], fastest(ways, repeats=5)
    require_agreement("maxima", ways[0](), ways[1](), 1e-3)
    bump = np.random.default_rng(0).normal(0, 1e-6, panel.values.shape)
    up, down = (premium(panel.with_values(panel.values + side * bump)) for side in (1, -1))
    require_agreement("the derivative over the refits' difference", 2 * np.sum(ways[2]() * bump) / (up - down), 1, 1e-3)
    return [
        Row("estimate, the first time", cold[1], cold[0], "s", "fit, the first time"),
        Row("its gradient, the first time after that", cold[2], cold[0], "s", "fit, the first time"),
        Row("estimate, once compiled", estimate, fit, "s", "fit"),
        Row(f"estimate and its gradient to {panel.values.size:,} quotes", gradient, fit, "s", "fit"),
    ]
