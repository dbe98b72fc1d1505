"""The checks that a fit makes of itself. Each gives nothing, or its figure, what not to rely on, and a remedy."""

import collections
import math
from collections.abc import Callable, Mapping

import jax
import numpy as np

from termjax.analysis.economy import Economy, Equations, least_of
from termjax.analysis.inflation import PARTS, has_inflation, indexed_dates, parts_of
from termjax.data import screening
from termjax.data.panel import Panel
from termjax.errors import counted, listing
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate, all_entries, errors_of
from termjax.estimation.reported import errors_persist, leftover_correlation, standard_errors
from termjax.flags import worded
from termjax.instruments import is_macro, is_published, is_risky
from termjax.memo import memoised
from termjax.modelling import Model
from termjax.modelling.capabilities import SingleName
from termjax.modelling.model import has_bound
from termjax.modelling.sample import curve_points
from termjax.pricing.measurement import along
from termjax.tracing import T

_FAR = 0.025  # outside the sample's yields; or a quarter of their range, if that is more
_WIDE_OPEN = 0.05  # a standard error; or the sample's median yield, if that is more
LONGEST_HALF_LIFE = 100  # years
_NEGATIVE = -1e-6
_RUN = 10  # quotes, over which noise averages out
_OUT_OF_REACH = 0.01  # between a bound and the lowest quote
_NEAR_ZERO, _SHORT, _MANY_YEARS = 0.003, 1.0, 10  # a yield; the longest tenor that counts as short; and a sample
_OFF, _LEAST_HAZARD = 2.0, 1e-3  # a ratio of hazards, and a gap between them that counts
_LEAST_LIQUIDITY = -0.0025  # on average, at ten years
_NO_DRIFT = 1e-9  # a year
_IDLE = 0.9, 0.75  # shares of the dates at the floor: of any factor, and of one that nothing lifts off it


def _yields(fit: Estimate) -> np.ndarray:
    """Which series are points of the riskless curve."""
    return np.array([one.traits.role in ("yield", "forward") and not is_risky(one) for one in fit.panel.instruments])


def _moved_alone(economy: Economy) -> dict[str, Equations]:
    """The equations with each estimate in turn moved by a `STEP` of itself."""
    values = all_entries(economy.fit)
    return {name: economy.along({name: abs(values[name]) or 1.0}) for name in economy.fit.free_names}


def _slowest(equations: Equations) -> float:
    return np.linalg.eigvals(equations.speed[np.ix_(equations.rate_factors, equations.rate_factors)]).real.min()


def _to_anchor(economy: Economy) -> str:
    fit, slowest = economy.fit, _slowest(economy.equations)
    remedy = "Anchor it at your own view, as with `--prior long_run_rate=0.035,0.005`."
    remedy = "Narrow the prior on long_run_rate." if "long_run_rate" in fit.priors else remedy
    if slowest * LONGEST_HALF_LIFE < math.log(2):
        moves = {name: abs(_slowest(equations) - slowest) for name, equations in _moved_alone(economy).items()}
        name = max(moves, key=moves.__getitem__) if any(moves.values()) else "NAME"
        hold = f"old the slowest speed away from zero, as with `--fix {name}=0.05`."
        remedy = f"H{hold}" if "long_run_rate" in fit.priors else f"{remedy} If it then fails again, also h{hold}"
    if str(fit.options.initial) != "stationary":
        remedy += " With no view, try `--initial stationary`."
    return remedy


def long_run_mean(economy: Economy) -> str | None:
    fit, quotes = economy.fit, economy.fit.panel.values[:, _yields(economy.fit)]
    if not economy.has_rates or all(map(is_risky, fit.panel.instruments)):
        return None
    quotes = quotes[np.isfinite(quotes)] if quotes.size else along(economy.equations.short_rate, fit.state_values)
    low, middle, high = np.quantile(quotes, [0.001, 0.5, 0.999])
    value, error = economy.long_run_rate()
    margin, sample = max(_FAR, (high - low) / 4), f"the sample's yields of {low:.2%} to {high:.2%}"
    assumed = (error == 0 and not fit.bound_names) or fit.priors.get("long_run_rate", {}).get("weight", 0.0) > 0.5
    shown = f"{100 * value:.4g}%" + f", with a standard error of {100 * error:.3g} points" * bool(0 < error < np.inf)
    slowest, moves = economy.with_error(_slowest)
    if not np.isfinite(value):
        found = "The short rate has no long-run mean: under the physical measure it does not revert"
    elif not (low - margin <= value <= high + margin or assumed):
        found = f"The long-run short rate is {shown}, far outside {sample}"
    elif (half_life := math.log(2) / slowest) > LONGEST_HALF_LIFE and (moves != 0 or fit.bound_names):
        found = f"The long-run short rate is {shown}, but with a half-life of {half_life:.4g} years it anchors nothing"
    elif error > max(_WIDE_OPEN, middle):
        found = f"The long-run short rate is {shown}: {sample} leave it wide open"
    else:
        return None
    unreliable = "Do not rely on term premia, expected rates or long forecasts; fitted yields are not affected"
    return f"{found}. {unreliable}. {_to_anchor(economy)}"


def constant_premium(economy: Economy) -> str | None:
    equations, model, own = economy.equations, economy.fit.model, economy.equations.rate_factors
    linear = equations.short_rate.quadratic is None and not has_bound(model) and type(model).discount is Model.discount
    if not (economy.has_rates and linear and _yields(economy.fit).any()) or set(own) & set(equations.physical.floored):
        return None
    if not np.allclose(
        equations.speed[own], equations.risk_neutral.speed[own, : len(equations.speed)], rtol=1e-12, atol=0
    ):
        return None
    return (
        "The term premium is the same on every date, with a range of 0 bp, since this model's prices of risk do not "
        "depend on the factors. Every move in a long yield counts as a move in expectations, so do not rely on that "
        "split over time. For a premium that varies, fit afns or gaussian."
    )


def persistent_errors(economy: Economy) -> str | None:
    fit = economy.fit
    if not errors_persist(fit):
        return None
    found, allowed = leftover_correlation(fit), fit.options.persistence
    text = f"Pricing errors have a median autocorrelation of {np.median(found):.2f}, and up to {found.max():.2f}"
    text += ", where the fit assumes none." if allowed is None else ", beyond the persistence that the fit allows for."
    text += " Do not rely on the default standard errors, on t-statistics or on likelihood-ratio tests."
    wider = "each" if isinstance(allowed, str) else "common"
    remedy = f"Estimate it with `--persistence {wider}`"
    # At a hazard's floor, a search with persistence often stalls.
    if allowed == "each" or isinstance(fit.model, SingleName):
        remedy = "Add a factor, or thin the dates (`--resample`)"
    if "newey-west" in fit.covariances:
        ratios = np.diag(fit.covariances["newey-west"]) / np.diag(fit.covariances[fit.covariance_type])
        if len(ratios := np.sqrt(ratios[np.isfinite(ratios)])):
            return (
                f"{text} Newey and West's, which allow for it, are up to {ratios.max():.1f} times as large. {remedy}."
            )
    return f'{text} {remedy}, or see fit.covariance("newey-west").'


def negative_hazard(economy: Economy) -> str | None:
    fit, equations = economy.fit, economy.equations
    if equations.hazards is None or not economy.has_affine_hazards:
        return None
    each = (jax.tree.map(lambda part, i=i: part[i], equations.hazards) for i in range(len(economy.issuers)))
    if all(least_of(one, equations.risk_neutral, len(economy.factors)) >= 0 for one in each):
        return None
    integrated, forward = economy.hazards(fit.model, fit.state_values)
    hazards = np.concatenate([along(equations.hazards, fit.state_values)[..., None], forward], axis=-1)
    found = []
    for what, values, years, scale, unit in (
        ("hazard", hazards, (0.0, *economy.years), 1e4, " bp"),
        ("default probability", -np.expm1(-integrated), economy.years, 100, "%"),
    ):
        if (below := values < _NEGATIVE).any():
            date, issuer, tenor = np.unravel_index(np.argmin(np.where(below, values, 0.0)), values.shape)
            whose = f" for {economy.issuers[issuer]}" * bool(economy.issuers[issuer])
            where = (
                f"at {years[tenor]:.3g} year{'s' * (years[tenor] != 1)}" if years[tenor] else "at the shortest horizon"
            )
            found.append(
                f"{what} is negative on {below.any(axis=(1, 2)).sum()} of {len(values)} dates, down to "
                f"{scale * values[date, issuer, tenor]:.3g}{unit} {where}{whose} on {fit.panel.dates[date]:%Y-%m-%d}"
            )
    if not found:
        return None
    return (
        f"The fitted {'; the '.join(found)}. Do not rely on hazards or default probabilities near there; the fitted "
        "quotes are not affected. For a hazard that cannot be negative, fit the model hazard to each issuer, with "
        "`--curve 2%`, `--curve FILE` or `--given`. Or use credit-liquidity with `--set quadratic=true`: fit "
        "the rates with `--initial stationary`, and the credit with `--fix a_i=0 --fix b_i=0`."
    )


def physical_drift(economy: Economy) -> str | None:
    """Where a square-root factor often rests on its floor, the filter's likelihood overstates its physical speed."""
    fit, times = economy.fit, np.cumsum([0.0, *year_steps(economy.fit.panel.dates, economy.fit.options.dt)])
    if not isinstance(fit.model, SingleName) or not economy.has_affine_hazards:
        return None
    from scipy.linalg import expm  # slow to import

    equations, years = economy.equations, min(1.0, times[-1] / 3)
    step = expm(years * np.pad(np.column_stack([equations.drift, -equations.speed]), ((1, 0), (0, 0))))
    origins = fit.state_values[times <= times[-1] - years]
    expected = economy.intensities(fit.model, step[1:, 0] + origins @ step[1:, 1:].T).mean()
    found = economy.intensities(fit.model, fit.state_values[times >= years]).mean()
    if 1 / _OFF < expected / max(found, _LEAST_HAZARD) < _OFF or abs(expected - found) < _LEAST_HAZARD:
        return None
    remedy = "Anchor the physical speeds, as with `--prior kappa=0.3,0.2`, "
    remedy += "or try `--set lognormal=true`"
    if any(name.startswith("kappa[") for name in fit.priors) or "kappa[0]" not in fit.free_names:
        remedy = "Try other physical speeds, a longer sample, or `--set lognormal=true`"
    return (
        f"The physical dynamics expect a hazard of {1e4 * expected:.0f} bp {12 * years:.0f} months on, on average, "
        f"where the fitted one then averaged {1e4 * found:.0f} bp. Do not rely on physical probabilities, expected "
        f"losses, risk premia or forecasts; hazards and risk-neutral probabilities are not affected. {remedy}."
    )


def no_riskless_quotes(economy: Economy) -> str | None:
    if not economy.has_rates or not all(map(is_risky, economy.fit.panel.instruments)):
        return None
    rates = along(economy.equations.short_rate, economy.fit.state_values)
    return (
        "The rate factors come from credit quotes alone, which hardly depend on them. They put the riskless short "
        f"rate between {100 * rates.min():.3g}% and {100 * rates.max():.3g}%, so do not rely on any rate, hazard or "
        "parameter here. For one issuer, fit the model hazard with `--curve 2%` or `--curve FILE`. Or fit "
        "riskless quotes of the same dates first and pass that fit as `--given`, or add them to the panel."
    )


def _clearly_below(fit: Estimate, floor: np.ndarray) -> bool:
    """Whether quotes lie further below the floor than their noise explains, alone or over a run of them."""
    errors = errors_of(fit)
    noises, rho = errors.deviation, errors.correlation(np.array(1))
    for i in np.flatnonzero(_yields(fit)):
        gaps = (floor - fit.panel.values[:, i])[np.isfinite(fit.panel.values[:, i])]
        independent = np.clip(_RUN * (1 - rho[i]) / (1 + rho[i]), 1, _RUN)
        runs = np.convolve(gaps, np.ones(_RUN) / _RUN)
        if gaps.max() > max(5 * noises[i], 1e-3) or runs.max() > max(4 * noises[i] / np.sqrt(independent), 2e-4):
            return True
    return False


def _floor(economy: Economy) -> np.ndarray:
    """By date, the least that the short rate can be."""
    fit, equations = economy.fit, economy.equations
    if not has_bound(fit.model):
        return np.full(len(fit.panel), least_of(equations.short_rate, equations.physical, len(economy.factors)))
    return np.full(len(fit.panel), fit.panel._inputs.get("lower_bound", all_entries(fit)["lower_bound"]))


def lower_bound(economy: Economy) -> str | None:
    fit, quotes = economy.fit, economy.fit.panel.values[:, _yields(economy.fit)]
    if not quotes.size or not economy.has_rates:
        return None
    floor, bounded = _floor(economy), has_bound(fit.model)
    dated, free = bounded and fit.panel.lower_bound is not None, bounded and "lower_bound" in fit.free_names
    gaps, shown = quotes - floor[:, None], "by date" if dated else f"of {floor[0]:.2%}"
    if np.nanmin(gaps) < 0 and _clearly_below(fit, floor):
        remedy = "Give a bound by date with `--column NAME=lower-bound`"
        if dated:
            remedy = "Lower the bound on those dates"
        elif bounded:
            remedy += ", or fit afns" if free else ", or estimate it with `--free lower_bound`"
        else:
            remedy = "No rate of this model can be so low: fit afns, or shadow-rate with `--free lower_bound`"
        return (
            f"{counted(below := np.sum(gaps < 0), 'quote')} lie{'s' * int(below == 1)} below the model's floor "
            f"{shown}, by up to {-1e4 * np.nanmin(gaps):.0f} bp. The other parameters bend to make up for that, so do "
            f"not rely on them or on the factors. {remedy}."
        )
    if free and not (np.nanmin(gaps) < _OUT_OF_REACH and standard_errors(fit)["lower_bound"] < _OUT_OF_REACH):
        return (
            f"The estimated bound {shown} lies where no quote can tell it: the lowest is {np.nanmin(quotes):.2%}. Do "
            "not rely on it, or on the shadow rate. Hold it at the policy floor with `--fix lower_bound=VALUE`, "
            "or, if rates came near it, leave its start to the fit."
        )
    if dated and np.abs(floor).max() >= 10 * _OUT_OF_REACH:
        return (
            f"The lower bound by date reaches {floor[np.argmax(np.abs(floor))]:.0%}, where no quote can tell it, so do "
            "not rely on the shadow rate. Give it in decimals, such as -0.005 for half a percent."
        )
    return None


def stuck_near_zero(panel: Panel) -> str | None:
    """For a model with no floor: whether the shortest riskless yield is near zero on most dates of many years."""
    curve = sorted(curve_points(panel.instruments), key=lambda one: one.years)
    if not curve or curve[0].years > _SHORT or (panel.dates[-1] - panel.dates[0]).days < 365 * _MANY_YEARS:
        return None
    shortest = panel.to_frame()[[one.name for one in curve if one.years <= _SHORT]].bfill(axis=1).iloc[:, 0].dropna()
    if (share := np.mean(shortest < _NEAR_ZERO)) <= 0.5:
        return None
    return (
        f"The shortest yield is below {_NEAR_ZERO:.1%} on {share:.0%} of dates, and this model has no floor. It takes "
        "rates that a floor holds still for rates that have reached their mean, so do not rely on expected rates, "
        "term premia or their bands. Fit jsz with `--set shadow=true --free lower_bound`, or shadow-rate."
    )


def no_floor(economy: Economy) -> str | None:
    return stuck_near_zero(economy.fit.panel) if economy.has_rates and np.isinf(_floor(economy)).all() else None


def inflation_split(economy: Economy) -> str | None:
    fit = economy.fit
    if not has_inflation(fit) or not len(dates := indexed_dates(fit)):
        return None
    parts = parts_of(["10Y"], fit.panel.lower_bound)(fit.model, fit.state_values)
    means = parts[fit.panel.dates.isin(dates)].mean(axis=0)
    inflation, liquidity = (means[PARTS.index(part)] for part in ("inflation", "liquidity"))
    found = f"At ten years, expected inflation averages {inflation:.2%} and liquidity {1e4 * liquidity:.0f} bp"
    survey = "a survey of inflation, such as the Philadelphia Fed's CPI and CPI10"
    if not any(one.kind == "inflation" or is_macro(one) for one in fit.panel.instruments):
        found, remedy = f"{found}, but yields alone cannot tell the two apart", f"Add {survey}, or the CPI itself"
    elif liquidity < _LEAST_LIQUIDITY:
        found += ", as if indexed bonds were much easier to trade than nominal ones"
        remedy = f"Check that the bonds are indexed to the prices that are forecast, or add years or {survey}"
    else:
        return None
    return (
        f"{found}. Do not rely on expected inflation, expected real rates, their premia or liquidity; fitted yields "
        f"and the nominal term premium are not affected. {remedy}."
    )


def _rows(equations: Equations) -> np.ndarray:
    """Each factor's own dynamics, under both measures."""
    parts = (
        np.column_stack([own.drift, own.speed, own.volatility]) for own in (equations.physical, equations.risk_neutral)
    )
    return np.hstack([part[: len(equations.drift)] for part in parts])


def idle_factor(economy: Economy) -> str | None:
    fit, equations = economy.fit, economy.equations
    for i in (i for i in equations.physical.floored if i in economy.new):
        share, pulls = np.mean(fit.state_values[:, i] <= 0), equations.speed[i] * fit.state_values.mean(axis=0)
        absorbed = bool(equations.drift[i] - np.delete(pulls, i).sum() < _NO_DRIFT)
        if share < _IDLE[absorbed]:
            continue
        moved = {name: (_rows(other) != _rows(equations)).any(axis=1) for name, other in _moved_alone(economy).items()}
        if own := [name for name, factors in moved.items() if np.flatnonzero(factors).tolist() == [i]]:
            return (
                f"The factor {economy.factors[i]} is at its floor of zero on {share:.0%} of dates"
                f"{', and nothing lifts it off' * absorbed}. The quotes have little use for it, so do not rely on "
                f"{listing(own)}, whatever their standard errors, or on its part in any price. Hold them with `--fix`, "
                "or fit a model with fewer factors."
            )
    return None


def wild_values(panel: Panel) -> str | None:
    """Judged by their neighbours, since a fit would widen its noise to take them in."""
    expected = screening.wild(panel.values, panel.instruments)
    named = []
    for row, column in np.argwhere(np.isfinite(expected)):
        one = panel.instruments[column]
        value, near = (screening.shown(table[row, column], one) for table in (panel.values, expected))
        named.append(f"{one.name} on {panel.dates[row]:%Y-%m-%d} is {value} among values near {near}")
    if not named:
        return None
    return (
        f"{listing(named, 4)}. One wrong value can switch its whole series off, or bend the estimates, so do not rely "
        "on them or on what follows from them until it has been checked. Correct it, or leave it out with "
        "`--clean wild`."
    )


def wild_value(economy: Economy) -> str | None:
    """Of the surveys and macro series that the estimates rest on. A note tells of a bad tick among the quotes."""
    fit = economy.fit
    if not (published := list(filter(is_published, fit.panel.instruments))):
        return None
    end = fit._arrivals.estimated_to if fit._arrivals else None
    return wild_values(fit.panel.select(end=end, instruments=published))


#: By code, in the order in which they are shown: the gravest first.
CHECKS: dict[str, Callable[[Economy], str | None]] = {
    "no-riskless-quotes": no_riskless_quotes,
    "wild-value": wild_value,
    "lower-bound": lower_bound,
    "negative-hazard": negative_hazard,
    "physical-drift": physical_drift,
    "long-run-mean": long_run_mean,
    "no-floor": no_floor,
    "inflation-split": inflation_split,
    "idle-factor": idle_factor,
    "persistent-errors": persistent_errors,
    "constant-premium": constant_premium,
}


@memoised
def _failed(fit: Estimate) -> dict[str, str]:
    economy = Economy(fit)
    return {code: text for code, check in CHECKS.items() if (text := check(economy))}


def checks(fit: Estimate, wording: Callable[[str], str] = worded) -> dict[str, str]:
    """See `Fit.checks`."""
    return {code: wording(text) for code, text in _failed(fit).items()}


def failed_checks(fits: Mapping[T, Estimate]) -> dict[str, str]:
    """For each check, the fits that fail it, and its text for the first of them."""
    failing = collections.defaultdict(list)
    for name, fit in fits.items():
        for code, text in checks(fit).items():
            failing[code].append((name, text))
    return {
        code: f"fails for {listing(n for n, _ in own)}. For {own[0][0]}: {own[0][1]}" for code, own in failing.items()
    }
