"""Files of Svensson's or Nelson and Siegel's curve parameters by date, which give a rate at any tenor.

With x = years / tau, the instantaneous forward rate is beta0 + beta1 e^−x₁ + beta2 x₁ e^−x₁ + beta3 x₂ e^−x₂.
"""

import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np

from termjax.data import units
from termjax.data.readers import labels, publishers
from termjax.data.readers.grid import check_limit
from termjax.data.readers.labels import Label
from termjax.data.readers.meaning import Quotes
from termjax.data.readers.options import Options
from termjax.data.readers.series import Series
from termjax.data.readers.table import Table
from termjax.errors import InputError, listing, warn
from termjax.instruments import Instrument
from termjax.instruments.conventions import under
from termjax.instruments.known_curves import is_on_curve, quote_on

_USUAL_TENORS = ("3M", "6M", *(f"{years}Y" for years in range(1, 11)))
_NAMES = ("beta0", "beta1", "beta2", "beta3", "tau1", "tau2")
_NEEDED = {"beta0", "beta1", "beta2", "tau1"}
_INDEXED = re.compile(r"(tips|bkeven)\w*")  # the Board's curve of indexed bonds has the same parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """A file's curves.

    Attributes:
        source: the dates, and their rows.
        betas: [date, 4], as they were written, in `unit` if the file states it.
        alone: whether the file has no other series to read.
        columns: those of the parameters.
    """

    source: Series
    betas: np.ndarray
    taus: np.ndarray
    unit: str | None
    alone: bool
    columns: tuple[int, ...]

    def _rates(self, times: np.ndarray, forward: bool) -> np.ndarray:
        x = times / self.taus[..., None]
        kept = np.exp(-x)
        slope, hump = (kept, x * kept) if forward else (mean := -np.expm1(-x) / x, mean - kept)
        return self.betas[:, :1] + self.betas[:, 1:2] * slope[:, 0] + np.sum(self.betas[:, 2:, None] * hump, axis=1)

    def quotes(self, instruments: Sequence[Instrument], options: Options) -> list[Quotes]:
        """In decimals."""
        where, first = self.source.table.grid.name, instruments[0]
        check_limit("cells", len(self.betas) * len(instruments), where)
        unit = options.unit_of.get(first.kind) or self.unit or options.unit_of.get(units.DEFAULT)
        if unit is None:
            written = self._rates(np.array([5.0]), False)[:, 0]
            unit = units.guessed(where, [(self.source.dates, written)]) if options.guesses_units else None
            if unit is None:
                raise units.missing(where, ["the yields that its parameters give"], written)

        def curve(forward: bool) -> Callable[[np.ndarray], np.ndarray]:
            return lambda times: self._rates(times, forward) / units.DIVISORS[str(unit)]

        quoted_as = [(options.conventions and under(options.conventions, one)) or one for one in instruments]
        found = [quote_on(one, curve(False), curve(True)) for one in quoted_as]
        units.question(where, quoted_as, found, unit)
        return [Quotes(one, values, self.source) for one, values in zip(quoted_as, found, strict=True)]


def _columns(table: Table, options: Options) -> dict[str, int]:
    found: dict[str, int] = {}
    for column, header in enumerate(table.headers):
        name, _ = publishers.parameter_named(header) or ("", None)
        if name and options.target(header, column) is None and found.setdefault(name, column) != column:
            raise InputError(
                f"{table.grid.name} has two columns for {name}. Leave one curve's out, as in "
                f'`--column "#{column + 1}=skip"`.'
            )
    return found


def _has_series(table: Table, options: Options) -> bool:
    """Where rates are to come `from_curves`, columns of such rates do not count."""
    meanings = (options.target(header, i) or options.label_of(header) for i, header in enumerate(table.headers))
    series = [label for label in meanings if isinstance(label, Label) and label.tenor]
    return any(not (options.from_curves and k.kind and is_on_curve(Instrument(k.kind, str(k.tenor)))) for k in series)


def find(table: Table, options: Options) -> Curves | None:
    """None unless the table has the parameters of a nominal curve."""
    named = dict(filter(None, map(publishers.parameter_named, table.headers)))
    if not set(named) >= _NEEDED or any(_INDEXED.fullmatch(header.lower()) for header in table.headers):
        return None
    if not set(columns := _columns(table, options)) >= _NEEDED:
        return None
    rows, dates = table.dated(table.date_column(options), list(columns.values()), options)
    values = np.column_stack([table.numbers(columns[n], rows) if n in columns else np.nan * rows for n in _NAMES])
    whole = np.isfinite(values[:, [name in _NEEDED for name in _NAMES]]).all(axis=1)
    if not whole.any():
        raise InputError(f"{table.grid.name} has no date with all of its curve's parameters.")
    if len(partial := rows[~whole & np.isfinite(values).any(axis=1)]):
        warn(f"{table.grid.name}: left out rows that lack some of the curve's parameters: {listing(partial + 1, 6)}.")
    rows, dates, betas, taus = rows[whole], dates[whole], np.nan_to_num(values[whole, :4]), values[whole, 4:]
    taus[betas[:, 3] == 0, 1] = 1.0  # with no fourth term, the Board writes -999.99
    for row, which in np.argwhere(~(taus > 0))[:1]:
        place = table.place(rows[row], columns.get(name := _NAMES[4 + which], columns["tau1"]))
        found = "missing" if np.isnan(taus[row, which]) else f"{taus[row, which]:g}"
        raise InputError(f"{place}: {name} is {found}, but must be a number of years above zero.")
    published = (label.units for label in map(publishers.label_of, table.headers) if label and label.market)
    unit = named["beta0"] or next(published, None) or table.stated_unit
    source = Series(table, columns["beta0"], "the curve", rows, dates, betas[:, 0], np.nan * rows, Label())
    return Curves(source, betas, taus, unit, not _has_series(table, options), tuple(columns.values()))


def supplied(curves: Sequence[Curves], present: Sequence[Quotes], options: Options) -> list[Quotes]:
    """The rates that are asked for, and that no column has. If there are none, a lone curve gives its usual ones."""
    named = filter(None, (labels.named(str(name)) for name in options.instruments or options.from_curves))
    asked = dict.fromkeys(Instrument(str(one.kind), one.tenor, one.issuer) for one in named if one.tenor)
    names = {quotes.instrument.name for quotes in present}
    if wanted := [one for one in asked if is_on_curve(one) and one.name not in names]:
        return [quotes for own in curves for quotes in own.quotes(wanted, options)]
    kind = options.kind if options.kind and is_on_curve(Instrument(options.kind, "1Y")) else "zero"
    usual = [one for tenor in _USUAL_TENORS if (one := Instrument(kind, tenor)).name not in names]
    return [quotes for own in curves if own.alone and usual for quotes in own.quotes(usual, options)]
