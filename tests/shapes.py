"""Checks, while the tests run, that arrays have the axes that their annotations name."""

import functools
import inspect

import jax
import jaxtyping
import numpy as np


def _is_array(annotation):
    return inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray)


def check(function):
    """A type checker for jaxtyping's import hook that looks at shapes alone, of JAX's arrays and of NumPy's."""
    signature = inspect.signature(function)
    annotated = {name: kind for name, kind in function.__annotations__.items() if _is_array(kind)}
    if not annotated or function.__name__ == "__init__":  # constructors convert what they are given
        return function

    def verify(name, value):
        if name in annotated and isinstance(value, jax.Array | np.ndarray):
            axes = annotated[name].dim_str
            if not isinstance(
                value, jaxtyping.Shaped[np.ndarray if isinstance(value, np.ndarray) else jax.Array, axes]
            ):
                raise TypeError(f"{function.__qualname__}: {name} has the shape {value.shape}, and not [{axes}]")

    @functools.wraps(function)
    def checked(*arguments, **keywords):
        for name, value in signature.bind(*arguments, **keywords).arguments.items():
            verify(name, value)
        result = function(*arguments, **keywords)
        verify("return", result)
        return result

    return checked
