"""Covariances, confidence intervals, tests and the delta method."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
import scipy

from termjax.analysis.influence import chain, local_to, without_errors
from termjax.analysis.posterior.draws import entries_by_draw, require_no_covariance, summarised
from termjax.analysis.tables import labelled, normal_quantile, parameter_table
from termjax.errors import InputError, checked_count, listing, require_known
from termjax.estimation.options import COVARIANCES
from termjax.estimation.record import Estimate, all_entries, require_fit, stages_of, ties_of
from termjax.estimation.reported import reported_kind
from termjax.estimation.sampling.record import Sampled
from termjax.estimation.serial import newey_west
from termjax.modelling import Model
from termjax.modelling.entries import expand, with_flat

KINDS = (*COVARIANCES, "newey-west", "staged")
Covariance: TypeAlias = str | pd.DataFrame | None
_OF_DRAWS = ["estimate", "std_error", "lower", "upper"]
_INVOLVED = 0.1  # of the largest weight in a combination


def _entries_of(fit: Estimate, chosen: Callable[[Estimate], Iterable[str]]) -> list[str]:
    """What `chosen` names in each stage. An earlier stage's noises are its own, and are left out."""
    shared = set(fit.model.entry_names())
    return [name for stage in stages_of(fit) for name in chosen(stage) if stage is fit or name in shared]


def all_ties(fit: Estimate) -> dict[str, str]:
    """Each follower's leader, among the fit's entries."""
    own = set(_entries_of(fit, ties_of))
    return {name: leader for stage in stages_of(fit) for name, leader in ties_of(stage).items() if name in own}


def _from_scores(fit: Estimate, lags: int | None) -> np.ndarray | None:
    """Newey and West's covariance, if the fit has it or has kept its scores."""
    stored = fit.covariances.get("newey-west")
    if stored is None or not np.isfinite(stored).any():
        return None
    if lags is None or fit.influences is None:
        return stored if lags is None else None
    dates, of_priors = np.split(fit.influences, [len(fit.influences) - len(fit.priors)])
    return newey_west(dates, lags) + of_priors.T @ of_priors


def covariance(fit: Estimate, kind: str | None = None, *, lags: int | None = None) -> pd.DataFrame:
    """The covariance of the estimates, with NaN for those at a bound or not identified. See `Fit.covariance`."""
    require_fit(fit)
    kind = kind or reported_kind(fit)
    require_known("covariance", kind, KINDS)
    if kind in COVARIANCES:
        if lags is not None:
            raise InputError(f'The {kind} covariance has no lags. Ask for "newey-west" or "staged".')
        return pd.DataFrame(fit.covariances[kind], list(fit.free_names), list(fit.free_names), copy=True)
    if kind == "staged" and fit.given is None:
        raise InputError('This fit has no earlier stage, so its "sandwich" covariance already carries everything.')
    count = None if lags is None else checked_count(lags, "lags", least=0)
    if kind == "newey-west" and (stored := _from_scores(fit, count)) is not None:
        return pd.DataFrame(stored, list(fit.free_names), list(fit.free_names), copy=True)
    found = chain(fit, through_stages=kind == "staged")
    names = _entries_of(fit, lambda stage: stage.free_names) if kind == "staged" else list(fit.free_names)
    moves = found.entries.loc[found.scores.columns, names].to_numpy()
    missing = np.where(np.isin(names, _entries_of(fit, without_errors)), np.nan, 0.0)
    matrix = moves.T @ (newey_west(found.scores.to_numpy(), count) + found.of_priors) @ moves
    return pd.DataFrame(matrix + missing + missing[:, None], names, names)


def as_matrix(fit: Estimate, chosen: Covariance) -> pd.DataFrame:
    if not isinstance(chosen, pd.DataFrame):
        return covariance(fit, chosen)
    require_fit(fit)
    if lacking := [name for name in fit.free_names if name not in chosen.index or name not in chosen.columns]:
        raise InputError(f"The covariance needs a row and a column for each estimate, and lacks {listing(lacking)}.")
    names = [name for name in all_entries(fit) if name in chosen.index and name in chosen.columns]
    return chosen.loc[names, names].astype(float)


def _inferred(values: pd.Series, errors: pd.Series, alpha: float) -> pd.DataFrame:
    half, t = normal_quantile(alpha) * errors, values / errors
    columns = {"estimate": values, "std_error": errors, "t": t, "p_value": 2 * scipy.special.ndtr(-t.abs())}
    return pd.DataFrame(columns | {"lower": values - half, "upper": values + half})


def _of_draws(samples: pd.DataFrame, alpha: float, covariance: Covariance) -> pd.DataFrame:
    """As `_inferred`. The p-value is twice the share of the draws on the far side of zero."""
    require_no_covariance(covariance)
    table = pd.DataFrame(np.transpose(summarised(samples.to_numpy(), alpha)), samples.columns, _OF_DRAWS)
    table.insert(2, "t", table.estimate / table.std_error)
    table.insert(3, "p_value", 2 * np.minimum((samples > 0).mean(), (samples < 0).mean()))
    is_held = samples.min() == samples.max()
    table.loc[is_held, "estimate"], table.loc[is_held, "std_error":] = samples.iloc[0][is_held], np.nan
    return table


def estimates(fit: Estimate, *, covariance: Covariance = None, alpha: float = 0.05) -> pd.DataFrame:
    """The parameters, with standard errors, tests against zero and normal confidence intervals.

    Args:
        fit: a fit of any model; or a posterior, for its means, standard deviations and quantiles.
        covariance: a kind that `Fit.covariance` knows, or a matrix labelled by parameter, such as a bootstrap's. By
            default the one that the fit reports.
        alpha: one less the interval's coverage.

    Returns:
        A table by parameter, with `estimate`, `std_error`, `t`, the two-sided `p_value`, an interval from `lower` to
        `upper`, and a `note` on one that is fixed, given, tied, at a bound or not identified.

    Raises:
        InputError: when `alpha` is not between 0 and 1, the matrix lacks an estimate, or `Fit.covariance` refuses the
            kind.
    """
    if isinstance(fit, Sampled):
        notes = parameter_table(fit).note
        samples = pd.DataFrame(entries_by_draw(fit), columns=notes.index)
        return _of_draws(samples, alpha, covariance).assign(note=notes.mask(notes.index.isin(fit.free_names), ""))
    matrix, own, tied = as_matrix(fit, covariance), parameter_table(fit), all_ties(fit)
    errors = pd.Series(np.sqrt(np.diag(matrix)), matrix.index).reindex([tied.get(name, name) for name in own.index])
    return _inferred(own.estimate, errors.set_axis(own.index), alpha).assign(note=own.note)


def linearised(fit: Estimate, function: Callable[[Model], object]) -> tuple[pd.Series, pd.DataFrame]:
    """The function's labelled values at the estimates, and their derivatives [value, path]."""
    labels, vector = labelled(function, fit.model)
    slopes, values = jax.device_get(jax.jit(jax.jacfwd(lambda model: (vector(model),) * 2, has_aux=True))(fit.model))
    jacobian = np.concatenate([leaf.reshape(len(labels), -1) for leaf in jax.tree.leaves(slopes)], axis=1)
    table = pd.DataFrame(jacobian, labels, fit.model.entry_names())
    return pd.Series(values, labels), table.reindex(columns=list(all_entries(fit)), fill_value=0.0)


def _propagated(fit: Estimate, jacobian: pd.DataFrame, chosen: Covariance) -> tuple[np.ndarray, list[str]]:
    """J V Jᵀ, and for each row a remark on the parameters that it needs and that have no standard error."""
    matrix, jacobian = as_matrix(fit, chosen), jacobian.copy()
    for follower, leader in all_ties(fit).items():
        jacobian[leader] += jacobian[follower]
    absent = matrix.index[np.isnan(np.diag(matrix))]
    bound, slopes = _entries_of(fit, lambda stage: stage.bound_names), jacobian[matrix.index]
    spread, notes = slopes.to_numpy() @ matrix.fillna(0.0).to_numpy() @ slopes.to_numpy().T, []
    estimated = _entries_of(fit, lambda stage: stage.free_names)
    for i, (_, row) in enumerate(slopes.iterrows()):
        needed = [name for name in absent if row[name] != 0]
        if loose := [name for name in needed if name not in bound]:
            notes.append(f"needs {listing(loose)}, not identified")
        elif needed:
            notes.append(f"holds {listing(needed)} at the bound")
        elif known := [name for name in estimated if name not in matrix and jacobian[name].iloc[i] != 0]:
            notes.append(f'takes {listing(known)} as known: see covariance="staged"')
        else:
            notes.append("" if row.any() else "depends on no estimate")
        if loose or spread[i, i] == 0:
            spread[i] = spread[:, i] = np.nan
    return spread, notes


def delta_method(
    fit: Estimate, function: Callable[[Model], object], *, covariance: Covariance = None, alpha: float = 0.05
) -> pd.DataFrame:
    """A function of the parameters, with its standard error. Its derivative is taken by autodiff.

    Args:
        fit: a fit of any model; or a posterior, for the function's distribution over its draws.
        function: from the model to a number, an array or a dict of those, written with `jax.numpy`.
        covariance: of the parameters, as in `estimates`.
        alpha: one less the interval's coverage.

    Returns:
        A table with the columns of `estimates` and a row a number, labelled `value` or by the dict's key, with any
        indices. The `note` says why a standard error is missing, or what it takes as known.

    Raises:
        InputError: when `function` is not one that JAX can trace, or `estimates` would refuse `covariance` or `alpha`.
    """
    require_fit(fit)
    if isinstance(fit, Sampled):
        (labels, vector), rows = labelled(function, fit.model), entries_by_draw(fit)[:, : -len(fit.noise_values)]
        values = jax.lax.map(lambda row: vector(with_flat(fit.model, row)), rows)
        return _of_draws(pd.DataFrame(np.asarray(values), columns=labels), alpha, covariance).assign(note="")
    values, jacobian = linearised(fit, function)
    spread, notes = _propagated(fit, jacobian, covariance)
    return _inferred(values, pd.Series(np.sqrt(np.diag(spread)), values.index), alpha).assign(note=notes)


def wald_test(
    fit: Estimate, restrictions: Mapping[str, object] | Callable[[Model], object], *, covariance: Covariance = None
) -> pd.Series:
    """Test restrictions on the parameters jointly.

    Args:
        fit: the unrestricted fit.
        restrictions: values by path, as in `{"beta": 0.0}`, or a function of the model that is zero under the null.
        covariance: of the parameters, as in `estimates`.

    Returns:
        The χ² `statistic`, its degrees of freedom `df` and the `p_value`.

    Raises:
        InputError: when there is no restriction; one names no parameter, is not finite, has no standard error or
            follows from the others; JAX cannot trace the function; or `estimates` would refuse `covariance`.
    """
    require_fit(fit)
    if isinstance(restrictions, Mapping):
        found = pd.Series(all_entries(fit))
        null = pd.Series(expand(list(found.index), restrictions), dtype=float)
        gaps = found[null.index] - null
        jacobian = pd.DataFrame(np.eye(len(found)), found.index, found.index).loc[null.index]
    else:
        gaps, jacobian = linearised(fit, restrictions)
    return joint_test(fit, gaps, jacobian, covariance)


def joint_test(fit: Estimate, gaps: pd.Series, jacobian: pd.DataFrame, covariance: Covariance) -> pd.Series:
    """`wald_test`, of values that are zero under the null and their derivatives [value, path]."""
    if not len(gaps) or not np.isfinite(gaps).all():
        raise InputError("A Wald test needs at least one restriction, and finite values for all of them.")
    spread, notes = _propagated(fit, jacobian, covariance)
    deviations = np.sqrt(np.diag(spread))
    if broken := [f"{name} ({note})" for name, note, s in zip(gaps.index, notes, deviations, strict=True) if s != s]:
        raise InputError(f"There is no standard error to test with: {listing(broken)}. Leave these restrictions out.")
    correlation, scaled = spread / deviations / deviations[:, None], gaps.to_numpy() / deviations
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise InputError("Some of these restrictions follow from the others. Leave those out.")
    statistic = scaled @ np.linalg.solve(correlation, scaled)
    return pd.Series({"statistic": statistic, "df": len(gaps), "p_value": scipy.special.chdtrc(len(gaps), statistic)})


def identification(fit: Estimate) -> pd.DataFrame:
    """The directions in which the parameters can move together, from the one that the data say least about.

    They are the eigenvectors of the information matrix scaled to a unit diagonal, less the parameters at a bound.

    Args:
        fit: one that maximises its own likelihood.

    Returns:
        A table by `rank`, from 1. `information` is the eigenvalue, which is 1 for a parameter that is told apart from
        all others, near 0 along a ridge, and 0 where the likelihood is flat. `identified` is whether the data inform
        that direction. `direction` gives the joint move in natural units, without its small terms.

    Raises:
        InputError: when the fit comes from `Fit.extend` or `Fit.bias_corrected`.
    """
    space, _, peak, local = local_to(fit)
    inside = np.flatnonzero(peak.inside)
    moves = local.slopes.entries[np.ix_(inside, np.array(space.free)[inside])]
    residuals = np.linalg.solve(moves, local.slopes.residuals[inside])  # for a natural unit of each parameter
    lengths, typical = np.linalg.norm(residuals, axis=1), np.abs(np.diag(moves))
    lengths = np.where(lengths * typical > 1e-6, lengths, 1 / typical)  # so that rounding is not scaled up
    values, vectors = np.linalg.eigh(residuals @ residuals.T / lengths / lengths[:, None])
    names, rows = np.array(fit.free_names)[inside], []
    for number, (value, vector) in enumerate(zip(values, vectors.T, strict=True)):
        order = [i for i in np.argsort(-np.abs(vector), kind="stable") if abs(vector[i]) > _INVOLVED * max(abs(vector))]
        move = vector / lengths / (vector / lengths)[order[0]]
        direction = ", ".join(f"{names[i]} {move[i]:+.3g}" for i in order)
        identified = number >= len(inside) - np.sum(local.informed)
        rows.append({"information": value, "identified": identified, "direction": direction})
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="rank"))
