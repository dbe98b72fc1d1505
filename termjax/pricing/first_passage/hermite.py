"""Expectations of Hermite polynomials of a normal vector, over a half-space."""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

Powers = tuple[int, ...]


def basis(variables: int, degree: int) -> list[Powers]:
    """The degree in each variable of every product of Hermite polynomials up to this total degree, lowest first."""
    every = itertools.product(range(degree + 1), repeat=variables)
    return sorted((powers for powers in every if sum(powers) <= degree), key=sum)


def _lowered(powers: Powers, i: int) -> Powers:
    return (*powers[:i], powers[i] - 1, *powers[i + 1 :])


def half_space_moments(
    mean: Float[Array, "n batch"], covariance: Float[Array, "n n batch"], wanted: Sequence[Powers]
) -> Float[Array, "wanted batch"]:
    """E[He(u) 1{l > 0}] for a normal vector (u, l), and each product He of the probabilists' polynomials.

    With any product, `wanted` must hold all that are of lower degree in some variable and higher in none.

    Stein's lemma, E[(uᵢ − E uᵢ) f] = Σⱼ Cov(uᵢ, uⱼ) E[∂ⱼ f], gives each degree from the two below it. The indicator's
    derivative adds a term on the plane l = 0, which follows the same recurrence under the conditional distribution.
    """
    n, cross, variance = len(mean), covariance[-1], covariance[-1, -1]
    distance = mean[-1] / jnp.sqrt(variance)
    # The second axis, here and in the tables, is the half-space and then the plane.
    plane = np.array([[0.0], [1.0]])
    means = mean[:, None] - plane * (cross * mean[-1] / variance)[:, None]
    excess = (covariance - np.eye(n)[..., None])[:, :, None] - plane * (cross[:, None] * cross / variance)[:, :, None]
    density = jnp.exp(-(distance**2) / 2) / jnp.sqrt(2 * math.pi * variance)
    tables = [jnp.stack([erfc(-distance / math.sqrt(2)) / 2, density])[None]]

    by_degree = [list(group) for _, group in itertools.groupby(sorted(wanted, key=sum), key=sum)]
    for degree, products in enumerate(by_degree[1:], 1):
        raised = np.argmax(products, axis=1)
        below = [_lowered(powers, i) for powers, i in zip(products, raised.tolist(), strict=True)]
        lower = tables[-1][np.array([by_degree[degree - 1].index(powers) for powers in below])]
        table = means[raised] * lower + (1 - plane) * cross[raised, None] * lower[:, 1:]
        if degree > 1:
            # A variable of degree k is listed k times, which is the factor that its derivative brings down.
            others = np.array([np.repeat(np.arange(n - 1), powers) for powers in below])
            pairs = zip(below, others.tolist(), strict=True)
            places = np.array(
                [[by_degree[degree - 2].index(_lowered(powers, j)) for j in row] for powers, row in pairs]
            )
            table += jnp.sum(excess[raised[:, None], others] * tables[-2][places], axis=1)
        tables.append(table)
    order = list(itertools.chain(*by_degree))
    return jnp.concatenate([table[:, 0] for table in tables])[np.array([order.index(powers) for powers in wanted])]
