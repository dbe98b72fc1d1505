"""What is tried when a search ends badly, on objectives small enough to know the answer."""

import types

import jax
import jax.numpy as jnp
import numpy as np

import termjax as tj
from termjax.estimation.covariance import covariances, inverse_hessian
from termjax.estimation.likelihood import Evaluation, Evaluator
from termjax.estimation.record import Options
from termjax.estimation.search.policy import Searcher
from termjax.estimation.search.rounds import Status, eager, minimise

# One parameter and one noise, of a model that has no floor.
SETUP = types.SimpleNamespace(
    options=Options(),
    bounded=np.zeros(2, int),
    names=["a", "noise"],
    space=types.SimpleNamespace(free=(0, 1), noises=1, model=tj.models.Vasicek()),
    problem=types.SimpleNamespace(known_factors=()),
)


def evaluator(residuals, extra=lambda _: 0.0):
    def value(u):
        return jnp.sum(residuals(u) ** 2) / 2 + extra(u)

    @jax.jit
    def at(u):
        seen = residuals(u)
        return Evaluation(*jax.value_and_grad(value)(u), seen, u, -(seen**2) / 2, jnp.ones((1, 1)), jnp.ones((1, 1)))

    return Evaluator(at)


def test_a_model_with_no_floor_never_converges_at_a_kink():
    at = evaluator(lambda u: 10 * (u - jnp.array([1.0, 0.8])), lambda u: 50 * jnp.abs(u[0] - u[1]))
    start = np.array([3.0, -1.0])
    assert minimise(lambda u: at(u)[:3], start, SETUP.bounded, 3000, eager()).status == Status.AT_KINK
    found = Searcher(SETUP, at).whole(start)
    assert found.status == Status.STALLED and found.evaluations < 1000


def test_a_start_with_too_little_noise_is_tried_again_with_more():
    at = evaluator(lambda u: 10 * (u - 1), lambda u: jnp.where(u[1] < u[0] ** 2 / 9 - 1, jnp.nan, 0.0))
    start = np.array([3.0, -3.0])
    first = Searcher(SETUP, at).first_leg(start)
    found = Searcher(SETUP, at).rest(start, first)
    assert (first.status, found.status) == (Status.NOT_FINITE, Status.CONVERGED)
    np.testing.assert_allclose(found.best.x, 1.0, atol=1e-6)


def test_a_slow_search_is_given_up_only_if_it_cannot_catch_its_rival():
    at, start = evaluator(lambda u: jnp.stack([3e3 * (u[1] - u[0] ** 2), 1 - u[0]])), np.array([-1.2, 1.44])
    leg = Searcher(SETUP, at).first_leg(start)
    assert leg.status == Status.RUNNING
    hopeless, alone = (Searcher(SETUP, at, rival=rival).rest(start, leg) for rival in (-1e3, float(leg.best.value)))
    assert hopeless.status == Status.OUT_OF_EVALUATIONS and hopeless.evaluations == leg.evaluations
    assert alone.status == Status.CONVERGED and np.allclose(alone.best.x, 1.0, atol=0.02)


def test_an_entry_on_its_bound_is_found_although_rounding_inflates_its_information():
    at = evaluator(lambda u: 10 * (jnp.exp(u) - jnp.array([1.0, -0.3])))
    found = covariances(at, np.array([0.0, -25.0]), [0, 1], np.ones(2, int), np.diag([100.0, 1.0]), Status.CONVERGED)
    assert list(found.at_bound) == [False, True]
    np.testing.assert_allclose(found.matrices["hessian"][0, 0], 0.01, rtol=1e-5)


def test_the_scores_stand_in_only_where_a_maximum_has_no_curvature():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    hessian = turn * [2.0, 1e-3, -0.5] @ turn.T
    inverse, count = inverse_hessian(hessian, 2 * turn, converged=True)
    np.testing.assert_allclose(turn.T @ inverse @ turn, np.diag([0.5, 1e3, 0.25]), atol=1e-9)
    assert count == 1 and np.isnan(inverse_hessian(hessian, turn, converged=False)[0]).all()
