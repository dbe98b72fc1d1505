"""Checks on where rates are expected to go, which term premia and long forecasts rest on."""

import math

import numpy as np

from termjax.analysis.economy import Economy, Equations
from termjax.data.floors import shortest_yields
from termjax.data.panel import traded_rows
from termjax.estimation.priors import HALF_LIFE, LONG_RUN_RATE
from termjax.estimation.record import Estimate
from termjax.instruments import is_risky, is_survey
from termjax.modelling import Model
from termjax.modelling.capabilities import has_trend
from termjax.modelling.model import has_bound, settings_of
from termjax.pricing.measurement import along

_FAR = 0.025  # outside the sample's yields; or a quarter of their range, if that is more
_WIDE_OPEN = 0.05  # a standard error; or the sample's median yield, if that is more
LONGEST_HALF_LIFE = 100  # years
_SLOWEST = math.log(2) / LONGEST_HALF_LIFE
_ROUNDING = 1e-14  # of a speed
_ENOUGH, _ENOUGH_IF_ANCHORED = 10, 5  # years of history


def _slowest(equations: Equations) -> float:
    return np.linalg.eigvals(equations.speed[np.ix_(equations.rate_factors, equations.rate_factors)]).real.min()


def _behind_slowest(economy: Economy) -> str | None:
    """The estimate that moves the slowest speed most; None if that speed is held."""
    slowest = _slowest(economy.equations)
    moves = {name: abs(_slowest(equations) - slowest) for name, equations in economy.moved_alone.items()}
    return max(moves, key=moves.__getitem__) if max(moves.values(), default=0.0) > _ROUNDING else None


def _prices_tell_speeds(economy: Economy) -> bool:
    """Whether the rate factors have the same speeds under both measures."""
    equations, own = economy.equations, economy.equations.rate_factors
    priced = equations.risk_neutral.speed[own, : len(equations.speed)]
    return np.allclose(equations.speed[own], priced, rtol=1e-12, atol=0)


def _years(fit: Estimate) -> float:
    """Of the market's quotes that the estimates rest on."""
    dates = fit.panel.dates[traded_rows(fit.panel)]
    return ((fit._arrivals.estimated_to if fit._arrivals else dates[-1]) - dates[0]).days / 365.25


def _anchors(economy: Economy) -> str:
    """Flags that mend the long run in one step. A prior on its mean alone would send the slowest speed to zero."""
    fit, rates = economy.fit, shortest_yields(economy.fit.panel, np.inf).to_numpy()
    rates = rates if len(rates) else along(economy.equations.short_rate, fit.state_values)
    view = fit.priors.get(LONG_RUN_RATE, {"mean": rates.mean(), "deviation": np.inf})
    deviation = min(np.clip(rates.std() / 4, 0.0025, 0.01), view["deviation"])
    mean, half_life = f"{view['mean']:.4f},{deviation:.4f}", round(np.clip(_years(fit) / 4, 4, 20))
    if (name := _behind_slowest(economy)) and not _prices_tell_speeds(economy):
        return f"`--prior {LONG_RUN_RATE}={mean} --prior {HALF_LIFE}={half_life},{half_life / 4:g}`"
    if name and _slowest(economy.equations) < _SLOWEST:  # no prior would outweigh the prices
        return f"`--prior {LONG_RUN_RATE}={mean} --fix {name}={math.log(2) / max(half_life, 14):.2g}`"
    return f"`--prior {LONG_RUN_RATE}={mean}`"


def long_run_mean(economy: Economy) -> str | None:
    fit, quotes = economy.fit, economy.fit.panel.values[:, economy.yields]
    if not economy.has_rates or has_trend(fit.model) or all(map(is_risky, fit.panel.instruments)):
        return None
    slowest = _slowest(economy.equations)
    is_held = slowest < _SLOWEST and _behind_slowest(economy) is None
    if is_held and slowest > -_SLOWEST:  # a random walk, as the user meant it to be
        return None
    quotes = quotes[np.isfinite(quotes)] if quotes.size else along(economy.equations.short_rate, fit.state_values)
    low, middle, high = np.quantile(quotes, [0.001, 0.5, 0.999])
    value, error = economy.long_run_rate()
    margin, sample = max(_FAR, (high - low) / 4), f"the sample's yields of {low:.2%} to {high:.2%}"
    assumed = (error == 0 and not fit.bound_names) or fit.priors.get(LONG_RUN_RATE, {}).get("weight", 0.0) > 0.5
    shown = f"{100 * value:.4g}%" + f", with a standard error of {100 * error:.3g} points" * bool(0 < error < np.inf)
    if not np.isfinite(value):
        found = "The short rate has no long-run mean: under the physical measure it does not revert"
    elif not (low - margin <= value <= high + margin or assumed):
        found = f"The long-run short rate is {shown}, far outside {sample}"
    elif slowest < _SLOWEST:
        half_life = math.log(2) / slowest
        found = f"The long-run short rate is {shown}, but with a half-life of {half_life:.4g} years it anchors nothing"
    elif error > max(_WIDE_OPEN, middle):
        found = f"The long-run short rate is {shown}: {sample} leave it wide open"
    else:
        return None
    unreliable = "Do not rely on term premia, expected rates or long forecasts; fitted yields are not affected"
    if is_held:
        return f"{found}. {unreliable}. Hold no speed below zero."
    anchor = f"Anchor it at your own view, or at the sample's with {_anchors(economy)}."
    drifting = " Or, if rates have drifted for decades, let it move with `--set trend=true`."
    return f"{found}. {unreliable}. {anchor}" + drifting * ("trend" in settings_of(fit.model))


def short_sample_text(years: float, needed: int = _ENOUGH) -> str | None:
    if years >= needed - 0.1:  # ten years of month ends span a little less
        return None
    return (
        f"The estimates rest on {years:.2g} years of quotes, in which rates cannot show where they revert to, or how "
        "fast. Do not rely on term premia, expected rates, long forecasts or their bands; fitted yields are not "
        f"affected. Give {needed} years or more."
    )


def short_sample(economy: Economy) -> str | None:
    fit = economy.fit
    if not (economy.has_rates and economy.yields.any()) or _prices_tell_speeds(economy):
        return None
    surveyed = any(is_survey(one) and one.kind != "inflation" for one in fit.panel.instruments)
    is_anchored, years = surveyed or LONG_RUN_RATE in fit.priors, _years(fit)
    text = short_sample_text(years, _ENOUGH_IF_ANCHORED if is_anchored else _ENOUGH)
    if text is None or (economy.long_run_rate()[1] == 0 and not fit.bound_names):  # the user has held it
        return None
    if is_anchored or has_trend(fit.model) or short_sample_text(years, _ENOUGH_IF_ANCHORED):
        return text
    return f"{text} Or add surveys, or anchor the long run at your own view or with {_anchors(economy)}."


def constant_premium(economy: Economy) -> str | None:
    equations, model, own = economy.equations, economy.fit.model, economy.equations.rate_factors
    linear = equations.short_rate.quadratic is None and not has_bound(model) and type(model).discount is Model.discount
    if not (economy.has_rates and linear and economy.yields.any()) or set(own) & set(equations.physical.floored):
        return None
    if not _prices_tell_speeds(economy):
        return None
    return (
        "The term premium is the same on every date, with a range of 0 bp, since this model's prices of risk do not "
        "depend on the factors. Every move in a long yield counts as a move in expectations, so do not rely on that "
        "split over time. For a premium that varies, fit afns or gaussian."
    )
