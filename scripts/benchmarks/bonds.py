"""Fits to bonds: the cost of those that have matured, of 400 at once, and of the command on a daily history."""

import functools
import tempfile
from collections.abc import Callable, Iterator

import jax
import numpy as np
import pandas as pd

import termjax as tj
from scripts.benchmarks.command import FLOOR, Run, measured
from scripts.benchmarks.harness import Row, data_file, fastest
from termjax.estimation.likelihood import evaluate
from termjax.estimation.objective import objective_of
from termjax.estimation.options import Options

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


def _fitted(panel: tj.Panel, folder: str) -> Run:
    """The whole command, with no cache."""
    terms = [(bond.id, "", 100 * bond.coupon, bond.maturity) for bond in panel.instruments]
    pd.DataFrame(terms, columns=["bond", "issuer", "coupon", "maturity"]).to_csv(f"{folder}/terms.csv", index=False)
    panel.to_frame().to_csv(f"{folder}/yields.csv")
    files = [f"{folder}/yields.csv", "--terms", f"{folder}/terms.csv", "--units=decimal"]
    command = ["-m", "termjax", "fit", "afns", *files, "--dt=calendar", "--out", f"{folder}/fit{len(terms)}"]
    return min(measured(command) for _ in range(2))


def _gradient(panel: tj.Panel) -> Callable[[], object]:
    posed = objective_of(tj.models.AFNS(), panel, Options(dt="calendar"))
    return functools.partial(evaluate, *jax.device_put((posed.space, posed.problem, posed.starts[0])))


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        panels = [rolling(*sizes) for sizes in ((30, 2, 360), (30, 20, 360), (400, 1, 24))]
        few, many, wide = (_fitted(panel, folder) for panel in panels)
        what, peer = "termjax fit afns on 600 bonds over 360 months, 30 alive", "the same on 60"
        yield Row(what, many.seconds, few.seconds, "s", peer, cost=True)
        yield Row("its peak memory", many.gigabytes, few.gigabytes, "GB", peer, cost=True)
        yield Row(
            "its gradient", *(1e3 * np.array(fastest(list(map(_gradient, panels[1::-1]))))), "ms", peer, cost=True
        )
        yield Row("peak memory, 400 bonds on each of 24 dates", wide.gigabytes, few.gigabytes, "GB", peer, cost=True)
        if (data := data_file("")) is None:
            return
        files = [str(data / "bonds_australia_yields.csv"), "--terms", str(data / "bonds_australia_terms.csv")]
        floor, daily = measured(["-c", FLOOR]), measured(["-m", "termjax", "premia", *files, "--out", f"{folder}/au"])
        yield Row("termjax premia on 7,365 Australian days", daily.seconds, floor.seconds, "s", FLOOR, cost=True)
        yield Row("its peak memory", daily.gigabytes, floor.gigabytes, "GB", FLOOR, cost=True)
