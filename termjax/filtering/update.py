"""The measurement update.

Every method first restates the measurement as a linear model in a few independent standard normals z:

    x = mean + root · z[:n],    y = predicted + zᵀ · loadings + noise.

The noise is diagonal, so conditioning z on y inverts a matrix of z's size, and the cost is linear in the number of
quotes. A missing quote is one of zero weight.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.fusion import derivative_apart, value_apart
from termjax.linalg import inverse_and_logdet, matmul, matvec

_OUTLIER = 4.0  # standard deviations
_REWEIGHINGS = 4

Measure = Callable[[Array], Array]


class Linearised(NamedTuple):
    predicted: Float[Array, "m"]
    loadings: Float[Array, "z m"]


class Row(NamedTuple):
    """What an update takes in.

    Attributes:
        weight: one over the noise, and zero for a gap.
        noise_free: the places of the quotes that have next to no noise.
        errors: what the past foretells of them. They load on the state's n normals, and on further ones.
    """

    measure: Measure
    quotes: Float[Array, "m"]
    weight: Float[Array, "m"]
    noise_free: tuple[int, ...]
    errors: Linearised | None = None

    def with_errors(self, model: Linearised, n: int) -> Linearised:
        """The errors' further normals come before the rest of the model's."""
        if self.errors is None:
            return model
        parts = model.loadings[:n] + self.errors.loadings[:n], self.errors.loadings[n:], model.loadings[n:]
        return Linearised(model.predicted + self.errors.predicted, jnp.concatenate(parts))


class Posterior(NamedTuple):
    """The moments of z given y, and the two parts of −2 log p(y) that do not come from the noise alone."""

    mean: Float[Array, "z"]
    covariance: Float[Array, "z z"]
    residuals: Float[Array, "m"]  # over the noise; their squares and the mean's sum to vᵀ S⁻¹ v
    logdet: Float[Array, ""]  # log |S| − log |R|
    shrink: Float[Array, "m"]  # the factor on each weight: one, less for an outlier, and zero for a gap


def _unscented_weights(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sigma points in units of the root, and the maps from their images to the mean and to 2n loadings.

    With centre weight 1/(n+1), the images' covariance is DᵀD + Eᵀ(I − 11ᵀ/(n+1))E/(n+1), where D holds the slopes
    between opposite points and E the heights of their midpoints over the centre. The bracket has the square root
    I − α11ᵀ, which turns E into n further loadings.
    """
    spread, identity = math.sqrt(n + 1), np.eye(n)
    points = np.concatenate([np.zeros((1, n)), spread * identity, -spread * identity])
    mean = np.concatenate([[1.0], np.full(2 * n, 0.5)]) / (n + 1)
    slopes = np.concatenate([np.zeros((n, 1)), identity, -identity], axis=1) / (2 * spread)
    heights = np.concatenate([-np.ones((n, 1)), identity / 2, identity / 2], axis=1)
    alpha = (1 - 1 / spread) / n
    return points, mean, np.concatenate([slopes, (identity - alpha) @ heights / spread])


def unscented(measure: Measure, mean: Float[Array, "n"], root: Float[Array, "n n"]) -> Linearised:
    points, to_mean, to_loadings = _unscented_weights(len(mean))
    images = jax.vmap(measure)(mean + matmul(points, root.T))
    weights, products = np.concatenate([to_mean[None], to_loadings]), len(points) * images.size
    both = derivative_apart(matmul(weights, value_apart(images, products)), products)
    return Linearised(both[0], both[1:])


def extended(measure: Measure, mean: Float[Array, "n"], root: Float[Array, "n n"]) -> Linearised:
    predicted, slope = jax.linearize(measure, mean)
    return Linearised(predicted, jax.vmap(slope)(root.T))


def condition(model: Linearised, row: Row) -> Posterior:
    """Condition z on the row's quotes.

    In the matrix that is inverted, the weights of those that are free of noise would swamp the others, and cost the
    gradient most of its digits. So they are taken in afterwards, one at a time.
    """
    observed, weight = row.quotes, row.weight
    # `where`, since a quote that is missing may have no finite price either.
    products = len(model.loadings) * model.loadings.size
    loadings = value_apart(jnp.where(weight > 0, model.loadings, 0.0) * weight, products)
    surprise = jnp.where(weight > 0, observed - model.predicted, 0.0) * weight
    noisy = loadings * ~np.isin(np.arange(len(weight)), row.noise_free) if row.noise_free else loadings
    gram = matmul(noisy, value_apart(noisy.T, products))
    covariance, logdet = inverse_and_logdet(np.eye(len(loadings)) + gram)
    mean = matvec(covariance, matvec(noisy, surprise))
    for place in row.noise_free:
        gain = matvec(covariance, line := loadings[:, place])
        variance = 1 + jnp.sum(line * gain)
        mean += gain * (surprise[place] - jnp.sum(line * mean)) / variance
        covariance, logdet = covariance - gain[:, None] * gain / variance, logdet + jnp.log(variance)
    return Posterior(mean, covariance, surprise - matvec(loadings.T, mean), logdet, jnp.where(weight > 0, 1.0, 0.0))


class Method(abc.ABC):
    """A filter: a way to restate a row's measurement as a linear model in z, and to condition on it.

    Attributes:
        opening: another for the first row alone, whose prior is wide.
    """

    opening: "Method | None" = None
    discounts_outliers = False

    def normals(self, factors: int) -> int:
        return factors

    @abc.abstractmethod
    def linearise(self, row: Row, mean: Float[Array, "n"], root: Float[Array, "n n"]) -> Linearised: ...

    def condition(self, model: Linearised, row: Row) -> Posterior:
        return condition(model, row)

    def toward_floor(self, mean: Float[Array, "n"], covariance: Float[Array, "n n"], floored: tuple[int, ...]) -> Array:
        """A filtered mean, before any floored factor that is still below zero is raised to it."""
        return mean

    def update(self, row: Row, mean: Float[Array, "n"], root: Float[Array, "n n"]) -> tuple[Linearised, Posterior]:
        model = row.with_errors(self.linearise(row, mean, root), len(mean))
        return model, self.condition(model, row)


class Extended(Method):
    def linearise(self, row: Row, mean: Float[Array, "n"], root: Float[Array, "n n"]) -> Linearised:
        return extended(row.measure, mean, root)


class Unscented(Method):
    def __init__(self, opening: Method | None = None) -> None:
        self.opening = opening

    def normals(self, factors: int) -> int:
        return 2 * factors

    def linearise(self, row: Row, mean: Float[Array, "n"], root: Float[Array, "n n"]) -> Linearised:
        return unscented(row.measure, mean, root)


class Projected(Unscented):
    """A factor that comes out below its floor is taken to be on it, and the others move by their regression on it.

    Raising it alone would raise every fitted quote, by as much as the other factors had made up for.
    """

    def toward_floor(self, mean: Float[Array, "n"], covariance: Float[Array, "n n"], floored: tuple[int, ...]) -> Array:
        for factor in floored:
            mean -= jnp.minimum(mean[factor], 0.0) * covariance[factor] / covariance[factor, factor]
        return mean


class Iterated(Method):
    """Linearise at the posterior mean, again and again. Every pass conditions the same prior."""

    passes = 4

    def first_limit(self, mean: Array, root: Array) -> Array:
        """On the last factor, for `restrained`."""
        return -root[-1, -1]

    def restrained(self, level: Array, limit: Array) -> tuple[Array | None, Array]:
        """How far to lower the last factor from this level before linearising, if at all; and the next limit."""
        return None, limit

    def linearise(self, row: Row, mean: Float[Array, "n"], root: Float[Array, "n n"]) -> Linearised:
        def again(carry: tuple[Array, Array, Linearised], _: None) -> tuple[tuple[Array, Array, Linearised], None]:
            z, limit, _last = carry
            fall, limit = self.restrained(mean[-1] + jnp.sum(root[-1] * z), limit)
            if fall is not None:  # the root is lower triangular, so the last normal moves the last factor alone
                z -= np.eye(len(z))[-1] * fall / root[-1, -1]
            there = extended(row.measure, mean + matvec(root, z), root)
            model = Linearised(there.predicted - matvec(there.loadings.T, z), there.loadings)
            return (condition(row.with_errors(model, len(z)), row).mean[: len(z)], limit, model), None

        empty = Linearised(jnp.zeros_like(row.quotes), jnp.zeros((len(mean), len(row.quotes))))
        first = jnp.zeros_like(mean), self.first_limit(mean, root), empty
        return jax.lax.scan(again, first, length=self.passes)[0][2]


class Barrier(Iterated):
    """For quotes that are flat or infinite once the last factor reaches zero, where no slope leads back.

    The first point lies a standard deviation inside, and each later one goes at most two thirds of the way there.
    """

    passes = 6

    def restrained(self, level: Array, limit: Array) -> tuple[Array, Array]:
        return jnp.maximum(level - limit, 0.0), jnp.minimum(level, limit) / 3


class Logarithmic(Iterated):
    """For quotes that grow exponentially in the last factor, which a straight line would overshoot by far.

    Where one asks for a rise of d, the next point rises by log(1 + d).
    """

    passes = 6

    def first_limit(self, mean: Array, root: Array) -> Array:
        return mean[-1]

    def restrained(self, level: Array, limit: Array) -> tuple[Array, Array]:
        rise = jnp.maximum(level - limit, 0.0)
        damped = level - rise + jnp.log1p(rise)
        return level - damped, damped


class Opening(Iterated):
    """In the shapes of the unscented update."""

    def linearise(self, row: Row, mean: Float[Array, "n"], root: Float[Array, "n n"]) -> Linearised:
        model = super().linearise(row, mean, root)
        return model._replace(loadings=jnp.pad(model.loadings, ((0, len(mean)), (0, 0))))


class Robust(Unscented):
    """Each quote's noise is raised until it is no more than a few standard deviations from what the prior and the
    other quotes imply. An outlier's pull then falls, and its cost grows only as its logarithm.
    """

    discounts_outliers = True

    def condition(self, model: Linearised, row: Row) -> Posterior:
        seen = row.weight > 0
        loadings = jnp.where(seen, model.loadings, 0.0) * row.weight
        surprise = jnp.where(seen, row.quotes - model.predicted, 0.0) * row.weight

        def shrinkage(miss: Array, variance: Array) -> Array:
            """The factor on the weight, from a miss and its variance in units of the noise."""
            return (1 + variance * ((1 + (miss**2 / variance / _OUTLIER**2) ** 4) ** 0.25 - 1)) ** -0.5

        def reweigh(shrink: Array, _: None) -> tuple[Array, None]:
            posterior = condition(model, row._replace(weight=row.weight * shrink))
            spread = jnp.sum(loadings * matmul(posterior.covariance, loadings), axis=0)
            without = 1 - spread * shrink**2  # one less the leverage, which takes a quote's own pull out of its fit
            return shrinkage(posterior.residuals / shrink / without, 1 + spread / without), None

        # The first pass judges by the prior alone, since a wild quote would make all the others look wrong.
        shrink, _ = jax.lax.scan(reweigh, shrinkage(surprise, 1 + jnp.sum(loadings**2, axis=0)), length=_REWEIGHINGS)
        posterior = condition(model, row._replace(weight=row.weight * shrink))
        logdet = posterior.logdet - 2 * jnp.sum(jnp.log(shrink))
        return posterior._replace(logdet=logdet, shrink=posterior.shrink * shrink)


METHODS: dict[str, Method] = {
    "unscented": Unscented(),
    "extended": Extended(),
    "iterated": Iterated(),
    "robust": Robust(),
    "projected": Projected(),
    "barrier": Barrier(),
    "logarithmic": Logarithmic(),
}
