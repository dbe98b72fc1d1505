"""The report on term premia. It opens on their picture, and goes on with the fit's own sections if there is a fit."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from termjax.instruments.spans import ends_of, last_year
from termjax.reporting import report
from termjax.reporting.canvas import COLOURS, OBSERVED, band, evenly, legend, panels
from termjax.reporting.report import Exhibit, pictured

_HEADLINE = 10.0  # years


def picture(table: pd.DataFrame, tenors: list[str]) -> Figure:
    figure, axes = panels(
        [f"{tenor} {'forward rate' if len(ends_of(tenor)) > 1 else 'zero yield'}" for tenor in tenors]
    )
    if len(tenors) == 1:
        figure.set_figheight(4.4)
    styles = {"yield": OBSERVED, "expectations": COLOURS[1], "premium": COLOURS[0]}
    for panel, tenor in zip(axes, tenors, strict=True):
        shade = band(panel, table.index, 100 * table[f"lower_{tenor}"], 100 * table[f"upper_{tenor}"])
        lines = [
            panel.plot(table.index, 100 * table[f"{k}_{tenor}"], color=c, linewidth=1)[0] for k, c in styles.items()
        ]
        panel.axhline(0, color=OBSERVED, linewidth=0.5)
        panel.set(ylabel="percent a year", xlim=table.index[[0, -1]])
    return legend(figure, [*lines, shade], ["yield", "expectations", "term premium", "its 90% band"])


def write(table: pd.DataFrame, latest: pd.DataFrame, page: report.Page, path: Path, tables: Path | None) -> None:
    """`table` is that of `Premia`, and `latest` has a row for each tenor. The premia go before the page's sections."""
    tenors = list(latest.index)
    first = min(tenors, key=lambda tenor: abs(last_year(tenor) - _HEADLINE))
    caption = f"The {first} yield, split into the expected average short rate and a term premium."
    opening = pictured(caption, picture(table, [first]))
    caption = f"On {table.index[-1]:%Y-%m-%d}, in percent, with the premium's 90% band and its mean over all dates."
    exhibits = [Exhibit(caption, table=latest, name="latest_premia")]
    if others := evenly([tenor for tenor in tenors if tenor != first], 6):
        exhibits.append(pictured("The other tenors.", picture(table, others)))
    title = f"Term premia, {table.index[0]:%Y-%m-%d} to {table.index[-1]:%Y-%m-%d}"
    report.write(page._replace(sections={"Term premia": exhibits} | page.sections), title, path, tables, opening)
