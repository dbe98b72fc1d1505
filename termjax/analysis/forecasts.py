"""Forecasts with bands, scenarios, and errors out of sample."""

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
from termjax.analysis.extension import as_sent, filtered_on
from termjax.analysis.history import Instruments, chosen_instruments
from termjax.analysis.inference import Covariance
from termjax.analysis.last_errors import LastErrors
from termjax.analysis.reach import warn_if_beyond
from termjax.analysis.tables import bands, error_scale, error_unit, normal_quantile
from termjax.analysis.uncertainty import from_parameters, perturbed, slopes_in_factors, without_bias
from termjax.compiling import jit
from termjax.data.panel import Date, Panel
from termjax.dynamics.paths import distinct, sample_path
from termjax.errors import InputError, checked_count, require_known
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate, require_fit
from termjax.estimation.serial import newey_west
from termjax.instruments.schedules import as_days
from termjax.modelling import Model
from termjax.modelling.structure import shape_of

_MOST_DATES = 20_000
_MOST_DRAWS = 1_000_000
_DATES_AT_ONCE = 300  # which bounds the memory that a forecast takes
_LONGEST_SUBSTEP = 1 / 50  # years
_POINTS_FOR_A_MEAN = 256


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
    history, sides = state_distribution(fit), np.outer(widths, [-1, 1])
    now = Normal(_shocked(model, history.means[-1], shock)[None], history.covariances[-1:])
    cases = [] if covariance is False else perturbed(fit, None if covariance is True else covariance)
    names = [one.name for one in chosen]
    if path is not None:
        mean, spread = conditional(fit, chosen, path, now, (dates, years), cases)
        return [bands(dates, names, mean, spread, *(mean + s * spread for s in two), of="instrument") for two in sides]
    # The last column serves every quote's noise, since no band depends on how two quotes move together.
    points = normal_points(checked_count(draws, "draws", 100, _MOST_DRAWS), now.means.shape[1] + 1, seed)
    later, gaussian = carried(model, now, years), shape_of(model, "physical").gaussian
    paths = None if gaussian else _simulated(model, now, years, points[:, :-1], seed)
    last = LastErrors.of(fit, chosen)
    left = last.ahead(now, years)

    def block(rows: np.ndarray) -> np.ndarray:
        """[statistic, date, instrument]: the mean, the deviation, and the two ends of each band."""
        dated = fit.panel._by_date(chosen, np.full(len(rows), -1), dates[rows])

        def quoted(states: np.ndarray) -> tuple[np.ndarray, bool]:
            prices, _, linear = priced(model, chosen, states, dated)
            return prices + left.mean[rows, None] + (states - later.means[rows, None]) @ left.slopes[rows], linear

        def at(other: Model, states: np.ndarray) -> np.ndarray:
            return priced(other, chosen, states[:, None], dated).quotes[:, 0]

        def central(other: Model, states: np.ndarray) -> np.ndarray:
            means = steps_of(other, years[rows]).given(states[-1:] + now.means - history.means[-1])[0]
            prices = last.on_last_date(other, states[-1:]).quotes if left.share.any() else 0.0
            return at(other, means) - left.share[rows] * prices

        def from_shocks(other: Model, _: np.ndarray) -> np.ndarray:
            """Speeds that are too high also make these die away too soon."""
            wider = Normal(later.means[rows], carried(other, now, years[rows]).covariances)
            return np.sum(slopes_in_factors(at, model, wider)[1] ** 2, axis=0)

        apart = left.variance[rows] + from_parameters(central, cases) + np.maximum(without_bias(from_shocks, cases), 0)
        quotes, linear = quoted(scattered(Normal(later.means[rows], later.covariances[rows]), points[:, :-1]))
        mean, deviation = quotes.mean(axis=1), np.sqrt(quotes.var(axis=1) + apart)
        if gaussian and linear:
            return np.stack([mean, deviation, *(mean + side * deviation for side in sides.ravel())])
        samples = (quotes if paths is None else quoted(paths[rows])[0]) + points[:, -1:] * np.sqrt(apart)[:, None]
        return np.stack(
            [mean, deviation, *np.quantile(samples, scipy.special.ndtr(sides.ravel()), axis=1, method="hazen")]
        )

    blocks = np.array_split(np.arange(len(dates)), math.ceil(len(dates) / _DATES_AT_ONCE))
    mean, deviation, *ends = np.concatenate([block(rows) for rows in blocks], axis=1)
    return [bands(dates, names, mean, deviation, *ends[i : i + 2], of="instrument") for i in range(0, len(ends), 2)]


def _forecast_errors(
    fit: Estimate, panel: Panel, given: Estimate | None, until: pd.Timestamp | None, horizons: list[int]
) -> list[np.ndarray]:
    """By horizon, the model's errors and the random walk's [2, origin, instrument], from origins before `until`."""
    whole = as_sent(fit, panel, given)
    first = int(whole.dates.searchsorted(fit.panel.dates[-1]))
    stop = len(whole) if until is None else int(whole.dates.searchsorted(until))
    longer = filtered_on(fit, whole._rows(np.arange(stop)), panel, given)
    history, last = state_distribution(longer), LastErrors.of(longer, whole.instruments)
    clock = np.cumsum([0.0, *year_steps(whole.dates, fit.options.dt)])
    latest = whole.to_frame().ffill().to_numpy()
    points, found = normal_points(_POINTS_FOR_A_MEAN, history.means.shape[1], 0), []
    origins = np.arange(first, len(history.means))
    for horizon in horizons:
        # Origins too near the end are priced too, and then dropped, so that every horizon has one shape.
        targets = np.minimum(origins + horizon, len(whole) - 1)
        years = np.round(clock[targets] - clock[origins], 12)
        later = carried(fit.model, Normal(*(part[origins] for part in history)), years)
        dated = whole._by_date(whole.instruments, origins, whole.dates[targets])
        quotes = priced(fit.model, whole.instruments, scattered(later, points), dated).quotes
        expected = quotes.mean(axis=1) + last.errors.correlation(horizon + last.ages[origins]) * last.latest[origins]
        misses = whole.values[targets] - np.stack([expected, latest[origins]])
        found.append((misses * error_scale(whole)[targets])[:, origins + horizon < len(whole)])
    return found


def _scored(errors: np.ndarray, horizon: int) -> dict[str, float]:
    """From one series' errors [2, origin], the model's and the random walk's."""
    errors = errors[:, np.isfinite(errors).all(axis=0)]
    count = errors.shape[1]
    rmse, walk = np.sqrt(np.mean(errors**2, axis=1)) if count else (np.nan, np.nan)
    gaps, statistic = errors[0] ** 2 - errors[1] ** 2, np.nan
    lags = 2 * (horizon - 1) + int(count ** (1 / 3))  # errors overlap for `horizon` rows, and Bartlett's weights taper
    if count > 2 * lags + 2 and np.ptp(gaps) > 0:
        statistic = gaps.sum() / np.sqrt(newey_west((gaps - gaps.mean())[:, None], lags)[0, 0])
    test = {"diebold_mariano": statistic, "p_value": 2 * scipy.special.ndtr(-abs(statistic))}
    return {"count": count, "rmse": rmse, "random_walk": walk, "ratio": rmse / walk if walk else np.nan} | test


def out_of_sample(
    fits: Estimate | Iterable[Estimate],
    panel: Panel,
    horizons: Iterable[int] | int = (1, 5, 21),
    *,
    given: Estimate | None = None,
) -> pd.DataFrame:
    """Forecast from each date after a fit's last, and compare the errors with those of a forecast of no change.

    Args:
        fits: one fit, whose parameters serve every origin; or fits to rolling windows, each of which serves from its
            own last date until the next one's.
        panel: quotes that run on past the fit.
        horizons: in rows of the panel.
        given: the earlier stage over the later dates, as in `Fit.extend`.

    Returns:
        A table by horizon and instrument, with the `count` of forecasts, the `rmse` of the model and of the
        `random_walk` in their `unit`, the `ratio` of the two, and the `diebold_mariano` statistic, negative where the
        model is the better, with its two-sided `p_value`.

    Raises:
        InputError: when the fits differ in their instruments or two end on one date, a horizon is not a whole number
            from one, or `Fit.extend` would refuse the panel, as when it has no later quote or revises an earlier one.
    """
    stages = [fits] if isinstance(fits, Estimate) else list(fits.values() if isinstance(fits, Mapping) else fits)
    for fit in stages:
        require_fit(fit)
    stages.sort(key=lambda fit: fit.panel.dates[-1])
    ends = [fit.panel.dates[-1] for fit in stages]
    if not stages or len(set(ends)) < len(ends) or any(fit.panel.names != stages[0].panel.names for fit in stages):
        raise InputError("Pass one fit, or several to the same instruments that end on different dates.")
    steps = sorted({checked_count(horizon, "A horizon") for horizon in np.atleast_1d(np.array(horizons, dtype=object))})
    as_sent(stages[0], panel, given)
    parts = [
        _forecast_errors(fit, panel, given, until, steps)
        for fit, until in zip(stages, [*ends[1:], None], strict=True)
        if fit.panel.dates[-1] < panel.dates[-1]
    ]
    rows = {}
    for horizon, errors in zip(steps, zip(*parts, strict=True), strict=True):
        for instrument, own in zip(stages[0].panel.instruments, np.concatenate(errors, axis=1).T, strict=True):
            rows[horizon, instrument.name] = _scored(own.T, horizon) | {"unit": error_unit(instrument)}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["horizon", "instrument"])
