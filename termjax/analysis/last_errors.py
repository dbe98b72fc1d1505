"""What a fit's last pricing errors say of later ones."""

from typing import NamedTuple

import jax
import numpy as np

from termjax.analysis.distributions import Normal, Priced, carried, priced, steps_of
from termjax.analysis.uncertainty import slopes_in_factors
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate, errors_of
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
        errors = errors_of(fit).followed_by(np.zeros(1))[quotes.columns.get_indexer(names)]
        return cls(fit, series, errors, found.ffill().fillna(0.0).to_numpy(), ages)

    def rows_in(self, years: np.ndarray) -> np.ndarray:
        """How many of the panel's rows each of these spans counts as, in a column."""
        step = np.median(year_steps(self.fit.panel.dates, self.fit.options.dt))
        return np.maximum(np.round(years / step), 1)[:, None]

    def on_last_date(self, model: Model, state: np.ndarray, slopes: bool = False) -> Priced:
        """Without the axis of points. A bond that has no price then has no error either."""
        found = priced(model, self.series, state[:, None], self.fit.panel._by_date(self.series, [-1]), slopes)
        return Priced._make((*jax.tree.map(lambda part: np.nan_to_num(part[:, 0]), found[:2]), found.linear))

    def ahead(self, now: Normal, years: np.ndarray) -> "LaterErrors":
        """So many years after the last date, on which the factors have the distribution `now`."""
        share, model = self.errors.correlation(self.rows_in(years) + self.ages[-1]), self.fit.model
        fresh = self.errors.deviation**2 * (1 - share**2)
        if not share.any():
            return LaterErrors(share, share, share[:, None] * now.means.T, fresh)
        axes, moves = slopes_in_factors(lambda *point: self.on_last_date(*point).quotes, model, now)
        cross = steps_of(model, years).matrix @ axes[0].T @ moves[:, 0]
        slopes = np.linalg.solve(carried(model, now, years).covariances, cross)
        unexplained = np.maximum(np.sum(moves[:, 0] ** 2, axis=0) - np.sum(cross * slopes, axis=1), 0.0)
        return LaterErrors(share, share * self.latest[-1], -share[:, None] * slopes, fresh + share**2 * unexplained)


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
