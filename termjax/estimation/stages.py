"""Estimation in stages: a later model holds an earlier fit's parameters, and takes its factors as known paths."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from termjax.data.panel import Panel
from termjax.errors import InputError, counted, listing
from termjax.estimation.problem import REHEARSAL_YEARS, Problem, checked_prior, year_steps
from termjax.estimation.record import Estimate, Options, require_given
from termjax.instruments.schedules import as_days
from termjax.modelling import Model
from termjax.modelling.entries import entries, with_flat
from termjax.pricing.market import by_date
from termjax.pricing.measurement import Loading

_STEPS_IN_A_BLOCK = 8
_CARRIED_DAYS = 10  # or one and a half of the earlier stage's usual steps, if that is longer
_JOINTLY = "Fit it jointly instead, on a panel that holds the quotes of both stages."


class Stage(NamedTuple):
    """The panel cut to the dates that the earlier stage covers, and what that stage supplies."""

    panel: Panel
    held: dict[str, float]
    known: np.ndarray | None
    known_factors: tuple[int, ...]
    notes: list[str]

    def problem(self, model: Model, options: Options) -> Problem:
        panel, prior = self.panel, checked_prior(options.initial, len(model.factor_names()) - len(self.known_factors))
        steps, step_index = np.unique(year_steps(panel.dates, options.dt), return_inverse=True)
        # Padded, so that panels of one shape share a compilation although their holidays differ.
        padding = -len(steps) % _STEPS_IN_A_BLOCK if isinstance(options.dt, str) else 0
        return Problem(
            values=panel.values,
            steps=np.concatenate([steps, np.full(padding if len(steps) else 1, REHEARSAL_YEARS)]),
            step_index=step_index,
            dated=by_date(panel.instruments, panel.dates, panel.loss),
            known=self.known,
            prior=prior,
            instruments=panel.instruments,
            known_factors=self.known_factors,
            initial="given" if prior is not None else str(options.initial or "default"),
            method=options.filter,
        )


@functools.partial(jax.jit, static_argnames="places")
def _described(model: Model, places: tuple[int, ...]) -> list[Array]:
    """The laws of the factors at `places`, and the short rate, each with its weights on the other factors last."""
    size = len(model.factor_names())
    order = np.concatenate([places, np.setdiff1d(np.arange(size), places)]).astype(int)
    rows = np.array(places)
    parts = []
    for law in (model.physical(), model.risk_neutral()):
        drift, speed, shocks = law.local_moments()
        variance = shocks[0] if law.gaussian else shocks[0] + shocks[1:].sum(axis=0)
        parts += [drift[rows], speed[np.ix_(rows, order)], variance[np.ix_(rows, rows)]]
    rate: Loading = model.short_rate()
    quadratic = np.zeros((size, size)) if rate.quadratic is None else rate.quadratic
    return [*parts, rate.constant, rate.linear[order], quadratic[np.ix_(order, order)]]


def _extends(model: Model, earlier: Model, places: list[int]) -> bool:
    """Whether the earlier factors move, and price the riskless curve, as they did, whatever the new parameters are."""
    held, generic = entries(earlier), np.random.default_rng(0).uniform(0.1, 0.5, len(model.entry_names()))
    trial = with_flat(model, np.array([held.get(n, v) for n, v in zip(model.entry_names(), generic, strict=True)]))
    new, old = jax.device_get((_described(trial, tuple(places)), _described(earlier, tuple(range(len(places))))))
    padded = (
        np.pad(was, [(0, a - b) for a, b in zip(now.shape, was.shape, strict=True)] or 0)
        for now, was in zip(new, old, strict=True)
    )
    return all(np.allclose(now, was, rtol=1e-9, atol=1e-14) for now, was in zip(new, padded, strict=True))


def known_rows(panel: Panel, given: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """For each date, the earlier stage's latest row, and how many days old that is; -1 where it is too old."""
    theirs, ours = as_days(given.panel.dates), as_days(panel.dates)
    rows = np.searchsorted(theirs, ours, side="right") - 1
    age = (ours - theirs[rows]).astype(int)
    limit = max(_CARRIED_DAYS, 1.5 * np.median(np.diff(theirs).astype(int)))
    return rows, np.where((rows >= 0) & (age <= limit), age, -1)


def staged(model: Model, panel: Panel, given: Estimate | None) -> Stage:
    require_given(given)
    if given is None:
        return Stage(panel, {}, None, (), [])
    names, earlier = model.factor_names(), given.model.factor_names()
    refusal = f"This {model.name} model does not extend the earlier {given.model.name} fit"
    if lacking := [name for name in earlier if name not in names]:
        raise InputError(f"{refusal}: it lacks the factors {listing(lacking)}. Use the same model and settings.")
    if len(names) == len(earlier):
        raise InputError(f"{refusal}: it adds no factor. Add some, as with --set credit_factors=1.")
    places = [names.index(name) for name in earlier]
    with jax.core.eval_context():  # it needs plain numbers, even when the likelihood is being traced
        extends = _extends(model, given.model, places)
    if not extends:
        raise InputError(
            f"{refusal}: under it the earlier factors move, or price rates, differently, as with two-way feedback, "
            f"other settings, or quadratic loadings on affine ones. {_JOINTLY}"
        )

    rows, age = known_rows(panel, given)
    kept, span = age >= 0, f"{given.panel.dates[0]:%Y-%m-%d} to {given.panel.dates[-1]:%Y-%m-%d}"
    if not kept.any():
        raise InputError(
            f"The earlier stage covers {span}, and none of this panel's dates. Fit it over the same period."
        )
    notes = ['Standard errors take the earlier stage as known, except those of the "staged" covariance.']
    if carried := np.sum(age > 0):
        notes.append(
            f"The earlier stage lacks {counted(carried, 'date')}; each uses its factors from the last one before."
        )
    if dropped := np.sum(~kept):
        notes.append(f"{counted(dropped, 'date')} left out, beyond the reach of the earlier stage ({span}).")
    if not given.converged:
        notes.append("The earlier stage did not converge.")
    ours = set(model.entry_names())
    held = {name: value for name, value in entries(given.model).items() if name in ours}
    return Stage(panel._rows(kept), held, given.state_values[rows[kept]], tuple(places), notes)
