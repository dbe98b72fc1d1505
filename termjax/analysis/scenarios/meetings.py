"""The meetings on a set of scenarios' clock, and the steps that the rate takes after them."""

import math
from typing import NamedTuple

import numpy as np

from termjax.analysis.origin import AsOf
from termjax.dynamics.batches import States, antithetic
from termjax.dynamics.law import Dynamics
from termjax.dynamics.stepping import YEAR, target_of
from termjax.instruments import meetings
from termjax.modelling.capabilities import stepping_of
from termjax.modelling.transitions import is_stepped

_JUST = 1e-9  # years


class Effects(NamedTuple):
    """The years from the origin to each decision's effect, and the `surprise` of the model's `Stepping`."""

    times: np.ndarray
    surprise: float

    @classmethod
    def of(cls, origin: AsOf, years: float) -> "Effects | None":
        if not is_stepped(origin.pricing.model, origin.pricing.inputs.get("meetings")):
            return None
        stepping, (calendar,) = stepping_of(origin.pricing.model), origin.pricing.inputs["meetings"]
        lag, later = float(stepping.lag), np.arange(1, math.ceil(meetings.MOST_A_YEAR * years) + 3)
        days = meetings.decisions_in(calendar, meetings.latest_in(calendar, -lag) + later) + lag
        return cls(days / YEAR, float(stepping.surprise))

    def pieces(self, start: float, years: float) -> list[tuple[float, bool]]:
        """The lengths into which they cut a step, and whether each ends in one."""
        within = self.times[(self.times > start + _JUST) & (self.times <= start + years + _JUST)] - start
        lengths = np.diff(within, prepend=0.0, append=years).tolist()
        return [(length, place < len(within)) for place, length in enumerate(lengths) if length > _JUST]

    def stepped(self, random: np.random.Generator, stacked: Dynamics, states: States) -> States:
        constant, weights = target_of(stacked)
        targets = constant[:, None, None] + states @ weights[..., None]
        return np.concatenate([targets + self.surprise * antithetic(random, *targets.shape), states[..., 1:]], axis=-1)
