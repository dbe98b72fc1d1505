"""Credit quotes of any kind as rough spreads, with no model."""

import numpy as np

from termjax.instruments.bonds import Bond
from termjax.instruments.instrument import Instrument
from termjax.instruments.kinds import contract_terms, is_contract

USUAL_LOSS = 0.6


def years_left(bond: Bond, dates: np.ndarray) -> np.ndarray:
    return (np.array(bond.maturity, "M8[D]") - dates).astype(float) / 365.25


def rough_spreads(
    series: Instrument, quotes: np.ndarray, dates: np.ndarray | None, rate: np.ndarray | float
) -> np.ndarray:
    """`dates` are NumPy days, and `rate` is the riskless yield."""
    if isinstance(series, Bond) and series.is_price and dates is not None:
        years = np.maximum(years_left(series, dates), 0.5)
        return (series.coupon + (1 - quotes) / years) / ((1 + quotes) / 2) - rate
    if series.traits.quantity == "upfront" and is_contract(series.kind):
        shrinkage = np.maximum(1 - quotes / USUAL_LOSS, 0.1) ** 0.5
        return contract_terms(series.kind)[1] + quotes / series.years / shrinkage
    if series.traits.quantity == "probability":
        alive = np.clip(quotes if series.kind == "survival" else 1 - quotes, 1e-6, 1)
        return -np.log(alive) / series.years * USUAL_LOSS
    return quotes - rate if series.traits.quantity == "rate" else quotes
