import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

import termjax as tj
from termjax.estimation.curvature import at_bound
from termjax.estimation.parameter_space import Space, locate
from termjax.estimation.search.policy import PLAIN, POLICY
from termjax.estimation.search.rounds import Start
from termjax.estimation.status import Status
from termjax.modelling.entries import flat
from tests.estimation.plain import evaluator, objective, searched

pytestmark = pytest.mark.usefixtures("unoptimised")


def search(at, start, **options):
    return searched(at, start, policy=PLAIN, **options).best


def valley(x):
    """Rosenbrock's, with scales a million apart."""
    return jnp.stack([1e3 * (1e3 * x[1] - x[0] ** 2), 10 * (1 - x[0])])


def test_a_badly_scaled_valley_alone_and_under_jit_and_vmap():
    starts = np.array([[-1.2, 1e-3], [2.0, -1e-3], [np.nan, 0.0]])

    def whole(x):
        after = functools.partial(POLICY.rounds.after, objective(evaluator(valley)))
        return jax.lax.while_loop(
            lambda now: now.status == 0, after, after(Start(x, jnp.zeros(2, int), np.array(3000)))
        )

    found = jax.jit(jax.vmap(whole))(starts)
    assert list(found.status) == [Status.CONVERGED, Status.CONVERGED, Status.NOT_FINITE]
    for x in (*found.best.x[:2], search(evaluator(valley), starts[0]).x):
        np.testing.assert_allclose(x, [1.0, 1e-3], rtol=1e-5)


def test_it_backs_off_from_points_that_are_not_finite():
    found = search(evaluator(lambda x: 20 * jnp.stack([jnp.log(1 - x[0]) + 5, x[1]])), [0.0, 1.0])
    assert found.standing.status == Status.CONVERGED and found.x[0] == pytest.approx(1 - np.exp(-5), abs=1e-6)


@pytest.mark.parametrize(("at_floor", "status"), [(True, Status.AT_KINK), (False, Status.STALLED)])
def test_a_kink_is_called_a_kink_only_where_a_factor_is_at_its_floor(at_floor, status):
    at = evaluator(lambda x: 10 * (x - jnp.array([1.0, 0.8])), lambda x: 50 * jnp.abs(x[0] - x[1]), at_floor)
    found = search(at, [3.0, -1.0])
    assert found.standing.status == status and found.standing.evaluations < 1000
    np.testing.assert_allclose(found.x, 0.9, atol=1e-3)


def test_a_wall_short_of_the_optimum_is_not_convergence():
    walled = evaluator(lambda x: 10 * (x - 2), lambda x: jnp.where(x[0] > 1, jnp.nan, 0.0))
    assert search(walled, [0.0, 0.0]).standing.status in (Status.STALLED, Status.OUT_OF_EVALUATIONS)
    assert search(evaluator(valley), [-1.2, 1e-3], budget=5).standing.status == Status.OUT_OF_EVALUATIONS


def test_one_parameter_goes_to_its_bound_and_another_escapes_from_it():
    found = search(evaluator(lambda u: 10 * (jnp.exp(u) - jnp.array([-0.3, 0.5]))), [0.0, -16.0], bounded=(1, 1))
    assert found.standing.status == Status.CONVERGED and np.exp(found.x[1]) == pytest.approx(0.5, rel=1e-4)
    assert list(at_bound(np.asarray(found.x), np.ones(2), np.asarray(found.information))) == [True, False]


@given(st.integers(0, 2**32 - 1))
def test_the_transform_is_a_bijection_that_respects_dependent_bounds(seed):
    model = tj.models.Interbank.published("eur/221")
    values = np.append(flat(model), 1e-3)
    free = tuple(i for i, name in enumerate([*model.entry_names(), "noise"]) if name not in ("zeta", "loss"))
    space, u = Space(model, values, free, (("noise", (0,)),)), np.random.default_rng(seed).normal(0, 1.5, len(free))
    moved = np.asarray(jax.jit(Space.constrain)(space, u))
    back, lower, upper = locate(space, moved)
    np.testing.assert_allclose(back, u, atol=1e-8)
    assert ((lower <= moved) & (moved <= upper)).all() and np.array_equal(
        np.delete(moved, free), np.delete(values, free)
    )


def test_a_value_is_on_its_bound_only_to_its_last_printed_digits():
    model = tj.models.Cascade.published("rates")
    space, s_kappa = Space(model, np.append(flat(model), 1e-3), (1,), (("noise", (0,)),)), np.arange(6) == 1
    on, beyond = (locate(space, np.where(s_kappa, value, space.values))[0][0] for value in (1 - 1e-6, 0.999))
    assert -8 < on < -6 and np.isnan(beyond)
