"""Saved fits: `fit.json`, which is itself a model file, and three tables by date. Nothing is pickled.

An earlier stage is saved in the same folder: under `given` in fit.json, and in tables whose names start `given.`.
Format 2 adds a `solver` to the options. Format 3 adds `persistence`, `prior` and `tie`, and a lower bound by date.
A fit is written in the earliest format that holds it. Keys that an earlier release can ignore need no new number.
"""

import csv
import dataclasses
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from termjax.analysis.checks import checks
from termjax.analysis.tables import error_table
from termjax.data.panel import Panel
from termjax.errors import InputError
from termjax.estimation.priors import Unsaved, labels_of, name_of
from termjax.estimation.record import Estimate, Options, series_noises, stages_of, standard_errors
from termjax.fitting import folder, saved_solver
from termjax.instruments import Bond, Instrument
from termjax.modelling.entries import with_flat
from termjax.modelling.files import read_json
from termjax.modelling.model import in_both_modes, solved_by
from termjax.models import load_model
from termjax.reporting.export import as_text

FORMAT = 3
INDEX = "fit.json"
_TABLES = ("states.csv", "quotes.csv", "fitted.csv")
_BUILT_IN_INSTRUMENTS: tuple[type[Instrument], ...] = (Instrument, Bond)


def _plain(value: Any) -> Any:
    """Lists, dicts, text and numbers, with None for NaN, since JSON has none."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _table(dates: pd.DatetimeIndex, names: Sequence[str], values: np.ndarray) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["date", *map(as_text, names)])
    for date, row in zip(dates, values.tolist(), strict=True):
        stamp = date.date().isoformat() if date == date.normalize() else date.isoformat()
        writer.writerow([stamp, *("" if value != value else repr(value) for value in row)])
    return text.getvalue().encode()


def _read_table(content: bytes) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Python's own parser, since it returns every number to the last bit."""
    _, *rows = csv.reader(io.StringIO(content.decode(), newline=""))
    dates = pd.DatetimeIndex(pd.to_datetime([row[0] for row in rows], format="ISO8601"))
    return dates, np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])


def _format(stage: Estimate) -> int:
    if stage.panel.lower_bound is not None or {"persistence", "prior", "tie"} & set(stage.options.stated()):
        return 3
    return 2 if stage.options.solver else 1


def _options(options: Options) -> dict[str, Any]:
    """A function that has a prior is saved as its name."""
    stated = options.stated() | ({"solver": saved_solver.described(options.solver)} if options.solver else {})
    if options.prior:
        stated["prior"] = dict(zip(labels_of(options.prior), options.prior.values(), strict=True))
        stated["functions"] = [name for name, key in zip(stated["prior"], options.prior, strict=True) if callable(key)]
    return stated


def _restored_options(saved: dict[str, Any], classes: list[Any]) -> Options:
    """Functions of one name are matched in order."""
    options, at_hand = dict(saved), [one for one in classes if callable(one) and not isinstance(one, type)]
    keys: dict[str, Any] = {}
    for label in options.pop("functions", ()):
        named = (one for one in at_hand if name_of(one) == label.partition(" ")[0] and one not in keys.values())
        keys[label] = next(named, Unsaved(label))
    options["prior"] = {keys.get(label, label): pair for label, pair in options.get("prior", {}).items()}
    options["initial"] = tuple(saved["initial"]) if isinstance(saved["initial"], list) else saved["initial"]
    options["solver"] = saved_solver.restored(saved.get("solver"), classes)
    return Options(**options)


def _described(fit: Estimate, prefix: str, files: dict[str, bytes]) -> dict[str, Any]:
    """The index entry of one stage. Its tables are added to `files`."""
    panel, model, errors = fit.panel, fit.model, standard_errors(fit)
    terms = panel._terms()
    tables = (
        (model.factor_names(), fit.state_values),
        ([*panel.names, *terms], np.column_stack([panel.values, *terms.values()])),
        ([*panel.names, "loglik"], np.column_stack([fit.fitted_values, fit.loglik_values])),
    )
    files |= {prefix + name: _table(panel.dates, *table) for name, table in zip(_TABLES, tables, strict=True)}
    parameters = model.to_parameters()
    spread = with_flat(model, np.array([errors[name] for name in model.entry_names()])).to_parameters()
    return {
        "format": max(map(_format, stages_of(fit))),
        "model": model.name,
        "parameters": parameters,
        "std_errors": spread,
        "loglik": fit.loglik,
        "converged": fit.converged,
        "status": fit.status,
        "dates": len(panel.dates),
        "noise": series_noises(fit),
        "errors": error_table(fit).to_dict("index"),
        "checks": checks(fit),
        "notes": fit.notes,
        **({"priors": fit.priors} if fit.priors else {}),
        "options": _options(fit.options),
        "instruments": [{"class": type(one).__name__, **dataclasses.asdict(one)} for one in panel.instruments],
        "estimation": {
            "evaluations": fit.evaluations,
            "at_kink": fit.at_kink,
            "extended": fit.extended,
            "noises": fit.noise_values,
            "free": fit.free_names,
            "at_bound": fit.bound_names,
            "covariance_type": fit.covariance_type,
            "covariances": fit.covariances,
            "whole_covariances": fit.whole_covariances,
            "state_slopes": fit.state_slopes,
            "terms": list(terms),
        },
        "given": None if fit.given is None else _described(fit.given, f"given.{prefix}", files),
    }


def require_room(path: Path, given: Estimate | None = None) -> None:
    """Refuse, before any long work, a folder that a fit could not be saved in."""
    stages = 1 + len(stages_of(given))
    folder.require_room(path / INDEX, ["given." * depth + name for depth in range(stages) for name in _TABLES])


def save(fit: Estimate, path: Path, request: str | None = None) -> None:
    """`request` is a digest of what was asked for, by which a batch knows the fits that it has done."""
    files: dict[str, bytes] = {}
    index = json.loads(json.dumps(_plain(_described(fit, "", files))))
    folder.write(path / INDEX, index | ({"request": request} if request else {}), files)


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


def _restored(index: dict[str, Any], prefix: str, files: dict[str, bytes], classes: list[type]) -> Estimate:
    (dates, states), (_, values), (_, fitted) = (_read_table(files[prefix + name]) for name in _TABLES)
    instruments = tuple(_instrument(fields, classes) for fields in index["instruments"])
    count, details = len(instruments), _flags_in_words(index) | index["estimation"]
    options, slopes = _restored_options(index["options"], classes), details.get("state_slopes")
    terms = dict(zip(details.get("terms", ["loss"]), values[:, count:].T, strict=False))

    def matrices(saved: dict[str, Any]) -> dict[str, np.ndarray]:
        return {kind: np.array(matrix, dtype=float) for kind, matrix in saved.items()}

    return Estimate(
        model=in_both_modes(solved_by(load_model(index, classes=classes), options.solver)),
        panel=Panel(dates, instruments, values[:, :count], **terms),
        options=options,
        given=index["given"] and _restored(index["given"], f"given.{prefix}", files, classes),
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
    )


def load(path: Path, classes: list[type]) -> Estimate:
    index_path = path if path.is_file() else path / INDEX
    if not index_path.is_file():
        raise InputError(f"{path} holds no saved fit: there is no {INDEX}. Give the folder that --out or save() wrote.")
    index = read_json(index_path)
    version = index.get("format") if isinstance(index, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{index_path} is not a saved fit: it has no format number. A model file goes to load_model.")
    if version > FORMAT:
        raise InputError(f"{index_path} has format {version}, and this release reads up to {FORMAT}. Upgrade termjax.")
    return _restored(index, "", folder.read(index_path, index), classes)
