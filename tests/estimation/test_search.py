"""What is tried when a search ends badly, on objectives small enough to know the answer."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from termjax.estimation.covariance import covariances
from termjax.estimation.curvature import at_bound, inverse_hessian
from termjax.estimation.search.policy import PLAIN, POLICY
from termjax.estimation.search.remedies import FromStarts
from termjax.estimation.status import Status
from tests.estimation.plain import carried_out, evaluator, searched


def from_starts(at, *starts, policy=POLICY, **changes):
    remedies = tuple(one for one in policy.remedies if isinstance(one, FromStarts))
    reached = searched(at, *starts, policy=dataclasses.replace(policy, remedies=remedies, **changes)).reached
    return [reached.row(k) for k in range(len(starts))]


def test_a_start_with_too_little_noise_is_tried_again_with_more():
    at = evaluator(lambda u: 10 * (u - 1), lambda u: jnp.where(u[1] < u[0] ** 2 / 9 - 1, jnp.nan, 0.0))
    (first,), (found,) = from_starts(at, [3.0, -3.0], policy=PLAIN), from_starts(at, [3.0, -3.0])
    assert (first.standing.status, found.standing.status) == (Status.NOT_FINITE, Status.CONVERGED)
    np.testing.assert_allclose(found.x, 1.0, atol=1e-6)


def test_a_slow_search_is_given_up_only_if_it_cannot_catch_its_rival():
    def residuals(u):
        return jnp.where(u[0] > 5, u - 8, jnp.stack([3e3 * (u[1] - u[0] ** 2), 1 - u[0]]))

    at, slow, deep = evaluator(residuals, lambda u: jnp.where(u[0] > 5, -1e3, 0.0)), [-1.2, 1.44], [7.0, 7.0]
    hopeless = from_starts(at, slow, deep)[0]
    assert hopeless.standing.status == Status.OUT_OF_EVALUATIONS and 500 <= hopeless.standing.evaluations < 650
    for search in (from_starts(at, slow)[0], from_starts(at, slow, deep, first_leg=math.inf)[0]):
        assert search.standing.status == Status.CONVERGED and np.allclose(search.x, 1.0, atol=0.02)


def test_an_entry_on_its_bound_is_found_although_rounding_inflates_its_information():
    at = evaluator(lambda u: 10 * (jnp.exp(u) - jnp.array([1.0, -0.3])))
    search = searched(at, [0.0, -25.0], policy=PLAIN, bounded=(1, 1)).best
    found = carried_out(
        covariances(search._replace(information=np.diag([100.0, 1.0])), np.ones(2), [0, 1], np.ones((2, 1)), {}), at
    )
    assert list(found.at_bound) == [False, True]
    np.testing.assert_allclose(found.matrices["hessian"][0, 0], 0.01, rtol=1e-5)


def test_the_scores_stand_in_only_where_a_maximum_has_no_curvature():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    hessian = turn * [2.0, 1e-3, -0.5] @ turn.T
    inverse, count = inverse_hessian(hessian, 2 * turn, converged=True)
    np.testing.assert_allclose(turn.T @ inverse @ turn, np.diag([0.5, 1e3, 0.25]), atol=1e-9)
    assert count == 1 and np.isnan(inverse_hessian(hessian, turn, converged=False)[0]).all()


def test_an_entry_far_nearer_its_bound_than_any_scale_is_at_it_however_well_that_is_known():
    found = at_bound(np.array([-54.0, -10.0, -54.0]), np.array([1, 1, 0]), np.eye(3), np.ones(3))
    assert found.tolist() == [True, False, False]
