"""Checks on hazards and on what credit quotes can tell."""

from collections.abc import Iterator

import jax
import numpy as np
import scipy

from termjax.analysis.economy import Economy, least_of
from termjax.analysis.reach import years_judged
from termjax.dynamics.square_root import Roots
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate
from termjax.instruments import is_risky
from termjax.modelling.capabilities import SingleName
from termjax.pricing.measurement import along

_NEGATIVE = -1e-6
_LOWEST, _HIGHEST, _LEAST_HAZARD = 0.7, 1.4, 1e-3  # of the expected hazard over the one that came; a gap that counts
_LEAST_LOSS, _MOST_LOSS = 1 / 20, 1.5  # of the physical hazard's integral over the risk-neutral one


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
    squares = "fit the rates with `--initial stationary`, and the credit with `--fix a_i=0 --fix b_i=0`"
    squares = "give `--fix a_i=0` too" if fit.model.takes_curve else squares
    return (
        f"The fitted {'; the '.join(found)}. Do not rely on hazards or default probabilities near there; the fitted "
        "quotes are not affected. For hazards that cannot be negative, use termjax credit or the model hazard, with "
        f"`--curve 2%`, `--curve FILE` or `--given`. Or use credit-liquidity with `--set quadratic=true`: {squares}."
    )


def _gap(expected: float, found: float) -> bool:
    """Whether a hazard that is expected is too far from the one that came, on either side."""
    return abs(expected - found) > _LEAST_HAZARD and not _LOWEST < expected / max(found, _LEAST_HAZARD) < _HIGHEST


def _drifts(fit: Estimate, physical: Roots, priced: Roots, weights: np.ndarray, issuer: str | None) -> Iterator[str]:
    """What is amiss with one issuer's physical dynamics, where its hazard has these weights on the factors."""
    times, states = np.cumsum([0.0, *year_steps(fit.panel.dates, fit.options.dt)]), fit.state_values
    ahead, tenor = min(1.0, times[-1] / 3), years_judged(fit, issuer)
    decay = -physical.speed * ahead
    later = states[times <= times[-1] - ahead].mean(axis=0) * np.exp(decay)
    later += physical.drift * ahead * scipy.special.exprel(decay)
    both = np.array([later, states[times >= ahead].mean(axis=0)])
    # A factor that is next to nothing in the hazard may make most of a long spread.
    averages = -priced.log_laplace(weights, tenor, both) / tenor
    for what, (expected, found) in (("a hazard", both @ weights), (f"a {tenor:.3g}-year hazard", averages)):
        if _gap(expected, found):
            yield (
                f"expect {what} of {1e4 * expected:.0f} bp {12 * ahead:.0f} months on, on average, where the fitted "
                f"one then averaged {1e4 * found:.0f} bp"
            )
    real, paid = (-roots.log_laplace(weights, tenor, states).mean() for roots in (physical, priced))
    if abs(real - paid) > _LEAST_HAZARD * tenor and not _LEAST_LOSS < real / paid < _MOST_LOSS:
        yield (
            f"give a probability of default within {tenor:.3g} years of about {-np.expm1(-real):.2%}, against a "
            f"risk-neutral {-np.expm1(-paid):.2%}, which is no credible premium"
        )


def physical_drift(economy: Economy) -> str | None:
    """Where a square-root factor often rests on its floor, those dates have little variance and decide its drift."""
    fit, equations = economy.fit, economy.equations
    physical, priced = Roots.of(equations.physical), Roots.of(equations.risk_neutral)
    if not isinstance(fit.model, SingleName) or physical is None or priced is None or equations.hazards is None:
        return None
    issuers = zip(equations.hazards.linear, economy.issuers, strict=True)
    faults = ((issuer, text) for weights, issuer in issuers for text in _drifts(fit, physical, priced, weights, issuer))
    issuer, text = next(faults, (None, ""))
    if not text:
        return None
    if fit.model.own_mean:
        remedy = (
            "No steady drift fits a sample that trends, or that one crisis dominates. Give a longer or a calmer one"
        )
    else:
        remedy = "Anchor the physical mean at the sample's, with `--set own_mean=true`, as termjax credit does"
        remedy += ". A prior on the speeds, such as `--prior kappa=0.3,0.2`, mends it less often" * (not fit.priors)
    whose = f" of {issuer}" * (len(economy.issuers) > 1)
    return (
        f"The physical dynamics{whose} {text}. Do not rely on physical probabilities, expected losses, risk premia or "
        f"forecasts; risk-neutral probabilities at the quoted tenors are not affected. {remedy}."
    )


def no_riskless_quotes(economy: Economy) -> str | None:
    if not economy.has_rates or not all(map(is_risky, economy.fit.panel.instruments)):
        return None
    rates = along(economy.equations.short_rate, economy.fit.state_values)
    return (
        "The rate factors come from credit quotes alone, which hardly depend on them. They put the riskless short "
        f"rate between {100 * rates.min():.3g}% and {100 * rates.max():.3g}%, so do not rely on any rate, hazard or "
        "parameter here. Give `--curve 2%` or `--curve FILE`. Or fit "
        "riskless quotes of the same dates first and pass that fit as `--given`, or add them to the panel."
    )
