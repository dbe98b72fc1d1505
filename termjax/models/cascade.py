"""Chen, Cheng and Wu (2013), "Dynamic interactions between interest-rate and credit risk", sections 3 and 6."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.moments import STEPS, Moments
from termjax.errors import InputError
from termjax.instruments import is_risky
from termjax.modelling import Credit, Dynamics, Loading, Model, Range, Sample, parameter
from termjax.modelling.parameters import COUNTS, FLAGS, Estimates, choice, count_of
from termjax.modelling.sample import wandering
from termjax.pricing.rates import CDS_RULES
from termjax.pytrees import Numbers

# Table X is left out: both of its halves are explosive as printed, and no figure shows how to repair them.
_PAPER = "Chen, Cheng and Wu (2013)"
_RATES = {"kappa_r": 0.0788, "s_kappa": 5.0316, "theta_r": 0.0157, "sigma_r": 0.0161, "gamma_r": -0.2372}
_CREDIT = ("beta", "kappa_yx", "kappa_y", "sigma_y", "theta_y", "gamma_y")

# fmt: off
_TABLE_VI = {
    "financial-A": ([0.0341, -0.0117, 0.0275], [[-0.0063, 0.0034, 0.0091]], [0.0], 0.0012, 0.0031, -1.1642),
    "corporate-A": ([-0.0607, 0.0109, 0.0324], [[0.0279, -0.0056, 0.0062]], [0.0186], 0.0007, 0.0028, -2.1864),
    "financial-BBB": ([-0.0198, 0.0009, 0.0032], [[-0.0016, -0.0119, 0.0218]], [0.1161], 0.0017, 0.0064, -1.7724),
    "corporate-BBB": ([-0.0572, -0.0159, -0.0012], [[-0.0442, -0.0066, -0.0040]], [0.1173], 0.0015, 0.0090, -1.5849),
}
_TABLE_VII = {
    "financial-A": ([-0.0253, 0.0772, -0.0346], [[-0.0594, 0.0166, 0.0], [0.0565, 0.0143, 0.0068]],
                    [0.2691, 0.0], 0.0020, 0.0048, -0.5178),
    "corporate-A": ([0.0123, -0.0392, 0.0007], [[0.0532, 0.0205, -0.0111], [-0.0370, -0.0225, -0.0012]],
                    [0.2390, 0.0630], 0.0011, 0.0032, -1.0273),
    "financial-BBB": ([0.0330, 0.0325, -0.0110], [[-0.0448, 0.0088, -0.0018], [0.0007, 0.0455, 0.0232]],
                      [0.1789, 0.0237], 0.0025, 0.0070, -0.3327),
    "corporate-BBB": ([0.0759, -0.0293, -0.0004], [[0.0031, 0.0220, -0.0009], [-0.0177, 0.0013, 0.0113]],
                      [0.1333, 0.0077], 0.0019, 0.0084, -0.3857),
}
# The table prints kappa_yx[1][2] as a copy of kappa_yx[0][2], which is explosive. With -0.013 the model is
# stationary, and has the turning points of Figures 5 and 6.
_TABLE_IX = {
    "kappa_r": 0.0067, "s_kappa": 16.8289, "theta_r": 0.0571, "sigma_r": 0.0206, "gamma_r": -0.4239,
    "kappa_y": [0.1813, 0.1647], "theta_y": 0.0031, "sigma_y": 0.0006, "gamma_y": -0.7858,
    "beta": [0.0599, -0.0136, 0.0023],
    "kappa_yx": [[-0.0227, 0.0341, 0.0147], [0.0410, -0.0142, -0.013]],
    "kappa_xy": [[-4.4772, 2.5033, 0.9713], [-10.0956, 8.2421, -2.5709]],
}
# fmt: on

_ESTIMATES: Estimates = {
    "rates": (f"{_PAPER}, Table IV", _RATES),
    **{
        f"{size}/{group}": (f"{_PAPER}, Tables IV and {number}", _RATES | dict(zip(_CREDIT, row, strict=True)))
        for size, number, table in (("one-factor", "VI", _TABLE_VI), ("two-factor", "VII", _TABLE_VII))
        for group, row in table.items()
    },
    "two-way": (f"{_PAPER}, Table IX, with kappa_yx[1][2] corrected from 0.0147 to -0.013", _TABLE_IX),
}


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
        - factors: the number of rate factors, 3 by default.
        - credit_factors: the number of credit factors y: 0, 1 or 2.
        - two_way: whether credit feeds back on rates through `kappa_xy`. Such a model is fitted jointly, not in stages.
        - cds_rule: "quarterly" sums both legs of a CDS at the premium dates; "accrual" integrates the protection leg
          and the premium accrued at default.
        - step: "exact", or the paper's "euler", whose likelihood takes a step's covariance to first order.
    """

    name: ClassVar[str] = "cascade"
    prices_of_risk: ClassVar[tuple[str, ...]] = ("gamma_r", "gamma_y")
    estimates: ClassVar = _ESTIMATES

    factors: int = choice(None, COUNTS)
    credit_factors: int = choice(None, range(3))
    two_way: bool = choice(None, FLAGS)
    cds_rule: str = choice("quarterly", CDS_RULES)
    step: str = choice("exact", tuple(STEPS), by_name=True)

    kappa_r: Numbers = parameter(lower=0.0, scale=0.1)
    s_kappa: Numbers = parameter()
    theta_r: Numbers = parameter(scale=0.1)
    sigma_r: Numbers = parameter(lower=0.0, scale=0.01)
    gamma_r: Numbers = parameter(start=-0.1)

    beta: Numbers = parameter(start=0.0, scale=30.0, shape=lambda m: (m.factors,), when=_credit)
    kappa_yx: Numbers = parameter(start=0.0, scale=300.0, shape=lambda m: (m.credit_factors, m.factors), when=_credit)
    kappa_y: Numbers = parameter(lower=0.0, scale=0.1, shape=lambda m: (m.credit_factors,), when=_credit)
    theta_y: Numbers = parameter(scale=0.05, when=_credit)
    sigma_y: Numbers = parameter(lower=0.0, scale=0.001, when=_credit)
    gamma_y: Numbers = parameter(start=-0.3, when=_credit)
    kappa_xy: Numbers = parameter(
        start=0.0, scale=5.0, shape=lambda m: (m.credit_factors, m.factors), when=lambda m: m.two_way
    )
    loss: Numbers = parameter(default=0.6, lower=0.0, upper=1.0, free=False, when=_credit)

    def infer_settings(self) -> dict[str, Any]:
        counts = {"factors": count_of(self.beta, 3), "credit_factors": count_of(self.kappa_y, 0)}
        return counts | {"two_way": self.kappa_xy is not None}

    def check_settings(self) -> None:
        super().check_settings()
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

    def moments_over(self, steps: Float[Array, "steps"]) -> Moments:
        return STEPS[self.step](self.physical(), steps)

    def risk_neutral(self) -> Dynamics:
        dynamics, prices = self.physical(), self._by_factor(self.gamma_r, self.gamma_y)
        return Dynamics(dynamics.speed, dynamics.drift - dynamics.volatility @ prices, dynamics.volatility)

    def short_rate(self) -> Loading:
        return Loading(0.0, np.eye(self.factors + self.credit_factors)[0])

    def credit(self) -> Credit | None:
        if not self.credit_factors:
            return None
        hazard = Loading(0.0, jnp.concatenate([self.beta, np.eye(self.credit_factors)[0]]))
        return Credit({"": hazard}, self.loss, rule=self.cds_rule)

    def constraints(self) -> dict[str, Range]:
        # Prices pin down κθ − γσ far better than either term, so γ is searched through that difference.
        # The exact ridge, θ − γσ Σ 1/κᵢ, takes a third of the evaluations, but ends on lower peaks when rates are low.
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
        credit = sample.where(is_risky)
        if not self.credit_factors or len({instrument.tenor for instrument in credit.instruments}) != 1:
            return notes
        return [
            *notes,
            "One tenor cannot identify the credit parameters well. A credit factor matches it whatever they are, so "
            "beta, kappa_yx, theta_y, gamma_y and sigma_y rest on its curvature alone, and may be far from plausible "
            "whatever their standard errors say. Add tenors, or hold some with `--fix`.",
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
