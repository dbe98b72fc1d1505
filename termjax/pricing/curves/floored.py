"""Riskless curves that are no exponentials of the state: a model's own discount factors, and those under a floor."""

import abc
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float, PyTree
from numpy.polynomial import legendre

from termjax.dynamics.law import Dynamics, as_floats
from termjax.dynamics.moments import step_moments
from termjax.errors import InputError
from termjax.instruments.bond_weights import FRACTIONS
from termjax.instruments.kinds import FROM_PRICES, RISKLESS, Claim, Curve, Ratios
from termjax.pricing.curves.base import NO_DATED_BOUND, NODES, SPAN, WEIGHTS, Curves, F, Measure, within_step
from termjax.pricing.measurement import Loading, Mean, Measurement, Quote
from termjax.pricing.rates import Discount
from termjax.pricing.ratios import claim_by_claim, claims_of
from termjax.pricing.transform import transform
from termjax.tracing import T

_PIECE, _POINTS = 0.5, 8  # the width of most pieces of the quadrature, in root years, and its nodes
_STEP = 1e-4  # years, of a difference in maturity
_RISKLESS_ONLY = (
    "This model brings its own discount factors, which price riskless yields, forward rates and surveys, "
    "and instruments whose pricer uses market.discount. Leave the others out (`--instruments`)."
)


class FromPrices(Curves):
    """Curves that give riskless prices alone, as functions of the state that may also take `lower_bound=`.

    Under a bound by date, each date asks every pricer again inside the filter's loop. Its curves then have `today`'s
    bound, and the `solutions` that a first round outside the loop has kept.
    """

    today: Array | None = None
    solutions: dict | None = None

    formulas: ClassVar[Mapping[str, Callable]] = FROM_PRICES

    @abc.abstractmethod
    def prices(self, times: np.ndarray) -> Discount: ...

    def by_date(self, measure: Measure, schedules: tuple) -> Measurement:
        inputs, solutions = dict(self.inputs), dict[Hashable, object]()
        if (bounds := inputs.pop("lower_bound", None)) is None:
            return measure(self, schedules)
        first = measure(dataclasses.replace(self, inputs=inputs, today=bounds[0], solutions=solutions), schedules)

        def quotes(state: Array, row: tuple[Array, PyTree]) -> Array:
            curves = dataclasses.replace(self, inputs=inputs, today=row[0], solutions=dict(solutions))
            return measure(curves, schedules).quotes(state, row[1])

        return first._replace(quotes=quotes, inputs=(bounds, first.inputs))

    def once(self, key: Hashable, solve: Callable[[], T]) -> T:
        if self.solutions is None:
            return solve()
        if key not in self.solutions:
            self.solutions[key] = solve()
        return self.solutions[key]

    def on_date(self, key: Hashable, solve: Callable[[], F]) -> F:
        function = self.once(key, solve)
        if self.today is None or function is None:
            return function
        if "lower_bound" not in inspect.signature(function).parameters:
            raise InputError(NO_DATED_BOUND)
        return cast(F, functools.partial(function, lower_bound=self.today))

    def discount_rate(self, curve: Curve, issuer: str | None) -> Loading:
        raise InputError(_RISKLESS_ONLY)

    def accruals(self, starts: Array, ends: Array, horizon: int, span: int, compounded: bool) -> Loading:
        raise InputError(_RISKLESS_ONLY)

    def discounts(self, times: np.ndarray, issuer: str | None = None) -> Discount:
        if issuer is not None:
            raise InputError(_RISKLESS_ONLY)
        prices = self.on_date(("prices", times.tobytes()), lambda: self.prices(times))
        return self._with_shift(prices, (RISKLESS, None), times)

    def forward_rates(self, times: np.ndarray) -> Callable[[Array], Array]:
        early, late = np.maximum(times - _STEP, _STEP / 100), times + _STEP
        before, after = self.discounts(early), self.discounts(late)
        return lambda state: jnp.log(before(state) / after(state)) / (late - early)

    def measure(self, asked: Sequence[Ratios]) -> Measurement:
        if any(claim.curve != RISKLESS for _, formula in asked for claim in claims_of(formula)):
            raise InputError(_RISKLESS_ONLY)

        def valued(claims: list[Claim]) -> Callable[[Array], Array]:
            discounts = self.discounts(np.array([claim.time for claim in claims]))
            logs = np.array([claim.reading == "log" for claim in claims])

            def values(state: Array) -> Array:
                prices = discounts(state)
                return jnp.where(logs, -jnp.log(prices), prices) if logs.any() else prices

            return values

        return claim_by_claim([ratios.formula for ratios in asked], valued)


class Supplied(FromPrices):
    """Those of a model that overrides `discount`."""

    discount: Callable[[np.ndarray], Discount] = eqx.field(kw_only=True)

    def prices(self, times: np.ndarray) -> Discount:
        return self.discount(times)

    def paid_rate(self) -> Quote:
        rates = dataclasses.replace(self, shift=None).forward_rates(np.zeros(1))
        return lambda state: rates(state)[0]


class Floored(FromPrices):
    """A floor under a Gaussian short rate, by the option-based approximation of Krippner (2013) and Wu and Xia (2016).

    A bond's forward rate is the Gaussian model's, plus the value of an option to earn the bound in place of the shadow
    rate r. That is E max(lower_bound − r, 0) under the Gaussian bond's own forward measure, where r is normal.
    """

    lower_bound: Array = eqx.field(kw_only=True)

    def _solved(
        self, times: np.ndarray, rate: Loading, dynamics: Dynamics
    ) -> tuple[Loading, Loading, Float[Array, "horizons"], np.ndarray]:
        """The Gaussian exponents; r's forward mean and deviation at the quadrature's horizons; and its weights."""
        horizons, weights = _quadrature(times)
        exponents = transform(dynamics, rate[None], times, self.solver)[0][0]
        # The forward mean is E r − Cov(r, ∫ rate), from the moments of the state joined by that integral.
        later = step_moments(dynamics.with_integrals(rate.linear[None]), jnp.asarray(horizons))
        slopes = self.short_rate.linear
        with_rate = slopes @ later.covariance[:, :-1]
        constant = self.short_rate.constant + later.offset[:, :-1] @ slopes - with_rate[:, -1]
        forward = Loading(constant, slopes @ later.matrix[:, :-1, :-1])
        return exponents, forward, jnp.sqrt(with_rate[:, :-1] @ slopes), weights

    def _logs(self, times: np.ndarray, rate: Loading, dynamics: Dynamics) -> Callable[[Array, Array], Array]:
        """From a state and a bound to minus the logarithms of the prices."""
        exponents, forward, deviation, weights = self._solved(times, rate, dynamics)

        def logs(state: Array, bound: Array) -> Array:
            return exponents(state) + jnp.sum(weights * positive_part(bound - forward(state), deviation), axis=-1)

        return logs

    def prices(self, times: np.ndarray) -> Callable[..., Array]:
        logs = self._logs(times, self.short_rate, self.dynamics)
        return lambda state, lower_bound=self.lower_bound: jnp.exp(-logs(as_floats(state), lower_bound))

    def paid_rate(self) -> Quote:
        bound = self.lower_bound if self.today is None else self.today
        return lambda state: jnp.maximum(self.short_rate(state), bound)

    def longest_step(self) -> float:
        return 1 / 12

    def accrued(self, before: Array, after: Array, mean: Array, years: Array) -> Array:
        """The shadow rate strays from its parabola, and near the floor that raises what is paid."""
        rates, bridge = jax.vmap(self.short_rate)(within_step(before, after, mean)), NODES * (1 - NODES)
        variance = jnp.sum((self.short_rate.linear @ self.dynamics.volatility) ** 2) * years * (bridge - 3 * bridge**2)
        paid = self.lower_bound + positive_part(rates - self.lower_bound, jnp.sqrt(variance))
        return years * jnp.sum(WEIGHTS * paid, keepdims=True)

    def zero_yields(self, years: tuple[float, ...], rate: Loading, dynamics: Dynamics) -> Callable[..., Array]:
        logs = self._logs(np.array(years), rate, dynamics)
        return lambda state, lower_bound=self.lower_bound: logs(state, lower_bound) / np.array(years)

    def expected_yield(self, years: float) -> Mean:
        """An option's expected value is its value with the variance of the later forward rate added to its own."""
        exponents, forward, deviation, weights = self._solved(np.array([years]), self.short_rate, self.dynamics)
        squares = forward.linear.T[:, None] * forward.linear.T

        def expected(mean: Array, covariance: Array, lower_bound: Array = self.lower_bound) -> Array:
            spread = jnp.sqrt(deviation**2 + jnp.sum(covariance[..., None] * squares, axis=(0, 1)))
            options = positive_part(lower_bound - forward(mean), spread)
            return (exponents(mean)[0] + jnp.sum(weights[0] * options)) / years

        return expected

    def bond_curves(
        self, bonds: Sequence[tuple[str | None, str]], horizons: Float[Array, "curves"], recovers: bool
    ) -> Callable[..., tuple[Array, None]]:
        if any(issuer is not None for issuer, _ in bonds):
            raise InputError(_RISKLESS_ONLY)
        paces, logs = horizons / SPAN, []
        for pace in paces:  # on a faster clock every rate is higher in proportion, the bound too
            faster = dataclasses.replace(self, short_rate=self.short_rate * pace)
            logs.append(faster._logs(FRACTIONS * SPAN, faster.short_rate, self.dynamics._faster(pace)))

        def curves(state: Array, lower_bound: Array = self.lower_bound) -> tuple[Array, None]:
            return jnp.exp(-jnp.stack([curve(state, lower_bound * paces[i]) for i, curve in enumerate(logs)])), None

        return curves


def positive_part(mean: Array, deviation: Array) -> Array:
    """E max(z, 0) for a normal z."""
    d = mean / deviation
    return mean * erfc(-d / math.sqrt(2)) / 2 + deviation * jnp.exp(-d * d / 2) / math.sqrt(2 * math.pi)


def _quadrature(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Horizons, and the weights [time, horizon] that integrate from zero to each time.

    An option's value grows like the root of its horizon, so the Gauss-Legendre pieces are even in that root, but finer
    at first, where the option is near its kink. They do not move with the times, so an instrument's price does not
    depend on which others are priced with it.
    """
    edges = _PIECE * np.array([0, 1 / 8, 3 / 8, *range(1, math.ceil(math.sqrt(times.max()) / _PIECE) + 1)])
    starts, widths, nodes = edges[:-1], np.diff(edges), legendre.leggauss(_POINTS)[0]
    roots = starts[:, None] + widths[:, None] * (nodes + 1) / 2
    # Each node's interpolating polynomial, integrated over as much of each piece as lies before the time.
    integrals = legendre.legint(np.linalg.inv(legendre.legvander(nodes, _POINTS - 1)), lbnd=-1)
    reached = np.clip((np.sqrt(times)[..., None] - starts) / widths, 0, 1)
    weights = legendre.legvander(2 * reached - 1, _POINTS) @ integrals * widths[:, None] * roots
    return roots.ravel() ** 2, weights.reshape(*times.shape, -1)
