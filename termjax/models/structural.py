"""Simon (2005), "Can interest rate dynamics save structural models?": stationary leverage over affine rates."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.moments import stationary_distribution
from termjax.errors import InputError, listing
from termjax.instruments import Instrument, is_risky
from termjax.modelling import Dynamics, Loading, Model, Range, Sample, parameter
from termjax.modelling.entries import entries, filled, with_entries
from termjax.modelling.files import restructured
from termjax.modelling.model import settings_of, with_parameter
from termjax.modelling.parameters import FLAGS, Estimates, choice
from termjax.models.optional_rates import OptionalRates
from termjax.pricing.first_passage.fortet import COARSEST
from termjax.pricing.first_passage.problem import Firm
from termjax.pytrees import Numbers
from termjax.tracing import namespace

_MOST_STEPS = 400
_WILD_PREMIUM = 0.3
_PRICES_OF_RISK = {
    "vasicek": ("lambda1_r",),
    "essentially-affine": ("lambda1_r", "lambda2_rr"),
    "two-factor": ("lambda1_f", "lambda1_r", "lambda2_ff", "lambda2_rf", "lambda2_rr"),
}
_SHORT_RATE = ("kappa_r", "theta_r", "sigma_r")
_SECOND_FACTOR = ("kappa_f", "theta_f", "sigma_f", "rho")
_ODD_IN_F = ("rho", "lambda2_rf", "eta[0]", "asset_premium_f")
_FIRM = ("eta", "payout", "kappa_debt", "nu", "phi", "asset_premium", "asset_premium_r", "asset_premium_f", "loss")

_PAPER = "Simon (2005)"
_TABLE_1 = {"kappa_r": 0.2769, "theta_r": 0.0681, "sigma_r": 0.0206}
# Table 3 heads its last column λ₂₂, which that model sets to zero, and labels both rows with the second proxy.
_PROXY = (*_SECOND_FACTOR, "lambda1_f", "lambda1_r", "lambda2_ff", "lambda2_rf")
_PROXIES = {
    "two-factor": (0.0803, 0.0504, 0.0179, -0.6291, 0.9604, 1.5615, 2.7390, 7.1661),
    "two-factor-2Y-10Y": (0.0755, 0.0333, 0.0166, -0.4808, 0.9218, 1.2056, 3.4473, 6.8694),
}
_RATES = {
    **{name: ("Tables 1 to 3", dict(zip(_PROXY, row, strict=True))) for name, row in _PROXIES.items()},
    "essentially-affine": ("Table 1 and section 6.1.3", {"lambda1_r": -0.3337, "lambda2_rr": -4.4321}),
    "vasicek": ("Table 1 and section 6.1.3", {"lambda1_r": -1.0402}),
}
_FIRMS = {
    "Ba-10Y": {"asset_premium": 0.0547, "eta": [0.0, -0.0686, 0.31], "kappa_debt": 0.3053, "nu": 0.9270},
    "Aa-10Y": {"asset_premium": 0.0495, "eta": [0.0, -0.0686, 0.26], "kappa_debt": 0.4300, "nu": 0.9177},
    "Ba-4Y": {"asset_premium": 0.0526, "eta": [0.0, -0.0686, 0.285], "kappa_debt": 0.2670, "nu": 0.9012},
    "Aa-4Y": {"asset_premium": 0.0491, "eta": [0.0, -0.0686, 0.293], "kappa_debt": 0.4000, "nu": 0.9380},
}
# The paper states neither the payout rate nor the loss rate. A payout of 0.06 gives Table 5's long-run leverage of
# 0.38 in all four rows, with Table 4's α_y read as the asset premium. The loss rate is the model's default.
_EVERY_FIRM = {"phi": 2.0, "payout": 0.06}

_ESTIMATES: Estimates = {
    **{
        f"{name}/{group}": (f"{_PAPER}, {place}, and Tables 4 and 5", _TABLE_1 | rates | _EVERY_FIRM | firm)
        for name, (place, rates) in _RATES.items()
        for group, firm in _FIRMS.items()
    },
    **{name: (f"{_PAPER}, {place}", _TABLE_1 | rates) for name, (place, rates) in _RATES.items()},
}


def _two(model: "Structural") -> bool:
    return model.rates == "two-factor"


def _firm(model: "Structural") -> bool:
    return model.firm


def _has_rates(model: "Structural") -> bool:
    return not model.known_curve


def _has_both(model: "Structural") -> bool:
    return model.firm and _has_rates(model)


class Structural(OptionalRates):
    """A short rate r, a factor f that moves only its price of risk, and a firm that defaults when its debt K first
    reaches its assets V (Collin-Dufresne and Goldstein 2001). The state is (f), r, and the log leverage l = ln K/V.

        df = κ_f (θ_f − f) dt + σ_f dW₁
        dr = κ_r (θ_r − r) dt + σ_r (ρ dW₁ + √(1 − ρ²) dW₂)
        dV/V = (r + π − payout) dt + η · dW,   π = asset_premium + asset_premium_r r + asset_premium_f f
        d ln K = κ_debt (−ν − φ (r − θ_r) − l) dt

    The prices of risk are λ1_f + λ2_ff f for W₁ and λ1_r + λ2_rf f + λ2_rr r for W₂. Under the risk-neutral measure
    the drifts of f and r fall by their volatilities times these, and π is zero. Once the physical dynamics of the rates
    are given in full, a price of risk that is left out is zero.

    On a known curve the state is l alone, and r = θ_r in the firm's drift and debt target is the held `drift_rate`.
    Unless it has a value it takes that of `flat_rate`: the curve's rate, or the last date's five-year yield. It then
    stays, so later curves change only the discounting. Quotes determine κ_debt ν + drift_rate, so ν makes up for it.
    They leave the scale of l open, so all of eta is held too, by default at a volatility of 25%.

    Held by default: θ_f and σ_f, since f is known only up to an affine map; λ2_rr with two factors, as in the paper;
    and of the firm all but eta[2], κ_debt, ν and the constant premium. A fit reports the f that lowers yields.

    Settings:
        - rates: "vasicek", "essentially-affine" or "two-factor": the smallest that has the parameters passed, if κ_r,
          θ_r and σ_r are among them, and otherwise "two-factor".
        - firm: whether there is a firm. A fit has one just when the panel has quotes on it.
        - steps: the time steps to each maturity in the first-passage recursion, a multiple of 4. The cost grows as
          their square, and the error falls at least as their cube.
        - debt_target: whether the θ_r in the debt target is the short rate's "physical" long-run mean, as the paper's
          text has it, or its "risk-neutral" one, which gives its Table 6. It is the same under both measures.
        - known_curve: whether riskless rates are known. A fit's `curve` sets it, and so does passing `flat_rate`.
    """

    name: ClassVar[str] = "structural"
    prices_of_risk: ClassVar[tuple[str, ...]] = _PRICES_OF_RISK["two-factor"]
    estimates: ClassVar = _ESTIMATES

    rates: str = choice(None, tuple(_PRICES_OF_RISK))
    firm: bool = choice(None, FLAGS)
    steps: int = choice(48, range(2 * COARSEST, _MOST_STEPS + 1))
    debt_target: str = choice("physical", ("physical", "risk-neutral"), by_name=True)

    kappa_r: Numbers = parameter(lower=0.0, scale=0.1, when=_has_rates)
    theta_r: Numbers = parameter(scale=0.1, when=_has_rates)
    sigma_r: Numbers = parameter(lower=0.0, scale=0.01, when=_has_rates)
    kappa_f: Numbers = parameter(lower=0.0, scale=0.1, when=_two)
    theta_f: Numbers = parameter(start=0.05, scale=0.1, free=False, when=_two)
    sigma_f: Numbers = parameter(start=0.02, lower=0.0, scale=0.01, free=False, when=_two)
    rho: Numbers = parameter(start=0.0, lower=-1.0, upper=1.0, when=_two)

    lambda1_f: Numbers = parameter(start=0.0, when=_two)
    lambda1_r: Numbers = parameter(start=-0.2, when=_has_rates)
    lambda2_ff: Numbers = parameter(start=0.0, when=_two)
    lambda2_rf: Numbers = parameter(start=0.0, when=_two)
    lambda2_rr: Numbers = parameter(start=0.0, when=lambda m: m.rates != "vasicek")

    eta: Numbers = parameter(start=(0.0, 0.0, 0.25), shape=(3,), when=_firm)
    payout: Numbers = parameter(start=0.06, scale=0.1, free=False, when=_firm)
    kappa_debt: Numbers = parameter(start=0.2, lower=0.0, scale=0.1, when=_firm)
    nu: Numbers = parameter(start=0.6, when=_firm)
    phi: Numbers = parameter(start=2.0, free=False, when=_has_both)
    asset_premium: Numbers = parameter(start=0.05, scale=0.1, when=_firm)
    asset_premium_r: Numbers = parameter(default=0.0, free=False, when=_has_both)
    asset_premium_f: Numbers = parameter(default=0.0, free=False, when=lambda m: m.firm and _two(m))
    loss: Numbers = parameter(default=0.4869, lower=0.0, upper=1.0, free=False, when=_firm)

    drift_rate: Numbers = parameter(scale=0.01, free=False, when=lambda m: m.known_curve)
    flat_rate: Numbers = parameter(scale=0.01, free=False, when=lambda m: m.known_curve)

    def __post_init__(self) -> None:
        self.known_curve = self.known_curve or self.flat_rate is not None
        if self.known_curve:
            self.rates, self.firm = "vasicek", True
            self.drift_rate = self.flat_rate if self.drift_rate is None else self.drift_rate
        super().__post_init__()

    def infer_settings(self) -> dict[str, Any]:
        passed = {field.name for field in dataclasses.fields(self) if getattr(self, field.name) is not None}
        second = {*_SECOND_FACTOR, "lambda1_f", "lambda2_ff", "lambda2_rf", "asset_premium_f"}
        smallest = "essentially-affine" if "lambda2_rr" in passed else "vasicek"
        rates = str(self.rates or ("two-factor" if passed & second or not passed.issuperset(_SHORT_RATE) else smallest))
        # Zeros would be a poor start for a fit, since f would then move no price. So they go only with full dynamics.
        full = passed.issuperset(_SHORT_RATE + _SECOND_FACTOR * (rates == "two-factor"))
        absent = dict.fromkeys(_PRICES_OF_RISK.get(rates, ()) if full else (), 0.0)
        return {"rates": rates, "firm": not passed.isdisjoint(_FIRM), **absent}

    def check_settings(self) -> None:
        super().check_settings()
        if self.steps % COARSEST:
            raise InputError(f"structural: steps must be a multiple of {COARSEST}, not {self.steps}.")

    def on_known_curve(self) -> Self:
        return restructured(self, {"known_curve": True})

    def factor_names(self) -> tuple[str, ...]:
        return ("f",) * _two(self) + ("r",) * _has_rates(self) + ("log_leverage",) * self.firm

    def _or_zero(self, *names: str) -> list[Any]:
        return [0.0 if getattr(self, name) is None else getattr(self, name) for name in names]

    def _rates(self, priced: bool) -> tuple[Array, Array, Array]:
        """The speeds, drifts and volatilities of (f, r), on the factors (f, r, l) and their three shocks."""
        kappa_f, theta_f, sigma_f, rho = self._or_zero(*_SECOND_FACTOR)
        speed = jnp.array([[kappa_f, 0.0, 0.0], [0.0, self.kappa_r, 0.0]])
        drift = jnp.array([kappa_f * theta_f, self.kappa_r * self.theta_r])
        volatility = jnp.array([[sigma_f, 0.0, 0.0], [self.sigma_r * rho, self.sigma_r * jnp.sqrt(1 - rho**2), 0.0]])
        if priced:
            one_f, one_r, two_ff, two_rf, two_rr = self._or_zero(*self.prices_of_risk)
            speed += volatility[:, :2] @ jnp.array([[two_ff, 0.0, 0.0], [two_rf, two_rr, 0.0]])
            drift -= volatility[:, :2] @ jnp.array([one_f, one_r])
        return speed, drift, volatility

    def _target_rate(self) -> Array:
        if self.debt_target == "physical":
            return self.theta_r
        (speed, drift, volatility), kept = self._rates(priced=True), slice(0 if _two(self) else 1, 2)
        return stationary_distribution(Dynamics(speed[kept, kept], drift[kept], volatility[kept]))[0][-1]

    def _dynamics(self, priced: bool) -> Dynamics:
        """Built for (f, r, l), and cut to the factors that the model has."""
        if self.known_curve:
            growth = self.drift_rate + (0.0 if priced else self.asset_premium) - self.payout - jnp.sum(self.eta**2) / 2
            pull = jnp.reshape(self.kappa_debt, (1, 1))
            return Dynamics(pull, -pull[0] * self.nu - growth, -self.eta[None])
        speed, drift, volatility = self._rates(priced)
        if self.firm:
            premium = [0.0] * 3 if priced else self._or_zero("asset_premium", "asset_premium_f", "asset_premium_r")
            target = self.phi * self._target_rate() - self.nu
            pulls = [premium[1], premium[2] + 1 + self.kappa_debt * self.phi, self.kappa_debt]
            speed = jnp.concatenate([speed, jnp.array([pulls])])
            drift = jnp.append(drift, self.kappa_debt * target + self.payout + jnp.sum(self.eta**2) / 2 - premium[0])
            volatility = jnp.concatenate([volatility, -self.eta[None]])
        kept = slice(0 if _two(self) else 1, len(drift))
        return Dynamics(speed[kept, kept], drift[kept], volatility[kept])

    def physical(self) -> Dynamics:
        return self._dynamics(priced=False)

    def risk_neutral(self) -> Dynamics:
        return self._dynamics(priced=True)

    def short_rate(self) -> Loading:
        weights = np.array([name == "r" for name in self.factor_names()], dtype=float)
        return Loading(self.flat_rate if self.known_curve else 0.0, weights)

    def to_firm(self) -> Firm:
        if not self.firm:
            raise InputError(
                "This structural model has rates alone, and no firm to default. Give it eta, payout, kappa_debt, nu, "
                "phi and asset_premium, or use a published one such as structural@two-factor/Ba-10Y."
            )
        loss = jnp.where((self.loss >= 0) & (self.loss <= 1), self.loss, jnp.nan)
        return Firm(self.physical(), self.risk_neutral(), self.short_rate(), loss, self.steps)

    def typical_state(self) -> Float[Array, "n"]:
        """The long-run mean or, where leverage has none, the debt target."""
        rates = [self.theta_f] * _two(self) + [self.theta_r] * _has_rates(self)
        if not self.firm:
            return jnp.stack(rates)
        dynamics = self.physical()
        mean = (dynamics.drift[-1] - dynamics.speed[-1, :-1] @ jnp.array(rates)) / self.kappa_debt
        return jnp.stack([*rates, jnp.where(self.kappa_debt > 0, mean, -self.nu)])

    def filter_for(self, asked: str) -> str:
        """A spread bends so much within a month's move that one unscented update misses it by many times its noise."""
        return "barrier" if self.firm and asked == "unscented" else asked

    def for_instruments(self, instruments: Sequence[Instrument], earlier: Model | None) -> Self:
        firm = any(map(is_risky, instruments))
        if self.known_curve:
            if not firm:
                raise InputError(f"On a known curve structural needs a firm's quotes, not {listing(instruments, 6)}.")
            xp = namespace(self.drift_rate, self.flat_rate)
            rate = xp.where(xp.isnan(self.drift_rate), self.flat_rate, self.drift_rate)
            return with_parameter(self, "drift_rate", rate)
        if firm == self.firm:
            return self
        settings: dict[str, Any] = settings_of(self) | {"firm": firm}
        return filled(type(self)(**settings), entries(self), replace=True)

    def constraints(self) -> dict[str, Range]:
        of_firm = {"eta": Range(scale=0.3, free=np.array([False, False, _has_rates(self)]))}
        if self.known_curve:
            return of_firm
        # Yields pin down the risk-neutral speeds and drifts far better than the physical ones, so each price of risk is
        # searched through the risk-neutral quantity that it sets.
        rho, one_f, two_ff = self._or_zero("rho", "lambda1_f", "lambda2_ff")
        shared, own = self.sigma_r * rho, self.sigma_r * jnp.sqrt(1 - rho**2)
        ranges = {
            "lambda1_r": Range(centre=(self.kappa_r * self.theta_r - shared * one_f) / own, scale=0.02 / own),
            "lambda2_rr": Range(centre=-self.kappa_r / own, scale=0.2 / own, free=not _two(self)),
        }
        if _two(self):
            ranges["lambda1_f"] = Range(centre=self.kappa_f * self.theta_f / self.sigma_f, scale=0.02 / self.sigma_f)
            ranges["lambda2_ff"] = Range(centre=-self.kappa_f / self.sigma_f, scale=0.2 / self.sigma_f)
            ranges["lambda2_rf"] = Range(centre=-shared * two_ff / own, scale=0.2 / own)
        return ranges | of_firm

    def guess(self, sample: Sample) -> list[dict[str, Any]]:
        if self.known_curve:
            return [{}]
        rates = sample.rates()
        (slowest, fastest), volatility = rates.speeds(), rates.volatility(0.01)
        start = {"kappa_r": slowest, "theta_r": rates.level(0.05, 0), "sigma_r": volatility}
        if not _two(self):
            return [start]
        # Under the risk-neutral measure f moves the level that r reverts to, by about as much as yields move.
        # Which of the two is the faster is a choice between separate optima.
        fast = np.sqrt(slowest * fastest) * 1.5
        speeds = [(fast, slowest / 2), (slowest, fast)]
        pulls = [{"kappa_r": r, "kappa_f": f, "lambda2_rf": max(r, f) / 0.02} for r, f in speeds]
        return [start | pull | {"lambda1_r": -0.2 - 0.05 * pull["lambda2_rf"]} for pull in pulls]

    def normalised(self) -> Self:
        if not _two(self):
            return self
        p, xp = entries(self), namespace(self)
        upright = p["rho"] * p["lambda2_ff"] + xp.sqrt(1 - p["rho"] ** 2) * p["lambda2_rf"] >= 0
        # Reflect f about its mean, and W₁ with it.
        mirror = {name: -value for name, value in p.items() if name in _ODD_IN_F}
        mirror["lambda1_f"] = -p["lambda1_f"] - 2 * p["theta_f"] * p["lambda2_ff"]
        mirror["lambda1_r"] = p["lambda1_r"] + 2 * p["theta_f"] * p["lambda2_rf"]
        if self.firm:
            mirror["asset_premium"] = p["asset_premium"] + 2 * p["theta_f"] * p["asset_premium_f"]
        return with_entries(self, {name: xp.where(upright, p[name], value) for name, value in mirror.items()})

    def cautions(self, sample: Sample) -> list[str]:
        notes = []
        if self.firm and "r" in sample.known and self.debt_target == "physical":
            notes.append(
                "The firm's quotes determine nu − phi × theta_r, so nu has the error of the rate stage's theta_r times "
                "phi, which its standard error leaves out. To include it, fit the rates and the firm together."
            )
        if self.firm and abs(self.asset_premium) > _WILD_PREMIUM:
            notes.append(
                f"An asset premium of {100 * self.asset_premium:.0f}% a year is not credible, and physical default "
                "probabilities rest on it. Only the trend of leverage measures it. Hold it: `--fix asset_premium=0.05`."
            )
        return notes

    def inadmissible(self) -> str | None:
        p = entries(self)
        if abs(p.get("rho", 0.0)) > 1:
            return f"rho is a correlation, from -1 to 1, not {p['rho']:g}."
        if not self.firm:
            return None
        if not 0 <= p["loss"] <= 1:
            return f"loss is a fraction, from 0 to 1, not {p['loss']:g}."
        if not np.any(self.eta):
            return "The assets need a volatility: eta is all zero."
        if _has_rates(self) and np.isnan(self._target_rate()):
            return (
                "The short rate has no risk-neutral mean, since it does not revert. Use `--set debt_target=physical`."
            )
        return (
            "Default is certain, so that a CDS or a bond with no recovery has no spread; or the speeds are too high or "
            "too explosive for that maturity. "
            f"Try more steps than {self.steps} (`--set steps={min(2 * self.steps, _MOST_STEPS)}`)."
        )
