import os
import subprocess
import sys

import pytest

from termjax.cli import cache


def price(home, **environment):
    clean = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    command = [sys.executable, "-m", "termjax", "price", "vasicek", "zero_1Y", "--state=0.03"]
    return subprocess.run(
        command, env=clean | {"XDG_CACHE_HOME": str(home)} | environment, capture_output=True, text=True, check=True
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache on Linux")
def test_an_entry_cut_short_is_written_again_in_silence(tmp_path):
    first = price(tmp_path)
    entry = max((tmp_path / "termjax" / "compiled").iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    second = price(tmp_path)
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert entry.stat().st_size > 100


def test_the_cache_can_be_switched_off(monkeypatch):
    monkeypatch.delitem(sys.modules, "jax", raising=False)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("TERMJAX_CACHE", "0")
    assert cache.keep_compilations() is None and "JAX_COMPILATION_CACHE_DIR" not in os.environ


def test_the_oldest_entries_go_first_and_other_files_stay(tmp_path, monkeypatch):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(b"x" * 10)
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    cache._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}
