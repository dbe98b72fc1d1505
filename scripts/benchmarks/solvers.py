"""A `Solver` against the default routes: the likelihood with its gradient, and compiling it. And prices under vmap."""

import time
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import termjax as tj
from scripts.benchmarks.harness import SWAPS, Row, fastest, require_agreement

INTERBANK = tj.models.Interbank.published("eur/221")
SPREADS = [f"{kind}_{years}Y" for kind in ("ois", "spread3M", "spread6M", "cds") for years in (1, 2, 5, 10)]
CHOICES = {
    "cascade": (tj.models.Cascade.published("rates"), SWAPS, [("tsit5", "direct"), ("kvaerno5", "checkpoint")]),
    "interbank": (INTERBANK, SPREADS, [("tsit5", how) for how in ("direct", "checkpoint", "backsolve", "forward")]),
}


def under_vmap(lanes: int) -> Row:
    """The lanes differ by up to a tenth in every parameter, and so in the steps that they need."""
    scales, state = np.linspace(1.0, 0.9, lanes), INTERBANK.typical_state()
    models = jax.tree.map(lambda leaf: jnp.multiply.outer(scales, leaf), INTERBANK)
    first = jax.tree.map(itemgetter(0), models)
    one = jax.jit(lambda model: tj.price(model, SPREADS, state))
    many = jax.jit(jax.vmap(one))
    require_agreement(
        "prices under vmap", many(models), [one(jax.tree.map(itemgetter(k), models)) for k in range(lanes)], 1e-12
    )
    together, alone = fastest([lambda: many(models), lambda: one(first)])
    return Row(f"An interbank price among {lanes} under vmap", 1e3 * together / lanes, 1e3 * alone, "ms", "one alone")


def against_default(name: str, dates: int) -> list[Row]:
    model, instruments, choices = CHOICES[name]
    panel, functions, compiling = tj.simulate(model, instruments, dates, noise=2e-4), [], []
    for solver in (None, *(tj.Solver(method, adjoint=adjoint) for method, adjoint in choices)):

        def loglik(model: tj.Model, solver: Any = solver) -> jax.Array:
            return tj.loglik(model, panel, noise=2e-4, solver=solver)

        start = time.perf_counter()
        compiled = jax.jit(jax.value_and_grad(loglik)).lower(model).compile()
        compiling.append(time.perf_counter() - start)
        functions.append(lambda compiled=compiled: compiled(model))
        require_agreement(f"{name} likelihoods", functions[-1]()[0], functions[0]()[0], 1e-3)
    running, rows = fastest(functions, repeats=5), []
    for k, (method, adjoint) in enumerate(choices, 1):
        what = f"{name}, {dates} dates, {method} with the {adjoint} adjoint"
        rows.append(Row(what, 1e3 * running[k], 1e3 * running[0], "ms", "the default route"))
        rows.append(Row("compiling that", compiling[k], compiling[0], "s", "the default route"))
    return rows


def run(dates: int = 1000) -> list[Row]:
    return [under_vmap(8), under_vmap(64), *(row for name in CHOICES for row in against_default(name, dates))]
