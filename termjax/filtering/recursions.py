"""What every filter shares: the transition, the loop over rows, the results, and the smoother."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from termjax.filtering.update import Method
from termjax.filtering.volatility import Variances
from termjax.linalg import matvec, rerun_backwards, sandwich


class Transition(NamedTuple):
    """The next state has mean `offset + matrix · x` and covariance `covariance + x · slope`.

    Each array serves every step, or has one more leading axis, with an entry for each step between rows.

    Attributes:
        offset: of shape (n,), for n factors.
        matrix: of shape (n, n).
        covariance: of shape (n, n).
        slope: of shape (n, n, n), with the factor that moves the covariance first; or None.
    """

    offset: ArrayLike
    matrix: ArrayLike
    covariance: ArrayLike
    slope: ArrayLike | None = None


_RANKS = 1, 2, 2, 3  # of a `Transition`'s arrays, where one serves every step


class Filtered(NamedTuple):
    """What the filter found at each row.

    Attributes:
        logliks: each row's term of the log-likelihood.
        means, covariances: the moments of the state given the rows up to and including this one.
        predicted_means, predicted_covariances: its moments given the rows before.
        innovations, innovation_variances: each observation less its forecast (NaN at a gap), and the variance of that.
        whitened: terms whose squares sum to the row's vᵀ S⁻¹ v; the first m belong to the observations.
    """

    logliks: Float[Array, "rows"]
    means: Float[Array, "rows n"]
    covariances: Float[Array, "rows n n"]
    predicted_means: Float[Array, "rows n"]
    predicted_covariances: Float[Array, "rows n n"]
    innovations: Float[Array, "rows m"]
    innovation_variances: Float[Array, "rows m"]
    whitened: Float[Array, "rows terms"]

    @property
    def loglik(self) -> Float[Array, ""]:
        return jnp.sum(self.logliks)


def after_each_row(transition: Transition) -> tuple[dict[str, Array], dict[str, Array]]:
    """The arrays that serve every step, and those that vary, with a spare last entry so that each row has one."""
    shared, varying = {}, {}
    for name, value, rank in zip(Transition._fields, transition, _RANKS, strict=True):
        if value is None:
            continue
        array = jnp.asarray(value, dtype=float)
        if array.ndim == rank:
            shared[name] = array
        else:
            varying[name] = jnp.pad(array, ((0, 1),) + ((0, 0),) * rank)
    return shared, varying


def shocks_of(step: Transition, mean: Float[Array, "n"]) -> Float[Array, "n n"]:
    """The covariance of the step's shocks, from a state with this mean."""
    return (
        step.covariance if step.slope is None else step.covariance + jnp.sum(mean[:, None, None] * step.slope, axis=0)
    )


def predict(
    step: Transition, mean: Float[Array, "n"], covariance: Float[Array, "n n"], shocks: Float[Array, "n n"]
) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
    spread = sandwich(step.matrix, covariance) + shocks
    return step.offset + matvec(step.matrix, mean), (spread + spread.T) / 2


def over_rows(advance: Callable, first: PyTree, rows: PyTree, moving: Array | None, method: Method) -> PyTree:
    """What `advance` finds at each row. After a row that is not `moving`, the next starts from the same moments.

    That serves the empty rows that pad a panel: the state stays where its prices are known to be finite.
    """

    def step(before: PyTree, row: tuple, method: Method = method) -> tuple[PyTree, PyTree]:
        after, found = advance(before, row[0], method)
        return after if moving is None else jax.tree.map(functools.partial(jnp.where, row[1]), after, before), found

    if method.opening is None:
        return jax.lax.scan(rerun_backwards(step), first, (rows, moving))[1]
    second, head = step(first, jax.tree.map(lambda part: part[0], (rows, moving)), method.opening)
    rest = jax.lax.scan(rerun_backwards(step), second, jax.tree.map(lambda part: part[1:], (rows, moving)))[1]
    return jax.tree.map(lambda one, others: jnp.concatenate([one[None], others]), head, rest)


class Links(NamedTuple):
    """What ties the state's errors on different rows together.

    Attributes:
        gains: the smoother's, from each row's successor back to it.
        filtered, smoothed: the covariance of all that the smoother carries with the factors.
    """

    gains: Float[Array, "rows joint joint"]
    filtered: Float[Array, "rows joint n"]
    smoothed: Float[Array, "rows joint n"]

    def between(self, starts: np.ndarray, ends: np.ndarray, smoothed: bool) -> np.ndarray:
        """The covariance of the factors' errors on each of the `starts` with those on its end, in plain numbers.

        The later error is uncorrelated with every quote so far, so the earlier one counts as the state itself would.
        """
        gains, carried = (
            np.asarray(self.gains),
            np.array(np.asarray(self.smoothed if smoothed else self.filtered)[ends]),
        )
        for back in range(1, int((ends - starts).max()) + 1):
            going = np.flatnonzero(ends - back >= starts)
            carried[going] = gains[ends[going] - back] @ carried[going]
        return carried[:, : carried.shape[2]]


class Joint(NamedTuple):
    """What the smoother needs, by row: of the factors, and after them of anything that the errors remember.

    `cross` is the covariance of the next row's state with the filtered one. `variances` are there if they move.
    """

    means: Float[Array, "rows n"]
    covariances: Float[Array, "rows n n"]
    predicted_means: Float[Array, "rows n"]
    predicted_covariances: Float[Array, "rows n n"]
    cross: Float[Array, "rows n n"]
    variances: Variances | None = None

    def smoothed(self, factors: int) -> tuple[Array, Array]:
        """The factors' means and covariances given every row, by Rauch, Tung and Striebel's recursion."""
        return self.smoothed_with_links(factors)[:2]

    def smoothed_with_links(self, factors: int) -> tuple[Array, Array, Links]:
        ahead = self.predicted_means[1:], self.predicted_covariances[1:]
        # Solved as correlations, so that factors in very different units lose no precision.
        scale = jnp.sqrt(jnp.diagonal(ahead[1], axis1=1, axis2=2))[:, :, None]
        # One row at a time, since jaxlib's batched LAPACK calls can wait for ever on each other when threads make them.
        systems = ahead[1] / scale / scale.mT, self.cross[: len(scale)] / scale
        gains = (jax.lax.map(lambda system: jnp.linalg.solve(*system), systems) / scale).mT

        def retreat(later: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
            mean, covariance, next_mean, next_covariance, gain = row
            moments = mean + matvec(gain, later[0] - next_mean), covariance + sandwich(gain, later[1] - next_covariance)
            return moments, moments

        last = self.means[-1], self.covariances[-1]
        _, earlier = jax.lax.scan(retreat, last, (self.means[:-1], self.covariances[:-1], *ahead, gains), reverse=True)
        means, covariances = (jnp.concatenate([part, end[None]]) for part, end in zip(earlier, last, strict=True))
        links = Links(
            jnp.pad(gains, ((0, 1), (0, 0), (0, 0))), self.covariances[..., :factors], covariances[..., :factors]
        )
        return means[:, :factors], covariances[:, :factors, :factors], links
