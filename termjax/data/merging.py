"""New quotes merged with those that a fit has: gaps filled, changes refused, and every value put on its row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.data import pace
from termjax.data.arrivals import MISDATED, WAITING, Arrivals, Cell, Entry, cells_of, marked
from termjax.data.dated import whole_days
from termjax.data.meaning import Meaning
from termjax.data.panel import Panel, market_columns, periods_of
from termjax.data.placing import beside_averages, meaning_of, on_market_rows, period_of_rows, quoted_dates
from termjax.data.screening import shown
from termjax.errors import InputError, counted
from termjax.instruments import Instrument
from termjax.instruments.inputs import INPUTS

_ROUNDING = 1e-12


class Rules(NamedTuple):
    """How to take new quotes in.

    Attributes:
        revise, accept: as in `Fit.extend`.
        resamples: whether a fit whose files were resampled keeps one row of each period, its last.
        own_rows: whether a survey or a macro value may have a row with no market quote.
        empty_rows: whether a later date counts although it has none of the fit's series, if another has some.
    """

    revise: bool = False
    accept: bool = False
    resamples: bool = False
    own_rows: bool = True
    empty_rows: bool = True


class Merged(NamedTuple):
    """The outcome, before any quote has been judged.

    Attributes:
        panel: every value that has a row.
        arrivals: with no reason yet for any of those.
        since: which of the panel's values were not in the estimation's sample.
        revised: those that have been changed just now.
        vouched: by row, those that have been sent just now to be accepted.
    """

    panel: Panel
    arrivals: Arrivals
    since: np.ndarray
    revised: np.ndarray
    vouched: set[Cell]


def _differs(new: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    return (new.reindex_like(old) - old).abs() > _ROUNDING * np.maximum(old.abs(), 1.0)


def _refusal(what: str, date: pd.Timestamp, here: str, there: str, count: int) -> InputError:
    others = f" So with {counted(count - 1, 'other value')}." * (count > 1)
    return InputError(
        f"{what} on {date:%Y-%m-%d} is {here} here, but {there} in the fit.{others} Check the units. Then take the new "
        "values with `--revise`, or leave their dates out with `--from`."
    )


class _Merger:
    """`sample` has the quotes that the estimates rest on, and `since` all others, each on its own date."""

    def __init__(
        self, old: Panel, arrivals: Arrivals, instruments: Sequence[Instrument], period: str | None, rules: Rules
    ) -> None:
        self.old, self.arrivals, self.period, self.rules = old, arrivals, period, rules
        self.end, self.instruments = arrivals.estimated_to, {one.name: one for one in instruments}
        names, is_market = np.array(list(self.instruments)), market_columns(instruments)
        self.market, self.published = names[is_market].tolist(), names[~is_market].tolist()
        self.sample, self.since = (part.reindex(columns=names) for part in arrivals.apart(old))
        self.traded = quoted_dates(self.sample, self.market)
        self.had = old.dates.intersection(self.sample.index.union(quoted_dates(self.since, self.market)))
        self.usual = pace.usual_step(self.traded)
        #: The first of the market's series stands for its rows.
        self.timing = {**old._meanings, self.market[0]: Meaning(averaged=period_of_rows(old))}
        self.revised: list[Cell] = []
        self.vouched: list[Cell] = []
        self.accepted = [(entry.date, entry.series) for entry in arrivals.entries if entry.accepted]

    def _landed(self, values: pd.DataFrame, traded: pd.DatetimeIndex) -> dict[Cell, pd.Timestamp]:
        """The row that the readers would give each survey and macro value, beside market quotes on these dates."""
        is_weekly = self.period is not None and self.period.lower() != "month"
        grid = traded.union(pd.bdate_range(traded[0], traded[-1])) if is_weekly else traded  # as before resampling
        dates = grid.union(quoted_dates(values, self.published))
        own = values.reindex(dates)[self.published]
        tags = np.where(own.notna(), np.arange(len(dates))[:, None], np.nan)  # each stands as its own row's number
        series = [self.instruments[name] for name in (self.market[0], *self.published)]
        tags = np.column_stack([np.where(dates.isin(grid), 1.0, np.nan), tags])
        tagged = on_market_rows(Panel(dates, series, tags, _meanings=self.timing))
        if self.period:
            tagged = tagged._on_rows(np.flatnonzero(tagged.dates.isin(traded) | (tagged.dates > traded[-1])))
        found = tagged.to_frame()[self.published]
        return {(dates[int(found.at[cell])], cell[1]): cell[0] for cell in cells_of(found, found.notna())}

    def rows_of(self, values: pd.DataFrame, traded: pd.DatetimeIndex) -> dict[Cell, pd.Timestamp]:
        """As `_landed`, unless the sample shows that its surveys are meant to keep their own dates."""
        own = {cell: cell[0] for cell in cells_of(values[self.published], values[self.published].notna())}
        if not own or any(row != date for (date, _), row in self._landed(self.sample, self.traded).items()):
            return own
        return self._landed(values, traded)

    def _replace(self, held: pd.DataFrame, offered: pd.DataFrame, free: list[Cell]) -> pd.DataFrame:
        """The `held` values, with any that are offered otherwise. Only those that are `free` change unasked."""
        changed = _differs(offered, held)
        refused = cells_of(held, changed & ~marked(held, free))
        if refused and not self.rules.revise:
            date, name = refused[0]
            here, there = (shown(frame.at[date, name], self.instruments[name]) for frame in (offered, held))
            if here == there:
                here, there = repr(float(offered.at[date, name])), repr(float(held.at[date, name]))
            raise _refusal(name, date, here, there, len(refused))
        self.revised += refused
        stale = set(cells_of(held, changed))
        self.accepted = [cell for cell in self.accepted if cell not in stale]
        return held.mask(changed, offered.reindex_like(held))

    def _usable(self, offered: pd.DataFrame) -> pd.DataFrame:
        """Without the dates before the sample, and the market's quotes between its rows, which are at another pace."""
        offered = offered[offered.index >= self.sample.index[0] - pd.Timedelta(days=max(self.usual, 31))].copy()
        usable = offered.index.isin(self.sample.index) | (offered.index > min(self.traded[-1], self.end))
        offered.loc[~(usable | pace.is_skipped(offered.index, self.traded)), self.market] = np.nan
        return offered

    def _against_sample(self, offered: pd.DataFrame) -> pd.DataFrame:
        """Compare the values that the sample has already, and return the others."""
        known, rows = self.sample.notna(), self.rows_of(offered, self.traded)
        on_sample, spent = offered.reindex_like(self.sample), known.reindex(offered.index, fill_value=False)
        on_sample[self.published], spent[self.published] = np.nan, False
        for cell in cells_of(offered[self.published], offered[self.published].notna()):
            row, name = rows.get(cell), cell[1]
            if row in known.index and known.at[row, name]:
                on_sample.at[row, name], spent.at[cell] = offered.at[cell], True
            elif row is None or row < self.sample.index[0]:
                spent.at[cell] = True
        self.sample = self._replace(self.sample, on_sample, [])
        return offered.mask(spent)

    def take(self, offered: pd.DataFrame) -> None:
        offered = self._usable(offered)
        empty = offered.isna().all(axis=1) & (offered.index > self.end) & self.rules.empty_rows
        offered = self._against_sample(offered)
        goes_on = offered[offered.index > self.old.dates[-1]].notna().any(axis=None)
        offered = offered[offered.notna().any(axis=1) | (empty & goes_on)]
        doubted = [(entry.date, entry.series) for entry in self.arrivals.doubted]
        self.since = self._replace(self.since, offered, doubted).combine_first(offered)[self.sample.columns]
        if self.rules.accept:
            self.vouched = cells_of(offered, offered.notna()) + self.revised

    def set_aside_misdated(self) -> list[Entry]:
        dates = self.since.index[self.since.index > self.traded[-1]].insert(0, self.traded[-1])
        wrong = pace.misdated(dates, self.usual)
        self.accepted += [cell for cell in self.vouched if cell[0] in wrong]
        wrong = wrong[~wrong.isin([date for date, _ in self.accepted])]
        values, self.since = self.since.loc[wrong], self.since.drop(wrong)
        return [Entry(*cell, values.at[cell], None, reason=MISDATED) for cell in cells_of(values, values.notna())]

    def keep_last_of_periods(self, period: str) -> None:
        """The sample's own last row gives way to a later one of its period, and its other rows do not."""
        dates = self.traded.union(quoted_dates(self.since, self.market))
        periods, end = periods_of(dates, period), self.end
        settled = dates.isin(self.traded) & (dates != end)
        dropped = dates[~settled & (periods.duplicated(keep="last") | periods.isin(periods[settled]))]
        if end in dropped and end in self.sample.index:
            self.since = self.since.combine_first(self.sample.loc[[end]])[self.sample.columns]
            self.sample, self.traded = self.sample.drop(end), self.traded.drop(end, errors="ignore")
        self.since.loc[self.since.index.isin(dropped), self.market] = np.nan
        self.since = self.since[self.since.notna().any(axis=1) | ~self.since.index.isin(dropped)]

    def placed(self, traded: pd.DatetimeIndex, dt: float | str) -> tuple[pd.DataFrame, list[Entry]]:
        """What has come since, by row; and an entry for each survey and macro value."""
        frame = self.since.copy()
        frame[self.published] = np.nan
        frame = frame[frame.notna().any(axis=1) | self.since.isna().all(axis=1)]
        rows, entries = self.sample.index.union(frame.index), []
        for (date, name), row in self.rows_of(self.since, traded).items():
            waits = row not in rows and (not self.rules.own_rows or bool(self.period))
            waits |= row not in rows and row > traded[-1] and meaning_of(self.old, name).lag > 0
            if row not in rows and not isinstance(dt, str):  # where a row of its own would count as a whole step
                waits |= not pace.keeps_pace(pd.DatetimeIndex([row]), rows, self.usual)[0]
            waits |= row in self.sample.index and not np.isnan(self.sample.at[row, name])
            entry = Entry(date, name, self.since.at[date, name], row)
            entries.append(entry._replace(row=None, reason=WAITING) if waits else entry)
            if not waits:
                frame.loc[row, name] = entry.value
        return frame.sort_index(), entries

    def blanks(self, dates: pd.DatetimeIndex) -> list[pd.Timestamp]:
        """For the holes after the sample, and any in it that had such rows when it was estimated again."""
        holes = pace.holes(dates, self.usual)
        chosen = (
            (start, end)
            for start, end in holes
            if end > self.end or any(start < one < end for one in self.arrivals.blanks)
        )
        return [date for hole in chosen for date in pace.across(*hole, self.usual)]

    def _carried(self, name: str, dates: pd.DatetimeIndex, new: np.ndarray | None) -> np.ndarray:
        """The sample's own entries stay as they were, up to the first day of which there is news."""
        old, own, days = self.old._inputs[name], INPUTS[name], whole_days(dates)
        assert own.carried and own.history
        held, offered = (own.history(entries).to_frame() for entries in (old, old if new is None else new))
        if len(changed := held.index[_differs(offered, held)[0]]) and not self.rules.revise:
            here, there = (f"{frame.at[changed[0], 0]:.4%}" for frame in (offered, held))
            raise _refusal(f"The {own.label}", pd.Timestamp(changed[0], unit="D"), here, there, len(changed))
        first = offered.index.difference(held.index).union(changed).to_numpy(float).min(initial=np.inf)
        entries, rows = own.carried(old, new, days), self.old.dates.get_indexer(dates)
        is_kept = (rows >= 0) & (dates <= self.end) & (days < first)
        entries[is_kept] = old[rows[is_kept]]
        return entries

    def inputs_on(self, dates: pd.DatetimeIndex, traded: pd.DatetimeIndex, new: Panel) -> dict[str, np.ndarray]:
        """A row with no market quote, or one that comes back from the record, has those of the row before."""
        needed, inputs = traded.intersection(new.dates).difference(self.had), {}
        for name in self.old._inputs.keys() ^ new._inputs.keys():
            if len(needed) and not INPUTS[name].carried:
                raise InputError(
                    f"Only one of the fit's panel and this one has a {INPUTS[name].label} by date. Give both one, or "
                    "neither."
                )
        for name, series in self.old._inputs.items():
            if INPUTS[name].carried:
                inputs[name] = self._carried(name, dates, new._inputs.get(name))
                continue
            held = pd.DataFrame(series, self.old.dates).loc[self.had]
            offered = pd.DataFrame(new._inputs.get(name, np.nan), new.dates, held.columns)
            offered = offered[offered.index.isin(traded)]
            if lacking := offered.loc[needed].isna().any(axis=1).sum():
                raise InputError(
                    f"The {INPUTS[name].label} does not cover {counted(lacking, 'new date')}. Give its later quotes, "
                    "or `--to`."
                )
            changed = _differs(offered, held)
            if INPUTS[name].columns:  # made from other quotes, or carried from the day before until they came
                changed.loc[changed.index <= self.end] = False
            elif changed.any(axis=None) and not self.rules.revise:
                date = changed.index[changed[0]][0]
                here, there = (f"{frame.at[date, 0]:g}" for frame in (offered, held))
                raise _refusal(f"The {INPUTS[name].label}", date, here, there, changed[0].sum())
            whole = held.mask(changed, offered.reindex_like(held)).combine_first(offered).reindex(dates).ffill()
            inputs[name] = whole.to_numpy() if INPUTS[name].columns else whole[0].to_numpy()
        return inputs


def merged(
    old: Panel,
    arrivals: Arrivals,
    new: Panel,
    instruments: Sequence[Instrument],
    dt: float | str,
    period: str | None,
    rules: Rules,
) -> Merged:
    """`instruments` are those of the `old` panel, and any that are to join them. `dt` and `period` are the fit's."""
    merger, end = _Merger(old, arrivals, instruments, period, rules), arrivals.estimated_to
    new = beside_averages(new._named_as(instruments), old, merger.market)
    merger.take(new.to_frame().reindex(columns=merger.sample.columns))
    entries = merger.set_aside_misdated()
    if period:
        merger.keep_last_of_periods(period)
    traded = merger.traded.union(quoted_dates(merger.since, merger.market))
    since, of_published = merger.placed(traded, dt)
    dates, blanks = merger.sample.index.union(since.index), []
    if not isinstance(dt, str):
        pace.require_pace(traded, traded.difference(old.dates), merger.usual, dt)
        blanks = merger.blanks(dates)
        dates = dates.union(blanks) if blanks else dates
    since = since.reindex(dates)
    values = merger.sample.reindex(dates).fillna(since)

    accepted, market = set(merger.accepted), since[merger.market]
    notable = market.notna() & (marked(market, merger.accepted) | (dates <= end)[:, None])
    entries += [Entry(*cell, since.at[cell], cell[0]) for cell in cells_of(market, notable)] + of_published
    entries = [entry._replace(value=float(entry.value), accepted=entry[:2] in accepted) for entry in entries]
    inputs = merger.inputs_on(dates, traded, new)
    panel = Panel(dates, instruments, values.to_numpy(), _inputs=inputs, _meanings=old._meanings)
    moved = {entry[:2]: entry.row for entry in of_published}
    revised = [(moved.get(cell) or cell[0], cell[1]) for cell in merger.revised]
    vouched = {(moved.get(cell) or cell[0], cell[1]) for cell in merger.vouched}
    record = Arrivals(end, tuple(sorted(entries, key=lambda entry: entry[:2])), tuple(blanks))
    return Merged(panel, record, since.notna().to_numpy(), marked(values, revised), vouched)
