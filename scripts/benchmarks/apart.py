"""A JAX peer in a process of its own, so that it runs under XLA's default flags and not the ones that termjax sets."""

import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

_held: list[Any] = []


def _compile(function: Callable, arguments: tuple) -> None:
    import jax

    both = jax.jit(jax.value_and_grad(function, argnums=tuple(range(len(arguments) - 1))))
    _held[:] = both.lower(*arguments).compile(), jax.device_put(arguments)


def _call() -> Any:
    import jax

    return jax.device_get(_held[0](*_held[1]))


def value_and_gradient(function: Callable, *arguments: Any) -> Callable[[], Any]:
    """A call to the compiled function, whose last argument is the data. The round trip adds about 0.3 ms to it."""
    clean = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    with mock.patch.dict(os.environ, clean, clear=True):
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        pool.submit(_compile, function, arguments)
    return lambda: pool.submit(_call).result()
