"""Panels of unequal length and instruments, padded into a few shapes so that they share compilations.

A gap adds nothing to the likelihood, so a panel is lengthened by empty dates and widened by empty series.
"""

import collections
import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from termjax.compiling import bucket
from termjax.data.panel import Panel
from termjax.estimation.error_options import error_names, error_places
from termjax.estimation.likelihood import Evaluation
from termjax.estimation.objective import Objective, anonymous
from termjax.estimation.options import Options
from termjax.estimation.parameter_space import Space
from termjax.estimation.problem import Problem, year_steps
from termjax.estimation.record import Estimate
from termjax.estimation.stages import distinct_steps, known_rows
from termjax.instruments import Instrument
from termjax.instruments.instrument import expires
from termjax.modelling import Model

# A fit takes about half a millisecond a date and a compilation about ten seconds.
_DATES_WORTH_A_COMPILATION = 20_000
_SPARE_NOISE = 1e-3


class Shape(NamedTuple):
    """The number of dates, the least number of distinct steps, and the series.

    `family` is a hash that tells apart shapes that are equal but compile differently.
    """

    dates: int
    steps: int
    instruments: tuple[Instrument, ...]
    family: int = 0


class Outline(NamedTuple):
    """A panel's own shape, and what others must have in common with it to share a larger one."""

    family: Hashable
    dates: int
    steps: int
    instruments: tuple[Instrument, ...]


def _plain(instruments: Sequence[Instrument]) -> bool:
    return all(type(one) is Instrument and one.traits.tenor for one in instruments)


def _curve(one: Instrument) -> tuple[str, str, int, float]:
    return one.issuer or "", one.kind, one.frequency or 0, one.day_count


def _are_alike(model: Model, instruments: tuple[Instrument, ...]) -> bool:
    """Whether they differ only in what reaches pricing by date, as bonds do."""
    return model.anonymous(instruments)[1] == model.anonymous(instruments[:1] * len(instruments))[1]


def outline(model: Model, panel: Panel, options: Options, given: Estimate | None) -> Outline:
    """What `objective_of` will make of the panel, found without its cost."""
    kept = np.ones(len(panel), bool) if given is None else known_rows(panel, given)[1] >= 0
    seen = np.isfinite(panel.values[kept]).any(axis=0)
    quoted = tuple(one for one, keep in zip(panel.instruments, seen, strict=True) if keep)
    model = model.for_instruments(quoted, given.model if given else None)
    shell, instruments = model.anonymous(quoted)
    series: Hashable = instruments
    if _plain(instruments):
        # Only shorter tenors of a panel's own curves are added to it: a longer one might have no finite price.
        series = frozenset({_curve(one): one.years for one in sorted(instruments, key=lambda one: one.years)}.items())
    elif _are_alike(model, quoted):  # copies may at most double their number
        series = instruments[0], bucket(len(instruments), 1, 1)
    elif any(map(expires, instruments)):  # their slots depend on the dates and the gaps
        series = instruments, hash((panel._days[kept].tobytes(), np.isfinite(panel.values[kept]).tobytes()))
    held = frozenset(options.fix), tuple(options.prior), tuple(options.tie), given and len(given.model.factor_names())
    family = jax.tree.structure(shell), held, tuple(panel._inputs), series, options.solver
    steps = distinct_steps(year_steps(panel.dates[kept], options.dt), options.dt)[0]
    return Outline(family, int(kept.sum()), len(steps), instruments)


def _lengths(dates: Sequence[int]) -> np.ndarray:
    """The lengths to pad to, ascending, that cost least in compilations and empty dates together."""
    sizes, counts = np.unique(dates, return_counts=True)
    below = np.concatenate([[0], np.cumsum(counts)])
    cost, first = np.zeros(len(sizes) + 1), np.zeros(len(sizes), int)
    for last, size in enumerate(sizes):
        choices = cost[: last + 1] + size * (below[last + 1] - below[: last + 1]) + _DATES_WORTH_A_COMPILATION
        first[last], cost[last + 1] = choices.argmin(), choices.min()
    chosen, last = [], len(sizes) - 1
    while last >= 0:
        chosen.append(sizes[last])
        last = first[last] - 1
    return np.array(chosen[::-1])


def _covering(outlines: Sequence[Outline]) -> Shape:
    instruments = max((one.instruments for one in outlines), key=len)
    if _plain(instruments) and any(one.instruments != instruments for one in outlines):
        union = {instrument for one in outlines for instrument in one.instruments}
        instruments = tuple(sorted(union, key=lambda one: (_curve(one), one.years, one.name)))
    dates, steps = max(one.dates for one in outlines), max(one.steps for one in outlines)
    if len(outlines) * (bucket(dates) - dates) < _DATES_WORTH_A_COMPILATION:
        dates = bucket(dates)
    return Shape(dates, steps, instruments, hash(outlines[0].family))


def shapes(outlines: Sequence[Outline]) -> list[Shape]:
    """The shape for each outline. A few panels that are alike already compile as they would alone."""
    families, groups = collections.defaultdict(list), collections.defaultdict(list)
    for one in outlines:
        families[one.family].append(one.dates)
    lengths = {family: _lengths(dates) for family, dates in families.items()}
    keys = [(one.family, np.searchsorted(lengths[one.family], one.dates)) for one in outlines]
    for key, one in zip(keys, outlines, strict=True):
        groups[key].append(one)
    covering = {key: _covering(group) for key, group in groups.items()}
    return [covering[key] for key in keys]


class Padded(NamedTuple):
    """A space and a problem in a shared shape, and the `places` of the panel's own parameters among the free ones."""

    space: Space
    problem: Problem
    places: np.ndarray


class Padding(NamedTuple):
    """The way to a shared shape and back: which of its dates, series and entries are the panel's own."""

    padded: Padded
    dates: int
    columns: np.ndarray
    entries: np.ndarray

    def spread(self, u: np.ndarray) -> np.ndarray:
        wide = np.zeros(len(self.padded.space.free))
        wide[self.padded.places] = u
        return wide

    def trimmed(self, wide: Evaluation) -> Evaluation:
        """The residuals are left as they are, since those of a gap are zero."""
        seen = jax.device_get(wide)
        return seen._replace(
            gradient=seen.gradient[self.padded.places],
            entries=seen.entries[self.entries],
            logliks=seen.logliks[: self.dates],
            states=seen.states[: self.dates],
            fitted=seen.fitted[: self.dates, self.columns],
            standardised=jax.tree.map(lambda part: part[: self.dates, self.columns], seen.standardised),
        )


def _padded_problem(problem: Problem, shape: Shape, columns: np.ndarray) -> Problem:
    values = np.full((len(problem.values), len(shape.instruments)), np.nan)
    values[:, columns] = problem.values
    problem = dataclasses.replace(problem, values=values, instruments=shape.instruments)
    return problem.lengthened(shape.dates, shape.steps)


def _padded_space(space: Space, options: Options, shape: Shape, columns: np.ndarray) -> tuple[Space, np.ndarray]:
    """The space with errors for each of the shape's series, and where the panel's own entries stand in it."""
    places, parameters = error_places(shape.instruments, options.of_errors), len(space.values) - space.errors
    entries = np.arange(len(space.values))
    for (_, own), (_, wide) in zip(space.error_places, places, strict=True):
        entries[parameters + np.array(own)] = parameters + np.array(wide)[columns]
    values = np.full(parameters + len(error_names(shape.instruments, options.of_errors)), _SPARE_NOISE)
    values[entries] = space.values
    # The noise of an empty series never moves, but calling it free makes this space the same as the others'.
    spare = np.setdiff1d(np.arange(len(values)), entries).tolist() if space.free[-1] >= parameters else []
    free = tuple(sorted(int(i) for i in (*entries[list(space.free)], *spare)))
    ties, priors = tuple((int(entries[a]), int(entries[b])) for a, b in space.ties), space.priors
    if priors is not None:
        targets = tuple(int(entries[one]) if isinstance(one, int) else one for one in priors.targets)
        priors = dataclasses.replace(priors, targets=targets)
    return Space(space.model, values, free, places, ties, priors), entries


def pad(objective: Objective, shape: Shape | None = None) -> Padding:
    """The objective in this shape, or in its own with a round number of dates."""
    space, problem = anonymous(objective.space, objective.problem)
    if shape and problem.slots is not None and _are_alike(objective.model, objective.panel.instruments):
        problem = dataclasses.replace(problem, dated=objective.panel._by_date(objective.panel.instruments), slots=None)
    shape = shape or Shape(bucket(len(problem.values)), 0, problem.instruments)
    columns, entries = np.arange(len(problem.instruments)), np.arange(len(space.values))
    if shape.instruments != problem.instruments:
        columns = np.array([shape.instruments.index(one) for one in problem.instruments])
        space, entries = _padded_space(space, objective.options, shape, columns)
        panel = objective.panel
        copies = panel.instruments[:1] * (len(shape.instruments) - len(columns))
        series = shape.instruments if _plain(shape.instruments) else panel.instruments + copies
        problem = dataclasses.replace(problem, dated=panel._by_date(series))
    places = np.searchsorted(space.free, entries[list(objective.space.free)])
    padded = Padded(space, _padded_problem(problem, shape, columns), places)
    return Padding(padded, len(problem.values), columns, entries)
