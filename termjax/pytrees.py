"""The fields of termjax's pytrees, as a type checker and a reader see them."""

import dataclasses
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from termjax.tracing import is_plain

if TYPE_CHECKING:
    import equinox as eqx

    class Numbers:
        """A field that takes any numbers, such as a float or a list, and holds an array."""

        def __get__(self, instance: object, owner: object) -> Array: ...
        def __set__(self, instance: object, value: object) -> None: ...

else:
    Numbers = Array

_WIDTH, _MOST_NUMBERS = 100, 200


def _text(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_text(item)}" for key, item in value.items()) + "}"
    if not (hasattr(value, "__array__") and is_plain(value)):
        return repr(value)
    return np.array2string(
        np.asarray(value), _WIDTH, separator=", ", formatter={"float_kind": "{:.6g}".format}, threshold=_MOST_NUMBERS
    )


def _is_absent(value: object) -> bool:
    if hasattr(value, "__array__") and is_plain(value):
        return np.asarray(value).dtype.kind == "f" and bool(np.isnan(np.asarray(value)).all())
    return value is None or (isinstance(value, tuple | dict) and not value)


def with_numbers(self: "eqx.Module") -> str:
    """A `__repr__` that shows the numbers, where Equinox's shows their shapes. Fields with no value are left out."""
    values = {field.name: getattr(self, field.name, None) for field in dataclasses.fields(self) if field.repr}
    lines = [
        f"{name}={_text(value)}".replace("\n", "\n" + " " * (len(name) + 1))
        for name, value in values.items()
        if not _is_absent(value)
    ]
    if len(short := f"{type(self).__name__}({', '.join(lines)})") <= _WIDTH and "\n" not in short:
        return short
    return f"{type(self).__name__}(\n" + textwrap.indent("".join(f"{line},\n" for line in lines), "    ") + ")"
