"""Term premia: the fit with surveys against a cascade's, and each estimator against another library's."""

import sys
import warnings

import numpy as np
import pandas as pd
import tsecon
from pyacm import NominalACM

import termjax as tj
from scripts.benchmarks.harness import Row, data_file, fastest, require_agreement, swap_panel
from termjax.analysis import three_step

YIELDS = [f"zero_{tenor}" for tenor in ("3M", "6M", "1Y", "2Y", "4Y", "7Y", "10Y")]
SURVEYS = ["expected3M_6M", "expected3M_1Y", "average3M_10Y"]
MONTHS = list(range(1, 121))


def treasuries() -> tj.Panel:
    """Month ends from 1990, with a yield for every month of maturity; or without TERMJAX_DATA, simulated ones."""
    names = [f"zero_{month}M" for month in MONTHS] + SURVEYS
    if path := data_file("gsw_parameters_monthly.csv"):
        return tj.read_panel([path, data_file("spf_rates.csv")], units="percent", instruments=names).select("1990")
    dates, noise = pd.date_range("1990", periods=429, freq="ME"), [1e-5] * len(MONTHS) + [3e-3] * len(SURVEYS)
    return tj.simulate(tj.models.JSZ.published("treasuries"), names, dates, noise=noise, dt=1 / 12)


def _with_surveys(panel: tj.Panel) -> Row:
    surveyed, swaps = panel.select(instruments=YIELDS + SURVEYS), swap_panel()
    fits = [lambda: tj.fit(tj.models.JSZ(), surveyed, dt="calendar"), lambda: tj.fit(tj.models.Cascade(), swaps)]
    return Row("jsz with surveys, once compiled", *fastest(fits, 5), "s", "our cascade fit of the swaps", cost=True)


def _regressions(panel: tj.Panel) -> list[Row]:
    yields = np.array(panel.values[:, : len(MONTHS)])
    frame = pd.DataFrame(yields, pd.date_range("1990", periods=len(yields), freq="ME"), MONTHS)

    def ours() -> np.ndarray:
        return np.subtract(*three_step.estimate(yields, np.arange(len(yields) - 1), 5).split(yields))

    def pyacm() -> np.ndarray:
        return NominalACM(frame, selected_maturities=MONTHS[5::6]).tp.to_numpy()

    require_agreement("The regression's premia", ours(), pyacm(), 1e-8)
    own, *peers = fastest([ours, pyacm, lambda: tsecon.acm_term_premium(yields, MONTHS, n_factors=5)], 5)
    what = "three-step regression, without bands"
    return [Row(what, 1e3 * own, 1e3 * peer, "ms", name) for name, peer in zip(("pyacm", "tsecon"), peers, strict=True)]


def _canonical(panel: tj.Panel) -> list[Row]:
    if not hasattr(tsecon, "jsz_fit"):
        print(f"tsecon {tsecon.__version__} has no jsz_fit, so that row is left out.", file=sys.stderr)
        return []
    panel = panel.select(instruments=YIELDS)
    yields, months = np.array(panel.values), [round(12 * one.years) for one in panel.instruments]

    def ours() -> np.ndarray:
        return np.exp(-np.asarray(tj.fit(tj.models.JSZ(exact=True), panel, dt=1 / 12).model.kappa_q) / 12)

    def theirs() -> np.ndarray:
        return np.asarray(tsecon.jsz_fit(yields, months, n_factors=3, periods_per_year=12.0)["lambda_q"])

    require_agreement("The risk-neutral roots", ours(), theirs(), 5e-3)
    return [Row("jsz with exact components, once compiled", *fastest([ours, theirs], 3), "s", "tsecon")]


def run() -> list[Row]:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return [_with_surveys(panel := treasuries()), *_regressions(panel), *_canonical(panel)]
