"""A test of whether macro series help to forecast the curve."""

from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from termjax.analysis import autoregression
from termjax.analysis.horizons import skips_no_row, usual_step
from termjax.analysis.impulses import macro_factors
from termjax.analysis.inference import Covariance, as_matrix, joint_test, linearised
from termjax.dynamics.moments import step_moments
from termjax.errors import InputError, checked_count, listing
from termjax.estimation.problem import year_steps
from termjax.estimation.record import Estimate, require_fit
from termjax.estimation.reported import trusted_kind
from termjax.modelling.capabilities import is_trend

_FEWEST_DRAWS, _MOST_DRAWS, _AT_ONCE = 19, 100_000, 50
_FOR_THE_BIAS, _SHARES = 200, np.linspace(1, 0, 21)

Paths: TypeAlias = Float[np.ndarray, "*draws dates n"]


def _wald(before: Paths, after: Paths, curve: np.ndarray, sets: list[np.ndarray]) -> Float[np.ndarray, "*draws sets"]:
    """That the coefficients on each set of factors are zero in the `curve`'s equations, with White's covariance."""
    centred, targets = (part - part.mean(axis=-2, keepdims=True) for part in (before, after[..., curve]))
    weights = np.linalg.solve(centred.mT @ centred, centred.mT).mT
    slopes = weights.mT @ targets
    residuals, statistics = targets - centred @ slopes, []
    for own in sets:
        terms = (weights[..., own, None] * residuals[..., None, :]).reshape(*residuals.shape[:-1], -1)
        gaps = slopes[..., own, :].reshape(*slopes.shape[:-2], -1, 1)
        statistics.append((gaps.mT @ np.linalg.solve(terms.mT @ terms, gaps))[..., 0, 0])
    return np.stack(statistics, axis=-1)


def _restricted(before: Paths, after: Paths, is_macro: np.ndarray) -> Float[np.ndarray, "*draws n n"]:
    """The autoregression's matrix, where the macro series move only each other."""
    matrix, others = autoregression.transition(before, after), np.flatnonzero(~is_macro)
    matrix[..., others, :] = 0.0
    matrix[..., others[:, None], others] = autoregression.transition(before[..., others], after[..., others])
    return matrix


def _bootstrap(fit: Estimate, macro: list[str], draws: int, seed: int) -> pd.DataFrame:
    """After Bauer and Hamilton (2018). The filtered factors follow the model's autoregression, so it needs no refit.

    The residuals stay on their dates with random signs, which keeps any moving volatility.
    """
    names, steps = np.array(fit.model.factor_names()), year_steps(fit.panel.dates, fit.options.dt)
    states, rows = fit.state_values / fit.state_values.std(axis=0), np.flatnonzero(skips_no_row(steps))
    before, after, is_macro = states[rows], states[rows + 1], np.isin(names, macro)
    curve, places = (
        np.flatnonzero(~is_macro & ~is_trend(fit.model)),
        np.array([names.tolist().index(one) for one in macro]),
    )
    if len(rows) < 2 * len(curve) * len(macro) + len(names):
        raise InputError("The fit has too few dates to test so many coefficients. Give more dates, or fewer series.")
    matrix, random, sets = _restricted(before, after, is_macro), np.random.default_rng(seed), [places, *places[:, None]]
    residuals = after - after.mean(axis=0) - (before - before.mean(axis=0)) @ matrix.T

    def drawn(matrix: np.ndarray, count: int) -> tuple[Paths, Paths]:
        shocks = residuals[:, None] * random.choice([-1.0, 1.0], (len(rows), count, 1))
        return autoregression.paths(
            matrix, np.concatenate([np.tile(before[0] - before.mean(0), (1, count, 1)), shocks])
        )

    # The more persistent the series, the more often they seem to help. So the null's own bias is taken out first.
    bias = _restricted(*drawn(matrix, _FOR_THE_BIAS), is_macro).mean(axis=0) - matrix
    corrected = (matrix - share * bias for share in _SHARES)
    null = next((own for own in corrected if np.abs(np.linalg.eigvals(own)).max() < 1), matrix)
    sample, counts = _wald(before, after, curve, sets), np.diff([*range(0, draws, _AT_ONCE), draws])
    beyond = sum(np.sum(_wald(*drawn(null, count), curve, sets) >= sample, axis=0) for count in counts)
    columns = {
        "statistic": sample,
        "df": [len(curve) * len(own) for own in sets],
        "p_value": (1 + beyond) / (1 + draws),
    }
    return pd.DataFrame(columns, ["all", *macro])


def _asymptotic(fit: Estimate, macro: list[str], covariance: Covariance) -> pd.DataFrame:
    names, step = fit.model.factor_names(), np.array([usual_step(fit)])
    block = np.ix_(
        np.flatnonzero(~np.isin(names, macro) & ~is_trend(fit.model)), np.array([names.index(name) for name in macro])
    )
    gaps, jacobian = linearised(fit, lambda model: step_moments(model.physical(), step).matrix[0][block].T)
    kind, each = trusted_kind(fit) if covariance is None else covariance, np.arange(len(gaps)).reshape(len(macro), -1)
    rows = {"all": each.ravel()} | dict(zip(macro, each, strict=True))
    if np.isnan(np.diag(matrix := as_matrix(fit, kind)))[jacobian[matrix.index].any()].any():
        raise InputError("The physical speeds lack standard errors, so there is nothing to test. See the fit's notes.")
    found = {name: joint_test(fit, gaps.iloc[own], jacobian.iloc[own], kind) for name, own in rows.items()}
    return pd.DataFrame(found).T.astype({"df": int})


def macro_test(
    fit: Estimate, *, covariance: Covariance = None, draws: int | None = None, seed: int = 0
) -> pd.DataFrame:
    """Wald tests that macro series do not help to forecast yields, given today's curve.

    The null is that their coefficients are zero in the equations of the curve's factors, a row ahead. For all the
    series together, none then helps at any horizon. Persistent series make the χ² test reject far too often in samples
    of the usual length (Bauer and Hamilton 2018), so give `draws` for a p-value that you will report.

    Args:
        fit: one whose factors include macro series.
        covariance: of the parameters, as in `fitted`, for the χ² test.
        draws: how many samples to draw under the null, such as 999. The statistic is then that of the filtered
            factors' own autoregression, and its p-value is a bootstrap's.
        seed: of those samples.

    Returns:
        A table of the `statistic`, its `df` and the `p_value`, for `all` the series and for each given the others.

    Raises:
        InputError: if the fit has no macro factors, their coefficients have no standard errors, or `draws` is out of
            range or comes with a `covariance`.
    """
    require_fit(fit)
    if not (macro := macro_factors(fit)):
        raise InputError(f"This fit has no macro factors, among {listing(fit.model.factor_names())}. Fit dns or jsz.")
    if draws is None:
        return _asymptotic(fit, macro, covariance).rename_axis("series")
    if covariance is not None:
        raise InputError("The bootstrap has a covariance of its own. Leave out covariance, or draws.")
    draws, seed = checked_count(draws, "draws", _FEWEST_DRAWS, _MOST_DRAWS), checked_count(seed, "seed", least=0)
    return _bootstrap(fit, macro, draws, seed).rename_axis("series")
