"""Joining series on their dates."""

import collections
from typing import Any

import numpy as np
import pandas as pd

from termjax.data.panel import Panel
from termjax.data.readers.grid import check_limit, quoted
from termjax.data.readers.series import Quotes, Series
from termjax.errors import InputError, warn
from termjax.instruments import Bond, Instrument
from termjax.instruments.inputs import INPUTS
from termjax.instruments.instrument import is_forward_swap, is_future, is_option
from termjax.instruments.kinds import KINDS, row_of
from termjax.instruments.options import offset_of, start_and_length, stem_of

_LONGEST_PAUSE = np.timedelta64(25 * 365, "D")
_WHERE = "The panel"


def _place(one: Instrument) -> tuple[Any, ...]:
    if isinstance(one, Bond):
        return len(KINDS), one.maturity
    row, stem = list(KINDS).index(row_of(one.kind)), stem_of(one.kind)
    if is_option(one) or is_forward_swap(one):
        return row, stem, offset_of(one.kind), *start_and_length(one.tenor)
    return row, stem, 0, 0, one.years if one.traits.tenor else 0, one.tenor * is_future(one)


def join(settled: list[Quotes], terms: list[tuple[Series, np.ndarray]], duplicates: str | None) -> Panel:
    """Issuers keep the order in which they came. Each has its kinds in order, by ascending tenor, then its bonds.

    `terms` are the series that are no quotes, each with its values.
    """
    pieces: dict[Instrument, list[Quotes]] = collections.defaultdict(list)
    issuers: dict[str | None, int] = {None: 0}
    for quotes in settled:
        pieces[quotes.instrument].append(quotes)
        issuers.setdefault(quotes.instrument.issuer, len(issuers))
    instruments = sorted(pieces, key=lambda one: (issuers[one.issuer], *_place(one)))

    dates = np.sort(pd.unique(np.concatenate([quotes.source.dates for quotes in settled]).view(int))).view("M8[D]")
    check_limit("series", len(instruments), _WHERE)
    check_limit("dates", len(dates), _WHERE)
    check_limit("cells", len(dates) * len(instruments), _WHERE)
    _question_dates(dates)

    values = np.full((len(dates), len(instruments)), np.nan)
    for column, instrument in enumerate(instruments):
        _, numbers, sources, _ = zip(*pieces[instrument], strict=True)
        days, merged = _merge(instrument.name, list(sources), np.concatenate(numbers), duplicates)
        values[np.searchsorted(dates, days), column] = merged
    # A series that is spliced from several files has the meaning of its longest piece.
    meanings = {one.name: max(pieces[one], key=lambda quotes: len(quotes.values)).meaning for one in instruments}
    panel = Panel(pd.DatetimeIndex(dates), tuple(instruments), values, _meanings=meanings)
    for name, known in INPUTS.items():
        if own := [(series, numbers) for series, numbers in terms if series.term == name]:
            days, rates = _merge(
                f"the {known.label}", [series for series, _ in own], np.concatenate([n for _, n in own]), duplicates
            )
            panel = panel._with_series(name, pd.Series(rates, pd.DatetimeIndex(days)))
    return panel


def _question_dates(dates: np.ndarray) -> None:
    if (pauses := np.diff(dates) > _LONGEST_PAUSE).any():
        warn(f"The dates jump from {dates[:-1][pauses][0]} to {dates[1:][pauses][0]}. Check the years.")
    weekdays = set(pd.DatetimeIndex(dates).day_name())
    if len(dates) >= 10 and weekdays == {"Sunday", "Monday", "Tuesday", "Wednesday", "Thursday"}:
        warn("The dates run from Sunday to Thursday. If they are local midnights written in UTC, each is a day early.")


def _merge(name: str, sources: list[Series], values: np.ndarray, keep: str | None) -> tuple[np.ndarray, np.ndarray]:
    """One value for each date. Repeats that agree, as where two downloads overlap, need no rule."""
    dates = np.concatenate([series.dates for series in sources])
    order = np.argsort(dates, kind="stable")
    dates, values = dates[order], values[order]
    repeats = dates[1:] == dates[:-1]
    # The same quote in other units differs by rounding.
    clashes = repeats & ~np.isclose(values[1:], values[:-1], rtol=1e-12, atol=0)
    if clashes.any() and not keep:
        at = clashes.argmax()
        raise _clash(name, dates[at], _origin(sources, order[at]), _origin(sources, order[at + 1]))
    kept = np.ones(len(dates), bool)
    kept[slice(None, -1) if keep == "last" else slice(1, None)] = ~repeats
    return dates[kept], values[kept]


def _origin(sources: list[Series], position: int) -> tuple[Series, int]:
    """The series and the row of one of their concatenated quotes."""
    ends = np.cumsum([len(series.rows) for series in sources])
    index = np.searchsorted(ends, position, side="right")
    return sources[index], sources[index].rows[position - ends[index]]


def _clash(name: str, date: np.datetime64, *origins: tuple[Series, int]) -> InputError:
    places = " and ".join(
        f"{quoted(series.table.grid.cell(row, series.column))} in {series.table.grid.name}, row {row + 1}"
        for series, row in origins
    )
    return InputError(
        f"There are two different rows for {name} on {date}: {places}. If they are the same series, give "
        "`--duplicates first` or last. If not, leave out the rows that hold some text, as in "
        "`--column EUR=skip`, or name the column that tells them apart, as in `--column Firm=issuer`. If each file is "
        "another issuer's, read them one at a time."
    )
