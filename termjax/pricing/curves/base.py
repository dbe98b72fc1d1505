"""What every family of curves has: a model's dynamics and rates, and the questions that pricing puts to them."""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import ClassVar, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from termjax.dynamics.law import Dynamics, as_floats
from termjax.errors import InputError
from termjax.instruments.bond_weights import FRACTIONS
from termjax.instruments.futures import YEAR
from termjax.instruments.inputs import Inputs
from termjax.instruments.kinds import BOND, CDS, ISSUER_CURVES, RISKLESS, Curve, Ratios
from termjax.instruments.known_curves import log_discounts
from termjax.pricing.accruals import expected_accruals, expected_growth
from termjax.pricing.measurement import Loading, Mean, Measurement, Quote, coefficients_of, features_of, stack
from termjax.pricing.rates import Credit, Discount, Indexation, TermRates
from termjax.pricing.shift import SHORT_RATE, Shift
from termjax.pricing.solver import Solver
from termjax.pricing.transform import transform
from termjax.tracing import T

F = TypeVar("F", bound=Callable | None)
Pair: TypeAlias = tuple[Array, Array]  # of prices and of payoffs. The second is None if there is no payoff
Owned: TypeAlias = tuple[Curve, str | None]  # a curve, and the issuer whose it is
Measure: TypeAlias = Callable[["Curves", tuple], Measurement]  # from curves, and the instruments' schedules

NODES, WEIGHTS = np.array(np.polynomial.legendre.leggauss(3)) / 2 + [[0.5], [0.0]]  # within a step
SPAN = 30.0  # years: the horizon to which a bond's clock is rescaled
NO_DATED_BOUND = (
    "A lower bound by date needs a model with its own `discount`, whose function of the state also takes lower_bound=. "
    "Leave the bound out of the panel, or use shadow-rate."
)
OPTION_MODELS = "Leave the options out (`--instruments`), or use stochastic-volatility."


def within_step(before: Array, after: Array, mean: Array) -> Float[Array, "nodes n"]:
    """A Brownian motion's expected path, given its ends and its mean, is a parabola. This is it at the `NODES`."""
    u = NODES[:, None]
    return before + u * (after - before) + 6 * u * (1 - u) * (mean - (before + after) / 2)


class Values(eqx.Module):
    """Solved curves, for discount rates ρ and payoffs g: coefficients [feature, curve, time] on features of a state."""

    of_prices: Array
    of_payoffs: Array | None

    @abc.abstractmethod
    def __call__(self, state: Float[Array, "n"]) -> Pair:
        """By [curve, time]: E exp(−∫ρ), and E g exp(−∫ρ)."""

    @abc.abstractmethod
    def logs(self, state: Float[Array, "n"]) -> Pair:
        """Minus the logarithm of the first of those; and the second over the first, which is g's forward rate."""


class Exponents(Values):
    """As the transform gives them."""

    quadratic: bool = eqx.field(static=True)

    @classmethod
    def of(cls, exponents: Loading, paid: Loading | None, factors: int) -> Self:
        of_payoffs = None if paid is None else coefficients_of(paid, factors)
        return cls(coefficients_of(exponents, factors), of_payoffs, exponents.quadratic is not None)

    def __call__(self, state: Float[Array, "n"]) -> Pair:
        features = features_of(state, self.quadratic)
        prices = jnp.exp(-jnp.sum(features * self.of_prices, axis=0))
        return prices, None if self.of_payoffs is None else prices * jnp.sum(features * self.of_payoffs, axis=0)

    def logs(self, state: Float[Array, "n"]) -> Pair:
        features = features_of(state, self.quadratic).ravel()
        return jax.tree.map(lambda part: jnp.tensordot(features, part, 1), (self.of_prices, self.of_payoffs))


class Curves(eqx.Module):
    """A family must `measure` formulas. Whatever else it leaves alone, the transform answers.

    Attributes:
        dynamics: the risk-neutral ones. They may end in factors that the filtered state lacks. Those start from zero
            at each pricing date and each fixing, as a bank's credit deterioration does when the panel is refreshed.
        factors: how many the filtered state has.
        inputs: a panel's, by date, while it is priced. A known curve among them takes the short rate's place.
        shift: what is added to the rates, as a function of time alone.
        formulas: by kind of instrument, those that replace the usual ones.
    """

    dynamics: Dynamics
    physical: Dynamics
    factors: int = eqx.field(static=True)
    short_rate: Loading
    solver: Solver | None = eqx.field(static=True)
    credit: Credit | None = None
    interbank: TermRates | None = None
    indexation: Indexation | None = None
    inputs: Inputs = eqx.field(default_factory=dict)
    shift: Shift | None = None

    formulas: ClassVar[Mapping[str, Callable]] = {}

    @classmethod
    def around(cls, other: "Curves", **own: PyTree) -> Self:
        """This family, with the dynamics and the rates of another."""
        return cls(**{field.name: getattr(other, field.name) for field in dataclasses.fields(Curves)}, **own)

    @abc.abstractmethod
    def measure(self, asked: Sequence[Ratios]) -> Measurement:
        """The quotes that are formulas of claims."""

    def by_date(self, measure: Measure, schedules: tuple) -> Measurement:
        """What `measure` makes of these curves, or of each date's if an input changes them."""
        if "lower_bound" in self.inputs:
            raise InputError(NO_DATED_BOUND)
        return measure(self, schedules)

    def on(self, today: Inputs) -> "Curves":
        """Those of a date with these inputs, where they do more than replace a parameter."""
        return self

    def gliding(self) -> "Curves":
        """Those that serve any date alike, since no calendar of meetings moves them."""
        return self

    def once(self, key: Hashable, solve: Callable[[], T]) -> T:
        """Something that no input by date changes, and that is therefore solved outside the filter's loop."""
        return solve()

    def on_date(self, key: Hashable, solve: Callable[[], F]) -> F:
        """A function of the state that one of these methods gives: solved `once`, and at the date's own inputs."""
        return solve()

    @property
    def has_default_risk(self) -> bool:
        return self.credit is not None

    @property
    def has_steps(self) -> bool:
        """Whether a shift makes the rates jump, so that no polynomial follows them."""
        return self.shift is not None and bool(self.shift.knots)

    def without_premia(self) -> "Curves":
        """Those that price under the physical measure."""
        if self.physical.size != self.dynamics.size:
            raise InputError("This model's prices need more than its physical dynamics, so it has no physical hazard.")
        return dataclasses.replace(self, dynamics=self.physical)

    def affine(self, subject: str) -> "Curves":
        """Those whose riskless prices the transform gives with any terminal value, as an option's need."""
        raise InputError(f"This model cannot price {subject}, since its riskless curve is not affine. {OPTION_MODELS}")

    def known_discounts(self, times: Array) -> Float[Array, "dates times"] | None:
        """Those of the known curve, if there is one. Each measurement multiplies its own claims by them."""
        return jnp.exp(-log_discounts(self.inputs["curve"], times)) if "curve" in self.inputs else None

    def loss_by_date(self) -> Array | None:
        if "loss" in self.inputs and self.credit is not None and self.credit.from_spread:
            raise InputError("This model's hazard is its spread over a constant loss rate. Leave out the loss by date.")
        return self.inputs.get("loss")

    def discount_rate(self, curve: Curve, issuer: str | None) -> Loading:
        """The instantaneous rate at which one of the built-in kinds' curves discounts."""
        if curve.role == "repo" and self.interbank is not None:
            return self.interbank.repo
        riskless = self.short_rate * 0.0 if "curve" in self.inputs else self.short_rate
        if curve not in ISSUER_CURVES or self.credit is None:
            return riskless
        hazard = self.credit.hazard(issuer)
        if curve.role == "survival":
            return hazard
        rate = riskless + (hazard * self.credit.loss if curve.role == "bond" else hazard)
        liquidity = self.credit.liquidity.get(self.credit.known_as(issuer))
        return rate if liquidity is None else rate + liquidity

    def added(self, curves: Sequence[Owned], times: np.ndarray) -> Pair:
        """What the shift adds to these curves' exponents and payoffs, by [curve, time]."""
        parts = [(self.shift or Shift()).on(*curve, times, self.credit) for curve in curves]
        return jnp.stack([exponent for exponent, _ in parts]), jnp.stack([payoff for _, payoff in parts])

    def shifted(self, values: Pair, curves: Sequence[Owned], times: np.ndarray) -> Pair:
        """Their prices and payoffs [..., curve, time], with the shift."""
        if self.shift is None:
            return values
        (prices, paid), (exponents, rates) = values, self.added(curves, times)
        return prices * jnp.exp(-exponents), None if paid is None else (paid + rates * prices) * jnp.exp(-exponents)

    def _with_shift(self, prices: Discount, curve: Owned, times: np.ndarray) -> Discount:
        if self.shift is None:
            return prices
        return lambda state: self.shifted((prices(state), None), [curve], times)[0][0]

    def values(self, curves: Sequence[Owned], times: np.ndarray) -> Callable[[Array], Pair]:
        """From a state to the prices and any densities of default, by [curve, time]. Here only riskless ones."""
        discounts = self.discounts(times)
        return lambda state: (discounts(state)[None], None)

    def paid_rate(self) -> Quote:
        """The short rate that is paid, without any shift."""
        return self.short_rate

    def overnight(self) -> Quote:
        """The same, with it."""
        rate, added = self.paid_rate(), (self.shift or Shift()).over(SHORT_RATE, np.zeros(1))[1][0]
        return lambda state: rate(state) + added

    def longest_step(self) -> float:
        """The most years that `accrued` should be asked for at once."""
        return 1 / 48

    def accrued(
        self, before: Float[Array, "n"], after: Float[Array, "n"], mean: Float[Array, "n"], years: Array
    ) -> Array:
        """The integrals over a step of the rate that is paid, and then of each hazard, without any shift.

        The state has these ends and this `mean`, which is all that a linear rate needs.
        """
        states = within_step(before, after, mean)
        states = states if self.credit is None else self.credit._argument(states)
        hazards = {} if self.credit is None else self.credit.hazards
        rates: list[Quote] = [self.paid_rate(), *(hazards[name] for name in sorted(hazards))]
        return years * jnp.stack([jnp.sum(WEIGHTS * jax.vmap(rate)(states)) for rate in rates])

    def solve(self, rates: Loading, times: Sequence[float] | np.ndarray, payoffs: Loading | None = None) -> Values:
        """For a stack of discount rates, and any stack of payoffs, at times that are plain numbers."""
        return Exponents.of(*transform(self.dynamics, rates, times, self.solver, payoff=payoffs), self.factors)

    def expected_discounts(self, rate: Loading, times: np.ndarray) -> Discount:
        """E exp(−∫ rate), at a vector of times."""
        solved = self.solve(rate[None], times)
        return lambda state: solved(as_floats(state))[0][0]

    def discounts(self, times: np.ndarray, issuer: str | None = None) -> Discount:
        """The prices of zero-coupon bonds, at a vector of times."""
        if "curve" in self.inputs:
            raise InputError("A pricer of your own cannot discount on a curve by date. Give a flat rate as the curve.")
        curve = RISKLESS if issuer is None else BOND, issuer
        return self._with_shift(self.expected_discounts(self.discount_rate(*curve), times), curve, times)

    def forward_rates(self, times: np.ndarray) -> Callable[[Array], Array]:
        """The riskless instantaneous ones: the short rate's expectation under each forward measure."""
        solved = self.solve(self.short_rate[None], times, self.short_rate[None])
        return lambda state: jnp.ravel(solved.logs(state)[1])

    def accruals(
        self, starts: Int[Array, "m"], ends: Int[Array, "m"], horizon: int, span: int, compounded: bool
    ) -> Loading:
        """E ∫r between days from today, or log E exp ∫r if `compounded`, without any shift.

        The ends are within `horizon` years, and within a `span` of days from their starts.
        """
        if "curve" in self.inputs:
            raise InputError(
                "A future needs the rate's own dynamics, and a known curve has none. Leave the futures out."
            )
        solve = expected_growth if compounded else expected_accruals
        return solve(self.dynamics, self.short_rate, self.solver, starts, ends, int(horizon * YEAR))

    def zero_yields(self, years: tuple[float, ...], rate: Loading, dynamics: Dynamics) -> Callable[[Array], Array]:
        """Under any dynamics, at a rate of which the short rate is a part. They are a `Loading` if they are linear."""
        exponents = transform(dynamics, rate[None], years, self.solver)[0][0]
        return jax.tree.map(lambda part: (part.T / np.array(years)).T, exponents)

    def expected_yield(self, years: float) -> Mean | None:
        """A zero yield's mean under a normal state, where the yield is not linear and that is known all the same."""
        return None

    def bond_curves(
        self, bonds: Sequence[tuple[str | None, str]], horizons: Float[Array, "curves"], recovers: bool
    ) -> Callable[[Array], Pair]:
        """For each issuer and rule of recovery, at `FRACTIONS` of its horizon: prices, and what is paid at default.

        With recovery of market value a payment is discounted at the short rate plus loss × hazard (Duffie and Singleton
        1999). With recovery of face value it is discounted at the short rate plus the hazard, and the holder also gets
        (1 − loss) ∫ E[λₜ exp(−∫ r + λ)] dt, as in equation (6) of Chen, Cheng and Wu (2005).
        """

        def rates(issuer: str | None, recovery: str) -> tuple[Loading, Loading]:
            if issuer is None or self.credit is None or recovery == "market":
                return self.discount_rate(RISKLESS if issuer is None else BOND, issuer), self.short_rate * 0.0
            return self.discount_rate(CDS, issuer), self.credit.hazard(issuer) * (1 - self.credit.loss)

        def solve(horizon: Array, rate: Loading, payout: Loading) -> Values:
            # The transform's times are fixed when it is compiled, and a horizon is data. So the clock is rescaled. No
            # curve is then solved beyond its own last payment, where an explosive factor may overflow.
            pace = horizon / SPAN
            faster = dataclasses.replace(self, dynamics=self.dynamics._faster(pace))
            solved = faster.solve((rate * pace)[None], FRACTIONS * SPAN, payout[None] if recovers else None)
            return jax.tree.map(lambda part: part[:, 0], solved)

        discounts, payouts = zip(*(rates(*bond) for bond in bonds), strict=True)
        return jax.vmap(solve, out_axes=1)(horizons, stack(discounts), stack(payouts))
