"""Each issuer's fit among several, and the parts of its spread that are common, a sector's or its own.

An issuer is described by the latest stage that has its quotes, and by the stages which that one was given.
"""

import functools
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from termjax.analysis.distributions import priced
from termjax.analysis.tables import by_date, error_scale
from termjax.data.credit_index import is_index
from termjax.errors import InputError, require_known
from termjax.estimation.record import Estimate, stages_of
from termjax.instruments import Bond, Instrument, is_risky
from termjax.modelling.capabilities import factor_groups

Fits = Estimate | Mapping[str, Estimate] | Mapping[Hashable, Estimate]
_MEASURES = ("level", "percent", "variance", "quotes")


def issuer_of(one: Instrument) -> str | None:
    return one.issuer or ("" if is_risky(one) else None)


def quotes_of(fit: Estimate, issuer: str) -> list[Instrument]:
    return [one for one in fit.panel.instruments if issuer_of(one) == issuer]


def comparable(fit: Estimate, issuer: str) -> list[Instrument]:
    """Percent of price and basis points have no common mean, so an issuer's prices, if it has any, stand for it."""
    own = quotes_of(fit, issuer)
    return [one for one in own if one.is_price or isinstance(one, Bond)] or own


def latest_fits(fits: Fits) -> dict[str, Estimate]:
    """For each issuer, the fit with its quotes that has the most stages behind it."""
    found = list(fits.values()) if isinstance(fits, Mapping) else [fits]
    if not all(isinstance(one, Estimate) for one in found):
        raise InputError("Expected the result of fit_stages, a fit, or a mapping of fits.")
    latest: dict[str, Estimate] = {}
    for fit in (stage for one in found for stage in stages_of(one) if not is_index(stage.panel)):
        for issuer in map(issuer_of, fit.panel.instruments):
            if issuer is not None and len(stages_of(fit)) > len(stages_of(latest.get(issuer))):
                latest[issuer] = fit
    if not latest:
        raise InputError("These fits have no issuer's quotes, such as bonds or CDS.")
    return latest


def spread_parts(fit: Estimate, issuer: str) -> pd.DataFrame:
    """The issuer's instantaneous spread by group of factors, on the dates when it is quoted."""
    credit = fit.model.credit()
    if credit is None or credit.lognormal or credit.hazard(issuer or None).quadratic is not None:
        raise InputError(f"The spreads of this {fit.model.name} model are not a sum of its factors.")
    hazard, loss = credit.hazard(issuer or None), float(credit.loss)
    weights, groups = loss * np.asarray(hazard.linear)[: fit.state_values.shape[1]], factor_groups(fit.model)
    parts = by_date(fit, fit.state_values * weights, list(groups)).loc[:, weights != 0].T.groupby(groups, sort=False)
    table = parts.sum().T.assign(**{"constant": loss * float(hazard.constant)} if hazard.constant else {})
    return table[fit.panel.to_frame()[[one.name for one in quotes_of(fit, issuer)]].notna().any(axis=1)]


def by_issuer(rows: Mapping[str, pd.Series], last: tuple[str, ...] = ()) -> pd.DataFrame:
    """The columns come in the order of the fullest row, since not every issuer has a sector."""
    columns = dict.fromkeys(name for row in sorted(rows.values(), key=len, reverse=True) for name in row.index)
    ordered = sorted(columns, key=lambda name: name in last)
    return pd.DataFrame.from_dict(dict(rows), orient="index").reindex(list(rows))[ordered].rename_axis("issuer")


def issuer_spreads(fits: Fits) -> pd.DataFrame:
    """Each issuer's instantaneous spread, and its parts by group of factors.

    Args:
        fits: the result of `fit_stages`, a mapping of fits, or one fit with issuers' quotes. An issuer is described by
            the latest stage that has its quotes.

    Returns:
        A table by date, in decimals, with columns by issuer and part, such as `["FORD", "common"]`, and the total
        `["FORD", "spread"]`. It has NaN where an issuer is not quoted.

    Raises:
        InputError: when the fits have no issuer's quotes, or the model's spreads are not sums of its factors.
    """
    parts = {issuer: spread_parts(fit, issuer) for issuer, fit in latest_fits(fits).items()}
    whole = {issuer: table.assign(spread=table.sum(axis=1)) for issuer, table in parts.items()}
    return pd.concat(whole, axis=1, names=["issuer", "part"], sort=True)


def _quote_moves(fit: Estimate) -> tuple[list[str], np.ndarray]:
    """The groups, and how each one's step from the date before moves each quote [date, group, instrument]."""
    groups, panel, now = factor_groups(fit.model), fit.panel, fit.state_values
    names, before = list(dict.fromkeys(groups.values())), np.concatenate([now[:1], now[:-1]])
    moved = np.array([[group == name for group in groups.values()] for name in (None, *names)])
    states = np.where(moved, now[:, None], before[:, None])
    quotes = priced(fit.model, panel.instruments, states, panel._by_date(panel.instruments)).quotes
    moves = (quotes[:, 1:] - quotes[:, :1]) * error_scale(panel)[:, None]
    quoted = np.isfinite(panel.values) & np.isfinite(np.roll(panel.values, 1, axis=0))
    return names, np.where(quoted[:, None], moves, np.nan)[1:]


def _quote_shares(fit: Estimate, issuer: str, groups: list[str], moves: np.ndarray) -> pd.Series:
    own = [fit.panel.names.index(one.name) for one in comparable(fit, issuer)]
    parts = pd.DataFrame(moves[:, :, own].swapaxes(1, 2).reshape(-1, len(groups)), columns=groups).dropna()
    return parts.loc[:, parts.abs().max() > 0].cov().sum()


def spread_shares(fits: Fits, measure: str = "level") -> pd.DataFrame:
    """What the rate, common, sector and own factors add to each issuer's spread.

    The spread is the instantaneous one. Quotes of one maturity say little about it, so for those use "quotes".

    Args:
        fits: the result of `fit_stages`, a mapping of fits, or one fit with issuers' quotes.
        measure: "level" for each part's average in decimals (Elizalde 2005, Table 5); "percent" for that as a share of
            the average spread; "variance" for its percent of the variance of the spread's changes, with each covariance
            split evenly; or "quotes" for the same of the changes in the issuer's fitted quotes, which for a bond
            include the riskless rate's. A share can be negative.

    Returns:
        A table by issuer, with a column a group of factors and, except for "quotes", the average `spread` in decimals.

    Raises:
        InputError: when the measure is unknown, the fits have no issuer's quotes, or, except for "quotes", the model's
            spreads are not sums of its factors.
    """
    require_known("measure", measure, _MEASURES)
    rows, moves_of = {}, functools.cache(_quote_moves)
    for issuer, fit in latest_fits(fits).items():
        if measure == "quotes":
            shares = _quote_shares(fit, issuer, *moves_of(fit))
            rows[issuer] = 100 * shares / shares.sum()
            continue
        parts = spread_parts(fit, issuer)
        shares = parts.diff().cov().sum() if measure == "variance" else parts.mean()
        rows[issuer] = shares if measure == "level" else 100 * shares / shares.sum()
        rows[issuer]["spread"] = parts.mean().sum()
    return by_issuer(rows, last=("spread",))
