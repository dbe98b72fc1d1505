"""A model as observables see it, and one measurement for any mix of them.

Every instrument, built in or not, is asked for its `pricer`. Answers of one type are then solved together.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from termjax.dynamics.law import Dynamics, as_floats
from termjax.errors import InputError
from termjax.instruments import Instrument, as_instruments
from termjax.instruments.bonds import Payments
from termjax.instruments.flows import Totals
from termjax.instruments.inputs import ByDate, by_date
from termjax.instruments.instrument import families, grouped
from termjax.instruments.kinds import RISKLESS, Contract, Expectation, Future, Indexed, Ratios
from termjax.instruments.options import Option
from termjax.pricing.bond_prices import measure_bonds
from termjax.pricing.contract_prices import measure_contracts
from termjax.pricing.curves.base import Curves
from termjax.pricing.expectations import expectations, measure_expectations
from termjax.pricing.flows import measure_flows
from termjax.pricing.futures import measure_futures
from termjax.pricing.indexed import measure_indexed
from termjax.pricing.measurement import Loading, Measurement, Quote, joined, of_functions
from termjax.pricing.options import measure_options
from termjax.pricing.rates import Credit, Discount, Indexation, TermRates, Times, plain_years
from termjax.pricing.shift import Shift
from termjax.pricing.transform import transform

#: For each type of answer: from the market, all such answers and what they need by date, to their measurement.
SOLVERS: dict[type, Callable[..., Measurement]] = {
    Ratios: lambda market, asked, _schedules: market.curves.measure(asked),
    Expectation: measure_expectations,
    Indexed: measure_indexed,
    Payments: measure_bonds,
    Contract: measure_contracts,
    Totals: measure_flows,
    Future: measure_futures,
    Option: measure_options,
}


class Market(eqx.Module):
    """What an instrument's `pricer` is given. Its methods solve at once, and return functions of the state.

    Attributes:
        factor_names: in the order of the state.
    """

    curves: Curves
    factor_names: tuple[str, ...] = eqx.field(static=True)
    macro: dict[str, Quote]

    @property
    def dynamics(self) -> Dynamics:
        """The state's, under the risk-neutral measure."""
        return self.curves.dynamics

    @property
    def physical(self) -> Dynamics:
        """The state's dynamics under the physical measure."""
        return self.curves.physical

    @property
    def short_rate(self) -> Loading:
        """The model's riskless rate."""
        return self.curves.short_rate

    @property
    def credit(self) -> Credit | None:
        """The model's default risk, if it has any."""
        return self.curves.credit

    @property
    def interbank(self) -> TermRates | None:
        """The model's unsecured term rates, if it has any."""
        return self.curves.interbank

    @property
    def indexation(self) -> Indexation | None:
        """The model's inflation and indexed bonds, if it has any."""
        return self.curves.indexation

    def without_premia(self) -> "Market":
        """The market whose `dynamics` are the physical ones. A hazard stays the same function of the state."""
        return self._with(self.curves.without_premia())

    def _with(self, curves: Curves) -> "Market":
        return dataclasses.replace(self, curves=curves)

    def _shifted(self, shift: Shift | None) -> "Market":
        return self._with(dataclasses.replace(self.curves, shift=shift))

    def discount(self, times: Times, issuer: str | None = None, *, rate: Loading | None = None) -> Discount:
        """The prices of one unit paid at each of several times, as a function of the state.

        Args:
            times: years, as plain numbers that JAX is not tracing.
            issuer: whose payments they are; by default they are riskless.
            rate: another rate to discount at, such as a hazard. The prices are then E exp(−∫ rate).

        Returns:
            A function from a state to the prices, in the shape of `times`.

        Raises:
            InputError: when a time is negative, not finite or traced; an issuer is given with a `rate`, or the model
                has no hazard for it; or there is no `rate`, and the panel has a curve by date.
        """
        years, curves = plain_years(times), self.curves
        if issuer is not None and (self.credit is None or rate is not None):
            raise InputError(f"Discounting for {issuer} needs a model with default risk, and takes no other rate.")
        prices = (
            curves.discounts(years.ravel(), issuer) if rate is None else curves.expected_discounts(rate, years.ravel())
        )
        return lambda state: prices(state).reshape(years.shape)

    def transform(self, terminal: Loading, times: Times, *, rate: Loading | None = None) -> Discount:
        """E exp(−∫ rate − terminal(x)), for the state x at each of several times, as a function of today's.

        An option of your own can be priced from it: with an imaginary `terminal` it is a characteristic function.

        Args:
            terminal: a real or complex function of the later state, or a stack of them.
            times: years, as plain numbers that JAX is not tracing.
            rate: by default the short rate, with which the result is a price. `short_rate * 0` gives no discounting.

        Returns:
            A function from a state to the expectations under `dynamics`, in the shape of the stack and then that of
            `times`. They are NaN where they do not exist, or a `Solver` is needed to find them.

        Raises:
            InputError: when a time is negative, not finite or traced; `terminal` is no `Loading` of this state; the
                riskless curve is not affine; or the panel has a curve by date.
        """
        years, curves, size = plain_years(times), self.curves.affine("a transform"), self.dynamics.size
        if not isinstance(terminal, Loading) or terminal.linear.shape[-1:] != (size,):
            raise InputError(f"market.transform needs a Loading with {size} weights, or a stack of them.")
        stack = terminal.linear.shape[:-1]
        terminal = dataclasses.replace(terminal, constant=jnp.broadcast_to(terminal.constant, stack))
        terminal = jax.tree.map(lambda part: part.reshape(-1, *part.shape[len(stack) :]), terminal)
        rates = (curves.short_rate if rate is None else rate)[None][np.zeros(math.prod(stack), int)]
        exponents, _ = transform(curves.dynamics, rates, years.ravel(), curves.solver, terminal=terminal)
        added = curves.added([(RISKLESS, None)], years.ravel())[0] if rate is None else 0.0
        return lambda state: jnp.exp(-exponents(as_floats(state)) - added).reshape(stack + years.shape)

    def quote(self, instrument: str | Instrument) -> Quote:
        """Another instrument's quote, to build on.

        Args:
            instrument: one that does not depend on the date, or its name.

        Returns:
            The function from a state to its quote in decimals, which is a `Loading` where it is affine or quadratic.

        Raises:
            InputError: when the model cannot price it, or it needs the date, or the panel's loss rate or curve by date.
        """
        measurement = self.measure(chosen := as_instruments(instrument), by_date(chosen, **self.curves.inputs))
        if jax.tree.leaves(measurement.inputs):
            raise InputError(
                f"{instrument} takes the panel's loss by date, or its curve. Return its pricer, and not market.quote."
            )
        quotes = measurement.function(self.curves.factors)
        return quotes[0] if isinstance(quotes, Loading) else lambda state: quotes(as_floats(state))[0]

    def expected(self, quote: Quote, years: float, *, averaged: bool = False) -> Quote:
        """The expectation of a function of the later state, under the physical measure.

        Args:
            quote: a function from a state to one number, such as `Market.quote` gives.
            years: how far ahead, as one plain number.
            averaged: whether to take the average over that time, and not the value at its end.

        Returns:
            A function of today's state. For a `Loading` it is exact, and a `Loading` too. For any other function, the
            later state is taken as normal.

        Raises:
            InputError: when `years` is not one plain number, is negative, or is zero for an average; or `quote` is not
                a function of this state.
        """
        if plain_years(years).ndim or (averaged and not years):
            raise InputError(f"An expectation takes one number of years, and an average more than none, not {years!r}.")
        return expectations(self.curves, [(self._checked(quote, "market.expected"), None, float(years), averaged)])[0]

    def _checked(self, quote: object, where: str) -> Quote:
        factors = self.curves.factors
        shapes = (factors,), (self.dynamics.size,)
        if isinstance(quote, Loading) and any(map(jnp.iscomplexobj, jax.tree.leaves(quote))):
            raise InputError(f"{where} needs a real quote, and this Loading is complex. Take its real part.")
        if not callable(quote) or (isinstance(quote, Loading) and quote.linear.shape not in shapes):
            raise InputError(f"{where} needs a function of the state, or a Loading with {factors} weights.")
        return quote

    def _measure(self, instruments: Sequence[Instrument], schedules: tuple) -> Measurement:
        parts = []
        for members, schedule in zip(families(instruments), schedules, strict=True):
            answers = [instruments[i].pricer(self) for i in members]
            for form, places in grouped(map(type, answers)).items():
                # A class gives each of its instruments a schedule, in a list, or all of them one.
                needs = [schedule[k] for k in places] if isinstance(schedule, list) else schedule
                if form in SOLVERS:
                    part = SOLVERS[form](self, [answers[k] for k in places], needs)
                else:
                    functions = [self._checked(answers[k], f"The pricer of {instruments[members[k]]}") for k in places]
                    part = of_functions(functions, self.curves.factors, needs if isinstance(needs, list) else None)
                parts.append(([members[k] for k in places], part))
        return joined(parts, self.curves.factors)

    def measure(self, instruments: Sequence[Instrument], dated: ByDate | None = None) -> Measurement:
        """The measurement equation of any mix of instruments, with every transform solved.

        Args:
            instruments: at least one.
            dated: what pricing needs of each date: the instruments' schedules, and any inputs by date.

        Returns:
            A named tuple. `quotes(state, inputs[date])` is a vector in which the instruments stand at `slots`, and
            `degree` is 1 if every quote is affine in the state, 2 if at most quadratic, and otherwise None.

        Raises:
            InputError: when there are no instruments, one cannot be priced or needs `dated`, a `pricer` returns no
                function of the state, or the model cannot take a lower bound by date.
        """
        if not instruments:
            raise InputError("There is nothing to price. Name at least one instrument, such as swap_5Y.")
        schedules, inputs = dated or by_date(instruments)
        curves = dataclasses.replace(self.curves, inputs=inputs)
        return curves.by_date(lambda own, dated: self._with(own)._measure(instruments, dated), schedules)
