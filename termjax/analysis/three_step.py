"""Term premia by the three regressions of Adrian, Crump and Moench (2013), on zero yields for every month of maturity.

Time is in months here, and rates are a month's. As in the New York Fed's series, the factors have mean zero, and the
expectations are the yields that prices of risk of zero would give, so that they include convexity.
"""

from typing import NamedTuple

import numpy as np

from termjax.analysis import autoregression

_FIRST = 3  # the shortest maturity in the components
_EVERY = 6  # months between the maturities whose returns are used
_DRAWS = 1000


class Regression(NamedTuple):
    """The factors are (yields − `mean`) · `weights`, and follow x′ = `phi` · x + shocks of covariance `sigma`.

    The one-month rate is `delta` · (1, x), the prices of risk are `risk` · (1, x), and `variance` is that of the
    returns' errors. `mean` and `weights` are for yields a year, by month of maturity from the first.
    """

    mean: np.ndarray
    weights: np.ndarray
    phi: np.ndarray
    sigma: np.ndarray
    delta: np.ndarray
    risk: np.ndarray
    variance: float

    def factors(self, yields: np.ndarray) -> np.ndarray:
        return (yields - self.mean) @ self.weights

    def loadings(self, drift: np.ndarray) -> np.ndarray:
        """Yields a year on (1, x), as [..., month, 1 + factor], if x′ has mean `drift` [..., factor, 1 + factor]."""
        rows = [np.broadcast_to(self.delta, drift.shape[:-2] + self.delta.shape)]
        for _ in range(1, len(self.mean)):
            slopes = rows[-1][..., None, 1:]
            row = self.delta + (slopes @ drift)[..., 0, :]
            row[..., 0] += rows[-1][..., 0] - ((slopes @ self.sigma @ slopes.mT)[..., 0, 0] + self.variance) / 2
            rows.append(row)
        return np.stack(rows, axis=-2) * 12 / np.arange(1, len(rows) + 1)[:, None]

    @property
    def physical(self) -> np.ndarray:
        return np.column_stack([np.zeros(len(self.phi)), self.phi])

    def split(self, yields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fitted yields and their expectations, by [date, month]."""
        design = _with_ones(self.factors(yields))
        return design @ self.loadings(self.physical - self.risk).T, design @ self.loadings(self.physical).T


def _with_ones(factors: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(factors)), factors])


def estimate(yields: np.ndarray, pairs: np.ndarray, factors: int) -> Regression:
    """From `yields` [month end, month of maturity]. `pairs` are the rows that the next month end follows."""
    mean = yields.mean(axis=0)
    _, sizes, vectors = np.linalg.svd((yields - mean)[:, _FIRST - 1 :], full_matrices=False)
    weights = np.pad(vectors[:factors].T / sizes[:factors], ((_FIRST - 1, 0), (0, 0))) * np.sqrt(len(yields) - 1)
    weights *= np.where(weights.sum(axis=0) < 0, -1, 1)
    states = (yields - mean) @ weights
    before, after = states[pairs], states[pairs + 1]
    phi = autoregression.transition(before, after)
    shocks = after - before @ phi.T
    sigma = np.atleast_2d(np.cov(shocks.T))

    logs, held = -yields * np.arange(1, len(mean) + 1) / 12, np.arange(_EVERY, len(mean) + 1, _EVERY) - 1
    returns = logs[pairs + 1][:, held - 1] - logs[pairs][:, held] + logs[pairs, :1]
    design = np.column_stack([_with_ones(before), shocks])
    coefficients = np.linalg.lstsq(design, returns)[0]
    variance = float(np.var(returns - design @ coefficients))
    expected, exposures = coefficients[: 1 + factors].T.copy(), coefficients[1 + factors :].T

    expected[:, 0] += (np.sum(exposures @ sigma * exposures, axis=1) + variance) / 2
    risk, delta = np.linalg.lstsq(exposures, expected)[0], np.linalg.lstsq(_with_ones(states), yields[:, 0] / 12)[0]
    return Regression(mean, weights, phi, sigma, delta, risk, variance)


def errors(
    found: Regression, monthly: np.ndarray, pairs: np.ndarray, yields: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The root mean square error [date, tenor] of the expectations, and so of the premia, bias included.

    The factors' paths are drawn again, and their mean and transition estimated again from each. The `weights`
    [month, tenor] make the tenors' rates from the zero yields.
    """
    states = found.factors(monthly)
    drawn = autoregression.resampled(states[pairs], states[pairs + 1], _DRAWS, 0)
    before, after = autoregression.paths(found.phi, drawn)
    phi, means = autoregression.transition(before, after), before.mean(axis=1)[..., None]
    drifts = np.concatenate([means - phi @ means, phi], axis=-1)
    misses = weights.T @ (found.loadings(drifts) - found.loadings(found.physical))
    design = _with_ones(found.factors(yields))
    return np.sqrt(np.einsum("ti,mij,tj->tm", design, np.einsum("dmi,dmj->mij", misses, misses) / _DRAWS, design))
