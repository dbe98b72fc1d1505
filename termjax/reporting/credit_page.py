"""The report of `credit`. It opens on the probabilities of default, and for many issuers on their joint risk next."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from termjax.analysis.issuers import issuer_spreads
from termjax.analysis.joint_default import NO_CONTAGION, JointDefault, joint_default
from termjax.errors import TermjaxWarning, counted
from termjax.estimation.record import Estimate
from termjax.reporting import batch_page, credit, joint as tables, plots, report
from termjax.reporting.canvas import COLOURS, evenly, legend, panels
from termjax.reporting.report import Exhibit, pictured

#: Those of the page on the issuer's fit, or on the index's, that it keeps.
SECTIONS = ("Fit", "Factors")
_MOST_DATES, _MOST_WORK = 120, 400_000  # and dates times issuers squared
_MOST_PAIRS = 15


def _distribution(counts: pd.DataFrame, title: str) -> Figure:
    """From the chances of at least each number of defaults, by measure."""
    figure, (panel,) = panels([title], dated=False)
    counts = counts[1:][(counts[1:] > 1e-6).any(axis=1) | (counts.index[1:] == 1)]
    handles = [
        panel.plot(counts.index, 100 * counts[measure].where(counts[measure] > 1e-6), "o-", color=colour, markersize=3)[
            0
        ]
        for measure, colour in zip(counts, COLOURS, strict=False)
    ]
    panel.set(xlabel="at least so many defaults", ylabel="probability (%)", yscale="log")
    panel.yaxis.set_major_formatter("{x:g}")
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return legend(figure, handles, [measure.replace("_", "-") for measure in counts])


def _history(fits: Mapping[str, Estimate], tenor: str) -> Exhibit:
    every = max((fit.given or fit for fit in fits.values()), key=lambda fit: len(fit.panel)).panel.dates
    dates = evenly(list(every), int(np.clip(_MOST_WORK // len(fits) ** 2, 12, _MOST_DATES)))
    with warnings.catch_warnings(action="ignore", category=TermjaxWarning):
        table = tables.at_least(joint_default(fits, tenor, dates=dates)).droplevel("horizon").unstack("defaults")
    counts = sorted({2, max(2, len(fits) // 4), max(2, len(fits) // 2)})
    table = table.loc[:, (slice(None), counts)].rename(columns=lambda count: f"{count} or more", level=1)
    caption = f"The chance of so many defaults within {tenor}, among the issuers that were quoted then."
    return pictured(
        caption, plots.lines(table.rename(columns={"risk_neutral": "risk-neutral"}), 100, "probability (%)")
    )


def _joint(fits: Mapping[str, Estimate], joint: JointDefault, tenor: str) -> Iterator[Exhibit]:
    caption, table = tables.latest(fits, joint, tenor)
    yield Exhibit(f"{caption} {NO_CONTAGION}", table=table, name="latest_joint_default")
    counts = tables.at_least(joint).droplevel("date")
    tenor = tenor if tenor in counts.index else counts.index[-1][0]
    yield pictured("The same for every number.", _distribution(counts.xs(tenor), f"Defaults within {tenor}"))
    yield _history(fits, tenor)
    if tables.PAIRS in tables.files_of(joint):
        pairs = 100 * joint.pairs.xs(tenor, level="horizon").droplevel("date")
        pairs = pairs[[issuer < other for issuer, other in pairs.index]].nlargest(_MOST_PAIRS, ("risk_neutral", "both"))
        caption = (
            f"In percent, for the pairs that are likeliest both to default within {tenor}: that chance, the "
            f"correlation of the two events, and the issuer's chance given the other's default. {tables.PAIRS} has all."
        )
        yield Exhibit(caption, table=pairs, name="likeliest_pairs")


def _common(fits: Mapping[str, Estimate], issuers: pd.DataFrame) -> Iterator[Exhibit]:
    caption = (
        "The common factors' share of each issuer's mean hazard, and of the variance of its fitted quotes' moves; and "
        "how much of its quotes' variation the fit explains. All three are in percent."
    )
    shares = ["common_share", "common_moves", "explained"]
    yield Exhibit(caption, table=issuers.assign(**{name: 100 * issuers[name] for name in shares}), name="issuers")
    parts = issuer_spreads({name: fits[name] for name in evenly(list(fits))}).swaplevel(axis=1)
    parts = parts.reindex(columns=pd.MultiIndex.from_product([["spread", "common"], parts.columns.unique(1)]))
    figure = plots.lines(parts.interpolate("time", limit_area="inside"), 1e4, "bp a year", out_of=len(fits))
    yield pictured("The hazard times the loss rate, and its common part.", figure)


def write(
    fits: Mapping[str, Estimate],
    risks: Mapping[str, pd.DataFrame],
    issuers: pd.DataFrame,
    joint: JointDefault | None,
    page: report.Page,
    path: Path,
    folder: Path | None,
) -> None:
    """`page` is on the one issuer's fit, or on the index's. `risks` are the tables of `credit.with_bands`."""
    (name, first), span = (
        next(iter(fits.items())),
        f"{issuers['from'].min():%Y-%m-%d} to {issuers['to'].max():%Y-%m-%d}",
    )
    if first.given is None:
        caption, rows = credit.latest(first, risks[name])
        opening = pictured(f"By date, with {1 - credit.ALPHA:.0%} bands.", plots.of_credit_risk(risks[name], few=True))
        sections = {"Default probabilities": [Exhibit(caption, table=rows, name="latest_credit_risk")]} | page.sections
    else:
        opening, exhibits = batch_page.of_names(fits, risks)
        sections = {"Default probabilities": exhibits, "Common share": list(_common(fits, issuers))}
        sections |= {"Joint default": list(_joint(fits, joint, credit.headline(risks.values())))} if joint else {}
        sections["The issuers' estimates"] = [batch_page.estimates_of(fits, "issuer_estimates", "each one's fit.json")]
        sections |= {f"The index: {title.lower()}": own for title, own in page.sections.items()}
        name = counted(len(fits), "issuer")
    report.write(page._replace(sections=sections), f"Credit risk of {name}, {span}", path, folder, opening)
