"""The page that compares a batch's names, and each issuer's table of credit risk beside its saved fit."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from termjax import disk
from termjax.analysis.credit import is_of_one_name
from termjax.analysis.inference import Covariance
from termjax.errors import InputError
from termjax.estimation.record import Estimate
from termjax.progress import progress_bar
from termjax.reporting import credit
from termjax.reporting.export import to_csv


def save_credit_risk(table: pd.DataFrame, folder: Path) -> None:
    disk.write({folder / credit.TABLE: str(to_csv(credit.flattened(table))).encode()})


def compare(
    outcomes: Mapping[str, Estimate | str],
    path: Path,
    tables: Path | None = None,
    covariance: Covariance = None,
    progress: bool | None = None,
    folders: Mapping[str, Path] | None = None,
) -> None:
    """An outcome that is text is why there is no fit. With `folders`, each name's table is saved in its own."""
    from termjax.reporting import batch_page, report  # matplotlib is slow to import

    fits = {name: one for name, one in outcomes.items() if not isinstance(one, str)}
    failures = {name: one for name, one in outcomes.items() if isinstance(one, str)}
    if not fits:
        raise InputError("This batch has no fit to report on. Its table gives each cause.")
    report.prepare_places(path, tables)
    issuers, risks = {name: fit for name, fit in fits.items() if is_of_one_name(fit)}, {}
    with progress_bar("Default probabilities", len(issuers), 0, progress if issuers else False) as advance:
        for name, fit in issuers.items():
            try:
                risks[name] = credit.with_bands(fit, covariance)
            except InputError as error:
                failures[name] = f"It has no default probabilities. {error}"
            if folders is not None and name in risks:
                save_credit_risk(risks[name], folders[name])
            advance(None if name in risks else "failed")
    batch_page.write(fits, risks, failures, path, tables)
