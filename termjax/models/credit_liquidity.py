"""The model of interest-rate, credit and liquidity risk of Chen, Cheng and Wu (2005), section 3."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.law import Dynamics
from termjax.errors import InputError
from termjax.models.base import Model, count_of
from termjax.models.parameters import Range, parameter, setting
from termjax.models.published import chen_cheng_wu_2005
from termjax.models.sample import Sample
from termjax.models.triangular import SLOWEST_START, chain, exchanges, reflected, rotated, signs_of, triangular
from termjax.pricing.market import CDS_RULES, Credit, Loading

ILLIQUID = "ILLIQUID"


def _credit(shape: Any = lambda m: (m.credit_factors,), **options: Any) -> Any:
    return parameter(shape=shape, when=lambda m: m.credit_factors, **options)


def _illiquid(**options: Any) -> Any:
    return parameter(when=lambda m: m.illiquid, **options)


class CreditLiquidity(Model):
    """Rate factors X, credit factors Y, and a low-liquidity group's own credit factor ξ and liquidity factor ζ.

    With Z = (X, Y, ξ, ζ), and κ block lower triangular with Y depending on X through `kappa_xy`,

        risk-neutral:  dZ = (−γ₀ − κ Z) dt + dW        physical:  dZ = −(κ − diag γ₁) Z dt + dW
        r = a_r + b_r · X        λ = a_i + b_i · X + c_i · Y        m = a_m + c_m ξ        q = a_q + b_q ζ

    In the quadratic model r and λ load on the squares of X and Y instead. `ILLIQUID:cds` has the hazard λ + m, and
    is discounted further at q; any other CDS has the hazard λ. Each series has its own noise by default.

    Normalisations: the factors have physical mean zero and unit shocks, and the upper triangles of `kappa_x` and
    `kappa_y` are held at zero. A fit turns each factor so that its own loading (b_r, c_i, c_m, b_q) is not negative,
    or, where it enters squared, so that its γ₀ is not positive. Both measures' speeds are positive, and the loss rate
    is held.

    Settings:
        quadratic: whether r and λ are quadratic.
        factors: the number of rate factors, 2 by default.
        credit_factors: 0, 1 or 2.
        illiquid: whether there is a low-liquidity group.
        cds_rule: "quarterly" or "accrual".
    """

    name: ClassVar[str] = "credit-liquidity"
    default_noise: ClassVar[str] = "each"
    prices_of_risk: ClassVar[tuple[str, ...]] = tuple(f"gamma_{factor}{order}" for factor in "xymq" for order in "01")
    estimates: ClassVar = chen_cheng_wu_2005.ESTIMATES

    quadratic: bool = setting(False)
    factors: int = setting(None)
    credit_factors: int = setting(None)
    illiquid: bool = setting(None)
    cds_rule: str = setting("quarterly")

    kappa_x: Array = parameter(shape=lambda m: (m.factors, m.factors))
    gamma_x0: Array = parameter(scale=3.0, shape=lambda m: (m.factors,))
    gamma_x1: Array = parameter(start=0.0, shape=lambda m: (m.factors,))
    a_r: Array = parameter(scale=0.1)
    b_r: Array = parameter(shape=lambda m: (m.factors,))

    kappa_xy: Array = _credit(lambda m: (m.credit_factors, m.factors), start=0.0)
    kappa_y: Array = _credit(lambda m: (m.credit_factors, m.credit_factors))
    gamma_y0: Array = _credit(scale=3.0)
    gamma_y1: Array = _credit(start=0.0)
    a_i: Array = _credit((), scale=0.05)
    b_i: Array = _credit(lambda m: (m.factors,), start=0.0, scale=0.01)
    c_i: Array = _credit()
    loss: Array = _credit((), default=0.6, lower=0.0, upper=1.0, free=False)

    kappa_m: Array = _illiquid(start=0.1, lower=0.0, scale=0.1)
    gamma_m0: Array = _illiquid(start=0.0, scale=3.0)
    gamma_m1: Array = _illiquid(start=0.0)
    a_m: Array = _illiquid(start=0.0, scale=0.05)
    c_m: Array = _illiquid(scale=0.01)
    kappa_q: Array = _illiquid(start=0.5, lower=0.0, scale=0.1)
    gamma_q0: Array = _illiquid(start=0.0, scale=3.0)
    gamma_q1: Array = _illiquid(start=0.0)
    a_q: Array = _illiquid(scale=3.0)
    b_q: Array = _illiquid()

    def infer_settings(self) -> dict[str, Any]:
        return {
            "factors": count_of(self.b_r, 2),
            "credit_factors": count_of(self.c_i, 0),
            "illiquid": self.kappa_m is not None,
        }

    def check_settings(self) -> None:
        self._choose("quadratic", (False, True))
        self._choose("factors", range(1, 9))
        self._choose("credit_factors", range(3))
        self._choose("illiquid", (False, True))
        self._choose("cds_rule", CDS_RULES)
        if self.illiquid and not self.credit_factors:
            raise InputError("credit-liquidity: illiquid builds on the liquid group. Set credit_factors to 1 or 2.")

    def factor_names(self) -> tuple[str, ...]:
        rates, credit = (f"x{j + 1}" for j in range(self.factors)), (f"y{i + 1}" for i in range(self.credit_factors))
        return (*rates, *credit, *(("xi", "zeta") if self.illiquid else ()))

    def _by_factor(self, x: Any = 0.0, y: Any = 0.0, xi: Any = 0.0, zeta: Any = 0.0) -> Float[Array, "n"]:
        parts = zip((x, y, xi, zeta), (self.factors, self.credit_factors, self.illiquid, self.illiquid), strict=True)
        return jnp.concatenate([jnp.broadcast_to(part, (int(size),)) for part, size in parts if size])

    def risk_neutral(self) -> Dynamics:
        speed = self.kappa_x
        if self.credit_factors:
            speed = jnp.block([[speed, np.zeros(self.kappa_xy.T.shape)], [self.kappa_xy, self.kappa_y]])
        if self.illiquid:
            speed = jax.scipy.linalg.block_diag(speed, self.kappa_m, self.kappa_q)
        gamma_0 = self._by_factor(self.gamma_x0, self.gamma_y0, self.gamma_m0, self.gamma_q0)
        return Dynamics(speed, -gamma_0, np.ones(len(speed)))

    def physical(self) -> Dynamics:
        law = self.risk_neutral()
        gamma_1 = self._by_factor(self.gamma_x1, self.gamma_y1, self.gamma_m1, self.gamma_q1)
        return Dynamics(law.speed - gamma_1 * np.eye(law.size), np.zeros(law.size), law.volatility)

    def _loading(self, constant: Array, weights: Float[Array, "n"]) -> Loading:
        if self.quadratic:
            return Loading(constant, np.zeros(len(weights)), weights * np.eye(len(weights)))
        return Loading(constant, weights)

    def short_rate(self) -> Loading:
        return self._loading(self.a_r, self._by_factor(x=self.b_r))

    def credit(self) -> Credit | None:
        if not self.credit_factors:
            return None
        hazard = self._loading(self.a_i, self._by_factor(x=self.b_i, y=self.c_i))
        if not self.illiquid:
            return Credit({"": hazard}, self.loss, rule=self.cds_rule)
        hazards = {"": hazard, ILLIQUID: hazard + Loading(self.a_m, self._by_factor(xi=self.c_m))}
        return Credit(hazards, self.loss, {ILLIQUID: Loading(self.a_q, self._by_factor(zeta=self.b_q))}, self.cds_rule)

    def constraints(self) -> dict[str, Range]:
        # A negative weight on a square would let the rate fall without limit; on a level it is only a sign.
        loading = Range(lower=0.0, scale=0.001) if self.quadratic else Range(scale=0.01)

        def below(speed: Array) -> Range:  # keeps the physical speed, κ − γ₁, positive
            return Range(upper=jnp.diag(speed) if speed.ndim else speed, scale=0.3)

        ranges = {"kappa_x": triangular(self.factors), "gamma_x1": below(self.kappa_x), "b_r": loading}
        if self.credit_factors:
            ranges |= {"kappa_y": triangular(self.credit_factors), "gamma_y1": below(self.kappa_y), "c_i": loading}
        if self.illiquid:
            ranges |= {"gamma_m1": below(self.kappa_m), "gamma_q1": below(self.kappa_q)}
        return ranges

    def _block_guesses(self, size: int, level: float, volatility: float) -> list[tuple[Any, ...]]:
        """Starts for κ, γ₀, the constant and the loadings of one block of factors, whose rate has this level."""
        orders, last = (np.geomspace(0.1, 0.6, size), np.geomspace(0.6, 0.1, size)), np.eye(size)[-1]
        if not self.quadratic:
            chained = [(chain(speeds), -0.3, level, volatility * last) for speeds in orders]
            return [*chained, (np.diag(orders[0]), -0.3, level, volatility / np.sqrt(size))]
        # At a distance d from zero, a weight b on a square adds b d² to the level and 2 b d to the volatility.
        guesses = []
        for distance in (0.5, 1.0, 2.5):
            for speeds in orders:
                weights = volatility / (2 * distance) * (0.2 + 0.8 * last)
                drift = np.eye(size)[0] * speeds[0] * 1.5 * distance + 0.1
                guesses.append((chain(speeds), -drift, level - weights.sum() * distance**2, weights))
        return guesses

    def guess(self, sample: Sample) -> list[dict[str, Any]]:
        rates, spreads = sample.rates(), sample.of_kind("cds")
        level, volatility = spreads.level(0.006, 0) / 0.6, spreads.volatility(0.002) / 0.6
        for_rates = self._block_guesses(self.factors, rates.level(0.03, 0), rates.volatility(0.01))
        choices = [[dict(zip(("kappa_x", "gamma_x0", "a_r", "b_r"), one, strict=True)) for one in for_rates]]
        if self.credit_factors:
            for_credit = self._block_guesses(self.credit_factors, level, volatility)
            choices.append([dict(zip(("kappa_y", "gamma_y0", "a_i", "c_i"), one, strict=True)) for one in for_credit])
        if self.illiquid:
            choices.append([{"c_m": volatility / 2, "a_q": a_q, "b_q": 0.1 + a_q / 4} for a_q in (0.0, 1.0, 3.0)])
        count = max(map(len, choices))
        return [{k: v for block in choices for k, v in block[i % len(block)].items()} for i in range(count)]

    def _rotated(self, block: str, turn: np.ndarray) -> Self:
        speed, gap = np.asarray(getattr(self, f"kappa_{block}")), np.diag(getattr(self, f"gamma_{block}1"))
        neutral, physical = rotated(speed, turn), rotated(speed - gap, turn, SLOWEST_START)
        changes: dict[str, Any] = {f"kappa_{block}": neutral, f"gamma_{block}1": np.diag(neutral - physical)}
        for name in ("gamma_x0", "b_r", "b_i") if block == "x" else ("gamma_y0", "c_i", "kappa_xy"):
            changes[name] = None if getattr(self, name) is None else turn @ np.asarray(getattr(self, name))
        if block == "x" and self.credit_factors:
            changes["kappa_xy"] = np.asarray(self.kappa_xy) @ turn.T
        return dataclasses.replace(self, **changes)

    def reordered(self) -> list[Self]:
        blocks = "" if self.quadratic else "xy" if self.credit_factors else "x"  # squares do not survive a rotation
        return [self._rotated(block, turn) for block in blocks for turn in exchanges(getattr(self, f"kappa_{block}"))]

    def normalised(self) -> Self:
        x = signs_of(-np.asarray(self.gamma_x0) if self.quadratic else self.b_r)
        turned = {"gamma_x0": x} | ({} if self.quadratic else {"b_r": x})
        speeds: dict[str, Any] = {"kappa_x": reflected(self.kappa_x, x, x)}
        if self.credit_factors:
            y = signs_of(-np.asarray(self.gamma_y0) if self.quadratic else self.c_i)
            turned |= {"gamma_y0": y} | ({} if self.quadratic else {"b_i": x, "c_i": y})
            speeds |= {"kappa_xy": reflected(self.kappa_xy, y, x), "kappa_y": reflected(self.kappa_y, y, y)}
        if self.illiquid:
            xi, zeta = signs_of(self.c_m), signs_of(self.b_q)
            turned |= {"gamma_m0": xi, "c_m": xi, "gamma_q0": zeta, "b_q": zeta}
        return dataclasses.replace(self, **speeds | {k: np.asarray(getattr(self, k)) * s for k, s in turned.items()})
