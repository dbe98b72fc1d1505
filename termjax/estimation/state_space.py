"""From a model and a problem to their state-space form, and through the filter.

The default initial distribution needs no stationary one, and is never wide. The filter starts at zero and reads the
first row of market quotes several times, its covariance growing between readings by the model's own over a few weeks.
That settles on the state that explains the row. This burn-in adds nothing to the likelihood. If surveys begin earlier,
the distribution is widened by what the state may have moved since.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from termjax.compiling import jit
from termjax.data.panel import Panel, market_columns
from termjax.dynamics.moments import Moments
from termjax.errors import InputError
from termjax.estimation.exact import Exact, combined, exact_rows
from termjax.estimation.problem import BURN_IN_YEARS, ITERATED_FIRST, PROJECTED, Problem
from termjax.filtering.elimination import Frontier, eliminated_loglik, frontier_of
from termjax.filtering.recursions import Filtered, Joint, Links, Transition
from termjax.filtering.state_space import Errors, Observed, StateSpace
from termjax.filtering.update import METHODS, Method, Opening, Projected, Unscented
from termjax.filtering.volatility import STEADY, Constant, Garch
from termjax.instruments import Instrument
from termjax.instruments.inputs import ByDate
from termjax.instruments.meetings import passage_along
from termjax.modelling import Model
from termjax.modelling.model import solved_by
from termjax.modelling.transitions import is_stepped, moments_along
from termjax.pricing.measurement import Measurement
from termjax.pricing.solver import Solver

_OPENED: dict[str, type[Unscented]] = {"unscented": Unscented, PROJECTED: Projected}
_BURN_IN = 16  # readings
_BURN_IN_LEVEL = 0.05  # a typical rate or intensity
_AT_FLOOR = 1e-3  # of the factor's mean: an estimate may lie just to the free side of its kink


class Run(NamedTuple):
    """A pass of the filter. `filtered` covers the factors that are not known, and `states` has all.

    `at_floor` is whether any factor comes to its floor.
    """

    filtered: Filtered
    joint: Joint
    states: Float[Array, "dates n"]
    fitted: Float[Array, "dates instruments"]
    at_floor: Bool[Array, ""]

    def smoothed(self, dates: Array | None = None) -> tuple[Array, Array, Links]:
        """Rows after the first so many `dates` are padding, and tell the others nothing."""
        rows = np.arange(1, len(self.states) + 1)[:, None, None]
        linked = rows < (len(rows) if dates is None else dates)
        return self.joint._replace(cross=self.joint.cross * linked).smoothed_with_links(self.filtered.means.shape[1])


def _regression(covariance: Array, new: np.ndarray, known: np.ndarray) -> tuple[Array, Array]:
    """The coefficients of the new factors on the known ones, and the matrix that leaves the new ones' residuals."""
    cross = covariance[..., known[:, None], new]
    gain = jnp.linalg.solve(covariance[..., known[:, None], known], cross).mT
    identity = np.eye(covariance.shape[-1])
    return gain, identity[new] - gain @ identity[known]


def _given_known(moments: Moments, problem: Problem, new: np.ndarray) -> Transition:
    """The exact step of the new factors, given the known ones at both of its ends."""
    known = np.array(problem.known_factors)
    before, after = problem.known[:-1], problem.known[1:]

    def dated(by_step: Array) -> Array:
        return by_step[problem.step_index]

    if moments.slope is None:
        gain, residual = _regression(moments.covariance, new, known)
        covariance = dated(residual @ moments.covariance @ residual.mT)
        gain, residual, slope = dated(gain), dated(residual), None
    else:
        # The known factors' shocks cannot depend on the new factors, so neither can the regression on them.
        total = dated(moments.covariance) + jnp.einsum("tk,tkij->tij", before, dated(moments.slope[:, known]))
        gain, residual = _regression(total, new, known)
        covariance = residual @ total @ residual.mT
        slope = residual[:, None] @ dated(moments.slope[:, new]) @ residual.mT[:, None]
    mean = dated(moments.offset) + jnp.sum(dated(moments.matrix[:, :, known]) * before[:, None, :], axis=-1)
    offset = jnp.sum(residual * mean[:, None, :], axis=-1) + jnp.sum(gain * after[:, None, :], axis=-1)
    return Transition(offset, dated(moments.matrix[:, new[:, None], new]), covariance, slope)


def _transition(model: Model, moments: Moments, problem: Problem, new: np.ndarray) -> Transition:
    index = 0 if len(problem.steps) == 1 and problem.initial != "default" else problem.step_index
    if is_stepped(model, passage := passage_along(problem.dated.inputs.get("meetings"))):
        moments, index = moments_along(model, problem.steps, problem.step_index, passage), slice(None)
        problem = dataclasses.replace(problem, step_index=np.arange(len(problem.step_index)))
    if problem.known_factors:
        return _given_known(moments, problem, new)
    return jax.tree.map(
        lambda part: part[index], Transition(moments.offset, moments.matrix, moments.covariance, moments.slope)
    )


def _stationary_prior(model: Model, problem: Problem, new: np.ndarray) -> tuple[Array, Array]:
    mean, covariance = model.first_law()
    if not problem.known_factors:
        return mean, covariance
    gain, residual = _regression(covariance, new, np.array(problem.known_factors))
    return residual @ mean + gain @ problem.known[0], residual @ covariance @ residual.T


def _still(moments: Moments, step: int, floored: tuple[int, ...], new: np.ndarray) -> Transition:
    """A step that stays where it is, with the covariance of one of the `moments`' steps.

    Square-root factors count at a fixed level. If the covariance followed their mean, a wide one would bias the next
    mean down and a narrow one leave it up, and the readings would swing chaotically between the two.
    """
    covariance, n = moments.covariance[step], len(new)
    if moments.slope is not None:
        covariance += _BURN_IN_LEVEL * moments.slope[step][np.array(floored, dtype=int)].sum(axis=0)
    slope = None if moments.slope is None else jnp.zeros((n, n, n))
    return Transition(jnp.zeros(n), jnp.eye(n), covariance[np.ix_(new, new)], slope)


def _with_burn_in(
    model: Model, problem: Problem, new: np.ndarray, space: StateSpace, values: Array, moments: Moments, first: Array
) -> tuple[StateSpace, Array]:
    """Preceded by the row `first`, again and again. The last two steps of `moments` are as `_extra_steps` gives."""
    floored = model.physical().floored
    still = _still(moments, -1, floored, new)

    def preceded(head: Array, rest: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(head, (_BURN_IN, *head.shape)), rest])

    values, inputs = jax.tree.map(lambda part: preceded(jnp.asarray(part)[first], part), (values, space.inputs))
    steps = jax.tree.map(preceded, still, space.transition)
    if not market_columns(problem.instruments).all():
        earlier = _still(moments, -2, floored, new).covariance
        steps = steps._replace(covariance=steps.covariance.at[_BURN_IN - 1].add(earlier))
    # A macro series can lie far from zero.
    origin = model.typical_state()[new] if any(map(model.observes_exactly, problem.instruments)) else still.offset
    return space._replace(initial=(origin, still.covariance), transition=steps, inputs=inputs), values


def _extra_steps(problem: Problem) -> tuple[Array, Array]:
    """The first row of market quotes. The years by which any surveys come before it, and those between readings."""
    market = market_columns(problem.instruments)
    first = jnp.argmax(jnp.isfinite(problem.values[:, market]).any(axis=1))
    if market.all():
        return first, jnp.array([BURN_IN_YEARS])
    earlier = jnp.sum(problem.steps[problem.step_index] * (np.arange(len(problem.step_index)) < first))
    return first, jnp.array([earlier, BURN_IN_YEARS])


def _in_order(
    model: Model, problem: Problem, errors: Errors, slots: np.ndarray, width: int, burn_in: int, first: Array
) -> tuple[Errors, Array, Array | None]:
    """The errors and the quotes in the measurement's order. Any place that is left over is a gap.

    Where series take turns, the errors are by row, with any burn-in; and then comes `Observed.replaced`.
    """
    source = np.full(width, len(slots))
    source[slots] = np.arange(len(slots))
    noise_free = tuple(int(slots[i]) for i, one in enumerate(problem.instruments) if model.observes_exactly(one))
    values = jnp.pad(problem.values, ((0, 0), (0, 1)), constant_values=jnp.nan)[:, source]
    errors = dataclasses.replace(errors.followed_by(np.ones(1)), noise_free=noise_free)
    if problem.slots is None:
        return errors[source], values, None
    series = jnp.pad(problem.slots.occupants, ((0, 0), (0, 1)), constant_values=-1)[:, source]
    series = jnp.concatenate([jnp.tile(series[first], (burn_in, 1)), series])
    return jax.tree.map(jnp.asarray, errors)[series], values, series != jnp.concatenate([series[1:], series[-1:]])


def _with_exact(space: StateSpace, values: Array, exact: Exact, slots: np.ndarray) -> tuple[StateSpace, Array]:
    """Followed by the combinations that are priced without error."""

    def measure(state: Array, row: tuple) -> Array:
        quotes = space.measure(state, row)
        return jnp.append(quotes, combined(exact.weights, quotes[slots]))

    noise_free = *space.errors.noise_free, *range(values.shape[1], values.shape[1] + len(exact.noise))
    errors = dataclasses.replace(space.errors.followed_by(exact.noise), noise_free=noise_free)
    if isinstance(errors.volatility, Garch):  # the errors' density is divided by one that takes them for steady
        errors = dataclasses.replace(errors, volatility=Garch(errors.volatility.shocks, STEADY))
    values = jnp.hstack([jnp.where(exact.counted[:, None], values, jnp.nan), exact.values])
    return space._replace(measure=measure, errors=errors), values


def _method(model: Model, problem: Problem, measurement: Measurement) -> Method:
    if measurement.degree == 1 and problem.method != "robust":
        return METHODS["extended"]  # which is then the exact Kalman filter
    if problem.method == "kalman":
        raise InputError("The kalman filter needs quotes that are linear in the state. Use the unscented one.")
    is_asked = problem.method == ITERATED_FIRST
    name = model.filter_for("unscented" if is_asked else problem.method)
    opens = (is_asked or model.iterates_first_date) and problem.initial != "default"
    return _OPENED[name](Opening()) if opens and name in _OPENED else METHODS[name]


@jit(static="instruments", optimise=False)
def _is_linear(model: Model, instruments: tuple[Instrument, ...], dated: ByDate) -> bool:
    return model.measurement(instruments, dated).for_many().degree == 1


def filter_name(model: Model, panel: Panel, asked: str) -> str:
    """The filter that runs on these quotes when this one is asked for."""
    plain = solved_by(model, model._solver and Solver())  # which solver it is makes no difference
    dated = panel._by_date(panel.instruments, [-1])
    is_exact = asked != "robust" and _is_linear(*plain.anonymous(panel.instruments), dated)
    return "exact Kalman" if is_exact else model.filter_for(asked)


def run_filter(model: Model, errors: Errors, problem: Problem) -> Run:
    if (slots := problem.slots) is None:
        return _run(model, errors, problem)
    stand_ins = tuple(problem.instruments[series] for series in slots.stand_ins)
    dated, values = problem.dated._replace(schedules=slots.schedules), slots.packed(problem.values)
    run = _run(model, errors, dataclasses.replace(problem, instruments=stand_ins, dated=dated, values=values))
    innovations = {
        name: slots.unpacked(getattr(run.filtered, name)) for name in ("innovations", "innovation_variances")
    }
    if (variances := run.joint.variances) is not None:
        of_errors = jax.tree.map(lambda part: slots.unpacked(part, 0.0), variances.errors)
        run = run._replace(joint=run.joint._replace(variances=variances._replace(errors=of_errors)))
    return run._replace(filtered=run.filtered._replace(**innovations), fitted=slots.unpacked(run.fitted))


class _Posed(NamedTuple):
    """A problem in state-space form. `whole` joins the known factors and the others into a state."""

    space: StateSpace
    observed: Observed
    measurement: Measurement
    exact: Exact | None
    whole: Callable[[Array | None, Array], Array]


def _posed(model: Model, errors: Errors, problem: Problem) -> _Posed:
    """The problem's columns are its `slots`, if it has any. The `errors` are still by series."""
    dynamics, measurement = model.physical(), model.measurement(problem.instruments, problem.dated).for_many()
    new = np.setdiff1d(np.arange(dynamics.size), problem.known_factors)
    order, floored = np.argsort([*problem.known_factors, *new]), np.isin(new, dynamics.floored)
    width, slots = measurement.width(dynamics.size), measurement.slots

    def whole(known: Array | None, state: Array) -> Array:
        if known is None:
            return state
        joined = jnp.concatenate([known, state], axis=-1)
        return joined if (np.diff(order) > 0).all() else jnp.stack([joined[..., i] for i in order], axis=-1)

    burn_in = _BURN_IN if problem.initial == "default" else 0
    first, extra = _extra_steps(problem)
    moments = model.moments_over(jnp.append(problem.steps, extra) if burn_in else problem.steps)
    slotted, values, replaced = _in_order(model, problem, errors, slots, width, burn_in, first)
    space = StateSpace(
        initial=() if burn_in else problem.first or _stationary_prior(model, problem, new),
        transition=_transition(model, moments, problem, new),
        measure=lambda state, row: measurement.quotes(whole(row[0], state), row[1]),
        errors=slotted,
        inputs=(problem.known, measurement.inputs),
        floored=tuple(np.flatnonzero(floored).tolist()),
    )
    spans = None if problem.spans is None else problem.spans[problem.step_index]
    if exact := exact_rows(model, problem, errors, spans):
        space, values = _with_exact(space, values, exact, slots)
    if burn_in:
        space, values = _with_burn_in(model, problem, new, space, values, moments, first)

    moving = None if problem.dates is None else np.arange(1 - burn_in, len(problem.values) + 1) < problem.dates
    # No time passes in the burn-in, so it leaves the variances as they start.
    years = (
        None if isinstance(errors.volatility, Constant) else jnp.pad(problem.steps[problem.step_index], (burn_in, 1))
    )
    spans = None if spans is None else jnp.pad(spans, (burn_in, 1), constant_values=1.0)
    observed = Observed(values, moving, problem.memory, burn_in, years, spans, replaced)
    return _Posed(space, observed, measurement, exact, whole)


def _run(model: Model, errors: Errors, problem: Problem) -> Run:
    space, observed, measurement, exact, whole = _posed(model, errors, problem)
    width, slots = measurement.width(len(model.factor_names())), measurement.slots
    floored = np.isin(np.arange(len(space.initial[0])), space.floored)
    filtered, joint = space.filter(observed, _method(model, problem, measurement))
    if (variances := joint.variances) is not None:
        joint = joint._replace(
            variances=variances._replace(errors=jax.tree.map(lambda g: g[:, slots], variances.errors))
        )
    filtered = filtered._replace(
        logliks=filtered.logliks + exact.logliks if exact else filtered.logliks,
        innovations=filtered.innovations[:, slots],
        innovation_variances=filtered.innovation_variances[:, slots],
        whitened=filtered.whitened[:, np.concatenate([slots, np.arange(width, filtered.whitened.shape[1])])],
    )
    states = whole(problem.known, filtered.means)
    own = None if problem.dates is None else (np.arange(len(states)) < problem.dates)[:, None]
    at_floor = jnp.any(floored & (filtered.means <= _AT_FLOOR * filtered.means.mean(axis=0, where=own)), where=own)
    return Run(filtered, joint, states, measurement.along(states), at_floor)


def frontier_for(problem: Problem) -> Frontier:
    """For `linear_loglik`. The gaps must be plain."""
    remembered = np.isfinite(problem.values) & (problem.memory is not None)
    return frontier_of(np.pad(remembered, ((_BURN_IN * (problem.initial == "default"), 0), (0, 0))))


def linear_loglik(model: Model, errors: Errors, problem: Problem, frontier: Frontier) -> Float[Array, ""]:
    """The filter's log-likelihood without the filter, where `filtering.elimination` applies."""
    posed = _posed(model, errors, problem)
    return eliminated_loglik(posed.space, posed.observed, frontier)
