"""The prices or the yields of coupon bonds, from a model's curves at the nodes of `bond_weights`."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.errors import InputError
from termjax.instruments.bond_weights import FRACTIONS, TAIL, Weights, rows
from termjax.instruments.bonds import Payments
from termjax.pricing.measurement import Measurement

if TYPE_CHECKING:
    from termjax.pricing.market import Market

_TOLERANCE = 1e-6  # of par


def measure_bonds(market: "Market", bonds: Sequence[Payments], weights: Weights) -> Measurement:
    if market.credit is None and (risky := [bond.name for bond in bonds if bond.issuer is not None]):
        raise InputError(
            f"{risky[0]} carries default risk, and this model has none. Choose a model with credit factors, or leave "
            "the issuer blank in the terms if the bond is riskless."
        )
    layout, horizons = rows(bonds), jnp.asarray(weights.horizons)[0]
    terms = [(bonds[row[0]].issuer, bonds[row[0]].recovery) for row in layout]
    solve = functools.partial(market.curves.bond_curves, terms, horizons, weights.recovery is not None)
    curves = market.curves.on_date(tuple(bonds), solve)
    known = market.curves.known_discounts(jnp.outer(horizons, FRACTIONS).ravel())
    if known is not None:
        known = known.reshape(len(known), len(layout), 1, -1)

    def quotes(state: Float[Array, "n"], inputs: tuple[Weights, Array | None]) -> Float[Array, "slots"]:
        (today, discount), (factors, recovered) = inputs, jax.tree.map(lambda part: part[:, None, :], curves(state))
        error = jnp.sum(jnp.abs(jnp.sum(TAIL * factors, axis=-1)), axis=-1, keepdims=True)
        if discount is not None:
            factors, recovered = jax.tree.map(lambda part: part * discount, (factors, recovered))
        value = jnp.sum(today.payments * factors, axis=-1)
        if recovered is not None:
            value += jnp.sum(today.recovery * recovered, axis=-1)
        if today.settlement is not None:
            value /= jnp.sum(today.settlement * factors, axis=-1)
        exists = jnp.isfinite(today.accrued) & (error <= _TOLERANCE * (1 + jnp.abs(value)))
        value = value if today.yields is None else today.yields.yields(jnp.where(exists, value, 1.0))
        return jnp.where(exists, value - today.accrued, jnp.nan).ravel()

    slots, width = np.zeros(len(bonds), int), max(map(len, layout))
    for number, row in enumerate(layout):
        slots[row] = number * width + np.arange(len(row))
    return Measurement(quotes, slots, (weights._replace(horizons=None), known))
