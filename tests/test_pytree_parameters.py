"""Any pytree of arrays as a parameter."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import termjax as tj

pytestmark = pytest.mark.usefixtures("unoptimised")
STEP = 1 / 12


class Networked(tj.Model):
    kappa: float = tj.parameter(lower=0.0, start=0.2)
    shocks: dict = tj.parameter(lower=0.0, scale=0.01)
    net: eqx.nn.MLP = tj.parameter()

    def physical(self):
        return tj.Dynamics(self.kappa, self.kappa * 0.04, self.shocks["size"])

    def risk_neutral(self):
        return self.physical()

    def short_rate(self):
        return tj.Loading(0.0, [1.0])

    def macro_series(self):
        return {"macro_gauge": lambda state: self.net(25 * state)[0]}


def network(seed):
    return eqx.nn.MLP(1, 1, 2, 1, activation=jnp.tanh, key=jax.random.key(seed))


TRUTH = Networked(kappa=0.3, shocks={"size": 0.01}, net=network(0))
NAMES = ["zero_1Y", "zero_10Y", "macro_gauge"]


@pytest.fixture(scope="module")
def panel():
    return tj.simulate(TRUTH, NAMES, 120, noise=[2e-4, 2e-4, 1e-3], dt=STEP)


def test_a_network_prices_as_it_does_alone_and_has_a_gradient(panel):
    assert tj.price(TRUTH, "macro_gauge", [0.03])[0] == pytest.approx(float(network(0)(jnp.array([0.75]))[0]))

    def value(model):
        return tj.loglik(model, panel, noise=[2e-4, 2e-4, 2e-3], dt=STEP)

    def moved(by):
        return value(eqx.tree_at(lambda model: model.net.layers[0].bias, TRUTH, replace_fn=lambda bias: bias + by))

    slopes = jax.jit(jax.grad(value))(TRUTH)
    assert slopes.net.layers[0].bias.sum() == pytest.approx(float(moved(1e-6) - moved(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::termjax.errors.NotConvergedWarning")
def test_a_network_is_fitted_saved_and_opened(panel, tmp_path):
    """A network's likelihood has many peaks, and on some processors the first of these starts ends on a low one."""
    starts = (dataclasses.replace(TRUTH, net=network(seed), kappa=0.2, shocks={"size": 0.02}) for seed in (1, 2, 3))
    fit = max((tj.fit(start, panel, dt=STEP, max_evaluations=1500) for start in starts), key=lambda fit: fit.loglik)
    assert fit.noise["macro_gauge"] < 1.3e-3 and fit.model.shocks["size"] == pytest.approx(0.01, rel=0.2)
    assert "net.layers.0.weight[1][0]" in fit.parameters.index
    fit.save(tmp_path)
    opened = tj.load_fit(tmp_path, classes=[Networked])
    np.testing.assert_array_equal(tj.price(opened.model, NAMES, [0.03]), tj.price(fit.model, NAMES, [0.03]))


@pytest.mark.parametrize("value", [0.3, [0.3], np.array([0.3]), np.array(0.3)])
def test_one_number_is_a_scalar_under_any_annotation(value):
    model = dataclasses.replace(TRUTH, shocks=value)
    assert np.shape(model.shocks) == () and "shocks" in model.entry_names()


def squashed(x):
    return x / (1 + abs(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::termjax.errors.NotConvergedWarning")
def test_a_batch_with_a_network_resumes_until_its_activation_changes(panel, tmp_path):
    def run(activation, *names):
        model = dataclasses.replace(TRUTH, net=eqx.nn.MLP(1, 1, 2, 1, activation, key=jax.random.key(0)))
        return tj.fit_many(model, dict.fromkeys(names, panel), dt=STEP, max_evaluations=20, out=tmp_path, workers=1)

    first = run(squashed, "a", "b")["a"]
    assert run(squashed, "b")["b"].loglik == first.loglik  # a second fit would bring a warning
    table = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    assert table.loc["a", "net.layers.1.bias[0]"] == pytest.approx(float(first.model.net.layers[1].bias[0]))
    with pytest.warns(tj.TermjaxWarning, match="Fitting again"):
        run(jnp.tanh, "a")


@pytest.mark.parametrize(
    "make",
    [
        lambda: tj.models.Vasicek(kappa=lambda x: x),
        lambda: dataclasses.replace(TRUTH, kappa=jnp.tanh),
        lambda: tj.Loading(lambda x: x, [1.0]),
        lambda: tj.Dynamics(0.3, jnp.tanh, 0.01),
    ],
)
def test_a_function_where_numbers_are_needed_is_refused(make):
    with pytest.raises(tj.InputError, match="function"):
        make()
