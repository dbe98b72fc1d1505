"""Every model against the independent values in reference/."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import termjax as tj
from termjax.estimation.options import Options
from termjax.estimation.stages import staged
from termjax.estimation.state_space import run_filter
from termjax.filtering.kalman import Independent


def cases(*names):
    found = [case for name in names for case in json.loads((Path(__file__).parent / "reference" / name).read_text())]
    return pytest.mark.parametrize("case", found, ids=[case["name"] for case in found])


@cases("prices.json", "expectations.json")
def test_prices(case, solver=None):
    quotes = tj.price(tj.load_model(case), list(case["quotes"]), case["state"], solver=solver)
    for (name, expected), quote in zip(case["quotes"].items(), quotes.tolist(), strict=True):
        tolerance = 1e-7 if case["model"] == "interbank" and name.startswith("cds") else 1e-8
        assert quote == pytest.approx(expected, abs=tolerance, rel=0), name


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@cases("prices.json")
def test_prices_by_a_solver_of_the_users(case):
    test_prices(case, "tsit5")


@cases("likelihoods.json")
def test_likelihoods(case, data_dir):
    panel = tj.read_panel([data_dir / name for name in case["files"]], units="percent").select(*case["window"] or ())
    initial = case["initial"] if case["initial"] == "stationary" else tuple(case["initial"].values())
    model = tj.load_model(case)
    problem = staged(model, panel, None).problem(model, Options(dt=case["dt"] or "calendar", initial=initial))
    run = jax.jit(run_filter)(model, Independent(np.broadcast_to(case["noise"], len(panel.names))), problem)
    assert len(panel) == case["dates"]
    assert run.filtered.loglik == pytest.approx(case["loglik"], abs=0.01)
    np.testing.assert_allclose(run.states[-1], case["last_state"], rtol=1e-5, atol=1e-8)


@cases("persistent_errors.json")
def test_likelihoods_with_persistent_errors(case, data_dir):
    panel = tj.read_panel(data_dir / case["files"][0], units="percent")
    options = {name: case[name] for name in ("noise", "persistence", "dt", "initial")}
    assert tj.loglik(tj.load_model(case), panel, **options) == pytest.approx(case["loglik"], abs=1e-6)
