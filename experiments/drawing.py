"""Figures laid out as the papers' are: a grid of panels, each a table whose columns are lines."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

_MOST_IN_A_LEGEND = 10


def grid(
    panels: Mapping[str, pd.DataFrame | pd.Series],
    unit: str,
    columns: int = 2,
    *,
    events: Sequence[str] = (),
    stacked: bool = False,
) -> Figure:
    """`events` are dates to mark. `stacked` piles each panel's columns up as areas."""
    columns = min(columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(max(4.4 * columns, 8), max(2.6 * rows, 3.6)), layout="constrained")
    for place, (title, values) in enumerate(panels.items(), 1):
        table, axes = pd.DataFrame(values).dropna(how="all"), figure.add_subplot(rows, columns, place)
        if stacked:
            axes.stackplot(table.index, table.to_numpy().T, labels=table.columns, colors=["0.35", "0.75"])
        else:
            for name, line in table.items():
                axes.plot(line.dropna(), linewidth=0.9, label=name)
        if isinstance(table.index, pd.DatetimeIndex):
            axes.xaxis.set_major_locator(ticks := dates.AutoDateLocator(minticks=3, maxticks=7))
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, show_offset=False))
        else:
            axes.set_xlabel(table.index.name)
        for event in pd.to_datetime(list(events)):
            axes.axvline(event, color="0.3", linestyle=":", linewidth=0.8)
        axes.set_ylabel(unit)
        axes.set_title(title, fontsize=10)
        if 1 < table.shape[1] <= _MOST_IN_A_LEGEND:
            axes.legend(fontsize=7, ncols=1 + table.shape[1] // 5)
    return figure
