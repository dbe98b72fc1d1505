"""`fit_many`, and the `Batch` that it returns: fits by name, and one table of them all."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from termjax.data.panel import Panel
from termjax.errors import FailedFitWarning, InputError, NotConvergedWarning, listing, warn
from termjax.estimation.options import Options
from termjax.estimation.record import all_entries
from termjax.estimation.reported import standard_errors
from termjax.fitting.batch import store, summary
from termjax.fitting.batch.cluster import run_on
from termjax.fitting.batch.compare import compare
from termjax.fitting.batch.jobs import BY_NAME, Job, Outcome, make_jobs, named
from termjax.fitting.batch.local import run_here
from termjax.fitting.machine import Place, devices, is_accelerator, require_resources
from termjax.fitting.result import Fit, as_fit
from termjax.modelling import Model
from termjax.progress import progress_bar

_STOPPED = "The batch stopped before this fit was done. Run it again to resume."


class Batch(Mapping[Any, Fit]):
    """The result of `fit_many`: a mapping from each name to its `Fit`, converged or not, in the order given.

    Attributes:
        failures: for each name that has no fit, the cause.
    """

    def __init__(self, outcomes: Mapping[Any, Fit | str], folders: Mapping[Any, str] | None = None) -> None:
        self._outcomes, self._folders = dict(outcomes), folders
        self._place = ""  # where the fits that were not resumed ran
        self._fits = {name: one for name, one in outcomes.items() if isinstance(one, Fit)}
        self.failures: dict[Any, str] = {name: one for name, one in outcomes.items() if isinstance(one, str)}

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self.failures:
            raise KeyError(f"{name} has no fit: {self.failures[name]}")
        return self._fits[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _by_parameter(self, values: Callable[[Fit], dict[str, float]]) -> pd.DataFrame:
        columns = list(dict.fromkeys(path for fit in self.values() for path in fit.free_names))
        rows = [values(self[name]) if name in self._fits else {} for name in self._outcomes]
        names = pd.Index(list(self._outcomes), name="name", tupleize_cols=False)
        return pd.DataFrame(rows, names, columns).astype(float).rename_axis(columns="parameter")

    def _rows(self) -> list[tuple[Hashable, summary.Row]]:
        places = self._folders or {}
        return [(name, summary.row_of(one, places.get(name, ""))) for name, one in self._outcomes.items()]

    @property
    def estimates(self) -> pd.DataFrame:
        """One row a name, and one column for each parameter that any of the fits estimated. A failure's row is NaN."""
        return self._by_parameter(all_entries)

    @property
    def std_errors(self) -> pd.DataFrame:
        """Shaped like `estimates`, with NaN for a parameter that is fixed, at a bound or not identified."""
        return self._by_parameter(standard_errors)

    @property
    def table(self) -> pd.DataFrame:
        """How each fit ended, with one row a name.

        The columns are `converged`, `loglik`, `dates` and `evaluations`; each estimate by its path, beside
        `PATH std_error`; `not_identified`, `status` and `notes`; `checks`, the codes of those that the fit fails; and
        `folder`, if `fit_many` saved the fits.
        """
        return summary.table_of(self._rows(), self._folders is not None)

    def report(
        self, path: str | os.PathLike, *, tables: str | os.PathLike | None = None, progress: bool | None = None
    ) -> None:
        """Write one HTML page that compares the names: how each fit ended, and for `hazard` their credit risk.

        Args:
            path: the page's file. It replaces an earlier report, but no other file.
            tables: a folder to write each table in as well, as CSV and LaTeX.
            progress: whether to show progress; by default, on a terminal.

        Raises:
            InputError: when the batch has no fit, or `path` is a folder or a file that is not a termjax report.
        """
        outcomes = {store.label(name): one for name, one in self._outcomes.items()}
        compare(outcomes, Path(path), None if tables is None else Path(tables), progress=progress)

    def _counts(self) -> str:
        converged = sum(fit.converged for fit in self.values())
        return f"{converged} converged, {len(self) - converged} not converged, {len(self.failures)} failed"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self._outcomes)}: {self._counts()}>"


def _as_fit(job: Job, outcome: Outcome) -> Fit | str:
    """With the caller's own earlier stage, and not one copy of it for every name."""
    return outcome if isinstance(outcome, str) else as_fit(dataclasses.replace(outcome, given=job.given))


def _resumed(jobs: list[Job], out: Path, folders: Mapping[Hashable, str], outcomes: dict[Any, Any]) -> list[Job]:
    """The jobs that remain, once those that the folder answers, or has no room for, are among the `outcomes`."""
    remaining = []
    for job in jobs:
        try:
            job, found = store.placed(job, out / folders[job.name])
        except InputError as error:
            outcomes[job.name] = str(error)
            continue
        if found:
            outcomes[job.name] = as_fit(found)
        else:
            remaining.append(job)
    if changed := [store.label(job.name) for job in remaining if store.holds_fit(out / folders[job.name])]:
        warn(f"Fitting again, since the data, model or options have changed, or the files have: {listing(changed)}.")
    return remaining


def fit_many(
    model: Model | Mapping[Any, Model],
    panels: Mapping[Any, Panel] | Iterable[Panel],
    *,
    given: Fit | Mapping[Any, Fit] | None = None,
    curve: Any = None,
    start: Any = None,
    fix: Mapping[Any, Any] | None = None,
    out: str | os.PathLike | None = None,
    strategy: str | None = None,
    workers: int | None = None,
    memory: float | None = None,
    client: Any = None,
    device: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Batch:
    """Fit each panel as `fit` would, on every core or device, or on a cluster. A panel that fails, fails alone.

    Args:
        model: one for all the panels, or a mapping from each name to its own.
        panels: by name, or in a list, where their names are their positions.
        given: an earlier stage as in `fit`, for all or by name. A `Batch` serves as the mapping.
        curve: what to discount with as in `fit`, for all or by name.
        start: starting values as in `fit`, for all or by name.
        fix: values to fix as in `fit`, for all or by name.
        out: a folder. Each fit is saved in `out/NAME` as it finishes, and the table in `out/summary.csv`. Fits that are
            there already are loaded, unless their data, model or options have changed. That file keeps the rows of
            other names.
        strategy: "threads", "processes" or "vmap". By default "vmap" on an accelerator, and on a CPU "threads", or
            "processes" for a long batch on many cores.
        workers: how many threads or processes, or for "vmap" how many devices; by default all the cores or devices.
        memory: the gigabytes that the searches under way may take, on each accelerator if there are any; by default
            half of what there is.
        client: a `dask.distributed.Client`, or its scheduler's address, to do the fits on that cluster.
        device: as in `fit`, on this machine or on each of the cluster's. By default the CPU; or any
            accelerators, for a batch so large that they would finish it first.
        progress: whether to show a bar; by default, on a terminal.
        **options: the other keywords of `fit`. `prior` and `tie` may be by name too.

    Returns:
        A `Batch` of the fits by name, with the cause for each name that has none in `failures`. A warning lists those
        names, and another the fits that did not converge.

    Raises:
        InputError: when there are no panels, an argument that they all share is invalid, `out` cannot take the batch,
            or the device or the cluster cannot be used.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        zeros = ["zero_1Y", "zero_5Y", "zero_10Y"]
        panels = {f"draw {key}": tj.simulate(model, zeros, 120, noise=5e-4, dt=1 / 12, key=key) for key in (0, 1)}
        batch = tj.fit_many(tj.models.Vasicek(), panels, dt=1 / 12)
        print(batch.estimates)
        ```
    """
    require_resources(strategy, workers, memory, device)
    if client is None:
        devices(device)  # refused now, before any file is touched
    elif not isinstance(device, str | None):
        raise InputError('For a cluster give the device by name, such as "gpu". Each worker finds its own.')
    if client is not None and (workers is not None or strategy == "processes"):
        raise InputError("A cluster's workers and processes are chosen when it is started. Leave them out here.")
    panels, root = named(panels), None if out is None else Path(out)
    own_options = {name: options.pop(name, None) for name in BY_NAME} | {"fix": fix}
    reading = options.pop("_reading", None)
    asked = Options.from_keywords(options, fit_many.__kwdefaults__ or ())
    jobs, failures = make_jobs(panels, model, given, start, own_options, asked, curve)
    jobs = [job._replace(reading=reading) for job in jobs]
    outcomes: dict[Any, Any] = {**failures}
    folders = None
    if root is not None:
        summary.require_room(root)
        folders = store.folder_names(panels)
        if jobs := _resumed(jobs, root, folders, outcomes):
            summary.withdraw_page(root)

    def gathered() -> Batch:
        ordered: dict[Any, Fit | str] = {name: outcomes.get(name, _STOPPED) for name in panels}
        if root is None or folders is None:
            return Batch(ordered)
        for name, outcome in ordered.items():
            if isinstance(outcome, str) and name in outcomes and store.holds_fit(root / folders[name]):
                ordered[name] = f"{outcome} The fit in {folders[name]} is from an earlier run, with other inputs."
        batch = Batch(ordered, folders)
        summary.write(root, batch._rows())
        return batch

    place = str(Place.of(len(jobs), strategy, workers, device)) if client is None else "the cluster"
    title = f"Fitting on {place}" if client is None and is_accelerator(devices(None)[0]) else "Fitting"
    gathered()  # so that a kill cannot leave an earlier run's summary standing for this one
    try:
        with progress_bar(title, len(panels), len(outcomes), progress) as advance:

            def deliver(job: Job, outcome: Outcome) -> None:
                outcomes[job.name] = _as_fit(job, outcome)
                advance("failed" if isinstance(outcome, str) else None if outcome.converged else "not converged")

            if jobs and client is None:
                run_here(jobs, deliver, strategy, workers, memory, device)
            elif jobs:
                run_on(client, jobs, deliver, strategy, memory, device)
    except BaseException:
        with contextlib.suppress(OSError):  # a full disk must not hide what the first error says of its fit
            gathered()
        raise
    batch = gathered()
    batch._place = place if jobs else ""
    if batch.failures:
        names, first = listing(map(store.label, batch.failures)), next(iter(batch.failures.values()))
        warn(f"No fit for {names}. `failures` has each cause. The first: {first}", FailedFitWarning)
    if unfinished := [store.label(name) for name, fit in batch.items() if not fit.converged]:
        warn(f"Not converged: {listing(unfinished)}. The status in `table` says why.", NotConvergedWarning)
    return batch
