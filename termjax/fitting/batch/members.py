"""The saved fits in a folder, be it one fit's, a batch's or a sequence of stages'; and carrying them to later dates."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from termjax.analysis.extension import brings, extend, joined_panel, with_curve
from termjax.data.panel import Panel
from termjax.errors import InputError
from termjax.estimation.discounting import as_of
from termjax.estimation.objective import starting_values
from termjax.estimation.record import Estimate, stages_of
from termjax.fitting import storage
from termjax.fitting.batch import summary
from termjax.fitting.batch.jobs import Job, shaped
from termjax.fitting.batch.local import run_here
from termjax.fitting.result import Fit, load_fit
from termjax.reporting.progress import progress_bar

_UPDATED = "updated"  # in place of a request's digest, so that a batch that is run again does not take it for its own


class Member(NamedTuple):
    """`place` is the fit's folder, within the one that was named. A `fit` that cannot be opened is the cause."""

    place: Path
    fit: Fit | str


def members_of(folder: Path, classes: Collection[type] = ()) -> dict[str, Member] | None:
    """Each fit that a batch or a sequence has saved there, by name. None if the folder is a single fit's."""
    if folder.is_file() or (folder / storage.INDEX).exists() or not (places := summary.places_in(folder)):
        return None
    found = {}
    for name, place in places.items():
        try:
            found[name] = Member(place, load_fit(folder / place, classes=classes))
        except InputError as error:
            found[name] = Member(place, str(error))
    return found


def carried_on(name: str, fit: Estimate, panel: Panel, given: Any, refit: bool) -> Estimate | Job | None:
    """The fit over the panel's later dates; or to `refit`, the job that does so from it. None if there is no need.

    Args:
        given: the earlier stage over those dates. For a refit, it may have been estimated again too. For a model
            that takes a curve, it is that.
    """
    if fit.model.takes_curve:
        panel, given = with_curve(fit, panel, given), None
    whole = joined_panel(fit, panel) if brings(panel, fit) else fit.panel
    if whole is fit.panel and not (refit and (fit.extended or given is not None)):
        return None
    if not refit:
        return extend(fit, panel, given)
    if given is None and fit.given is not None and whole is not fit.panel:
        given = extend(fit, panel).given
    options = dataclasses.replace(fit.options, starts=1)
    return Job(name, as_of(fit.model, whole), whole, options, given or fit.given, starting_values(fit))


def are_stages(fits: Mapping[str, Estimate]) -> bool:
    """Whether any of them rests on another."""
    own = {tuple(fit.model.entry_names()) for fit in fits.values()}
    return any(tuple(stage.model.entry_names()) in own for fit in fits.values() for stage in stages_of(fit.given))


def update_all(
    folder: Path,
    members: Mapping[str, Member],
    quotes: Callable[[str], Panel | None],
    out: Path,
    given: Any,
    refit: bool,
    workers: int | None,
) -> dict[str, Estimate | str | None]:
    """Save in `out` each of the folder's members as it changes, and then the summary.

    Each name gets its fit as it now is; or why it stays as it was; or None if `quotes` has nothing for it.
    """
    fits = {name: one.fit for name, one in members.items() if not isinstance(one.fit, str)}
    if (stages := are_stages(fits)) and (refit or given):
        raise InputError(
            "These fits rest on each other. Leave out `--refit` and `--given`, or run `termjax stages` again."
        )
    outcomes: dict[str, Any] = {name: one.fit for name, one in members.items()}
    jobs = []

    def keep(name: str, outcome: Estimate | str, changed: bool = True) -> None:
        outcomes[name], place = outcome, members[name].place
        if isinstance(outcome, Estimate) and (changed or out.resolve() != folder.resolve()):
            summary.withdraw_page(out)
            storage.save(outcome, out / place, request=_UPDATED, name=name.split("/", len(place.parts) - 1)[-1])

    try:
        with progress_bar("Updating", len(fits), 0, None) as advance:
            for name, fit in fits.items():
                try:
                    found = None if (panel := quotes(name)) is None else carried_on(name, fit, panel, given, refit)
                except InputError as error:
                    keep(name, str(error))
                else:
                    jobs += [found] if isinstance(found, Job) else []
                    keep(name, found if isinstance(found, Estimate) else fit, isinstance(found, Estimate))
                    outcomes[name] = None if panel is None else outcomes[name]
                advance(None)
        with progress_bar("Fitting", len(jobs), 0, None if jobs else False) as advance:

            def deliver(job: Job, ended: Estimate | str) -> None:
                keep(str(job.name), ended)
                advance(None)

            if jobs:
                run_here(shaped(jobs), deliver, None, workers, None)
    finally:
        summary.write(out, [], (lambda _: True) if stages else None)
    return outcomes
