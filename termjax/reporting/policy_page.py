"""The report on a path of policy. It opens on the staircase of the next meetings, now and before."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from termjax.analysis.meetings import path_table
from termjax.analysis.origin import row_on
from termjax.data.panel import Date
from termjax.estimation.record import Estimate
from termjax.instruments.schedules import standard_tenor, years_of
from termjax.modelling.capabilities import stepping_of
from termjax.reporting import report
from termjax.reporting.canvas import COLOURS, OBSERVED, band, legend, panels
from termjax.reporting.report import Exhibit, pictured

#: Those of a fit's own page that it keeps.
SECTIONS = ("Fit", "Factors")
_EARLIER = {"a week before": pd.DateOffset(weeks=1), "a month before": pd.DateOffset(months=1)}
_LAST_STAIR = pd.Timedelta(days=30)
_AHEAD = (0, 3, 7)  # meetings


def _stairs(rows: pd.DataFrame, column: str, lag: pd.Timedelta) -> tuple[list[pd.Timestamp], np.ndarray]:
    """One date's path in percent, from the rate that is in force or decided."""
    days = [rows["date"].iloc[0], *(rows["meeting"] + lag), rows["meeting"].iloc[-1] + lag + _LAST_STAIR]
    return days, 100 * np.array([rows["rate"].iloc[0] - rows["move"].iloc[0], *rows[column], rows[column].iloc[-1]])


def _drawn(
    panel: Axes, stairs: tuple[list[pd.Timestamp], np.ndarray], colour: str, width: float, dashes: str = "-"
) -> Artist:
    return panel.plot(*stairs, dashes, drawstyle="steps-post", color=colour, linewidth=width)[0]


def staircase(table: pd.DataFrame, lag_days: int) -> Figure:
    dates, lag = pd.DatetimeIndex(table["date"].unique()), pd.Timedelta(days=lag_days)
    figure, (panel,) = panels([f"The overnight rate, as of {dates[-1]:%Y-%m-%d}"])
    figure.set_figheight(4.4)
    now = table[table["date"] == dates[-1]]
    shown = {"priced": _drawn(panel, _stairs(now, "rate", lag), COLOURS[0], 2.2)}
    for (name, offset), colour in zip(_EARLIER.items(), (COLOURS[1], COLOURS[2]), strict=True):
        if len(earlier := dates[dates <= dates[-1] - offset]):
            rows = table[table["date"] == earlier[-1]]
            shown[f"{name}, {earlier[-1]:%Y-%m-%d}"] = _drawn(panel, _stairs(rows, "rate", lag), colour, 1.1)
    shown["expected"] = _drawn(panel, _stairs(now, "expected", lag), OBSERVED, 1.1, "--")
    (days, lower), (_, upper) = (_stairs(now, end, lag) for end in ("lower", "upper"))
    edges, lower, upper = np.repeat(days, 2)[1:], np.repeat(lower, 2)[:-1], np.repeat(upper, 2)[:-1]
    shown["its 90% band"] = band(panel, edges, lower, upper, 0.12, colour=OBSERVED)
    panel.set_ylabel("percent a year")
    return legend(figure, list(shown.values()), list(shown))


def policy(fit: Estimate, date: Date | None = None, *, horizon: str = "1Y") -> Figure:
    """The staircase of the coming meetings: as priced, beside those of a week and a month before; and as expected.

    Args:
        fit: one of the `policy` model, to a panel with meetings.
        date: stands for the fit's last date up to it; by default the last of all.
        horizon: how far ahead to look, as far as the quotes reach.

    Returns:
        A figure of one panel, in percent, with a 90% band on the expected path.

    Raises:
        InputError: when the model's rate does not step, the panel has no meetings, or the fit has no such date.
    """
    day = fit.panel.dates[row_on(fit, date)]
    table = path_table(fit, years_of(standard_tenor(horizon)))
    return staircase(table[table["date"] <= day], int(stepping_of(fit.model).lag))


def history(table: pd.DataFrame) -> Figure:
    figure, (levels, moves) = panels(["Priced rates", "Priced for the next meeting"], columns=1)
    ahead = table.assign(number=table.groupby("date").cumcount()).pivot(index="date", columns="number")
    shown = {"in force": levels.plot(100 * (ahead["rate", 0] - ahead["move", 0]), color=OBSERVED, linewidth=1.2)[0]}
    for number, colour in zip(_AHEAD, COLOURS, strict=False):
        if ("rate", number) in ahead:
            name = f"after {number + 1} meetings" if number else "after the next meeting"
            shown[name] = levels.plot(100 * ahead["rate", number], color=colour, linewidth=0.8)[0]
    moves.plot(1e4 * ahead["move", 0], color=COLOURS[0], linewidth=0.8)
    levels.set_ylabel("percent a year")
    moves.set_ylabel("basis points")
    return legend(figure, list(shown.values()), list(shown))


def write(
    fit: Estimate,
    table: pd.DataFrame,
    latest: tuple[str, pd.DataFrame],
    page: report.Page,
    path: Path,
    tables: Path | None,
) -> None:
    """`table` is that of `PolicyPath`, and `latest` a caption with the last date's rows."""
    caption = (
        "The path that is priced, beside those of a week and a month before, and the path net of the risk premium."
    )
    opening = pictured(caption, staircase(table, int(stepping_of(fit.model).lag)))
    exhibits = [
        Exhibit(f"{latest[0]}.", table=latest[1].round(3), name="latest_policy"),
        pictured("By date.", history(table)),
    ]
    title = f"The path of policy, {fit.panel.dates[0]:%Y-%m-%d} to {fit.panel.dates[-1]:%Y-%m-%d}"
    report.write(page._replace(sections={"Meetings": exhibits} | page.sections), title, path, tables, opening)
