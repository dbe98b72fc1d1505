"""The shift of a model's curves that gives back one date's quotes, and how it moves with each of them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from termjax.analysis.origin import AsOf, Pricing, on_its_date, plain, stage_rows
from termjax.compiling import jit
from termjax.errors import InputError, listing, warn
from termjax.estimation.record import Estimate
from termjax.instruments import Bond, Instrument, contracts, futures, is_indexed, is_published, is_risky, years_of
from termjax.instruments.conventions import ON_OVERNIGHT
from termjax.instruments.flows import day_of
from termjax.instruments.instrument import is_future, is_option, rolls
from termjax.memo import memoised
from termjax.pricing.rates import Credit
from termjax.pricing.shift import REAL_RATE, REPO_SPREAD, SHORT_RATE, Shift, hazard_of, spread_of

#: They stand for a riskless curve that has no quotes in the fit.
CURVE_KEYS = tuple(Instrument("zero", tenor) for tenor in ("3M", "1Y", "2Y", "3Y", "5Y", "7Y", "10Y", "20Y", "30Y"))
_TERM_RATES = {"irs3M": 0.25, "spread3M": 0.25, "irs6M": 0.5, "spread6M": 0.5, "basis3M6M": 0.5}
_UNSHIFTED = ("default3M", "default6M")  # a term rate's shift is to its other part
_SAME_KNOT = 1.002  # the ratio of two maturities
_EXACT, _MATCHED = 1e-12, 1e-6
_MOST_ITERATIONS = 12


def quotes_on(origin: AsOf) -> dict[Instrument, float]:
    """Those of every stage, from the first."""
    stages = stage_rows(origin.fit, origin.row)
    pairs = (zip(stage.panel.instruments, stage.panel.values[row].tolist(), strict=True) for stage, row in stages)
    return {instrument: quote for stage in pairs for instrument, quote in stage if np.isfinite(quote)}


def _rate_of(instrument: Instrument, credit: Credit | None, has_term_rates: bool) -> str | None:
    """The one whose shift answers for this quote, if any does."""
    has_maturity = isinstance(instrument, Bond) or instrument.traits.tenor or instrument.kind in ON_OVERNIGHT
    if is_published(instrument) or instrument.kind in _UNSHIFTED or not has_maturity:
        return None
    if is_risky(instrument):
        return None if credit is None else hazard_of(credit, instrument.issuer)
    if has_term_rates and instrument.kind in ("libor", *_TERM_RATES):
        return spread_of(_TERM_RATES.get(instrument.kind, instrument.years))
    return REAL_RATE if is_indexed(instrument) else REPO_SPREAD if instrument.kind == "repospread" else SHORT_RATE


def _maturity(instrument: Instrument, day: int) -> float:
    """The years to the last date that it depends on."""
    if isinstance(instrument, Bond):
        return max(day_of(instrument.maturity) - day, 1) / 365.25
    if is_future(instrument):
        return (futures.period_of(instrument.kind, instrument.tenor)[1] - day) / futures.YEAR
    if rolls(instrument):
        return (day_of(contracts.maturities(np.array([day], "M8[D]"), instrument.years)[0]) - day) / contracts.YEAR
    period = instrument.kind.removeprefix("forward") if instrument.kind.startswith("forward") else ""
    return instrument.years + (years_of(period) if period else 0.0) if instrument.traits.tenor else 1 / 365


def _knots(maturities: Sequence[float]) -> np.ndarray:
    ascending = np.sort(maturities)
    return ascending[np.append(ascending[1:] > _SAME_KNOT * ascending[:-1], True)]


class Linearised(NamedTuple):
    """Quotes, and their slopes [quote, ...] in the shift's values, in the order of the rates' names, and the state."""

    quotes: np.ndarray
    in_shift: np.ndarray
    in_state: np.ndarray


@jit(static="instruments")
def _linearised(pricing: Pricing, instruments: tuple[Instrument, ...], state: Array, schedules: tuple) -> tuple:
    shift = pricing.shift
    assert shift is not None

    def quotes(values: dict[str, Array], state: Array) -> tuple[Array, Array]:
        moved = pricing.shifted(shift._replace(values=values))
        return (on_its_date(moved.measurement(instruments, schedules), state),) * 2

    return jax.jacfwd(quotes, (0, 1), has_aux=True)(shift.values, state)


def linearised(origin: AsOf, instruments: tuple[Instrument, ...], schedules: tuple) -> Linearised:
    (by_rate, in_state), quotes = plain(_linearised(origin.pricing, instruments, origin.state, schedules))
    return Linearised(quotes, np.hstack([by_rate[name] for name in sorted(by_rate)]), in_state)


def moved_by(shift: Shift, changes: np.ndarray) -> Shift:
    names = sorted(shift.values)
    parts = np.split(changes, np.cumsum([len(shift.values[name]) for name in names])[:-1])
    return shift._replace(values={name: shift.values[name] + parts[i] for i, name in enumerate(names)})


class Match(NamedTuple):
    """A date whose pricing has the shift.

    Attributes:
        keys: the quotes that the shift answers for. `CURVE_KEYS` end them, at the model's own values, if none is
            riskless; `quoted` says how many come before those.
        response: [knot, key], how the shift's values move with each.
        missed: what it does not give back.
    """

    origin: AsOf
    keys: tuple[Instrument, ...]
    quoted: int
    at_keys: Linearised
    response: np.ndarray
    missed: str

    @classmethod
    def of(cls, origin: AsOf) -> "Match":
        solved = _matched(origin.fit, origin.row)
        return cls(origin._replace(pricing=origin.pricing.shifted(solved[0])), *solved[1:])

    def unit_shifts(self, instruments: Sequence[Instrument]) -> list[Shift]:
        """For each, the change in the curves that raises its quote alone by one; none if it is no key."""
        shift = self.origin.pricing.shift
        assert shift is not None
        flat = Shift(shift.knots, jax.tree.map(np.zeros_like, shift.values))
        columns = {key: self.response[:, i] for i, key in enumerate(self.keys[: self.quoted])}
        return [moved_by(flat, columns[key]) if key in columns else flat for key in instruments]

    def warned(self) -> "Match":
        if self.missed:
            warn(f"On {self.origin.date:%Y-%m-%d} {self.missed}")
        return self


@memoised
def _matched(fit: Estimate, row: int) -> tuple[Shift, tuple[Instrument, ...], int, Linearised, np.ndarray, str]:
    """The shift, and then the other attributes of a `Match`."""
    origin = AsOf.on_row(fit, row)
    credit, has_term_rates, quotes = origin.credit, origin.has_term_rates, quotes_on(origin)
    rates = {key: rate for key in quotes if (rate := _rate_of(key, credit, has_term_rates))}
    unreached = [key.name for key in quotes if key not in rates and not is_published(key) and not is_option(key)]
    targets = np.array([quotes[key] for key in rates])
    if SHORT_RATE not in rates.values():
        rates |= dict.fromkeys(CURVE_KEYS, SHORT_RATE)
    knots = {
        name: _knots([_maturity(key, origin.day) for key in rates if rates[key] == name])
        for name in sorted(set(rates.values()))
    }
    values = {name: np.zeros(len(times)) for name, times in knots.items()}
    shift = (origin.pricing.shift or Shift())._replace(knots=knots, values=values)
    priced, change = origin.prepared(list(rates)), np.zeros(sum(map(len, knots.values())))
    for _ in range(_MOST_ITERATIONS):  # Gauss-Newton, since two quotes may share a knot
        shift = moved_by(shift, change)
        at_keys = linearised(origin._replace(pricing=origin.pricing.shifted(shift)), *priced)
        _require_prices(origin, list(rates), at_keys)
        misses = np.pad(targets - at_keys.quotes[: len(targets)], (0, len(rates) - len(targets)))
        response = np.linalg.pinv(at_keys.in_shift)
        if np.abs(change := response @ misses).max() < _EXACT:
            break
    missed = _missed(dict(zip(rates, misses.tolist(), strict=True)), unreached)
    return shift, tuple(rates), len(targets), at_keys, response, missed


def _require_prices(origin: AsOf, keys: Sequence[Instrument], at_keys: Linearised) -> None:
    broken = ~np.isfinite(at_keys.in_shift).all(axis=1) | ~np.isfinite(at_keys.quotes)
    if broken.any():
        raise InputError(
            f"No curve gives back the quotes of {origin.date:%Y-%m-%d}: there is no price for "
            f"{listing(np.array(keys)[broken])} on the way. Check those quotes, or choose another date."
        )


def _missed(misses: dict[Instrument, float], unreached: Sequence[str]) -> str:
    apart = {key.name: abs(miss) for key, miss in misses.items() if abs(miss) > _MATCHED}
    remarks = []
    if apart:
        remarks.append(
            f"no one curve gives back {listing(apart)}, as when two quotes share a maturity. The nearest misses by up "
            f"to {1e4 * max(apart.values()):.2f} bp."
        )
    if unreached:
        remarks.append(f"no shift of a rate reaches {listing(unreached)}, which keep the model's own prices.")
    return " And ".join(remarks)
