"""Curves of a short rate that steps after meetings, as `dynamics.stepping` describes.

Over each interval between two effects the rate is one normal level, so its integral is normal and every price is
exact. The moments of a level depend only on the days until it is set, and come from one table. Each date then adds up
its own intervals, outside the filter's loop.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from termjax.dynamics.law import Dynamics, as_floats
from termjax.dynamics.stepping import YEAR, Stepping, between_meetings, in_days, target_of
from termjax.errors import InputError
from termjax.instruments import meetings
from termjax.instruments.inputs import Inputs
from termjax.instruments.instrument import Instrument, grouped
from termjax.instruments.kinds import RISKLESS, Claim, Curve, Ratios
from termjax.instruments.swap_dates import longest_days, swap_dates
from termjax.linalg import matvec
from termjax.pricing.curves.affine import Affine
from termjax.pricing.curves.base import Curves, Measure, Pair
from termjax.pricing.measurement import Loading, Measurement, joined
from termjax.pricing.rates import Discount
from termjax.pricing.ratios import claim_by_claim, claims_of
from termjax.pricing.shift import SHORT_RATE
from termjax.tracing import is_plain

_LONGEST_INTERVAL = 400  # days
_ON_THE_CURVE = (
    "Under a rate that steps after meetings, the quotes may be futures, overnight swaps, riskless yields, forward "
    "rates and surveys. Leave the others out (`--instruments`)."
)


class Levels(NamedTuple):
    """By the days until a level is set. Day zero stands for the rate that is in effect already.

    Attributes:
        means: the constant, and then the weights on today's state.
        with_state: its covariance with the state of that day.
        flows: the matrix that carries the state's mean over so many days.
        own: the variance a year of the rate's own shocks.
    """

    means: Float[Array, "days terms"]
    variances: Float[Array, "days"]
    with_state: Float[Array, "days n"]
    flows: Float[Array, "gaps n n"]
    weights: Float[Array, "n"]
    own: Float[Array, ""]

    @classmethod
    def of(cls, dynamics: Dynamics, stepping: Stepping, days: float) -> "Levels":
        count = max(math.ceil(days) + 1, _LONGEST_INTERVAL)
        later, (constant, weights) = in_days(between_meetings(dynamics), np.arange(count), count), target_of(dynamics)
        with_state = jnp.sum(later.covariance * weights, axis=-1)
        slopes = jnp.sum(weights[:, None] * later.matrix, axis=1)
        means = jnp.column_stack([constant + later.offset @ weights, slopes]).at[0].set(np.eye(1 + dynamics.size)[1])
        variances = with_state @ weights + stepping.surprise**2 * (np.arange(count) > 0)
        own = jnp.sum(dynamics.volatility[0] ** 2)
        return cls(means, variances, with_state, later.matrix[:_LONGEST_INTERVAL], weights, own)


class Scheduled(Affine):
    """Without a calendar the rate glides. With one by date, every pricer is asked for each date's `Stepped` curves."""

    stepping: Stepping = eqx.field(kw_only=True)

    def on(self, today: Inputs) -> Curves:
        return Stepped.around(self, stepping=self.stepping, calendar=today["meetings"]) if "meetings" in today else self

    def by_date(self, measure: Measure, schedules: tuple) -> Measurement:
        if "meetings" not in self.inputs:
            return super().by_date(measure, schedules)
        undated, shared = dataclasses.replace(self, inputs={}), list[tuple]()

        def on_date(calendar: Array, today: tuple) -> PyTree:
            """Whatever this date's quotes have solved for, which is all that differs between the dates."""
            solved = measure(undated.on({"meetings": calendar}), jax.tree.map(lambda part: part[None], today))
            inputs = jax.tree.map(lambda part: part[0], solved.inputs)
            quotes = eqx.filter_closure_convert(lambda state: solved.quotes(state, inputs), jnp.zeros(self.factors))
            arrays, rest = eqx.partition(quotes, lambda leaf: not is_plain(leaf))
            shared.append((rest, solved.slots, solved.degree))
            return arrays

        arrays = jax.vmap(on_date)(jax.lax.stop_gradient(self.inputs["meetings"]), schedules)
        ((rest, slots, degree),) = shared

        def quotes(state: Array, today: PyTree) -> Array:
            # The zeros give it the example's sharding, which a batch's lanes have and a bare shape lacks.
            return eqx.combine(today, rest)(jnp.zeros(self.factors) + as_floats(state))

        return Measurement(quotes, slots, arrays, degree)


class Stepped(Curves):
    """Those of one date, whose `calendar` is as in `instruments.meetings`."""

    stepping: Stepping = eqx.field(kw_only=True)
    calendar: Array = eqx.field(kw_only=True)

    def gliding(self) -> Curves:
        return Scheduled.around(dataclasses.replace(self, inputs={}), stepping=self.stepping)

    def longest_step(self) -> float:
        return np.inf

    def effects(self, start: Array | float, count: int) -> Float[Array, "effects"]:
        """In days from today: the last on or before the `start`, and those after it."""
        lag = self.stepping.lag
        return (
            meetings.decisions_in(self.calendar, meetings.latest_in(self.calendar, start - lag) + np.arange(count))
            + lag
        )

    def levels(self, days: float) -> Levels:
        """For rates that are set within so many days."""
        return Levels.of(self.dynamics, self.stepping, days)

    def integrals(
        self, levels: Levels, start: Array | float, ends: Float[Array | np.ndarray, "ends"], span: float
    ) -> tuple[Loading, Float[Array, "ends"]]:
        """The mean and the variance of ∫r from the `start` to each end, within a `span` of it. All are in days."""
        effects = self.effects(start, math.ceil(meetings.MOST_A_YEAR * span / YEAR) + 3)
        set_on, firsts = jnp.maximum(effects, 0).astype(int), jnp.maximum(effects, start)
        lengths, gaps = jnp.diff(firsts, append=firsts[-1]) / YEAR, jnp.diff(set_on, append=set_on[-1])

        def over(years: Array, day: Array, first: Array, so_far: tuple[Array, ...]) -> tuple[Array, Array]:
            """The moments once so many years of an interval have been added."""
            mean, variance, with_past = so_far
            of_level = levels.variances[day] + levels.own * (first - day) / YEAR
            gained = years * (2 * with_past + years * (of_level + years * levels.own / 3))
            return mean + years * levels.means[day], variance + gained

        @functools.partial(jax.checkpoint, prevent_cse=False)  # what it looks up would take more room than it does time
        def advance(carried: tuple[Array, ...], interval: tuple[Array, ...]) -> tuple[tuple, tuple]:
            (mean, variance, with_state), (years, day, first, gap) = carried, interval
            so_far = mean, variance, jnp.sum(levels.weights * with_state)
            with_state = matvec(levels.flows[gap], with_state + years * levels.with_state[day])
            return (*over(years, day, first, so_far), with_state), so_far

        nothing = jnp.zeros(levels.means.shape[1]), jnp.zeros(()), jnp.zeros(len(levels.weights))
        before = jax.lax.scan(advance, nothing, (lengths, set_on, firsts, gaps))[1]
        last = jnp.sum(firsts[1:] <= ends[:, None], axis=1)
        interval = jax.tree.map(lambda part: part[last], (set_on, firsts, before))
        mean, variance = jax.vmap(over)((ends - firsts[last]) / YEAR, *interval)
        return Loading(mean[:, 0], mean[:, 1:]), variance

    def _exponents(self, days: Float[Array | np.ndarray, "ends"], longest: float) -> Loading:
        """Minus the logarithms of the discount factors."""
        mean, variance = self.integrals(self.levels(longest), 0.0, days, longest)
        shifted = 0.0 if self.shift is None else self.shift.over(SHORT_RATE, days / YEAR)[0]
        return Loading(mean.constant - variance / 2 + shifted, mean.linear)

    def _forwards(self, times: np.ndarray) -> Loading:
        days = jnp.asarray(times * YEAR)
        return jax.jvp(lambda ends: self._exponents(ends, YEAR * times.max()), (days,), (jnp.full_like(days, YEAR),))[1]

    def discounts(self, times: np.ndarray, issuer: str | None = None) -> Discount:
        if issuer is not None:
            raise InputError(_ON_THE_CURVE)
        exponents = self._exponents(times * YEAR, YEAR * times.max())
        return lambda state: jnp.exp(-exponents(as_floats(state)))

    def forward_rates(self, times: np.ndarray) -> Callable[[Array], Array]:
        return self._forwards(times)

    def accruals(self, starts: Array, ends: Array, horizon: int, span: int, compounded: bool) -> Loading:
        levels = self.levels(horizon * YEAR)

        def over(start: Array, end: Array) -> Loading:
            mean, variance = self.integrals(levels, start, end[None], span)
            return Loading(mean.constant + (variance / 2 if compounded else 0.0), mean.linear)[0]

        return jax.vmap(over)(starts.astype(float), ends.astype(float))

    def _swaps(self, swaps: Sequence[Instrument]) -> Measurement:
        """Overnight swaps on their real dates."""
        today, spot_days = meetings.days_in(self.calendar), self.stepping.spot_days
        dates, places = swap_dates(swaps, today, spot_days)
        exponents = self._exponents(dates.astype(float), longest_days(swaps, spot_days))
        each, counts = np.eye(len(dates)), np.array([[swap.day_count / YEAR] for swap in swaps])
        legs = np.array([each[own[0]] - each[own[-1]] for own in places])
        annuities = counts * jnp.stack([jnp.diff(dates[own]) @ each[own[1:]] for own in places])

        def quotes(state: Array, _: None) -> Array:
            prices = jnp.exp(-exponents(state))
            return jnp.sum(legs * prices, axis=1) / jnp.sum(annuities * prices, axis=1)

        return Measurement(quotes, np.arange(len(swaps)))

    def _claims(self, asked: Sequence[Ratios]) -> Measurement:
        def valued(claims: list[Claim]) -> Callable[[Array], Array]:
            times, readings = np.array([claim.time for claim in claims]), np.array([claim.reading for claim in claims])
            logs, is_slope = self._exponents(times * YEAR, YEAR * times.max()), readings == "slope"
            if is_slope.any():
                both = self._forwards(times), logs
                logs = jax.tree.map(lambda slope, log: jnp.where(is_slope, slope.T, log.T).T, *both)
            if "price" not in readings:
                return logs
            return lambda state: jnp.where(readings == "price", jnp.exp(-logs(state)), logs(state))

        formulas = [ratios.formula for ratios in asked]
        is_linear = all(claim.reading != "price" for formula in formulas for claim in claims_of(formula))
        return claim_by_claim(formulas, valued)._replace(degree=1 if is_linear else None)

    def measure(self, asked: Sequence[Ratios]) -> Measurement:
        if any(claim.curve != RISKLESS for _, formula in asked for claim in claims_of(formula)):
            raise InputError(_ON_THE_CURVE)
        parts = []
        for is_swap, places in grouped(instrument.kind == "ois" for instrument, _ in asked).items():
            own = [asked[place] for place in places]
            parts.append((places, self._swaps([swap for swap, _ in own]) if is_swap else self._claims(own)))
        return joined(parts, self.factors)

    def discount_rate(self, curve: Curve, issuer: str | None) -> Loading:
        raise InputError(_ON_THE_CURVE)

    def expected_discounts(self, rate: Loading, times: np.ndarray) -> Discount:
        raise InputError(_ON_THE_CURVE)

    def bond_curves(
        self, bonds: Sequence[tuple[str | None, str]], horizons: Float[Array, "curves"], recovers: bool
    ) -> Callable[[Array], Pair]:
        raise InputError(_ON_THE_CURVE)
