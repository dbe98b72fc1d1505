"""A batch of 1,000 cascade fits of 1,104 dates against one of 100: the time a fit, and the memory.

Each batch runs in a new process with no cache of compiled code, and saves its fits. It takes about five minutes.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scripts.benchmarks.harness import Row, fastest

LIMIT = 4.0  # GB


def measured(count: int) -> dict[str, float]:
    from scripts.benchmarks.batches import NOISE, TRUTH, fitted, simulated
    from scripts.benchmarks.likelihood import ours

    panels = simulated(count)
    gradient = ours(TRUTH, panels[0], NOISE)[0]
    before = fastest([gradient], 100)[0]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        fitted(panels[:1])
        compiled = time.perf_counter()
        logliks = fitted(panels, out=folder)
        end = time.perf_counter()
    if failed := int((logliks != logliks).sum()):
        raise SystemExit(f"{failed} of {count} fits failed")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    times = {"whole": (end - start) / count, "warm": (end - compiled) / count}
    return times | {"gradient": min(before, *fastest([gradient], 100)), "memory": peak / 1e9}


def run(many: int = 1000, few: int = 100) -> list[Row]:
    def apart(count: int) -> dict[str, float]:
        command, root = [sys.executable, "-m", __spec__.name, str(count)], Path(__file__).parents[2]
        uncached = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        return json.loads(subprocess.run(command, cwd=root, env=uncached, stdout=subprocess.PIPE, check=True).stdout)

    large, small = apart(many), apart(few)
    return [
        Row(f"One of {many:,} cascade fits, with compilation", large["whole"], small["whole"], "s", f"one of {few}"),
        Row(f"One of {many:,} cascade fits, after compilation", large["warm"], small["warm"], "s", f"one of {few}"),
        Row(f"One of {many:,}, with compilation", large["whole"], large["gradient"], "s", "one gradient", cost=True),
        Row(f"Peak memory of {many:,} cascade fits", large["memory"], LIMIT, "GB", "the limit"),
    ]


if __name__ == "__main__":
    print(json.dumps(measured(int(sys.argv[1]))))
