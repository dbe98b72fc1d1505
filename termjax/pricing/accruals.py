"""What the short rate accrues between two later days, for any model that the transform prices.

The days differ by date, and the transform's times are fixed when it is compiled. So it is solved at the nodes of
`bond_weights`, and interpolated to whole days.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from termjax.dynamics.law import Dynamics
from termjax.instruments.bond_weights import FRACTIONS, daily
from termjax.instruments.futures import LONGEST, SHORTEST, YEAR
from termjax.pricing.measurement import Loading, stack
from termjax.pricing.solver import Solver
from termjax.pricing.transform import transform

_SMALL = 0.01
_LENGTHS = np.linspace(SHORTEST, LONGEST, 4)  # days. A cubic through these serves every three-month period


def _by_day(at_nodes: Loading, days: int) -> Loading:
    """From [node, ...] over so many days, to [day, ...]."""
    return jax.tree.map(lambda part: jnp.tensordot(daily(days), part, 1), at_nodes)


def expected_accruals(
    dynamics: Dynamics, rate: Loading, solver: Solver | None, starts: Int[Array, "m"], ends: Int[Array, "m"], days: int
) -> Loading:
    """E ∫r. It is the slope of the transform's exponent in the scale of the rate, which two small scales give."""
    exponents = transform(dynamics, stack([rate * _SMALL, rate * -_SMALL]), FRACTIONS * days / YEAR, solver)[0]
    so_far = _by_day((exponents[0] - exponents[1]) * (0.5 / _SMALL), days)
    return so_far[ends] - so_far[starts]


def expected_growth(
    dynamics: Dynamics, rate: Loading, solver: Solver | None, starts: Int[Array, "m"], ends: Int[Array, "m"], days: int
) -> Loading:
    """log E exp ∫r, over periods that have begun or that last three months. The second take a nested transform."""
    times = np.append(FRACTIONS * LONGEST, _LENGTHS) / YEAR
    from_now = transform(dynamics, (rate * -1.0)[None], times, solver)[0][0]
    begun, whole = _by_day(from_now[: len(FRACTIONS)], LONGEST), from_now[len(FRACTIONS) :]
    later = transform(dynamics, whole * 0.0, FRACTIONS * days / YEAR, solver, terminal=whole)[0]
    later = _by_day(jax.tree.map(lambda part: part.swapaxes(0, 1), later), days)[starts]
    gaps, others = (ends - starts)[:, None, None] - _LENGTHS, ~np.eye(len(_LENGTHS), dtype=bool)
    weights = jnp.prod(jnp.where(others, gaps / np.where(others, _LENGTHS[:, None] - _LENGTHS, 1.0), 1.0), axis=-1)

    def chosen(of_begun: Array, of_later: Array) -> Array:
        return -jnp.where(starts == 0, of_begun.T, jnp.sum(of_later.T * weights.T, axis=-2)).T

    return jax.tree.map(chosen, begun[jnp.minimum(ends, LONGEST)], later)
