"""The variance of a sum of serially correlated terms."""

import numpy as np
from jaxtyping import Float

from termjax.errors import checked_count


def andrews_lags(terms: Float[np.ndarray, "dates k"]) -> int:
    """Andrews' (1991) bandwidth for the Bartlett kernel, from a first-order autoregression of each column.

    The columns are standardised first, so that their units do not decide their weights.
    """
    centred = terms - terms.mean(axis=0)
    centred = centred[:, centred.any(axis=0)]
    if len(terms) < 3 or not centred.size or not np.isfinite(centred).all():
        return 0
    rho = np.sum(centred[1:] * centred[:-1], axis=0) / np.sum(centred**2, axis=0)
    weights = ((1 + rho) / (1 - rho)) ** 2
    alpha = np.sum(weights * 4 * rho**2 / (1 - rho**2) ** 2) / np.sum(weights)
    return int(min(1.1447 * (alpha * len(terms)) ** (1 / 3), len(terms) - 1))


def newey_west(terms: Float[np.ndarray, "dates k"], lags: int | None = None) -> Float[np.ndarray, "k k"]:
    """The covariance of the columns' sums, for terms of mean zero. By default the lags are Andrews' choice."""
    lags = andrews_lags(terms) if lags is None else checked_count(lags, "lags", least=0)
    total = terms.T @ terms
    for lag in range(1, min(lags, len(terms) - 1) + 1):
        product = terms[lag:].T @ terms[:-lag]
        total += (1 - lag / (lags + 1)) * (product + product.T)
    return total
