"""An issuer's hazard, its probabilities of default, and its spreads split into expected loss and a risk premium."""

import numbers
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from termjax.analysis.history import chosen_instruments, estimated
from termjax.analysis.inference import Covariance
from termjax.analysis.reach import reported_tenors, unreached, years_quoted
from termjax.analysis.tables import bands, by_date
from termjax.compiling import jit, lengthened
from termjax.errors import ExtrapolationWarning, InputError, listing, require_known, warn
from termjax.estimation.record import Estimate, estimated_rows, require_fit
from termjax.instruments import Instrument, is_risky
from termjax.instruments.inputs import ByDate
from termjax.modelling import Model
from termjax.modelling.capabilities import SingleName
from termjax.modelling.model import own_inputs
from termjax.modelling.quoting import require_finite
from termjax.modelling.structure import shape_of

Ratios: TypeAlias = float | Mapping[str, float] | None  # for all issuers, or by name

PHYSICAL = (
    '"Physical" removes the premium for changes in the intensity, and not that for the default event itself, which '
    "spreads cannot tell. So real defaults are usually rarer still, and the true risk premium larger."
)
PARTS = ("risk_neutral_pd", "physical_pd", "spread", "expected_loss", "risk_premium")
ACTUAL = "actual_pd"
_RATIOS, _DEFAULT_RATES = (0.05, 1e4), (1e-6, 0.9)


@jit(static="instruments")
def _parts(
    model: Model, instruments: tuple[Instrument, ...], states: Float[Array | np.ndarray, "dates n"], dated: ByDate
) -> Float[Array, "dates columns"]:
    """The instruments are survival probabilities and then as many spreads."""
    market, dated = model.to_market(), own_inputs(model, dated)
    assert market.credit is not None
    hazard = jax.vmap(market.credit.hazard(instruments[0].issuer))(market.credit._argument(states))
    (alive, spreads), (surviving, losses) = (
        jnp.split(one.measure(instruments, dated).along(states), 2, axis=1) for one in (market, market.without_premia())
    )
    return jnp.hstack([hazard[:, None], 1 - alive, 1 - surviving, spreads, losses, spreads - losses])


@jit(static="instruments")
def _actual(
    model: Model, instruments: tuple[Instrument, ...], states: Float[Array | np.ndarray, "dates n"], ratio: Array
) -> Float[Array, "dates tenors"]:
    market = model.to_market().without_premia()
    assert market.credit is not None
    intensity = market.credit.hazard(instruments[0].issuer) * (1 / ratio)
    return 1 - jax.vmap(market.discount([series.years for series in instruments], rate=intensity))(states)


def _actual_chances(model: Model, survivals: tuple[Instrument, ...], states: np.ndarray, ratio: float) -> np.ndarray:
    return np.array(_actual(*model.anonymous(survivals), lengthened(states), np.array(ratio)))[: len(states)]


def issuers_in(fit: Estimate) -> list[str | None]:
    return list(dict.fromkeys(series.issuer for series in fit.panel.instruments if is_risky(series)))


def is_of_one_name(fit: Estimate) -> bool:
    """Whether its answer is one issuer's probabilities of default."""
    return isinstance(fit.model, SingleName) and len(set(issuers_in(fit)) - {None}) < 2


def _issuer(fit: Estimate, asked: str | None) -> str | None:
    if not (issuers := issuers_in(fit)) or shape_of(fit.model, "credit") is None:
        raise InputError(f"This {fit.model.name} fit has no hazard rate that quotes tell. Fit hazard to CDS or bonds.")
    if asked is not None:
        require_known("issuer", asked, issuers)
    elif len(issuers) > 1:
        raise InputError(f"This fit has several issuers. Give issuer=, one of {listing(issuers)}.")
    return asked or issuers[0]


def _checked(issuer: str | None, values: Ratios, ends: tuple[float, float], what: str) -> float:
    if isinstance(values, Mapping | pd.Series) and issuer not in values:
        raise InputError(
            f"There is no value for {issuer or 'this issuer'}, but only for {listing(values.keys())}. {what}."
        )
    value = values[issuer or ""] if isinstance(values, Mapping | pd.Series) else values
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not ends[0] <= float(value) <= ends[1]:
        raise InputError(f"{what}, from {ends[0]:g} to {ends[1]:g}; not {value!r}.")
    return float(value)


def ratio_for(issuer: str | None, ratios: Ratios) -> float:
    what = "The ratio is the risk-neutral intensity over the actual one, as in `--intensity-ratio 2`"
    return _checked(issuer, ratios, _RATIOS, what)


def require_one_source(issuer: str | None, intensity_ratio: Ratios, default_rate: Ratios) -> float | None:
    """The one of them that is given, as a number for this issuer."""
    if intensity_ratio is not None and default_rate is not None:
        raise InputError("`--intensity-ratio` and `--default-rate` each set the actual intensity. Leave one out.")
    if default_rate is not None:
        what = "The default rate is the share of like issuers that default in a year, as in `--default-rate 0.002`"
        return _checked(issuer, default_rate, _DEFAULT_RATES, what)
    return None if intensity_ratio is None else ratio_for(issuer, intensity_ratio)


def actual_ratio(fit: Estimate, issuer: str | None, intensity_ratio: Ratios, default_rate: Ratios) -> float | None:
    """The one that is given, or that makes the sample's one-year probabilities average the default rate."""
    stated = require_one_source(issuer, intensity_ratio, default_rate)
    if default_rate is None or stated is None:
        return stated
    from scipy.optimize import brentq  # slow to import

    year, states = (Instrument("survival", "1Y", issuer),), fit.state_values[estimated_rows(fit)]

    def excess(logarithm: float) -> float:
        return float(
            np.nan_to_num(_actual_chances(fit.model, year, states, np.exp(logarithm)), nan=1.0).mean() - stated
        )

    if excess(np.log(_RATIOS[0])) < 0 or excess(np.log(_RATIOS[1])) > 0:
        raise InputError(
            f"No ratio of intensities from {_RATIOS[0]:g} to {_RATIOS[1]:g} gives {issuer or 'this issuer'} a default "
            f"rate of {stated:.4%} a year. Check that rate and its units."
        )
    return float(np.exp(brentq(excess, *np.log(_RATIOS), xtol=1e-10)))


def credit_risk(
    fit: Estimate,
    tenors: Iterable[str] | str | None = None,
    *,
    issuer: str | None = None,
    smoothed: bool = False,
    alpha: float | None = None,
    covariance: Covariance = None,
    intensity_ratio: Ratios = None,
    default_rate: Ratios = None,
) -> pd.DataFrame:
    """An issuer's hazard, its probabilities of default, and its CDS spreads split into expected loss and a premium.

    The expected loss is the spread that the factors' physical dynamics would give. "Physical" removes the premium for
    changes in the intensity, and not that for the default event itself.

    Args:
        fit: one with a hazard rate, to CDS or risky bonds.
        tenors: by name. By default the usual ones from 1Y to 10Y, as far as the issuer is quoted.
        issuer: whose, if the fit has several.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of a band, as in `fitted`. It takes the loss rate and the riskless curve as known.
        covariance: of the parameters, for the band, as in `fitted`.
        intensity_ratio: the risk-neutral intensity over the actual one, which no quote tells. It is one number, or one
            for each issuer by name. With it the table also has the probabilities of real default, `actual_pd_5Y`.
        default_rate: in its place, the share of like issuers that default in a year, such as a rating's. The ratio is
            then that at which the sample's one-year probabilities average this rate.

    Returns:
        A table by date, in decimals. It has the `hazard` a year; and for each tenor the probabilities of default within
        it, `risk_neutral_pd_5Y` and `physical_pd_5Y`, and the CDS `spread_5Y`, split into `expected_loss_5Y` and
        `risk_premium_5Y`. With `alpha` those stand under `["mean"]`, `["std"]`, `["lower"]` and `["upper"]`.

    Raises:
        InputError: when the fit has no hazard rate or no risky quotes, `issuer` is unknown or is needed and missing, a
            tenor cannot be read, a spread is not finite, the ratio or the rate is out of range or both are given, or
            `fitted` would refuse `alpha` or `covariance`.
    """
    require_fit(fit)
    whose, panel = _issuer(fit, issuer), fit.panel
    quoted = [one for one in panel.instruments if is_risky(one) and one.issuer == whose]
    names = reported_tenors(tenors, max((y for one in quoted for y in years_quoted(one, panel.dates)), default=5.0))
    ratio = actual_ratio(fit, whose, intensity_ratio, default_rate)
    spreads = chosen_instruments(fit, [Instrument("cds", tenor, whose).name for tenor in names])
    if remark := unreached(fit, whose, names):
        warn(f"{remark} Add quotes near there, or do not rely on them.", ExtrapolationWarning)
    asked = (*(Instrument("survival", tenor, whose) for tenor in names), *spreads)
    dated = panel._by_date(asked)

    def parts(model: Model, states: np.ndarray) -> np.ndarray:
        found = np.array(_parts(*model.anonymous(asked), *lengthened((states, dated))))[: len(states)]
        require_finite(model, spreads, found[:, -len(names) :])
        return (
            found if ratio is None else np.hstack([found, _actual_chances(model, asked[: len(names)], states, ratio)])
        )

    columns = ["hazard", *(f"{part}_{tenor}" for part in (*PARTS, *[ACTUAL] * bool(ratio)) for tenor in names)]
    found = estimated(fit, parts, smoothed, alpha, covariance, np.array(["_pd_" in name for name in columns]))
    if alpha is None:
        return by_date(fit, found[0], columns)
    # A band stops where a hazard or a spread would turn negative, and so where a premium would pass its spread.
    mean, deviation, lower, upper = found
    premia = np.array([name.startswith("risk_premium") for name in columns])
    lower = np.where(~premia & (mean >= 0), np.maximum(lower, 0.0), lower)
    ceiling, floored = (one[:, np.char.startswith(columns, "spread")] for one in (upper, mean >= 0))
    upper[:, premia] = np.where(
        floored & (mean[:, premia] <= ceiling), np.minimum(upper[:, premia], ceiling), upper[:, premia]
    )
    return bands(panel.dates, columns, mean, deviation, lower, upper, of="quantity")
