"""The command's cache of compiled code: JAX's own, kept small and sound.

JAX evicts entries only under a lock on the folder, which every run on every machine would have to share. It also
writes an entry in place and never replaces it, so one cut short by a kill would bring a warning on every later run.
"""

import contextlib
import os
import re
import sys
from pathlib import Path

_MOST_BYTES = 1e9
_ENTRIES = "*-cache"
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def _trim(folder: Path) -> None:
    """Remove the entries used least recently, down to the limit. Other runs may be doing the same."""
    found = []
    for path in folder.glob(_ENTRIES):
        with contextlib.suppress(OSError):
            about = path.stat()
            found.append((max(about.st_atime, about.st_mtime), about.st_size, path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        total += size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


def keep_compilations() -> Path | None:
    """Have JAX keep compiled code in the user's cache folder, and return that folder.

    There is none if TERMJAX_CACHE is 0, or if JAX has been given a folder already.
    """
    if os.environ.get("TERMJAX_CACHE", "").lower() in ("0", "off", "false", "no") or "jax" in sys.modules:
        return None
    from platformdirs import user_cache_path

    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # On some Intel processors XLA logs a false alarm for each entry that it loads (openxla/xla issue 44565).
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    folder = user_cache_path("termjax") / "compiled"
    with contextlib.suppress(OSError):  # a cache that cannot be had only costs time
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        _trim(folder)
    if not os.access(folder, os.W_OK):
        return None
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    return folder


def mended(folder: Path | None, warning: str) -> bool:
    """If this is JAX's warning of a damaged entry, remove that function's entries, so that JAX writes it again."""
    named = _UNREADABLE.match(warning)
    if folder is None or named is None:
        return False
    for path in folder.glob(f"{named[1]}-{_ENTRIES}"):
        with contextlib.suppress(OSError):
            path.unlink()
    return True
