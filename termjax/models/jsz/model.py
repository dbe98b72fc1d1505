"""The canonical Gaussian model of Joslin, Singleton and Zhu (2011), and with a floor that of Wu and Xia (2016)."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.dynamics.moments import step_moments
from termjax.errors import InputError, counted, listing
from termjax.instruments import Instrument, years_of
from termjax.instruments.schedules import standard_tenor
from termjax.linalg import solve
from termjax.modelling import Dynamics, Loading, Model, Range, Sample, parameter, setting
from termjax.modelling.parameters import COUNTS, FLAGS, Estimates, choice, count_of
from termjax.modelling.sample import curve_points
from termjax.models.floored import Floored, with_bound_starts
from termjax.models.jsz.starts import MOST_GROWTH, least_squares
from termjax.tracing import is_plain, namespace

_USUAL_TENORS = ("3M", "6M", "1Y", "2Y", "4Y", "7Y", "10Y")
_MOST_TENORS = 400
_MET = 2e-3  # between two speeds

# fmt: off
_ESTIMATES: Estimates = {
    "treasuries": ("termjax's fit to month-end Treasury zero yields and surveys of the bill rate, 1990 to 2007", {
        "kappa_q": [0.0447, 0.46068, 1.5227], "drift_q": 0.0034583, "theta": [0.099505, 0.013264, 0.0092627],
        "kappa": [[0.29685, -0.64636, -3.4488], [0.095495, -0.076415, -5.9096], [-0.064517, 0.16506, 2.572]],
        "sigma": [[0.021855, 0.0, 0.0], [0.0063485, 0.0085502, 0.0], [-0.003041, -0.0012633, 0.0030313]],
        "weights": [[0.41372, 0.42545, 0.42895, 0.41038, 0.36228, 0.30544, 0.26625],
                    [-0.40833, -0.34709, -0.21912, 0.0020619, 0.28716, 0.49371, 0.58186],
                    [0.57026, 0.15496, -0.29519, -0.53558, -0.29939, 0.14597, 0.40727]],
    }),
}
# fmt: on


def _square(model: "JSZ") -> tuple[int, int]:
    return model.factors, model.factors


@jit
def _rotated(
    speeds: Float[Array, "n"], drift_q: Array, sigma: Array, weights: Float[Array, "n tenors"], years: Any
) -> tuple[Dynamics, Loading]:
    """The risk-neutral law and the short rate in terms of the components p = shift + turn · z."""
    n, pull = len(speeds), jnp.diag(speeds) - np.eye(len(speeds), k=-1)
    # With b(τ) the loadings of −log price on z, (b, 1) solves a linear equation. Start that with a unit shock to its
    # last entry, and its covariance is ∫ (b, 1)(b, 1)ᵀ, which holds both the drift's term and convexity.
    unit = np.eye(n + 1)
    dual = Dynamics(jnp.pad(pull.T, (0, 1)) - np.outer(unit[n - 1], unit[n]), np.zeros(n + 1), unit[:, n:])
    solved, averaged = step_moments(dual, jnp.asarray(years)), weights / years
    turn = averaged @ solved.matrix[:, :n, n]
    back = solve(turn, jnp.eye(n))
    shocks = back @ sigma
    convexity = jnp.sum(solved.covariance[:, :n, :n] * (shocks @ shocks.T), axis=(1, 2)) / 2
    shift, speed = averaged @ (drift_q * solved.covariance[:, 0, n] - convexity), turn @ pull @ back
    return Dynamics(speed, speed @ shift + drift_q * turn[:, 0], sigma), Loading(-back[-1] @ shift, back[-1])


class JSZ(Floored):
    """Gaussian factors p, which are the principal components of the model's own zero yields.

        physical:      dp = kappa (theta − p) dt + sigma dW
        risk-neutral:  dz₁ = (drift_q − kappa_q₁ z₁) dt + …,   dzᵢ = (zᵢ₋₁ − kappa_qᵢ zᵢ) dt + …,   r = zₙ

    where p = weights · (the zero yields at `tenors`), which is affine in z. The chain has the prices of the paper's
    Jordan form, and needs no special case where two speeds meet. Any Gaussian model whose risk-neutral speeds are real
    is one of these. A speed may be negative, to −6 over the longest tenor. The risk-neutral long-run rate
    is drift_q over their product.

    Normalisations: `weights` is held, at the sample's leading eigenvectors; `sigma` is lower triangular with a positive
    diagonal; and a fit reports `kappa_q` ascending.

    Settings:
        factors: how many, 3 by default.
        repeated: the last two speeds are one, so that `kappa_q` has one entry fewer.
        shadow: the short rate is the greater of r and `lower_bound`, which is held at zero unless given. The factors
            are then the components of the yields without that floor.
        exact: True prices the components of the quotes without error. Names, such as `["zero_6M", "zero_10Y"]`, or
            their tenors, price those quotes without error.
        tenors: those of the components. A fit that has no `weights` takes the panel's.
    """

    name: ClassVar[str] = "jsz"
    default_initial: ClassVar[str] = "stationary"
    unlisted: ClassVar[tuple[str, ...]] = ("weights",)
    estimates: ClassVar = _ESTIMATES

    factors: int = choice(None, COUNTS)
    repeated: bool = choice(False, FLAGS)
    shadow: bool = choice(False, FLAGS)
    exact: Any = setting(False)
    tenors: Any = setting(None)

    kappa_q: Array = parameter(shape=lambda m: (m.factors - m.repeated,))
    drift_q: Array = parameter(scale=0.005)
    kappa: Array = parameter(shape=_square)
    theta: Array = parameter(scale=0.1, shape=lambda m: (m.factors,))
    sigma: Array = parameter(shape=_square)
    weights: Array = parameter(free=False, shape=lambda m: (m.factors, len(m.tenors)))
    lower_bound: Array = parameter(default=0.0, scale=0.005, free=False, when=lambda m: m.shadow)

    def infer_settings(self) -> dict[str, Any]:
        repeated = self.repeated is True
        factors = count_of(self.theta, count_of(self.kappa, count_of(self.kappa_q, 3 - repeated) + repeated))
        return {"factors": factors, "tenors": _USUAL_TENORS}

    def check_settings(self) -> None:
        super().check_settings()
        self.tenors = tuple(map(standard_tenor, _listed(self.tenors, "tenors")))
        if not isinstance(self.exact, bool):
            self.exact = self.exact == "components" or tuple(map(_standard_name, _listed(self.exact, "exact"))) or False
        if self.repeated and self.factors < 2:
            raise InputError("jsz: a repeated speed needs at least two factors.")
        if not 0 < len(set(self.tenors)) == len(self.tenors) <= _MOST_TENORS:
            raise InputError(f"jsz takes from 1 to {_MOST_TENORS} distinct tenors. Choose some with --instruments.")
        if isinstance(self.exact, tuple) and len(self.exact) > self.factors:
            raise InputError(f"jsz: {counted(self.factors, 'factor')} cannot price {len(self.exact)} quotes exactly.")

    def factor_names(self) -> tuple[str, ...]:
        return tuple(f"pc{i + 1}" for i in range(self.factors))

    def typical_state(self) -> Float[Array, "n"]:
        return self.theta

    def physical(self) -> Dynamics:
        return Dynamics(self.kappa, self.kappa @ self.theta, self.sigma)

    def risk_neutral(self) -> Dynamics:
        return self._priced()[0]

    def short_rate(self) -> Loading:
        return self._priced()[1]

    def _priced(self) -> tuple[Dynamics, Loading]:
        speeds = jnp.append(self.kappa_q, self.kappa_q[-1:]) if self.repeated else self.kappa_q
        return _rotated(speeds, self.drift_q, self.sigma, self.weights, np.array(list(map(years_of, self.tenors))))

    def constraints(self) -> dict[str, Range]:
        diagonal, triangle = np.eye(self.factors, dtype=bool), np.tri(self.factors, dtype=bool)
        return {
            "kappa_q": Range(lower=-MOST_GROWTH / max(map(years_of, self.tenors))),
            "sigma": Range(lower=np.where(diagonal, 0.0, -np.inf), scale=0.01, free=triangle),
        }

    def normalised(self) -> Self:
        xp, single = namespace(self.kappa_q), self.factors - 2 * self.repeated
        speeds = xp.asarray(self.kappa_q)
        return dataclasses.replace(self, kappa_q=xp.concatenate([xp.sort(speeds[:single]), speeds[single:]]))

    def for_instruments(self, instruments: Sequence[Instrument], earlier: Model | None) -> Self:
        if not is_plain(self.weights) or not np.isnan(self.weights).any():
            return self
        tenors = tuple(dict.fromkeys(one.tenor for one in sorted(curve_points(instruments), key=lambda x: x.years)))
        if len(tenors) < self.factors:
            raise InputError(
                f"jsz with {counted(self.factors, 'factor')} needs riskless yields or forward rates of as many tenors, "
                f"and the panel has {len(tenors)}. Add some, or ask for fewer factors (--set factors=N)."
            )
        return dataclasses.replace(self, tenors=tenors, weights=None)

    def exact_combinations(self, instruments: Sequence[Instrument]) -> Float[Array, "exact instruments"] | None:
        if not self.exact:
            return None
        places = {one.tenor: instruments.index(one) for one in reversed(curve_points(instruments))}
        places |= {one.name: place for place, one in enumerate(instruments)}
        wanted = self.tenors if self.exact is True else self.exact
        if lacking := [name for name in wanted if name not in places]:
            raise InputError(f"To price exactly, jsz needs quotes of {listing(lacking)}. Add them, or change `exact`.")
        if len(set(chosen := [places[name] for name in wanted])) < len(wanted):
            raise InputError(f"jsz: exact names one quote twice, in {listing(wanted)}.")
        picked = jnp.eye(len(instruments))[np.array(chosen)]
        return self.weights @ picked if self.exact is True else picked

    def guess(self, sample: Sample) -> list[dict[str, Any]]:
        years = np.array(list(map(years_of, self.tenors)))
        start = least_squares(sample.rates(), years, np.asarray(self.weights), self.repeated)
        return with_bound_starts([start], sample) if self.shadow else [start]

    def coinciding(self) -> dict[str, str]:
        heads = (np.abs(np.subtract.outer(*[np.asarray(self.kappa_q)] * 2)) < _MET).argmax(axis=1)
        return {f"kappa_q[{i}]": f"kappa_q[{head}]" for i, head in enumerate(heads) if head != i}


def _listed(value: Any, name: str) -> list[str]:
    names = re.findall(r"[^\s,\[\]()\"']+", value) if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(one, str | Instrument) for one in names):
        other = "true, false or " * (name == "exact")
        raise InputError(f'jsz: {name} must be {other}a list such as ["6M", "2Y", "10Y"], not {value!r}.')
    return list(map(str, names))


def _standard_name(text: str) -> str:
    return Instrument.parse(text).name if "_" in text else standard_tenor(text)
