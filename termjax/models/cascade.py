"""The cascade model of Chen, Cheng and Wu (2013), sections 3 and 6."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.law import Dynamics
from termjax.errors import InputError
from termjax.models.base import MOST_FACTORS, Model, count_of
from termjax.models.parameters import Range, parameter, setting
from termjax.models.published import chen_cheng_wu_2013
from termjax.models.sample import Sample
from termjax.models.wandering import wandering
from termjax.pricing.market import CDS_RULES, Credit, Loading


def _credit(model: "Cascade") -> int:
    return model.credit_factors


class Cascade(Model):
    """Rate factors x and credit factors y, each reverting to the next and slower one.

        dxⱼ = κ_r s_κ^(n−j) (xⱼ₊₁ − xⱼ) dt + Σᵢ kappa_xy[i][j] (yᵢ₊₁ − yᵢ) dt + σ_r dW
        dyᵢ = kappa_y[i] (yᵢ₊₁ − yᵢ) dt    + Σⱼ kappa_yx[i][j] (xⱼ₊₁ − xⱼ) dt + σ_y dW

    The last x reverts to θ_r and the last y to θ_y. The short rate is x₁ and the hazard is β · x + y₁. Under the
    risk-neutral measure each drift falls by γσ. The state is x from fastest to slowest, then y.

    Held by default: the loss rate, and s_κ when there is one rate factor.

    Settings:
        factors: the number of rate factors, 3 by default.
        credit_factors: 0, 1 or 2.
        two_way: whether credit feeds back on rates through `kappa_xy`. Such a model is fitted jointly, not in stages.
        cds_rule: "quarterly" or "accrual".
    """

    name: ClassVar[str] = "cascade"
    prices_of_risk: ClassVar[tuple[str, ...]] = ("gamma_r", "gamma_y")
    estimates: ClassVar = chen_cheng_wu_2013.CASCADE

    factors: int = setting(None)
    credit_factors: int = setting(None)
    two_way: bool = setting(None)
    cds_rule: str = setting("quarterly")

    kappa_r: Array = parameter(lower=0.0, scale=0.1)
    s_kappa: Array = parameter()
    theta_r: Array = parameter(scale=0.1)
    sigma_r: Array = parameter(lower=0.0, scale=0.01)
    gamma_r: Array = parameter(start=-0.1)

    beta: Array = parameter(start=0.0, scale=30.0, shape=lambda m: (m.factors,), when=_credit)
    kappa_yx: Array = parameter(start=0.0, scale=300.0, shape=lambda m: (m.credit_factors, m.factors), when=_credit)
    kappa_y: Array = parameter(lower=0.0, scale=0.1, shape=lambda m: (m.credit_factors,), when=_credit)
    theta_y: Array = parameter(scale=0.05, when=_credit)
    sigma_y: Array = parameter(lower=0.0, scale=0.001, when=_credit)
    gamma_y: Array = parameter(start=-0.3, when=_credit)
    kappa_xy: Array = parameter(
        start=0.0, scale=5.0, shape=lambda m: (m.credit_factors, m.factors), when=lambda m: m.two_way
    )
    loss: Array = parameter(default=0.6, lower=0.0, upper=1.0, free=False, when=_credit)

    def infer_settings(self) -> dict[str, Any]:
        return {
            "factors": count_of(self.beta, 3),
            "credit_factors": count_of(self.kappa_y, 0),
            "two_way": self.kappa_xy is not None,
        }

    def check_settings(self) -> None:
        self._choose("factors", range(1, MOST_FACTORS + 1))
        self._choose("credit_factors", range(3))
        self._choose("two_way", (False, True))
        self._choose("cds_rule", CDS_RULES)
        if self.two_way and not self.credit_factors:
            raise InputError("cascade: two_way needs credit factors to feed back from. Set credit_factors to 1 or 2.")

    def factor_names(self) -> tuple[str, ...]:
        return (*(f"x{j + 1}" for j in range(self.factors)), *(f"y{i + 1}" for i in range(self.credit_factors)))

    def _by_factor(self, rate: Array, credit: Array) -> Float[Array, "n"]:
        rates = jnp.full(self.factors, rate)
        return jnp.concatenate([rates, jnp.full(self.credit_factors, credit)]) if self.credit_factors else rates

    def typical_state(self) -> Float[Array, "n"]:
        return self._by_factor(self.theta_r, self.theta_y)

    def physical(self) -> Dynamics:
        n, k = self.factors, self.credit_factors
        # `pulls` weighs each factor's gap to the next one in its own cascade.
        pulls = np.eye(n) * self.kappa_r * self.s_kappa ** np.arange(n - 1.0, -1.0, -1.0)
        if k:
            feedback = self.kappa_xy.T if self.two_way else np.zeros((n, k))
            pulls = jnp.block([[pulls, feedback], [self.kappa_yx, np.eye(k) * self.kappa_y]])
        gaps = np.eye(n + k) - np.eye(n + k, k=1) * (np.arange(n + k) != n)
        drift = pulls[:, n - 1] * self.theta_r + (pulls[:, -1] * self.theta_y if k else 0.0)
        return Dynamics(pulls @ gaps, drift, self._by_factor(self.sigma_r, self.sigma_y))

    def risk_neutral(self) -> Dynamics:
        law = self.physical()
        return Dynamics(
            law.speed, law.drift - law.volatility @ self._by_factor(self.gamma_r, self.gamma_y), law.volatility
        )

    def short_rate(self) -> Loading:
        return Loading(0.0, np.eye(self.factors + self.credit_factors)[0])

    def credit(self) -> Credit | None:
        if not self.credit_factors:
            return None
        hazard = Loading(0.0, jnp.concatenate([self.beta, np.eye(self.credit_factors)[0]]))
        return Credit({"": hazard}, self.loss, rule=self.cds_rule)

    def constraints(self) -> dict[str, Range]:
        # Prices pin down κθ − γσ far better than either term, so γ is searched through that difference.
        ranges = {
            "s_kappa": Range(lower=1.0, free=self.factors > 1),
            "gamma_r": Range(centre=self.kappa_r * self.theta_r / self.sigma_r, scale=0.02 / self.sigma_r),
        }
        if self.credit_factors:
            ranges["gamma_y"] = Range(centre=self.kappa_y[-1] * self.theta_y / self.sigma_y, scale=5 / self.sigma_y)
        return ranges

    def cautions(self, sample: Sample) -> list[str]:
        notes = wandering(f"x{self.factors}", "theta_r", self.kappa_r, self.theta_r, sample)
        if self.credit_factors:
            notes += wandering(f"y{self.credit_factors}", "theta_y", self.kappa_y[-1], self.theta_y, sample)
        credit = sample.where(lambda instrument: instrument.issuer or instrument.kind == "cds")
        if not self.credit_factors or len({instrument.tenor for instrument in credit.instruments}) != 1:
            return notes
        return [
            *notes,
            "One tenor cannot identify the credit parameters well. A credit factor matches it whatever they are, so "
            "beta, kappa_yx, theta_y, gamma_y and sigma_y rest on its curvature alone, and may be far from plausible "
            "whatever their standard errors say. Add tenors, or hold some with --fix.",
        ]

    def guess(self, sample: Sample) -> list[dict[str, Any]]:
        rates, spreads = sample.rates(), sample.of_kind("cds")
        slowest, fastest = rates.speeds()
        start = {
            "kappa_r": slowest,
            "s_kappa": (fastest / slowest) ** (1 / max(self.factors - 1, 1)),
            "theta_r": rates.level(0.04),
            "sigma_r": rates.volatility(0.01),
        }
        if not self.credit_factors:
            return [start]
        start |= {"theta_y": spreads.level(0.006) / 0.6, "sigma_y": spreads.volatility(0.002) / 0.6}
        # The likelihood has a peak on each side of a rate factor's speed, so there is a start for each.
        speeds = [0.3, 0.05], [3.0, 1.0]
        return [start | {"kappa_y": pair[-self.credit_factors :]} for pair in speeds]
