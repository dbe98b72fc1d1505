"""What an estimation has to say about itself."""

from collections.abc import Mapping

import numpy as np

from termjax.data.panel import Panel, market_columns
from termjax.data.placing import averages_in, meaning_of, shortest_average
from termjax.data.quality import SPIKE_MOVES
from termjax.errors import InputError, counted, listing
from termjax.estimation.covariance import Covariances
from termjax.estimation.likelihood import Evaluation
from termjax.estimation.objective import Objective
from termjax.estimation.problem import ITERATED_FIRST, Problem
from termjax.estimation.state_space import filter_name
from termjax.modelling import Model
from termjax.modelling.quoting import solver_remedy
from termjax.modelling.structure import shape_of

_RIDGE_CORRELATION = 0.95
_WILD = 5.0, 20.0  # in noises, for a short series and for a long one
_FAR_OFF = 3.0  # times the usual date's error
_BESIDE = 7  # quotes on each side of a suspect one
_FINEST_QUOTE = 1e-4  # a miss of a few basis points is no bad tick, even where the noise is at its floor


def not_finite(model: Model, problem: Problem, what: str) -> InputError:
    """The error for a likelihood that is NaN, with the likeliest cause."""
    if problem.initial == "stationary" and not np.isfinite(model.first_law()[0]).all():
        return InputError(
            f"{what} have no stationary law: a mean-reversion speed is zero or negative. Centre the initial "
            "distribution on the first quotes with `--initial default`, or give its mean and covariance."
        )
    cause = model.inadmissible() or (
        "Prices overflow, a speed is too high to resolve, or a factor has no variance. Check the units of the quotes, "
        "and the parameters"
    )
    cause = f"{cause.rstrip('.')}.{solver_remedy(model)}"
    return InputError(f"The likelihood is not finite at {what[0].lower()}{what[1:]}. {cause}")


def without_curvature(directions: int) -> str:
    return (
        f"The likelihood does not curve down in {counted(directions, 'direction')}, as at a kink or on a flat ridge. "
        "There the scores' outer product stands in for the Hessian. Check what matters by a profile or the bootstrap."
    )


def _ridges(names: list[str], covariance: np.ndarray) -> list[str]:
    deviations = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = covariance / deviations / deviations[:, None]
    close = np.argwhere(np.triu(np.abs(correlation) > _RIDGE_CORRELATION, 1))
    pairs = sorted(close, key=lambda pair: -abs(correlation[*pair]))
    if not pairs:
        return []
    named = listing((f"{names[i]} and {names[j]} ({correlation[i, j]:+.3f})" for i, j in pairs), 4)
    return [f"On a ridge, with a combination far better determined than either (correlation): {named}."]


def _floors(objective: Objective, states: np.ndarray) -> list[str]:
    model = objective.space.model
    floored = [i for i in shape_of(model, "physical").floored if i not in objective.problem.known_factors]
    shares = [f"{model.factor_names()[i]} {np.mean(states[:, i] == 0):.1%}" for i in floored]
    return [f"Share of dates at the floor of zero: {listing(shares)}."] if shares else []


def _is_spike(values: np.ndarray, date: int) -> bool:
    """Whether on that date, or for a few from it, a quote stands far from those on both sides, which agree."""
    for quotes in values[:, np.isfinite(values[date])].T:
        place, quotes = np.isfinite(quotes[:date]).sum(), quotes[np.isfinite(quotes)]
        sides = quotes[max(place - _BESIDE, 0) : place], quotes[place + 1 : place + 1 + _BESIDE]
        levels = np.array([np.median(side) for side in sides if len(side)])
        usual = np.quantile(np.abs(np.diff(np.concatenate(sides))), 0.5) if sum(map(len, sides)) > 1 else np.inf
        away = np.abs(quotes[place] - levels).min(initial=np.inf)
        if len(levels) and away > max(SPIKE_MOVES * usual, _FINEST_QUOTE, 3 * np.ptp(levels)):
            return True
    return False


def first_miss(panel: Panel, fitted: np.ndarray) -> float:
    """The first date's pricing error in root mean square, if no other's is as large and it is far above the usual."""
    misses = (panel.values - fitted)[:, market_columns(panel.instruments)]
    by_date = np.sqrt(np.nanmean(misses[np.isfinite(misses).any(axis=1)] ** 2, axis=1))
    if len(by_date) < 2 or by_date[0] < max(by_date[1:].max(), _FAR_OFF * np.median(by_date), _FINEST_QUOTE):
        return 0.0
    return float(by_date[0])


def opens_badly(objective: Objective, fitted: np.ndarray) -> bool:
    """Whether one update from a wide distribution seems to have mispriced the first date."""
    model, panel, options = objective.model, objective.panel, objective.options
    if objective.problem.initial == "default" or model.iterates_first_date or not first_miss(panel, fitted):
        return False
    return filter_name(model, panel, options.filter) in ("unscented", "extended", "robust")


def _suspect_quotes(objective: Objective, final: Evaluation) -> list[str]:
    panel, notes, market = objective.panel, [], market_columns(objective.panel.instruments)
    if still := np.array(panel.names)[market & (np.nanmin(panel.values, 0) == np.nanmax(panel.values, 0))].tolist():
        notes.append(f"These series never move, so they say nothing about volatility: {listing(still)}.")
    noises = objective.space.by_series(np.asarray(final.entries))["noise"]
    if objective.options.volatility:  # the noise is then only where the errors' size starts from
        noises = np.maximum(noises, np.sqrt(np.nanmean((panel.values - final.fitted) ** 2, axis=0)))
    misses = market * np.abs(panel.values - final.fitted) / np.maximum(noises, _FINEST_QUOTE)
    # One bad tick inflates the noise, so that among n quotes it cannot miss by more than √n of them.
    wildness = misses / np.clip(np.sqrt(np.isfinite(misses).sum(axis=0) / 2), *_WILD)
    if opens_badly(objective, final.fitted):
        notes.append(
            "The first date is mispriced, since the quotes bend over the wide initial distribution. That can distort "
            f"the estimates. Give `--filter {ITERATED_FIRST}`, unless that date's quotes are wrong."
        )
    elif np.nanmax(wildness, initial=0.0) > 1 and objective.options.filter != "robust":
        date, series = map(int, np.unravel_index(np.nanargmax(wildness), misses.shape))
        cause = "It is no lone spike, so the model cannot follow the curve there: try more factors, or another period"
        if _is_spike(panel.values[:, market], date):
            cause = "A bad tick on that date may have moved the estimates; `--filter robust` resists that"
        notes.append(
            f"{panel.names[series]} on {panel.dates[date]:%Y-%m-%d} misses by {misses[date, series]:.0f} times its "
            f"noise. {cause}."
        )
    seen = np.isfinite(panel.values)
    if not isinstance(objective.options.dt, str) and (alone := np.sum(seen.any(axis=1) & ~seen[:, market].any(axis=1))):
        notes.append(
            f"Only surveys or macro series are given on {counted(alone, 'date')}, yet each row counts as a whole step "
            "of dt. Use `--dt calendar`; or `--resample` for those between the market's dates, and `--from` for those "
            "before them."
        )
    return notes


def on_timing(panel: Panel) -> list[str]:
    """Of averages among its quotes, and of series that count from their release."""
    notes, averages = [], averages_in(panel)
    if period := shortest_average(panel):
        notes.append(
            f"{listing(averages, 6)}: these are averages over a {period}, but the model takes each as one day's quote. "
            "Averaging smooths the moves, so volatilities and forecasts' bands come out about 15% too low, changes "
            "seem to persist, and a ten-year premium can move by tens of basis points. For those, use daily quotes or "
            "each period's last, such as FRED's DGS10 for GS10."
        )
    if lags := [f"{name} {days}" for name in panel.names if (days := meaning_of(panel, name).lag)]:
        notes.append(
            f"These series count from their release, so many days after what they measure: {listing(lags, 6)}. Later "
            "revisions of their values are not undone. To change a lag, give `--lag NAME=N`."
        )
    return notes


def remarks(
    objective: Objective, final: Evaluation, found: Covariances, reported: str, met: Mapping[str, str]
) -> list[str]:
    names, notes = np.array(objective.free_names), []
    if met:
        pairs = listing(f"{head} and {name}" for name, head in met.items())
        notes.append(f"The likelihood is highest where these are equal, so they share a standard error: {pairs}.")
    if found.at_bound.any():
        notes.append(f"At a bound: {listing(names[found.at_bound])}. The other standard errors hold these there.")
    if found.unidentified.any():
        notes.append(
            f"Not identified by these data, alone or in combination, and so without a standard error: "
            f"{listing(names[found.unidentified])}. Hold some with `--fix`, or add tenors."
        )
    if found.uncurved and np.isfinite(found.matrices["hessian"]).any():
        notes.append(without_curvature(found.uncurved))
    if not np.isfinite(found.matrices[reported]).any():
        notes.append("There are no standard errors: neither the Hessian nor the scores' outer product can be inverted.")
    elif reported != objective.options.covariance:
        notes.append(
            f"The {objective.options.covariance} covariance needs a matrix that is not positive definite here, so "
            f"the {reported} one is shown."
        )
    apart = ~np.isin(names, list(met))
    notes += _ridges(list(names[apart]), found.matrices[reported][np.ix_(apart, apart)])
    if objective.options.volatility:
        notes.append(
            "The volatility moves on the physical side only: in the filter, forecasts and simulations. Prices, and the "
            "convexity in them, keep the model's constant volatility."
        )
    notes += _floors(objective, np.asarray(final.states))
    return on_timing(objective.panel) + notes + _suspect_quotes(objective, final)
