"""Formulas compiled to arrays: the weights that each leg gives each claim, and the way from legs to quotes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from termjax.instruments.kinds import Claim, Formula, Leg, Ratio
from termjax.pricing.measurement import Measurement

_ONE: Leg = [(None, 1.0)]


def claims_of(ratios: Sequence[Ratio]) -> list[Claim]:
    legs = [leg for ratio in ratios for leg in ratio if leg is not None]
    return list(dict.fromkeys(claim for leg in legs for claim, _ in leg if claim is not None))


def _weights(legs: Sequence[Leg], places: dict[Claim, int], reading: str) -> np.ndarray:
    """[claim, leg]: the weight that each leg gives this reading of each claim."""
    weights = np.zeros((len(places), len(legs)))
    for column, leg in enumerate(legs):
        for claim, weight in leg:
            if claim is not None and claim.reading == reading:
                weights[places[claim._replace(reading="price")], column] += weight
    return weights


def _places(ratios: Sequence[Ratio]) -> dict[Claim, int]:
    """A position for each curve and time, however it is read. Those read as prices come first."""
    ordered = sorted(claims_of(ratios), key=lambda claim: claim.reading != "price")
    claims = dict.fromkeys(claim._replace(reading="price") for claim in ordered)
    return {claim: i for i, claim in enumerate(claims)}


def _constants(legs: Sequence[Leg]) -> np.ndarray:
    return np.array([sum(weight for claim, weight in leg if claim is None) for leg in legs], dtype=float)


def _legs(formulas: list[Formula]) -> tuple[list[Ratio], list[Leg], Callable[[Array], Array]]:
    """The formulas' ratios and legs, and the function from the legs' values [issuer, leg] to [issuer, formula]."""
    depth = max(len(ratios) for ratios in formulas)
    padded = [ratios[i] if i < len(ratios) else Ratio([]) for i in range(depth) for ratios in formulas]
    divides = any(ratio.denominator is not None for ratio in padded)
    legs = [ratio.numerator for ratio in padded] + ([ratio.denominator or _ONE for ratio in padded] if divides else [])

    def summed(values: Array) -> Array:
        values = values[:, : len(padded)] / values[:, len(padded) :] if divides else values
        return values.reshape(len(values), depth, len(formulas)).sum(axis=1)

    return padded, legs, summed


class Block(NamedTuple):
    """Formulas that draw on the same curves.

    Attributes:
        claims: each curve and time once, however it is read.
        weights: by reading, [claim, leg].
        summed: from the legs' values [issuer, leg] to [issuer, formula].
    """

    claims: list[Claim]
    weights: dict[str, np.ndarray]
    constants: np.ndarray
    summed: Callable[[Array], Array]


def block_of(formulas: list[Formula]) -> Block:
    padded, legs, summed = _legs(formulas)
    places, readings = _places(padded), sorted({claim.reading for claim in claims_of(padded)})
    return Block(list(places), {name: _weights(legs, places, name) for name in readings}, _constants(legs), summed)


def claim_weights(formulas: list[Formula]) -> tuple[list[Claim], np.ndarray, np.ndarray, Callable]:
    """The claims; their weights [claim, leg]; the legs' constants; and the function from legs to formulas."""
    padded, legs, summed = _legs(formulas)
    claims = claims_of(padded)
    weights = np.array([[sum(weight for named, weight in leg if named == claim) for leg in legs] for claim in claims])
    return claims, weights, _constants(legs), summed


def claim_by_claim(formulas: list[Formula], valued: Callable[[list[Claim]], Callable]) -> Measurement:
    """Formulas whose claims the transform cannot value. One that has no value spoils only the quotes that name it."""
    claims, weights, constants, summed = claim_weights(formulas)
    values = valued(claims)

    def quotes(state: Array, today: Array | None) -> Array:
        found = values(state) if today is None else values(state, today)
        terms = jnp.where(weights != 0, found[:, None], 0.0) * weights
        return summed(constants + jnp.sum(terms, axis=0)[None])[0]

    return Measurement(quotes, np.arange(len(formulas)))
