"""Fits to real quotes that fail a check, each before and after the check's remedy."""

import ast

import pandas as pd

import termjax as tj
from experiments import quotes
from experiments.chen_cheng_wu_2013 import SWAPS
from experiments.common import data_file
from experiments.interbank import markets
from experiments.record import Record

PRIOR = {"prior": {"long_run_rate": (0.035, 0.005)}}
models = tj.models


def main(argv: list[str] | None = None) -> None:
    page, swaps = Record("remedies", __doc__, argv), quotes.swaps("2012-04-30", "2014-04-30", SWAPS)
    if swaps is None:
        raise SystemExit("This study is of real data. Set TERMJAX_DATA to their folder.")

    def show(name: str, model: tj.Model, panel: tj.Panel, **options: object) -> tj.Fit:
        fit = page.fit(name, model, panel, **options)
        page.table(name.replace(", ", "_").replace(" ", "_"), name, fit.economics)
        page.say("\n\n".join(fit.checks.values()))
        return fit

    first = show("swaps", models.Cascade(), swaps)
    show("swaps, prior", models.Cascade(), swaps, **PRIOR)
    show("swaps, stationary", models.Cascade(), swaps, initial="stationary")
    treasuries = tj.read_panel(data_file("raw/fed_h15_treasuries.csv")).select("2001-07-25", "2003-11-20")
    show("Treasuries", models.Cascade(), treasuries)
    show("Treasuries, prior", models.Cascade(), treasuries, **PRIOR)
    early = tj.read_panel(data_file("raw/fed_h15_swaps.csv")).select("2001-07-25", "2003-11-20")
    show("early swaps", models.Cascade(), early)
    persistent = show("early swaps, persistent", models.Cascade(), early, persistence="common")
    page.table("persistence", "Their persistence", pd.Series(persistent.persistence))

    show("levi alone", models.Cascade(credit_factors=1), quotes.tidy("cds_levi.csv"))
    squares = show("swaps, quadratic", models.CreditLiquidity(quadratic=True), swaps, initial="stationary")
    for name in ("levi", "ibm", "hpq"):
        curve = quotes.tidy(f"cds_{name}.csv").select("2012-04-30", "2014-04-30")
        show(name, models.Cascade(credit_factors=1), curve, given=first)
        model = models.CreditLiquidity(quadratic=True, credit_factors=1)
        show(f"{name}, quadratic", model, curve, given=squares, fix={"a_i": 0.0, "b_i": 0.0})

    euro = markets.real_panel("eur")
    fit = show("interbank", models.Interbank(market="eur"), euro, **markets.OPTIONS)
    show("interbank, prior", fit.model, euro, start=fit, **markets.OPTIONS, **PRIOR)
    yields = tj.read_panel(data_file("raw/ecb_aaa_spot.xlsx")).resample("month")
    show("ECB", models.ShadowRate(), yields, dt=1 / 12)
    bound = show("ECB, free bound", models.ShadowRate(), yields, dt=1 / 12, free="lower_bound").model.lower_bound
    page.say(f"The bound is {100 * bound:.2f}%.")

    kiwi = quotes.tidy("nzd_par_monthly.csv")
    text = show("New Zealand", models.JSZ(), kiwi, dt=1 / 12).checks["long-run-mean"]
    show(
        "New Zealand, anchored", models.JSZ(), kiwi, dt=1 / 12, prior=ast.literal_eval(text.partition("prior=")[2][:-1])
    )


if __name__ == "__main__":
    main()
