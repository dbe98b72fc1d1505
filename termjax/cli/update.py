"""`termjax update`: new quotes for a saved fit, or for each fit of a batch."""

import argparse
import collections
import functools
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import termjax as tj
from termjax.cli import answers, data_arguments, folders, remembered
from termjax.cli.batch import file_names, resumable
from termjax.cli.credit import by_file
from termjax.cli.model_arguments import NOT_CONVERGED, add_curve, curve_from, saved_fit
from termjax.cli.models import add_own_model, own_classes
from termjax.errors import ChangedCodeWarning, InputError, listing, warn

if TYPE_CHECKING:
    from termjax.analysis.extension import Extension
    from termjax.estimation.discounting import Curve
    from termjax.estimation.record import Estimate
    from termjax.fitting.batch.members import Member

FOLDER = "the folder that fit, premia, policy, credit, batch or stages wrote"


def register(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("update", help="run new quotes through a saved fit, or through each of a batch")
    parser.add_argument("folder", type=Path, metavar="DIR", help=FOLDER)
    data_arguments.add_arguments(parser, "the new quotes, with or without the old; by default read as the fit's were")
    add_curve(parser)
    add = parser.add_argument_group("the update").add_argument
    add("--revise", action="store_true", help="take quotes that differ from the fit's own, which are otherwise refused")
    add("--accept", action="store_true", help="take these files' spikes, slips of units and odd dates, as they are")
    add("--refit", action="store_true", help="also estimate again, starting from the saved estimates")
    add("--given", metavar="DIR", help="the earlier stage, updated; not needed if the files have its new quotes")
    add("--out", type=Path, metavar="DIR", help="save there, and leave the folder as it is")
    add("--workers", type=int, metavar="N", help="for the refits of a batch; by default all the cores")
    add_own_model(parser)
    parser.set_defaults(run=_update)


class _Sender:
    """It gives fits the command's quotes. Files are read once for all the fits that read them alike."""

    def __init__(self, arguments: argparse.Namespace, request: answers.Request | None = None) -> None:
        self._arguments, self._request = arguments, request
        self.given = saved_fit(arguments, arguments.given) if arguments.given else None
        self._read: dict[object, tj.Panel | InputError] = {}
        self._curves: dict[object, Curve] = {None: curve_from(arguments)}

    def quotes(self, fit: "Estimate", files: list[str]) -> "tj.Panel | None":
        """None if the files have no series of the fit's, or of its earlier stages'."""
        from termjax.data.meaning import timing_as_json
        from termjax.estimation.record import stages_of
        from termjax.instruments import is_published
        from termjax.instruments.bonds import lineage_of
        from termjax.instruments.instrument import is_forward_swap

        own = [one for stage in stages_of(fit) for one in stage.panel.instruments]
        chosen = "instruments" in fit._reading and tuple(own)
        timing = timing_as_json([one.name for one in own if is_published(one)], fit.panel._meanings)
        kinds = frozenset(one.name if is_forward_swap(one) else one.kind for one in own)
        key = *files, repr([fit._reading, timing]), fit.model.reads, kinds, chosen
        if key not in self._read:
            choices = answers.reading(self._request.name, fit.panel.names) if self._request else {}
            try:
                self._read[key] = remembered.new_quotes(self._arguments, files, fit, **choices)
            except InputError as error:  # kept too, so that a bad file is read once
                self._read[key] = error
        if isinstance(panel := self._read[key], InputError):
            raise panel
        has_successors = (set(map(lineage_of, own)) & set(map(lineage_of, panel.instruments))) - {None}
        return panel if has_successors or {one.name for one in own} & set(panel.names) else None

    def _curve(self, fit: "Estimate", panel: "tj.Panel") -> "Curve":
        """The command's; or if nothing else brings one, that of the files which the fit had."""
        from termjax.instruments.known_curves import is_on_curve

        if fit.panel.curve is None or self.given or any(map(is_on_curve, panel.instruments)):
            return self._curves[None]
        arguments = remembered.for_curve(self._arguments, fit._reading)
        if not all(map(os.path.exists, arguments.curve or [""])):
            return self._curves[None]
        if (key := repr([arguments.curve, arguments.units, arguments.conventions])) not in self._curves:
            self._curves[key] = curve_from(arguments)
        return self._curves[key]

    def send(self, fit: "Estimate", panel: "tj.Panel", common: "Estimate | None" = None) -> "Extension":
        """`common` is the fit of the issuers' index, once that has been carried on."""
        from termjax.analysis.extension import updated
        from termjax.data.merging import Rules

        arguments = self._arguments
        resamples = remembered.resamples(arguments, fit._reading)
        rules = Rules(arguments.revise, arguments.accept, resamples, own_rows=not self._request, empty_rows=False)
        if common is not None:
            return updated(fit, panel, common, None, rules)
        return updated(fit, panel, self.given, self._curve(fit, panel), rules, arguments.refit)

    def for_issuers(self, fits: Mapping[str, "Estimate"]) -> tuple[dict[str, "tj.Panel"], "Curve"]:
        """The new quotes of each issuer that has some, and what they are to be discounted with."""
        from termjax.data.credit_index import by_issuer
        from termjax.fitting.premia.bonds import without_last_months
        from termjax.instruments.known_curves import is_on_curve

        arguments, first = self._arguments, next(iter(fits.values()))
        panel = by_file(arguments.files, lambda files: remembered.new_quotes(arguments, files, first), always=True)
        new = dict[str, tj.Panel]()
        for name, quotes in by_issuer(panel).items():
            if name is not None and name in fits:
                own, known = quotes._named_as(fits[name].panel.instruments), fits[name].panel.names
                if series := [one for one in own.instruments if one.name in known or isinstance(one, tj.Bond)]:
                    new[name] = without_last_months(own.select(instruments=series))
        if not new:
            raise InputError(
                f"The files have no series of these issuers, such as {first.panel.names[0]}. See `termjax read`."
            )
        riskless = list(filter(is_on_curve, panel.instruments)) if first.panel.curve is not None else []
        return new, self.given or self._curve(first, panel) or (
            panel.select(instruments=riskless) if riskless else None
        )


def _update_issuers(arguments: argparse.Namespace, request: answers.Request, root: "tj.Fit", out: Path) -> int:
    """A folder of `credit` with many issuers."""
    from termjax.fitting.credit import later
    from termjax.fitting.credit.result import Asked, of_fits, saved_fits

    asked, sender = Asked(**request.choices), _Sender(arguments, request)
    saved = saved_fits(request.folder, root, asked)[1]
    common, fits, outcomes = later.carried_on(root, saved, *sender.for_issuers(saved), sender.send)
    done = {name: found for name, found in outcomes.items() if not isinstance(found, str)}
    failures = {name: cause for name, cause in outcomes.items() if isinstance(cause, str)}
    if not done:
        raise InputError("No issuer was updated. {}: {}".format(*next(iter(failures.items()))))
    changes = {name: str(found.change) for name, found in done.items()}
    changes |= {name: f"left as it was. {cause}" for name, cause in failures.items()}
    for text, names in _names_by_text({name: [changes.get(name, "not in these files")] for name in fits}).items():
        print(f"{listing(names, 4)}: {text}", file=sys.stderr)
    for text, names in _names_by_text({name: found.warnings for name, found in done.items()}).items():
        warn(f"{listing(names, 4)}: {text}")
    is_same = all(found.fit is saved[name] for name, found in done.items()) and len(common.panel) == len(root.panel)
    if is_same and not arguments.refit and arguments.out is None:
        return NOT_CONVERGED * bool(failures)
    index, fits = later.estimated_again(common, fits, arguments.workers) if arguments.refit else (common, fits)
    status = answers.delivered(of_fits(index, fits, asked, None, None), request.name, out)
    return NOT_CONVERGED if failures else status


def _names_by_text(texts: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    names = collections.defaultdict(list)
    for name, own in texts.items():
        for text in own:
            names[text].append(name)
    return names


def _update_one(arguments: argparse.Namespace, folder: Path) -> int:
    from termjax.fitting import storage
    from termjax.fitting.answers import require_room
    from termjax.fitting.batch.members import job_to_refit, membership, refitted
    from termjax.fitting.credit.later import estimated_again
    from termjax.fitting.premia import premia as of_premia
    from termjax.fitting.result import as_fit

    fit, out, request = saved_fit(arguments, folder), arguments.out or folder, answers.Request.of(folder)
    storage.require_room(out, fit.given)
    if request:
        require_room(out)
    if request and request.is_of_many:
        return _update_issuers(arguments, request, fit, out)
    sender = _Sender(arguments, request)
    if (panel := sender.quotes(fit, arguments.files)) is None:
        raise InputError(f"The files have none of the fit's series, such as {fit.panel.names[0]}. See `termjax read`.")
    found = sender.send(fit, request.chosen(fit, panel) if request else panel)
    for text in found.warnings:
        warn(text)
    job = job_to_refit("", found.fit, sender.given is not None) if arguments.refit else None
    print(f"{found.change}{', estimated again' * bool(job)}, after {fit.panel.dates[-1]:%Y-%m-%d}.", file=sys.stderr)
    if found.fit is fit and not job and arguments.out is None:
        return 0
    latest = as_fit(found.fit)
    if job and request and request.name == "premia":  # whose estimates rest on the month ends alone
        return answers.delivered(of_premia.again(latest, **request.choices), request.name, out)
    if job and request and request.name == "credit":
        latest = estimated_again(None, {"The issuer": latest}, None)[1]["The issuer"]
    elif job:
        given = as_fit(latest.given) if latest.given else None
        again = tj.fit(job.model, job.panel, given=given, start=job.start, **vars(job.options))
        latest = as_fit(refitted(latest, again))
    if request:
        return answers.delivered(request.answer(latest), request.name, out)
    if out.resolve() != folder.resolve():
        return folders.print_and_save(latest, out)
    folders.withdraw_comparisons(out)
    return folders.print_and_save(latest, out, **membership(folder))


def _files_for(arguments: argparse.Namespace, fits: Mapping[str, "Estimate"]) -> dict[str, list[str]]:
    """A file that bears a fit's name is its alone, and any other is everyone's.

    But fits of the same series, such as DE's yields and FR's, can be told apart only by a file's name.
    """
    files = list(dict.fromkeys(arguments.files))
    stems = dict(zip(files, file_names(files), strict=True))
    own = {name: [file for file in files if f"{name}.".startswith(f"{stems[file]}.")] for name in fits}
    shared = [file for file in files if not any(file in theirs for theirs in own.values())]
    alike = collections.Counter(frozenset(fit.panel.names) for fit in fits.values())
    found = {}
    for name, fit in fits.items():
        if own[name]:  # it needs the others only for its earlier stage
            found[name] = own[name] + (shared if fit.given else [])
        else:
            found[name] = shared if alike[frozenset(fit.panel.names)] == 1 else []
    return found


def _sent_with_index(fits: Mapping[str, "Estimate"], sender: _Sender) -> "dict[str, Extension | str] | None":
    """For stages that rest on their issuers' index, which no file has. None for any others."""
    from termjax.analysis import news
    from termjax.analysis.credit import issuers_in
    from termjax.analysis.extension import Extension
    from termjax.data.credit_index import is_index
    from termjax.fitting.credit.later import carried_on

    keys = {str(issuers_in(fit)[0]): name for name, fit in fits.items() if fit.given and is_index(fit.given.panel)}
    if not keys or (first := next((name for name, fit in fits.items() if is_index(fit.panel)), None)) is None:
        return None
    saved = {issuer: fits[name] for issuer, name in keys.items()}
    common, later, outcomes = carried_on(fits[first], saved, *sender.for_issuers(saved), sender.send)
    found = {
        keys[name]: own if isinstance(own, str) else own._replace(fit=later[name]) for name, own in outcomes.items()
    }
    return found | {first: Extension(common, news.Change(dates=len(common.panel) - len(fits[first].panel)))}


def _update_many(arguments: argparse.Namespace, members: "dict[str, Member]") -> int:
    from termjax.fitting import folder, machine
    from termjax.fitting.batch import summary
    from termjax.fitting.batch.members import update_all
    from termjax.modelling.capabilities import SingleName

    out, fits = arguments.out or arguments.folder, {k: v.fit for k, v in members.items() if not isinstance(v.fit, str)}
    machine.require_resources(None, arguments.workers, None)
    summary.require_room(out)
    sender, files = _Sender(arguments), _files_for(arguments, fits)

    on_index = _sent_with_index(fits, sender)

    def send(name: str) -> "Extension | None":
        if on_index is not None:
            if isinstance(found := on_index.get(name), str):
                raise InputError(found)
            return found
        panel = sender.quotes(fits[name], files[name]) if files[name] else None
        return None if panel is None else sender.send(fits[name], panel)

    with resumable(out), folder.changing(out):
        before = functools.partial(folders.withdraw_stage_tables, out)
        options = arguments.refit, sender.given is not None, arguments.workers
        outcomes = update_all(arguments.folder, members, send, out, before, *options)
        done = {name: found for name, found in outcomes.items() if not isinstance(found, str | None)}
        if any(isinstance(found.fit.model, SingleName) for found in done.values()):
            folders.compare_folder(arguments, out)
    failures = {name: cause for name, cause in outcomes.items() if isinstance(cause, str)}
    if not done:
        why = "A file must bear a fit's name, as DE.csv does, or have series that one fit alone has, as IBM:cds_5Y."
        raise InputError(f"No fit was updated. {next((f'{name}: {cause}' for name, cause in failures.items()), why)}")
    for name in outcomes:
        if name in done:
            fit = done[name].fit
            again = "" if fit is fits[name] or fit.extended or not arguments.refit else ", estimated again"
            print(f"{name}: {done[name].change}{again}" + ", not converged" * bool(again and not fit.converged))
        else:
            print(f"{name}: " + (f"left as it was. {failures[name]}" if name in failures else "not in these files"))
    for text, names in _names_by_text({name: found.warnings for name, found in done.items()}).items():
        warn(f"{listing(names, 4)}: {text}")
    print(f"\nThe table of all estimates is {out / summary.SUMMARY}.", file=sys.stderr)
    return NOT_CONVERGED if failures or not all(found.fit.converged for found in done.values()) else 0


def _update(arguments: argparse.Namespace) -> int:
    from termjax.fitting.batch.members import members_of

    folder = folders.folder_of(arguments.folder)
    # The update itself refuses a model whose code has changed, unless it is to be estimated again.
    warnings.simplefilter("ignore", ChangedCodeWarning)
    with folders.alone_in(arguments.out or folder):
        if arguments.out is None:
            folders.restore(arguments, folder)
        members = members_of(arguments.folder, own_classes(arguments).values())
        return _update_one(arguments, folder) if members is None else _update_many(arguments, members)
