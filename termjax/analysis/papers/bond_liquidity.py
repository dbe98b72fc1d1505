"""The bond screens and the liquidity regressions of Elizalde (2005)."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from termjax.analysis.issuers import Fits, latest_fits, quotes_of, spread_parts
from termjax.analysis.papers.issuer_factors import absolute_errors
from termjax.analysis.regression import regress
from termjax.data.frames import as_dates
from termjax.data.readers.bond_prices import id_in
from termjax.data.readers.read import read_bid_ask
from termjax.data.readers.terms import Source, has_options, read_terms
from termjax.errors import InputError, listing, warn
from termjax.instruments import Bond
from termjax.instruments.bond_weights import YEAR
from termjax.modelling.capabilities import factor_groups

_LIFE = 1.0, 35.0
_LEAST_AMOUNT = 300e6
_FEWEST_DEALERS = 5
# The paper has 1, 2 and 3 for B, BB and BBB. The scale goes on in both directions, and takes Moody's letters too.
_GRADES: dict[str, float] = {"AAA": 6, "AA": 5, "A": 4, "BBB": 3, "BAA": 3, "BB": 2, "BA": 2, "B": 1}
_GRADES |= {"CCC": 0, "CAA": 0, "CC": -1, "CA": -1, "C": -2, "D": -3, "NR": np.nan, "WR": np.nan}
_LIQUIDITY = ("maturity", "age", "amount", "bid_ask")
_REGRESSIONS = {
    "spread": ("spread", (*_LIQUIDITY, "rating")),
    "spread without rating": ("spread", _LIQUIDITY),
    "error": ("error", (*_LIQUIDITY, "rating", "spread", "common", "own")),
}


def _grade(rating: Any) -> float:
    if not isinstance(rating, str):
        return float(rating)
    letters = re.sub(r"[-+123 ]", "", rating.upper())
    if letters not in _GRADES:
        raise InputError(f"Cannot read the rating {rating!r}. Write it as BBB+ or Baa1, or as a number.")
    return _GRADES[letters]


def bond_screens(terms: Source, date: Any) -> pd.DataFrame:
    """Which bonds pass each screen of Elizalde's (2005) Appendix B.

    A screen whose column the terms lack is left out, with a warning: `amount` (over 300 million), `frequency`
    (semiannual), `callable` or another option, `seniority` (not subordinated), `dealers` (five or more), `bid_ask`
    (filled in) and `rating`. Of the bonds with 1 to 35 years left that pass these, one is kept for each issuer and
    whole number of years: the largest, and then the first to mature. An issuer must be left with two.

    Args:
        terms: the bonds' terms, as `read_terms` takes them, with amounts in dollars.
        date: the day from which the years left are counted.

    Returns:
        A table of booleans by bond, with a column a screen, and `kept` for the bonds that pass all.

    Raises:
        InputError: when the terms, the date or a rating cannot be read.
    """
    table = read_terms(terms)
    life = (table.maturity - as_dates(pd.Index([date]), "The screen")[0]).dt.days / YEAR
    tests = {
        "amount": lambda amount: amount > _LEAST_AMOUNT,
        "frequency": lambda frequency: frequency == 2,
        "seniority": lambda rank: (
            rank.notna() & ~rank.astype(str).str.contains(r"(?i)(?<!un)(?<!non)(?<!non-)sub|junior")
        ),
        "dealers": lambda dealers: pd.to_numeric(dealers, errors="coerce") >= _FEWEST_DEALERS,
        "bid_ask": pd.notna,
        "rating": lambda rating: rating.map(_grade).groupby(table.issuer).transform("count") > 0,
    }
    passed = {"maturity": life.between(*_LIFE)} | {k: test(table[k]) for k, test in tests.items() if k in table}
    if (optional := has_options(table)) is not None:
        passed["no_options"] = ~optional
    if lacking := [name for name in tests if name not in table] + ["callable"] * (optional is None):
        warn(f"The terms have no column {listing(lacking)}, so those screens are not applied.")
    if "amount" in table and table.amount.max() < 1e6:
        warn("No amount reaches a million. The screen takes amounts in dollars, not in thousands or millions.")
    screens = pd.DataFrame(passed)
    left = table.assign(life=life, years=np.floor(life), size=table.get("amount", 0.0))[screens.all(axis=1)]
    rivals = left.sort_values(["size", "life"], ascending=[False, True]).duplicated(["issuer", "years"])
    screens["one_a_year"] = ~rivals.reindex(table.index, fill_value=False)
    screens["two_bonds"] = screens.all(axis=1).groupby(table.issuer).transform("sum") >= 2
    return screens.assign(kept=screens.all(axis=1))


def _observations(fits: Fits, terms: pd.DataFrame, bid_ask: pd.DataFrame) -> pd.DataFrame:
    """One row for each price."""
    pieces = []
    for issuer, fit in latest_fits(fits).items():
        bonds = [one for one in quotes_of(fit, issuer) if isinstance(one, Bond)]
        if not bonds:
            continue
        parts, errors, dates = spread_parts(fit, issuer), absolute_errors(fit) / 100, fit.panel.dates
        common = [i for i, group in enumerate(factor_groups(fit.model).values()) if group == "common"]
        shared = pd.DataFrame({"spread": parts.sum(axis=1), "own": parts.get("own", np.nan)}, dates)
        shared["common"] = fit.state_values[:, common[0]] if common else np.nan
        for bond in bonds:
            row = terms.loc[bond.id].dropna() if bond.id in terms.index else pd.Series()
            own = {
                "bond": bond.id,
                "error": errors[bond.name],
                "maturity": (pd.Timestamp(bond.maturity) - dates).days / YEAR,
                "age": (dates - row["issued"]).days / YEAR if "issued" in row else np.nan,
                "amount": row.get("amount", np.nan) / 1e9,
                "rating": _grade(row.get("rating", np.nan)),
                "bid_ask": bid_ask.get(bond.id, np.nan),
            }
            pieces.append(shared.assign(**own).dropna(subset="error"))
    if not pieces:
        raise InputError("The liquidity regressions need fits to bond prices.")
    return pd.concat(pieces).set_index("bond", append=True)


def _regression(rows: pd.DataFrame, target: str, regressors: list[str]) -> pd.DataFrame:
    table = regress(rows[target], rows[regressors], lags=0, by="bond")
    return pd.concat([table, pd.DataFrame({"estimate": table.attrs})])


def liquidity_regressions(fits: Fits, terms: Source, bid_ask: str | os.PathLike | pd.DataFrame) -> pd.DataFrame:
    """Pooled regressions of spreads and absolute pricing errors on liquidity (Elizalde 2005, Tables 15 and 16).

    Standard errors are clustered by bond, since its errors persist. Spreads and errors are decimals, `maturity` and
    `age` are years, and `amount` is in billions.

    Args:
        fits: the result of `fit_stages`, a mapping of fits, or one fit, to bond prices.
        terms: for `issued`, `amount` and `rating`. A regressor that is missing or constant is left out, with a warning.
        bid_ask: (ask − bid) / mid by date, with a column a bond; or a prices file that has bid and ask columns.

    Returns:
        A table with the columns of `regress`, indexed by "spread", "spread without rating" or "error", and then by
        regressor. Each regression ends with rows for `r_squared` and `observations`.

    Raises:
        InputError: when the fits have no bond prices, their spreads are not sums of factors, `bid_ask` has no value for
            a priced bond, a file or a rating cannot be read, or `regress` refuses the regressors.
    """
    spreads = bid_ask if isinstance(bid_ask, pd.DataFrame) else read_bid_ask(bid_ask)
    spreads = spreads.set_axis(as_dates(spreads.index, "bid_ask")).rename(columns=lambda name: id_in(str(name)))
    rows = _observations(fits, read_terms(terms), spreads)
    if rows.bid_ask.isna().all():
        raise InputError("bid_ask has no value for any bond on a date when it is priced. Head each column with an id.")
    lacking = [name for name in _REGRESSIONS["error"][1] if rows[name].nunique() < 2]
    if lacking:
        warn(f"Left out of the regressions, as missing or constant: {listing(lacking)}.")
    tables = {
        name: _regression(rows, target, [one for one in regressors if one not in lacking])
        for name, (target, regressors) in _REGRESSIONS.items()
    }
    return pd.concat(tables, names=["regression", "regressor"])
