"""A model's quotes at given states, and the error where there are none."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from termjax import compat
from termjax.compiling import jit
from termjax.errors import InputError, listing
from termjax.instruments import Instrument
from termjax.instruments.inputs import ByDate
from termjax.instruments.instrument import expires
from termjax.instruments.options import LOGNORMAL, NO_LOGNORMAL
from termjax.modelling.model import Model
from termjax.modelling.structure import Structure, structure_of
from termjax.pricing import quick
from termjax.pricing.transform import Grid
from termjax.tracing import is_plain


@jit(static="instruments")
def quotes_along(
    model: Model, instruments: tuple[Instrument, ...], states: Float[Array | np.ndarray, "dates n"], dated: ByDate
) -> Float[Array, "dates instruments"]:
    return model.measurement(instruments, dated).along(states)


@functools.lru_cache(maxsize=256)
def _plan(structure: Structure, instruments: tuple[Instrument, ...]) -> quick.Plan | None:
    return structure.found_by(lambda model: quick.plan_of(model.to_market(), instruments))


@jit(static=("curves", "payoffs"))
def _solved(model: Model, curves: tuple, payoffs: bool, grid: Grid) -> tuple:
    return quick.solved(model.to_market(), curves, payoffs, grid)


def quotes_now(model: Model, instruments: tuple[Instrument, ...], states: Array, dated: ByDate) -> Array:
    """As `quotes_along`, for a caller who may ask for one tenor after another. Plain numbers give NumPy's."""
    usual = is_plain(model, states) and type(model).measurement is Model.measurement and not dated.inputs
    if not usual or (plan := _plan(structure_of(model), instruments)) is None:
        return quotes_along(model, instruments, states, dated)
    with compat.eagerly():
        solved = jax.tree.map(np.asarray, _solved(model, plan.curves, plan.payoffs, plan.grid))
    return quick.quotes_at(plan, *solved, np.asarray(states))  # type: ignore[call-arg]


def require_finite(model: Model, instruments: Sequence[Instrument], quotes: Array, dated: bool = False) -> None:
    """Of quotes [..., instrument], unless traced. With dates, a contract may have expired, which is no error."""
    finite = np.isfinite(quotes).reshape(-1, len(instruments)).all(axis=0) if is_plain(quotes) else ()
    if broken := [one for one, ok in zip(instruments, finite, strict=False) if not (ok or (dated and expires(one)))]:
        cause = model.inadmissible() or "The prices overflow or explode by then, or a speed is too high to resolve."
        if all(series.traits.quantity == LOGNORMAL for series in broken):
            raise InputError(f"There is no lognormal volatility for {listing(broken)}. {NO_LOGNORMAL}")
        raise InputError(f"There is no finite price for {listing(broken)}. {cause}{solver_remedy(model)}")


def solver_remedy(model: Model) -> str:
    return "" if model._solver is None else f" {model._solver.remedy()}"
