"""One page that compares the names of a batch."""

import collections
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from termjax.analysis.checks import checks, failed_checks
from termjax.analysis.credit import PHYSICAL
from termjax.analysis.tables import error_table
from termjax.errors import counted, listing
from termjax.estimation.record import Estimate, all_entries
from termjax.reporting import credit, plots, report
from termjax.reporting.canvas import COLOURS, evenly, legend, literal, panels
from termjax.reporting.report import Exhibit, pictured
from termjax.reporting.stamp import OF_BATCH
from termjax.reporting.summary import facts

_MOST_RANKED = 60
_MEASURES = {"risk-neutral": "risk_neutral_pd", "physical": "physical_pd"}


def _ranked(today: Mapping[str, pd.Series], tenor: str) -> Figure:
    names = evenly(list(today), _MOST_RANKED)
    figure, (panel,) = panels([f"Default within {tenor}"], dated=False)
    figure.set_figheight(1.7 + 0.24 * len(names))
    handles = []
    for shift, part, colour in zip((-0.15, 0.15), _MEASURES.values(), COLOURS, strict=False):
        mean, low, high = (
            [100 * today[n][end, f"{part}_{tenor}"] for n in names] for end in ("mean", "lower", "upper")
        )
        panel.hlines(np.arange(len(names)) + shift, low, high, color=colour, alpha=0.5, linewidth=2.5)
        handles += panel.plot(mean, np.arange(len(names)) + shift, "o", color=colour, markersize=4)
    panel.set(xlabel="probability (%)", yticks=range(len(names)), ylim=(len(names) - 0.5, -0.5), xlim=(0, None))
    for place, name in enumerate(names):  # tick labels would be redrawn, and a name could turn into mathematics
        slot = panel.text(-0.01, place, "", ha="right", va="center", size=8, transform=panel.get_yaxis_transform())
        literal(slot, name)
    panel.tick_params(labelleft=False)
    return legend(figure, handles, list(_MEASURES))


def of_names(fits: Mapping[str, Estimate], risks: Mapping[str, pd.DataFrame]) -> tuple[Exhibit, list[Exhibit]]:
    """A picture to open on, and the exhibits. `risks` are the tables of `credit.with_bands`."""
    tables = {name + " *" * credit.is_doubtful(fits[name]): table for name, table in risks.items()}
    tenor, marked = credit.headline(risks.values()), tables.keys() != risks.keys()
    reach = credit.on_reach({name: fits[name] for name in risks}, [tenor])
    ranked = (name for name in tables if tenor in credit.tenors_of(tables[name]))
    names = sorted(ranked, key=lambda name: -tables[name]["mean", f"risk_neutral_pd_{tenor}"].iloc[-1])
    today, bands = {name: tables[name].iloc[-1] for name in names}, f"{1 - credit.ALPHA:.0%} bands"
    shown = f" {_MOST_RANKED} of {len(names)} names are shown." * (len(names) > _MOST_RANKED)
    shown += " A name with * fails physical-drift, so rely on its risk-neutral figures alone." * marked
    opening = pictured(
        f"On each name's last date, with {bands}. {PHYSICAL}{shown} {reach}".strip(), _ranked(today, tenor)
    )
    rows = {name: {("", "date"): one.name} | credit.row_of(one, tenor) for name, one in today.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")
    caption = f"The probability of default (PD) within {tenor}, and the parts of that CDS spread, with {bands}."
    exhibits = [Exhibit(f"{caption} {reach}".strip(), table=table, name="latest_credit_risk")]
    for caption, parts, scale, label in (
        (f"The probability of default within {tenor}", _MEASURES, 100, "probability (%)"),
        (f"The {tenor} spread", {"spread": "spread", "expected loss": "expected_loss"}, 1e4, "spread (bp)"),
    ):
        chosen = {(line, name): f"{part}_{tenor}" for line, part in parts.items() for name in evenly(names)}
        mean, *ends = (
            pd.concat({key: tables[key[1]][end, own] for key, own in chosen.items()}, axis=1, sort=True).interpolate(
                "time", limit_area="inside"
            )  # over dates that only other names have
            for end in ("mean", "lower", "upper")
        )
        figure = plots.lines(mean, scale, label, {line: [end[line] for end in ends] for line in parts}, len(names))
        exhibits.append(pictured(f"{caption}, with {bands}.", figure))
    return opening, exhibits


def estimates_of(fits: Mapping[str, Estimate], name: str, elsewhere: str) -> Exhibit:
    estimates = {name: pd.Series(all_entries(fit))[list(fit.free_names)] for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(estimates, orient="index").rename_axis("name")
    return Exhibit(f"The estimates. Their standard errors are in {elsewhere}.", "", table, name)


def _fits(fits: Mapping[str, Estimate]) -> list[Exhibit]:
    rows = {
        name: {"from": fit.panel.dates[0], "to": fit.panel.dates[-1], "dates": len(fit.panel)}
        | {"converged": fit.converged, "loglik": fit.loglik, "explained": error_table(fit)["explained"].mean()}
        | {"failed checks": ", ".join(checks(fit))}
        for name, fit in fits.items()
    }
    ended = pd.DataFrame.from_dict(rows, orient="index").rename_axis("name")
    caption = "How each fit ended, and the mean percent of its series' variation that it explains."
    return [Exhibit(caption, "", ended, "fits"), estimates_of(fits, "estimates", "the batch's table")]


def write(
    fits: Mapping[str, Estimate],
    risks: Mapping[str, pd.DataFrame],
    failures: Mapping[str, str],
    path: Path,
    tables: Path | None,
) -> None:
    """`risks` are the tables of `credit.with_bands`, for the names that have one."""
    opening, exhibits = of_names(fits, risks) if risks else (None, [])
    each = [facts(fit) for fit in fits.values()]
    about = {label: text for label, text in each[0].items() if all(other.get(label) == text for other in each)}
    about = {"Names": f"{len(fits)}, of which {sum(fit.converged for fit in fits.values())} converged"} | about
    shared = collections.Counter(note for fit in fits.values() for note in fit.notes)
    notes = [
        f"In {count} of {counted(len(fits), 'fit')}: {note}" for note, count in shared.items() if 2 * count > len(fits)
    ]
    alerts = [Exhibit(f"{name}: {cause}") for name, cause in failures.items()]
    alerts += [Exhibit(f"{name} has {fit.status}.") for name, fit in fits.items() if not fit.converged]
    sections = {"Credit risk": exhibits} if exhibits else {}
    failed = {code: f"It {text}" for code, text in failed_checks(fits).items()}
    page = report.Page(failed, about, tuple(notes), sections | {"Fits": alerts + _fits(fits)}, True, OF_BATCH)
    title = f"{counted(len(fits), 'fit')} of {listing(dict.fromkeys(fit.model.name for fit in fits.values()))}"
    report.write(page, title, path, tables, opening)
