"""Curves that are exponentials of affine or quadratic functions of the state, which the transform solves for."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from termjax.errors import InputError
from termjax.fusion import derivative_apart
from termjax.instruments.kinds import Curve
from termjax.linalg import matmul
from termjax.pricing.curves.base import OPTION_MODELS, Curves, Exponents, Owned
from termjax.pricing.curves.blocks import InBlocks, Legs
from termjax.pricing.measurement import Loading, coefficients_of, features_of, stack
from termjax.pricing.ratios import Block
from termjax.pricing.transform import Grid, transform

Solution = tuple[Loading, Loading | None]


def _raised(loading: Loading, by: Array) -> Loading:
    return Loading(loading.constant + by, loading.linear, loading.quadratic)


class Affine(InBlocks):
    def longest_step(self) -> float:
        rates = [self.short_rate, *([] if self.credit is None else self.credit.hazards.values())]
        return np.inf if all(rate.quadratic is None for rate in rates) else super().longest_step()

    def affine(self, subject: str) -> Curves:
        if "curve" in self.inputs:
            raise InputError(f"{subject} needs the rate's own dynamics, and a known curve has none. {OPTION_MODELS}")
        return self if self.short_rate.quadratic is None else super().affine(subject)

    def _at_fixing(self, curves: list[Curve]) -> Loading | None:
        """The terminal exponents of the nested transform: each loan's worth when it is made, and otherwise zero."""
        terms = sorted({curve.term for curve in curves if curve.term})
        if not terms or self.interbank is None:
            return None
        rates = stack([self.short_rate, self.interbank.loan, self.interbank.residual])
        inner, _ = transform(self.dynamics, rates, terms, self.solver)
        # The principal is worth P Ξ and the repayment P Ξ / B, which makes their difference δ L P.
        signs = np.zeros((len(curves), 3, len(terms)))
        for row, curve in enumerate(curves):
            if curve.term:
                signs[row, :, terms.index(curve.term)] = 1, -(curve.role == "repayment"), -curve.residual
        carried = np.arange(self.dynamics.size) < self.factors
        constant = jnp.sum(signs * inner.constant, axis=(1, 2))
        return Loading(constant, jnp.sum(signs[..., None] * inner.linear, axis=(1, 2)) * carried)

    def solve_on(self, curves: Sequence[Owned], payoffs: bool, grid: Grid) -> Solution:
        discount, payoff = self.rates_of(curves, payoffs)
        terminal = self._at_fixing([curve for curve, _ in curves])
        exponents, paid = transform(self.dynamics, discount, grid, self.solver, terminal=terminal, payoff=payoff)
        if self.shift is None:
            return exponents, paid
        integrals, rates = self.added(curves, grid.times)
        return _raised(exponents, integrals), None if paid is None else _raised(paid, rates)

    def as_values(self, solved: Solution) -> Exponents:
        return Exponents.of(*solved, self.factors)

    def legs(self, solved: Solution, index: tuple[np.ndarray, np.ndarray], block: Block) -> tuple[Legs, int | None]:
        quadratic, weights = solved[0].quadratic is not None, block.weights
        exponents = coefficients_of(solved[0][index], self.factors)
        payoffs = None if solved[1] is None else coefficients_of(solved[1][index], self.factors)

        def at(features: Array, coefficients: Array) -> Array:
            return matmul(features.reshape(1, -1), coefficients.reshape(len(features), -1)).reshape(len(index[0]), -1)

        # Logarithms and their slopes are linear in the features, so their weights are applied once, outside the loop.
        terms = [part @ weights[name] for name, part in (("log", exponents), ("slope", payoffs)) if name in weights]
        if terms:
            logs = sum(terms[1:], terms[0])

            def linear(state: Array, known: Array | None) -> Array:
                values = at(features_of(state, quadratic), logs)
                return values if known is None else values + known

            return linear, 1 + quadratic

        def weighted(values: Array, reading: str) -> Array:
            used = np.flatnonzero(weights[reading].any(axis=1)).max(initial=0) + 1
            return matmul(values[:, :used], weights[reading][:used])

        # A filter prices two states for each factor, and one more.
        products, negated = (2 * self.factors + 1) * exponents.size, -exponents

        def priced(state: Array, known: Array | None) -> Array:
            features = features_of(state, quadratic)
            powers = derivative_apart(at(features, negated), products)
            prices = jnp.exp(powers if known is None else powers - known)
            values = block.constants + weighted(prices, "price")
            if "density" in weights:
                values += weighted(prices * derivative_apart(at(features, payoffs), products), "density")
            return derivative_apart(values, products)

        return priced, None
