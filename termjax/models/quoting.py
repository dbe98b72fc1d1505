"""A model's quotes along a path of states, compiled once for all callers."""

import functools

import jax
import numpy as np
from jaxtyping import Array, Float

from termjax.models.base import Model
from termjax.pricing.instruments import Instrument
from termjax.pricing.quotes import ByDate


@functools.partial(jax.jit, static_argnames="instruments")
def quotes_along(
    model: Model, instruments: tuple[Instrument, ...], states: Float[Array | np.ndarray, "dates n"], dated: ByDate
) -> Float[Array, "dates instruments"]:
    return model.measurement(instruments, dated).along(states)
