"""Forecasts with bands, and the chance that a quote is below a level."""

import math
import numbers
from collections.abc import Mapping, Sequence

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
from termjax.analysis.reach import warn_if_beyond, warn_if_running
from termjax.analysis.tables import bands, normal_quantile
from termjax.analysis.uncertainty import from_parameters, perturbed, slopes_in_factors, without_bias
from termjax.compiling import jit
from termjax.data.pytree import days_of
from termjax.dynamics.paths import distinct, sample_path
from termjax.errors import InputError, checked_count, require_known
from termjax.instruments import Instrument
from termjax.modelling import Model
from termjax.modelling.structure import shape_of

_MOST_DRAWS = 1_000_000
_LONGEST_SUBSTEP = 1 / 50  # years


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
    chosen, model = chosen_instruments(fit, instruments), fit.model
    warn_if_beyond(fit, chosen)
    widths, seed = np.array([normal_quantile(alpha) for alpha in alphas]), checked_count(seed, "seed", least=0)
    level, tails = _checked_level(below, chosen), Tails.of(fit)
    dates, years = horizons(fit.panel.dates, fit.options.dt, row, steps)
    if most is not None and len(dates) > most and path is None:
        kept = np.unique(np.round(np.linspace(0, 1, most) ** 2 * (len(dates) - 1)).astype(int))
        dates, years = dates[kept], years[kept]
    warn_if_running(chosen, dates, fit.panel._inputs_on(np.array([row])).get("fixings"))
    history, sides = state_distribution(fit), tails.like(np.outer(widths, [-1, 1]))
    now = Normal(_shocked(model, history.means[row], shock)[None], history.covariances[[row]])
    cases = [] if covariance is False else perturbed(fit, None if covariance is True else covariance)
    names = [one.name for one in chosen]
    last = LastErrors.of(fit, chosen)
    ahead = Ahead(np.array([row]), dates, years, last.rows_in(years))
    excess = excess_ahead(fit, row, now.means[0], years, ahead.rows[:, 0], days_of(dates))

    def tables(mean: np.ndarray, deviation: np.ndarray, *rest: np.ndarray) -> list[pd.DataFrame]:
        """The `rest` are the two ends of each band, and then any chance."""
        ends, chances = rest[: sides.size], rest[sides.size :]
        pairs = zip(ends[::2], ends[1::2], strict=True)
        return [bands(dates, names, mean, deviation, *pair, *chances, of="instrument") for pair in pairs]

    def symmetric(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        chances = [] if level is None else [_chance_below(level, mean, deviation, tails)]
        return np.stack([mean, deviation, *(mean + side * deviation for side in sides.ravel()), *chances])

    if path is not None:
        return tables(*symmetric(*conditional(fit, chosen, path, now, ahead, excess, cases)))
    # The last column serves every quote's noise, since no band depends on how two quotes move together.
    points = normal_points(checked_count(draws, "draws", 100, _MOST_DRAWS), now.means.shape[1] + 1, seed)
    outlook, gaussian = Outlook.of(last, ahead, now, excess), shape_of(model, "physical").gaussian
    later, left = outlook.later, outlook.left
    paths = None if gaussian or has_moving_volatility(fit) else _simulated(model, now, years, points[:, :-1], seed)

    def block(rows: np.ndarray) -> np.ndarray:
        """[statistic, date, instrument]: the arguments of `tables`."""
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
        ends = np.quantile(samples, scipy.special.ndtr(sides.ravel()), axis=1, method="hazen")
        if level is None:
            return np.stack([mean, deviation, *ends])
        # The bands take these samples' quantiles at the levels of the tails, and this undoes the same.
        chance = tails.below(scipy.special.ndtri(np.mean(samples < level, axis=1)))
        return np.stack([mean, deviation, *ends, np.where(np.isnan(mean + deviation), np.nan, chance)])

    return tables(*np.concatenate([block(rows) for rows in outlook.blocks()], axis=1))
