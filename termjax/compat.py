"""Every call into JAX or Equinox that a release may rename, with what serves in its place.

Without any of them termjax gives the same results, only more slowly. Importing this module does not import JAX.
"""

import contextlib
import functools
import importlib
import pkgutil
from collections.abc import Callable, Hashable

#: By our name for each: the module, and the attribute within it.
UNSTABLE = {
    "eval_context": "jax.core:eval_context",
    "trace_state": "jax.extend.core:get_opaque_trace_state",
    "subjaxprs": "jax.extend.core:subjaxprs",
    "register_cache": "jax.extend.backend:register_backend_cache",
    "serialize": "jax.experimental.serialize_executable:serialize",
    "deserialize": "jax.experimental.serialize_executable:deserialize_and_load",
    "link_lapack": "jaxlib.lapack:_lapack.initialize",
    "compile_options": "jaxlib.xla_client:CompileOptions",
    "start_backend": "jax._src.xla_bridge:_init_backend",
    "has_started": "jax._src.xla_bridge:backends_are_initialized",
    "unvmap_any": "equinox.internal:unvmap_any",
}


@functools.cache
def _find(name: str) -> Callable | None:
    with contextlib.suppress(ImportError, AttributeError):
        return pkgutil.resolve_name(UNSTABLE[name])
    return None


def has(name: str) -> bool:
    return _find(name) is not None


def function(name: str, fallback: Callable | None = None) -> Callable:
    """One of `UNSTABLE`, or else the `fallback`. With neither, the caller must be able to do without."""
    found = _find(name) or fallback
    if found is None:
        raise NotImplementedError(f"This release has no {UNSTABLE[name]}.")
    return found


def setting(name: str) -> Hashable:
    """One of JAX's, as it stands in this thread; None if there is no such."""
    return getattr(importlib.import_module("jax").config, name, None)


def eagerly() -> contextlib.AbstractContextManager:
    """Within it, plain numbers give plain numbers, even while JAX traces the caller."""
    return function("eval_context", importlib.import_module("jax").ensure_compile_time_eval)()


@functools.cache
def _no_trace() -> object:
    with eagerly():
        return function("trace_state")()


def is_outside_traces() -> bool:
    """False wherever that cannot be told, so that the caller leaves the work to plain `jax.jit`."""
    return has("trace_state") and has("eval_context") and function("trace_state")() == _no_trace()


def before_backend_starts(hook: Callable[[], None]) -> None:
    """Call the hook at the last moment before JAX's first computation, or failing that now."""
    if not has("start_backend") or function("has_started", lambda: True)():
        hook()
        return
    module, _, name = UNSTABLE["start_backend"].partition(":")
    bridge, start = importlib.import_module(module), function("start_backend")

    def first_start(*arguments: object, **keywords: object) -> object:
        setattr(bridge, name, start)
        hook()
        return start(*arguments, **keywords)

    setattr(bridge, name, first_start)
