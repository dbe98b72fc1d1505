"""The canonical Gaussian model of Joslin, Singleton and Zhu (2011), and with a floor that of Wu and Xia (2016)."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.errors import InputError, counted, listing
from termjax.instruments import Instrument
from termjax.instruments.schedules import standard_tenor
from termjax.modelling import Dynamics, Loading, Model, Range, Sample, parameter, setting
from termjax.modelling.capabilities import TREND, TREND_SERIES
from termjax.modelling.parameters import COUNTS, FLAGS, Estimates, choice, count_of
from termjax.modelling.sample import curve_points
from termjax.models.floored import Floored, with_bound_starts
from termjax.models.jsz import trend as trending
from termjax.models.jsz.canonical import USUAL_TENORS, Canonical, listed
from termjax.models.unspanned import Unspanned, macro_scales, macro_setting, size_of
from termjax.pricing.measurement import Quote
from termjax.pytrees import Numbers

# fmt: off
_ESTIMATES: Estimates = {
    "treasuries": ("termjax's fit to month-end Treasury zero yields and surveys of the bill rate, 1990 to 2007", {
        "kappa_q": [0.0447, 0.46068, 1.5227], "drift_q": 0.0034583, "theta": [0.099505, 0.013264, 0.0092627],
        "kappa": [[0.29685, -0.64636, -3.4488], [0.095495, -0.076415, -5.9096], [-0.064517, 0.16506, 2.572]],
        "sigma": [[0.021855, 0.0, 0.0], [0.0063485, 0.0085502, 0.0], [-0.003041, -0.0012633, 0.0030313]],
        "weights": [[0.41372, 0.42545, 0.42895, 0.41038, 0.36228, 0.30544, 0.26625],
                    [-0.40833, -0.34709, -0.21912, 0.0020619, 0.28716, 0.49371, 0.58186],
                    [0.57026, 0.15496, -0.29519, -0.53558, -0.29939, 0.14597, 0.40727]],
    }),
}
# fmt: on


def _square(model: "JSZ") -> tuple[int, int]:
    return size_of(model), size_of(model)


class JSZ(Canonical, Unspanned, Floored):
    """Gaussian factors p, which are the principal components of the model's own zero yields.

        physical:      dp = kappa (theta − p) dt + sigma dW
        risk-neutral:  dz₁ = (drift_q − kappa_q₁ z₁) dt + …,   dzᵢ = (zᵢ₋₁ − kappa_qᵢ zᵢ) dt + …,   r = zₙ

    where p = weights · (the zero yields at `tenors`), which is affine in z. The chain has the prices of the paper's
    Jordan form, and needs no special case where two speeds meet. Any Gaussian model whose risk-neutral speeds are real
    is one of these. A speed may be negative, to −6 over the longest tenor. The risk-neutral long-run rate
    is drift_q over their product.

    Normalisations: `weights` is held, at the sample's leading eigenvectors; `sigma` is lower triangular with a positive
    diagonal; and a fit reports `kappa_q` ascending.

    Settings:
        - factors: how many, 3 by default.
        - repeated: the last two speeds are one, so that `kappa_q` has one entry fewer.
        - shadow: the short rate is the greater of r and `lower_bound`, which is held at zero unless given. The factors
          are then the components of the yields without that floor.
        - exact: True prices the components of the quotes without error. Names, such as `["zero_6M", "zero_10Y"]`, or
          their tenors, price those quotes without error.
        - tenors: those of the components. A fit that has no `weights` takes the panel's.
        - macro: the macro series that follow p in `kappa`, `theta` and `sigma`. They move expected yields and not
          today's, as in Joslin, Priebsch and Singleton (2014). A fit takes the panel's.
        - trend: the factors move about a random walk τ, the short rate's long-run mean, as in Bauer and Rudebusch
          (2020). They are then γ (τ − r(theta)) plus the process above. γ is a parallel shift of the curve plus
          `trend_loadings` on each factor but the first, scaled to move the short rate by one. `theta[0]` is held. A fit
          has priors that tell τ from the cycle: on its volatility `sigma_trend`, on the cycle's speeds, on those
          loadings and on how much of τ the curve reveals.
          The series `macro_trend` observes τ, in percent.
    """

    name: ClassVar[str] = "jsz"
    unlisted: ClassVar[tuple[str, ...]] = ("weights", "macro_scale")
    estimates: ClassVar = _ESTIMATES

    factors: int = choice(None, COUNTS)
    repeated: bool = choice(False, FLAGS)
    shadow: bool = choice(False, FLAGS)
    exact: Any = setting(False)
    tenors: Any = setting(None)
    macro: Any = macro_setting()
    trend: bool = choice(False, FLAGS, by_name=True, recent=True)

    kappa_q: Numbers = parameter(shape=lambda m: (m.factors - m.repeated,))
    drift_q: Numbers = parameter(scale=0.005)
    kappa: Numbers = parameter(shape=_square)
    theta: Numbers = parameter(scale=0.1, shape=lambda m: (size_of(m),))
    sigma: Numbers = parameter(shape=_square)
    weights: Numbers = parameter(free=False, shape=lambda m: (m.factors, len(m.tenors)))
    lower_bound: Numbers = parameter(default=0.0, scale=0.005, free=False, when=lambda m: m.shadow)
    macro_scale: Numbers = macro_scales()
    trend_loadings: Numbers = parameter(
        start=0.0, shape=lambda m: (size_of(m) - 1,), when=lambda m: m.trend and size_of(m) > 1
    )
    sigma_trend: Numbers = parameter(start=trending.VOLATILITY, lower=0.0, scale=0.005, when=lambda m: m.trend)

    def infer_settings(self) -> dict[str, Any]:
        repeated = self.repeated is True
        factors = self._curve_factors(count_of(self.kappa_q, 3 - repeated) + repeated)
        return {"factors": factors, "tenors": USUAL_TENORS}

    def check_settings(self) -> None:
        super().check_settings()
        if not isinstance(self.exact, bool):
            names = () if self.exact == "components" else listed(self.exact, self.name, "exact")
            self.exact = self.exact == "components" or tuple(map(_standard_name, names)) or False
        if self.repeated and self.factors < 2:
            raise InputError("jsz: a repeated speed needs at least two factors.")
        if isinstance(self.exact, tuple) and len(self.exact) > self.factors:
            raise InputError(f"jsz: {counted(self.factors, 'factor')} cannot price {len(self.exact)} quotes exactly.")
        if self.trend and TREND_SERIES in self.macro:
            raise InputError(
                f"jsz: with a trend, {TREND_SERIES} observes that, and is no factor. Leave it out of macro."
            )

    def factor_names(self) -> tuple[str, ...]:
        return *self._components(), *self.macro, *[TREND] * self.trend

    def _trend_direction(self) -> Float[Array, "factors"]:
        parallel = jnp.pad(self.weights.sum(axis=1), (0, len(self.macro)))
        return parallel if self.trend_loadings is None else parallel + jnp.append(0.0, self.trend_loadings)

    def _curve(self) -> tuple[Dynamics, Loading]:
        return self._priced((self._trend_direction()[: self.factors], self.sigma_trend) if self.trend else None)

    def _on_trend(self) -> tuple[Float[Array, "factors"], Array]:
        """γ, and the trend at which the factors' long-run mean is `theta`."""
        rate, direction = self._curve()[1]._padded(len(self.macro)), self._trend_direction()
        return direction / (rate.linear @ direction), rate(self.theta)

    def physical(self) -> Dynamics:
        cycle = super().physical()
        return trending.with_trend(cycle, *self._on_trend(), self.sigma_trend) if self.trend else cycle

    def risk_neutral(self) -> Dynamics:
        return self._curve()[0]._padded(len(self.macro) + self.trend)

    def short_rate(self) -> Loading:
        return self._curve()[1]._padded(len(self.macro) + self.trend)

    def first_law(self) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
        return trending.first_law(super().physical(), *self._on_trend()) if self.trend else super().first_law()

    def typical_state(self) -> Float[Array, "n"]:
        return jnp.append(self.theta, self._on_trend()[1]) if self.trend else self.theta

    def macro_series(self) -> dict[str, Quote]:
        observed = {TREND_SERIES: Loading(0.0, 100 * np.eye(size_of(self) + 1)[-1])} if self.trend else {}
        return super().macro_series() | observed

    def _is_macro_factor(self, instrument: Instrument) -> bool:
        return super()._is_macro_factor(instrument) and not (self.trend and instrument.name == TREND_SERIES)

    def has_trend(self) -> bool:
        return self.trend

    def prior_targets(self) -> dict[str, Callable[[Model], Array]]:
        return trending.TARGETS if self.trend else {}

    def default_priors(self) -> dict[str, tuple[float, float]]:
        return trending.priors(self.factors) if self.trend else {}

    def constraints(self) -> dict[str, Range]:
        ranges = self._law_ranges(0.1) | {"kappa_q": self._speeds()}
        if not self.trend:
            return ranges
        means = dataclasses.replace(ranges["theta"], free=np.arange(size_of(self)) > 0)
        return ranges | {"theta": means, "trend_loadings": Range(scale=0.2 * self._units()[1:])}

    def exact_combinations(self, instruments: Sequence[Instrument]) -> Float[Array, "exact instruments"] | None:
        if not self.exact:
            return None
        places = {one.tenor: instruments.index(one) for one in reversed(curve_points(instruments))}
        places |= {one.name: place for place, one in enumerate(instruments)}
        wanted = self.tenors if self.exact is True else self.exact
        if lacking := [name for name in wanted if name not in places]:
            raise InputError(f"To price exactly, jsz needs quotes of {listing(lacking)}. Add them, or change `exact`.")
        if len(set(chosen := [places[name] for name in wanted])) < len(wanted):
            raise InputError(f"jsz: exact names one quote twice, in {listing(wanted)}.")
        picked = jnp.eye(len(instruments))[np.array(chosen)]
        return self.weights @ picked if self.exact is True else picked

    def guess(self, sample: Sample) -> list[dict[str, Any]]:
        if self.trend:
            trending.require_percent(sample)
        start = self._with_macro(self._least_squares(sample), sample)
        return with_bound_starts([start], sample) if self.shadow else [start]


def _standard_name(text: str) -> str:
    return Instrument.parse(text).name if "_" in text else standard_tenor(text)
