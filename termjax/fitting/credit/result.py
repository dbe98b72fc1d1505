"""`CreditRisk`, and the folder that it writes.

The folder's own fit is the issuer's. For many it is that of their index, and each issuer's is in own/NAME.
"""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import pandas as pd

from termjax import disk
from termjax.analysis.credit import Ratios, actual_ratio, issuers_in, require_one_source
from termjax.analysis.inference import Covariance
from termjax.analysis.joint_default import JointDefault, chosen_fits, joint_default
from termjax.analysis.posterior.draws import in_parallel
from termjax.data.panel import Date
from termjax.errors import InputError, TermjaxWarning, counted
from termjax.fitting import answers, storage
from termjax.fitting.batch.store import folder_names
from termjax.fitting.credit import remarks
from termjax.fitting.credit.scenarios import JointScenarios, joint_scenarios
from termjax.fitting.folder import changing
from termjax.fitting.result import Fit, load_fit
from termjax.progress import progress_bar, progress_line
from termjax.reporting import credit as tables, joint, posterior_summary, summary
from termjax.reporting.export import to_csv

UNNAMED, MEMBERS = "issuer", "own"


class Asked(NamedTuple):
    """What makes the answer again from the fits. It is saved with them.

    Attributes:
        names: the issuers that have a fit; and `failures`, why each other has none.
        ratios: of each one's risk-neutral intensity to the actual one, if any were asked for.
        default_rates: those that the ratios come from, if they do.
        notes: on the curve.
    """

    names: list[str]
    tenors: list[str] | None
    ratios: dict[str, float]
    default_rates: dict[str, float]
    failures: dict[str, str]
    notes: list[str]

    @classmethod
    def of(
        cls,
        fits: Mapping[str, Fit],
        tenors: list[str] | None,
        intensity_ratio: Ratios,
        default_rate: Ratios,
        failures: dict[str, str],
        notes: Sequence[str],
    ) -> "Asked":
        stated = {name: own for name in fits if (own := require_one_source(name, intensity_ratio, default_rate))}
        if default_rate is None:
            return cls(list(fits), tenors, stated, {}, failures, list(notes))
        ratios = {name: actual_ratio(fit, issuers_in(fit)[0], None, stated[name]) for name, fit in fits.items()}
        return cls(list(fits), tenors, cast(dict[str, float], ratios), stated, failures, list(notes))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CreditRisk(Mapping[str, Fit]):
    """The result of `credit`: a mapping from each issuer to its `Fit`, filtered on every date.

    Attributes:
        table: in decimals, a row for each `date` and `issuer`, with the columns of `analysis.credit_risk`. Beside each
            stand the ends of its 90% band, such as `physical_pd_5Y_lower`.
        issuers: a row an issuer: its dates, its own `factors`, the share of its quotes' variation that is `explained`,
            whether it `converged`, and the `checks` that it fails. For many it also has its `loading`, and the common
            factors' share of its mean hazard, `common_share`, and of its spreads' moves, `common_moves`.
        joint: for many, `analysis.joint_default` on the last date; and otherwise None.
        common: for many, the fit of the common factors to their index; and otherwise None.
        checks: for each check that fails, its code and a text, as in `Fit.checks`.
        notes: what the reader should know, one remark each.
        failures: for each issuer that has no fit, the cause.
    """

    table: pd.DataFrame
    issuers: pd.DataFrame
    joint: JointDefault | None
    common: Fit | None
    checks: dict[str, str]
    notes: tuple[str, ...]
    failures: dict[str, str]
    _fits: dict[str, Fit]
    _risks: dict[str, pd.DataFrame]
    _asked: Asked

    def __getitem__(self, issuer: str) -> Fit:
        if issuer in self.failures:
            raise KeyError(f"{issuer} has no fit: {self.failures[issuer]}")
        return self._fits[issuer]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def _root(self) -> Fit:
        return self.common or next(iter(self.values()))

    def _facts(self) -> dict[str, str]:
        facts = posterior_summary.facts(self._root)
        if self.common is None:
            return facts
        dates, factors = self.common.panel.dates, counted(len(self.common.model.factor_names()), "common factor")
        converged = f"{self.issuers['converged'].sum()} of {len(self) + len(self.failures)} issuers' fits converged"
        data = f"{counted(len(self), 'issuer')} on {len(dates)} dates from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
        return {
            "Model": f"hazard, with {factors}",
            "Data": data,
            "Discounting": facts["Discounting"],
            "Status": converged,
        }

    def summary(self) -> str:
        """The last date's probabilities, with the failed checks and the notes, as text to print."""
        if self.common is None:
            caption, rows = tables.latest(self._root, *self._risks.values())
            shown = [f"{summary.wrapped(caption)}\n{tables.as_text(rows)}"]
        else:
            shown = joint.as_text(self._fits, self._risks, self.issuers, self.joint)
        return summary.framed(self.checks, self._facts(), shown, self.notes)

    def scenarios(
        self,
        paths: int = 10_000,
        steps: int = 12,
        *,
        dt: float | str = "1M",
        issuers: Iterable[str] | str | None = None,
        measure: str = "physical",
        match_curve: bool = False,
        origin: Date | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> JointScenarios:
        """Draw every issuer's factors and time of default together, for the loss distribution of a book.

        Args:
            paths: how many, as in `Fit.scenarios`.
            steps: how many, likewise.
            dt: each step's years, or a tenor.
            issuers: by default all. An issuer's paths do not depend on which others are drawn.
            measure: "physical" or "risk-neutral". With an `intensity_ratio` or a `default_rate`, physical defaults
                come at the actual intensity.
            match_curve: whether to add the shift that gives back each issuer's quotes at the origin.
            origin: start from the last date on or before this; by default the last of all.
            seed: the same seed gives the same paths.
            progress: whether to show progress; by default, on a terminal.

        Returns:
            The `JointScenarios`.

        Raises:
            InputError: when an issuer is unknown or has no recent quote at the origin, and as `Fit.scenarios` does.
        """
        fits = self._fits if issuers is None or len(self) == 1 else chosen_fits(self._fits, issuers)
        options = measure, match_curve, origin, seed, progress
        return joint_scenarios(fits, self._asked.ratios, issuers is None, paths, steps, dt, *options)

    def _report(self, path: Path, covariance: Covariance, folder: Path | None, progress: bool | None = None) -> None:
        with progress_line("Writing the report", progress) as show:
            from termjax.reporting import credit_page, report  # matplotlib is slow to import

            report.prepare_places(path, folder)
            page = report.of_fit(self._root, covariance, show, credit_page.SECTIONS)
            page = page._replace(checks=self.checks, notes=self.notes, facts=self._facts())
            credit_page.write(self._fits, self._risks, self.issuers, self.joint, page, path, folder)

    def save(self, folder: str | os.PathLike, *, progress: bool | None = None) -> None:
        """Write `credit_risk.csv`, `report.html` and the fits, which `termjax update` carries on.

        For many issuers it also writes `issuers.csv`, `joint_default.csv` and `default_pairs.csv`. An earlier run's
        files are replaced. Any of them that has been edited is kept under another name.

        Args:
            folder: where to write them. It is made if it does not exist.
            progress: whether to show progress; by default, on a terminal.

        Raises:
            InputError: when the folder cannot be written to, or has a `report.html` or files named as a fit's that are
                not termjax's.
        """
        answers.require_room(path := Path(folder))
        others = {} if self.joint is None else joint.files_of(self.joint)
        others |= {storage.ISSUERS: self.issuers} if self.common else {}

        def rest(page: Path) -> None:
            disk.write({path / name: str(to_csv(table)).encode() for name, table in others.items()})
            self._report(page, None, None, progress)

        with changing(path):
            for name, place in folder_names(self if self.common else ()).items():
                storage.save(self[str(name)], path / MEMBERS / place)
            table = self.table.set_index(["date", "issuer"])
            answers.save(path, "credit", self._asked._asdict(), self._root, table, rest)

    def __repr__(self) -> str:
        dates = self.table["date"]
        return f"<CreditRisk of {counted(len(self), 'issuer')}, {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}>"


def of_fits(
    common: Fit | None, fits: dict[str, Fit], asked: Asked, covariance: Covariance, progress: bool | None
) -> CreditRisk:
    with progress_bar("Default probabilities", len(fits), 0, progress) as advance:

        def risk_of(name: str) -> tuple[pd.DataFrame, dict[str, str]]:
            found = tables.with_bands(fits[name], covariance, asked.tenors, asked.ratios.get(name))
            advance(None)
            return found, remarks.failed_by(fits[name])

        found = dict(zip(fits, in_parallel(risk_of, list(fits)), strict=True))
    risks, failing = {name: own[0] for name, own in found.items()}, {name: own[1] for name, own in found.items()}
    quoted = {name: fit.panel.to_frame().notna().any(axis=1) for name, fit in fits.items()}
    table = pd.concat({name: tables.flattened(risks[name])[quoted[name]] for name in fits}, names=["issuer", "date"])
    table = table.swaplevel().sort_index(level="date", kind="stable", sort_remaining=False).reset_index()
    together, notes = None, remarks.notes_on(fits, asked.ratios, asked.failures)
    if shared := joint.last_shared(fits):
        with warnings.catch_warnings(action="ignore", category=TermjaxWarning):  # the captions make these
            ratios = asked.ratios or None
            together = joint_default(fits, asked.tenors, dates=shared[0], issuers=shared[1], intensity_ratio=ratios)
    about = remarks.by_issuer(fits, failing), together, common, remarks.failed(failing), (*notes, *asked.notes)
    return CreditRisk(table, *about, asked.failures, fits, risks, asked)


def saved_fits(folder: Path, root: Fit, asked: Asked) -> tuple[Fit | None, dict[str, Fit]]:
    """The common fit, if the `root` is that, and each issuer's."""
    if len(asked.names) + len(asked.failures) == 1:
        return None, {asked.names[0]: root}
    return root, {str(name): load_fit(folder / MEMBERS / place) for name, place in folder_names(asked.names).items()}


def load_credit(folder: str | os.PathLike, *, progress: bool | None = None) -> CreditRisk:
    """Open what `credit` or `termjax credit` saved.

    Args:
        folder: the one that it wrote.
        progress: whether to show progress while the bands are worked out again; by default, on a terminal.

    Returns:
        The `CreditRisk`.

    Raises:
        InputError: when the folder holds no such result, and as `load_fit` does.
    """
    root, (name, choices) = load_fit(path := Path(folder)), storage.request_in(path) or ("", {})
    if name != "credit":
        raise InputError(f"{path} holds a fit, and not what termjax credit writes. Open it with load_fit.")
    asked = Asked(**choices)  # type: ignore[arg-type]
    return of_fits(*saved_fits(path, root, asked), asked, None, progress)
