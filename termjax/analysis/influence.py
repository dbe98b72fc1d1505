"""How a fit's estimates move with what they were computed from: the derivatives of `estimate`, taken at the fit."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from termjax.analysis.distributions import require_unextended
from termjax.compiling import jit
from termjax.errors import InputError, warn
from termjax.estimation.curvature import beside
from termjax.estimation.implicit import Expansion, Peak, expand, maximum, outcome
from termjax.estimation.objective import anonymous, revisited
from termjax.estimation.parameter_space import Space, locate
from termjax.estimation.problem import Problem
from termjax.estimation.record import Estimate, all_entries, require_fit, stages_of, ties_of
from termjax.estimation.remarks import without_curvature
from termjax.estimation.reported import standard_errors
from termjax.estimation.stages import known_rows
from termjax.memo import memoised
from termjax.modelling.model import in_both_modes


class Local(NamedTuple):
    """A fit's problem, and its likelihood to second order about the estimates."""

    space: Space
    problem: Problem
    peak: Peak
    expansion: Expansion


@memoised
def _expanded(fit: Estimate) -> Local:
    objective = revisited(fit)
    space, problem = anonymous(objective.space, objective.problem)
    space = dataclasses.replace(space, model=in_both_modes(space.model))
    u = np.asarray(locate(space, space.values, as_start=False)[0])
    peak = Peak(u, u, ~np.isin(fit.free_names, fit.bound_names), np.array(fit.converged))
    found = jax.device_get(expand(space, problem, peak))
    if fit.at_kink:  # on a smooth piece beside it, as for the fit's own standard errors
        peak = peak._replace(centre=beside(u, found.directions[:, found.informed], 1))
        found = jax.device_get(expand(space, problem, peak))
    return Local(space, problem, peak, found)


def local_to(fit: Estimate) -> Local:
    require_unextended(fit)
    if not fit.converged:
        warn(f"The {fit.model.name} fit has not converged, and this result takes its estimates for a maximum.")
    return _expanded(fit)


def _at_maximum(fit: Estimate) -> Local:
    local = local_to(fit)
    if local.expansion.uncurved:
        warn(without_curvature(local.expansion.uncurved))
    if not np.isfinite(local.expansion.bread).all():
        raise InputError(
            f"The Hessian of the {fit.model.name} fit is not negative definite, so its estimates are "
            "not at a strict maximum. Fit again from this result, or hold a weakly identified parameter with fix=."
        )
    return local


def without_errors(fit: Estimate) -> list[str]:
    """The estimated entries that are at a bound or not identified."""
    errors = standard_errors(fit)
    return [name for name in fit.free_names if np.isnan(errors[name])]


class Chain(NamedTuple):
    """How a stage's entries respond to each cause, when every later stage is estimated again.

    A cause is a fixed parameter, labelled by its path, or a pull on some stage's gradient along one of its
    directions, labelled by a number.

    Attributes:
        entries: [cause, path].
        scores: [date, numbered cause], each date's pull, over the dates of all stages.
        of_priors: [numbered cause, numbered cause], the covariance of the priors' pulls.
    """

    entries: pd.DataFrame
    scores: pd.DataFrame
    of_priors: np.ndarray


def _inherited(fit: Estimate) -> list[str]:
    own = set(fit.model.entry_names())
    return [] if fit.given is None else [name for name in fit.given.model.entry_names() if name in own]


def _fixed(fit: Estimate) -> list[str]:
    """The entries that this stage itself holds."""
    others = {*fit.free_names, *_inherited(fit), *ties_of(fit)}
    return [name for name in all_entries(fit) if name not in others]


class _Link(NamedTuple):
    """A stage, and which of its entries are each fixed parameter, and each entry of the stage before, at which rows."""

    local: Local
    fixed: np.ndarray
    inherited: np.ndarray | None = None
    rows: np.ndarray | None = None


def _link(stage: Estimate, causes: list[tuple[Estimate, str]], linked: bool) -> _Link:
    names = np.array(list(all_entries(stage)))[:, None]
    link = _Link(_at_maximum(stage), names == np.array([name if own is stage else "" for own, name in causes], str))
    if stage.given is None or not linked:
        return link
    inherited = (names == list(all_entries(stage.given))) & np.isin(names, _inherited(stage))
    return link._replace(inherited=inherited, rows=known_rows(stage.panel, stage.given)[0])


@jit
def _by_cause(links: list[_Link]) -> tuple[list[Array], Array]:
    """The derivatives of the last stage's entries with respect to each stage's pulls, and to the fixed parameters."""

    def last_entries(pulls: list[Array], shifts: Array) -> Array:
        entries = states = jnp.empty(0)
        for ((space, problem, peak, expansion), fixed, inherited, rows), pull in zip(links, pulls, strict=True):
            values = space.values + fixed @ shifts
            if inherited is not None:
                values = jnp.where(inherited.any(axis=1), inherited @ entries, values)
                problem = dataclasses.replace(problem, known=states[rows])
            space = dataclasses.replace(space, values=values)
            entries, _, states = outcome(space, problem, maximum(space, problem, peak, pull, expansion))
        return entries

    pulls = [jnp.zeros_like(link.local.peak.u) for link in links]
    return jax.jacfwd(last_entries, (0, 1))(pulls, jnp.zeros(links[0].fixed.shape[1]))


def chain(fit: Estimate, *, through_stages: bool = True) -> Chain:
    from scipy.linalg import block_diag  # slow to import, and every fit imports this package

    stages, names = stages_of(fit) if through_stages else [fit], list(all_entries(fit))
    # An earlier stage's fixed noise has no path here.
    inherited = set(_inherited(fit))
    causes = [(stage, name) for stage in stages for name in _fixed(stage) if stage is fit or name in inherited]
    links, fixed = [_link(stage, causes, through_stages) for stage in stages], [name for _, name in causes]
    by_pull, by_shift = jax.device_get(_by_cause(links))
    moves, scores, of_priors = [], [], []
    for stage, link, slopes in zip(stages, links, by_pull, strict=True):
        found = link.local.expansion
        moves.append(slopes.T[found.informed])
        scores.append(pd.DataFrame((found.slopes.logliks.T @ found.directions)[:, found.informed], stage.panel.dates))
        pulls = (found.slopes.z_scores.T @ found.directions)[:, found.informed]
        of_priors.append(pulls.T @ pulls)
    by_date = pd.concat(scores, axis=1, sort=True, ignore_index=True).fillna(0.0)
    index = pd.Index([*by_date.columns, *fixed], dtype=object)
    return Chain(pd.DataFrame(np.vstack([*moves, by_shift.T]), index, names), by_date, block_diag(*of_priors))


@jit
def _by_quote(local: Local) -> Array:
    def entries(quotes: Array) -> Array:
        problem = dataclasses.replace(local.problem, values=quotes)
        return local.space.constrain(maximum(local.space, problem, local.peak, 0.0, local.expansion))

    return jax.jacrev(entries)(local.problem.values)


def quote_influence(fit: Estimate) -> pd.DataFrame:
    """The derivative of each estimate with respect to each quote.

    Args:
        fit: one that maximises its own likelihood.

    Returns:
        A table by date and instrument, with a column an estimated parameter. Both are in decimals, so multiply by 1e-4
        for the effect of a basis point. An estimate that is at a bound or not identified has NaN.

    Raises:
        InputError: when the fit comes from `Fit.extend` or `Fit.bias_corrected`, or its Hessian is not negative
            definite.
    """
    effects, panel = np.array(_by_quote(_at_maximum(fit))), fit.panel
    index = pd.MultiIndex.from_product([panel.dates, panel.names], names=["date", "instrument"])
    table = pd.DataFrame(effects.reshape(len(effects), -1).T, index, list(all_entries(fit)))
    table[without_errors(fit)] = np.nan
    return table.loc[np.isfinite(panel.values).ravel(), list(fit.free_names)].rename_axis(columns="parameter")


def fixed_influence(fit: Estimate) -> pd.DataFrame:
    """The derivative of each estimate with respect to each fixed parameter, such as `loss`.

    A parameter that an earlier stage fixed acts through that stage too: its estimates and factors move with it.

    Args:
        fit: one that maximises its own likelihood.

    Returns:
        A table with a row an estimate and a column a fixed parameter. An estimate that is at a bound or not identified
        has NaN.

    Raises:
        InputError: when no parameter is fixed, the fit comes from `Fit.extend` or `Fit.bias_corrected`, or a Hessian is
            not negative definite.
    """
    require_fit(fit)
    earlier_fixed = any(set(_fixed(stage)) & set(stage.model.entry_names()) for stage in stages_of(fit.given))
    moves = chain(fit, through_stages=earlier_fixed).entries
    table = moves.loc[[cause for cause in moves.index if isinstance(cause, str)], list(fit.free_names)]
    if not len(table):
        raise InputError("This fit holds no parameter fixed. Hold one with fix=, or see fit.profile(name).")
    table[without_errors(fit)] = np.nan
    return table.T.rename_axis(index="parameter", columns="fixed")
