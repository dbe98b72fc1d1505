"""The model of Cox, Ingersoll and Ross (1985), with any number of independent factors."""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import ArrayLike

from termjax.modelling import Dynamics, Range, Sample
from termjax.models.vasicek import IndependentFactors, by_count

_START_RANGE = 0.005, 0.9  # of the mean short rate
_EXPLOSIONS = 5.0, 10.0  # risk-neutral speeds a year, for starts under negative rates

# fmt: off
_ESTIMATES = by_count(
    ([0.21005], [0.025192], [0.11405], [-0.21505]),
    ([0.020395, 0.66772], [0.0045001, 0.027644], [0.068074, 0.079206], [-0.066577, -0.29241]),
    ([3.7921, 0.022855, 0.5546], [0.00137, 0.0039301, 0.019255], [0.52622, 0.069961, 0.13095],
     [-4.1465, -0.11279, 0.1567]),
)
# fmt: on


class CIR(IndependentFactors):
    """The short rate is the sum of independent square-root factors,

        dxᵢ = kappa[i] (theta[i] − xᵢ) dt + sigma[i] √xᵢ dWᵢ.

    Under the risk-neutral measure each speed is kappa[i] + price_of_risk[i], which may be negative, and the constant
    kappa[i] × theta[i] is unchanged. The price of risk is zero unless it is given or estimated. The Feller condition
    is not imposed, and a fit keeps each theta below one, which is 100%.

    Normalisation: a fit reports the factors from slowest to fastest under the risk-neutral measure.

    Settings:
        - factors: how many, by default the length of the parameters, or one.
    """

    name: ClassVar[str] = "cir"
    estimates: ClassVar = _ESTIMATES

    def physical(self) -> Dynamics:
        return Dynamics(self.kappa, self.kappa * self.theta, self.sigma, range(self.factors))

    def risk_neutral(self) -> Dynamics:
        return Dynamics(self.kappa + self.price_of_risk, self.kappa * self.theta, self.sigma, range(self.factors))

    def constraints(self) -> dict[str, Range]:
        # Prices fix κθ and κ + λ. The search moves in the second, and the first is a straight ridge in logarithms.
        # Without a ceiling on θ it can overshoot along that ridge, to a first distribution too wide to filter from.
        return {
            "theta": Range(lower=0.0, upper=1.0, scale=0.01),
            "sigma": Range(lower=0.0, scale=0.05),
            "price_of_risk": Range(centre=-self.kappa, scale=0.2),
        }

    def guess(self, sample: Sample) -> list[dict[str, ArrayLike]]:
        rates = sample.rates()
        level = np.clip(rates.level(0.04), *_START_RANGE)
        sigma = rates.volatility(0.01) / np.sqrt(level)
        start = {"kappa": self._speeds(rates), "theta": level / self.factors, "sigma": sigma}
        if self.factors == 1:
            return [start]
        # There are several maxima, which differ in which factor rests on its floor and when.
        starts = [start, start | {"kappa": np.geomspace(0.15, 1.0, self.factors)}, start | {"sigma": 2.5 * sigma}]
        return starts + ([_explosive(start, speed) for speed in _EXPLOSIONS] if (rates.values < 0).any() else [])

    def normalised(self) -> Self:
        return self._ordered(self.kappa + self.price_of_risk, "kappa", "theta", "sigma", "price_of_risk")


def _explosive(start: dict[str, ArrayLike], speed: float) -> dict[str, ArrayLike]:
    """A start for negative quotes, which hold factors near zero. Long rates then rise only if the risk-neutral drift
    explodes. The last factor's does so at this `speed`, and its mean shrinks as its loading, 2 × speed / σ², grows.
    """
    kappa, theta = np.array(start["kappa"]), np.full(len(start["kappa"]), start["theta"] / 10)
    neutral = -np.append(kappa[:-1], speed)
    kappa[-1] = kappa[0]
    theta[-1] *= start["sigma"] ** 2 / (2 * speed * kappa[-1])
    return start | {"kappa": kappa, "theta": theta, "price_of_risk": neutral - kappa}
