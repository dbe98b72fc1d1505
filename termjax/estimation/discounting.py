"""A model and a panel, made ready for each other: the curve to discount with, and the inputs of a date."""

import numbers
import reprlib
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from termjax.data.panel import Panel
from termjax.data.pytree import dates_from
from termjax.errors import InputError, counted, listing
from termjax.estimation.known_curve import Source, curve_of_stage, known_curve
from termjax.estimation.record import Estimate, Found
from termjax.estimation.stages import latest_rows, span_of
from termjax.instruments.known_curves import is_on_curve
from termjax.modelling import Model
from termjax.modelling.capabilities import Discountable
from termjax.modelling.entries import entries
from termjax.modelling.model import solved_by, with_inputs, with_parameter
from termjax.tracing import detached, is_plain, namespace

_FLAT_RATES = -0.1, 0.5

Curve: TypeAlias = float | Array | Source | None  # what to discount with


class Discounted(NamedTuple):
    """`given` is None once an earlier fit has become the curve."""

    model: Model
    panel: Panel
    given: Estimate | Found | None
    notes: list[str]


def model_for(model: Model, curve: Curve, given: object) -> Model:
    """The model to estimate: without its rate factors, if it can do without and the rates are not to come from them."""
    if not isinstance(model, Discountable) or model.takes_curve:
        return model
    if curve is None and isinstance(given, Estimate | Found):
        family = tuple(cls for cls in type(model).__mro__ if "on_known_curve" in vars(cls))
        is_known = given.model.takes_curve or not isinstance(given.model, family)
    else:
        is_known = curve is not None
    return solved_by(model.on_known_curve(), model._solver) if is_known else model


def is_the_curve(model: Model, given: object) -> bool:
    """Whether what is given serves only to discount with. A fit that has a known curve too is an earlier stage."""
    return getattr(model, "takes_curve", False) and not (
        isinstance(given, Estimate | Found) and given.model.takes_curve
    )


def checked_curve(model: Model, curve: Curve, given: Source | None = None) -> Curve:
    """What the model is to discount with, if anything. An earlier stage passes on its own."""
    if not model.takes_curve:
        if curve is not None:
            remedy = "Use a credit model, such as hazard; or fit the riskless quotes, and pass that fit as `--given`."
            if isinstance(model, Discountable):
                remedy = "Fit it on the curve, or build it without them: `--set known_curve=true`."
            raise InputError(f"This {model.name} model has rate factors of its own, so it takes no curve. {remedy}")
        return None
    if curve is not None and given is not None:
        raise InputError("The curve and the given fit would both set the riskless rates. Leave one out.")
    if isinstance(given, Estimate | Found) and not is_the_curve(model, given):
        return given if curve_of_stage(given) is not None else entries(given.model)["flat_rate"]
    if (curve := given if curve is None else curve) is None or isinstance(curve, Source):
        return curve
    if isinstance(curve, bool) or not (isinstance(curve, numbers.Real) or getattr(curve, "shape", None) == ()):
        raise InputError(
            f"curve is a flat rate, such as 0.02, or a Panel of riskless quotes, not {reprlib.repr(curve)}."
        )
    if is_plain(curve) and not _FLAT_RATES[0] < curve < _FLAT_RATES[1]:
        raise InputError(f"A flat curve of {curve:g} is implausible. Give one such as `--curve 2%`.")
    return curve


def require_curve(model: Model) -> None:
    if model.takes_curve and is_plain(rate := detached(entries(model)["flat_rate"])) and np.isnan(rate):
        raise InputError(
            f"{model.name} needs a riskless curve to discount with. Give `--curve 2%`, or `--curve FILE` of zero, par, "
            "swap or OIS quotes, or a fit of those as `--given`. For CDS a rough flat rate is enough."
        )


def curve_on(days: Array, source: Source, required: bool = True) -> tuple[Array, Array, str]:
    """For each day, the latest zero yields and their age in days, or -1 if they are too old; and what they are."""
    curve = known_curve(source)
    rows, age = latest_rows(curve.days, days)
    zeros = namespace(curve.zeros, rows).asarray(curve.zeros)[rows]
    if required and is_plain(age) and (age < 0).all():
        raise InputError(
            f"The curve, from {span_of(curve.days)}, covers none of the dates from {span_of(days)}. Give one of the "
            "same period, or a flat rate."
        )
    if isinstance(source, Panel) and is_plain(age, found := detached(zeros)):
        for row in rows[(age >= 0) & np.isnan(found).any(axis=1)]:
            raise InputError(
                f"No curve gives back the riskless quotes of {dates_from(np.asarray(curve.days))[row]:%Y-%m-%d}. Check "
                "them and their units, and turn any bad tick into a gap."
            )
    return zeros, age, curve.text


def on_dates(panel: Panel, source: Source) -> tuple[Panel, list[str]]:
    """The panel with the latest curve of each date, and without the dates that have no recent one."""
    zeros, age, text = curve_on(panel._days, source)
    if not is_plain(age):  # no date can be left out, so its quotes become gaps
        panel = panel._with_input("curve", jnp.where(age[:, None] >= 0, zeros, 0.0))
        return panel.with_values(jnp.where(age[:, None] >= 0, panel.values, np.nan)), []
    panel, notes = panel._with_input("curve", zeros), [f"Discounted on {text}, which is taken as known."]
    if carried := np.sum(age > 0):
        notes.append(f"The curve lacks {counted(carried, 'date')}; each uses that of the last one before.")
    if dropped := np.sum(age < 0):
        notes.append(f"{counted(dropped, 'date')} left out, with no recent curve.")
    return panel._rows(age >= 0) if dropped else panel, notes


def as_of(model: Model, panel: Panel, row: int = -1) -> Model:
    """The model that prices alone as on one of the panel's dates. A fit's model is always as of its last."""
    return with_inputs(model, {name: series[row] for name, series in panel._inputs.items()})


def discounted(
    model: Model, panel: Panel, curve: Curve = None, given: Estimate | Found | None = None, *, as_is: bool = False
) -> Discounted:
    """The model at its flat rate, and the panel with any curve by date. With no curve, its riskless quotes are one.

    A model whose values are more than starting values is taken `as_is`, and so keeps any rate factors.
    """
    model = model if as_is else model_for(model, curve, given)
    curve, notes = checked_curve(model, curve, given), list[str]()
    if not model.takes_curve:
        return Discounted(model, panel, given, notes)
    earlier, riskless = None if is_the_curve(model, given) else given, list(filter(is_on_curve, panel.instruments))
    if riskless and len(riskless) < len(panel.instruments):
        if curve is None:
            curve = panel.select(instruments=riskless)
        else:
            notes.append(f"Left out, since the curve is given: {listing(riskless)}.")
        panel = panel.select(instruments=[one for one in panel.instruments if one not in riskless])
        panel = panel._quoted_rows() if is_plain(detached(panel.values)) else panel
    if earlier is not None and isinstance(curve, Source):  # `staged` leaves out the dates that it lacks
        panel = panel._with_input("curve", curve_on(panel._days, curve)[0])
    elif isinstance(curve, Source):
        panel, more = on_dates(panel, curve)
        notes += more
    elif curve is not None:
        return Discounted(with_parameter(model, "flat_rate", curve), panel._with_input("curve", None), earlier, notes)
    return Discounted(as_of(model, panel), panel, earlier, notes)
