"""Physical expectations of a quote: at a horizon, or on average until then.

The state's mean and covariance at any horizon are exact. They give the expectation of an affine or a quadratic quote
exactly, and that is a `Loading` again, which is computed outside the filter's loop. Any other quote needs a rule for
its mean under a normal distribution: the curves' own, or the cubature here.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.moments import step_moments
from termjax.instruments import Instrument
from termjax.instruments.kinds import Expectation
from termjax.linalg import matmul, singular_root
from termjax.pricing.curves.base import Curves
from termjax.pricing.measurement import Loading, Mean, Measurement, Quote, as_loading, degree_of, of_functions

if TYPE_CHECKING:
    from termjax.pricing.market import Market

_NODES = 6  # in each piece of an integral over time
# The number of pieces, and the share of the horizon at which the first ends. Within the filter's loop they are few.
_FINE, _COARSE = (22, 1e-6), (6, 2e-3)
_ALONG = np.linspace(-6.5, 6.5, 64)  # standard deviations


def averaging(years: np.ndarray, fine: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Times, and weights [time, tenor] that average over each tenor. They crowd near zero, where fast factors act."""
    pieces, first = _FINE if fine else _COARSE
    edges = np.unique([0.0, *years, *np.geomspace(years.max() * first, years.max(), pieces)])
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    half = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + half * (1 + nodes)).ravel()
    return times, (half * weights).reshape(-1, 1) * (times[:, None] < years) / years


def _by_cubature(quote: Quote) -> Mean:
    """A dense rule along the direction in which the quote moves most, and so bends; a cubic one across it."""

    def expected(mean: Float[Array, "n"], covariance: Float[Array, "n n"]) -> Float[Array, ""]:
        n, root, density = len(mean), singular_root(covariance), np.exp(-(_ALONG**2) / 2)
        axes = np.sqrt(n) * np.concatenate([np.eye(n), -np.eye(n)])

        def at(points: Array) -> Array:
            return jax.vmap(quote)(mean + matmul(points, root.T))

        moves = jnp.subtract(*at(2 * axes).reshape(2, n))
        size = jnp.sum(moves**2)
        direction = moves / jnp.sqrt(jnp.where(size > 0, size, 1.0))
        points = axes + (_ALONG[:, None] - jnp.sum(axes * direction, axis=1))[..., None] * direction
        return jnp.sum(density * jnp.mean(at(points.reshape(-1, n)).reshape(-1, 2 * n), axis=1)) / density.sum()

    return expected


def expectations(curves: Curves, asked: Sequence[tuple[Quote, Mean | None, float, bool]]) -> list[Quote]:
    """For each quote, with any rule of its own for its mean, a horizon, and whether to average until then."""
    grids = [
        averaging(np.array([years]), fine=bool(degree_of(quote))) if averaged else (np.array([years]), np.ones((1, 1)))
        for quote, _, years, averaged in asked
    ]
    times = np.unique(np.concatenate([own for own, _ in grids]))
    moments = curves.once(("moments", times.tobytes()), lambda: step_moments(curves.physical, jnp.asarray(times)))

    def expectation(quote: Quote, rule: Mean | None, horizons: np.ndarray, weights: np.ndarray) -> Quote:
        later = jax.tree.map(lambda part: part[np.searchsorted(times, horizons)], moments)
        mean = rule or (quote.expected if isinstance(quote, Loading) else _by_cubature(quote))

        def expected(state: Array) -> Array:
            return jnp.sum(weights[:, 0] * jax.vmap(mean)(*later.given(state)))

        return as_loading(expected, moments.offset.shape[-1], degree) if (degree := degree_of(quote)) else expected

    return [expectation(quote, rule, *grid) for (quote, rule, _, _), grid in zip(asked, grids, strict=True)]


def measure_expectations(market: "Market", asked: Sequence[Expectation], _schedules: object) -> Measurement:
    # A survey is no price, so it stays the model's own. It is of an average over months, which blurs any meetings.
    market = market._with(market.curves.gliding())._shifted(None)
    curves = market.curves

    def with_rule(zero: Instrument) -> tuple[Quote, Mean | None]:
        if zero.day_count != 1:
            return market.quote(zero), None
        return market.quote(zero), curves.on_date(("expected", zero.years), lambda: curves.expected_yield(zero.years))

    zeros = {zero: with_rule(zero) for zero in dict.fromkeys(survey.zero for survey in asked)}
    rows = [(*zeros[zero], years, averaged) for zero, years, averaged in asked]
    return of_functions(expectations(curves, rows), curves.factors)
