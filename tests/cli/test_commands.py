import json
import os
import subprocess
import sys

import numpy as np
import pytest

import termjax as tj
from termjax.cli.main import main


def python(code, **environment):
    clean = {name: value for name, value in os.environ.items() if name not in ("JAX_ENABLE_X64", "XLA_FLAGS")}
    done = subprocess.run(
        [sys.executable, "-c", code], env=clean | environment, capture_output=True, text=True, check=True
    )
    return done.stdout


def test_help_does_not_import_jax():
    code = "import sys; from termjax.cli.main import main\n"
    code += "try: main(['--help'])\nexcept SystemExit: print('jax' in sys.modules)"
    assert python(code).endswith("False\n")


def test_price_prints_json_under_the_names_given(tmp_path, capsys):
    model = tj.models.Cascade.published("rates")
    (tmp_path / "model.json").write_text(json.dumps({"model": "cascade", "parameters": model.to_parameters()}))
    assert main(["price", str(tmp_path / "model.json"), "--state=-0.01,0.04,0.035", "libor_12M", "swap_5Y"]) == 0
    expected = tj.price(model, ["libor_1Y", "swap_5Y"], [-0.01, 0.04, 0.035]).tolist()
    assert json.loads(capsys.readouterr().out) == {"libor_12M": expected[0], "swap_5Y": expected[1]}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("price cascde swap_5Y --state=0", "Did you mean 'cascade'"),
        ("price cascade@nothing swap_5Y --state=0", "published estimate"),
        ("price cascade swap_5Y --state=0", "needs 3 numbers"),
        ("price cascade swap_5Y --state=0,0,0 --set factors", "NAME=VALUE"),
        ("price interbank ois_1Y --state=0,0,-1,0", "cannot be negative"),
        ("simulate cascade swap_5Y --dates 0 --out x.csv", "number of dates"),
        ("fit cascade missing.csv --out out", "missing.csv"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(command, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(command.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out


@pytest.mark.slow
def test_demo_then_simulate_fit_and_fit_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed and "truth" in printed and "converged" in printed
    names = ["libor_1Y", "swap_2Y", "swap_3Y", "swap_5Y", "swap_7Y", "swap_10Y"]
    assert main(["simulate", "cascade", *names, "--dates", "1142", "--out", "a.csv"]) == 0
    assert main(["fit", "cascade", "a.csv", "--units", "decimal", "--max-evaluations", "5", "--out", "out"]) == 3
    assert not tj.load_fit("out").converged
    assert main(["fit", "out/fit.json", "a.csv", "--units", "decimal", "--out", "out"]) == 0
    assert tj.load_fit("out").model.s_kappa == pytest.approx(5.0316, rel=0.1)


@pytest.mark.slow
def test_the_real_swap_panel(data_dir, tmp_path):
    options = ["--units", "percent", "--dt", "1/252", "--initial", "stationary", "--out"]
    assert main(["fit", "cascade", str(data_dir / "usd_libor_swaps_2003_2007.csv"), *options, str(tmp_path)]) == 0
    fit = tj.load_fit(tmp_path)
    assert fit.loglik == pytest.approx(44296.977, abs=0.01) and "theta_r and gamma_r" in fit.summary()
    independent = {
        "hessian": [0.001434, 0.0881, 0.0297, 0.000264, 0.131, 0.0204e-4],
        "outer-product": [0.001464, 0.0951, 0.0340, 0.000144, 0.150, 0.0147e-4],
        "sandwich": [0.001645, 0.0903, 0.0260, 0.000552, 0.114, 0.0311e-4],
    }
    for kind, expected in independent.items():
        np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance(kind))), expected, rtol=0.03)
    np.testing.assert_allclose(fit.errors["std"], [1.26, 1.61, 0.93, 1.27, 0.77, 1.21], atol=0.006)
