"""The whole `termjax fit` command, standard errors included, against whole programs that only find the maximum."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from scripts.benchmarks.harness import Row, require_agreement, swap_panel

HERE = Path(__file__).parent
REPEATS = 3
# Run from a small parent, since a child's peak memory starts at that of the process which forks it.
METER = "import resource as r, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
METER += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    printed: list[str]


def measured(arguments: list[str], **environment: str) -> Run:
    """A fresh process, with none of the settings that importing termjax has made in this one."""
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_", "TERMJAX_"))}
    start, command = time.perf_counter(), [sys.executable, "-c", METER, sys.executable, *arguments]
    done = subprocess.run(command, env=clean | environment, capture_output=True, text=True, check=True)
    *printed, peak = done.stdout.splitlines()
    return Run(time.perf_counter() - start, int(peak) / (1e9 if sys.platform == "darwin" else 1e6), printed)


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        file, out = f"{folder}/swaps.csv", f"{folder}/out"
        swap_panel().to_frame().to_csv(file)
        fit = [
            "-m",
            "termjax",
            "fit",
            "cascade",
            file,
            "--units=decimal",
            "--dt=1/252",
            "--initial=stationary",
            "--out",
            out,
        ]
        rounds = []
        for repeat in range(REPEATS):
            cache = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache{repeat}"}
            rounds.append((measured(fit, **cache), measured(fit, **cache), measured([str(HERE / "baseline.py"), file])))
        cold, warm, peer = map(min, zip(*rounds, strict=True))
        plain = measured([str(HERE / "numpy_peer.py"), file])
        maximum = json.loads(Path(out, "fit.json").read_text())["loglik"]
    require_agreement("the maximum", maximum, [float(peer.printed[-1]), float(plain.printed[-1])], 0.01)
    name, usual = "diffrax and dynamax under SciPy's BFGS", "a NumPy filter under SciPy's BFGS with finite differences"
    return [
        Row("cold", cold.seconds, peer.seconds, "s", name),
        Row("second run, from the compilation cache", warm.seconds, peer.seconds, "s", name),
        Row("peak memory, cold", cold.gigabytes, peer.gigabytes, "GB", name),
        Row("cold", cold.seconds, plain.seconds, "s", usual),
        Row("second run", warm.seconds, plain.seconds, "s", usual),
    ]
