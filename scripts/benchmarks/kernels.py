"""What a gradient would launch on an H100, counted from XLA's compiled code. It needs no GPU, and times nothing.

Each fusion, copy and library call is a kernel, once for each trip of the loops around it. A conditional, and each trip
of a loop whose length is not known, waits for the host. Of a conditional's branches the dearest is counted.
"""

import functools
import importlib.util
import os
import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

import termjax as tj
from scripts.benchmarks.harness import Row, swap_panel

LANES = 4
SAVED = Path(__file__).parents[2] / "tests" / "saved_fits"
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  l2_cache_size: 52428800  device_memory_size: 84942979072  memory_bandwidth: 3352320000000
}
"""
_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" (fusion|copy|custom-call|sort|while|conditional|call)\(")


class Launches(NamedTuple):
    kernels: int
    waits: int


def launches(text: str) -> Launches:
    """Of a module in HLO text."""
    found = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in found}

    def within(line: str, attribute: str) -> list[np.ndarray]:
        names = " ".join(re.findall(rf"\b(?:{attribute})=(\{{[^}}]*\}}|\S+)", line))
        return [of_computation(name) for name in re.findall(r"%([\w.\-]+)", names)]

    def of_line(line: str) -> np.ndarray:
        operation = _OPERATION.search(line.partition("metadata=")[0])
        if operation is None:
            return np.array([0, 0])
        if operation[1] == "while":
            if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                return int(trips[1]) * within(line, "body")[0]
            return sum(within(line, "body|condition"), np.array([0, 1]))  # one trip, for want of its number
        if operation[1] == "conditional":
            branches = within(line, "true_computation|false_computation|branch_computations")
            return max(branches, key=tuple) + np.array([0, 1])
        return within(line, "to_apply")[0] if operation[1] == "call" else np.array([1, 0])

    @functools.cache
    def of_computation(name: str) -> np.ndarray:
        return sum(map(of_line, bodies[name].splitlines()), np.array([0, 0]))

    return Launches(*of_computation(next(name for entry, name, _ in found if entry)).tolist())


def _find_compiler() -> None:
    """Before JAX starts."""
    if not all(map(importlib.util.find_spec, ("jax_cuda13_plugin", "nvidia"))):
        plugins = " ".join(f"jax-cuda13-{part}=={version('jaxlib')}" for part in ("pjrt", "plugin"))
        raise SystemExit(
            f"This needs 700 MB more: .venv/bin/pip install --no-deps {plugins} nvidia-cuda-nvcc nvidia-nvvm"
        )
    root = Path(next(iter(importlib.import_module("nvidia").__path__)), "cu13")
    os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", CUDA_ROOT=str(root))
    os.environ["PATH"] = f"{root / 'bin'}{os.pathsep}{os.environ['PATH']}"


def compiled_gradient(fit: "tj.Fit") -> tuple[str, int]:
    """The HLO of its likelihood and gradient in a few lanes, as a batch runs them; and its padded dates."""
    import jax
    from jax.experimental import topologies

    from termjax.estimation.likelihood import evaluate
    from termjax.estimation.objective import revisited
    from termjax.estimation.padding import pad

    padded = pad(revisited(fit)).padded
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices
    place = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda part: jax.ShapeDtypeStruct((LANES, *np.shape(part)), np.asarray(part).dtype, sharding=place),
        (padded.space, padded.problem, np.zeros(len(padded.space.free))),
    )
    lanes = jax.jit(jax.vmap(lambda *arguments: evaluate(*arguments)[:2]))
    return lanes.lower(*shapes).compile().as_text(), len(padded.problem.values)


def run() -> Iterator[Row]:
    _find_compiler()
    from termjax.models import model_classes

    fits = {"cascade on swaps": tj.fit(tj.models.Cascade(), swap_panel(), dt=1 / 252, initial="stationary")}
    for name, fit in (fits | {name: tj.load_fit(SAVED / name) for name in model_classes()}).items():
        text, dates = compiled_gradient(fit)
        kernels, waits = launches(text)
        what = f"{name}: kernels, with at most {waits:,} waits for the host"
        yield Row(what, kernels, dates, "", "its padded dates", cost=True)
