"""Settings that JAX must have before its back end starts. Applying them does not import JAX."""

import contextlib
import functools
import gc
import hashlib
import importlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType

from termjax import compat
from termjax.errors import warn

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA's CPU back end fuses a loop into one kernel only below this size. The filter is about 3 times faster fused.
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
_LARGE = 1_000_000_000
# Sums handed to the YNNPACK library would split that kernel again, and jaxlib 0.10.2 gets some of them wrong. The
# flag is experimental, and XLA aborts on one that it does not know, so it is only for releases known to have it.
_FLAGS = {"--xla_cpu_experimental_ynn_fusion_type": "-reduce", "--xla_cpu_prefer_vector_width": "512"}
_KNOWN_RELEASES = ("0.10.", "0.11.", "0.12.")


def _is_file(flags: str) -> bool:
    """XLA_FLAGS may name a file of flags, which is then the user's whole choice."""
    return bool(flags.strip()) and not flags.lstrip().startswith("-")


def xla_flags(flags: str, jaxlib: str) -> str:
    """The user's `flags` with ours added. Whatever the user set is kept, their own value for one of ours included."""
    if _is_file(flags):
        return flags
    if _THRESHOLD not in flags:
        option = f"{_EXTRA_OPTIONS}{_THRESHOLD}={_LARGE}"
        flags = flags.replace(_EXTRA_OPTIONS, f"{option},") if _EXTRA_OPTIONS in flags else f"{flags} {option}"
    if jaxlib.startswith(_KNOWN_RELEASES):
        flags += "".join(f" {name}={value}" for name, value in _FLAGS.items() if name not in flags)
    return flags.strip()


def _jaxlib() -> str:
    return importlib.import_module("jaxlib.version").__version__


@functools.cache
def flags_in_force() -> bytes:
    """XLA reads its flags once in a process: at this call, unless it has already."""
    if not compat.has("compile_options"):
        return os.environ.get("XLA_FLAGS", "").encode()
    return compat.function("compile_options")().SerializeAsString()


def _has_flags() -> bool:
    return _THRESHOLD.encode() in flags_in_force()


def compiler_options(optimise: bool) -> dict[str, int | str]:
    """For one compilation of ours. Code that runs for microseconds need not `optimise`."""
    sys.modules["jax"].devices()  # starts the back end, which must get the flags before anything below reads them
    options: dict[str, int | str] = {} if optimise else {"xla_backend_optimization_level": 0}
    if _jaxlib().startswith("0.10."):  # its former emitters take half the time, and less with a module for each core
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1}
    if not _has_flags() and _jaxlib().startswith(_KNOWN_RELEASES):
        # What can be mended of a late start. The limit on loops cannot, and YNNPACK can only be turned off whole.
        options |= {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_prefer_vector_width": 512}
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _hand_over_flags() -> None:
    """XLA takes flags from the environment alone. Ours stay no longer, since a child's XLA may abort on them."""
    theirs = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = xla_flags(theirs, _jaxlib())
    if not compat.has("compile_options"):  # XLA cannot be made to read them now, so they must stay
        return
    try:
        taken = _has_flags()
    finally:
        os.environ["XLA_FLAGS"] = theirs
        if not theirs:
            del os.environ["XLA_FLAGS"]
    if not taken and not _is_file(theirs):
        risk = " Under your own jit or grad, this jaxlib can also get sums wrong (jax issue 39103)."
        warn(
            "JAX started before termjax was imported, and so without termjax's XLA flags. Fits can be several times "
            f"slower.{risk * (_jaxlib() == '0.10.2')} Import termjax before JAX's first computation; in a notebook, "
            "restart the kernel first."
        )


def _set_up(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)
    compat.before_backend_starts(_hand_over_flags)  # since users set flags of their own after importing JAX


def with_jax(hook: Callable[[ModuleType], None]) -> None:
    """Call this on JAX: now if it has been imported, and otherwise as soon as it is."""
    if "jax" in sys.modules:
        hook(sys.modules["jax"])
    else:
        importlib.import_module("wrapt").register_post_import_hook(hook, "jax")


def configure() -> None:
    os.environ.setdefault("XLA_FLAGS", "")  # scripts may append to it, since importing termjax has always defined it
    with_jax(_set_up)


def cores() -> int:
    """Those that this process may use, under any affinity mask or container quota."""
    return importlib.import_module("loky").cpu_count()


@contextlib.contextmanager
def collecting_paused() -> Iterator[None]:
    """Importing makes a million objects that last, which Python's collector would go through time and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def sources() -> list[tuple[str, int]]:
    """Each of termjax's files, and when it last changed."""
    found, folders = [], [str(Path(__file__).parent)]
    while folders:
        with contextlib.suppress(OSError), os.scandir(folders.pop()) as entries:  # a frozen program has no files
            for entry in entries:
                folders += [entry.path] if entry.is_dir() and entry.name != "__pycache__" else []
                if entry.name.endswith(".py") and entry.is_file():
                    found.append((entry.path, entry.stat().st_mtime_ns))
    return sorted(found, key=lambda pair: pair[0].replace(os.sep, "/"))


IMPORTED = sources()


@functools.cache
def _source_digest() -> str:
    texts = (Path(path).read_bytes().replace(b"\r\n", b"\n") for path, _ in IMPORTED)
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]


def release() -> str:
    """The version, and a digest of the code, which tells apart two checkouts that have one version."""
    return f"{sys.modules['termjax'].__version__} ({_source_digest()})"
