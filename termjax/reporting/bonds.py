"""The picture of a fit's bonds, rich and cheap."""

import numpy as np
from matplotlib.figure import Figure

from termjax.analysis import residuals
from termjax.data.bond_quotes import bonds_in
from termjax.estimation.record import Estimate
from termjax.instruments.bond_curves import years_left
from termjax.reporting.canvas import COLOURS, OBSERVED, panels

_MOST_DATES, _NAMED = 400, 3


def rich_cheap(fit: Estimate) -> Figure:
    """Against the years left: on the last date, with the furthest named; and through the sample."""
    table = residuals.rich_cheap(fit)
    years, errors = years_left(bonds_in(fit.panel), fit.panel._days), table.to_numpy()
    last = np.flatnonzero(np.isfinite(errors).any(axis=1))[-1]
    figure, (today, always) = panels([f"On {table.index[last]:%Y-%m-%d}", "On all dates"], dated=False)
    today.plot(years[last], errors[last], "o", color=COLOURS[0], markersize=4)
    for bond in np.argsort(-np.nan_to_num(np.abs(errors[last])))[: min(_NAMED, np.isfinite(errors[last]).sum())]:
        place = years[last, bond], errors[last, bond]
        today.annotate(table.columns[bond], place, (4, 2), textcoords="offset points", fontsize=7, parse_math=False)
    some = slice(None, None, len(table) // _MOST_DATES + 1)
    always.plot(years[some].ravel(), errors[some].ravel(), ".", color=COLOURS[0], markersize=1.5, alpha=0.4)
    for panel in (today, always):
        panel.axhline(0, color=OBSERVED, linewidth=0.6)
        panel.set(xlabel="years to maturity", ylabel="cheap (+) or rich (−), bp")
    return figure
