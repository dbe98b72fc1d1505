"""Estimation with the factors observed, as in Simon (2005), section 6: dynamics by GMM, then prices of risk."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from termjax.analysis.papers import least_squares
from termjax.compiling import jit
from termjax.data.panel import Panel
from termjax.dynamics.moments import step_moments
from termjax.errors import InputError, checked_count, listing, warn
from termjax.estimation.problem import require_panel, year_steps
from termjax.estimation.serial import newey_west
from termjax.instruments import Instrument
from termjax.instruments.inputs import by_date
from termjax.modelling import Model
from termjax.modelling.entries import entries, expand, free_by_default, require_model, require_values, started
from termjax.modelling.quoting import quotes_along

_HOLD = "Hold some with fix=."


@dataclasses.dataclass(frozen=True, eq=False)
class MomentFit:
    """The result of `gmm`.

    Attributes:
        model: the model at the estimates. Parameters that the physical dynamics do not use are as they were passed.
        parameters: `estimate`, `std_error` and `t` of each that was estimated.
        covariance: that of the estimates, taking an earlier stage's as known.
        j_statistic, degrees_of_freedom, p_value: Hansen's test of the surplus conditions.
        observations: the number of steps from one date to the next that were used.
    """

    model: Model = dataclasses.field(repr=False)
    parameters: pd.DataFrame
    covariance: pd.DataFrame = dataclasses.field(repr=False)
    j_statistic: float
    degrees_of_freedom: int
    p_value: float
    observations: int


class PriceFit(NamedTuple):
    """The result of `fit_prices_of_risk`: the model, and its root mean squared error on bonds that pay one."""

    model: Model
    rmse: float


def _dated(table: object, what: str) -> pd.DataFrame:
    frame = table.to_frame() if isinstance(table, pd.Series | Panel) else table
    if not isinstance(frame, pd.DataFrame) or not isinstance(frame.index, pd.DatetimeIndex):
        raise InputError(f"{what} must be a DataFrame with dates as its index.")
    if not frame.index.is_unique:
        raise InputError(f"{what} has more than one row for {frame.index[frame.index.duplicated()][0]:%Y-%m-%d}.")
    try:
        return frame.astype(float).sort_index()
    except (OverflowError, TypeError, ValueError):
        raise InputError(f"{what} must hold only numbers, with NaN for a gap.") from None


def _factors(model: Model, factors: pd.DataFrame | pd.Series) -> pd.DataFrame:
    frame, names = _dated(factors, "factors"), list(model.factor_names())
    if isinstance(factors, pd.Series) and len(names) == 1:
        return frame.set_axis(names, axis=1)
    if lacking := [name for name in names if name not in frame]:
        raise InputError(f"factors needs a column for each of {listing(names)}, and lacks {listing(lacking)}.")
    return frame[names]


class _Steps(NamedTuple):
    """By step: the factors at both ends, and the instruments at the start. `years` are distinct, under `index`."""

    before: Float[Array, "step factor"]
    after: Float[Array, "step factor"]
    instruments: Float[Array, "step instrument"]
    years: Float[Array, "distinct"]
    index: Int[Array, "step"]


class _Form(NamedTuple):
    """`new` marks the factors that no earlier stage has."""

    new: tuple[bool, ...]
    centred: bool


def _conditions(form: _Form, steps: _Steps, mean: Float[Array, "step n"], covariance: Array) -> Array:
    """[step, condition]: each instrument times the surprise in each new factor, and in each product that has one."""
    xp = np if isinstance(mean, np.ndarray) else jnp
    rows, columns = np.nonzero(np.triu(np.logical_or.outer(form.new, form.new)))
    shocks = steps.after - mean
    products = shocks[:, rows] * shocks[:, columns] - covariance[..., rows, columns]
    if not form.centred:
        products += shocks[:, rows] * mean[:, columns] + mean[:, rows] * shocks[:, columns]
    surprises = xp.concatenate([shocks[:, np.flatnonzero(form.new)], products], axis=1)
    return (surprises[:, :, None] * steps.instruments[:, None, :]).reshape(len(mean), -1)


@jit(static="form")
def _model_conditions(model: Model, form: _Form, steps: _Steps) -> Array:
    moments = jax.tree.map(lambda part: part[steps.index], step_moments(model.physical(), steps.years))
    return _conditions(form, steps, *moments.given(steps.before))


def _weighted(model: Model, form: _Form, data: tuple[_Steps, Array]) -> Array:
    return data[1] @ jnp.sum(_model_conditions(model, form, data[0]), axis=0)


@jit
def _in_physical_dynamics(model: Model) -> Array:
    """Which entries it uses. They move from arbitrary values, since at special ones such as zero some do nothing."""
    count, model_at = len(model.entry_names()), ravel_pytree(model)[1]
    trials = np.random.default_rng(0).uniform(0.1, 0.5, count) + 0.1 * np.eye(count + 1, count)
    dynamics = jax.vmap(lambda values: ravel_pytree(model_at(values).physical())[0])(jnp.asarray(trials))
    return jnp.any(jnp.abs(dynamics[:-1] - dynamics[-1]) > 1e-12, axis=1)


def _whitening(conditions: np.ndarray, lags: int) -> np.ndarray:
    """The matrix that gives the sum of the conditions an identity covariance."""
    size = np.linalg.norm(conditions, axis=0)
    spread = newey_west(conditions / np.where(size > 0, size, 1.0), lags)
    if np.linalg.eigvalsh(spread)[0] < 1e-13:
        raise InputError(
            "The moment conditions are collinear. Leave out any instrument that is constant or a combination of the "
            "others, and check that every factor moves."
        )
    return np.linalg.inv(np.linalg.cholesky(spread)) / size


def _steps(factors: pd.DataFrame, instruments: pd.DataFrame | pd.Series | None, dt: float | str) -> _Steps:
    known = (factors if instruments is None else _dated(instruments, "instruments").reindex(factors.index)).to_numpy()
    values = factors.to_numpy()
    whole = np.isfinite(values).all(axis=1)
    used = whole[:-1] & whole[1:] & np.isfinite(known[:-1]).all(axis=1)
    years, index = np.unique(year_steps(factors.index, dt)[used] if used.any() else [], return_inverse=True)
    return _Steps(values[:-1][used], values[1:][used], np.insert(known[:-1][used], 0, 1.0, axis=1), years, index)


def gmm(
    model: Model,
    factors: pd.DataFrame | pd.Series,
    instruments: pd.DataFrame | pd.Series | None = None,
    *,
    given: MomentFit | None = None,
    fix: Mapping[str, ArrayLike] | None = None,
    dt: float | str = "business",
    lags: int = 12,
    iterations: int = 2,
    centred: bool = False,
) -> MomentFit:
    """Estimate the physical dynamics of observed factors by the generalised method of moments.

    The factors and their products, less their exact conditional means, must be orthogonal to a constant and to the
    instruments on the date before. Every parameter of the physical dynamics is estimated unless it is fixed.

    Args:
        model: any values that it has are where the search starts.
        factors: decimals by date, with a column for each of `model.factor_names()`. A step with a gap is left out.
        instruments: further series by date; by default the factors themselves.
        given: an earlier result, for fewer factors. Its parameters are fixed, and its own conditions left out.
        fix: values to hold parameters at, by path, as in `fit`.
        dt: the years from one row to the next, or the rule that counts them, as in `fit`.
        lags: of the Newey-West estimate that weights the conditions.
        iterations: the number of searches, at least two. The first is weighted as if the factors were random walks, and
            each later one by the conditions at the estimate before it.
        centred: take products of the shocks, and not of the factors as Simon (2005) does. That measures volatilities
            and correlations far more sharply, and so is less forgiving of a volatility that the model lacks.

    Returns:
        A result with the `model` at the estimates; `parameters`, a table of `estimate`, `std_error` and `t`; their
        `covariance`, which takes an earlier stage's as known; Hansen's `j_statistic`, with its `degrees_of_freedom` and
        `p_value`; and the number of steps used, `observations`.

    Raises:
        InputError: when a table is not numbers by distinct dates or lacks a factor, `given` is not a result for some of
            the model's factors, there are too few steps, nothing is left to estimate, or the conditions are collinear,
            fewer than the parameters or do not determine them.
    """
    require_model(model)
    lags, iterations = checked_count(lags, "lags", 0), checked_count(iterations, "iterations", 2)
    if not isinstance(given, MomentFit | None):
        raise InputError("given= takes an earlier result of gmm.")
    earlier = given.model.factor_names() if given else ()
    new = tuple(name not in earlier for name in model.factor_names())
    if not any(new) or len(new) - sum(new) != len(earlier):
        raise InputError(f"The model must have the earlier factors, {listing(earlier)}, and more.")
    form, steps = _Form(new, bool(centred)), _steps(_factors(model, factors), instruments, dt)
    count = sum(new) * (2 * len(new) - sum(new) + 3) // 2 * steps.instruments.shape[1]
    if len(steps.index) <= 2 * count + lags:
        raise InputError(
            f"Too little data: {len(steps.index)} steps with no gap, for {count} conditions and {lags} lags. Use a "
            "longer period, and check that the factors and the instruments share their dates."
        )

    moves = np.atleast_2d(np.cov(steps.after - steps.before, rowvar=False))
    weights = _whitening(_conditions(form, steps, steps.before, moves), 0)
    in_dynamics = np.array(model.entry_names())[np.asarray(_in_physical_dynamics(model))].tolist()
    inherited = entries(given.model) if given else {}
    held = {name: inherited[name] for name in in_dynamics if name in inherited} | expand(model.entry_names(), fix or {})
    free = [name for name in in_dynamics if name not in held]
    if not 0 < len(free) <= count:
        raise InputError(f"There are {count} conditions for {len(free)} parameters. Change the instruments, or fix=.")
    found = least_squares.solve(_weighted, form, started(model, held), free, (steps, weights))
    for _ in range(iterations - 1):
        weights = _whitening(np.asarray(_model_conditions(found.model, form, steps)), lags)
        found = least_squares.solve(_weighted, form, found.model, free, (steps, weights))
    _report(found, "GMM")
    least_squares.require_identified(found.jacobian, free, "These conditions", _HOLD)

    root = np.linalg.inv(np.linalg.qr(found.jacobian, mode="r"))
    covariance = pd.DataFrame(root @ root.T, free, free)
    table = pd.DataFrame({"estimate": pd.Series(entries(found.model))[free], "std_error": np.diag(covariance) ** 0.5})
    table = table.assign(t=table.estimate / table.std_error).rename_axis("parameter")
    statistic, surplus = float(found.residuals @ found.residuals), count - len(free)
    chance = float(scipy.special.chdtrc(surplus, statistic)) if surplus else np.nan
    result = least_squares.with_results(model, found.model, [*free, *held])
    return MomentFit(result, table, covariance, statistic, surplus, chance, len(steps.index))


def _report(found: least_squares.Solution, search: str) -> None:
    if not found.converged:
        warn(f"The {search} search has not converged. Try other starting values, or hold some parameters.")
    if found.at_bound:
        warn(f"The {search} search left {listing(found.at_bound)} at a bound, where the usual inference fails.")


def _price_errors(model: Model, instruments: tuple[Instrument, ...], data: tuple[Array, Array]) -> Array:
    states, yields = data
    years = np.array([one.years * one.day_count for one in instruments])
    fitted = quotes_along(model, instruments, states, by_date(instruments))
    return jnp.where(jnp.isnan(yields), 0.0, jnp.exp(-fitted * years) - jnp.exp(-yields * years)).ravel()


def fit_prices_of_risk(
    model: Model, panel: Panel, factors: pd.DataFrame | pd.Series, *, fix: Mapping[str, ArrayLike] | None = None
) -> PriceFit:
    """Estimate the prices of risk by least squares on zero-coupon bond prices, at observed factors.

    Args:
        model: with values for all its other parameters, as from `gmm`. Prices of risk that `fit` holds are held.
        panel: zero yields, as from `par_to_zero`.
        factors: decimals by date, as in `gmm`. Dates on which any is missing are left out.
        fix: values to hold parameters at, by path, as in `fit`.

    Returns:
        A named tuple of the `model` at the estimates and its `rmse`, the root mean squared error in the prices of bonds
        that pay one.

    Raises:
        InputError: when a series is not a zero yield, another parameter has no value, no price of risk is free,
            `factors` lacks a factor or shares too few dates with the panel, or the bonds do not determine the prices of
            risk.
    """
    require_panel(panel)
    start = started(model, fix)
    if others := [one for one in panel.instruments if one.kind != "zero"]:
        raise InputError(f"The panel must hold zero yields, not {listing(others)}. Use par_to_zero, or select.")
    usual = dict(zip(model.entry_names(), free_by_default(model), strict=True))
    prices = [name for name in usual if name.partition("[")[0] in model.prices_of_risk]
    prices += [name for name in usual if name.startswith(tuple(f"{p}." for p in model.prices_of_risk))]
    fixed = expand(list(usual), fix or {})
    free = [name for name in prices if usual[name] and name not in fixed]
    start = least_squares.with_results(model, start, [*prices, *fixed])
    require_values(start)
    if not free:
        raise InputError("No price of risk is left to estimate.")
    states = _factors(model, factors).reindex(panel.dates).to_numpy()
    used = np.isfinite(states).all(axis=1)
    quotes = int(np.isfinite(panel.values[used]).sum())
    if quotes <= len(free):
        raise InputError(f"Only {quotes} yields fall on dates that have every factor. Give both the same dates.")
    found = least_squares.solve(_price_errors, panel.instruments, start, free, (states[used], panel.values[used]))
    _report(found, "least-squares")
    least_squares.require_identified(found.jacobian, free, "These bonds", f"Add maturities. {_HOLD}")
    return PriceFit(found.model, float(np.sqrt(np.sum(found.residuals**2) / quotes)))
