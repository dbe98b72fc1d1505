"""How a model declares its parameters, their constraints and its settings."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PyTree

MOST_FACTORS = 64
COUNTS, FLAGS = range(1, MOST_FACTORS + 1), (False, True)
SLACK = 1e-5  # relative: a value this far beyond a bound, as printed digits can be, counts as on it
Values: TypeAlias = ArrayLike | Sequence[float]
Guess = dict[str, Any]  # starting values by parameter, in the forms that a model's constructor takes
Estimates = dict[str, tuple[str, dict[str, Any]]]


@dataclasses.dataclass(frozen=True)
class Range:
    """Where a parameter may lie, and how the search moves through it. Each attribute broadcasts to its shape.

    Attributes:
        lower: the bound below, which an estimate may approach but not pass.
        upper: the bound above, likewise.
        scale: a typical size: of the distance from a bound, or from `centre` if unbounded. It also sets the weak prior.
        centre: where an unbounded search is centred. Tying it to other parameters can straighten a ridge.
        free: False, or a NumPy mask, for entries that are fixed at their value and not estimated.
    """

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
    scale: ArrayLike = 1.0
    centre: ArrayLike = 0.0
    free: bool | np.ndarray = True


@dataclasses.dataclass(frozen=True)
class Declared:
    shape: tuple[int, ...] | Callable[..., tuple[int, ...]]
    when: Callable[..., object] | None
    default: PyTree
    start: Values
    range: Range


def parameter(
    *,
    start: Values = math.nan,
    lower: Values = -math.inf,
    upper: Values = math.inf,
    scale: Values = 1.0,
    free: bool | np.ndarray = True,
    default: PyTree = math.nan,
    shape: tuple[int, ...] | Callable[..., tuple[int, ...]] = (),
    when: Callable[..., object] | None = None,
) -> Any:
    """Declare a parameter of a `Model`. Until it has a value it is NaN.

    One that is annotated as anything but numbers, and has no `shape`, takes any pytree of arrays: a dict, or an Equinox
    network. Its bounds and its scale then serve every number in it, and a fit starts from the one that is passed.

    Args:
        start: where a fit starts it, unless the user or the model's `guess` says otherwise.
        lower: the bound below, which an estimate may approach but not pass.
        upper: the bound above, likewise.
        scale: a typical size: of the distance from a bound, or from zero if unbounded. It also sets the weak prior.
        free: whether it is estimated by default, or a NumPy mask of the entries that are.
        default: its value when none is passed, for conventions such as the loss rate.
        shape: its shape, or a function from the model, whose settings are in place, to that.
        when: a function from the model to whether this structure has the parameter. If not, it is None.

    Returns:
        A dataclass field, to assign to an annotated name in the class's body.
    """
    declared = Declared(shape, when, default, start, Range(lower, upper, scale, free=free))
    return eqx.field(default=None, metadata={"parameter": declared})


def setting(default: object) -> Any:
    """Declare a choice of structure, such as the number of factors. It is not a leaf, and is never estimated.

    Args:
        default: its value when none is passed. None leaves it to the model's `infer_settings`.

    Returns:
        A static dataclass field, to assign to an annotated name in the class's body.
    """
    return eqx.field(default=default, static=True)


def choice(default: object, choices: Sequence[object], *, by_name: bool = False, recent: bool = False) -> Any:
    """A `setting` that must be one of these, once the model has inferred any that it left as None.

    One that is passed only `by_name` can join a released model without moving its other arguments. At its
    default, a `recent` one counts in no fingerprint, so that batches saved before it came are still resumed.
    """
    return eqx.field(default=default, static=True, kw_only=by_name, metadata={"choices": choices, "recent": recent})


def count_of(value: PyTree, otherwise: int) -> int:
    """The length of a parameter as it was passed, for inferring a number of factors."""
    if value is None:
        return otherwise
    return len(value) if isinstance(value, list | tuple) or np.ndim(value) else 1
