"""The files that commands make from a saved fit, and how they are restored after a kill."""

import argparse
import contextlib
import os
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path

import termjax as tj
from termjax import disk
from termjax.cli.answers import Request
from termjax.cli.model_arguments import NOT_CONVERGED, saved_fit
from termjax.cli.models import own_classes
from termjax.errors import InputError, warn
from termjax.flags import attributed
from termjax.progress import progress_line

STAGE_TABLES = {
    "spread_shares.csv": "Average spread, and each group of factors' part in it",
    "quote_shares.csv": "Percent of the variance of the quotes' changes",
    "stage_errors.csv": "Mean absolute pricing error after each stage",
    "fraction_explained.csv": "Percent of the riskless error that is explained",
}


def folder_of(path: Path) -> Path:
    """A fit may be named by its fit.json."""
    return path.parent if path.is_file() else path


def withdraw_stage_tables(out: Path) -> None:
    for remark in [remark for name in STAGE_TABLES for remark in disk.withdraw(out / name)]:
        warn(remark)


def save_credit_risk(fit: "tj.Fit | tj.Posterior", out: Path) -> str:
    """For a fit of one name. Returns the last date's figures, to print."""
    from termjax.analysis.credit import is_of_one_name
    from termjax.fitting.batch import compare
    from termjax.reporting import credit

    if not is_of_one_name(fit):
        return ""
    try:
        with progress_line("Default probabilities", None):
            compare.save_credit_risk(table := credit.with_bands(fit), out)
    except InputError as error:
        warn(f"There are no default probabilities. {error}")
        return ""
    caption, rows = credit.latest(fit, table)
    return (
        f"\n{textwrap.fill(caption, 120)}\n{credit.as_text(rows)}\nEvery date's figures are in {out / credit.TABLE}.\n"
    )


def warn_if_of_many(path: Path) -> None:
    """For a command that takes the folder's own fit."""
    if (request := Request.of(place := folder_of(path))) and request.is_of_many:
        warn(f"The fit in {place} is that of the issuers' index. Each issuer's own is a folder in {place / 'own'}.")


def save_posterior_table(posterior: "tj.Posterior", place: Path) -> str:
    """The folder's own table by date, if it has one, with the posterior's bands. Returns what to print."""
    from termjax.fitting.storage import ANSWERS, POSTERIOR

    if not (request := Request.of(place)):
        return save_credit_risk(posterior, place / POSTERIOR)
    if request.is_of_many:  # the posterior is of their index alone
        return ""
    with progress_line("Bands by date", None):
        path = place / POSTERIOR / ANSWERS[request.name]
        disk.write({path: str(tj.to_csv(request.answer(posterior).table)).encode()})
    return f"\nThe posterior's bands by date are in {path}.\n"


def _summarise(place: Path) -> None:
    from termjax.fitting.batch import members, summary

    for root in members.batches_around(place):
        summary.refresh(root)


def withdraw_comparisons(place: Path) -> None:
    """What sets this fit beside the others of its batch, before it changes."""
    from termjax.fitting.batch import members, summary

    for root in members.batches_around(place):
        summary.withdraw_page(root)
        withdraw_stage_tables(root)


@contextlib.contextmanager
def alone_in(place: Path, patience: float | None = None) -> Iterator[None]:
    """Of two updates at once, the later would save a fit without the earlier's quotes.

    The folders of its batch come first, as they do in an update of the whole batch.
    """
    from termjax.fitting.batch import members, store, summary

    is_ours = store.holds_fit(place) or (place / summary.SUMMARY).is_file()
    with contextlib.ExitStack() as held:
        for folder in [*members.batches_around(place), place] if is_ours else []:
            if os.access(folder, os.W_OK):
                held.enter_context(disk.locked(folder, patience))
        yield


def print_and_save(fit: "tj.Fit", out: Path, **membership: object) -> int:
    """A fit with a `membership` stays one of its batch."""
    from termjax.fitting import folder, storage
    from termjax.reporting.stamp import PAGE

    reported = (page := out / PAGE).exists()
    with folder.changing(out):
        try:
            print(fit.summary(), flush=True)  # first, since the disk may be full
        finally:  # and whatever became of the printing
            storage.save(fit, out, **membership)
        if membership:
            _summarise(out)
        print(save_credit_risk(fit, out), end="", flush=True)
    print(f"\nSaved in {out}" + ("" if fit.converged else f", but {attributed(fit.status)}."), file=sys.stderr)
    if reported and not page.exists():
        print(f"The earlier fit's {PAGE} went with it. `termjax report` writes the new one.", file=sys.stderr)
    return 0 if fit.converged else NOT_CONVERGED


def compare_folder(
    arguments: argparse.Namespace,
    folder: Path,
    page: Path | None = None,
    tables: Path | None = None,
    covariance: str | None = None,
    progress: bool | None = None,
) -> Path:
    """Write the page on every fit in a batch's folder, whichever run saved it, and return its path."""
    from termjax.fitting.batch import compare, summary
    from termjax.fitting.batch.members import members_of
    from termjax.reporting.stamp import PAGE

    members = members_of(folder, own_classes(arguments).values()) or {}
    outcomes = {name: one.fit for name, one in members.items()} | summary.failures_in(folder)
    folders = None if page else {name: folder / one.place for name, one in members.items()}
    compare.compare(outcomes, page or folder / PAGE, tables, covariance, progress, folders)
    return page or folder / PAGE


def _restore_one(arguments: argparse.Namespace, place: Path) -> None:
    from termjax.fitting import folder, storage

    folder.complete(place / storage.INDEX)
    fit = saved_fit(arguments, place)
    if request := Request.of(place):
        request.answer(fit).save(place)
    else:
        save_credit_risk(fit, place)
    _summarise(place)


def _restore_many(arguments: argparse.Namespace, root: Path, places: list[Path]) -> None:
    from termjax.fitting import folder, storage
    from termjax.fitting.batch import summary
    from termjax.fitting.batch.members import members_of
    from termjax.modelling.capabilities import SingleName

    for place in places:
        folder.complete(place / storage.INDEX)
    summary.refresh(root)
    fits = [one.fit for one in (members_of(root, own_classes(arguments).values()) or {}).values()]
    if any(isinstance(getattr(fit, "model", None), SingleName) for fit in fits):
        compare_folder(arguments, root)


def restore(arguments: argparse.Namespace, path: Path) -> None:
    """Finish what a killed command left undone. A folder that is read-only, or being written, is left as it is."""
    from termjax.fitting import folder, storage
    from termjax.fitting.batch import store, summary
    from termjax.reporting.stamp import PAGE

    root = folder_of(path)
    is_one = store.holds_fit(root)
    places = [root] if is_one else [root / place for place in summary.places_in(root).values()]
    request = Request.of(root)
    lacks = request and not ((root / storage.ANSWERS[request.name]).exists() and (root / PAGE).exists())
    if not (places and os.access(root, os.W_OK) and (lacks or any(map(folder.is_unfinished, {root, *places})))):
        return
    with contextlib.suppress(TimeoutError), alone_in(root, patience=0), folder.changing(root):
        if is_one:
            _restore_one(arguments, root)
        else:
            _restore_many(arguments, root, places)
        for place in places:
            folder.finished(place)
        warn(f"An earlier command left {root} unfinished. Its files now agree with what it had saved.")
