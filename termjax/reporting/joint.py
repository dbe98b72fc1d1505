"""Many issuers' joint risk as files and as small tables. Neither needs matplotlib."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from termjax.analysis.joint_default import JointDefault
from termjax.data.pytree import days_of
from termjax.errors import listing
from termjax.estimation.record import Estimate
from termjax.estimation.stages import latest_rows
from termjax.reporting import credit
from termjax.reporting.summary import text_table, wrapped

COUNTS, PAIRS = "joint_default.csv", "default_pairs.csv"
_MOST_PAIRED = 300  # issuers
_SHOWN = (1, 2, 3, 5, 10, 20, 50, 100)  # numbers of defaults


def last_shared(fits: Mapping[str, Estimate]) -> tuple[pd.Timestamp, list[str]] | None:
    """The last date on which most issuers have a recent quote, or failing that the most do; and those issuers.

    None if no two ever have. So one issuer that is updated ahead of the others does not leave them out.
    """
    ends = pd.DatetimeIndex(sorted({fit.panel.dates[-1] for fit in fits.values()}, reverse=True))
    quoted = np.array([latest_rows(fit.panel._days, days_of(ends))[1] >= 0 for fit in fits.values()])
    row = np.minimum(quoted.sum(axis=0), len(fits) // 2 + 1).argmax()
    return (ends[row], list(itertools.compress(fits, quoted[:, row]))) if quoted[:, row].sum() > 1 else None


def files_of(joint: JointDefault) -> dict[str, pd.DataFrame]:
    """On its one date."""
    files = {COUNTS: joint.counts.droplevel("date")}
    if len(joint.issuers) <= _MOST_PAIRED:
        files[PAIRS] = joint.pairs.droplevel("date").set_axis(list(map("_".join, joint.pairs.columns)), axis=1)
    return files


def at_least(joint: JointDefault) -> pd.DataFrame:
    """As `counts`, for so many defaults or more."""
    return joint.counts[::-1].groupby(["date", "horizon"], sort=False).cumsum()[::-1]


def latest(fits: Mapping[str, Estimate], joint: JointDefault, tenor: str) -> tuple[str, pd.DataFrame]:
    """A caption, and the percent chances of some numbers of defaults: by the first horizon, and by this or the last."""
    table = 100 * at_least(joint)
    date, horizons = table.index[0][0], list(table.index.unique("horizon"))
    horizons = list(dict.fromkeys([horizons[0], tenor if tenor in horizons else horizons[-1]]))
    counts = [count for count in _SHOWN if count <= len(joint.issuers)]
    table = pd.concat({own: table.xs(own, level="horizon").loc[date].loc[counts] for own in horizons}, axis=1)
    table.columns = pd.Index([f"{measure.replace('_', '-')} {horizon}" for horizon, measure in table.columns])
    caption = (
        f"The percent chance of at least so many defaults among {len(joint.issuers)} issuers, from {date:%Y-%m-%d}."
    )
    if absent := [name for name in fits if name not in joint.issuers]:
        caption += f" Left out, with no recent quote: {listing(absent)}."
    return f"{caption} {credit.on_reach(fits, horizons)}".strip(), table.rename_axis("at least")


def as_text(
    fits: Mapping[str, Estimate], risks: Mapping[str, pd.DataFrame], issuers: pd.DataFrame, joint: JointDefault | None
) -> list[str]:
    tenor = credit.headline(risks.values())
    today = {name: table.iloc[-1] for name, table in risks.items() if tenor in credit.tenors_of(table)}
    rows = pd.DataFrame.from_dict({name: credit.row_of(own, tenor) for name, own in today.items()}, orient="index")
    rows = rows.drop(columns=["expected loss (bp)", "risk premium (bp)"], level=0)
    for column, title in (("common_share", "common (%)"), ("explained", "explained (%)")):
        rows[title, "estimate"] = 100 * issuers[column]
    rows = rows.sort_values(rows.columns[0], ascending=False).rename_axis("issuer")
    caption = (
        f"On each issuer's last date, with {1 - credit.ALPHA:.0%} bands: the probability of default (PD) within "
        f"{tenor}. Over the sample: the common share of its hazard, and how much of its quotes' variation is explained."
    )
    tables = [f"{wrapped(f'{caption} {credit.on_reach(fits, [tenor])}')}\n{credit.as_text(rows)}"]
    if joint is not None:
        caption, table = latest(fits, joint, tenor)
        tables.append(f"{wrapped(caption)}\n{text_table(table, dict.fromkeys(table.columns, '.3f'))}")
    return tables
