"""Default probabilities, spreads and bond prices of a firm, and calibration to them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from termjax.analysis.papers import least_squares
from termjax.compiling import jit
from termjax.errors import InputError, checked_count, listing, require_known, warn
from termjax.estimation.problem import checked_state
from termjax.instruments import LONGEST_TENOR, Instrument, schedule
from termjax.instruments.inputs import by_date
from termjax.instruments.instrument import MOST_PAYMENTS_A_YEAR
from termjax.modelling import Model
from termjax.modelling.capabilities import firm_of
from termjax.modelling.entries import entries, paths, require_values, started
from termjax.modelling.quoting import quotes_along
from termjax.pricing.first_passage import fortet
from termjax.pricing.first_passage.problem import Firm, Passage, simulated_probability
from termjax.tracing import is_plain

_CHECKS = {"bridge": 24, "discrete": 120}  # a year
_MOST_CHECKS = 200_000
_LEVERAGE = "long_run_leverage"
_MET = 1e-6  # the relative miss within which a target is met


def _one_state(model: Model, state: Any) -> Array:
    factors = checked_state(model, state)
    if factors.ndim != 1:
        raise InputError("Give one state, not one a date.")
    return factors


def _years(maturities: Any) -> np.ndarray:
    items = [maturities] if isinstance(maturities, str) or not isinstance(maturities, Iterable) else maturities
    try:
        years = np.array([Instrument("zero", one).years if isinstance(one, str) else float(one) for one in items])
    except TypeError:
        years = np.empty(0)
    if not len(years) or not np.all((years > 0) & (years <= LONGEST_TENOR)):
        raise InputError(f"A maturity is a tenor such as 10Y, or years above zero and at most {LONGEST_TENOR:g}.")
    return years


def _not_finite(model: Model, what: str) -> InputError:
    return InputError(f"There is no finite {what}. {model.inadmissible() or 'The prices overflow by that maturity.'}")


@jit(static="questions")
def _passages(model: Model, questions: tuple[tuple[str, float], ...]) -> tuple[Passage, Firm]:
    firm = firm_of(model)
    return firm.passages(questions), firm


@jit(static="steps")
def _by_recursion(passage: Passage, state: Float[Array, "n"], steps: int) -> tuple[Array, Array]:
    return fortet.probability(fortet.kernel(passage, steps), state, steps)


_by_simulation = jit(simulated_probability, static=("most", "bridge"))


def default_risk(
    model: Model,
    maturities: Iterable[float | str] | float | str,
    state: Any,
    *,
    method: str = "recursion",
    paths: int = 100_000,
    checks: int | None = None,
    key: PRNGKeyArray | int = 0,
) -> pd.DataFrame:
    """A firm's probabilities of default and yield spreads, each with its numerical error.

    An error is the recursion's own estimate, which is usually several times too large, or a standard error.

    Args:
        model: one with a firm, such as `Structural`.
        maturities: years, or tenors such as `"10Y"`.
        state: one value a factor, of which the last is the log leverage.
        method: "recursion", as in `price`; "bridge", a simulation that counts defaults between its checks by a Brownian
            bridge; or "discrete", a simulation in which the firm can default only at a check.
        paths: how many to simulate, of which half mirror the others.
        checks: the simulation's steps a year: by default 24 for "bridge", and Simon's (2005) 120 for "discrete".
        key: a JAX random key, or a seed.

    Returns:
        A table by maturity in years, in decimals, with the physical `pd`, the forward measure's `forward_pd` and the
        `yieldspread`, each followed by its error, as in `pd_error`.

    Raises:
        InputError: when the model has no firm or lacks a value, `state` is not one state of it, the method is unknown,
            a maturity or a count is out of range, a path would have over 200,000 checks, or a result is not finite.
    """
    require_values(model)
    require_known("method", method, ("recursion", *_CHECKS))
    years = _years(maturities)
    questions = tuple((measure, time) for measure in ("physical", "forward") for time in years.tolist())
    stacked, firm = jax.device_get(_passages(model, questions))
    loss, factors = np.asarray(firm.loss), _one_state(model, state)
    if (level := np.asarray(factors)[-1]) >= 0:
        warn(f"The log leverage is {level:g}, so the firm is in default. For a leverage of 50%, pass log(0.5).")
    passages = [jax.tree.map(lambda part, i=i: np.asarray(part[i]), stacked) for i in range(len(questions))]
    if method == "recursion":
        found = [_by_recursion(passage, factors, firm.steps) for passage in passages]
    else:
        pairs, bridge = math.ceil(checked_count(paths, "paths", 4) / 2), method == "bridge"
        a_year = _CHECKS[method] if checks is None else checked_count(checks, "checks")
        counts = [len(schedule(time, 1 / a_year)) if time * a_year <= _MOST_CHECKS else 0 for _, time in questions]
        if not all(counts):
            raise InputError(f"A path can have at most {_MOST_CHECKS:,} checks. Ask for fewer a year.")
        key = jax.random.key(key) if isinstance(key, int | np.integer) else key
        most = max(2048, max(counts))  # so that the usual requests share one compilation
        found = [_by_simulation(p, factors, key, pairs, n, most, bridge) for p, n in zip(passages, counts, strict=True)]
    (physical, forward), (physical_error, forward_error) = np.array(jax.device_get(found)).T.reshape(2, 2, -1)
    if not np.all(np.isfinite(physical + physical_error + forward_error) & (loss * forward < 1)):
        raise _not_finite(model, "default probability or spread")
    columns = {
        "pd": physical,
        "pd_error": physical_error,
        "forward_pd": forward,
        "forward_pd_error": forward_error,
        "yieldspread": -np.log1p(-loss * forward) / years,
        "yieldspread_error": loss * forward_error / (1 - loss * forward) / years,
    }
    return pd.DataFrame(columns, pd.Index(years, name="maturity"))


@jit
def _long_run_leverage(model: Model) -> Float[Array, ""]:
    return firm_of(model).long_run_leverage()


def long_run_leverage(model: Model) -> Float[Array, ""]:
    """The exponential of the log leverage's long-run physical mean. JAX can transform this function.

    Args:
        model: one with a firm, such as `Structural`.

    Returns:
        Debt over assets, as a scalar array.

    Raises:
        InputError: when the model has no firm or lacks a value, or leverage or another factor does not revert to a
            mean.
    """
    require_values(model)
    value = _long_run_leverage(model)
    if is_plain(value) and np.isnan(value):
        raise InputError("Leverage has no long-run level unless it and every other factor revert to a mean.")
    return value


def _quotes(model: Model, instruments: tuple[Instrument, ...], state: Float[Array, "n"]) -> Float[Array, "instruments"]:
    return quotes_along(model, instruments, state[None], by_date(instruments))[0]


def coupon_bond_price(
    model: Model, coupon: Any, maturity: float | str, state: Any, *, issuer: str | None = "FIRM", frequency: int = 2
) -> Float[Array, "*coupons"]:
    """The full price, as a fraction of par, of a bond whose every payment is one of the issuer's zero-coupon bonds.

    Coupons are paid in full on dates that run back from maturity, so the price includes any accrued interest. JAX can
    transform this function in the model, the coupon and the state.

    Args:
        model: one that prices the issuer's zero-coupon bonds.
        coupon: the rate a year, in decimals, or an array of them.
        maturity: years, or a tenor such as `"10Y"`.
        state: one value a factor.
        issuer: whose bond it is, or None for a riskless one. A model with one firm takes any name.
        frequency: coupons a year.

    Returns:
        An array with the shape of `coupon`, in which 1 is par.

    Raises:
        InputError: when a parameter has no value, there is not just one maturity and one state, a coupon is 100% or
            more in size, the maturity or the frequency is out of range, or the price is not finite.
    """
    require_values(model)
    years, rate = _years(maturity), jnp.asarray(coupon, dtype=float)
    if len(years) > 1:
        raise InputError("Give one maturity.")
    if is_plain(rate) and not np.all(np.abs(np.asarray(rate)) < 1):
        raise InputError(f"coupon is a rate in decimals, such as 0.05 for 5%, not {coupon!r}.")
    if checked_count(frequency, "frequency") > MOST_PAYMENTS_A_YEAR:
        raise InputError(f"frequency counts payments a year, from 1 to {MOST_PAYMENTS_A_YEAR}.")
    period = 1 / frequency
    times = np.array([end for _, end in schedule(years.item(), period)])
    zeros = tuple(Instrument("zero", f"{time:.14f}Y", issuer) for time in times)
    prices = jnp.exp(-times * _quotes(model, zeros, _one_state(model, state)))
    if is_plain(prices) and not np.isfinite(prices).all():
        raise _not_finite(model, "price for this bond")
    return rate * period * jnp.sum(prices) + prices[-1]


def _is_positive(target: Instrument | None) -> bool:
    return target is None or target.kind in ("pd", "survival", "yieldspread")


def _misses(model: Model, targets: tuple[Instrument | None, ...], data: tuple[Array, Array]) -> Array:
    """None is the long-run leverage. A probability may start a thousand times too small, so its miss is in logs."""
    state, wanted = data
    instruments = tuple(one for one in targets if one is not None)
    quotes = iter(_quotes(model, instruments, state) if instruments else ())
    values = [_long_run_leverage(model) if one is None else next(quotes) for one in targets]
    each = zip(targets, values, wanted, strict=True)
    return jnp.stack([jnp.log(value / aim) if _is_positive(one) else 100 * (value - aim) for one, value, aim in each])


def calibrate(model: Model, targets: Mapping[str, float], state: Any, *, free: Iterable[str] | str) -> Model:
    """Move some parameters to meet targets, such as a rating's probability of default and its leverage.

    With as many targets as parameters each is met, or there is an error. With more, the sum of squared misses is
    minimised: in logarithms for leverage, probabilities and yield spreads, and in percentage points for the rest.

    Args:
        model: with values for all but the `free` parameters, which move from their values or their usual starts.
        targets: decimals by instrument or `"long_run_leverage"`: `{"pd_10Y": 0.0098, "long_run_leverage": 0.38}`.
        state: one value a factor, at which the instruments are priced.
        free: the parameters' paths, such as `["kappa_debt", "nu"]` or `"eta[2]"`.

    Returns:
        A copy of the model, with the calibrated values.

    Raises:
        InputError: when no parameter is free or more are than there are targets, a name is unknown, a target is out of
            range, the search cannot start, as many targets as parameters are not met, or the targets do not determine
            the parameters.
    """
    start, names = started(model), paths(model.entry_names(), free)
    start = least_squares.with_results(model, start, names)
    require_values(start)
    if not isinstance(targets, Mapping | pd.Series) or not 0 < len(names) <= len(targets):
        raise InputError("Give targets by name, as in {'pd_10Y': 0.01}, and free at least one parameter but no more.")
    labels = [str(name) for name, _ in targets.items()]
    chosen = tuple(None if name == _LEVERAGE else Instrument.parse(name) for name in labels)
    wanted = pd.to_numeric(pd.Series([value for _, value in targets.items()]), errors="coerce").to_numpy(float)
    for label, one, value in zip(labels, chosen, wanted, strict=True):
        if not (0 if _is_positive(one) else -1) < value < (np.inf if one is None else 1):
            raise InputError(f"The target for {label} is out of range. Give it in decimals, such as 0.01 for 1%.")
    found = least_squares.solve(_misses, chosen, start, names, (_one_state(model, state), wanted))
    if len(names) == len(labels) and np.abs(found.residuals).max() > _MET:
        each = zip(labels, chosen, wanted, found.residuals, strict=True)
        nearest = [
            f"{n} {aim * np.exp(miss) if _is_positive(one) else aim + miss / 100:.4g}" for n, one, aim, miss in each
        ]
        where = [f"{name} {entries(found.model)[name]:.4g}" for name in names]
        raise InputError(
            f"The targets were not met. The nearest found is {listing(nearest)}, at {listing(where)}. Free other "
            "parameters, or start these elsewhere."
        )
    least_squares.require_identified(found.jacobian, names, "These targets", "Free other parameters.")
    if not found.converged:
        warn("The calibration has not converged. Try other starting values.")
    return found.model
