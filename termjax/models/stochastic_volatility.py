"""Nelson-Siegel factors whose covariance moves with factors that bonds hardly reveal."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.instruments.instrument import is_option
from termjax.modelling import Dynamics, Loading, Model, Range, Sample, parameter
from termjax.modelling.parameters import FLAGS, Estimates, Guess, choice, count_of
from termjax.models import nelson_siegel
from termjax.pytrees import Numbers
from termjax.tracing import namespace

_CURVE = len(nelson_siegel.FACTORS)
_FELLER = 0.5  # the least drift that keeps a variance off zero
_SLOWEST = 0.03  # a year: a half-life of 23 years. Below it a mean runs off without limit on trending data
_LEAST = 1e-4
_LONGEST = 50.0  # years, of a bond that is to have a price at the start

# fmt: off
_ESTIMATES: Estimates = {
    "usd-libor": ("termjax's fit to weekly dollar swaps from 2Y to 15Y and twelve swaptions, June 2005 to 2015", {
        "kappa": [0.03, 0.17794, 0.32124], "theta": [0.10338, -0.050199, -0.036065], "decay": 0.57689,
        "loadings": [[[0.010346, 0, 0], [-0.014968, 0.0084793, 0], [-0.0061176, -0.018862, 0.0]],
                     [[0.0040467, 0, 0], [-0.0033004, 0.0048582, 0], [0.0095242, -0.003625, 0.019064]]],
        "skew": [[0.00904, -0.014992, 0.0013372], [0.00032273, -0.0014143, 0.009175]],
        "kappa_v": [0.53558, 0.47832], "kappa_vq": [0.77635, 0.95631], "drift_v": [0.5, 0.5], "drift_q": 0.0010515,
    }),
}
# fmt: on


def _each(model: "StochasticVolatility") -> tuple[int]:
    return (model.volatility_factors,)


class StochasticVolatility(Model):
    """Level, slope and curvature x, as in `AFNS`, with a covariance that is affine in square-root factors v.

        dx = kappa (theta − x) dt + sigma dW₀ + Σⱼ √vⱼ (loadings[j] dWⱼ + skew[j] dZⱼ)
        dvⱼ = (drift_v[j] − kappa_v[j] vⱼ) dt + √vⱼ dZⱼ

    The short rate is level + slope. Under the risk-neutral measure x has the drift
    (drift_q, decay × (curvature − slope), −decay × curvature), and vⱼ the speed kappa_vq[j]. So v moves yields only
    through convexity. The shocks that x shares with v give options a skew. Models of unspanned volatility go back to
    Collin-Dufresne and Goldstein (2002) and Trolle and Schwartz (2009).

    `sigma` is held at 1 bp, since real quotes ask for none. It keeps the covariance of full rank, so that the two
    measures are equivalent. By default `drift_v` keeps to Feller's condition. Otherwise a fit may put a variance near
    zero with huge loadings, where its convexity serves as a fourth factor of the curve and it ignores the options.

    Normalisations: each v has unit shocks, which fixes its scale. Each matrix of `loadings` is lower triangular with a
    positive diagonal. A fit reports the v from slowest to fastest under the risk-neutral measure.

    Settings:
        - volatility_factors: how many v, from 1 to 4; by default 2.
        - feller: whether `drift_v` is at least ½. Without that a smile can be deeper.
    """

    name: ClassVar[str] = "stochastic-volatility"
    default_noise: ClassVar[str] = "kind"
    iterates_first_date: ClassVar[bool] = True
    reads: ClassVar[tuple[str, ...]] = ("swaptionvol", "capvol", "blackvol")
    estimates: ClassVar = _ESTIMATES

    volatility_factors: int = choice(None, range(1, 5))
    feller: bool = choice(True, FLAGS)

    kappa: Numbers = parameter(lower=_SLOWEST, scale=0.1, shape=(_CURVE,))
    theta: Numbers = parameter(scale=0.05, shape=(_CURVE,))
    sigma: Numbers = parameter(default=_LEAST, free=False, lower=0.0, scale=0.01, shape=(_CURVE,))
    decay: Numbers = parameter(lower=0.0, scale=0.5)
    loadings: Numbers = parameter(shape=lambda m: (*_each(m), _CURVE, _CURVE))
    skew: Numbers = parameter(start=0.0, scale=0.01, shape=lambda m: (*_each(m), _CURVE))
    kappa_v: Numbers = parameter(lower=_SLOWEST, scale=0.5, shape=_each)
    kappa_vq: Numbers = parameter(scale=1.0, shape=_each)
    drift_v: Numbers = parameter(lower=0.0, shape=_each)
    drift_q: Numbers = parameter(start=0.0, scale=0.002)

    def infer_settings(self) -> dict[str, int]:
        given = [part for part in (self.kappa_v, self.kappa_vq, self.drift_v, self.loadings) if part is not None]
        return {"volatility_factors": count_of(given[0], 2) if given else 2}

    def factor_names(self) -> tuple[str, ...]:
        return *nelson_siegel.FACTORS, *(f"variance{j + 1}" for j in range(self.volatility_factors))

    def typical_state(self) -> Float[Array, "n"]:
        return jnp.append(self.theta, self.drift_v / self.kappa_v)

    def _dynamics(self, speed: Array, drift: Array, variance_speed: Array) -> Dynamics:
        """From the curve's speed and drift. The shocks are W₀, each Wⱼ, and then Z."""
        count = self.volatility_factors
        speed = jnp.pad(speed, (0, count)) + jnp.diag(jnp.pad(variance_speed, (_CURVE, 0)))
        of_curve = jnp.hstack([jnp.diag(self.sigma), *self.loadings, self.skew.T])
        of_variances = jnp.pad(jnp.eye(count), ((0, 0), (_CURVE * (1 + count), 0)))
        variances = range(_CURVE, _CURVE + count)
        square_root = [None] * _CURVE + [j for j in variances for _ in range(_CURVE)] + list(variances)
        return Dynamics(speed, jnp.append(drift, self.drift_v), jnp.vstack([of_curve, of_variances]), square_root)

    def physical(self) -> Dynamics:
        return self._dynamics(jnp.diag(self.kappa), self.kappa * self.theta, self.kappa_v)

    def risk_neutral(self) -> Dynamics:
        curve = nelson_siegel.risk_neutral(self.decay, self.sigma)
        return self._dynamics(curve.speed, self.drift_q * np.eye(_CURVE)[0], self.kappa_vq)

    def short_rate(self) -> Loading:
        return nelson_siegel.short_rate(_CURVE)._padded(self.volatility_factors)

    def constraints(self) -> dict[str, Range]:
        lower = np.where(np.eye(_CURVE, dtype=bool), 0.0, -np.inf)
        loadings = Range(lower=lower, scale=0.01, free=np.tri(_CURVE, dtype=bool))
        return {"loadings": loadings, "drift_v": Range(lower=_FELLER * self.feller)}

    def guess(self, sample: Sample) -> list[Guess]:
        start, count = nelson_siegel.start(sample.rates(), _CURVE), self.volatility_factors
        # The slowest factor starts with most of the level's variance, and the fastest with most of the others'.
        pace = np.linspace(0.0, 1.0, count)[:, None]
        shares = 0.2 + np.where(np.arange(_CURVE) == 0, 1 - pace, pace)
        speeds = np.geomspace(0.3, 1.0, count)
        loadings = start["sigma"] * np.sqrt(speeds[:, None] * shares / shares.sum(axis=0))
        # Convexity has no finite value unless each variance reverts faster than the longest bond's loading on it.
        least = np.linalg.norm(loadings * [_LONGEST, 1 / start["decay"], 1 / start["decay"]], axis=1)
        variances = {"kappa_v": speeds, "kappa_vq": np.maximum(speeds, least), "drift_v": 1.0}
        return [start | variances | {"sigma": _LEAST, "loadings": loadings[:, None] * np.eye(_CURVE)}]

    def normalised(self) -> Self:
        xp, names = namespace(self), ("loadings", "skew", "kappa_v", "kappa_vq", "drift_v")
        order = xp.argsort(self.kappa_vq, stable=True)
        return dataclasses.replace(self, **{name: xp.asarray(getattr(self, name))[order] for name in names})

    def cautions(self, sample: Sample) -> list[str]:
        if not sample.where(is_option).instruments:
            return ["There are no options among the quotes, so little but convexity tells the variances. Add some."]
        if np.min(self.kappa_v) > 1.01 * _SLOWEST:
            return []
        return [
            "A variance hardly reverts in this sample, so the fit expects volatility to go on rising. Do not rely on "
            "its variance premium or on long forecasts. Give it a speed, as with `--prior kappa_v=0.5,0.1`."
        ]

    def inadmissible(self) -> str | None:
        durations = np.array([_LONGEST, 1 / float(self.decay), 1 / float(self.decay)])
        of_shocks, shared = durations @ np.asarray(self.loadings), np.asarray(self.skew) @ durations
        if (np.asarray(self.kappa_vq) + shared >= np.hypot(np.linalg.norm(of_shocks, axis=1), shared)).all():
            return None
        return "A variance reverts too slowly for the convexity of long bonds to be finite. Keep to shorter tenors."
