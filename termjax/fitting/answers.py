"""A folder that holds a command's answer beside its fit: a table, a page, and the request that makes both again."""

from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from termjax import disk
from termjax.estimation.record import Estimate
from termjax.fitting import storage
from termjax.fitting.folder import changing
from termjax.reporting.export import to_csv
from termjax.reporting.stamp import PAGE, require_page


def require_room(path: Path) -> None:
    """Refuse, before any long work, a folder that an answer could not be saved in."""
    storage.require_room(path)
    require_page(path / PAGE)


def save(
    path: Path,
    name: str,
    request: Mapping[str, object],
    fit: Estimate,
    table: pd.DataFrame,
    report: Callable[[Path], None],
) -> None:
    """`name` is one of `storage.ANSWERS`, and `report` writes the page."""
    require_room(path)
    content = str(to_csv(table)).encode()
    with changing(path):
        storage.save(fit, path, **{name: dict(request)})
        disk.write({path / storage.ANSWERS[name]: content})
        report(path / PAGE)
