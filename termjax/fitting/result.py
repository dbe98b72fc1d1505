"""The `Fit`: an estimate with labels on."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from termjax.analysis.tables import by_date, error_table, parameter_table
from termjax.errors import unknown
from termjax.estimation.record import COVARIANCES, Estimate, series_noises
from termjax.fitting import storage
from termjax.reporting.text import summary


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimate):
    """The result of `fit`.

    Attributes:
        model: the model at the estimates, ready for `price`, `loglik` and `simulate`.
        panel: the quotes that were used.
        given: the earlier stage, or None.
        loglik: the maximised log-likelihood.
        converged, status: whether the gradient test was met, and how the search ended in words.
        notes: what the reader should know, as at the foot of the summary.
    """

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter and noise by path: `estimate`, `std_error`, `t`, and a `note` if it has no standard error."""
        return parameter_table(self)

    @property
    def states(self) -> pd.DataFrame:
        """The filtered factors by date, an earlier stage's included."""
        return by_date(self, self.state_values, self.model.factor_names())

    @property
    def fitted(self) -> pd.DataFrame:
        """The model's quotes at the filtered factors, in decimals."""
        return by_date(self, self.fitted_values, self.panel.names)

    @property
    def errors(self) -> pd.DataFrame:
        """Observed less fitted, by instrument: `mean`, `std`, `max`, their `unit`, `auto`, and `explained` percent."""
        return error_table(self)

    @property
    def noise(self) -> pd.Series:
        """The standard deviation of each instrument's noise, in decimals."""
        return pd.Series(series_noises(self), name="noise").rename_axis("instrument")

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates: "sandwich", "hessian" or "outer-product"; by default the one reported."""
        if kind is not None and kind not in COVARIANCES:
            raise unknown("covariance", kind, COVARIANCES)
        names = list(self.free_names)
        return pd.DataFrame(self.covariances[kind or self.covariance_type], names, names, copy=True)

    def summary(self) -> str:
        return summary(self)

    def save(self, folder: str | os.PathLike) -> None:
        """Write the fit as plain files. An earlier fit in the folder is replaced, and other files are left alone."""
        storage.save(self, Path(folder))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<Fit of {self.model.name} to {len(self.panel.dates)} dates: log-likelihood {self.loglik:.3f}, {state}>"


def as_fit(estimate: Estimate) -> Fit:
    fields = {field.name: getattr(estimate, field.name) for field in dataclasses.fields(Estimate)}
    earlier = estimate.given
    return Fit(**fields | {"given": earlier if earlier is None or isinstance(earlier, Fit) else as_fit(earlier)})


def load_fit(folder: str | os.PathLike, *, classes: Iterable[type] = ()) -> Fit:
    """Open a saved fit. No code named in the files is ever imported: pass your own models and instruments as `classes`."""
    return as_fit(storage.load(Path(folder), list(classes)))
