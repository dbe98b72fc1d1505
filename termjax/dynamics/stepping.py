"""A short rate that steps on known dates.

The rate is the first factor of Gaussian dynamics. It reverts to a target, which is affine in the other factors; it
drives none of them; and its shocks are its own. Without a calendar those dynamics serve as they are, and the rate
glides. With one, the rate does not revert at all between meetings, and goes to its target when a decision takes effect.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from termjax.dynamics.law import Dynamics, as_floats
from termjax.dynamics.moments import Moments, step_moments
from termjax.linalg import matmul

YEAR = 365.0  # days
_BASE = 48  # whole days are written as three digits, which reach 300 years


class Stepping(eqx.Module):
    """What a model adds to its dynamics.

    Attributes:
        lag: the calendar days from a decision to its effect.
        surprise: the standard deviation of the new rate about its target.
        spot_days: the weekdays from an overnight swap's trade to its start.
    """

    lag: Array = eqx.field(converter=lambda days: jnp.round(as_floats(days)))
    surprise: Array = eqx.field(converter=as_floats)
    spot_days: int = eqx.field(static=True, default=2)


def between_meetings(dynamics: Dynamics) -> Dynamics:
    """It serves a stack of dynamics too."""
    moves = np.arange(dynamics.size) > 0
    return eqx.tree_at(
        lambda parts: (parts.speed, parts.drift), dynamics, (dynamics.speed * moves[:, None], dynamics.drift * moves)
    )


def target_of(dynamics: Dynamics) -> tuple[Array, Array]:
    """Its constant, and its weights on the state. It is the level at which the rate would have no drift."""
    pull = dynamics.speed[..., 0, 0]
    return dynamics.drift[..., 0] / pull, -dynamics.speed[..., 0, :] * (np.arange(dynamics.size) > 0) / pull[..., None]


@jax.vmap
def _followed_by(first: Moments, second: Moments) -> Moments:
    offset = second.offset + jnp.sum(second.matrix * first.offset, axis=-1)
    covariance = matmul(matmul(second.matrix, first.covariance), second.matrix.T) + second.covariance
    return Moments(offset, matmul(second.matrix, first.matrix), covariance, None)


def in_days(dynamics: Dynamics, days: Int[Array | np.ndarray, "steps"], most: int = _BASE**3) -> Moments:
    """`step_moments` of Gaussian dynamics for many steps, each of fewer whole days than the `most`."""
    places = [place for place in _BASE ** np.arange(3) if place < most]
    table = step_moments(dynamics, jnp.asarray(np.outer(places, np.arange(_BASE)).ravel() / YEAR))
    moments = None
    for digit, place in enumerate(places):
        rows = digit * _BASE + days // place % _BASE
        piece = jax.tree.map(lambda part, rows=rows: part[rows], table)
        moments = piece if moments is None else _followed_by(moments, piece)
    assert moments is not None
    return moments


def across_meetings(
    dynamics: Dynamics, stepping: Stepping, quiet: Moments, days: Float[Array, "steps"], since: Float[Array, "steps"]
) -> Moments:
    """Steps of so many `days`, which end so many days `since` the last effect. `quiet` has them without any meeting.

    Only the last effect within a step counts, since it wipes out any earlier one.
    """
    met, count = since < days, len(days)
    pieces = jnp.where(met, jnp.stack([days - since, since]), 0).astype(int)
    both = in_days(between_meetings(dynamics), pieces.ravel())
    before, after = (jax.tree.map(lambda part, rows=rows: part[rows], both) for rows in np.s_[:count, count:])
    (constant, weights), first = target_of(dynamics), np.eye(dynamics.size)[0]
    matrix = np.diag(1 - first) + jnp.outer(first, weights)
    step = Moments(constant * first, matrix, stepping.surprise**2 * np.diag(first), None)
    steps = jax.tree.map(lambda part: jnp.broadcast_to(part, (count, *part.shape)), step)
    across = _followed_by(_followed_by(before, steps), after)
    return jax.tree.map(lambda one, other: jnp.where(met, one.T, other.T).T, across, quiet)
