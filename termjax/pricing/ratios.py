"""Formulas compiled to arrays.

Instruments that draw on the same curves form a block, whose exponentials are computed once for all of them. A block
holds every issuer's copy of those instruments on a leading axis, so the cost is linear in the number of issuers.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from termjax.errors import InputError
from termjax.instruments import Instrument
from termjax.instruments.formulas import RISKLESS, Claim, Leg, Ratio, formula
from termjax.linalg import matmul
from termjax.pricing.curves import Curves, solve_curves
from termjax.pricing.loadings import coefficients_of, features_of
from termjax.pricing.market import Market
from termjax.pricing.measurement import Measurement, joined

_ONE: Leg = [(None, 1.0)]


def _claims(ratios: Sequence[Ratio]) -> list[Claim]:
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
    ordered = sorted(_claims(ratios), key=lambda claim: claim.reading != "price")
    claims = dict.fromkeys(claim._replace(reading="price") for claim in ordered)
    return {claim: i for i, claim in enumerate(claims)}


def _constants(legs: Sequence[Leg]) -> np.ndarray:
    return np.array([sum(weight for claim, weight in leg if claim is None) for leg in legs], dtype=float)


def _block(
    formulas: list[list[Ratio]], issuers: list[str | None], curves: Curves, factors: int
) -> tuple[Callable[[Array], Array], bool]:
    """The function from a state to the quotes [issuer, formula], and whether it is linear."""
    depth = max(len(ratios) for ratios in formulas)
    padded = [ratios[i] if i < len(ratios) else Ratio([]) for i in range(depth) for ratios in formulas]
    divides = any(ratio.denominator is not None for ratio in padded)
    legs = [ratio.numerator for ratio in padded] + ([ratio.denominator or _ONE for ratio in padded] if divides else [])
    places, constants = _places(padded), _constants(legs)
    weights = {reading: _weights(legs, places, reading) for reading in sorted({c.reading for c in _claims(padded)})}

    index = curves.places(list(places), issuers)
    quadratic = curves.exponents.quadratic is not None
    exponents = coefficients_of(curves.exponents[index], factors)
    densities = None if curves.densities is None else coefficients_of(curves.densities[index], factors)

    def weighted(values: Array, reading: str) -> Array:
        used = np.flatnonzero(weights[reading].any(axis=1)).max(initial=0) + 1
        return matmul(values[:, :used], weights[reading][:used])

    def at(features: Array, coefficients: Array) -> Array:
        return matmul(features.reshape(1, -1), coefficients.reshape(len(features), -1)).reshape(len(issuers), -1)

    # Logarithms are linear in the features, so their weights can be applied once, outside the loop.
    logs = exponents @ weights["log"] if "log" in weights else None

    def quotes(state: Array) -> Array:
        features = features_of(state, quadratic)
        if logs is not None:
            values = at(features, logs)
        else:
            prices = jnp.exp(-at(features, exponents))
            values = constants + weighted(prices, "price")
            if "density" in weights:
                values += weighted(prices * at(features, densities), "density")
        if divides:
            values = values[:, : len(padded)] / values[:, len(padded) :]
        return jnp.sum(values.reshape(len(issuers), depth, len(formulas)), axis=1)

    return quotes, logs is not None and not quadratic


def _on_own_curve(market: Market, ratios: list[Ratio]) -> Measurement:
    """Riskless quotes, each of which is one ratio, from the discount factors that the model supplies."""
    legs = [ratio.numerator for ratio in ratios] + [ratio.denominator or _ONE for ratio in ratios]
    places = _places(ratios)
    by_price, by_log, constants = _weights(legs, places, "price"), _weights(legs, places, "log"), _constants(legs)
    discount = market.discount([claim.time for claim in places])

    def quotes(state: Array, _: None) -> Array:
        prices = discount(state)[:, None]
        values = constants + jnp.sum(prices * by_price, axis=0)
        if by_log.any():
            values -= jnp.sum(jnp.log(prices) * by_log, axis=0)
        return values[: len(ratios)] / values[len(ratios) :]

    return Measurement(quotes, np.arange(len(ratios)))


def _loss(market: Market, by_date: Array | None) -> Array:
    assert market.credit is not None
    if by_date is not None and market.credit.from_spread:
        raise InputError("This model's hazard is its spread over a constant loss rate. Leave out the loss by date.")
    return market.credit.loss


def measure_ratios(market: Market, instruments: Sequence[Instrument], loss: Array | None = None) -> Measurement:
    """The measurement of built-in instruments. `loss`, by date, replaces the model's loss rate in CDS spreads."""
    formulas = [formula(instrument, market) for instrument in instruments]
    claims = [_claims(ratios) for ratios in formulas]
    if market.own_discount is not None and all(claim.curve == RISKLESS for own in claims for claim in own):
        return _on_own_curve(market, [ratio for (ratio,) in formulas])
    curves = solve_curves(market, ((c, one.issuer) for one, own in zip(instruments, claims, strict=True) for c in own))
    blocks: dict[frozenset, list[int]] = {}
    for position, own in enumerate(claims):
        blocks.setdefault(frozenset((claim.curve, claim.reading == "log") for claim in own), []).append(position)

    def measure(positions: list[int]) -> Measurement:
        members = [(instruments[i].issuer, dataclasses.replace(instruments[i], issuer=None)) for i in positions]
        issuers = list(dict.fromkeys(issuer for issuer, _ in members))
        shapes = {shape: formulas[i] for (_, shape), i in zip(members, positions, strict=True)}
        slots = np.array([issuers.index(issuer) * len(shapes) + list(shapes).index(shape) for issuer, shape in members])
        block, linear = _block(list(shapes.values()), issuers, curves, market.factors)
        if members[0][1].kind != "cds":
            return Measurement(lambda state, _: block(state).ravel(), slots, linear=linear)
        constant = _loss(market, loss)
        return Measurement(lambda state, lost: block(state).ravel() * (constant if lost is None else lost), slots, loss)

    return joined([(positions, measure(positions)) for positions in blocks.values()], market.factors)
