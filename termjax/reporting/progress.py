"""A line that shows long work going on."""

import contextlib
import sys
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
