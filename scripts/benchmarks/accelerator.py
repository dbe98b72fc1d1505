"""Whether a GPU agrees with the CPU, and how much faster it is. Without one, the CPU stands in."""

import functools
import sys

import jax
import numpy as np

import termjax as tj
from scripts.benchmarks.batches import DT, simulated
from scripts.benchmarks.harness import Row, fastest, require_agreement
from termjax.errors import counted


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

    def fitted(size: int, device: str, strategy: str | None) -> list[tj.Fit]:
        return list(tj.fit_many(model, panels[:size], dt=DT, device=device, strategy=strategy, progress=False).values())

    for size in (1, len(panels)):  # a batch of one runs as `fit` does on that device
        what = counted(size, "cascade fit")
        sides = [functools.partial(fitted, size, device, "vmap"), functools.partial(fitted, size, "cpu", None)]
        require_same(what, *(side() for side in sides))
        rows.append(Row(f"{what} on {name}, once compiled", *fastest(sides, 1), "s", "the CPU, whose results agree"))
    return rows
