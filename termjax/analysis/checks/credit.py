"""Checks on hazards and on what credit quotes can tell."""

import jax
import numpy as np

from termjax.analysis.economy import Economy, least_of
from termjax.estimation.problem import year_steps
from termjax.instruments import is_risky
from termjax.modelling.capabilities import SingleName
from termjax.pricing.measurement import along

_NEGATIVE = -1e-6
_OFF, _LEAST_HAZARD = 2.0, 1e-3  # a ratio of hazards, and a gap between them that counts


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
