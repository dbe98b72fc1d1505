"""A model's rates beside its short rate, as functions of the state: hazards, term rates and real rates."""

from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array

from termjax.dynamics.law import Dynamics, as_floats
from termjax.errors import InputError, listing
from termjax.pricing.measurement import Loading
from termjax.pytrees import Numbers, with_numbers
from termjax.tracing import namespace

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
            the premium accrued at default; "interpolated" does so from a few dates, and is several times faster.
        from_spread: whether the hazard is a spread over the loss rate, which then cannot vary by date.
        lognormal: whether every loading, the short rate's too, is on exp(x), for a state x of one Gaussian factor.
    """

    hazards: dict[str, Loading]
    loss: Numbers = eqx.field(converter=as_floats)
    liquidity: dict[str, Loading] = eqx.field(default_factory=dict)
    rule: str = eqx.field(static=True, default="quarterly")
    from_spread: bool = eqx.field(static=True, default=False)
    lognormal: bool = eqx.field(static=True, default=False)

    __repr__ = with_numbers

    def _argument(self, states: Array) -> Array:
        """What its loadings are on."""
        return namespace(states).exp(states) if self.lognormal else states

    def hazard(self, issuer: str | None) -> Loading:
        """An issuer's default intensity.

        Args:
            issuer: its name, or None for a quote that names none.

        Returns:
            The entry of `hazards` under the key that `known_as` gives.

        Raises:
            InputError: when no entry serves this issuer.
        """
        return self.hazards[self.known_as(issuer)]

    def known_as(self, issuer: str | None) -> str:
        """The key under which an issuer's hazard stands.

        Args:
            issuer: its name, or None for a quote that names none.

        Returns:
            Its own name if that is a key, or else "". Failing both, None takes the key of the only issuer.

        Raises:
            InputError: when no entry serves this issuer.
        """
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
        loan: the rate at which an unsecured loan is discounted, in B.
        residual: the rate of the remaining spread, in Ξ.
        repo: the risk-free rate.
        fixed_period: the years between a swap's fixed payments.
    """

    loan: Loading
    residual: Loading
    repo: Loading
    fixed_period: float = eqx.field(static=True)

    __repr__ = with_numbers


class Indexation(eqx.Module):
    """What prices a bond that is indexed to the price level: E exp(−∫ (real_rate + liquidity)) under `dynamics`.

    Attributes:
        dynamics: the state's risk-neutral dynamics in real terms.
        inflation: the physical drift of the price level's logarithm.
    """

    dynamics: Dynamics
    real_rate: Loading
    liquidity: Loading
    inflation: Loading


def plain_years(times: Times) -> np.ndarray:
    try:
        years = np.asarray(times, dtype=float)
    except (OverflowError, TypeError, ValueError):
        years = np.empty(0)
    if not years.size or not np.all(np.isfinite(years) & (years >= 0)):
        raise InputError("Times must be plain numbers of years, none negative. They cannot be traced by JAX.")
    return years
