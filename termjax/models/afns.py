"""The arbitrage-free Nelson-Siegel model of Christensen, Diebold and Rudebusch (2011)."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from termjax.modelling import Dynamics, Loading, Model, Range, Sample, parameter
from termjax.modelling.parameters import FLAGS, Estimates, choice, count_of
from termjax.modelling.sample import each_wandering
from termjax.models import nelson_siegel
from termjax.models.vasicek import FAMA_BLISS
from termjax.pytrees import Numbers

# fmt: off
_ESTIMATES: Estimates = {
    "independent": (FAMA_BLISS, {
        "kappa": [0.081145, 0.21087, 1.2277], "theta": [0.070999, -0.028224, -0.0092713],
        "sigma": [0.0050937, 0.011016, 0.026415], "decay": 0.59748,
    }),
    "correlated": (FAMA_BLISS, {
        "kappa": [[5.3767, 9.2933, -10.922], [0.2891, 1.5698, -1.7194], [-38.535, -69.557, 82.438]],
        "theta": [0.079152, -0.039045, -0.027762],
        "sigma": [[0.015394, 0.0, 0.0], [0.0011005, 0.01241, 0.0], [-0.16684, -0.058015, 0.0]], "decay": 0.82569,
    }),
}
# fmt: on


def _square(model: "AFNS") -> tuple[int, ...]:
    return (model.factors,) * (1 + model.correlated)


class AFNS(Model):
    """Gaussian factors on which zero yields have the Nelson-Siegel loadings. The short rate is level + slope.

        physical:      dx = kappa (theta − x) dt + sigma dW
        risk-neutral:  dx = decay × (0, curvature − slope, −curvature) dt + sigma dW

    Normalisations: the risk-neutral means are zero. Where correlated, `sigma` is lower triangular with a positive
    diagonal, so the entries above it are held at zero.

    Settings:
        - correlated: whether `kappa` and `sigma` are matrices. By default they are the diagonals of independent
          factors.
        - factors: 3, or 2 for level and slope alone.
    """

    name: ClassVar[str] = "afns"
    estimates: ClassVar = _ESTIMATES

    factors: int = choice(None, (2, 3))
    correlated: bool = choice(None, FLAGS)

    kappa: Numbers = parameter(lower=0.0, scale=0.1, shape=_square)
    theta: Numbers = parameter(scale=0.05, shape=lambda m: (m.factors,))
    sigma: Numbers = parameter(lower=0.0, scale=0.01, shape=_square)
    decay: Numbers = parameter(lower=0.0, scale=0.5)

    def infer_settings(self) -> dict[str, int]:
        given = [one for one in (self.kappa, self.sigma, self.theta) if count_of(one, 1) > 1]
        return {
            "factors": 2 if given and all(len(one) == 2 for one in given) else 3,
            "correlated": any(count_of(next(iter(one)), 1) > 1 for one in given),
        }

    def factor_names(self) -> tuple[str, ...]:
        return nelson_siegel.FACTORS[: self.factors]

    def typical_state(self) -> Float[Array, "n"]:
        return self.theta

    def physical(self) -> Dynamics:
        speed = self.kappa if self.correlated else jnp.diag(self.kappa)
        return Dynamics(speed, speed @ self.theta, self.sigma)

    def risk_neutral(self) -> Dynamics:
        return nelson_siegel.risk_neutral(self.decay, self.sigma)

    def short_rate(self) -> Loading:
        return nelson_siegel.short_rate(self.factors)

    def constraints(self) -> dict[str, Range]:
        if not self.correlated:
            return {}
        diagonal, triangle = np.eye(self.factors, dtype=bool), np.tri(self.factors, dtype=bool)
        return {"kappa": Range(), "sigma": Range(lower=np.where(diagonal, 0.0, -np.inf), scale=0.01, free=triangle)}

    def guess(self, sample: Sample) -> list[dict[str, ArrayLike | dict[str, float]]]:
        rates = sample.rates()
        start = nelson_siegel.start(rates, self.factors)
        if not self.correlated:
            return [start]
        start |= {name: np.diag(start[name]) for name in ("kappa", "sigma")}
        # Correlated shocks allow a second kind of peak, where convexity bends the long end. It is found by asking for
        # a close fit there from the first step.
        longest = list(zip(rates.instruments, rates.values.T, strict=True))[3 * len(rates.instruments) // 4 :]
        return [start, start | {"noise": {one.name: max(0.02 * np.nanstd(quotes), 2e-5) for one, quotes in longest}}]

    def cautions(self, sample: Sample) -> list[str]:
        speeds = np.diag(self.kappa) if self.correlated else self.kappa
        return each_wandering(self.factor_names(), speeds, self.theta, sample)
