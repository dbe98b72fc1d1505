"""The transform that prices everything.

For a discount rate ρ, a terminal exponent u and a payoff g, all functions of the state,

    E[exp(−∫₀ᵗ ρ ds − u(xₜ))] = exp(−exponent(x₀)),    E[g(xₜ) exp(−∫₀ᵗ ρ ds − u(xₜ))] = payoff(x₀) exp(−exponent(x₀)).

Both come from Riccati equations (Duffie, Pan and Singleton 2000), which `riccati` integrates with diffrax. For a
Gaussian dynamics with affine loadings the equations are linear. Their solution is then the state's own exact moments,
which hold at speeds in the thousands, where a cascade of many factors lives and an explicit solver cannot follow. With
a `Solver`, all dynamics go to `adaptive` instead.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from termjax.dynamics.law import Dynamics
from termjax.dynamics.moments import step_moments
from termjax.errors import InputError
from termjax.pricing.measurement import Loading, alike
from termjax.pricing.solver import Solver

_FIRST_STEP = 1 / 64
_LONGEST_STEP = 1 / 4
_STEEP_START = _FIRST_STEP / 8.0 ** np.arange(1, 5)


class Grid(NamedTuple):
    """Where to solve. Without a `Solver`, its arrays may be traced.

    Attributes:
        nodes, places: the mesh for the Riccati equations, and where each of the `times` stands in it.
        horizons: for each curve, the time beyond which it is not needed, and need not exist.
    """

    times: np.ndarray
    nodes: np.ndarray
    places: np.ndarray
    horizons: np.ndarray


def _mesh(times: np.ndarray) -> np.ndarray:
    """Zero, every time asked for, and more between them: densely at first, where fast transients die out."""
    nodes = [0.0]
    for time in np.unique(times[times > 0]):
        while nodes[-1] < time:
            step = min(_LONGEST_STEP, max(_FIRST_STEP, nodes[-1] / 2))
            count = math.ceil((time - nodes[-1]) / step - 1e-9)
            nodes.append(time if count <= 1 else nodes[-1] + (time - nodes[-1]) / count)
    return np.array(nodes)


def grid_of(times: Sequence[float] | np.ndarray, horizons: Sequence[float], is_complex: bool = False) -> Grid:
    """A complex terminal value can be very large, and then falls as one over the time. So its mesh starts finer."""
    nodes = _mesh(years := np.asarray(times, dtype=float))
    if is_complex:
        nodes = np.union1d(nodes, _STEEP_START[years.max() > _STEEP_START])
    return Grid(years, nodes, np.searchsorted(nodes, years), np.asarray(horizons, dtype=float))


def transform(
    dynamics: Dynamics,
    discount: Loading,
    times: Sequence[float] | np.ndarray | Grid,
    solver: Solver | None = None,
    *,
    terminal: Loading | None = None,
    payoff: Loading | None = None,
) -> tuple[Loading, Loading | None]:
    """The exponent and the payoff, each shaped [curve, time], for loadings stacked as [curve].

    `times` are plain numbers, in any order, or a `Grid`. The result is NaN where the equations explode.
    """
    is_complex = terminal is not None and jnp.iscomplexobj(terminal.linear)
    grid = times if isinstance(times, Grid) else grid_of(times, [np.inf] * len(discount.constant), is_complex)
    zero = jax.tree.map(jnp.zeros_like, discount)
    loadings = alike([discount, zero if terminal is None else terminal, *([] if payoff is None else [payoff])])
    affine = loadings[0].quadratic is None
    if affine and dynamics.gaussian and solver is None:
        return from_moments(dynamics, grid.times, *loadings)
    if not affine and not dynamics.gaussian:
        raise InputError("Quadratic loadings need Gaussian dynamics, with no square-root factor and no jumps.")
    from termjax.pricing import adaptive, riccati  # diffrax is slow to import, and many models never need it

    if solver is None:
        return riccati.integrate(dynamics, grid.nodes, grid.places, grid.horizons, *loadings)
    return adaptive.integrate(solver, dynamics, grid.times, grid.horizons, *loadings)


def from_moments(
    dynamics: Dynamics, times: np.ndarray, discount: Loading, terminal: Loading, payoff: Loading | None = None
) -> tuple[Loading, Loading | None]:
    """Y = ∫ρ + u is normal, so the exponent is E Y − Var Y / 2, and the payoff is E g − Cov(g, Y)."""
    n, curves = dynamics.size, len(discount.constant)
    # Integrate each curve's rate or, if that is fewer, each factor: the cost then does not grow with the issuers.
    by_curve = curves <= n and not jnp.iscomplexobj(discount.linear)
    integrands, shares = (discount.linear, np.eye(curves)) if by_curve else (np.eye(n), discount.linear)
    moments = step_moments(dynamics.with_integrals(integrands), jnp.asarray(times))
    weights = jnp.concatenate([terminal.linear, shares], axis=1)
    covariance = jnp.sum(weights[:, None, None, :] * moments.covariance, axis=-1)  # of the joint state with Y

    def expected(rows: jax.Array, constant: jax.Array, tilt: float) -> Loading:
        offset = jnp.sum(rows[:, None, :] * (moments.offset - tilt * covariance), axis=-1)
        return Loading(constant + offset, jnp.sum(rows[:, None, :, None] * moments.matrix[:, :, :n], axis=2))

    exponent = expected(weights, terminal.constant[:, None] + discount.constant[:, None] * times, 0.5)
    if payoff is None:
        return exponent, None
    return exponent, expected(jnp.pad(payoff.linear, ((0, 0), (0, len(integrands)))), payoff.constant[:, None], 1.0)
