"""Chen, Cheng and Wu (2005), "Dynamic interactions between interest rate, credit, and liquidity risks", section 3."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float

from termjax.errors import InputError
from termjax.modelling import Credit, Dynamics, Loading, Range, Sample, parameter
from termjax.modelling.files import restructured
from termjax.modelling.parameters import FLAGS, Estimates, choice, count_of
from termjax.models.optional_rates import OptionalRates
from termjax.models.triangular import SLOWEST_START, chain, exchanges, reflected, rotated, signs_of, triangular
from termjax.pricing.rates import CDS_RULES
from termjax.pytrees import Numbers
from termjax.tracing import namespace

ILLIQUID = "ILLIQUID"

# Table 9, with one credit factor, is left out: its columns are mislabelled, and γ_y0 is missing.
_PAPER = "Chen, Cheng and Wu (2005)"
_RATES = ("kappa_x", "gamma_x0", "gamma_x1", "a_r", "b_r")
_CREDIT = ("kappa_xy", "kappa_y", "gamma_y0", "gamma_y1", "a_i", "b_i", "c_i")
_ILLIQUID = ("kappa_m", "gamma_m0", "gamma_m1", "a_m", "c_m", "kappa_q", "gamma_q0", "gamma_q1", "a_q", "b_q")

# fmt: off
_TABLE_8 = {
    "affine": ([[0.2365, 0], [-0.9338, 0.3073]], [-0.1987, -0.9752], [0.0819, -0.0321], 0.0046, [0.0, 0.0116]),
    "quadratic": ([[0.7597, 0], [-0.6567, 0.1196]], [1.1885, -1.61], [0.7581, 0.0774], 0.0081, [0.0006, 0.0025]),
}
_TABLE_10 = {
    "affine/financial-A": ([[-0.1694, 0.0686], [0.2931, -0.2120]], [[0.0001, 0], [0.4474, 0.7912]],
        [0.0287, -1.9590], [-0.0060, 0.7815], 0.0069, [0.0005, 0.0004], [0.0003, 0.0067]),
    "affine/corporate-A": ([[-0.1975, 0.6094], [0.4848, -0.1206]], [[0.0005, 0], [0.0965, 0.0418]],
        [-1.8568, -0.1767], [-0.0019, 0.0325], 0.0103, [0.0002, 0.0034], [0.0012, 0.0055]),
    "affine/financial-BBB": ([[0.6387, 0.1686], [0.2125, 0.0112]], [[0.4582, 0], [0.1718, 0.0947]],
        [-0.2490, 0.0573], [0.4515, 0.0873], 0.0342, [0.0044, 0.0071], [0.0089, 0.0172]),
    "affine/corporate-BBB": ([[-0.3278, 0.2385], [0.0480, 0.0277]], [[0.0006, 0], [0.1494, 0.0147]],
        [-0.5814, -0.1889], [-0.0041, 0.0104], 0.0320, [-0.0029, 0.0016], [0.0011, 0.0055]),
    "quadratic/financial-A": ([[-0.0407, -0.0320], [-0.4381, 0.0742]], [[0.5577, 0], [-0.1412, 0.0120]],
        [0.5019, -1.2139], [0.5520, 0.0032], 0.0041, [0.0003, -0.0011], [0.0067, 0.0021]),
    "quadratic/corporate-A": ([[0.6625, -0.0392], [-0.2741, 0.0274]], [[0.0004, 0], [-0.0621, 0.1090]],
        [1.1627, -0.7897], [-0.0054, 0.1001], 0.0039, [-0.0010, -0.0008], [0.0006, 0.0049]),
    "quadratic/financial-BBB": ([[0.0159, 0.0628], [-0.0261, -0.2045]], [[0.1034, 0], [0.4805, 1.6345]],
        [-0.2342, -1.5258], [0.0980, 1.6254], 0.0092, [-0.0008, -0.0015], [0.0002, 0.0325]),
    "quadratic/corporate-BBB": ([[-0.0569, 0.0087], [-0.1874, -0.0738]], [[0.0846, 0], [0.1988, 0.4640]],
        [-0.1380, -0.8735], [0.0846, 0.4640], 0.0098, [0.0006, -0.0011], [0.0001, 0.0120]),
}
_TABLE_11 = {
    "affine/financial-A": (0.0010, -0.0275, -0.0500, -0.0062, 0.0030, 0.3312, -0.1299, 0.2832, 0.3423, 0.2822),
    "affine/corporate-A": (0.0012, -1.0741, -0.0577, -0.0011, 0.0028, 0.8452, 4.9606, 0.8448, 6.0187, 0.9083),
    "affine/financial-BBB": (0.0001, -0.0732, -0.0381, -0.0150, 0.0093, 0.9375, -0.4433, 0.9374, 2.9285, 2.7536),
    "affine/corporate-BBB": (0.0009, -0.0991, -0.0434, -0.0176, 0.0042, 0.3376, 0.6776, 0.2911, 1.0670, 0.3245),
    "quadratic/financial-A": (0.0008, -0.5700, -0.0502, -0.0067, 0.0038, 0.9494, 1.8194, 0.9003, 2.3761, 0.8999),
    "quadratic/corporate-A": (0.0102, -0.2178, -0.0399, -0.0043, 0.0052, 0.6745, 2.9258, 0.6735, 4.2633, 0.8047),
    "quadratic/financial-BBB": (0.0001, -0.0902, -0.0381, -0.0166, 0.0105, 0.9070, -0.4327, 0.9070, 2.9863, 2.6709),
    "quadratic/corporate-BBB": (0.0068, -0.2343, -0.0087, -0.0229, 0.0082, 0.5273, 3.3088, 0.5204, 2.7831, 0.3963),
}
# fmt: on

_ESTIMATES: Estimates = {}
for _form, _row in _TABLE_8.items():
    _rates = {"quadratic": _form == "quadratic", **dict(zip(_RATES, _row, strict=True))}
    _ESTIMATES[f"{_form}/rates"] = f"{_PAPER}, Table 8", _rates
    for _group in (name for name in _TABLE_10 if name.startswith(_form)):
        _liquid = _rates | dict(zip(_CREDIT, _TABLE_10[_group], strict=True))
        _ESTIMATES[_group] = f"{_PAPER}, Tables 8 and 10", _liquid
        _both = _liquid | dict(zip(_ILLIQUID, _TABLE_11[_group], strict=True))
        _ESTIMATES[f"{_group}/illiquid"] = f"{_PAPER}, Tables 8, 10 and 11", _both


def _has_rates(model: "CreditLiquidity") -> bool:
    return not model.known_curve


def _has_both(model: "CreditLiquidity") -> bool:
    return _has_rates(model) and model.credit_factors > 0


def _credit(shape: Any = lambda m: (m.credit_factors,), **options: Any) -> Any:
    return parameter(shape=shape, when=lambda m: m.credit_factors, **options)


def _illiquid(**options: Any) -> Any:
    return parameter(when=lambda m: m.illiquid, **options)


class CreditLiquidity(OptionalRates):
    """Rate factors X, credit factors Y, and a low-liquidity group's own credit factor ξ and liquidity factor ζ.

    With Z = (X, Y, ξ, ζ), and κ block lower triangular with Y depending on X through `kappa_xy`,

        risk-neutral:  dZ = (−γ₀ − κ Z) dt + dW        physical:  dZ = −(κ − diag γ₁) Z dt + dW
        r = a_r + b_r · X        λ = a_i + b_i · X + c_i · Y        m = a_m + c_m ξ        q = a_q + b_q ζ

    In the quadratic model r and λ load on the squares of X and Y instead. `ILLIQUID:cds` has the hazard λ + m, and
    is discounted further at q; any other CDS has the hazard λ. Each series has its own noise by default.
    On a known curve there is no X, and `flat_rate` is held at the curve's rate, or at the last date's five-year yield.

    Normalisations: the factors have physical mean zero and unit shocks, and the upper triangles of `kappa_x` and
    `kappa_y` are held at zero. A fit turns each factor so that its own loading (b_r, c_i, c_m, b_q) is not negative,
    or, where it enters squared, so that its γ₀ is not positive. Both measures' speeds are positive, and the loss rate
    is held.

    Settings:
        - quadratic: whether r and λ are quadratic.
        - factors: the number of rate factors, 2 by default, and none on a known curve.
        - credit_factors: the number of credit factors Y: 0, 1 or 2. On a known curve there is at least one.
        - illiquid: whether there is a low-liquidity group.
        - cds_rule: "quarterly" sums both legs of a CDS at the premium dates; "accrual" integrates the protection leg
          and the premium accrued at default.
        - known_curve: whether riskless rates are known. A fit's `curve` sets it, and so does passing `flat_rate`.
    """

    name: ClassVar[str] = "credit-liquidity"
    default_noise: ClassVar[str] = "each"
    prices_of_risk: ClassVar[tuple[str, ...]] = tuple(f"gamma_{factor}{order}" for factor in "xymq" for order in "01")
    estimates: ClassVar = _ESTIMATES

    quadratic: bool = choice(False, FLAGS)
    factors: int = choice(None, range(9))
    credit_factors: int = choice(None, range(3))
    illiquid: bool = choice(None, FLAGS)
    cds_rule: str = choice("quarterly", CDS_RULES)

    kappa_x: Numbers = parameter(shape=lambda m: (m.factors, m.factors), when=_has_rates)
    gamma_x0: Numbers = parameter(scale=3.0, shape=lambda m: (m.factors,), when=_has_rates)
    gamma_x1: Numbers = parameter(start=0.0, shape=lambda m: (m.factors,), when=_has_rates)
    a_r: Numbers = parameter(scale=0.1, when=_has_rates)
    b_r: Numbers = parameter(shape=lambda m: (m.factors,), when=_has_rates)

    kappa_xy: Numbers = parameter(start=0.0, shape=lambda m: (m.credit_factors, m.factors), when=_has_both)
    kappa_y: Numbers = _credit(lambda m: (m.credit_factors, m.credit_factors))
    gamma_y0: Numbers = _credit(scale=3.0)
    gamma_y1: Numbers = _credit(start=0.0)
    a_i: Numbers = _credit((), scale=0.05)
    b_i: Numbers = parameter(start=0.0, scale=0.01, shape=lambda m: (m.factors,), when=_has_both)
    c_i: Numbers = _credit()
    loss: Numbers = _credit((), default=0.6, lower=0.0, upper=1.0, free=False)

    kappa_m: Numbers = _illiquid(start=0.1, lower=0.0, scale=0.1)
    gamma_m0: Numbers = _illiquid(start=0.0, scale=3.0)
    gamma_m1: Numbers = _illiquid(start=0.0)
    a_m: Numbers = _illiquid(start=0.0, scale=0.05)
    c_m: Numbers = _illiquid(scale=0.01)
    kappa_q: Numbers = _illiquid(start=0.5, lower=0.0, scale=0.1)
    gamma_q0: Numbers = _illiquid(start=0.0, scale=3.0)
    gamma_q1: Numbers = _illiquid(start=0.0)
    a_q: Numbers = _illiquid(scale=3.0)
    b_q: Numbers = _illiquid()

    flat_rate: Numbers = parameter(scale=0.01, free=False, when=lambda m: m.known_curve)

    def __post_init__(self) -> None:
        self.known_curve = self.known_curve or self.flat_rate is not None
        if self.known_curve:
            self.factors, self.credit_factors = 0, self.credit_factors or count_of(self.c_i, 1)
        super().__post_init__()

    def infer_settings(self) -> dict[str, Any]:
        counts = {"factors": count_of(self.b_r, 2), "credit_factors": count_of(self.c_i, 0)}
        return counts | {"illiquid": self.kappa_m is not None}

    def check_settings(self) -> None:
        super().check_settings()
        if not self.factors and not self.known_curve:
            raise InputError("credit-liquidity: factors must be from 1 to 8. For none, give a fit `--curve`.")
        if self.illiquid and not self.credit_factors:
            raise InputError("credit-liquidity: illiquid builds on the liquid group. Set credit_factors to 1 or 2.")

    def on_known_curve(self) -> Self:
        return restructured(self, {"known_curve": True})

    def factor_names(self) -> tuple[str, ...]:
        rates, credit = (f"x{j + 1}" for j in range(self.factors)), (f"y{i + 1}" for i in range(self.credit_factors))
        return (*rates, *credit, *(("xi", "zeta") if self.illiquid else ()))

    def _by_factor(self, x: Any = 0.0, y: Any = 0.0, xi: Any = 0.0, zeta: Any = 0.0) -> Float[Array, "n"]:
        parts = zip((x, y, xi, zeta), (self.factors, self.credit_factors, self.illiquid, self.illiquid), strict=True)
        return jnp.concatenate([jnp.broadcast_to(part, (int(size),)) for part, size in parts if size])

    def risk_neutral(self) -> Dynamics:
        speed = self.kappa_y if self.known_curve else self.kappa_x
        if _has_both(self):
            speed = jnp.block([[speed, np.zeros(self.kappa_xy.T.shape)], [self.kappa_xy, self.kappa_y]])
        if self.illiquid:
            speed = jax.scipy.linalg.block_diag(speed, self.kappa_m, self.kappa_q)
        gamma_0 = self._by_factor(self.gamma_x0, self.gamma_y0, self.gamma_m0, self.gamma_q0)
        return Dynamics(speed, -gamma_0, np.ones(len(speed)))

    def physical(self) -> Dynamics:
        dynamics = self.risk_neutral()
        gamma_1 = self._by_factor(self.gamma_x1, self.gamma_y1, self.gamma_m1, self.gamma_q1)
        return Dynamics(dynamics.speed - gamma_1 * np.eye(dynamics.size), np.zeros(dynamics.size), dynamics.volatility)

    def _loading(self, constant: Array, weights: Float[Array, "n"]) -> Loading:
        if self.quadratic:
            return Loading(constant, np.zeros(len(weights)), weights * np.eye(len(weights)))
        return Loading(constant, weights)

    def short_rate(self) -> Loading:
        return self._loading(self.flat_rate if self.known_curve else self.a_r, self._by_factor(x=self.b_r))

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

        ranges: dict[str, Range] = {}
        if self.factors:
            ranges |= {"kappa_x": triangular(self.factors), "gamma_x1": below(self.kappa_x), "b_r": loading}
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
        choices = []
        if self.factors:
            for_rates = self._block_guesses(self.factors, rates.level(0.03, 0), rates.volatility(0.01))
            choices.append([dict(zip(("kappa_x", "gamma_x0", "a_r", "b_r"), one, strict=True)) for one in for_rates])
        if self.credit_factors:
            for_credit = self._block_guesses(self.credit_factors, level, volatility)
            choices.append([dict(zip(("kappa_y", "gamma_y0", "a_i", "c_i"), one, strict=True)) for one in for_credit])
        if self.illiquid:
            choices.append([{"c_m": volatility / 2, "a_q": a_q, "b_q": 0.1 + a_q / 4} for a_q in (0.0, 1.0, 3.0)])
        count = max(map(len, choices))
        return [{k: v for block in choices for k, v in block[i % len(block)].items()} for i in range(count)]

    def _rotated(self, block: str, turn: Any) -> Self:
        xp = namespace(self)
        speed, gap = getattr(self, f"kappa_{block}"), xp.diag(getattr(self, f"gamma_{block}1"))
        neutral, physical = rotated(speed, turn), rotated(speed - gap, turn, SLOWEST_START)
        changes: dict[str, Any] = {f"kappa_{block}": neutral, f"gamma_{block}1": xp.diag(neutral - physical)}
        for name in ("gamma_x0", "b_r", "b_i") if block == "x" else ("gamma_y0", "c_i", "kappa_xy"):
            changes[name] = None if getattr(self, name) is None else turn @ getattr(self, name)
        if block == "x" and self.credit_factors:
            changes["kappa_xy"] = self.kappa_xy @ turn.T
        return dataclasses.replace(self, **changes)

    def reordered(self) -> list[Self]:
        present = "x" * bool(self.factors) + "y" * bool(self.credit_factors)
        blocks = "" if self.quadratic else present  # squares do not survive a rotation
        return [self._rotated(block, turn) for block in blocks for turn in exchanges(getattr(self, f"kappa_{block}"))]

    def normalised(self) -> Self:
        turned: dict[str, Array] = {}
        speeds: dict[str, Any] = {}
        if self.factors:
            x = signs_of(-self.gamma_x0 if self.quadratic else self.b_r)
            turned |= {"gamma_x0": x} | ({} if self.quadratic else {"b_r": x})
            speeds |= {"kappa_x": reflected(self.kappa_x, x, x)}
        if self.credit_factors:
            y = signs_of(-self.gamma_y0 if self.quadratic else self.c_i)
            turned |= {"gamma_y0": y} | ({} if self.quadratic else {"c_i": y})
            speeds |= {"kappa_y": reflected(self.kappa_y, y, y)}
        if _has_both(self):
            turned |= {} if self.quadratic else {"b_i": x}
            speeds |= {"kappa_xy": reflected(self.kappa_xy, y, x)}
        if self.illiquid:
            xi, zeta = signs_of(self.c_m), signs_of(self.b_q)
            turned |= {"gamma_m0": xi, "c_m": xi, "gamma_q0": zeta, "b_q": zeta}
        return dataclasses.replace(self, **speeds | {k: getattr(self, k) * s for k, s in turned.items()})
