"""Forecasts with bands, and the chance that a quote is below a level."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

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
)
from termjax.analysis.history import Instruments, chosen_instruments
from termjax.analysis.horizons import Steps, horizons
from termjax.analysis.inference import Covariance
from termjax.analysis.last_errors import LastErrors
from termjax.analysis.later_variances import Tails, excess_ahead, has_moving_volatility
from termjax.analysis.origin import AsOf
from termjax.analysis.outlook import Ahead, Outlook
from termjax.analysis.posterior.draws import chosen_draws, over_draws, require_no_covariance
from termjax.analysis.reach import warn_if_beyond, warn_if_running
from termjax.analysis.tables import bands, normal_quantile
from termjax.analysis.uncertainty import Cases, from_parameters, perturbed, slopes_in_factors, without_bias
from termjax.compiling import jit
from termjax.data.pytree import days_of
from termjax.dynamics.paths import distinct, sample_path
from termjax.errors import InputError, checked_count, require_known
from termjax.estimation.record import Estimate
from termjax.estimation.sampling.record import Sampled
from termjax.instruments import Instrument
from termjax.modelling import Model
from termjax.modelling.structure import shape_of

_MOST_DRAWS = 1_000_000
_LONGEST_SUBSTEP = 1 / 50  # years
_MIXED, _POINTS_EACH, _QUANTILES_EACH = 256, 256, 16  # a posterior's draws, and what stands for each one's forecast
_MOST_QUANTILES = 25_000_000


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


def _checked_level(below: object, chosen: Sequence[Instrument]) -> float | None:
    if below is None:
        return None
    if isinstance(below, bool) or not isinstance(below, numbers.Real) or not math.isfinite(below):
        raise InputError(f"below is one level in the quotes' own units, such as 0.01 for a rate of 1%, not {below!r}.")
    are_rates = all(instrument.traits.quantity in ("rate", "spread") for instrument in chosen)
    if are_rates and abs(float(below)) >= 1:
        raise InputError(f"The level is in decimals, so {below:g} is {100 * below:g}%. Give `--below {below / 100:g}`.")
    return float(below)


def _chance_below(level: float, mean: np.ndarray, deviation: np.ndarray, tails: Tails) -> np.ndarray:
    """Where there is no deviation it is nought or one."""
    certain = np.where(mean < level, np.inf, -np.inf)
    z = np.divide(level - mean, deviation, out=certain, where=deviation != 0)
    return tails.below(z)


class _Question(NamedTuple):
    """What is to be forecast from a fit's `row`, on `dates` that are so many `years` on."""

    row: int
    instruments: tuple[Instrument, ...]
    dates: pd.DatetimeIndex
    years: np.ndarray
    shock: Mapping[str, float] | None
    path: object
    level: float | None


def _statistics(
    fit: Estimate, question: _Question, normals: np.ndarray, draws: int, seed: int, cases: Cases
) -> Float[np.ndarray, "statistics dates instruments"]:
    """The mean, the deviation, the quantiles at the levels of these `normals`, and any chance of being below."""
    (row, chosen, dates, years, shock, path, level), model, tails = question, fit.model, Tails.of(fit)
    history, sides = state_distribution(fit), tails.like(normals)
    now = Normal(_shocked(model, history.means[row], shock)[None], history.covariances[[row]])
    last = LastErrors.of(fit, chosen)
    ahead = Ahead(np.array([row]), dates, years, last.rows_in(years))
    excess = excess_ahead(fit, row, now.means[0], years, ahead.rows[:, 0], days_of(dates))

    def symmetric(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        chances = [] if level is None else [_chance_below(level, mean, deviation, tails)]
        return np.stack([mean, deviation, *(mean + side * deviation for side in sides), *chances])

    if path is not None:
        return symmetric(*conditional(fit, chosen, path, now, ahead, excess, cases))
    # The last column serves every quote's noise, since no band depends on how two quotes move together.
    points = normal_points(draws, now.means.shape[1] + 1, seed)
    outlook, gaussian = Outlook.of(last, ahead, now, excess), shape_of(model, "physical").gaussian
    later, left = outlook.later, outlook.left
    paths = None if gaussian or has_moving_volatility(fit) else _simulated(model, now, years, points[:, :-1], seed)

    def block(rows: np.ndarray) -> np.ndarray:
        dated = outlook.dated(rows)

        def at(other: Model, states: np.ndarray) -> np.ndarray:
            return priced(other, chosen, states[:, None], dated).quotes[:, 0]

        def central(other: Model, states: np.ndarray) -> np.ndarray:
            means = ahead.steps(fit, other, rows).given(states[[row]] + now.means - history.means[row])[0]
            prices = last.on_rows(ahead.origins, other, states[[row]]).quotes if left.share.any() else 0.0
            return at(other, means) - left.share[rows] * prices

        def from_shocks(other: Model, _: np.ndarray) -> np.ndarray:
            """Speeds that are too high also make these die away too soon."""
            wider = Normal(later.means[rows], carried(ahead.steps(fit, other, rows), now).covariances)
            return np.sum(slopes_in_factors(at, model, wider)[1] ** 2, axis=0)

        apart = left.variance[rows] + from_parameters(central, cases) + np.maximum(without_bias(from_shocks, cases), 0)
        quotes, linear = outlook.quoted(rows, scattered(outlook.factors(rows), points[:, :-1]))
        mean, deviation = quotes.mean(axis=1), np.sqrt(quotes.var(axis=1) + apart)
        if gaussian and linear:
            return symmetric(mean, deviation)
        if not gaussian:
            quotes, _ = outlook.quoted(rows, outlook.skewed(rows, points[:, :-1]) if paths is None else paths[rows])
        samples = quotes + points[:, -1:] * np.sqrt(apart)[:, None]
        ends = np.quantile(samples, scipy.special.ndtr(sides), axis=1, method="hazen")
        if level is None:
            return np.stack([mean, deviation, *ends])
        # The bands take these samples' quantiles at the levels of the tails, and this undoes the same.
        chance = tails.below(scipy.special.ndtri(np.mean(samples < level, axis=1)))
        return np.stack([mean, deviation, *ends, np.where(np.isnan(mean + deviation), np.nan, chance)])

    return np.concatenate([block(rows) for rows in outlook.blocks()], axis=1)


def _mixed(posterior: Sampled, question: _Question, normals: np.ndarray, seed: int) -> np.ndarray:
    """`_statistics` of the mixture over the draws. Each gives a few of its quantiles, at levels that no other has."""
    count = len(chosen_draws(posterior, _MIXED))
    room = _MOST_QUANTILES // (count * len(question.dates) * len(question.instruments))
    each, offsets = int(np.clip(room, 1, _QUANTILES_EACH)), np.random.default_rng(seed).permutation(count)

    def of_draw(number: int, draw: Estimate) -> np.ndarray:
        levels = (np.arange(each) + (offsets[number] + 0.5) / count) / each
        return _statistics(draw, question, scipy.special.ndtri(levels), _POINTS_EACH, seed + number, [])

    means, deviations, quantiles, chances = np.split(over_draws(posterior, of_draw, _MIXED), [1, 2, 2 + each], axis=1)
    deviation = np.sqrt(means.var(axis=0) + np.mean(deviations**2, axis=0))
    ends = np.quantile(quantiles, scipy.special.ndtr(normals), axis=(0, 1), method="hazen")
    return np.concatenate([means.mean(axis=0), deviation, ends, chances.mean(axis=0)])


def forecast(
    origin: AsOf,
    steps: Steps,
    instruments: Instruments | None,
    shock: Mapping[str, float] | None,
    alphas: Sequence[float],
    draws: int = 2048,
    seed: int = 0,
    most: int | None = None,
    covariance: Covariance | bool = False,
    path: object = None,
    below: float | None = None,
) -> list[pd.DataFrame]:
    """`Fit.forecast` for each of `alphas`. With `most` it keeps so many dates, mostly early, where bands bend.

    `covariance` is that of the parameters: False to take them as known, and True for the default one.
    """
    fit, row = origin.fit, origin.row
    warn_if_beyond(fit, chosen := chosen_instruments(fit, instruments))
    normals = np.outer([normal_quantile(alpha) for alpha in alphas], [-1, 1]).ravel()
    draws, seed = checked_count(draws, "draws", 100, _MOST_DRAWS), checked_count(seed, "seed", least=0)
    level = _checked_level(below, chosen)
    dates, years = horizons(fit.panel.dates, fit.options.dt, row, steps)
    if most is not None and len(dates) > most and path is None:
        kept = np.unique(np.round(np.linspace(0, 1, most) ** 2 * (len(dates) - 1)).astype(int))
        dates, years = dates[kept], years[kept]
    warn_if_running(chosen, dates, fit.panel._inputs_on(np.array([row])).get("fixings"))
    question = _Question(row, chosen, dates, years, shock, path, level)
    if isinstance(fit, Sampled):
        require_no_covariance(covariance)
        mean, deviation, *rest = _mixed(fit, question, normals, seed)
    else:
        cases = [] if covariance is False else perturbed(fit, None if covariance is True else covariance)
        mean, deviation, *rest = _statistics(fit, question, normals, draws, seed, cases)
    names, ends, chances = [one.name for one in chosen], rest[: len(normals)], rest[len(normals) :]
    pairs = zip(ends[::2], ends[1::2], strict=True)
    return [bands(dates, names, mean, deviation, *pair, *chances, of="instrument") for pair in pairs]
