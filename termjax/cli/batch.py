"""`termjax batch`."""

import argparse
import collections
import contextlib
import signal
import sys
import textwrap
import threading
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import termjax as tj
from termjax.cli.data_arguments import each_swaption_once, narrowed, read_files, warn_of_faults
from termjax.cli.folders import compare_folder
from termjax.cli.model_arguments import NOT_CONVERGED, add_curve, add_fit_command, curve_from, fit_arguments
from termjax.cli.remembered import reading_of
from termjax.errors import InputError, counted, listing

_MOST_LINES = 60


def register(commands: Any) -> None:
    about = "one fit for each file or issuer, on every core or on a cluster"
    files = "CSV, TSV, Excel or Parquet; each gives one fit, or one for each issuer that it names"
    parser = add_fit_command(commands, "batch", about, "for DIR/NAME/ and DIR/summary.csv; run again to resume", files)
    add_curve(parser)
    add = parser.add_argument_group("the batch").add_argument
    add("--by", choices=["file", "issuer"], help="file: never split one; issuer: join the files first, then split")
    add("--strategy", choices=["threads", "processes", "vmap"], help="by default, what suits the machine")
    add("--workers", type=int, metavar="N", help="threads, processes or devices; by default all the cores or devices")
    add("--memory", type=float, metavar="GB", help="for the searches under way; by default half of what there is")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://HOST:8786, whose workers do the fits")
    parser.set_defaults(run=run)


def file_names(files: Sequence[str]) -> list[str]:
    """Each file's stem, or as much of its path as tells it from the others."""
    stems = collections.Counter(Path(file).stem for file in files)
    names = collections.Counter(Path(file).name for file in files)
    return [
        Path(file).stem if stems[Path(file).stem] == 1 else Path(file).name if names[Path(file).name] == 1 else file
        for file in files
    ]


def selected(panel: "tj.Panel", wanted: Sequence[str] | None) -> list[str]:
    """A name without an issuer, such as cds_5Y, chooses that instrument of every issuer."""
    if not wanted:
        return panel.names
    chosen = []
    for text in wanted:
        spellings = {text}
        with contextlib.suppress(InputError):  # a bond's name has no tenor
            spellings.update(panel._of_kind(text) or [tj.Instrument.parse(text).name])
        chosen += [name for name in panel.names if {name, name.rpartition(":")[2]} & spellings]
    return list(dict.fromkeys(chosen))


def _split(panel: "tj.Panel", arguments: argparse.Namespace, earlier: Collection[str]) -> dict[str | None, list[str]]:
    """The series by issuer. Those with no issuer go to all, unless the earlier stage has used them."""
    issuer_of = {one.name: one.issuer for one in panel.instruments}
    names = selected(panel, arguments.instruments)
    if not names:
        raise InputError(f"It has none of {listing(arguments.instruments)}. It has {listing(panel.names)}.")
    issuers = dict.fromkeys(issuer_of[name] for name in names if issuer_of[name])
    if arguments.by == "issuer" and not issuers:
        raise InputError("No series names an issuer, as IBM:cds_5Y does. Leave out --by for one fit a file.")
    if arguments.by == "file" or not issuers:
        return {None: names}
    new = [name for name in names if issuer_of[name] or name not in earlier]
    return {issuer: [name for name in new if issuer_of[name] in (issuer, None)] for issuer in issuers}


def _panels(
    arguments: argparse.Namespace, earlier: Collection[str], kinds: Sequence[str]
) -> dict[str, "tj.Panel | Exception"]:
    """Each panel by name, or the error that stands in its place."""
    files = list(dict.fromkeys(arguments.files))
    apart = {name: [file] for name, file in zip(file_names(files), files, strict=True)}
    sources = {"files": files} if arguments.by == "issuer" else apart
    found: list[tuple[str, str | None, tj.Panel | Exception]] = []
    for source, paths in sources.items():
        try:
            whole = read_files(arguments, paths, requests=kinds)
            parts = _split(whole, arguments, earlier)
        except (InputError, OSError) as error:
            found.append((source, None, InputError(str(error))))
            continue
        for issuer, names in parts.items():
            try:
                panel = narrowed(arguments, whole.select(instruments=names), None)
                found.append((source, issuer, each_swaption_once(arguments, panel) if "blackvol" in kinds else panel))
            except InputError as error:
                found.append((source, issuer, error))
    counts = collections.Counter(issuer or source for source, issuer, _ in found)
    return {
        f"{source}.{issuer}" if issuer and counts[issuer] > 1 else issuer or source: panel
        for source, issuer, panel in found
    }


def _question(panels: dict[str, "tj.Panel | Exception"]) -> None:
    """Stop if nothing could be read, and otherwise say once what is amiss in the quotes."""
    import pandas as pd

    tables = {name: panel.quality() for name, panel in panels.items() if not isinstance(panel, Exception)}
    if not tables:
        raise InputError(str(next(iter(panels.values()))))
    by_series = [
        table.rename(lambda one, name=name: one if ":" in one else f"{name} {one}") for name, table in tables.items()
    ]
    warn_of_faults(pd.concat(by_series))


@contextlib.contextmanager
def resumable(out: Path) -> Iterator[None]:
    """A job scheduler sends SIGTERM at its time limit, which should leave the folder as Ctrl-C does."""
    with contextlib.ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            undo.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        try:
            yield
        except KeyboardInterrupt:
            print(f"The finished fits are in {out}. Run the same command to resume.", file=sys.stderr)
            raise


def failed_checks(batch: Any) -> list[str]:
    from termjax.analysis import checks

    return [f"{code} {text}" for code, text in checks.failed_checks(batch).items()]


def _printed(batch: Any) -> str:
    """The estimates, the checks, the notes that most fits share, and the status of each fit that did not converge."""
    table = batch.table
    shown = table[["converged", "loglik", "dates"]].join(batch.estimates).join(table["checks"])
    formats = {"loglik": "{:.3f}".format}
    shown = shown.rename_axis(index=None, columns=table.index.name)  # on the headers' line
    rows = shown.to_string(formatters=formats, float_format="{:.4g}".format, na_rep="", max_rows=_MOST_LINES)
    lines = []
    loose = collections.Counter(path for text in table["not_identified"] for path in text.split(", ") if path)
    if loose:
        counts = listing(f"{path} ({count})" for path, count in loose.most_common())
        lines.append(
            f"Not identified by the data, with the number of fits: {counts}. Hold some with --fix, or add tenors."
        )
    lines += failed_checks(batch)
    notes = collections.Counter(note for fit in batch.values() for note in fit.notes)
    lines += [
        f"In {count} of {counted(len(batch), 'fit')}: {note}" for note, count in notes.items() if 2 * count > len(batch)
    ]
    lines += [f"{name}: {status}" for name, status in table.loc[~table["converged"], "status"].items()]
    wrapped = (textwrap.fill(line, 120, subsequent_indent="  ", break_on_hyphens=False) for line in lines)
    return "\n".join([rows, "", *wrapped]).rstrip()


def run(arguments: argparse.Namespace) -> int:
    model, keywords = fit_arguments(arguments)
    from termjax.reporting.stamp import PAGE, require_page

    summary = arguments.out / "summary.csv"
    panels: Any = _panels(arguments, keywords["given"].panel.names if keywords["given"] else (), model.reads)
    _question(panels)
    from termjax.modelling.capabilities import SingleName

    if compared := isinstance(model, SingleName):
        require_page(arguments.out / PAGE)
    keywords |= {name: getattr(arguments, name) for name in ("out", "strategy", "workers", "memory")}
    keywords |= {"curve": curve_from(arguments), "_reading": reading_of(arguments)}
    with resumable(arguments.out):
        batch = tj.fit_many(model, panels, client=arguments.scheduler, progress=True, **keywords)
    if not batch:
        name, why = next(iter(batch.failures.items()))
        raise InputError(f"No panel could be fitted. {name}: {why} Each cause is in {summary}.")
    print(_printed(batch), flush=True)
    if compared:
        page = compare_folder(arguments, arguments.out, progress=True)
        print(f"\n{page} compares the names, and each one's folder has its credit_risk.csv.", file=sys.stderr)
    where = f" They ran on {batch._place}." * bool(batch._place)
    print(f"\n{batch._counts()}.{where} The table of all estimates is {summary}.", file=sys.stderr)
    return 0 if batch.table["converged"].all() else NOT_CONVERGED
