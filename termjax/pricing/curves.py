"""Values for claims: every curve that the instruments name is solved once, on one shared grid."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from termjax.pricing.legs import ISSUER_CURVES, Claim, Curve
from termjax.pricing.market import Loading, Market, stack
from termjax.pricing.transform import transform

Owned = tuple[Curve, str | None]  # a curve, and the issuer whose it is


def owned(curve: Curve, issuer: str | None) -> Owned:
    return curve, issuer if curve in ISSUER_CURVES else None


def discount_rate(market: Market, curve: Curve, issuer: str | None) -> Loading:
    if curve.role == "repo" and market.interbank is not None:
        return market.interbank.repo
    if curve not in ISSUER_CURVES or market.credit is None:
        return market.short_rate
    hazard = market.credit.hazard(issuer)
    if curve.role == "survival":
        return hazard
    rate = market.short_rate + (hazard * market.credit.loss if curve.role == "bond" else hazard)
    liquidity = market.credit.liquidity.get(market.credit.known_as(issuer))
    return rate if liquidity is None else rate + liquidity


def _at_fixing(market: Market, curves: list[Curve]) -> Loading | None:
    """The terminal exponents of the nested transform: each loan's worth when it is made, and zero for other curves."""
    terms = sorted({curve.term for curve in curves if curve.term})
    if not terms or market.interbank is None:
        return None
    rates = stack([market.short_rate, market.interbank.loan, market.interbank.residual])
    inner, _ = transform(market.dynamics, rates, terms)
    # The principal is worth P Ξ and the repayment P Ξ / B, which makes their difference δ L P.
    signs = np.zeros((len(curves), 3, len(terms)))
    for row, curve in enumerate(curves):
        if curve.term:
            signs[row, :, terms.index(curve.term)] = 1, -(curve.role == "repayment"), -curve.residual
    carried = np.arange(market.dynamics.size) < market.factors
    constant = jnp.sum(signs * inner.constant, axis=(1, 2))
    return Loading(constant, jnp.sum(signs[..., None] * inner.linear, axis=(1, 2)) * carried)


class Curves(NamedTuple):
    """The solved transform, shaped [curve, time], and where each curve and each time stands in it."""

    exponents: Loading
    densities: Loading | None
    rows: dict[Owned, int]
    columns: dict[float, int]

    def index(self, claims: list[Claim], issuers: list[str | None]) -> tuple[np.ndarray, np.ndarray]:
        """The index that picks out [issuer, claim]."""
        rows = [[self.rows[owned(claim.curve, issuer)] for claim in claims] for issuer in issuers]
        return np.array(rows), np.array([[self.columns[claim.time] for claim in claims]])


def solve_curves(market: Market, claims: Iterable[tuple[Claim, str | None]]) -> Curves:
    """Solve for each claim of each issuer."""
    claims = list(claims)
    curves = list(dict.fromkeys(owned(claim.curve, issuer) for claim, issuer in claims))
    times = sorted({claim.time for claim, _ in claims})
    payoff = None
    if market.credit is not None and any(claim.reading == "density" for claim, _ in claims):
        nothing = market.short_rate * 0.0
        payoff = stack([market.credit.hazard(issuer) if curve.role == "cds" else nothing for curve, issuer in curves])
    discount = stack([discount_rate(market, *curve) for curve in curves])
    terminal = _at_fixing(market, [curve for curve, _ in curves])
    solved = transform(market.dynamics, discount, times, terminal=terminal, payoff=payoff)
    return Curves(*solved, {curve: row for row, curve in enumerate(curves)}, {time: i for i, time in enumerate(times)})
