import gzip
import itertools
import os
import stat
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import termjax as tj
from termjax import disk
from termjax.cli.main import main


def test_a_link_is_followed_and_permissions_stay(tmp_path):
    disk.write({(real := tmp_path / "real.csv"): b"old"})
    real.chmod(0o640)
    (link := tmp_path / "link.csv").symlink_to(real)
    disk.write({link: b"new"})
    assert link.is_symlink() and real.read_bytes() == b"new" and stat.S_IMODE(real.stat().st_mode) == 0o640


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=disk.write, args=[{pipe: b"through"}])
    writer.start()
    assert pipe.read_bytes() == b"through" and list(tmp_path.iterdir()) == [pipe]
    writer.join()


def test_a_file_is_kept_where_there_are_no_links_and_the_ledger_is_damaged(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    (path := tmp_path / ("名" * 80 + ".csv")).write_bytes(b"mine")
    (tmp_path / ".termjax.json").write_text("[")
    with pytest.warns(tj.TermjaxWarning, match="kept as"):
        disk.write({path: b"new"})
    assert sorted(one.read_bytes() for one in tmp_path.glob("*.csv")) == [b"mine", b"new"]


def test_simulate_compresses_by_the_name(tmp_path):
    assert main(["simulate", "vasicek", "zero_1Y", "--dates", "12", "--out", str(tmp_path / "a.csv.gz")]) == 0
    assert gzip.decompress((tmp_path / "a.csv.gz").read_bytes()).startswith(b"date,zero_1Y")


def test_a_lock_has_one_holder_where_open_files_are_renamed_and_not_removed(tmp_path, monkeypatch):
    """As by NFS."""
    names, holders, most = itertools.count(), [], []
    monkeypatch.setattr(os, "unlink", lambda path, **_: Path(path).rename(tmp_path / f".nfs{next(names)}"))

    def hold(_):
        with disk.locked(tmp_path):
            holders.append(None)
            time.sleep(1e-4)
            most.append(len(holders))
            holders.pop()

    with disk.locked(tmp_path):
        first = (tmp_path / ".termjax.lock").stat().st_ino
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(hold, range(400)))
    assert max(most) == 1 and (tmp_path / ".termjax.lock").stat().st_ino == first
