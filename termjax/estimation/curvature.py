"""The shape of the likelihood at a maximum: which entries are at a bound, which directions the data inform, and the
inverse Hessian among those. Each function takes plain numbers or traced ones.
"""

import numpy as np
from jaxtyping import Array

from termjax.estimation.parameter_space import clearance
from termjax.estimation.search.rounds import Rounds
from termjax.tracing import namespace

MOST_ASYMMETRY = 0.1
_RIDGE = Rounds.ridge
_ASIDE = 2e-3  # standard errors
_LEAST_CURVATURE = 1e-9
_NEAR_BOUND = -4.0  # log of the distance to the bound, in scales
# Or 1e-13 scales. The likelihood may still feel that, as through the variance of a factor at its floor.
_ON_BOUND = -30.0
_LOOSE = 15.0  # a standard error of that logarithm beyond which the distance is nothing to the data


def _whitening(matrix: Array) -> Array:
    """B such that Bᵀ · matrix · B is the identity."""
    xp = namespace(matrix)
    scale = xp.diag(matrix) ** -0.5
    values, vectors = xp.linalg.eigh(matrix * scale * scale[:, None])
    return scale[:, None] * vectors / xp.sqrt(xp.maximum(values, 1e-14))


def towards_bounds(u: Array, bounded: Array) -> tuple[Array, Array]:
    """For each entry, the point where it has gone almost all the way to its bound; and which entries are near one."""
    return u + 3 * namespace(u).sign(u) * np.eye(len(u)), clearance(u, bounded) < _NEAR_BOUND


def at_bound(u: Array, bounded: Array, information: Array, costs: Array = np.nan) -> Array:
    """Which entries are so near a bound that the data cannot tell the difference.

    Where a noise is at its floor the information is swamped by rounding. Then the `costs` of `towards_bounds` tell.
    """
    spread = namespace(information).linalg.norm(_whitening(information + _RIDGE / 100 * np.eye(len(u))), axis=1)
    indifferent = towards_bounds(u, bounded)[1] & ((spread > _LOOSE) | (abs(costs) < 0.5 / _LOOSE**2))
    return indifferent | (clearance(u, bounded) < _ON_BOUND)


def informed_directions(information: Array, inside: Array) -> tuple[Array, Array]:
    """Directions of about one standard error among the entries `inside`, and which of them the data inform.

    There is one for each entry, and those beyond the number inside are zero.
    """
    xp, size = namespace(information, inside), len(inside)
    if xp is np and not inside.all():  # as the masks below would, but without their rounding
        found, informed = informed_directions(information[np.ix_(inside, inside)], inside[inside])
        spare = 0, size - len(found)
        return np.eye(size)[:, inside] @ np.pad(found, ((0, 0), spare)), np.pad(informed, spare)
    basis = _whitening(xp.where(inside & inside[:, None], information, 0.0) + _RIDGE * np.eye(size))
    # The ridge's share of a direction's information is at most one. An entry that is held gets two, and so sorts last.
    from_ridge, rotation = xp.linalg.eigh(_RIDGE * basis.T @ (xp.where(inside, 1.0, 2.0)[:, None] * basis))
    return xp.where(inside[:, None] & (from_ridge < 1.5), basis @ rotation, 0.0), from_ridge < 0.9


def beside(u: Array, directions: Array, attempt: int = 0) -> Array:
    """A point just off a kink at u, on one of the smooth pieces that meet there. Each attempt gives another."""
    shift = directions / abs(directions).max(axis=0).clip(min=1.0)
    return u + _ASIDE * shift @ np.random.default_rng(attempt).normal(size=directions.shape[1])


def asymmetry(hessian: Array) -> Array:
    return namespace(hessian).nan_to_num(abs(hessian - hessian.T).max(initial=0.0), nan=np.inf)


def definite_inverse(matrix: Array) -> Array:
    """NaN unless the matrix is clearly positive definite."""
    xp, identity = namespace(matrix), np.eye(len(matrix))
    finite = xp.isfinite(matrix).all()
    definite = finite & (xp.linalg.eigvalsh(xp.where(finite, matrix, identity)).min(initial=1.0) > _LEAST_CURVATURE)
    return xp.where(definite, xp.linalg.inv(xp.where(definite, matrix, identity)), np.nan)


def inverse_hessian(hessian: Array, scores: Array, converged: Array) -> tuple[Array, Array]:
    """Along `informed_directions`; and in how many directions the `scores` had to stand in for the Hessian.

    At a maximum, the curvature can have the wrong sign where only a kink holds the estimate, or be lost in rounding
    along a flat ridge. The Hessian's asymmetry measures that rounding.
    """
    xp, symmetric = namespace(hessian, scores, converged), (hessian + hessian.T) / 2
    mend = converged & xp.isfinite(symmetric).all()
    values, vectors = xp.linalg.eigh(xp.where(mend, symmetric, np.eye(len(hessian))))
    sound = values > xp.clip(asymmetry(hessian), _LEAST_CURVATURE, MOST_ASYMMETRY)
    curvatures = xp.where(sound, values, xp.sum((vectors.T @ scores) ** 2, axis=1))
    return definite_inverse(xp.where(mend, vectors * curvatures @ vectors.T, symmetric)), xp.sum(~sound)
