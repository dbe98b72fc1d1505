"""From what the user asked for to a problem, a parameter space and starting points."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from termjax.data.panel import Panel
from termjax.errors import InputError, counted, listing
from termjax.estimation.parameter_space import NOISE_FLOOR, SLACK, Space, locate
from termjax.estimation.problem import Problem, require_panel, year_steps
from termjax.estimation.record import Estimate, Options, all_entries, noise_name, noises_apart, series_noises
from termjax.estimation.stages import staged
from termjax.instruments.schedules import as_days
from termjax.modelling import Model, Sample
from termjax.modelling.entries import as_declared, entries, expand, free_by_default, paths, require_model

_FEWEST_DATES = 10
_SCATTER = 0.7  # of further starts, in unconstrained units


class Setup(NamedTuple):
    """`names` are the paths of the space's entries. `starts` are unconstrained, and `bounded` counts their bounds."""

    panel: Panel
    options: Options
    given: Estimate | None
    sample: Sample
    problem: Problem
    space: Space
    names: list[str]
    starts: list[np.ndarray]
    bounded: np.ndarray
    notes: list[str]

    @property
    def free_names(self) -> list[str]:
        return [self.names[i] for i in self.space.free]


def _quoted(panel: Panel) -> tuple[Panel, list[str]]:
    quoted = np.isfinite(panel.values).any(axis=0)
    if not quoted.any():
        raise InputError("The panel has no quotes. Check the file, and any --from, --to and --instruments.")
    names = np.array(panel.names)
    notes = [] if quoted.all() else [f"Left out, with no quotes: {listing(names[~quoted])}."]
    return panel.select(instruments=names[quoted].tolist()) if notes else panel, notes


def _noise_starts(panel: Panel, of_series: list[str], start: Mapping[str, float]) -> dict[str, float]:
    """Generous by default, since a search that starts with too little noise chases single quotes."""
    spread = np.maximum(0.1 * np.nanstd(panel.values, axis=0), 1e-4)
    own = np.array([start.get(name, default) for name, default in zip(panel.names, spread, strict=True)])
    groups = np.array(of_series)
    shared = {name: float(np.sqrt(np.mean(own[groups == name] ** 2))) for name in dict.fromkeys(of_series)}
    return {name: max(value, NOISE_FLOOR) for name, value in shared.items()}


def _guesses(model: Model, sample: Sample) -> list[tuple[dict[str, float], dict[str, float]]]:
    """Each set of starting values by entry, with its noises by instrument, or else those of the first set."""
    found = [dict(guess) for guess in model.guess(sample)]
    noises = [guess.pop("noise", {}) for guess in found]
    values = [as_declared(model, "start") | expand(model.entry_names(), guess) for guess in found]
    return [(guess, dict(own or noises[0])) for guess, own in zip(values, noises, strict=True)]


def _located(space: Space, names: list[str], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unconstrained vector and its counts of bounds, for values that must be complete and inside them."""
    if missing := [name for name, value in zip(names, values, strict=True) if not np.isfinite(value)]:
        raise InputError(f"There is no starting value for {listing(missing)}. Give the model one.")
    u, lower, upper = (np.asarray(part) for part in locate(space, values))
    for i, (name, value) in enumerate(zip(names, values, strict=True)):
        slack = 1e-12 + (SLACK * abs(value) if i in space.free else 0.0)
        if value < lower[i] - slack or value > upper[i] + slack:
            raise InputError(f"{name} is {value:g}, but must lie between {lower[i]:g} and {upper[i]:g}.")
    if not np.isfinite(u).all():
        culprits = [names[i] for i, value in zip(space.free, u, strict=True) if not np.isfinite(value)]
        raise InputError(f"The search cannot start from these values of {listing(culprits)}. Is a volatility zero?")
    return u, (np.isfinite(lower).astype(int) + np.isfinite(upper))[list(space.free)]


def anonymous(space: Space, problem: Problem) -> tuple[Space, Problem]:
    """The same likelihood without the issuers' names, which are static, so that fits of other names share its code."""
    model, instruments = space.model.anonymous(problem.instruments)
    return dataclasses.replace(space, model=model), dataclasses.replace(problem, instruments=instruments)


def _require_enough(panel: Panel, parameters: int) -> None:
    seen = np.isfinite(panel.values)
    dates, quotes = seen.any(axis=1).sum(), seen.sum()
    if not parameters:
        raise InputError("Every parameter and noise is held, so there is nothing to estimate. Use loglik, or free one.")
    if dates < _FEWEST_DATES or quotes <= parameters:
        raise InputError(
            f"Too little data: {quotes} quotes on {counted(dates, 'date')}, for {parameters} parameters. A "
            f"fit needs at least {_FEWEST_DATES} dates, and more quotes than parameters. Use a longer period."
        )


def prepare(
    model: Model,
    panel: Panel,
    options: Options,
    given: Estimate | None = None,
    start: Mapping[str, float] | None = None,
) -> Setup:
    """`start` holds values for parameters that the model lacks, by path, and for noises, by instrument."""
    require_model(model)
    require_panel(panel)
    start = start or {}
    panel, notes = _quoted(panel)
    model = model.for_instruments(panel.instruments, given.model if isinstance(given, Estimate) else None)
    stage = staged(model, panel, given)
    panel, emptied = _quoted(stage.panel)
    options = dataclasses.replace(options, noise=options.noise or model.default_noise)
    problem = stage._replace(panel=panel).problem(model, options)
    times = np.cumsum([0.0, *year_steps(panel.dates, options.dt)])
    known = {model.factor_names()[i]: np.asarray(stage.known)[:, k] for k, i in enumerate(stage.known_factors)}
    sample = Sample(panel.instruments, panel.values, times, as_days(panel.dates), known)

    of_series = [noise_name(instrument, str(options.noise)) for instrument in panel.instruments]
    noises = dict.fromkeys(of_series, 0.0)
    names = [*model.entry_names(), *noises]
    fixed = expand(names, options.fix, noises_apart(panel.instruments, str(options.noise)))
    freed = paths(names, options.free)
    if clash := [name for name in dict.fromkeys([*fixed, *freed]) if name in stage.held]:
        raise InputError(f"The earlier stage holds {listing(clash)}. Fix or free it in that stage's fit.")
    held = fixed | stage.held
    default = [*free_by_default(model), *[True] * len(noises)]
    free = tuple(i for i, name in enumerate(names) if (default[i] or name in freed) and name not in held)
    _require_enough(panel, len(free))

    # A free parameter that is merely at its default, such as a price of risk of zero, gives way to `start`.
    usual = as_declared(model, "default")
    replaced = {names[i] for i in free if names[i] in start}
    stated = {k: v for k, v in entries(model).items() if not np.isnan(v) and not (k in replaced and v == usual.get(k))}
    chosen = [
        guess | dict(start) | stated | _noise_starts(panel, of_series, guessed | dict(start)) | held
        for guess, guessed in _guesses(model, sample)
    ]
    candidates = list(dict.fromkeys(tuple(values.get(name, np.nan) for name in names) for values in chosen))
    space = Space(model, np.array(candidates[0]), free, tuple(list(noises).index(name) for name in of_series))
    shared = anonymous(space, problem)[0]
    located = [_located(shared, names, np.array(candidate)) for candidate in candidates]
    starts = [u for u, _ in located]
    scatter = np.random.default_rng(options.seed).normal(0, _SCATTER, (options.starts - 1, len(free)))
    # An unbounded parameter's scale is its whole plausible range, so it is moved less.
    scatter *= np.where(located[0][1] > 0, 1.0, 0.1)
    starts += [starts[k % len(located)] + move for k, move in enumerate(scatter)]
    notes += stage.notes + emptied
    return Setup(panel, options, given, sample, problem, space, names, starts, located[0][1], notes)


def starting_values(estimate: Estimate) -> dict[str, float]:
    """A fit as the `start` of another."""
    return all_entries(estimate) | series_noises(estimate)


def setup_of(estimate: Estimate) -> Setup:
    """The setup that an estimate solves. Its one start is the estimate itself."""
    options = dataclasses.replace(estimate.options, starts=1)
    return prepare(estimate.model, estimate.panel, options, estimate.given, starting_values(estimate))
