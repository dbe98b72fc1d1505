import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

import termjax  # noqa: F401  (turns float64 on before any test imports JAX)

if os.environ.get("SHAPES"):
    sys.path.append(str(Path(__file__).parent))
    NUMERICAL = ("products", "dynamics", "filtering", "pricing", "models", "estimation", "analysis")
    install_import_hook([f"termjax.{package}" for package in NUMERICAL], "shapes.check")

os.environ.setdefault("TERMJAX_CACHE", "0")  # commands under test leave the user's cache alone

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real market data, which is not part of the project."""
    if not os.environ.get("TERMJAX_DATA"):
        pytest.skip("needs real market data: set TERMJAX_DATA to its folder")
    return Path(os.environ["TERMJAX_DATA"])


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """A process can map only so much code, and a whole run compiles more than that."""
    yield
    if jax := sys.modules.get("jax"):
        jax.clear_caches()
