"""One issuer's default intensity, beside a riskless curve that is known."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.errors import InputError, listing
from termjax.instruments import Bond, Instrument, is_risky
from termjax.instruments.kinds import contract_terms, is_contract
from termjax.modelling import Credit, Dynamics, Loading, Model, Range, Sample, parameter
from termjax.modelling.parameters import FLAGS, Estimates, choice, count_of
from termjax.pytrees import Numbers
from termjax.tracing import is_plain, namespace

_USUAL_LOSS, _USUAL_RATE, _USUAL_SPREAD = 0.6, 0.03, 0.01
_HIGHEST_MEAN, _FASTEST = 10.0, 50.0  # a year. A factor that dies within a week only stands in for pricing errors
_CALMEST = 0.01  # With no volatility to stop it, a factor of 1e-10 can explode to fit the longest tenor alone.
# Curves that rise steeply and then flatten need a factor that explodes until its volatility stops it. The likelihood
# has a peak for each way in which the factors share that work. These are the first and last kappa_q and sigma.
_STEEP = ((-0.8, -0.4), (0.2, 0.2)), ((-0.7, 0.0), (0.16, 0.04)), ((-1.2, -0.05), (0.2, 0.2))

# fmt: off
_ESTIMATES: Estimates = {
    "bank": (
        "termjax's fit to Barclays' CDS from 1Y to 10Y, daily from 2008 to 2015, on a flat 2%",
        {"kappa": [1.13, 0.922], "theta": [2.57e-5, 0.00352], "sigma": [0.149, 0.234], "kappa_q": [-0.591, 0.035],
         "flat_rate": 0.02},
    ),
    "lognormal": (
        "termjax's fit to Mexico's CDS at 1Y, 3Y and 5Y, monthly from 2003 to 2010, on a flat 2%",
        {"kappa": 0.439, "theta": -5.651, "sigma": 1.045, "kappa_q": 0.1997, "drift_q": -0.7721, "loss": 0.75,
         "flat_rate": 0.02},
    ),
}
# fmt: on


def _each(model: "Hazard") -> tuple[int]:
    return (model.factors,)


class Hazard(Model):
    """The default intensity λ is a sum of independent square-root factors, and so is never negative,

        dxᵢ = kappa[i] (theta[i] − xᵢ) dt + sigma[i] √xᵢ dWᵢ.

    Under the risk-neutral measure each speed is kappa_q[i], of either sign, and kappa[i] × theta[i] is unchanged. The
    Feller condition is not imposed. With `lognormal`, as in Pan and Singleton (2008), the one factor is x = ln λ,

        dx = kappa (theta − x) dt + sigma dW,    and risk-neutrally    dx = (drift_q − kappa_q x) dt + sigma dW.

    λ is the risk-neutral intensity, and is independent of interest rates. Those are no part of the model: a fit takes
    them as its `curve`, and holds `flat_rate` at that rate, or at the last date's five-year yield.

    Normalisations: `loss` is held, since quotes tell little but its product with λ. Each kappa stays below 50 a year,
    and a square-root factor's sigma above 0.01. A fit reports the factors by ascending risk-neutral speed, unless the
    filter's likelihood is lower in that order.

    Settings:
        - factors: how many, by default the length of the parameters, or two.
        - lognormal: whether ln λ is one Gaussian factor.
    """

    name: ClassVar[str] = "hazard"
    default_initial: ClassVar[str] = "stationary"
    prices_options: ClassVar[bool] = False
    takes_curve: ClassVar[bool] = True
    iterates_first_date: ClassVar[bool] = True
    estimates: ClassVar = _ESTIMATES

    factors: int = choice(None, range(1, 9))
    lognormal: bool = choice(None, FLAGS)

    kappa: Numbers = parameter(lower=0.0, upper=_FASTEST, scale=0.1, shape=_each)
    theta: Numbers = parameter(shape=_each)
    sigma: Numbers = parameter(lower=0.0, scale=0.1, shape=_each)
    kappa_q: Numbers = parameter(scale=0.2, shape=_each)
    drift_q: Numbers = parameter(when=lambda model: model.lognormal)
    loss: Numbers = parameter(default=_USUAL_LOSS, lower=0.0, upper=1.0, free=False)
    flat_rate: Numbers = parameter(scale=0.01, free=False)

    def infer_settings(self) -> dict[str, Any]:
        lognormal = self.drift_q is not None if self.lognormal is None else self.lognormal
        counts = [count_of(one, 0) for one in (self.kappa, self.theta, self.sigma, self.kappa_q)]
        return {"factors": max(counts) or (1 if lognormal else 2), "lognormal": lognormal}

    def check_settings(self) -> None:
        super().check_settings()
        if self.lognormal and self.factors != 1:
            raise InputError("hazard: a lognormal intensity has one factor. Leave out factors, or set it to 1.")

    def factor_names(self) -> tuple[str, ...]:
        return ("log_hazard",) if self.lognormal else tuple(f"hazard{i + 1}" for i in range(self.factors))

    def physical(self) -> Dynamics:
        return Dynamics(
            self.kappa, self.kappa * self.theta, self.sigma, None if self.lognormal else range(self.factors)
        )

    def risk_neutral(self) -> Dynamics:
        if self.lognormal:
            return Dynamics(self.kappa_q, self.drift_q, self.sigma)
        return Dynamics(self.kappa_q, self.kappa * self.theta, self.sigma, range(self.factors))

    def short_rate(self) -> Loading:
        return Loading(self.flat_rate, np.zeros(self.factors))

    def credit(self) -> Credit:
        return Credit(
            {"": Loading(0.0, np.ones(self.factors))}, self.loss, rule="interpolated", lognormal=self.lognormal
        )

    def typical_state(self) -> Float[Array, "n"]:
        return self.theta

    def constraints(self) -> dict[str, Range]:
        if self.lognormal:  # prices tell the risk-neutral drift at a usual hazard far better than either of its terms
            return {"theta": Range(centre=-4.0), "drift_q": Range(centre=-4 * jnp.sum(self.kappa_q), scale=0.2)}
        return {"theta": Range(lower=0.0, upper=_HIGHEST_MEAN, scale=0.005), "sigma": Range(lower=_CALMEST, scale=0.1)}

    def for_instruments(self, instruments: Sequence[Instrument], earlier: Model | None) -> Self:
        if len(issuers := list(dict.fromkeys(one.issuer for one in instruments if one.issuer))) > 1:
            raise InputError(
                f"hazard is one issuer's, and these quotes are of {listing(issuers, 6)}. Fit each alone with `termjax "
                "batch` (fit_many), or choose one with `--instruments`."
            )
        if not any(map(is_risky, instruments)):
            raise InputError(f"hazard needs quotes with default risk, such as cds_5Y, not {listing(instruments, 6)}.")
        return self

    def guess(self, sample: Sample) -> list[dict[str, Any]]:
        loss, rate = (
            float(own) if is_plain(own) and np.isfinite(own) else usual
            for own, usual in ((self.loss, _USUAL_LOSS), (self.flat_rate, _USUAL_RATE))
        )
        risky = sample.where(is_risky)
        spreads = [_spreads(one, own, risky, rate) for one, own in zip(risky.instruments, risky.values.T, strict=True)]
        hazards = dataclasses.replace(risky, values=np.maximum(np.transpose(spreads), 1e-4) / loss).where(bool)
        level = hazards.level(_USUAL_SPREAD / loss)
        if self.lognormal:
            sigma = np.clip(dataclasses.replace(hazards, values=np.log(hazards.values)).volatility(0.8), 0.5, 1.5)
            start = {"kappa": 0.5, "theta": np.log(level), "sigma": sigma}
            return [start | {"kappa_q": speed, "drift_q": speed * np.log(level)} for speed in (0.0, 0.4)]
        sigma = np.clip(hazards.volatility(level / 2) / np.sqrt(level), 0.05, 1.0)
        start = {"kappa": 0.5, "theta": level / self.factors, "sigma": sigma}
        steep = (start | _steep(level, self.factors, *ends) for ends in _STEEP)
        return [start | {"kappa_q": np.linspace(-0.4, 0.1, self.factors)}, *steep]

    def filter_for(self, asked: str) -> str:
        """A spread can triple between two dates, and one update from sigma points would then miss it by far."""
        return "logarithmic" if self.lognormal and asked in ("unscented", "iterated") else asked

    def at_speeds(self, kappa: np.ndarray) -> Self:
        moved: dict[str, Any] = {"kappa": kappa, "theta": np.multiply(self.kappa, self.theta) / kappa}
        return dataclasses.replace(self, **moved | ({"theta": self.theta} if self.lognormal else {}))

    def normalised(self) -> Self:
        order = (xp := namespace(self)).argsort(self.kappa_q, stable=True)
        names = "kappa", "theta", "sigma", "kappa_q"
        ordered: dict[str, Any] = {name: xp.asarray(getattr(self, name))[order] for name in names}
        return dataclasses.replace(self, **ordered)

    def cautions(self, sample: Sample) -> list[str]:
        return [
            f"Hazards and default probabilities rest on a loss rate of {float(self.loss):.0%}, and move about "
            "inversely with it. Senior CDS are quoted at 60%, subordinated ones at 80% and emerging sovereigns at 75%."
        ]


def _steep(level: float, factors: int, speeds: tuple[float, float], sigmas: tuple[float, float]) -> dict[str, Any]:
    shares = np.linspace(0.2, 1.0, factors) / factors
    return {"kappa_q": np.linspace(*speeds, factors), "sigma": np.linspace(*sigmas, factors), "theta": level * shares}


def _spreads(one: Instrument, quotes: np.ndarray, sample: Sample, rate: float) -> np.ndarray:
    """Roughly, from any kind of quote."""
    if isinstance(one, Bond) and one.is_price and sample.dates is not None:
        years = np.maximum((np.array(one.maturity, "M8[D]") - sample.dates).astype(float) / 365.25, 0.5)
        return (one.coupon + (1 - quotes) / years) / ((1 + quotes) / 2) - rate
    if one.traits.quantity == "upfront" and is_contract(one.kind):
        return contract_terms(one.kind)[1] + quotes / one.years / np.maximum(1 - quotes / _USUAL_LOSS, 0.1) ** 0.5
    if one.traits.quantity == "probability":
        alive = np.clip(quotes if one.kind == "survival" else 1 - quotes, 1e-6, 1)
        return -np.log(alive) / one.years * _USUAL_LOSS
    return quotes - rate if one.traits.quantity == "rate" else quotes
