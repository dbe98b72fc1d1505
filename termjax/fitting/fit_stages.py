"""`fit_stages`: every stage of a model that is estimated step by step, in one call."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from termjax.data.panel import Panel
from termjax.data.readers.terms import read_sectors
from termjax.errors import InputError, unknown
from termjax.estimation.problem import require_panel
from termjax.estimation.record import Estimate, Options, noise_name, noises_apart, require_given
from termjax.estimation.setup import starting_values
from termjax.fitting.batch import store
from termjax.fitting.batch.fit_many import Batch, fit_many
from termjax.fitting.batch.jobs import Job
from termjax.fitting.fit import fit, start_from
from termjax.fitting.result import Fit, as_fit
from termjax.modelling import Model
from termjax.modelling.entries import require_model, under
from termjax.modelling.model import Part


def _options_by_fit(parts: list[Part], asked: Options, noise: str) -> dict[str, Options]:
    """Each fit fixes and frees only what it is the first to have."""
    paths = {part.key: [*part.new, *(noise_name(one, noise) for one in part.instruments)] for part in parts}
    everything = dict.fromkeys(name for names in paths.values() for name in names)
    for path in (*asked.fix, *asked.free):
        if not under(path, everything):
            raise unknown("parameter of these stages", path, everything)
    found = {}
    for part in parts:
        own, apart = paths[part.key], noises_apart(part.instruments, noise)
        fix = {name: value for path, value in asked.fix.items() for name in under(path, own, apart)}
        free = list(dict.fromkeys(name for path in asked.free for name in under(path, own)))
        if free and part.member is not None:
            raise InputError(f"{free[0]} cannot be freed within a batch. Fit that stage alone, with fit and given.")
        found[part.key] = dataclasses.replace(asked, fix=fix, free=free)
    return found


def _alone(job: Job, out: Path | None, **running: Any) -> Fit:
    """One fit, or the saved one that answers the same request."""
    job, found = (job, None) if out is None else store.placed(job, out / str(job.name))
    if found:
        return as_fit(found)
    keywords: dict[str, Any] = {"given": job.given, "start": job.start, **vars(job.options)}
    result = fit(job.model, job.panel, **running, **keywords)
    store.saved(job, result)
    return result


def _together(jobs: list[Job], out: Path | None, **running: Any) -> list[Fit | str]:
    """A batch of fits that differ in what they fix, but in no other option. A failure is its cause."""
    own = {field: {job.name: getattr(job, field) for job in jobs} for field in ("model", "panel", "given")}
    keywords: dict[str, Any] = vars(jobs[0].options) | {"fix": {job.name: job.options.fix for job in jobs}}
    keywords |= {"given": own["given"], "start": jobs[0].start or None}
    batch = fit_many(own["model"], own["panel"], out=out, **running, **keywords)
    return [batch.failures.get(job.name) or batch[job.name] for job in jobs]


def fit_stages(
    model: Model,
    panel: Panel,
    *,
    given: Fit | None = None,
    sectors: Any = None,
    until: str | None = None,
    joint: bool = False,
    out: str | os.PathLike | None = None,
    workers: int | None = None,
    device: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Batch:
    """Fit the rate factors, the common factor, each sector's and each issuer's own, each given those before it.

    The result maps "rates", "common", "sector/NAME", "own/NAME" and "joint" to their fits. The sectors run as one
    batch, and the issuers as another.

    Args:
        model: one that is estimated in a set sequence of stages. Any values that it has are starting values.
        panel: the issuers' quotes and, unless `given` is passed, the riskless rates.
        given: a fit of the rates, or of the common factor, to go on from.
        sectors: each issuer's sector: a mapping, or a file or DataFrame with the columns issuer and sector.
        until: the last stage to fit: "rates", "common", "sector" or, by default, "own".
        joint: also estimate the common and the sector factors at once, starting from their stages.
        out: a folder. Each fit is saved under its key as it finishes, and one that is there already is not repeated.
        workers, device, progress: as in `fit_many`.
        options: the other keywords of `fit`. A path in `fix` or `free` goes to the stage that estimates it.
    """
    require_model(model)
    require_panel(panel)
    require_given(given)
    start = {**(start_from(options.pop("start", None)) or {}), **(start_from(model) or {})}
    asked = Options.from_keywords(options, ["start", *(fit_stages.__kwdefaults__ or ())])
    asked = dataclasses.replace(asked, solver=asked.solver or model._solver)
    root = None if out is None else Path(out)
    model = model if sectors is None else model.with_sectors(read_sectors(sectors))
    quoted = [one for one, count in zip(panel.instruments, panel.to_frame().count(), strict=True) if count]
    plan = model.sequence(quoted, given.model if given else None, until, joint)
    chosen = _options_by_fit([part for parts in plan for part in parts], asked, asked.noise or model.default_noise)
    if root is not None:
        store.require_room(root)

    outcomes: dict[Any, Any] = {}
    for parts in plan:
        stage, jobs, begun = parts[0].stage, {}, dict(start)
        for done in outcomes.values() if parts[0].revisits else ():
            begun |= starting_values(done) if isinstance(done, Estimate) else {}
        for part in parts:
            earlier, own = outcomes[part.after] if part.after else given, panel.select(instruments=part.instruments)
            outcomes[part.key] = f"Its earlier stage failed: {earlier}"
            if not isinstance(earlier, str):
                jobs[part.key] = Job(part.member or stage, part.model, own, chosen[part.key], earlier, begun)
        if parts[0].member is None:
            outcomes[stage] = _alone(jobs[stage], root, device=device, progress=progress)
        elif jobs:
            found = _together(
                list(jobs.values()), root and root / stage, workers=workers, device=device, progress=progress
            )
            outcomes.update(zip(jobs, found, strict=True))
    result = Batch(outcomes)
    if root is not None:
        store.write_summary(root, result.table)
    return result
