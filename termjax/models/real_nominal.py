"""Nominal and indexed yields in one Gaussian model with no arbitrage, after D'Amico, Kim and Wei (2018)."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from termjax.dynamics.moments import stationary_distribution
from termjax.errors import InputError, listing
from termjax.instruments import Instrument, is_indexed, is_macro
from termjax.linalg import solve
from termjax.modelling import Dynamics, Loading, Model, Range, Sample, parameter, setting
from termjax.modelling.files import restructured
from termjax.modelling.parameters import COUNTS, FLAGS, Estimates, Guess, choice, count_of
from termjax.models.floored import Floored, with_bound_starts
from termjax.models.jsz.canonical import USUAL_TENORS, Canonical
from termjax.models.unspanned import changes_of, negligible_noise
from termjax.pricing.measurement import Quote
from termjax.pricing.rates import Indexation
from termjax.pytrees import Numbers

_FIRST_PRICES = 0.02  # the deviation of the log price level on the first date
_FASTEST_PRICES = 1.0  # a year: the typical change of a log price level, beyond which a series is no such thing
_SHORTEST_INDEXED = 4.0  # years
#: The likelihood can have a peak for each: the slow one of the two further factors is inflation, or it is liquidity.
_STARTS = (
    {"kappa_u": 0.1, "sigma_u": 0.003, "kappa_l": 0.7, "kappa_q_l": 0.4, "sigma_l": 0.015},
    {"kappa_u": 2.0, "sigma_u": 0.02, "kappa_l": 0.15, "kappa_q_l": 0.1, "sigma_l": 0.004},
)

# fmt: off
_ESTIMATES: Estimates = {
    "treasuries": ("termjax's fit to month-end Treasury and TIPS yields and surveys, 1990 to 2025", {
        "kappa_q": [0.0069505, 0.65449, 0.65449], "drift_q": 0.0010288,
        "kappa": [[0.10879, -0.55769, 0.12817], [0.043824, 0.12764, -2.2394], [-0.048537, 0.12162, 1.6451]],
        "theta": [0.14515, 0.02094, 0.0064547],
        "sigma": [[0.019358, 0.0, 0.0], [0.0041258, 0.0090674, 0.0], [-0.0024892, -0.0017711, 0.004288]],
        "weights": [[0.38757, 0.39597, 0.40383, 0.40225, 0.37928, 0.34579, 0.32357],
                    [-0.4162, -0.37007, -0.26244, -0.060543, 0.22606, 0.46758, 0.58954],
                    [0.52532, 0.19322, -0.21038, -0.51718, -0.41215, 0.070757, 0.44732]],
        "theta_pi": 0.02128, "beta": [0.13231, -0.094668, -0.19853], "kappa_u": 0.017814, "sigma_u": 0.0019351,
        "kappa_l": 0.94087, "theta_l": 0.0069515, "sigma_l": 0.015338, "kappa_q_l": 0.34918, "drift_q_l": 0.0012723,
    }),
}
# fmt: on


def _each(model: "RealNominal") -> tuple[int]:
    return (model.factors,)


def _has_cpi(model: "RealNominal") -> bool:
    return model.cpi is not None


class RealNominal(Canonical, Floored):
    """The nominal factors p of `JSZ`, a factor u of inflation alone, and a liquidity spread ℓ on indexed bonds.

        expected inflation:   π = theta_pi + beta · (p − theta) + u
        physical:             du = −kappa_u u dt + sigma_u dW_u,      dℓ = kappa_l (theta_l − ℓ) dt + sigma_l dW_ℓ
        risk-neutral:         the same for u,                         dℓ = (drift_q_l − kappa_q_l ℓ) dt + …
        price level:          d ln Q = π dt + cpi_loadings · (dW_p, dW_u) + sigma_cpi dW_Q

    An indexed bond pays Q at maturity, and is discounted at the nominal short rate plus ℓ.

    Normalisations: those of `JSZ`. u has a mean of zero. Neither dW_u nor dW_Q has a price, so the inflation premium
    comes from the risks that nominal yields price, as in the paper. That is what tells it from ℓ.

    Settings:
        - factors, tenors: as in `JSZ`.
        - cpi: the macro series that is the price level Q, as an index. Without one, Q has no shocks.
        - anchored: whether inflation is observed, by a survey or by that index. If not, nothing tells its mean from
          that of ℓ, which is then zero. A fit takes the last two from the panel.
        - shadow: the nominal short rate is the greater of `JSZ`'s and `lower_bound`, which is held at zero unless
          given. Indexed bonds are discounted at that rate too.
    """

    name: ClassVar[str] = "real-nominal"
    reads: ClassVar[tuple[str, ...]] = ("real", "breakeven", "inflation", "expected", "average", "macro")
    unlisted: ClassVar[tuple[str, ...]] = ("weights",)
    estimates: ClassVar = _ESTIMATES

    factors: int = choice(None, COUNTS)
    tenors: tuple[str, ...] = setting(None)
    cpi: str | None = setting(None)
    anchored: bool = choice(True, FLAGS)
    shadow: bool = choice(False, FLAGS, by_name=True, recent=True)

    kappa_q: Numbers = parameter(shape=_each)
    drift_q: Numbers = parameter(scale=0.005)
    kappa: Numbers = parameter(shape=lambda m: (m.factors, m.factors))
    theta: Numbers = parameter(scale=0.1, shape=_each)
    sigma: Numbers = parameter(shape=lambda m: (m.factors, m.factors))
    weights: Numbers = parameter(free=False, shape=lambda m: (m.factors, len(m.tenors)))

    theta_pi: Numbers = parameter(scale=0.02)
    beta: Numbers = parameter(start=0.0, scale=0.3, shape=_each)
    kappa_u: Numbers = parameter(lower=0.0, scale=0.5)
    sigma_u: Numbers = parameter(lower=0.0, scale=0.005)

    kappa_l: Numbers = parameter(lower=0.0, scale=0.5)
    theta_l: Numbers = parameter(start=0.0, scale=0.005, when=lambda m: m.anchored)
    sigma_l: Numbers = parameter(lower=0.0, scale=0.01)
    kappa_q_l: Numbers = parameter(scale=0.5)
    drift_q_l: Numbers = parameter(start=0.0, scale=0.002)

    cpi_loadings: Numbers = parameter(start=0.0, scale=0.003, shape=lambda m: (m.factors + 1,), when=_has_cpi)
    sigma_cpi: Numbers = parameter(start=0.01, lower=0.0, scale=0.01, when=_has_cpi)
    cpi_base: Numbers = parameter(start=100.0, lower=0.0, free=False, when=_has_cpi)
    lower_bound: Numbers = parameter(default=0.0, scale=0.005, free=False, when=lambda m: m.shadow)

    def infer_settings(self) -> dict[str, Any]:
        return {"factors": count_of(self.theta, count_of(self.kappa_q, 3)), "tenors": USUAL_TENORS}

    def check_settings(self) -> None:
        super().check_settings()
        if self.cpi is not None:
            if not isinstance(self.cpi, str):
                raise InputError(f'real-nominal: cpi names a series, such as "macro_cpi", not {self.cpi!r}.')
            self.cpi = Instrument("macro", self.cpi.removeprefix("macro_")).name

    def factor_names(self) -> tuple[str, ...]:
        return *self._components(), "unspanned_inflation", "liquidity", *["log_prices"] * _has_cpi(self)

    def _beside(self, nominal: Dynamics, speeds: list[Array], drift_l: Array) -> Dynamics:
        """The dynamics of (p, u, ℓ)."""
        speed, volatility = block_diag(nominal.speed, *speeds), block_diag(self.sigma, self.sigma_u, self.sigma_l)
        return Dynamics(speed, jnp.append(nominal.drift, jnp.array([0.0, drift_l])), volatility)

    def _physical(self) -> Dynamics:
        nominal = Dynamics(self.kappa, self.kappa @ self.theta, self.sigma)
        return self._beside(nominal, [self.kappa_u, self.kappa_l], self.kappa_l * self.theta_l if self.anchored else 0)

    def _risk_neutral(self) -> Dynamics:
        return self._beside(self._priced()[0], [self.kappa_u, self.kappa_q_l], self.drift_q_l)

    def _inflation(self) -> Loading:
        return Loading(self.theta_pi - self.beta @ self.theta, jnp.append(self.beta, np.array([1.0, 0.0])))

    def _priced_inflation(self) -> Loading:
        """The risk-neutral drift of ln Q: π, less its shocks times their prices of risk."""
        if self.cpi is None:
            return self._inflation()
        physical, dynamics = self._physical(), self._risk_neutral()
        exposure = solve(dynamics.volatility.T, jnp.append(self.cpi_loadings, 0.0)[:, None])[:, 0]
        premium = Loading(exposure @ (physical.drift - dynamics.drift), exposure @ (dynamics.speed - physical.speed))
        return self._inflation() - premium

    def _with_prices(self, dynamics: Dynamics, drift: Loading) -> Dynamics:
        """Followed by ln Q, if that is observed."""
        if self.cpi is None:
            return dynamics
        speed = jnp.pad(jnp.vstack([dynamics.speed, -drift.linear]), ((0, 0), (0, 1)))
        shocks = jnp.append(self.cpi_loadings, jnp.array([0.0, self.sigma_cpi]))
        volatility = jnp.vstack([jnp.pad(dynamics.volatility, ((0, 0), (0, 1))), shocks])
        return Dynamics(speed, jnp.append(dynamics.drift, drift.constant), volatility)

    def physical(self) -> Dynamics:
        return self._with_prices(self._physical(), self._inflation())

    def risk_neutral(self) -> Dynamics:
        return self._with_prices(self._risk_neutral(), self._priced_inflation())

    def short_rate(self) -> Loading:
        return self._priced()[1]._padded(2 + _has_cpi(self))

    def indexation(self) -> Indexation:
        """In units of goods, each drift gains its covariance with ln Q, and Q's own growth leaves the short rate."""
        dynamics, more = self.risk_neutral(), int(_has_cpi(self))
        rate = self.short_rate() - self._priced_inflation()._padded(more)
        if self.cpi is not None:
            with_prices = dynamics.volatility @ dynamics.volatility[-1]
            dynamics = Dynamics(dynamics.speed, dynamics.drift + with_prices, dynamics.volatility)
            rate = Loading(rate.constant - with_prices[-1] / 2, rate.linear)
        liquidity = Loading(0.0, np.eye(dynamics.size)[self.factors + 1])
        return Indexation(dynamics, rate, liquidity, self._inflation()._padded(more))

    def macro_series(self) -> dict[str, Quote]:
        return {} if self.cpi is None else {self.cpi: lambda state: self.cpi_base * jnp.exp(state[-1])}

    def observes_exactly(self, instrument: Instrument) -> bool:
        return instrument.name == self.cpi

    def first_law(self) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
        mean, covariance = stationary_distribution(self._physical())
        if self.cpi is None:
            return mean, covariance
        return jnp.append(mean, 0.0), block_diag(covariance, _FIRST_PRICES**2)

    def typical_state(self) -> Float[Array, "n"]:
        return jnp.nan_to_num(self.first_law()[0])

    def constraints(self) -> dict[str, Range]:
        diagonal, triangle = np.eye(self.factors, dtype=bool), np.tri(self.factors, dtype=bool)
        sigma = Range(lower=np.where(diagonal, 0.0, -np.inf), scale=0.01, free=triangle)
        return {"kappa_q": self._speeds(), "sigma": sigma}

    def for_instruments(self, instruments: Sequence[Instrument], earlier: Model | None) -> Self:
        if not any(map(is_indexed, instruments)):
            raise InputError(
                "real-nominal needs indexed yields, such as real_10Y or breakeven_10Y. Add some, or fit jsz."
            )
        macro = [one.name for one in instruments if type(one) is Instrument and is_macro(one)]
        if len(macro) > 1:
            raise InputError(f"real-nominal takes one macro series, the price index. Choose among {listing(macro)}.")
        anchored = bool(macro) or any(one.kind == "inflation" for one in instruments)
        settings = {"cpi": min(macro, default=None), "anchored": anchored}
        model = super().for_instruments(instruments, earlier)
        return model if (model.cpi, model.anchored) == tuple(settings.values()) else restructured(model, settings)

    def guess(self, sample: Sample) -> list[Guess]:
        start, indexed = self._least_squares(sample), sample.of_kind("real")
        quoted = np.isfinite(indexed.values).any(axis=1)
        nominal = Sample((rates := sample.rates()).instruments, rates.values[quoted], rates.times[quoted])
        breakeven = sample.of_kind("breakeven").level(nominal.rates().level(0.04, -1) - indexed.level(0.02, -1))
        start["theta_pi"] = sample.of_kind("inflation").level(breakeven)
        start |= self._index_start(sample.where(lambda one: one.name == self.cpi), start["theta_pi"])
        starts = [start | own for own in _STARTS]
        return with_bound_starts(starts, sample) if self.shadow else starts

    def cautions(self, sample: Sample) -> list[str]:
        indexed, notes = sample.where(is_indexed).instruments, []
        if short := [one for one in indexed if one.years < _SHORTEST_INDEXED]:
            notes.append(
                f"{listing(short, 4)} move with the seasons and the lag of indexation, which the model lacks. The "
                "factors of inflation and liquidity then chase those, so prefer tenors from five years."
            )
        if len({one.tenor for one in indexed}) < len(indexed):
            notes.append("A breakeven repeats the indexed yield of its tenor, and both count here. Keep one kind.")
        return notes

    def _index_start(self, index: Sample, inflation: float) -> Guess:
        if not index.instruments:
            return {}
        values, changes, steps = changes_of(index)
        growth = np.diff(np.log(values)) / steps if len(changes) and (values > 0).all() else np.array([np.inf])
        if not np.sqrt(np.mean(growth**2)) < _FASTEST_PRICES or not changes.any():
            raise InputError(
                f"{self.cpi} is no price index: it runs from {values.min():g} to {values.max():g}. real-nominal takes "
                "the level of the CPI, and not its rate of change or another macro series."
            )
        before = index.times[np.isfinite(index.values[:, 0])][0]
        base, volatility = values[0] * np.exp(-inflation * before), np.sqrt(np.mean((growth - inflation) ** 2 * steps))
        return {"cpi_base": base, "sigma_cpi": volatility, "noise": {self.cpi: negligible_noise(changes)}}
