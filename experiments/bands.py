"""Forecast bands out of sample, with and without a moving volatility."""

import warnings
from typing import NamedTuple

import pandas as pd

import termjax as tj
from experiments.chen_cheng_wu_2013 import SWAPS
from experiments.common import Page, data_file

HORIZONS = [1, 21, 252]


class Market(NamedTuple):
    file: str
    series: list[str]
    first: str
    start: str


MARKETS = {
    "dollar swaps": Market("usd_libor_swaps_1995_2015.csv", list(SWAPS), "1995", "2007"),
    "Treasuries": Market("raw/fed_h15_treasuries.csv", [f"par_{y}Y" for y in (1, 2, 3, 5, 7, 10)], "1997", "2007"),
    "euro area": Market("raw/ecb_aaa_spot.xlsx", [f"zero_{y}Y" for y in (1, 2, 3, 5, 7, 10)], "2004", "2014"),
    "Japan": Market("raw/japan_mof_yields.csv", [f"par_{y}Y" for y in (1, 2, 3, 5, 7, 10)], "1997", "2007"),
}


def tested(market: Market, quick: bool, cascade: bool) -> tj.Backtest:
    units = None if market.file.startswith("raw") else "percent"
    panel = tj.read_panel(data_file(market.file), units=units, instruments=market.series)
    moving = {"volatility": "garch"}
    models = {"jsz": (tj.models.JSZ(), {}), "jsz, garch": (tj.models.JSZ(), moving)}
    models |= {"cascade": (tj.models.Cascade(), {}), "cascade, garch": (tj.models.Cascade(), moving)} if cascade else {}
    if quick:
        panel, models = panel.select("2005", "2009"), {"cascade, garch": models["cascade, garch"]}
    return tj.backtest(models, panel.select(market.first), start=market.start, horizons=HORIZONS, persistence="common")


def main(argv: list[str] | None = None) -> None:
    page, rows = Page("bands", __doc__, argv), {}
    if data_file("") is None:
        raise SystemExit("This study is of real data. Set TERMJAX_DATA to their folder.")
    for name, market in list(MARKETS.items())[: 1 if page.quick else None]:
        with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
            test = tested(market, page.quick, cascade=name == "dollar swaps")
        page.say("\n\n".join((name, *test.notes)))
        others = [series for series in market.series if not series.endswith(("_5Y", "_10Y"))]
        whole, yearly = (test.scores(by).drop(others, level="instrument") for by in (None, "year"))
        page.table(name.replace(" ", "_"), name, whole[["coverage_90", "coverage_98", "ratio", "log_score"]])
        for model in test.fits:
            covered = yearly.coverage_90.xs((model, 1))
            missed = 1 - whole.coverage_98.xs((model, 1))
            rows[name, model] = {"least": covered.min(), "most": covered.max(), "missed at 98%": missed.max()}
    title = "One-day bands on the 5Y and the 10Y: the 90% band's coverage by year, and the 98% band's misses"
    page.table("by_year", title, 100 * pd.DataFrame.from_dict(rows, "index"))


if __name__ == "__main__":
    main()
