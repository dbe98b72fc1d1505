"""A batch's folder: one saved fit a name.

There is no list of what has been done, which a kill could leave out of step with the fits. Each fit.json holds the
digest of the request that it answers, and is written all at once.
"""

import collections
import dataclasses
import hashlib
import re
import unicodedata
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from termjax import disk
from termjax.analysis.distributions import not_reproduced
from termjax.errors import InputError
from termjax.estimation.record import Estimate, stages_of
from termjax.fitting import folder, loading, storage
from termjax.fitting.batch.jobs import Job, Outcome, fingerprint
from termjax.modelling.as_json import parts_of
from termjax.modelling.files import pytrees_of, read_json
from termjax.reporting.export import written

_LONGEST_NAME = 48  # characters, of up to four bytes each
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|summary\.csv|fit\.json|report\.html", re.IGNORECASE)


def label(name: Hashable) -> str:
    if isinstance(name, pd.Timestamp) and name == name.normalize():
        return name.date().isoformat()
    return str(name)


def folder_names(names: Iterable[Hashable]) -> dict[Hashable, str]:
    """Each name itself if that is safe on any system, and otherwise what is safe of it, and a digest of the whole."""

    def marked(name: Hashable) -> str:
        stem = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFC", label(name))).strip("_-")[:_LONGEST_NAME]
        return f"{stem or 'name'}-{hashlib.sha256(ascii(name).encode()).hexdigest()[:10]}"

    def safe(text: str) -> bool:
        plain = re.fullmatch(r"\w([\w.-]*\w)?", text) and not _RESERVED.fullmatch(text)
        return bool(plain) and len(text) <= _LONGEST_NAME

    def as_seen(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold()  # as by a file system that ignores case

    names = list(names)
    taken: dict[str, list[Hashable]] = collections.defaultdict(list, {as_seen(marked(name)): [None] for name in names})
    for name in sorted(names, key=ascii):
        taken[as_seen(label(name))].append(name)
    return {
        name: label(name) if safe(label(name)) and taken[as_seen(label(name))][0] is name else marked(name)
        for name in names
    }


def holds_fit(path: Path) -> bool:
    return (path / storage.INDEX).is_file()


def _earlier(job: Job, path: Path) -> Estimate | None:
    """The fit in this folder, if it is whole, answers the same request, and still has its likelihood."""
    stages: list[Job | Estimate] = [job, *stages_of(job.given)]
    classes: set[Any] = {type(part) for stage in stages for part in (stage.model, *stage.panel.instruments)}
    solvers = [stage.options.solver for stage in stages if stage.options.solver]
    classes |= {type(part) for solver in solvers for part in (solver.method, solver.adjoint)}
    functions = [key for stage in stages for key in stage.options.prior if callable(key)]
    parts = parts_of([pytrees_of(stage.model) for stage in stages])
    try:
        index = read_json(path / storage.INDEX)
        if not isinstance(index, dict) or index.get("request") != job.request:
            return None
        found = loading.load(path, [*classes, *functions, *parts])
    except InputError:
        return None
    if not_reproduced(found):
        return None
    if disk.leftovers(path, index["files"]):  # killed after the moment of change, with tables still to move into place
        folder.complete(path / storage.INDEX)
    if disk.leftovers(path, index["files"]):  # and one of those in the way has been edited since
        saved(job, found)
    return found


def placed(job: Job, path: Path) -> tuple[Job, Estimate | None]:
    """The job with this folder as its own, and any fit there that answers it. Failing that, there must be room."""
    job = job._replace(folder=path, request=fingerprint(job))
    if (found := _earlier(job, path)) is None:
        storage.require_room(path, job.given)
    return job, found and dataclasses.replace(found, given=job.given)


def saved(job: Job, outcome: Outcome) -> Outcome:
    if job.folder is not None and isinstance(outcome, Estimate):
        outcome = dataclasses.replace(outcome, _reading=job.reading) if job.reading else outcome
        storage.save(outcome, job.folder, request=job.request, name=written(job.name))
    return outcome
