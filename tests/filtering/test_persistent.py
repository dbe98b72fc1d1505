"""The filter for errors that persist, against a textbook one that keeps every error in its state."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given, strategies as st

import termjax as tj
from termjax.filtering.persistent import Autocorrelated, memory_of
from termjax.filtering.state_space import Observed, StateSpace
from termjax.filtering.update import METHODS
from tests.filtering.plain import sigma_moments, tangent_moments

pytestmark = pytest.mark.usefixtures("unoptimised")
ROWS, N, M = 25, 2, 21
RANDOM = np.random.default_rng(0)
STEP = tj.Transition(np.array([0.1, 0.0]), np.array([[0.8, 0.1], [-0.2, 0.6]]), np.array([[0.09, 0.02], [0.02, 0.04]]))
DESIGN, NOISE, RHO = RANDOM.normal(size=(M, N)), RANDOM.uniform(0.2, 1, M), RANDOM.uniform(-0.3, 0.95, M)
INITIAL = np.array([0.3, -0.2]), np.eye(N)
VALUES = RANDOM.normal(1, 0.5, (ROWS, M))
VALUES[5] = VALUES[:4, 0] = VALUES[20:, 1] = VALUES[7:15, 2] = VALUES[9:11, 3:6] = VALUES[::3, 6] = np.nan


def bent(x, xp=np):
    return xp.exp(0.3 * DESIGN @ x) + 0.1 * x[0] * x[1]


def dense(method, rho=RHO):
    """The log-likelihoods, and the filtered and the smoothed factors with their covariances."""
    matrix = scipy.linalg.block_diag(STEP.matrix, np.diag(rho))
    shocks = scipy.linalg.block_diag(STEP.covariance, np.diag((1 - rho**2) * NOISE**2))
    mean, covariance = np.append(INITIAL[0], np.zeros(M)), scipy.linalg.block_diag(INITIAL[1], np.diag(NOISE**2))
    logliks, before, after = [], [], []
    for values in VALUES:
        seen, posterior, loglik, own = ~np.isnan(values), mean, 0.0, (bent, mean[:N], covariance[:N, :N])
        before.append((mean, covariance))
        for _ in range(seen.any() * (4 if method == "iterated" else 1)):
            forecast, spread, cross = (
                sigma_moments(*own) if method == "unscented" else tangent_moments(*own, posterior[:N])
            )
            slope = np.linalg.solve(own[2], cross).T
            design, rest = np.hstack([slope, np.eye(M)])[seen], (spread - slope @ cross)[np.ix_(seen, seen)]
            total, surprise = design @ covariance @ design.T + rest, (values - forecast - mean[N:])[seen]
            gain = np.linalg.solve(total, design @ covariance).T
            posterior, loglik = mean + gain @ surprise, scipy.stats.multivariate_normal.logpdf(surprise, cov=total)
        after.append((posterior, covariance - gain @ total @ gain.T if seen.any() else covariance))
        logliks.append(loglik)
        mean, covariance = (
            np.append(STEP.offset, np.zeros(M)) + matrix @ posterior,
            matrix @ after[-1][1] @ matrix.T + shocks,
        )
    smooth = [after[-1]]
    for (mean, covariance), (ahead, wider) in zip(after[-2::-1], before[:0:-1], strict=True):
        gain, later = np.linalg.solve(wider, matrix @ covariance).T, smooth[0]
        smooth.insert(0, (mean + gain @ (later[0] - ahead), covariance + gain @ (later[1] - wider) @ gain.T))
    laws = ((np.array([m[:N] for m, _ in rows]), np.array([c[:N, :N] for _, c in rows])) for rows in (after, smooth))
    return np.array(logliks), *laws


@functools.partial(jax.jit, static_argnames=("method", "known"))
def fast(rho, values, method, known=True):
    space = StateSpace(INITIAL, STEP, lambda x, _: bent(x, jnp), Autocorrelated(NOISE, rho))
    filtered, joint = space.filter(
        Observed(values, memory=memory_of(~np.isnan(VALUES)) if known else None), METHODS[method]
    )
    return filtered, joint.smoothed(N), joint.means.shape[1] - N


@pytest.mark.parametrize(("method", "known"), [("unscented", True), ("iterated", True), ("extended", False)])
def test_it_is_the_filter_and_the_smoother_with_the_errors_in_the_state(method, known):
    (filtered, smoothed, memory), (logliks, after, smooth) = fast(RHO, VALUES, method, known), dense(method)
    assert (memory < M) == known
    for ours, theirs in zip((filtered.logliks, *filtered[1:3], *smoothed), (logliks, *after, *smooth), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


def test_the_gradient_agrees_with_differences_of_the_dense_filter():
    slopes = jax.jit(jax.grad(lambda rho: fast(rho, VALUES, "extended")[0].loglik))(RHO)
    up, down = (dense("extended", RHO + h * NOISE)[0].sum() for h in (1e-6, -1e-6))
    assert slopes @ NOISE == pytest.approx((up - down) / 2e-6, rel=1e-6)


def test_the_robust_filter_neither_follows_a_bad_tick_nor_remembers_it():
    ticked = VALUES.copy()
    ticked[12, 10] += 1000
    clean, dirty = (fast(RHO.clip(max=0.3), values, "robust")[0] for values in (VALUES, ticked))
    assert np.abs(dirty.means - clean.means).max() < 0.1 and abs(dirty.innovations[13, 10]) < 3


@given(st.integers(0, 2**32 - 1), st.floats(0, 0.9))
def test_no_place_is_taken_while_a_later_quote_needs_it(seed, gaps):
    seen = np.random.default_rng(seed).random((30, 5)) >= gaps
    places, count = (memory := memory_of(seen)).places, memory.size
    assert places.max() < count <= 5 and (count == 1 or not seen.all())
    for rows in map(np.flatnonzero, seen.T):
        for last, following in itertools.pairwise(rows):
            assert places[last] >= 0 and places[last] not in places[last + 1 : following]
