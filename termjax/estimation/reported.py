"""Which standard errors a fit reports: its own, unless its pricing errors persist more than it allows for."""

import numpy as np

from termjax.estimation.error_options import NOISE_FLOOR, error_paths
from termjax.estimation.record import Estimate, all_entries, row_errors, ties_of
from termjax.memo import memoised

_FEWEST_PAIRS = 8
_PERSISTENT = 0.3  # at which the standard error of a mean is a quarter too small


def observed_exactly(fit: Estimate) -> np.ndarray:
    """Which series have errors only by rounding: the model gives them none, and the fit has not freed their noise."""
    held = ~np.isin(error_paths(fit.panel.instruments, fit.options.of_errors)["noise"], fit.free_names)
    return np.array(list(map(fit.model.observes_exactly, fit.panel.instruments))) & held


def leftover_correlation(fit: Estimate) -> np.ndarray:
    """The first autocorrelation of each series' errors, beyond any persistence that the fit allows for.

    Under the model it is nil. A series that is priced exactly, or seldom quoted on two rows running, is left out.
    """
    errors, assumed = fit.panel.values - fit.fitted_values, row_errors(fit)
    if (rho := assumed.correlation(np.array(1))).any():
        errors = errors[1:] - rho * errors[:-1]
    seen = np.isfinite(errors)
    centred = np.where(seen, errors - np.nansum(errors, axis=0) / seen.sum(axis=0).clip(min=1), 0.0)
    pairs, variance = np.sum(seen[1:] & seen[:-1], axis=0), np.sum(centred**2, axis=0) / seen.sum(axis=0).clip(min=1)
    judged = (pairs >= _FEWEST_PAIRS) & (variance > 0) & (assumed.deviation > 2 * NOISE_FLOOR) & ~observed_exactly(fit)
    return (np.sum(centred[1:] * centred[:-1], axis=0)[judged] / (pairs * variance)[judged]).clip(-1, 1)


@memoised
def errors_persist(fit: Estimate) -> bool:
    found = leftover_correlation(fit)
    return bool(len(found)) and np.median(found) > max(_PERSISTENT, 2.5 / np.sqrt(len(fit.panel)))


def trusted_kind(fit: Estimate) -> str:
    """The fit's own covariance, or Newey and West's where its errors persist and it has that."""
    robust = np.isfinite(fit.covariances.get("newey-west", np.nan)).any()
    return "newey-west" if robust and errors_persist(fit) else fit.covariance_type


def reported_kind(fit: Estimate) -> str:
    """For tables and tests: the `trusted_kind`, unless the user chose another than the default."""
    return trusted_kind(fit) if fit.options.covariance == "sandwich" else fit.covariance_type


def standard_errors(estimate: Estimate, kind: str | None = None) -> dict[str, float]:
    """By path, for every entry; NaN for one that is held, at a bound or not identified."""
    found = np.sqrt(np.diag(estimate.covariances[kind or reported_kind(estimate)])).tolist()
    errors = dict.fromkeys(all_entries(estimate), np.nan) | dict(zip(estimate.free_names, found, strict=True))
    return errors | {follower: errors[leader] for follower, leader in ties_of(estimate).items()}
