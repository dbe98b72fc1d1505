"""Units of quotes: what the user declares, and whether the levels that result are believable."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from termjax.errors import InputError, listing, unknown, warn
from termjax.instruments import Instrument
from termjax.instruments.instrument import is_option
from termjax.instruments.kinds import standard_kind
from termjax.instruments.options import LOGNORMAL, NORMAL, OPTIONS, PRICE, stem_of

Units = str | Mapping[str, str] | None

#: Dividing by these, unlike multiplying by their inverses, rounds only once.
DIVISORS = {"percent": 100.0, "bp": 10_000.0, "decimal": 1.0}
DEFAULT = "default"

_IMPOSSIBLE = 1.0
_HIGH = {"rate": 0.25, "spread": 0.3, "upfront": 0.6}
# Rates in decimals that are taken for percent all lie within 20 bp of zero. Other spreads than CDS can be that small.
_LOW = {"rate": 20e-4, "cds": 2e-4, "spread": 0.5e-4, "upfront": 10e-4}
_EXTREMES = {"rate": (-0.09, 2.0), "spread": (-0.09, 9.0), "upfront": (-0.9, 1.0)}
# The typical quotes of options.
_OF_OPTIONS = {NORMAL: (4e-4, 0.08), LOGNORMAL: (0.04, 4.0), PRICE: (5e-4, 0.5)}
# A year's. The ends are less than a hundredfold apart, so that no two units both fit.
_VOLATILITY, _FEWEST_MOVES = (8e-4, 0.04), 10


def declared(units: Units, other_kinds: Iterable[str] = ()) -> dict[str, str]:
    """The unit of each kind that `units` names, and under `DEFAULT` that of the others."""
    if not isinstance(units, Mapping):
        units = {} if units is None else {DEFAULT: units}
    own = {kind.lower(): kind for kind in (DEFAULT, *other_kinds)}
    for unit in units.values():
        if str(unit).lower() not in DIVISORS:
            raise unknown("units", unit, DIVISORS)
    return {own.get(str(kind).lower()) or standard_kind(str(kind)): unit.lower() for kind, unit in units.items()}


def with_offsets(by_kind: dict[str, str], instruments: Iterable[Instrument]) -> dict[str, str]:
    """The unit of an option's kind serves all its strikes."""
    return {one.kind: by_kind[stem_of(one.kind)] for one in instruments if stem_of(one.kind) in by_kind} | by_kind


def missing(where: str, names: Iterable[object], values: np.ndarray) -> InputError:
    """The error for quotes whose units nobody has stated."""
    quotes = values[np.isfinite(values)]
    span = f" Their values run from {quotes.min():g} to {quotes.max():g}." if quotes.size else ""
    return InputError(
        f"{where} does not state the units of {listing(names, 6)}.{span} Give `--units percent`, bp or decimal, "
        "by kind if they differ: `--units percent --units cds=bp`."
    )


def guessed(where: str, rates: Sequence[tuple[np.ndarray, np.ndarray]]) -> str | None:
    """The one unit, if any, in which both the level and the moves of these rates, with their dates, are believable."""
    moves, level = [], np.median(np.abs(np.concatenate([values for _, values in rates])))
    for dates, values in rates:
        days, places = np.unique(dates, return_index=True)
        if len(days) > _FEWEST_MOVES:
            moves.append(np.sqrt(np.mean(np.diff(values[places]) ** 2 / np.diff(days).astype(float)) * 365.25))
    for unit, divisor in DIVISORS.items():
        if moves and _VOLATILITY[0] < np.median(moves) / divisor < _VOLATILITY[1] and level / divisor < _HIGH["rate"]:
            warn(
                f"{where} does not state its units. It is read in {unit}, which makes its rates typically "
                f"{level / divisor:.2%}. To say so, or otherwise, give `--units`."
            )
            return unit
    return None


def question(where: str, instruments: Sequence[Instrument], quotes: Sequence[np.ndarray], unit: str) -> None:
    """Refuse levels that no market has seen, and warn of those that another unit explains better.

    `quotes` holds each instrument's values in decimals, after they were read as `unit`. A family of kinds is judged
    as a whole, so that one distressed issuer or one rate at zero raises no doubt.
    """
    for family in _EXTREMES:
        members = [
            (instrument, series[~np.isnan(series)])
            for instrument, series in zip(instruments, quotes, strict=True)
            if instrument.traits.quantity == family and not instrument.is_price and not np.isnan(series).all()
        ]
        if members:
            _question_family(where, family, members, unit)
    levels: dict[str, dict[Instrument, float]] = {stem: {} for stem in OPTIONS}
    for one, series in zip(instruments, quotes, strict=True):
        may_be_tiny = one.traits.quantity == PRICE and one.kind not in OPTIONS  # away from the money
        if is_option(one) and (series > 0).any() and not may_be_tiny:
            levels[stem_of(one.kind)][one] = float(np.median(series[series > 0]))
    for stem, own in levels.items():
        _question_options(where, stem, own, unit)


def _question_options(where: str, stem: str, levels: dict[Instrument, float], unit: str) -> None:
    lowest, highest = _OF_OPTIONS[OPTIONS[stem]]
    odd = {one: level for one, level in levels.items() if not lowest <= level <= highest}
    if not odd:
        return
    typical = np.median(list(odd.values()))
    fitting = [other for other, divisor in DIVISORS.items() if lowest <= typical * DIVISORS[unit] / divisor <= highest]
    remedy = f"Add `--units {stem}={fitting[0]}` if that is their unit" if fitting else "Check `--units`"
    if len(odd) < len(levels) / 2:
        remedy = "If their unit differs from the others', state it in their headers, as in (bp)"
    other = {"swaptionvol": "lognormal, their kind is blackvol", "blackvol": "normal, their kind is swaptionvol"}
    remedy += f". If they are {other[stem]}." if stem in other else "."
    problem = f"{where}: with units of {unit}, {listing(odd, 4)} would typically be {100 * typical:.3g}%"
    if typical > highest:
        raise InputError(f"{problem}, which is implausible. {remedy}")
    warn(f"{problem}, which is implausibly low. {remedy}")


def _question_family(where: str, family: str, members: list[tuple[Instrument, np.ndarray]], unit: str) -> None:
    sizes = np.abs(np.concatenate([series for _, series in members]))
    typical, largest = np.median(sizes), sizes.max()
    subject = f"{where}: with units of {unit}, {listing((instrument for instrument, _ in members), 4)}"
    remedy = "Check `--units`, which can differ by kind: `--units percent --units cds=bp`."
    all_cds = all(instrument.kind.startswith(("cds", "conventional")) for instrument, _ in members)
    per = "of notional" if family == "upfront" else "a year"
    lowest, highest = _EXTREMES[family]
    odd = [
        f"{instrument} reaches {100 * series[np.abs(series).argmax()]:,.4g}%"
        if series.min() >= lowest
        else f"{instrument} falls to {100 * series.min():,.4g}%"
        for instrument, series in members
        if series.min() < lowest or series.max() > highest or np.median(series) > _IMPOSSIBLE
    ]
    if typical > _IMPOSSIBLE:
        raise InputError(f"{subject} would typically be {100 * typical:,.0f}% {per}, which is implausible. {remedy}")
    if unit != "bp" and typical > _HIGH[family]:
        warn(f"{subject} are typically {100 * typical:.0f}% {per}, which is implausibly high. {remedy}")
    elif unit != "decimal" and 0 < largest < _LOW["cds" if all_cds else family]:
        warn(f"{subject} never pass {1e4 * largest:.2g} bp, which is implausibly low. {remedy}")
    elif odd:
        warn(f"{where}: with units of {unit}, {listing(odd, 4)}. Is that a bad tick or a code for a gap? {remedy}")
