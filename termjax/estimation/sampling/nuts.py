"""Chains of blackjax's No-U-Turn sampler, and their warm-up.

The metric is dense, and starts as the inverse curvature at the posterior's peak. The chains then pool what they see of
it at the end of each window. Every transition has a key of its own, so a run that is resumed, or is given more
draws, goes on just as one that never stopped.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.compiling.programs import Jitted
from termjax.estimation.sampling.density import Density
from termjax.estimation.sampling.record import Settings
from termjax.estimation.search.threads import on_this_device

MOST_DOUBLINGS = 8
_WINDOWS = (0.1, 0.3, 0.75)  # the shares of the warm-up after which the metric is estimated again
_FIRST_STEP = 0.3  # in standard deviations
_DRAWS_A_PARAMETER = 0.5  # that the last metric counts for in the next


class Trace(NamedTuple):
    """The state after each transition [chain, transition, ...], the warm-up's included. The first is the start.

    `tuning` is the state of the step size's adaptation, as `_tuning` makes it.
    """

    position: Float[Array, "*cases free"]
    density: Float[Array, "*cases"]
    gradient: Float[Array, "*cases free"]
    tuning: Float[Array, "*cases 5"]
    divergent: Array
    gradients: Array
    energy: Float[Array, "*cases"]

    def at(self, *index: int | slice | np.ndarray) -> "Trace":
        return Trace(*(part[index] for part in self))

    @property
    def length(self) -> int:
        """How many transitions each chain has made."""
        return self.density.shape[1] - 1

    @property
    def step_size(self) -> np.ndarray:
        return np.exp(self.tuning[..., 1])


def _tuning(step: float, chains: int) -> np.ndarray:
    """Of blackjax's dual averaging. It leans to twice this step, where Stan's ten would waste a short window."""
    return np.tile([np.log(step), np.log(step), 1.0, 0.0, np.log(2 * step)], (chains, 1))


def started(positions: np.ndarray, densities: np.ndarray, gradients: np.ndarray) -> Trace:
    none = np.zeros(len(positions))
    first = positions, densities, gradients, _tuning(_FIRST_STEP, len(none)), none > 0, none.astype(int), none
    return Trace(*(part[:, None] for part in first))


def _transition(density: Density, now: Trace, key: Array, metric: Array, target: Array) -> Trace:
    """The step size adapts to the `target` rate of acceptance, unless that is NaN."""
    import blackjax  # only to compile, which a later run is spared
    from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation

    adapting = ~jnp.isnan(target)
    state = blackjax.mcmc.hmc.HMCState(now.position, now.density, now.gradient)
    step = jnp.exp(jnp.where(adapting, now.tuning[0], now.tuning[1]))
    state, info = blackjax.nuts.build_kernel()(key, state, density, step, metric, MOST_DOUBLINGS)
    adapted = dual_averaging_adaptation(target)[1](DualAveragingAdaptationState(*now.tuning), info.acceptance_rate)
    tuning = jnp.where(adapting, jnp.stack(adapted), now.tuning)
    position, value, gradient = state
    return Trace(
        position, value, gradient, tuning, info.is_divergent, info.num_integration_steps.astype(int), info.energy
    )


@jit
def transitions(
    density: Density, seed: Array, chains: Array, number: Array, metric: Array, target: Array, now: Trace
) -> Trace:
    """The next state of each of these chains. Several go in step, under `vmap`."""

    def one(chain: Array, state: Trace) -> Trace:
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), chain), number)
        return _transition(density, state, key, metric, target)

    if len(chains) > 1:
        return jax.vmap(one)(chains, now)
    return jax.tree.map(lambda part: part[None], one(chains[0], now.at(0)))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def estimated_metric(last: np.ndarray, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The geometric mean of the draws' covariance and the inverse of their gradients', as in nutpie.

    For a normal posterior that is exact once there are more draws than parameters. Both are shrunk to the `last`.
    """
    root, (count, size) = np.linalg.cholesky(last), positions.shape
    weight = _DRAWS_A_PARAMETER * size

    def shrunk(draws: np.ndarray) -> np.ndarray:
        centred = draws - draws.mean(axis=0)
        return (centred.T @ centred + weight * np.eye(size)) / (count + weight)

    spread, steepness = shrunk(np.linalg.solve(root, positions.T).T), shrunk(gradients @ root)
    half, inverse_half = _power(steepness, 0.5), _power(steepness, -0.5)
    metric = root @ inverse_half @ _power(half @ spread @ half, 0.5) @ inverse_half @ root.T
    return (metric + metric.T) / 2


class Chains:
    """A run, which its `trace` and its first metric decide. `in_step` is for an accelerator."""

    def __init__(self, density: Density, settings: Settings, metric: np.ndarray, trace: Trace, in_step: bool) -> None:
        self.density, self.settings, self.first_metric, self.trace = density, settings, metric, trace
        self._groups = np.arange(settings.chains).reshape(1 if in_step else settings.chains, -1)
        self._window_ends = sorted({round(share * settings.warmup) for share in _WINDOWS} - {0})

    def _metric(self) -> np.ndarray:
        """After the windows that have ended. Each forgets its first fifth, in which the step size settles."""
        metric = self.first_metric
        for start, end in zip([0, *self._window_ends], self._window_ends, strict=False):
            if end <= self.trace.length:
                window = self.trace.at(slice(None), slice(1 + start + (end - start) // 5, 1 + end))
                positions, gradients = (part.reshape(-1, len(metric)) for part in (window.position, window.gradient))
                metric = estimated_metric(metric, positions, gradients)
        return metric

    def _now(self) -> Trace:
        """Where a window ends, the chains go on from their median step size."""
        now, done = self.trace.at(slice(None), -1), self.trace.length
        if done in (*self._window_ends, self.settings.warmup):
            return now._replace(tuning=_tuning(float(np.median(now.step_size)), self.settings.chains))
        return now

    def advance(self, most: int, threads: int, each_done: Callable[[Trace, bool], None]) -> None:
        """By up to so many transitions, within one window. `each_done` is told each, and whether it is to be kept."""
        settings, done, stopped = self.settings, self.trace.length, threading.Event()
        end = min([done + most, *(end for end in (*self._window_ends, settings.warmup) if end > done)])
        target = np.array(settings.target_accept if done < settings.warmup else np.nan)
        metric, now = self._metric(), self._now()
        like = self._groups[0], np.array(done), metric, target, now.at(self._groups[0])
        step = cast(Jitted, transitions).bound(self.density, np.array(settings.seed), like=like)

        def run(group: np.ndarray) -> Trace:
            states = [now.at(group)]
            while len(states) <= end - done and not stopped.is_set():
                later = step(group, np.array(done + len(states)), metric, target, states[-1])
                states.append(Trace(*map(np.asarray, later)))
                each_done(states[-1], done >= settings.warmup)
            return Trace(*(np.stack(part[1:], axis=1) for part in zip(*states, strict=True)))

        with ThreadPoolExecutor(min(threads, len(self._groups))) as pool:
            try:
                new = Trace(*map(np.concatenate, zip(*pool.map(on_this_device(run), self._groups), strict=True)))
            finally:
                stopped.set()  # Ctrl-C reaches this thread alone
        self.trace = Trace(*map(functools.partial(np.concatenate, axis=1), zip(self.trace, new, strict=True)))
