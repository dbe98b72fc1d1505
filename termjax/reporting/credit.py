"""An issuer's credit risk as a file and as a small table. Neither needs matplotlib."""

import collections
import warnings
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from termjax.analysis.checks import checks
from termjax.analysis.credit import ACTUAL, PHYSICAL, credit_risk, issuers_in
from termjax.analysis.inference import Covariance
from termjax.analysis.reach import unreached
from termjax.errors import ExtrapolationWarning, NoBandsWarning, listing
from termjax.estimation.record import Estimate
from termjax.instruments import years_of
from termjax.reporting.summary import text_table

TABLE, ALPHA = "credit_risk.csv", 0.1
_HEADLINE = 5.0  # years
_STATISTICS = {"mean": "", "lower": "_lower", "upper": "_upper"}
_TITLES = {"risk_neutral_pd": "risk-neutral PD (%)", "physical_pd": "physical PD (%)", ACTUAL: "actual PD (%)"}
_TITLES |= {"spread": "spread (bp)", "expected_loss": "expected loss (bp)", "risk_premium": "risk premium (bp)"}


def with_bands(
    fit: Estimate, covariance: Covariance = None, tenors: Iterable[str] | None = None, ratio: float | None = None
) -> pd.DataFrame:
    """`ratio` is that of the risk-neutral intensity to the actual one."""
    with warnings.catch_warnings():
        for remark in (ExtrapolationWarning, NoBandsWarning):  # the captions and the fit's notes make these
            warnings.simplefilter("ignore", remark)
        return credit_risk(fit, tenors, alpha=ALPHA, covariance=covariance, intensity_ratio=ratio)


def tenors_of(table: pd.DataFrame) -> list[str]:
    return [name.removeprefix("spread_") for name in table.columns.unique(-1) if name.startswith("spread_")]


def headline(tables: Iterable[pd.DataFrame]) -> str:
    """The tenor nearest five years, among those that the most names have."""
    counts = collections.Counter(tenor for table in tables for tenor in tenors_of(table))
    return min(counts, key=lambda tenor: (-counts[tenor], abs(years_of(tenor) - _HEADLINE)))


def flattened(table: pd.DataFrame) -> pd.DataFrame:
    """With each quantity beside the ends of its band, under one row of headers."""
    names = table.columns.unique(1)
    return pd.DataFrame({name + suffix: table[part, name] for name in names for part, suffix in _STATISTICS.items()})


def row_of(today: pd.Series, tenor: str) -> dict[tuple[str, str], float]:
    """One date's figures for a tenor, in percent and in basis points."""
    titles = {name: title for name, title in _TITLES.items() if ("mean", f"{name}_{tenor}") in today}
    return {
        (title, "estimate" if part == "mean" else part): today[part, f"{name}_{tenor}"] * (100 if "%" in title else 1e4)
        for name, title in titles.items()
        for part in (["mean"] if name in ("spread", "expected_loss") else _STATISTICS)
    }


def as_text(rows: pd.DataFrame) -> str:
    """The rows of `latest`, with each band in brackets."""
    cells = rows.map("{:.2f}".format, na_action="ignore")
    shown = cells.xs("estimate", axis=1, level=1).fillna("")
    for title in (title for title, part in cells.columns if part == "lower"):
        ends = cells[title].dropna().astype(str)
        shown[title] += (" (" + ends.lower + " to " + ends.upper + ")").reindex(shown.index).fillna("")
    return text_table(shown, {})


def is_doubtful(fit: Estimate) -> bool:
    return "physical-drift" in checks(fit)


def on_reach(fits: Mapping[str, Estimate], tenors: Sequence[str]) -> str:
    """A remark, if any of these names' quotes do not reach one of the horizons."""
    remarks = {name: text for name, fit in fits.items() if (text := unreached(fit, issuers_in(fit)[0], tenors))}
    first = next(iter(remarks.values()), "")
    if not remarks or (len(remarks) == len(fits) and set(remarks.values()) == {first}):
        return first
    return f"The quotes of {listing(remarks, 6)} do not reach every horizon. For {next(iter(remarks))}: {first}"


def latest(fit: Estimate, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """The last date's figures by tenor, and their caption."""
    today = table.iloc[-1]
    rows = pd.DataFrame({tenor: row_of(today, tenor) for tenor in tenors_of(table)}).T.rename_axis("tenor")
    caption = f"On {table.index[-1]:%Y-%m-%d}, with {1 - ALPHA:.0%} bands: the probability of default (PD) within each "
    caption += f"tenor, and the parts of the CDS spread. The hazard is {1e4 * today['mean', 'hazard']:.1f} bp a year. "
    doubt = " This fit fails physical-drift, so rely on its risk-neutral figures alone." * is_doubtful(fit)
    return f"{caption}{PHYSICAL}{doubt} {on_reach({'': fit}, tenors_of(table))}".strip(), rows
