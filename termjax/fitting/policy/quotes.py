"""Which of a panel's quotes the path of policy rests on."""

import numpy as np
import pandas as pd

from termjax.analysis.meetings import day_count_of, reach_of
from termjax.data.curves import one_curve
from termjax.data.dated import whole_days
from termjax.data.panel import Panel
from termjax.data.pytree import dates_from
from termjax.errors import InputError, counted, listing, warn
from termjax.fitting.premia.quotes import FEWEST_SURVEYS, on_market_dates, surveys_of
from termjax.fitting.premia.remarks import forecasts_rates
from termjax.instruments import Instrument, futures, is_risky
from termjax.instruments.instrument import is_future
from termjax.modelling.sample import curve_points

_BEYOND = 35  # days past the horizon, so that its last meeting has a contract after it
_ENOUGH, _FURTHEST = 8, 100  # quotes a date; and to find so many, the days past twice the horizon
_FEWEST = 3  # quotes on the usual date
_STEADY = 3.01e-4  # from one fixing to the next
_UNSCHEDULED, _AROUND = 15e-4, 5  # a lasting move; and the fixings on each side that show it to last
_LONGEST_LAG = 10  # days


def fixings_in(panel: Panel) -> pd.Series:
    """By date, from its input by date or else from its series `overnight`. It may be empty."""
    quoted = panel.to_frame().get("overnight", pd.Series([], panel.dates[:0], float)).dropna()
    quoted.index = dates_from(whole_days(pd.DatetimeIndex(quoted.index)))
    if "fixings" not in panel._inputs:
        return quoted
    held = futures.series_in(panel._inputs["fixings"])
    return held.set_axis(dates_from(held.index.to_numpy())).combine_first(quoted)


def _on_weekdays(fixings: pd.Series) -> pd.Series:
    return fixings[pd.DatetimeIndex(fixings.index).day_of_week < 5]


def _ends_a_month(days: pd.DatetimeIndex) -> np.ndarray:
    return (days + pd.offsets.BDay()).month != days.month


def with_own_fixings(panel: Panel) -> Panel:
    """With its series `overnight` as an input by date, which outlasts a choice of series or of rows."""
    return panel.with_fixings(fixings_in(panel)) if "overnight" in panel.names else panel


def settled(fixings: pd.Series) -> pd.Series:
    """Those that show where policy holds the rate: each repeats the one before, and none ends its month.

    A spike fails that, and so does the first day of a new rate. No later fixing is needed to tell.
    """
    fixings = _on_weekdays(fixings)
    return fixings[(fixings.diff().abs() <= _STEADY) & ~_ends_a_month(pd.DatetimeIndex(fixings.index))]


def _moves(fixings: pd.Series, least: int = _AROUND) -> pd.Series:
    """By day since 1970, where the fixing moved and has stayed, for at `least` so many fixings."""
    fixings = _on_weekdays(fixings)
    before, after = fixings.rolling(_AROUND), fixings[::-1].rolling(_AROUND, min_periods=least)
    # Every fixing after it must lie beyond every one before, which no spike does.
    rise, fall = after.min()[::-1] - before.max().shift(), before.min().shift() - after.max()[::-1]
    moves = fixings.diff()[np.fmax(rise, fall) > _UNSCHEDULED]
    return moves.set_axis(whole_days(pd.DatetimeIndex(moves.index)))


def _waits(moves: pd.Series, decisions: np.ndarray) -> np.ndarray:
    """The days from a decision to each move, or infinity if there was none shortly before."""
    since = moves.index.to_numpy()[:, None] - decisions
    return np.where((since >= 0) & (since <= _LONGEST_LAG), since, np.inf).min(axis=1, initial=np.inf)


def unscheduled_effects(fixings: pd.Series, decisions: np.ndarray) -> np.ndarray:
    """The days since 1970 on which the fixing moved for good, with no decision in the days before."""
    moves = _moves(fixings)
    return moves.index.to_numpy()[np.isinf(_waits(moves, decisions))]


def unexplained_moves(fixings: pd.Series, decisions: np.ndarray) -> pd.Series:
    """Those that follow no decision, and are too recent to be told from a spike. A month's end has many spikes."""
    moves = _moves(fixings, least=1)
    days = dates_from(moves.index.to_numpy())
    is_recent = days.isin(_on_weekdays(fixings).index[1 - _AROUND :]) & ~_ends_a_month(days)
    return moves.set_axis(days)[is_recent & np.isinf(_waits(moves, decisions))]


def shown_lag(fixings: pd.Series, decisions: np.ndarray) -> float | None:
    """The usual days from a decision to the move of the fixing, if it has moved."""
    waits = pd.Series(_waits(_moves(fixings), decisions))
    return float(waits[np.isfinite(waits)].mode().min()) if np.isfinite(waits).any() else None


def _candidates(panel: Panel) -> list[Instrument]:
    """Contracts on the overnight rate itself, or failing those one curve of riskless yields."""
    quoted = [series for series, count in zip(panel.instruments, panel.to_frame().count(), strict=True) if count]
    contracts = [series for series in quoted if is_future(series) or (series.kind == "ois" and not is_risky(series))]
    return contracts or one_curve(panel, curve_points(quoted), 1)


def _near_futures(panel: Panel, years: float) -> Panel:
    """Each date's contracts up to the horizon, and any more that it takes to have enough. Far ones are often stale."""
    reach, is_contract = reach_of(panel), np.array(list(map(is_future, panel.instruments)))
    is_near = np.isfinite(panel.values) & is_contract & (reach <= 2 * years * futures.YEAR + _FURTHEST)
    ranks = np.argsort(np.argsort(np.where(is_near, reach, np.inf), axis=1, kind="stable"), axis=1)
    is_near &= (reach <= years * futures.YEAR + _BEYOND) | (ranks < _ENOUGH)
    return panel.with_values(np.where(is_near | ~is_contract, panel.values, np.nan))


def _near_tenors(series: list[Instrument], years: float) -> list[Instrument]:
    ascending = sorted((own for own in series if not is_future(own)), key=lambda own: own.years)
    near = [own for own in ascending if own.years <= 2 * years + _FURTHEST / futures.YEAR]
    return [own for rank, own in enumerate(near) if rank < _ENOUGH or own.years <= years + _BEYOND / futures.YEAR]


def _priceable(panel: Panel) -> Panel:
    """Without the quotes of futures that lack their fixings."""
    columns = np.flatnonzero(list(map(is_future, panel.instruments)))
    if not (contracts := [panel.instruments[column] for column in columns]):
        return panel
    values, fixings = np.array(panel.values), panel._inputs.get("fixings")
    if (lacking := futures.unpriced(contracts, panel.dates, fixings) & np.isfinite(values[:, columns])).any():
        why = futures.why_unpriced(contracts, panel.dates, fixings, lacking)
        warn(f"{why} They are left out, and so today's rate and the next move are less sure. {futures.REMEDY}")
        values[:, columns] = np.where(lacking, np.nan, values[:, columns])
    return panel.with_values(values)


def prepared(panel: Panel, fixings: pd.Series, years: float, day_count: float) -> Panel:
    """The quotes of these series that count, on the dates that have some; and then the `settled` fixings."""
    panel = panel.select(instruments=[name for name in panel.names if name != "overnight"])
    panel = _priceable(_near_futures(panel.with_fixings(fixings) if len(fixings) else panel, years))
    if not np.isfinite(panel.values).any():
        raise InputError(f"No quote is left that ends within {counted(round(24 * years) + 3, 'month')} of its date.")
    panel = on_market_dates(panel)
    overnight = settled(fixings).reindex(dates_from(whole_days(panel.dates))).to_numpy()
    series = [*panel.instruments, Instrument("overnight", "", day_count=day_count)]
    whole = Panel(
        panel.dates,
        series,
        np.column_stack([panel.values, overnight]),
        _inputs=panel._inputs,
        _meanings=panel._meanings,
    )
    return whole.select(instruments=[name for name, count in whole.to_frame().count().items() if count])


def chosen(panel: Panel, years: float, named: bool) -> Panel:
    """The panel to fit. Series that the user has `named` are all kept."""
    series, fixings = _candidates(panel), fixings_in(panel)
    surveys = [own for own in surveys_of(panel) if forecasts_rates(own) and own.years <= 2 * years]
    if not (surveys or named) and any(map(forecasts_rates, panel.instruments)):
        warn(
            f"The surveys are left out, since none has {FEWEST_SURVEYS} answers on these dates about the next "
            f"{counted(round(24 * years), 'month')}. Give more years of quotes."
        )
    series = [*filter(is_future, series), *_near_tenors(series, years)]
    if not series and not named:
        raise InputError(
            "The path of policy needs futures, overnight swaps or short yields, such as future1M_2024-06, ois_3M or "
            f"zero_3M, and the quotes are of {listing(panel.names, 8)}."
        )
    day_count = day_count_of(panel.select(instruments=[*series, *["overnight"] * ("overnight" in panel.names)] or None))
    panel = prepared(panel if named else panel.select(instruments=series + surveys), fixings, years, day_count)
    if np.median(np.isfinite(panel.values).sum(axis=1)) < _FEWEST:
        raise InputError(
            f"The path of policy needs at least {_FEWEST} quotes on most dates, and there are only "
            f"{listing(panel.names, 8)}. Add later contracts, or give a longer `--horizon`."
        )
    return panel
