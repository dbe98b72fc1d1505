"""A `Solver` of the user's choice against the default routes, which share no integration with it."""

import dataclasses
import json

import diffrax
import jax
import numpy as np
import optimistix
import pytest

import termjax as tj
from termjax.cli.main import main
from termjax.modelling import as_json
from termjax.modelling.entries import flat

pytestmark = pytest.mark.usefixtures("unoptimised")

CIR, NAMES = tj.models.CIR(kappa=0.3, theta=0.04, sigma=0.1, price_of_risk=-0.1), ["zero_1Y", "swap_5Y", "forward_3Y"]


def priced(model, solver=None):
    return tj.price(model, NAMES, [0.03], solver=solver)


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [("dopri8", 1e-10), (diffrax.KenCarp4(), 1e-9), (diffrax.Euler(), 1e-5)],
)
def test_explicit_split_and_fixed_step_methods(solver, tolerance):
    np.testing.assert_allclose(priced(CIR, solver), priced(CIR), atol=tolerance, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["direct", "checkpoint", "backsolve", "forward"])
def test_each_adjoint_gives_the_gradient(adjoint):
    found, expected = (jax.grad(lambda m, s=s: priced(m, s).sum())(CIR) for s in (tj.Solver(adjoint=adjoint), None))
    np.testing.assert_allclose(flat(found), flat(expected), rtol=1e-6)


@pytest.mark.slow
def test_an_implicit_solver_prices_a_cascade_too_stiff_for_an_explicit_one():
    model = dataclasses.replace(tj.models.Cascade.published("rates"), factors=9)
    asked = model, ["libor_1M", "swap_2Y", "swap_30Y"], np.linspace(0.01, 0.05, 9)
    assert model.physical().speed[0, 0] > 30_000
    with pytest.raises(tj.InputError, match=r"more than 4096 steps.*kvaerno5"):
        tj.price(*asked, solver="tsit5")
    # The default route stops at a speed times horizon of 100,000, so it serves as the check only on the short quotes.
    found = tj.price(*asked, solver="kvaerno5")
    np.testing.assert_allclose(found[:2], tj.price(model, asked[1][:2], asked[2]), atol=1e-9)
    assert 0.03 < found[2] < 0.07


@pytest.mark.slow
def test_bonds_and_a_models_own_discount_factors_use_it():
    coarse, shadow = tj.Solver("heun", rtol=1e-3, atol=1e-5), tj.models.ShadowRate.published("treasuries")
    for model, instrument, state in (
        (CIR, tj.Bond("A", 0.04, "2030-06-15"), [0.03]),
        (shadow, "par_5Y", [0.03, -0.02, 0]),
    ):
        rough, fine, exact = (
            tj.price(model, instrument, state, date="2020-01-02", solver=s) for s in (coarse, "tsit5", None)
        )
        assert abs(fine - exact) < 1e-9 < abs(rough - exact) < 1e-2


def test_under_vmap_lanes_that_need_other_steps_get_their_own_prices():
    models = jax.tree.map(lambda leaf: np.stack([leaf] * 3), CIR)
    models = jax.tree.unflatten(
        jax.tree.structure(CIR), [np.array([[0.3], [20.0], [150.0]]), *jax.tree.leaves(models)[1:]]
    )
    alone = [priced(dataclasses.replace(CIR, kappa=kappa)) for kappa in models.kappa]
    np.testing.assert_allclose(jax.vmap(priced)(models), alone, rtol=1e-13)
    assert " cond[" in str(jax.make_jaxpr(jax.vmap(priced))(models)), "as a select, it would run every split"


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"method": "tsit"}, "Did you mean 'tsit5'"),
        ({"method": diffrax.Tsit5}, r"such as diffrax.Tsit5\(\)"),
        ({"method": diffrax.ItoMilstein()}, "not for plain ordinary"),
        ({"method": diffrax.ShARK()}, "not for plain ordinary"),
        ({"atol": 0}, "above zero"),
        ({"rtol": float("nan")}, "above zero"),
        ({"adjoint": diffrax.ImplicitAdjoint()}, "whole path"),
        ({"max_steps": 10**9}, "at most"),
    ],
)
def test_what_is_refused(keywords, words):
    with pytest.raises(tj.InputError, match=words):
        tj.Solver(**keywords)


class Own(diffrax.Tsit5):
    pass


@pytest.mark.parametrize(
    "solver",
    [
        tj.Solver("kvaerno5", rtol=1e-8, adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=7), max_steps=99),
        tj.Solver(diffrax.ImplicitEuler(optimistix.Newton(1e-9, 1e-9, norm=optimistix.rms_norm))),
        tj.Solver(diffrax.HalfSolver(diffrax.Heun()), adjoint=diffrax.BacksolveAdjoint(solver=diffrax.Dopri5())),
        tj.Solver(Own()),
    ],
    ids=str,
)
def test_a_solver_comes_back_from_json(solver):
    back = as_json.restored_solver(json.loads(json.dumps(as_json.described(solver), allow_nan=False)), [Own])
    assert back == solver and hash(back) == hash(solver)


@pytest.mark.parametrize(
    "named",
    [
        as_json.described(Own()),
        {"class": "Popen", "library": "subprocess", "fields": {}},
        {"class": "diffeqsolve", "library": "diffrax", "fields": {}},
        {"class": "Tsit5"},
        {"function": "citation", "library": "diffrax"},
    ],
)
def test_a_file_can_name_no_other_code(named):
    with pytest.raises(tj.InputError, match="This fit"):
        as_json.restored_solver({"method": named}, [])


@pytest.mark.slow
def test_the_command_fits_with_it_and_the_saved_fit_keeps_it(tmp_path, capsys):
    panel = tj.simulate(tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01), ["zero_1Y", "zero_5Y"], 60, noise=2e-4)
    panel.to_frame().to_csv(tmp_path / "a.csv")
    flags = "--units decimal --solver bosh3 --rtol 1e-9 --adjoint checkpoint --out"
    assert main(["fit", "vasicek", str(tmp_path / "a.csv"), *flags.split(), str(tmp_path / "out")]) == 0
    assert "Solver:         Bosh3 (rtol 1e-09, atol 1e-12)" in capsys.readouterr().out
    fit = tj.load_fit(tmp_path / "out")
    assert json.loads((tmp_path / "out/fit.json").read_text())["format"] == 2
    assert fit.options.solver == tj.Solver("bosh3", rtol=1e-9, adjoint="checkpoint")
    assert fit.loglik == pytest.approx(
        float(tj.loglik(tj.load_model(tmp_path / "out"), panel, noise=fit.noise)), abs=1e-4
    )
    assert np.isfinite(tj.analysis.sensitivities(fit, "zero_2Y")).all(axis=None), "forward mode works after the fit"

    asked = ["price", str(tmp_path / "out"), "zero_5Y", "--state=0.03"]
    assert main([*asked, "--solver-steps", "2"]) == 2 and "Bosh3" in capsys.readouterr().err
    assert main(["price", "vasicek", *asked[2:], "--rtol", "1e-6"]) == 2 and "--solver" in capsys.readouterr().err
