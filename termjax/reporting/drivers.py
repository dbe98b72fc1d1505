"""Pictures of what drives the curve: the parts of yields and breakevens, and responses to shocks."""

from collections.abc import Iterable, Sequence

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from termjax import analysis
from termjax.analysis.history import Instruments, chosen_instruments
from termjax.analysis.horizons import usual_step
from termjax.analysis.impulses import macro_factors
from termjax.analysis.inference import Covariance
from termjax.analysis.inflation import indexed_dates
from termjax.errors import require_known
from termjax.estimation.record import Estimate, require_fit
from termjax.modelling.sample import curve_points
from termjax.reporting.canvas import COLOURS, OBSERVED, band, band_label, evenly, legend, panels, unit_of

_STYLES = {
    "real_expectations": ("expected real rate", COLOURS[5]),
    "inflation": ("expected inflation", COLOURS[1]),
    "real_premium": ("real premium", COLOURS[0]),
    "inflation_premium": ("inflation premium", COLOURS[3]),
    "liquidity": ("liquidity", COLOURS[2]),
}
_SPLITS = {
    "yield": ("real_expectations", "inflation", "real_premium", "inflation_premium"),
    "breakeven": ("inflation", "inflation_premium", "liquidity"),
}
_MOST_SHOCKS = 4


def inflation_split(
    fit: Estimate,
    tenors: Iterable[str] | str = "10Y",
    *,
    smoothed: bool = False,
    alpha: float | None = 0.1,
    covariance: Covariance = None,
) -> Figure:
    """The parts of the nominal yield, and those of the breakeven from the first date that has an indexed quote.

    Args:
        fit: one of `real-nominal`.
        tenors: by name, such as `["5Y", "10Y"]`.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of a band, such as 0.1 for 90%, or None for no band. See `analysis.fitted`.
        covariance: of the parameters, for the band, as in `analysis.fitted`.

    Returns:
        A figure with a row a tenor, the yield beside the breakeven, in percent a year.

    Raises:
        InputError: as `analysis.inflation_split` does.
    """
    table = analysis.inflation_split(fit, tenors, smoothed=smoothed, alpha=alpha, covariance=covariance)
    means = table if alpha is None else table["mean"]
    names = [name.removeprefix("yield_") for name in means.columns if name.startswith("yield_")]
    shown = [(total, tenor) for tenor in names for total in _SPLITS]
    figure, axes = panels([f"{tenor} {total}" for total, tenor in shown], columns=2)
    figure.set_figheight(3.4 * len(names) + 0.8)
    handles = {}
    for panel, (total, tenor) in zip(axes, shown, strict=True):
        rows = table.index >= indexed_dates(fit)[0] if total == "breakeven" else slice(None)
        dates = table.index[rows]
        line = panel.plot(dates, 100 * means[f"{total}_{tenor}"][rows], color=OBSERVED, linewidth=0.9)[0]
        handles["fitted yield or breakeven"] = line
        for part in _SPLITS[total]:
            (label, colour), name = _STYLES[part], f"{part}_{tenor}"
            handles[label] = panel.plot(dates, 100 * means[name][rows], color=colour, linewidth=0.9)[0]
            if alpha is not None:
                band(panel, dates, *(100 * table[end, name][rows] for end in ("lower", "upper")), colour=colour)
        panel.axhline(0, color=OBSERVED, linewidth=0.5)
        panel.set_ylabel("percent a year")
    return legend(figure, list(handles.values()), list(handles))


def few_yields(fit: Estimate) -> list[str]:
    """The shortest and the longest riskless yield, and one between."""
    return [one.name for one in evenly(sorted(curve_points(fit.panel.instruments), key=lambda one: one.years), 3)]


def impulse_responses(
    fit: Estimate,
    steps: int | None = None,
    responses: Instruments | None = None,
    *,
    shocks: Sequence[str] | str | None = None,
    order: Iterable[str] | str | None = None,
    alpha: float | None = 0.1,
    covariance: Covariance = None,
) -> Figure:
    """Responses to orthogonal shocks of one standard deviation.

    Args:
        fit: a fit of any model.
        steps: rows of the panel, by default five years' worth.
        responses: factors and instruments, by default three of the yields.
        shocks: the factors whose shocks to show, by default up to four, and the macro series if there are any.
        order: the factors to put first when the shocks are made orthogonal, as in `analysis.impulse_responses`.
        alpha: one less the coverage of a band, which carries the uncertainty of the parameters, or None for no band.
        covariance: of the parameters, for the band, as in `analysis.fitted`.

    Returns:
        A figure with a row of panels for each shock, by years after it. Rates are in bp, and the rest in their own
        units.

    Raises:
        InputError: when a shock is not a factor, and as `analysis.impulse_responses` does.
    """
    require_fit(fit)
    step, asked = usual_step(fit), few_yields(fit) or fit.panel.names[:3] if responses is None else responses
    count = max(round(5 / step), 2) if steps is None else steps
    table = analysis.impulse_responses(fit, count, asked, order=order, alpha=alpha, covariance=covariance)
    means = pd.DataFrame(table if alpha is None else table["mean"])
    every, names = (list(means.columns.unique(level)) for level in (0, 1))
    chosen = [shocks] if isinstance(shocks, str) else shocks or (macro_factors(fit) or every)[:_MOST_SHOCKS]
    for shock in chosen:
        require_known("factor", shock, every)
    shown = [(shock, name) for shock in chosen for name in names]
    titles = [f"{shock.removeprefix('macro_')} → {name}" for shock, name in shown]
    figure, axes = panels(titles, dated=False, columns=min(len(names), 3))
    for panel, (shock, name) in zip(axes, shown, strict=True):
        is_rate = name not in every and unit_of(chosen_instruments(fit, name)[0])[0] > 1
        scale, years = 1e4 if is_rate else 1.0, step * table.index
        handles: dict[str, Artist] = {
            "response": panel.plot(years, scale * means[shock, name], color=COLOURS[0], linewidth=1.3)[0]
        }
        if alpha is not None:
            ends = (scale * table[end, shock, name] for end in ("lower", "upper"))
            handles[band_label(alpha)] = band(panel, years, *ends)
        panel.axhline(0, color=OBSERVED, linewidth=0.6)
        panel.set(xlabel="years after the shock", ylabel="bp" if is_rate else "own units")
    return legend(figure, list(handles.values()), list(handles))
