"""The quotes of caps and swaptions, from the time values of the options on swaps that they are made of."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv
from jaxtyping import Array, Bool, Float

from termjax.fusion import both_apart
from termjax.instruments.instrument import grouped
from termjax.instruments.options import LOGNORMAL, NORMAL, PRICE, Option
from termjax.pricing.coupon_bonds import CouponBonds, InState
from termjax.pricing.curves.base import Curves
from termjax.pricing.measurement import Measurement, joined
from termjax.pricing.smiles import COARSE, FINE, MEDIUM, shaping_factors
from termjax.pricing.time_values import (
    LOG_PEAK,
    implied,
    log_black_value,
    log_normal_value,
    side_of,
)

if TYPE_CHECKING:
    from termjax.pricing.market import Market

_FEW_COUPONS, _MANY_COUPONS = 5, 12  # that stand for a long swap's: at the money, and away from it
_RICHEST, _LEAST_RATE = 0.999, 1e-6  # a time value over the rate, beyond which no lognormal volatility is told


class _Members(NamedTuple):
    """Which option each swap belongs to, by [swap, option]. Where each has one, nothing need be computed."""

    belongs: Bool[np.ndarray, "swaps options"]

    @property
    def is_single(self) -> bool:
        return len(self.belongs) == len(self.belongs.T)

    def total(self, values: Float[Array, "swaps"]) -> Float[Array, "options"]:
        return values if self.is_single else jnp.sum(jnp.where(self.belongs, values[:, None], 0.0), axis=0)

    def largest(self, values: Float[Array, "swaps"]) -> Float[Array, "options"]:
        return values if self.is_single else jnp.max(jnp.where(self.belongs, values[:, None], -np.inf), axis=0)

    def spread(self, values: Float[Array, "options"]) -> Float[Array, "swaps"]:
        return values if self.is_single else jnp.sum(jnp.where(self.belongs.T, values[:, None], 0.0), axis=0)

    def log_total(self, logs: Float[Array, "swaps"]) -> Float[Array, "options"]:
        if self.is_single:
            return logs
        top = jax.lax.stop_gradient(self.largest(logs))
        return top + jnp.log(self.total(jnp.exp(logs - self.spread(top))))


class _Values(NamedTuple):
    """The options in one state, and the ways to quote them.

    Attributes:
        distances: each swap's forward rate less its strike, or None at the money.
        logs: the logarithm of each swaption's time value, over its annuity.
    """

    members: _Members
    root_years: Float[np.ndarray, "swaps"]
    annuities: Float[Array, "swaps"]
    rates: Float[Array, "swaps"]
    distances: Float[Array, "swaps"] | None
    logs: Float[Array, "swaps"]

    def price(self) -> Float[Array, "options"]:
        intrinsic = 0.0 if self.distances is None else jnp.where(self.distances > 0, self.distances, 0.0)
        return self.members.total(self.annuities * (jnp.exp(self.logs) + intrinsic))

    def normal(self) -> Float[Array, "options"]:
        """A cap's is the one volatility that gives its price if every caplet has it."""
        members, distances, near = self.members, self.distances, jnp.exp(self.logs - LOG_PEAK)
        if distances is None:
            return near / self.root_years
        # Far from the money the time value goes as exp(−distance² / 2 variance).
        far = jnp.abs(distances) / jnp.sqrt(2 * jnp.maximum(jnp.log(jnp.abs(distances) + near) - self.logs, 1.0))
        weights, side = 0.0 if members.is_single else jnp.log(self.annuities), side_of(distances)

        def log_value(volatility: Array) -> Array:
            deviations = members.spread(volatility) * self.root_years
            return members.log_total(weights + log_normal_value(distances, deviations, side))

        start = members.largest((near + far) / self.root_years)
        return implied(log_value, members.log_total(weights + self.logs), start)

    def lognormal(self, is_lenient: bool) -> Float[Array, "options"]:
        """Of swaptions. It exists if the time value is below both the forward rate and the strike.

        Where it does not, it is NaN; or if `is_lenient`, that of a rate raised until it does.
        """
        strikes = self.rates if self.distances is None else self.rates - self.distances
        value, least = jnp.exp(self.logs), jnp.minimum(self.rates, strikes)
        exists = (value < _RICHEST * least) & (least > 0)
        raised = jnp.where(exists, 0.0, jnp.maximum(value / _RICHEST, _LEAST_RATE) - least)
        rates, strikes = self.rates + raised, strikes + raised
        if self.distances is None:
            found = math.sqrt(8) * erfinv(value / rates)
        else:
            black = functools.partial(log_black_value, rates, strikes, side=side_of(self.distances))
            found = implied(black, self.logs, self.normal() * self.root_years / jnp.sqrt(rates * strikes))
        return jnp.where(exists | is_lenient, found / self.root_years, jnp.nan)


def _measure(curves: Curves, asked: Sequence[Option]) -> Measurement:
    """Of options that are all caps or all swaptions, and all at the money or all away from it."""
    swaps = [swap for option in asked for swap in option.swaps]
    shaping, at_the_money = shaping_factors(curves), len(swaps) == len(asked) and not asked[0].offset
    is_bounded = len(shaping) == curves.factors
    rule = FINE if is_bounded or asked[0].offset else COARSE if at_the_money else MEDIUM
    bonds = CouponBonds.of(curves, swaps, _FEW_COUPONS if at_the_money else _MANY_COUPONS, rule)
    members = _Members(np.repeat(np.eye(len(asked), dtype=bool), [len(option.swaps) for option in asked], axis=0))
    offsets, quoted = np.array([option.offset for option in asked]), [option.quoted for option in asked]
    root_years = np.sqrt([swap.start for swap in swaps])

    def quotes(state: Float[Array, "n"], _: None, is_lenient: bool = False) -> Float[Array, "options"]:
        today = InState.of(bonds, state, shaping)
        annuities, rates = today.discount * today.annuity, today.rate
        if at_the_money:
            distances, logs = None, today.at_the_money()
        else:
            strikes = members.spread(members.total(annuities * rates) / members.total(annuities) + offsets)
            distances = both_apart(rates - strikes)
            logs = today.away(strikes, side_of(distances))
        values = _Values(members, root_years, annuities, rates, distances, logs - jnp.log(today.annuity))
        ways = {PRICE: values.price, NORMAL: values.normal, LOGNORMAL: lambda: values.lognormal(is_lenient)}
        used = list(dict.fromkeys(quoted))
        return jnp.select([np.array(quoted) == way for way in used], [ways[way]() for way in used])

    measurement = Measurement(quotes, np.arange(len(asked)))
    if LOGNORMAL not in quoted:
        return measurement
    # A filter's sigma points may reach negative rates where the quotes never do.
    return measurement._replace(shared=lambda: measurement._replace(quotes=functools.partial(quotes, is_lenient=True)))


def measure_options(market: "Market", asked: Sequence[Option], _schedules: object) -> Measurement:
    curves = market.curves.affine(asked[0].name)
    groups = grouped((len(option.swaps) == 1, not option.offset) for option in asked).values()
    return joined([(group, _measure(curves, [asked[i] for i in group])) for group in groups], curves.factors)
