"""The largest fits, as commands with no cache. They have no peer, so each stands beside the small cascade fit."""

import tempfile
from collections.abc import Iterator

import termjax as tj
from experiments import quotes
from experiments.chen_cheng_wu_2013 import SWAPS
from experiments.elizalde_2005 import TENORS
from scripts.benchmarks.command import Run, measured
from scripts.benchmarks.harness import Row, data_file, swap_panel


def run() -> Iterator[Row]:
    if (names := data_file("cds_5y_us_names_2006_2012.csv")) is None:
        raise SystemExit("These fits are to real data. Set TERMJAX_DATA to their folder.")
    with tempfile.TemporaryDirectory() as folder:

        def command(out: str, *words: object) -> Run:
            return measured(["-m", "termjax", *map(str, words), "--out", f"{folder}/{out}"], TERMJAX_CACHE="0")

        def fit(out: str, model: str, panel: tj.Panel, *words: str) -> Run:
            panel.to_frame().to_csv(f"{folder}/{out}.csv")
            return command(out, "fit", model, f"{folder}/{out}.csv", "--units=decimal", *words)

        daily, cds = ("--dt=1/252", "--initial=stationary"), (names, "--units=percent", "--given")
        small = fit("small", "cascade", swap_panel(), *daily)
        fit("yields", "common-factors", quotes.treasuries("2006", "2012-04", TENORS))
        fit("swaps", "cascade", quotes.swaps("2006", "2012-04", SWAPS))
        euro, held = quotes.tidy("eur_ois_basis_2007_2011.csv"), ("--set=market=eur", "--fix=kappa_lambda=1.8452")
        firm = ["zero_6M", "zero_2Y", "zero_10Y", "yieldspread_2Y", "yieldspread_5Y", "yieldspread_10Y"]
        truth = tj.models.Structural.published("vasicek/Ba-10Y")
        simulated = tj.simulate(truth, firm, 120, noise=2e-4, dt=1 / 12, state=[0.0516, -0.63])
        runs = {
            "interbank": fit("euro", "interbank", euro, *held, *daily),
            "a firm and its rates": fit("firm", "structural", simulated, "--set=rates=vasicek", "--dt=1/12"),
            "common factor": command("common", "fit", "common-factors", *cds, f"{folder}/yields"),
            "batch": command("batch", "batch", "cascade", *cds, f"{folder}/swaps", "--set=credit_factors=1"),
        }
    for what, one in runs.items():
        yield Row(what, one.seconds, small.seconds, "s", "the cascade on 1,104 dates")
        yield Row(f"{what}, peak memory", one.gigabytes, small.gigabytes, "GB", "the same")
