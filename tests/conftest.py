import os
from pathlib import Path

import pytest
from hypothesis import settings

import termjax  # noqa: F401  (turns float64 on before any test imports JAX)

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real market data, which is not part of the project."""
    if not os.environ.get("TERMJAX_DATA"):
        pytest.skip("needs real market data: set TERMJAX_DATA to its folder")
    return Path(os.environ["TERMJAX_DATA"])
