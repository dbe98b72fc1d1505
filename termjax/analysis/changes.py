"""What moved a yield between two dates: expectations or premia.

The band is that of the change itself. Errors in the parameters shift a premium alike on both dates, and so do the
filter's lasting errors, so it is far narrower than the band of either level.
"""

import reprlib
from collections.abc import Iterable
from typing import TypeGuard, cast

import numpy as np
import pandas as pd

from termjax.analysis import inflation
from termjax.analysis.distributions import cross_covariances, normal_points, state_distribution
from termjax.analysis.history import require_rates, split_of, state_means
from termjax.analysis.inference import Covariance
from termjax.analysis.origin import row_on
from termjax.analysis.posterior.draws import over_draws, require_no_covariance, summarised
from termjax.analysis.reach import reported_tenors, warn_if_beyond
from termjax.analysis.tables import normal_quantile
from termjax.analysis.uncertainty import Result, from_parameters, perturbed
from termjax.data.curves import one_curve
from termjax.data.floors import is_riskless_yield
from termjax.data.panel import Date, Panel, period_of, traded_rows
from termjax.errors import InputError, counted, listing, warn
from termjax.estimation.record import Estimate, stages_of
from termjax.estimation.sampling.record import Sampled
from termjax.instruments import Instrument
from termjax.instruments.known_curves import bootstrapped, is_on_curve
from termjax.instruments.spans import Spans, ends_of
from termjax.modelling import Model

Period = Date | tuple[Date, Date]

_LONG_WEEKEND = 4  # days
_MOST_PERIODS = 100_000


def _is_date(period: object) -> TypeGuard[Date]:
    return isinstance(period, str) or not isinstance(period, Iterable)


def _event_rows(fit: Estimate, events: list[Date]) -> list[tuple[int, int] | None]:
    """The last quoted date before each, and the first on or after it. None if the fit lacks either."""
    traded = traded_rows(fit.panel)
    dates, spans = fit.panel.dates[traded].tz_localize(None), list(map(period_of, events))
    if longer := [span for span in spans if span.freqstr != "D"]:
        raise InputError(f"An event is one day, and {longer[0]} is not. For a longer period, give its two ends.")
    days = pd.DatetimeIndex([span.start_time for span in spans])
    after = dates.searchsorted(days)
    is_inside = (after > 0) & (after < len(dates))
    if not is_inside.all():
        outside = listing((f"{day:%Y-%m-%d}" for day in days[~is_inside]), 4)
        text = f"outside the fit's dates, {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}: {outside}."
        if not is_inside.any():
            raise InputError(f"Every event is {text}")
        warn(f"Left out {counted(np.sum(~is_inside), 'event')} {text}")
    if wide := np.sum((dates[after[is_inside]] - dates[after[is_inside] - 1]).days > _LONG_WEEKEND):
        warn(
            f"For {counted(wide, 'event')} the fit has no quotes on the days around it, so the change spans more news."
        )
    return [(traded[row - 1], traded[row]) if ok else None for row, ok in zip(after, is_inside, strict=True)]


def _pair_rows(fit: Estimate, period: object) -> tuple[int, int]:
    if len(ends := list(cast(Iterable, period))) != 2:
        raise InputError(f"A period is a start and an end, or the one day of an event, not {reprlib.repr(period)}.")
    traded = traded_rows(fit.panel)
    start, end = (traded[(np.searchsorted(traded, row_on(fit, date), side="right") - 1).clip(min=0)] for date in ends)
    if start >= end:
        raise InputError(f"The fit has no quotes after {ends[0]} and up to {ends[1]}. Give the earlier date first.")
    return start, end


def _rows(fit: Estimate, periods: Iterable[Period] | Date) -> np.ndarray:
    """By [start or end, period]."""
    asked = [periods] if _is_date(periods) else list(cast(Iterable, periods))
    if not 0 < len(asked) <= _MOST_PERIODS:
        raise InputError(f"Give from 1 to {_MOST_PERIODS:,} periods, such as [('2023-07-31', '2023-10-19')].")
    events = list(filter(_is_date, asked))
    of_events = iter(_event_rows(fit, events) if events else [])
    rows = [next(of_events) if _is_date(period) else _pair_rows(fit, period) for period in asked]
    return np.array([pair for pair in rows if pair is not None]).T


def _quoted(panel: Panel, dates: pd.DatetimeIndex, spans: list[str]) -> np.ndarray:
    """By [date, span]: a tenor's own quote; or else that of the smooth zero curve through the day's quotes."""
    frame, found = panel.to_frame().reindex(dates), np.full((len(dates), len(spans)), np.nan)
    yields = [series for series in panel.instruments if is_on_curve(series) and is_riskless_yield(series)]
    curve = list({series.tenor: series for series in one_curve(panel, yields, 1)}.values()) if yields else []
    quotes, own = frame[[series.name for series in curve]].to_numpy(), {series.tenor: series.name for series in curve}
    years = np.where(np.isfinite(quotes), [series.years for series in curve], np.nan)
    shortest, longest = (pd.DataFrame(years).agg(end, axis=1).to_numpy()[:, None] for end in ("min", "max"))
    for column, span in enumerate(spans):
        start, parts = ends_of(span)[0], Spans.of([span])
        name = own.get(span) or f"forward{span.removeprefix(start)}_{start}"
        if name in frame:
            found[:, column] = frame[name]
        elif curve:
            is_inside = (shortest <= parts.years) & (parts.years <= longest)
            found[:, [column]] = np.where(is_inside, bootstrapped(curve, quotes, parts.years), np.nan) @ parts.weights
    return found


def _from_factors(fit: Estimate, result: Result, rows: np.ndarray, places: np.ndarray, smoothed: bool) -> np.ndarray:
    """The variance of each change in a `result` on some `rows`, between two of their `places`."""
    means, covariances = (part[rows] for part in state_distribution(fit, smoothed))
    steps = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    slopes = [
        (result(fit.model, means + steps * axis) - result(fit.model, means - steps * axis))
        / (2 * steps @ axis)[:, None]
        for axis in np.eye(means.shape[1])
    ]
    (before, after), (start, end) = np.stack(slopes, axis=-1)[places], places

    def between(left: np.ndarray, matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.sum(left @ matrices * right, axis=-1)

    shared = between(before, cross_covariances(fit, rows[start], rows[end], smoothed), after)
    total = between(before, covariances[start], before) + between(after, covariances[end], after) - 2 * shared
    return np.maximum(total, 0.0)  # one that is all but none can round to just below zero


def _changes(
    fit: Estimate, result: Result, ends: np.ndarray, smoothed: bool, alpha: float, covariance: Covariance
) -> list[np.ndarray]:
    """Each change in a result on the distinct rows of `ends`, and the two ends of its band."""
    rows, places = np.unique(ends, return_inverse=True)
    places = places.reshape(ends.shape)

    def change(model: Model, states: np.ndarray) -> np.ndarray:
        before, after = result(model, states[rows])[places]
        return after - before

    def given_parameters(known: Estimate) -> tuple[np.ndarray, np.ndarray]:
        return change(known.model, state_means(known, smoothed)), _from_factors(known, result, rows, places, smoothed)

    if isinstance(fit, Sampled):
        require_no_covariance(covariance)
        means, variances = np.array(over_draws(fit, lambda _, draw: given_parameters(draw))).swapaxes(0, 1)
        normals = np.random.default_rng(0).permutation(normal_points(len(means), 1, 0))[: len(means), :, None]
        return [means.mean(axis=0), *summarised(means + normals * np.sqrt(variances), alpha)[2:]]
    mean, variance = given_parameters(fit)
    half = normal_quantile(alpha) * np.sqrt(variance + from_parameters(change, perturbed(fit, covariance, smoothed)))
    return [mean, mean - half, mean + half]


def yield_changes(
    fit: Estimate,
    periods: Iterable[Period] | Date,
    tenors: Iterable[str] | str = ("2Y", "5Y", "10Y"),
    *,
    smoothed: bool = False,
    alpha: float = 0.1,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """The change in riskless yields, split into expected short rates and the term premium.

        quoted = fitted + residual = expectations + premium + residual

    `fitted` is the change in the zero yield, or in a forward rate. `quoted` is the change in the fit's own quote of
    that tenor, which may be a par yield. For other tenors it is from the smooth curve through each day's quotes, and
    NaN beyond them.

    Args:
        fit: one of a model of the riskless curve.
        periods: pairs of a start and an end, each of which stands for the last quoted date up to it; or single days of
            events, whose change is from the quoted date before.
        tenors: by name, such as `"10Y"`, or `"5Y5Y"` for the five years that start in five.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of the band, which carries the uncertainty of the parameters and of the factors.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table in decimals, with a row for each period and tenor: `start`, `end`, `tenor`, `quoted`, `fitted`,
        `expectations`, `premium`, the band of the premium's change from `lower` to `upper`, and `residual`. With
        indexed yields, also the changes in the terms of `inflation_split`, and bands as in `inflation_lower`.

    Raises:
        InputError: when the model takes the riskless curve as known, a tenor or a date cannot be read, a period lies
            outside the fit's dates or ends before it starts, or `fitted` would refuse `alpha` or `covariance`.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 120, noise=5e-4, dt=1 / 12)
        fit = tj.fit(tj.models.Vasicek(), panel, dt=1 / 12)
        print(tj.analysis.yield_changes(fit, [("2003-06", "2004-06")], ["10Y", "5Y5Y"]))
        ```
    """
    require_rates(fit)
    normal_quantile(alpha)
    spans, ends = reported_tenors(tenors, 10.0, forwards=True), _rows(fit, periods)
    warn_if_beyond(fit, [Instrument("zero", tenor) for tenor in Spans.of(spans).tenors])
    rows, places = np.unique(ends, return_inverse=True)
    places, dates = places.reshape(ends.shape), fit.panel.dates[rows]

    def parts(result: Result, count: int) -> list[np.ndarray]:
        """The changes and the ends of their bands, by [part, period and tenor]."""
        found = _changes(fit, result, ends, smoothed, alpha, covariance)
        return [part.reshape(ends.shape[1], count, len(spans)).swapaxes(0, 1).reshape(count, -1) for part in found]

    (fitted, expected, premium), lower, upper = parts(split_of(fit, spans, rows), 3)
    panel = next(
        (stage.panel for stage in stages_of(fit) if any(map(is_riskless_yield, stage.panel.instruments))), fit.panel
    )
    quoted = np.diff(_quoted(panel, dates, spans)[places], axis=0).ravel()
    columns = {name: dates[own].repeat(len(spans)) for name, own in zip(("start", "end"), places, strict=True)}
    columns |= {"tenor": spans * ends.shape[1], "quoted": quoted, "fitted": fitted, "expectations": expected}
    columns |= {"premium": premium, "lower": lower[2], "upper": upper[2]}
    columns["residual"] = quoted - fitted
    if inflation.has_inflation(fit):
        names, bounds = (*inflation.PARTS, *inflation.TOTALS), fit.panel._inputs_on(rows).get("lower_bound")
        for name, change, low, high in zip(names, *parts(inflation.parts_of(spans, bounds), len(names)), strict=True):
            columns |= {} if name == "yield" else {name: change}
            columns |= {f"{name}_lower": low, f"{name}_upper": high} if name in inflation.PARTS else {}
    return pd.DataFrame(columns)
