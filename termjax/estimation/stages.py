"""Estimation in stages: a later model holds an earlier fit's parameters, and takes its factors as known paths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from termjax import compat
from termjax.compiling import bucket, jit
from termjax.data.panel import Panel
from termjax.errors import InputError, counted, listing
from termjax.estimation.error_options import ERROR_OPTIONS
from termjax.estimation.exact import exact_weights
from termjax.estimation.options import Options
from termjax.estimation.problem import BURN_IN_YEARS, PAUSE, Problem, checked_initial, year_steps
from termjax.estimation.record import Estimate, Found, require_given
from termjax.estimation.slots import slots_of
from termjax.filtering.persistent import memory_of
from termjax.instruments.inputs import ByDate
from termjax.instruments.instrument import require_fixings, schedules_of
from termjax.modelling import Model
from termjax.modelling.entries import entries, flat, with_flat
from termjax.pricing.measurement import Loading
from termjax.tracing import detached, is_plain, namespace

_FEWEST_STEPS = 8
_CARRIED_DAYS = 10  # or one and a half of the earlier stage's usual steps, if that is longer
EARLIER_KNOWN = 'Standard errors take the earlier stage as known, except those of the "staged" covariance.'
_JOINTLY = "Fit it jointly instead, on a panel that holds the quotes of both stages."


def distinct_steps(years: np.ndarray, dt: float | str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct steps, and which of them each is. Panels of one shape get as many, whatever their holidays."""
    steps, index = np.unique(years, return_inverse=True)
    padding = bucket(len(steps), _FEWEST_STEPS) - len(steps) if isinstance(dt, str) else 0
    return np.concatenate([steps, np.full(padding if len(steps) else 1, BURN_IN_YEARS)]), index


class Stage(NamedTuple):
    """The panel cut to the dates that the earlier stage covers, and what that stage supplies.

    `kept` marks those among the dates passed. Where it is traced the panel cannot be cut, and `problem` sees to it.
    """

    panel: Panel
    held: dict[str, Array]
    known: Array | None
    known_factors: tuple[int, ...]
    notes: list[str]
    kept: Array = True

    def _distinct(self, years: Array, dt: float | str) -> tuple[Array, Array]:
        if is_plain(years):
            return distinct_steps(years, dt)
        # Each stretch of dates that is left out may make one more. Past the room for them there is no likelihood.
        room = (self.panel._labels.steps if isinstance(dt, str) else 1) * (1 if is_plain(self.kept) else 2)
        found, places = jnp.unique(years, return_inverse=True, size=room, fill_value=BURN_IN_YEARS)
        return found + jnp.where(places.max(initial=0) < room, 0.0, jnp.nan), places

    def problem(self, model: Model, options: Options) -> Problem:
        first = checked_initial(options.initial, len(model.factor_names()) - len(self.known_factors))
        panel, days = self.panel, self.panel._days
        fixings = panel._inputs.get("fixings")
        slots = None
        if (
            is_plain(days, self.kept, detached((panel.values, fixings)))
            and exact_weights(model, panel.instruments) is None
        ):
            slots = slots_of(panel.instruments, panel.dates, detached(fixings), np.isfinite(detached(panel.values)))
        if slots is not None:
            schedules: tuple = ()
        elif is_plain(days):
            schedules = schedules_of(panel.instruments, panel.dates, fixings)
        else:
            schedules = detached(panel._leaves.schedules)
        by_row: tuple = panel.values, self.known, days, ByDate(schedules, panel._inputs)
        if is_plain(self.kept):
            values, known, days, dated = by_row
            years = year_steps(days, options.dt)
        else:
            rows, used = kept_first(self.kept)
            values, known, days, dated = jax.tree.map(lambda part: jnp.asarray(part)[rows], by_row)
            values = jnp.where(used[:, None], values, jnp.nan)
            years = jnp.where(used[1:], year_steps(days, options.dt), PAUSE)
        steps, step_index = self._distinct(years, options.dt)
        seen = np.isfinite(detached(values)) if is_plain(detached(values)) else None
        if seen is not None and is_plain(days):
            require_fixings(panel.instruments, panel.dates, detached(fixings), seen)
        remembers = any(option.remembers for name, option in ERROR_OPTIONS.items() if name in options.of_errors)
        return Problem(
            values=values,
            steps=steps,
            step_index=step_index,
            dated=dated,
            known=known,
            first=first,
            instruments=panel.instruments,
            known_factors=self.known_factors,
            initial="given" if first is not None else str(options.initial or model.default_initial),
            method=options.filter,
            memory=memory_of(seen) if remembers and seen is not None else None,
            slots=slots,
        )

    def rows(self) -> tuple[Array, Array]:
        """The days of the problem's rows, and which of those rows are the panel's own."""
        if is_plain(self.kept):
            return self.panel._days, np.ones(len(self.panel), bool)
        rows, used = kept_first(self.kept)
        return jnp.asarray(self.panel._days)[rows], used


def kept_first(kept: Bool[Array, "dates"]) -> tuple[Array, Array]:
    """The rows that are kept, and then the last of them again and again; and which of these are not such repeats."""
    places, count = np.arange(len(kept)), jnp.sum(kept)
    return jnp.argsort(~kept, stable=True)[jnp.minimum(places, count - 1)], places < count


@jit(static="places", optimise=False)
def _described(model: Model, places: tuple[int, ...]) -> list[Array]:
    """The dynamics of the factors at `places`, and the short rate, each with its weights on the other factors last."""
    size = len(model.factor_names())
    order = np.concatenate([places, np.setdiff1d(np.arange(size), places)]).astype(int)
    rows = np.array(places)
    parts = []
    for dynamics in (model.physical(), model.risk_neutral()):
        drift, speed, shocks = dynamics.local_moments()
        variance = shocks[0] if dynamics.gaussian else shocks[0] + shocks[1:].sum(axis=0)
        parts += [drift[rows], speed[np.ix_(rows, order)], variance[np.ix_(rows, rows)]]
    rate: Loading = model.short_rate()
    quadratic = np.zeros((size, size)) if rate.quadratic is None else rate.quadratic
    return [*parts, rate.constant, rate.linear[order], quadratic[np.ix_(order, order)]]


def _extends(model: Model, earlier: Model, places: list[int]) -> bool:
    """Whether the earlier factors move, and price the riskless curve, as they did, whatever the new parameters are."""
    random = np.random.default_rng(0)
    if not (is_plain(earlier) and np.isfinite(flat(earlier)).all()):  # then whatever the earlier ones are, too
        earlier = with_flat(earlier, random.uniform(0.1, 0.5, len(earlier.entry_names())))
    held, generic = entries(earlier), random.uniform(0.1, 0.5, len(model.entry_names()))
    trial = with_flat(model, np.array([held.get(n, v) for n, v in zip(model.entry_names(), generic, strict=True)]))
    new, old = jax.device_get((_described(trial, tuple(places)), _described(earlier, tuple(range(len(places))))))
    padded = (
        np.pad(was, [(0, a - b) for a, b in zip(now.shape, was.shape, strict=True)] or 0)
        for now, was in zip(new, old, strict=True)
    )
    return all(np.allclose(now, was, rtol=1e-9, atol=1e-14) for now, was in zip(new, padded, strict=True))


def days_of(fit: Estimate | Found) -> Array:
    return fit.panel._days if isinstance(fit, Estimate) else detached(fit._days)


def span_of(days: np.ndarray) -> str:
    return " to ".join(str(np.datetime64(int(end // 1), "D")) for end in (np.nanmin(days), np.nanmax(days)))


def known_rows(panel: Panel, given: Estimate | Found) -> tuple[Array, Array]:
    return latest_rows(days_of(given), panel._days)


def latest_rows(known: Array, wanted: Array) -> tuple[Array, Array]:
    """For each of the `wanted` days, the latest that is `known`, and how many days old that is; -1 if too old."""
    xp = namespace(known, wanted)
    theirs, ours = xp.floor(known), xp.floor(wanted)
    latest = xp.maximum.accumulate(xp.where(xp.isnan(theirs), -np.inf, theirs))
    # The second search passes back over any dates that the earlier stage itself left out.
    rows = xp.searchsorted(latest, latest[xp.maximum(xp.searchsorted(latest, ours, side="right") - 1, 0)])
    age = ours - latest[rows]
    limit = xp.fmax(_CARRIED_DAYS, 1.5 * xp.nanmedian(xp.diff(theirs)) if len(theirs) > 1 else 0)
    return rows, xp.where((age >= 0) & (age <= limit), age, -1).astype(int)


def _notes(given: Estimate, age: np.ndarray, span: str) -> list[str]:
    notes = [EARLIER_KNOWN]
    if carried := np.sum(age > 0):
        notes.append(
            f"The earlier stage lacks {counted(carried, 'date')}; each uses its factors from the last one before."
        )
    if dropped := np.sum(age < 0):
        notes.append(f"{counted(dropped, 'date')} left out, beyond the reach of the earlier stage ({span}).")
    return notes if given.converged else [*notes, "The earlier stage did not converge."]


def staged(model: Model, panel: Panel, given: Estimate | Found | None) -> Stage:
    require_given(given)
    if given is None:
        return Stage(panel, {}, None, (), [])
    names, earlier = model.factor_names(), given.model.factor_names()
    refusal = f"This {model.name} model does not extend the earlier {given.model.name} fit"
    if lacking := [name for name in earlier if name not in names]:
        raise InputError(f"{refusal}: it lacks the factors {listing(lacking)}. Use the same model and settings.")
    if len(names) == len(earlier):
        raise InputError(f"{refusal}: it adds no factor. Add some, as with `--set credit_factors=1`.")
    places = [names.index(name) for name in earlier]
    with compat.eagerly():  # it needs plain numbers, even when the likelihood is being traced
        extends = _extends(model, given.model, places)
    if not extends:
        raise InputError(
            f"{refusal}: under it the earlier factors move, or price rates, differently, as with two-way feedback, "
            f"other settings, or quadratic loadings on affine ones. {_JOINTLY}"
        )

    (rows, age), ours = known_rows(panel, given), set(model.entry_names())
    kept, states = age >= 0, given.state_values if isinstance(given, Estimate) else given.states
    held = {name: value for name, value in entries(given.model).items() if name in ours}
    if not is_plain(kept):
        return Stage(panel, held, jnp.asarray(states)[rows], tuple(places), [], kept)
    span = span_of(days_of(given))
    if not kept.any():
        raise InputError(
            f"The earlier stage covers {span}, and none of this panel's dates. Fit it over the same period."
        )
    notes = _notes(given, age, span) if isinstance(given, Estimate) else []
    return Stage(panel._rows(kept), held, namespace(states).asarray(states)[rows[kept]], tuple(places), notes, kept)
