"""The models. Each is a pytree whose leaves are its parameters, under the names that its paper uses."""

from termjax.models.cascade import Cascade

__all__ = [
    "Cascade",
]
