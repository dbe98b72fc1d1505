"""Quotes on a firm that defaults at a barrier, beside riskless ones."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.errors import InputError
from termjax.instruments import Instrument, schedule
from termjax.pricing.first_passage import fortet
from termjax.pricing.first_passage.problem import Firm
from termjax.pricing.market import Market
from termjax.pricing.measurement import Measurement, joined
from termjax.pricing.quotes import ByDate, measure

_MEASURES = {
    "pd": "physical",
    "survival": "risk-neutral",
    "yieldspread": "forward",
    "zero": "forward",
    "par": "forward",
}
_LARGEST_ERROR = 0.05  # in a probability, beyond which there is no quote


class _DateByDate(Measurement):
    """One state's recursion takes a few megabytes, so a long path is not priced all at once."""

    def along(self, states: Float[Array, "dates n"]) -> Float[Array, "dates instruments"]:
        return jax.lax.map(lambda row: self.quotes(*row), (states, self.inputs))[:, self.slots]


def is_on_firm(instrument: Instrument) -> bool:
    """Whether the quote carries default risk. Any issuer is the firm."""
    if type(instrument) is not Instrument:
        return False
    return instrument.kind in ("pd", "survival", "yieldspread", "cds") or bool(instrument.issuer)


def _periods(instrument: Instrument) -> list[tuple[float, float]]:
    if instrument.kind not in _MEASURES:
        raise InputError(
            f"A first-passage model cannot price {instrument}. Its quotes on the firm are pd, survival, yieldspread, "
            "ISSUER:zero and ISSUER:par. Leave the others out (--instruments)."
        )
    return schedule(instrument.years, 1 / (instrument.frequency or 2) if instrument.kind == "par" else np.inf)


def _measure_firm(firm: Firm, market: Market, instruments: Sequence[Instrument]) -> Measurement:
    periods = [_periods(one) for one in instruments]
    needs = [[(_MEASURES[one.kind], end) for _, end in own] for one, own in zip(instruments, periods, strict=True)]
    questions = list(dict.fromkeys(question for own in needs for question in own))
    kernels = jax.lax.map(jax.checkpoint(lambda passage: fortet.kernel(passage, firm.steps)), firm.passages(questions))
    riskless = market.discount([maturity for _, maturity in questions])

    @jax.checkpoint
    def passed(kernel: fortet.Kernel, state: Array) -> Array:
        value, error = fortet.probability(kernel, state, firm.steps)
        return value + jnp.where(error <= _LARGEST_ERROR, 0.0, jnp.nan)

    def quotes(state: Array, _: Any) -> Array:
        chances, prices = jax.lax.map(lambda kernel: passed(kernel, state), kernels), riskless(state)

        def quote(one: Instrument, own: list[tuple[float, float]], places: np.ndarray) -> Array:
            chance, price = chances[places], prices[places]
            if one.kind in ("pd", "survival"):
                return chance[0] if one.kind == "pd" else 1 - chance[0]
            if one.kind == "par":
                risky = price * (1 - firm.loss * chance)
                return (1 - risky[-1]) / jnp.sum(risky * np.diff(own)[:, 0] * one.day_count)
            exponent = -jnp.log1p(-firm.loss * chance[0]) - (jnp.log(price[0]) if one.kind == "zero" else 0.0)
            return exponent / (one.years * one.day_count)

        places = [np.array([questions.index(question) for question in own]) for own in needs]
        return jnp.stack([quote(*each) for each in zip(instruments, periods, places, strict=True)])

    return Measurement(quotes, np.arange(len(instruments)))


def measure_with_firm(firm: Firm, market: Market, instruments: Sequence[Instrument], dated: ByDate) -> Measurement:
    """The measurement of instruments of which at least one is on the firm. The others go to the transform."""
    risky = [i for i, one in enumerate(instruments) if is_on_firm(one)]
    parts = [(risky, _measure_firm(firm, market, [instruments[i] for i in risky]))]
    if rest := [i for i in range(len(instruments)) if i not in risky]:
        others = [instruments[i] for i in rest]
        schedules = dict(zip(dict.fromkeys(map(type, instruments)), dated.schedules, strict=True))
        theirs = dated._replace(schedules=tuple(schedules[cls] for cls in dict.fromkeys(map(type, others))))
        parts.append((rest, measure(market, others, theirs)))
    return _DateByDate(*joined(parts, market.factors))
