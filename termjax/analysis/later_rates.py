"""The whole distribution of a later swap rate, under each measure, from its characteristic function.

The rate moves along its gradient at the later mean. Its shape is that of one linear function of the state, which serves
every date, so that the transform is solved once. The variance and the way from that function to the rate are each
date's own.
"""

import math
import numbers
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from termjax.analysis.history import estimated
from termjax.analysis.inference import Covariance
from termjax.analysis.tables import listed_names, tabled
from termjax.analysis.volatility import padded, swaptions_of, underlying
from termjax.compiling import jit, lengthened
from termjax.dynamics.law import Dynamics
from termjax.dynamics.moments import step_moments
from termjax.errors import InputError
from termjax.estimation.record import Estimate
from termjax.instruments import Instrument
from termjax.instruments.options import start_and_length
from termjax.modelling import Model
from termjax.pricing.measurement import Loading
from termjax.pricing.smiles import FINE, cosine
from termjax.pricing.solver import Solver
from termjax.pricing.time_values import LOG_PEAK
from termjax.pricing.transform import transform

MEASURES = ("risk_neutral", "physical")
_RAREST = 1e-3
_WIDEST, _HALVINGS = 12.0, 14  # standard deviations; and the halvings of that range, before Newton's steps


def _standard_quantiles(
    nodes: Float[Array, "nodes"], weights: Float[Array, "nodes"], exponents: Array, levels: Float[Array, "levels"]
) -> Float[Array, "levels"]:
    """Of a variable with no mean and a variance of one, whose characteristic function is exp(−exponents).

    Only its difference from the normal one is inverted (Gil-Pelaez 1951).
    """
    sizes, normal = jnp.exp(-exponents.real), jnp.exp(-(nodes**2) / 2)

    def miss_and_density(z: Array) -> tuple[Array, Array]:
        phase = nodes * z[:, None]

        def summed(factors: Array, turn: float) -> Array:
            waves = sizes * cosine(phase + exponents.imag - turn) - normal * cosine(phase - turn)
            return jnp.sum(factors * waves, axis=1) / math.pi

        below = ndtr(z) + summed(weights / nodes, math.pi / 2)
        return below - levels, jnp.exp(LOG_PEAK - z**2 / 2) + summed(weights, 0.0)

    def halved(z: Array, width: Array) -> tuple[Array, None]:
        return z - jnp.sign(miss_and_density(z)[0]) * width, None

    widths = _WIDEST / 2.0 ** np.arange(1, _HALVINGS + 1)
    z = jax.lax.scan(halved, jnp.zeros_like(levels), widths)[0]
    for _ in range(2):  # which make it smooth in the parameters, as a band needs
        z -= jnp.clip(jnp.divide(*miss_and_density(z)), -widths[-1], widths[-1])
    return z


def _quantiles(
    dynamics: Dynamics, solver: Solver | None, rate: Callable, years: float, states: Array, levels: Array
) -> Float[Array, "dates levels"]:
    n, now = states.shape[1], padded(states, dynamics)
    means, covariances = (part[:, 0] for part in jax.vmap(step_moments(dynamics, jnp.array([years])).given)(now))
    slope = jax.grad(lambda state: rate(state[:n]))
    standard = jnp.broadcast_to(ndtri(levels), (len(now), len(levels)))
    if not dynamics.gaussian:
        (nodes, weights), shared = FINE.nodes(years), slope(jnp.zeros(dynamics.size))
        terminal = Loading(np.zeros(len(nodes)), -1j * nodes[:, None] * shared)
        solved = transform(dynamics, terminal * 0.0, [years], solver, terminal=terminal)[0][:, 0]

        def of_date(state: Array, mean: Array, covariance: Array) -> Array:
            deviation, centred = jnp.sqrt(shared @ covariance @ shared), solved(state) + 1j * nodes * (shared @ mean)
            return _standard_quantiles(nodes * deviation, weights * deviation, centred, levels)

        standard = jax.vmap(of_date)(now, means, covariances)

    def along(mean: Array, covariance: Array, z: Array) -> Array:
        moves = covariance @ (gradient := slope(mean))
        return jax.vmap(rate)((mean + z[:, None] * moves / jnp.sqrt(gradient @ moves))[:, :n])

    return jax.vmap(along)(means, covariances, standard)


@jit(static="swaption")
def _under_both(model: Model, swaption: Instrument, states: Float[Array, "dates n"], levels: Array) -> Array:
    market, years = model.to_market(), start_and_length(swaption.tenor)[0]
    rate, solver = market.quote(underlying(swaption)), market.curves.solver
    return jnp.hstack(
        [_quantiles(own, solver, rate, years, states, levels) for own in (market.dynamics, market.physical)]
    )


def rate_distribution(
    fit: Estimate,
    term: str = "1Yx10Y",
    quantiles: Iterable[float] | float = (0.05, 0.25, 0.5, 0.75, 0.95),
    *,
    smoothed: bool = False,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """The quantiles of a later swap rate as each date saw it, under the risk-neutral and the physical measure.

    They take that date's factors as known, and have no measurement error. The physical ones are only as good as the
    curve's drift, which a sample tells poorly: see their bands, and the fit's checks.

    Args:
        fit: one of a model that prices options.
        term: the horizon and the swap's tenor. `"1Yx10Y"` is the ten-year rate in a year.
        quantiles: each from 0.001 to 0.999. Many of them trace the whole distribution.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of a band about each quantile, or None for no band. See `fitted`.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by date, in decimals, with columns such as `risk_neutral_5%` and `physical_50%`. With `alpha` they stand
        under `["mean"]`, `["std"]`, `["lower"]` and `["upper"]`.

    Raises:
        InputError: when the model cannot price options, the term cannot be read, a quantile is out of range, or
            `fitted` would refuse `alpha` or `covariance`.
    """
    levels = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    if not levels or not all(isinstance(own, numbers.Real) and _RAREST <= float(own) <= 1 - _RAREST for own in levels):
        raise InputError(f"quantiles lie from {_RAREST:g} to {1 - _RAREST:g}, such as [0.05, 0.95], not {quantiles!r}.")
    (swaption,) = swaptions_of(fit, listed_names([term], "term", "1Yx10Y"))

    def found(model: Model, states: np.ndarray) -> np.ndarray:
        return np.asarray(_under_both(model, swaption, lengthened(states), np.array(levels, float)))[: len(states)]

    columns = [f"{measure}_{100 * level:.6g}%" for measure in MEASURES for level in levels]
    return tabled(fit, columns, estimated(fit, found, smoothed, alpha, covariance))
