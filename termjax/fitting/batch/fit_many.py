"""`fit_many`."""

import dataclasses
import os
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

from termjax.data.panel import Panel
from termjax.errors import FailedFitWarning, InputError, NotConvergedWarning, listing, unknown, warn
from termjax.estimation.record import Options
from termjax.fitting import storage
from termjax.fitting.batch import store
from termjax.fitting.batch.cluster import run_on
from termjax.fitting.batch.jobs import Job, Outcome, fingerprint, make_jobs, named
from termjax.fitting.batch.local import run_here
from termjax.fitting.batch.machine import require_resources
from termjax.fitting.batch.result import Batch
from termjax.fitting.result import Fit, as_fit
from termjax.modelling import Model
from termjax.reporting.progress import progress_bar

_STOPPED = "The batch stopped before this fit was done. Run it again to resume."


def _options(keywords: Mapping[str, Any]) -> Options:
    known = [field.name for field in dataclasses.fields(Options)]
    for name in keywords:
        if name not in known:
            raise unknown("keyword", name, [*known, *(fit_many.__kwdefaults__ or ())])
    return Options(**keywords)


def _as_fit(job: Job, outcome: Outcome) -> Fit | str:
    """With the caller's own earlier stage, and not one copy of it for every name."""
    return outcome if isinstance(outcome, str) else as_fit(dataclasses.replace(outcome, given=job.given))


def _resumed(jobs: list[Job], out: Path, folders: Mapping[Hashable, str], outcomes: dict[Any, Any]) -> list[Job]:
    """The jobs that remain, once those that the folder answers, or has no room for, are among the `outcomes`."""
    remaining, changed = [], []
    for job in jobs:
        path = out / folders[job.name]
        try:
            job = job._replace(folder=path, request=fingerprint(job))
            if found := store.earlier(job, path):
                outcomes[job.name] = _as_fit(job, found)
                continue
            storage.require_room(path, job.given)
        except InputError as error:
            outcomes[job.name] = str(error)
            continue
        remaining.append(job)
        if store.holds_fit(path):
            changed.append(store.label(job.name))
    if changed:
        warn(f"Fitting again, since the data, model or options have changed, or the files have: {listing(changed)}.")
    return remaining


def fit_many(
    model: Model | Mapping[Any, Model],
    panels: Mapping[Any, Panel] | Iterable[Panel],
    *,
    given: Fit | Mapping[Any, Fit] | None = None,
    start: Any = None,
    fix: Mapping[Any, Any] | None = None,
    out: str | os.PathLike | None = None,
    strategy: str | None = None,
    workers: int | None = None,
    memory: float | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Batch:
    """Fit each panel as `fit` would, on every core or device, or on a cluster. A panel that fails, fails alone.

    Args:
        model, given, start, fix: as in `fit`, for all the panels; or a mapping from each name to its own.
        panels: by name, or in a list, where their names are their positions.
        out: a folder. Each fit is saved in `out/NAME` as it finishes, and the table in `out/summary.csv`. Fits that
            are there already are loaded, unless their data, model or options have changed.
        strategy: "threads", "processes" or "vmap". By default "vmap" on an accelerator, and on a CPU "threads", or
            "processes" for a long batch on many cores.
        workers: how many threads or processes, or for "vmap" how many devices; by default all the cores or devices.
        memory: the gigabytes that the searches under way may take, on each accelerator if there are any; by default
            half of what there is.
        client: a `dask.distributed.Client`, or its scheduler's address, to do the fits on that cluster.
        progress: whether to show a bar; by default, on a terminal.
        options: the other keywords of `fit`.
    """
    require_resources(strategy, workers, memory)
    if client is not None and (workers is not None or strategy == "processes"):
        raise InputError("A cluster's workers and processes are chosen when it is started. Leave them out here.")
    panels, root = named(panels), None if out is None else Path(out)
    jobs, failures = make_jobs(panels, model, given, start, fix, _options(options))
    outcomes: dict[Any, Any] = {**failures}
    folders = None
    if root is not None:
        store.require_room(root)
        folders = store.folder_names(panels)
        jobs = _resumed(jobs, root, folders, outcomes)

    def gathered() -> Batch:
        ordered: dict[Any, Fit | str] = {name: outcomes.get(name, _STOPPED) for name in panels}
        if root is None or folders is None:
            return Batch(ordered)
        for name, outcome in ordered.items():
            if isinstance(outcome, str) and name in outcomes and store.holds_fit(root / folders[name]):
                ordered[name] = f"{outcome} The fit in {folders[name]} is from an earlier run, with other inputs."
        batch = Batch(ordered, folders)
        store.write_summary(root, batch.table)
        return batch

    gathered()  # so that a kill cannot leave an earlier run's summary standing for this one
    try:
        with progress_bar("Fitting", len(panels), len(outcomes), progress) as advance:

            def deliver(job: Job, outcome: Outcome) -> None:
                outcomes[job.name] = _as_fit(job, outcome)
                advance("failed" if isinstance(outcome, str) else None if outcome.converged else "not converged")

            if jobs and client is None:
                run_here(jobs, deliver, strategy, workers, memory)
            elif jobs:
                run_on(client, jobs, deliver, strategy, memory)
    finally:
        batch = gathered()
    if batch.failures:
        names, first = listing(map(store.label, batch.failures)), next(iter(batch.failures.values()))
        warn(f"No fit for {names}. `failures` has each cause. The first: {first}", FailedFitWarning)
    if unfinished := [store.label(name) for name, fit in batch.items() if not fit.converged]:
        warn(f"Not converged: {listing(unfinished)}. The status in `table` says why.", NotConvergedWarning)
    return batch
