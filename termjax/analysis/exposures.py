"""What a book gains as each quote or factor moves, and the trades that would offset it."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from termjax.analysis.books import Book, flows_of
from termjax.analysis.matching import Match, linearised
from termjax.analysis.origin import AsOf, stage_rows
from termjax.data.panel import Date
from termjax.errors import listing, warn
from termjax.estimation.record import Estimate
from termjax.instruments import Bond, Instrument, is_published
from termjax.instruments.flows import Paying, Source, schedule_of, unit
from termjax.instruments.instrument import rolls
from termjax.instruments.kinds import Ratio, Ratios, contract_terms
from termjax.instruments.schedules import as_days

if TYPE_CHECKING:
    from termjax.pricing.market import Market

_BASIS_POINT = 1e-4
_RECENT_ROWS = 5
#: The kinds that are a fixed rate against something else. Each but `par` is bought by paying that rate.
_SWAPPED = ("libor", "swap", "par", "ois", "cds", "irs3M", "irs6M", "spread3M", "spread6M", "basis3M6M", "repospread")


@dataclasses.dataclass(frozen=True)
class _Annuity(Instrument):
    """What a rate of one on another instrument's fixed leg is worth. For a CDS it is that times the loss."""

    of: Instrument = dataclasses.field(kw_only=True)

    def pricer(self, market: "Market") -> Ratios:
        return Ratios(self, [Ratio(self.of.pricer(market).formula[0].denominator)])


def _gains(match: Match) -> np.ndarray:
    """What one unit of each key's own contract gains for a unit of its quote; NaN where it has no such contract."""
    origin, gains = match.origin, np.full(len(match.keys), np.nan)
    built_in = {i: key for i, key in enumerate(match.keys) if type(key) is Instrument}
    for i, key in enumerate(match.keys):
        if key.is_price or key.traits.quantity == "upfront":
            gains[i] = 1.0
        elif isinstance(key, Bond):
            compounding, rate = (
                key._compounding(as_days(pd.DatetimeIndex([origin.date]))),
                np.asarray(match.at_keys.quotes)[[i]],
            )
            gains[i] = -(compounding.prices(rate) * compounding.durations(rate) / (1 + rate / key.frequency))[0]
        elif i in built_in and key.kind in ("zero", "real"):
            years = key.years * key.day_count
            gains[i] = -years * np.exp(-years * match.at_keys.quotes[i])
    if swapped := {i: key for i, key in built_in.items() if key.kind in _SWAPPED}:
        annuities = [_Annuity(f"annuity{key.kind}", key.tenor, key.issuer, of=key) for key in swapped.values()]
        loss = origin.terms(0).at_default(Source(reading="loss"))
        scales = [{"par": -1.0, "cds": loss}.get(key.kind, 1.0) for key in swapped.values()]
        gains[list(swapped)] = np.asarray(origin.quotes(annuities, origin.state[None]))[0] / np.array(scales)
    if spreads := {i: key for i, key in built_in.items() if rolls(key) and np.isnan(gains[i])}:
        coupons = [1e4 * contract_terms(key.kind)[1] for key in spreads.values()]
        upfronts = tuple(
            dataclasses.replace(key, kind=f"upfront{coupon:.10g}")
            for key, coupon in zip(spreads.values(), coupons, strict=True)
        )
        slopes = linearised(origin, *origin.prepared(upfronts)).in_shift
        gains[list(spreads)] = np.diag(slopes @ match.response[:, list(spreads)])
    return gains


def _warn_of_gaps(origin: AsOf) -> None:
    """Of tenors that were quoted on one of the rows just before."""
    gaps = [
        instrument
        for stage, row in stage_rows(origin.fit, origin.row)
        for instrument, quotes in zip(stage.panel.instruments, stage.panel.values[: row + 1].T, strict=True)
        if instrument.traits.tenor and not is_published(instrument)
        if np.isnan(quotes[-1]) and np.isfinite(quotes[-_RECENT_ROWS:]).any()
    ]
    if gaps:
        warn(
            f"On {origin.date:%Y-%m-%d} there is no quote of {listing(gaps)}, so the exposure there falls on the other "
            "quotes. For a full set of key rates, choose an earlier date."
        )


def key_rates(fit: Estimate, book: Book, *, date: Date | None = None) -> pd.DataFrame:
    """A book's exposure to each quote and to each factor, and its hedge in the quoted instruments.

    The model's curves are first shifted to give back that date's quotes. An exposure is the derivative of the book's
    value in one quote, with the shift following it and every other quote held.

    Args:
        fit: a fit of any model that can price the book.
        book: each `Swap`, `CDS` or `Bond` with its notional. A positive one pays fixed, buys protection or holds the
            bond.
        date: the fit's last date on or before this is used; by default its last of all.

    Returns:
        A table by `group` and `name`. The group "quote" has the instruments of every stage that are quoted on that
        date. Where none is riskless, "curve" has zero yields of the discount curve. "factor" has the model's factors,
        which move all quotes together. The columns are the `level`; the `exposure`, which is the gain for a rise of
        0.0001; and the `hedge`, the notional of that instrument that offsets it, with the signs of a book.

    Raises:
        InputError: when the book is not such a mapping, has an issuer that the fit lacks or has wholly matured, or the
            date is outside the fit's.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 120, noise=5e-4, dt=1 / 12)
        fit = tj.fit(tj.models.Vasicek(), panel, dt=1 / 12)
        print(tj.analysis.key_rates(fit, {tj.Bond("A", 0.04, "2019-11-15"): 1e6}))
        ```
    """
    origin = AsOf.of(fit, date)
    flows, match = flows_of(origin, book), Match.of(origin).warned()
    _warn_of_gaps(origin)
    schedule = schedule_of([origin.day], [[list(flows.items()), unit(origin.day)]], np.zeros((1, 1)))
    value = linearised(match.origin, (Paying(),), (schedule,))
    slopes, factors = value.in_shift[0] @ match.response, fit.model.factor_names()
    labels = [("quote" if i < match.quoted else "curve", key.name) for i, key in enumerate(match.keys)]
    index = pd.MultiIndex.from_tuples([*labels, *(("factor", name) for name in factors)], names=["group", "name"])
    columns = {
        "level": np.append(match.at_keys.quotes, origin.state),
        "exposure": _BASIS_POINT * np.append(slopes, value.in_state[0]),
        "hedge": np.append(-slopes / _gains(match), np.full(len(factors), np.nan)),
    }
    return pd.DataFrame(columns, index) + 0.0  # which turns −0 into 0
