"""Checks on hazards and on what credit quotes can tell."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
import scipy

from termjax.analysis.economy import Economy, least_of
from termjax.analysis.reach import years_judged
from termjax.dynamics.square_root import Roots
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate, estimated_rows
from termjax.instruments import is_risky
from termjax.modelling.capabilities import SingleName
from termjax.pricing.measurement import along

_NEGATIVE = -1e-6
_LOWEST, _HIGHEST, _LEAST_HAZARD = 0.7, 1.4, 1e-3  # of the expected hazard over the one that came; a gap that counts
_LONG_AGO, _FAR_SINCE = 2.0, 3.0  # years since the estimates; and the ratio that counts over so few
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


def _gap(expected: float, found: float, lowest: float, highest: float) -> bool:
    """Whether a hazard that is expected is too far from the one that came, on either side."""
    return abs(expected - found) > _LEAST_HAZARD and not lowest < expected / max(found, _LEAST_HAZARD) < highest


class _Hazard(NamedTuple):
    """One issuer's, with these `weights` on the factors. `years` is the horizon that it is judged at."""

    physical: Roots
    priced: Roots
    weights: np.ndarray
    years: float

    def surprises(self, times: np.ndarray, states: np.ndarray, lowest: float, highest: float) -> Iterator[str]:
        """How what these dates expected, a year on or less, is far from what came."""
        ahead = min(1.0, (times[-1] - times[0]) / 3)
        decay = -self.physical.speed * ahead
        later = states[times <= times[-1] - ahead].mean(axis=0) * np.exp(decay)
        later += self.physical.drift * ahead * scipy.special.exprel(decay)
        both = np.array([later, states[times >= times[0] + ahead].mean(axis=0)])
        # A factor that is next to nothing in the hazard may make most of a long spread.
        averages = -self.priced.log_laplace(self.weights, self.years, both) / self.years
        for what, (expected, found) in (("", both @ self.weights), (f"{self.years:.3g}-year ", averages)):
            if _gap(expected, found, lowest, highest):
                yield (
                    f"expect a {what}hazard of {1e4 * expected:.0f} bp {12 * ahead:.0f} months on, on average, where "
                    f"the fitted one then averaged {1e4 * found:.0f} bp"
                )

    def absurd_premia(self, states: np.ndarray) -> Iterator[str]:
        measures = self.physical, self.priced
        real, paid = (-roots.log_laplace(self.weights, self.years, states).mean() for roots in measures)
        if abs(real - paid) > _LEAST_HAZARD * self.years and not _LEAST_LOSS < real / paid < _MOST_LOSS:
            yield (
                f"give a probability of default within {self.years:.3g} years of about {-np.expm1(-real):.2%}, against "
                f"a risk-neutral {-np.expm1(-paid):.2%}, which is no credible premium"
            )


def _remedy_for_drift(fit: Estimate) -> str:
    if cast(SingleName, fit.model).own_mean:
        return "No steady drift fits a sample that trends, or that one crisis dominates. Give a longer or a calmer one"
    remedy = "Anchor the physical mean at the sample's, with `--set own_mean=true`, as termjax credit does"
    remedy += ", here and in the given fit" * isinstance(fit.given and fit.given.model, SingleName)
    return remedy + ". A prior on the speeds, such as `--prior kappa=0.3,0.2`, mends it less often" * (not fit.priors)


def _drifts(fit: Estimate, hazard: _Hazard) -> Iterator[tuple[str, str]]:
    """What is amiss with the physical dynamics, and the remedy: over all dates, and since they were estimated."""
    times, states = np.cumsum([0.0, *year_steps(fit.panel.dates, fit.options.dt)]), fit.state_values
    since = slice(estimated_rows(fit).sum() - 1, None)
    if times[-1] - times[since][0] >= _LONG_AGO:
        for text in hazard.surprises(times[since], states[since], 1 / _FAR_SINCE, _FAR_SINCE):
            yield f"{text}, since the last date estimated on", "Estimate them again on all the dates, as with `--refit`"
    for text in (*hazard.surprises(times, states, _LOWEST, _HIGHEST), *hazard.absurd_premia(states)):
        yield text, _remedy_for_drift(fit)


def physical_drift(economy: Economy) -> str | None:
    """Where a square-root factor often rests on its floor, those dates have little variance and decide its drift."""
    fit, equations = economy.fit, economy.equations
    physical, priced = Roots.of(equations.physical), Roots.of(equations.risk_neutral)
    if not isinstance(fit.model, SingleName) or physical is None or priced is None or equations.hazards is None:
        return None
    for weights, issuer in zip(equations.hazards.linear, economy.issuers, strict=True):
        for text, remedy in _drifts(fit, _Hazard(physical, priced, weights, years_judged(fit, issuer))):
            whose = f" of {issuer}" * (len(economy.issuers) > 1)
            return (
                f"The physical dynamics{whose} {text}. Do not rely on physical probabilities, expected losses, risk "
                f"premia or forecasts; risk-neutral probabilities at the quoted tenors are not affected. {remedy}."
            )
    return None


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
