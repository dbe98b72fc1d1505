"""The choices that define an estimate."""

import contextlib
import dataclasses
import functools
import math
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from termjax.errors import InputError, checked_count, refused_if_malformed, require_known
from termjax.estimation.error_options import ALL, ERROR_OPTIONS, GARCH, GROUPINGS, VOLATILITIES, Chosen, checked_choice
from termjax.estimation.priors import checked_prior
from termjax.estimation.problem import ITERATED_FIRST, PROJECTED, Initial, checked_dt
from termjax.estimation.ties import checked_tie
from termjax.pricing.solver import Solver, as_solver
from termjax.tracing import is_plain

FILTERS = ("unscented", "extended", "iterated", "robust", "kalman", ITERATED_FIRST, PROJECTED)
COVARIANCES = ("sandwich", "hessian", "outer-product")
MOST_STARTS = 10_000
#: The saved format that each later option came with.
FORMATS = {"solver": 2, "persistence": 3, "prior": 3, "tie": 3, "volatility": 5}


def _checked_fix(fix: Any) -> dict[str, object]:
    with contextlib.suppress(TypeError, ValueError):
        found = dict(() if fix is None else fix)
        if all(isinstance(path, str) for path in found):
            return found
    raise InputError(f'fix gives a value for each path, as in fix={{"theta_r": 0.04}}, not {reprlib.repr(fix)}.')


def _checked_free(free: object) -> tuple[str, ...]:
    paths = tuple(free) if isinstance(free, Iterable) and not isinstance(free, str) else (free,)
    if not all(isinstance(path, str) for path in paths):
        raise InputError(f'free lists paths, as in free=["loss"], not {reprlib.repr(free)}.')
    return paths


_CHECKED: dict[str, Callable] = {
    "dt": checked_dt,
    "fix": _checked_fix,
    "free": _checked_free,
    "solver": as_solver,
    "prior": checked_prior,
    "tie": checked_tie,
}
_CHOICES = {
    "noise": (*GROUPINGS, None),
    "filter": FILTERS,
    "covariance": COVARIANCES,
    "volatility": (*VOLATILITIES, None),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `fit` that define the estimate. `fix`, `prior` and `tie` become dicts, and `free` a tuple."""

    dt: float | str = "business"
    initial: Initial = None
    noise: str | None = None
    filter: str = "unscented"
    fix: dict[str, object] = dataclasses.field(default_factory=dict)
    free: tuple[str, ...] = ()
    covariance: str = "sandwich"
    starts: int = 1
    seed: int = 0
    max_evaluations: int | None = None
    solver: Solver | None = None
    persistence: str | float | None = None
    prior: dict = dataclasses.field(default_factory=dict)
    tie: dict[str, str] = dataclasses.field(default_factory=dict)
    volatility: str | None = None

    def __post_init__(self) -> None:
        of_errors = {name: functools.partial(checked_choice, name) for name in ERROR_OPTIONS}
        for name, checked in (_CHECKED | of_errors).items():
            with refused_if_malformed(f"{name} cannot be {reprlib.repr(getattr(self, name))}. See help(termjax.fit)."):
                object.__setattr__(self, name, checked(getattr(self, name)))
        if not (self.noise is None or isinstance(self.noise, str)):
            raise InputError(f"noise says which series share one: {', '.join(GROUPINGS)}. To set its value, fix it.")
        if not (self.volatility is None or isinstance(self.volatility, str)):
            raise InputError('volatility is "garch", or None for a constant one. To set its values, fix them.')
        for name, choices in _CHOICES.items():
            require_known(name, getattr(self, name), choices)
        checked_count(self.starts, "starts", most=MOST_STARTS)
        if self.max_evaluations is not None:
            checked_count(self.max_evaluations, "max_evaluations")
        if self.seed is not None:
            checked_count(self.seed, "seed", least=0, most=math.inf)

    def stated(self) -> dict[str, object]:
        """Without the later options that were not chosen, so that saved fits and digests are those of format 1."""
        unset = {
            name
            for name in FORMATS
            if (value := getattr(self, name)) is None or (isinstance(value, dict) and not value)
        }
        return {name: value for name, value in vars(self).items() if name not in unset}

    @property
    def of_errors(self) -> Chosen:
        asked = {name: value for name, value in self.stated().items() if name in ERROR_OPTIONS}
        return {"noise": self.noise} | asked | dict.fromkeys(GARCH if self.volatility else (), ALL)

    @property
    def is_plain(self) -> bool:
        """Whether JAX is tracing none of their numbers."""
        return is_plain(self.fix, self.initial, list(self.prior.values()), dict(self.of_errors))

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Those of a function's arguments that are options."""
        return cls(
            **{field.name: arguments[field.name] for field in dataclasses.fields(cls) if field.name in arguments}
        )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, object], others: Iterable[str]) -> "Options":
        """`others` are the caller's own keywords, which a slip may have meant."""
        for name in keywords:
            require_known("keyword", name, [*(field.name for field in dataclasses.fields(cls)), *others])
        return cls.among(keywords)
