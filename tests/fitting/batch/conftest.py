import os

import jax
import numpy as np
import pandas as pd
import pytest
from jax.experimental.compilation_cache import compilation_cache

import termjax as tj

TENORS = {"zero_1Y": 1.0, "zero_3Y": 3.0, "zero_10Y": 10.0}


@pytest.fixture(scope="session")
def draw():
    """A panel of Vasicek yields by the closed form, so that drawing one compiles nothing."""

    def draw(seed, dates=120, instruments=tuple(TENORS)):
        kappa, theta, sigma, rng = 0.4, 0.04, 0.01, np.random.default_rng(seed)
        keep, rates = np.exp(-kappa / 261), [theta]
        for shock in rng.normal(0, sigma * np.sqrt((1 - keep**2) / (2 * kappa)), dates - 1):
            rates.append(theta + keep * (rates[-1] - theta) + shock)
        years = np.array([TENORS[name] for name in instruments])
        b = (1 - np.exp(-kappa * years)) / kappa
        a = (theta - sigma**2 / (2 * kappa**2)) * (years - b) + sigma**2 * b**2 / (4 * kappa)
        values = (a + np.outer(rates, b)) / years + rng.normal(0, 2e-4, (dates, len(years)))
        return tj.Panel(pd.bdate_range("2020-01-01", periods=dates), instruments, values)

    return draw


@pytest.fixture(scope="session")
def _compiled(tmp_path_factory):
    return os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(tmp_path_factory.mktemp("compiled"))


@pytest.fixture(autouse=True, scope="module")
def _cheap_compilations(_compiled):
    """These panels are so small that compiling is all the cost. So it is done once, for all processes, and quickly."""
    settings = {
        "jax_compilation_cache_dir": _compiled,
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_disable_most_optimizations": True,
    }
    before = {name: jax.config.values[name] for name in settings}

    def use(values):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name.upper(), str(value))
        use(settings)
        yield
        use(before)
