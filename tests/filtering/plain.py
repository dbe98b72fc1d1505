"""A textbook filter in NumPy, one date at a time, for the fast one to be checked against."""

import numpy as np
import scipy.stats


def sigma_moments(measure, mean, covariance):
    n = len(mean)
    spread = np.sqrt(n + 1) * np.linalg.cholesky(covariance).T
    points = np.vstack([mean, mean + spread, mean - spread])
    weights = np.append(1.0, np.full(2 * n, 0.5)) / (n + 1)
    images = np.array([measure(point) for point in points])
    centred = images - weights @ images
    return weights @ images, centred.T * weights @ centred, (points - mean).T * weights @ centred


def tangent_moments(measure, mean, covariance, at=None):
    at = mean if at is None else at
    slope = np.array([measure(at + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(mean))]).T
    return measure(at) + slope @ (mean - at), slope @ covariance @ slope.T, covariance @ slope.T


def plain_filter(step, measure, observations, noise, mean, covariance, method="unscented", floored=()):
    """`step(row, mean, covariance)` predicts the row after `row`. Returns the log-likelihoods and filtered means."""
    logliks, means = [], []
    for row, values in enumerate(observations):
        seen, loglik, posterior = ~np.isnan(values), 0.0, mean
        for _ in range(seen.any() * (4 if method == "iterated" else 1)):
            if method == "unscented":
                forecast, spread, cross = sigma_moments(measure, mean, covariance)
            else:
                forecast, spread, cross = tangent_moments(measure, mean, covariance, posterior)
            total = (spread + np.diag(np.broadcast_to(noise, len(values)) ** 2))[np.ix_(seen, seen)]
            gain = np.linalg.solve(total, cross[:, seen].T).T
            posterior = mean + gain @ (values - forecast)[seen]
            loglik = scipy.stats.multivariate_normal.logpdf(values[seen], forecast[seen], total)
        if seen.any():
            mean, covariance = posterior.copy(), covariance - gain @ total @ gain.T
        mean = np.array([max(value, 0.0) if i in floored else value for i, value in enumerate(mean)])
        logliks.append(loglik)
        means.append(mean)
        if row + 1 < len(observations):
            mean, covariance = step(row, mean, covariance)
    return np.array(logliks), np.array(means)
