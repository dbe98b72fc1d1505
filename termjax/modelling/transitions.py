"""The state's physical steps between dates, for a model whose rate steps after the meetings that lie between them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from termjax.dynamics.moments import Moments, step_moments
from termjax.dynamics.stepping import across_meetings, between_meetings
from termjax.instruments import meetings
from termjax.instruments.meetings import Passage
from termjax.modelling.capabilities import Meets
from termjax.modelling.model import Model


def is_stepped(model: Model, passage: object) -> bool:
    return passage is not None and isinstance(model, Meets)


def moments_along(
    model: Model, lengths: Float[Array, "lengths"], index: Int[Array, "steps"], passage: Passage | None
) -> Moments:
    """For each step, of `lengths[index]` years. One with a meeting counts its calendar days instead."""
    dynamics = model.physical()
    if passage is None or not isinstance(model, Meets):
        return jax.tree.map(lambda part: part[index], step_moments(dynamics, lengths))
    quiet = jax.tree.map(lambda part: part[index], step_moments(between_meetings(dynamics), lengths))
    stepping, (calendars, days) = model.stepping(), jax.lax.stop_gradient(passage)

    def days_since(calendar: Array) -> Array:
        return -meetings.decisions_in(calendar, meetings.latest_in(calendar, -stepping.lag)) - stepping.lag

    return across_meetings(dynamics, stepping, quiet, jnp.asarray(days), jax.vmap(days_since)(calendars))
