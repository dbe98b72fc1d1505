"""The parameters that are not the model's: the errors' noise, the options that add to it, and any moving volatility.

An option is a row of `ERROR_OPTIONS`, and a keyword of a fit. Its value says which series share an entry, or is one
number to hold for them all. The keyword `volatility` brings the entries of `GARCH`, which all series share.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from termjax.errors import InputError, listing, require_known
from termjax.filtering.kalman import Independent
from termjax.filtering.persistent import Autocorrelated
from termjax.filtering.state_space import Errors
from termjax.filtering.volatility import LASTING_HALF_LIFE, STEADY, Garch, Recursion
from termjax.instruments import Instrument, is_macro, is_published
from termjax.instruments.options import OPTIONS, stem_of
from termjax.modelling import Range
from termjax.modelling.entries import expand
from termjax.tracing import is_plain, namespace

GROUPINGS = ("common", "each", "kind", "issuer")
NOISE_FLOOR = 1e-6  # 0.01 bp
NOISE = Range(lower=NOISE_FLOOR, scale=1e-3)

#: One number, or one for each series.
BySeries: TypeAlias = ArrayLike | Sequence[float] | Mapping[str, ArrayLike] | pd.Series
Chosen = Mapping[str, object]  # by keyword: how the series share their noise, and any options that were asked for


class ErrorOption(NamedTuple):
    """A row of `ERROR_OPTIONS`. At zero it has no effect, and it is held there for a series that has no error.

    Attributes:
        what: its values, in a message.
        applied: from the errors without it, and its value for each series, to the errors with it.
        remembers: whether its filter gains from knowing the gaps beforehand.
    """

    what: str
    range: Range
    start: float
    applied: Callable[[Errors, Array], Errors]
    remembers: bool = False

    def allows(self, values: Array) -> bool:
        return not is_plain(values) or bool(np.all((self.range.lower < values) & (values < self.range.upper)))


ERROR_OPTIONS = {
    "persistence": ErrorOption(
        "a correlation above -1 and below 1",
        Range(lower=-1.0, upper=1.0),
        0.5,
        lambda errors, rho: Autocorrelated(errors.deviation, rho),
        remembers=True,
    ),
}


class Entry(NamedTuple):
    range: Range
    start: float


_SHARE = Range(lower=0.0, upper=1.0)
_YEARS = Range(lower=0.0, upper=LASTING_HALF_LIFE / 2)  # the other average serves beyond, and a search would stall
_RECURSION = {"weight": Entry(_SHARE, 0.6), "half_life": Entry(_YEARS, 0.25)}
_RECURSION["anchor"] = Entry(Range(lower=0.0, upper=1.0, free=False), 0.1)
GARCH = {f"garch.{of}.{name}": _RECURSION[name] for of in ("shocks", "errors") for name in Recursion._fields}
#: The values at which the errors' variances stay as they are.
STEADY_ERRORS = {f"garch.errors.{name}": float(value) for name, value in STEADY._asdict().items()}
#: With variances that move, errors that never die away could take over the factors' work, and prices drift anywhere.
MOST_PERSISTENCE = 0.99
VOLATILITIES = ("garch",)
ALL = "all"  # the grouping of an entry that surveys and levels share too
#: Every kind of entry but the noise.
ENTRIES = {name: Entry(option.range, option.start) for name, option in ERROR_OPTIONS.items()} | GARCH

#: The name, which stands for usual values, or values by path.
VolatilityValues: TypeAlias = str | Mapping[str, ArrayLike] | pd.Series | None


def range_of(kind: str, moving: bool) -> Range:
    """`moving` is whether the entry is estimated together with a moving volatility."""
    if kind == "persistence" and moving:
        return Range(lower=-1.0, upper=MOST_PERSISTENCE)
    return NOISE if kind == "noise" else ENTRIES[kind].range


def errors_from(by_series: Mapping[str, Array]) -> Errors:
    """From each series' noise, and its value of any options."""
    errors: Errors = Independent(by_series["noise"])
    for name, option in ERROR_OPTIONS.items():
        errors = option.applied(errors, by_series[name]) if name in by_series else errors
    if (garch := garch_in(by_series)) is None:
        return errors
    values = list(garch.values())
    return dataclasses.replace(errors, volatility=Garch(Recursion(*values[:3]), Recursion(*values[3:])))


def garch_in(by_series: Mapping[str, Array]) -> dict[str, Array] | None:
    """The values of a moving volatility by path, if there is one. Every series has the same."""
    return {path: by_series[path][0] for path in GARCH} if GARCH.keys() <= by_series.keys() else None


def checked_choice(name: str, value: object) -> object:
    """An option's value in a fit."""
    if value is None or isinstance(value, str):
        require_known(name, value, (*GROUPINGS, None))
        return value
    is_number = not isinstance(value, bool | Mapping) and getattr(value, "ndim", 0) == 0 and hasattr(value, "__float__")
    if not is_number or not ERROR_OPTIONS[name].allows(value):
        raise InputError(
            f"{name} says which series share one ({', '.join(GROUPINGS)}), or is one to hold: "
            f"{ERROR_OPTIONS[name].what}, not {value!r}."
        )
    return np.asarray(value, float).item() if is_plain(value) else value


def checked_values(name: str, values: object, series: list[str], allow_zero: bool = False) -> Array:
    """The noise or an option: one number, one a series, or a mapping or Series by instrument."""
    what = "a standard deviation above zero, in decimals" if name == "noise" else ERROR_OPTIONS[name].what
    wrong = InputError(f"{name} must be {what}: one number, or {len(series)}, one a series.")
    if isinstance(values, Mapping | pd.Series):
        if missing := [one for one in series if one not in values]:
            raise InputError(f"{name} has no entry for {listing(missing)}.")
        values = [values[one] for one in series]
    try:
        array = namespace(values).asarray(values, dtype=float)
    except (OverflowError, TypeError, ValueError):
        raise wrong from None
    if name == "noise":
        allowed = not is_plain(array) or bool(np.all((array >= 0 if allow_zero else array > 0) & (array < np.inf)))
    else:
        allowed = ERROR_OPTIONS[name].allows(array)
    if not allowed or array.shape not in ((), (len(series),)):
        raise wrong
    return array


def garch_values(given: object) -> dict[str, Array]:
    usual = {path: entry.start for path, entry in GARCH.items()}
    if isinstance(given, str):
        require_known("volatility", given, VOLATILITIES)
        return usual
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f'volatility is "garch", or values by path such as fit.volatility, not {given!r}.')
    values = usual | expand(list(GARCH), dict(given))
    for path, value in values.items():
        least, most = GARCH[path].range.lower, GARCH[path].range.upper
        if is_plain(value) and not least <= value <= most:
            raise InputError(f"{path} is {value:g}, but must lie between {least:g} and {most:g}.")
    return values


def values_among(arguments: Chosen, series: list[str], allow_zero: bool = False) -> dict[str, Array]:
    """Each series' noise, and its value of each option that is among a function's arguments."""
    names = ["noise", *(name for name in ERROR_OPTIONS if arguments.get(name) is not None)]
    values = {name: checked_values(name, arguments[name], series, allow_zero) for name in names}
    values |= {} if arguments.get("volatility") is None else garch_values(arguments["volatility"])
    return {name: namespace(value).broadcast_to(value, len(series)) for name, value in values.items()}


def _stands_apart(instrument: Instrument) -> bool:
    return is_published(instrument) or instrument.traits.quantity in ("level", *OPTIONS.values())


def _path(name: str, instrument: Instrument, grouping: object) -> str:
    """A survey, a level or an option shares nothing with other quotes, unless one number is held for all series."""
    if not isinstance(grouping, str) or grouping == ALL:
        return name
    if instrument.traits.quantity in OPTIONS.values():
        grouping = "each" if grouping == "each" else "kind"
    elif is_macro(instrument) or (_stands_apart(instrument) and grouping != "kind"):
        grouping = "each"
    groups = {"each": instrument.name, "kind": stem_of(instrument.kind), "issuer": instrument.issuer or instrument.kind}
    return name if grouping == "common" else f"{name}.{groups[grouping]}"


def error_paths(instruments: Sequence[Instrument], chosen: Chosen) -> dict[str, list[str]]:
    """For the noise and each option, the path of each series' entry."""
    return {name: [_path(name, one, grouping) for one in instruments] for name, grouping in chosen.items()}


def error_names(instruments: Sequence[Instrument], chosen: Chosen) -> list[str]:
    """Those paths, once each."""
    return list(dict.fromkeys(path for paths in error_paths(instruments, chosen).values() for path in paths))


def error_places(instruments: Sequence[Instrument], chosen: Chosen) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """As `error_paths`, by position among the `error_names`."""
    places = {path: place for place, path in enumerate(error_names(instruments, chosen))}
    return tuple(
        (name, tuple(map(places.__getitem__, paths))) for name, paths in error_paths(instruments, chosen).items()
    )


def errors_apart(instruments: Sequence[Instrument], chosen: Chosen) -> set[str]:
    """The entries that a bare path, such as `noise`, leaves alone."""
    return set(error_names(list(filter(_stands_apart, instruments)), chosen)) - set(chosen)
