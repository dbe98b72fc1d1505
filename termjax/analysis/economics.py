"""A fit in an economist's terms: the long-run rate, half-lives, the term premium and hazards, with intervals."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.analysis.economy import Economy, Equations
from termjax.analysis.history import split_of
from termjax.analysis.inference import Covariance
from termjax.analysis.inflation import PARTS, has_inflation, indexed_dates, parts_of
from termjax.analysis.posterior.diagnostics import on_priors
from termjax.analysis.posterior.draws import Drawn, chosen_draws, drawn, in_parallel, known_at, require_no_covariance
from termjax.analysis.reach import beyond_the_quotes
from termjax.analysis.tables import normal_quantile
from termjax.analysis.uncertainty import Result, is_triangular, perturbed, perturbed_quickly, speeds_of
from termjax.errors import InputError
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate
from termjax.estimation.sampling.record import Sampled
from termjax.instruments import Instrument
from termjax.modelling import Model
from termjax.modelling.capabilities import TREND, has_trend, is_trend

_WIDTH = normal_quantile(0.05)
_HARDLY = 1e-3  # a speed times the sample's years, below which nothing tells a mean from a trend
_NO_DRIFT = 1e-12  # over the sample, as when θ has ended at a bound of zero
_MOST_ISSUERS = 12
_OF_INFLATION = {
    "inflation": ("expected inflation", 100.0, "%"),
    "inflation_premium": ("inflation premium", 1e4, "bp"),
    "liquidity": ("liquidity premium", 1e4, "bp"),
}


class Row(NamedTuple):
    quantity: str
    estimate: float
    lower: float
    upper: float
    unit: str
    note: str = ""


def _row(quantity: str, value: float, error: float, scale: float, unit: str, note: str = "") -> Row:
    half = _WIDTH * error if error > 0 else np.nan
    return Row(
        quantity, scale * value, scale * (value - half), scale * (value + half), unit, note or "held" * bool(error == 0)
    )


def _dynamics(economy: Economy) -> Iterator[Row]:
    """Speeds are the eigenvalues of the physical dynamics. A triangular matrix gives each to a factor."""
    fit = economy.fit
    places = [place for place in economy.new if not is_trend(fit.model)[place]]
    block = np.ix_(places, places)
    triangular = is_triangular(economy.equations.speed[block])

    def speeds(equations: Equations) -> np.ndarray:
        return speeds_of(equations.speed[block], triangular)

    def half_life(speed: float) -> float:
        return math.log(2) / speed if speed > 0 else np.inf if speed <= 0 else np.nan

    span = year_steps(fit.panel.dates, fit.options.dt).sum()
    drifts, of_drifts = economy.with_error(lambda equations: equations.drift)
    for rank, (i, speed, error) in enumerate(zip(places, *economy.with_error(speeds), strict=True)):
        name = f"of {economy.factors[i]}" if triangular else str(rank + 1)
        half = _WIDTH * error if error > 0 else np.nan
        still = abs(speed) * span < _HARDLY
        note = "hardly reverts" if still else "explosive" if speed < 0 else "held or at a bound" * bool(error == 0)
        ends = half_life(speed + half), half_life(speed - half)
        yield Row(f"half-life {name}", np.inf if still else half_life(speed), *ends, "years", note)
        if triangular and still and abs(drifts[i]) * span > _NO_DRIFT:
            yield _row(f"drift {name}, κθ", drifts[i], of_drifts[i], 1.0, "a year", "only this product is known")


def _averages(economy: Economy) -> Iterator[Row]:
    fit, ten = economy.fit, (Instrument("zero", "10Y"),)
    points = perturbed_quickly(fit) if economy.covariance is None else perturbed(fit, economy.covariance)[0]

    def averaged(result: Result, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        value, variance = points.propagate(lambda point: result(*point)[rows].mean(axis=0))
        return value, np.sqrt(variance)

    def hazards(model: Model, states: np.ndarray) -> np.ndarray:
        over_five_years = economy.hazards(model, states)[0][..., economy.years.index(5)] / 5
        both = np.stack([economy.intensities(model, states), over_five_years], axis=1)
        return both if len(economy.issuers) <= _MOST_ISSUERS else both.mean(axis=2, keepdims=True)

    if economy.has_rates and has_trend(fit.model):
        place = economy.factors.index(TREND)
        value, error = averaged(lambda _, states: states)
        yield _row("mean trend", value[place], error[place], 100, "%", "the short rate's long-run mean, which moves")
    if economy.has_rates:
        with contextlib.suppress(InputError):  # a model that has no ten-year price
            value, error = averaged(split_of(fit, ["10Y"]))
            note = "extrapolated" * bool(beyond_the_quotes(fit, ten))
            yield _row("mean ten-year term premium", value[2], error[2], 1e4, "bp", note)
    if has_inflation(fit) and len(dates := indexed_dates(fit)):
        values, errors = averaged(parts_of(["10Y"], fit.panel.lower_bound), fit.panel.dates.isin(dates))
        for part, (name, scale, unit) in _OF_INFLATION.items():
            place, note = PARTS.index(part), f"from {dates[0]:%Y-%m}"
            yield _row(f"mean ten-year {name}", values[place], errors[place], scale, unit, note)
    if economy.equations.hazards is not None:
        values, errors = averaged(hazards)
        for i, issuer in enumerate(economy.issuers if len(economy.issuers) <= _MOST_ISSUERS else ["all issuers"]):
            for j, name in enumerate(("mean hazard", "mean hazard over five years")):
                yield _row(name + f", {issuer}" * bool(issuer), values[j, i], errors[j, i], 1e4, "bp a year")


def _rows(fit: Estimate, covariance: Covariance = None) -> list[Row]:
    economy, rows = Economy(fit, covariance), []
    if economy.has_rates and not has_trend(fit.model):
        value, error = economy.long_run_rate()
        rows.append(_row("long-run short rate", value, error, 100, "%", "there is none" * math.isnan(value)))
    return [*rows, *_dynamics(economy), *_averages(economy)]


def _of_posterior(posterior: Sampled) -> pd.DataFrame:
    """Medians, since a half-life or a long-run rate may have no mean."""
    table, known = economics(posterior.fit), known_at(posterior)

    def of_draw(draw: Drawn) -> dict[str, float]:
        return {row.quantity: row.estimate for row in _rows(replace(known, model=draw.model, state_values=draw.means))}

    samples = pd.DataFrame(in_parallel(of_draw, drawn(posterior))).reindex(columns=table.index).dropna(axis=1)
    table, ends = table.loc[samples.columns], np.quantile(samples, [0.5, 0.025, 0.975], axis=0, method="nearest")
    is_held = ends[1] == ends[2]
    effects = on_priors(samples.to_numpy(), posterior._draws.log_prior.ravel()[chosen_draws(posterior)])
    columns = {"lower": ends[1], "upper": ends[2]} | effects
    table = table.assign(estimate=ends[0], **{name: np.where(is_held, np.nan, own) for name, own in columns.items()})
    notes = table.pop("note")
    return table.assign(note=notes.where(is_held | (table.unit != "years"), ""))  # a half-life's are on the estimates


def economics(fit: Estimate, covariance: Covariance = None) -> pd.DataFrame:
    """See `Fit.economics`."""
    if isinstance(fit, Sampled):
        require_no_covariance(covariance)
        return _of_posterior(fit)
    return pd.DataFrame(_rows(fit, covariance)).set_index("quantity")
