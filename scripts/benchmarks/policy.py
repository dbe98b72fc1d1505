"""The commands `policy`, `update` and `changes`, and the cost of futures that have expired."""

import functools
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import termjax as tj
from scripts.benchmarks.command import FLOOR, measured
from scripts.benchmarks.harness import Row, data_file, fastest
from termjax.estimation.likelihood import evaluate
from termjax.estimation.objective import objective_of
from termjax.estimation.options import Options
from termjax.fitting.policy.quotes import chosen
from termjax.instruments.futures import periods_of


def _commands(files: list[str], meetings: str) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        cache, out = Path(folder, "cache"), f"{folder}/out"
        policy = ["policy", *files, "--meetings", meetings, "--from=2021", "--to=2023-09-14", "--out", out]
        update = ["update", out, *files, "--out", f"{folder}/updated"]
        changes = ["changes", out, "--between=2022-01-03:2022-06-30", "--tenors=1Y"]
        steps = {"termjax policy, with an empty cache": policy, "the same again": policy, "": update}
        steps |= {"termjax update by one date, second run": update, "termjax changes, first run": changes}
        times: dict[str, list[float]] = {what: [] for what in (FLOOR, *steps)}
        for _ in range(2):
            shutil.rmtree(cache, ignore_errors=True)
            times[FLOOR].append(measured(["-c", FLOOR]).seconds)
            for what, arguments in steps.items():
                times[what].append(measured(["-m", "termjax", *arguments], TERMJAX_CACHE=str(cache)).seconds)
    floor = min(times.pop(FLOOR))
    yield from (Row(what, min(own), floor, "s", FLOOR, cost=True) for what, own in times.items() if what)


def _expired(files: list[str]) -> Row:
    """Both have thirteen contracts alive on each of the same dates."""
    panel = tj.read_panel(files, kind="future1M")
    rolling = chosen(panel, 1.0, named=False)
    rolling = rolling.select(instruments=rolling.names[:-1])
    ahead = [tj.Instrument("future1M", f"{2024 + month // 12}-{month % 12 + 1}") for month in range(13)]
    assert (periods_of(ahead)[0] > panel._days[-1]).all()
    values = np.array([row[np.isfinite(row)][np.arange(13) % np.isfinite(row).sum()] for row in rolling.values])
    sides = []
    for own in (rolling, tj.Panel(rolling.dates, ahead, values)):
        posed = objective_of(tj.models.AFNS(), own, Options())
        sides.append(functools.partial(evaluate, *jax.device_put((posed.space, posed.problem, posed.starts[0]))))
    what = f"a gradient of afns on {len(rolling.names)} contracts, {len(rolling)} dates"
    return Row(what, *(1e3 * np.array(fastest(sides))), "ms", "the same on 13 that never expire", cost=True)


def run() -> Iterator[Row]:
    if (folder := data_file("overnight")) is None:
        return
    files = [str(folder / f"fed_funds_{name}.csv") for name in ("futures", "fixings")]
    yield _expired(files)
    yield from _commands(files, str(folder / "fomc_meetings.csv"))
