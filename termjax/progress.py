"""A line, or a bar, that shows long work going on."""

import collections
import contextlib
import sys
import threading
from collections.abc import Callable, Iterator


def wanted(show: bool | None) -> bool:
    """By default progress is shown only to a person: on a terminal, or in a notebook."""
    return (sys.stderr.isatty() or "ipykernel" in sys.modules) if show is None else show


@contextlib.contextmanager
def progress_line(title: str, show: bool | None) -> Iterator[Callable[[str], None]]:
    """Yields the function that sets the line's text. A thread keeps it moving while XLA compiles."""
    if not wanted(show):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(title, total=None)
        yield lambda text: progress.update(task, description=f"{title}: {text}")


@contextlib.contextmanager
def progress_bar(title: str, total: int, done: int, show: bool | None) -> Iterator[Callable[[str | None], None]]:
    """Yields the function that counts one more item done, under a remark if it has one. Any thread may call it.

    Where a bar cannot be redrawn, as in a log file, there is a line for each twentieth of the work instead.
    """
    if not wanted(show):
        yield lambda _: None
        return
    from rich import progress as bars
    from rich.console import Console

    console, lock = Console(stderr=True), threading.Lock()
    live, remarks = console.is_terminal or console.is_jupyter, collections.Counter[str]()
    columns = bars.SpinnerColumn(), title, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn()
    left = bars.TimeRemainingColumn(), "{task.description}"
    with bars.Progress(
        *columns, *left, console=console, transient=True, redirect_stdout=False, disable=not live
    ) as bar:
        task = bar.add_task("", total=total, completed=done)

        def advance(remark: str | None) -> None:
            nonlocal done
            with lock:
                done += 1
                remarks.update([remark] if remark else [])
                counts = [f"{count} {text}" for text, count in remarks.items()]
                bar.update(task, advance=1, description=", ".join(counts))
                if not live and 20 * done // total > 20 * (done - 1) // total:
                    print(", ".join([f"{title}: {done} of {total}", *counts]), file=sys.stderr, flush=True)

        yield advance
