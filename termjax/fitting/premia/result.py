"""`Premia`, and the folder that it writes."""

import dataclasses
import functools
import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from termjax import disk
from termjax.analysis import inflation
from termjax.analysis.checks import checks
from termjax.analysis.history import term_premium, trend
from termjax.analysis.inference import Covariance
from termjax.analysis.residuals import rich_cheap
from termjax.data.panel import Panel
from termjax.errors import ExtrapolationWarning, InputError, warn
from termjax.fitting import answers, storage
from termjax.fitting.folder import changing
from termjax.fitting.premia.bonds import curve_table
from termjax.fitting.premia.quotes import out_of_reach
from termjax.fitting.result import Fit
from termjax.flags import worded
from termjax.modelling.capabilities import TREND, has_trend
from termjax.modelling.sample import bonds_make_curve
from termjax.progress import progress_line
from termjax.reporting import posterior_summary, summary
from termjax.reporting.export import to_csv
from termjax.reporting.stamp import PAGE

ALPHA = 0.1
PARTS = ("yield", "expectations", "premium", "lower", "upper")
_OF_INFLATION = (*inflation.PARTS, "breakeven")
_INFLATION_TITLE = "The same yields in four parts; and the breakeven, which is inflation and its premium less liquidity"
COEFFICIENTS = "regression.json"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Premia:
    """The result of `premia`.

    Attributes:
        table: by date, in decimals, and for each tenor: `yield_10Y`, the fitted zero yield; `expectations_10Y`;
            `premium_10Y`; and the premium's 90% band from `lower_10Y` to `upper_10Y`. With indexed yields, also the
            columns of `analysis.inflation_split`, and each part's band, as in `inflation_lower_10Y`. A tenor is NaN
            on dates whose quotes stop far short of it. With a trend, also `trend`, `trend_lower` and `trend_upper`.
        fit: the model's fit, filtered on every date. The regression has none.
        checks: for each check that fails, its code and a text, as in `Fit.checks`, but for `calibration`.
        notes: what the reader should know, one remark each.
        curve: from bonds, each date's zero, par and instantaneous forward rates with their 90% bands, as in `par_5Y`,
            `par_lower_5Y` and `par_upper_5Y`. Otherwise None.
        residuals: from bonds, the table of `analysis.rich_cheap`. Otherwise None.
    """

    table: pd.DataFrame
    fit: Fit | None
    checks: dict[str, str]
    notes: tuple[str, ...]
    _method: str
    _facts: dict[str, str]
    _coefficients: dict[str, object] | None = None
    curve: pd.DataFrame | None = dataclasses.field(default=None, kw_only=True)
    residuals: pd.DataFrame | None = dataclasses.field(default=None, kw_only=True)

    @property
    def _tenors(self) -> list[str]:
        return [name.removeprefix("premium_") for name in self.table if name.startswith("premium_")]

    def _latest(self) -> pd.DataFrame:
        last, tenors = self.table.iloc[-1], pd.Index(self._tenors, name="tenor")
        table = pd.DataFrame({part: [last[f"{part}_{tenor}"] for tenor in tenors] for part in PARTS}, tenors)
        return 100 * table.assign(mean_premium=[self.table[f"premium_{tenor}"].mean() for tenor in tenors])

    def summary(self) -> str:
        """The last date's split by tenor, in percent, with the failed checks and the notes, as text to print."""
        latest = self._latest()
        last = self.table.iloc[-1]
        title = f"On {last.name:%Y-%m-%d}, in percent, with the premium's 90% band and its mean over all dates"
        tables = {title: latest}
        if f"inflation_{latest.index[0]}" in last:
            parts = {part: [100 * last[f"{part}_{tenor}"] for tenor in latest.index] for part in _OF_INFLATION}
            tables[_INFLATION_TITLE] = pd.DataFrame(parts, latest.index)
        texts = [f"{title}\n{summary.text_table(rows, dict.fromkeys(rows, '.2f'))}" for title, rows in tables.items()]
        return summary.framed(self.checks, self._facts, texts, self.notes)

    def _report(self, path: Path, covariance: Covariance, tables: Path | None, progress: bool | None = None) -> None:
        with progress_line("Writing the report", progress) as show:
            from termjax.reporting import premia_page, report  # matplotlib is slow to import

            report.prepare_places(path, tables)
            if self.fit is None:
                page = report.Page(self.checks, self._facts, self.notes, {})
            else:
                page = report.of_fit(self.fit, covariance, show)._replace(checks=self.checks)
            premia_page.write(self.table, self._latest(), page, path, tables)

    def save(self, folder: str | os.PathLike, *, progress: bool | None = None) -> None:
        """Write `premia.csv`, `report.html`, and the fit or the regression's coefficients.

        From bonds it also writes `curve.csv` and `residuals.csv`.

        An earlier run's files are replaced. Any of them that has been edited is kept under another name.

        Args:
            folder: where to write them. It is made if it does not exist.
            progress: whether to show progress; by default, on a terminal.

        Raises:
            InputError: when the folder cannot be written to, has a `report.html` or files named as a fit's that are not
                termjax's, or holds a saved fit that the regression's premia would not match.
        """
        require_room(path := Path(folder), self.fit is not None)

        def report(page: Path) -> None:
            tables = {"curve.csv": self.curve, "residuals.csv": self.residuals}
            stale = list(tables) if self.curve is None and all((path / name).exists() for name in tables) else []
            stale += [] if self.fit is None else [COEFFICIENTS]
            for remark in (remark for name in stale for remark in disk.withdraw(path / name)):
                warn(remark)
            disk.write({path / name: str(to_csv(own)).encode() for name, own in tables.items() if own is not None})
            self._report(page, None, None, progress)

        if self.fit is not None:
            answers.save(path, "premia", {"method": self._method, "tenors": self._tenors}, self.fit, self.table, report)
            return
        texts = {storage.ANSWERS["premia"]: str(to_csv(self.table)), COEFFICIENTS: json.dumps(self._coefficients)}
        with changing(path):
            disk.write({path / name: text.encode() for name, text in texts.items()})
            report(path / PAGE)

    def __repr__(self) -> str:
        first, last = self.table.index[[0, -1]]
        return f"<Premia at {', '.join(self._tenors)} on {len(self.table)} dates, {first:%Y-%m-%d} to {last:%Y-%m-%d}>"


def require_room(path: Path, with_fit: bool) -> None:
    """Refuse, before any long work, a folder that the premia could not be saved in."""
    answers.require_room(path)
    if not with_fit and (path / storage.INDEX).exists():
        raise InputError(f"{path} holds a saved fit, which the regression's premia would not match. Choose another.")


def tabled(
    parts: Mapping[str, np.ndarray | pd.DataFrame], dates: pd.DatetimeIndex, tenors: Sequence[str]
) -> pd.DataFrame:
    """From each of `PARTS` by [date, tenor]."""
    columns = {f"{part}_{tenor}": np.asarray(parts[part])[:, i] for i, tenor in enumerate(tenors) for part in PARTS}
    return pd.DataFrame(columns, dates)


def within_reach(table: pd.DataFrame, panel: Panel, tenors: Sequence[str]) -> pd.DataFrame:
    """Blank where a date's quotes lie far from the tenor."""
    far = pd.DataFrame(out_of_reach(panel, tenors), panel.dates, list(tenors)).loc[table.index]
    return table.mask(far[[name.rpartition("_")[2] for name in table]].to_numpy())


def _inflation(fit: Fit, tenors: Sequence[str], covariance: Covariance) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):  # the notes say so
        split = inflation.inflation_split(fit, tenors, alpha=ALPHA, covariance=covariance)
    ends = {"mean": "", "lower": "_lower", "upper": "_upper"}
    columns = [*((part, end) for part in inflation.PARTS for end in ends), ("real", "mean"), ("breakeven", "mean")]
    return pd.DataFrame({f"{k}{ends[end]}_{t}": split[end, f"{k}_{t}"] for t in tenors for k, end in columns})


def of_fit(fit: Fit, method: str, tenors: Sequence[str], covariance: Covariance = None) -> Premia:
    split = term_premium(fit, tenors, alpha=ALPHA, covariance=covariance)
    table = tabled({part: split[part] for part in PARTS}, fit.panel.dates, tenors)
    if inflation.has_inflation(fit):
        table = table.join(_inflation(fit, tenors, covariance))
    as_settings = functools.partial(worded, settings=True)
    # Premia rest on no one-step band.
    failed = {code: text for code, text in checks(fit, as_settings).items() if code != "calibration"}
    table = within_reach(table, fit.panel, tenors)
    if has_trend(fit.model):
        ends = trend(fit, alpha=ALPHA, covariance=covariance)
        table = table.assign(**{TREND: ends["mean"], f"{TREND}_lower": ends.lower, f"{TREND}_upper": ends.upper})
    premia = Premia(table, fit, failed, fit.notes, method, posterior_summary.facts(fit))
    if not bonds_make_curve(fit.panel.instruments):
        return premia
    failed.pop("persistent-errors", None)  # rich bonds stay rich, and the bands allow for that
    return dataclasses.replace(
        premia, checks=failed, curve=curve_table(fit, ALPHA, covariance), residuals=rich_cheap(fit)
    )
