"""A batch as a list of jobs, each of which can be done, or can fail, alone."""

import collections
import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import termjax
from termjax.data.meaning import timing_as_json
from termjax.data.panel import Panel
from termjax.errors import InputError
from termjax.estimation.discounting import Curve, checked_curve, discounted, is_the_curve, model_for
from termjax.estimation.objective import Objective, objective_of
from termjax.estimation.options import Options
from termjax.estimation.padding import Shape, outline, shapes
from termjax.estimation.priors import labels_of
from termjax.estimation.problem import require_panel
from termjax.estimation.record import Estimate, Found, Reading, require_given
from termjax.fitting.fit import earlier_fit, start_from
from termjax.modelling import Model
from termjax.modelling.as_json import described
from termjax.modelling.entries import arbitrary, entries, require_model
from termjax.modelling.files import pytrees_of
from termjax.modelling.model import settings_of
from termjax.pricing.solver import Solver

#: The options that each name of a batch may have of its own.
BY_NAME = ("fix", "prior", "tie")


class FurtherStart(dict):
    """Starting values to try beside those that the data give, and not in place of them."""


class Job(NamedTuple):
    """One fit. `folder` is where it is to be saved, under the digest `request`, with how a command did the `reading`
    of its files. `notes` are on its curve.
    """

    name: Hashable
    model: Model
    panel: Panel
    options: Options
    given: Estimate | None
    start: Mapping[str, float] | None
    shape: Shape | None = None
    folder: Path | None = None
    request: str | None = None
    notes: Sequence[str] = ()
    reading: Reading | None = None

    def objective(self) -> Objective:
        posed = objective_of(self.model, self.panel, self.options, self.given, self.start)
        starts = [posed.starts]
        if isinstance(self.start, FurtherStart):
            with contextlib.suppress(InputError):  # a model need not be able to guess its parameters
                starts.append(objective_of(self.model, self.panel, self.options, self.given).starts)
        return posed._replace(starts=np.vstack(starts), notes=[*posed.notes, *self.notes])


#: An estimate, or why there is none.
Outcome = Estimate | str
Deliver = Callable[[Job, Outcome], None]


def cause(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def named(panels: object) -> dict[Hashable, Any]:
    if isinstance(panels, Panel | pd.DataFrame | str) or not isinstance(panels, Iterable):
        raise InputError(
            'fit_many takes several panels by name, as {"IBM": panel, ...}, or in a list. For one, use fit.'
        )
    found = dict(panels) if isinstance(panels, Mapping) else dict(enumerate(panels))
    if not found:
        raise InputError("There are no panels to fit.")
    return found


def _is_by_name(value: object) -> bool:
    """`start` and those `BY_NAME` are mappings even when shared, but then not of mappings."""
    if not isinstance(value, Mapping):
        return False
    own = (one is None or isinstance(one, Estimate | Found | Model | Mapping) for one in value.values())
    return hasattr(value, "failures") or (len(value) > 0 and all(own))


def _own(value: Any, name: Hashable, keyword: str) -> Any:
    if not _is_by_name(value):
        return value
    if name in value:
        return value[name]
    if keyword in ("start", *BY_NAME):
        return None
    if why := getattr(value, "failures", {}).get(name):
        raise InputError(f"Its earlier stage failed: {why}")
    raise InputError(f"{keyword} has an entry for other names, but none for this one.")


def shaped(jobs: list[Job]) -> list[Job]:
    outlines = {}
    for job in jobs:
        with contextlib.suppress(Exception):  # its own objective will meet the same fault, and can say more about it
            outlines[job.name] = outline(job.model, job.panel, job.options, job.given)
    planned = dict(zip(outlines, shapes(list(outlines.values())), strict=True))
    return [job._replace(shape=planned.get(job.name)) for job in jobs]


def make_jobs(
    panels: Mapping[Hashable, Any],
    model: Any,
    given: Any,
    start: Any,
    own_options: dict[str, Any],
    options: Options,
    curve: Curve | Mapping[Hashable, Curve] = None,
) -> tuple[list[Job], dict[Hashable, str]]:
    """The jobs with their shapes, and why any name has none. A mistake that all names share is raised instead."""
    checks: tuple[Callable, ...] = require_model, require_given, start_from
    for shared, check in zip((model, given, start), checks, strict=True):
        if not _is_by_name(shared):
            check(shared)
    if not any(map(_is_by_name, (model, given))) and not isinstance(curve, Mapping):
        model = model_for(model, curve, given)
        checked_curve(model, curve, given)
    Options(**{key: value for key, value in own_options.items() if not _is_by_name(value)})
    if isinstance(given, Found) and not is_the_curve(model, given):  # once, for all the names
        given = earlier_fit(given)
    jobs, failures = [], {}
    for name, panel in panels.items():
        try:
            if isinstance(panel, Exception):  # from a file that could not be read
                raise panel
            require_panel(panel)
            own, earlier = _own(model, name, "model"), _own(given, name, "given")
            require_model(own)
            require_given(earlier)
            changes = {key: _own(value, name, key) for key, value in own_options.items()}
            chosen = dataclasses.replace(options, solver=options.solver or own._solver, **changes)
            if isinstance(curve, Mapping) and name not in curve:
                raise InputError("curve has an entry for other names, but none for this one.")
            own, panel, earlier, notes = discounted(
                own, panel, curve[name] if isinstance(curve, Mapping) else curve, earlier
            )
            jobs.append(
                Job(name, own, panel, chosen, earlier_fit(earlier), start_from(_own(start, name, "start")), notes=notes)
            )
        except Exception as error:
            failures[name] = cause(error)
    return shaped(jobs), failures


def by_shape(jobs: Iterable[Job]) -> list[list[Job]]:
    """The longest first, so that the batch does not end on one slow fit."""
    groups = collections.defaultdict(list)
    for job in sorted(jobs, key=lambda job: -len(job.panel)):
        groups[job.shape].append(job)
    return list(groups.values())


def _canonical(value: object) -> object:
    """Text and lists that are equal when the values would give the same fit, in any process."""
    if isinstance(value, Model):
        usual = [(one.name, one.default) for one in dataclasses.fields(value) if one.metadata.get("recent")]
        settings = dict(pair for pair in settings_of(value).items() if pair not in usual)
        settings |= {name: described(own) for name, own in pytrees_of(value).items()}  # as for their activations
        return [value.name, _canonical(settings), _canonical(entries(value))]
    if isinstance(value, Estimate):
        parts = value.model, value.panel, value.state_values, value.converged, value.given
        return _canonical(parts)
    if isinstance(value, Options):
        named = {"prior": dict(zip(labels_of(value.prior), value.prior.values(), strict=True))} if value.prior else {}
        return _canonical(value.stated() | named)
    if isinstance(value, Solver):
        return _canonical(described(value))
    if isinstance(value, Panel):
        later: list[object] = [series for name, series in value._inputs.items() if name != "loss"]
        later += [timing] if (timing := timing_as_json(value.names, value._meanings)) else []
        return _canonical((value.dates.to_numpy().astype("int64"), value.instruments, value.values, value.loss, *later))
    if isinstance(value, Mapping):
        return sorted([str(key), _canonical(item)] for key, item in value.items())
    if dataclasses.is_dataclass(value):
        return _canonical({field.name: getattr(value, field.name) for field in dataclasses.fields(value)})
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    if isinstance(value, np.ndarray | jax.Array | pd.Series | pd.DataFrame) and np.ndim(value):
        numbers = np.asarray(value, dtype=float)
        # A NaN has many bit patterns, and a saved one comes back as another.
        return [numbers.shape, hashlib.sha256(np.where(np.isnan(numbers), np.nan, numbers).tobytes()).hexdigest()]
    return repr(value.item() if isinstance(value, np.generic | np.ndarray | jax.Array) else value)


def _functions(job: Job) -> list[str]:
    """Each function that has a prior, known by its value at arbitrary parameters. Its name would miss an edit."""
    found = []
    for function in filter(callable, job.options.prior):
        with contextlib.suppress(Exception):  # the job's own objective will say what is wrong
            model = job.model.for_instruments(job.panel.instruments, job.given.model if job.given else None)
            found.append(f"{np.asarray(function(arbitrary(model))).item():.12g}")
    return found


def fingerprint(job: Job) -> str:
    asked = termjax.__version__, job.model, job.panel, job.options, job.given, job.start or {}, *_functions(job)
    return hashlib.sha256(repr(_canonical(asked)).encode()).hexdigest()[:32]


def working_bytes(job: Job) -> float:
    """Roughly what one search holds at its peak: a few copies of the residuals' Jacobian, and the filter's history."""
    if job.shape is None:  # it is about to fail
        return 1.0
    dates, series = max(job.shape.dates, 1), len(job.shape.instruments)
    parameters, factors = len(job.model.entry_names()) + series, len(job.model.factor_names())
    return 8.0 * dates * (4 * parameters * (series + 2 * factors) + 16 * factors**2)
