"""Paths of the factors, with the integrals of the short rate and of each hazard."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from termjax.analysis.distributions import Normal, scattered, state_distribution
from termjax.analysis.later_variances import Tails, averages_on, has_moving_volatility, recursion_of_shocks
from termjax.analysis.origin import AsOf, Pricing, dynamics_of
from termjax.analysis.scenarios.clock import Clock, row_years
from termjax.analysis.scenarios.defaults import Defaults
from termjax.analysis.scenarios.floors import with_approximation
from termjax.analysis.scenarios.meetings import Effects
from termjax.analysis.scenarios.parameters import Uncertain
from termjax.compiling import jit, lengthened
from termjax.dynamics.batches import States, Step, antithetic, jumped, without_jumps
from termjax.dynamics.law import Dynamics
from termjax.dynamics.stepping import between_meetings
from termjax.errors import InputError, warn
from termjax.filtering.volatility import Averages
from termjax.linalg import singular_root
from termjax.modelling import Model
from termjax.modelling.structure import structure_of
from termjax.pricing.curves.floored import Floored
from termjax.pricing.shift import APPROXIMATION, SHORT_RATE, Shift, hazard_of

PHYSICAL, RISK_NEUTRAL = MEASURES = ("physical", "risk-neutral")
#: Each block has its own streams of random numbers, so that asking for one thing does not change another.
FACTORS, PARAMETERS, ERRORS, DEFAULTS = range(4)

_LARGEST_BLOCK, _GROUP = 1024, 16  # paths; a group shares its parameters
_NUMBERS_IN_A_BLOCK = 2**23
_SUBSTEPS_AT_ONCE = 32
_MOST_GROWTH = 10.0  # of a factor's mean
_WITH_ROOTS, _WITH_JUMPS = 1 / 12, 1 / 48  # the longest substeps, in years


class Block(NamedTuple):
    """Some paths, by [path, step, ...]. `integrals` are the short rate's and then each hazard's, from the origin."""

    number: int
    states: np.ndarray
    integrals: np.ndarray


@jit
def _accrued(
    pricing: Pricing, before: Float[Array, "cases n"], later: Float[Array, "cases joint"], years: Array
) -> Float[Array, "cases rates"]:
    size, accrued = before.shape[1], pricing.market().curves.accrued
    return jax.vmap(accrued, (0, 0, 0, None))(before, later[:, :size], later[:, size:] / years, years)


def block_size(steps: int, width: int) -> int:
    """The paths in a block, where each has so many numbers a step."""
    room = _NUMBERS_IN_A_BLOCK // ((steps + 1) * width)
    return int(np.clip(2 ** (room.bit_length() - 1), _GROUP, _LARGEST_BLOCK))


def student_scales(random: np.random.Generator, tails: Tails, shape: tuple[int, ...]) -> np.ndarray:
    """Variances that make normals Student's t with a variance of one. Paths are the last axis. A pair shares one."""
    if np.isinf(tails.freedom):
        return np.ones(shape)
    return np.repeat((tails.freedom - 2) / random.chisquare(tails.freedom, (*shape[:-1], shape[-1] // 2)), 2, axis=-1)


class MovingVolatility:
    """The recursion of `filtering.volatility`, from the origin's averages, with the tails of the fit's errors."""

    def __init__(self, origin: AsOf) -> None:
        self.recursion, order = recursion_of_shocks(origin.fit)
        self.order, self.tails = np.array(order), Tails.of(origin.fit)
        self.start = averages_on(origin.fit, np.array([origin.row]))[0]

    def drawn(
        self, random: np.random.Generator, step: Step, states: States, averages: Averages, years: float
    ) -> tuple[np.ndarray, Averages]:
        identity, back = np.eye(step.size), np.argsort(self.order)
        root = singular_root(step.covariance(states)[..., self.order[:, None], self.order])
        whitening = np.linalg.inv(root + identity * (root == 0))[..., back]
        multiple = singular_root(identity + self.recursion.excess(averages))
        scales = np.sqrt(student_scales(random, self.tails, states.shape[:2]))[..., None, None]
        later = step.drawn(random, states, scales * (root[..., back, :] @ multiple @ whitening))
        shocks = np.einsum("...ij,...j->...i", whitening, (later - step.mean(states))[..., : step.size])
        return later, self.recursion.after(averages, shocks[..., None] * shocks[..., None, :] - identity, years)


def _warn_if_explosive(dynamics: Dynamics, measure: str, years: float) -> None:
    speed = np.linalg.eigvals(dynamics.local_moments()[1] if dynamics.jumps else dynamics.speed).real.min()
    if -speed * years > np.log(_MOST_GROWTH):
        warn(
            f"A {measure} speed is {speed:.3g} a year, so a factor grows without limit, and after "
            f"{np.log(_MOST_GROWTH) / -speed:.0f} years some paths have rates beyond any that are plausible. Draw "
            "fewer years, or fit a model whose factors all revert."
        )


class Drawing:
    """All that decides the paths. A path depends on its number and the seed, and not on how many are drawn.

    Attributes:
        issuers: the keys of the hazards among a block's `integrals`.
        has_hidden_factors: whether prices rest on factors that the state lacks, as `Curves` describes.
        size: the paths in a block.
        intensity_ratio: of a hazard, to the intensity at which defaults are drawn.
    """

    intensity_ratio = 1.0

    def __init__(
        self, origin: AsOf, clock: Clock, measure: str, matched: bool, seed: int, uncertain: Uncertain | None
    ) -> None:
        self.origin, self.clock, self.measure, self.matched, self.seed = origin, clock, measure, matched, seed
        physical, priced = dynamics_of(origin.pricing.model)
        if measure == RISK_NEUTRAL and physical.volatility.any() and not priced.volatility.any():
            raise InputError(
                f"{origin.fit.model.name} is not free of arbitrage: its prices take no account of its shocks. So it "
                "has no risk-neutral paths. Use `--measure physical`, or fit afns or jsz."
            )
        self.dynamics, self.uncertain = physical if measure == PHYSICAL else priced, uncertain
        _warn_if_explosive(self.dynamics, measure, clock.times[-1])
        self.moving = MovingVolatility(origin) if measure == PHYSICAL and has_moving_volatility(origin.fit) else None
        self.factors, self.has_jumps = physical.size, self.dynamics.jumps is not None and self.moving is None
        self.effects = Effects.of(origin, clock.times[-1])
        family, longest, self.issuers = structure_of(origin.pricing.model).found_by(self._described)
        self.is_floored, self.has_hidden_factors = issubclass(family, Floored), priced.size > physical.size
        if self.is_floored and matched and measure == RISK_NEUTRAL:
            self.origin = with_approximation(origin, clock.times[-1])
        longest = min(longest, _WITH_JUMPS if self.has_jumps else _WITH_ROOTS if self.dynamics.floored else np.inf)
        substeps = math.ceil(clock.dt / longest - 0.1) if self.moving is None else round(clock.dt / row_years(origin))
        self.substeps = max(substeps, 1) * (1 + self.has_jumps)  # jumps come between two halves
        self.size = block_size(clock.steps, self.factors + 1 + len(self.issuers))

    @staticmethod
    def _described(model: Model) -> tuple[type, float, list[str]]:
        curves = model.to_market().curves
        issuers = [""] * curves.has_default_risk if curves.credit is None else sorted(curves.credit.hazards)
        return type(curves), curves.longest_step(), issuers

    @property
    def gives_survival(self) -> bool:
        return self.measure == RISK_NEUTRAL or not self.has_hidden_factors

    def random(self, block: int, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, block, stream])

    def hazard_in(self, block: Block, place: int) -> Float[np.ndarray, "paths steps"]:
        """The integral of the intensity of default, for the issuer at this place."""
        return block.integrals[..., 1 + place] / self.intensity_ratio

    def defaults(self, block: Block, place: int, scales: np.ndarray) -> Defaults:
        draws = self.random(block.number, DEFAULTS).standard_exponential((self.size, len(self.issuers)))
        return Defaults.of(self.hazard_in(block, place), scales, draws[: len(block.states), place])

    @functools.cached_property
    def _from_shift(self) -> Float[np.ndarray, "steps rates"]:
        shift, credit = self.origin.pricing.shift or Shift(), self.origin.credit
        names = ["" if credit is None else hazard_of(credit, issuer) for issuer in self.issuers]
        integrals = np.column_stack([shift.over(name, self.clock.times)[0] for name in (SHORT_RATE, *names)])
        integrals[:, 0] -= shift.over(APPROXIMATION, self.clock.times)[0]
        return integrals

    def _first(self, random: np.random.Generator, by_group: Normal | None) -> Float[np.ndarray, "paths n"]:
        """A match is to the filtered mean, so there every path starts from that."""
        origin, normals = self.origin, antithetic(random, 1, self.size, self.factors)[0]
        if self.matched:
            states = np.tile(origin.state, (self.size, 1))
        elif by_group is not None:
            states = scattered(by_group, normals.reshape(-1, _GROUP, self.factors)).reshape(normals.shape)
        else:
            covariance = state_distribution(origin.fit).covariances[[origin.row]]
            states = scattered(Normal(origin.state[None], covariance), normals)[0]
        states, roots = np.pad(states, ((0, 0), (0, self.dynamics.size - self.factors))), list(self.dynamics.floored)
        states[:, roots] = np.maximum(states[:, roots], 0.0)  # the filter's normal distribution spills below zero
        return states

    def _substeps(self, number: int) -> Iterator[tuple[States, np.ndarray]]:
        """The factors before each substep, and after it with their integrals over it."""
        random, years = self.random(number, FACTORS), self.clock.dt / self.substeps
        if self.uncertain is None:
            stacked, first = jax.tree.map(lambda part: part[None], self.dynamics), None
        else:
            stacked, first = self.uncertain.drawn(self.random(number, PARAMETERS), self.size // _GROUP)
        diffusion = between_meetings(stacked) if self.effects else without_jumps(stacked) if self.has_jumps else stacked
        step_of, size = functools.lru_cache(maxsize=None)(functools.partial(Step, diffusion)), stacked.size
        states = self._first(random, first).reshape(len(stacked.drift), -1, size)
        averages = None if self.moving is None else self.moving.start
        for count in range(self.clock.steps * self.substeps):
            before, integrals = states, np.zeros(states.shape)
            for length, is_effect in self.effects.pieces(count * years, years) if self.effects else [(years, False)]:
                if self.moving is not None and averages is not None:
                    later, averages = self.moving.drawn(random, step_of(length), states, averages, length)
                else:
                    later = step_of(length).drawn(random, states)
                states, integrals = later[..., :size], integrals + later[..., size:]
                states = self.effects.stepped(random, stacked, states) if self.effects and is_effect else states
            yield before.reshape(self.size, -1), np.concatenate([states, integrals], axis=-1).reshape(self.size, -1)
            if self.has_jumps and count % 2 == 0:
                states = jumped(random, stacked, states, 2 * years)

    def block(self, number: int) -> Block:
        states = np.empty((self.clock.steps + 1, self.size, self.factors))
        integrals = np.zeros((self.clock.steps + 1, self.size, 1 + len(self.issuers)))
        waiting, total = [], self.clock.steps * self.substeps
        for count, (before, later) in enumerate(self._substeps(number)):
            if count == 0:
                states[0] = before[:, : self.factors]
            states[count // self.substeps + 1] = later[:, : self.factors]
            waiting.append((before, later))
            if len(waiting) == _SUBSTEPS_AT_ONCE or count == total - 1:
                steps = np.arange(count + 1 - len(waiting), count + 1) // self.substeps + 1
                for step, accrued in zip(steps, self._accrued(waiting), strict=False):
                    integrals[step] += accrued
                waiting = []
        integrals = integrals.cumsum(axis=0) + self._from_shift[:, None]
        return Block(number, states.swapaxes(0, 1), integrals.swapaxes(0, 1))

    def _accrued(self, substeps: list[tuple[np.ndarray, np.ndarray]]) -> Float[np.ndarray, "substeps paths rates"]:
        before, later = (np.concatenate(part) for part in zip(*substeps, strict=True))
        if len(substeps) < _SUBSTEPS_AT_ONCE:
            before, later = lengthened((before, later), _SUBSTEPS_AT_ONCE * self.size)
        accrued = _accrued(self.origin.pricing.shifted(None), before, later, self.clock.dt / self.substeps)
        return np.asarray(accrued).reshape(_SUBSTEPS_AT_ONCE, self.size, -1)
