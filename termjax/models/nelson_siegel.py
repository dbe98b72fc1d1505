"""What the two Nelson-Siegel models share: the dynamics that give yields those loadings, and a start from the data."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from termjax.modelling import Dynamics, Loading, Sample

FACTORS = ("level", "slope", "curvature")
_PULL = np.array([[0.0, 0.0, 0.0], [0.0, 1.0, -1.0], [0.0, 0.0, 1.0]])
_DECAYS = np.geomspace(0.15, 2.0, 24)


def risk_neutral(decay: Array, volatility: Float[Array, "n ..."]) -> Dynamics:
    factors = len(volatility)
    return Dynamics(decay * _PULL[:factors, :factors], np.zeros(factors), volatility)


def short_rate(factors: int) -> Loading:
    return Loading(0.0, np.array([1.0, 1.0, 0.0])[:factors])


def start(rates: Sample, factors: int) -> dict[str, ArrayLike]:
    """Fit each date's curve by least squares, and read independent dynamics from the paths of its coefficients."""
    usable = np.isfinite(rates.values).sum(axis=1) >= factors
    if usable.sum() >= 10:
        decay = 0.6
        if len(rates.instruments) > factors:  # otherwise every decay fits exactly
            decay = min(_DECAYS, key=lambda trial: _curve_fit(rates, usable, trial, factors)[1])
        paths, steps = _curve_fit(rates, usable, decay, factors)[0], np.diff(rates.times[usable])
        low, high = np.quantile(paths, [0.05, 0.95], axis=0)
        paths = np.clip(paths, 2 * low - high, 2 * high - low)  # against bad ticks
        variance = np.mean(np.diff(paths, axis=0) ** 2 / steps[:, None], axis=0)
        if (variance > 1e-10).all():
            # The speed at which these shocks would sustain the variance that the paths have.
            kappa = np.clip(variance / (2 * paths.var(axis=0)), 0.05, 2.0)
            return {"decay": decay, "kappa": kappa, "theta": paths.mean(axis=0), "sigma": np.sqrt(variance)}
    return {
        "decay": 0.6,
        "kappa": np.array([0.1, 0.3, 1.0])[:factors],
        "theta": np.array([rates.level(0.04), 0.0, 0.0])[:factors],
        "sigma": rates.volatility(0.01) * np.array([1.0, 1.0, 2.0])[:factors],
    }


def _curve_fit(rates: Sample, dates: np.ndarray, decay: float, factors: int) -> tuple[np.ndarray, float]:
    """The Nelson-Siegel coefficients on these dates, taking every rate for a zero yield, and the squared error."""
    scaled = decay * np.array([instrument.years for instrument in rates.instruments])
    slope = -np.expm1(-scaled) / scaled
    loadings = np.column_stack([np.ones_like(slope), slope, slope - np.exp(-scaled)])[:, :factors]
    seen, values = np.isfinite(rates.values[dates]), np.nan_to_num(rates.values[dates])
    # A slight ridge keeps the coefficients moderate on dates whose tenors are close together.
    normal = np.einsum("tm,mi,mj->tij", seen, loadings, loadings) + 1e-4 * np.eye(factors)
    paths = np.linalg.solve(normal, (values @ loadings)[..., None])[..., 0]
    return paths, float(np.sum(seen * (values - paths @ loadings.T) ** 2))
