"""The posterior of the README's fit over the import of JAX, and effective draws a second beside NUTS on dynamax."""

import json
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import termjax as tj
from scripts.benchmarks import afns, premia
from scripts.benchmarks.command import FLOOR, HERE, measured
from scripts.benchmarks.harness import Row, require_agreement
from scripts.benchmarks.waiting import REPEATS

SIDE_BY_SIDE = {"draws": 400, "chains": 2, "warmup": 200}


def _readme(folder: Path) -> Iterator[Row]:
    panel = premia.treasuries().select(instruments=premia.YIELDS + premia.SURVEYS)
    tj.premia(panel, progress=False).save(out := folder / "premia", progress=False)
    command, cache = ["-m", "termjax", "sample", str(out)], {"TERMJAX_CACHE": str(folder / "cache")}
    cold = measured(command, **cache).seconds
    shutil.rmtree(out / "posterior")
    warm = measured(command, **cache).seconds
    script = "import sys, termjax as tj; tj.load_fit(sys.argv[1]).sample().diagnostics"
    chains = measured(["-c", script, str(out)], **cache).seconds
    floor = min(measured(["-c", FLOOR]).seconds for _ in range(REPEATS))
    posterior = tj.load_posterior(out)
    table, share = posterior.diagnostics, posterior.divergences / len(posterior.draws)
    reached = f"R-hat {table.r_hat.max():.3f}, {table.ess.min():.0f} effective draws, {share:.2%} divergent"
    yield Row(
        f"a process that draws four chains of 1,000, once compiled: {reached}", chains, floor, "s", FLOOR, cost=True
    )
    yield Row("termjax sample, with its summary and the premia's bands", warm, floor, "s", FLOOR, cost=True)
    yield Row("the same with an empty cache", cold, floor, "s", FLOOR, cost=True)


def _beside_dynamax(folder: Path) -> Row:
    """Both have the same priors, start at the estimates, and are timed once compiled."""
    panel = afns.zero_panel()
    fit = tj.fit(tj.models.AFNS(), panel, dt=afns.STEP, initial="stationary", progress=False)
    fit.sample(20, SIDE_BY_SIDE["chains"], warmup=20, progress=False)
    start = time.perf_counter()
    posterior = fit.sample(**SIDE_BY_SIDE, progress=False)
    seconds, ours = time.perf_counter() - start, posterior.parameters
    estimates, years = fit.parameters.estimate[ours.index], [series.years for series in panel.instruments]
    np.savez(file := folder / "afns.npz", values=panel.values, years=years, start=estimates.to_numpy(), **SIDE_BY_SIDE)
    theirs = json.loads(measured([str(HERE / "nuts_peer.py"), str(file)]).printed[-1])
    require_agreement("The posterior means, in deviations", (ours["mean"] - theirs["means"]) / ours["std"], 0.0, 0.4)
    rates = posterior.diagnostics.ess.min() / seconds, theirs["ess"] / theirs["seconds"]
    return Row("afns: the fewest effective draws", *rates, "a second", "blackjax's NUTS on dynamax", rate=True)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _readme(Path(folder))
        yield _beside_dynamax(Path(folder))
