"""The `Batch`: fits by name, and one table of them all."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import pandas as pd

from termjax.estimation.record import all_entries, standard_errors
from termjax.fitting.result import Fit


class Batch(Mapping[Any, Fit]):
    """The result of `fit_many`: a mapping from each name to its `Fit`, converged or not, in the order given.

    Attributes:
        failures: for each name that has no fit, the cause.
    """

    def __init__(self, outcomes: Mapping[Any, Fit | str], folders: Mapping[Any, str] | None = None) -> None:
        self._outcomes, self._folders = dict(outcomes), folders
        self._fits = {name: one for name, one in outcomes.items() if isinstance(one, Fit)}
        self.failures: dict[Any, str] = {name: one for name, one in outcomes.items() if isinstance(one, str)}

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self.failures:
            raise KeyError(f"{name} has no fit: {self.failures[name]}")
        return self._fits[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _frame(self, rows: list[dict[str, Any]], columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(rows, pd.Index(list(self._outcomes), name="name", tupleize_cols=False), columns)

    def _by_parameter(self, values: Callable[[Fit], dict[str, float]]) -> pd.DataFrame:
        columns = list(dict.fromkeys(path for fit in self.values() for path in fit.free_names))
        rows = [values(self[name]) if name in self._fits else {} for name in self._outcomes]
        return self._frame(rows, columns).astype(float).rename_axis(columns="parameter")

    @property
    def estimates(self) -> pd.DataFrame:
        """By name, each parameter that any of the fits estimated. A failure's row is empty."""
        return self._by_parameter(all_entries)

    @property
    def std_errors(self) -> pd.DataFrame:
        """Shaped like `estimates`, with NaN for a parameter that is held, at a bound or not identified."""
        return self._by_parameter(standard_errors)

    @property
    def table(self) -> pd.DataFrame:
        """One row a name: how its fit ended, each estimate beside its standard error, and the fit's notes."""
        rows = [_described(one) for one in self._outcomes.values()]
        facts = self._frame(rows, ["converged", "loglik", "dates", "evaluations", "not_identified", "status", "notes"])
        facts = facts.astype({"loglik": float, "dates": "Int64", "evaluations": "Int64"})
        if self._folders is not None:
            facts["folder"] = [self._folders[name] if name in self._fits else "" for name in self._outcomes]
        estimates, errors = self.estimates, self.std_errors
        pairs = [part for path in estimates for part in (estimates[path], errors[path].rename(f"{path} std_error"))]
        return pd.concat([facts.iloc[:, :4], *pairs, facts.iloc[:, 4:]], axis=1)

    def _counts(self) -> str:
        converged = sum(fit.converged for fit in self.values())
        return f"{converged} converged, {len(self) - converged} not converged, {len(self.failures)} failed"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self._outcomes)}: {self._counts()}>"


def _described(outcome: Fit | str) -> dict[str, Any]:
    if isinstance(outcome, str):
        return {"converged": False, "not_identified": "", "status": f"failed: {outcome}", "notes": ""}
    errors = standard_errors(outcome)
    loose = [path for path in outcome.free_names if pd.isna(errors[path]) and path not in outcome.bound_names]
    return {
        "converged": outcome.converged,
        "loglik": outcome.loglik,
        "dates": len(outcome.panel),
        "evaluations": outcome.evaluations,
        "not_identified": ", ".join(loose),
        "status": outcome.status,
        "notes": " ".join(outcome.notes),
    }
