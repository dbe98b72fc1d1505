"""Compiled programs on disk, in the user's cache folder. It is termjax's own, and changes none of JAX's settings.

An entry is machine code, so the folder must be the user's alone. Whatever goes wrong here costs only a compilation.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import threading
from pathlib import Path
from typing import NamedTuple

import jax
import platformdirs
from jaxtyping import PyTree

from termjax import compat

_MOST_BYTES = 1e9
_ENTRIES = "*-cache"
_DIGEST_BYTES = 32

Sized = tuple[int, jax.stages.Compiled]  # a program, after its size in operations


class Entry(NamedTuple):
    """`size` is in operations. `outputs` is a result with zeros for leaves, since not every pytree's structure
    can be pickled. It is not needed for a call that is traced again anyway.
    """

    size: int
    code: bytes
    outputs: PyTree
    uses_lapack: bool


def folder() -> Path | None:
    """TERMJAX_CACHE may turn the cache off, or give the absolute path of a folder for it."""
    chosen = os.environ.get("TERMJAX_CACHE", "")
    if chosen.lower() in ("0", "off", "false", "no"):
        return None
    with contextlib.suppress(OSError, KeyError, RuntimeError):  # such as a user with no home
        root = Path(chosen) if Path(chosen).is_absolute() else platformdirs.user_cache_path("termjax")
        (found := root / "compiled").mkdir(parents=True, exist_ok=True, mode=0o700)
        about = found.stat()
        if not hasattr(os, "getuid") or (about.st_uid == os.getuid() and not about.st_mode & 0o022):
            return found
    return None


@functools.cache
def _trim(place: Path) -> None:
    """Once in a process, remove the entries used least recently, down to the limit. Others may be doing the same."""
    found = []
    for path in place.glob(_ENTRIES):
        with contextlib.suppress(OSError):
            about = path.stat()
            found.append((about.st_mtime, about.st_size, path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        total += size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


def load(path: Path, inputs: int, device: jax.Device, outputs: object = None) -> Sized | None:
    """The size and the program, if a whole entry is there."""
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST_BYTES:]).digest() != content[:_DIGEST_BYTES]:
            return None
        entry = pickle.loads(content[_DIGEST_BYTES:])
        trees = (
            jax.tree.structure(((0,) * inputs, {})),
            jax.tree.structure(entry.outputs) if outputs is None else outputs,
        )
        program = compat.function("deserialize")(entry.code, *trees, device.client, [device])
        if entry.uses_lapack:  # JAX links it when it lowers a call, and a program that calls it unlinked crashes
            compat.function("link_lapack")()
        with contextlib.suppress(OSError):
            os.utime(path)
        return entry.size, program
    return None


def store(path: Path, size: int, program: jax.stages.Compiled, with_outputs: bool) -> None:
    staged = path.with_name(f"{os.getpid()}-{threading.get_ident()}-{path.name}")
    with contextlib.suppress(Exception):
        code, _, outputs = compat.function("serialize")(program)
        if b"python_cpu_callback" in code:  # it holds an address in this process
            return
        blank = jax.tree.unflatten(outputs, [0] * outputs.num_leaves) if with_outputs else None
        content = pickle.dumps(Entry(size, code, blank, b"lapack_" in code))
        if with_outputs and jax.tree.structure(pickle.loads(content).outputs) != outputs:
            return
        _trim(path.parent)
        try:
            staged.write_bytes(hashlib.sha256(content).digest() + content)
            staged.replace(path)
        finally:
            staged.unlink(missing_ok=True)
