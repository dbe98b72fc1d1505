"""The driver for accelerators: the requests of many fits under `vmap`, one a lane, sharded over the devices.

A round runs on the devices from end to end. Between rounds the host takes out the searches that have finished and
fills their lanes. Rounds lengthen as a search goes on, so it also puts searches of one age together: otherwise each
new search would wait through the long round of an old one.
"""

import collections
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from termjax.estimation.likelihood import Evaluation, evaluate
from termjax.estimation.padding import Padded, Padding
from termjax.estimation.search.policy import Climb, Probe, Steps, T
from termjax.estimation.search.rounds import Objective, Rounds, Search, Start

_LANES = PartitionSpec("lanes")
# Lanes a device. A CPU gains little from many, and an accelerator needs hundreds to hide the latency of its kernels.
_MOST_LANES = {"cpu": 8}
_MOST_LANES_ELSEWHERE = 256
_PROBES = -1  # in place of an age


def one_lane(rounds: Rounds, padded: Padded, state: Start | Search | Any) -> Search | Evaluation:
    """A round of a search, or the evaluation at a point."""

    def at(u: Any) -> Evaluation:
        return evaluate(padded.space, padded.problem, jnp.zeros(len(padded.space.free)).at[padded.places].set(u))

    def slope(u: Any) -> tuple[Any, Any]:
        seen = at(u)
        return seen.value, seen.gradient[padded.places]

    objective = Objective(slope, lambda u, offsets: jax.lax.map(lambda point: at(point).sounding, u + offsets))
    return rounds.after(objective, state) if isinstance(state, Start | Search) else at(state)


@functools.cache
def across(rounds: Rounds, mesh: Mesh) -> Any:
    """`one_lane` for every lane. Each device runs its own loops, so none waits for another within a round."""
    every = jax.vmap(functools.partial(one_lane, rounds))
    return jax.jit(jax.shard_map(every, mesh=mesh, in_specs=_LANES, out_specs=_LANES, check_vma=False))


class Lanes:
    """A fixed number of lanes on some devices. Those that a call leaves empty repeat its first."""

    def __init__(self, rounds: Rounds, devices: Sequence[Any], each: int) -> None:
        self.rounds, self.mesh, self.width = rounds, Mesh(np.array(devices), ("lanes",)), each * len(devices)

    def stacked(self, rows: Sequence[Any]) -> Any:
        stack = jax.tree.map(lambda *parts: np.stack(parts), *rows, *[rows[0]] * (self.width - len(rows)))
        return jax.device_put(stack, NamedSharding(self.mesh, _LANES))

    def map(self, rows: Sequence[tuple[Padded, Any]]) -> list[Any]:
        stack = jax.device_get(across(self.rounds, self.mesh)(*self.stacked(rows)))
        # Copies, so that a search that goes on does not keep its whole round alive.
        return [jax.tree.map(lambda part, lane=lane: np.array(part[lane]), stack) for lane in range(len(rows))]

    def blank_round(self, padded: Padded) -> Any:
        """Arguments with the shapes of a round's."""
        whole = np.zeros((), int)
        start = Start(np.zeros(len(padded.places)), np.zeros(len(padded.places), int), whole, whole)
        search = jax.eval_shape(functools.partial(one_lane, self.rounds), padded, start)
        return self.stacked([(padded, jax.tree.map(lambda part: np.zeros(part.shape, part.dtype), search))])

    def bytes_needed(self, padded: Padded) -> int:
        """What a round takes on one device, by the compiler's own account."""
        used = across(self.rounds, self.mesh).lower(*self.blank_round(padded)).compile().memory_analysis()
        return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes


def lanes_for(rounds: Rounds, padded: Padded, searches: int, devices: Sequence[Any], memory: float) -> Lanes:
    """As many lanes as help, and as fit in `memory` bytes on each device; but one at least."""
    devices = devices[:searches]
    each = min(-(-searches // len(devices)), _MOST_LANES.get(devices[0].platform, _MOST_LANES_ELSEWHERE))
    while each > 1 and (needed := Lanes(rounds, devices, each).bytes_needed(padded)) > memory:
        each = max(1, int(each * memory / needed))
    return Lanes(rounds, devices, each)


def _next_up(queues: Mapping[int, collections.deque], width: int) -> list[tuple]:
    """Probes go first, being cheap; then the oldest searches that fill the lanes; then new ones; then any."""
    full = [age for age, waiting in queues.items() if age > 0 and len(waiting) >= width]
    ages = [_PROBES] if queues[_PROBES] else [max(full)] if full else [0] if queues[0] else sorted(queues)
    chosen: list[tuple] = []
    for age in ages:
        chosen += [(age, *queues[age].popleft()) for _ in range(min(len(queues[age]), width - len(chosen)))]
    return chosen


def in_lanes(
    work: Sequence[Steps[T]], paddings: Sequence[Padding], lanes: Lanes
) -> Iterator[tuple[int, T | Exception]]:
    """Each fit's position and its result, or its error, as they finish. All must have one shape."""
    queues: dict[int, collections.deque] = collections.defaultdict(collections.deque)
    answers: dict[int, Any] = dict.fromkeys(range(len(work)))  # by fit; None stands where one is still to come

    def take(i: int, k: int, request: Climb | Probe, age: int) -> None:
        if isinstance(request, Probe):
            queues[_PROBES].append((i, k, request))
        elif request.goes_on():
            queues[0 if isinstance(request.state, Start) else age + 1].append((i, k, request))
        else:
            answers[i][k] = request.state

    while answers:
        for i in [i for i, own in answers.items() if all(one is not None for one in own or ())]:
            try:
                requests: Sequence[Climb | Probe] = work[i].send(answers.pop(i))
            except Exception as end:
                yield i, end.value if isinstance(end, StopIteration) else end
                continue
            answers[i] = [None] * len(requests)
            for k, request in enumerate(requests):
                take(i, k, request, 0)
        chosen = _next_up(queues, lanes.width)
        found = lanes.map([(paddings[i].padded, request[0]) for _, i, _, request in chosen]) if chosen else []
        for (age, i, k, request), result in zip(chosen, found, strict=True):
            if age == _PROBES:
                answers[i][k] = request.keep(paddings[i].trimmed(result))
            else:
                take(i, k, request._replace(state=result), age)
