"""Forecasts from each of a run of past dates, each set against the quote that came."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from termjax.analysis.distributions import Normal, normal_points, scattered, state_distribution
from termjax.analysis.last_errors import LastErrors
from termjax.analysis.later_variances import Excess, Tails, excess_variances
from termjax.analysis.outlook import Ahead, Outlook
from termjax.data.panel import Panel
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate
from termjax.modelling.structure import shape_of

COLUMNS = ["origin", "date", "horizon", "instrument", "mean", "std", "outcome", "pit", "last", "log_score", "crps"]
_POINTS = 256
_KNOTS = scipy.special.ndtr(np.linspace(-2.4, 2.4, 13))  # the levels of the quantiles that give a forecast its shape
_GRID = np.sinh(np.linspace(-14, 14, 40_001))  # of standardised errors


class Shape(NamedTuple):
    """Each forecast as a rising, piecewise linear function of a standardised error: `values` at `knots` [..., knot]."""

    knots: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, points: np.ndarray) -> "Shape":
        """From `samples` [date, point, instrument] at normal `points`.

        Their quantiles are paired with those of their own best linear fit, so a linear quote has no sampling error.
        """
        slopes = points.T @ samples
        linear = points @ (slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
        ranks = (_KNOTS * len(points)).astype(int)
        return cls._make(np.sort(part, axis=1)[:, ranks].swapaxes(1, 2) for part in (linear, samples))

    def scores(self, outcomes: np.ndarray, tails: Tails) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The probability integral transform, the log density and the continuous ranked probability score."""
        slopes = np.diff(self.values) / np.diff(self.knots)
        piece = np.sum(self.values[..., 1:-1] < outcomes[..., None], axis=-1, keepdims=True)
        knot, value, slope = (np.take_along_axis(part, piece, axis=-1) for part in (*self, slopes))
        z = knot + (outcomes[..., None] - value) / slope

        # The score is ∫ F² below the outcome and ∫ (1 − F)² above it. By symmetry one table serves both.
        squares = tails.below(_GRID) ** 2
        table = np.cumsum(np.append(0.0, np.diff(_GRID) * (squares[1:] + squares[:-1]) / 2))
        ends = self.knots.copy()
        ends[..., 0], ends[..., -1] = -np.inf, np.inf
        areas = np.interp(np.minimum(ends, z), _GRID, table) - np.interp(-np.maximum(ends, z), _GRID, table)
        crps = np.sum(slopes * np.diff(areas), axis=-1)
        return tails.below(z[..., 0]), (tails.log_density(z) - np.log(slope))[..., 0], crps


def _judged(outlook: Outlook, outcomes: np.ndarray, tails: Tails) -> Iterator[np.ndarray]:
    """For each block of dates, [statistic, date, instrument]: the mean, the deviation and the three scores."""
    points = normal_points(_POINTS, outlook.later.means.shape[1] + 1, 0)
    for block in outlook.blocks():
        quotes, _ = outlook.quoted(block, scattered(outlook.factors(block), points[:, :-1]))
        apart = outlook.left.variance[block]
        moments = quotes.mean(axis=1), np.sqrt(quotes.var(axis=1) + apart)
        if shape_of(outlook.last.fit.model, "physical").floored:
            quotes, _ = outlook.quoted(block, outlook.skewed(block, points[:, :-1]))
        shape = Shape.of(quotes + points[:, -1:] * np.sqrt(apart)[:, None], points)
        yield np.stack([*moments, *shape.scores(outcomes[block], tails)])


def hindcasts(fit: Estimate, longer: Estimate, whole: Panel, horizons: Sequence[int]) -> pd.DataFrame:
    """A row for each forecast that has an outcome, from the `fit`'s last date and each later one of `longer`.

    `longer` is the fit, filtered on the first rows of the `whole` panel. The `horizons` ascend.
    """
    origins = np.arange(int(whole.dates.searchsorted(fit.panel.dates[-1])), len(longer.panel))
    horizons = [horizon for horizon in horizons if origins[0] + horizon < len(whole)]
    if not horizons:
        return pd.DataFrame(columns=COLUMNS)
    now = Normal(*(part[origins] for part in state_distribution(longer)))
    last, tails = LastErrors.of(longer, whole.instruments), Tails.of(fit)
    steps, latest = year_steps(whole.dates, fit.options.dt), whole.to_frame().ffill().to_numpy()
    rows = (origins + np.arange(horizons[-1])[:, None]).clip(max=len(steps) - 1)  # [row ahead, origin]
    steps, days = steps[rows], whole._days[rows + 1]
    excess, tables = excess_variances(longer, origins, now.means, steps, days, np.array(horizons)), []
    for horizon, *added in zip(horizons, *excess, strict=True):
        # Origins too near the end are priced too, and then dropped, so that every horizon has one shape.
        targets = np.minimum(origins + horizon, len(whole) - 1)
        years = np.round(steps[:horizon].sum(axis=0), 12)
        lags = np.full((len(years), 1), horizon) if fit._period is None else last.rows_in(years)
        outlook = Outlook.of(last, Ahead(origins, whole.dates[targets], years, lags), now, Excess(*added))
        mean, std, pit, log_score, crps = np.concatenate(list(_judged(outlook, whole.values[targets], tails)), axis=1)
        numbers = mean, std, whole.values[targets], pit, latest[origins], log_score, crps
        row, column = np.nonzero(np.isfinite(whole.values[targets] + mean) & (origins + horizon < len(whole))[:, None])
        labels = whole.dates[origins[row]], whole.dates[targets[row]], horizon, np.array(whole.names)[column]
        parts = *labels, *(part[row, column] for part in numbers)
        tables.append(pd.DataFrame(dict(zip(COLUMNS, parts, strict=True))))
    return pd.concat(tables, ignore_index=True)
