"""`fit_stages`: every stage of a model that is estimated step by step, in one call."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from termjax.data.credit_index import index_of
from termjax.data.panel import Panel
from termjax.data.readers.terms import read_sectors
from termjax.errors import InputError, unknown
from termjax.estimation.discounting import discounted
from termjax.estimation.error_options import error_names, errors_apart
from termjax.estimation.objective import starting_values
from termjax.estimation.options import Options
from termjax.estimation.priors import NAMED, labels_of
from termjax.estimation.problem import require_panel
from termjax.estimation.record import Estimate, Found, require_given, stages_of
from termjax.estimation.ties import leaders
from termjax.fitting.batch import store, summary
from termjax.fitting.batch.fit_many import Batch, fit_many
from termjax.fitting.batch.jobs import BY_NAME, Job
from termjax.fitting.fit import earlier_fit, fit, start_from
from termjax.fitting.result import Fit, as_fit
from termjax.instruments import is_risky
from termjax.modelling import Model
from termjax.modelling.capabilities import Part, Sequential, with_sectors
from termjax.modelling.entries import arbitrary, entries, expand, free_by_default, require_model, under
from termjax.modelling.model import with_parameter


def _takes(function: Callable, part: Part) -> bool:
    """Whether a function of the model, which has a prior, depends on what this fit is the first to have."""
    with contextlib.suppress(AttributeError, IndexError, KeyError, TypeError):  # it names what this stage lacks
        generic = arbitrary(part.whole)
        slopes = entries(jax.grad(lambda own: jnp.sum(function(own)))(generic))
        return any(slopes.get(name, 0.0) != 0 for name in part.new)
    return False


def _options_by_fit(parts: list[Part], asked: Options) -> dict[str, Options]:
    """Each fit fixes, frees, ties and has priors on only what it is the first to have."""
    paths = {part.key: [*part.new, *error_names(part.instruments, asked.of_errors)] for part in parts}
    everything = list(dict.fromkeys(name for names in paths.values() for name in names))
    by_path = {path: pair for path, pair in asked.prior.items() if isinstance(path, str) and path not in NAMED}
    for path in (*asked.fix, *asked.free, *by_path):
        if not under(path, everything):
            raise unknown("parameter of these stages", path, everything)
    means, deviations = (expand(everything, {path: pair[i] for path, pair in by_path.items()}) for i in (0, 1))
    tied, found = leaders(everything, asked.tie), {}
    for part in parts:
        own, apart = paths[part.key], errors_apart(part.instruments, asked.of_errors)
        fix = {name: value for path, value in asked.fix.items() for name in under(path, own, apart)}
        free = list(dict.fromkeys(name for path in asked.free for name in under(path, own)))
        if free and part.member is not None:
            raise InputError(f"{free[0]} cannot be freed within a batch. Fit that stage alone, with fit and given.")
        default = dict(zip(part.whole.entry_names(), free_by_default(part.whole), strict=True))
        moving = [name for name in own if name not in fix and (default.get(name, True) or name in free)]
        prior: dict = {name: (means[name], deviations[name]) for name in moving if name in means}
        for key in (key for key in asked.prior if key not in by_path):
            takes = not all(map(is_risky, part.instruments)) if isinstance(key, str) else _takes(key, part)
            prior |= {key: asked.prior[key]} if takes else {}
        tie = {name: leader for name, leader in tied.items() if name in own}
        found[part.key] = dataclasses.replace(asked, fix=fix, free=tuple(free), prior=prior, tie=tie)
    used = {key for options in found.values() for key in options.prior}
    for key, label in zip(asked.prior, labels_of(asked.prior), strict=True):
        if key not in used and not (key in by_path and under(key, [name for name in used if isinstance(name, str)])):
            raise InputError(f"None of these stages estimates {label}, so a prior on it would do nothing.")
    return found


def _alone(job: Job, out: Path | None, **running: Any) -> Fit:
    """One fit, or the saved one that answers the same request."""
    job, found = (job, None) if out is None else store.placed(job, out / str(job.name))
    if found:
        return as_fit(found)
    keywords: dict[str, Any] = {"given": job.given, "start": job.start, **vars(job.options)}
    fitted = fit(job.model, job.panel, **running, **keywords)
    result = store.saved(job, dataclasses.replace(fitted, notes=(*fitted.notes, *job.notes)) if job.notes else fitted)
    assert isinstance(result, Fit)
    return result


def _together(jobs: list[Job], out: Path | None, **running: Any) -> list[Fit | str]:
    """A batch of fits that differ in no option but those `BY_NAME`. A failure is its cause."""
    own = {field: {job.name: getattr(job, field) for job in jobs} for field in ("model", "panel", "given")}
    keywords: dict[str, Any] = dict(vars(jobs[0].options))
    keywords |= {name: {job.name: getattr(job.options, name) for job in jobs} for name in BY_NAME}
    keywords |= {"given": own["given"], "start": jobs[0].start or None, "_reading": jobs[0].reading}
    batch = fit_many(own["model"], own["panel"], out=out, **running, **keywords)
    return [batch.failures.get(job.name) or batch[job.name] for job in jobs]


def _stands(base: Estimate | None, index: dict) -> bool:
    """Whether a fit that an earlier run saved is a stage of `base`, or rests on it."""
    own = [stage.loglik for stage in stages_of(base)]
    if index["loglik"] in own:
        return True
    while index and index["loglik"] not in own[-1:]:
        index = index["given"]
    return bool(index)


def fit_stages(
    model: Model,
    panel: Panel,
    *,
    given: Fit | Found | None = None,
    curve: float | Panel | None = None,
    sectors: Any = None,
    until: str | None = None,
    joint: bool = False,
    out: str | os.PathLike | None = None,
    workers: int | None = None,
    device: jax.Device | str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Batch:
    """Fit the rate factors, the common factor, each sector's and each issuer's own, each given those before it.

    The sectors run as one batch, and the issuers as another.

    Args:
        model: one that is estimated in a set sequence of stages. Any values that it has are starting values.
        panel: the issuers' quotes and, unless `given` or `curve` is passed, the riskless rates.
        given: a fit of the rates, or of the common factor, to go on from. Another model's fit of rates is a `curve`.
        curve: what to discount with, as in `fit`. There is then no stage of rates, and every stage has this curve.
        sectors: each issuer's sector: a mapping, or a file or DataFrame with the columns issuer and sector.
        until: the last stage to fit: "rates", "common", "sector" or, by default, "own".
        joint: also estimate the common and the sector factors at once, starting from their stages.
        out: a folder. Each fit is saved under its key as it finishes, and one that is there already is not repeated.
        workers: how many threads or processes each batch takes, as in `fit_many`.
        device: as in `fit_many`.
        progress: whether to show progress; by default, on a terminal.
        **options: the other keywords of `fit`. What is in `fix`, `free`, `prior` or `tie` goes to the stage that
            estimates it.

    Returns:
        A `Batch` that maps "rates", "common", "sector/NAME", "own/NAME" and "joint" to their fits. A sector or an
        issuer that has none is among its `failures`.

    Raises:
        InputError: when the model has no set sequence of stages, the quotes or the sectors that a stage needs are
            missing, an option names what no stage estimates, `free` names a sector's or an issuer's parameter, or `fit`
            refuses a stage that is not in a batch.
    """
    require_model(model)
    require_panel(panel)
    require_given(given)
    start = {**(start_from(options.pop("start", None)) or {}), **(start_from(model) or {})}
    reading = options.pop("_reading", None)
    asked = Options.from_keywords(options, ["start", *(fit_stages.__kwdefaults__ or ())])
    asked = dataclasses.replace(asked, solver=asked.solver or model._solver)
    root = None if out is None else Path(out)
    model = model if sectors is None else with_sectors(model, read_sectors(sectors))
    if not isinstance(model, Sequential):
        raise InputError(f"{model.name} has no set sequence of stages. Fit each, and pass the last as `--given`.")
    model, panel, before, notes = discounted(model, panel, curve, given)
    assert isinstance(model, Sequential)
    first = earlier_fit(before)
    quoted = [one for one, count in zip(panel.instruments, panel.to_frame().count(), strict=True) if count]
    plan = model.sequence(quoted, first.model if first else None, until, joint)
    grouped = dataclasses.replace(asked, noise=asked.noise or model.default_noise)
    by_fit = _options_by_fit([part for parts in plan for part in parts], grouped)
    chosen = {key: dataclasses.replace(own, noise=asked.noise) for key, own in by_fit.items()}
    if root is not None:
        summary.require_room(root)

    outcomes: dict[Any, Any] = {}
    for parts in plan:
        stage, jobs, begun = parts[0].stage, {}, dict(start)
        for done in outcomes.values() if parts[0].revisits else ():
            begun |= starting_values(done) if isinstance(done, Estimate) else {}
        for part in parts:
            earlier, own = outcomes[part.after] if part.after else first, panel.select(instruments=part.instruments)
            own = index_of(own, float(entries(model)["flat_rate"])) if part.is_of_index else own
            outcomes[part.key] = f"Its earlier stage failed: {earlier}"
            if isinstance(earlier, str):
                continue
            job = Job(part.member or stage, part.model, own, chosen[part.key], earlier, begun, reading=reading)
            if earlier is None and model.takes_curve:  # later stages inherit the curve
                on_curve = with_parameter(part.model, "flat_rate", entries(model)["flat_rate"])
                job = job._replace(model=on_curve, notes=notes)
            jobs[part.key] = job
        if parts[0].member is None:
            outcomes[stage] = _alone(jobs[stage], root, device=device, progress=progress)
        elif jobs:
            found = _together(
                list(jobs.values()), root and root / stage, workers=workers, device=device, progress=progress
            )
            outcomes.update(zip(jobs, found, strict=True))
    result = Batch(outcomes)
    if root is not None:
        shared = [outcomes[parts[0].key] for parts in plan if parts[0].member is None and not parts[0].revisits]
        summary.write(root, result._rows(), functools.partial(_stands, [first, *shared][-1]))
    return result
