"""Batches: gradients over many panels against vmapped dynamax, two cores against one, and threads against vmap."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import termjax as tj
from scripts.benchmarks.harness import SWAPS, Row, fastest, require_agreement
from termjax.estimation.likelihood import evaluate
from termjax.estimation.objective import objective_of
from termjax.estimation.options import Options
from termjax.fitting.machine import cores

DT, NOISE = 1 / 252, 1.6e-4
TRUTH = tj.models.Cascade.published("rates")


def simulated(count: int) -> list[tj.Panel]:
    return [tj.simulate(TRUTH, SWAPS, 1104, key=k, noise=NOISE, dt=DT, state=[0.01, 0.03, 0.05]) for k in range(count)]


def fitted(panels: list[tj.Panel], **keywords: object) -> np.ndarray:
    """The maximised log-likelihoods, from the starting values that each panel gives."""
    return tj.fit_many(tj.models.Cascade(), panels, dt=DT, progress=False, **keywords).table["loglik"].to_numpy()


def gradients(panels: list[tj.Panel]) -> list[Row]:
    from scripts.benchmarks.baseline import cascade_loglik

    options, noises = Options(dt=DT, initial="stationary"), dict.fromkeys(SWAPS, NOISE)
    setups = [objective_of(TRUTH, panel, options, start=noises) for panel in panels]
    space, u, problems = jax.device_put((setups[0].space, setups[0].starts[0], [one.problem for one in setups]))
    stacked = jax.tree.map(lambda *parts: jax.numpy.stack(parts), *problems)
    in_lanes = jax.jit(jax.vmap(lambda problem: evaluate(space, problem, u)[:2]))
    peer = jax.jit(jax.vmap(jax.value_and_grad(cascade_loglik), (None, 0)))
    natural, slopes = jax.jit(lambda u: (space.constrain(u), jax.jacfwd(space.constrain)(u)))(u)

    with ThreadPoolExecutor(cores()) as pool:

        def in_threads() -> list:
            return list(pool.map(lambda problem: jax.device_get(evaluate(space, problem, u)[:2]), problems))

        theirs = peer(natural, stacked.values)
        for values, ours in (map(np.array, zip(*in_threads(), strict=True)), in_lanes(stacked)):
            require_agreement("log-likelihoods of a batch", -values, theirs[0], 1e-4)
            require_agreement("gradients of a batch", -ours, theirs[1] @ slopes, 1e-6 * np.abs(ours).max())
        times = fastest([in_threads, lambda: in_lanes(stacked), lambda: peer(natural, stacked.values)], repeats=3)
    return [
        Row(f"Gradients over {len(panels)} panels, {how}", 1e3 * ours, 1e3 * times[2], "ms", "dynamax under vmap")
        for how, ours in zip(("in threads", "under vmap"), times, strict=False)
    ]


def strategies(panels: list[tj.Panel]) -> list[Row]:
    ways = [{"workers": 2}, {"workers": 1}, {"strategy": "vmap"}]
    found = {}
    times = fastest([lambda i=i: found.update({i: fitted(panels, **ways[i])}) for i in range(3)], repeats=1)
    require_agreement("optima of a batch", [found[1], found[2]], found[0], 0.01)
    return [
        Row(f"{len(panels)} cascade fits, two threads", times[0], times[1], "s", "one thread"),
        Row(f"{len(panels)} cascade fits, one thread", times[1], times[2], "s", "vmap on one device"),
    ]


def run(count: int = 64) -> list[Row]:
    panels = simulated(count)
    return gradients(panels) + strategies(panels[: max(2, count // 4)])
