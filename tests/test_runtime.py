"""What importing termjax does to a process, and how much compiled code it keeps there."""

import gc
import json
import os
import subprocess
import sys

import jax
import jax.extend.backend
import numpy as np
import pytest

import termjax as tj
from termjax import compiling
from termjax._runtime import xla_flags
from termjax.compiling import programs
from termjax.dynamics.paths import distinct, sample_path

# The sum is that of jax issue 39103, which jaxlib 0.10.2 gets wrong under its default flags.
PROGRAM = """
import json, os, warnings
with warnings.catch_warnings(record=True) as caught:
    {first}
    import termjax as tj
    {second}
    price = tj.price(tj.models.Cascade.published("rates"), "swap_5Y", [0.03, 0.04, 0.035]).item()
import jax, numpy as np
from termjax import _runtime, compiling
def squares(rows):
    return jax.vmap(lambda row: ((np.eye(3) @ row) ** 2).sum())(rows)
print(json.dumps([
    price,
    compiling.jit(squares)(np.outer(np.arange(16385.0), [1, 0, 0]))[-1].item(),
    [one.filename for one in caught if "JAX started" in str(one.message)],
    _runtime._has_flags(),
    len(jax.devices("cpu")),
    {{name: value for name, value in os.environ.items() if name in ("XLA_FLAGS", "JAX_ENABLE_X64")}},
]))
"""
TWO = "--xla_force_host_platform_device_count=2"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("pass", "tj.cds_upfront(0.025, 0.01, '2024-01-10', '5Y', 0.04)", [[], True, 1, {}]),  # of NumPy arrays alone
        ("import jax", f"os.environ['XLA_FLAGS'] = '{TWO}'", [[], True, 2, {"XLA_FLAGS": TWO}]),
        ("import jax; jax.numpy.ones(2)", "pass", [["<string>"], False, 1, {}]),
    ],
    ids=["first", "own flags", "too late"],
)
def test_a_fresh_process_is_right_and_leaves_no_flags_to_its_children(first, second, expected):
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-c", PROGRAM.format(first=first, second=second)]
    price, square, *found = json.loads(subprocess.run(command, env=clean, stdout=subprocess.PIPE, check=True).stdout)
    assert (price, square, found) == (pytest.approx(0.0445221772956195, abs=1e-13), 16384**2, expected)


def test_the_users_xla_flags_are_kept():
    flags = xla_flags("--xla_cpu_prefer_vector_width=128 --xla_backend_extra_options=a=b", "0.10.2")
    assert "width=128" in flags and "width=512" not in flags and "threshold=1000000000,a=b" in flags
    assert xla_flags(flags, "0.10.2") == flags and "ynn" not in xla_flags("", "0.99.0")


def alive():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


@pytest.mark.parametrize("transformed", [lambda function: function, jax.vmap], ids=["plain", "under vmap"])
def test_code_for_ever_more_shapes_is_let_go(transformed, monkeypatch):
    monkeypatch.setattr(programs, "_MOST_OPERATIONS", 3 * programs._LEAST_OPERATIONS)
    monkeypatch.setattr(programs, "_MOST_TRACES", 3)
    jax.clear_caches()
    double, before = transformed(compiling.jit(lambda x: 2 * x, optimise=False)), alive()
    for length in range(1, 17):
        assert np.asarray(double(np.ones((2, length)))).sum() == 4 * length
    assert 0 < alive() - before <= 8


def test_a_path_of_many_factors_needs_no_moments_for_each_date():
    law = tj.Dynamics(np.linspace(0.1, 2, 14), np.full(14, 0.001), np.full(14, 0.05), range(14))
    steps = distinct(np.full(2000, 1 / 261))
    program, _ = sample_path.program((law, np.full(14, 0.001), *steps, jax.random.key(0)))
    assert program.run.memory_analysis().temp_size_in_bytes < 5e6  # 44 MB would hold one copy of them
