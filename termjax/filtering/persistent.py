"""The filter where each series' error follows a first-order autoregression from row to row.

With the errors in the state, the cost would be cubic in the number of series. But a quote fixes its error exactly, as a
function of that row's few normals z (see `update`). So at any row the errors are

    level + memory · loadings + independent noise,

where the memory holds the z of each row on which some series was last quoted. Without gaps that is the row before
alone, and the cost is linear. Where the gaps would need more normals than there are series, the memory holds the errors
themselves. Either way the result is that of the filter with the errors in its state.
"""

import dataclasses
import heapq
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.filtering.recursions import Filtered, Joint, Transition, after_each_row, over_rows, predict, shocks_of
from termjax.filtering.state_space import Errors, Memory, Observed, StateSpace
from termjax.filtering.update import Linearised, Method, Row
from termjax.filtering.volatility import Update, handed_on
from termjax.linalg import cholesky, matmul, matvec, sandwich
from termjax.tracing import namespace


def memory_of(seen: np.ndarray) -> Memory:
    """Where in the memory each row's normals go, or -1 if no later quote needs them; and how many places that takes."""
    rows = np.arange(len(seen))[:, None]
    following = np.minimum.accumulate(np.where(seen, rows, len(seen))[:0:-1], axis=0)[::-1]
    needed_until = np.where(seen[:-1] & (following < len(seen)), following, -1).max(axis=1, initial=-1)
    places, taken = np.full(len(seen), -1), [(0, 0)]  # each place, by the last row that needs what it holds
    for row in np.flatnonzero(needed_until >= 0):
        places[row] = heapq.heappop(taken)[1] if taken[0][0] <= row else len(taken)
        heapq.heappush(taken, (needed_until[row], places[row]))
    return Memory(places, len(taken))


class Ahead(NamedTuple):
    """Before a row is seen: the state's `mean`, the `covariance` of the state and the memory, and the errors' terms."""

    mean: Float[Array, "*rows n"]
    covariance: Float[Array, "*rows joint joint"]
    level: Float[Array, "*rows m"]
    loadings: Float[Array, "*rows memory m"]
    variance: Float[Array, "*rows m"]


def _blocks(state: Array, cross: Array, memory: Array) -> Array:
    return jnp.concatenate([jnp.concatenate([state, cross], axis=1), jnp.concatenate([cross.T, memory], axis=1)])


def _by_place(place: Array, old: Array, new: Array) -> Array:
    """The memory's rows, with `new` in this place."""
    here = np.arange(len(old)) // len(new) == place
    return jnp.where(here[:, None], jnp.concatenate([new] * (len(old) // len(new))), old)


class Autocorrelated(Errors):
    """`persistence` is each error's correlation with that of the next row. The errors start, and stay, stationary."""

    persistence: Array

    def from_shocks(self, shocks: Float[Array, "rows m"]) -> Float[Array, "rows m"]:
        def step(error: Array, shock: Array) -> tuple[Array, Array]:
            return (self.persistence * error + jnp.sqrt(1 - self.persistence**2) * shock,) * 2

        return jnp.concatenate([shocks[:1], jax.lax.scan(step, shocks[0], shocks[1:])[1]])

    def correlation(self, lags: np.ndarray) -> Array:
        return self.persistence**lags

    def over(self, span: Array) -> Self:
        """A correlation below zero belongs to its own step alone."""
        xp = namespace(self.persistence, span)
        scaled = xp.where(self.persistence > 0, xp.abs(self.persistence) ** span, 0.0)
        return dataclasses.replace(self, persistence=xp.where(span == 1, self.persistence, scaled))

    def filter(self, space: StateSpace, observed: Observed, method: Method) -> tuple[Filtered, Joint]:
        return _filter(self, space, observed, method)


def _filter(errors: Autocorrelated, space: StateSpace, observed: Observed, method: Method) -> tuple[Filtered, Joint]:
    values, memory, volatility = observed.values, observed.memory, errors.volatility
    n, m, seen = len(space.initial[0]), values.shape[1], ~jnp.isnan(values)
    noise, turns = errors.deviation, None
    if observed.replaced is not None:  # each row then leads to the next one's errors
        errors = errors._by_series(lambda part: jnp.concatenate([part[1:], part[-1:]]))
        noise, turns = noise[0], (observed.replaced, errors.deviation)
    normals = method.normals(n)
    size = m if memory is None else min(memory.size * normals, m)
    whole = size == m
    shared, varying = after_each_row(space.transition)
    # A row's normals stand in the order: the state's, the memory's, and the rest of the measurement's.
    own = np.delete(np.eye(normals + size), np.s_[n : n + size], axis=0)

    def advance(carried: tuple, row: tuple, method: Method) -> tuple[tuple, tuple]:
        (ahead, incoming, last_fresh), (quotes, quoted, rho, place, step, years, turn, given) = carried, row
        replaced, next_noise = turn or (None, noise)
        (root, whitening), weight = cholesky(ahead.covariance), jnp.where(quoted, ahead.variance**-0.5, 0.0)
        foretold = Linearised(ahead.level, matmul(root[n:].T, ahead.loadings))
        today = Row(lambda state: space.measure(state, given), quotes, weight, errors.noise_free, foretold)
        model, posterior = method.update(today, ahead.mean, root[:n, :n])
        spread = jnp.pad(root, ((0, 0), (0, normals - n)))  # from the row's normals to the state and the memory
        moves, with_normals = matvec(spread, posterior.mean), matmul(spread, posterior.covariance)
        joint = matmul(with_normals, spread.T)
        mean = space.at_floor(ahead.mean + moves[:n], joint[:n, :n], method)

        # What each error is now: a quoted one takes up its residual, or of an outlier a share.
        trust, taken_up = posterior.shrink**2, posterior.residuals * posterior.shrink * jnp.sqrt(ahead.variance)
        level = ahead.level + matvec(ahead.loadings.T, moves[n:]) + taken_up
        of_errors = jnp.pad(foretold.loadings, ((0, normals - n), (0, 0)))
        on_normals, variance = of_errors - trust * jnp.where(quoted, model.loadings, 0.0), (1 - trust) * ahead.variance
        update = Update(whitening, model, posterior, weight, 0.0 if incoming is None else last_fresh * weight**2)
        variances = volatility.learned(incoming, update)
        passed_on = handed_on(variances, replaced)
        fresh = usual = (1 - rho**2) * next_noise**2 * volatility.of_errors(passed_on)
        if replaced is not None:  # a successor inherits nothing, and its error is as it would have been all along
            rho, fresh = jnp.where(replaced, 0.0, rho), jnp.where(replaced, next_noise**2, fresh)
        if whole:
            # Half of the independent variance joins the memory, which would be singular without it.
            to_memory, loadings, variance = (rho * on_normals).T, jnp.eye(m), (rho**2 * variance + fresh) / 2
            added = np.eye(m) * variance
        else:
            of_prices = jnp.where(quoted, matmul(own, model.loadings - of_errors), 0.0)
            kept = (1 - trust) * ahead.loadings
            loadings = _by_place(place, kept, -trust * of_prices)
            if method.discounts_outliers:  # an outlier's error still loads on the place that is taken
                lost = kept - _by_place(place, kept, jnp.zeros_like(of_prices))
                variance += jnp.sum(lost * matmul(joint[n:, n:], lost), axis=0)
            to_memory, loadings = _by_place(place, spread[n:], jnp.asarray(own)), rho * loadings
            variance, added = rho**2 * variance + fresh, 0.0

        moving = Transition(**shared, **step)
        shocks, outgoing = volatility.step(passed_on, shocks_of(moving, mean), years)
        next_mean, next_covariance = predict(moving, mean, joint[:n, :n], shocks)
        cross = jnp.concatenate([matmul(moving.matrix, joint[:n]), matmul(to_memory, with_normals.T)])
        between = matmul(moving.matrix, cross[n:, :n].T)
        covariance = _blocks(next_covariance, between, sandwich(to_memory, posterior.covariance) + added)
        later = Ahead(next_mean, (covariance + covariance.T) / 2, rho * level, loadings, variance)

        whitened = jnp.concatenate([posterior.residuals, posterior.mean])
        constants = jnp.sum(jnp.where(quoted, math.log(2 * math.pi) + jnp.log(ahead.variance), 0.0))
        loglik = -(posterior.logdet + jnp.sum(whitened**2) + constants) / 2
        forecast = model.predicted, jnp.sum(model.loadings**2, axis=0) + ahead.variance
        moments = jnp.concatenate([mean, moves[n:]]), joint, jnp.pad(ahead.mean, (0, size)), ahead.covariance, cross
        found = loglik, Joint(*moments, variances), forecast, whitened
        return (later, outgoing, None if outgoing is None else usual), found

    variance = noise**2 / (1 + whole)
    remembered, loadings = (np.eye(m) * variance, jnp.eye(m)) if whole else (jnp.eye(size), jnp.zeros((size, m)))
    mean, covariance = space.initial
    first = Ahead(mean, _blocks(covariance, jnp.zeros((n, size)), remembered), jnp.zeros(m), loadings, variance)
    incoming = volatility.start(n, m)
    by_row = errors if observed.spans is None else errors.over(observed.spans[:, None])
    persistence = by_row.persistence * (np.arange(len(values)) >= observed.burn_in)[:, None]
    places = None if memory is None else jnp.pad(memory.places, (observed.burn_in, 0), constant_values=-1)
    rows = jnp.where(seen, values, 0.0), seen, persistence, places, varying, observed.years, turns, space.inputs
    carried = first, incoming, None if incoming is None else jnp.zeros(m)
    logliks, joint, (forecasts, variances), whitened = over_rows(advance, carried, rows, observed.moving, method)
    moments = (part[:, :n, :n] if part.ndim == 3 else part[:, :n] for part in joint[:4])
    return Filtered._make((logliks, *moments, values - forecasts, variances, whitened)), joint
