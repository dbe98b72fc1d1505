"""The saved fits in a folder, be it one fit's, a batch's or a sequence of stages'; and carrying them to later dates."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from termjax.analysis import news
from termjax.analysis.distributions import not_reproduced
from termjax.analysis.extension import Extension, with_record
from termjax.errors import InputError
from termjax.estimation.objective import starting_values
from termjax.estimation.record import Estimate, stages_of
from termjax.fitting import storage
from termjax.fitting.batch import summary
from termjax.fitting.batch.jobs import Job, shaped
from termjax.fitting.batch.local import run_here
from termjax.fitting.result import Fit, load_fit
from termjax.modelling.files import read_json
from termjax.progress import progress_bar

_UPDATED = "updated"  # in place of a request's digest, so that a batch that is run again does not take it for its own


class Member(NamedTuple):
    """`place` is the fit's folder, within the one that was named. A `fit` that cannot be opened is the cause."""

    place: Path
    fit: Fit | str


def members_of(root: Path, classes: Collection[type] = ()) -> dict[str, Member] | None:
    """Each fit that a batch or a sequence has saved there, by name. None if the folder is a single fit's."""
    if root.is_file() or (root / storage.INDEX).exists() or not (places := summary.places_in(root)):
        return None
    found = {}
    for name, place in places.items():
        try:
            found[name] = Member(place, load_fit(root / place, classes=classes))
        except InputError as error:
            found[name] = Member(place, str(error))
    return found


def batches_around(place: Path) -> list[Path]:
    """The folders whose summary has a row for the fit there: that of any stages, and then that of its batch."""
    place = place.resolve()
    return [root for root in place.parents[:2][::-1] if summary.holds(root, place)]


def membership(place: Path) -> dict[str, object]:
    """For `storage.save`: what keeps the fit in this folder one of its batch, if it is, once it has been updated."""
    index = read_json(place / storage.INDEX)
    if "request" not in index and not batches_around(place):
        return {}
    return {"request": _UPDATED} | ({"name": index["name"]} if "name" in index else {})


def job_to_refit(name: str, fit: Estimate, is_given_anew: bool) -> Job | None:
    """The job that estimates it again, from its own estimates. None if that could change nothing."""
    if not (fit.extended or is_given_anew or not_reproduced(fit)):
        return None
    options = dataclasses.replace(fit.options, starts=1)
    return Job(name, fit.model, fit.panel, options, fit.given, starting_values(fit))


def refitted(old: Estimate, new: Estimate) -> Estimate:
    """With what the old fit remembered."""
    new = dataclasses.replace(new, _reading=old._reading)
    arrivals = old._arrivals.after_refit(new.panel) if old._arrivals else None
    return with_record(new, arrivals, news.on_record(new.panel, arrivals)) if arrivals else new


def are_stages(fits: Mapping[str, Estimate]) -> bool:
    """Whether any of them rests on another."""
    own = {tuple(fit.model.entry_names()) for fit in fits.values()}
    return any(tuple(stage.model.entry_names()) in own for fit in fits.values() for stage in stages_of(fit.given))


def update_all(
    root: Path,
    members: Mapping[str, Member],
    send: Callable[[str], Extension | None],
    out: Path,
    before: Callable[[], None],
    refit: bool,
    is_given: bool,
    workers: int | None,
) -> dict[str, Extension | str | None]:
    """Save in `out` each of the `root`'s members as it changes, and then the summary.

    Each name gets its fit as it now is; or why it stays as it was; or None if there is nothing to `send` it.

    Args:
        before: called before any fit changes.
        is_given: whether an earlier stage is among what is sent.
    """
    fits = {name: one.fit for name, one in members.items() if not isinstance(one.fit, str)}
    share_curve = all(fit.model.takes_curve for fit in fits.values())  # which a given fit of rates then supplies
    if (stages := are_stages(fits)) and (refit or (is_given and not share_curve)):
        raise InputError(
            "These fits rest on each other. Leave out `--refit` and `--given`, or run `termjax stages` again."
        )
    outcomes: dict[str, Extension | str | None] = {
        k: v.fit if isinstance(v.fit, str) else None for k, v in members.items()
    }
    jobs = []

    def save(name: str, fit: Estimate) -> None:
        if fit is not fits[name] or out.resolve() != root.resolve():
            place = members[name].place
            summary.withdraw_page(out)
            before()
            storage.save(fit, out / place, request=_UPDATED, name=name.split("/", len(place.parts) - 1)[-1])

    def deliver(job: Job, ended: Estimate | str) -> None:
        name = str(job.name)
        found = outcomes[name]
        assert isinstance(found, Extension)
        outcome = outcomes[name] = ended if isinstance(ended, str) else found._replace(fit=refitted(found.fit, ended))
        save(name, fits[name] if isinstance(outcome, str) else outcome.fit)
        advance(None)

    try:
        with progress_bar("Updating", len(fits), 0, None) as advance:
            for name, fit in fits.items():
                try:
                    outcomes[name] = send(name)
                except InputError as error:
                    outcomes[name] = str(error)
                if not isinstance(found := outcomes[name], Extension):
                    save(name, fit)
                elif job := job_to_refit(name, found.fit, is_given) if refit else None:
                    jobs.append(job)
                else:
                    save(name, found.fit)
                advance(None)
        with progress_bar("Fitting", len(jobs), 0, None if jobs else False) as advance:
            if jobs:
                run_here(shaped(jobs), deliver, None, workers, None)
    finally:
        summary.refresh(out, stages)
    return outcomes
