"""An overnight rate that steps after a central bank's meetings."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.stepping import Stepping
from termjax.modelling import Dynamics, Loading, Model, Range, Sample, parameter
from termjax.modelling.parameters import Guess, choice, count_of
from termjax.pytrees import Numbers

_GLIDE = 16.0  # a year. With eight meetings, the rate is on average a sixteenth of a year old
_FAST = 5.0  # a year. The two speeds stay apart, since where they meet nothing tells them from each other
_FADING = 3.0  # a year
_FIRST_GAPS, _WIDE = (0.002, 0.005), 0.05  # the deviation of each factor from the next on the first date
_LONGEST_LAG = 21  # days


class Policy(Model):
    """The rate stays where it is between meetings. When a decision takes effect it goes to the `target`.

        between meetings:  d rate = wander dW₀
        at an effect:      rate = target + surprise ε
        risk-neutral:      d target = fast (x₁ − target) dt,  dxᵢ = decay (xᵢ₊₁ − xᵢ) dt,  dxₙ = slow (theta − xₙ) dt,
                           with correlated shocks sigma dW

    The target leaves x₁ for so short a time that the gap prices the next meeting alone. With three x, the others
    have the loadings of Nelson and Siegel. Stepping rates go back to Piazzesi (2005).

    One risk is priced: that of f, the average of the priced targets, with weights that fade by a factor of e every
    four months. Under the physical measure f drifts lower by

        premium + level_premium (f − theta) + slope_premium × its risk-neutral drift

    a year, and every factor by its regression on f's shocks times that.

    The meetings are the panel's (`Panel.with_meetings`). Without any, and wherever a question has no date, the rate
    glides to its target with the same mean delay.

    Normalisations: `sigma` is lower triangular with a positive diagonal. Quotes of a few years say nothing of `slow`
    and `theta`, which are held. So is `lag`, the calendar days from a decision to its effect.

    Settings:
        - factors: how many drive the target, itself included; 4 by default.
        - spot_days: the weekdays from an overnight swap's trade to its start.
    """

    name: ClassVar[str] = "policy"
    default_noise: ClassVar[str] = "kind"
    default_initial: ClassVar[str] = "stationary"
    reads: ClassVar[tuple[str, ...]] = ("future1M", "future3M", "overnight")
    prices_of_risk: ClassVar[tuple[str, ...]] = ("premium", "level_premium", "slope_premium")

    factors: int = choice(None, range(3, 7))
    spot_days: int = choice(2, range(6))

    fast: Numbers = parameter(start=12.0, lower=_FAST, upper=100.0)
    decay: Numbers = parameter(start=1.5, lower=0.5, upper=_FAST - 1)
    sigma: Numbers = parameter(scale=0.01, shape=lambda model: (model.factors, model.factors))
    wander: Numbers = parameter(start=1e-3, lower=1e-5, scale=1e-3)
    surprise: Numbers = parameter(start=2e-4, lower=1e-5, scale=2e-4)
    premium: Numbers = parameter(start=0.0, scale=0.003)
    level_premium: Numbers = parameter(start=0.0, scale=0.1)
    slope_premium: Numbers = parameter(start=0.0, scale=0.3)
    slow: Numbers = parameter(default=0.05, lower=0.0, scale=0.05, free=False)
    theta: Numbers = parameter(default=0.025, scale=0.03, free=False)
    lag: Numbers = parameter(default=1.0, lower=0.0, upper=_LONGEST_LAG, free=False)

    def infer_settings(self) -> dict[str, int]:
        return {"factors": count_of(self.sigma, 4)}

    def factor_names(self) -> tuple[str, ...]:
        return ("rate", "target", *(f"x{i}" for i in range(1, self.factors)))

    def typical_state(self) -> Float[Array, "n"]:
        return jnp.full(1 + self.factors, self.theta)

    def first_law(self) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
        """Wide, since rates wander. Each factor is near the next, which matters if no quote shows today's rate."""
        gaps = jnp.array([*_FIRST_GAPS, *[_WIDE] * (self.factors - 1)])
        sums = np.triu(np.ones((1 + self.factors,) * 2)) * gaps
        return self.typical_state(), sums @ sums.T

    def stepping(self) -> Stepping:
        """What the dynamics need besides the calendar."""
        return Stepping(self.lag, self.surprise, self.spot_days)

    def short_rate(self) -> Loading:
        return Loading(0.0, np.eye(1 + self.factors)[0])

    def risk_neutral(self) -> Dynamics:
        size = 1 + self.factors
        speeds = jnp.array([_GLIDE, self.fast, *[self.decay] * (self.factors - 2), self.slow])
        volatility = jnp.pad(self.sigma, (1, 0)) + self.wander * np.diag(np.eye(size)[0])
        drift = self.slow * self.theta * np.eye(size)[-1]
        return Dynamics(speeds[:, None] * (np.eye(size) - np.eye(size, k=1)), drift, volatility)

    def physical(self) -> Dynamics:
        priced = self.risk_neutral()
        speeds = jnp.diag(priced.speed)[1:]
        # An exponentially weighted average over the horizons, which down a cascade is a product.
        weights = jnp.pad(jnp.cumprod(jnp.append(_FADING, speeds[:-1]) / (_FADING + speeds)), (1, 0))
        with_average = priced.diffusion()[0] @ weights
        betas = with_average / (weights @ with_average)
        constant = (
            self.premium - self.level_premium * self.theta * weights.sum() + self.slope_premium * weights @ priced.drift
        )
        slopes = self.level_premium * weights - self.slope_premium * weights @ priced.speed
        return Dynamics(priced.speed + jnp.outer(betas, slopes), priced.drift - betas * constant, priced.volatility)

    def constraints(self) -> dict[str, Range]:
        diagonal, triangle = np.eye(self.factors, dtype=bool), np.tri(self.factors, dtype=bool)
        return {"sigma": Range(lower=np.where(diagonal, 0.0, -np.inf), scale=0.01, free=triangle)}

    def guess(self, sample: Sample) -> list[Guess]:
        rates = sample.where(lambda series: series.traits.quantity == "rate" and series.traits.role != "survey")
        noise = {series.name: 3e-4 for series in rates.instruments}
        return [{"sigma": 2 * rates.volatility(0.005) * np.eye(self.factors), "noise": noise}]
