"""How each factor moves the curves."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.errors import InputError, require_known
from termjax.estimation.problem import State, checked_state
from termjax.estimation.record import Estimate
from termjax.instruments import LONGEST_TENOR
from termjax.instruments.kinds import CDS
from termjax.modelling import Model
from termjax.modelling.entries import require_values

CURVES = ("forward", "spot", "default")
_SHORTEST = 1e-6  # years


def _forward(model: Model, curve: str, issuer: str | None, times: np.ndarray, state: Array) -> Array:
    curves = model.to_market().curves
    if curve == "forward":
        return curves.forward_rates(times)(state)
    if curves.credit is None:
        raise InputError(f"This {model.name} model has no default risk, and so no forward default rate.")
    solved = curves.solve(curves.discount_rate(CDS, issuer)[None], times, curves.credit.hazard(issuer)[None])
    return jnp.ravel(solved.logs(state)[1])


@jit(static=("curve", "issuer", "horizons"))
def _slopes(
    model: Model, state: Float[Array, "n"], curve: str, issuer: str | None, horizons: tuple[float, ...]
) -> tuple[Float[Array, "horizons n"], Float[Array, "n"]]:
    """The curve's derivative in each factor, and each factor's variance a year."""
    times = np.array(horizons)

    def rates(state: Array) -> Array:
        if curve != "spot":
            return _forward(model, curve, issuer, times, state)
        spans = np.maximum(times, _SHORTEST)
        return -jnp.log(model.to_market().discount(spans, issuer)(state)) / spans

    shocks = model.physical().local_moments()[2]
    return jax.jacfwd(rates)(state), jnp.diag(jnp.tensordot(jnp.append(1.0, state)[: len(shocks)], shocks, 1))


def responses(
    source: Model | Estimate,
    curve: str = "forward",
    horizons: Iterable[float] | None = None,
    *,
    state: State | None = None,
    issuer: str | None = None,
    per_shock: bool = False,
) -> pd.DataFrame:
    """The move in a curve for a unit move in each factor.

    Args:
        source: a model, or a fit.
        curve: "forward" (instantaneous forward rates), "spot" (zero yields) or "default" (the forward default rate).
        horizons: in years. By default 0 to 10, by twentieths.
        state: where to measure, which matters only if the curve is not linear. By default a fit's mean state, or a
            model's typical one.
        issuer: whose default rate, or whose risky yields.
        per_shock: scale each factor's move to its standard deviation over a year, as Chen, Cheng and Wu's figures do.

    Returns:
        A table by horizon in `years`, with a column a factor, in decimals.

    Raises:
        InputError: when `curve` is unknown, is "forward" with an issuer, or is "default" in a model with no default
            risk; a horizon is out of range; a parameter has no value; or the state does not suit the model.
    """
    require_known("curve", curve, CURVES)
    if issuer is not None and curve == "forward":
        raise InputError('Forward rates are riskless. With an issuer, ask for the "spot" or the "default" curve.')
    model = source.model if isinstance(source, Estimate) else source
    if state is None and isinstance(source, Estimate):
        state = source.state_values.mean(axis=0)
    require_values(model)
    times = np.linspace(0, 10, 201) if horizons is None else np.array(list(horizons), dtype=float)
    if not len(times) or not ((times >= 0) & (times <= LONGEST_TENOR)).all():
        raise InputError(f"horizons must be years from 0 to {LONGEST_TENOR:g}.")
    at = checked_state(model, model.typical_state() if state is None else state)
    slopes, variances = jax.device_get(_slopes(model, at, curve, issuer, tuple(times.tolist())))
    scale = np.sqrt(variances) if per_shock else 1.0
    return pd.DataFrame(slopes * scale, pd.Index(times, name="years"), list(model.factor_names()))
