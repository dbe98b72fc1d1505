"""Whether a GPU agrees with the CPU, and which is faster. Without one, the CPU stands in."""

import functools
import sys

import jax
import numpy as np

import termjax as tj
from scripts.benchmarks.batches import DT, simulated
from scripts.benchmarks.harness import Row, fastest, require_agreement
from termjax.errors import counted
from termjax.fitting.machine import cores, default_strategy


def require_same(what: str, ours: list[tj.Fit], theirs: list[tj.Fit]) -> None:
    require_agreement(f"{what}: log-likelihoods", [fit.loglik for fit in ours], [fit.loglik for fit in theirs], 0.01)
    found, expected = (np.array([fit.parameters[["estimate", "std_error"]] for fit in fits]) for fits in (ours, theirs))
    require_agreement(f"{what}: estimates and errors, in errors", (found - expected) / expected[..., 1:], 0, 0.05)


def run(count: int | None = None) -> list[Row]:
    device, model = jax.default_backend(), tj.models.Cascade()
    name = f"the {device} ({jax.devices()[0].device_kind})"
    if device == "cpu":
        name = "the CPU, standing in"
        print(
            "JAX finds no accelerator. These rows check its code on the CPU, and say nothing of a GPU.", file=sys.stderr
        )
    panels, rows = simulated(count or (8 if device == "cpu" else 512)), []
    latest: dict[str, list[tj.Fit]] = {}

    def fit(side: str, size: int, device: str, strategy: str) -> None:
        batch = tj.fit_many(model, panels[:size], dt=DT, device=device, strategy=strategy, progress=False)
        latest[side] = list(batch.values())

    for size in (1, len(panels)):  # a batch of one runs as `fit` does on that device
        what, on_cpu = counted(size, "cascade fit"), default_strategy(size, cores(), "cpu")
        sides = [
            functools.partial(fit, "ours", size, device, "vmap"),
            functools.partial(fit, "peer", size, "cpu", on_cpu),
        ]
        ours, peer = fastest(sides, 1)
        require_same(what, latest["ours"], latest["peer"])
        how = "in processes, which compile anew" if on_cpu == "processes" else "in threads"
        rows.append(Row(f"{what} on {name}, once compiled", ours, peer, "s", f"the CPU {how}; the results agree"))
    return rows
