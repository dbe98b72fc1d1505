"""Sensitivity studies: derivatives, sweeps over a grid, and profile likelihoods."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array

from termjax.analysis.distributions import require_unextended
from termjax.analysis.history import Instruments, chosen_instruments
from termjax.analysis.tables import labelled
from termjax.data.panel import Date
from termjax.errors import InputError, listing, require_known, unknown, warn
from termjax.estimation.estimate import searched
from termjax.estimation.likelihood import Evaluation
from termjax.estimation.objective import Objective, anonymous, revisited
from termjax.estimation.padding import pad
from termjax.estimation.parameter_space import locate
from termjax.estimation.problem import State, checked_state
from termjax.estimation.record import Estimate, all_entries, ties_of
from termjax.estimation.reported import standard_errors
from termjax.estimation.search.policy import PLAIN, Evaluate, Steps
from termjax.estimation.search.remedies import Reached
from termjax.estimation.search.threads import in_threads
from termjax.estimation.status import is_converged
from termjax.instruments import as_instruments
from termjax.instruments.inputs import by_date
from termjax.instruments.schedules import as_days
from termjax.modelling import Model
from termjax.modelling.entries import flat, require_values, warn_if_outside, with_flat
from termjax.modelling.model import with_inputs

Outputs = Instruments | Callable[[Model, Array], object]
_AT_ONCE = 32  # points of a sweep, since one first-passage quote takes megabytes
_MOST_POINTS = 10_000_000
_PROFILE = np.linspace(-3.0, 3.0, 13)  # standard errors


class _Study(NamedTuple):
    """`function` takes one vector, the parameters and then the state, and `point` is where the study is centred."""

    labels: list[str]
    function: Callable[[Array], Array]
    point: np.ndarray
    inputs: pd.MultiIndex
    model: Model


def _study(source: Estimate | Model, of: Outputs, state: State | None, date: Date | None) -> _Study:
    fit = source if isinstance(source, Estimate) else None
    model, inputs = source.model if isinstance(source, Estimate) else source, {}
    require_values(model)
    days = None if date is None else pd.DatetimeIndex([date])
    if fit is not None:
        days = fit.panel.dates[-1:] if days is None else days
        row = np.searchsorted(as_days(fit.panel.dates), as_days(days)[0], "right") - 1
        if row < 0:
            raise InputError(f"The fit starts on {fit.panel.dates[0]:%Y-%m-%d}, after {date}. Choose a later date.")
        state = fit.state_values[row] if state is None else state
        inputs = fit.panel._inputs_on([row])
        if "lower_bound" in inputs:  # as a parameter, so that a study can move it
            model = with_inputs(model, {"lower_bound": inputs.pop("lower_bound")[0]})
    factors = np.asarray(checked_state(model, model.typical_state() if state is None else state))
    names = model.entry_names()
    if factors.ndim != 1:
        raise InputError("Give one state. To vary it, name its factors in a sweep.")
    if callable(of):
        labels, outputs = labelled(of, model, factors)
    else:
        chosen = as_instruments(of) if fit is None else chosen_instruments(fit, of)
        labels, dated = [one.name for one in chosen], by_date(chosen, days, **inputs)

        def outputs(model: Model, state: Array) -> Array:  # type: ignore[misc]
            return model.measurement(chosen, dated).along(state[None])[0]

    varied = [("parameter", name) for name in names] + [("state", name) for name in model.factor_names()]
    count, point = len(names), np.concatenate([flat(model), factors])
    index = pd.MultiIndex.from_tuples(varied, names=["input", "name"])
    return _Study(labels, lambda at: outputs(with_flat(model, at[:count]), at[count:]), point, index, model)


def sensitivities(
    source: Estimate | Model, of: Outputs, state: State | None = None, *, date: Date | None = None
) -> pd.DataFrame:
    """The derivatives of quotes, or of any function, with respect to the parameters and the factors, by autodiff.

    Args:
        source: a model, or a fit.
        of: instruments, or `function(model, state)` giving a number, an array or a dict, written with `jax.numpy`.
        state: the factors. By default a fit's filtered ones on `date`, or a model's typical state, usually its long-run
            mean.
        date: the pricing date, by default a fit's last.

    Returns:
        A table with a column an output, and a row an input under `.loc["parameter"]` and `.loc["state"]`. Quotes are in
        decimals.

    Raises:
        InputError: when a parameter has no value, `state` is not one state of the model, `date` is before the fit's
            first, JAX cannot trace the function, or an output is not finite.
    """
    study = _study(source, of, state, date)
    jacobian, values = jax.jit(jax.jacfwd(lambda point: (study.function(point),) * 2, has_aux=True))(study.point)
    if broken := [label for label, ok in zip(study.labels, np.isfinite(values), strict=True) if not ok]:
        raise InputError(f"There is no finite value of {listing(broken)} at these parameters and this state.")
    return pd.DataFrame(np.array(jacobian).T, study.inputs, study.labels)


def _numbers(name: str, values: object) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (OverflowError, TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
        raise InputError(f"{name} takes a list of finite numbers, not {values!r}.")
    return array


def _ends(axes: list[np.ndarray]) -> np.ndarray:
    """The grid's first point, with each name in turn at its least and at its greatest value."""
    first, own = np.array([axis[0] for axis in axes]), np.eye(len(axes), dtype=bool)
    return np.concatenate([np.where(own, [end(axis) for axis in axes], first) for end in (np.min, np.max)])


def sweep(
    source: Estimate | Model,
    of: Outputs,
    grid: Mapping[str, object],
    state: State | None = None,
    *,
    date: Date | None = None,
) -> pd.DataFrame:
    """Quotes, or any function, at every combination of a grid of parameters and factors, by `vmap`.

    Args:
        source: a model, or a fit.
        of: instruments, or `function(model, state)`, as in `sensitivities`.
        grid: lists of values by a parameter's path or a factor's name. Write `state.NAME` for a factor that shares its
            name with a parameter.
        state: the factors that the grid leaves alone, with the default of `sensitivities`.
        date: the pricing date, by default a fit's last.

    Returns:
        A table with a row a combination, an index level for each name in the grid, and a column an output. Quotes are
        in decimals, and NaN where there is none.

    Raises:
        InputError: when the grid is empty, has an unknown name, a value that is not finite or more than ten million
            points; or `sensitivities` would refuse the source, the function, the state or the date.
    """
    study = _study(source, of, state, date)
    places: dict[str, int] = {}
    for position, (kind, name) in enumerate(study.inputs):
        places.setdefault(name, position)
        places[f"state.{name}" if kind == "state" else name] = position
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(f"The grid gives lists of values by name, as in {{{next(iter(places))!r}: [0.1, 0.2]}}.")
    for name in grid:
        require_known("parameter or factor", name, places)
    axes = [_numbers(name, values) for name, values in grid.items()]
    if np.prod([float(len(axis)) for axis in axes]) > _MOST_POINTS:
        raise InputError(f"The grid has more than {_MOST_POINTS:,} points. Use fewer values, or fewer names.")
    index, varied = pd.MultiIndex.from_product(axes, names=list(grid)), np.array([places[name] for name in grid])
    at_once = jax.jit(jax.vmap(lambda values: study.function(jnp.asarray(study.point).at[varied].set(values))))
    corners = np.tile(study.point, (len(ends := _ends(axes)), 1))
    corners[:, varied] = ends
    warn_if_outside(study.model, corners[:, : len(study.model.entry_names())])
    size = min(len(index), _AT_ONCE)
    points = np.pad(index.to_frame().to_numpy(), ((0, -len(index) % size), (0, 0)), mode="edge")
    found = np.concatenate([at_once(block) for block in points.reshape(-1, size, len(axes))])[: len(index)]
    return pd.DataFrame(found, index if len(axes) > 1 else index.get_level_values(0), study.labels)


def _profile_values(fit: Estimate, objective: Objective, name: str, values: Iterable[float] | None) -> np.ndarray:
    _, *sides = locate(anonymous(objective.space, objective.problem)[0], objective.space.values)
    lower, upper = (np.asarray(side)[objective.names.index(name)] for side in sides)
    if values is not None:
        grid = np.unique(_numbers("values", values))
        if grid[0] < lower or grid[-1] > upper:
            raise InputError(f"The values of {name} must lie between {lower:g} and {upper:g}.")
        return grid
    grid = all_entries(fit)[name] + _PROFILE * standard_errors(fit)[name]
    if not np.isfinite(grid).all():
        raise InputError(f"{name} has no standard error to scale a grid by. Pass its values.")
    return grid[(grid > lower) & (grid < upper)]


def _refitted(objective: Objective) -> Steps[tuple[Reached, Evaluation]]:
    best = (yield from searched(objective, PLAIN)).best
    return best, (yield [Evaluate(best.x)])[0]


def profile(fit: Estimate, name: str, values: Iterable[float] | None, report: Callable[[str], None]) -> pd.DataFrame:
    """See `Fit.profile`."""
    require_unextended(fit)
    if name not in (own := all_entries(fit)):
        raise unknown("parameter", name, own)
    if leader := ties_of(fit).get(name):
        raise InputError(f"{name} is tied to {leader}. Profile that instead.")
    options = dataclasses.replace(fit.options, fix=fit.options.fix | {name: own[name]})
    objective = revisited(dataclasses.replace(fit, options=options))
    grid = _profile_values(fit, objective, name, values)
    rows: dict[float, dict[str, float]] = {}
    z_scores = np.array([(prior["estimate"] - prior["mean"]) / prior["deviation"] for prior in fit.priors.values()])
    peak = fit.loglik - np.sum(z_scores**2) / 2
    # Outward from the estimate on each side. Every search starts where its neighbour ended, in unconstrained units,
    # which keeps it inside bounds and on ridges that move with the held value.
    for side in (grid[grid < own[name]][::-1], grid[grid >= own[name]]):
        start = objective.starts[0]
        for value in side.tolist():
            report(f"{name} = {value:.4g}, {len(rows) + 1} of {len(grid)}")
            held = np.where(np.array(objective.names) == name, value, objective.space.values)
            moved = objective._replace(space=dataclasses.replace(objective.space, values=held), starts=start[None])
            best, seen = in_threads(_refitted(moved), pad(moved), PLAIN.rounds)
            converged = bool(is_converged(best.standing.status))
            found = zip(objective.free_names, seen.entries[list(objective.space.free)], strict=True)
            rows[value] = {"loglik": seen.logliks.sum(), "statistic": 2 * (peak + float(seen.value))}
            rows[value] |= {"converged": converged, **dict(found)}
            start = best.x if converged else start
    table = pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis(name)
    table.insert(
        2, "p_value", scipy.special.chdtrc(1, table.statistic.clip(lower=0)) if name in fit.free_names else np.nan
    )
    if not table.converged.all():
        warn(f"The profile did not converge at {name} = {listing(f'{v:.4g}' for v in table.index[~table.converged])}.")
    if name in fit.free_names and table.statistic.min() < -0.02:
        best = table.statistic.idxmin()
        warn(f"The likelihood is higher at {name} = {best:.4g} than at the estimates. Fit again, starting from there.")
    return table
