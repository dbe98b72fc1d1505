"""Coordinates for a physical drift kappa (theta − x), in which its posterior has no wall and no funnel.

Near a unit root the posterior reaches the edge of the matrices whose factors all revert, and a trajectory that crosses
it diverges. So any matrix stands for one inside: its diagonal is lifted until the slowest speed s has become
softplus(s). And the slower a factor, the less is known of its mean. So the sampler moves in about kappa (theta − x̄),
the drift at the sample's average state, which is known equally well at every speed.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.estimation.parameter_space import Space
from termjax.linalg import solve
from termjax.modelling.entries import under

_SOFT = 1.0  # the speed below which the lift tells, times the sample's years
_LEAST, _SLOWEST_START = 0.4, 0.1  # of that speed: what is added where a mean is divided by a speed; and for a start


def _slowest(speeds: Float[Array, "n n"]) -> Float[Array, ""]:
    return jnp.min(jnp.linalg.eigvals(speeds).real)


class Reversion(eqx.Module):
    """Changes the entries at `speeds`, a matrix or its diagonal, if it is `lifted`; and those at `means`, if any.

    At the `reference` speeds the means stay as they are.
    """

    soft: Float[Array, ""]
    centre: Float[Array, "n"]
    reference: Float[Array, "n n"]
    speeds: tuple[int, ...] = eqx.field(static=True)
    means: tuple[int, ...] = eqx.field(static=True)
    lifted: bool = eqx.field(static=True)

    def _matrix(self, entries: Array) -> Float[Array, "n n"]:
        n, own = len(self.centre), entries[np.array(self.speeds)]
        return own.reshape(n, n) if len(own) == n * n else jnp.diag(own)

    def _with_lift(self, entries: Array, lift: Array) -> Array:
        return entries + lift * np.isin(np.arange(len(entries)), self.speeds[:: len(self.centre) + 1])

    def _with_means(self, entries: Array, old: Array, new: Array) -> Array:
        """At which the `new` speeds give the drift that the `old` ones did."""
        places, least = np.array(self.means), _LEAST * self.soft * np.eye(len(self.centre))
        drift = (old + least) @ (entries[places] - self.centre)
        return entries.at[places].set(self.centre + solve(new + least, drift[:, None])[:, 0])

    def __call__(self, entries: Float[Array, "entries"]) -> tuple[Float[Array, "entries"], Float[Array, ""]]:
        """The model's entries, and the log of the Jacobian up to a constant."""
        log_jacobian = jnp.zeros(())
        if self.lifted:  # which moves every eigenvalue alike, so that only the slowest's own slope counts
            slowest = _slowest(self._matrix(entries)) / self.soft
            entries = self._with_lift(entries, self.soft * jax.nn.softplus(-slowest))
            log_jacobian += jax.nn.log_sigmoid(slowest)
        if self.means:
            speeds = self._matrix(entries)
            entries = self._with_means(entries, self.reference, speeds)
            log_jacobian -= jnp.linalg.slogdet(speeds + _LEAST * self.soft * np.eye(len(speeds)))[1]
        return entries, log_jacobian

    def undone(self, entries: Float[Array, "entries"]) -> Float[Array, "entries"]:
        """The inverse, for a start. Speeds that do not revert stand for some that just do."""
        slowest = _slowest(self._matrix(entries)) / self.soft
        inside = jnp.maximum(slowest, _SLOWEST_START)
        if self.lifted:
            entries = self._with_lift(entries, self.soft * (inside - slowest))
        if self.means:
            entries = self._with_means(entries, self._matrix(entries), self.reference)
        return self._with_lift(entries, self.soft * jnp.log1p(-jnp.exp(-inside))) if self.lifted else entries


@jit(optimise=False)
def _described(space: Space, entries: Float[Array, "entries"]) -> tuple[Array, Array, Array]:
    """The physical speeds; each entry's count of bounds; and whether any range moves with each entry."""

    def limits(values: Array) -> Array:
        own = space.limits(values)
        return jnp.stack([own.lower, own.upper, own.scale, own.centre])

    bounds = jnp.isfinite(limits(entries)[:2]).sum(axis=0)
    return space.model_at(entries).physical().speed, bounds, (jax.jacfwd(limits)(entries) != 0).any(axis=(0, 1))


def reversion_of(
    space: Space, names: list[str], entries: np.ndarray, states: np.ndarray, years: float
) -> Reversion | None:
    """For any model whose `kappa` is its first factors' physical speeds, as far as `kappa` and `theta` are open."""
    speeds, means = (tuple(map(names.index, under(path, names))) for path in ("kappa", "theta"))
    physical, bounds, moves_a_range = map(np.asarray, _described(space, entries))
    n, own = len(means), entries[list(speeds)]
    if not n or len(speeds) not in (n, n * n):
        return None
    matrix = own.reshape(n, n) if len(own) == n * n else np.diag(own)
    if not np.array_equal(matrix, physical[:n, :n]):
        return None
    leaders = [leader for _, leader in space.ties]
    is_open = np.isin(np.arange(len(names)), np.setdiff1d(space.free, leaders)) & (bounds == 0) & ~moves_a_range
    lifted = len(speeds) == n * n and bool(is_open[list(speeds[:: n + 1])].all())
    reverts = lifted or (len(speeds) == n and bounds[list(speeds)].all() and (own >= 0).all())
    means = means if reverts and is_open[list(means)].all() else ()
    reference = matrix + max(0.0, -np.linalg.eigvals(matrix).real.min()) * np.eye(n)
    parts = np.array(_SOFT / years), states[:, :n].mean(axis=0), reference, speeds, means, lifted
    return Reversion(*parts) if lifted or means else None
