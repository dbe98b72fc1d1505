import jax
import numpy as np
import scipy.stats

import termjax as tj
from termjax.dynamics.moments import step_moments
from termjax.dynamics.paths import distinct, sample_path

PATHS = 6_000


def ends(dynamics, state, steps):
    steps = distinct(np.array(steps))
    keys = jax.random.split(jax.random.key(1), PATHS)
    return np.asarray(jax.vmap(lambda key: sample_path(dynamics, np.array(state), *steps, key)[-1])(keys))


def test_a_square_root_factor_has_its_exact_law_far_from_the_feller_condition():
    kappa, theta, sigma, start, years = 5.0, 0.3, 8.0, 2.0, 0.1
    draws = ends(tj.Dynamics(kappa, kappa * theta, sigma, [0]), [start], [years / 4] * 4)[:, 0]
    scale = sigma**2 * -np.expm1(-kappa * years) / (4 * kappa)
    law = scipy.stats.ncx2(4 * kappa * theta / sigma**2, start * np.exp(-kappa * years) / scale, scale=scale)
    assert draws.min() >= 0
    assert scipy.stats.kstest(draws, law.cdf).pvalue > 0.01


def test_a_mixed_law_has_the_exact_moments():
    # A Gaussian factor that shares a square-root factor's shock, and one that only jumps.
    speed = np.array([[1.0, 0.0, 0.0], [0.5, 0.3, 0.0], [0.0, 0.0, 2.0]])
    jumps = tj.Jumps([0, 0, 0.2], [0, 0, 0.5], np.outer([0, 0, 3.0], [1, 0, 0]))
    dynamics = tj.Dynamics(speed, [0.4, 0.1, 0.0], [[0.9, 0.0], [-0.4, 0.2], [0.0, 0.0]], [0, None], jumps)
    state = np.array([0.6, -0.2, 0.1])
    draws, law = (
        ends(dynamics, state, [0.025] * 12),
        jax.tree.map(lambda a: a[0], step_moments(dynamics, np.array([0.3]))),
    )
    centred = draws - (law.offset + law.matrix @ state)
    products = centred[:, :, None] * centred[:, None, :] - (law.covariance + np.tensordot(state, law.slope, 1))
    for errors in (np.asarray(centred), np.asarray(products)):
        assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(PATHS)).all()
