"""Starting values for the hazard model, from rough spreads."""

import dataclasses

import numpy as np

from termjax.dynamics.square_root import Roots
from termjax.instruments import Bond, Instrument, is_risky
from termjax.instruments.spreads import USUAL_LOSS, rough_spreads
from termjax.modelling import Sample

_USUAL_HAZARD = 0.01 / USUAL_LOSS
_SPEED = 0.5
# Curves that rise steeply and then flatten need a factor that explodes until its volatility stops it. The likelihood
# has a peak for each way in which the factors share that work. These are the first and last kappa_q and sigma.
_STEEP = ((-0.8, -0.4), (0.2, 0.2)), ((-0.7, 0.0), (0.16, 0.04)), ((-1.2, -0.05), (0.2, 0.2))
_LOW = 0.1  # the quantile of a hazard over the common factors' that a loading starts at

Start = dict[str, np.ndarray]


def rough_hazards(sample: Sample, loss: float, rate: float) -> Sample:
    risky = sample.where(is_risky)
    quotes = zip(risky.instruments, risky.values.T, strict=True)
    spreads = [rough_spreads(series, own, risky.dates, rate) for series, own in quotes]
    return dataclasses.replace(risky, values=np.maximum(np.transpose(spreads), 1e-4) / loss).where(bool)


def of_issuer(hazards: Sample, issuer: str) -> Sample:
    return hazards.where(lambda series: series.issuer == issuer)


def of_logarithm(hazards: Sample) -> list[Start]:
    level = np.log(hazards.level(_USUAL_HAZARD))
    sigma = np.clip(dataclasses.replace(hazards, values=np.log(hazards.values)).volatility(0.8), 0.5, 1.5)
    start = {"kappa": np.array(_SPEED), "theta": level, "sigma": sigma}
    return [start | {"kappa_q": np.array(speed), "drift_q": speed * level} for speed in (0.0, 0.4)]


def of_roots(hazards: Sample, factors: int) -> list[Start]:
    """For so many square-root factors that sum to these hazards. Each start has every factor's `drift_q` too."""
    level, ones = hazards.level(_USUAL_HAZARD), np.ones(factors)
    sigma = np.clip(hazards.volatility(level / 2) / np.sqrt(level), 0.05, 1.0)
    starts = [{"theta": level / factors * ones, "sigma": sigma * ones, "kappa_q": np.linspace(-0.4, 0.1, factors)}]
    for speeds, sigmas in _STEEP:
        shares = np.linspace(0.2, 1.0, factors) / factors
        steep = {"kappa_q": np.linspace(*speeds, factors), "sigma": np.linspace(*sigmas, factors)}
        starts.append({"theta": level * shares} | steep)
    return [start | {"kappa": _SPEED * ones, "drift_q": _SPEED * start["theta"]} for start in starts]


def _years(series: Instrument, sample: Sample) -> float:
    if isinstance(series, Bond) and sample.dates is not None:
        return max(np.mean(np.array(series.maturity, "M8[D]") - sample.dates).astype(float) / 365.25, 0.5)
    return series.years if series.traits.tenor else 5.0


def beside(hazards: Sample, common: Roots, paths: np.ndarray) -> tuple[float, Sample]:
    """An issuer's loading on common factors with these `paths` [date, factor], and the hazards that it leaves."""
    ones, years = np.ones(len(common.speed)), [_years(series, hazards) for series in hazards.instruments]
    shared = np.column_stack([-common.log_laplace(ones, span, paths) / span for span in years])
    loading = float(np.nanquantile(hazards.values / np.maximum(shared, 1e-6), _LOW))
    left = np.maximum(hazards.values - loading * shared, _LOW * hazards.values)
    return loading, dataclasses.replace(hazards, values=left)
