"""A floor under the short rate of any Gaussian model."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.modelling import Model, Sample
from termjax.modelling.model import has_bound
from termjax.modelling.parameters import Guess
from termjax.pricing.curves import floored
from termjax.pricing.curves.base import Curves
from termjax.pytrees import Numbers

_IN_REACH = 0.01  # rates that stay above this give no hint of where a bound lies


class Floored(Model):
    """A Gaussian model whose short rate, where it has a parameter `lower_bound`, is the greater of that and its own.

    `short_rate` is then the shadow rate.
    """

    if TYPE_CHECKING:
        lower_bound: Numbers

    def _curves(self, affine: Curves) -> Curves:
        return floored.Floored.around(affine, lower_bound=self.lower_bound) if has_bound(self) else affine

    def expected_short_rate(self, mean: Float[Array, "n"], covariance: Float[Array, "n n"]) -> Float[Array, ""]:
        if not has_bound(self):
            return super().expected_short_rate(mean, covariance)
        rate = self.short_rate()
        variance, shortfall = rate.linear @ covariance @ rate.linear, self.lower_bound - rate(mean)
        uncertain = floored.positive_part(shortfall, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)))
        return rate(mean) + jnp.where(variance > 0, uncertain, jnp.maximum(shortfall, 0.0))


def with_bound_starts(starts: list[Guess], sample: Sample) -> list[Guess]:
    """A free bound also starts among the lowest quotes. From above, it is thrown down to where it has no effect."""
    daily = np.fmin.reduce(sample.rates().values, axis=1, initial=np.inf)
    lowest = np.quantile(daily[np.isfinite(daily)], 0.02) if np.isfinite(daily).any() else np.inf
    return starts + [start | {"lower_bound": lowest} for start in starts if lowest < _IN_REACH]
