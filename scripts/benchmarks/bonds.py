"""Fits to bonds: the cost of those that have matured, of 400 at once, and of the command on a daily history."""

import sys
import tempfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

import termjax as tj
from scripts.benchmarks.command import measured
from scripts.benchmarks.harness import Row, data_file
from scripts.benchmarks.waiting import FLOOR

_MODEL = tj.models.AFNS(kappa=[0.1, 0.4, 0.8], theta=[0.05, -0.02, 0.0], sigma=[0.006, 0.01, 0.02], decay=0.5)


def rolling(alive: int, turns: int, months: int) -> tj.Panel:
    """So many bonds are alive on each date, and each is replaced so that there are `turns` times as many in all."""
    dates, series, values = pd.date_range("2000-01-31", periods=months, freq="ME"), [], []
    states = tj.simulate(_MODEL, ["zero_1Y"], dates, dt="calendar", return_states=True)[1].to_numpy()
    random = np.random.default_rng(0)
    for rows in np.array_split(np.arange(months), turns):
        ends = dates[rows[-1]] + pd.to_timedelta(np.linspace(100, 3650, alive).astype(int), "D")
        own = [tj.Bond(f"B{len(series) + number}", 0.04, end, kind="ytm") for number, end in enumerate(ends)]
        values.append(np.full((months, alive), np.nan))
        values[-1][rows] = tj.price(_MODEL, own, states[rows], date=dates[rows]) + random.normal(
            0, 3e-4, (len(rows), alive)
        )
        series += own
    return tj.Panel(dates, series, np.hstack(values))


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        few, many, wide = (measured([__file__, *sizes.split()]) for sizes in ("30 2 360", "30 20 360", "400 1 24"))
        what, peer = "afns on 600 bonds over 360 months, 30 alive", "the same on 60"
        yield Row(what, many.seconds, few.seconds, "s", peer, cost=True)
        yield Row("its peak memory", many.gigabytes, few.gigabytes, "GB", peer, cost=True)
        yield Row("peak memory, 400 bonds on each of 24 dates", wide.gigabytes, few.gigabytes, "GB", peer, cost=True)
        if (data := data_file("")) is None:
            return
        files = [str(data / "bonds_australia_yields.csv"), "--terms", str(data / "bonds_australia_terms.csv")]
        floor, daily = measured(["-c", FLOOR]), measured(["-m", "termjax", "premia", *files, "--out", folder])
        yield Row("termjax premia on 7,365 Australian days", daily.seconds, floor.seconds, "s", FLOOR, cost=True)
        yield Row("its peak memory", daily.gigabytes, floor.gigabytes, "GB", FLOOR, cost=True)


if __name__ == "__main__":
    assert tj.fit(tj.models.AFNS(), rolling(*map(int, sys.argv[1:])), dt="calendar").converged
