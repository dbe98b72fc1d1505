"""Doing jobs on this machine: in threads, in processes, or in lanes under `vmap`."""

import collections
import queue
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor, as_completed
from multiprocessing.connection import Connection

import jax
import numpy as np

from termjax.estimation.estimate import estimate, estimates
from termjax.estimation.padding import pad
from termjax.estimation.search.threads import Report, on_this_device
from termjax.fitting import machine
from termjax.fitting.batch.jobs import Deliver, Job, Outcome, by_shape, cause, working_bytes
from termjax.fitting.batch.store import saved

_ATTEMPTS = 2


def attempt(job: Job, report: Report = lambda _: None, threads: int = 1) -> Outcome:
    try:
        outcome: Outcome = estimate(job.objective(), report, threads, job.shape)
    except Exception as error:
        outcome = cause(error)
    return saved(job, outcome)


def _each(work: Callable[[Job], Outcome], jobs: Sequence[Job], deliver: Deliver, count: int, stop: Callable) -> None:
    """`count` threads take the jobs in turn. Whatever ends the batch, `stop` ends the work that is under way."""
    stopped = threading.Event()

    @on_this_device
    def run(job: Job) -> None:
        outcome = work(job)
        if not (stopped.is_set() and isinstance(outcome, str)):
            deliver(job, outcome)

    pool = ThreadPoolExecutor(count, "termjax")
    try:
        for future in as_completed([pool.submit(run, job) for job in jobs]):
            future.result()
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
        stop()
        pool.shutdown()


def in_threads(jobs: Sequence[Job], deliver: Deliver, workers: int) -> None:
    """The threads share each compilation, and run it outside Python's lock."""
    stopped, threads = threading.Event(), max(1, workers // len(jobs))

    def go_on(_: str) -> None:
        if stopped.is_set():
            raise CancelledError

    _each(lambda job: attempt(job, go_on, threads), jobs, deliver, workers, stopped.set)


def _serve(parent_alive: Connection) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        parent_alive.poll(None)
        signal.raise_signal(signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


def in_processes(jobs: Sequence[Job], deliver: Deliver, workers: int) -> None:
    """Each process has an executor of its own, since one that dies takes down all in its executor."""
    import loky

    idle: queue.SimpleQueue = queue.SimpleQueue()
    started, lock, stopped = [], threading.Lock(), threading.Event()
    reader, writer = loky.backend.get_context().Pipe(duplex=False)

    def executor() -> loky.ProcessPoolExecutor:
        with lock:
            if stopped.is_set():
                raise CancelledError
            if not idle.empty():
                return idle.get()
            # They work on the CPU. Left to itself, JAX would have each of them reserve most of any GPU.
            only_cpu = {"JAX_PLATFORMS": "cpu"}
            started.append(loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(reader,), env=only_cpu))
            return started[-1]

    def work(job: Job) -> Outcome:
        for _ in range(_ATTEMPTS):
            process = executor()
            try:
                outcome = process.submit(attempt, job).result()
            except BrokenExecutor:
                continue
            except OSError:  # the fit could not be saved, and nor will the others be
                raise
            except Exception as error:
                outcome = cause(error)
            idle.put(process)
            return outcome
        return f"Its process died {_ATTEMPTS} times, perhaps for want of memory. Try fewer workers."

    def stop() -> None:
        with lock:
            stopped.set()
        for process in started:
            process.shutdown(kill_workers=True)

    with reader, writer:
        _each(work, jobs, deliver, workers, stop)


def in_lanes(jobs: Sequence[Job], deliver: Deliver, devices: list[jax.Device], memory: float | None) -> None:
    groups = collections.defaultdict(list)
    for job in jobs:
        try:
            objective = job.objective()
            padding = pad(objective, job.shape)
        except Exception as error:
            deliver(job, cause(error))
            continue
        leaves, structure = jax.tree.flatten(padding.padded)
        groups[structure, *map(np.shape, leaves)].append((job, (objective, padding)))
    for group in groups.values():
        left, members = {i: job for i, (job, _) in enumerate(group)}, [member for _, member in group]
        try:
            for i, outcome in estimates(members, devices, machine.device_budget(memory, devices)):
                job = left.pop(i)
                deliver(job, cause(outcome) if isinstance(outcome, Exception) else saved(job, outcome))
        except OSError:
            raise
        except Exception as error:  # in tracing or compiling, which the whole group shares
            for job in left.values():
                deliver(job, cause(error))


def run_here(
    jobs: Sequence[Job],
    deliver: Deliver,
    strategy: str | None,
    workers: int | None,
    memory: float | None,
    device: jax.Device | str | None = None,
) -> None:
    groups, wanted = by_shape(jobs), workers or machine.cores()
    strategy, devices = machine.Place.of(len(jobs), strategy, workers, device)
    each = max(working_bytes(group[0]) for group in groups) + machine.PROCESS_BYTES * (strategy == "processes")
    count = max(1, int(min(wanted, machine.host_budget(memory) / each)))
    ordered = [job for group in groups for job in group]
    if strategy == "processes":
        in_processes(ordered, deliver, count)
        return
    with machine.using(devices[0]):
        if strategy == "vmap":
            in_lanes(ordered, deliver, devices, memory)
        else:
            in_threads(ordered, deliver, count)
