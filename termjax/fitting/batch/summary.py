"""A batch's table, and `summary.csv`, which has a row for every fit in the folder, whichever run saved it."""

import contextlib
import csv
import io
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from termjax import disk
from termjax.errors import MALFORMED, InputError, warn
from termjax.estimation.record import all_entries, qualified
from termjax.estimation.reported import standard_errors
from termjax.fitting import folder, loading, storage
from termjax.fitting.result import Fit
from termjax.modelling.files import read_json
from termjax.reporting.export import as_text, to_csv, written
from termjax.reporting.stamp import OF_BATCH, PAGE, stamp_in

SUMMARY = "summary.csv"
_HEADER = b"name,converged,"


class Row(NamedTuple):
    """What the table says of one name. A failure has its status alone."""

    status: str
    converged: bool = False
    loglik: float = math.nan
    dates: int | None = None
    evaluations: int | None = None
    notes: Sequence[str] = ()
    checks: Sequence[str] = ()
    free: Sequence[str] = ()
    at_bound: Sequence[str] = ()
    estimates: Mapping[str, float] = {}
    errors: Mapping[str, float] = {}
    folder: str = ""


def row_of(outcome: Fit | str, place: str = "") -> Row:
    if isinstance(fit := outcome, str):
        return Row(f"failed: {outcome}")
    status = qualified(fit.status, fit.extended, fit._arrivals)
    facts = status, fit.converged, fit.loglik, len(fit.panel), fit.evaluations, fit.notes, list(fit.checks)
    return Row(*facts, fit.free_names, fit.bound_names, all_entries(fit), standard_errors(fit), place)


def table_of(rows: Sequence[tuple[Hashable, Row]], with_folders: bool) -> pd.DataFrame:
    own = [row for _, row in rows]
    columns = {name: [getattr(row, name) for row in own] for name in Row._fields[1:5]}
    for path in dict.fromkeys(path for row in own for path in row.free):
        columns[path] = [row.estimates.get(path, math.nan) for row in own]
        columns[f"{path} std_error"] = [row.errors.get(path, math.nan) for row in own]
    loose = ([p for p in row.free if pd.isna(row.errors.get(p)) and p not in row.at_bound] for row in own)
    columns |= {"not_identified": [", ".join(paths) for paths in loose], "status": [row.status for row in own]}
    columns |= {"notes": [" ".join(row.notes) for row in own], "checks": [", ".join(row.checks) for row in own]}
    columns |= {"folder": [row.folder for row in own]} if with_folders else {}
    names = pd.Index([name for name, _ in rows], name="name", tupleize_cols=False)
    return pd.DataFrame(columns, names).astype({"loglik": float, "dates": "Int64", "evaluations": "Int64"})


def _by_path(value: object, path: str = "") -> Iterator[tuple[str, float]]:
    """The numbers among a model file's parameters. They are read without the model, whose class may be a user's."""
    if isinstance(value, dict) and list(value) != ["pytree"]:
        for key, item in value.items():
            yield from _by_path(item, f"{path}.{key}" if path else key)
    elif isinstance(value, list):
        for i, item in enumerate(value):
            yield from _by_path(item, f"{path}.{item['name']}" if isinstance(item, dict) else f"{path}[{i}]")
    elif isinstance(value, float):
        yield path, value


def _saved_row(index: Mapping[str, Any], place: str) -> Row:
    details = index["estimation"]
    matrix, free = details["covariances"][details.get("reported", details["covariance_type"])], details["free"]
    errors = {path: math.sqrt(matrix[i][i]) for i, path in enumerate(free) if matrix[i][i] is not None}
    status = qualified(index["status"], details.get("extended", True), loading.arrivals_in(index))
    facts = status, index["converged"], index["loglik"], index["dates"], details["evaluations"], index["notes"]
    names = list(index.get("checks", ())), free, details["at_bound"]
    estimates = dict(_by_path(index["parameters"])) | details.get("entries", {}) | details["noises"]
    return Row(*facts, *names, estimates, dict(_by_path(index["std_errors"])) | errors, place)


def _earlier_lines(path: Path) -> list[dict[str, str]]:
    with contextlib.suppress(OSError, csv.Error):
        text = io.StringIO(path.read_bytes().decode("utf-8-sig", "replace"), newline="")
        return [line for line in csv.DictReader(text, restval="") if "name" in line]
    return []


class _Saved(NamedTuple):
    name: str
    path: Path
    content: dict[str, object]
    row: Row


def _saved(out: Path, lines: list[dict[str, str]], nested: bool) -> Iterator[_Saved]:
    """Each fit that a batch has saved here. Earlier releases kept its name in the summary's `lines` alone."""
    names = {line.get("folder"): line["name"] for line in lines}
    for path in sorted([*out.glob(f"*/{storage.INDEX}"), *(out.glob(f"*/*/{storage.INDEX}") if nested else ())]):
        *stage, place = path.parent.relative_to(out).parts
        with contextlib.suppress(OSError, *MALFORMED):
            if "request" in (index := read_json(path)) and folder.is_whole(index):
                name = "/".join([*stage, index.get("name", names.get(place, place))])
                yield _Saved(name, path, index, _saved_row(index, place))


def places_in(out: Path) -> dict[str, Path]:
    """The folder of each fit within a batch's or a sequence's, by name, in the summary's order."""
    lines = _earlier_lines(out / SUMMARY)
    order, is_batch = {line["name"]: i for i, line in enumerate(lines)}, any("folder" in line for line in lines)
    found = {one.name: one.path.parent.relative_to(out) for one in _saved(out, lines, not is_batch)}
    # One that has been damaged is still a member, so that its failure is reported.
    listed = {line["name"]: Path(own) for line in lines if (own := Path(line.get("folder", "")).name) and own != ".."}
    found |= {name: own for name, own in listed.items() if own not in found.values() and (out / own).is_dir()}
    return dict(sorted(found.items(), key=lambda pair: order.get(as_text(pair[0]), len(order))))


def withdraw_page(out: Path) -> None:
    """The page that compares the fits, before any of them changes."""
    for remark in disk.withdraw(out / PAGE) if stamp_in(out / PAGE) == OF_BATCH else ():
        warn(remark)


def failures_in(out: Path) -> dict[str, str]:
    """The status of each name that the summary lists with no fit."""
    return {line["name"]: line.get("status", "") for line in _earlier_lines(out / SUMMARY) if line.get("folder") == ""}


def require_room(out: Path) -> None:
    """Refuse, before any long work, a folder that cannot be written or whose summary is somebody else's."""
    folder.require_room(out / ".batch", [])
    if (path := out / SUMMARY).exists():
        with path.open("rb") as file:
            if not _HEADER.startswith(file.read(100).replace(b'"', b"").removeprefix(b"\xef\xbb\xbf")[: len(_HEADER)]):
                raise InputError(f"{path} is not the summary of a batch. Move it, or choose another folder.")


def holds(out: Path, place: Path) -> bool:
    """Whether the folder has a summary of ours, with a row for the fit in this `place`."""
    lines, parts = _earlier_lines(out / SUMMARY), place.relative_to(out).parts
    return any("converged" in line and line.get("folder", line["name"]) == "/".join(parts) for line in lines)


def refresh(out: Path, are_stages: bool | None = None) -> None:
    """Bring the summary up to date with the fits; and in a folder of stages, that of each of its batches."""
    lines = _earlier_lines(out / SUMMARY)
    if are_stages or (are_stages is None and lines and "folder" not in lines[0]):
        for batch in out.glob(f"*/{SUMMARY}"):
            write(batch.parent, [])
        write(out, [], lambda _: True)
    else:
        write(out, [])


def write(
    out: Path, rows: Sequence[tuple[Hashable, Row]], stands: Callable[[dict[str, object]], bool] | None = None
) -> None:
    """This run's rows among those of earlier and simultaneous runs, in the order that the file had.

    Args:
        stands: for a sequence of stages, whether the saved fit with this index still belongs to it.
    """
    out.mkdir(parents=True, exist_ok=True)
    with disk.locked(out):
        lines = _earlier_lines(out / SUMMARY)
        others = {line["name"]: Row(line.get("status", "")) for line in lines if line.get("folder") == ""}
        by_place, since = {}, (out / SUMMARY).stat().st_mtime_ns if lines else 0
        for name, path, index, row in _saved(out, lines, stands is not None):
            by_place[row.folder] = row
            if (stands is None or stands(index)) and (as_text(name) not in others or path.stat().st_mtime_ns > since):
                others[as_text(name)] = row
        # Another run may have saved over this one's fit, and the summary describes the folder.
        latest = [(name, by_place.get(row.folder, row), row) for name, row in rows]
        merged = [(name, row if found.loglik == row.loglik or not row.folder else found) for name, found, row in latest]
        ours = {as_text(written(name)) for name, _ in rows}
        if carried := [pair for pair in others.items() if pair[0] not in ours]:
            order = {line["name"]: position for position, line in enumerate(lines)}
            merged = sorted(merged + carried, key=lambda pair: order.get(as_text(written(pair[0])), len(order)))
        disk.write({out / SUMMARY: str(to_csv(table_of(merged, not stands))).encode(errors="backslashreplace")})
