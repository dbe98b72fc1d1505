"""Values for claims: every curve that the instruments name is solved once, on one shared grid."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from termjax.errors import InputError
from termjax.instruments.formulas import BOND, ISSUER_CURVES, RISKLESS, Claim, Curve
from termjax.pricing.loadings import Loading, stack
from termjax.pricing.market import Discount, Market, Times
from termjax.pricing.transform import transform

Owned = tuple[Curve, str | None]  # a curve, and the issuer whose it is


def owned(curve: Curve, issuer: str | None) -> Owned:
    return curve, issuer if curve in ISSUER_CURVES else None


def discount_rate(market: Market, curve: Curve, issuer: str | None) -> Loading:
    if market.own_discount is not None:
        raise InputError(
            "This model brings its own discount factors, which price riskless zero, libor, swap, par and ois quotes, "
            "and instruments whose pricer uses market.discount. Leave the others out (--instruments)."
        )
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


def discount_factors(market: Market, times: Times, issuer: str | None, rate: Loading | None) -> Discount:
    """See `Market.discount`."""
    wrong = "The times to discount over must be plain numbers of years, none negative. They cannot be traced by JAX."
    try:
        years = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        raise InputError(wrong) from None
    if not years.size or not np.all(np.isfinite(years) & (years >= 0)):
        raise InputError(wrong)
    if issuer is not None and (market.credit is None or rate is not None):
        raise InputError(f"Discounting for {issuer} needs a model with default risk, and takes no other rate.")
    if market.own_discount is not None and issuer is None and rate is None:
        own = market.own_discount(years.ravel())
        return lambda state: own(state).reshape(years.shape)
    if rate is None:
        rate = discount_rate(market, RISKLESS if issuer is None else BOND, issuer)
    exponents = transform(market.dynamics, stack([rate]), years.ravel())[0][0]
    return lambda state: jnp.exp(-exponents(jnp.asarray(state, dtype=float))).reshape(years.shape)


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

    def places(self, claims: list[Claim], issuers: list[str | None]) -> tuple[np.ndarray, np.ndarray]:
        """The index that picks out [issuer, claim]."""
        rows = [[self.rows[owned(claim.curve, issuer)] for claim in claims] for issuer in issuers]
        return np.array(rows), np.array([[self.columns[claim.time] for claim in claims]])


def solve_curves(market: Market, claims: Iterable[tuple[Claim, str | None]]) -> Curves:
    """Solve for each claim of each issuer."""
    claims = list(claims)
    horizons: dict[Owned, float] = {}
    for claim, issuer in claims:
        horizons[owned(claim.curve, issuer)] = max(claim.time, horizons.get(owned(claim.curve, issuer), 0.0))
    curves = list(horizons)
    times = sorted({claim.time for claim, _ in claims})
    payoff = None
    if market.credit is not None and any(claim.reading == "density" for claim, _ in claims):
        nothing = market.short_rate * 0.0
        payoff = stack([market.credit.hazard(issuer) if curve.role == "cds" else nothing for curve, issuer in curves])
    discount = stack([discount_rate(market, *curve) for curve in curves])
    terminal = _at_fixing(market, [curve for curve, _ in curves])
    solved = transform(
        market.dynamics, discount, times, terminal=terminal, payoff=payoff, horizons=[*horizons.values()]
    )
    return Curves(*solved, {curve: row for row, curve in enumerate(curves)}, {time: i for i, time in enumerate(times)})
