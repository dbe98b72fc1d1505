"""Settings that JAX must have before its back end starts. Applying them does not import JAX."""

import contextlib
import importlib.metadata
import os
import sys
from pathlib import Path

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA's CPU back end fuses a loop into one kernel only below this size. The filter is about 3 times faster fused.
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
_LARGE = 1_000_000_000
# Sums handed to the YNNPACK library would split that kernel again. The flag is experimental, and XLA aborts on one
# that it does not know, so it is set only for the releases known to have it.
_FLAGS = {"--xla_cpu_experimental_ynn_fusion_type": "-reduce", "--xla_cpu_prefer_vector_width": "512"}
_KNOWN_RELEASES = ("0.10.", "0.11.", "0.12.")


def xla_flags(flags: str, jaxlib: str) -> str:
    """The user's `flags` with ours added. Whatever the user set is kept, their own value for one of ours included."""
    if flags.strip() and not flags.lstrip().startswith("-"):  # the name of a file of flags
        return flags
    if _THRESHOLD not in flags:
        option = f"{_EXTRA_OPTIONS}{_THRESHOLD}={_LARGE}"
        flags = flags.replace(_EXTRA_OPTIONS, f"{option},") if _EXTRA_OPTIONS in flags else f"{flags} {option}"
    if jaxlib.startswith(_KNOWN_RELEASES):
        flags += "".join(f" {name}={value}" for name, value in _FLAGS.items() if name not in flags)
    return flags.strip()


def hasty_compilation() -> dict[str, int | bool]:
    """Options for a function that runs for microseconds, so that compiling is all its cost. Not for use in a trace."""
    older = importlib.metadata.version("jaxlib").startswith("0.10.")  # its former emitters take half the time
    return {"xla_backend_optimization_level": 0} | ({"xla_cpu_use_fusion_emitters": False} if older else {})


def make_room_for_code() -> None:
    """Drop JAX's compiled code once it fills half of the memory maps that Linux allows a process.

    A compiled likelihood takes some 1,400 of the usual 65,530, so fits of about 45 shapes would crash the process.
    """
    with contextlib.suppress(OSError):  # other systems have neither the files nor the limit
        if 2 * Path("/proc/self/maps").read_bytes().count(b"\n") > int(Path("/proc/sys/vm/max_map_count").read_text()):
            sys.modules["jax"].clear_caches()


def configure() -> None:
    os.environ["XLA_FLAGS"] = xla_flags(os.environ.get("XLA_FLAGS", ""), importlib.metadata.version("jaxlib"))
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
