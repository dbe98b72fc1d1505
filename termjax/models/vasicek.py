"""The model of Vasicek (1977), with any number of independent factors."""

import dataclasses
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from termjax.modelling import Dynamics, Loading, Model, Range, Sample, parameter
from termjax.modelling.parameters import COUNTS, Estimates, choice, count_of
from termjax.modelling.sample import each_wandering
from termjax.pytrees import Numbers
from termjax.tracing import namespace

# The standard models' estimates are termjax's own, with a monthly step and the stationary initial distribution.
FAMA_BLISS = "termjax's fit to the Fama-Bliss yields, 1987 to 2002, of Christensen, Diebold and Rudebusch (2011)"


def by_count(*rows: tuple[list[float], ...]) -> Estimates:
    names, columns = ("one-factor", "two-factor", "three-factor"), ("kappa", "theta", "sigma", "price_of_risk")
    return {name: (FAMA_BLISS, dict(zip(columns, row, strict=True))) for name, row in zip(names, rows, strict=True)}


_ESTIMATES = by_count(
    ([0.051539], [0.039516], [0.027477], [-0.24463]),
    ([0.020157, 0.40775], [0.039647, 0.0], [0.015102, 0.01193], [-0.14877, -0.62851]),
    ([0.010237, 0.43983, 1.4398], [0.037564, 0.0, 0.0], [0.018232, 0.019727, 0.022386], [-0.22061, 0.00091, -0.7377]),
)


def _each(model: "IndependentFactors") -> tuple[int]:
    return (model.factors,)


class IndependentFactors(Model):
    """What `Vasicek` and `CIR` share: the short rate is a sum of independent factors that revert to their means."""

    prices_of_risk: ClassVar[tuple[str, ...]] = ("price_of_risk",)

    factors: int = choice(None, COUNTS)

    kappa: Numbers = parameter(lower=0.0, scale=0.1, shape=_each)
    theta: Numbers = parameter(shape=_each)
    sigma: Numbers = parameter(lower=0.0, scale=0.01, shape=_each)
    price_of_risk: Numbers = parameter(default=0.0, shape=_each)

    def infer_settings(self) -> dict[str, int]:
        return {"factors": max(count_of(one, 1) for one in (self.kappa, self.theta, self.sigma, self.price_of_risk))}

    def short_rate(self) -> Loading:
        return Loading(0.0, np.ones(self.factors))

    def typical_state(self) -> Float[Array, "n"]:
        return self.theta

    def cautions(self, sample: Sample) -> list[str]:
        return each_wandering(self.factor_names(), self.kappa, self.theta, sample)

    def _speeds(self, rates: Sample) -> np.ndarray:
        """Starting speeds, whose time scales spread over the quoted tenors."""
        tenors = [instrument.years for instrument in rates.instruments] or [1.0, 10.0]
        slowest = 1 / max(tenors[-1], 5.0)
        return np.geomspace(slowest, max(0.5 / max(tenors[0], 0.25), 8 * slowest), self.factors)

    def _ordered(self, speeds: Float[Array, "n"], *names: str) -> Self:
        xp = namespace(self)
        order = xp.argsort(speeds, stable=True)
        return dataclasses.replace(self, **{name: xp.asarray(getattr(self, name))[order] for name in names})


class Vasicek(IndependentFactors):
    """The short rate is the sum of independent Gaussian factors,

        dxᵢ = kappa[i] (theta[i] − xᵢ) dt + sigma[i] dWᵢ.

    Under the risk-neutral measure each drift falls by price_of_risk[i] × sigma[i], so a negative price of risk raises
    long yields. It is zero unless it is given or estimated.

    Normalisations: only the sum of `theta` is identified, so all but the first are held, at zero unless given.
    A fit reports the factors from slowest to fastest.

    Settings:
        - factors: how many, by default the length of the parameters, or one.
    """

    name: ClassVar[str] = "vasicek"
    estimates: ClassVar = _ESTIMATES

    def physical(self) -> Dynamics:
        return Dynamics(self.kappa, self.kappa * self.theta, self.sigma)

    def risk_neutral(self) -> Dynamics:
        return Dynamics(self.kappa, self.kappa * self.theta - self.price_of_risk * self.sigma, self.sigma)

    def constraints(self) -> dict[str, Range]:
        # Prices pin down the risk-neutral drift far better than either of its terms, so the search moves in that.
        return {
            "theta": Range(scale=0.1, free=np.arange(self.factors) == 0),
            "price_of_risk": Range(centre=self.kappa * self.theta / self.sigma, scale=0.02 / self.sigma),
        }

    def guess(self, sample: Sample) -> list[dict[str, ArrayLike]]:
        rates = sample.rates()
        theta = rates.level(0.04) * np.eye(self.factors)[0]
        return [{"kappa": self._speeds(rates), "theta": theta, "sigma": rates.volatility(0.01)}]

    def normalised(self) -> Self:
        return self._ordered(self.kappa, "kappa", "sigma", "price_of_risk")
