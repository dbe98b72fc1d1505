"""What the plots share: a grid of axes, colours, units, and labels that are shown as they were written."""

import io
import itertools
import math
from collections.abc import Sequence
from typing import TypeVar

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedFormatter, FixedLocator
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from termjax.instruments import Instrument
from termjax.instruments.options import LOGNORMAL, NORMAL, PRICE
from termjax.reporting.fonts import lettered

# Okabe and Ito's colours, which people with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
OBSERVED = "#555555"
MOST_PANELS = 12
_WIDTH, _HEIGHT, _MARGIN = 10.0, 2.3, 0.7  # inches
_LONGEST_LABEL = 36
_UNITS = {"price": "price (% of par)", "spread": "spread (bp)", "probability": "probability (%)", "level": "level"}
_UNITS |= {"upfront": "upfront (% of notional)", PRICE: "premium (% of notional)"}
_UNITS |= {NORMAL: "volatility (bp)", LOGNORMAL: "volatility (%)"}

T = TypeVar("T")


class Canvas(Figure):
    """A figure that shows itself in a notebook. pyplot never sees it, so it needs no window and no closing."""

    def _repr_png_(self) -> bytes:
        return png(self, 100)


def png(figure: Figure, dpi: int) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
    return image.getvalue()


def _fix_ticks(axis: Axis) -> None:
    (low, high), places, form = sorted(axis.get_view_interval()), axis.get_majorticklocs(), axis.get_major_formatter()
    shown = (places >= low - 1e-9 * (high - low)) & (places <= high + 1e-9 * (high - low))
    labels = FixedFormatter(list(itertools.compress(form.format_ticks(places.tolist()), shown)))
    labels.set_offset_string(form.get_offset())
    axis.set(major_locator=FixedLocator(places[shown].tolist()), major_formatter=labels)


def last_png(figure: Figure, dpi: int) -> bytes:
    """Twice as fast as `png`, for a figure that will not change again: laying one out finds its ticks a dozen times."""
    for panel in figure.axes:
        _fix_ticks(panel.xaxis)
        _fix_ticks(panel.yaxis)
        if not panel.yaxis.get_major_formatter().get_offset():  # then nothing is in a title's way
            panel.set_title(panel.get_title(), y=1.0)
        for drawn in (*panel.lines, *panel.collections):
            drawn.set_in_layout(False)
    figure.set_dpi(dpi)
    image = io.BytesIO()
    FigureCanvasAgg(figure).print_png(image, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def unit_of(instrument: Instrument) -> tuple[float, str]:
    """The factor on its quotes, and the axis' label."""
    quantity = "price" if instrument.is_price else instrument.traits.quantity or "rate"
    return {"spread": 1e4, NORMAL: 1e4, "level": 1.0}.get(quantity, 100.0), _UNITS.get(quantity, "rate (%)")


def literal(slot: Text, name: object, after: str = "") -> None:
    """Show a name so that it fits over one panel, in fonts that have its characters, and never as mathematics."""
    text, families = lettered("".join(char if char.isprintable() else " " for char in str(name)))
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2]}…{text[1 - _LONGEST_LABEL // 2 :]}"
    slot.set(text=text.replace("$", r"\$") + after, fontfamily=families)


def evenly(items: Sequence[T], most: int = MOST_PANELS) -> list[T]:
    """All the items, or `most` of them from the first to the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int))]


def colours(count: int) -> list[ColorType]:
    return list(COLOURS[:count] if count <= len(COLOURS) else matplotlib.colormaps["turbo"](np.linspace(0, 1, count)))


def panels(
    titles: Sequence[object], *, dated: bool = True, out_of: int = 0, columns: int = 0
) -> tuple[Figure, list[Axes]]:
    """A figure with one titled panel for each of `titles`. It says so if they were chosen `out_of` more."""
    count = len(titles)
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    figure = Canvas(figsize=(_WIDTH, (_HEIGHT * rows if rows > 1 else 1.2 * _HEIGHT) + _MARGIN))
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.07)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for title, panel in zip(titles, axes, strict=True):
        literal(panel.set_title("", loc="left", fontsize=10), title)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e8e8e8", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.tick_params(labelsize=8)
        panel.ticklabel_format(axis="y", useOffset=False)
        for axis in (panel.xaxis, panel.yaxis):
            axis.label.set_fontsize(9)
            axis.offsetText.set_fontsize(8)
        if dated:
            locator = AutoDateLocator(minticks=3, maxticks=7 if columns > 1 else 12)
            panel.xaxis.set_major_locator(locator)
            panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    if out_of > count:
        figure.suptitle(f"{count} of {out_of} shown", x=0.99, ha="right", fontsize=9)
    return figure, axes


def legend(figure: Figure, handles: Sequence[Artist], labels: Sequence[object]) -> Figure:
    """One legend under all the panels, where it can cover nothing."""
    longest = min(_LONGEST_LABEL, max(len(ascii(str(label))) - 2 for label in labels))
    columns = max(1, min(len(labels), 120 // (longest + 8)))
    drawn = figure.legend(
        handles, ["?"] * len(labels), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    for slot, label in zip(drawn.get_texts(), labels, strict=True):
        literal(slot, label)  # afterwards, since matplotlib drops a label that starts with an underscore
    return figure


def band(
    panel: Axes,
    x: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    opacity: float = 0.25,
    *,
    colour: ColorType = COLOURS[0],
) -> Artist:
    return panel.fill_between(x, lower, upper, color=colour, alpha=opacity, linewidth=0)


def band_label(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% band"


def gapped(panel: Axes, x: ArrayLike, values: np.ndarray, *, color: ColorType, linewidth: float) -> Artist:
    """A line that breaks at gaps, with a dot for each value that has no neighbour to join."""
    seen = np.pad(np.isfinite(values), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    panel.plot(np.asarray(x)[alone], values[alone], ".", markersize=2.5, color=color)
    return panel.plot(x, values, color=color, linewidth=linewidth)[0]
