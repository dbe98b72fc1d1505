"""The pricing errors of contracts that age: by date in yield, and grouped by the time that they have left."""

import itertools

import numpy as np
import pandas as pd

from termjax.analysis.tables import autocorrelation, error_table, error_unit, scaled_errors
from termjax.data.bond_quotes import as_yields, bonds_in
from termjax.errors import InputError
from termjax.estimation.record import Estimate, require_fit
from termjax.instruments.bond_curves import years_left
from termjax.instruments.bonds import lineage_of
from termjax.instruments.instrument import grouped

_MANY, _WORST = 12, 3  # contracts of one kind that are grouped; and those of them that are named too
_EDGES = {"bond": (0, 1, 2, 5, 10, 20, 200), "future": (0, 0.25, 0.5, 1, 2, 200)}  # years


def rich_cheap(fit: Estimate) -> pd.DataFrame:
    """How far each bond's yield lies from the model's, on each date.

    A date's curve is filtered from the quotes up to that date. The parameters are the fit's, so only on the dates that
    `Fit.extend` has added does a residual owe nothing at all to later quotes.

    Args:
        fit: one to bonds' prices or yields.

    Returns:
        A table by date, with a column for each bond's id: the quoted yield to maturity less the fitted one, in basis
        points. A cheap bond's is positive, and a rich one's negative.

    Raises:
        InputError: when the fit has no bonds.
    """
    require_fit(fit)
    if not (bonds := bonds_in(panel := fit.panel)):
        raise InputError("This fit has no bonds. For other series, take fit.panel.to_frame() - fit.fitted.")
    fitted = np.where(np.isnan(panel.values), np.nan, fit.fitted_values)
    errors = pd.DataFrame(1e4 * (as_yields(panel, panel.values) - as_yields(panel, fitted)), panel.dates, panel.names)
    ids = [f"{bond.issuer}:{bond.id}" if bond.issuer else bond.id for bond in bonds]
    return errors[[bond.name for bond in bonds]].set_axis(ids, axis=1)


def many_contracts(fit: Estimate) -> list[list[int]]:
    """The positions of each kind of contract of which there are too many to list."""
    kinds = grouped(lineage_of(series) and (series.issuer, series.kind) for series in fit.panel.instruments)
    return [columns for kind, columns in kinds.items() if kind and len(columns) > _MANY]


def by_maturity(fit: Estimate, columns: list[int], values: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Some `values` of these contracts, for each range of the years that they have left."""
    contracts, own = [fit.panel.instruments[column] for column in columns], values.iloc[:, columns]
    years, lineage = years_left(contracts, fit.panel._days), lineage_of(contracts[0])
    assert lineage is not None
    edges, name = _EDGES[lineage[0]], contracts[0].name.removesuffix(f"_{contracts[0].tenor}")
    spans = {
        f"{name}, " + (f"{low:g} to {high:g} years" if high < edges[-1] else f"over {low:g} years"): (low, high)
        for low, high in itertools.pairwise(edges)
    }
    parts = {title: own.where((low < years) & (years <= high)) for title, (low, high) in spans.items()}
    return {title: part.dropna(axis=1, how="all") for title, part in parts.items() if part.notna().any(axis=None)}


def brief_errors(fit: Estimate) -> pd.DataFrame:
    """`error_table`, with many contracts by maturity, and then the worst few of them."""
    table, parts = error_table(fit), []
    if not (kinds := many_contracts(fit)):
        return table
    errors, quotes = scaled_errors(fit), fit.panel.to_frame()
    for columns in kinds:
        rows, misses = {}, by_maturity(fit, columns, quotes - fit.fitted_values)
        for title, own in by_maturity(fit, columns, errors).items():
            pooled, levels = own.stack().dropna(), quotes[own.columns].where(own.notna()).stack()
            rows[title] = {
                "mean": pooled.mean(),
                "std": pooled.std(),
                "max": pooled.abs().max(),
                "unit": error_unit(fit.panel.instruments[columns[0]]),
                "auto": autocorrelation(own).median(),
                "explained": 100 * (1 - misses[title].stack().var() / (levels.var() or np.nan)),
            }
        worst = errors.iloc[:, columns].pow(2).mean().nlargest(_WORST).index
        parts += [pd.DataFrame.from_dict(rows, "index"), table.loc[worst].rename("{} (among the worst)".format)]
    others = table.drop(table.index[np.concatenate(kinds)])
    return pd.concat([*[others] * bool(len(others)), *parts]).rename_axis("instrument")
