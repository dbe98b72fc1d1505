"""Under the flags that users get, XLA compiles each of the filter's two loops, forward and backward, into one kernel.

That is most of termjax's speed, and one library call in a loop undoes it without changing any number. The other tests
compile with less optimisation, so this one starts a process of its own.
"""

import json
import os
import subprocess
import sys

import pytest

PROGRAM = r"""
import json, re, sys
import termjax as tj
import jax, jax.numpy as jnp, numpy as np, pandas as pd
from termjax._runtime import compiler_options
from termjax.estimation.likelihood import evaluate
from termjax.estimation.options import Options
from termjax.estimation.objective import objective_of

DATES = 777
SWAPS = [f"swap_{years}Y" for years in range(2, 31)]  # enough for every barrier to fusion


class WithLibraryCall(tj.Instrument):
    def pricer(self, market):
        return lambda state: jnp.linalg.slogdet(jnp.eye(4) + state[0] * jnp.tri(4))[1]


def loops(model, names, **options):
    panel = tj.Panel(pd.bdate_range("2020", periods=DATES), names, np.full((DATES, len(names)), 0.03))
    setup = objective_of(model, panel, Options(initial="stationary", **options), purpose="evaluate")
    lowered = evaluate.lower(setup.space, setup.problem.lengthened(DATES), setup.starts[0], True)
    text = lowered.compile(compiler_options(optimise=False)).as_text()  # LLVM's level leaves this text as it is
    kernels = set(re.findall(r'to_apply=(%[\w.-]+), frontend_attributes={xla_cpu_small_call="true"', text))
    found = []
    for computation in re.split(r"\n(?=%|ENTRY)", text):
        found += [computation.split()[0] in kernels] * computation.count(f'"known_trip_count":{{"n":"{DATES}"}}')
    return found


models = tj.models
print(json.dumps({
    "swaps and surveys": loops(models.Cascade(), ["libor_1Y", *SWAPS, "expected3M_1Y"]),
    "linear": loops(models.AFNS(), ["zero_1Y", "zero_10Y", "forward_5Y", "average3M_10Y"]),
    "persistent errors": loops(models.Vasicek(), ["zero_1Y", "swap_2Y", "swap_5Y"], persistence="common"),
    "square roots": loops(models.CIR(factors=2), ["ois_1Y", "par_2Y"]),
    "credit": loops(models.Cascade(factors=1, credit_factors=1), ["swap_2Y", "cds_2Y"]),
    "own discount factors": loops(models.ShadowRate(), ["par_2Y", "forward_1Y", "expected3M_1Y"]),
    "library call": loops(models.Vasicek(), ["zero_1Y", WithLibraryCall("odd", "1Y")]),
}))
"""


@pytest.mark.slow
def test_the_loops_of_the_gradient_are_one_kernel_each():
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=plain | {"JAX_PLATFORMS": "cpu"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found.pop("library call") == [False, False], "this test no longer sees a loop that is split"
    assert found == {name: [True, True] for name in found}
