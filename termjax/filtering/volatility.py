"""Variances that move: of the state's shocks, and of what is new in each measurement error.

Both are multiples of the model's own. A step's shock is L u, where L Lᵀ is the model's covariance, and u has the
covariance H in place of the identity. Each error's innovation has its variance times g. H and g follow one recursion,

    multiple = weight · recent + (1 − weight) · (anchor + (1 − anchor) · lasting),

where `recent` and `lasting` are moving averages of u uᵀ, or of the error's square. With an anchor of one that is
GARCH(1, 1), and for H the scalar form of Engle and Kroner (1995). Below one the long-run level moves too, as in Engle
and Lee (1999). No shock is seen, so the filter averages its second moment given the rows so far, as Harvey, Ruiz and
Sentana (1992) do.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.filtering.update import Linearised, Posterior
from termjax.linalg import matmul, matvec, sandwich, singular_root

LASTING_HALF_LIFE = 2.0  # years


class Averages(NamedTuple):
    """The two moving averages, each less its long-run mean of one."""

    recent: Array
    lasting: Array


class Variances(NamedTuple):
    """All that the rows so far say of later variances."""

    shocks: Averages  # [n, n]
    errors: Averages  # [m]


def handed_on(variances: Variances | None, replaced: Array | None) -> Variances | None:
    """Each series that is `replaced` leaves its successor to start afresh."""
    if variances is None or replaced is None:
        return variances
    return variances._replace(errors=Averages._make(jnp.where(replaced, 0.0, part) for part in variances.errors))


class Recursion(NamedTuple):
    """It is linear, so it carries expectations as it does values. The `half_life`, of `recent`, is in years."""

    weight: Array
    half_life: Array
    anchor: Array

    def excess(self, averages: Averages) -> Array:
        """The multiple, less one."""
        return self.weight * averages.recent + (1 - self.weight) * (1 - self.anchor) * averages.lasting

    def after(self, averages: Averages, excess: Array, years: Array) -> Averages:
        """Once a step of so many years has had a second moment that is this far above one."""
        kept = 0.5 ** (years / self.half_life), 0.5 ** (years / LASTING_HALF_LIFE)
        return Averages._make(excess + share * (old - excess) for old, share in zip(averages, kept, strict=True))


#: A recursion that leaves the multiple at one.
STEADY = Recursion._make(np.array([0.0, 0.25, 1.0]))


class Incoming(NamedTuple):
    """What a filter carries to a row: the `variances` that made the step to it, and that step's `years`.

    Attributes:
        with_state: the covariance of the state with the step's u.
    """

    variances: Variances
    years: Float[Array, ""]
    with_state: Float[Array, "n n"]


class Update(NamedTuple):
    """A row's update, as `Volatility.learned` needs it.

    Attributes:
        whitening: the inverse of the prior's root, which takes the state and any memory to the row's normals.
        weight: as in `Row`.
        fresh: the variance of what is new in each error, times the square of its weight.
    """

    whitening: Float[Array, "joint joint"]
    model: Linearised
    posterior: Posterior
    weight: Float[Array, "m"]
    fresh: Float[Array, "m"] | float


class Volatility(eqx.Module):
    """How the variances move from row to row. What it carries is None if they do not."""

    @abc.abstractmethod
    def start(self, factors: int, series: int) -> Incoming | None: ...

    @abc.abstractmethod
    def of_errors(self, variances: Variances | None) -> Array | float:
        """The multiple g of each error."""

    @abc.abstractmethod
    def learned(self, incoming: Incoming | None, update: Update) -> Variances | None: ...

    @abc.abstractmethod
    def step(self, variances: Variances | None, shocks: Array, years: Array) -> tuple[Array, Incoming | None]:
        """The covariance of the next step's shocks, from the model's own; and what to carry to the next row."""


class Constant(Volatility):
    def start(self, factors: int, series: int) -> None:
        return None

    def of_errors(self, variances: Variances | None) -> float:
        return 1.0

    def learned(self, incoming: Incoming | None, update: Update) -> None:
        return None

    def step(self, variances: Variances | None, shocks: Array, years: Array) -> tuple[Array, None]:
        return shocks, None


class Garch(Volatility):
    shocks: Recursion
    errors: Recursion

    def start(self, factors: int, series: int) -> Incoming:
        square, line = jnp.zeros((factors, factors)), jnp.zeros(series)
        return Incoming(Variances(Averages(square, square), Averages(line, line)), jnp.zeros(()), square)

    def of_errors(self, variances: Variances | None) -> Array:
        assert variances is not None
        return 1 + self.errors.excess(variances.errors)

    def learned(self, incoming: Incoming | None, update: Update) -> Variances:
        assert incoming is not None
        (before, years, with_state), posterior, size = incoming, update.posterior, len(update.whitening)
        # u is known to the row only through its normals, whose second moment has moved from the identity.
        on_normals = matmul(update.whitening[:, : len(with_state)], with_state).T
        mean, covariance = matvec(on_normals, posterior.mean[:size]), posterior.covariance[:size, :size]
        of_shocks = mean[:, None] * mean + sandwich(on_normals, covariance - np.eye(size))
        of_shocks = self.shocks.excess(before.shocks) + (of_shocks + of_shocks.T) / 2

        # The disturbance smoother's two terms, S⁻¹v and the diagonal of S⁻¹, each over the weight.
        weight = update.weight * posterior.shrink
        loadings = jnp.where(weight > 0, update.model.loadings, 0.0) * weight
        precision = 1 - jnp.sum(loadings * matmul(posterior.covariance, loadings), axis=0)
        fresh = update.fresh * posterior.shrink**2
        of_errors = self.of_errors(before) * (1 + fresh * (posterior.residuals**2 - precision)) - 1
        return Variances(
            self.shocks.after(before.shocks, of_shocks, years), self.errors.after(before.errors, of_errors, years)
        )

    def step(self, variances: Variances | None, shocks: Array, years: Array) -> tuple[Array, Incoming]:
        assert variances is not None
        root = singular_root(shocks)
        with_state = root + matmul(root, self.shocks.excess(variances.shocks))
        return matmul(with_state, root.T), Incoming(variances, years, with_state)
