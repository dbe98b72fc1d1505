"""Forecasts given the later values of some series, by smoothing the dates to come."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from termjax.analysis.distributions import Normal, passage_from, priced, steps_of
from termjax.analysis.history import chosen_instruments
from termjax.analysis.last_errors import LastErrors
from termjax.analysis.later_variances import Excess
from termjax.analysis.outlook import Ahead
from termjax.analysis.uncertainty import Cases, from_parameters
from termjax.data.frames import as_dates
from termjax.data.panel import Panel
from termjax.data.pytree import days_of
from termjax.errors import InputError, listing, refused_if_malformed
from termjax.estimation.record import Estimate
from termjax.instruments import Instrument
from termjax.modelling import Model
from termjax.modelling.structure import shape_of

_MOST_CELLS = 50_000_000  # of the joint covariances of the factors and the errors, over all dates
_PASSES = 4  # of linearising quotes that bend, each at the last one's result
_INDEPENDENT = 1e-12  # the least eigenvalue of the correlations of one date's conditions


def _by_date(fit: Estimate, table: pd.DataFrame, dates: pd.DatetimeIndex) -> pd.DataFrame:
    """Each of the table's dates goes to the forecast's date in the same month, if that is its only one there."""
    given, months = as_dates(table.index, "The path"), dates.to_period("M")
    rows = dates.get_indexer(given)
    if months.is_unique:
        rows = np.where(rows < 0, months.get_indexer(given.to_period("M")), rows)
    if (rows < 0).any() or len(set(rows)) < len(rows):
        odd = given[(rows < 0) | pd.Index(rows).duplicated()][0]
        raise InputError(
            f"The path's {odd:%Y-%m-%d} has no date of its own in the forecast, which runs from {dates[0]:%Y-%m-%d} "
            f"to {dates[-1]:%Y-%m-%d}. The fit ends on {fit.panel.dates[-1]:%Y-%m-%d}. Use more steps, or those dates."
        )
    return table.set_axis(rows).reindex(range(len(dates)))


def checked_path(fit: Estimate, path: object, dates: pd.DatetimeIndex) -> tuple[tuple[Instrument, ...], np.ndarray]:
    """The series, and their values [date, series] with NaN where they are left open."""
    wrong = 'path gives later values by series, as in {"macro_inflation": [3.0, 3.5]}, or is a table of them by date.'
    path = path.to_frame() if isinstance(path, Panel) else path
    if not isinstance(path, Mapping | pd.DataFrame) or not len(path.keys()):
        raise InputError(wrong)
    columns = []
    with refused_if_malformed(wrong):
        for name, values in path.items():
            if isinstance(values, pd.Series) and not pd.api.types.is_integer_dtype(values.index):
                values = _by_date(fit, values.dropna().to_frame(), dates).iloc[:, 0]
            numbers = np.asarray(values, dtype=float)
            if numbers.ndim > 1 or numbers.size > len(dates) or np.isinf(numbers).any():
                raise InputError(f"The path of {name} must be at most {len(dates)} finite numbers, one for each step.")
            numbers = numbers if numbers.ndim else np.full(len(dates), numbers)
            columns.append(np.pad(numbers, (0, len(dates) - len(numbers)), constant_values=np.nan))
    if len(series := chosen_instruments(fit, list(path.keys()))) < len(columns):
        raise InputError("The path names one series twice. Keep one.")
    return series, np.column_stack(columns)


def _smoothed(first: tuple, steps: list[tuple], design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The means and covariances after each step, given `values` = `design` · state where those are not NaN.

    It is Durbin and Koopman's smoother, which needs no inverse of a state's covariance. Exact values leave it none.
    """
    (mean, spread), passed, identity = first, [], np.eye(len(first[0]))
    for (offset, matrix, shocks), lines, today in zip(steps, design, values, strict=True):
        mean, spread, lines = offset + matrix @ mean, matrix @ spread @ matrix.T + shocks, lines[np.isfinite(today)]
        scale = np.sqrt(np.diag(variance := lines @ spread @ lines.T))[:, None]
        if not scale.all() or np.linalg.eigvalsh(variance / scale / scale.T).min(initial=1.0) < _INDEPENDENT:
            raise np.linalg.LinAlgError
        weighted = (np.linalg.solve(variance / scale / scale.T, lines / scale) / scale).T
        pull, kept = weighted @ (today[np.isfinite(today)] - lines @ mean), identity - spread @ weighted @ lines
        passed.append((mean, spread, pull, weighted @ lines, kept, matrix))
        mean, spread = mean + spread @ pull, kept @ spread @ kept.T
    found, score, information = [], 0 * mean, 0 * spread
    for mean, spread, pull, own, kept, matrix in reversed(passed):
        score, information = pull + kept.T @ score, own + kept.T @ information @ kept
        found.append((mean + spread @ score, spread - spread @ information @ spread))
        score, information = matrix.T @ score, matrix.T @ information @ matrix
    return tuple(np.array(part[::-1]) for part in zip(*found, strict=True))


def conditional(
    fit: Estimate,
    chosen: tuple[Instrument, ...],
    path: object,
    now: Normal,
    ahead: Ahead,
    excess: Excess,
    cases: Cases,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation of each quote on the dates `ahead`, from the factors' distribution `now`.

    The state is the factors, and then each series' error.
    """
    if not shape_of(fit.model, "physical").gaussian:
        raise InputError(f"A forecast given a path needs Gaussian factors, and {fit.model.name} has others.")
    (row,), dates, years, n = ahead.origins, ahead.dates, ahead.years, now.means.shape[1]
    given, values = checked_path(fit, path, dates)
    series = tuple(dict.fromkeys([*given, *chosen]))
    if len(dates) * (n + len(series)) ** 2 > _MOST_CELLS:
        raise InputError("That is too long a forecast to condition on a path. Ask for fewer dates or instruments.")
    values = np.pad(values, ((0, 0), (0, len(series) - len(given))), constant_values=np.nan)
    last, m = LastErrors.of(fit, series), len(series)
    dated, noise = fit.panel._by_date(series, np.full(len(dates), row), dates), last.errors.deviation
    days = np.append(fit.panel._days[row], days_of(dates))
    passage = passage_from(fit, np.full(len(dates), row), days[:-1], days[1:])
    kept = last.errors.correlation(np.diff(ahead.rows, prepend=0, axis=0))
    shares = last.errors.correlation(last.ages[row])
    quoted = last.on_rows(ahead.origins, fit.model, fit.state_values[[row]], slopes=True).quotes[0] + last.latest[row]
    added = np.pad(excess.factors, ((0, 0), (0, m), (0, m)))
    added[:, range(n, n + m), range(n, n + m)] = last.variances(excess.errors)

    def moments(model: Model, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last error is a quote less its price, so it moves against the last state."""
        (prices,), (slopes,), _ = last.on_rows(ahead.origins, model, states[[row]], slopes=True)
        centre = now.means[0] + states[row] - fit.state_values[row]
        joint = np.vstack([np.eye(n), -shares[:, None] * slopes])
        spread = joint @ now.covariances[0] @ joint.T + np.diag([*np.zeros(n), *(noise**2 * (1 - shares**2))])
        step = steps_of(model, np.diff(years, prepend=0.0), passage)
        blocks = [
            np.pad(part, [(0, 0)] + [(0, m)] * (part.ndim - 1)) for part in (step.offset, step.matrix, step.covariance)
        ]
        for block, diagonal in zip(blocks[1:], (kept, noise**2 * (1 - kept**2)), strict=True):
            block[:, range(n, n + m), range(n, n + m)] = diagonal
        blocks[2] += added  # which has built up since the last date, so each step takes what is new
        blocks[2][1:] -= blocks[1][1:] @ added[:-1] @ blocks[1][1:].mT
        first, around = (np.append(centre, shares * (quoted - prices)), spread), np.tile(centre, (len(dates), 1))
        for _ in range(_PASSES):
            found = priced(model, series, around[:, None], dated, slopes=True)
            prices, slopes = found.quotes[:, 0], found.slopes[:, 0]
            lines = np.concatenate([slopes, np.tile(np.eye(m), (len(dates), 1, 1))], axis=2)
            constants = prices - np.sum(slopes * around[:, None], axis=2)
            means, spreads = _smoothed(first, list(zip(*blocks, strict=True)), lines, values - constants)
            if found.linear:
                break
            around = means[:, :n]
        return constants + np.sum(lines * means[:, None], axis=2), np.sum(lines @ spreads * lines, axis=2)

    try:
        mean, variance = moments(fit.model, fit.state_values)
        variance = variance + from_parameters(lambda model, states: moments(model, states)[0], cases)
    except np.linalg.LinAlgError:
        raise InputError(f"The model cannot give {listing(given)} any values on one date. Leave some open.") from None
    # What is given is known, and elsewhere a variance that is all but none can round to just below zero.
    is_open, columns = np.isnan(values), list(map(series.index, chosen))
    deviation = np.sqrt(np.where(is_open, variance, 0.0).clip(min=0))
    return np.where(is_open, mean, values)[:, columns], deviation[:, columns]
