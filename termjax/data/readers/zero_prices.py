"""Discount factors and prices of zeros: telling them from yields, and their par."""

import dataclasses
import re

import numpy as np

from termjax.data.meaning import CONTINUOUS, PRICE, continuous
from termjax.data.readers import labels
from termjax.data.readers.labels import Label
from termjax.data.readers.options import Options
from termjax.data.readers.series import Series, titles_of
from termjax.errors import InputError, warn

_PARS = (1, 100, 1_000, 100_000)
_DEAREST = 1.6  # times par: thirty years at −1.5%
_YIELDS = -0.03, 0.6  # that prices may stand for
_NEAR_ZERO, _STEEPEST = 0.015, 0.05  # the level of a curve whose prices need not fall; and the range of any curve
_NEAR_PAR, _SHORT = 0.7, 2.0  # the least that a curve's first price is; and years by which it must be close to par
_OF_A_CURVE = ("zero", "real", "par", "swap", "ois")
_OF_YIELDS = re.compile(r"\b(yields?|rates?|percent|per cent)\b|%", re.I)
_HINT = re.compile(r"\b(prices?|discount\w*|df)\b|\bdf\d", re.I)


def of_one(table: list[Series]) -> list[np.ndarray]:
    """A table's prices for a par of one. Their own is the least that the dearest series allows."""
    written = [series.numbers / np.nan_to_num(series.divisors, nan=1.0) for series in table]
    par = next((par for par in _PARS if max(map(np.median, written)) <= _DEAREST * par), _PARS[-1])
    return [prices / par for prices in written]


def _implied(found: list[Series]) -> list[np.ndarray]:
    pairs = zip(of_one(found), found, strict=True)
    return [continuous(prices, labels.years_in(series.label), PRICE) for prices, series in pairs]


def _yields(found: list[Series]) -> np.ndarray | None:
    """The typical yield of each series if they are prices, unless they cannot be."""
    implied = _implied(found)
    usual = [np.mean((own > _YIELDS[0]) & (own < _YIELDS[1])) > 0.95 for own in implied]
    return np.array(list(map(np.nanmedian, implied))) if all(usual) else None


def _is_curve(found: list[Series], yields: np.ndarray) -> bool:
    """Whether as prices they fall from par with the tenor, as a smooth curve of yields would make them."""
    years = np.array([labels.years_in(series.label) for series in found])
    falls = (np.diff(years * yields) >= 0).all() and yields.min() > 0 and np.exp(-years[0] * yields[0]) > _NEAR_PAR
    is_smooth = np.ptp(yields) < max(_STEEPEST, yields.max() / 2)
    stays = years[0] <= _SHORT and np.abs(yields).max() < _NEAR_ZERO and yields[0] < yields[-1] + _NEAR_ZERO / 3
    return len(set(years)) > 1 and bool((falls and is_smooth) or stays)


def _as_prices(found: list[Series], kind: str, who: str) -> dict[Series, Series]:
    priced = Label(kind, compounding=PRICE).by(who)
    own = (dataclasses.replace(series.label, compounding=None).over(priced) for series in found)
    return {series: dataclasses.replace(series, label=label) for series, label in zip(found, own, strict=True)}


def _question(found: list[Series], is_told: bool) -> None:
    """Yields just under one percent can fall with the tenor too, but seldom at every tenor and to four decimals."""
    problem = (
        f"{found[0].table.grid.name}: {titles_of(found)} look like discount factors or prices of zeros, and not like "
        "yields, since they start near par and follow the tenor. For prices give `--kind discount`. If they are "
        "yields, give their compounding, as in `--compounding continuous`."
    )
    numbers = np.concatenate([series.numbers for series in found])
    is_fine = np.mean(np.abs(numbers - numbers.round(3)) > 1e-9) > 0.5
    is_whole = len(found) > 2 and labels.years_in(found[0].label) <= _SHORT
    if is_whole and (is_fine or np.median(numbers) > _DEAREST) and not is_told:
        raise InputError(problem)
    if np.all(np.diff([np.median(series.numbers) for series in found]) < 0):
        warn(problem)


def _as_asked(found: list[Series]) -> dict[Series, Series]:
    if np.median(_implied(found)[0]) > 1 and np.all(found[0].numbers > 0):
        raise InputError(
            f"{found[0].table.grid.name}: as prices of zeros, {titles_of(found)} would yield over 100% a year. If they "
            "are yields, give `--kind zero`."
        )
    return _as_prices(found, "zero", "option")


def _as_titled(found: list[Series], yields: np.ndarray, kind: str, is_told: bool) -> dict[Series, Series]:
    """Words that call them prices are believed unless others call them yields, or a unit or a compounding `is_told`."""
    table, is_curve = found[0].table, _is_curve(found, yields)
    said = " ".join([*table.titles, *table.above(found[0].column)]).replace("_", " ")
    is_stated = all(one.presumed.compounding == PRICE for one in found) or (is_curve and _HINT.search(said))
    if is_stated and kind in ("zero", "real") and not (is_told or _OF_YIELDS.search(said)):
        return _as_prices(found, kind, "title")
    if is_curve:
        _question(found, is_told)
    return {}


def recognised(table: list[Series], options: Options) -> list[Series]:
    """One table's series, with any prices marked. A publisher's code of a yield shows that it is none."""
    changed: dict[Series, Series] = {}
    unknown = [one for one in table if one.label.compounding != PRICE and not one.label.conventions]
    unknown = [one for one in unknown if not one.label.possible]  # an option's kind may still be open
    for kind in () if options.compounding == CONTINUOUS else (None, *_OF_A_CURVE):
        found = sorted((one for one in unknown if one.label.kind == kind), key=lambda one: labels.years_in(one.label))
        if not found or (taken_as := kind or options.kind or "zero") not in _OF_A_CURVE:
            continue
        has_unit = any(one.label.units or np.isfinite(one.divisors).any() for one in found)
        is_titled = found[0].presumed.compounding == PRICE
        if options.prices and (kind is None or (kind in ("zero", "real") and _yields(found) is not None)):
            changed |= _as_asked(found)
        elif (is_titled or not has_unit) and "bp" not in options.unit_of.values():
            yields, is_told = _yields(found), has_unit or bool(options.compounding)
            changed |= {} if yields is None else _as_titled(found, yields, taken_as, is_told)
    return [changed.get(series, series) for series in table]
