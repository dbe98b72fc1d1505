"""Interbank risk: its default and non-default parts, default probabilities, its price, and what drives the residual."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from termjax.analysis.history import estimated
from termjax.analysis.inference import Covariance
from termjax.analysis.reach import warn_if_beyond
from termjax.analysis.regression import regress
from termjax.analysis.tables import bands
from termjax.compiling import jit
from termjax.errors import InputError
from termjax.estimation.problem import checked_state
from termjax.estimation.record import Estimate
from termjax.instruments import Instrument, as_instruments, schedule
from termjax.instruments.inputs import by_date
from termjax.modelling import Model
from termjax.modelling.entries import require_values
from termjax.modelling.quoting import quotes_along
from termjax.modelling.structure import shape_of
from termjax.pricing.measurement import Loading
from termjax.pricing.transform import transform

_SPREADS = ("spread3M", "spread6M")


def _model_and_states(source: Model | Estimate, states: Any) -> tuple[Model, Float[Array, "dates n"], pd.Index]:
    model = source.model if isinstance(source, Estimate) else source
    require_values(model)
    if states is None:
        if not isinstance(source, Estimate):
            raise InputError("With a model and not a fit, pass states=: one state, or a row of factors for each date.")
        return model, jnp.asarray(source.state_values), source.panel.dates.rename("date")
    rows = jnp.atleast_2d(checked_state(model, states))
    return model, rows, states.index if isinstance(states, pd.DataFrame) else pd.RangeIndex(len(rows))


def _spreads(source: Model | Estimate, spreads: Iterable[str | Instrument] | None) -> tuple[Instrument, ...]:
    if spreads is None:
        quoted = source.panel.instruments if isinstance(source, Estimate) else ()
        usual = [f"{kind}_{tenor}" for kind in _SPREADS for tenor in (kind[-2:], "1Y", "2Y", "5Y", "10Y")]
        spreads = [one for one in quoted if one.kind in _SPREADS] or usual
    chosen = as_instruments(spreads)
    if not chosen or any(one.kind not in _SPREADS for one in chosen):
        raise InputError("Name spreads of a term rate over OIS, such as spread3M_5Y or spread6M_6M.")
    return chosen


def decomposition(
    source: Estimate | Model, spreads: Iterable[str | Instrument] | None = None, *, states: Any = None
) -> pd.DataFrame:
    """Spreads of term rates over OIS, split into default and non-default parts.

    The default part is the spread with the residual term switched off.

    Args:
        source: a fit of `interbank`, or such a model with `states`.
        spreads: such as `"spread3M_5Y"`. By default the panel's, or else those of both term rates from their own tenor
            to 10Y.
        states: one state, or a row of factors for each date. By default a fit's filtered ones.

    Returns:
        A table with a row a date or state, in decimals, and a column a spread under each of `["spread"]`, `["default"]`
        and `["non_default"]`.

    Raises:
        InputError: when a model comes without `states` or lacks a value, the states do not suit it, or an instrument is
            not such a spread or cannot be priced.
    """
    model, rows, index = _model_and_states(source, states)
    chosen = _spreads(source, spreads)
    both = chosen + tuple(dataclasses.replace(one, kind=one.kind.replace("spread", "default")) for one in chosen)
    total, default = np.hsplit(np.asarray(quotes_along(model, both, rows, by_date(both))), 2)
    parts = {"spread": total, "default": default, "non_default": total - default}
    return pd.concat({k: pd.DataFrame(v, index, [one.name for one in chosen]) for k, v in parts.items()}, axis=1)


@jit(static=("terms", "start", "issuer"))
def _default_probabilities(
    model: Model, states: Array, terms: tuple[float, ...], start: float, issuer: str | None
) -> Array:
    market = model.to_market()
    if market.credit is None:
        raise InputError(f"This {model.name} model has no hazard rate. For a structural model, price `pd`.")
    curves, hazard = market.curves, market.credit.hazard(issuer)[None]
    if not start:
        return -jnp.expm1(-jax.vmap(curves.solve(hazard, terms).logs)(states)[0][:, 0])
    if market.credit.lognormal:
        raise InputError("A lognormal hazard's probabilities are from today only. Leave out start.")
    exponent = transform(market.dynamics, hazard, terms, curves.solver)[0][0]
    carried = np.arange(market.dynamics.size) < curves.factors
    terminal = Loading(exponent.constant, exponent.linear * carried, exponent.quadratic)
    exponent = transform(market.dynamics, terminal * 0.0, [start], curves.solver, terminal=terminal)[0][:, 0]
    return -jnp.expm1(-jax.vmap(exponent)(states))


def default_probabilities(
    source: Estimate | Model,
    tenors: Iterable[str] = ("3M", "6M"),
    *,
    start: str | None = None,
    issuer: str | None = None,
    states: Any = None,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """The risk-neutral probability of default within each tenor. It serves any model with a hazard rate.

    Args:
        source: a fit, or a model with `states`.
        tenors: by name, such as `"6M"`.
        start: a tenor such as "5Y", for today's expectation of the probability as it will stand then, for a borrower
            that is then alive or, in the interbank model, for the panel of banks as it will have been refreshed.
        issuer: whose, if the model has several.
        states: one state, or a row of factors for each date. By default a fit's filtered ones.
        alpha: one less the coverage of a band, as in `fitted`. It needs a fit, at its own factors.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table with a row a date or state and a column a tenor, in decimals. With `alpha` those stand under `["mean"]`,
        `["std"]`, `["lower"]` and `["upper"]`.

    Raises:
        InputError: when the model has no hazard rate, or comes without `states`; the states do not suit it; a lognormal
            hazard is given a `start`; or `alpha` comes with a model or with `states`.
    """
    model, rows, index = _model_and_states(source, states)
    names = [tenors] if isinstance(tenors, str) else list(tenors)
    *years, ahead = (Instrument("survival", tenor).years if tenor else 0.0 for tenor in (*names, start))

    def chances(model: Model, now: Any) -> np.ndarray:
        return np.array(_default_probabilities(model, now, tuple(years), ahead, issuer))

    if isinstance(source, Estimate) and shape_of(model, "interbank") is None:  # there, term rates tell the short end
        warn_if_beyond(source, [Instrument("survival", tenor, issuer) for tenor in names])
    if alpha is None:
        return pd.DataFrame(chances(model, rows), index, names)
    if not isinstance(source, Estimate) or states is not None:
        raise InputError("A band needs a fit, at its own factors. Leave out alpha, or pass a fit and no states.")
    return bands(index, names, *estimated(source, chances, False, alpha, covariance, True), of="tenor")


@jit(static="spreads")
def _sharpe_ratios(model: Model, states: Array, spreads: tuple[Instrument, ...]) -> Array:
    market, physical = model.to_market(), model.physical()
    if market.interbank is None:
        raise InputError(f"This {model.name} model has no term rates. The spread strategy needs the interbank model.")
    swaps = [dataclasses.replace(one, kind=kind) for one in spreads for kind in (f"irs{one.kind[-2:]}", "ois")]
    measurement = model.measurement(swaps, by_date(swaps))
    usual = [1.0 if one.kind == "ois" else market.interbank.fixed_period for one in swaps]
    periods = [1 / one.frequency if one.frequency else period for one, period in zip(swaps, usual, strict=True)]
    legs = [schedule(one.years, period) for one, period in zip(swaps, periods, strict=True)]
    times = sorted({end for leg in legs for _, end in leg})
    accruals = np.array([[sum(end - begin for begin, end in leg if end == time) for time in times] for leg in legs])
    discount, n = market.discount(np.array(times)), market.curves.factors
    drift, speed, shocks = physical.local_moments()

    def at(state: Array) -> Array:
        # A swap is worth its annuity times the fixed rate less the par rate, and that difference is zero at the start.
        slopes = jax.jacfwd(lambda x: measurement.quotes(x, measurement.inputs)[measurement.slots])(state)
        receiving = -(accruals @ discount(state))[:, None] * slopes
        exposure = receiving[0::2] - receiving[1::2]
        premium = drift - speed @ state - (market.dynamics.drift[:n] - market.dynamics.speed[:n, :n] @ state)
        covariance = jnp.tensordot(jnp.append(1.0, state)[: len(shocks)], shocks, 1)
        return exposure @ premium / jnp.sqrt(jnp.sum(exposure @ covariance * exposure, axis=1))

    return jax.vmap(at)(states)


def sharpe_ratios(
    source: Estimate | Model, spreads: Iterable[str | Instrument] | None = None, *, states: Any = None
) -> pd.DataFrame:
    """The instantaneous Sharpe ratio of receiving fixed against a term rate while paying fixed in an OIS.

    It is Filipović and Trolle's (35), by automatic differentiation, and keeps the small exposure to interest rates.

    Args:
        source: a fit of `interbank`, or such a model with `states`.
        spreads: those that name the swaps, such as `"spread3M_5Y"`, with the default of `decomposition`.
        states: one state, or a row of factors for each date. By default a fit's filtered ones.

    Returns:
        A table of annualised ratios, with a row a date or state and a column a spread.

    Raises:
        InputError: when the model has no term rates, or comes without `states`; the states do not suit it; or an
            instrument is not a spread over OIS.
    """
    model, rows, index = _model_and_states(source, states)
    chosen = _spreads(source, spreads)
    return pd.DataFrame(np.array(_sharpe_ratios(model, rows, chosen)), index, [one.name for one in chosen])


def unspanned_regression(
    factor: pd.Series, proxies: pd.DataFrame, cds: pd.DataFrame, *, components: int = 2, lags: int | None = None
) -> pd.DataFrame:
    """Regress monthly changes in a factor on those in the proxies' unspanned parts.

    Every series is averaged by month. A proxy's unspanned part is its residual on the first principal components of the
    CDS curve, and so is free of default risk.

    Args:
        factor: by date, such as `fit.states["xi"]`.
        proxies: by date, with a column for each measure of liquidity or other cause.
        cds: spreads by date, with a column a tenor.
        components: how many principal components to remove.
        lags: of the Newey-West variance, in months. By default Andrews' choice.

    Returns:
        The table of `regress`, with a row for the constant and for each proxy.

    Raises:
        InputError: when an input is not indexed by date, `components` is not from 1 to the number of CDS series, too
            few months have every series, or the unspanned parts are collinear.
    """
    tables = [pd.DataFrame(table) for table in (factor, proxies, cds)]
    if not all(isinstance(table.index, pd.DatetimeIndex) for table in tables):
        raise InputError("The factor, the proxies and the CDS spreads must each be indexed by date.")
    if not 1 <= components <= tables[2].shape[1]:
        raise InputError(f"components must be from 1 to {tables[2].shape[1]}, the number of CDS series.")
    monthly = pd.concat([table.resample("MS").mean() for table in tables], axis=1, keys=range(3), sort=True).dropna()
    if len(monthly) < components + 3:
        raise InputError(
            f"Only {len(monthly)} months have the factor, every proxy and every CDS spread. That is too few."
        )
    spanning = np.linalg.svd(monthly[2] - monthly[2].mean(), full_matrices=False)[0][:, :components]
    centred = monthly[1] - monthly[1].mean()
    unspanned = centred - spanning @ (spanning.T @ centred.to_numpy())
    return regress(monthly[0].iloc[:, 0].asfreq("MS").diff(), unspanned.asfreq("MS").diff(), lags=lags)
