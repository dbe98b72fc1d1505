"""Doing jobs on a Dask cluster. Workers need no shared disk: each fit comes back, and is saved here."""

import contextlib
import dataclasses
import gc
import pickle
import queue
import time
from collections.abc import Callable, Collection, Generator, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

from termjax._runtime import release
from termjax.errors import InputError, listing, warn
from termjax.fitting import machine
from termjax.fitting.batch.jobs import Deliver, Job, Outcome, by_shape, cause
from termjax.fitting.batch.local import run_here
from termjax.fitting.batch.store import saved

if TYPE_CHECKING:
    from distributed import Client, Future

_FITS_IN_A_VMAPPED_CHUNK = 256
_GLANCE, _PATIENCE = 1.0, 20.0  # seconds: between looks at the workers, and for which all may be paused and idle
_PAUSED = (
    "Dask has paused every worker, as it does at 80% of their memory limit. Give each more memory or fewer threads, "
    "restart them, and run the batch again: it keeps the fits that are done."
)


def _connected(client: "Client | str") -> "contextlib.AbstractContextManager[Client]":
    """The client itself, which stays open, or a new one for a scheduler's address."""
    try:
        import distributed
    except ImportError:
        raise InputError('A cluster needs Dask. Install it with: pip install "termjax[cluster]"') from None
    if isinstance(client, distributed.Client):
        return contextlib.nullcontext(client)
    if not isinstance(client, str):
        raise InputError(f"client= takes a dask.distributed.Client or a scheduler's address, not {client!r}.")
    try:
        return distributed.Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {client} ({error}). Check the address, such as tcp://HOST:8786, or leave "
            "it out to use this machine."
        ) from None


class _Call:
    """A call that is made by unpickling it, as the task `pickle.loads`.

    Dask then has nothing of ours to import. Where that fails it hangs, whereas a task that fails is reported.
    """

    def __init__(self, function: Callable, *arguments: object) -> None:
        self._parts = function, arguments

    def __reduce__(self) -> tuple:
        return self._parts


def _require_same_release(client: "Client") -> None:
    ours = release()
    releases = client.run(pickle.loads, pickle.dumps(_Call(release)), on_error="return")
    if others := {worker: theirs for worker, theirs in releases.items() if theirs != ours}:
        first = next(iter(others.values()))
        has = f"has {first}" if isinstance(first, str) else f"has none, or an earlier release ({cause(first)})"
        raise InputError(
            f"The cluster's workers must have this termjax, {ours}, and these do not: {listing(others, 4)}. The first "
            f"{has}. Install this release there, and restart them."
        )


def _served(asked: str, function: Callable, *arguments: object) -> object:
    """A worker may join after the others were checked."""
    if asked != release():
        raise InputError(f"A worker has termjax {release()}, not {asked}.")
    machine.share_accelerators()
    return function(*arguments)


def _submitted(client: "Client", function: Callable, *arguments: object) -> "Future":
    return client.submit(pickle.loads, pickle.dumps(_Call(_served, release(), function, *arguments)), pure=False)


def _chunk(payload: bytes, strategy: str, memory: float | None, device: str | None) -> list[Outcome]:
    """What a worker runs. The jobs are still bytes, so that another release never opens them."""
    jobs = [job._replace(name=i) for i, job in enumerate(pickle.loads(payload))]
    outcomes: dict[Hashable, Outcome] = {}

    def keep(job: Job, outcome: Outcome) -> None:
        outcomes[job.name] = outcome if isinstance(outcome, str) else dataclasses.replace(outcome, given=None)

    run_here(jobs, keep, strategy, None if strategy == "vmap" else 1, memory, device)
    return [outcomes[i] for i in range(len(jobs))]


def _free_memory() -> None:
    import jax

    jax.clear_caches()
    gc.collect()


class _AllPaused(Exception):
    """No work can be done, and waiting would not end."""


class _Watch:
    """It looks at a cluster from which no result has come for a while, and says why if none can."""

    def __init__(self, client: "Client") -> None:
        self._client, self._seen, self._working = client, set[str](), time.monotonic()
        self._has_workers = bool(client.nthreads())

    def _look(self) -> set[str]:
        """The workers that are paused, and have finished what they had begun."""
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        if self._has_workers and not workers:
            warn("The cluster has lost all its workers. The batch will go on when one joins.")
        self._has_workers = bool(workers)
        paused = {address for address, about in workers.items() if about["status"] == "paused"}
        idle = {
            address for address in paused if not workers[address]["metrics"].get("task_counts", {}).get("executing")
        }
        if new := sorted(idle - self._seen):
            warn(f"Dask has paused {listing(new, 4)} for want of memory. Freeing some there, and using any others.")
            self._client.run(pickle.loads, pickle.dumps(_Call(_free_memory)), workers=new, on_error="ignore")
        self._seen = idle
        if not workers or len(idle) < len(workers):
            self._working = time.monotonic()
        elif time.monotonic() - self._working > _PATIENCE:
            raise _AllPaused
        return idle if len(paused) < len(workers) else set()

    def stuck(self, futures: "Collection[Future]") -> "list[Future]":
        """Those that a paused worker holds, and another could do."""
        idle = self._look()
        held = {key for keys in self._client.processing(list(idle)).values() for key in keys} if idle else set()
        return [future for future in futures if future.key in held]


def _results(client: "Client", calls: Mapping[int, tuple]) -> "Generator[tuple[int, Future], None, None]":
    """Each call's future as it ends. A call is a function and its arguments."""
    watch, ended = _Watch(client), queue.SimpleQueue["Future"]()
    futures: dict[Future, int] = {}

    def submit(number: int) -> None:
        futures[future := _submitted(client, *calls[number])] = number
        future.add_done_callback(ended.put)

    try:
        for number in calls:
            submit(number)
        while futures:
            try:
                future = ended.get(timeout=_GLANCE)
            except queue.Empty:
                for future in watch.stuck(futures):
                    future.cancel()
                    submit(futures.pop(future))
                continue
            if future in futures:
                yield futures.pop(future), future
                future.release()
    finally:
        if futures and client.status == "running":
            client.cancel(list(futures))


def _gathered(client: "Client", chunks: list[list[Job]], deliver: Deliver, *settings: object) -> list[list[Job]]:
    """Deliver what comes back, and return the chunks that Dask gave up on because their workers kept dying."""
    import cloudpickle
    import distributed

    abandoned = []
    payloads = (cloudpickle.dumps([job._replace(name=None, folder=None) for job in chunk]) for chunk in chunks)
    calls = {number: (_chunk, payload, *settings) for number, payload in enumerate(payloads)}
    with contextlib.closing(_results(client, calls)) as arriving:
        for number, future in arriving:
            chunk = chunks[number]
            try:
                outcomes = future.result()
            except distributed.KilledWorker:
                abandoned.append(chunk)
                outcomes = []
            except Exception as error:
                _require_same_release(client)
                outcomes = [f"The cluster returned no fit. {cause(error)}"] * len(chunk)
            for job, outcome in zip(chunk, outcomes, strict=False):
                whole = outcome if isinstance(outcome, str) else dataclasses.replace(outcome, given=job.given)
                deliver(job, saved(job, whole))
    return abandoned


def _run(
    client: "Client",
    jobs: Sequence[Job],
    deliver: Deliver,
    strategy: str | None,
    memory: float | None,
    device: str | None,
) -> None:
    threads = list(client.nthreads().values()) or [1]
    share = -(-len(jobs) // len(threads))
    for _, future in _results(client, {0: (machine.default_strategy, share, max(threads), device)}):
        try:
            default = future.result()
        except Exception as error:
            _require_same_release(client)
            raise InputError(f"The cluster's workers cannot run a fit. {cause(error)}") from None
    strategy = strategy or ("vmap" if default == "vmap" else "threads")
    size = min(_FITS_IN_A_VMAPPED_CHUNK, share) if strategy == "vmap" else 1
    chunks = [group[first : first + size] for group in by_shape(jobs) for first in range(0, len(group), size)]
    abandoned = _gathered(client, chunks, deliver, strategy, memory, device)
    # Dask blames all that a dying worker held. One at a time, only the guilty job fails again.
    for job in (job for chunk in abandoned for job in chunk):
        if _gathered(client, [[job]], deliver, strategy, memory, device):
            deliver(job, "Each worker that took it died, perhaps for want of memory.")


def run_on(
    client: "Client | str",
    jobs: Sequence[Job],
    deliver: Deliver,
    strategy: str | None,
    memory: float | None,
    device: str | None,
) -> None:
    """Dask itself gives the work of a dead worker to another, so its loss costs only time."""
    waiting = {job.name: job for job in jobs}

    def ticked_off(job: Job, outcome: Outcome) -> None:
        del waiting[job.name]
        deliver(job, outcome)

    with _connected(client) as client:
        if not client.nthreads():
            warn("The cluster has no workers yet. The batch will start when one joins.")
        _require_same_release(client)
        try:
            _run(client, jobs, ticked_off, strategy, memory, device)
        except _AllPaused:
            for job in waiting.values():
                deliver(job, _PAUSED)
