"""A book of contracts as the flows that remain on one of a fit's dates."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from termjax.analysis.history import chosen_instruments, quotes_of
from termjax.analysis.origin import AsOf
from termjax.analysis.reach import warn_if_beyond
from termjax.errors import InputError, listing, warn
from termjax.estimation.record import Estimate, stages_of
from termjax.instruments import Bond, Instrument, Swap, is_risky
from termjax.instruments.flows import Paying, Source, Stream, by_flows, day_of, netted
from termjax.instruments.schedules import as_days
from termjax.instruments.swaps import OVERNIGHT
from termjax.memo import memoised
from termjax.pricing.flows import applicable

Book: TypeAlias = Mapping[Instrument, float]

MOST_CONTRACTS = 100_000
_EXAMPLE = '{tj.Swap("A", 0.031, "2021-05-17", "2031-05-17"): 1e8}'


@memoised
def _floating_history(fit: Estimate, floating: str) -> np.ndarray:
    """On each of the fit's dates, the quoted rate or else the fitted one, as the interest of a year of 365 days."""
    (rate,) = chosen_instruments(fit, floating if floating == OVERNIGHT else f"libor_{floating}")
    history = pd.Series(quotes_of(fit, (rate,))(fit.model, fit.state_values)[:, 0], fit.panel.dates)
    for stage in stages_of(fit):
        if rate.name in stage.panel.names:
            history.update(stage.panel.to_frame()[rate.name])
    return history.to_numpy() * rate.day_count


def with_fixings(origin: AsOf, instrument: Instrument) -> Instrument:
    """A swap gets those that it lacks from the fit's history, in a straight line between its dates."""
    if not isinstance(instrument, Swap):
        return instrument
    days = instrument._fixing_days(origin.day)
    rates, known = instrument._fixings_on(days), as_days(origin.fit.panel.dates).astype(int)
    if not np.isnan(rates).any() or days[0] < known[0]:
        return instrument
    basis = 365 / 360 if instrument.floating_day_count == "ACT/360" else 1.0
    history = np.interp(days, known, _floating_history(origin.fit, instrument.floating)) / basis
    fixings = pd.Series(np.where(np.isnan(rates), history, rates), pd.DatetimeIndex(days.astype("M8[D]")))
    return dataclasses.replace(instrument, fixings=fixings)


def require_own_issuers(fit: Estimate, issuers: list[str | None]) -> None:
    """A model of one name would price any other name's contract as its own."""
    quoted = {quote.issuer for stage in stages_of(fit) for quote in stage.panel.instruments if is_risky(quote)}
    strangers = {issuer for issuer in issuers if issuer} - quoted
    if len(strangers) > 1 and None in quoted:
        raise InputError(
            f"The fit is of one issuer, and cannot be both of {listing(sorted(strangers))}. Value each issuer's "
            "contracts with its own fit."
        )
    if strangers and quoted and None not in quoted:
        raise InputError(
            f"The fit has no quotes of {listing(sorted(strangers))}, only of {listing(sorted(map(str, quoted)))}. "
            "Value each issuer's contracts with its own fit."
        )


def require_priceable(fit: Estimate, instruments: Sequence[Instrument]) -> None:
    """It also warns of any that lie well outside the quoted tenors."""
    if not instruments:
        raise InputError("There is nothing to price. Name at least one instrument, such as swap_5Y.")
    require_own_issuers(fit, [instrument.issuer for instrument in instruments])
    warn_if_beyond(fit, instruments)


def checked_book(book: object) -> Book:
    book = book.to_dict() if isinstance(book, pd.Series) else book
    if not isinstance(book, Mapping) or not book:
        raise InputError(f"A book maps contracts to notionals, as in {_EXAMPLE}.")
    if len(book) > MOST_CONTRACTS:
        raise InputError(f"A book holds at most {MOST_CONTRACTS:,} contracts, not {len(book):,}. Split it.")
    for contract, notional in book.items():
        if not isinstance(contract, Paying | Bond):
            raise InputError(
                f"A book holds a Swap, a CDS or a Bond, with real dates, and not {contract!r}: {_EXAMPLE}."
            )
        if isinstance(notional, bool) or not isinstance(notional, numbers.Real) or not math.isfinite(notional):
            raise InputError(f"The notional of {contract} must be a finite number, not {notional!r}.")
    return book


def _days_left(origin: AsOf, contract: Instrument) -> int:
    return day_of(vars(contract)["maturity"]) - origin.day


def _warn_if_long(origin: AsOf, book: Book) -> None:
    """Of the zero that matures with each issuer's last contract."""
    last = {(item.issuer, is_risky(item)): item for item in sorted(book, key=lambda item: _days_left(origin, item))}
    years = {key: round(_days_left(origin, contract) / 365.25) for key, contract in last.items()}
    asked = [
        Instrument("cds" if risky else "zero", f"{min(count, 200)}Y", issuer)
        for (issuer, risky), count in years.items()
        if count > 1
    ]
    warn_if_beyond(origin.fit, asked)


def flows_of(origin: AsOf, book: object) -> dict[Source, Stream]:
    positions, ended = [], []
    contracts = checked_book(book)
    require_own_issuers(origin.fit, [contract.issuer for contract in contracts])
    for contract, notional in contracts.items():
        paying = by_flows(with_fixings(origin, contract))
        assert isinstance(paying, Paying)
        if _days_left(origin, contract) <= 0:
            ended.append(contract)
        else:
            positions.append((paying._flows(origin.day), float(notional)))
    if not positions:
        raise InputError(f"Every contract in the book has matured by {origin.date:%Y-%m-%d}. Choose an earlier date.")
    if ended:
        warn(f"Matured by {origin.date:%Y-%m-%d}, and so worth nothing: {listing(ended)}.")
    _warn_if_long(origin, contracts)
    return applicable(netted(positions), origin.has_term_rates, origin.credit)
