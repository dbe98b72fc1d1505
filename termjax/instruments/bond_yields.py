"""Between a bond's price and its yield to maturity.

The payments that remain are a measure over time, and the price at a yield is its Laplace transform. Gauss's rule for
that measure gives the transform from a few payments, so that every bond has one shape, whatever its terms.
"""

from typing import NamedTuple

import numpy as np

from termjax.tracing import T, detached, namespace

POINTS = 6
_USUAL = 0.05  # the rate at which the rule is exact. 15 points away, a 30-year yield is right to 1e-8
_SPENT = 1e-7  # years: a spread of the payments below which no further point is needed


class Compounding(NamedTuple):
    """By [..., point]: the years to a few payments, and their values at the usual rate. The rest is by [...]."""

    years: np.ndarray
    values: np.ndarray
    frequency: np.ndarray

    @classmethod
    def blank(cls, *shape: int) -> "Compounding":
        """That of one unit in a year, which is harmless where there is no bond."""
        return cls(np.ones((*shape, POINTS)), np.full((*shape, POINTS), 1 / POINTS), np.ones(shape))

    @classmethod
    def of(
        cls, years: np.ndarray, amounts: np.ndarray, cases: np.ndarray, waits: np.ndarray, frequency: int
    ) -> "Compounding":
        """From payments by [case, payment]. Each date has one of the `cases`, and so many years before it begins."""
        points, values = _gauss(years, amounts * np.exp(-_USUAL * years))
        waits = waits[:, None]
        return cls(
            points[cases] + waits, values[cases] * np.exp(-_USUAL * waits), np.full(len(cases), float(frequency))
        )

    def _discounted(self, rate: np.ndarray) -> np.ndarray:
        return self.values * namespace(self, rate).exp((_USUAL - rate)[..., None] * self.years)

    def continuous(self, yields: np.ndarray) -> np.ndarray:
        return self.frequency * np.log1p(yields / self.frequency)

    def prices(self, yields: np.ndarray) -> np.ndarray:
        """Dirty ones, in plain numbers."""
        return self._discounted(self.continuous(yields)).sum(axis=-1)

    def durations(self, yields: np.ndarray) -> np.ndarray:
        """Macaulay's, in plain numbers."""
        return (self._discounted(self.continuous(yields)) * self.years).sum(axis=-1) / self.prices(yields)

    def yields(self, prices: T, steps: int = 3) -> T:
        """From dirty prices, which JAX may be tracing.

        The logarithm of the price is convex in the rate and nearly straight, so Newton's `steps` need no safeguard.
        They carry no derivatives. The last step inverts the cumulants' series, which makes three of them exact.
        """
        xp = namespace(self, prices)
        target, rate = xp.log(prices), np.full(np.shape(self.frequency), _USUAL)
        for step in range(steps + 1):
            shares = self._discounted(rate) if step else self.values
            total = shares.sum(axis=-1)
            mean = (shares * self.years).sum(axis=-1) / total
            move = (xp.log(total) - (target if step == steps else detached(target))) / mean
            rate = rate + move if step < steps else rate
        apart = self.years - mean[..., None]
        second, third = ((shares * apart**power).sum(axis=-1) / (total * mean) for power in (2, 3))
        rate = rate + move * (1 + move * (second / 2 + move * (second**2 / 2 - third / 6)))
        return self.frequency * xp.expm1(rate / self.frequency)


def _gauss(years: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the weights [case, point] of each case's rule, by Lanczos's recursion (Golub and Welsch 1969)."""
    total = weights.sum(axis=1, keepdims=True)
    basis, jacobi = np.sqrt(weights / total)[:, None], np.zeros((len(years), POINTS + 1, POINTS + 1))
    for point in range(POINTS):
        image = years * basis[:, point]
        jacobi[:, point, point] = np.sum(image * basis[:, point], axis=1)
        for _ in range(2):  # against rounding
            image -= (image[:, None] @ basis.mT @ basis)[:, 0]
        length = np.linalg.norm(image, axis=1)
        jacobi[:, point + 1, point] = length * (length > _SPENT)
        basis = np.concatenate([basis, (image / np.where(length > _SPENT, length, np.inf)[:, None])[:, None]], axis=1)
    nodes, vectors = np.linalg.eigh(jacobi[:, :POINTS, :POINTS])
    return nodes, total * vectors[:, 0] ** 2
