"""A release of JAX that renames what `compat.UNSTABLE` lists costs speed at most."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import termjax as tj
from termjax import compat

PROGRAM = """
import json, pkgutil, sys
resolve = pkgutil.resolve_name
pkgutil.resolve_name = lambda name: resolve(name + "_renamed")
import termjax as tj
import jax
from termjax import compat
from termjax.cli.main import main

assert not any(map(compat.has, compat.UNSTABLE))
saved = tj.load_fit(sys.argv[1])
saved.given.save("rates")
saved.panel.to_frame().to_csv("cds.csv")
assert main(["fit", "cascade", "cds.csv", "--units", "decimal", "--dt", "1/12", "--set", "factors=1", "--set",
             "credit_factors=1", "--fix", "kappa_yx=0", "--given", "rates", "--out", "fit"]) == 0
traced = jax.jit(lambda model: tj.loglik(model, saved.panel, noise=1e-4, dt=1 / 12, given=saved.given))(saved.model)
print(json.dumps([tj.load_fit("fit").loglik, float(traced)]))
"""


@pytest.mark.slow
def test_without_any_of_them_a_fit_is_the_same(tmp_path):
    folder = Path(__file__).with_name("saved_fits") / "format-2"
    cache = {"TERMJAX_CACHE": str(tmp_path / "cache")}
    command = [sys.executable, "-c", PROGRAM, str(folder)]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | cache, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(map(compat.has, compat.UNSTABLE))
    saved, (fitted, traced) = tj.load_fit(folder), json.loads(done.stdout.splitlines()[-1])
    assert fitted == pytest.approx(saved.loglik, abs=1e-4), "as it was when it was saved, with them"
    with_them = tj.loglik(saved.model, saved.panel, noise=1e-4, dt=1 / 12, given=saved.given)
    assert traced == pytest.approx(with_them.item(), abs=1e-4)


def test_no_other_module_reaches_for_a_private_name():
    private = re.compile(
        r"jax\._src|jax\.core\.(?!Tracer)|jax\.extend|jaxlib\.(xla|lapack|_)|equinox\.internal|eqx\.internal"
    )
    package = Path(compat.__file__).parent
    assert [path.name for path in package.rglob("*.py") if private.search(path.read_text())] == ["compat.py"]
