"""Whole searches under `vmap`, one a lane, with the lanes sharded over the devices.

A round of the optimiser runs on the devices from end to end. Between rounds the host takes out the searches that have
finished and fills their lanes. Rounds lengthen as a search goes on, so it also puts searches of one age together:
otherwise each new search would wait through the long round of an old one.
"""

import collections
import functools
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from termjax.estimation.estimate import conclude
from termjax.estimation.likelihood import Evaluation, Evaluator, evaluate
from termjax.estimation.padding import Padded, Padding
from termjax.estimation.record import Estimate
from termjax.estimation.search.policy import Searcher, budget
from termjax.estimation.search.rounds import Objective, Search, is_running, next_round, start_search
from termjax.estimation.setup import Setup

_LANES = PartitionSpec("lanes")
# Lanes a device. A CPU gains little from many, and an accelerator needs hundreds to hide the latency of its kernels.
_MOST_LANES = {"cpu": 8}
_MOST_LANES_ELSEWHERE = 256
_LONGEST_WAIT = 30.0  # seconds for which a finished search waits for others to share the cost of standard errors


def _objective(padded: Padded) -> Objective:
    def objective(u: Any) -> tuple[Any, Any, Any]:
        wide = evaluate(padded.space, padded.problem, jnp.zeros(len(padded.space.free)).at[padded.places].set(u))
        return wide.value, wide.gradient[padded.places], wide.residuals

    return objective


def opened(padded: Padded, start: Any, bounded: Any) -> Search:
    return start_search(_objective(padded), start, bounded)


def advanced(padded: Padded, search: Search, most: Any) -> Search:
    return next_round(_objective(padded), search, most)


def _evaluated(padded: Padded, u: Any) -> Evaluation:
    return evaluate(padded.space, padded.problem, u)


@functools.cache
def across(function: Callable, mesh: Mesh) -> Any:
    """`function` for every lane. Each device runs its own loops, so none waits for another within a round."""
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=_LANES, out_specs=_LANES, check_vma=False))


class Lanes:
    """A fixed number of lanes on some devices. Those that a call leaves empty repeat its first."""

    def __init__(self, devices: Sequence[Any], each: int) -> None:
        self.mesh, self.width = Mesh(np.array(devices), ("lanes",)), each * len(devices)

    def stacked(self, rows: Sequence[Any]) -> Any:
        full = [*rows, *[rows[0]] * (self.width - len(rows))]
        stack = jax.tree.map(lambda *parts: np.stack(parts), *full)
        return jax.device_put(stack, NamedSharding(self.mesh, _LANES))

    def call(self, function: Callable, arguments: Sequence[Any], count: int) -> list[Any]:
        stack = jax.device_get(across(function, self.mesh)(*arguments))
        # Copies, so that a search that goes on does not keep its whole round alive.
        return [jax.tree.map(lambda part, lane=lane: np.array(part[lane]), stack) for lane in range(count)]

    def map(self, function: Callable, rows: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self.call(function, self.stacked(rows), len(rows))


def bytes_needed(lanes: Lanes, setup: Setup, padding: Padding) -> int:
    """What a round takes on one device, by the compiler's own account."""
    search = jax.eval_shape(opened, padding.padded, setup.starts[0], setup.bounded)
    row = padding.padded, jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), search), budget(setup)
    used = across(advanced, lanes.mesh).lower(*lanes.stacked([row])).compile().memory_analysis()
    return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes


def lanes_for(members: Sequence[tuple[Setup, Padding]], devices: Sequence[Any], memory: float) -> Lanes:
    """As many lanes as help, and as fit in `memory` bytes on each device; but one at least."""
    searches = sum(len(setup.starts) for setup, _ in members)
    devices = devices[:searches]
    each = min(-(-searches // len(devices)), _MOST_LANES.get(devices[0].platform, _MOST_LANES_ELSEWHERE))
    while each > 1 and (needed := bytes_needed(Lanes(devices, each), *members[0])) > memory:
        each = max(1, int(each * memory / needed))
    return Lanes(devices, each)


def _searched(members: Sequence[tuple[Setup, Padding]], lanes: Lanes) -> Iterator[list[tuple[int, list[Search]]]]:
    """After each round, the members whose every start has now finished, with their searches."""
    unopened = collections.deque((i, k) for i, (setup, _) in enumerate(members) for k in range(len(setup.starts)))
    by_age: dict[int, list[tuple[int, int, Search]]] = collections.defaultdict(list)
    ended: dict[int, dict[int, Search]] = collections.defaultdict(dict)
    while unopened or any(by_age.values()):
        full = [age for age, waiting in by_age.items() if len(waiting) >= lanes.width]
        if unopened and not full:
            chosen = [(0, *unopened.popleft()) for _ in range(min(lanes.width, len(unopened)))]
            rows: Any = [(members[i][1].padded, members[i][0].starts[k], members[i][0].bounded) for _, i, k in chosen]
            searches = lanes.map(opened, rows)
        else:
            chosen, rows = [], []
            for age in [max(full)] if full else sorted(by_age):
                while by_age[age] and len(chosen) < lanes.width:
                    i, k, search = by_age[age].pop(0)
                    chosen.append((age, i, k))
                    rows.append((members[i][1].padded, search, budget(members[i][0])))
            searches = lanes.map(advanced, rows)
        complete = []
        for (age, i, k), search in zip(chosen, searches, strict=True):
            if is_running(search):
                by_age[age + 1].append((i, k, search))
                continue
            ended[i][k] = search
            if len(ended[i]) == len(members[i][0].starts):
                complete.append((i, [search for _, search in sorted(ended.pop(i).items())]))
        yield complete


def _concluded(finished: Sequence[tuple[Setup, Padding, list[Search]]], lanes: Lanes) -> list[Future[Estimate]]:
    """`conclude` for each, in step: they run in threads, and the points that they ask for are evaluated together."""
    asked: queue.SimpleQueue = queue.SimpleQueue()
    answers: list[queue.SimpleQueue] = [queue.SimpleQueue() for _ in finished]

    def run(lane: int, setup: Setup, padding: Padding, searches: list[Search]) -> Estimate:
        def at(u: np.ndarray) -> Evaluation:
            asked.put((lane, padding.spread(u)))
            if (answer := answers[lane].get()) is None:
                raise CancelledError
            return padding.trimmed(answer)

        try:
            searcher = Searcher(setup, Evaluator(at))
            return conclude(setup, list(map(searcher.rest, setup.starts, searches)), searcher.at)
        finally:
            asked.put((lane, None))

    padded = lanes.stacked([padding.padded for _, padding, _ in finished])
    with ThreadPoolExecutor(len(finished)) as pool:
        try:
            futures = [pool.submit(run, lane, *one) for lane, one in enumerate(finished)]
            going = len(finished)
            while points := {lane: u for lane, u in (asked.get() for _ in range(going)) if u is not None}:
                going, spare = len(points), next(iter(points.values()))
                u = lanes.stacked([points.get(lane, spare) for lane in range(len(finished))])
                evaluations = lanes.call(_evaluated, (padded, u), len(finished))
                for lane in points:
                    answers[lane].put(evaluations[lane])
        finally:
            for answer in answers:
                answer.put(None)
    return futures


def estimates(members: Sequence[tuple[Setup, Padding]], lanes: Lanes) -> Iterator[tuple[int, Future[Estimate]]]:
    """Each member's position and its estimate, or its error, as they finish. All must have one shape."""
    waiting: list[tuple[int, list[Search]]] = []
    left, since = len(members), time.monotonic()
    for complete in _searched(members, lanes):
        since = since if waiting else time.monotonic()
        waiting += complete
        left -= len(complete)
        while waiting and (len(waiting) >= lanes.width or not left or time.monotonic() - since > _LONGEST_WAIT):
            now, waiting = waiting[: lanes.width], waiting[lanes.width :]
            futures = _concluded([(*members[i], searches) for i, searches in now], lanes)
            yield from zip((i for i, _ in now), futures, strict=True)
