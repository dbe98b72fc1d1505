"""Starting values by least squares: the speeds from the cross-section, the physical dynamics from the components."""

import numpy as np

from termjax.instruments import Instrument, years_of
from termjax.modelling import Sample

MOST_GROWTH = 6.0  # minus a speed, times the longest tenor. Beyond that a factor moves nothing but that tenor
_GRID, _DRAWS, _KEPT = 64, 500, 5  # speeds; random sets of them; and the best of those, which are then improved
_SLOWEST = 0.03  # physical speed
_SWEEPS, _FILLINGS = 4, 30
_SHORT = 1e-3  # years, which stand for an instant


def _span(one: Instrument) -> tuple[float, float]:
    """When the loan starts and ends. Any yield is taken for a zero yield."""
    if one.traits.role == "yield":
        return 0.0, one.years
    period = one.kind.removeprefix("forward") if one.kind.startswith("forward") else ""
    return one.years, one.years + (years_of(period) if period else _SHORT)


def _loadings(speeds: np.ndarray, spans: np.ndarray, repeated: bool) -> np.ndarray:
    """[..., rate, factor], for independent factors with these speeds [..., speed]."""
    speeds = np.append(speeds, 1.01 * speeds[..., -1:], axis=-1) if repeated else speeds
    first, last = (speeds[..., None, :] * end[:, None] for end in spans.T)
    return np.exp(-first) * -np.expm1(first - last) / (last - first)


def _components(values: np.ndarray, count: int) -> np.ndarray:
    """The leading eigenvectors [component, rate], each with a positive weight on the longest rate."""
    centred = values - values.mean(axis=0)
    vectors = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :count].T
    return vectors * np.where(vectors[:, -1:] < 0, -1.0, 1.0)


def _filled(rates: Sample, count: int) -> np.ndarray:
    """Gaps are filled from the neighbouring tenors, and then again and again from the leading components."""
    values, years = np.array(rates.values), np.array([one.years for one in rates.instruments])
    gaps = np.isnan(values)
    for row in np.flatnonzero(gaps.any(axis=1)):
        values[row] = np.interp(years, years[~gaps[row]], values[row, ~gaps[row]])
    for _ in range(_FILLINGS if gaps.any() else 0):
        mean, vectors = values.mean(axis=0), _components(values, count)
        values = np.where(gaps, mean + (values - mean) @ vectors.T @ vectors, values)
    return values


def _speeds(values: np.ndarray, spans: np.ndarray, count: int, repeated: bool) -> np.ndarray:
    """Those on a grid whose loadings span most of the rates' variance. They differ: no search could part two."""
    longest, root = spans.max(), np.linalg.qr(values - values.mean(axis=0)).R.T
    grid = np.sinh(np.linspace(np.arcsinh(-MOST_GROWTH), np.arcsinh(12 * longest), max(_GRID, 2 * count))) / longest / 2

    def ranked(places: np.ndarray) -> np.ndarray:
        places = np.unique(np.sort(places, axis=1), axis=0)
        places = places[np.diff(places, axis=1).all(axis=1)]
        bases = np.linalg.qr(_loadings(grid[places], spans, repeated))[0]
        return places[np.argsort(-np.sum((bases.mT @ root) ** 2, axis=(1, 2)))[:_KEPT]]

    best = ranked(np.random.default_rng(0).random((_DRAWS, len(grid))).argsort(axis=1)[:, :count])
    for i in list(range(count)) * _SWEEPS:
        moved = np.where(np.arange(count) == i, np.arange(len(grid))[:, None, None], best)
        best = ranked(moved.reshape(-1, count))
    return grid[best[0]]


def _autoregression(paths: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """`kappa` and `sigma`, made stationary; None where the paths are too short or too still to tell."""
    roots, n = np.sqrt(np.diff(times))[:, None], paths.shape[1]
    if len(roots) < 3 * n + 5:
        return None
    moves, levels = np.diff(paths, axis=0) / roots, (paths - paths.mean(axis=0))[:-1] * roots
    limit = 2 * np.quantile(np.abs(moves), 0.98, axis=0)  # against bad ticks
    kappa = -np.linalg.lstsq(levels, moves)[0].T
    shocks = np.clip(moves + levels @ kappa.T, -limit, limit)
    if np.linalg.eigvalsh(spread := shocks.T @ shocks / len(shocks))[0] < 1e-14:
        return None
    lacking = max(_SLOWEST - np.linalg.eigvals(kappa).real.min(), 0.0)
    return kappa + lacking * np.eye(n), np.linalg.cholesky(spread)


def least_squares(rates: Sample, years: np.ndarray, weights: np.ndarray, repeated: bool) -> dict[str, np.ndarray]:
    """For components of the zero yields at these `years`. Their `weights` are found too, if they are NaN."""
    n, quoted = len(weights), np.isfinite(rates.values).any(axis=1)
    rates = Sample(rates.instruments, rates.values[quoted], rates.times[quoted])
    speeds = np.geomspace(0.03, rates.speeds()[1] / 3, n - repeated)
    zeros = np.column_stack([0 * years, years])
    curves = np.full((1, len(years)), rates.level(0.04))
    if len(rates.instruments) >= n and quoted.sum() > n:
        values, spans = _filled(rates, n), np.array(list(map(_span, rates.instruments)))
        speeds = _speeds(values, spans, n - repeated, repeated) if len(np.unique(spans, axis=0)) > n else speeds
        if np.array_equal(spans, zeros):
            curves = values
        else:
            factors = np.linalg.lstsq(_loadings(speeds, spans, repeated), values.T)[0]
            curves = (_loadings(speeds, zeros, repeated) @ factors).T
    if np.isnan(weights).any():
        weights = _components(curves if len(curves) > n else _loadings(np.geomspace(0.01, 5, 2 * n), zeros, False).T, n)
    paths, sizes = curves @ weights.T, rates.volatility(0.01) * len(years) ** 0.5 * 0.35 ** np.arange(n)
    found = _autoregression(paths, rates.times) if len(paths) > 1 else None
    kappa, sigma = found or (np.diag(np.geomspace(0.1, 1.0, n)), np.diag(sizes))
    # The long end neither rises nor falls on average: the drift makes up for reversion and for convexity.
    every = np.array(sorted([*speeds, *speeds[-1:][:repeated]], key=abs))
    drift = np.prod(every[1:]) * (every[0] * curves[:, -1].mean() + sigma[0, 0] ** 2 / len(years) * years.max() / 3)
    theta = paths.mean(axis=0)
    return {"kappa_q": speeds, "drift_q": drift, "kappa": kappa, "theta": theta, "sigma": sigma, "weights": weights}
