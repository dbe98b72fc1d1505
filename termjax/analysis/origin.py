"""A fit as it stood on one of its dates: the factors that the quotes up to then imply, and its prices there."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from termjax.compiling import jit
from termjax.data.panel import Date, period_of
from termjax.dynamics.law import Dynamics
from termjax.dynamics.stepping import YEAR
from termjax.errors import InputError, refused_if_malformed
from termjax.estimation.discounting import as_of
from termjax.estimation.record import Estimate, require_fit
from termjax.estimation.stages import known_rows
from termjax.instruments import Instrument, meetings
from termjax.instruments.flows import as_flows, day_of
from termjax.instruments.inputs import INPUTS, ByDate, Inputs
from termjax.modelling import Model
from termjax.modelling.capabilities import SingleName
from termjax.modelling.model import with_parameter
from termjax.modelling.structure import shape_of
from termjax.pricing.curves.base import Owned
from termjax.pricing.flows import Terms, at_nodes
from termjax.pricing.market import Market
from termjax.pricing.measurement import Measurement
from termjax.pricing.rates import Credit
from termjax.pricing.shift import Shift

_STATES_AT_ONCE = 16  # under a floor each takes 40 kB, and these then stay in the cache
_JUST = 1e-6  # days, against rounding
_HOLIDAY = pd.Timedelta(days=4)


def row_on(fit: Estimate, date: Date | None) -> int:
    """The fit's last on or before a date, or the end of a month or a year. By default its last of all."""
    require_fit(fit)
    dates = fit.panel.dates
    if date is None:
        return len(dates) - 1
    with refused_if_malformed(f"Cannot read the date {date!r}. Write it as YYYY-MM-DD."):
        period = period_of(date)
        first, last = period.start_time, period.end_time
    usual_gap = (dates[-1] - dates[0]) / max(len(dates) - 1, 1)
    if last < dates[0] or first > dates[-1] + max(usual_gap, _HOLIDAY):
        later = ", or add later quotes with termjax update or Fit.extend" * (last >= dates[0])
        raise InputError(
            f"The fit has no quotes at {period}. Choose a date from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}{later}."
        )
    return int(np.sum(dates <= last)) - 1


def stage_rows(fit: Estimate, row: int) -> list[tuple[Estimate, int]]:
    """Each stage from the first, with the row of its own that serves this one.

    An index of issuers is not among the earlier ones, since an issuer's model does not price it.
    """
    if fit.given is None or isinstance(fit.given.model, SingleName):
        return [(fit, row)]
    return [*stage_rows(fit.given, int(known_rows(fit.panel, fit.given)[0][row])), (fit, row)]


class Pricing(eqx.Module):
    """A model with one date's inputs, and a shift. A known curve is part of the shift, so that it can age."""

    model: Model
    shift: Shift | None
    inputs: Inputs

    def shifted(self, shift: Shift | None) -> "Pricing":
        return dataclasses.replace(self, shift=shift)

    def later(self, years: Array) -> "Pricing":
        inputs = dict(self.inputs)
        if "meetings" in inputs:
            inputs["meetings"] = meetings.on_days(
                inputs["meetings"], meetings.days_in(inputs["meetings"]) + years * YEAR + _JUST
            )
        return Pricing(self.model, self.shift and self.shift.at(years), inputs)

    def market(self) -> Market:
        market = self.model.to_market()._shifted(self.shift)
        return market._with(market.curves.on({name: entry[0] for name, entry in self.inputs.items()}))

    def measurement(self, instruments: Sequence[Instrument], schedules: tuple) -> Measurement:
        """The `schedules` are those of one date."""
        dated = ByDate(schedules, self.inputs)
        if self.shift is None:
            return self.model.measurement(instruments, dated)
        if type(self.model).measurement is not Model.measurement:
            raise InputError(f"{self.model.name} has a measurement of its own, which no shift of its curves reaches.")
        return self.market().measure(instruments, dated)


def on_its_date(measurement: Measurement, state: Array) -> Array:
    """The instruments' quotes, from a measurement of one date."""
    return measurement.quotes(state, jax.tree.map(lambda part: part[0], measurement.inputs))[measurement.slots]


@jit(static="instruments")
def _quotes(pricing: Pricing, instruments: tuple[Instrument, ...], schedules: tuple, states: Array) -> Array:
    measurement = pricing.measurement(instruments, schedules)
    return jax.lax.map(lambda state: on_its_date(measurement, state), states)


@jit(static=("curves", "horizon"))
def node_values(
    pricing: Pricing, curves: tuple[Owned, ...], horizon: int, states: Float[Array, "*cases n"]
) -> Float[Array, "*cases readings curves nodes"]:
    """Prices, and then any densities of default, without the shift. `Terms` gives their weights."""
    values = at_nodes(pricing.market().curves, curves, horizon)
    rows = states.reshape(-1, states.shape[-1])
    flat = jax.lax.map(lambda state: jnp.stack(jax.tree.leaves(values(state))), rows, batch_size=_STATES_AT_ONCE)
    return flat.reshape(*states.shape[:-1], *flat.shape[1:])


@jit(optimise=False)
def _credit(model: Model) -> Credit | None:
    return model.credit()


@jit(optimise=False)
def _dynamics(model: Model) -> tuple[Dynamics, Dynamics]:
    return model.physical(), model.risk_neutral()


def dynamics_of(model: Model) -> tuple[Dynamics, Dynamics]:
    """The physical and the risk-neutral ones, in plain numbers."""
    return plain(_dynamics(model))


def plain(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)


class AsOf(NamedTuple):
    fit: Estimate
    row: int
    pricing: Pricing

    @classmethod
    def of(cls, fit: Estimate, date: Date | None) -> "AsOf":
        return cls.on_row(fit, row_on(fit, date))

    @classmethod
    def on_row(cls, fit: Estimate, row: int) -> "AsOf":
        model, today, shift = as_of(fit.model, fit.panel, row), fit.panel._inputs_on([row]), None
        if "curve" in today and model.takes_curve:
            model, shift = with_parameter(model, "flat_rate", 0.0), Shift(known=today["curve"][0])
        inputs = {name: entry for name, entry in today.items() if not INPUTS[name].parameter}
        return cls(fit, row, Pricing(model, shift, inputs))

    @property
    def date(self) -> pd.Timestamp:
        return self.fit.panel.dates[self.row]

    @property
    def day(self) -> int:
        return day_of(self.date.date())

    @property
    def state(self) -> np.ndarray:
        return self.fit.state_values[self.row]

    @property
    def credit(self) -> Credit | None:
        return plain(_credit(self.pricing.model))

    @property
    def has_term_rates(self) -> bool:
        return shape_of(self.pricing.model, "interbank") is not None

    def terms(self, horizon: int) -> Terms:
        loss = self.pricing.inputs.get("loss")
        return Terms(horizon, self.pricing.shift, self.credit, None if loss is None else loss[0])

    def prepared(self, instruments: Sequence[Instrument]) -> tuple[tuple[Instrument, ...], tuple]:
        return as_flows(instruments, pd.DatetimeIndex([self.date]), self.pricing.inputs.get("fixings"))

    def quotes(self, instruments: Sequence[Instrument], states: Float[Array | np.ndarray, "cases n"]) -> Array:
        """By [case, instrument]."""
        return _quotes(self.pricing, *self.prepared(instruments), states)
