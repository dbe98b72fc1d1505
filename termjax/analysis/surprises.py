"""Quotes that came after a fit was estimated, each set against the filter's forecast of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.analysis.distributions import own_pass
from termjax.data.panel import Panel, market_columns
from termjax.data.screening import UNITS, Judge, usual_sizes
from termjax.estimation.record import Estimate, errors_of

_RECENT, _USUAL = 20, 120  # half-lives in quotes, of the size by which a surprise is judged, and is reported
_CALMEST = 0.5  # of their size in the estimation's sample
_WEEKEND = 3  # days
_WHOLE_CURVE, _ONE_SERIES = 3.0, 7.0  # surprises that are worth a word: in root mean square, and alone
_SMALLEST_MOVE = 10e-4


class Fault(NamedTuple):
    reason: str
    forecast: float | None


def _waits(panel: Panel) -> pd.DataFrame:
    """For each quote, the days since its series' last."""
    days = pd.DataFrame(np.where(np.isfinite(panel.values), panel._days[:, None], np.nan))
    return days - days.ffill().shift()


def _surprises(fit: Estimate) -> np.ndarray:
    """A pricing error lasts. Where the filter takes it for forgotten, the last one is added to its forecast."""
    seen = own_pass(fit)[1]
    last = pd.DataFrame(fit.panel.values - seen.fitted).ffill().shift().fillna(0.0).to_numpy()
    return seen.innovations - last * (errors_of(fit).correlation(np.array(1)) == 0)


class Yardstick:
    """How large each series' surprises were in the estimation's `sample`, and how they moved together."""

    def __init__(self, sample: Estimate, rows: int) -> None:
        surprises = _surprises(sample)[1:rows]
        self._usual = usual_sizes(surprises)
        self._wait = np.fmax(_waits(sample.panel)[:rows].median().to_numpy(), _WEEKEND)
        self._judge = Judge(sample.panel.instruments, surprises / self._usual)

    def _measured(self, fit: Estimate, half_life: int) -> tuple[np.ndarray, np.ndarray]:
        """Each quote's surprise, and the size to expect of it, from earlier rows alone."""
        surprises, waits = _surprises(fit), _waits(fit.panel).to_numpy()
        growth = np.fmax(waits / self._wait, 1.0)
        squares = pd.DataFrame(np.where(np.isnan(waits), np.nan, surprises**2 / growth))
        recent = squares.ewm(halflife=half_life, ignore_na=True).mean().ffill().shift().to_numpy()
        variances = np.fmax(recent, (_CALMEST * self._usual) ** 2) * growth
        untried = np.isnan(self._usual) | np.isnan(waits)  # as a new bond is. Then the model's own variance serves too
        of_model = own_pass(fit)[1].innovation_variances
        return surprises, np.sqrt(np.where(untried, np.fmax(variances, of_model), variances))

    def first_faults(self, fit: Estimate, judged: np.ndarray) -> tuple[int, dict[int, Fault]] | None:
        """The first row with a fault among the `judged` quotes. It spoils the forecasts of the rows after it."""
        surprises, sizes = self._measured(fit, _RECENT)
        forecasts = fit.panel.values - surprises
        # Where a quote has hardly moved, it is the forecast that is wrong, as after a gap in a series that fits badly.
        moves = fit.panel.values - fit.panel.to_frame().ffill().shift().to_numpy()
        is_still = np.abs(moves) < np.abs(surprises) / 2
        for row, faults in self._judge.faults(fit.panel.values, forecasts, sizes, np.flatnonzero(judged.any(axis=1))):
            # A curve slips as a whole, with any of its quotes that are too near zero to move.
            has_slipped = any(why == UNITS and not is_still[row, i] for i, why in faults.items())
            wrong = [i for i, why in faults.items() if (has_slipped if why == UNITS else not is_still[row, i])]
            if own := [i for i in wrong if judged[row, i]]:
                return row, {i: Fault(faults[i], float(f"{forecasts[row, i]:.6g}")) for i in own}
        return None

    def large_moves(self, fit: Estimate, judged: np.ndarray) -> pd.DataFrame:
        """By date, the `series` that moved most, its `move`, and how many `times` its usual surprise that is."""
        surprises, sizes = self._measured(fit, _USUAL)
        scores = pd.DataFrame(np.where(judged, np.abs(surprises / sizes), np.nan))
        market = scores.loc[:, market_columns(fit.panel.instruments)]
        together = ((market**2).mean(axis=1) > _WHOLE_CURVE**2) & (market.count(axis=1) > 1)
        scores = scores.where(np.abs(surprises) > _SMALLEST_MOVE)
        rows = np.flatnonzero(scores.max(axis=1) > np.where(together, 0.0, _ONE_SERIES))
        columns = scores.fillna(0.0).to_numpy()[rows].argmax(axis=1)
        table = {"series": columns, "move": surprises[rows, columns], "times": scores.to_numpy()[rows, columns]}
        return pd.DataFrame(table, fit.panel.dates[rows])
