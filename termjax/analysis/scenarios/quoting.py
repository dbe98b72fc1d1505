"""Quotes along the paths, and the prices that their discount factors should average."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Float

from termjax.analysis.origin import AsOf, Pricing, on_its_date
from termjax.analysis.reach import warn_if_running
from termjax.analysis.scenarios.clock import Clock
from termjax.compiling import bucket, jit, lengthened
from termjax.instruments import Instrument
from termjax.instruments.flows import as_flows

_STEPS_AT_ONCE, _QUOTES_AT_ONCE, _STATES_AT_ONCE = 512, 2**22, 2**11


@jit(static="instruments")
def _along(
    pricing: Pricing,
    instruments: tuple[Instrument, ...],
    times: Float[Array, "steps"],
    schedules: tuple,
    states: Float[Array, "paths steps n"],
) -> Float[Array, "paths steps instruments"]:
    """Only the shift and the schedules differ by step, so each transform is still solved once."""
    at_once = min(2 ** (_STATES_AT_ONCE // len(times)).bit_length() // 2, len(states))

    def at_step(time: Array, today: tuple, states: Array) -> Array:
        schedules = jax.tree.map(lambda part: part[None], today)
        measurement = pricing.later(time).measurement(instruments, schedules).for_many()
        return jax.lax.map(lambda state: on_its_date(measurement, state), states, batch_size=at_once)

    return jax.vmap(at_step, (0, 0, 1), 1)(times, schedules, states)


class Quoting:
    """It works in slices of one shape, so that a quote does not depend on which other paths are priced with it."""

    def __init__(self, origin: AsOf, clock: Clock, instruments: list[Instrument], block: int) -> None:
        warn_if_running(instruments, clock.dates, fixings := origin.pricing.inputs.get("fixings"))
        self.instruments, schedules = as_flows(instruments, clock.dates, fixings)
        self.pricing, self.by_step = origin.pricing, (clock.times, schedules)
        self.steps = min(bucket(clock.steps + 1, 2), _STEPS_AT_ONCE)
        room = _QUOTES_AT_ONCE // ((clock.steps + 1) * len(instruments))
        self.paths = min(2 ** max(room.bit_length() - 1, 0), block)

    def slices(self, states: Float[np.ndarray, "paths steps n"]) -> Iterator[tuple[slice, np.ndarray]]:
        """Some of the paths at a time, with their quotes [path, step, instrument]."""
        for first in range(0, len(states), self.paths):
            paths = slice(first, min(first + self.paths, len(states)))
            padded, parts = lengthened(states[paths], self.paths), []
            for start in range(0, states.shape[1], self.steps):
                steps = np.arange(start, start + self.steps).clip(max=states.shape[1] - 1)
                times, schedules = jax.tree.map(lambda part, steps=steps: part[steps], self.by_step)
                parts.append(np.asarray(_along(self.pricing, self.instruments, times, schedules, padded[:, steps])))
            quotes = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
            yield paths, quotes[: paths.stop - first, : states.shape[1]]


@jit(static=("steps", "dt"))
def zero_prices(
    pricing: Pricing, states: Float[Array, "paths n"], steps: int, dt: float
) -> Float[Array, "paths steps"]:
    """Of the riskless zeros that mature at each step after the origin."""
    return jax.lax.map(pricing.market().discount(dt * np.arange(1, steps + 1)), states, batch_size=8)
