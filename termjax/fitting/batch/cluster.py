"""Doing jobs on a Dask cluster. Workers need no shared disk: each fit comes back, and is saved here."""

import contextlib
import dataclasses
import pickle
from collections.abc import Iterator, Sequence
from typing import Any

from termjax.errors import InputError, warn
from termjax.fitting import machine
from termjax.fitting.batch.jobs import Deliver, Job, Outcome, by_shape, cause
from termjax.fitting.batch.local import run_here
from termjax.fitting.batch.store import saved

_FITS_IN_A_VMAPPED_CHUNK = 256


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError('A cluster needs Dask. Install it with: pip install "termjax[cluster]"') from None
    return distributed


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The client itself, which stays open, or a new one for a scheduler's address."""
    distributed = _distributed()
    if isinstance(client, distributed.Client):
        yield client
        return
    if not isinstance(client, str):
        raise InputError(f"client= takes a dask.distributed.Client or a scheduler's address, not {client!r}.")
    try:
        own = distributed.Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {client} ({error}). Check the address, such as tcp://HOST:8786, or leave "
            "it out to use this machine."
        ) from None
    with own:
        yield own


def _default_strategy(device: str | None) -> str:
    machine.share_accelerators()
    return machine.default_strategy(device=device)


def _chunk(payload: bytes, strategy: str, memory: float | None, device: str | None) -> list[Outcome]:
    """What a worker runs. The jobs travel as bytes, so that the scheduler need not open them."""
    machine.share_accelerators()
    jobs = [job._replace(name=i) for i, job in enumerate(pickle.loads(payload))]
    outcomes: dict[Any, Outcome] = {}

    def keep(job: Job, outcome: Outcome) -> None:
        outcomes[job.name] = outcome if isinstance(outcome, str) else dataclasses.replace(outcome, given=None)

    run_here(jobs, keep, strategy, None if strategy == "vmap" else 1, memory, device)
    return [outcomes[i] for i in range(len(jobs))]


def _gathered(client: Any, chunks: list[list[Job]], deliver: Deliver, *settings: Any) -> list[list[Job]]:
    """Deliver what comes back, and return the chunks that Dask gave up on because their workers kept dying."""
    import cloudpickle

    distributed, abandoned = _distributed(), []
    futures: dict[Any, list[Job]] = {}
    arriving = distributed.as_completed(loop=client.loop)

    def take(future: Any) -> None:
        chunk = futures[future]
        try:
            outcomes = future.result()
        except distributed.KilledWorker:
            abandoned.append(chunk)
            outcomes = []
        except Exception as error:
            outcomes = [f"The cluster returned no fit. {cause(error)}"] * len(chunk)
        for job, outcome in zip(chunk, outcomes, strict=False):
            whole = outcome if isinstance(outcome, str) else dataclasses.replace(outcome, given=job.given)
            deliver(job, saved(job, whole))
        del futures[future]
        future.release()

    try:
        for chunk in chunks:
            payload = cloudpickle.dumps([job._replace(name=None, folder=None) for job in chunk])
            future = client.submit(_chunk, payload, *settings, pure=False)
            futures[future] = chunk
            arriving.add(future)
            while arriving.has_ready():
                take(next(arriving))
        for future in arriving:
            take(future)
    finally:
        if futures and client.status == "running":
            client.cancel(list(futures))
    return abandoned


def run_on(
    client: Any, jobs: Sequence[Job], deliver: Deliver, strategy: str | None, memory: float | None, device: str | None
) -> None:
    """Dask itself gives the work of a dead worker to another, so its loss costs only time."""
    with connected(client) as client:
        if not client.nthreads():
            warn("The cluster has no workers yet. The batch will start when one joins.")
        try:
            default = client.submit(_default_strategy, device, pure=False).result()
        except ImportError as error:
            raise InputError(f"The cluster cannot import termjax ({error}). Install this release there.") from None
        strategy, size = strategy or default, 1
        if strategy == "vmap":
            size = min(_FITS_IN_A_VMAPPED_CHUNK, -(-len(jobs) // max(1, len(client.nthreads()))))
        chunks = [group[first : first + size] for group in by_shape(jobs) for first in range(0, len(group), size)]
        abandoned = _gathered(client, chunks, deliver, strategy, memory, device)
        # Dask blames all that a dying worker held. One at a time, only the guilty job fails again.
        for job in (job for chunk in abandoned for job in chunk):
            if _gathered(client, [[job]], deliver, strategy, memory, device):
                deliver(job, "Each worker that took it died, perhaps for want of memory.")
