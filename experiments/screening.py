"""How often an update leaves out a real quote, and how often it catches a false one."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page, data_file

TREASURIES = ["par_3M", "par_6M", "par_1Y", "par_2Y", "par_5Y", "par_7Y", "par_10Y"]
SWAPS = ["libor_3M", "libor_1Y", "swap_2Y", "swap_3Y", "swap_5Y", "swap_7Y", "swap_10Y"]
OIS = ["ois_1M", "ois_3M", "ois_1Y", "ois_2Y", "ois_5Y", "ois_10Y"]
#: What each fault does to a row of quotes, given which of them is the one.
FAULTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "one x10": lambda row, one: np.where(one, 10 * row, row),
    "one /10": lambda row, one: np.where(one, row / 10, row),
    "one +100bp": lambda row, one: row + 0.01 * one,
    "row x100": lambda row, _: 100 * row,
    "row /100": lambda row, _: row / 100,
}


def cases() -> Iterator[tuple[str, tj.Model, tj.Panel, str, dict]]:
    """Each panel's name, its model, the end of the sample to estimate on, and the fit's options."""

    def tidy(name: str, instruments: list[str] | None = None) -> tj.Panel:
        return tj.read_panel(data_file(name), units="percent", instruments=instruments)

    afns, hazard, flat = tj.models.AFNS(), tj.models.Hazard(), {"curve": 0.02}
    treasuries = tj.read_panel(data_file("raw/fed_h15_treasuries.csv"), instruments=TREASURIES).select("1995")
    yield "Treasuries, monthly", afns, treasuries.resample("month"), "2006", {"dt": 1 / 12}
    yield "Treasuries", afns, treasuries, "2006", {}
    yield "Treasuries, persistent errors", afns, treasuries.select("2012"), "2019", {"persistence": "common"}
    yield "swaps", tj.models.Cascade(), tidy("usd_libor_swaps_1995_2015.csv", SWAPS).select("2003"), "2006", {}
    yield "SOFR swaps", afns, tidy("overnight/usd_sofr_ois.csv", OIS), "2019", {}
    japan = tj.read_panel(data_file("raw/japan_mof_yields.csv"), instruments=TREASURIES[2:]).select("2000")
    yield "Japan", afns, japan, "2006", {}
    for bank in ("BOFA", "JPMORGAN"):
        yield bank, hazard, tidy("cds_banks.csv", [f"{bank}:cds_{t}Y" for t in (1, 3, 5, 7, 10)]), "2008-07", flat
    yield "RadioShack", hazard, tidy("cds_rsh.csv"), "2013-08", flat
    yield "AIG, 5Y alone", hazard, tidy("cds_5y_us_names_2006_2012.csv", ["AIG:cds_5Y"]), "2007-06", flat
    bonds = tj.read_panel(data_file("bonds_turkey_prices_2016_2019.csv"), terms=data_file("bonds_turkey_terms.csv"))
    yield "Turkish bonds", hazard, bonds, "2016", flat


def caught(fit: tj.Fit, panel: tj.Panel, fault: str, trials: int) -> float:
    """The share of false quotes that are left out, on random later dates, with no true one beside them."""
    random, values = np.random.default_rng(0), np.array(panel.values)
    later = np.arange(len(fit.panel), len(panel))
    rows = np.sort(random.choice(later[::4], min(trials, len(later[::4])), replace=False))
    for row in rows:
        one = np.arange(values.shape[1]) == random.choice(np.flatnonzero(np.isfinite(values[row])))
        values[row] = FAULTS[fault](values[row], one)
    kept = fit.extend(panel.with_values(values)).panel.to_frame().reindex(panel.dates, columns=panel.names)
    is_true = values[rows] == panel.values[rows]
    return float(np.mean((kept.notna().to_numpy()[rows] == is_true).all(axis=1)))


def main(argv: list[str] | None = None) -> None:
    page, rows = Page("screening", __doc__, argv), {}
    if data_file("") is None:
        raise SystemExit("This study is of real data. Set TERMJAX_DATA to their folder.")
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):
        for name, model, panel, end, options in cases():
            fit = tj.fit(model, panel.select(end=end), **options)
            later = panel.to_frame()[len(fit.panel) :]
            rows[name] = {"to": f"{later.index[-1]:%Y}", "quotes": later.count().sum()}
            rows[name]["left out"] = len(fit.extend(panel).left_out)
            rows[name] |= {fault: caught(fit, panel, fault, 3 if page.quick else 40) for fault in FAULTS}
            if page.quick:
                break
    page.table("screening", "Real quotes that are left out, and the share of false ones", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
