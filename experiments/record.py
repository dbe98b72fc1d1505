"""The validation record: a row for each table and figure of a paper, with a verdict that follows from its numbers."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import termjax as tj
from experiments.common import Page

CLOSE, NEAR = 0.1, 1 / 3
RECORD = "record.json"

#: Checks on forecasts and premia, which the papers do not make.
UNLISTED = ("calibration", "mispriced", "no-floor", "short-sample")


class Data(NamedTuple):
    """What a result rests on. `kind` is "same" as the paper's, "other" real quotes, or "simulated"."""

    label: str
    kind: str


ESTIMATES = Data("its estimates", "same")


def numbers(values: Any, digits: int = 3) -> str:
    """Rounded to significant digits, with one more from 100 up, but never into the whole part. Text stays as it is."""
    if isinstance(values, str):
        return values

    def one(value: float) -> str:
        whole = 999 < abs(value) < 1e7
        return (f"{value:.0f}" if whole else f"{value:.{digits + (abs(value) >= 100)}g}").replace("-", "−")

    return ", ".join(map(one, np.ravel(np.asarray(values, dtype=float))))


class Record(Page):
    """A page that also keeps its fits, and its rows of the validation record."""

    def __init__(self, name: str, about: str, argv: list[str] | None = None) -> None:
        super().__init__(name, about, argv)
        self.title = about.strip().splitlines()[0]
        self.rows: list[dict[str, str]] = []
        self.fits: dict[str, dict[str, str]] = {}
        self.sources: dict[str, str] = {}
        self.names: dict[str, str] = {}
        (self.folder / RECORD).unlink(missing_ok=True)

    def source(self, label: str, kind: str, description: str) -> Data:
        self.sources[label] = description
        self.say(f"**{label}**: {description}")
        return Data(label, kind)

    def kept(self, name: str, make: Callable[[], tj.Fit], listed: bool = True) -> tj.Fit:
        """A fit, which `--resume` takes from the last run. A `listed` one appears in the record, with its checks."""
        path = self.folder / "fits" / "".join(c if c.isalnum() else "_" for c in name)
        if self.names.setdefault(path.name, name) != name:
            raise ValueError(f"The fits {name!r} and {self.names[path.name]!r} would share a folder.")
        if self.resume and (path / "fit.json").is_file():
            fit, checks = tj.load_fit(path), json.loads((path / "fit.json").read_text(encoding="utf-8"))["checks"]
        else:
            fit = make()
            fit.save(path)
            checks = fit.checks
        self.say(
            f"{name}: log-likelihood {fit.loglik:.2f}; {fit.status}. Failed checks: {', '.join(checks) or 'none'}."
        )
        if listed:
            failed = ", ".join(f"`{code}`" for code in checks if code not in UNLISTED)
            self.fits[name] = {
                "loglik": f"{fit.loglik:.2f}",
                "converged": "yes" if fit.converged else "no",
                "checks": failed,
            }
        return fit

    def fit(self, name: str, model: tj.Model, panel: tj.Panel, listed: bool = True, **options: Any) -> tj.Fit:
        return self.kept(name, lambda: tj.fit(model, panel, **options), listed)

    def batch(self, name: str, summary: pd.DataFrame) -> None:
        """List a batch's fits as one."""
        counts = summary.checks.dropna().str.findall(r"[a-z-]+").explode().value_counts()
        failed = ", ".join(f"`{code}` ({count})" for code, count in counts.items() if code not in UNLISTED)
        self.fits[name] = {"loglik": "", "converged": f"{summary.converged.sum()} of {len(summary)}", "checks": failed}
        self.say(f"{name}: {self.fits[name]['converged']} converge. Failed checks: {failed or 'none'}.")

    def row(self, item: str, what: str, paper: Any, ours: Any, data: Data | None, verdict: str, note: str = "") -> None:
        cells = {"item": item, "what": what, "paper": numbers(paper), "ours": numbers(ours)}
        self.rows.append(cells | {"data": data.label if data else "", "verdict": f"**{verdict}**. {note}".strip()})

    def claim(self, item: str, what: str, paper: Any, ours: Any, data: Data, holds: Any, note: str = "") -> None:
        """A row for a pattern that the paper reports."""
        good = {"same": "reproduces", "other": "agrees"}.get(data.kind)
        self.row(item, what, paper, ours, data, "no test" if good is None else good if holds else "differs", note)

    def compare(
        self, item: str, what: str, paper: Any, ours: Any, data: Data, note: str = "", least: float = 0
    ) -> None:
        """A row judged by its worst gap, as a share of the paper's figure or of `least`, whichever is larger."""
        theirs, own = (np.ravel(np.asarray(values, dtype=float)) for values in (paper, ours))
        gap = np.max(np.abs(own - theirs) / np.maximum(np.abs(theirs), least))
        if data.kind != "simulated" and CLOSE < gap <= NEAR:
            self.row(item, what, paper, ours, data, "near", note)
        else:
            self.claim(item, what, paper, ours, data, gap <= CLOSE, note)

    def absent(self, item: str, what: str, why: str, paper: Any = "") -> None:
        self.row(item, what, paper, "", None, "not possible", why)

    def recovery(self, what: str, checks: dict[str, dict[str, Any]], note: str = "") -> None:
        """A row for fits to simulated panels, each described by `recovery.against_truth`."""
        table = pd.DataFrame.from_dict(checks, "index")
        self.table("recovery", "Fits from default starts against the true parameters", table)
        good = int((table.converged & (table.gain >= 0)).sum())
        ours = f"{good} of {len(table)} converge above the truth's likelihood"
        verdict = "recovered" if good == len(table) else "partly recovered"
        self.row("Recovery", what, "", ours, Data("simulated", "simulated"), verdict, note)

    def close(self) -> None:
        record = {"title": self.title, "sources": self.sources, "rows": self.rows, "fits": self.fits}
        (self.folder / RECORD).write_text(json.dumps(record, ensure_ascii=False, indent=1), encoding="utf-8")
