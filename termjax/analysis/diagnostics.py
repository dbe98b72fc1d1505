"""Whether a fit's errors look like the noise that it assumes, where it fits worst, and how several fits compare."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import scipy

from termjax.analysis.comparison import same_quotes
from termjax.analysis.distributions import own_pass
from termjax.analysis.tables import by_date, criteria, error_table, error_unit, scaled_errors
from termjax.errors import InputError, checked_count, warn
from termjax.estimation.record import Estimate, errors_of, require_fit


def innovations(fit: Estimate) -> pd.DataFrame:
    """Each quote less its forecast from the dates before, over that forecast's standard deviation.

    Args:
        fit: a fit of any model.

    Returns:
        A table by date with a column an instrument, and NaN at a gap.

    Raises:
        InputError: when `fit` is not a fit.
    """
    return by_date(fit, own_pass(fit)[1].standardised, fit.panel.names)


def _ljung_box(values: np.ndarray, lags: int) -> tuple[float, float]:
    centred, n = values - values.mean(), len(values)
    if n <= lags or not centred.any():
        return np.nan, np.nan
    steps = np.arange(1, lags + 1)
    correlations = np.array([centred[k:] @ centred[:-k] for k in steps]) / (centred @ centred)
    statistic = n * (n + 2) * np.sum(correlations**2 / (n - steps))
    return statistic, scipy.special.chdtrc(lags, statistic)


def innovation_tests(fit: Estimate, lags: int = 10) -> pd.DataFrame:
    """The moments of the standardised `innovations`, and tests that they are independent and normal.

    Under the model they have a `mean` and a `skew` of 0, a `std` of 1 and a `kurtosis` of 3. `ljung_box` tests for
    serial correlation, `arch` does so for their squares, and `jarque_bera` tests normality.

    Args:
        fit: a fit of any model.
        lags: how many quotes apart to test for serial correlation.

    Returns:
        A table by instrument, with the `count` of quotes, the four moments, and the three χ² statistics, each followed
        by its p-value, as in `ljung_box_p`.

    Raises:
        InputError: when `fit` is not a fit, or `lags` is not a whole number from one.
    """
    lags, rows = checked_count(lags, "lags"), {}
    for name, column in innovations(fit).items():
        values = column.dropna().to_numpy()
        row = {"count": len(values), "mean": column.mean(), "std": column.std()}
        scaled = (column - column.mean()) / column.std(ddof=0)
        row["skew"], row["kurtosis"] = (scaled**3).mean(), (scaled**4).mean()
        row["ljung_box"], row["ljung_box_p"] = _ljung_box(values, lags)
        row["arch"], row["arch_p"] = _ljung_box(values**2, lags)
        row["jarque_bera"] = len(values) * (row["skew"] ** 2 / 6 + (row["kurtosis"] - 3) ** 2 / 24)
        row["jarque_bera_p"] = scipy.special.chdtrc(2, row["jarque_bera"])
        rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("instrument")


def _in_noises(fit: Estimate) -> pd.DataFrame:
    require_fit(fit)
    return by_date(fit, (fit.panel.values - fit.fitted_values) / errors_of(fit).deviation, fit.panel.names)


def worst_quotes(fit: Estimate, count: int = 10) -> pd.DataFrame:
    """The quotes that miss by the most standard deviations of their measurement error.

    Args:
        fit: a fit of any model.
        count: how many quotes to list.

    Returns:
        A table by date and instrument, worst first, with `observed` and `fitted` in decimals; the `error`, observed
        less fitted, in its `unit`; and `noises`, the error in those standard deviations.

    Raises:
        InputError: when `fit` is not a fit, or `count` is not a whole number from one.
    """
    misses, panel = _in_noises(fit).to_numpy(), fit.panel
    order = np.argsort(-np.abs(misses), axis=None, kind="stable")[: np.isfinite(misses).sum()]
    at = np.unravel_index(order[: checked_count(count, "count")], misses.shape)
    table = {
        "observed": panel.values[at],
        "fitted": fit.fitted_values[at],
        "error": scaled_errors(fit).to_numpy()[at],
        "unit": error_table(fit).unit.to_numpy()[at[1]],
        "noises": misses[at],
    }
    index = pd.MultiIndex.from_arrays([panel.dates[at[0]], np.array(panel.names)[at[1]]], names=["date", "instrument"])
    return pd.DataFrame(table, index)


def worst_dates(fit: Estimate, count: int = 10) -> pd.DataFrame:
    """The dates with the largest root mean square error, in standard deviations of the measurement errors.

    Args:
        fit: a fit of any model.
        count: how many dates to list.

    Returns:
        A table by date, worst first, with that error in `noises`, the number of `quotes`, the date's `loglik` and the
        name of its `worst` series.

    Raises:
        InputError: when `fit` is not a fit, or `count` is not a whole number from one.
    """
    misses = _in_noises(fit).dropna(how="all")
    table = {
        "noises": np.sqrt((misses**2).mean(axis=1)),
        "quotes": misses.count(axis=1),
        "loglik": pd.Series(fit.loglik_values, fit.panel.dates)[misses.index],
        "worst": misses.abs().idxmax(axis=1),
    }
    return pd.DataFrame(table).nlargest(checked_count(count, "count"), "noises")


def compare(fits: Mapping[str, Estimate] | Iterable[Estimate]) -> pd.DataFrame:
    """Several fits side by side, by size, likelihood and pricing error.

    Args:
        fits: in a list, or in a dict by name. There is a warning if their quotes differ, since the likelihoods then do
            not rank them.

    Returns:
        One row a fit, by name or in order, with its `model`; its numbers of `factors`, estimated `parameters`, `dates`
        and `quotes`; `loglik`, `aic` and `bic`; its errors on rates in `rmse_bp`; and `converged`.

    Raises:
        InputError: when `fits` is empty, is a fit outside a list, or holds something that is not a fit.
    """
    if isinstance(fits, Estimate) or not (named := dict(fits if isinstance(fits, Mapping) else enumerate(fits))):
        raise InputError("compare takes several fits, in a list or in a dict by name.")
    rows = []
    for fit in named.values():
        require_fit(fit)
        errors = scaled_errors(fit).loc[:, [error_unit(one) == "bp" for one in fit.panel.instruments]]
        size = {"factors": len(fit.model.factor_names()), "parameters": len(fit.free_names)}
        data = {"dates": len(fit.panel), "quotes": int(np.isfinite(fit.panel.values).sum())}
        quality = {"loglik": fit.loglik, **criteria(fit), "rmse_bp": np.sqrt((errors**2).stack().mean())}
        rows.append({"model": fit.model.name, **size, **data, **quality, "converged": fit.converged})
    first, *others = named.values()
    if not all(same_quotes(first, other) for other in others):
        warn("These fits are to different quotes, so their log-likelihoods, AIC and BIC do not rank them.")
    return pd.DataFrame(rows, pd.Index(list(named), name="fit", tupleize_cols=False))
