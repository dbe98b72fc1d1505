"""What is priced for each coming meeting, and what is expected once the risk premium is taken out."""

import math

import numpy as np
import pandas as pd
from jaxtyping import Array

from termjax.analysis.distributions import state_distribution
from termjax.analysis.history import estimated
from termjax.analysis.inference import Covariance
from termjax.analysis.tables import normal_quantile
from termjax.compiling import jit
from termjax.data.panel import Panel
from termjax.data.pytree import dates_from
from termjax.dynamics.stepping import YEAR
from termjax.errors import InputError
from termjax.estimation.record import Estimate, estimated_rows
from termjax.instruments import Instrument, futures, is_published, is_survey, meetings
from termjax.instruments.conventions import ON_OVERNIGHT
from termjax.instruments.instrument import is_future
from termjax.modelling import Model
from termjax.modelling.capabilities import stepping_of
from termjax.pricing.curves.stepped import Levels

USUAL_STEP, _ALPHA = 0.0025, 0.1
_SEEN_FOR = 7  # days. A quote must reach so far past an effect to tell of it
_TWO_MEETINGS = 80  # days
_SHORTEST_SURVEY = 0.75  # years. The error of a nearer one is mostly the gap between its rate and the overnight one
_LATELY = "7D"  # over which a gap costs no reach


def reach_of(panel: Panel) -> np.ndarray:
    """By [date, series], the days from the date to the end of what the series covers. A survey has NaN."""

    def days(series: Instrument) -> np.ndarray:
        if is_future(series):
            return futures.period_of(series.kind, series.tenor)[1] - np.floor(panel._days)
        return np.full(len(panel), np.nan if is_published(series) else YEAR * np.nan_to_num(series.years))

    return np.column_stack(list(map(days, panel.instruments)))


def shortest_reach(panel: Panel) -> float:
    """In days, of the usual date's shortest quote. The fixings are none."""
    quoted = np.isfinite(panel.values) & (np.array(panel.names) != "overnight")
    return float(pd.DataFrame(np.where(quoted, reach_of(panel), np.nan)).min(axis=1).median())


def is_blurred(panel: Panel) -> bool:
    """Whether each quote spans two meetings or more."""
    kinds = {series.kind for series in panel.instruments if not is_published(series)} - {"overnight"}
    return kinds == {futures.COMPOUNDED} or shortest_reach(panel) > _TWO_MEETINGS


def _unexplained(fit: Estimate) -> float:
    """How far the surveys stray from the model for long, for each year of their horizon.

    Such an error may be the forecasters', or a premium that the model lacks. So it counts in the band.
    """
    errors, sizes = fit.panel.to_frame() - fit.fitted_values, [0.0]
    for survey in filter(is_survey, fit.panel.instruments):
        own = errors[survey.name][estimated_rows(fit)].dropna()
        sizes.append(np.sqrt(np.fmax((own * own.shift()).mean(), 0.0)) / max(survey.years, _SHORTEST_SURVEY))
    return max(sizes)


def day_count_of(panel: Panel) -> float:
    """That of the overnight rate, as its own contracts count it."""
    return next((series.day_count for series in panel.instruments if series.kind in (*ON_OVERNIGHT, "ois")), 1.0)


@jit(static="days", optimise=False)
def _levels(model: Model, days: int) -> tuple[Array, Array]:
    """The risk-neutral and the physical `Levels.means`."""
    priced, expected = (
        Levels.of(law, stepping_of(model), days).means for law in (model.risk_neutral(), model.physical())
    )
    return priced, expected


def chances(moves: np.ndarray, step: float) -> dict[str, np.ndarray]:
    """From the two whole numbers of steps around each move: the narrowest distribution that has it for a mean."""
    hike, cut = np.clip(moves / step, 0, 1), np.clip(-moves / step, 0, 1)
    return {"p_cut": cut + 0.0, "p_hold": 1 - hike - cut, "p_hike": hike}


def path_table(fit: Estimate, years: float, step: float = USUAL_STEP, covariance: Covariance = None) -> pd.DataFrame:
    """A row for each date and each later meeting within so many years, as far as that date's quotes reach.

    A move is left blank where the factors' uncertainty gives it a band wider than a step.
    """
    panel, lag = fit.panel, float(stepping_of(fit.model).lag)
    if "meetings" not in panel._inputs:
        raise InputError("This fit's panel has no meetings. Fit again with `--meetings FILE`.")
    calendars, count = panel._inputs["meetings"], math.ceil(meetings.MOST_A_YEAR * years) + 2
    # The first column is the last decision so far, whose effect may still be to come.
    decisions = np.array(
        [meetings.decisions_in(own, meetings.latest_in(own, 0.0) + np.arange(count)) for own in calendars]
    )
    longest = math.ceil(years * YEAR + 1 + lag)
    set_on, day_count = np.clip(decisions + lag, 0, longest).astype(int), day_count_of(panel)

    def rates(model: Model, states: np.ndarray, which: int) -> np.ndarray:
        means = np.asarray(_levels(model, longest)[which])[set_on]
        return (means[..., 0] + np.einsum("dmn,dn->dm", means[..., 1:], states)) / day_count

    priced = rates(fit.model, fit.state_values, 0)
    expected, _, low, high = estimated(fit, lambda model, states: rates(model, states, 1), False, _ALPHA, covariance)
    further = normal_quantile(_ALPHA) * _unexplained(fit) * set_on / YEAR
    lower, upper = expected - np.hypot(expected - low, further), expected + np.hypot(high - expected, further)
    slopes = np.diff(np.asarray(_levels(fit.model, longest)[0])[set_on][..., 1:], axis=1, prepend=np.nan)
    variances = np.sum(slopes @ state_distribution(fit).covariances * slopes, axis=-1)
    is_told = 2 * normal_quantile(_ALPHA) * np.sqrt(np.abs(variances)) < max(step, USUAL_STEP)
    moves = np.where(is_told, np.diff(priced, axis=1, prepend=np.nan), np.nan)

    ends = pd.DataFrame(np.where(np.isfinite(panel.values), reach_of(panel), np.nan), panel.dates).max(axis=1)
    reach = ends.rolling(_LATELY).max().to_numpy()[:, None]
    rows, columns = np.nonzero(
        (decisions > 0) & (decisions <= years * YEAR + 1) & (decisions + lag + _SEEN_FOR <= reach)
    )
    days = meetings.days_in(calendars)[rows] + decisions[rows, columns]
    numbers = {
        "rate": priced,
        "move": moves,
        "expected": expected,
        **chances(moves, step),
        "lower": lower,
        "upper": upper,
    }
    table = pd.DataFrame({"date": panel.dates[rows], "meeting": dates_from(days)})
    table = table.assign(**{name: part[rows, columns] for name, part in numbers.items()})
    return table.assign(listed=days <= meetings.last_listed(calendars)[rows])
