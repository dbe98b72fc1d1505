"""Settings that JAX must have before its back end starts. Applying them does not import JAX."""

import os
import sys

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA's CPU back end fuses a loop into one kernel only below this size. The filter is about 3 times faster fused.
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
_LARGE = 1_000_000_000


def with_loop_threshold(flags: str) -> str:
    """`flags` with the loop threshold added. Whatever the user set is kept, a threshold of their own included."""
    if _THRESHOLD in flags or (flags.strip() and not flags.lstrip().startswith("-")):  # or the name of a flag file
        return flags
    option = f"{_EXTRA_OPTIONS}{_THRESHOLD}={_LARGE}"
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def configure() -> None:
    os.environ["XLA_FLAGS"] = with_loop_threshold(os.environ.get("XLA_FLAGS", ""))
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
