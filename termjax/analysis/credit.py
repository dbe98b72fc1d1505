"""An issuer's hazard, its probabilities of default, and its spreads split into expected loss and a risk premium."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from termjax.analysis.history import chosen_instruments, estimated
from termjax.analysis.inference import Covariance
from termjax.analysis.reach import reported_tenors, warn_if_beyond, years_quoted
from termjax.analysis.tables import bands, by_date
from termjax.compiling import jit, lengthened
from termjax.errors import InputError, listing, require_known
from termjax.estimation.record import Estimate, require_fit
from termjax.instruments import Instrument, is_risky
from termjax.instruments.inputs import ByDate
from termjax.modelling import Model
from termjax.modelling.model import own_inputs
from termjax.modelling.quoting import require_finite
from termjax.modelling.structure import shape_of

PHYSICAL = (
    '"Physical" removes the premium for changes in the intensity, and not that for the default event itself, which '
    "spreads cannot tell. So real defaults are usually rarer still, and the true risk premium larger."
)
PARTS = ("risk_neutral_pd", "physical_pd", "spread", "expected_loss", "risk_premium")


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


def _issuer(fit: Estimate, asked: str | None) -> str | None:
    issuers = list(dict.fromkeys(one.issuer for one in fit.panel.instruments if is_risky(one)))
    if not issuers or shape_of(fit.model, "credit") is None:
        raise InputError(f"This {fit.model.name} fit has no hazard rate that quotes tell. Fit hazard to CDS or bonds.")
    if asked is not None:
        require_known("issuer", asked, issuers)
    elif len(issuers) > 1:
        raise InputError(f"This fit has several issuers. Give issuer=, one of {listing(issuers)}.")
    return asked or issuers[0]


def credit_risk(
    fit: Estimate,
    tenors: Iterable[str] | str | None = None,
    *,
    issuer: str | None = None,
    smoothed: bool = False,
    alpha: float | None = None,
    covariance: Covariance = None,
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

    Returns:
        A table by date, in decimals. It has the `hazard` a year; and for each tenor the probabilities of default within
        it, `risk_neutral_pd_5Y` and `physical_pd_5Y`, and the CDS `spread_5Y`, split into `expected_loss_5Y` and
        `risk_premium_5Y`. With `alpha` those stand under `["mean"]`, `["std"]`, `["lower"]` and `["upper"]`.

    Raises:
        InputError: when the fit has no hazard rate or no risky quotes, `issuer` is unknown or is needed and missing, a
            tenor cannot be read, a spread is not finite, or `fitted` would refuse `alpha` or `covariance`.
    """
    require_fit(fit)
    whose, panel = _issuer(fit, issuer), fit.panel
    quoted = [one for one in panel.instruments if is_risky(one) and one.issuer == whose]
    names = reported_tenors(tenors, max((y for one in quoted for y in years_quoted(one, panel.dates)), default=5.0))
    spreads = chosen_instruments(fit, [Instrument("cds", tenor, whose).name for tenor in names])
    warn_if_beyond(fit, spreads)
    asked = (*(Instrument("survival", tenor, whose) for tenor in names), *spreads)
    dated = panel._by_date(asked)

    def parts(model: Model, states: np.ndarray) -> np.ndarray:
        found = np.array(_parts(*model.anonymous(asked), *lengthened((states, dated))))[: len(states)]
        require_finite(model, spreads, found[:, -len(names) :])
        return found

    columns = ["hazard", *(f"{part}_{tenor}" for part in PARTS for tenor in names)]
    found = estimated(fit, parts, smoothed, alpha, covariance, np.array(["_pd_" in name for name in columns]))
    if alpha is None:
        return by_date(fit, found[0], columns)
    # A band stops where a hazard or a spread would turn negative, and so where a premium would pass its spread.
    mean, deviation, lower, upper = found
    premia = np.array([name.startswith("risk_premium") for name in columns])
    lower = np.where(~premia & (mean >= 0), np.maximum(lower, 0.0), lower)
    ceiling, floored = (one[:, -3 * len(names) : -2 * len(names)] for one in (upper, mean >= 0))
    upper[:, premia] = np.where(
        floored & (mean[:, premia] <= ceiling), np.minimum(upper[:, premia], ceiling), upper[:, premia]
    )
    return bands(panel.dates, columns, mean, deviation, lower, upper, of="quantity")
