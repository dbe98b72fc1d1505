"""Opening a saved fit, in any of the formats that `storage` describes."""

import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from termjax.data.arrivals import Arrivals
from termjax.data.meaning import timing_from_json
from termjax.data.panel import Panel
from termjax.errors import InputError, refused_if_malformed
from termjax.estimation.discounting import as_of
from termjax.estimation.error_options import error_names
from termjax.estimation.options import Options
from termjax.estimation.priors import Unsaved, name_of
from termjax.estimation.record import Estimate, all_entries, ties_of
from termjax.fitting import folder
from termjax.fitting.storage import FORMAT, INDEX, TABLES
from termjax.instruments import Bond, Instrument
from termjax.instruments.inputs import from_table
from termjax.modelling.as_json import restored_solver
from termjax.modelling.entries import flat
from termjax.modelling.files import read_json
from termjax.modelling.model import in_both_modes, solved_by
from termjax.models import load_model

_BUILT_IN_INSTRUMENTS: tuple[type[Instrument], ...] = (Instrument, Bond)
_CORRECTED = "The physical speeds are corrected for their bias"
_OF_PREMIA = re.compile(r"Estimated on \d+ month ends to (\d{4}-\d\d-\d\d) ")
_EXTENDED = re.compile(r"Extended without estimating again.* (\d{4}-\d\d-\d\d)\.$")


def _read_table(content: bytes) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Python's own parser, since it returns every number to the last bit."""
    try:
        _, *rows = csv.reader(io.StringIO(content.decode(), newline=""))
    except csv.Error as error:
        raise ValueError(error) from None
    dates = pd.DatetimeIndex(pd.to_datetime([row[0] for row in rows], format="ISO8601"))
    return dates, np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])


def _restored_options(saved: dict[str, Any], classes: list[type]) -> Options:
    """Functions of one name are matched in order."""
    options, at_hand = dict(saved), [one for one in classes if callable(one) and not isinstance(one, type)]
    keys: dict[str, object] = {}
    for label in options.pop("functions", ()):
        named = (one for one in at_hand if name_of(one) == label.partition(" ")[0] and one not in keys.values())
        keys[label] = next(named, Unsaved(label))
    options["prior"] = {keys.get(label, label): pair for label, pair in options.get("prior", {}).items()}
    options["initial"] = tuple(saved["initial"]) if isinstance(saved["initial"], list) else saved["initial"]
    options["solver"] = restored_solver(saved.get("solver"), classes)
    return Options(**options)


def _instrument(fields: dict[str, Any], classes: list[type]) -> Instrument:
    own = (cls for cls in classes if isinstance(cls, type))
    known = {cls.__name__: cls for cls in (*_BUILT_IN_INSTRUMENTS, *own) if issubclass(cls, Instrument)}
    if fields["class"] not in known:
        raise InputError(f"This fit has instruments of the class {fields['class']!r}. Pass it in classes=[...].")
    values = {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
    return known[values.pop("class")](**values)  # type: ignore[index, arg-type]


def _flags_in_words(index: dict[str, Any]) -> dict[str, bool]:
    """For a file without these two keys, whose status and notes have the fixed wording of termjax 0.1.0."""
    extended = any(note.startswith("Extended without estimating again") for note in index["notes"])
    return {"at_kink": index["status"].startswith("converged at a kink"), "extended": extended}


def arrivals_in(index: Mapping) -> Arrivals | None:
    """Earlier releases gave the end of an extended fit's sample in a note, and nowhere else."""
    if "arrivals" in index:
        return Arrivals.from_json(index["arrivals"])
    for note in index["notes"]:
        if found := _EXTENDED.match(note):
            return Arrivals(pd.Timestamp(found[1]), notes=(note,))
    return None


def _arrivals_of_premia(notes: list[str], dates: pd.DatetimeIndex) -> Arrivals | None:
    """Those that an earlier release updated have no note of that, but one of the month ends that they rest on."""
    ends = [pd.Timestamp(found[1], tz=dates.tz) for found in map(_OF_PREMIA.match, notes) if found]
    return Arrivals(ends[0]) if ends and ends[0] < dates[-1].normalize() else None


def _require_consistent(fit: Estimate) -> None:
    """So that a fit that opens can be used: a checksum shows no more than that its writer meant it."""
    free, factors, (dates, series) = len(fit.free_names), len(fit.model.factor_names()), fit.panel.values.shape
    errors = error_names(fit.panel.instruments, fit.options.of_errors)
    matrices = fit.covariances | fit.whole_covariances
    texts = fit.status, *fit.notes, *(one.name for one in fit.panel.instruments)
    sound = {
        "status and notes": all(isinstance(text, str) for text in texts) and isinstance(fit.evaluations, int),
        "flags": all(isinstance(flag, bool) for flag in (fit.converged, fit.at_kink, fit.extended, fit._follows_floor)),
        "parameters": np.isfinite(flat(fit.model)).all() and {*fit.free_names, *fit.bound_names} <= {*all_entries(fit)},
        "noises": all(isinstance(fit.noise_values[name], float) for name in [*errors, *fit.noise_values]),
        "covariances": fit.covariance_type in fit.covariances
        and all(matrix.shape == (free, free) for matrix in [*fit.covariances.values(), *matrices.values()]),
        "priors": all({"mean", "deviation", "estimate", "weight"} <= set(row) for row in fit.priors.values()),
        "tables": (fit.state_values.shape, fit.fitted_values.shape) == ((dates, factors), (dates, series)),
        "steps": fit._period is None or 0 < fit._period < np.inf,
        "reading options": all(isinstance(value, str | list) for value in fit._reading.values()),
        "slopes": fit.state_slopes is None or fit.state_slopes.shape == (free, 1 + factors, factors),
    }
    if broken := [part for part, ok in sound.items() if not ok]:
        raise ValueError(f"its {broken[0]} do not fit the rest")
    hash(fit.panel.instruments), ties_of(fit), fit._arrivals and fit._arrivals.apart(fit.panel)


def _restored(index: dict[str, Any], prefix: str, files: dict[str, bytes], classes: list[type]) -> Estimate:
    (dates, states), (_, values), (_, fitted) = (_read_table(files[prefix + name]) for name in TABLES)
    instruments = tuple(_instrument(fields, classes) for fields in index["instruments"])
    count, details = len(instruments), _flags_in_words(index) | index["estimation"]
    options, slopes = _restored_options(index["options"], classes), details.get("state_slopes")
    inputs = from_table(values, details.get("terms", ["loss"]) if values.shape[1] > count else ())
    panel = Panel(
        dates, instruments, values[:, :count], _inputs=inputs, _meanings=timing_from_json(index.get("timing", {}))
    )
    # Release 0.1.0 left an extended fit's model at the lower bound that it was estimated with.
    model = as_of(load_model(index, classes=classes), panel)

    def matrices(saved: dict[str, Any]) -> dict[str, np.ndarray]:
        return {kind: np.array(matrix, dtype=float) for kind, matrix in saved.items()}

    is_monthly = details.get("monthly") or any(map(_OF_PREMIA.match, index["notes"]))  # as earlier releases say
    found = Estimate(
        model=in_both_modes(solved_by(model, options.solver)),
        panel=panel,
        options=options,
        given=None if index["given"] is None else _restored(index["given"], f"given.{prefix}", files, classes),
        converged=index["converged"],
        at_kink=details["at_kink"],
        extended=details["extended"],
        status=index["status"],
        notes=tuple(index["notes"]),
        evaluations=details["evaluations"],
        noise_values=details["noises"],
        free_names=tuple(details["free"]),
        bound_names=tuple(details["at_bound"]),
        covariances=matrices(details["covariances"]),
        covariance_type=details["covariance_type"],
        loglik_values=np.ascontiguousarray(fitted[:, -1]),
        state_values=states,
        fitted_values=fitted[:, :-1],
        priors={name: pd.Series(row, dtype=float).to_dict() for name, row in index.get("priors", {}).items()},
        whole_covariances=matrices(details.get("whole_covariances", {})),
        state_slopes=None if slopes is None else np.array(slopes, dtype=float),
        _arrivals=arrivals_in(index) or _arrivals_of_premia(index["notes"], dates),
        _reading=dict(index.get("reading", {})),
        _period=details.get("period"),
        _follows_floor=details.get("follows_floor", False),
        _pace="month" if is_monthly else "week" if details.get("weekly") else None,
        _corrected=bool(details.get("corrected") or any(note.startswith(_CORRECTED) for note in index["notes"])),
    )
    _require_consistent(found)
    return found


def load(path: Path, classes: list[type]) -> Estimate:
    index_path = path if path.is_file() else path / INDEX
    if not index_path.is_file():
        raise InputError(f"{path} holds no saved fit: there is no {INDEX}. Give the folder that a fit was saved in.")
    files = None
    while files is None:
        index = read_json(index_path, f"If it was a saved fit: {folder.REMEDY}")
        version = index.get("format") if isinstance(index, dict) else None
        if not isinstance(version, int):
            raise InputError(f"{index_path} is not a saved fit: it has no format. A model file goes to load_model.")
        if version > FORMAT:
            raise InputError(f"{index_path} has format {version}; this release reads up to {FORMAT}. Upgrade termjax.")
        files = folder.read(index_path, index)
    with refused_if_malformed(f"{index_path} is not as termjax writes it. {folder.REMEDY}"):
        return _restored(index, "", files, classes)
