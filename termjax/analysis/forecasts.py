"""Forecasts with bands, and scenarios."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from termjax.analysis.conditional import conditional
from termjax.analysis.distributions import (
    Normal,
    carried,
    normal_points,
    priced,
    scattered,
    state_distribution,
    steps_of,
)
from termjax.analysis.history import Instruments, chosen_instruments
from termjax.analysis.inference import Covariance
from termjax.analysis.last_errors import LastErrors
from termjax.analysis.later_variances import Excess, Tails, excess_variances, has_moving_volatility
from termjax.analysis.outlook import Ahead, Outlook
from termjax.analysis.reach import warn_if_beyond
from termjax.analysis.tables import bands, normal_quantile
from termjax.analysis.uncertainty import from_parameters, perturbed, slopes_in_factors, without_bias
from termjax.compiling import jit
from termjax.data.panel import Date
from termjax.dynamics.paths import distinct, sample_path
from termjax.errors import InputError, checked_count, require_known
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate
from termjax.instruments.schedules import as_days
from termjax.modelling import Model
from termjax.modelling.structure import shape_of

_MOST_DATES = 20_000
_MOST_DRAWS = 1_000_000
_LONGEST_SUBSTEP = 1 / 50  # years


def following_dates(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """The next dates at the panel's own pace: weekdays, days, whole months, or its usual gap."""
    gap, last = float(np.median(np.diff(as_days(dates)).astype(int))), dates[-1]
    months = round(gap / 30.44)
    if gap < 2:
        step = pd.offsets.Day() if np.mean(dates.day_of_week >= 5) > 0.2 else pd.offsets.BDay()
    elif not months or abs(gap - 30.44 * months) > 2.2:
        step = pd.offsets.Day(round(gap))
    elif np.mean(dates.days_in_month - dates.day < 5) > 0.9:
        step, last = pd.offsets.MonthEnd(months), last + pd.offsets.MonthEnd(0)
    else:
        step = pd.DateOffset(months=months)
    return pd.DatetimeIndex([last + k * step for k in range(1, count + 1)])


def _ahead(fit: Estimate, steps: Any) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The dates of a forecast, and the years to each from the fit's last date."""
    past, dt, counted = fit.panel.dates, fit.options.dt, isinstance(steps, int | float | np.number)
    if counted and checked_count(steps, "steps") > _MOST_DATES:
        raise InputError(f"steps can be {_MOST_DATES:,} at most. For a long horizon, pass a few dates instead.")
    try:
        dates = following_dates(past, steps) if counted else pd.DatetimeIndex(np.atleast_1d(steps))
    except (OverflowError, TypeError, ValueError):
        raise InputError(f"steps is a number of rows ahead, or a list of dates, not {steps!r}.") from None
    path = past[-1:].append(dates.tz_localize(None))
    if not len(dates) or not (path.is_monotonic_increasing and path.is_unique):
        raise InputError(f"The forecast's dates must be distinct, ascending, and after {past[-1]:%Y-%m-%d}.")
    if counted or isinstance(dt, str):
        return path[1:].rename("date"), np.cumsum(year_steps(path, dt))
    # A step a row says nothing of dates that skip rows, so time runs at the panel's average pace.
    return path[1:].rename("date"), ((path[1:] - past[-1]) / (past[-1] - past[0])).to_numpy() * dt * (len(past) - 1)


def _shocked(model: Model, state: np.ndarray, shock: Mapping[str, float] | None) -> np.ndarray:
    names, moved = model.factor_names(), state.copy()
    if not isinstance(shock, Mapping | pd.Series | None):
        raise InputError(f"shock gives the change in each factor by name, as in {{{names[0]!r}: 0.01}}.")
    for name, change in ({} if shock is None else shock).items():
        require_known("factor", name, names)
        if not isinstance(change, int | float | np.number) or not np.isfinite(change):
            raise InputError(f"The shock to {name} must be a number, not {change!r}.")
        moved[names.index(name)] += change
    for i in shape_of(model, "physical").floored:
        if moved[i] < 0:
            raise InputError(f"{names[i]} cannot be negative, and stands at {state[i]:g}. Use a smaller shock.")
    return moved


@jit(static="substeps")
def _paths(
    model: Model, starts: Float[Array, "draws n"], steps: tuple[Array, Array], key: PRNGKeyArray, substeps: int
) -> Float[Array, "dates draws n"]:
    dynamics, keys = model.physical(), jax.random.split(key, len(starts))
    return jax.vmap(lambda start, own: sample_path(dynamics, start, *steps, own, substeps), out_axes=1)(starts, keys)


def _simulated(model: Model, now: Normal, years: np.ndarray, points: np.ndarray, seed: int) -> np.ndarray:
    starts, floored = scattered(now, points)[0], list(shape_of(model, "physical").floored)
    starts[:, floored] = np.maximum(starts[:, floored], 0.0)  # the filter's normal distribution spills below the floor
    steps = np.diff(years, prepend=0.0)
    substeps = min(math.ceil(steps.mean() / _LONGEST_SUBSTEP), 100)
    return np.asarray(_paths(model, starts, distinct(steps), jax.random.key(seed), substeps))


def _excess(fit: Estimate, now: Normal, ahead: Ahead) -> Excess:
    """The variances move row by row, also between dates that lie further apart."""
    rows = np.diff(ahead.rows[:, 0], prepend=0) * min(1.0, _MOST_DATES / ahead.rows[-1, 0])
    counts = rows.astype(int).clip(min=1)
    steps = np.repeat(np.diff(ahead.years, prepend=0.0) / counts, counts)[:, None]
    return Excess._make(part[:, 0] for part in excess_variances(fit, ahead.origins, now.means, steps, counts.cumsum()))


def forecast(
    fit: Estimate,
    steps: int | Iterable[Date],
    instruments: Instruments | None,
    shock: Mapping[str, float] | None,
    alphas: Sequence[float],
    draws: int = 2048,
    seed: int = 0,
    most: int | None = None,
    covariance: Covariance | bool = False,
    path: object = None,
) -> list[pd.DataFrame]:
    """`Fit.forecast` for each of `alphas`. With `most` it keeps so many dates, mostly early, where bands bend.

    `covariance` is that of the parameters: False to take them as known, and True for the default one.
    """
    chosen, model = chosen_instruments(fit, instruments), fit.model
    warn_if_beyond(fit, chosen)
    widths, seed = np.array([normal_quantile(alpha) for alpha in alphas]), checked_count(seed, "seed", least=0)
    dates, years = _ahead(fit, steps)
    if most is not None and len(dates) > most and path is None:
        kept = np.unique(np.round(np.linspace(0, 1, most) ** 2 * (len(dates) - 1)).astype(int))
        dates, years = dates[kept], years[kept]
    history, sides = state_distribution(fit), Tails.of(fit).like(np.outer(widths, [-1, 1]))
    now = Normal(_shocked(model, history.means[-1], shock)[None], history.covariances[-1:])
    cases = [] if covariance is False else perturbed(fit, None if covariance is True else covariance)
    names = [one.name for one in chosen]
    last = LastErrors.of(fit, chosen)
    ahead = Ahead(np.array([-1]), dates, years, last.rows_in(years))
    excess = _excess(fit, now, ahead)
    if path is not None:
        mean, spread = conditional(fit, chosen, path, now, ahead, excess, cases)
        return [bands(dates, names, mean, spread, *(mean + s * spread for s in two), of="instrument") for two in sides]
    # The last column serves every quote's noise, since no band depends on how two quotes move together.
    points = normal_points(checked_count(draws, "draws", 100, _MOST_DRAWS), now.means.shape[1] + 1, seed)
    outlook, gaussian = Outlook.of(last, ahead, now, excess), shape_of(model, "physical").gaussian
    later, left = outlook.later, outlook.left
    paths = None if gaussian or has_moving_volatility(fit) else _simulated(model, now, years, points[:, :-1], seed)

    def block(rows: np.ndarray) -> np.ndarray:
        """[statistic, date, instrument]: the mean, the deviation, and the two ends of each band."""
        dated = outlook.dated(rows)

        def at(other: Model, states: np.ndarray) -> np.ndarray:
            return priced(other, chosen, states[:, None], dated).quotes[:, 0]

        def central(other: Model, states: np.ndarray) -> np.ndarray:
            means = steps_of(other, years[rows]).given(states[-1:] + now.means - history.means[-1])[0]
            prices = last.on_rows(ahead.origins, other, states[-1:]).quotes if left.share.any() else 0.0
            return at(other, means) - left.share[rows] * prices

        def from_shocks(other: Model, _: np.ndarray) -> np.ndarray:
            """Speeds that are too high also make these die away too soon."""
            wider = Normal(later.means[rows], carried(other, now, years[rows]).covariances)
            return np.sum(slopes_in_factors(at, model, wider)[1] ** 2, axis=0)

        apart = left.variance[rows] + from_parameters(central, cases) + np.maximum(without_bias(from_shocks, cases), 0)
        quotes, linear = outlook.quoted(rows, scattered(outlook.factors(rows), points[:, :-1]))
        mean, deviation = quotes.mean(axis=1), np.sqrt(quotes.var(axis=1) + apart)
        if gaussian and linear:
            return np.stack([mean, deviation, *(mean + side * deviation for side in sides.ravel())])
        if not gaussian:
            quotes, _ = outlook.quoted(rows, outlook.skewed(rows, points[:, :-1]) if paths is None else paths[rows])
        samples = quotes + points[:, -1:] * np.sqrt(apart)[:, None]
        return np.stack(
            [mean, deviation, *np.quantile(samples, scipy.special.ndtr(sides.ravel()), axis=1, method="hazen")]
        )

    mean, deviation, *ends = np.concatenate([block(rows) for rows in outlook.blocks()], axis=1)
    return [bands(dates, names, mean, deviation, *ends[i : i + 2], of="instrument") for i in range(0, len(ends), 2)]
