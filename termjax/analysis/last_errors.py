"""What a fit's last pricing errors say of later ones."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from termjax.analysis.distributions import Normal, Priced, priced
from termjax.analysis.uncertainty import slopes_in_factors
from termjax.dynamics.moments import Moments
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate, row_errors
from termjax.filtering.state_space import Errors
from termjax.instruments import Instrument
from termjax.modelling import Model

_NEVER = 10**6  # rows ago


class LastErrors(NamedTuple):
    """For some series, of which any that the fit does not quote have no error.

    Attributes:
        latest, ages: by [date, series], its latest error, and how many rows old that is.
    """

    fit: Estimate
    series: tuple[Instrument, ...]
    errors: Errors
    latest: np.ndarray
    ages: np.ndarray

    @classmethod
    def of(cls, fit: Estimate, series: tuple[Instrument, ...]) -> "LastErrors":
        quotes, names = fit.panel.to_frame(), [one.name for one in series]
        found, rows = (quotes - fit.fitted_values).reindex(columns=names), np.arange(len(quotes))[:, None]
        ages = rows - np.maximum.accumulate(np.where(found.notna(), rows, -_NEVER), axis=0)
        errors = row_errors(fit).followed_by(np.zeros(1))[quotes.columns.get_indexer(names)]
        return cls(fit, series, errors, found.ffill().fillna(0.0).to_numpy(), ages)

    def rows_in(self, years: np.ndarray) -> np.ndarray:
        """How many of the panel's rows each of these spans counts as, in a column."""
        step = np.median(year_steps(self.fit.panel.dates, self.fit.options.dt))
        return np.maximum(np.round(years / step), 1)[:, None]

    def variances(self, of_fit: np.ndarray) -> np.ndarray:
        """From multiples [..., series] of the variances of the fit's own series."""
        places = pd.Index(self.fit.panel.names).get_indexer([one.name for one in self.series])
        return self.errors.deviation**2 * of_fit[..., places]

    def on_rows(self, rows: np.ndarray, model: Model, states: np.ndarray, slopes: bool = False) -> Priced:
        """Without the axis of points. A bond that has no price then has no error either."""
        found = priced(model, self.series, states[:, None], self.fit.panel._by_date(self.series, rows), slopes)
        return Priced._make((*jax.tree.map(lambda part: np.nan_to_num(part[:, 0]), found[:2]), found.linear))

    def later(self, origins: np.ndarray, now: Normal, then: Normal, step: Moments, rows: np.ndarray) -> "LaterErrors":
        """A `step` and so many `rows` after the `origins`, as the factors' distribution goes from `now` to `then`."""
        share, model = self.errors.correlation(rows + self.ages[origins]), self.fit.model
        fresh = self.errors.deviation**2 * (1 - share**2)
        if not share.any():
            return LaterErrors(share, share, share[:, None] * then.means[..., None], fresh)
        axes, moves = slopes_in_factors(lambda *point: self.on_rows(origins, *point).quotes, model, now)
        cross = step.matrix @ axes.mT @ moves.swapaxes(0, 1)
        slopes = np.linalg.solve(then.covariances, cross)
        unexplained = np.maximum(np.sum(moves**2, axis=0) - np.sum(cross * slopes, axis=1), 0.0)
        mean = share * self.latest[origins]
        return LaterErrors(share, mean, -share[:, None] * slopes, fresh + share**2 * unexplained)


class LaterErrors(NamedTuple):
    """By [date, instrument]. An error is a quote less its price, so it stays correlated with later states.

    Attributes:
        share, mean: how much of the last error is left, and that.
        slopes: [date, factor, instrument], its regression on the later state.
        variance: of the rest of it, and of the errors still to come.
    """

    share: np.ndarray
    mean: np.ndarray
    slopes: np.ndarray
    variance: np.ndarray
