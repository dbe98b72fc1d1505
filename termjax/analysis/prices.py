"""Prices on one of a fit's dates: of any instruments, and of the same on later dates by the forward curve."""

import contextlib
import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Array

from termjax.analysis.books import require_priceable, with_fixings
from termjax.analysis.history import Instruments, chosen_instruments
from termjax.analysis.matching import Match
from termjax.analysis.origin import AsOf, node_values
from termjax.compiling import lengthened
from termjax.data.panel import Date
from termjax.errors import InputError
from termjax.estimation.problem import State, checked_state
from termjax.estimation.record import Estimate
from termjax.instruments import Instrument
from termjax.instruments.flows import Source, horizon_for
from termjax.instruments.instrument import require_fixings
from termjax.instruments.kinds import RISKLESS
from termjax.instruments.known_curves import is_on_curve, quote_on
from termjax.modelling.quoting import require_finite
from termjax.tracing import is_plain

_INSTANT = 1e-4  # years


def prices_on(
    fit: Estimate, instruments: Instruments | None, state: State | None, date: Date | None, match_curve: bool
) -> pd.Series | pd.DataFrame | Array:
    origin, chosen = AsOf.of(fit, date), chosen_instruments(fit, instruments)
    require_priceable(fit, chosen)
    if instruments is not None:
        require_fixings(chosen, pd.DatetimeIndex([origin.date]), origin.pricing.inputs.get("fixings"), None)
    origin = Match.of(origin).warned().origin if match_curve else origin
    states = checked_state(fit.model, origin.state if state is None else state)
    rows = states.reshape(-1, states.shape[-1])
    quotes = origin.quotes([with_fixings(origin, instrument) for instrument in chosen], lengthened(rows))[: len(rows)]
    if not is_plain(quotes):
        return quotes if states.ndim == 2 else quotes[0]
    require_finite(fit.model, chosen, quotes, dated=True)
    names = pd.Index([instrument.name for instrument in chosen], name="instrument")
    table = pd.DataFrame(np.array(quotes), state.index if isinstance(state, pd.DataFrame) else None, names)
    return table if states.ndim == 2 else table.iloc[0].rename(origin.date)


def forward_quotes(origin: AsOf, instrument: Instrument, years: np.ndarray) -> np.ndarray | None:
    """What the quotes lock in for a riskless rate that starts after each of these years. None for any other."""
    if instrument.kind == "overnight":
        instrument = dataclasses.replace(instrument, kind="zero", tenor="1D")
    is_unsecured = instrument.kind == "libor" and origin.has_term_rates
    if not is_on_curve(instrument) or is_unsecured or years[-1] + 2 * instrument.years > 200:
        return None
    with contextlib.suppress(InputError):  # failing a match, the fitted curve serves
        origin = Match.of(origin).origin
    terms = origin.terms(horizon_for(years[-1] + 2 * instrument.years))
    prices = np.asarray(node_values(origin.pricing.shifted(None), ((RISKLESS, None),), terms.horizon, origin.state))

    def exponents(times: np.ndarray) -> np.ndarray:
        ends = (years[:, None] + times).ravel()
        shifted = terms.parts(Source(), np.ones(len(ends)), ends)[0] * (terms.nodes(ends) @ prices[0, 0])
        return -np.log(shifted).reshape(len(years), -1)

    return quote_on(
        instrument,
        lambda times: (exponents(times) - exponents(np.zeros(1))) / times,
        lambda times: (exponents(times + _INSTANT) - exponents(times)) / _INSTANT,
    )
