"""Compiled programs on disk. `jax.clear_caches` stands for a new process, except where one is needed."""

import importlib
import importlib.util
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import termjax as tj
from termjax.compiling import archive, identity

MODEL = tj.models.Vasicek(kappa=0.4, theta=0.04, sigma=0.01)
SETTINGS = {"spread": 0.0, "weights": np.zeros(500)}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TERMJAX_CACHE", str(tmp_path))
    jax.clear_caches()
    return tmp_path / "compiled"


@pytest.fixture
def without_jaxs_cache():
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


def afresh(model, state=0.03):
    jax.clear_caches()
    return tj.price(model, "zero_1Y", state).item()


def compiled(seen):
    return [name for name in seen if "solved" in name]


def test_a_second_run_traces_nothing_and_jax_keeps_its_settings(compilations):
    settings, first = dict(jax.config.values), afresh(MODEL)
    with compilations() as seen:
        assert afresh(MODEL) == first
    assert not compiled(seen) and jax.config.values == settings


def test_no_module_of_termjax_looks_patched():
    """One that imported a name from a library that is not listed would cost every user the tracing, in silence."""
    for module in pkgutil.walk_packages(tj.__path__, "termjax."):
        importlib.import_module(module.name)
    assert identity.is_as_imported()


def test_a_damaged_entry_is_written_again(cache):
    first, (entry,) = afresh(MODEL), cache.glob("_solved-*")
    entry.write_bytes(entry.read_bytes()[:-100] + bytes(100))
    assert afresh(MODEL) == first and not entry.read_bytes().endswith(bytes(100))


class Shifted(tj.models.Vasicek):
    def short_rate(self):
        usual = super().short_rate()
        return tj.Loading(
            usual.constant + SETTINGS["spread"] + (usual.linear * SETTINGS["weights"]).sum(), usual.linear
        )


@pytest.mark.usefixtures("without_jaxs_cache")
@pytest.mark.parametrize(("name", "value"), [("spread", 0.01), ("weights", np.full(500, 0.01 / 500))])
def test_a_users_model_is_cached_and_follows_whatever_it_depends_on(name, value, monkeypatch, cache):
    model = Shifted(kappa=0.4, theta=0.04, sigma=0.01)
    first, stamp = afresh(model), next(cache.glob("_solved-*")).stat().st_ino
    assert afresh(model) == first and [entry.stat().st_ino for entry in cache.glob("_solved-*")] == [stamp]
    monkeypatch.setitem(SETTINGS, name, value)
    assert tj.price(model, "zero_1Y", 0.03).item() == first, "the manual's limit, which `afresh` lifts as it says"
    assert afresh(model) == pytest.approx(first + 0.01, abs=1e-12)


@pytest.mark.parametrize("module", ["wave", "csv"])  # one that is not imported, and one that is
def test_so_is_one_in_a_file_that_is_named_like_a_standard_module(module, tmp_path, monkeypatch):
    def imported(spread):
        code = "import termjax as tj\nclass Mine(tj.models.Vasicek):\n    def short_rate(self):\n"
        (file := tmp_path / f"{module}.py").write_text(f"{code}        return tj.Loading({spread}, [1.0])\n")
        spec = importlib.util.spec_from_file_location(module, file)
        monkeypatch.setitem(sys.modules, module, own := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(own)
        return own.Mine(kappa=0.4, theta=0.04, sigma=0.01)

    assert afresh(imported(0.0)) == pytest.approx(afresh(imported(0.01)) - 0.01, abs=1e-12)


def test_a_built_in_model_that_is_patched_is_not_taken_for_the_original(monkeypatch):
    first, usual = afresh(MODEL), tj.models.Vasicek.short_rate
    with monkeypatch.context() as patch:
        patch.setattr(tj.models.Vasicek, "short_rate", lambda self: usual(self) + tj.Loading(0.01, [0.0]))
        assert afresh(MODEL) == pytest.approx(first + 0.01, abs=1e-12)
    assert afresh(MODEL) == first


@pytest.mark.slow
def test_new_processes_share_programs_until_termjax_is_edited(tmp_path, cache):
    shutil.copytree(Path(tj.__file__).parent, tmp_path / "termjax")
    # The first state is the stationary mean, whose program calls LAPACK for so many factors.
    code = "import termjax as tj; model = tj.models.Vasicek(kappa=[0.4] * 5, theta=[0.01] * 5, sigma=[0.01] * 5)\n"
    code += "print(tj.simulate(model, 'zero_1Y', 1).values.item())"

    def run():
        done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, stdout=subprocess.PIPE, check=True)
        return float(done.stdout), {entry.name: entry.stat().st_ino for entry in cache.iterdir()}

    first = run()
    assert first[1] and run() == first
    source = tmp_path / "termjax/instruments/kinds.py"
    source.write_text(source.read_text().replace('"log"), 1 / (one.years', '"log"), 2 / (one.years'))
    assert run()[0] == pytest.approx(2 * first[0])


def test_the_cache_can_be_switched_off_and_is_not_shared(cache, monkeypatch):
    assert archive.folder() == cache
    cache.chmod(0o777)
    assert archive.folder() is None
    monkeypatch.setenv("TERMJAX_CACHE", "0")
    assert archive.folder() is None


def test_the_oldest_entries_go_first_and_other_files_stay(tmp_path, monkeypatch):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(b"x" * 10)
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(archive, "_MOST_BYTES", 25)
    archive._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}
