import contextlib
import gc
import os
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

import termjax  # noqa: F401  (turns float64 on before any test imports JAX)

sys.path.append(str(Path(__file__).parent))  # jaxtyping finds its checker only as a top-level module
pytest_plugins = ["tests.durations"]
NUMERICAL = ("linalg", "dynamics", "filtering", "pricing", "modelling", "models", "estimation", "analysis")
CACHE_DAYS = 7
install_import_hook([f"termjax.{package}" for package in NUMERICAL], "shapes.check")

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """Compiling is most of a test's cost. So it is done with less optimisation, and once for all workers and runs."""
    os.environ["TERMJAX_CACHE"] = "0"  # commands under test leave the user's cache alone
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core
    os.environ.setdefault("JAX_PLATFORMS", "cpu")  # a GPU would take every batch, and the first worker its memory
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    gc.set_threshold(100_000)  # tracing makes many objects, and little garbage
    if "optimization_level" not in os.environ.setdefault("XLA_FLAGS", ""):
        older_emitters = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
        os.environ["XLA_FLAGS"] += f" --xla_backend_optimization_level=1{older_emitters}"
        os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(_cache_folder())
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"


def _cache_folder():
    """It lasts from run to run. JAX's keys cover its release and its flags, so only age removes an entry."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "termjax-tests")
        folder.mkdir(parents=True, exist_ok=True)
        for entry in folder.iterdir():
            if entry.stat().st_mtime < time.time() - CACHE_DAYS * 86_400:
                entry.unlink(missing_ok=True)
    except (OSError, RuntimeError):  # no home to write in
        return tempfile.mkdtemp(prefix="termjax-tests-")
    return folder


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real market data, which is not part of the project."""
    if not os.environ.get("TERMJAX_DATA"):
        pytest.skip("needs real market data: set TERMJAX_DATA to its folder")
    return Path(os.environ["TERMJAX_DATA"])


@pytest.fixture
def compilations():
    """`with compilations() as seen` lists what JAX lowers or compiles within it."""
    import jax

    @contextlib.contextmanager
    def watched():
        seen = []

        def listen(event, _seconds, **about):
            if "backend_compile" in event or "jaxpr_to_mlir" in event:
                seen.append(about.get("fun_name", event))

        jax.monitoring.register_event_duration_secs_listener(listen)
        yield seen
        jax.monitoring.unregister_event_duration_listener(listen)

    return watched


@pytest.fixture(scope="module")
def unoptimised():
    """For a module whose panels are so small, and whose programs so large, that compiling is all the cost."""
    import jax

    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(autouse=True, scope="session")
def _no_fusion_barriers():
    """They are identities that serve optimised code alone, and take long to compile. `test_fusion` has them."""
    from termjax import fusion

    fusion._WORTHWHILE = float("inf")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """A process can map only so much code, and a whole run compiles more than that."""
    yield
    if jax := sys.modules.get("jax"):
        jax.clear_caches()
