"""The one way into a fit: from what the user asked for to a problem, a parameter space and starting points."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from termjax.data.panel import Panel, market_columns
from termjax.errors import InputError, counted, listing
from termjax.estimation.discounting import Curve, as_of, discounted, require_curve
from termjax.estimation.error_options import NOISE_FLOOR, BySeries, checked_values
from termjax.estimation.options import Options
from termjax.estimation.parameter_space import Space
from termjax.estimation.problem import ITERATED_FIRST, NOT_PURE, Problem, require_panel
from termjax.estimation.record import Estimate, Found, all_entries, require_given, series_noises
from termjax.estimation.roles import Roles, require_estimated, roles_of
from termjax.estimation.stages import staged
from termjax.estimation.starts import guessed, has_data, sample_of, starts_of, stated_values
from termjax.estimation.status import FEWEST_DATES
from termjax.flags import worded
from termjax.instruments import Bond, Instrument
from termjax.instruments.bond_curves import is_riskless_bond
from termjax.instruments.inputs import INPUTS
from termjax.modelling import Model, Sample
from termjax.modelling.capabilities import ANCHOR, LONG_RUN_HAZARD, Meets, WithPriors
from termjax.modelling.entries import as_vector, entries, require_model, under, with_flat
from termjax.modelling.model import replaced_parameters, solved_by
from termjax.tracing import detached, is_plain, namespace

_MONTHS_APART = 45  # days

Purpose = Literal["search", "evaluate", "revisit", "pure"]


class Objective(NamedTuple):
    """What `fit`, `estimate` and `Likelihood` maximise.

    Attributes:
        model: with the structure that the panel and any earlier stage give it.
        panel: the quotes that are used.
        kept: which dates an earlier stage covers. If JAX is tracing that, the panel has the others too.
        days: those of the problem's rows.
        names: the paths of the space's entries.
        starts, bounded: unconstrained starting points, and each entry's count of bounds.
    """

    model: Model
    panel: Panel
    kept: Array
    days: Array
    options: Options
    given: Estimate | Found | None
    problem: Problem
    space: Space
    names: list[str]
    starts: Float[Array, "starts free"]
    bounded: Array
    notes: list[str]
    prior_names: list[str]

    @property
    def free_names(self) -> list[str]:
        return [self.names[i] for i in self.space.free]

    @property
    def sample(self) -> Sample:
        return sample_of(self.model, self.problem, self.days, self.options.dt)


def _quoted(panel: Panel) -> tuple[Panel, list[str]]:
    quoted = np.isfinite(panel.values).any(axis=0)
    if not quoted.any():
        raise InputError("The panel has no quotes. Check the file, and any `--from`, `--to` and `--instruments`.")
    names = np.array(panel.names)
    notes = [] if quoted.all() else [f"Left out, with no quotes: {listing(names[~quoted])}."]
    return panel.select(instruments=names[quoted].tolist()) if notes else panel, notes


def anonymous(space: Space, problem: Problem) -> tuple[Space, Problem]:
    """The same likelihood without the issuers' names, which are static, so that fits of other names share its code."""
    model, instruments = space.model.anonymous(problem.instruments)
    return dataclasses.replace(space, model=model), dataclasses.replace(problem, instruments=instruments)


def _require_enough(panel: Panel, parameters: int) -> None:
    seen = np.isfinite(panel.values)
    dates, quotes = seen.any(axis=1).sum(), seen.sum()
    if dates < FEWEST_DATES or quotes <= parameters:
        raise InputError(
            f"Too little data: {counted(quotes, 'quote')} on {counted(dates, 'date')}, for "
            f"{counted(parameters, 'parameter')}. A fit needs at least {FEWEST_DATES} dates, and more quotes than "
            "parameters. Use a longer period."
        )


def is_still(values: Array, instruments: Sequence[Instrument]) -> Array:
    """Whether the market's series are quoted again and again, and none moves by as much as the least noise."""
    seen = (xp := namespace(values)).isfinite(values) & market_columns(instruments)
    spread = xp.where(seen, values, -np.inf).max(axis=0) - xp.where(seen, values, np.inf).min(axis=0)
    return (seen.sum(axis=0) > 1).any() & (spread < NOISE_FLOOR).all()


def _hold_inputs(model: Model, panel: Panel, roles: Roles) -> list[str]:
    """Hold each parameter that an input by date replaces, at the last date's value; and say so."""
    replaced, last, notes = replaced_parameters(model, panel._inputs), entries(as_of(model, panel)), []
    if isinstance(model, Meets) != ("meetings" in panel._inputs):
        without = "The panel has no meetings, so the rate glides and does not step. Give `--meetings FILE`."
        unused = f"The panel's meetings are not used, since the rate of {model.name} does not step after them."
        notes.append(worded(without) if isinstance(model, Meets) else unused)
    for name, series in panel._inputs.items():
        label, parameter = INPUTS[name].label, INPUTS[name].parameter
        if parameter and name not in replaced:
            notes.append(f"The panel's {label} by date is not used, since {model.name} has no parameter {parameter}.")
        elif parameter:
            if roles.names.index(parameter) in roles.free:
                raise InputError(f"The panel has a {label} by date, which replaces {parameter}. Do not free that too.")
            roles.held[parameter] = last[parameter]
            if is_plain(series) and series.ndim == 1:
                span = f"from {series.min():.2%} to {series.max():.2%}"
                notes.append(f"The {label} is the panel's, by date, {span}. {parameter} shows the last.")
    return notes


def with_opening(options: Options, model: Model, panel: Panel) -> Options:
    """Over a wide distribution, a bond's quote bends too much for one unscented update.

    The first date's may be wide, and so is each one's where the dates are months apart.
    """
    initial = model.default_initial if options.initial is None else options.initial
    is_wide = not (isinstance(initial, str) and initial == "default") and not model.iterates_first_date
    is_unscented = options.filter == "unscented" == model.filter_for("unscented")
    bends = any(series.is_price or isinstance(series, Bond) for series in panel.instruments)
    has_steps = any(map(is_riskless_bond, panel.instruments)) and is_plain(panel._days) and len(panel._days) > 1
    if is_unscented and has_steps and np.median(np.diff(panel._days)) > _MONTHS_APART:
        return dataclasses.replace(options, filter="iterated")
    return dataclasses.replace(options, filter=ITERATED_FIRST) if is_wide and is_unscented and bends else options


def _with_defaults(options: Options, model: Model) -> Options:
    usual = None if model.default_initial == "default" else model.default_initial
    initial = usual if options.initial is None else options.initial
    noise, solver = options.noise or model.default_noise, options.solver or model._solver
    priors, settled = model.default_priors() if isinstance(model, WithPriors) else {}, [*options.fix, *options.tie]
    taken = {name for path in [*settled, *options.prior] if isinstance(path, str) for name in under(path, priors)}
    taken |= {ANCHOR} if LONG_RUN_HAZARD in options.prior else set()
    prior = {path: own for path, own in priors.items() if path not in taken} | options.prior
    return dataclasses.replace(options, initial=initial, noise=noise, solver=solver, prior=prior)


def objective_of(
    model: Model,
    panel: Panel,
    options: Options,
    given: Estimate | Found | None = None,
    start: Mapping[str, float] | None = None,
    *,
    curve: Curve = None,
    noise: BySeries | None = None,
    purpose: Purpose = "search",
) -> Objective:
    """Check the request, and pose it.

    Args:
        start: values for parameters that the model lacks, by path, and for noises, by instrument.
        noise: the noises' starts. Their form then decides how the series share them.
        purpose: for "pure", JAX may be tracing anything, no series is left out, and data that are too few are left
            to the search's status. Only for a "search" must the quotes move. "revisit" allows priors on held entries.
    """
    is_pure = purpose == "pure"
    require_model(model)
    require_panel(panel, traced=is_pure)
    require_given(given)
    if not is_pure and not (options.is_plain and is_plain(model, curve, given)):
        raise InputError(NOT_PURE)
    model, panel, given, notes = discounted(model, panel, curve, given)
    if noise is not None:
        noise = values = checked_values("noise", noise, panel.names)
        options = dataclasses.replace(options, noise="each" if np.ndim(values) else "common")
    options = options if purpose == "revisit" else with_opening(options, model, panel)
    options, passed = _with_defaults(options, model), entries(detached(model))
    panel, empty = (panel, []) if is_pure else _quoted(panel.with_values(panel.values))  # in NumPy, if JAX made it
    model = model.for_instruments(panel.instruments, given.model if given else None)
    stage = staged(model, panel, given)
    panel, emptied = (stage.panel, []) if is_pure else _quoted(stage.panel)
    problem = stage._replace(panel=panel).problem(model, options)
    roles = roles_of(model, panel.instruments, options, stage.held)
    notes = [*empty, *stage.notes, *emptied, *_hold_inputs(model, panel, roles), *notes]
    if "flat_rate" not in roles.held:
        require_curve(model)
    if not is_pure:
        _require_enough(panel, len(roles.free))
    if purpose == "search" and is_still(problem.values, panel.instruments):
        raise InputError(
            "No quote ever moves, so the panel says nothing of how the factors do. Check the file and its units, and "
            "that one day's curve has not been copied down the rows."
        )
    if purpose != "revisit":
        require_estimated(roles, options)

    needed = [passed.get(name, np.nan) for name in model.entry_names() if name not in roles.held]
    stated, guesses = stated_values(model, roles, noise, not any(is_plain(v) and np.isnan(v) for v in needed))
    data = detached((problem, *stage.rows()))
    found = guessed(detached(model), roles, options.dt, start or {}, data if guesses else None)
    own = as_vector(stated.get(name, np.nan) for name in roles.names)
    xp = namespace(own, found)
    rows = roles.shell.tied(xp.where(xp.isnan(own) & ~np.isin(roles.names, list(roles.held)), found, own).T).T
    # The model's own leaves are not used, and a start is no cause of the estimates. So neither carries derivatives.
    shell = solved_by(with_flat(model, np.zeros(len(model.entry_names()))), options.solver)
    space = roles.space(shell, xp.where(np.isin(np.arange(len(own)), roles.free), detached(rows[0]), rows[0]))
    shared = detached(anonymous(space, problem)[0])
    starts, bounded = starts_of(shared, roles.names, detached(rows), options, has_data(data[0]))
    parts = roles.names, starts, bounded, notes, roles.prior_names
    return Objective(model, panel, stage.kept, data[1], options, given, problem, space, *parts)


def starting_values(estimate: Estimate) -> dict[str, float]:
    """A fit as the `start` of another."""
    return all_entries(estimate) | series_noises(estimate)


def revisited(estimate: Estimate) -> Objective:
    """The objective that an estimate maximises. Its one start is the estimate itself."""
    options, start = dataclasses.replace(estimate.options, starts=1), starting_values(estimate)
    return objective_of(estimate.model, estimate.panel, options, estimate.given, start, purpose="revisit")
