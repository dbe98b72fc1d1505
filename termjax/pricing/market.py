"""What pricing needs to know of a model: a risk-neutral law, and rates as functions of the state."""

from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array

from termjax.dynamics.law import Dynamics, as_floats
from termjax.errors import InputError, listing
from termjax.pricing.loadings import Loading

CDS_RULES = ("quarterly", "accrual")

Times = float | Sequence[float] | np.ndarray
Discount = Callable[[Array], Array]  # from a state to the discount factors at some times


class Credit(eqx.Module):
    """Default risk, by issuer.

    Attributes:
        hazards: each issuer's default intensity. The key "" serves any issuer that has no entry, or none named.
        loss: the fraction lost at default. A risky bond is discounted at the short rate plus loss × hazard.
        liquidity: an issuer's further discount rate, where it has one.
        rule: "quarterly" sums both legs of a CDS at the premium dates; "accrual" integrates the protection leg and
            the premium accrued at default.
        from_spread: whether the hazard is a spread over the loss rate, which then cannot vary by date.
    """

    hazards: dict[str, Loading]
    loss: Array = eqx.field(converter=as_floats)
    liquidity: dict[str, Loading] = eqx.field(default_factory=dict)
    rule: str = eqx.field(static=True, default="quarterly")
    from_spread: bool = eqx.field(static=True, default=False)

    def hazard(self, issuer: str | None) -> Loading:
        return self.hazards[self.known_as(issuer)]

    def known_as(self, issuer: str | None) -> str:
        """The key under which this issuer's hazard stands."""
        if issuer is not None and issuer in self.hazards:
            return issuer
        if "" in self.hazards:
            return ""
        if issuer is None and len(self.hazards) == 1:
            return next(iter(self.hazards))
        asked = "needs an issuer, as in NAME:cds_5Y" if issuer is None else f"has no issuer {issuer!r}"
        raise InputError(f"The model {asked}. Its issuers are {listing(self.hazards)}.")


class TermRates(eqx.Module):
    """Unsecured term rates, in a market whose short rate is the one that collateral earns.

    The rate for a term δ is (1/B − 1) Ξ / δ, where B = E exp(−∫ loan) and 1/Ξ = E exp(−∫ residual).

    Attributes:
        repo: the risk-free rate.
        fixed_period: the years between a swap's fixed payments.
    """

    loan: Loading
    residual: Loading
    repo: Loading
    fixed_period: float = eqx.field(static=True)


class Market(eqx.Module):
    """A model as pricing sees it.

    `dynamics` may end in factors that the filtered state lacks. They start from zero at each pricing date and at
    each fixing, as a bank's credit deterioration does when the panel of banks is refreshed.

    `own_discount` is the `discount` method of a model whose riskless curve does not come from the transform.
    """

    dynamics: Dynamics
    factors: int = eqx.field(static=True)
    short_rate: Loading
    credit: Credit | None = None
    interbank: TermRates | None = None
    own_discount: Callable[[np.ndarray], Discount] | None = None

    def discount(self, times: Times, issuer: str | None = None, *, rate: Loading | None = None) -> Discount:
        """The function from a state to the prices of one unit paid at each of `times`, which are plain years.

        The payments are riskless, or the `issuer`'s. Given a `rate`, such as a hazard, the prices are E exp(−∫ rate).
        """
        from termjax.pricing.curves import discount_factors  # which needs this module's classes

        return discount_factors(self, times, issuer, rate)
