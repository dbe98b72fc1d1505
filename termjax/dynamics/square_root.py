"""The integral over time of independent square-root factors, from its Laplace transform in closed form.

It is in NumPy. Inverting the transform takes complex rates of up to a billion a year, which no solver could follow.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Inexact

from termjax.dynamics.law import Dynamics

# Abate and Whitt's (1995) Euler algorithm. The damping leaves an error of e^-18.4, and the last terms are averaged.
_DAMPING, _AVERAGED, _FEWEST_TERMS, _MOST_TERMS = 18.4, 14, 24, 400
_SPACING = 0.02  # of the nodes, relative to their size
_SMALLEST, _NEXT_TO_NOTHING = 1e-7, 1e-30


class Roots(NamedTuple):
    """Each follows dx = (drift − speed x) dt + sigma √x dW. A speed may have either sign."""

    speed: Float[np.ndarray, "n"]
    drift: Float[np.ndarray, "n"]
    sigma: Float[np.ndarray, "n"]

    @classmethod
    def of(cls, dynamics: Dynamics) -> "Roots | None":
        """None unless every factor is one, and none depends on another."""
        speed, volatility = np.asarray(dynamics.speed), np.asarray(dynamics.volatility)
        if dynamics.jumps is not None or dynamics.square_root != tuple(range(dynamics.size)):
            return None
        roots = cls(np.diag(speed), np.asarray(dynamics.drift), np.diag(volatility))
        return roots if (speed == np.diag(roots.speed)).all() and (volatility == np.diag(roots.sigma)).all() else None

    def among(self, places: np.ndarray | slice) -> "Roots":
        return Roots(*(part[places] for part in self))

    def exponents(self, rates: Inexact[np.ndarray, "*cases n"], years: float) -> tuple[np.ndarray, np.ndarray]:
        """A [*cases] and B [*cases, n], for which E exp(−∫ rates · x) = exp(−A − B · x) from the state x."""
        product = 2 * self.sigma**2 * rates + _NEXT_TO_NOTHING
        growth = np.sqrt(self.speed**2 + product)
        # The smaller of growth ± speed would be lost to rounding, so it comes from their product.
        larger = growth + np.abs(self.speed)
        smaller = product / larger
        plus, minus = np.where(self.speed >= 0, larger, smaller), np.where(self.speed >= 0, smaller, larger)
        shortfall = (plus + minus * np.exp(-growth * years)) / (2 * growth)
        constants = self.drift / self.sigma**2 * (2 * np.log(shortfall) + minus * years)
        return constants.sum(axis=-1), -rates * np.expm1(-growth * years) / (growth * shortfall)

    def log_laplace(self, rates: Inexact[np.ndarray, "*cases n"], years: float, states: np.ndarray) -> np.ndarray:
        """Of that expectation, by [state, *cases]."""
        constants, slopes = self.exponents(rates, years)
        return -constants - np.tensordot(states, slopes, (1, -1))

    def quadrature(
        self, weights: Float[np.ndarray, "n"], years: float, states: Float[np.ndarray, "dates n"], largest: float
    ) -> tuple[Float[np.ndarray, "nodes"], Float[np.ndarray, "dates nodes"]]:
        """Values of Z = ∫ weights · x, and their chances from each state. The last stands for all from `largest` on.

        A value between two nodes is shared between them so as to keep its mean. The chances are then the second
        differences of E (z − Z)⁺, whose transform is that of Z over s².
        """
        first, second = -self.log_laplace(np.outer([1.0, 2.0], weights), years, states).T
        # Where Z hardly varies, the series needs about as many terms as its mean holds deviations.
        sharpness = np.max(first / np.sqrt(np.maximum(2 * first - second, _NEXT_TO_NOTHING)))
        terms = int(np.clip(3 * sharpness, _FEWEST_TERMS, _MOST_TERMS))
        unit = max(first.min() / 8, _SMALLEST)
        nodes = unit * np.sinh(np.arange(0.0, np.arcsinh(largest / unit) + 2 * _SPACING, _SPACING))
        order = np.arange(terms + _AVERAGED + 1)
        points = (_DAMPING + 2j * np.pi * order) / (2 * nodes[1:, None])
        signs = (-1.0) ** order * scipy.special.bdtrc(order - terms - 1, _AVERAGED, 0.5) / (1 + (order == 0))
        factors = np.exp(_DAMPING / 2) / nodes[1:, None] * signs / points**2
        constants, slopes = self.exponents(points[..., None] * weights, years)
        puts = [(np.exp(-constants - slopes @ state) * factors).real.sum(axis=1) for state in states]
        below = np.diff(puts, prepend=0.0) / np.diff(nodes)
        # The inversion's own error, of about 1e-8, can take a chance of next to nothing below zero.
        chances = np.maximum(np.diff(below, prepend=0.0, append=1.0), 0.0)
        return nodes, chances / chances.sum(axis=1, keepdims=True)
