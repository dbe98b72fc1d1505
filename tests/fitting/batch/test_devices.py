"""The accelerator's path, forced on the CPU or lowered for CUDA. `tests/test_gpu.py` runs it on a GPU."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import termjax as tj
from termjax.cli import main
from termjax.estimation import estimate
from termjax.estimation.objective import revisited
from termjax.estimation.padding import pad
from termjax.estimation.sampling import nuts
from termjax.estimation.search import lanes
from termjax.estimation.search.policy import POLICY
from termjax.fitting import machine
from termjax.fitting.posterior.sample import density_of
from termjax.models import model_classes

MODEL = tj.models.Vasicek()
HOST = ("callback", "infeed", "outfeed", "stablehlo.send", "lapack")


def for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert not [word for word in HOST if word in text]


def saved(name):
    return tj.load_fit(Path(__file__).parents[2] / "saved_fits" / name)


@pytest.mark.slow
@pytest.mark.parametrize("name", model_classes())
def test_each_models_batch_lowers_for_cuda_with_no_call_to_the_host(name):
    """A round holds all that an evaluation does."""
    four = lanes.Lanes(POLICY.rounds, jax.devices()[:1], 4, abreast=2)
    for_cuda(four.run, *four.blank(pad(revisited(saved(name))).padded))


@pytest.mark.slow
def test_so_do_chains_in_step():
    fit = saved("afns")
    density, size = density_of(fit, revisited(fit)), len(fit.free_names)
    now = nuts.started(np.zeros((4, size)), np.zeros(4), np.zeros((4, size))).at(slice(None), 0)
    for_cuda(nuts.transitions, density, 0, np.arange(4), 0, np.eye(size), 0.8, now)


@pytest.mark.slow
def test_so_does_the_gradient_of_a_batch_of_estimates():
    fit = saved("common-factors")

    def total(values):
        found = tj.estimate(fit.model, fit.panel.with_values(values), noise=1e-3, given=fit.given, dt=fit.options.dt)
        return found.states.sum()

    for_cuda(jax.jit(jax.vmap(jax.grad(total))), np.stack([fit.panel.values] * 2))


@pytest.mark.slow
def test_one_start_and_its_standard_errors_run_in_lanes(draw, monkeypatch):
    expected = tj.fit(MODEL, draw(0))
    monkeypatch.setattr(machine, "is_accelerator", lambda _: True)
    monkeypatch.setattr(estimate, "in_threads", None)
    widths, run = [], lanes.Lanes.map
    monkeypatch.setattr(lanes.Lanes, "map", lambda self, rows: widths.append(len(rows)) or run(self, rows))
    found = tj.fit(MODEL, draw(0), device="cpu")
    assert found.evaluations == expected.evaluations and found.loglik == pytest.approx(expected.loglik, abs=1e-6)
    pd.testing.assert_frame_equal(found.parameters, expected.parameters, rtol=1e-3)
    assert max(widths) == 8, "the points of the standard errors go side by side"


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"device": "tpu"}, "no tpu device here"),
        ({"device": "cpu:99"}, "numbered from 0"),
        ({"device": 0}, "must be cpu, gpu"),
    ],
)
def test_a_device_that_is_not_there(draw, keywords, words, tmp_path):
    with pytest.raises(tj.InputError, match=words):
        tj.fit(MODEL, draw(0), **keywords)
    with pytest.raises(tj.InputError, match=words):
        tj.fit_many(MODEL, [draw(0)], out=tmp_path / "out", **keywords)
    assert not (tmp_path / "out").exists()


def test_threads_and_processes_are_for_a_cpu(draw):
    with pytest.raises(tj.InputError, match="is for a CPU"):
        tj.fit_many(MODEL, [draw(0)], device="gpu", strategy="processes")


@pytest.mark.slow
def test_worker_processes_keep_off_the_gpu(draw, monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)

    class Spy(tj.models.Vasicek):
        def cautions(self, sample):
            return [os.environ.get("JAX_PLATFORMS", "")]

    assert tj.fit_many(Spy(), [draw(0)], strategy="processes", workers=1)[0].notes[0] == "cpu"


@pytest.mark.parametrize(
    ("words", "setting"),
    [
        ("demo", "JAX_PLATFORMS"),
        ("report out", "JAX_PLATFORMS"),
        ("fit cir a.csv --out out", "JAX_PLATFORMS"),
        ("fit cir a.csv --out out --device gpu", None),
        ("sample out --device CPU", "JAX_PLATFORMS"),
        ("batch cir a.csv --out out --strategy threads", "JAX_PLATFORMS"),
        ("batch cir a.csv --out out --scheduler tcp://HOST:8786 --device gpu", "JAX_PLATFORMS"),
        ("batch cir a.csv --out out", "XLA_PYTHON_CLIENT_PREALLOCATE"),
    ],
)
def test_a_command_reserves_a_gpu_only_when_told_to_use_it(words, setting, monkeypatch):
    arguments = main._parser().parse_args(words.split())
    monkeypatch.setattr(main, "sys", SimpleNamespace(modules={}))
    monkeypatch.setattr(main, "os", SimpleNamespace(environ={}))
    main._keep_off_accelerators(arguments)
    assert list(main.os.environ) == [setting] * bool(setting)


ON_THE_SECOND = """
import termjax as tj, jax
from termjax.estimation.search import threads
panel = tj.simulate(tj.models.Vasicek(kappa=0.4, theta=0.04, sigma=0.01), ["zero_1Y", "zero_5Y"], 40, noise=2e-4)
seen, bound = set(), threads._bound
def watched(*fixed, **how):
    return lambda *given: seen.update((found := bound(*fixed, **how)(*given)).value.devices()) or found
threads._bound = watched
tj.fit(tj.models.Vasicek(), panel, device="cpu:1", starts=2)
tj.fit_many(tj.models.Vasicek(), [panel] * 2, device=jax.devices()[1])
print(*(device.id for device in seen))
"""


@pytest.mark.slow
def test_every_thread_works_on_the_device_chosen():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", ON_THE_SECOND], env=environment, capture_output=True, text=True)
    assert done.stdout == "1\n", done.stderr
