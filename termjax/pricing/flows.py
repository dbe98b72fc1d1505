"""The value of dated flows, from a model's curves at the nodes of `bond_weights`. Any shift is exact on each flow."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from termjax.errors import InputError
from termjax.instruments.bond_weights import FRACTIONS, at_fractions
from termjax.instruments.flows import Padded, Schedule, Source
from termjax.instruments.kinds import ISSUER_CURVES, RISKLESS
from termjax.pricing.curves.base import Curves, Owned, Pair
from termjax.pricing.measurement import Measurement
from termjax.pricing.rates import Credit
from termjax.pricing.shift import Shift
from termjax.tracing import T, namespace

if TYPE_CHECKING:
    from termjax.pricing.market import Market


def applicable(flows: Mapping[Source, T], has_term_rates: bool, credit: Credit | None) -> dict[Source, T]:
    """A floating rate is stated both for one curve and for a model's own term rates. Only one of the two applies."""
    for source in flows:
        if source.curve in ISSUER_CURVES and credit is None:
            raise InputError(
                f"A contract on {source.issuer or 'an issuer'} needs a model with a hazard rate, and this one has "
                "none. Fit hazard to that issuer's quotes, or leave the contract out."
            )
    return {
        source: own
        for source, own in flows.items()
        if not source.curve.term or (source.curve.role != "riskless") == has_term_rates
    }


def curve_of(source: Source) -> Owned:
    return (RISKLESS, None) if source.curve.role == "riskless" else (source.curve, source.issuer or None)


def curves_of(flows: Mapping[Source, object]) -> tuple[Owned, ...]:
    """The riskless one comes first."""
    return tuple(dict.fromkeys([(RISKLESS, None), *map(curve_of, sorted(flows))]))


def at_nodes(curves: Curves, owned: Sequence[Owned], horizon: int) -> Callable[[Array], Pair]:
    """From a state to prices and densities of default [curve, node], without any shift."""
    return dataclasses.replace(curves, shift=None).values(owned, FRACTIONS * horizon)


class Terms(NamedTuple):
    """What turns amounts into weights, besides their dates. `loss` is that of CDS."""

    horizon: int
    shift: Shift | None
    credit: Credit | None
    loss: Array | None

    def at_default(self, source: Source) -> Array | float:
        """What an amount of one comes to."""
        if self.credit is None or source.reading not in ("loss", "recovery"):
            return 1.0
        loss = self.credit.loss if self.loss is None else self.loss
        return loss if source.reading == "loss" else 1 - self.credit.loss

    def parts(self, source: Source, amounts: Array, years: Array) -> Array:
        """[price or density, flow]: the multiples of their own curve's values. It serves plain numbers and traced."""
        xp = namespace(self, amounts, years)
        exponent, hazard = (self.shift or Shift()).on(*curve_of(source), years, self.credit)
        amounts = amounts * xp.exp(-exponent)
        if source.on_default:
            return xp.stack([hazard * amounts, amounts]) * self.at_default(source) / source.year
        return xp.stack([amounts, xp.zeros_like(amounts)])

    def nodes(self, years: Array) -> Array:
        """[flow, node]: the weights that interpolate those values."""
        return at_fractions(years / self.horizon)


def measure_flows(market: "Market", _asked: object, schedule: Schedule) -> Measurement:
    ((horizon, flows),), curves, count = schedule.flows.items(), market.curves, schedule.accrued.shape[1]
    flows = applicable(flows, market.interbank is not None, market.credit)
    owned = curves_of(flows)
    values = at_nodes(curves, owned, horizon)

    def on_date(row: tuple[dict[Source, Padded], Array | None]) -> Array:
        """[total, price or density, curve, node]"""
        terms = Terms(horizon, curves.shift, market.credit, row[1])
        weights = jnp.zeros((2 * count, 2, len(owned), len(FRACTIONS)))
        for source, due in row[0].items():
            each = terms.parts(source, due.amounts, due.years).T[..., None] * terms.nodes(due.years)[:, None]
            weights = weights.at[due.totals, :, owned.index(curve_of(source))].add(each)
        return weights

    def quotes(state: Array, today: tuple[Array, Array | None, Schedule]) -> Array:
        (weights, known, own), (prices, densities) = today, values(state)
        both = jnp.stack([prices, jnp.zeros_like(prices) if densities is None else densities])
        totals = jnp.tensordot(weights, both if known is None else both * known, 3)
        value = totals[:count] / totals[count:] - own.accrued
        if own.yields is None:
            return value
        is_yield, compounding = own.yields
        return jnp.where(is_yield, compounding.yields(jnp.where(is_yield, value, 1.0)), value)

    loss = curves.loss_by_date() if any(source.reading == "loss" for source in flows) else None
    inputs = (
        jax.lax.map(on_date, (flows, loss)),
        curves.known_discounts(FRACTIONS * horizon),
        schedule._replace(flows={}),
    )
    return Measurement(quotes, np.arange(count), inputs)
