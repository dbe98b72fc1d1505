"""The page of a backtest. It opens on how well each model's bands held, year by year."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from termjax.analysis.scores import BANDS
from termjax.errors import counted, listing
from termjax.reporting import report
from termjax.reporting.canvas import OBSERVED, colours, evenly, legend, panels
from termjax.reporting.report import Exhibit, pictured

_STAMP = "backtest"
_ACCURACY = ["count", "rmse", "random_walk", "ratio", "diebold_mariano", "p_value", "log_score", "crps", "unit"]


class Content(NamedTuple):
    """`scores` and `by_year` are as `Backtest.scores` gives them, and each of the `comparisons` as `compare` does."""

    scores: pd.DataFrame
    by_year: pd.DataFrame
    comparisons: dict[str, pd.DataFrame]
    checks: dict[str, str]
    facts: dict[str, str]
    notes: tuple[str, ...]


def _yearly(values: pd.Series, label: str, aim: float) -> Figure:
    """From values by model, instrument and year."""
    models, names = (list(values.index.unique(level)) for level in ("model", "instrument"))
    table = values.unstack(["model", "instrument"]).sort_index()
    figure, axes = panels(shown := evenly(names), dated=False, out_of=len(names))
    for panel, name in zip(axes, shown, strict=True):
        handles = [
            panel.plot(table.reindex(columns=[(model, name)]), "o-", color=colour, linewidth=1, markersize=3)[0]
            for model, colour in zip(models, colours(len(models)), strict=True)
        ]
        panel.axhline(aim, color=OBSERVED, linewidth=0.7, linestyle="--")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        panel.set_ylabel(label)
    return legend(figure, handles, models)


def write(content: Content, path: Path) -> None:
    scores, pictures = content.scores, []
    for horizon in evenly(sorted(scores.index.unique("horizon")), 4):
        own, ahead = content.by_year.xs(horizon, level="horizon"), f"{counted(horizon, 'row')} ahead, by year"
        caption = f"The share of outcomes inside the {BANDS[0]}% band, {ahead}."
        pictures.append(pictured(caption, _yearly(100 * own[f"coverage_{BANDS[0]}"], "inside (%)", BANDS[0])))
        pictures.append(pictured(f"The RMSE over the random walk's, {ahead}.", _yearly(own["ratio"], "ratio", 1.0)))
    accuracy = (
        "The ratio is of the RMSE to the random walk's, which a negative Diebold-Mariano statistic says is worse. More "
        "is better for the log score, and less for the CRPS."
    )
    bands = (
        "The share of outcomes inside each band. A small p-value shows that this is wrong (Kupiec), or that misses "
        "cluster (Christoffersen). Those tests use forecasts that do not overlap."
    )
    tests = (
        "Diebold-Mariano statistics for squared errors, the log score and the CRPS. A negative one favours the first."
    )
    sections = {
        "Accuracy": [Exhibit(accuracy, table=scores[_ACCURACY])],
        "Bands": [Exhibit(bands, table=scores.drop(columns=_ACCURACY))],
        "Between models": [Exhibit(f"{pair}. {tests}", table=one) for pair, one in content.comparisons.items()],
        "By year": pictures[1:],
    }
    sections = {title: exhibits for title, exhibits in sections.items() if exhibits}
    page = report.Page(content.checks, content.facts, content.notes, sections, stamp=_STAMP)
    report.write(page, f"A backtest of {listing(scores.index.unique('model'))}", path, None, pictures[0])
