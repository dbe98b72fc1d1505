"""What every benchmark shares: the result row, timing, and the panels."""

import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import termjax as tj

SWAPS = ("libor_1Y", "swap_2Y", "swap_3Y", "swap_5Y", "swap_7Y", "swap_10Y")


class Row(NamedTuple):
    """One comparison, in `unit`. The ratio is peer / ours, or ours / peer for a `cost` or a `rate`."""

    what: str
    ours: float
    peer: float
    unit: str
    peer_name: str
    cost: bool = False
    rate: bool = False


def fastest(functions: Sequence[Callable[[], Any]], repeats: int = 20) -> list[float]:
    """Each function's least wall time in seconds, after a first call. They take turns, to share any disturbance."""
    import jax

    best = [float("inf")] * len(functions)
    for repeat in range(repeats + 1):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            jax.block_until_ready(function())
            best[i] = min(best[i], time.perf_counter() - start) if repeat else best[i]
    return best


def require_agreement(what: str, ours: Any, theirs: Any, tolerance: float) -> None:
    """A comparison of speed means nothing unless both sides compute the same thing."""
    import numpy as np

    gap = float(np.max(np.abs(np.asarray(ours) - np.asarray(theirs))))
    if not gap <= tolerance:
        raise SystemExit(f"{what}: the two sides differ by {gap:.3g}, more than {tolerance:g}")


def data_file(name: str) -> Path | None:
    folder = os.environ.get("TERMJAX_DATA")
    return Path(folder) / name if folder else None


def swap_panel() -> tj.Panel:
    """The 1,104 days of real LIBOR and swap rates or, without TERMJAX_DATA, as many simulated ones."""
    path = data_file("usd_libor_swaps_2003_2007.csv")
    if path:
        return tj.read_panel(path, units="percent")
    truth = tj.models.Cascade.published("rates")
    return tj.simulate(truth, SWAPS, 1104, noise=1.6e-4, dt=1 / 252, state=[0.01, 0.03, 0.05])
