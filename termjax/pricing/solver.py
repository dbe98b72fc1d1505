"""`Solver`: the user's own choice of diffrax solver for the Riccati equations."""

import dataclasses
import inspect
import math
import numbers
import typing
from typing import TYPE_CHECKING, Any

from termjax.errors import InputError, checked_count, unknown

if TYPE_CHECKING:
    import diffrax

ADJOINTS = {
    "direct": "DirectAdjoint",
    "checkpoint": "RecursiveCheckpointAdjoint",
    "backsolve": "BacksolveAdjoint",
    "forward": "ForwardMode",
}
_MOST_STEPS = 16**5


@dataclasses.dataclass(frozen=True)
class Solver:
    """Prices by `diffrax.diffeqsolve` with adaptive steps, in place of the default routes.

    Args:
        method: a diffrax solver of ordinary differential equations, or its name: `diffrax.Tsit5()`, `"kvaerno5"`. One
            with no error estimate, such as `Euler`, gets one from `diffrax.HalfSolver`.
        rtol: the relative tolerance of each step, on the exponents of discount factors. By default 1e-10, or 1e-6 for a
            method below the third order, which could not reach that.
        atol: the absolute tolerance. By default 1e-12, or 1e-8 for a method below the third order.
        adjoint: how derivatives pass through the solver: a diffrax adjoint, or "direct", "checkpoint", "backsolve" or
            "forward". "checkpoint" and "backsolve" serve reverse mode alone.
        max_steps: for each curve. Beyond them there is no price.

    Raises:
        InputError: when the method or the adjoint is unknown or does not serve plain ordinary differential equations,
            `rtol` is negative, `atol` is not above zero, or `max_steps` is not from 1 to 1,048,576.
    """

    method: Any = "tsit5"
    _: dataclasses.KW_ONLY
    rtol: Any = None
    atol: Any = None
    adjoint: Any = "direct"
    max_steps: int = 4096

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", _method(self.method))
        object.__setattr__(self, "adjoint", _adjoint(self.adjoint))
        usual = (1e-10, 1e-12) if (self.method.order(None) or 1) > 2 else (1e-6, 1e-8)
        for name, default in zip(("rtol", "atol"), usual, strict=True):
            value = default if getattr(self, name) is None else getattr(self, name)
            if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf and (value or name == "rtol")):
                raise InputError(f"{name} must be a small number above zero, such as 1e-10, not {value!r}.")
            object.__setattr__(self, name, float(value))
        if checked_count(self.max_steps, "max_steps") > _MOST_STEPS:
            raise InputError(f"max_steps can be at most {_MOST_STEPS:,}. If more are needed, use an implicit solver.")

    def __hash__(self) -> int:
        """Some of diffrax's classes hold a dict, and so have no hash of their own."""
        return hash((type(self.method), self.rtol, self.atol, type(self.adjoint), self.max_steps))

    def __str__(self) -> str:
        return f"{type(self.method).__name__} (rtol {self.rtol:g}, atol {self.atol:g})"

    def in_both_modes(self) -> "Solver":
        """The same prices, with an adjoint that serves forward mode too, and so second derivatives."""
        import diffrax

        reverse = isinstance(self.adjoint, diffrax.RecursiveCheckpointAdjoint | diffrax.BacksolveAdjoint)
        return dataclasses.replace(self, adjoint="direct") if reverse else self

    def remedy(self) -> str:
        """The advice that ends the message about a price that is not finite."""
        return (
            f"Or {self} needs more than {self.max_steps} steps: allow more, loosen the tolerances, or for high speeds "
            "use an implicit solver such as kvaerno5."
        )


AnySolver: typing.TypeAlias = "Solver | diffrax.AbstractSolver | str | None"


def term_count(method: "diffrax.AbstractSolver | type[diffrax.AbstractSolver]") -> int:
    """One; two for a solver that is implicit in one term and explicit in another; none for one not made for ODEs."""
    import diffrax

    structure = method.term_structure
    if typing.get_origin(structure) is not diffrax.MultiTerm:
        return int(structure in (diffrax.AbstractTerm, diffrax.ODETerm))
    return 2 * (typing.get_args(typing.get_args(structure)[0]) == (diffrax.AbstractTerm,) * 2)


def _method(method: object) -> "diffrax.AbstractSolver":
    import diffrax  # slow to import, and many models never need it

    if isinstance(method, str):
        # Those whose terms are a property wrap another solver, or are for stochastic equations.
        classes = (cls for cls in vars(diffrax).values() if inspect.isclass(cls) and "Abstract" not in cls.__name__)
        named = {cls.__name__.lower(): cls for cls in classes if issubclass(cls, diffrax.AbstractSolver)}
        named = {name: cls for name, cls in named.items() if term_count(cls)}
        if method.lower() not in named:
            raise unknown("solver", method.lower(), named)
        return named[method.lower()]()
    if not isinstance(method, diffrax.AbstractSolver):
        raise InputError(f"Expected a diffrax solver, such as diffrax.Tsit5(), or its name, not {method!r}.")
    if not term_count(method):
        raise InputError(f"{type(method).__name__} is not for plain ordinary differential equations. Try Tsit5.")
    return method


def _adjoint(adjoint: object) -> "diffrax.AbstractAdjoint":
    import diffrax

    if isinstance(adjoint, str):
        if adjoint not in ADJOINTS:
            raise unknown("adjoint", adjoint, ADJOINTS)
        return getattr(diffrax, ADJOINTS[adjoint])()
    if not isinstance(adjoint, diffrax.AbstractAdjoint) or isinstance(adjoint, diffrax.ImplicitAdjoint):
        raise InputError(f"Expected an adjoint for a whole path, such as diffrax.DirectAdjoint(), not {adjoint!r}.")
    return adjoint


def as_solver(solver: "Solver | diffrax.AbstractSolver | str | None") -> Solver | None:
    """A diffrax solver or its name stands for a `Solver` with the default tolerances."""
    return solver if solver is None or isinstance(solver, Solver) else Solver(solver)
