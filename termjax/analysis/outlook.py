"""The factors and the errors on later dates, as seen from some of a fit's own. Forecasts and backtests share it."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from termjax.analysis.distributions import Normal, carried, passage_from, priced, scattered, steps_of
from termjax.analysis.last_errors import LastErrors, LaterErrors
from termjax.analysis.later_variances import Excess
from termjax.data.pytree import days_of
from termjax.dynamics.moments import Moments
from termjax.estimation.record import Estimate
from termjax.instruments.inputs import ByDate
from termjax.modelling import Model
from termjax.modelling.structure import shape_of

_DATES_AT_ONCE = 300  # which bounds the memory that a forecast takes


class Ahead(NamedTuple):
    """For each forecast: the row that it starts from, or one for all; its date; and the years and rows to that."""

    origins: np.ndarray
    dates: pd.DatetimeIndex
    years: np.ndarray
    rows: np.ndarray

    def steps(self, fit: Estimate, model: Model, block: np.ndarray | slice = slice(None)) -> Moments:
        """From the origins to these dates, under the fit's model or one near it."""
        origins = np.broadcast_to(self.origins, len(self.dates))[block]
        passage = passage_from(fit, origins, fit.panel._days[origins], days_of(self.dates)[block])
        return steps_of(model, self.years[block], passage)


class Outlook(NamedTuple):
    """`later` is the factors' distribution on each date `ahead`, and `left` is that of the errors."""

    last: LastErrors
    ahead: Ahead
    later: Normal
    left: LaterErrors

    @classmethod
    def of(cls, last: LastErrors, ahead: Ahead, now: Normal, excess: Excess) -> "Outlook":
        step = ahead.steps(last.fit, last.fit.model)
        means, covariances = carried(step, now)
        later = Normal(means, covariances + excess.factors)
        left = last.later(ahead.origins, now, later, step, ahead.rows)
        return cls(last, ahead, later, left._replace(variance=left.variance + last.variances(excess.errors)))

    def blocks(self) -> list[np.ndarray]:
        count = len(self.ahead.dates)
        return np.array_split(np.arange(count), math.ceil(count / _DATES_AT_ONCE))

    def dated(self, block: np.ndarray) -> ByDate:
        """The origin's inputs serve, since later ones are not known."""
        origins = np.broadcast_to(self.ahead.origins, len(self.ahead.dates))
        return self.last.fit.panel._by_date(self.last.series, origins[block], self.ahead.dates[block])

    def factors(self, block: np.ndarray) -> Normal:
        return Normal(self.later.means[block], self.later.covariances[block])

    def quoted(self, block: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, bool]:
        """At `states` [date, point, factor], with what is left of the last errors; and whether that is linear."""
        prices, _, linear = priced(self.last.fit.model, self.last.series, states, self.dated(block))
        moves = (states - self.later.means[block, None]) @ self.left.slopes[block]
        return prices + self.left.mean[block, None] + moves, linear

    def skewed(self, block: np.ndarray, points: np.ndarray) -> np.ndarray:
        """States for these normal points. Each square-root factor has the gamma distribution of its moments."""
        normal = self.factors(block)
        states = scattered(normal, points)
        for i in shape_of(self.last.fit.model, "physical").floored:
            random = (normal.means[:, i] > 0) & (normal.covariances[:, i, i] > 0)
            mean, variance = normal.means[random, i, None], normal.covariances[random, i, i, None]
            levels = scipy.special.ndtr((states[random, :, i] - mean) / np.sqrt(variance))
            states[random, :, i] = variance / mean * scipy.special.gammaincinv(mean**2 / variance, levels)
            states[~random, :, i] = states[~random, :, i].clip(min=0.0)
        return states
