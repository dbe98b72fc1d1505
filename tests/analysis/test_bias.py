import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import termjax as tj
from termjax.analysis.extension import refiltered
from termjax.fitting.result import as_fit

pytestmark = pytest.mark.usefixtures("unoptimised")
SAVED = Path(__file__).parents[1] / "saved_fits"


def on_twenty_years(name, **changes):
    """A saved fit's record, at other values and on a panel drawn from them, with its true factors."""
    fit = tj.load_fit(SAVED / name)
    model, dates = dataclasses.replace(fit.model, **changes), pd.date_range("2000", periods=240, freq="ME")
    panel, states = tj.simulate(model, fit.panel.instruments, dates, noise=fit.noise, dt=1 / 12, return_states=True)
    fit = dataclasses.replace(fit, model=model, options=dataclasses.replace(fit.options, dt=1 / 12))
    return as_fit(dataclasses.replace(refiltered(fit, panel, None, ""), extended=False, state_values=states.to_numpy()))


def slopes(paths):
    """Of each factor on its own past, as seemingly unrelated regressions."""
    before, after = (part - part.mean(axis=0) for part in (paths[:-1], paths[1:]))
    precision = np.linalg.inv(np.cov((after - before @ np.linalg.lstsq(before, after)[0]).T))
    return np.linalg.solve(precision * (before.T @ before), (precision * (before.T @ after)).sum(axis=1))


def test_independent_factors_get_kendalls_correction_and_keep_their_prices(tmp_path):
    fit = on_twenty_years("afns", kappa=[0.8, 1.5, 3.0], sigma=[0.01, 0.02, 0.03])
    corrected, found = fit.bias_corrected(), slopes(fit.states.to_numpy())
    kendall = (found + 1 / 239) / (1 - 3 / 239)  # from E found = root − (1 + 3 root) / dates
    np.testing.assert_allclose(np.exp(-np.asarray(corrected.model.kappa) / 12), kendall, atol=0.005)
    changed = corrected.parameters.estimate != fit.parameters.estimate
    assert list(changed.index[changed]) == ["kappa[0]", "kappa[1]", "kappa[2]"]
    corrected.save(tmp_path)
    assert "corrected for their bias" in tj.load_fit(tmp_path).notes[0]
    with pytest.raises(tj.InputError, match="nor does a corrected one"):
        corrected.bias_corrected()


def test_a_held_speed_stays_and_a_slow_one_stays_stationary():
    fit = on_twenty_years("afns", kappa=[0.03, 1.5, 3.0], sigma=[0.01, 0.02, 0.03])
    trending = fit.state_values + np.outer(np.linspace(0, 0.15, 240), [1, 0, 0])
    held = dataclasses.replace(fit, state_values=trending, free_names=("kappa[0]", "kappa[2]"))
    corrected = held.bias_corrected()
    assert np.log(2) / 100 < corrected.model.kappa[0] < 0.01 and corrected.model.kappa[1] == 1.5
    assert "of the correction is made" in corrected.notes[0]


def test_under_a_free_matrix_least_squares_then_finds_on_average_what_it_found():
    fit = on_twenty_years("jsz", kappa=[[0.9, 0.3, 0.0], [-0.1, 1.4, 2.0], [0.02, 0.0, 3.0]])
    model, random = fit.bias_corrected().model, np.random.default_rng(1)
    kappa, sigma = np.asarray(model.kappa), np.asarray(model.sigma)
    flow, lasting = linalg.expm(-kappa / 12), linalg.solve_continuous_lyapunov(kappa, sigma @ sigma.T)
    paths = [random.multivariate_normal(np.zeros(3), lasting, 1500)]
    for shocks in random.multivariate_normal(np.zeros(3), lasting - flow @ lasting @ flow.T, (239, 1500)):
        paths.append(paths[-1] @ flow.T + shocks)

    def trace(path):
        return np.trace(np.linalg.lstsq(np.column_stack([path[:-1], np.ones(239)]), path[1:])[0][:3])

    found = trace(fit.states.to_numpy())
    assert np.mean(list(map(trace, np.swapaxes(paths, 0, 1)))) == pytest.approx(found, abs=0.006)
    assert np.trace(flow) > found + 0.04
    assert all((getattr(model, name) == getattr(fit.model, name)).all() for name in ("kappa_q", "theta", "sigma"))


def test_where_it_does_not_apply_it_says_why():
    fit = tj.load_fit(SAVED / "vasicek")
    with pytest.warns(tj.TermjaxWarning, match="prices or held values decide its speeds"):
        assert fit.bias_corrected() is fit
    for name, message in {"cir": "needs Gaussian factors", "format-3": "priors anchor"}.items():
        with pytest.raises(tj.InputError, match=message):
            tj.load_fit(SAVED / name).bias_corrected()
