"""`PolicyPath`, and the folder that it writes."""

import dataclasses
import os
from pathlib import Path

import numpy as np
import pandas as pd

from termjax.analysis.checks import sampling
from termjax.analysis.inference import Covariance
from termjax.analysis.meetings import is_blurred, path_table
from termjax.data.panel import market_columns
from termjax.errors import counted, listing
from termjax.fitting import answers
from termjax.fitting.policy.quotes import fixings_in, unexplained_moves
from termjax.fitting.premia.remarks import forecasts_rates
from termjax.fitting.result import Fit
from termjax.flags import worded
from termjax.instruments import meetings, years_of
from termjax.modelling.capabilities import stepping_of
from termjax.progress import progress_line
from termjax.reporting import posterior_summary, summary

_MISPRICED = 5e-4  # in root mean square
#: The other checks are of the long run, or of forecasts' bands, on which no path rests.
_CHECKS = ("wild-value", "mispriced")
_FORMATS = dict.fromkeys(("rate", "expected", "lower", "upper"), ".3f") | {"move": "+.1f"}
_FORMATS |= dict.fromkeys(("p_cut", "p_hold", "p_hike"), ".0f")
_UNITS = "Rates and chances are in percent, and moves in basis points"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PolicyPath:
    """The result of `policy`.

    Attributes:
        table: in decimals, a row for each `date` and later `meeting` that its quotes reach. `rate` is the overnight
            rate that is priced for after the meeting, and `move` its change from the one before. `p_cut`, `p_hold` and
            `p_hike` are the priced chances, and like the move are NaN where the quotes do not tell it.
            `expected` is the rate net of the risk premium, with a 90% band from
            `lower` to `upper`. `listed` is false for a meeting whose day is assumed.
        fit: that of the `policy` model.
        checks: for each check that fails, its code and a text, as in `Fit.checks`.
        notes: what the reader should know, one remark each.
    """

    table: pd.DataFrame
    fit: Fit
    checks: dict[str, str]
    notes: tuple[str, ...]
    _request: dict[str, object]
    _facts: dict[str, str]

    def _latest(self) -> tuple[str, pd.DataFrame]:
        """A caption, and the last date's rows."""
        last = self.table[self.table["date"] == self.table["date"].max()]
        days = last["meeting"].dt.strftime("%Y-%m-%d") + np.where(last["listed"], "", " (assumed)")
        table = 100 * last.set_index(days)[["rate", "move", "p_cut", "p_hold", "p_hike", "expected", "lower", "upper"]]
        caption = f"On {last['date'].iloc[0]:%Y-%m-%d}, with the expected rate's 90% band. {_UNITS}"
        return caption, table.assign(move=100 * table["move"]).rename_axis("meeting")

    def summary(self) -> str:
        """The last date's coming meetings, with the failed checks and the notes, as text to print."""
        caption, table = self._latest()
        return summary.framed(
            self.checks, self._facts, [f"{caption}\n{summary.text_table(table, _FORMATS)}"], self.notes
        )

    def _report(self, path: Path, covariance: Covariance, tables: Path | None, progress: bool | None = None) -> None:
        with progress_line("Writing the report", progress) as show:
            from termjax.reporting import policy_page, report  # matplotlib is slow to import

            report.prepare_places(path, tables)
            page = report.of_fit(self.fit, covariance, show, policy_page.SECTIONS)
            page = page._replace(checks=self.checks, notes=self.notes, facts=self._facts)
            policy_page.write(self.fit, self.table, self._latest(), page, path, tables)

    def save(self, folder: str | os.PathLike, *, progress: bool | None = None) -> None:
        """Write `policy.csv`, `report.html` and the fit, which `termjax update` carries on.

        An earlier run's files are replaced. Any of them that has been edited is kept under another name.

        Args:
            folder: where to write them. It is made if it does not exist.
            progress: whether to show progress; by default, on a terminal.

        Raises:
            InputError: when the folder cannot be written to, or has a `report.html` or files named as a fit's that are
                not termjax's.
        """
        table = self.table.set_index(["date", "meeting"])
        answers.save(
            Path(folder),
            "policy",
            self._request,
            self.fit,
            table,
            lambda page: self._report(page, None, None, progress),
        )

    def __repr__(self) -> str:
        dates = self.table["date"]
        return f"<PolicyPath on {dates.nunique()} dates, {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}>"


def pricing_error(fit: Fit) -> float:
    """Of the market's quotes, in root mean square. The fixings are no quotes."""
    judged = market_columns(fit.panel.instruments) & (np.array(fit.panel.names) != "overnight")
    return float(np.sqrt(np.nanmean((fit.panel.values - fit.fitted_values)[:, judged] ** 2)))


def _on_premium(fit: Fit, table: pd.DataFrame) -> str:
    furthest = table.groupby("date").last()
    months = (furthest["meeting"] - furthest.index).dt.days.mean() / 30.4
    premium, half = (1e4 * (furthest[end] - furthest["expected"]).mean() for end in ("rate", "upper"))
    size = f"At {months:.0f} months the priced rate is {round(premium):+d} bp from the expected one on average"
    size += f", with a band of ±{half:.0f} bp." if np.isfinite(half) else "."
    if any(map(forecasts_rates, fit.panel.instruments)):
        return (
            f"{size} The surveys are taken as the market's expectations plus errors. Any lasting gap between the rate "
            "that they forecast and the overnight rate counts as premium, and the band allows for their lasting errors."
        )
    weights = [row["weight"] for name, row in fit.priors.items() if name in fit.model.prices_of_risk]
    drawn = (
        f" Priors that draw it towards none decide {np.mean(weights):.0%} of it."
        if np.isfinite(weights).all() and weights
        else ""
    )
    return (
        f"{size} No survey is fitted, so that premium rests on how far these years' rates strayed from their prices, "
        f"which is mostly surprise.{drawn} Rely on the priced path, and take the expected one as a rough guide. For a "
        "better one, add a survey of the short rate, such as the Philadelphia Fed's TBILL for the dollar."
    )


def _notes(fit: Fit, table: pd.DataFrame, step: float) -> list[str]:
    panel, lag = fit.panel, int(stepping_of(fit.model).lag)
    notes = [
        f"The chances share each priced move between the two nearest multiples of {1e4 * step:g} bp, so that they "
        "average to it. They include any risk premium. Prices give only that mean, so a cut and a rise never both have "
        "a chance, and later meetings are less sure than their chances look.",
        _on_premium(fit, table),
    ]
    if is_blurred(panel):
        notes.append(
            "Each quote spans two meetings or more, so how a move is shared between them is the model's guess, and its "
            "fast factor is held. Add one-month futures or short swaps."
        )
    if len(unscheduled := meetings.listed_in(panel._inputs["meetings"])[1]):
        days = listing((unscheduled + lag).astype(int).astype("M8[D]"), 6)
        notes.append(
            f"The rate moved between meetings on {days}. No earlier date's prices are taken to expect that. Unless it "
            "was listed, a move is known from a week of later fixings, and that week's rows are then revised."
        )
    if "overnight" not in panel.names and "fixings" in panel._inputs:
        notes.append(
            "No date has a steady fixing that does not end a month, so today's rate is inferred from the quotes."
        )
    elif "overnight" not in panel.names:
        notes.append(
            "There are no fixings, so today's rate is inferred from the quotes, and a move between meetings passes for "
            "one that is priced for the next. Add a file of the fixings, such as FRED's DFF or SOFR."
        )
    if blank := table["date"][table["move"].isna()].nunique():
        notes.append(
            f"On {counted(blank, 'date')} a move and its chances are left blank, since the quotes do not tell it to "
            "within a step. That happens where none of them shows today's rate."
        )
    if not table["listed"].all():
        last, spacing = table["meeting"][table["listed"]].max(), meetings.spacing_in(panel._inputs["meetings"])[-1]
        notes.append(f"Meetings after {last:%Y-%m-%d} are assumed to come every {spacing:.0f} days.")
    return notes


def of_fit(fit: Fit, horizon: str, step: float, covariance: Covariance = None) -> PolicyPath:
    table, error = path_table(fit, years_of(horizon), step, covariance), pricing_error(fit)
    failed = {code: text for code, text in fit.checks.items() if code in (*sampling.CHECKS, *_CHECKS)}
    if error > _MISPRICED:
        failed["mispriced"] = worded(
            f"In root mean square the fit misses the quotes by {1e4 * error:.1f} bp, and the priced moves by about as "
            "much. Check that the meetings are this market's. Then add a factor with `--set factors=5`, or give a "
            "shorter `--horizon`.",
            settings=True,
        )
    decisions = np.append(*meetings.listed_in(fit.panel._inputs["meetings"]))
    for day, move in unexplained_moves(fixings_in(fit.panel), decisions).items():
        failed["unexplained-move"] = worded(
            f"The fixing moved by {1e4 * move:+.0f} bp on {day:%Y-%m-%d}, after no meeting. Until a week's fixings "
            "show it to last it is taken for a spike, and any such move in the quotes counts as the next meeting's. "
            "If it was a decision, add its day to `--meetings`, with the word unscheduled on its row."
        )
    lag = counted(int(stepping_of(fit.model).lag), "day")
    facts = posterior_summary.facts(fit) | {"Meetings": f"each takes effect after {lag}"}
    facts["Pricing error"] = f"{1e4 * error:.2f} bp in root mean square"
    notes = (*_notes(fit, table, step), *fit.notes)
    return PolicyPath(table, fit, failed, notes, {"horizon": horizon, "step": step}, facts)
