"""The whole `termjax fit` command, standard errors included, against whole programs that only find the maximum."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from scripts.benchmarks.harness import Row, require_agreement, swap_panel

HERE = Path(__file__).parent
FLOOR = "import jax, pandas; jax.devices()"
# Run from a small parent, since a child's peak memory starts at that of the process which forks it.
METER = "import resource as r, subprocess, sys; status = subprocess.run(sys.argv[1:]).returncode; "
METER += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss); sys.exit(status)"


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    printed: list[str]


def measured(arguments: list[str], statuses: Collection[int] = (0,), **environment: str) -> Run:
    """A fresh process, with none of this one's settings, and unless told otherwise no cache.

    It must exit with one of the `statuses`.
    """
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_", "TERMJAX_"))}
    start, command = time.perf_counter(), [sys.executable, "-c", METER, sys.executable, *arguments]
    environment = clean | {"TERMJAX_CACHE": "0"} | environment
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode not in statuses:
        raise RuntimeError(f"{arguments} exited with {done.returncode}:\n{done.stderr}")
    *printed, peak = done.stdout.splitlines()
    return Run(time.perf_counter() - start, int(peak) / (1e9 if sys.platform == "darwin" else 1e6), printed)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        file, out, cache = f"{folder}/swaps.csv", f"{folder}/out", {"TERMJAX_CACHE": f"{folder}/cache"}
        swap_panel().to_frame().to_csv(file)
        fit = ["-m", "termjax", "fit", "cascade", file, "--units=decimal", "--dt=1/252", "--initial=stationary"]
        cold, warm = (measured([*fit, "--out", out], **cache) for _ in range(2))
        maximum = json.loads(Path(out, "fit.json").read_text())["loglik"]
        for script, name in (
            ("baseline.py", "diffrax and dynamax under SciPy's BFGS"),
            ("numpy_peer.py", "a NumPy filter under SciPy's BFGS with finite differences"),
        ):
            peer = measured([str(HERE / script), file])
            require_agreement(f"the maximum of {script}", maximum, float(peer.printed[-1]), 0.01)
            yield Row("cold", cold.seconds, peer.seconds, "s", name)
            yield Row("second run, from the compilation cache", warm.seconds, peer.seconds, "s", name)
            yield Row("peak memory, cold", cold.gigabytes, peer.gigabytes, "GB", name)
