"""What this machine has, and how a batch uses it unless told otherwise."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from termjax.errors import InputError, require_known

STRATEGIES = ("threads", "processes", "vmap")
GIGABYTE = 1e9
PROCESS_BYTES = 0.7 * GIGABYTE  # JAX, and one compilation

# About a sixth of a saved fit's time is spent in Python, where threads take turns. Each process must compile for
# itself, which only a long batch repays.
_MOST_THREADS = 6
_FITS_WORTH_PROCESSES = 100
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 8 * GIGABYTE  # where the system does not say


def require_resources(strategy: Any, workers: Any, memory: Any) -> None:
    require_known("strategy", strategy, (*STRATEGIES, None))
    if workers is not None and (not isinstance(workers, int | np.integer) or workers < 1):
        raise InputError(f"workers must be a whole number, 1 or more, not {workers!r}. Leave it out to use every core.")
    if memory is not None and not (isinstance(memory, int | float | np.number) and memory > 0):
        raise InputError(f"memory is a number of gigabytes, above zero, not {memory!r}.")


def cores() -> int:
    """Those that this process may use, under any affinity mask or container quota."""
    import loky

    return loky.cpu_count()


def default_strategy(fits: int = 1, workers: int = 1) -> str:
    """On a CPU, `vmap` saves little a fit, takes several times as long to compile, and leaves other cores idle."""
    if jax.default_backend() != "cpu":
        return "vmap"
    return "processes" if workers > _MOST_THREADS and fits >= _FITS_WORTH_PROCESSES else "threads"


def host_budget(memory: float | None) -> float:
    """In bytes: what the user allows, or half of what the machine or its container has."""
    if memory is not None:
        return memory * GIGABYTE
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):  # no such file, or "max"
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED_BYTES) / 2


def device_budget(memory: float | None, devices: list[Any]) -> float:
    """In bytes, for each device. Host devices share the machine's memory."""
    limit = (devices[0].memory_stats() or {}).get("bytes_limit")
    if limit is None:
        return host_budget(memory) / len(devices)
    return limit / 2 if memory is None else memory * GIGABYTE
