"""`price`, `loadings`, `loglik` and `simulate`. JAX's transformations work through them."""

from collections.abc import Iterable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from termjax.compiling import jit
from termjax.data.dated import calendars_on, fixings_on
from termjax.data.panel import Date, Panel
from termjax.data.pytree import days_of
from termjax.dynamics.paths import distinct
from termjax.errors import InputError, listing, refused_if_malformed
from termjax.estimation.discounting import Curve, checked_curve, curve_on, discounted, require_curve
from termjax.estimation.error_options import BySeries, VolatilityValues, errors_from, values_among
from termjax.estimation.exact import drawn_errors
from termjax.estimation.known_curve import Source
from termjax.estimation.likelihood import filtered_loglik
from termjax.estimation.moving_paths import moving_path, steady_path
from termjax.estimation.objective import with_opening
from termjax.estimation.options import Options
from termjax.estimation.problem import Initial, State, checked_dt, checked_state, require_panel, year_steps
from termjax.estimation.record import Estimate, Found
from termjax.estimation.remarks import not_finite
from termjax.estimation.stages import staged
from termjax.filtering.volatility import STEADY, Garch
from termjax.instruments import Instrument, as_instruments
from termjax.instruments.inputs import ByDate, by_date
from termjax.instruments.instrument import require_fixings
from termjax.instruments.meetings import passage_along
from termjax.modelling import Model
from termjax.modelling.entries import require_model, require_values, warn_if_outside
from termjax.modelling.model import as_leaf, solved_by, with_inputs, with_parameter
from termjax.modelling.quoting import quotes_along, quotes_now, require_finite
from termjax.modelling.transitions import is_stepped
from termjax.pricing.measurement import Loading
from termjax.pricing.solver import AnySolver
from termjax.tracing import detached, is_plain, namespace

_FIRST_DATE = "2000-01-03"
_MOST_DATES = 1_000_000


def _on_curve(
    model: Model, instruments: tuple[Instrument, ...], dates: pd.DatetimeIndex | None, curve: Curve, **inputs: Array
) -> tuple[Model, ByDate]:
    """The model, and what its prices need on each of these dates, which may repeat."""
    if isinstance(source := checked_curve(model, curve), Source):
        if dates is None:
            raise InputError("A curve by date needs the day to price on. Give date=, or a flat rate.")
        zeros, age, _ = curve_on(days_of(dates), source)
        if is_plain(age) and (age < 0).any():
            raise InputError(f"The curve has no quotes on {dates[age < 0][0]:%Y-%m-%d}, or shortly before.")
        inputs["curve"] = namespace(zeros, age).where(age[:, None] < 0, np.nan, zeros)
    elif curve is not None:
        model = with_parameter(model, "flat_rate", curve)
        inputs.pop("curve", None)
    if dates is not None:
        model = with_inputs(model, {name: series[dates.argmax()] for name, series in inputs.items()})
    require_curve(model)
    require_values(model, warns=False)
    return model, by_date(instruments, dates, **inputs)


def _dated_inputs(
    dates: pd.DatetimeIndex | None, fixings: pd.Series | None, meetings: Iterable[Date] | None
) -> dict[str, np.ndarray]:
    if fixings is None and meetings is None:
        return {}
    if dates is None:
        raise InputError("Fixings and meetings need the day to price on. Give `--date`.")
    inputs = {} if fixings is None else {"fixings": fixings_on(fixings, dates)}
    return inputs | ({} if meetings is None else {"meetings": calendars_on(meetings, dates)})


def price(
    model: Model,
    instruments: Iterable[str | Instrument] | str | Instrument,
    state: State,
    *,
    date: Date | Iterable[Date] | None = None,
    curve: Curve = None,
    solver: AnySolver = None,
    fixings: pd.Series | None = None,
    meetings: Iterable[Date] | None = None,
) -> Float[Array, "*dates instruments"]:
    """The quotes that the model gives these instruments at this state.

    Args:
        model: one with a value for every parameter. For a fit use `Fit.price`, which knows its panel's day counts.
        instruments: one or several, or their names, such as `"swap_5Y"`, which have idealised conventions.
        state: the factors, in the order of `model.factor_names()`, or one row of them for each of several dates.
        date: the pricing date, or one for each row of the state. Only instruments that age, such as bonds, need it.
        curve: as in `fit`, in place of the model's own flat rate. JAX may be tracing it.
        solver: a `Solver`, in place of the default routes or of the one that a fit's model was estimated with.
        fixings: for a future whose period has begun, as in `Panel.with_fixings`.
        meetings: for a rate that steps after them, as in `Panel.with_meetings`.

    Returns:
        The quotes in decimals, of shape (instruments,), or (dates, instruments) for rows of states. A price that does
        not exist is NaN under a JAX transformation, and wherever `date` is given, since a bond may have matured.

    Raises:
        InputError: when the model lacks a value or cannot price an instrument, the state is invalid, a `date` or
            `fixings` are needed, or a price does not exist and is not returned as NaN.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        print(tj.price(model, ["zero_1Y", "zero_5Y", "zero_10Y"], state=[0.03]))
        ```
    """
    require_model(model)
    chosen, states = as_instruments(instruments), checked_state(model, state)
    rows = namespace(states).asarray(states).reshape(-1, states.shape[-1])
    with refused_if_malformed("date is one day, such as '2024-01-10', or one for each row of the state."):
        days = None if date is None else pd.DatetimeIndex(np.broadcast_to(np.asarray(date), len(rows)))
    inputs = _dated_inputs(days, fixings, meetings)
    model, dated = _on_curve(solved_by(model, solver), chosen, days, curve, **inputs)
    if days is not None:
        require_fixings(chosen, days, inputs.get("fixings"), None)
    quotes = quotes_now(model, chosen, rows, dated)
    if days is None:  # with dates, an instrument that has matured has no price, and that is no error
        require_finite(model, chosen, quotes)
    warn_if_outside(model)
    quotes = namespace(quotes).asarray(quotes)
    return as_leaf(quotes if states.ndim == 2 else quotes[0])


@jit(static="instruments")
def _loadings(model: Model, instruments: tuple[Instrument, ...]) -> Loading:
    market = model.to_market()
    if (measurement := market.measure(instruments)).degree != 1:
        bent = [one for one in instruments if market.measure([one]).degree != 1]
        raise InputError(f"{listing(bent)}: not linear in the state. For local slopes, take jax.jacfwd of price.")
    return cast(Loading, measurement.function(market.curves.factors))


def loadings(model: Model, instruments: Iterable[str | Instrument] | str | Instrument) -> Loading:
    """The intercepts and slopes of quotes that are linear in the state.

    Args:
        model: one with a value for every parameter.
        instruments: one or several, or their names.

    Returns:
        A `Loading` with `constant` of shape (instruments,) and `linear` of shape (instruments, factors). Quote i, in
        decimals, is `constant[i] + linear[i] · state`.

    Raises:
        InputError: when the model lacks a value, or an instrument has no price or is not linear under this model.
    """
    require_values(model, warns=False)
    found = _loadings(model, chosen := as_instruments(instruments))
    require_finite(model, chosen, (found.constant + jnp.sum(found.linear, axis=1))[None])
    warn_if_outside(model)
    return found


def loglik(
    model: Model,
    panel: Panel,
    *,
    noise: BySeries,
    dt: float | str = "business",
    initial: Initial = None,
    filter: str = "unscented",
    given: Estimate | Found | None = None,
    curve: Curve = None,
    persistence: BySeries | None = None,
    volatility: VolatilityValues = None,
    solver: AnySolver = None,
) -> Float[Array, ""]:
    """The log-likelihood of a panel at given parameters.

    Args:
        model: one with a value for every parameter.
        panel: the quotes, which JAX may be tracing.
        noise: the standard deviation of the measurement errors, in decimals: one number, one a series, or a mapping by
            instrument.
        dt: the time between rows, as in `fit`.
        initial: the state's distribution at the first date, as in `fit`.
        filter: as in `fit`.
        given: an earlier stage, from `fit` or `estimate`, whose factors are known paths. The parameters are all
            `model`'s own.
        curve: what to discount with, as in `fit`. JAX may be tracing it.
        persistence: the correlation of each error with that of the row before, in any of the forms of `noise`.
        volatility: lets the variances move, as in `fit`: values by path, such as `fit.volatility`, or "garch" for those
            that a fit starts from.
        solver: as in `fit`.

    Returns:
        A scalar, with the 2π term for each quote. Under a JAX transformation it is NaN if there is no likelihood.

    Raises:
        InputError: when the model lacks a value or cannot price an instrument, an option is invalid, or outside a JAX
            transformation the likelihood does not exist.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 120, noise=5e-4, dt=1 / 12)
        print(tj.loglik(model, panel, noise=5e-4, dt=1 / 12))
        ```
    """
    require_model(model)
    require_panel(panel, traced=True)
    model, panel, given, _ = discounted(model, panel, curve, given, as_is=True)
    require_curve(model)
    require_values(model, warns=False)
    values = values_among(locals(), panel.names)
    options = Options.among({"dt": dt, "initial": initial, "filter": filter} | dict.fromkeys(values, "each"))
    model, errors = solved_by(model, solver), errors_from(values)
    problem = staged(model, panel, given).problem(model, with_opening(options, model, panel))
    # Inside a user's own `jit` there is no compilation to share, and empty dates would only cost time.
    value = filtered_loglik(
        model, errors, problem.lengthened() if is_plain(detached((model, errors, problem))) else problem
    )
    if is_plain(value) and not np.isfinite(value):
        raise not_finite(model, problem, "These parameters")
    warn_if_outside(model)
    return value


def _dates(dates: int | Iterable[Date], dt: float | str) -> pd.DatetimeIndex:
    if not isinstance(dates, int | np.integer):
        with refused_if_malformed("dates is a list of dates, or how many."):
            index = pd.DatetimeIndex(list(dates))
        if not len(index) or not (index.is_monotonic_increasing and index.is_unique):
            raise InputError("The dates must be ascending and distinct, and there must be at least one.")
        return index
    if not 1 <= dates <= _MOST_DATES:
        raise InputError(f"The number of dates must be from 1 to {_MOST_DATES:,}, not {dates}.")
    first, count = np.datetime64(_FIRST_DATE), np.arange(dates)
    if isinstance(dt, str) or dt < 2 / 365:
        return pd.DatetimeIndex(np.busday_offset(first, count))
    return pd.DatetimeIndex(first + np.round(count * dt * 365.25).astype(int).astype("m8[D]"))


def as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    """A key as it is, and a seed's own, which may be traced."""
    with refused_if_malformed("The key must be a JAX random key, or a seed: a whole number below 2**63."):
        if np.ndim(key) == 0 and jnp.issubdtype(jnp.result_type(key), jnp.integer):
            return jax.random.key(key)
        jax.random.key_data(key)
    return key


def simulate(
    model: Model,
    instruments: Iterable[str | Instrument],
    dates: int | Iterable[Date] | Panel,
    *,
    key: PRNGKeyArray | int = 0,
    noise: BySeries = 0.0,
    dt: float | str = "business",
    state: State | None = None,
    return_states: bool = False,
    persistence: BySeries | None = None,
    volatility: VolatilityValues = None,
    curve: Curve = None,
    solver: AnySolver = None,
    meetings: Iterable[Date] | None = None,
) -> Any:
    """Draw a panel of quotes from the model, under the physical measure.

    It works under `jit` and `vmap`, and for a Gaussian model under `grad`, which holds the shocks.

    Args:
        model: one with a value for every parameter.
        instruments: those to quote, or their names.
        dates: the dates, or how many: weekdays from 2000-01-03, or days `dt` apart when that is longer. Or a
            panel, whose dates are used with all that it has by date beside its quotes. A future whose period has
            begun is quoted only where those include the fixings.
        key: a JAX random key, or a seed.
        noise: the standard deviation of the measurement errors, in decimals: one number, one a series, or a mapping by
            instrument.
        dt: the time between rows, as in `fit`.
        state: the factors on the first date; by default their long-run mean.
        return_states: whether to return the true factors too.
        persistence: the correlation of each error with that of the row before, in any of the forms of `noise`.
        volatility: lets the variances move, as in `fit`: values by path, such as `fit.volatility`, or "garch" for those
            that a fit starts from.
        curve: what to discount with, as in `fit`.
        solver: as in `fit`.
        meetings: for a rate that steps after them, as in `Panel.with_meetings`. The panel keeps them.

    Returns:
        A `Panel`. With `return_states`, the panel and a DataFrame of the factors by date, which under a transformation
        is an array of shape (dates, factors).

    Raises:
        InputError: when the model lacks a value or cannot price an instrument, the dates are not distinct and
            ascending, another argument is invalid, or outside a JAX transformation a price along the path does not
            exist.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 120, noise=5e-4, dt=1 / 12)
        print(panel.to_frame().head())
        ```
    """
    require_model(model)
    chosen, dt = as_instruments(instruments), checked_dt(dt)
    index, inputs = (dates.dates, dates._inputs) if isinstance(dates, Panel) else (_dates(dates, dt), {})
    inputs = {**inputs, **_dated_inputs(index, None, meetings)}
    errors = errors_from(values_among(locals(), [one.name for one in chosen], allow_zero=True))
    model, dated = _on_curve(solved_by(model, solver), chosen, index, curve, **inputs)
    path_key, noise_key = jax.random.split(as_key(key))
    steps = year_steps(index, dt)
    if (first := None if state is None else checked_state(model, state)) is not None and first.ndim != 1:
        raise InputError("state is the factors on the first date alone: one number for each.")
    is_moving, passage = isinstance(errors.volatility, Garch), passage_along(dated.inputs.get("meetings"))
    if (is_moving or is_stepped(model, passage)) and len(steps):
        order = tuple(range(len(model.factor_names())))
        recursion = errors.volatility.shocks if isinstance(errors.volatility, Garch) else STEADY
        states = moving_path(model, recursion, order, first, distinct(steps), path_key, passage)
    else:
        states = steady_path(model, first, steps, path_key)
    quotes = quotes_along(model, chosen, states, dated)
    require_finite(model, chosen, quotes, dated=True)
    warn_if_outside(model)
    drawn = drawn_errors(model, chosen, errors, noise_key, steps)
    kept = {name: series for name, series in inputs.items() if name != "curve" or curve is None}
    panel = Panel(index, chosen, namespace(quotes, drawn).asarray(quotes) + drawn, _inputs=kept)
    if not return_states:
        return panel
    if not is_plain(panel.values):
        return panel, states
    return panel, pd.DataFrame(np.array(states), index.rename("date"), list(model.factor_names()))
