"""Premia straight from government bonds: which quotes count, and the curve that comes with them."""

import warnings

import numpy as np
import pandas as pd

from termjax.analysis.history import fitted
from termjax.analysis.inference import Covariance
from termjax.analysis.residuals import rich_cheap
from termjax.analysis.tables import normal_quantile
from termjax.data.bond_quotes import as_riskless, bonds_in, in_yields
from termjax.data.floors import is_riskless_yield, quoted_years
from termjax.data.panel import Panel
from termjax.errors import ExtrapolationWarning, InputError, counted, listing, warn
from termjax.estimation.record import Estimate, estimated_rows
from termjax.fitting.premia.quotes import out_of_reach
from termjax.instruments import Bond, Instrument
from termjax.instruments.bond_curves import years_left

LAST_MONTHS = 3
KINDS = ("zero", "par", "forward")
_TENORS = ("3M", "6M", "1Y", "2Y", "3Y", "4Y", "5Y", "7Y", "10Y", "15Y", "20Y", "30Y")
_FEWEST = 3  # quotes on the usual date
_APART = 0.25  # the log of a ratio of maturities, over which the model's miss changes by a bond's typical error


def without_last_months(panel: Panel) -> Panel:
    """A yield then magnifies any error in its price, and the bond trades as cash does."""
    is_bond = [isinstance(series, Bond) for series in panel.instruments]
    is_ending = is_bond & (years_left(panel.instruments, panel._days) < LAST_MONTHS / 12)
    return panel.with_values(np.where(is_ending, np.nan, panel.values))


def chosen(panel: Panel) -> tuple[Panel, list[Instrument]]:
    """The panel with its bonds in yields; and the series of its curve, which are those and any bills."""
    issuers = list(dict.fromkeys(bond.issuer for bond in bonds_in(panel)))
    if len(issuers) > 1 and None not in issuers:
        raise InputError(
            f"The bonds are of several issuers: {listing(issuers, 6)}. In the terms, leave the issuer of the riskless "
            "ones blank."
        )
    if None not in issuers:
        warn(f"The bonds of {issuers[0]} are taken as riskless, so any risk of its default counts as premium.")
        panel = as_riskless(panel)
    panel = without_last_months(in_yields(panel))
    quoted = np.isfinite(panel.values).any(axis=0)
    curve = [
        series for series, seen in zip(panel.instruments, quoted, strict=True) if seen and is_riskless_yield(series)
    ]
    counts = panel.to_frame()[[series.name for series in curve]].count(axis=1)
    if not counts[counts > 0].median() >= _FEWEST:
        raise InputError(
            f"Term premia need at least {_FEWEST} bonds on most dates, with over {LAST_MONTHS} months left. Add some."
        )
    return panel, curve


def typical_error(fit: Estimate) -> float:
    """In yield and in root mean square, on the dates that the estimates rest on."""
    return 1e-4 * float(np.sqrt(np.nanmean(rich_cheap(fit)[estimated_rows(fit)] ** 2)))


def remark(fit: Estimate) -> str:
    return (
        f"The {counted(len(bonds_in(fit.panel)), 'bond')} are fitted by their yields to maturity, and missed by "
        f"{1e4 * typical_error(fit):.1f} bp in root mean square. Each is left out in its last {LAST_MONTHS} months. "
        "curve.csv has each date's curve, and residuals.csv how rich or cheap each bond is."
    )


def _shared_miss(fit: Estimate, lives: np.ndarray) -> float:
    """The covariance of the errors of neighbours in maturity, which is no one bond's own."""
    errors = np.take_along_axis(fit.panel.values - fit.fitted_values, np.argsort(lives, axis=1), axis=1)
    errors = np.where(np.isfinite(np.sort(lives, axis=1)), errors, np.nan)[estimated_rows(fit)]
    return max(float(np.nanmean(errors[:, 1:] * errors[:, :-1])), 0.0)


def curve_table(fit: Estimate, alpha: float, covariance: Covariance = None) -> pd.DataFrame:
    """By date: zero, par and instantaneous forward rates, each with its band. Blank far from any quote.

    The band has the uncertainty of the parameters and of the factors, and also the model's own miss. Where a bond
    matures that is the part of its error which its neighbours share. It grows with the distance from the nearest.
    """
    lives = quoted_years(panel := fit.panel)
    tenors = [tenor for tenor in _TENORS if Instrument("zero", tenor).years <= 1.05 * np.nanmax(lives)]
    series = [Instrument(kind, tenor) for kind in KINDS for tenor in tenors]
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
        table = fitted(fit, series, alpha=alpha, covariance=covariance)
    error, far = typical_error(fit), dict(zip(tenors, out_of_reach(panel, tenors, always=True).T, strict=True))
    shared = _shared_miss(fit, lives)
    columns: dict[str, pd.Series] = {}
    for rate in series:
        distance = np.fmin.reduce(np.abs(np.log(lives / rate.years)), axis=1)
        half = normal_quantile(alpha) * np.sqrt(table["std", rate.name] ** 2 + shared + error**2 * distance / _APART)
        mean = table["mean", rate.name].mask(far[rate.tenor])
        ends = {"": mean, "_lower": mean - half, "_upper": mean + half}
        columns |= {f"{rate.kind}{end}_{rate.tenor}": values for end, values in ends.items()}
    return pd.DataFrame(columns)
