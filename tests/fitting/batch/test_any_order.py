"""However the quotes reach `termjax update`, and wherever it is killed, the folder ends as after one update."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import termjax as tj
from termjax.cli.main import main
from termjax.fitting.premia.result import of_fit
from termjax.reporting import premia_page, report

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::termjax.TermjaxWarning")]
SURVEY = "expected3M_1Y"
READ = f"--units decimal --column {SURVEY}={SURVEY}"


def without_figures(patch):
    """They take seconds, and are drawn from what the other files hold."""
    patch.setattr(report, "_SECTIONS", {})
    patch.setattr(premia_page, "picture", lambda *_: Figure((1, 1)))


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    without_figures(monkeypatch)


def run(command):
    return main(command.split())


def files_of(folder):
    found = {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("[!.]*.*")}
    return found | dict.fromkeys(Path(folder).rglob("*.termjax")) | dict.fromkeys(Path(folder).rglob("*.unfinished"))


def market(draw, dates, every, seed=0):
    """Yields on these dates, and now and then a survey, dated a day or two before one of them."""
    frame = draw(seed, len(dates)).to_frame().set_axis(dates.rename("date"))
    survey = (
        frame["zero_1Y"][2::every].rename(SURVEY) + np.random.default_rng(seed).normal(0, 2e-4, len(frame))[2::every]
    )
    return frame.join(survey.set_axis(survey.index - pd.to_timedelta(np.arange(len(survey)) % 3, "D")), how="outer")


def daily(draw, options=""):
    frame = market(draw, pd.bdate_range("2020-01-01", periods=126), 5)
    end = frame["zero_1Y"].dropna().index[114]
    early = frame[:end].copy()
    early.loc[early[SURVEY].dropna().index[-2:], SURVEY] = early.loc[early.index[-1], "zero_3Y"] = (
        np.nan
    )  # both are late
    early.to_csv("old.csv")
    frame.loc[frame["zero_1Y"].dropna().index[-6], "zero_10Y"] *= 10
    frame.loc[frame["zero_1Y"].dropna().index[-3], "zero_1Y":"zero_10Y"] /= 100
    assert run(f"fit vasicek old.csv {READ} --out out {options}") == 0
    return frame[-25:], 4


def monthly(draw):
    frame = market(draw, pd.date_range("2000-01-01", periods=126, freq="ME"), 3)
    frame[:"2009-06"].drop(pd.Timestamp("2009-03-31")).to_csv("old.csv")
    assert run(f"fit vasicek old.csv {READ} --dt 1/12 --out out") == 0
    return frame["2009-02":].drop(pd.to_datetime(["2009-10-31"])), 0


def weekly(draw):
    """Each week's row gives way to its next day, and the sample ends on a Tuesday."""
    frame = market(draw, pd.bdate_range("2020-01-01", periods=590), 20)
    frame[:"2022-03-08"].to_csv("old.csv")
    assert run(f"fit vasicek old.csv {READ} --resample week --dt 1/52 --out out") == 0
    return frame["2022-02-20":], 0


def premia(draw):
    found = daily(draw, "--dt calendar")
    of_fit(tj.load_fit("out"), "likelihood", ["10Y"]).save("out")
    return found


def batch(draw):
    """Its names share a file."""
    dates = pd.bdate_range("2020-01-01", periods=126)
    frames = [market(draw, dates, 5, seed).drop(columns=SURVEY).dropna() for seed in (0, 1)]
    frames[1].columns = ["zero_13M", "zero_37M", "zero_121M"]
    for name, frame in zip("ab", frames, strict=True):
        frame[:118].to_csv(f"{name}.csv")
    assert run("batch vasicek a.csv b.csv --units decimal --workers 1 --out out") == 0
    return frames[0].join(frames[1])[115:], 0


@pytest.mark.parametrize("make", [daily, monthly, weekly, premia, batch])
def test_pieces_that_are_late_repeated_and_out_of_order_give_the_folder_of_one_update(make, draw):
    frame, left_out = make(draw)
    frame.to_csv("whole.csv")
    shutil.copytree("out", "once")
    assert run("update once whole.csv") == 0 and files_of("once") != files_of("out")
    if make is not batch:
        assert len(tj.load_fit("once").left_out.query("reason != 'waiting'")) == left_out
    for seed in range(int(os.environ.get("TERMJAX_FUZZ", "1")) * 2):
        random, folder = np.random.default_rng(seed), shutil.copytree("out", f"pieces-{seed}")
        # Half of the rows come whole, and the others a value at a time.
        piece = np.where(random.random((len(frame), 1)) < 0.5, random.integers(5, size=(len(frame), 1)), -1)
        piece = np.where(piece < 0, random.integers(5, size=frame.shape), piece)
        for number in random.permutation([*range(5), *random.integers(5, size=2)]):
            sent = frame.where(piece == number).dropna(how="all").dropna(how="all", axis=1)
            sent.sample(frac=1, random_state=seed).to_csv("piece.csv")
            assert run(f"update {folder} piece.csv") == 0
        assert files_of(folder) == files_of("once"), f"seed {seed}"


#: One update for each step of writing, in a thread and a folder of its own, halted at that step. Then a real SIGKILL.
KILLED = """
import os, shutil, signal, sys, threading
import pytest
from termjax.cli.main import main
from tests.fitting.batch.test_any_order import without_figures

without_figures(pytest.MonkeyPatch())
own, halted = threading.local(), threading.Semaphore(0)

def at_a_step(event, about):
    writes = about[2] & (os.O_WRONLY | os.O_RDWR) if event == "open" else event in ("os.rename", "os.remove", "os.link")
    if writes and hasattr(own, "left") and own.folder in str(about[0]):
        own.left -= 1
        if own.left < 0:
            halted.release()
            threading.Event().wait()

def update(step):
    own.folder, own.left = f"killed-{step}", step
    try:
        main(["update", own.folder, "whole.csv"])
    finally:
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(at_a_step)
for step in range(200):
    shutil.copytree("out", f"killed-{step}")
    threading.Thread(target=update, args=[step]).start()
    halted.acquire()
"""


@pytest.mark.parametrize("make", [premia, batch])
def test_so_does_an_update_that_is_killed_at_any_step(make, draw, request):
    make(draw)[0].to_csv("whole.csv")
    shutil.copytree("out", "once")
    assert run("update once whole.csv") == 0
    old, new = files_of("out"), files_of("once")
    path = os.pathsep.join([str(request.config.rootpath), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run([sys.executable, "-c", KILLED], env=os.environ | {"PYTHONPATH": path}, capture_output=True)
    killed = sorted(Path().glob("killed-*"), key=lambda folder: int(folder.name[7:]))
    assert done.returncode == -signal.SIGKILL and len(killed) > 20, done.stderr.decode()[-2000:]
    assert any(files_of(folder) not in (old, new) for folder in killed)
    for step, folder in enumerate(killed):
        if step % 2:  # any command leaves each fit with its own files
            assert run(f"forecast {folder}") == 0
            assert make is batch or files_of(folder) in (old, new), step
        assert run(f"update {folder} whole.csv") == 0 and files_of(folder) == new, step
