"""The rates of overnight futures.

A future is marked to market each day, so its rate is the risk-neutral expectation of its settlement, with no
discounting. Its convexity is therefore the model's own. The days that remain accrue at the short rate, continuously.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from termjax.instruments.futures import COMPOUNDED, LONGEST, YEAR, Schedule
from termjax.instruments.kinds import Future
from termjax.pricing.measurement import Loading, Measurement, degree_of
from termjax.pricing.shift import SHORT_RATE

if TYPE_CHECKING:
    from termjax.pricing.market import Market

_LONGEST_MONTH = 31


def measure_futures(market: "Market", asked: Sequence[Future], schedule: Schedule) -> Measurement:
    """They are all of one kind and day count."""
    ((horizon, periods),), curves = schedule.items(), market.curves
    compounded, day_count = asked[0].kind == COMPOUNDED, asked[0].day_count
    starts, ends = periods.starts.ravel(), periods.ends.ravel()
    to_come = curves.accruals(starts, ends, horizon, LONGEST if compounded else _LONGEST_MONTH, compounded)
    if curves.shift is not None:
        before, after = (curves.shift.over(SHORT_RATE, days / YEAR)[0] for days in (starts, ends))
        to_come = Loading(to_come.constant + after - before, to_come.linear, to_come.quadratic)
    to_come = jax.tree.map(lambda part: part.reshape(*periods.starts.shape, *part.shape[1:]), to_come)
    is_priced = ~jnp.isnan(periods.accrued)
    so_far = jnp.where(is_priced, periods.accrued, 0.0) * (1.0 if compounded else day_count / YEAR)
    scale = YEAR / (periods.lengths * day_count)

    def quotes(state: Array, today: tuple[Loading, Array, Array, Array]) -> Array:
        to_come, so_far, scale, is_priced = today
        accrued = so_far + to_come(state)
        return jnp.where(is_priced, scale * (jnp.expm1(accrued) if compounded else accrued), jnp.nan)

    degree = None if compounded else degree_of(to_come)
    return Measurement(quotes, np.arange(len(asked)), (to_come, so_far, scale, is_priced), degree)
