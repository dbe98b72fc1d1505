"""Checks on floors: under the short rate, and under square-root factors."""

import math

import numpy as np

from termjax.analysis.economy import Economy, Equations, least_of
from termjax.data.floors import NEAR_ZERO, shortest_yields
from termjax.data.panel import Panel
from termjax.errors import counted, listing
from termjax.estimation.record import all_entries, row_errors
from termjax.estimation.reported import standard_errors
from termjax.modelling.model import has_bound

_RUN = 10  # quotes, over which noise averages out
_OUT_OF_REACH = 0.01  # between a bound and the lowest quote
_MANY_YEARS, _OFTEN = 10, 1 / 3  # a sample, and a share of its dates
_IN_SIGHT, _LIKELY = 0.02, 0.1  # a short rate from which a floor may matter within a year, and a chance that does
_BELOW_ANY_FLOOR = -0.02
_NO_DRIFT = 1e-9  # a year
_IDLE = 0.9, 0.75  # shares of the dates at the floor: of any factor, and of one that nothing lifts off it
_WITH_A_FLOOR = (
    "By default, premia chooses a floor. Or fit jsz with `--set shadow=true`, or shadow-rate, with a bound by date "
    "if rates have been negative."
)


def _clearly_below(economy: Economy, floor: np.ndarray) -> bool:
    """Whether quotes lie further below the floor than their noise explains, alone or over a run of them."""
    fit, errors = economy.fit, row_errors(economy.fit)
    noises, rho = errors.deviation, errors.correlation(np.array(1))
    for i in np.flatnonzero(economy.yields):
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
    fit, quotes = economy.fit, economy.fit.panel.values[:, economy.yields]
    if not quotes.size or not economy.has_rates:
        return None
    floor, bounded = _floor(economy), has_bound(fit.model)
    dated, free = bounded and fit.panel.lower_bound is not None, bounded and "lower_bound" in fit.free_names
    gaps, shown = quotes - floor[:, None], "by date" if dated else f"of {floor[0]:.2%}"
    if np.nanmin(gaps) < 0 and _clearly_below(economy, floor):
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
    """For a model with no floor: whether the shortest riskless yield is often near zero over many years."""
    shortest = shortest_yields(panel)
    if shortest.empty or (panel.dates[-1] - panel.dates[0]).days < 365 * _MANY_YEARS:
        return None
    if (share := np.mean(shortest < NEAR_ZERO)) <= _OFTEN:
        return None
    return (
        f"The shortest yield is below {NEAR_ZERO:.1%} on {share:.0%} of dates, and this model has no floor. It takes "
        "rates that a floor holds still for rates that have reached their mean, so do not rely on expected rates, "
        f"term premia or their bands. {_WITH_A_FLOOR}"
    )


def ends_near_zero(panel: Panel) -> str | None:
    """For a method that gives no chance of going below."""
    if (shortest := shortest_yields(panel)).empty or shortest.iloc[-1] >= NEAR_ZERO:
        return None
    return (
        f"The shortest yield ends at {shortest.iloc[-1]:.2%}, and this model has no floor. Do not rely on the latest "
        f"expected rates or term premia. {_WITH_A_FLOOR}"
    )


def shows_no_floor(panel: Panel) -> bool:
    return shortest_yields(panel).min() < _BELOW_ANY_FLOOR


def _chance_below(economy: Economy, level: float) -> float:
    """That the short rate is below this level a year after the last date."""
    from scipy.linalg import expm  # slow to import

    equations, state = economy.equations, economy.fit.state_values[-1]
    n, rate = len(state), equations.short_rate
    # The mean and the covariance of the state, with a one before them, solve a linear equation together.
    flow = np.zeros((1 + n + n * n,) * 2)
    flow[1 : n + 1, : n + 1] = np.column_stack([equations.drift, -equations.speed])
    flow[n + 1 :, : len(equations.shocks)] = equations.shocks.reshape(-1, n * n).T
    flow[n + 1 :, n + 1 :] = -np.kron(equations.speed, np.eye(n)) - np.kron(np.eye(n), equations.speed)
    _, mean, covariance = np.split(expm(flow)[:, : n + 1] @ np.append(1.0, state), [1, n + 1])
    deviation = np.sqrt(rate.linear[:n] @ covariance.reshape(n, n) @ rate.linear[:n])
    return (1 + math.erf((level - rate.constant - rate.linear[:n] @ mean) / deviation / math.sqrt(2))) / 2


def no_floor(economy: Economy) -> str | None:
    panel = economy.fit.panel
    if not economy.has_rates or np.isfinite(_floor(economy)).any() or shows_no_floor(panel):
        return None
    shortest, is_linear = shortest_yields(panel), economy.equations.short_rate.quadratic is None
    if (text := stuck_near_zero(panel)) or shortest.empty or shortest.iloc[-1] > _IN_SIGHT or not is_linear:
        return text
    if not (chance := _chance_below(economy, lowest := min(0.0, shortest.min()))) >= _LIKELY:
        return None
    return (
        f"This model has no floor, and gives a chance of {chance:.0%} that the short rate is below {lowest:.2%} a year "
        "after the last date, which no quote has been. Do not rely on the latest expected rates, term premia, or "
        f"forecasts. {_WITH_A_FLOOR}"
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
        moved = {name: (_rows(other) != _rows(equations)).any(axis=1) for name, other in economy.moved_alone.items()}
        if own := [name for name, factors in moved.items() if np.flatnonzero(factors).tolist() == [i]]:
            return (
                f"The factor {economy.factors[i]} is at its floor of zero on {share:.0%} of dates"
                f"{', and nothing lifts it off' * absorbed}. The quotes have little use for it, so do not rely on "
                f"{listing(own)}, whatever their standard errors, or on its part in any price. Hold them with `--fix`, "
                "or fit a model with fewer factors."
            )
    return None
