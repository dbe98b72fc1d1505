"""Writing a saved fit: `fit.json`, which is itself a model file, and three tables by date. Nothing is pickled.

An earlier stage is saved in the same folder: under `given` in fit.json, and in tables whose names start `given.`.
Format 2 adds a `solver` to the options. Format 3 adds `persistence`, `prior` and `tie`, and a lower bound by date.
Format 4 adds a curve by date, whose zero yields are the last columns of quotes.csv. Format 5 adds a moving
`volatility`, a persistence that is scaled to each step, a lower bound that follows the quotes, a prior on the
longest half-life or the long-run hazard, any `recent` setting, the filters "iterated-first" and "projected", futures
with their fixings, meetings, and bonds with yields, ex-dividend periods or a table of payments.
A fit is written in the earliest format that holds it. Keys that an earlier release can ignore need no new number.
"""

import contextlib
import csv
import dataclasses
import io
import json
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from termjax.analysis.checks import checks
from termjax.analysis.tables import error_table
from termjax.data.meaning import timing_as_json
from termjax.disk import explained
from termjax.errors import MALFORMED, InputError
from termjax.estimation.options import FORMATS, Options
from termjax.estimation.priors import HALF_LIFE, labels_of
from termjax.estimation.problem import ITERATED_FIRST, PROJECTED
from termjax.estimation.record import Estimate, series_noises, spans_of, stages_of
from termjax.estimation.reported import reported_kind, standard_errors
from termjax.fitting import folder
from termjax.flags import in_python
from termjax.instruments import Bond, Instrument
from termjax.instruments.bonds import LATER_TERMS
from termjax.instruments.conventions import ON_OVERNIGHT
from termjax.instruments.inputs import INPUTS, as_table
from termjax.instruments.instrument import is_forward_swap, is_option
from termjax.modelling.as_json import described
from termjax.modelling.capabilities import LONG_RUN_HAZARD
from termjax.modelling.entries import entries, with_flat
from termjax.modelling.files import as_saved, pytrees_of, read_json
from termjax.modelling.model import recent_settings
from termjax.reporting.credit import TABLE as CREDIT_RISK
from termjax.reporting.export import as_text
from termjax.reporting.joint import COUNTS, PAIRS
from termjax.reporting.stamp import PAGE, stamp, stamp_in

FORMAT = 5
INDEX = "fit.json"
#: By the command that saves one beside its fit, under that name in the index: an answer's table, and its choices.
ANSWERS = {"premia": "premia.csv", "policy": "policy.csv", "credit": CREDIT_RISK}
ISSUERS = "issuers.csv"


def _texts(items: Sequence[object]) -> list[str]:
    return list(map(str, items))


_CHOICES: dict[str, dict[str, Callable]] = {
    "premia": {"method": str, "tenors": _texts},
    "policy": {"horizon": str, "step": float},
    "credit": {"names": _texts, "tenors": lambda tenors: tenors and _texts(tenors), "notes": _texts}
    | dict.fromkeys(
        ("ratios", "default_rates"), lambda values: {name: float(value) for name, value in dict(values).items()}
    )
    | {"failures": lambda causes: {name: str(cause) for name, cause in dict(causes).items()}},
}
#: The folder of a posterior within the fit's, and the files that are made there from both.
POSTERIOR, OF_POSTERIOR = "posterior", (PAGE, *ANSWERS.values())
TABLES = ("states.csv", "quotes.csv", "fitted.csv")


def _plain(value: object) -> object:
    """Lists, dicts, text and numbers, with None for NaN, since JSON has none."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _table(dates: pd.DatetimeIndex, names: Sequence[str], values: np.ndarray) -> bytes:
    csv.writer(header := io.StringIO(), lineterminator="\n").writerow(["date", *map(as_text, names)])
    if dates.tz is None and dates.is_normalized:
        stamps = np.datetime_as_string(dates.to_numpy(), "D").tolist()
    else:
        stamps = [date.date().isoformat() if date == date.normalize() else date.isoformat() for date in dates]
    rows = (f"{stamp},{','.join(map(repr, row))}\n" for stamp, row in zip(stamps, values.tolist(), strict=True))
    return (header.getvalue() + "".join(rows).replace("nan", "")).encode()


def _terms(instrument: Instrument) -> dict[str, object]:
    terms = {"class": type(instrument).__name__, **dataclasses.asdict(instrument)}
    unused = [name for name in LATER_TERMS if isinstance(instrument, Bond) and not terms[name]]
    return {name: value for name, value in terms.items() if name not in unused}


def _format(stage: Estimate) -> int:
    of_inputs = (INPUTS[name].format for name in stage.panel._inputs)
    is_fifth = stage._follows_floor or spans_of(stage, np.zeros(0)) is not None
    is_fifth |= bool(recent_settings(stage.model)) or stage.options.filter in (ITERATED_FIRST, PROJECTED)
    is_fifth |= not {HALF_LIFE, LONG_RUN_HAZARD}.isdisjoint(stage.options.prior)
    is_fifth |= any(series.kind in ON_OVERNIGHT for series in stage.panel.instruments if type(series) is Instrument)
    is_fifth |= any(is_option(series) or is_forward_swap(series) for series in stage.panel.instruments)
    bonds = [series for series in stage.panel.instruments if isinstance(series, Bond)]
    is_fifth |= any(not bond.is_price or any(getattr(bond, name) for name in LATER_TERMS) for bond in bonds)
    return max(5 if is_fifth else 1, *of_inputs, *(FORMATS.get(name, 1) for name in stage.options.stated()))


def _options(options: Options) -> dict[str, object]:
    """A function that has a prior is saved as its name."""
    stated = options.stated() | ({"solver": described(options.solver)} if options.solver else {})
    if options.prior:
        labels = labels_of(options.prior)
        stated["prior"] = dict(zip(labels, options.prior.values(), strict=True))
        stated["functions"] = [label for label, key in zip(labels, options.prior, strict=True) if callable(key)]
    return stated


def _described(fit: Estimate, prefix: str, files: dict[str, bytes]) -> dict[str, object]:
    """The index entry of one stage. Its tables are added to `files`."""
    panel, model, errors = fit.panel, fit.model, standard_errors(fit)
    tables = (
        (model.factor_names(), fit.state_values),
        as_table(panel.names, panel.values, panel._inputs),
        ([*panel.names, "loglik"], np.column_stack([fit.fitted_values, fit.loglik_values])),
    )
    files |= {prefix + name: _table(panel.dates, *table) for name, table in zip(TABLES, tables, strict=True)}
    spread = with_flat(model, np.array([errors[name] for name in model.entry_names()]))
    return {
        "format": max(map(_format, stages_of(fit))),
        "model": model.name,
        "parameters": as_saved(model),
        "std_errors": as_saved(spread),
        "loglik": fit.loglik,
        "converged": fit.converged,
        "status": fit.status,
        "dates": len(panel.dates),
        "noise": series_noises(fit),
        "errors": error_table(fit).to_dict("index"),
        "checks": checks(fit, in_python),  # as a script that opens the fit will find them
        "notes": fit.notes,
        **({"priors": fit.priors} if fit.priors else {}),
        **({"arrivals": fit._arrivals.as_json()} if fit._arrivals else {}),
        **({"reading": fit._reading} if fit._reading else {}),
        **({"timing": timing} if (timing := timing_as_json(panel.names, panel._meanings)) else {}),
        "options": _options(fit.options),
        "instruments": list(map(_terms, panel.instruments)),
        "estimation": {
            "evaluations": fit.evaluations,
            "at_kink": fit.at_kink,
            "extended": fit.extended,
            "noises": fit.noise_values,
            "free": fit.free_names,
            "at_bound": fit.bound_names,
            "covariance_type": fit.covariance_type,
            **({"reported": kind} if (kind := reported_kind(fit)) != fit.covariance_type else {}),
            "covariances": fit.covariances,
            "whole_covariances": fit.whole_covariances,
            "state_slopes": fit.state_slopes,
            "terms": list(panel._inputs),
            **({"period": fit._period} if fit._period else {}),
            **({"follows_floor": True} if fit._follows_floor else {}),
            **({f"{fit._pace}ly": True} if fit._pace else {}),
            **({"corrected": True} if fit._corrected else {}),
            **({"entries": entries(model)} if pytrees_of(model) else {}),  # for a reader that lacks their classes
        },
        "given": None if fit.given is None else _described(fit.given, f"given.{prefix}", files),
    }


def require_room(path: Path, given: Estimate | None = None) -> None:
    """Refuse, before any long work, a folder that a fit could not be saved in."""
    stages = 1 + len(stages_of(given))
    folder.require_room(path / INDEX, ["given." * depth + name for depth in range(stages) for name in TABLES])


def _rescued(index: dict[str, object], files: dict[str, bytes]) -> str:
    """Where a fit that could not be saved is instead, or failing that how to get it back."""
    spare = None
    try:
        spare = Path(tempfile.mkdtemp(prefix="termjax-fit-"))
        folder.write(spare / INDEX, index, files)
    except (OSError, InputError):
        if spare is not None:
            shutil.rmtree(spare, ignore_errors=True)
        estimates = json.dumps({key: index[key] for key in ("model", "parameters", "noise")})
        return (
            "The new fit is not saved. In Python, save it in another folder. Or put the next line in a file elsewhere, "
            f"and fit again with that file as the model, which starts at these estimates.\n{estimates}"
        )
    return f"The new fit is saved in {spare} instead. Move that folder somewhere lasting."


def request_in(path: Path) -> tuple[str, dict[str, object]] | None:
    """Which of the `ANSWERS` was saved with the fit in this folder, if any was; and its choices."""
    with contextlib.suppress(InputError, OSError, *MALFORMED):
        index = read_json(path / INDEX)
        for name in (name for name in ANSWERS if name in index):
            return name, {choice: read(index[name][choice]) for choice, read in _CHOICES[name].items()}
    return None


def save(fit: Estimate, path: Path, **more: object) -> None:
    """`more` is for a batch: the fit's `name`, and the digest of the `request`, by which it knows what it has done.

    Or it is one of the `ANSWERS`, which `request_in` gives back. An earlier fit's answer or credit risk goes with it.
    """
    files: dict[str, bytes] = {}
    index = json.loads(json.dumps(_plain(_described(fit, "", files)))) | more
    stale = [] if stamp_in(path / PAGE) in (None, stamp(fit)) else [path / PAGE]
    with contextlib.suppress(InputError, OSError, *MALFORMED):
        earlier = read_json(path / INDEX)
        if earlier["dates"] != len(fit.panel) and stamp_in(path / PAGE) is not None:
            stale = [path / PAGE]
        if (earlier["loglik"], earlier["dates"]) != (fit.loglik, len(fit.panel)):
            stale += [path / table for name, table in ANSWERS.items() if name in earlier]
            stale += [path / table for table in (ISSUERS, COUNTS, PAIRS) if "credit" in earlier]
            stale += [path / POSTERIOR / name for name in OF_POSTERIOR]
            stale += [path / CREDIT_RISK] if "flat_rate" in earlier["parameters"] and "credit" not in earlier else []
        else:
            index = {**index, **{name: earlier[name] for name in ANSWERS if name in earlier and name not in index}}
    try:
        folder.write(path / INDEX, index, files, stale)
    except OSError as error:
        raise explained(error, _rescued(index, files)) from None
    except InputError as error:
        raise InputError(f"{error} {_rescued(index, files)}") from None
