"""Batches that span processes, some of which are killed."""

import contextlib
import dataclasses
import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError

import numpy as np
import pytest

import termjax as tj
from termjax.cli.main import main
from termjax.fitting.batch import cluster, local

pytestmark = pytest.mark.slow
MODEL = tj.models.Vasicek()
COUNT = 16


@pytest.fixture(scope="module")
def panels(draw):
    return {f"p{seed}": draw(seed) for seed in range(COUNT)}


@pytest.fixture(scope="module")
def expected(panels):
    return pytest.approx(tj.fit_many(MODEL, panels).table["loglik"].to_dict(), abs=1e-3)


@pytest.fixture
def command(panels, tmp_path):
    for name, panel in panels.items():
        panel.to_frame().to_csv(tmp_path / f"{name}.csv")
    files = [str(tmp_path / f"{name}.csv") for name in panels]
    return ["batch", "vasicek", *files, "--units", "decimal", "--out", str(tmp_path / "out")]


def saved(folder):
    return {path.parent.name: path for path in folder.glob("out/*/fit.json")}


def logliks(folder):
    return {name: json.loads(path.read_text())["loglik"] for name, path in saved(folder).items()}


def wait_for_fits(folder, count, going):
    while len(saved(folder)) < count and going():
        time.sleep(0.005)


def test_a_killed_batch_loses_no_fit_and_repeats_none(command, expected, tmp_path):
    with subprocess.Popen([sys.executable, "-m", "termjax", *command, "--workers=1"]) as run:
        wait_for_fits(tmp_path, 2, lambda: run.poll() is None)
        run.kill()
    stamps = {name: path.stat().st_mtime_ns for name, path in saved(tmp_path).items()}
    assert 2 <= len(stamps) < COUNT
    assert main(command) == 0
    assert {name: saved(tmp_path)[name].stat().st_mtime_ns for name in stamps} == stamps
    assert logliks(tmp_path) == expected


def test_termination_stops_the_search_under_way(command, tmp_path, monkeypatch, capsys):
    attempt, names = local.attempt, []

    def terminated(job, report, threads):
        names.append(job.name)
        if len(names) == 1:
            return attempt(job, report, threads)
        os.kill(os.getpid(), signal.SIGTERM)
        with pytest.raises(CancelledError):
            while True:
                report("searching")
                time.sleep(0.005)
        return "stopped"

    monkeypatch.setattr(local, "attempt", terminated)
    assert main([*command, "--workers=1"]) == 130
    assert (names, list(saved(tmp_path))) == (["p0", "p1"], ["p0"])
    assert "to resume" in capsys.readouterr().err
    assert (tmp_path / "out/summary.csv").read_text().count("stopped before") == COUNT - 1


def test_a_fit_that_kills_its_process_fails_alone(panels, expected):
    class Fatal(tj.models.Vasicek):
        def guess(self, sample):
            os._exit(1)

    models = dict.fromkeys(panels, MODEL) | {"p1": Fatal()}
    with pytest.warns(tj.TermjaxWarning, match="No fit for p1.* died"):
        batch = tj.fit_many(models, panels, strategy="processes", workers=1)
    assert len(batch) == COUNT - 1
    assert all(fit.loglik == pytest.approx(expected.expected[name], abs=1e-3) for name, fit in batch.items())


@contextlib.contextmanager
def local_cluster(workers, folder):
    distributed = pytest.importorskip("distributed")
    where = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "local_directory": str(folder)}
    where["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **where) as started,
        distributed.Client(started, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def one_worker(tmp_path_factory):
    with local_cluster(1, tmp_path_factory.mktemp("dask")) as client:
        yield client


def pause(dask_worker, fraction):
    """The worker's own monitor then pauses it, as it does at 80% of its memory."""
    dask_worker.memory_manager.memory_pause_fraction = fraction


def test_a_cluster_that_is_paused_ends_the_batch_with_its_finished_fits(one_worker, panels, tmp_path, monkeypatch):
    import cloudpickle

    def then_paused(job, outcome, saved=cluster.saved):
        one_worker.run(pause, fraction=1e-9)
        return saved(job, outcome)

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    options = {"client": one_worker, "out": tmp_path}
    try:
        with monkeypatch.context() as patch, pytest.warns(tj.TermjaxWarning) as said:
            patch.setattr(cluster, "_PATIENCE", 1.0)
            patch.setattr(cluster, "saved", then_paused)
            batch = tj.fit_many(MODEL, panels, **options)
    finally:
        one_worker.run(pause, fraction=0.8)
        cloudpickle.unregister_pickle_by_value(sys.modules[__name__])
    assert "Dask has paused tcp" in str(said[0].message) and 0 < len(batch) == len(list(tmp_path.glob("*/fit.json")))
    assert batch.failures and all("paused every worker" in cause for cause in batch.failures.values())
    assert len(tj.fit_many(MODEL, panels, **options)) == COUNT


def test_every_fit_arrives_from_a_cluster_that_loses_a_worker(command, expected, tmp_path):
    with local_cluster(2, tmp_path) as client:
        pids, over, when_killed = client.run(os.getpid), threading.Event(), []

        def kill():
            wait_for_fits(tmp_path, 2, lambda: not over.is_set())
            os.kill(pids[max(client.processing().items(), key=lambda pair: len(pair[1]))[0]], signal.SIGKILL)
            when_killed.append(len(saved(tmp_path)))

        killer = threading.Thread(target=kill)
        killer.start()
        try:
            assert main([*command, "--scheduler", client.cluster.scheduler_address]) == 0
        finally:
            over.set()
            killer.join()
        assert "false" in client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").values(), "workers share any GPU"
    assert when_killed[0] < COUNT
    assert logliks(tmp_path) == expected


SHARDED = """
import dataclasses, pickle, sys, warnings
import jax
import termjax as tj
from termjax.estimation.search import lanes

spans, across = set(), lanes.across

def watched(function, abreast, mesh):
    def run(*arguments):
        result = across(function, abreast, mesh)(*arguments)
        sharding = max(jax.tree.leaves(result), key=lambda part: part.size).sharding
        spans.add(len(sharding.device_set) * (not sharding.is_fully_replicated))
        return result
    run.program = across(function, abreast, mesh).program
    return run

lanes.across, lanes._MOST_LANES = watched, {"cpu": 2}
panels = pickle.load(sys.stdin.buffer)
panels["nonsense"] = dataclasses.replace(panels["p0"], values=panels["p0"].values * 1e200)
warnings.simplefilter("ignore")
batch = tj.fit_many(tj.models.Vasicek(), panels, strategy="vmap", starts=2)
pickle.dump((spans, batch.table), sys.stdout.buffer)
"""


def test_lanes_sharded_over_two_devices_reach_the_same_optima(panels):
    chosen = {name: panels[name] for name in ("p0", "p1", "p2")}
    whole = panels["p3"]
    gaps_at_the_end = dataclasses.replace(whole, values=np.where(np.arange(120)[:, None] < 80, whole.values, np.nan))
    run = subprocess.run(
        [sys.executable, "-c", SHARDED],
        input=pickle.dumps(chosen | {"short": whole.select(end=whole.dates[79])}),
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        check=True,
    )
    spans, table = pickle.loads(run.stdout)
    assert spans == {2}
    assert table["converged"].tolist() == [True] * 4 + [False]
    for name, panel in (chosen | {"short": gaps_at_the_end}).items():
        alone = tj.fit(MODEL, panel)
        assert table.loc[name, "loglik"] == pytest.approx(alone.loglik, abs=1e-3)
        assert table.loc[name, "sigma[0] std_error"] == pytest.approx(alone.parameters.std_error["sigma[0]"], rel=1e-2)


@pytest.mark.parametrize(
    ("sabotage", "message"),
    [
        ("import termjax; termjax.__version__ = '0.0.1'", "has 0.0.1"),
        ("import termjax._runtime as old; del old.release", "an earlier release"),
        ("import sys; sys.modules.update(dict.fromkeys(['termjax', 'termjax._runtime']))", "has none"),
    ],
    ids=["version", "code", "absent"],
)
def test_a_worker_without_this_release_is_named_before_any_work_is_sent(panels, one_worker, sabotage, message):
    one_worker.run(exec, "import sys; [sys.modules.pop(name) for name in list(sys.modules) if 'termjax' in name]", {})
    one_worker.run(exec, sabotage, {})
    tasks = one_worker.cluster.scheduler.n_tasks
    with pytest.raises(tj.InputError, match=f"these do not: tcp://127.0.0.1.*{message}"):
        tj.fit_many(MODEL, panels, client=one_worker)
    assert one_worker.cluster.scheduler.n_tasks == tasks
