"""Starting values for the common-factors model, by regressions on roughly computed spreads."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from termjax.errors import InputError
from termjax.instruments import Bond, Instrument, is_risky, is_survey
from termjax.instruments.bond_curves import yields_of
from termjax.modelling import Sample
from termjax.models.common_factors.layout import Layout

SHARED_SIGMA = 0.08  # the paper's normalisation, in its Appendix F
_SWEEPS = 60
_CREDIT_SPEED, _LATER_SPEED = 0.05, 0.3
_LEAST_MISS = 2e-4
_MOST_BEND = 20.0  # a starting volatility over that of the yields
_QUIET = 1e-3  # the least volatility of a spread to start from

Loadings = dict[tuple[str, str], float]


class Start(NamedTuple):
    factors: np.ndarray
    loadings: Loadings
    noises: dict[str, float]


def _average(row: np.ndarray, path: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """About the factor's risk-neutral mean over each horizon [date, series]: what a loading of one adds to a yield."""
    kappa, theta, sigma, xi, gamma = row
    decay = -(kappa + gamma * sigma) * horizons
    pull = np.mean([part * scipy.special.exprel(decay * part) for part in np.arange(0.125, 1, 0.25)], axis=0)
    return path[:, None] * scipy.special.exprel(decay) + (kappa * theta - xi * sigma) * horizons * pull


def _bond_yield(bond: Bond, prices: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The continuously compounded yield and the duration, as if the coupons were paid evenly."""
    accrued = bond.accrued(sample.dates)
    if (outside := np.isfinite(prices) & accrued.isna().to_numpy()).any():
        raise InputError(
            f"{bond} has a price on {accrued.index[outside][0]:%Y-%m-%d}, which settles before its issue or not before "
            f"its maturity, {bond.maturity}. Correct the terms, or leave the price out."
        )
    if bond.schedule or not bond.is_price:
        yields, durations = yields_of(bond, prices, accrued.index.to_numpy().astype("M8[D]"))
        return bond.frequency * np.log1p(yields / bond.frequency), np.nan_to_num(durations, nan=1.0)
    life = np.maximum((np.datetime64(bond.maturity) - accrued.index.to_numpy()) / np.timedelta64(365, "D"), 0.1)
    clean = prices if bond.clean else prices - accrued.to_numpy()
    target, times = np.log(np.where(clean > 0, clean, np.nan)), np.append(np.arange(0.05, 1, 0.1), 1)[:, None] * life
    amounts, rate = np.vstack([np.tile(bond.coupon * life / 10, (10, 1)), np.ones(len(life))]), np.zeros(len(life))
    for _ in range(6):
        values = amounts * np.exp(-rate * times)
        duration = np.sum(values * times, axis=0) / values.sum(axis=0)
        rate += np.nan_to_num(np.log(values.sum(axis=0)) - target) / duration
    return np.where(np.isnan(target), np.nan, rate), duration


def _as_yield(instrument: Instrument, quotes: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray, bool]:
    """The quotes as rates, the horizon of each, and whether they include the riskless rate."""
    if isinstance(instrument, Bond):
        return *_bond_yield(instrument, quotes, sample), True
    horizon = np.full(len(quotes), instrument.years if np.isfinite(instrument.years) else 5.0)
    if instrument.kind == "survival":
        return -0.6 * np.log(np.where(quotes > 0, quotes, np.nan)) / horizon, horizon, False
    return quotes, horizon, instrument.traits.role == "yield"


def _volatility(path: np.ndarray, sample: Sample, otherwise: float) -> float:
    return dataclasses.replace(sample, instruments=sample.instruments[:1], values=path[:, None]).volatility(otherwise)


def _one_factor(
    spreads: np.ndarray, weights: np.ndarray, others: list[np.ndarray], groups: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A path x, each group's coefficients on x · weights and on `others`, and the residuals [date, series].

    By alternating least squares, in which a group counts by the precision of its residuals.
    """
    seen = np.isfinite(spreads)
    target, weights = np.where(seen, spreads, 0.0), weights * seen
    size = np.sqrt(np.sum(target**2, axis=0) / np.maximum(seen.sum(axis=0), 1)) + 1e-6
    sign = np.where(target.T @ target[:, np.argmax(seen.sum(axis=0))] < 0, -1.0, 1.0)
    loading, noise, rest = size * sign, size.copy(), np.zeros_like(target)
    coefficients = np.zeros((len(groups), 1 + len(others)))
    for _ in range(_SWEEPS):
        pull = weights * loading / noise**2
        path = np.sum(pull * (target - rest), axis=1) / np.maximum(np.sum(pull * weights * loading, axis=1), 1e-300)
        for row, columns in enumerate(groups):
            design = np.stack([path[:, None] * weights[:, columns], *(one[:, columns] for one in others)], axis=-1)
            used = seen[:, columns]
            coefficients[row] = np.linalg.lstsq(design[used], target[:, columns][used])[0]
            loading[columns], rest[:, columns] = coefficients[row, 0], design[..., 1:] @ coefficients[row, 1:]
            misses = target[:, columns][used] - design[used] @ coefficients[row]
            # With a floor, since the path could otherwise become one group's quotes.
            noise[columns] = np.sqrt(np.mean(misses**2) + np.mean(0.03 * size[columns]) ** 2)
    residuals = spreads - rest - path[:, None] * weights * loading
    return np.where(seen.any(axis=1), path, np.nan), coefficients, residuals


def _credit(layout: Layout, factors: np.ndarray, stated: Loadings, sample: Sample, rate: float) -> Start:
    """The rows of `factors` for the new credit factors are filled in. `rate` serves where no rate factor is known."""
    risky = sample.where(is_risky)
    issuers = np.array([layout.issuer_of(one) for one in risky.instruments])
    converted = (_as_yield(one, quotes, sample) for one, quotes in zip(risky.instruments, risky.values.T, strict=True))
    spreads, horizons, gross = (np.stack(part, axis=-1) for part in zip(*converted, strict=True))
    known = {name: _average(factors[layout.names.index(name)], path, horizons) for name, path in sample.known.items()}
    riskless = sum(known[n] for n in layout.rates if n in known) if known and layout.rates else rate
    spreads = spreads - gross * riskless
    found = {pair: value if pair[1] in known and np.isfinite(value) else 0.0 for pair, value in stated.items()}
    for (issuer, name), value in found.items():
        spreads -= value * known.get(name, 0.0) * (issuers == issuer)

    new = [name for name in layout.names if name not in known and name not in layout.rates]
    for name in sorted(new, key=lambda name: -len(layout.loaders(name))):
        members = [issuer for issuer in layout.loaders(name) if issuer in issuers]
        columns = np.isin(issuers, members)
        is_first = name == layout.shared()[0] if layout.shared() else False
        speed = _CREDIT_SPEED if is_first else _LATER_SPEED
        level, volatility, found_now = 0.0, 10 * _QUIET, np.ones((len(members), 1))
        others = [n for n in known if is_first and all(np.isnan(stated.get((i, n), 0.0)) for i in members)]
        if members:
            path, found_now, spreads[:, columns] = _one_factor(
                spreads[:, columns],
                scipy.special.exprel(-speed * horizons[:, columns]),
                [known[other][:, columns] for other in others],
                [np.flatnonzero(issuers[columns] == issuer) for issuer in members],
            )
            # In the units of the largest loading, where the path is a spread.
            unit = found_now[np.argmax(np.abs(found_now[:, 0])), 0] or 1.0
            found_now[:, 0] = np.where(found_now[:, 0] == 0, 1.0, found_now[:, 0] / unit)
            level, volatility = np.nanmean(path * unit), max(_volatility(path * unit, sample, _QUIET), _QUIET)
        stretch = 1.0 if layout.is_own(name) else SHARED_SIGMA / volatility * (np.sign(found_now[:, 0].sum()) or 1.0)
        sigma = volatility if layout.is_own(name) else SHARED_SIGMA
        factors[layout.names.index(name)] = speed, level * stretch, sigma, 0.0, 0.0
        found |= {(issuer, name): 1 / stretch for issuer in layout.loaders(name)}
        for issuer, row in zip(members, found_now, strict=True):
            found |= {(issuer, name): row[0] / stretch} | {(issuer, n): v for n, v in zip(others, row[1:], strict=True)}
    per_spread = np.where([one.is_price for one in risky.instruments], horizons * risky.values, 1.0)
    misses = np.sqrt(np.nanmean((spreads**2 + _LEAST_MISS**2) * per_spread**2, axis=0))
    return Start(factors, found, {one.name: miss for one, miss in zip(risky.instruments, misses, strict=True)})


def _from_curves(plain: np.ndarray, rates: Sample) -> np.ndarray:
    """The rate factors that the shapes of the curves imply, whatever their moves over time.

    The speeds are those whose loadings best span the curves. The first factor's volatility is the one whose convexity
    gives the mean curve its bend. It can be several times the yields' own, and the likelihood has a peak near each.
    """
    years, count = np.array([one.years for one in rates.instruments]), len(plain)
    if len(set(years)) < count + 2:  # too few tenors to show a bend, so only the speeds change
        return plain * [2, 1, 1, 1, 1]
    times, seen = rates.times, np.isfinite(rates.values)
    curves = np.array(
        [np.interp(times, times[used], one[used]) for one, used in zip(rates.values.T, seen.T, strict=True)]
    )
    mean, covariance, grid = curves.mean(axis=1), np.cov(curves, bias=True), np.geomspace(0.01, 5.0, 40)

    def unexplained(speeds: np.ndarray) -> float:
        basis = np.linalg.qr(scipy.special.exprel(-years[:, None] * speeds))[0]
        return -np.trace(basis.T @ covariance @ basis)

    speeds = min((np.geomspace(slow, fast, count) for slow in grid for fast in grid[grid > slow]), key=unexplained)
    loadings, slow = scipy.special.exprel(-years[:, None] * speeds), speeds[0]
    convexity = (1 - 2 * loadings[:, 0] + scipy.special.exprel(-2 * slow * years)) / (2 * slow**2)
    variance = np.linalg.lstsq(np.column_stack([loadings, np.ones(len(years)), -convexity]), mean)[0][-1]
    sigma = np.sqrt(np.clip(variance, plain[0, 2] ** 2, (_MOST_BEND * plain[0, 2]) ** 2))
    target = np.linalg.lstsq(np.column_stack([loadings, np.ones(len(years))]), mean + sigma**2 * convexity)[0][-1]
    found = np.column_stack([speeds, plain[:, 1:]])
    found[0, 2:4] = sigma, slow * (plain[0, 1] - target) / sigma
    return found


def starts(
    layout: Layout, stated: np.ndarray, loadings: Loadings, sample: Sample, flat_rate: float | None
) -> list[Start]:
    """Values for every factor and loading. `stated` and `loadings` hold those that the model has, and NaN elsewhere."""
    if flat_rate is not None:
        return [_credit(layout, stated.copy(), loadings, sample, flat_rate) if layout.loads else Start(stated, {}, {})]
    rows, rates = [layout.names.index(name) for name in layout.rates], sample.rates()
    riskless = sample.where(lambda one: not is_risky(one) and not is_survey(one)).instruments
    if not riskless and not sample.known:
        raise InputError(
            "The panel has no riskless rates to tell the issuers' spreads from. Give `--curve 2%` or `--curve FILE`, "
            "or a fit of a yield curve as `--given`, or add the curve's file."
        )
    plain = np.zeros((len(rows), 5))
    longest = max([5.0, *(one.years for one in rates.instruments)])
    plain[:, 0], plain[:, 2] = np.geomspace(1 / longest, max(len(rows) - 1, 1), len(rows)), rates.volatility(0.01)
    plain[0, 1], found = rates.level(0.04, -1), []
    for values in [plain] if layout.loads else [plain, _from_curves(plain, rates)]:
        factors = stated.copy()
        if not sample.known:
            factors[rows] = values
        found.append(
            _credit(layout, factors, loadings, sample, rates.level(0.03)) if layout.loads else Start(factors, {}, {})
        )
    return found
