import functools

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from termjax import linalg
from termjax.linalg import cholesky, inverse_and_logdet


def definite(n):
    root = np.random.default_rng(n).normal(size=(n, 2 * n))
    return root @ root.T / n


@pytest.mark.parametrize("n", [1, 5, 30])
def test_factorisations_agree_with_numpy(n):
    matrix = definite(n)
    (root, inverse_root), (inverse, logdet) = jax.jit(lambda m: (cholesky(m), inverse_and_logdet(m)))(matrix)
    np.testing.assert_allclose(root, np.linalg.cholesky(matrix), atol=1e-12)
    np.testing.assert_allclose(inverse_root @ root, np.eye(n), atol=1e-12)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-11)
    assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_derivatives_in_both_modes():
    both = jax.jit(lambda m: (cholesky(m @ m.T), inverse_and_logdet(m @ m.T)))
    check_grads(both, (definite(3),), order=1, modes=("fwd", "rev"))


def test_an_indefinite_matrix_is_not_repaired():
    matrix = np.array([[1.0, 2.0], [2.0, 1.0]])
    assert np.isnan(cholesky(matrix)[0]).any() and np.isnan(inverse_and_logdet(matrix)[1])


@pytest.mark.parametrize("seed", range(3))
def test_a_solution_and_its_derivatives_are_lapacks(seed):
    random = np.random.default_rng(seed)
    matrix, right = random.normal(size=(5, 5)) * (1 - np.eye(5)) * np.logspace(-3, 3, 5), random.normal(size=(5, 2))
    found = [both_modes(solve)(matrix, right) for solve in (linalg.solve, jax.numpy.linalg.solve)]
    for ours, theirs in zip(*map(jax.tree.leaves, found), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12 * np.abs(theirs).max())
    assert not np.isfinite(linalg.solve(np.zeros((5, 5)), right)).any()


@functools.cache
def both_modes(solve):
    return jax.jit(lambda *at: [solve(*at), *(mode(solve, (0, 1))(*at) for mode in (jax.jacfwd, jax.jacrev))])
