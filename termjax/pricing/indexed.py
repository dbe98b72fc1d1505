"""The zero yields of bonds that are indexed to the price level, and breakevens."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from termjax.instruments.kinds import Indexed
from termjax.pricing.measurement import Measurement, degree_of

if TYPE_CHECKING:
    from termjax.pricing.market import Market


def measure_indexed(market: "Market", asked: Sequence[Indexed], _schedules: object) -> Measurement:
    curves, terms = market.curves, market.indexation
    assert terms is not None
    years, slots = tuple(one.years for one in asked), np.arange(len(asked))
    breakevens = np.array([one.breakeven for one in asked])
    rate = terms.real_rate + terms.liquidity
    real = curves.on_date(("real", years), lambda: curves.zero_yields(years, rate, terms.dynamics))
    if not breakevens.any():
        return Measurement(lambda state, _: real(state), slots, degree=degree_of(real))
    nominal = curves.on_date(("nominal", years), lambda: curves.zero_yields(years, curves.short_rate, curves.dynamics))

    def quotes(state: Array, _: None) -> Array:
        yields = real(state)
        return jnp.where(breakevens, nominal(state) - yields, yields)

    return Measurement(quotes, slots, degree=degree_of(real))
