"""Tests between two fits of the same quotes."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy

from termjax.analysis.tables import scaled_errors
from termjax.errors import InputError, warn
from termjax.estimation.record import Estimate, require_fit, ties_of
from termjax.estimation.reported import errors_persist
from termjax.estimation.serial import andrews_lags, newey_west


def same_quotes(first: Estimate, second: Estimate) -> bool:
    require_fit(first)
    require_fit(second)
    one, other = (fit.panel.to_frame().sort_index(axis=1).dropna(how="all") for fit in (first, second))
    labelled_alike = one.index.equals(other.index) and one.columns.equals(other.columns)
    return labelled_alike and np.allclose(one, other, rtol=1e-12, atol=0, equal_nan=True)


def _require_same_quotes(first: Estimate, second: Estimate) -> None:
    if not same_quotes(first, second):
        raise InputError("Likelihoods compare only on the same quotes, and these fits' panels differ. Fit both to one.")
    if not (first.converged and second.converged):
        warn("A fit has not converged, so its likelihood is too low and the test is biased against it.")
    if first.priors or second.priors:
        warn("A fit has a prior, so its likelihood is not at its maximum and the test is biased against it.")


def _mean_ratio(fit: Estimate, names: Iterable[str]) -> tuple[float, int]:
    """Over these estimates' directions, Newey and West's variance over the Hessian's; and how many there are."""
    robust, plain = (
        fit.covariances.get(kind, np.nan * fit.covariances["hessian"]) for kind in ("newey-west", "hessian")
    )
    kept = np.isin(fit.free_names, list(names)) & np.isfinite(np.diag(robust + plain))
    if not kept.any():
        return math.nan, 0
    scale = np.sqrt(np.diag(plain)[kept])
    robust, plain = (matrix[np.ix_(kept, kept)] / scale / scale[:, None] for matrix in (robust, plain))
    return np.trace(np.linalg.lstsq(plain, robust)[0]) / kept.sum(), kept.sum()


def _inflation(restricted: Estimate, full: Estimate, df: int) -> float:
    """The statistic's mean under the null, for each degree of freedom. It is NaN without the covariances."""
    freed = set(full.free_names) - set(restricted.free_names)
    if len(freed) == df and not set(ties_of(restricted)) & freed and (own := _mean_ratio(full, freed))[1]:
        return own[0]
    (wider, many), (narrower, few) = (_mean_ratio(fit, fit.free_names) for fit in (full, restricted))
    difference = (wider * many - narrower * few) / df
    return difference if difference > 1 else wider  # it can be negative in a sample


def likelihood_ratio(restricted: Estimate, full: Estimate) -> pd.Series:
    """The likelihood-ratio test of a model against one that nests it.

    The χ² distribution needs a restriction that is not on the boundary of the full model. Where the full fit's errors
    persist more than it allows for, the p-value is of the statistic over Satorra and Bentler's scale, with a warning.

    Args:
        restricted: the fit under the null.
        full: a fit to the same quotes, of a model that nests the other.

    Returns:
        The `statistic`, which is twice the gain in log-likelihood, its degrees of freedom `df` and the χ² `p_value`.

    Raises:
        InputError: when the fits are to different quotes, or `full` estimates no more parameters than `restricted`.
    """
    _require_same_quotes(restricted, full)
    df, statistic = len(full.free_names) - len(restricted.free_names), 2 * (full.loglik - restricted.loglik)
    if df <= 0:
        raise InputError("The second fit must estimate more parameters than the first. If neither nests, use vuong.")
    if statistic < -0.02:
        warn("The fuller model has the lower likelihood: it does not nest the other, or it found a poorer optimum.")
    if (scale := _inflation(restricted, full, df) if errors_persist(full) else 1.0) > 1:
        warn(
            f"The pricing errors persist, which makes this statistic about {scale:.3g} times too large. The p-value "
            "allows for that, by Newey and West's covariance. For a plain test, give both fits `--persistence common`."
        )
    elif not scale >= 0:
        warn("The pricing errors persist, so this test rejects too often. Give both fits `--persistence common`.")
    p_value = scipy.special.chdtrc(df, max(statistic, 0.0) / np.fmax(scale, 1.0))
    return pd.Series({"statistic": statistic, "df": df, "p_value": p_value})


def _mean_test(differences: np.ndarray, lags: int | None) -> pd.Series:
    centred = (differences - differences.mean())[:, None]
    lags = andrews_lags(centred) if lags is None else lags
    deviation = math.sqrt(newey_west(centred, lags)[0, 0] / len(centred))
    statistic = math.sqrt(len(centred)) * differences.mean() / deviation if deviation else math.nan
    spread = {"mean": differences.mean(), "std": deviation, "lags": lags}
    return pd.Series({"statistic": statistic, "p_value": math.erfc(abs(statistic) / math.sqrt(2)), **spread})


def vuong(first: Estimate, second: Estimate, *, lags: int | None = None) -> pd.Series:
    """Vuong's (1989) test between models that do not nest.

    Args:
        first: the fit that a positive statistic favours.
        second: a fit of another model to the same quotes.
        lags: of the Newey-West variance, in dates. By default Andrews' choice.

    Returns:
        The `statistic`, which is standard normal if the models are as good as each other; its two-sided `p_value`; the
        `mean` and the Newey-West `std` of each date's difference in log-likelihood; and the `lags` used.

    Raises:
        InputError: when the fits are to different quotes, or `lags` is not a whole number from zero.
    """
    _require_same_quotes(first, second)
    ours, theirs = (fit.loglik_values[np.isfinite(fit.panel.values).any(axis=1)] for fit in (first, second))
    return _mean_test(ours - theirs, lags)


def daily_rmse(fit: Estimate) -> pd.DataFrame:
    """Each date's root mean squared pricing error for each kind of instrument.

    Args:
        fit: a fit of any model.

    Returns:
        A table by date with a column a kind, in the units of `fit.errors` (bp for rates, percent of price for prices).
    """
    require_fit(fit)
    kinds = [instrument.kind for instrument in fit.panel.instruments]
    return np.sqrt((scaled_errors(fit) ** 2).T.groupby(kinds, sort=False).mean().T)


def compare_rmse(first: Estimate, second: Estimate, *, lags: int | None = None) -> pd.DataFrame:
    """A Newey-West test that two fits have the same mean `daily_rmse`, on the dates that both have.

    Args:
        first: the fit that a negative difference favours.
        second: another fit, whose quotes need not be the same.
        lags: of the Newey-West variance, in dates. Filipović and Trolle use 50; the default is Andrews' choice.

    Returns:
        A table by kind of instrument, with the means `first` and `second` and their `difference`, first less second, in
        the units of `fit.errors`; the normal `statistic`; its two-sided `p_value`; and the `lags` used.

    Raises:
        InputError: when no kind of instrument is in both fits on two common dates, or `lags` is not a whole number from
            zero.
    """
    ours, theirs = daily_rmse(first), daily_rmse(second)
    rows = {}
    for kind in ours.columns.intersection(theirs.columns):
        both = pd.concat({"first": ours[kind], "second": theirs[kind]}, axis=1, join="inner").dropna()
        if len(both) > 1:
            test = _mean_test((both["first"] - both["second"]).to_numpy(), lags)
            rows[kind] = {**both.mean(), "difference": test["mean"], **test[["statistic", "p_value", "lags"]]}
    if not rows:
        raise InputError("These fits have no kind of instrument in common on common dates.")
    return pd.DataFrame(rows).T.rename_axis("kind")
