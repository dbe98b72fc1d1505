"""How much of each issuer's credit risk is common, by sector, or its own: the tables of Elizalde (2005).

Each function takes the result of `fit_stages`, or any one fit with issuers' quotes. An issuer is described by the
latest stage that has its quotes, and by the stages which that one was given.
"""

import dataclasses

import numpy as np
import pandas as pd

from termjax.analysis.history import fitted
from termjax.analysis.issuers import Fits, by_issuer, comparable, issuer_of, latest_fits, quotes_of
from termjax.analysis.tables import by_date, error_scale, error_unit
from termjax.data.frames import as_dates
from termjax.errors import InputError, listing, unknown
from termjax.estimation.record import Estimate, stages_of
from termjax.instruments import Bond, Instrument
from termjax.modelling.capabilities import factor_groups

_FEWEST_DATES = 3


def _riskless_quotes(fit: Estimate) -> np.ndarray:
    """The quotes that the fit's panel would have with no spread."""

    def safe(number: int, one: Instrument) -> Instrument:
        relabelled = dataclasses.replace(one, id=str(number)) if isinstance(one, Bond) else one
        return dataclasses.replace(relabelled, issuer=None)

    twins = {i: safe(i, one) for i, one in enumerate(fit.panel.instruments) if not one.traits.credit}
    quotes = np.tile([float(one.kind == "survival") for one in fit.panel.instruments], (len(fit.panel), 1))
    if twins:
        distinct = list(dict.fromkeys(twins.values()))
        quotes[:, list(twins)] = fitted(fit, distinct).to_numpy()[:, [distinct.index(one) for one in twins.values()]]
    return quotes


def _stage_name(fit: Estimate) -> str:
    earlier = () if fit.given is None else fit.given.model.factor_names()
    return "+".join(dict.fromkeys(group for name, group in factor_groups(fit.model).items() if name not in earlier))


def absolute_errors(fit: Estimate, quotes: np.ndarray | None = None) -> pd.DataFrame:
    """Of the fitted quotes, or of these: in basis points, or for prices in percent of the price."""
    misses = fit.panel.values - (fit.fitted_values if quotes is None else quotes)
    return by_date(fit, np.abs(misses * error_scale(fit.panel)), fit.panel.names)


def _errors_by_stage(fits: Fits) -> dict[str, tuple[str, dict[str, pd.DataFrame]]]:
    """For each issuer, the unit, and its absolute errors [date, instrument] with no spread and at each stage."""
    found, riskless = {}, {}
    for issuer, last in latest_fits(fits).items():
        quotes = comparable(last, issuer)
        names, unit = [one.name for one in quotes], error_unit(quotes[0])
        stages = [stage for stage in stages_of(last) if set(names) <= set(stage.panel.names)]
        if stages[0] not in riskless:
            riskless[stages[0]] = absolute_errors(stages[0], _riskless_quotes(stages[0]))
        errors = {"riskless": riskless[stages[0]]} | {_stage_name(stage): absolute_errors(stage) for stage in stages}
        found[issuer] = unit, {name: table[names].reindex(last.panel.dates) for name, table in errors.items()}
    return found


def stage_errors(fits: Fits) -> pd.DataFrame:
    """Each issuer's mean absolute pricing error with no spread, and after each stage (Elizalde 2005, Tables 8 and 12).

    Each instrument counts equally.

    Args:
        fits: the result of `fit_stages`, a mapping of fits, or one fit with issuers' quotes.

    Returns:
        A table by issuer, with `riskless`, a column a stage, named for the factors that it adds, and the `unit`, which
        is percent of price for an issuer with bonds, and otherwise bp.

    Raises:
        InputError: when `fits` are not fits, or have no issuer's quotes.
    """
    rows = {
        issuer: pd.Series({name: table.mean().mean() for name, table in errors.items()} | {"unit": unit})
        for issuer, (unit, errors) in _errors_by_stage(fits).items()
    }
    return by_issuer(rows, last=("unit",)).infer_objects()


def fraction_explained(fits: Fits, *, pooled: bool = False) -> pd.DataFrame:
    """The percent of each issuer's error with no spread that each stage removes (Elizalde 2005, Tables 9 and 13).

    As in the paper it is one less the ratio of the two errors, averaged over dates and then over instruments.

    Args:
        fits: the result of `fit_stages`, a mapping of fits, or one fit with issuers' quotes.
        pooled: take the ratio of the averages, since a date on which a bond trades near its riskless price can swamp
            the average of the ratios.

    Returns:
        A table by issuer, in percent, with a column a stage as in `stage_errors`.

    Raises:
        InputError: when `fits` are not fits, or have no issuer's quotes.
    """
    rows = {}
    for issuer, (_, errors) in _errors_by_stage(fits).items():
        base = errors.pop("riskless")
        base = base.mean() if pooled else base.where(base > 0)
        rows[issuer] = pd.Series({name: 100 * (1 - (table / base).mean().mean()) for name, table in errors.items()})
    return by_issuer(rows)


def factor_correlations(
    fits: Fits, series: pd.DataFrame | pd.Series | None = None, *, group: str | None = None, changes: bool = False
) -> pd.DataFrame:
    """The correlations among the filtered factors of all stages, and with your own series.

    Args:
        fits: the result of `fit_stages`, a mapping of fits, or one fit with issuers' quotes.
        series: by date, such as a stock index. Each pair is compared on the dates that both have.
        group: only these factors: "rates", "common", "sector" or "own".
        changes: compare changes between the dates that both have, and not levels, which trends inflate.

    Returns:
        A square table, with a row and a column for each factor and each series.

    Raises:
        InputError: when the fits have no issuer's quotes or no such group, or the series are not numbers by date, have
            a factor's name or share fewer than three dates with the fits.
    """
    paths: dict[str, pd.Series] = {}
    groups: dict[str, str] = {}
    for issuer, fit in latest_fits(fits).items():
        states, own = by_date(fit, fit.state_values, fit.model.factor_names()), factor_groups(fit.model)
        quoted = fit.panel.to_frame()[[one.name for one in quotes_of(fit, issuer)]].notna().any(axis=1)
        for name in states:
            # Where an issuer has no quote, its own factor is only a forecast.
            lone = own[name] == "own" and len(set(map(issuer_of, fit.panel.instruments))) == 1
            paths.setdefault(name, states[name].where(quoted) if lone else states[name])
        groups |= own
    if group is not None and group not in groups.values():
        raise unknown("group of factors", group, dict.fromkeys(groups.values()))
    table = pd.DataFrame({name: path for name, path in paths.items() if group in (None, groups[name])})
    if series is not None:
        table = table.join(_checked_series(series, table))
    if not changes:
        return table.corr(min_periods=_FEWEST_DATES)
    rows = {
        a: {b: table[a].to_frame("a").assign(b=table[b]).dropna().diff().corr().iloc[0, 1] for b in table}
        for a in table
    }
    return pd.DataFrame(rows)


def _checked_series(series: pd.DataFrame | pd.Series, factors: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(series, pd.DataFrame | pd.Series):
        raise InputError("series takes a pandas Series or DataFrame that is indexed by date.")
    frame = series.to_frame(series.name or "series") if isinstance(series, pd.Series) else series
    frame = frame.set_axis(as_dates(frame.index, "The series"))
    if clashes := [name for name in frame if name in factors or not pd.api.types.is_numeric_dtype(frame[name])]:
        raise InputError(f"Each series must be numbers, under a name that no factor has. Check {listing(clashes)}.")
    if len(frame.index.intersection(factors.index)) < _FEWEST_DATES:
        raise InputError(f"The series share fewer than {_FEWEST_DATES} dates with the fits.")
    return frame
