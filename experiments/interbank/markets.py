"""The euro and dollar panels on the paper's dates, real or simulated."""

from collections.abc import Sequence

import pandas as pd

import termjax as tj
from experiments import quotes
from experiments.record import Data, Record

FIRST, LAST, DATES, NOISE = "2007-08-09", "2011-01-12", 895, 8.1e-4
OPTIONS = {"dt": 1 / 252, "initial": "stationary"}
LONG = ["1Y", "2Y", "3Y", "4Y", "5Y", "7Y", "10Y"]
SPREADS = [f"spread{term}_{tenor}" for term in ("3M", "6M") for tenor in (term, *LONG)]
CDS = [f"cds_{tenor}" for tenor in ("6M", *LONG)]
SERIES = [*(f"ois_{tenor}" for tenor in ("3M", "6M", *LONG)), *SPREADS, *CDS]
LIBOR_BANKS = ("BOFA", "CITI", "JPMORGAN", "DEUTSCHE", "BARCLAYS", "UBS", "HSBC")  # the last is the least traded


def real_panel(market: str, libor_banks: Sequence[str] = LIBOR_BANKS, scale: float = 1.0) -> tj.Panel | None:
    rates = quotes.tidy(f"{market}_ois_basis_2007_2011.csv")
    if rates is None:
        return None
    banks = quotes.banks(FIRST, LAST, ["6M", *LONG], quotes.EUROPEAN if market == "eur" else libor_banks)
    cds = tj.analysis.composite(banks, "median" if market == "eur" else "trimmed", scale=scale)
    if market == "eur":
        return quotes.joined(rates, cds)
    # Dollar OIS stop at two years. Swaps against three-month LIBOR give the long end of the discount curve.
    libor = quotes.swaps(FIRST, LAST, ["libor_6M", *(f"swap_{tenor}" for tenor in LONG[2:])]).to_frame()
    libor["spread6M_6M"] = libor.pop("libor_6M") - rates.to_frame().ois_6M
    more = tj.Panel.from_frame(libor.rename(columns=lambda name: name.replace("swap", "irs3M")), units="decimal")
    return quotes.joined(rates, more, cds)


def simulated(market: str, names: Sequence[str] = SERIES) -> tuple[tj.Panel, pd.DataFrame]:
    truth, start = tj.models.Interbank.published(f"{market}/221"), [0.04, 0.04, 0.2, 0.15, 1.5]
    dates = pd.bdate_range(FIRST, periods=DATES)
    return tj.simulate(truth, names, dates, noise=NOISE, dt=OPTIONS["dt"], state=start, return_states=True)


def panel_of(page: Record, market: str) -> tuple[tj.Panel, Data]:
    if (panel := real_panel(market)) is None:
        return simulated(market)[0], page.source(f"simulated {market}", "simulated", "SIMULATED from Table 4.")
    about = {
        "eur": "OIS, the 3M fixing and 6M spreads on the paper's 895 dates. From 2008, the median CDS of five European "
        "banks stands in for that of 39. There are no 3M swaps.",
        "usd": "OIS to two years, both fixings, the two-year 3M spread, and swap rates from 3 to 10 years, on the same "
        "dates. From 2008, the trimmed mean CDS of seven of the 16 LIBOR banks. No spread is quoted beyond two years.",
    }
    return panel, page.source({"eur": "euro", "usd": "dollar"}[market], "other", about[market])
