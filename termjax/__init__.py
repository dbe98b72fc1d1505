"""termjax estimates dynamic term-structure models from panels of market quotes.

Its public names, in `__init__.pyi`, load on first use, so that importing termjax does not import JAX.
"""

import lazy_loader

from termjax import _runtime

_runtime.configure()

__version__ = "0.1.0"

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with _runtime.collecting_paused():
        return _load(name)
