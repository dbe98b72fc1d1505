"""Which searches are run, and what is tried when one ends badly. `experiments.starts` measures what each adds.

A remedy plans a set of searches and takes in their results. It takes plain numbers or traced ones, so that every
driver runs the same objects. Gains are in log-likelihood, and places in unconstrained units.
"""

import abc
import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from termjax.estimation.parameter_space import Space, clearance, locate
from termjax.estimation.search.rounds import Standing
from termjax.estimation.status import Status, is_converged
from termjax.modelling import Model
from termjax.modelling.capabilities import Rotatable
from termjax.tracing import T, is_plain, namespace

TIE = 1e-3  # within which a converged search is preferred to a higher one that is not
SAME_PEAK = 0.01
_NEARLY_THERE = 0.1  # standard errors, within which a stalled start is not tried again
_RUN_OFF, _DRAWN_IN = 10.0, 3.0  # an entry beyond the first is also started from the second
_WORTH_LIFTING, _MOST_LIFTS = 1e-5, 5
_LIFTS = np.array([-7.0, -4.0])  # the logarithms of the distances from a bound that are tried, in scales

Hook = Callable[[Model], Sequence[Model]]


class Terrain(NamedTuple):
    """What remedies know of the parameters.

    Attributes:
        equivalents: from a hook and a point's entries to the points [model, free] of the models that the hook gives,
            with NaN for any that is not to be tried.
    """

    bounded: Array
    is_noise: np.ndarray
    has_priors: bool
    equivalents: Callable[[Hook, Array], Array]


def terrain_of(space: Space, bounded: Array) -> Terrain:
    def equivalents(hook: Hook, entries: Array) -> Array:
        own, points = space.model_at(entries), []
        with contextlib.suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # the hook needs plain numbers
            for values, allowed in [space.with_model(entries, model) for model in hook(own) if model is not own]:
                if not is_plain(allowed) or allowed:
                    points.append(either(allowed, locate(space, values)[0], np.nan))
        return namespace(points).array(points).reshape(-1, len(space.free))

    has_priors = space.priors is not None and not space.priors.are_anchors.all()
    return Terrain(bounded, space.is_noise, has_priors, equivalents)


class Reached(NamedTuple):
    """What is kept of a search that has stopped, or of a stack of them."""

    standing: Standing
    x: Array
    information: Array

    @classmethod
    def nowhere(cls, p: int) -> "Reached":
        infinite, none = np.array(np.inf), np.array(0)
        return cls(Standing(infinite, none, infinite, none, infinite, none), np.zeros(p), np.eye(p))

    @property
    def rank(self) -> Array:
        """The best has the lowest."""
        return self.standing.value - TIE * is_converged(self.standing.status)

    def row(self, k: Array | int | slice) -> "Reached":
        return jax.tree.map(lambda part: part[k], self)

    def having_spent(self, evaluations: Array) -> "Reached":
        return self._replace(standing=self.standing._replace(evaluations=evaluations))

    def after(self, earlier: "Reached") -> "Reached":
        return self.having_spent(self.standing.evaluations + earlier.standing.evaluations)


class Board(NamedTuple):
    """How the search stands.

    Attributes:
        starts: the last two are kept for remedies. A later row than the first that holds a NaN is not used.
        reached: from each start.
        lead: the starts' best value after their first legs.
        turns: how often the present remedy has run.
        reordered: whether the `best` came of putting the factors in another order.
    """

    starts: Float[Array, "starts p"]
    reached: Reached
    lead: Array
    best: Reached
    turns: Array
    reordered: Array

    @classmethod
    def opening(cls, starts: Float[Array, "own p"]) -> "Board":
        starts = namespace(starts).pad(starts, ((0, 2), (0, 0)), constant_values=np.nan)
        nowhere = Reached.nowhere(starts.shape[1])
        return cls(starts, stacked([nowhere] * len(starts)), np.array(np.inf), nowhere, np.array(0), np.False_)

    @property
    def usable(self) -> Array:
        return (np.arange(len(self.starts)) == 0) | namespace(self.starts).isfinite(self.starts).all(axis=1)

    def having(self, reached: Reached) -> "Board":
        return self._replace(reached=reached, best=reached.row(reached.rank.argmin()))

    def with_start(self, row: int, x: Array) -> "Board":
        return self._replace(starts=either(np.arange(-len(self.starts), 0) == row, x[None], self.starts))


class Plan(NamedTuple):
    """A search from each row of x that is `wanted`, which has `spent` so many evaluations already.

    Attributes:
        rival: the value that a search must have hope of reaching.
        first_leg: whether it stops, still running, when its first leg is over.
        resumed: whether it goes on from where the same row of the last plan stopped.
        relaxed: whether it leaves out the priors.
    """

    x: Float[Array, "searches p"]
    wanted: Array
    rival: Array = np.inf
    spent: Array = 0
    first_leg: Array = False
    resumed: Array = False
    relaxed: Array = False


class Seen(NamedTuple):
    """At each of a remedy's trial points; NaN at those that were not needed."""

    values: Float[Array, "points"]
    entries: Float[Array, "points entries"]


def stacked(rows: Sequence[T]) -> T:
    return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *rows)


def either(condition: Array, first: T, second: T) -> T:
    """A vector of conditions chooses along the first axis."""
    xp = namespace(condition, first, second)

    def chosen(one: Array, other: Array) -> Array:
        return xp.where(
            xp.reshape(condition, np.shape(condition) + (1,) * (np.ndim(one) - np.ndim(condition))), one, other
        )

    return jax.tree.map(chosen, first, second)


@dataclasses.dataclass(frozen=True)
class Remedy(abc.ABC):
    label = ""  # in the report of progress

    def trials(self, board: Board, terrain: Terrain) -> tuple[Array, Array]:
        """Points to evaluate before it plans, and which of them are needed."""
        return board.starts[:0], np.zeros(0, bool)

    def plan(self, board: Board, terrain: Terrain, seen: Seen) -> Plan:
        return Plan(board.starts[:0], np.zeros(0, bool))

    @abc.abstractmethod
    def after(self, board: Board, plan: Plan, reached: Reached) -> tuple[Board, Array]:
        """The board with the plan's results, and whether to plan again."""


@dataclasses.dataclass(frozen=True)
class FromStarts(Remedy):
    """With priors, each of these runs twice: first `relaxed`, without them."""

    relaxed: bool = dataclasses.field(default=False, kw_only=True)


def drawn_inward(x: Array) -> tuple[Array, Array]:
    far = abs(x) > _RUN_OFF
    return namespace(x).where(far, namespace(x).sign(x) * _DRAWN_IN, x), far.any()


class DrawingIn(FromStarts):
    """A start from an earlier fit may have run off along a ridge, where no search can steer. So another is added."""

    def after(self, board: Board, plan: Plan, reached: Reached) -> tuple[Board, Array]:
        inward, needed = drawn_inward(board.starts[0])
        return board.with_start(-1, either(needed, inward, np.nan)), False


class FirstLegs(FromStarts):
    """All starts go as far as most searches need before any is judged, so that timing decides nothing."""

    def plan(self, board: Board, terrain: Terrain, seen: Seen) -> Plan:
        return Plan(board.starts, board.usable, first_leg=True, relaxed=self.relaxed)

    def after(self, board: Board, plan: Plan, reached: Reached) -> tuple[Board, Array]:
        board = board.having(reached)
        return board._replace(lead=board.best.standing.value), False


class DroppingLaggards(FromStarts):
    """Each goes on for as long as it may yet catch the best of the first legs."""

    def plan(self, board: Board, terrain: Terrain, seen: Seen) -> Plan:
        return Plan(board.starts, board.usable, board.lead, resumed=True, relaxed=self.relaxed)

    def after(self, board: Board, plan: Plan, reached: Reached) -> tuple[Board, Array]:
        return board.having(reached), False


@dataclasses.dataclass(frozen=True)
class WiderNoise(FromStarts):
    """Where the model misses the quotes by many noises, a nonlinear filter is thrown about, and its gradient is of no
    use. So a start that stalls is tried again with more noise, which calms it.
    """

    factor: float

    def plan(self, board: Board, terrain: Terrain, seen: Seen) -> Plan:
        now = board.reached.standing
        stuck = ((now.status == Status.STALLED) | (now.status == Status.NOT_FINITE)) & ~(now.distance < _NEARLY_THERE)
        wider = board.starts + np.log(self.factor) * terrain.is_noise
        return Plan(wider, stuck & terrain.is_noise.any(), board.lead, now.evaluations, relaxed=self.relaxed)

    def after(self, board: Board, plan: Plan, reached: Reached) -> tuple[Board, Array]:
        better = either(reached.rank < board.reached.rank, reached, board.reached)
        return board.having(
            either(plan.wanted, better.having_spent(reached.standing.evaluations), board.reached)
        ), False


class PeakWithoutPriors(Remedy):
    """A prior bends the path of a search, which may then end on a far lower peak. So it also starts from there."""

    def after(self, board: Board, plan: Plan, reached: Reached) -> tuple[Board, Array]:
        return board.with_start(-2, drawn_inward(board.best.x)[0]), False


class Lifts(Remedy):
    """Against a bound the gradient rounds to zero. Search again if an entry does better a little way off it."""

    def trials(self, board: Board, terrain: Terrain) -> tuple[Array, Array]:
        xp, u = namespace(board, terrain.bounded), board.best.x
        deep = (clearance(u, terrain.bounded) < _LIFTS.min() - 1) & (board.turns < _MOST_LIFTS)
        lifted = xp.where(np.eye(len(u), dtype=bool)[:, None], -_LIFTS[:, None] * xp.sign(u), u)
        return lifted.reshape(-1, len(u)), xp.repeat(deep, len(_LIFTS))

    def plan(self, board: Board, terrain: Terrain, seen: Seen) -> Plan:
        gains = namespace(board, seen).nan_to_num(board.best.standing.value - seen.values, nan=-np.inf)
        return Plan(self.trials(board, terrain)[0][gains.argmax()][None], gains.max()[None] >= _WORTH_LIFTING)

    def after(self, board: Board, plan: Plan, reached: Reached) -> tuple[Board, Array]:
        return board._replace(best=either(plan.wanted[0], reached.row(0).after(board.best), board.best)), plan.wanted[0]


class FromEquivalents(Remedy):
    """Searches from models with the same prices as a converged search's, where no held value differs."""

    label = "from an equivalent model: "

    @abc.abstractmethod
    def others(self, model: Model) -> Sequence[Model]: ...

    def trials(self, board: Board, terrain: Terrain) -> tuple[Array, Array]:
        return board.best.x[None], is_converged(board.best.standing.status)[None]

    def plan(self, board: Board, terrain: Terrain, seen: Seen) -> Plan:
        if is_plain(seen) and np.isnan(seen.entries).all():
            return super().plan(board, terrain, seen)
        x = terrain.equivalents(self.others, seen.entries[0])
        wanted = namespace(x).isfinite(x).all(axis=1) & is_converged(board.best.standing.status)
        return Plan(x, wanted, board.best.standing.value)

    def with_best(self, board: Board, reached: Reached, margin: float) -> tuple[Board, Array]:
        """With the best of those that converged, if its value is within a `margin` of the last; and whether it is."""
        if not len(reached.x):
            return board, False
        values = namespace(reached).where(is_converged(reached.standing.status), reached.standing.value, np.inf)
        taken = values.min() < board.best.standing.value + margin
        return board._replace(best=either(taken, reached.row(values.argmin()).after(board.best), board.best)), taken


class Reordering(FromEquivalents):
    """From peak to peak among the orders of the factors."""

    def others(self, model: Model) -> Sequence[Model]:
        return model.reordered() if isinstance(model, Rotatable) else []

    def after(self, board: Board, plan: Plan, reached: Reached) -> tuple[Board, Array]:
        board, gained = self.with_best(board, reached, -SAME_PEAK)
        return board._replace(reordered=board.reordered | gained), gained


class NormalForm(FromEquivalents):
    def others(self, model: Model) -> Sequence[Model]:
        return [model.normalised()]

    def after(self, board: Board, plan: Plan, reached: Reached) -> tuple[Board, Array]:
        return self.with_best(board, reached, SAME_PEAK)[0], False


REMEDIES = (
    DrawingIn(),
    FirstLegs(),
    DroppingLaggards(),
    WiderNoise(10.0),
    WiderNoise(100.0),
    Lifts(),
    Reordering(),
    NormalForm(),
)
