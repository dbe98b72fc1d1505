"""Claims on a firm that defaults at a barrier, beside an affine riskless curve. Any issuer is the firm."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from termjax.instruments import is_risky
from termjax.instruments.kinds import BOND, ON_FIRM, PROTECTION, RISKLESS, SURVIVAL, Claim, Ratios
from termjax.instruments.known_curves import log_discounts
from termjax.pricing.curves.affine import Affine
from termjax.pricing.curves.base import Curves
from termjax.pricing.first_passage import fortet
from termjax.pricing.first_passage.problem import Firm, Passage
from termjax.pricing.measurement import Measurement, joined
from termjax.pricing.ratios import claim_by_claim, claims_of

_MEASURES = {"default": "physical", "survival": "risk-neutral"}
_LARGEST_ERROR = 0.05  # in a probability of first passage, beyond which there is no quote
_FEWEST_SHARED = 16  # steps


def _has_rates(firm: Firm) -> bool:
    return firm.risk_neutral.size > 1


def _passages(firm: Firm, questions: list[tuple[str, float]], paid: bool, shared: bool) -> Callable[[Array], tuple]:
    """From a state to what `fortet.value` gives for each question.

    `shared` solves once for all usual states, with half the steps.
    """
    centre, spread = firm.usual_states() if shared else (None, None)
    steps = min(firm.steps, max(_FEWEST_SHARED, firm.steps // 8 * fortet.COARSEST)) if shared else firm.steps

    def hedged(ready: tuple, state: Array) -> fortet.Hedge:
        return fortet.hedge(ready[0], state, steps, ready[1], shared)

    def prepare(passage: Passage) -> tuple:
        payoffs = None
        if paid:
            payoffs = fortet.at_default(passage, steps) if _has_rates(firm) else fortet.timing(steps)
        ready = fortet.kernel(passage, steps, spread), payoffs
        return ready if centre is None else hedged(ready, centre)

    prepared = jax.lax.map(jax.checkpoint(prepare), firm.passages(questions))
    if shared:
        return lambda state: jax.vmap(fortet.value, (0, None))(prepared, state)
    one = jax.checkpoint(lambda ready, state: fortet.value(hedged(ready, state), state))
    return lambda state: jax.lax.map(lambda ready: one(ready, state), prepared)


def _on_firm(curves: Curves, firm: Firm, shared: bool, claims: list[Claim]) -> Callable[..., Array]:
    """The function from a state, and any known curve of its date, to the claims."""
    needs = {c: (_MEASURES.get(c.curve.role, "forward"), c.time) for c in claims if c.curve != RISKLESS}
    questions = list(dict.fromkeys(needs.values()))
    protects = any(claim.curve == PROTECTION for claim in claims)
    passages = _passages(firm, questions, protects, shared)
    # With known rates, what is paid at default needs the curve up to each maturity.
    maturities = [time for _, time in questions] if protects and not _has_rates(firm) else []
    times = np.concatenate([[claim.time for claim in claims], maturities, *map(fortet.discount_times, maturities)])
    riskless = dataclasses.replace(curves, inputs={}).discounts(times)  # for a date with no curve of its own

    def in_bonds(payoffs: Array, prices: Array) -> Array:
        ends, before = jnp.split(prices[len(claims) :], [len(maturities)])
        each = zip(payoffs, before.reshape(len(maturities), -1), maturities, strict=True)
        return jnp.stack([fortet.on_known_curve(*one) for one in each]) / ends[:, None]

    def value(claim: Claim, price: Array, chances: Array, payoffs: Array) -> Array:
        if claim.curve == RISKLESS:
            return price
        chance, paid = (part[questions.index(needs[claim])] for part in (chances, payoffs))
        if claim.curve.role in _MEASURES:
            return 1 - chance if claim.curve == SURVIVAL else chance
        if claim.curve == PROTECTION:
            return price * paid[0]  # for a loss of one
        if claim.curve.role == "forgone":  # premiums fall due half a period later than if they were paid evenly
            return price * (paid[1] - claim.curve.term / 2 * (paid[0] - chance))
        if claim.reading == "price":
            return price * (1 - firm.loss * chance)
        return -jnp.log1p(-firm.loss * chance) - (jnp.log(price) if claim.curve == BOND else 0.0)

    def values(state: Array, curve: Array | None = None) -> Array:
        chances, errors, payoffs = passages(state)
        prices = riskless(state) if curve is None else jnp.exp(-log_discounts(curve, times))
        payoffs = in_bonds(payoffs, prices) if maturities else payoffs
        chances += jnp.where(errors <= _LARGEST_ERROR, 0.0, jnp.nan)
        return jnp.stack([value(claim, prices[i], chances, payoffs) for i, claim in enumerate(claims)])

    return values


class FirstPassage(Curves):
    """`firm` is called only for risky quotes, so that it may refuse them."""

    firm: Callable[[], Firm] = eqx.field(kw_only=True)

    formulas: ClassVar[Mapping[str, Callable]] = ON_FIRM

    @property
    def has_default_risk(self) -> bool:
        return True

    def affine(self, subject: str) -> Curves:
        return Affine.around(self).affine(subject)

    def accrued(self, before: Array, after: Array, mean: Array, years: Array) -> Array:
        """The firm survives a step if it starts and ends below the barrier, and so does a Brownian bridge between."""
        variance = jnp.sum(self.dynamics.volatility[-1] ** 2) * years
        passes = jnp.exp(-2 * jnp.minimum(before[-1], 0.0) * jnp.minimum(after[-1], 0.0) / variance)
        return jnp.append(super().accrued(before, after, mean, years), -jnp.log1p(-passes))

    def measure(self, asked: Sequence[Ratios]) -> Measurement:
        risky = [i for i, ratios in enumerate(asked) if is_risky(ratios.instrument)]
        riskless = [i for i in range(len(asked)) if i not in risky]
        parts = [(riskless, Affine.around(self).measure([asked[i] for i in riskless]))] if riskless else []
        if not risky:
            return parts[0][1]
        formulas = [asked[i].formula for i in risky]
        protects = np.array([any(claim.curve == PROTECTION for claim in claims_of(one)) for one in formulas])
        firm = self.firm()

        def on_firm(shared: bool) -> Measurement:
            unit = claim_by_claim(formulas, functools.partial(_on_firm, self, firm, shared))

            def quotes(state: Array, today: tuple[Array | None, Array | None]) -> Array:
                curve, loss = today
                return unit.quotes(state, curve) * jnp.where(protects, firm.loss if loss is None else loss, 1.0)

            loss = self.inputs.get("loss") if protects.any() else None
            return Measurement(quotes, unit.slots, (self.inputs.get("curve"), loss))

        return joined([(risky, on_firm(False)._replace(shared=lambda: on_firm(True))), *parts], self.factors)
