"""What this machine has, and how a fit or a batch uses it unless told otherwise."""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from termjax._runtime import cores as cores
from termjax.errors import InputError, counted, require_known

STRATEGIES = ("threads", "processes", "vmap")
GIGABYTE = 1e9
PROCESS_BYTES = 0.7 * GIGABYTE  # JAX, and one compilation

# About a sixth of a saved fit's time is spent in Python, where threads take turns. Each process must compile for
# itself, which only a long batch repays.
_MOST_THREADS = 6
_FITS_WORTH_PROCESSES = 100
# The seconds that cascade fits took on an H100 and on the cores beside it: see docs/reference/batches.md. Other models
# are taken to scale alike.
_GPU_START, _GPU_FIT, _CORE_FIT = 66.0, 0.155, 1.9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 8 * GIGABYTE  # where the system does not say


def _named(device: object) -> tuple[str, int | None]:
    """The platform, and the number if there is one."""
    if isinstance(device, jax.Device):
        return device.platform, None
    if not (match := isinstance(device, str) and re.fullmatch(r"([a-z]+)(?::(\d{1,4}))?", device.lower())):
        raise InputError(f"The device must be cpu, gpu or tpu, or one of several such as gpu:1, not {device!r}.")
    return match[1], None if match[2] is None else int(match[2])


def devices(device: jax.Device | str | None, *, prefer_cpu: bool = False) -> list[jax.Device]:
    """Those that `device` names. For None, JAX's default ones, or the CPU's if they are preferred and JAX has them."""
    if isinstance(device, jax.Device):
        return [device]
    if device is None:
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="cpu" if prefer_cpu else None)
        return jax.local_devices()
    platform, number = _named(device)
    try:
        found = jax.local_devices(backend=platform)
    except RuntimeError:
        raise InputError(
            f"JAX finds no {platform} device here, only {jax.default_backend()}. Leave the device out or, for a GPU "
            'that this machine has, pip install "termjax[cuda]"; or "termjax[cuda12]" for a V100 or an older card.'
        ) from None
    if number is not None and number >= len(found):
        raise InputError(f"There is no {device}: the {platform} devices are numbered from 0 to {len(found) - 1}.")
    return found if number is None else [found[number]]


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def using(device: jax.Device) -> contextlib.AbstractContextManager:
    """Makes it this thread's default. JAX's own is left unnamed, since naming it would compile everything again."""
    return jax.default_device(None if device == jax.local_devices()[0] else device)


def share_accelerators() -> None:
    """For a worker, before it computes: by default JAX reserves three quarters of each GPU for one process."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def require_resources(strategy: object, workers: object, memory: object, device: object = None) -> None:
    if strategy in ("threads", "processes") and device is not None and _named(device)[0] != "cpu":
        raise InputError(f"The strategy {strategy} is for a CPU. On an accelerator leave it out, or choose vmap.")
    require_known("strategy", strategy, (*STRATEGIES, None))
    if workers is not None and (not isinstance(workers, int | np.integer) or workers < 1):
        raise InputError(f"workers must be a whole number, 1 or more, not {workers!r}. Leave it out to use every core.")
    if memory is not None and not (isinstance(memory, int | float | np.number) and memory > 0):
        raise InputError(f"memory is a number of gigabytes, above zero, not {memory!r}.")


def _gains_from(accelerators: int, fits: int, workers: int) -> bool:
    return _GPU_START + fits * _GPU_FIT / accelerators < fits * _CORE_FIT / workers


def default_strategy(fits: int = 1, workers: int = 1, device: jax.Device | str | None = None) -> str:
    """On a CPU, `vmap` saves little a fit, takes several times as long to compile, and leaves other cores idle.

    Unless a `device` is named, accelerators get only a batch that they would finish before so many cores.
    """
    found = devices(device)
    if is_accelerator(found[0]) and (device is not None or not _has_cpu() or _gains_from(len(found), fits, workers)):
        return "vmap"
    return "processes" if workers > _MOST_THREADS and fits >= _FITS_WORTH_PROCESSES else "threads"


def _has_cpu() -> bool:
    """The user may have left it out of JAX_PLATFORMS."""
    return not is_accelerator(devices(None, prefer_cpu=True)[0])


class Place(NamedTuple):
    """Where a batch runs on this machine."""

    strategy: str
    devices: list[jax.Device]

    @classmethod
    def of(cls, fits: int, strategy: str | None, workers: int | None, device: jax.Device | str | None) -> "Place":
        strategy = strategy or default_strategy(fits, workers or cores(), device)
        return cls(strategy, devices(device, prefer_cpu=strategy != "vmap")[:workers])

    def __str__(self) -> str:
        first, count = self.devices[0], len(self.devices)
        if not is_accelerator(first):
            return "the CPU"
        return f"{counted(count, first.platform.upper())} ({first.device_kind})"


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


def device_budget(memory: float | None, devices: list[jax.Device]) -> float:
    """In bytes, for each device. Host devices share the machine's memory."""
    limit = (devices[0].memory_stats() or {}).get("bytes_limit")
    if limit is None:
        return host_budget(memory) / len(devices)
    return limit / 2 if memory is None else memory * GIGABYTE
