"""The traced driver takes the same steps as the policy on the host, on an objective that needs each remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from termjax.estimation.search.policy import POLICY
from termjax.estimation.search.remedies import NormalForm
from termjax.estimation.search.rounds import Start
from termjax.estimation.search.whole import search_whole
from tests.estimation.plain import evaluator, objective, searched, terrain

pytestmark = pytest.mark.usefixtures("unoptimised")

SLOW = evaluator(
    lambda u: jnp.where(u[0] > 5, u - 8, jnp.stack([3e3 * (u[1] - u[0] ** 2), 1 - u[0]])),
    lambda u: jnp.where(u[0] > 5, -1e3, 0.0),
)
WALLED = evaluator(lambda u: 10 * (u - 1), lambda u: jnp.where(u[1] < u[0] ** 2 / 9 - 1, jnp.nan, 0.0))
# Flat to rounding at the bound and far along it. A little way off, it is better.
STRANDED = evaluator(lambda u: 10 * jnp.stack([jnp.where(u[0] < -9, 0.0, jnp.exp(u[0])) - 0.5, u[1]]))
# Minima near every whole number. The deepest are at 3 and -3.
RIPPLED = evaluator(lambda u: jnp.stack([20 * jnp.sin(np.pi * u[0]), jnp.abs(u[0]) - 3, 10 * u[1]]))

CASES = {
    "laggards": (SLOW, [[-1.2, 1.44], [7.0, 7.0]], (0, 0), [8.0, 8.0]),
    "wider noises": (WALLED, [[3.0, -3.0]], (0, 0), [1.0, 1.0]),
    "drawing in": (RIPPLED, [[12.0, 0.0]], (0, 0), [3.0, 0.0]),
    "lifts": (STRANDED, [[-9.5, 1.0]], (1, 0), [np.log(0.5), 0.0]),
    "reordering and the normal form": (RIPPLED, [[-1.0, 1.0]], (0, 0), [3.0, 0.0]),
}


def reordered(u):
    return jnp.stack([u + jnp.array([step, 0.0]) for step in (-1.0, 1.0)])


def normalised(u):
    return jnp.where(u[0] < 0, u * jnp.array([-1.0, 1.0]), jnp.nan)[None]


def none(u):
    return jnp.zeros((0, 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_same_steps(name):
    at, starts, bounded, answer = CASES[name]
    hooks = (reordered, normalised) if "reordering" in name else (none, none)

    def equivalents(hook, entries):
        return hooks[isinstance(hook.__self__, NormalForm)](entries)

    expected = searched(at, *starts, bounded=bounded, equivalents=equivalents).best

    def whole(start):
        ground = terrain(bounded, equivalents)
        return search_whole(POLICY, ground, lambda _: objective(at), lambda u: (at(u).value, u), start).best

    found = jax.jit(whole)(Start(np.array(starts), np.array(bounded), np.array(POLICY.budget_for(None, 2))))
    assert found.standing.status == expected.standing.status
    assert found.standing.evaluations == expected.standing.evaluations
    np.testing.assert_allclose([found.x, expected.x], [answer] * 2, atol=1e-4)
