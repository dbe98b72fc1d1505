"""The real quotes that several papers' scripts use. Each function gives None where TERMJAX_DATA is unset."""

import warnings
from collections.abc import Sequence

import pandas as pd

import termjax as tj
from experiments.common import data_file

AMERICAN = ("BOFA", "CITI", "GOLDMAN", "JPMORGAN", "WELLS_FARGO")
EUROPEAN = ("DEUTSCHE", "COMMERZBANK", "BARCLAYS", "HSBC", "UBS")


def tidy(name: str) -> tj.Panel | None:
    path = data_file(name)
    return None if path is None else tj.read_panel(path, units="percent")


def joined(first: tj.Panel, *others: tj.Panel) -> tj.Panel:
    """All their series, on the first one's dates."""
    return tj.Panel.from_frame(first.to_frame().join([one.to_frame() for one in others]), units="decimal")


def swaps(first: str, last: str, names: Sequence[str]) -> tj.Panel | None:
    """Dollar LIBOR and swap rates."""
    panel = tidy("usd_libor_swaps_1995_2015.csv")
    return None if panel is None else panel.select(first, last, names)


def banks(
    first: str, last: str, tenors: Sequence[str], issuers: Sequence[str] = AMERICAN + EUROPEAN
) -> tj.Panel | None:
    """Banks' CDS curves, which run from 2008 to 2015."""
    panel = tidy("cds_banks.csv")
    return None if panel is None else panel.select(first, last, [f"{one}:cds_{t}" for one in issuers for t in tenors])


def treasuries(first: str, last: str, tenors: Sequence[str]) -> tj.Panel | None:
    """The Federal Reserve's constant-maturity yields."""
    if (path := data_file("raw/fed_h15_treasuries.csv")) is None:
        return None
    with warnings.catch_warnings(action="ignore", category=tj.TermjaxWarning):  # about series that are not used here
        return tj.read_panel(path).select(first, last, [f"par_{tenor}" for tenor in tenors])


def macro() -> pd.DataFrame | None:
    """The monthly series of FRED-MD (McCracken and Ng), by the first day of the month."""
    if (path := data_file("raw/fred_md_current.csv")) is None:
        return None
    table = pd.read_csv(path, index_col=0, skiprows=[1]).dropna(how="all")
    return table.set_axis(pd.to_datetime(table.index, format="%m/%d/%Y").rename("date"))
