"""What the checks and the summary add to a fit, what the errors' options add to the likelihood, and backtests."""

import dataclasses
import functools
import gc

import jax
import numpy as np

import termjax as tj
from scripts.benchmarks.derivatives import first_time
from scripts.benchmarks.harness import Row, fastest, swap_panel


def _checked(what: str, model: tj.Model, panel: tj.Panel, **options: object) -> tuple[tj.Fit, list[Row]]:
    fits: list[tj.Fit] = []

    def fit() -> None:
        fits.append(tj.fit(model, panel, progress=False, **options))

    cold = []
    for way in (fit, lambda: fits[0].checks, lambda: fits[0].summary()):
        gc.collect()  # so that none pays for the garbage of the one before
        cold.append(first_time(way))
    warm = fastest([fit, lambda: dataclasses.replace(fits[0]).checks], repeats=5)
    return fits[0], [
        Row(f"{what}: the checks, the first time", cold[1], cold[0], "s", "the fit"),
        Row(f"{what}: the checks, once compiled", warm[1], warm[0], "s", "the fit"),
        Row(f"{what}: the rest of the summary, the first time", cold[2], cold[0], "s", "the fit"),
    ]


def _persistent(gaps: float) -> list[Row]:
    model, calls = tj.models.AFNS.published("independent"), []
    for series, persistence in ((20, None), (20, 0.9), (200, 0.9)):
        panel = tj.simulate(model, [f"zero_{month}M" for month in range(1, series + 1)], 500, noise=5e-4)
        panel = panel.with_values(
            np.where(np.random.default_rng(0).random(panel.values.shape) < gaps, np.nan, panel.values)
        )
        loglik = functools.partial(tj.loglik, panel=panel, noise=5e-4, persistence=persistence)
        calls.append(functools.partial(jax.jit(jax.value_and_grad(loglik)), model))
    white, narrow, wide = (1e3 * seconds for seconds in fastest(calls, repeats=7))
    return [
        Row(f"Persistent errors, {gaps:.0%} gaps: gradient on 20 yields", narrow, white, "ms", "independent errors"),
        Row("the same on 200 yields", wide, 10 * narrow, "ms", "10 × the time for 20"),
    ]


def _moving(fit: tj.Fit) -> list[Row]:
    at, panel = {"panel": fit.panel, "noise": 2e-4, "persistence": 0.9}, fit.panel
    logliks = (functools.partial(tj.loglik, volatility=volatility, **at) for volatility in (None, "garch"))
    steady, moving = fastest([functools.partial(jax.jit(jax.value_and_grad(one)), fit.model) for one in logliks])
    start = panel.dates[len(panel) // 2]
    alone, tested = fastest(
        [
            lambda: tj.fit(tj.models.Cascade(), panel.select(end=start), progress=False),
            lambda: tj.backtest(
                tj.models.Cascade(), panel, start=start, horizons=[1, 21, 252], progress=False
            ).scores(),
        ],
        repeats=3,
    )
    return [
        Row(
            "A moving volatility: the cascade's gradient", 1e3 * moving, 1e3 * steady, "ms", "a constant one", cost=True
        ),
        Row("A backtest of half of its dates, at three horizons", tested, alone, "s", "its fit alone", cost=True),
    ]


def run() -> list[Row]:
    swaps = swap_panel()
    rates, rows = _checked("cascade", tj.models.Cascade(), swaps)
    truth = tj.models.Cascade.published("one-factor/financial-BBB")
    truth = dataclasses.replace(truth, **rates.model.to_parameters())
    states = np.column_stack([rates.states, 0.005 + 1e-4 * np.random.default_rng(0).normal(size=len(swaps)).cumsum()])
    names = ["cds_1Y", "cds_3Y", "cds_5Y", "cds_10Y"]
    quotes = tj.price(truth, names, states) + np.random.default_rng(1).normal(0, 1e-4, (len(swaps), 4))
    credit = _checked(
        "a credit stage", tj.models.Cascade(credit_factors=1), tj.Panel(swaps.dates, names, quotes), given=rates
    )
    return [*rows, *credit[1], *_persistent(0.0), *_persistent(0.05), *_moving(rates)]
