"""How the estimates move with what they were computed from, by the implicit function theorem.

At the estimates the gradient g(u, z) of the likelihood is zero, so a change dz in the quotes, the held parameters or
an earlier stage's factors moves them by du = −H⁻¹ (∂g/∂z) dz. Forward mode over reverse mode gives H and ∂g/∂z.
"""

import dataclasses
import functools
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from termjax.analysis.state_laws import require_unextended
from termjax.errors import InputError, warn
from termjax.estimation.covariance import beside, informed_directions, inverse_hessian
from termjax.estimation.likelihood import run_filter
from termjax.estimation.parameter_space import Space
from termjax.estimation.problem import Problem
from termjax.estimation.record import Estimate, all_entries, require_fit, stages_of, standard_errors
from termjax.estimation.remarks import without_curvature
from termjax.estimation.setup import Setup, anonymous, setup_of
from termjax.estimation.stages import known_rows


class Seen(NamedTuple):
    """The gradient of minus the log-likelihood in each of its inputs, and what the filter saw; or changes in them."""

    by_free: Any
    by_held: Any
    by_quote: Any
    by_known: Any
    residuals: Any
    logliks: Any
    entries: Any
    states: Any


@jax.jit
def _differentiated(space: Space, problem: Problem, u: Float[Array, "free"], tangents: tuple) -> Seen:
    """`tangents` are changes in u, in the held values and in the known factors."""

    def negative(u: Array, held: Array, quotes: Array, known: Array | None) -> tuple[Array, tuple[Array, ...]]:
        entries = dataclasses.replace(space, values=held).constrain(u)
        run = run_filter(*space.unpack(entries), dataclasses.replace(problem, values=quotes, known=known))
        return -run.filtered.loglik, (run.filtered.whitened.ravel(), run.filtered.logliks, entries, run.states)

    def seen(u: Array, held: Array, known: Array | None) -> Seen:
        gradients, rest = jax.grad(negative, (0, 1, 2, 3), has_aux=True)(u, held, problem.values, known)
        return Seen(*gradients, *rest)

    return jax.jvp(seen, (u, space.values, problem.known), tangents)[1]


def _stacked(rows: list[Seen]) -> Seen:
    return jax.tree.map(lambda *parts: np.stack(parts), *rows)


class Expansion:
    """A fit's likelihood to second order about its estimates, with the parameters at a bound held there.

    Attributes:
        by_entry: the change in everything for a unit of each free entry, in unconstrained units.
        inside: which of the free entries are not at a bound.
        directions: [free, direction], each about a standard error long; `informed` marks those that the data inform.
    """

    def __init__(self, fit: Estimate) -> None:
        self.setup: Setup = setup_of(fit)
        self.shared = anonymous(self.setup.space, self.setup.problem)
        self.converged, self.centre = fit.converged, self.setup.starts[0]
        self.inside, units = ~np.isin(self.setup.free_names, fit.bound_names), np.eye(len(fit.free_names))
        self.by_entry = _stacked([self.change(free=unit) for unit in units])
        residuals = self.by_entry.residuals
        self.directions, self.informed = informed_directions(residuals @ residuals.T, self.inside)
        if fit.at_kink:  # on a smooth piece beside it, as for the fit's own standard errors
            self.centre = beside(self.centre, self.directions[:, self.informed], 1)
            self.by_entry = _stacked([self.change(free=unit) for unit in units])

    def change(self, free: Any = 0.0, held: Any = 0.0, known: Any = 0.0) -> Seen:
        """The derivative of everything along a change in the `free` entries, the `held` ones or the `known` factors."""
        (space, problem), u = self.shared, self.centre
        moved = None if problem.known is None else np.zeros_like(problem.known) + known
        tangents = np.zeros_like(u) + free, np.zeros_like(space.values) + held, moved
        return jax.device_get(_differentiated(space, problem, u, tangents))

    @functools.cached_property
    def slopes(self) -> Seen:
        """The change in everything along each informed direction."""
        directions = self.directions[:, self.informed].T
        return jax.tree.map(lambda part: np.tensordot(directions, part, 1), self.by_entry)

    @functools.cached_property
    def bread(self) -> np.ndarray:
        """The inverse Hessian among the informed directions."""
        hessian = self.slopes.by_free @ self.directions[:, self.informed]
        inverse, uncurved = inverse_hessian(hessian, self.slopes.logliks, self.converged)
        if uncurved:
            warn(without_curvature(uncurved))
        if not np.isfinite(inverse).all():
            raise InputError(
                f"The Hessian of the {self.setup.space.model.name} fit is not negative definite, so its estimates are "
                "not at a strict maximum. Fit again from this result, or hold a weakly identified parameter with fix=."
            )
        return inverse


_EXPANSIONS: weakref.WeakKeyDictionary[Estimate, Expansion] = weakref.WeakKeyDictionary()


def expansion(fit: Estimate) -> Expansion:
    require_unextended(fit)
    if not fit.converged:
        warn(f"The {fit.model.name} fit has not converged, and this result takes its estimates for a maximum.")
    if fit not in _EXPANSIONS:
        _EXPANSIONS[fit] = Expansion(fit)
    return _EXPANSIONS[fit]


def without_errors(fit: Estimate) -> list[str]:
    """The estimated entries that are at a bound or not identified."""
    errors = standard_errors(fit)
    return [name for name in fit.free_names if np.isnan(errors[name])]


class Chain(NamedTuple):
    """How a stage's entries and factors respond to each cause, when every later stage is estimated again.

    A cause is a fixed parameter, labelled by its path, or a pull on some stage's gradient along one of its
    directions, labelled by a number.

    Attributes:
        entries: [cause, path].
        states: [cause, date, factor].
        scores: [date, numbered cause], each date's pull, over the dates of all stages.
    """

    entries: pd.DataFrame
    states: np.ndarray
    scores: pd.DataFrame


def chain(fit: Estimate, *, through_stages: bool = True) -> Chain:
    local, names = expansion(fit), list(all_entries(fit))
    slopes, bread = local.slopes, local.bread
    inherited = [] if fit.given is None else [name for name in fit.given.model.entry_names() if name in names]
    pushes: dict[str | int, dict[str, Any]] = {}
    scores = []
    if fit.given is not None and through_stages:
        earlier, rows = chain(fit.given), known_rows(fit.panel, fit.given)[0]
        held = earlier.entries[inherited].reindex(columns=names, fill_value=0.0)
        for cause, moved, states in zip(held.index, held.to_numpy(), earlier.states, strict=True):
            if cause in inherited or not isinstance(cause, str):  # an earlier stage's fixed noise has no path here
                pushes[cause] = {"held": moved, "known": states[rows]}
        scores = [earlier.scores]
    for name, unit in zip(names, np.eye(len(names)), strict=True):
        if name not in fit.free_names and name not in inherited:
            pushes[name] = {"held": unit}

    first = scores[0].shape[1] if scores else 0
    numbers = list(range(first, first + len(bread)))
    entries, states = list(bread @ slopes.entries), list(np.tensordot(bread, slopes.states, 1))
    for push in pushes.values():
        pull = slopes.by_held @ push["held"] + (np.tensordot(slopes.by_known, push["known"]) if "known" in push else 0)
        direct, step = local.change(**push), -bread @ pull
        entries.append(direct.entries + step @ slopes.entries)
        states.append(direct.states + np.tensordot(step, slopes.states, 1))
    scores.append(pd.DataFrame(slopes.logliks.T, fit.panel.dates, numbers))
    table = pd.DataFrame(entries, pd.Index([*numbers, *pushes], dtype=object), names)
    return Chain(table, np.array(states), pd.concat(scores, axis=1, sort=True).fillna(0.0))


def quote_influence(fit: Estimate) -> pd.DataFrame:
    """The derivative of each estimate with respect to each quote: one row a date and instrument, both in decimals.

    Multiply by 1e-4 for the effect of a basis point. An estimate that is at a bound or not identified has NaN.
    """
    local, panel = expansion(fit), fit.panel
    moves = local.bread @ local.slopes.entries
    effects = -local.slopes.by_quote.reshape(len(moves), -1).T @ moves
    index = pd.MultiIndex.from_product([panel.dates, panel.names], names=["date", "instrument"])
    table = pd.DataFrame(effects, index, list(all_entries(fit))).loc[np.isfinite(panel.values).ravel()]
    table[without_errors(fit)] = np.nan
    return table[list(fit.free_names)].rename_axis(columns="parameter")


def fixed_influence(fit: Estimate) -> pd.DataFrame:
    """The derivative of each estimate, one a row, with respect to each fixed parameter, such as `loss`.

    A parameter that an earlier stage fixed acts through that stage too: its estimates and factors move with it.
    """
    require_fit(fit)
    earlier_fixed = False
    for stage in stages_of(fit.given):
        inherited = [] if stage.given is None else stage.given.model.entry_names()
        earlier_fixed |= bool(set(stage.model.entry_names()) - {*stage.free_names, *inherited})
    moves = chain(fit, through_stages=earlier_fixed).entries
    table = moves.loc[[cause for cause in moves.index if isinstance(cause, str)], list(fit.free_names)]
    if not len(table):
        raise InputError("This fit holds no parameter fixed. Hold one with fix=, or see fit.profile(name).")
    table[without_errors(fit)] = np.nan
    return table.T.rename_axis(index="parameter", columns="fixed")
