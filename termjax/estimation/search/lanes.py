"""The driver for accelerators: the requests of many fits under `vmap`, one a lane, sharded over the devices.

A round runs on the devices from end to end. Between rounds the host takes out the searches that have finished and
fills their lanes. Rounds lengthen as a search goes on, so it also puts searches of one age together: otherwise each
new search would wait through the long round of an old one.
"""

import collections
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from termjax.compiling.programs import Jitted
from termjax.estimation.likelihood import Evaluation, evaluate, residuals
from termjax.estimation.padding import Padded, Padding
from termjax.estimation.search.policy import Evaluate, Optimise, Steps
from termjax.estimation.search.rounds import Evaluator, Rounds, Search, Start
from termjax.estimation.search.threads import Report
from termjax.tracing import T

_LANES = PartitionSpec("lanes")
# Lanes a device. A CPU gains little from many, and an accelerator needs hundreds to hide the latency of its kernels.
_MOST_LANES = {"cpu": 8}
_MOST_LANES_ELSEWHERE = 256
_POINTS = -1  # in place of an age


def one_lane(rounds: Rounds, abreast: int, padded: Padded, state: Search | Array) -> Search | Evaluation:
    """A round of a search, which takes the residuals of `abreast` points at a time; or the evaluation at a point."""

    def at(function: Callable, u: Array) -> PyTree:
        return function(padded.space, padded.problem, jnp.zeros(len(padded.space.free)).at[padded.places].set(u))

    def slope(u: Array) -> tuple[Array, Array]:
        seen = at(evaluate, u)
        return seen.value, seen.gradient[padded.places]

    def around(u: Array, offsets: np.ndarray) -> list[Array]:
        points = u + np.pad(offsets, ((0, -len(offsets) % abreast), (0, 0)))  # a remainder would be compiled apart
        found = jax.lax.map(functools.partial(at, residuals), points, batch_size=abreast if abreast > 1 else None)
        return [part[: len(offsets)] for part in found]

    return rounds.after(Evaluator(slope, around), state) if isinstance(state, Search) else at(evaluate, state)


@functools.cache
def across(rounds: Rounds, abreast: int, mesh: Mesh) -> Jitted:
    """`one_lane` for every lane. Each device runs its own loops, so none waits for another within a round."""
    every = jax.vmap(functools.partial(one_lane, rounds, abreast))
    sharded = jax.shard_map(every, mesh=mesh, in_specs=_LANES, out_specs=_LANES, check_vma=False)

    def lanes(padded: Padded, state: PyTree) -> PyTree:
        return sharded(padded, state)

    return Jitted(lanes, (), optimise=True)


class Lanes:
    """A fixed number of lanes on some devices. Those that a call leaves empty repeat its first."""

    def __init__(self, rounds: Rounds, devices: Sequence[jax.Device], each: int, abreast: int = 1) -> None:
        self.rounds, self.mesh, self.width = rounds, Mesh(np.array(devices), ("lanes",)), each * len(devices)
        self.abreast, self.run = abreast, across(rounds, abreast, self.mesh)

    def stacked(self, rows: Sequence[PyTree]) -> PyTree:
        stack = jax.tree.map(lambda *parts: np.stack(parts), *rows, *[rows[0]] * (self.width - len(rows)))
        return jax.device_put(stack, NamedSharding(self.mesh, _LANES))

    def opened(self, state: PyTree) -> PyTree:
        return self.rounds.opening(state) if isinstance(state, Start) else state

    def map(self, rows: Sequence[tuple[Padded, PyTree]]) -> list[PyTree]:
        stack = jax.device_get(self.run(*self.stacked([(padded, self.opened(state)) for padded, state in rows])))
        # Copies, so that a search that goes on does not keep its whole round alive.
        return [jax.tree.map(lambda part, lane=lane: np.array(part[lane]), stack) for lane in range(len(rows))]

    def blank(self, padded: Padded, evaluations: bool = False) -> PyTree:
        """Arguments with the shapes of a round's, or of the evaluations'."""
        u, whole = np.zeros(len(padded.places)), np.zeros((), int)
        return self.stacked([(padded, u if evaluations else self.opened(Start(u, u.astype(int), whole, whole)))])

    def bytes_needed(self, padded: Padded, evaluations: bool) -> int:
        """What a call takes on one device, by the compiler's own account."""
        used = self.run.program(self.blank(padded, evaluations))[0].run.memory_analysis()
        assert used is not None
        return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes


def lanes_for(
    rounds: Rounds, padded: Padded, searches: int, devices: Sequence[jax.Device], memory: float
) -> list[Lanes]:
    """Those for the rounds and those for evaluations: as many as help, and as fit in `memory` bytes on each device.

    With few searches the spare width goes to the points of their information matrices and of their standard errors.
    """
    devices, points, found = devices[:searches], len(padded.places) + 1, []
    most, share = _MOST_LANES.get(devices[0].platform, _MOST_LANES_ELSEWHERE), -(-searches // len(devices))
    for evaluations in (False, True):
        room = min(most, share * points * (1 + evaluations))
        while True:
            each = room if evaluations else min(room, share)
            lanes = Lanes(rounds, devices, each, room // each)
            if room == 1 or (needed := lanes.bytes_needed(padded, evaluations)) <= memory:
                break
            room = max(1, int(each * lanes.abreast * memory / needed))
        found.append(lanes)
    return found


def _next_up(queues: Mapping[int, collections.deque], width: int, evaluations: int) -> list[tuple]:
    """Single points go first, being cheap; then the oldest searches that fill the lanes; then new ones; then any."""
    full = [age for age, waiting in queues.items() if age > 0 and len(waiting) >= width]
    ages = [_POINTS] if queues[_POINTS] else [max(full)] if full else [0] if queues[0] else sorted(queues)
    chosen: list[tuple] = []
    width = evaluations if queues[_POINTS] else width
    for age in ages:
        chosen += [(age, *queues[age].popleft()) for _ in range(min(len(queues[age]), width - len(chosen)))]
    return chosen


def _posed(padded: Padded, request: Optimise | Evaluate) -> Padded:
    is_relaxed = isinstance(request, Optimise) and request.relaxed
    return padded._replace(space=padded.space.relaxed()) if is_relaxed else padded


def in_lanes(
    work: Sequence[Steps[T]], paddings: Sequence[Padding], lanes: Lanes, evaluating: Lanes, report: Report
) -> Iterator[tuple[int, T | Exception]]:
    """Each fit's position and its result, or its error, as they finish. All must have one shape."""
    queues: dict[int, collections.deque] = collections.defaultdict(collections.deque)
    answers: dict[int, Any] = dict.fromkeys(range(len(work)))  # by fit; None stands where one is still to come

    def take(i: int, k: int, request: Optimise | Evaluate, age: int) -> None:
        if isinstance(request, Evaluate):
            queues[_POINTS].append((i, k, request))
        elif request.goes_on():
            queues[0 if isinstance(request.state, Start) else age + 1].append((i, k, request))
        else:
            answers[i][k] = request.state

    while answers:
        for i in [i for i, own in answers.items() if all(one is not None for one in own or ())]:
            try:
                requests: Sequence[Optimise | Evaluate] = work[i].send(answers.pop(i))
            except Exception as end:
                yield i, end.value if isinstance(end, StopIteration) else end
                continue
            answers[i] = [None] * len(requests)
            for k, request in enumerate(requests):
                take(i, k, request, 0)
        runner, chosen = evaluating if queues[_POINTS] else lanes, _next_up(queues, lanes.width, evaluating.width)
        if not chosen:
            continue
        found = runner.map([(_posed(paddings[i].padded, request), request[0]) for _, i, _, request in chosen])
        if runner is evaluating:
            report(chosen[0][-1].label)
        else:
            report(f"log-likelihood {-min(search.standing.value for search in found):.3f}")
        for (age, i, k, request), result in zip(chosen, found, strict=True):
            if age == _POINTS:
                answers[i][k] = request.keep(paddings[i].trimmed(result))
            else:
                take(i, k, request._replace(state=result), age)
