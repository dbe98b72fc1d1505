"""`estimate` against `fit`, and its derivatives against refits, on swaps and CDS in two stages."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from experiments.coverage import CDS, LINKED
from termjax.estimation.status import Status
from termjax.modelling.entries import flat

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

SWAPS, DT = ("swap_1Y", "swap_3Y", "swap_10Y"), {"dt": "calendar"}
RATES, CREDIT = tj.models.Cascade(factors=1), tj.models.Cascade(factors=1, credit_factors=1)


@pytest.fixture(scope="module")
def quotes():
    """With gaps. The CDS begin before the swaps and go on after them, and the swaps miss a month."""
    dates = pd.date_range("2020-01-01", periods=130, freq="7D")
    panel = tj.simulate(LINKED, SWAPS + CDS, dates, noise=[3e-4] * 3 + [1e-4] * 4, **DT)
    panel = panel.with_values(np.where(np.random.default_rng(0).random((130, 7)) < 0.05, np.nan, panel.values))
    rows = np.isin(np.arange(130), np.r_[3:60, 65:126])
    return panel.select(instruments=SWAPS)._rows(rows), panel.select(instruments=CDS)


def both(swaps, cds, loss=0.6, theta=0.04):
    rates = tj.estimate(RATES, swaps, noise=1e-3, fix={"theta_r": theta}, **DT)
    return rates, tj.estimate(CREDIT, cds, noise=1e-3, given=rates, fix={"kappa_yx": 0.0, "loss": loss}, **DT)


@pytest.fixture(scope="module")
def fit(quotes):
    rates = tj.fit(RATES, quotes[0], fix={"theta_r": 0.04}, **DT)
    return tj.fit(CREDIT, quotes[1], given=rates, fix={"kappa_yx": 0.0}, **DT)


def test_it_finds_the_fit_and_ends_nearer_the_maximum(quotes, fit):
    for found, own, panel in zip(both(*quotes), (fit.given, fit), quotes, strict=True):
        assert found.converged and found.distance < 1e-5 and found.message.startswith("converged")
        assert float(found.loglik) == pytest.approx(own.loglik, abs=1e-4)
        misses = (np.append(flat(found.model), found.noise) - own.parameters.estimate) / own.parameters.std_error
        assert misses.abs().max() < 0.01
        np.testing.assert_allclose(found.states, own.states.reindex(panel.dates), atol=1e-5)
    assert len(fit.panel) < len(quotes[1])


def test_a_fit_follows_a_result_of_estimate_as_it_does_a_fit(quotes, fit, tmp_path):
    found = both(*quotes)[0]
    later = tj.fit(CREDIT, quotes[1], given=found, fix={"kappa_yx": 0.0}, **DT)
    assert later.converged and later.loglik == pytest.approx(fit.loglik, abs=1e-2)
    later.save(tmp_path)
    pd.testing.assert_frame_equal(tj.load_fit(tmp_path).given.parameters, fit.given.parameters, rtol=1e-2, atol=1e-6)
    with pytest.raises(tj.InputError, match="takes one result of estimate"):
        tj.fit(CREDIT, quotes[1], given=jax.tree.map(lambda leaf: np.stack([leaf] * 2), found), **DT)


def outputs(swaps, cds, loss, theta):
    found = both(swaps, cds, loss, theta)[1]
    price = tj.price(found.model, "cds_7Y", found.states[100])
    return jnp.concatenate([found.model.beta, found.model.kappa_y, price, jnp.stack([found.noise, found.loglik])])


@pytest.mark.parametrize("cause", range(4), ids=["swaps", "cds", "loss", "an earlier stage's fixed value"])
def test_derivatives_in_both_modes_agree_with_refits(quotes, cause):
    point = [*(panel.values for panel in quotes), 0.6, 0.04]
    move = np.random.default_rng(cause).normal(size=np.shape(point[cause])) * (1e-6 if cause < 2 else 1e-4)

    def moved(value):
        swaps, cds, *rest = *point[:cause], value, *point[cause + 1 :]
        return outputs(quotes[0].with_values(swaps), quotes[1].with_values(cds), *rest)

    expected = (moved(point[cause] + move) - moved(point[cause] - move)) / 2
    if cause % 2:
        found = jax.jvp(moved, (jnp.array(point[cause]),), (jnp.array(move),))[1]
    else:
        slopes = jax.jacrev(moved)(jnp.array(point[cause]))
        found = np.tensordot(slopes, move, np.ndim(move))
        assert not np.any(np.where(np.isnan(point[cause]), slopes, 0.0))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_fits_influence_tables_are_the_same_derivatives(quotes, fit):
    by_quote = jax.grad(lambda swaps: both(swaps, quotes[1])[0].model.kappa_r)(quotes[0]).to_frame().stack()
    table = tj.analysis.quote_influence(fit.given).kappa_r
    np.testing.assert_allclose(table, by_quote[table.index], atol=1e-3 * table.abs().max())
    by_fixed = jax.grad(lambda *fixed: both(*quotes, *fixed)[1].model.beta[0], (0, 1))(0.6, 0.04)
    np.testing.assert_allclose(
        tj.analysis.fixed_influence(fit).loc["beta[0]", ["loss", "theta_r"]], by_fixed, rtol=1e-3
    )


def test_a_later_stage_under_jit_leaves_out_the_same_dates(quotes):
    rates, expected = both(*quotes)
    found = jax.jit(lambda cds, rates: tj.estimate(LINKED, cds, noise=1e-3, given=rates, fix={"kappa_yx": 0.0}, **DT))(
        quotes[1], rates
    )
    np.testing.assert_allclose(found.states, expected.states, atol=1e-8)
    again = tj.loglik(found.model, quotes[1], noise=found.noise, given=rates, **DT)
    np.testing.assert_allclose([found.loglik, again], expected.loglik, atol=1e-7)


def test_failures_are_statuses_and_have_no_derivative(quotes):
    swaps, cds = quotes
    few = swaps.with_values(np.where(np.arange(len(swaps))[:, None] < 5, swaps.values, np.nan))
    rates, credit = both(few, cds)
    assert (rates.status, credit.converged) == (Status.TOO_LITTLE_DATA, False) and "10 dates" in rates.message

    def hurried(panel):
        return tj.estimate(RATES, panel, noise=1e-3, fix={"theta_r": 0.04}, max_evaluations=1, **DT)

    assert "raise max_evaluations" in hurried(swaps).message
    assert np.isnan(jax.grad(lambda panel: hurried(panel).model.kappa_r)(swaps).values).any()
    failed = dataclasses.replace(both(*quotes)[0], status=jnp.array(Status.STALLED))
    later = tj.estimate(CREDIT, cds, noise=1e-3, given=failed, fix={"kappa_yx": 0.0}, **DT)
    assert later.status == Status.EARLIER_STAGE
    with pytest.raises(tj.InputError, match="earlier stage has not converged"):
        tj.fit(CREDIT, cds, given=failed)
    with pytest.raises(tj.InputError, match=r"loss is 1\.5, but must lie between"):
        both(swaps, cds, loss=1.5)


TRUTH, ZEROS = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01), ["zero_1Y", "zero_5Y", "zero_10Y"]


def test_simulate_estimate_and_differentiate_compose_under_jit_and_vmap():
    def estimated(key, sigma, theta):
        panel = tj.simulate(dataclasses.replace(TRUTH, sigma=sigma), ZEROS, 80, key=key, noise=2e-4, dt=1 / 12)
        found = tj.estimate(tj.models.Vasicek(), panel, fix={"theta": theta}, dt=1 / 12)
        return found.model.sigma[0], found.status

    sigmas, thetas = jnp.array([0.01 - 1e-6, 0.01, 0.01 + 1e-6, 0.01]), jnp.array([0.04] * 3 + [np.nan])
    study = jax.jit(jax.vmap(jax.value_and_grad(estimated, 1, has_aux=True), (None, 0, 0)))
    (values, statuses), slopes = study(jax.random.key(0), sigmas.at[3].set(np.inf), thetas)
    assert list(statuses[:3]) == [Status.CONVERGED] * 3 and statuses[3] > Status.AT_KINK
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-6, rel=1e-4) and 0.7 < slopes[1] < 1.3


def test_a_parameter_at_its_bound_stays_there_and_second_derivatives_are_right():
    """One series is priced exactly, and the errors of the others are opposed, so its noise goes to the floor."""
    exact = tj.simulate(TRUTH, ZEROS, 80, dt=1 / 12)
    random = np.random.default_rng(0)
    errors = np.outer(random.normal(size=80), [3e-4, 0, -3e-4]) + random.normal(size=(80, 3)) * [1e-4, 0, 1e-4]

    def estimated(size):
        found = tj.estimate(TRUTH, exact.with_values(exact.values + size * errors), noise=[1e-3] * 3, dt=1 / 12)
        return jnp.append(found.noise, found.model.kappa)

    def slopes(size):
        return jax.jvp(estimated, (size,), (1.0,))[1]

    first, second = jax.jvp(slopes, (1.0,), (1.0,))
    assert estimated(1.0)[1] < 1.1e-6 and first[1] == 0
    np.testing.assert_allclose(*np.delete([first, (estimated(1.01) - estimated(0.99)) / 0.02], 1, axis=1), rtol=1e-3)
    np.testing.assert_allclose(second[-1], (slopes(1.01) - slopes(0.99))[-1] / 0.02, rtol=0.02)
