"""One issuer's paths among many, whose common factors all the issuers draw alike."""

import hashlib
from collections.abc import Iterator

import jax
import numpy as np

from termjax.analysis.origin import AsOf
from termjax.analysis.scenarios.clock import Clock
from termjax.analysis.scenarios.drawing import FACTORS, Drawing, block_size
from termjax.dynamics.batches import States, Step
from termjax.dynamics.law import Dynamics
from termjax.errors import InputError

_WIDEST = 14  # numbers on a step of an issuer's path, with the most factors that it can have


def _among(dynamics: Dynamics, places: slice) -> Dynamics:
    """Those of some independent factors, stacked as one group's."""
    parts = dynamics.speed[places, places], dynamics.drift[places], dynamics.volatility[places, places]
    roots = range(len(parts[1])) if dynamics.floored else None
    return jax.tree.map(lambda part: part[None], Dynamics(*parts, roots))


class IssuerDrawing(Drawing):
    """Its first factors are the common ones. They start at `common`, and take random numbers that no name changes."""

    def __init__(
        self, origin: AsOf, clock: Clock, measure: str, matched: bool, seed: int, name: str, common: np.ndarray
    ) -> None:
        super().__init__(origin, clock, measure, matched, seed, None)
        if self.moving is not None:
            raise InputError("Each issuer's moving volatility would move the common factors differently. Leave it out.")
        self.size, self.common = block_size(clock.steps, _WIDEST), common
        self.key = int.from_bytes(hashlib.sha256(name.encode(errors="backslashreplace")).digest()[:8])
        self.parts = [part for part in (slice(len(common)), slice(len(common), self.factors)) if part.stop]

    def random(self, block: int, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, block, stream, self.key])

    def _substeps(self, number: int) -> Iterator[tuple[States, np.ndarray]]:
        streams = [super().random(number, FACTORS), self.random(number, FACTORS)][-len(self.parts) :]
        steps = [Step(_among(self.dynamics, part), self.clock.dt / self.substeps) for part in self.parts]
        states = self._first(streams[-1], None)
        states[:, : len(self.common)] = self.common
        for _ in range(self.clock.steps * self.substeps):
            drawn = zip(steps, streams, self.parts, strict=True)
            halves = [np.split(step.drawn(random, states[None, :, part])[0], 2, axis=1) for step, random, part in drawn]
            later = np.hstack([half for both in zip(*halves, strict=True) for half in both])
            yield states, later
            states = later[:, : self.factors]
