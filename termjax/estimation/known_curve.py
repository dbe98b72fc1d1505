"""The known curve of a model that has no rate factors, from riskless quotes or from a fit of them. JAX may be tracing
either.
"""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.data.curves import Bootstrapped, riskless_yields, zeros_from_quotes
from termjax.data.panel import Panel
from termjax.data.pytree import dates_from
from termjax.errors import InputError
from termjax.estimation.problem import require_panel
from termjax.estimation.record import Estimate, Found, stages_of
from termjax.estimation.stages import days_of
from termjax.instruments import Instrument, is_risky, known_curves
from termjax.instruments.inputs import by_date
from termjax.modelling.quoting import quotes_along, require_finite
from termjax.modelling.sample import curve_points
from termjax.tracing import detached, is_plain, namespace

Source = Panel | Estimate | Found
_TRUSTED = 10.0  # years, of a fit whose quotes are not known, or are shorter


class KnownCurve(NamedTuple):
    """`days` may end in NaN, for rows that have no curve. `text` says what it is."""

    days: Float[Array, "dates"]
    zeros: Float[Array, "dates knots"]
    text: str


def curve_of_stage(fit: Estimate | Found) -> Array | None:
    """The curve by date that it was discounted on, if it had one."""
    return (fit.panel._inputs if isinstance(fit, Estimate) else fit._inputs).get("curve")


def _of_fit(fit: Estimate | Found) -> KnownCurve:
    """Its own curve on each of its dates, out to its longest quote."""
    if fit.model.takes_curve and (known := curve_of_stage(fit)) is not None:
        return KnownCurve(days_of(fit), known, "the earlier stage's curve")
    model, stages = fit.model, stages_of(fit) if isinstance(fit, Estimate) else []
    quoted = [one for stage in stages for one in stage.panel.instruments]
    if model.takes_curve or (quoted and all(map(is_risky, quoted))):
        raise InputError(f"The given {model.name} fit has no riskless quotes, so it gives no curve. Give `--curve`.")
    longest = max([_TRUSTED, *(one.years for one in curve_points(quoted))])
    times, places = np.unique(known_curves.needed_for_knots(longest).round(12), return_inverse=True)
    zeros, text = tuple(Instrument("zero", f"{years:.12f}Y") for years in times), f"the curve of a {model.name} fit"
    if isinstance(fit, Estimate):
        found = quotes_along(model, zeros, fit.state_values, fit.panel._by_date(zeros))
        require_finite(model, zeros, found)
        text += "" if fit.converged else " that did not converge"
    else:
        found = quotes_along(model, zeros, fit.states, by_date(zeros, **fit._inputs))
    return KnownCurve(days_of(fit), known_curves.at_knots(namespace(found).asarray(found)[:, places], longest), text)


def _on_host(
    instruments: tuple[Instrument, ...], sloped: bool, days: np.ndarray, values: np.ndarray
) -> list[np.ndarray]:
    """A curve's days and zero yields; and if `sloped`, their slopes in each series, and the row that each is from.

    Which quotes make a curve depends on the gaps, so the dates that have one come first, in arrays of a fixed shape.
    """
    shape = len(days), len(known_curves.KNOTS), len(instruments)
    found = [np.full(shape[:1], np.nan), np.zeros(shape[:2]), np.zeros(shape), np.zeros(values.shape)]
    with contextlib.suppress(InputError):  # no date then has a curve
        curve: Bootstrapped = zeros_from_quotes(Panel(dates_from(np.asarray(days)), instruments, values))
        count, columns = len(curve.days), list(map(instruments.index, curve.yields))
        found[0][:count], found[1][:count], found[3][:count, columns] = curve.days, curve.zeros, curve.rows
        if sloped:
            found[2][:count, :, columns] = curve.slopes()
    return found if sloped else found[:2]


def _bootstrap(instruments: tuple[Instrument, ...], sloped: bool, days: Array, values: Array) -> list[Array]:
    on_host = functools.partial(_on_host, instruments, sloped)
    if is_plain(days, values):
        return list(map(jnp.asarray, on_host(days, values)))
    shape = len(days), len(known_curves.KNOTS), len(instruments)
    shapes = [jax.ShapeDtypeStruct(one, float) for one in (shape[:1], shape[:2], shape, values.shape)]
    return jax.pure_callback(on_host, shapes if sloped else shapes[:2], days, values, vmap_method="sequential")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced(instruments: tuple[Instrument, ...], days: Array, values: Array) -> tuple[Array, ...]:
    """It has first derivatives alone."""
    return tuple(_bootstrap(instruments, False, days, values))


@_traced.defjvp
def _traced_jvp(instruments: tuple[Instrument, ...], primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    days, zeros, slopes, rows = _bootstrap(instruments, True, *primals)
    moves = jnp.where(jnp.isnan(primals[1]), 0.0, tangents[1])[rows.astype(int), np.arange(len(instruments))]
    return (days, zeros), (jnp.zeros_like(days), jnp.sum(jnp.nan_to_num(slopes) * moves[:, None], axis=-1))


def known_curve(source: Source) -> KnownCurve:
    if not isinstance(source, Panel):
        return _of_fit(source)
    require_panel(source, traced=True)
    if is_plain(source.values, source._days):
        return KnownCurve(*zeros_from_quotes(source)[:3])
    riskless_yields(source)
    days, zeros = _traced(source.instruments, source._days, source.values)
    return KnownCurve(detached(days), zeros, "each date's curve")
