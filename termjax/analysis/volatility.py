"""What a fit says of the volatility of swap rates: its surface, its risk premium, and the share that is unspanned."""

import itertools
import numbers
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from termjax.analysis.history import chosen_instruments, estimated, quotes_of
from termjax.analysis.inference import Covariance
from termjax.analysis.reach import warn_if_beyond
from termjax.analysis.tables import listed_names, tabled
from termjax.analysis.uncertainty import Result
from termjax.compiling import jit, lengthened
from termjax.dynamics.law import Dynamics
from termjax.dynamics.moments import step_moments
from termjax.errors import InputError
from termjax.estimation.record import Estimate, require_fit
from termjax.instruments import Instrument, as_instruments
from termjax.instruments.conventions import convention_of
from termjax.instruments.instrument import is_option
from termjax.instruments.options import offset_of, start_and_length
from termjax.modelling import Model
from termjax.modelling.structure import structure_of

Names = Iterable[str] | str
USUAL_TERMS = ("3Mx10Y", "1Yx2Y", "1Yx10Y")
PARTS = ("risk_neutral", "physical", "premium")
_CURVE = as_instruments(["zero_2Y", "zero_5Y", "zero_10Y"])
_MONTH = np.array([1 / 12])
_TIMES, _WEIGHTS = np.array(np.polynomial.legendre.leggauss(16)) / 2 + [[0.5], [0.0]]  # shares of an expiry


def swaptions_of(fit: Estimate, terms: Sequence[str], offsets: Sequence[float] = (0,)) -> tuple[Instrument, ...]:
    """Their normal volatilities, under the panel's conventions."""
    require_fit(fit)
    names = [f"swaptionvol{offset:+.10g}_{term}" for term in terms for offset in offsets]
    swaptions = chosen_instruments(fit, names)
    dated = fit.panel._by_date(swaptions, [-1])
    structure_of(fit.model).traced(lambda model: model.measurement(swaptions[:1], dated).inputs)  # or it refuses
    warn_if_beyond(fit, swaptions)
    return swaptions


def underlying(swaption: Instrument) -> Instrument:
    """The swap as it is quoted on the day that it starts."""
    return Instrument("swap", swaption.tenor.partition("x")[2], **convention_of(swaption)._asdict())


def quoted_terms(fit: Estimate) -> list[str]:
    """Those of the panel's swaptions, by expiry and tenor."""
    terms = {series.tenor for series in filter(is_option, fit.panel.instruments)}
    return sorted((term for term in terms if start_and_length(term)[0]), key=start_and_length)


def at_floor(dynamics: Dynamics, states: Float[Array, "dates n"]) -> Float[Array, "dates n"]:
    """The points about a filtered mean may lie below a floor."""
    return jnp.where(np.isin(np.arange(states.shape[-1]), dynamics.floored) & (states < 0), 0.0, states)


def padded(states: Float[Array, "dates n"], dynamics: Dynamics) -> Float[Array, "dates size"]:
    """With any factors that only the risk-neutral dynamics have, which start from zero."""
    return jnp.pad(at_floor(dynamics, states), ((0, 0), (0, dynamics.size - states.shape[1])))


def volatility_surface(
    fit: Estimate,
    expiries: Names = ("3M", "6M", "1Y", "2Y"),
    tenors: Names = ("2Y", "5Y", "10Y"),
    offsets: Iterable[float] | float = 0,
    *,
    smoothed: bool = False,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """The normal implied volatilities of swaptions, quoted or not, under the panel's conventions.

    Args:
        fit: one of a model that prices options.
        expiries: by name, such as `["3M", "1Y"]`.
        tenors: those of the swaps.
        offsets: each strike's distance from the money in basis points, such as `[-100, 0, 100]`.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of a band, such as 0.1 for 90%, or None for no band. See `fitted`.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by date, in decimals a square-root year, whose columns are labelled by `expiry`, `tenor` and `offset`.
        So `table.iloc[-1].unstack("tenor")` is the last date's surface. With `alpha` they stand under `["mean"]`,
        `["std"]`, `["lower"]` and `["upper"]`.

    Raises:
        InputError: when the model cannot price options, an expiry, a tenor or an offset cannot be read, or `fitted`
            would refuse `alpha` or `covariance`.
    """
    strikes = list(offsets) if isinstance(offsets, Iterable) else [offsets]
    if not strikes or not all(isinstance(offset, numbers.Real) and abs(float(offset)) < 1e4 for offset in strikes):
        raise InputError(f"offsets are basis points from the money, such as [-100, 0, 100], not {offsets!r}.")
    terms = itertools.product(listed_names(expiries, "expiries", "1Y"), listed_names(tenors, "tenors", "5Y"))
    swaptions = swaptions_of(fit, list(map("x".join, terms)), strikes)
    labels = [(*option.tenor.split("x"), offset_of(option.kind)) for option in swaptions]
    # The levels keep the order that was asked for, so that an unstacked table does too.
    codes, levels = zip(*(pd.factorize(np.array(level)) for level in zip(*labels, strict=True)), strict=True)
    columns = pd.MultiIndex(levels, codes, names=["expiry", "tenor", "offset"])
    parts = estimated(fit, quotes_of(fit, swaptions), smoothed, alpha, covariance)
    tables = [pd.DataFrame(part, fit.panel.dates.rename("date"), columns) for part in parts]
    statistics = ["mean", "std", "lower", "upper"]
    return tables[0] if alpha is None else pd.concat(tables, axis=1, keys=statistics, names=["statistic"])


@jit(static="swaptions")
def _variances(
    model: Model, swaptions: tuple[Instrument, ...], states: Float[Array, "dates n"]
) -> Float[Array, "2 dates swaptions"]:
    """The expected quadratic variation of each forward swap rate, a year, under each measure.

    The rate is taken as linear in the factors about their risk-neutral mean at the expiry.
    """
    market, n = model.to_market(), states.shape[1]
    priced, expiries = market.dynamics, np.array([start_and_length(option.tenor)[0] for option in swaptions])
    rates = market.measure(list(map(underlying, swaptions))).function(n)
    at_expiry = jax.vmap(step_moments(priced, jnp.asarray(expiries)).given)(padded(states, priced))[0][..., :n]
    slopes = jnp.einsum("doon->don", jax.vmap(jax.vmap(jax.jacfwd(rates)))(at_expiry))
    elapsed, left = (np.outer(expiries, shares).ravel() for shares in (_TIMES, 1 - _TIMES))
    decay = step_moments(priced, jnp.asarray(left)).matrix[:, :n, :n].reshape(len(expiries), -1, n, n)
    loadings = jnp.einsum("doi,otij->dotj", slopes, decay)

    def under(dynamics: Dynamics) -> Float[Array, "dates swaptions"]:
        terms = dynamics.local_moments()[2][:, :n, :n]
        means = jax.vmap(step_moments(dynamics, jnp.asarray(elapsed)).given)(padded(states, dynamics))[0]
        levels = jnp.pad(means, ((0, 0), (0, 0), (1, 0)), constant_values=1.0)[..., : len(terms)]
        covariances = jnp.tensordot(levels, terms, 1).reshape(*loadings.shape, n)
        return jnp.einsum("doti,dotij,dotj,t->do", loadings, covariances, loadings, _WEIGHTS)

    return jnp.stack([under(priced), under(market.physical)])


def variance_premium(
    fit: Estimate,
    terms: Names = USUAL_TERMS,
    *,
    smoothed: bool = False,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """The variance that a forward swap rate is expected to realise until its start, under each measure.

    `risk_neutral` is the fair rate of a variance swap, and `physical` the forecast of what it will pay. Both are stated
    as normal volatilities, which are the roots of the variances a year. `premium` is the first less the second, so it
    is positive where the buyer of options expects to lose. The premium in variance is the difference of their squares.

    Args:
        fit: one of a model that prices options. A Gaussian one has no such premium.
        terms: each rate's start and tenor, such as `"1Yx10Y"`.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of a band, such as 0.1 for 90%, or None for no band. See `fitted`.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by date, in decimals a square-root year, with columns such as `premium_1Yx10Y`. With `alpha` they stand
        under `["mean"]`, `["std"]`, `["lower"]` and `["upper"]`.

    Raises:
        InputError: when the model cannot price options, a term cannot be read, or `fitted` would refuse `alpha` or
            `covariance`.
    """
    swaptions = swaptions_of(fit, listed_names(terms, "terms", "1Yx10Y"))

    def parts(model: Model, states: np.ndarray) -> np.ndarray:
        priced, expected = np.sqrt(np.asarray(_variances(model, swaptions, lengthened(states))))[:, : len(states)]
        return np.hstack([priced, expected, priced - expected])

    columns = [f"{part}_{option.tenor}" for part in PARTS for option in swaptions]
    return tabled(fit, columns, estimated(fit, parts, smoothed, alpha, covariance))


@jit(static="swaptions")
def _covariances(
    model: Model, swaptions: tuple[Instrument, ...], states: Float[Array, "dates n"]
) -> Float[Array, "dates quotes quotes"]:
    """Of the next month's changes in the curve and in the volatilities, to first order."""
    physical = model.physical()
    states, quotes = at_floor(physical, states), model.measurement((*_CURVE, *swaptions)).function(states.shape[1])
    slopes = jax.vmap(jax.jacfwd(quotes))(states)
    shocks = jax.vmap(step_moments(physical, jnp.asarray(_MONTH)).given)(states)[1][:, 0]
    return slopes @ shocks @ slopes.mT


def _unspanned(swaptions: tuple[Instrument, ...]) -> Result:
    def shares(model: Model, states: np.ndarray) -> np.ndarray:
        found, count = np.asarray(_covariances(model, swaptions, lengthened(states)))[: len(states)], len(_CURVE)
        curve, cross = found[:, :count, :count], found[:, :count, count:]
        # With fewer than three factors the yields are collinear, and their span is what counts.
        explained = np.sum(cross * (np.linalg.pinv(curve, 1e-10, hermitian=True) @ cross), axis=1)
        return (1 - explained / np.diagonal(found, axis1=1, axis2=2)[:, count:]).clip(0.0, 1.0)

    return shares


def unspanned_volatility(
    fit: Estimate,
    terms: Names = USUAL_TERMS,
    *,
    smoothed: bool = False,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """The share of the moves in implied volatility that no position in bonds can hedge.

    It is one less the R² of the next month's change in an at-the-money normal volatility on the changes in the two-,
    five- and ten-year zero yields, as the model gives it on each date. A model of up to three factors gives zero.

    Args:
        fit: one of a model that prices options.
        terms: each swaption's expiry and tenor, such as `"1Yx10Y"`.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of a band, such as 0.1 for 90%, or None for no band. See `fitted`.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by date, from 0 to 1, with a column a term. With `alpha` they stand under `["mean"]`, `["std"]`,
        `["lower"]` and `["upper"]`.

    Raises:
        InputError: when the model cannot price options, a term cannot be read, or `fitted` would refuse `alpha` or
            `covariance`.
    """
    swaptions = swaptions_of(fit, listed_names(terms, "terms", "1Yx10Y"))
    parts = estimated(fit, _unspanned(swaptions), smoothed, alpha, covariance, chances=True)
    return tabled(fit, [option.tenor for option in swaptions], parts)
