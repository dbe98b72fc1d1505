"""Joslin, Singleton and Zhu's cross-section: Gaussian factors that are components of the model's own zero yields."""

import dataclasses
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.dynamics.moments import step_moments
from termjax.errors import InputError, counted
from termjax.instruments import Instrument, years_of
from termjax.instruments.schedules import standard_tenor
from termjax.linalg import solve
from termjax.modelling import Dynamics, Loading, Model, Range, Sample
from termjax.modelling.sample import bonds_make_curve, curve_points
from termjax.models.jsz.starts import MOST_GROWTH, least_squares
from termjax.pytrees import Numbers
from termjax.tracing import is_plain, namespace

USUAL_TENORS = ("3M", "6M", "1Y", "2Y", "4Y", "7Y", "10Y")
_MOST_TENORS = 400
_MET = 2e-3  # between two speeds


@jit
def _rotated(
    speeds: Float[Array, "n"],
    drift_q: Array,
    sigma: Array,
    weights: Float[Array, "n tenors"],
    years: Any,
    further: tuple[Float[Array, "n"], Array] | None,
) -> tuple[Dynamics, Loading]:
    """The risk-neutral dynamics and the short rate in terms of the components p = shift + turn · z.

    Any `further` shock has a direction, and the volatility that it gives the short rate.
    """
    n, pull = len(speeds), jnp.diag(speeds) - np.eye(len(speeds), k=-1)
    # With b(τ) the loadings of −log price on z, (b, 1) solves a linear equation. Start that with a unit shock to its
    # last entry, and its covariance is ∫ (b, 1)(b, 1)ᵀ, which holds both the drift's term and convexity.
    unit = np.eye(n + 1)
    dual = Dynamics(jnp.pad(pull.T, (0, 1)) - np.outer(unit[n - 1], unit[n]), np.zeros(n + 1), unit[:, n:])
    solved, averaged = step_moments(dual, jnp.asarray(years)), weights / years
    turn = averaged @ solved.matrix[:, :n, n]
    back = solve(turn, jnp.eye(n))
    if further is not None:
        sigma = jnp.column_stack([sigma, further[0] * further[1] / (back[-1] @ further[0])])
    shocks = back @ sigma
    convexity = jnp.sum(solved.covariance[:, :n, :n] * (shocks @ shocks.T), axis=(1, 2)) / 2
    shift, speed = averaged @ (drift_q * solved.covariance[:, 0, n] - convexity), turn @ pull @ back
    return Dynamics(speed, speed @ shift + drift_q * turn[:, 0], sigma), Loading(-back[-1] @ shift, back[-1])


class Canonical(Model):
    """A model whose first factors are those of `JSZ`, under the same names for their parameters and settings."""

    default_initial: ClassVar[str] = "stationary"

    if TYPE_CHECKING:
        factors: int
        tenors: Any
        kappa_q: Numbers
        drift_q: Numbers
        sigma: Numbers
        weights: Numbers

    def check_settings(self) -> None:
        super().check_settings()
        self.tenors = tuple(map(standard_tenor, listed(self.tenors, self.name, "tenors")))
        if not 0 < len(set(self.tenors)) == len(self.tenors) <= _MOST_TENORS:
            raise InputError(
                f"{self.name} takes from 1 to {_MOST_TENORS} distinct tenors. Choose some with `--instruments`."
            )

    @property
    def _years(self) -> np.ndarray:
        return np.array(list(map(years_of, self.tenors)))

    @property
    def _repeated(self) -> bool:
        return len(self.kappa_q) < self.factors

    def _components(self) -> tuple[str, ...]:
        return tuple(f"pc{i + 1}" for i in range(self.factors))

    def _priced(self, further: tuple[Array, Array] | None = None) -> tuple[Dynamics, Loading]:
        """The components' risk-neutral dynamics, and the short rate in terms of them."""
        speeds, n = jnp.append(self.kappa_q, self.kappa_q[-1:]) if self._repeated else self.kappa_q, self.factors
        return _rotated(speeds, self.drift_q, self.sigma[:n, :n], self.weights, self._years, further)

    def _speeds(self) -> Range:
        return Range(lower=-MOST_GROWTH / self._years.max())

    def _least_squares(self, sample: Sample) -> dict[str, Any]:
        return least_squares(sample.rates(), self._years, np.asarray(self.weights), self._repeated)

    def normalised(self) -> Self:
        xp, single = namespace(self.kappa_q), self.factors - 2 * self._repeated
        speeds = xp.asarray(self.kappa_q)
        return dataclasses.replace(self, kappa_q=xp.concatenate([xp.sort(speeds[:single]), speeds[single:]]))

    def for_instruments(self, instruments: Sequence[Instrument], earlier: Model | None) -> Self:
        if not is_plain(self.weights) or not np.isnan(self.weights).any():
            return super().for_instruments(instruments, earlier)
        tenors = tuple(dict.fromkeys(one.tenor for one in sorted(curve_points(instruments), key=lambda x: x.years)))
        tenors = self.tenors if bonds_make_curve(instruments) else tenors
        if len(tenors) < self.factors:
            raise InputError(
                f"{self.name} with {counted(self.factors, 'factor')} needs riskless yields or forward rates of as many "
                f"tenors, and the panel has {len(tenors)}. Add some, or ask for fewer factors (`--set factors=N`)."
            )
        own = dataclasses.replace(self, tenors=tenors, weights=None)
        return super(Canonical, own).for_instruments(instruments, earlier)

    def coinciding(self) -> dict[str, str]:
        heads = (np.abs(np.subtract.outer(*[np.asarray(self.kappa_q)] * 2)) < _MET).argmax(axis=1)
        return {f"kappa_q[{i}]": f"kappa_q[{head}]" for i, head in enumerate(heads) if head != i}


def listed(value: Any, model: str, name: str) -> list[str]:
    names = re.findall(r"[^\s,\[\]()\"']+", value) if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(one, str | Instrument) for one in names):
        other = "true, false or " * (name == "exact")
        raise InputError(f'{model}: {name} must be {other}a list such as ["6M", "2Y", "10Y"], not {value!r}.')
    return list(map(str, names))
