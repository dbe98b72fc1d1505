"""`fit`, `batch` and `report` are killed, and the disk is filled, at each step of their writing."""

import contextlib
import csv
import errno
import io
import itertools
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest

import termjax as tj
from termjax.cli.main import main
from termjax.fitting import folder
from termjax.reporting import report

pytestmark = pytest.mark.slow
FIT, BATCH = "fit vasicek {} --units decimal --out out", "batch vasicek {} --units decimal --workers 1 --out out"
REPORT = "report out --tables out/tables"
#: Those that make the old result, and the one that is interrupted.
COMMANDS = {
    "fit": ([FIT.format("old/a.csv"), REPORT], FIT.format("new/a.csv")),
    "batch": ([BATCH.format("old/a.csv old/b.csv")], BATCH.format("new/a.csv")),
    "report": ([FIT.format("old/a.csv"), REPORT], f"{REPORT} --covariance hessian"),
}


@pytest.fixture(autouse=True)
def _here(draw, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_SECTIONS", {})  # the figures take seconds, and are drawn before any writing
    for name in ("old", "new", "temporary"):
        Path(name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    for seed, path in enumerate(["old/a.csv", "old/b.csv", "new/a.csv"]):
        draw(seed).to_frame().to_csv(path)


def run(command):
    return main(command.split())


@contextlib.contextmanager
def at_each_step(act):
    """Call `act` with the step's name before each change to a file, and halfway through each write."""
    busy = []

    def step(name):
        if not busy:
            busy.append(name)
            try:
                act(name)
            finally:
                busy.clear()

    def preceded(name, real):
        return lambda *arguments, **keywords: (step(name), real(*arguments, **keywords))[1]

    class Halting(io.FileIO):
        def write(self, content):
            half = super().write(content[: len(content) // 2])
            step("write")
            return half + super().write(content[half:])

    def opened(path, mode="r", *rest, real=Path.open, **keywords):
        if mode[0] == "r" or busy:
            return real(path, mode, *rest, **keywords)
        step("create")
        return Halting(path, mode)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "open", opened)
        for name in ("replace", "link", "unlink", "fsync"):
            patch.setattr(os, name, preceded(name, getattr(os, name)))
        yield


def result(out):
    """Each fit as it opens, and each other file as it is."""
    found = {}
    for path in sorted(Path(out).rglob("[!.]*.*")):
        if path.name == "fit.json":
            found[path.relative_to(out)] = tj.load_fit(path).loglik
        elif path.name == "summary.csv":  # which says so of a fit that is under way
            rows = csv.DictReader(path.read_text().splitlines())
            assert [row["name"] for row in rows if row["folder"] or "stopped" in row["status"]] == ["a", "b"]
        elif path.stem not in ("states", "quotes", "fitted"):
            found[path.relative_to(out)] = path.read_bytes()
    return found


def restore(copy):
    shutil.rmtree("out")
    shutil.copytree(copy, "out")


def require_old_or_new(found, old, new):
    for path in old | new | found:
        assert found.get(path) in (old.get(path), new.get(path)), path
    if Path("report.html") in found and old[Path("fit.json")] != new[Path("fit.json")]:
        assert found[Path("fit.json")] == old[Path("fit.json")], "the old report is beside the new fit"


@pytest.fixture(params=COMMANDS)
def case(request):
    """The command, and the old result and the new. The old one is copied to `before`."""
    earlier, command = COMMANDS[request.param]
    assert not any(map(run, earlier))
    old = result(shutil.copytree("out", "before"))
    status, new = run(command), result("out")
    assert status == 0 and old != new
    restore("before")
    return command, old, new


def test_a_kill_at_any_step_leaves_the_old_result_or_the_new(case):
    """A kill runs no more code, so it leaves the folder as it is at that instant. Each instant is copied."""
    (command, old, new), copies = case, []
    with at_each_step(lambda _: copies.append(shutil.copytree("out", f"killed-{len(copies)}"))):
        run(command)
    finished = sorted(Path("out").rglob("[!.]*")), new
    assert len(copies) > 20 and result(copies[0]) == old
    for copy in copies:
        require_old_or_new(result(copy), old, new)
    for copy in copies[::3]:
        restore(copy)
        assert run(command) == 0 and (sorted(Path("out").rglob("[!.]*")), result("out")) == finished


def test_a_disk_that_fills_at_any_step_leaves_the_old_result_or_the_new(case, capsys):
    command, old, new = case
    for room in itertools.count():
        steps = []

        def fill(name, steps=steps, room=room):
            steps.extend([name] * (name in ("create", "write", "fsync")))
            if len(steps) > room and name in ("create", "write", "fsync"):
                raise OSError(errno.ENOSPC, "No space left on device")

        restore("before")
        capsys.readouterr()
        with at_each_step(fill):
            status = run(command)
        require_old_or_new(found := result("out"), old, new)
        assert not list(Path("out").rglob("*.termjax")) and not list(Path("temporary").iterdir())
        if status == 0:
            break
        assert "No space left" in (printed := capsys.readouterr()).err
        assert found == old or command.startswith("batch")
        assert not command.startswith("fit") or f"{new[Path('fit.json')]:.3f}" in printed.out
    assert room > 10 and found == new


@pytest.mark.parametrize("spare_room", [True, False])
def test_a_fit_that_cannot_be_saved_is_not_lost(spare_room, monkeypatch, capsys):
    assert run(FIT.format("new/a.csv")) == 0
    expected, stage = tj.load_fit("out"), folder.disk.stage

    def full(path, content):
        if path.parent.name == "full" or not spare_room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return stage(path, content)

    monkeypatch.setattr(folder.disk, "stage", full)
    assert run(FIT.format("new/a.csv") + "/full") == 2
    said = capsys.readouterr().err
    if spare_room:
        assert tj.load_fit(said.partition("is saved in ")[2].split()[0]).loglik == expected.loglik
    else:
        assert tj.load_model(json.loads(said.splitlines()[-1])).to_parameters() == expected.model.to_parameters()


def test_a_fit_is_saved_although_its_summary_cannot_be_printed(monkeypatch):
    class Full(io.StringIO):
        def flush(self):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sys, "stdout", Full())
    assert run(FIT.format("new/a.csv")) == 2 and tj.load_fit("out").converged


@pytest.mark.parametrize(
    ("name", "damage"),
    [("quotes.csv", lambda text: text[: text.rindex("\n", 0, -1)]), ("fit.json", lambda text: text[:200])],
)
def test_an_edited_or_truncated_file_is_kept_beside_the_new_fit(name, damage, capsys):
    run(FIT.format("old/a.csv"))
    (path := Path("out", name)).write_text(mine := damage(path.read_text()))
    with pytest.raises(tj.InputError, match="fit again into this folder"):
        tj.load_fit("out")
    assert run(FIT.format("out/quotes.csv") + " --from 2020-01-02") == 0
    kept = path.with_stem(f"{path.stem}.kept-1")
    assert kept.read_text() == mine and kept.name in capsys.readouterr().err and tj.load_fit("out").converged


def test_a_report_goes_with_its_fit_and_with_no_other(draw):
    first, second = (tj.fit(tj.models.Vasicek(), draw(seed)) for seed in (0, 1))
    first.save("out")
    second.report(page := Path("out/report.html"))
    second.save("out")
    tj.load_fit("out").save("out")
    assert page.exists()
    first.save("out")
    assert sorted(path.name for path in Path("out").glob("[!.]*")) == [
        "fit.json",
        "fitted.csv",
        "quotes.csv",
        "states.csv",
    ]

    first.report(page)
    page.write_text(annotated := page.read_text() + "my remarks")
    with pytest.warns(tj.TermjaxWarning, match="kept as report.kept-1.html"):
        second.save("out")
    assert not page.exists() and Path("out/report.kept-1.html").read_text() == annotated


def test_simulate_and_the_exports_keep_what_is_not_theirs(capsys):
    theirs, command = Path("old/a.csv").read_text(), "simulate vasicek zero_1Y --dates 12 --out old/a.csv --seed "
    assert run(command + "0") == 0 and "kept as a.kept-1.csv" in capsys.readouterr().err
    assert run(command + "1") == 0 and "kept" not in capsys.readouterr().err
    Path("old/a.csv").write_text("edited")
    with pytest.warns(tj.TermjaxWarning, match="kept as a.kept-2.csv"):
        tj.to_latex(tj.read_panel("old/b.csv", units="decimal").to_frame(), "old/a.csv")
    assert [path.read_text() for path in sorted(Path("old").glob("*kept*"))] == [theirs, "edited"]


WRITERS = """
import os, pickle, signal, sys, time, warnings
from pathlib import Path
from termjax import disk
from termjax.fitting import folder

saves = pickle.load(sys.stdin.buffer)
warnings.simplefilter("error", UserWarning)

def forked(work, *arguments):
    if not (child := os.fork()):
        work(*arguments)
        os._exit(0)
    return child

def die_holding(out):
    with disk.locked(out):
        os.kill(os.getpid(), signal.SIGKILL)

def write(out, when, index, files):
    time.sleep(max(0, when - time.time()))
    folder.write(out / "fit.json", index, files)

for pair in range(50):
    out = Path(f"pair-{pair}")
    if pair % 2:
        write(out, 0, *saves[0])
        os.waitpid(forked(die_holding, out), 0)
    when = time.time() + 0.03
    assert not any([os.waitpid(child, 0)[1] for child in [forked(write, out, when, *save) for save in saves]])
"""


def test_fifty_pairs_of_simultaneous_writers_corrupt_nothing(draw, monkeypatch):
    fits, saves = [tj.fit(tj.models.Vasicek(), draw(seed)) for seed in (0, 1)], []
    with monkeypatch.context() as patch:
        patch.setattr(folder, "write", lambda _, index, files, __: saves.append((index, files)))
        for fit in fits:
            fit.save("out")
    subprocess.run([sys.executable, "-c", WRITERS], input=pickle.dumps(saves), check=True, timeout=100)
    for pair in range(50):
        assert tj.load_fit(f"pair-{pair}").loglik in [fit.loglik for fit in fits]
        assert len(list(Path(f"pair-{pair}").iterdir())) == 5, "its four files, and the lock's"


def test_a_reader_that_meets_a_writer_reads_again(draw, monkeypatch):
    old, new = (tj.fit(tj.models.Vasicek(), draw(seed)) for seed in (0, 1))
    old.save("out")
    read, writers = folder.read, [new]
    monkeypatch.setattr(folder, "read", lambda *given: (writers and writers.pop().save("out"), read(*given))[1])
    with warnings.catch_warnings(action="error"):
        assert tj.load_fit("out").loglik == new.loglik
