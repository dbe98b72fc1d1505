"""What a compiled program depends on, as a digest, so that none outlives a change to the code.

A call that involves termjax's code alone is known by that code and the call's description, and need not be traced.
A user's model, instrument or function may depend on any other module, global or file. So a call that involves one is
traced each time, and known by the program that it lowers to.
"""

import contextlib
import functools
import hashlib
import importlib.util
import io
import pickle
import platform
import re
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from termjax import _runtime

_LIBRARIES = ("jax", "jaxlib", "jaxtyping", "equinox", "diffrax", "optax", "blackjax", "numpy", "scipy", "pandas")
_STANDARD = sys.stdlib_module_names - {"unittest"}
_NEVER_TRACED = ("termjax.cli", "termjax.plot", "termjax.reporting", "termjax.data.readers")
_NO_EFFECT = re.compile("platform|cache|log|dump|traceback|default_device")  # among JAX's settings
_ABSTRACT_ARRAY = type(jax.typeof(0.0))
_SOUND: dict[int, object] = {}  # what has been looked at already


def _is_known(package: str) -> bool:
    """A user's file may bear the name of a standard module, as `wave.py` does."""
    if package not in _STANDARD:
        return package in ("termjax", *_LIBRARIES) or package.startswith("namedtuple_")
    file = getattr(sys.modules.get(package), "__file__", None)
    return package in sys.modules and (file is None or _is_installed_with_python(file))


@functools.cache
def _is_installed_with_python(file: str) -> bool:
    folders = {Path(sysconfig.__file__).parent, Path(sys.base_exec_prefix, "DLLs")}
    return any(Path(file).is_relative_to(folder) for folder in folders)


def is_foreign(value: object) -> bool:
    value = getattr(value, "fget", None) if isinstance(value, property) else value
    value = value.__func__ if isinstance(value, classmethod | staticmethod) else value
    if isinstance(value, types.FunctionType):
        home = value.__globals__.get("__name__", "builtins")
    else:
        home = (value if isinstance(value, type) else type(value)).__module__
    return not _is_known(home.partition(".")[0])


def _own_values() -> Iterator[object]:
    for name, module in list(sys.modules.items()):
        if name.startswith("termjax.") and not name.startswith(_NEVER_TRACED) and module is not None:
            yield from (values := [value for key, value in list(vars(module).items()) if key[:2] != "__"])
            for own in (value for value in values if isinstance(value, type) and value.__module__ == name):
                yield from list(vars(own).values())


def is_as_imported() -> bool:
    """Whether no file of termjax has been edited since it was imported, and no function of it replaced in memory."""
    new = {id(value): value for value in _own_values() if id(value) not in _SOUND}
    if any(map(is_foreign, new.values())):
        return False
    _SOUND.update(new)
    return _runtime.sources() == _runtime.IMPORTED


class _Describer(pickle.Pickler):
    def reducer_override(self, value: object) -> tuple:
        if isinstance(value, jax.Device | jax.sharding.Sharding | _ABSTRACT_ARRAY):
            return str, (repr(value),)
        if is_foreign(value):
            raise pickle.PicklingError
        return NotImplemented


def _processor() -> str:
    """A home folder may be shared by machines that run different instructions."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as about:
        return str(re.findall(r"^(?:model name|flags|Features|CPU part).*", about.read(8000), re.MULTILINE)[:2])
    return platform.node()


@functools.cache
def _installation() -> bytes:
    specs = [importlib.util.find_spec(name) for name in _LIBRARIES]
    files = [(spec.origin, Path(spec.origin).stat().st_mtime_ns) for spec in specs if spec and spec.origin]
    return repr((sys.version, jax.__version__, files, _processor())).encode() + _runtime.flags_in_force()


def _digest(*parts: object) -> str:
    settings = [pair for pair in sorted(jax.config.values.items()) if not _NO_EFFECT.search(pair[0])]
    return hashlib.sha256(_installation() + repr((settings, parts)).encode()).hexdigest()[:32]


def of_call(description: object) -> str | None:
    """None if the call involves any code but termjax's own."""
    describer = _Describer(described := io.BytesIO())
    describer.fast = True  # so that it does not matter which equal parts are one object
    try:
        describer.dump(description)
    except Exception:
        return None
    return _digest(_runtime.release(), described.getvalue()) if is_as_imported() else None


def of_program(lowered: jax.stages.Lowered, *more: object) -> str | None:
    """Later releases of JAX keep large constants out of the text. None if they cannot be found."""
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", None)
    with contextlib.suppress(TypeError):
        contents = [hashlib.sha256(np.asarray(one).tobytes()).digest() for one in constants]  # type: ignore[union-attr]
        return _digest(lowered.as_text(), contents, *more)
    return None
