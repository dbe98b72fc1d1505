"""The likelihood without the filter, against one dense normal density, and its gradient against the filter's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from hypothesis import given, strategies as st

from termjax.filtering.elimination import eliminated_loglik, frontier_of
from termjax.filtering.kalman import Independent
from termjax.filtering.persistent import Autocorrelated
from termjax.filtering.recursions import Transition
from termjax.filtering.state_space import Observed, StateSpace
from termjax.filtering.update import Extended

pytestmark = pytest.mark.usefixtures("unoptimised")
ROWS, N, M = 14, 2, 4


def parts_of(seed):
    random = np.random.default_rng(seed)
    roots = np.eye(N) + 0.3 * random.normal(size=(ROWS, N, N))
    parts = {
        "first": random.normal(size=N),
        "roots": roots,
        "offset": random.normal(size=(ROWS - 1, N)),
        "matrix": 0.5 * random.normal(size=(ROWS - 1, N, N)),
        "levels": random.normal(size=(ROWS, M)),
        "loadings": random.normal(size=(ROWS, M, N)),
        "noise": random.uniform(0.2, 1, M),
        "persistence": random.uniform(-0.9, 0.9, M),
    }
    return parts, np.where(random.random((ROWS, M)) < 0.4, np.nan, random.normal(size=(ROWS, M)))


def space_of(parts, persists):
    covariances = parts["roots"] @ parts["roots"].mT
    errors = Autocorrelated(parts["noise"], parts["persistence"]) if persists else Independent(parts["noise"])
    step = Transition(parts["offset"], parts["matrix"], covariances[1:])
    inputs = jnp.asarray(parts["levels"]), jnp.asarray(parts["loadings"])
    return StateSpace((parts["first"], covariances[0]), step, lambda x, row: row[0] + row[1] @ x, errors, inputs)


def dense(parts, values, persists):
    means, effects = [parts["first"]], [np.pad(parts["roots"][0], ((0, 0), (0, N * (ROWS - 1))))]
    for row in range(1, ROWS):
        means.append(parts["offset"][row - 1] + parts["matrix"][row - 1] @ means[-1])
        own = np.pad(parts["roots"][row], ((0, 0), (N * row, N * (ROWS - 1 - row))))
        effects.append(parts["matrix"][row - 1] @ effects[-1] + own)
    mean = (parts["levels"] + np.einsum("tmn,tn->tm", parts["loadings"], means)).ravel()
    effect = (parts["loadings"] @ np.array(effects)).reshape(ROWS * M, -1)
    rows, series = np.indices(values.shape).reshape(2, -1)
    fading = (persists * parts["persistence"][series]) ** np.abs(rows[:, None] - rows)
    covariance = effect @ effect.T + (series[:, None] == series) * parts["noise"][series] ** 2 * fading
    seen = np.isfinite(values.ravel())
    return scipy.stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(values.ravel()[seen])


@jax.jit(static_argnums=(3, 4))
def eliminated(parts, values, frontier, persists, burn_in=0):
    return eliminated_loglik(space_of(parts, persists), Observed(values, burn_in=burn_in), frontier)


@given(st.integers(0, 10_000), st.booleans())
def test_it_is_the_dense_density_whatever_the_gaps(seed, persists):
    parts, values = parts_of(seed)
    found = eliminated(parts, values, frontier_of(np.isfinite(values) & persists), persists)
    assert float(found) == pytest.approx(dense(parts, values, persists), abs=1e-8)


def test_after_a_burn_in_it_and_its_gradient_are_the_filters():
    parts, values = parts_of(1)

    def filtered(parts):
        return space_of(parts, True).filter(Observed(jnp.asarray(values), burn_in=3), Extended())[0].loglik

    found = jax.value_and_grad(eliminated)(parts, values, frontier_of(np.isfinite(values)), True, 3)
    expected = jax.jit(jax.value_and_grad(filtered))(parts)
    jax.tree.map(lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-8), found, expected)
