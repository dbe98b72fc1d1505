"""What a batch settles before it fits anything."""

import dataclasses
import unicodedata
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, strategies as st

import termjax as tj
from termjax.cli import batch as command
from termjax.cli.main import _parser
from termjax.estimation.options import Options
from termjax.fitting import machine
from termjax.fitting.batch.jobs import Job, fingerprint
from termjax.fitting.batch.store import folder_names

MODEL = tj.models.Vasicek()


@given(st.lists(st.text(max_size=300) | st.text("aA./ ", max_size=3) | st.integers(0, 3), unique=True, max_size=20))
@example(["IBM", "ibm", "a/b", "a_b", "a:b", "", ".", "..", "CON", "nul.txt", "Summary.csv", 1, "1", "é", "e\u0301"])
def test_folders_are_safe_and_distinct_on_any_system(names):
    folders = folder_names(names)
    assert folders == folder_names(names[::-1])
    assert len({unicodedata.normalize("NFKC", one).casefold() for one in folders.values()}) == len(names)
    for folder in folders.values():
        assert 0 < len(folder.encode()) < 255
        assert not set(folder) & set('/\\:*?"<>| \0')
        assert not folder.startswith((".", "-"))
        assert folder.lower() not in ("con", "nul.txt", "summary.csv")


def test_plain_names_are_their_own_folders():
    assert list(folder_names(["IBM", "BRK.B", "Nestlé", 7]).values()) == ["IBM", "BRK.B", "Nestlé", "7"]


def test_the_fingerprint_sees_every_input_and_no_accident(draw):
    panel = draw(0)
    job = Job("a", MODEL, panel, Options(fix={"kappa": 0.4, "theta": 0.04}), None, None)
    tweaked = panel.values.copy()
    tweaked[60, 1] = np.nextafter(tweaked[60, 1], 1)
    changes = [
        {"model": tj.models.Vasicek(sigma=0.01)},
        {"model": tj.models.Vasicek(factors=2)},
        {"model": tj.models.CIR()},
        {"panel": dataclasses.replace(panel, values=tweaked)},
        {"panel": dataclasses.replace(panel, dates=panel.dates.shift(7, "D"))},
        {"panel": dataclasses.replace(panel, instruments=("zero_2Y", *panel.instruments[1:]))},
        {"panel": dataclasses.replace(panel, loss=np.full(120, 0.6))},
        {"options": Options(fix={"kappa": 0.4, "theta": 0.05})},
        {"options": dataclasses.replace(job.options, initial=(np.zeros(1), np.eye(1)))},
        {"start": {"sigma[0]": 0.02}},
    ]
    assert len({fingerprint(job._replace(**change)) for change in [{}, *changes]}) == len(changes) + 1
    same = job._replace(panel=draw(0), options=Options(fix={"theta": np.float64(0.04), "kappa": 0.4}), start={})
    assert fingerprint(same) == fingerprint(job)


def test_windows(draw):
    panel = draw(0, 25)
    rolling, expanding = (tj.windows(panel, 10, step=7, expanding=grows) for grows in (False, True))
    assert list(rolling) == list(expanding) == list(panel.dates[[9, 16, 23]])
    assert [len(one) for one in expanding.values()] == [10, 17, 24]
    np.testing.assert_array_equal(rolling[panel.dates[16]].values, panel.values[7:17])
    with pytest.raises(tj.InputError, match="longer than the panel"):
        tj.windows(panel, 26)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"workers": 0}, "workers must be"),
        ({"memory": "4GB"}, "gigabytes"),
        ({"strategy": "thread"}, "Did you mean 'threads'"),
        ({"worker": 2}, "Did you mean 'workers'"),
        ({"noise": "all"}, "Unknown noise"),
        ({"given": "folder"}, "load_fit"),
        ({"client": 3}, "client= takes"),
        ({"client": 3, "workers": 2}, "chosen when it is started"),
    ],
)
def test_a_mistake_that_all_names_share_is_raised(draw, keywords, words):
    with pytest.raises(tj.InputError, match=words):
        tj.fit_many(MODEL, [draw(0)], **keywords)


def test_the_strategy_suits_the_platform(monkeypatch):
    monkeypatch.setattr(machine.jax, "local_devices", lambda backend=None: [SimpleNamespace(platform="cpu")])
    chosen = [machine.default_strategy(fits, workers) for fits, workers in ((1000, 2), (10, 64), (1000, 64))]
    assert chosen == ["threads", "threads", "processes"]


def test_a_gpu_gets_the_batches_that_it_would_finish_first_and_those_that_ask_for_it(monkeypatch):
    cpu, gpu = SimpleNamespace(platform="cpu"), SimpleNamespace(platform="gpu", device_kind="NVIDIA H100")
    found = {"cpu": [cpu], "gpu": [gpu], None: [gpu]}

    def local_devices(backend=None):
        if backend not in found:
            raise RuntimeError(backend)
        return found[backend]

    monkeypatch.setattr(machine.jax, "local_devices", local_devices)
    places = [str(machine.Place.of(fits, None, cores, None)) for fits, cores in ((10, 2), (512, 2), (512, 16))]
    assert places == ["the CPU", "1 GPU (NVIDIA H100)", "the CPU"]
    assert machine.Place.of(1, None, 16, "gpu") == machine.Place.of(1, "vmap", 16, None) == ("vmap", [gpu])
    found[None] = [gpu] * 8
    assert str(machine.Place.of(2048, None, 16, None)) == "8 GPUs (NVIDIA H100)"
    del found["cpu"]
    assert machine.default_strategy(1, 16) == "vmap"


def test_the_command_splits_files_by_issuer(tmp_path):
    (tmp_path / "one.csv").write_text(
        "date,swap_2Y,A:cds_1Y,A:cds_5Y,B:cds_5Y\n2021-01-04,1,1,2,3\n2021-01-05,1,1,2,\n"
    )
    (tmp_path / "two.csv").write_text("date,B:cds_1Y\n2021-01-05,1\n")

    def split(options, earlier=()):
        files = [str(tmp_path / name) for name in ("one.csv", "two.csv")]
        arguments = _parser().parse_args(["batch", "cascade", *files, "--units=percent", "--out=x", *options.split()])
        found = command._panels(arguments, earlier, ())
        return {name: "failed" if isinstance(one, Exception) else " ".join(one.names) for name, one in found.items()}

    assert split("") == {"A": "swap_2Y A:cds_1Y A:cds_5Y", "one.B": "swap_2Y B:cds_5Y", "two.B": "B:cds_1Y"}
    assert split("--by issuer", ["swap_2Y"]) == {"A": "A:cds_1Y A:cds_5Y", "B": "B:cds_1Y B:cds_5Y"}
    assert list(split("--by file")) == ["one", "two"]
    assert split("--instruments cds_60M --from 2021-01-05") == {"A": "A:cds_5Y", "B": "failed", "two": "failed"}
