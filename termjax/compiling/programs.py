"""`jit` for termjax's own functions. It is `jax.jit`, but owns what it compiles: to bound it, and to keep it on disk.

JAX keeps thousands of programs, and a likelihood takes tens of megabytes and hundreds of the 65,530 memory maps that
Linux allows a process. Here the programs used least recently go once their sizes pass a limit.
"""

import collections
import functools
import inspect
import secrets
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import TypeVar, overload

import jax
from jaxtyping import Array, PyTree

from termjax import compat
from termjax._runtime import compiler_options
from termjax.compiling import archive, identity

F = TypeVar("F", bound=Callable)

_MOST_OPERATIONS = 40_000  # about 500 MB
_LEAST_OPERATIONS = 200  # what any program costs
_MOST_TRACES = 24  # of one function, inside other traces
_SETTINGS = "jax_default_device", "jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision"
_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"


def _operations(jaxpr: object) -> int:
    inner = compat.function("subjaxprs", lambda _: ())(jaxpr)
    return len(getattr(jaxpr, "eqns", ())) + sum(map(_operations, inner))


class Program:
    """One function for one kind of arguments. It is compiled at most once, by whichever thread comes first."""

    def __init__(self) -> None:
        self.lock, self.size = threading.Lock(), 0
        self.run: jax.stages.Compiled = None  # type: ignore[assignment]


class _Programs:
    """Those used lately, and any that a caller still holds. `jax.clear_caches` empties it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.cache_clear()
        compat.function("register_cache", lambda *_: None)(self, "termjax")

    def cache_clear(self) -> None:
        self._alive: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
        self._recent: collections.OrderedDict[Program, None] = collections.OrderedDict()

    def cache_info(self) -> int:
        return len(self._recent)

    def get(self, key: Hashable) -> Program:
        with self._lock:
            if (found := self._alive.get(key)) is None:
                self._alive[key] = found = Program()
            self._recent[found] = None
            self._recent.move_to_end(found)
            return found

    def trim(self) -> None:
        """The largest does not count, so that a huge model is not dropped between one fit and the next."""
        with self._lock:
            while sum(sizes := [one.size for one in self._recent]) - max(sizes, default=0) > _MOST_OPERATIONS:
                self._recent.popitem(last=False)


_PROGRAMS = _Programs()


def _kind(leaf: Array) -> Hashable:
    return (jax.typeof(leaf), leaf.sharding) if getattr(leaf, "committed", False) else jax.typeof(leaf)


def _cpu_of(leaves: list[Array]) -> jax.Device | None:
    """The device that a call will run on, if it is one CPU."""
    shardings = {leaf.sharding for leaf in leaves if getattr(leaf, "committed", False)}
    if len(shardings) > 1 or not all(isinstance(one, jax.sharding.SingleDeviceSharding) for one in shardings):
        return None
    default = compat.setting("jax_default_device")
    (device,) = shardings.pop().device_set if shardings else [default or jax.local_devices()[0]]
    return device if getattr(device, "platform", None) == "cpu" else None


def _is_outermost() -> bool:
    return not any(map(compat.setting, _DEBUGGING)) and compat.is_outside_traces()


def _nothing() -> None:
    pass


class Jitted:
    """A function whose `static` arguments are hashable, and the others pytrees of arrays."""

    def __init__(self, function: Callable, static: Sequence[str], optimise: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._optimise = function, tuple(static), optimise
        self._signature = inspect.signature(function)
        self._renew()

    def _renew(self) -> None:
        """JAX's caches hold a function weakly, so a new one frees all that was traced and compiled from the last."""

        @functools.wraps(self._function)
        def counted(*arguments: PyTree, **keywords: PyTree) -> PyTree:
            self._traces += 1
            return self._function(*arguments, **keywords)

        self._traces, self._inner = 0, jax.jit(counted, static_argnames=self._static)

    def __get__(self, instance: object, owner: type | None = None) -> Callable:
        return self if instance is None else functools.partial(self, instance)

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        if _is_outermost():
            program, leaves = self.program(arguments, keywords)
            return program.run(*leaves)
        if self._traces > _MOST_TRACES:
            self._renew()
        return self._inner(*arguments, **keywords)

    def bound(self, *fixed: PyTree, like: Sequence[PyTree], meanwhile: Callable[[], object] = _nothing) -> Callable:
        """A function of the arguments that follow the `fixed` ones, which are always `like` these.

        It holds its program, and does not take the fixed arguments apart again at each call. If the program has to be
        compiled or loaded, `meanwhile` is called just before: XLA then leaves Python's lock to other threads.
        """
        if not _is_outermost():
            return functools.partial(self, *fixed)
        program, leaves = self.program((*fixed, *like), meanwhile=meanwhile)
        kept = leaves[: -len(jax.tree.leaves(like))]
        return lambda *others: program.run(*kept, *jax.tree.leaves(others))

    def lower(self, *arguments: PyTree, **keywords: PyTree) -> jax.stages.Lowered:
        return self._inner.lower(*arguments, **keywords)

    def program(
        self, arguments: Sequence[PyTree], keywords: dict | None = None, meanwhile: Callable[[], object] = _nothing
    ) -> tuple[Program, list[Array]]:
        """Compiled for arguments like these, and the leaves that it runs on."""
        named = self._signature.bind(*arguments, **(keywords or {})).arguments
        static = tuple((name, named.pop(name)) for name in self._static if name in named)
        leaves, structure = jax.tree.flatten(tuple(named.values()))
        names, context = tuple(named), tuple(map(compat.setting, _SETTINGS))
        call = static, names, structure, tuple(map(_kind, leaves)), context
        program = _PROGRAMS.get((self, call))
        if program.run is None:

            def flat(*parts: Array) -> PyTree:
                return self._function(
                    **dict(static), **dict(zip(names, jax.tree.unflatten(structure, parts), strict=True))
                )

            flat.__name__ = self._function.__name__
            with program.lock:
                if program.run is None:
                    program.size, program.run = self._compiled(flat, leaves, call, meanwhile)
            _PROGRAMS.trim()
        return program, leaves

    def _compiled(self, flat: Callable, leaves: list[Array], call: tuple, meanwhile: Callable) -> archive.Sized:
        """The program's size and the program: from the disk if it is there, and otherwise put there."""
        options, device = compiler_options(self._optimise), _cpu_of(leaves)
        folder = archive.folder() if device else None
        home = f"{self._function.__module__}.{self._function.__qualname__}"

        def entry(digest: str | None) -> Path | None:
            return folder / f"{flat.__name__}-{digest}-cache" if folder and digest else None

        is_ours = folder and home.startswith("termjax.") and "<" not in home
        by_call = entry(identity.of_call((home, call, options, device)) if is_ours else None)
        if by_call and by_call.exists():
            meanwhile()
            if found := archive.load(by_call, len(leaves), device):
                return found
        # A program that JAX's own cache has supplied cannot be saved again whole, so it must not know this one.
        jax_caches = bool(compat.setting("jax_compilation_cache_dir"))
        flat.__name__ += f"_{secrets.token_hex(8)}" if by_call and jax_caches else ""
        traced = jax.jit(flat).trace(*leaves)
        lowered, size = traced.lower(), _LEAST_OPERATIONS + _operations(traced.jaxpr.jaxpr)
        kinds, by_program = list(map(_kind, leaves)), folder and not by_call and not jax_caches
        by_text = entry(identity.of_program(lowered, kinds, options, device) if by_program else None)
        meanwhile()
        if by_text and (found := archive.load(by_text, len(leaves), device, lowered.out_tree)):
            return found
        compiled = lowered.compile(options)
        if by_text:
            archive.store(by_text, size, compiled, with_outputs=False)
        elif by_call and identity.is_as_imported():
            archive.store(by_call, size, compiled, with_outputs=True)
        return size, compiled


@overload
def jit(function: F, *, static: str | Sequence[str] = ()) -> F: ...
@overload
def jit(*, static: str | Sequence[str] = (), optimise: bool = True) -> Callable[[F], F]: ...
def jit(function: Callable | None = None, *, static: str | Sequence[str] = (), optimise: bool = True) -> Callable:
    """A decorator. A function that runs for microseconds need not `optimise`, and then compiles sooner."""
    if function is None:
        return functools.partial(jit, static=static, optimise=optimise)
    return Jitted(function, [static] if isinstance(static, str) else static, optimise)
