"""Banks' CDS curves under `hazard`, beside a Gaussian credit stage; and `termjax credit`, beside a batch."""

import tempfile
import time
import warnings
from pathlib import Path

import termjax as tj
from scripts.benchmarks.command import measured
from scripts.benchmarks.harness import SWAPS, Row, data_file

TENORS = [f"cds_{years}Y" for years in (1, 2, 3, 4, 5, 7, 10)]


def quotes() -> tuple[dict[str, tj.Panel], tj.Panel]:
    """Ten banks from 2008 to 2015 and dollar swaps or, without TERMJAX_DATA, as many simulated quotes."""
    if path := data_file("cds_banks.csv"):
        panel = tj.read_panel(path, units="percent")
        swaps = tj.read_panel(data_file("usd_libor_swaps_1995_2015.csv"), units="percent", instruments=SWAPS)
        issuers = dict.fromkeys(one.issuer for one in panel.instruments)
        banks = {name: panel.select(instruments=[f"{name}:{one}" for one in TENORS]) for name in issuers}
        return banks, swaps.select("2007-12-20")
    banks = {
        str(k): tj.simulate(tj.models.Hazard.published("bank"), TENORS, 2088, key=k, noise=5e-4) for k in range(10)
    }
    return banks, tj.simulate(tj.models.Cascade.published("rates"), SWAPS, 2088, noise=1.6e-4, state=[0.01, 0.03, 0.05])


def _commands(names: Path) -> list[Row]:
    """On 55 names with one tenor each, with no cache. Some of the batch's fits do not converge, so it exits with 3."""
    with tempfile.TemporaryDirectory() as folder:
        quotes = [str(names), "--units=percent", "--curve=2%"]
        credit = measured(["-m", "termjax", "credit", *quotes, f"--out={folder}/credit"]).seconds
        batch = measured(["-m", "termjax", "batch", "hazard", *quotes, f"--out={folder}/batch"], (0, 3)).seconds
    return [Row("termjax credit on 55 names, with its report", credit, batch, "s", "termjax batch hazard")]


def run() -> list[Row]:
    banks, swaps = quotes()
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        rates, seconds = tj.fit(tj.models.Cascade(), swaps, initial="stationary"), []
        for model, how in (
            (tj.models.Hazard(), {"curve": 0.02}),
            (tj.models.Cascade(credit_factors=2), {"given": rates}),
        ):
            start = time.perf_counter()
            batch = tj.fit_many(model, banks, progress=False, **how)
            seconds.append(((time.perf_counter() - start) / len(banks), sum(fit.converged for fit in batch.values())))
    (ours, converged), (peer, theirs) = seconds
    what = f"hazard, a name among {len(banks)} banks, with compiling ({converged} converged)"
    rows = [Row(what, ours, peer, "s", f"cascade with two credit factors, given the rates ({theirs} converged)")]
    return rows + (_commands(path) if (path := data_file("cds_5y_us_names_2006_2012.csv")) else [])
