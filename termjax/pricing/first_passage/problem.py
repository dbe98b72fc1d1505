"""A first-passage problem, the chance that the last factor of Gaussian dynamics rises to zero, and its simulation."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from termjax.dynamics.law import Dynamics, as_floats
from termjax.dynamics.moments import Moments, stationary_distribution, step_moments
from termjax.linalg import singular_root
from termjax.pricing.measurement import Loading

# See `Firm.usual_states`: the mean and deviation of rates, their correlation across horizons, and the log leverage.
_USUAL_RATE, _RATE_SPREAD, _ALIKE, _USUAL_HORIZON = 0.045, 0.03, 0.8, 5.0
_USUAL_LEVEL, _WIDEST_FACTOR = -0.5, 0.3


class Passage(eqx.Module):
    """The arrays may share a leading axis, which makes it a stack of problems.

    Attributes:
        discount: the short rate's loadings, which turn `dynamics` into the maturity's forward measure, or zeros.
    """

    dynamics: Dynamics
    discount: Array
    maturity: Array = eqx.field(converter=as_floats)


class Firm(eqx.Module):
    """A borrower that defaults when the last factor, its log leverage, first reaches zero.

    Attributes:
        loss: the fraction of each promised payment that is lost at default. The rest is paid when it was due.
        steps: the number of time steps to each maturity in the recursion's finest mesh.
    """

    physical: Dynamics
    risk_neutral: Dynamics
    short_rate: Loading
    loss: Array = eqx.field(converter=as_floats)
    steps: int = eqx.field(static=True)

    def long_run_leverage(self) -> Float[Array, ""]:
        """The exponential of the log leverage's long-run physical mean; NaN where there is none."""
        return jnp.exp(stationary_distribution(self.physical)[0][-1])

    def usual_states(self) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
        """A normal distribution that covers where firms and rates are found, whatever their units and means.

        The rate factors are placed by what they imply: the short rate, and its risk-neutral expectations.
        """
        if not (m := self.risk_neutral.size - 1):
            return jnp.array([_USUAL_LEVEL]), jnp.array([[_USUAL_LEVEL**2]])
        later = step_moments(self.risk_neutral, jnp.linspace(0.0, _USUAL_HORIZON, m))
        slopes = jnp.sum(self.short_rate.linear[:, None] * later.matrix, axis=1)[:, :m]
        misses = _USUAL_RATE - self.short_rate.constant - later.offset @ self.short_rate.linear
        weights = slopes.T @ np.linalg.inv(_RATE_SPREAD**2 * (_ALIKE + (1 - _ALIKE) * np.eye(m)))
        covariance = jnp.linalg.inv(weights @ slopes + np.eye(m) / _WIDEST_FACTOR**2)
        whole = jnp.pad(covariance, (0, 1)) + np.diag(np.eye(m + 1)[-1]) * _USUAL_LEVEL**2
        return jnp.append(covariance @ weights @ misses, _USUAL_LEVEL), whole

    def passages(self, questions: Sequence[tuple[str, float]]) -> Passage:
        """A stack of problems, each given as "physical", "risk-neutral" or "forward", and a maturity."""
        measures, maturities = (np.array(column) for column in zip(*questions, strict=True))
        which = (measures != "physical").astype(int)
        dynamics = jax.tree.map(lambda *both: jnp.stack(both)[which], self.physical, self.risk_neutral)
        return Passage(dynamics, (measures == "forward")[:, None] * self.short_rate.linear, maturities)


class Equations(NamedTuple):
    """The state is its mean path plus a deviation, whose distribution depends on neither the start nor the numeraire.

    Attributes:
        mean: the state's at each time, as a function of the starting state.
        covariance: the state's, at each time.
        flow, noise: after each lag a deviation d has the mean flow · d and the covariance `noise`.
    """

    mean: Loading
    covariance: Float[Array, "times n n"]
    flow: Float[Array, "lags n n"]
    noise: Float[Array, "lags n n"]


def passage_moments(passage: Passage, times: Array | np.ndarray, lags: Array | np.ndarray) -> Equations:
    """The moments of one problem, at `times` and over `lags`, both given as fractions of its maturity."""
    with_integral, n = passage.dynamics.with_integrals(passage.discount[None]), passage.dynamics.size
    moments = step_moments(with_integral, passage.maturity * jnp.concatenate([times, 1 - times, lags]))

    def part(start: int, stop: int | None) -> Moments:
        return jax.tree.map(lambda array: array[start:stop], moments)

    past, future, lagged = part(0, len(times)), part(len(times), 2 * len(times)), part(2 * len(times), None)
    # Weighting by exp(−∫r) lowers a normal variable's mean by its covariance with ∫r: before its time, and after.
    tilt = past.covariance[:, :n, n] + jnp.sum(past.covariance[:, :n, :n] * future.matrix[:, n:, :n], axis=-1)
    mean = Loading(past.offset[:, :n] - tilt, past.matrix[:, :n, :n])
    return Equations(mean, past.covariance[:, :n, :n], lagged.matrix[:, :n, :n], lagged.covariance[:, :n, :n])


_PAIRS_AT_ONCE = 512


def simulated_probability(
    passage: Passage, state: Float[Array, "n"], key: PRNGKeyArray, pairs: Array, steps: Array, most: int, bridge: bool
) -> tuple[Array, Array]:
    """The probability of passage from `state`, and its standard error.

    Args:
        pairs: how many paths to draw, each with its mirror image.
        steps: how many equal steps lead to the maturity, up to `most`. Only `most` is part of the compiled code.
        bridge: whether to count passages between steps, by the chance that a Brownian bridge makes one.
    """
    moments = passage_moments(passage, jnp.minimum(np.arange(1, most + 1) / steps, 1.0), 1.0 / steps[None])
    level, flow, root = moments.mean[:, -1](state), moments.flow[0], singular_root(moments.noise[0])
    variance = jnp.sum(passage.dynamics.volatility[-1] ** 2) * passage.maturity / steps
    mirrored = np.array([[1.0], [-1.0]])

    def batch(number: Array, sums: Array) -> Array:
        def step(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            deviation, before, passed = carry
            shocks = jax.random.normal(jax.random.fold_in(jax.random.fold_in(key, number), i), deviation.shape)
            deviation = flow @ deviation + root @ shocks
            after = level[i] + mirrored * deviation[-1]
            between = jnp.exp(-2 * before * after / variance) if bridge else 0.0
            return deviation, after, passed + (1 - passed) * jnp.where((before < 0) & (after < 0), between, 1.0)

        nothing = jnp.zeros((2, _PAIRS_AT_ONCE))
        start = jnp.zeros((len(state), _PAIRS_AT_ONCE)), nothing + state[-1], nothing
        passed = jnp.mean(jax.lax.fori_loop(0, steps, step, start)[2], axis=0)
        passed = jnp.where(number * _PAIRS_AT_ONCE + np.arange(_PAIRS_AT_ONCE) < pairs, passed, 0.0)
        return sums + jnp.stack([jnp.sum(passed), jnp.sum(passed**2)])

    mean, square = jax.lax.fori_loop(0, -(-pairs // _PAIRS_AT_ONCE), batch, jnp.zeros(2)) / pairs
    # A comparison with NaN is false, and would otherwise count as a passage.
    broken = jnp.where(jnp.isfinite(jnp.sum(level) + jnp.sum(moments.noise)), 0.0, jnp.nan)
    return mean + broken, jnp.sqrt(jnp.maximum(square - mean**2, 0.0) / (pairs - 1)) + broken
