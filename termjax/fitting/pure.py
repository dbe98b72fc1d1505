"""`price`, `loadings` and `loglik`: pure functions, through which `jit`, `vmap`, `grad` and `hessian` all work."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from termjax.data.panel import Panel
from termjax.errors import InputError, listing
from termjax.estimation.likelihood import run_filter
from termjax.estimation.problem import Initial, Problem, as_days, checked_state, is_plain, make_problem, require_panel
from termjax.estimation.record import Estimate
from termjax.estimation.remarks import not_finite
from termjax.estimation.stages import staged
from termjax.instruments import Instrument, as_instruments
from termjax.modelling import Model
from termjax.modelling.entries import require_values
from termjax.modelling.model import quotes_along
from termjax.pricing.loadings import Loading
from termjax.pricing.market import by_date


def checked_noise(noise: Any, names: list[str], allow_zero: bool = False) -> Float[Array, "*series"]:
    """`noise` as an array: it may be one number, one a series, or a mapping or Series by instrument."""
    if isinstance(noise, Mapping | pd.Series):
        if missing := [name for name in names if name not in noise]:
            raise InputError(f"noise has no entry for {listing(missing)}.")
        noise = [noise[name] for name in names]
    wrong = f"noise must be a standard deviation above zero, in decimals: one number, or {len(names)}, one a series."
    try:
        array = jnp.asarray(noise, dtype=jnp.float64)
    except (TypeError, ValueError):
        raise InputError(wrong) from None
    if array.shape not in ((), (len(names),)):
        raise InputError(wrong)
    if is_plain(array) and not np.all(
        np.isfinite(array) & ((np.asarray(array) > 0) | (allow_zero & (np.asarray(array) == 0)))
    ):
        raise InputError(wrong)
    return array


def require_finite(model: Model, instruments: tuple[Instrument, ...], quotes: Array) -> None:
    if is_plain(quotes) and not np.isfinite(quotes).all():
        broken = [
            one.name for one, own in zip(instruments, np.asarray(quotes).T, strict=True) if not np.isfinite(own).all()
        ]
        cause = (
            model.inadmissible()
            or "The prices overflow or explode by that maturity, or a speed is too high to resolve."
        )
        raise InputError(f"There is no finite price for {listing(broken)}. {cause}")


def price(
    model: Model, instruments: Iterable[str | Instrument] | str | Instrument, state: Any, *, date: Any = None
) -> Float[Array, "*dates instruments"]:
    """The quotes, in decimals, that the model gives these instruments at this state.

    Args:
        state: the factors, in the order of `model.factor_names()`, or one row of them for each of several dates.
        date: the pricing date, or one for each row of the state. Only instruments that age, such as bonds, need it.

    A price that does not exist is an `InputError`, and NaN under a JAX transformation.
    """
    require_values(model)
    chosen, states = as_instruments(instruments), checked_state(model, state)
    rows = states.reshape(-1, states.shape[-1])
    days = (
        None
        if date is None
        else pd.DatetimeIndex(np.broadcast_to(as_days(pd.DatetimeIndex(np.atleast_1d(date))), len(rows)))
    )
    quotes = quotes_along(model, chosen, rows, by_date(chosen, days))
    if days is None:  # with dates, an instrument that has matured has no price, and that is no error
        require_finite(model, chosen, quotes)
    return quotes if states.ndim == 2 else quotes[0]


@functools.partial(jax.jit, static_argnames="instruments")
def _loadings(model: Model, instruments: tuple[Instrument, ...]) -> Loading:
    market = model.to_market()
    if (measurement := market.measure(instruments)).degree != 1:
        bent = [one for one in instruments if market.measure([one]).degree != 1]
        raise InputError(
            f"{listing(bent)}: not linear in this model's state. For slopes at a state, use jax.jacfwd of price."
        )
    return measurement.function(market.factors)


def loadings(model: Model, instruments: Iterable[str | Instrument] | str | Instrument) -> Loading:
    """The intercepts and slopes of quotes that are linear in the state: each is `constant[i] + linear[i] · state`.

    An instrument that is not linear under this model is an `InputError`.
    """
    require_values(model)
    found = _loadings(model, chosen := as_instruments(instruments))
    require_finite(model, chosen, (found.constant + jnp.sum(found.linear, axis=1))[None])
    return found


@jax.jit
def _loglik(model: Model, noise: Array, problem: Problem) -> Float[Array, ""]:
    return run_filter(model, noise, problem).filtered.loglik


def loglik(
    model: Model,
    panel: Panel,
    *,
    noise: Any,
    dt: float | str = "business",
    initial: Initial = None,
    filter: str = "unscented",
    given: Estimate | None = None,
) -> Float[Array, ""]:
    """The log-likelihood of the panel, with the 2π term for each quote.

    Args:
        noise: the standard deviation of the pricing errors: one number, one a series, or a mapping by instrument.
        dt, initial, filter: as in `fit`.
        given: an earlier fit whose factors are known paths. The parameters are all `model`'s own.

    A likelihood that does not exist is an `InputError`, and NaN under a JAX transformation.
    """
    require_values(model)
    require_panel(panel)
    deviation, stage = checked_noise(noise, panel.names), staged(model, panel, given)
    problem = make_problem(
        stage.panel, len(model.factor_names()), dt, initial, filter, stage.known, stage.known_factors
    )
    value = _loglik(model, deviation, problem)
    if is_plain(value) and not np.isfinite(value):
        raise not_finite(model, problem, "These parameters")
    return value
