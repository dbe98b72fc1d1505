"""A model as observables see it, and one measurement for any mix of them.

Every instrument, built in or not, is asked for its `pricer`. Answers of one form are then solved together.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import pandas as pd

from termjax.dynamics.law import Dynamics, as_floats
from termjax.errors import InputError
from termjax.instruments import Instrument, as_instruments
from termjax.instruments.bonds import Payments
from termjax.instruments.instrument import grouped, schedules_of
from termjax.instruments.kinds import Expectation, Ratios
from termjax.pricing.bond_prices import measure_bonds
from termjax.pricing.expectations import Mean, expectations
from termjax.pricing.measurement import Loading, Measurement, Quote, joined, of_functions
from termjax.pricing.rates import Rates, plain_years
from termjax.pricing.ratios import measure_ratios


class ByDate(NamedTuple):
    """What pricing needs of each date. It is data, so other dates of the same number need no new compilation.

    Attributes:
        loss: the CDS loss rate, where it varies.
        schedules: what each class of instruments needs, in the order in which the classes first appear.
    """

    loss: Any = None
    schedules: tuple[Any, ...] = ()


def by_date(instruments: Sequence[Instrument], dates: pd.DatetimeIndex | None = None, loss: Any = None) -> ByDate:
    return ByDate(loss, schedules_of(instruments, dates))


class Market(Rates):
    """What an instrument's `pricer` is given. Its methods solve at once, and return functions of the state.

    Attributes:
        dynamics, physical: the state's risk-neutral law, and its physical one.
        factor_names: in the order of the state.
        short_rate, credit, interbank: as the model gave them.
    """

    physical: Dynamics
    factor_names: tuple[str, ...] = eqx.field(static=True)
    expected_yield: Callable[[float], Mean | None]
    loss: Any = None  # by date, while a panel that has one is priced

    def quote(self, instrument: str | Instrument) -> Quote:
        """The function from a state to an instrument's quote: a `Loading`, where it is affine or quadratic."""
        measurement = self.measure(chosen := as_instruments(instrument), by_date(chosen, loss=self.loss))
        if jax.tree.leaves(measurement.inputs):
            raise InputError(f"{instrument} takes the panel's loss by date. Return its pricer, and not market.quote.")
        quotes = measurement.function(self.factors)
        return quotes[0] if isinstance(quotes, Loading) else lambda state: quotes(as_floats(state))[0]

    def expected(self, quote: Quote, years: float, *, averaged: bool = False) -> Quote:
        """The physical expectation of a function of the state `years` ahead, or `averaged` over that time.

        For a `Loading` it is exact, and a `Loading` too. For any other function, the later state is taken as normal.
        """
        if plain_years(years).ndim or (averaged and not years):
            raise InputError(f"An expectation takes one number of years, and an average more than none, not {years!r}.")
        return expectations(self.physical, [(self._checked(quote, "market.expected"), None, float(years), averaged)])[0]

    def _checked(self, quote: Any, where: object) -> Quote:
        shapes = (self.factors,), (self.dynamics.size,)
        if not callable(quote) or (isinstance(quote, Loading) and quote.linear.shape not in shapes):
            raise InputError(f"{where} needs a function of the state, or a Loading with {self.factors} weights.")
        return quote

    def _surveys(self, asked: Sequence[Expectation]) -> Measurement:
        zeros = {zero: self.quote(zero) for zero in dict.fromkeys(one.zero for one in asked)}
        rules = {zero: self.expected_yield(zero.years) if zero.day_count == 1 else None for zero in zeros}
        rows = [(zeros[zero], rules[zero], years, averaged) for zero, years, averaged in asked]
        return of_functions(expectations(self.physical, rows), self.factors)

    def measure(self, instruments: Sequence[Instrument], dated: ByDate | None = None) -> Measurement:
        if not instruments:
            raise InputError("There is nothing to price. Name at least one instrument, such as swap_5Y.")
        loss, schedules = dated or by_date(instruments)
        market, parts = dataclasses.replace(self, loss=loss), []
        for members, schedule in zip(grouped(map(type, instruments)).values(), schedules, strict=True):
            answers = [instruments[i].pricer(market) for i in members]
            for form, own in grouped(map(type, answers)).items():
                asked = [answers[k] for k in own]
                if form is Ratios:
                    part = measure_ratios(self, asked, loss)
                elif form is Expectation:
                    part = self._surveys(asked)
                elif form is Payments:
                    part = measure_bonds(self, asked, schedule)
                else:
                    asked = [self._checked(answers[k], f"The pricer of {instruments[members[k]]}") for k in own]
                    rows = [schedule[k] for k in own] if isinstance(schedule, list) else None
                    part = of_functions(asked, self.factors, rows)
                parts.append(([members[k] for k in own], part))
        return joined(parts, self.factors)
