"""The panel: quotes by date and instrument."""

import collections
import dataclasses
import datetime
import functools
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from termjax.data import bond_quotes, meaning, pytree, quality, screening
from termjax.data.dated import by_own_dates, calendars_on, fixings_on
from termjax.data.frames import unpack
from termjax.data.meaning import Meaning
from termjax.data.units import Units
from termjax.errors import InputError, counted, listing, require_known, unknown, warn
from termjax.instruments import Instrument, as_instruments, is_published
from termjax.instruments.inputs import INPUTS, ByDate, Inputs, by_date, seen_from
from termjax.instruments.instrument import needs_dates, schedules_of
from termjax.instruments.kinds import standard_kind
from termjax.instruments.options import stem_of
from termjax.tracing import T, detached, is_plain, namespace

Date = str | datetime.date | np.datetime64

_KEPT: Any = ...  # an input that is not passed, which `dataclasses.replace` then keeps
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday")
_PERIODS = {"week": "W-SUN", "month": "M"} | {day: f"W-{day[:3].upper()}" for day in _WEEKDAYS}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Panel:
    """Quotes in decimals, one row a date and one column an instrument, with NaN for a gap.

    It is a JAX pytree, and `values` its differentiable leaf.

    Attributes:
        dates: distinct and ascending.
        instruments: one for each column, with distinct names.
        values: the quotes, as a read-only array of shape (dates, instruments).

    Raises:
        InputError: when dates are missing, repeated or out of order, two columns have one name, an array has the wrong
            shape, a quote is infinite, or a loss rate or a lower bound is outside its range.

    Examples:
        ```python
        dates = ["2024-01-31", "2024-02-29", "2024-03-28"]
        panel = tj.Panel(dates, ["zero_1Y", "zero_10Y"], [[0.047, 0.040], [0.050, 0.042], [0.050, 0.042]])
        print(panel.select(start="2024-02", instruments="zero_10Y").to_frame())
        ```
    """

    dates: pd.DatetimeIndex
    instruments: tuple[Instrument, ...]
    values: np.ndarray
    _inputs: Inputs
    _meanings: Mapping[str, Meaning]

    def __init__(
        self,
        dates: Iterable[Date],
        instruments: Iterable[str | Instrument],
        values: ArrayLike,
        loss: ArrayLike | None = _KEPT,
        lower_bound: ArrayLike | None = _KEPT,
        *,
        curve: ArrayLike | None = _KEPT,
        _inputs: Inputs | None = None,
        _meanings: Mapping[str, Meaning] | None = None,
    ) -> None:
        passed = {"loss": loss, "lower_bound": lower_bound, "curve": curve}
        inputs = {**(_inputs or {}), **{name: series for name, series in passed.items() if series is not _KEPT}}
        # One resolution and no frequency, so that equal dates compare equal wherever they came from.
        dates = pd.DatetimeIndex(dates, freq=None, name="date").as_unit("us")
        vars(self).update(
            dates=dates,
            instruments=as_instruments(instruments),
            values=_read_only(values),
            _inputs={name: _read_only(series) for name, series in _in_order(inputs).items()},
            _meanings=_meanings or {},
        )
        self._check_labels()
        self._check_shape(self.values)
        self._check_numbers()
        vars(self).update(_inputs=seen_from(self._inputs, dates))

    def _check_labels(self) -> None:
        if self.dates.hasnans:
            raise InputError(f"Row {self.dates.isna().argmax() + 1} of the panel has no date.")
        if (backward := self.dates[1:] <= self.dates[:-1]).any():
            before, after = self.dates[backward.argmax() :][:2]
            raise InputError(f"Dates must be distinct and ascending, but {after:%Y-%m-%d} follows {before:%Y-%m-%d}.")
        if repeated := [name for name, count in collections.Counter(self.names).items() if count > 1]:
            raise InputError(f"There is more than one column for {listing(repeated)}. Keep one of each.")

    def _check_shape(self, values: np.ndarray) -> None:
        if values.shape != (shape := (len(self), len(self.instruments))):
            raise InputError(f"The values have shape {values.shape}, but dates by instruments make {shape}.")

    def _check_numbers(self) -> None:
        if is_plain(self.values) and np.isinf(self.values).any():
            row, column = np.argwhere(np.isinf(self.values))[0]
            raise InputError(f"{self.names[column]} is infinite on {self.dates[row]:%Y-%m-%d}. Mark a gap with NaN.")
        for name, series in self._inputs.items():
            known = INPUTS[name]
            if series.shape != ((len(self), len(known.columns)) if known.columns else (len(self),)):
                raise InputError(f"The {known.label} has shape {series.shape}, but there are {len(self)} dates.")
            if known.is_valid and is_plain(series) and (wrong := ~known.is_valid(series)).any():
                raise InputError(
                    f"The {known.label} is {series[wrong][0]:g} on {self.dates[wrong][0]:%Y-%m-%d}. "
                    f"It must be {known.rule}."
                )

    @property
    def loss(self) -> np.ndarray | None:
        """The loss rate of CDS on each date, a fraction in (0, 1], where it replaces the model's."""
        return self._inputs.get("loss")

    @property
    def lower_bound(self) -> np.ndarray | None:
        """The floor under the short rate on each date, in decimals, where it replaces the model's."""
        return self._inputs.get("lower_bound")

    @property
    def curve(self) -> np.ndarray | None:
        """In the panel of a fit that discounts on each date's own curve, that curve's zero yields at fixed tenors."""
        return self._inputs.get("curve")

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, units: Units = None) -> "Panel":
        """The panel of a DataFrame whose dates are its index or a column, in any order.

        Args:
            frame: the dates, and columns that are labelled by instruments or their names. Rows with no quotes are kept.
            units: `"percent"`, `"bp"` or `"decimal"`, or these by kind: `{"default": "percent", "cds": "bp"}`.

        Returns:
            The panel, in decimals and in order of date.

        Raises:
            InputError: when the dates are missing, repeated or not ISO, a label is no instrument, a cell is neither a
                finite number nor NaN, or a column's units are not given.
        """
        return cls(*unpack(frame, units))

    @property
    def names(self) -> list[str]:
        """The instruments' names, in the order of the columns."""
        return [instrument.name for instrument in self.instruments]

    def __len__(self) -> int:
        return len(self.dates) if "dates" in vars(self) else np.shape(self._days)[-1]

    def __repr__(self) -> str:
        try:
            span = f" from {self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}" if len(self) else ""
        except (InputError, TypeError, IndexError):  # JAX may put anything in the leaves
            return f"Panel(values of shape {np.shape(self.values)}; {listing(self.names, 8)})"
        return f"Panel({counted(len(self), 'date')}{span}; {listing(self.names, 8)})"

    def with_values(self, values: ArrayLike) -> "Panel":
        """The same dates and instruments with other quotes.

        Args:
            values: in decimals, of shape (dates, instruments), with NaN for a gap. JAX may be tracing them.

        Returns:
            A new panel, which keeps any loss rate, lower bound and curve.

        Raises:
            InputError: when the shape differs from the panel's, or a quote is infinite.
        """
        return self._with(self.instruments, _read_only(values))

    def to_frame(self) -> pd.DataFrame:
        """A copy of the quotes, in decimals, by date and by the instrument's name."""
        return pd.DataFrame(np.asarray(self.values), self.dates, self.names, copy=True)

    def select(
        self,
        start: Date | None = None,
        end: Date | None = None,
        instruments: Iterable[str | Instrument] | str | Instrument | None = None,
    ) -> "Panel":
        """A range of the dates, some of the instruments, or both.

        A date in text is ISO. A year or a month, `"2003"` or `"2003-11"`, is included whole.

        Args:
            start: the earliest date to keep; by default the panel's first.
            end: the latest date to keep; by default the panel's last.
            instruments: those to keep, or their names or kinds, in the order wanted; by default all. `"swaptionvol"`
                covers every strike, and `"swaptionvol+0"` is at the money.

        Returns:
            The panel of those rows and columns. Rows that are left with no quotes stay.

        Raises:
            InputError: when a date cannot be read, an instrument is not in the panel, or nothing is selected.
        """
        chosen = self if instruments is None else self._columns(instruments)
        if start is None and end is None:
            return chosen
        rows = np.ones(len(self), bool)
        if start is not None:
            rows &= self.dates >= period_of(start).start_time
        if end is not None:
            rows &= self.dates <= period_of(end).end_time
        if len(self) and not rows.any():
            raise InputError(
                f"No dates lie between {start or 'the start'} and {end or 'the end'}: "
                f"the panel runs from {self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}."
            )
        return chosen._rows(rows)

    def _columns(self, instruments: Iterable[str | Instrument] | str | Instrument) -> "Panel":
        wanted, own = listed(instruments), set(self.names)
        names = [name for item in wanted for name in self._of_kind(item) or [_name_among(item, own)]]
        if not names:
            raise InputError(f"No instruments are selected. Choose from: {listing(self.names, 30)}.")
        others = [Instrument.parse(name) for name in names if name not in own]
        panel = self._named_as(others) if others else self
        positions = {name: position for position, name in enumerate(panel.names)}
        for name in names:
            require_known("instrument", name, positions)
        columns = [positions[name] for name in names]
        return panel._with(tuple(panel.instruments[column] for column in columns), panel.values[:, np.array(columns)])

    def _of_kind(self, item: str | Instrument) -> list[str]:
        """The names that a kind stands for. Anything else stands for none."""
        if not isinstance(item, str) or "_" in item or item in self.names:
            return []
        try:
            kind, stem = standard_kind(item.strip()), item.strip().lower()
        except InputError:
            return []
        if names := [one.name for one in self.instruments if one.kind == kind or stem_of(one.kind) == stem]:
            return names
        raise unknown("instrument", item, self.names)

    def _named_as(self, others: Iterable[Instrument]) -> "Panel":
        """With their spelling of a tenor that it has otherwise, as 3650D is 10Y."""
        own, theirs = _by_length(self.instruments), _by_length(others)
        absent = {key: one for key, one in theirs.items() if key in own and one.name not in self.names}
        renamed = {own[key]: dataclasses.replace(own[key], tenor=one.tenor) for key, one in absent.items()}
        return self._with(tuple(renamed.get(one, one) for one in self.instruments), self.values) if renamed else self

    def resample(self, period: str) -> "Panel":
        """The last date with a quote in each week or month.

        Rows are kept as they are, so that every quote stays on its own date and none is averaged. Only a survey or a
        macro series moves: to the first row that is kept on or after its date.

        Args:
            period: `"week"`, `"month"`, or the weekday on which each week ends, such as `"wednesday"`.

        Returns:
            A panel with one row for each period that has a quote.

        Raises:
            InputError: when the period is unknown.
        """
        quoted = self._quoted_rows()
        market, periods = market_columns(self.instruments), periods_of(quoted.dates, period)
        traded = ~np.isnan(quoted.values[:, market]).all(1)
        rows = np.flatnonzero(traded | ~periods.isin(periods[traded]))
        rows = rows[~periods[rows].duplicated(keep="last")]
        return quoted._on_rows(rows)

    def _on_rows(self, rows: np.ndarray) -> "Panel":
        """These rows alone, each with the latest of every survey since the one before."""
        latest = self.to_frame().groupby(np.searchsorted(rows, np.arange(len(self)))).last()
        if late := latest.columns[latest[len(rows) :].notna().any()].tolist():
            warn(f"Left out, with no row on or after its date: the last value of {listing(late)}.")
        kept = self._rows(rows)
        values = np.where(market_columns(self.instruments), kept.values, latest[: len(rows)])
        return dataclasses.replace(kept, values=values)

    def with_loss(self, loss: pd.Series) -> "Panel":
        """Attach a CDS loss rate by date, which replaces the model's.

        Args:
            loss: fractions in (0, 1], indexed by date. Each holds until the next one.

        Returns:
            A new panel, with a `loss` on each of its dates.

        Raises:
            InputError: when it is not a Series by date, repeats a date, starts after the panel, or is outside (0, 1].
        """
        return self._with_series("loss", loss)

    def with_lower_bound(self, lower_bound: pd.Series) -> "Panel":
        """Attach a floor under the short rate by date, which replaces the model's.

        A date's prices take that date's floor to last for ever.

        Args:
            lower_bound: rates in decimals, indexed by date. Each holds until the next one.

        Returns:
            A new panel, with a `lower_bound` on each of its dates.

        Raises:
            InputError: when it is not a Series by date, repeats a date, starts after the panel, or is infinite.
        """
        return self._with_series("lower_bound", lower_bound)

    def with_fixings(self, fixings: pd.Series) -> "Panel":
        """Attach the overnight fixings, which a future needs once its period has begun.

        Args:
            fixings: rates in decimals, each on the day for which it was set, from about three months before the panel.
                A holiday needs none.

        Returns:
            A new panel, in which each date has the fixings so far.

        Raises:
            InputError: when it is not a Series by date, repeats a date, or is not in decimals.
        """
        return self._with_input("fixings", fixings_on(fixings, self.dates))

    def with_meetings(self, meetings: Iterable[Date], *, unscheduled: Iterable[Date] = ()) -> "Panel":
        """Attach a central bank's calendar, after whose meetings the rate of the `policy` model steps.

        Args:
            meetings: the days of the scheduled decisions, from the panel's first date to at least its last. Beyond the
                last of them, meetings are taken to follow at the usual spacing.
            unscheduled: the days of other decisions, which no earlier date's prices expect.

        Returns:
            A new panel, in which each date has the calendar that was known on it.

        Raises:
            InputError: when a date cannot be read, the meetings do not cover the panel, or a year has over 15.
        """
        return self._with_input("meetings", calendars_on(meetings, self.dates, unscheduled))

    def in_yields(self) -> "Panel":
        """Turn bonds' prices into yields to maturity, so that a fit's errors are in yield and short bonds count too.

        Returns:
            A new panel, in which each `bond_ID` is `ytm_ID`. Other series are as they were.

        Raises:
            InputError: when a bond has both prices and yields.
        """
        return bond_quotes.in_yields(self)

    def _with_series(self, name: str, series: pd.Series) -> "Panel":
        what = INPUTS[name].label
        held = by_own_dates(series, what, f" For a constant, fix the model's {name}.").reindex(
            self.dates, method="ffill"
        )
        if held.isna().any():
            raise InputError(
                f"There is no {what} on or before {self.dates[0]:%Y-%m-%d}, the panel's first date. "
                "Supply one, or select later dates."
            )
        return self._with_input(name, held.to_numpy())

    def quality(self) -> pd.DataFrame:
        """Count each instrument's quotes and their faults.

        Returns:
            A table by instrument, with its count of `quotes`, their `first` and `last` dates, the `gaps` between those,
            its `stale` quotes and `spikes`, and the date of the `first_spike`. Surveys and macro series have no faults.
        """
        table = quality.summary(self.to_frame(), ~_published(self.instruments))
        return table.assign(stale=table["stale"] * ~repeats_itself(self.instruments))

    def meaning(self) -> pd.DataFrame:
        """What `read_panel` took each series to mean.

        Returns:
            A table of text by instrument: its `kind`; the `units` and the `compounding` in which it was written; its
            `conventions`; the period over which it is `averaged`; its release `lag`; and its `source`. Brackets say who
            stated each, and a default has none. A saved fit's panel keeps only the instruments and their timing.
        """
        return meaning.table(self.instruments, self._meanings)

    def clean(self, *faults: str) -> "Panel":
        """Remove the faulty quotes that `quality` counts.

        Args:
            *faults: `"spikes"` or `"stale"`, by default both; or `"wild"`, for slips of units and lone spikes on any
                date, in surveys and macro series too.

        Returns:
            A new panel, with gaps in place of those quotes.

        Raises:
            InputError: when a fault is unknown.
        """
        values = np.array(self.values)
        for fault in faults or quality.FAULTS:
            require_known("fault", fault, [*quality.FAULTS, "wild"])
            if fault == "wild":
                values[np.isfinite(screening.wild(self.values, self.instruments))] = np.nan
            else:
                exempt = repeats_itself if fault == "stale" else _published
                values[quality.flags(self.values, fault) & ~exempt(self.instruments)] = np.nan
        return dataclasses.replace(self, values=values)

    def _quoted_rows(self) -> "Panel":
        return self._rows(np.isfinite(detached(self.values)).any(axis=1))

    def _rows(self, keep: np.ndarray) -> "Panel":
        return dataclasses.replace(
            self, dates=self.dates[keep], values=self.values[keep], _inputs=self._inputs_on(keep)
        )

    def _inputs_on(self, rows: np.ndarray | list[int] | slice) -> dict[str, np.ndarray]:
        return {name: series[rows] for name, series in self._inputs.items()}

    def _by_date(
        self,
        instruments: Sequence[Instrument],
        rows: np.ndarray | list[int] | slice = slice(None),
        dates: pd.DatetimeIndex | None = None,
    ) -> ByDate:
        """What pricing these instruments needs on these rows. Other `dates` may stand in for the rows' own."""
        return by_date(instruments, self.dates[rows] if dates is None else dates, **self._inputs_on(rows))

    def _with(self, instruments: tuple[Instrument, ...], values: np.ndarray) -> "Panel":
        if is_plain(self._days):
            return dataclasses.replace(self, instruments=instruments, values=values)
        leaves, labels = self._leaves, self._labels
        if instruments == self.instruments:
            self._check_shape(values)
        else:  # with the dates unknown, that serves only instruments which do not need them
            dated = any(map(needs_dates, instruments))
            leaves = leaves._replace(
                schedules=schedules_of(instruments, self.dates if dated else None, self._inputs.get("fixings"))
            )
        return _assembled(leaves._replace(values=values), dataclasses.replace(labels, instruments=instruments))

    def _with_input(self, name: str, series: ArrayLike | None) -> "Panel":
        """None removes it."""
        inputs = cast(Inputs, _in_order({**self._inputs, name: series}))
        if is_plain(self._days):
            return dataclasses.replace(self, _inputs=inputs)
        return _assembled(self._leaves._replace(inputs=inputs), self._labels)

    @property
    def _days(self) -> np.ndarray:
        """The dates as days since 1970, which JAX may be tracing."""
        return pytree.days_of(self.dates) if "dates" in vars(self) else detached(self._leaves.days)

    @functools.cached_property
    def _leaves(self) -> pytree.Leaves:
        schedules = schedules_of(self.instruments, self.dates, self._inputs.get("fixings"))
        return pytree.Leaves(self.values, self._days, self._inputs, schedules)

    @functools.cached_property
    def _labels(self) -> pytree.Labels:
        return pytree.labels_of(self.instruments, self.dates)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> pd.DatetimeIndex:
            if name != "dates" or "_leaves" not in vars(self):
                raise AttributeError(f"'Panel' object has no attribute {name!r}", name=name, obj=self)
            return pytree.dates_of(self._leaves.days, self._labels)


def _assembled(leaves: pytree.Leaves, labels: pytree.Labels) -> Panel:
    """Unchecked, since JAX may put anything in the leaves. Its `dates` are worked out when they are asked for."""
    panel = object.__new__(Panel)
    vars(panel).update(instruments=labels.instruments, _leaves=leaves, _labels=labels)
    vars(panel).update(values=leaves.values, _inputs=_in_order(leaves.inputs), _meanings={})
    return panel


pytree.register(Panel, lambda panel: (panel._leaves, panel._labels), _assembled)


def _in_order(inputs: Mapping[str, T | None]) -> dict[str, T]:
    """Those that are there, as `INPUTS` lists them."""
    return {name: series for name in INPUTS if (series := inputs.get(name)) is not None}


def _published(instruments: Sequence[Instrument]) -> np.ndarray:
    """A survey or a macro series may be mostly gaps, and often repeats itself. Neither is a fault."""
    return np.array([is_published(one) for one in instruments], bool)


def repeats_itself(instruments: Sequence[Instrument]) -> np.ndarray:
    """Nor is it one for the overnight rate, which policy holds for months."""
    return _published(instruments) | np.array([one.name == "overnight" for one in instruments], bool)


def market_columns(instruments: Sequence[Instrument]) -> np.ndarray:
    """Which series set a panel's pace: all but its surveys and macro series, unless it has nothing else."""
    published = _published(instruments)
    return ~published | published.all()


def traded_rows(panel: Panel) -> np.ndarray:
    """Those with a quote of any of the `market_columns`."""
    return np.flatnonzero(np.isfinite(panel.values[:, market_columns(panel.instruments)]).any(axis=1))


def periods_of(dates: pd.DatetimeIndex, period: str) -> pd.PeriodIndex:
    if period.lower() not in _PERIODS:
        raise unknown("period", period, _PERIODS)
    return dates.to_period(_PERIODS[period.lower()])


def _read_only(values: ArrayLike) -> np.ndarray:
    if not is_plain(values):
        return namespace(values).asarray(values, dtype=float)
    copy = np.array(values, dtype=float, order="C")
    copy.flags.writeable = False
    return copy


def period_of(date: Date) -> pd.Period:
    try:
        if not isinstance(date, str | int):
            return pd.Period(pd.Timestamp(date), "D")
        if re.fullmatch(r"\d{4}([-/]\d\d?){0,2}|\d{8}", str(date).strip()):
            return pd.Period(str(date).strip())
    except ValueError:
        pass
    raise InputError(f"Cannot read the date {date!r}. Write it as YYYY-MM-DD, such as 2003-11-20.")


def _by_length(instruments: Iterable[Instrument]) -> dict[tuple[str | None, str, float], Instrument]:
    plain = (one for one in instruments if type(one) is Instrument and one.traits.tenor)
    return {(one.issuer, one.kind, round(one.years, 9)): one for one in plain}


def listed(instruments: Iterable[str | Instrument] | str | Instrument) -> list[str | Instrument]:
    """One text may list kinds, as in "ois,swaptionvol". A comma in a name is its issuer's."""
    if isinstance(instruments, str) and "_" not in instruments:
        return [kind.strip() for kind in instruments.split(",")]
    return [instruments] if isinstance(instruments, str | Instrument) else list(instruments)


def _name_among(item: str | Instrument, names: Container[str]) -> str:
    name = item.name if isinstance(item, Instrument) else item
    return name if name in names else Instrument.parse(name).name
