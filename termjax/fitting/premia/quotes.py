"""Which of a panel's series and dates the premia rest on."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from termjax.analysis.reach import reported_tenors
from termjax.data.bond_quotes import bonds_in
from termjax.data.curves import one_curve
from termjax.data.floors import quoted_years
from termjax.data.panel import Panel, traded_rows
from termjax.errors import InputError, listing
from termjax.instruments import Instrument, is_indexed, is_survey
from termjax.instruments.spans import Spans, last_year
from termjax.modelling.sample import curve_points

FEWEST_MONTHS = 24
_SPREAD = (10.0, 7.0, 4.0, 2.0, 1.0, 0.5, 0.25)  # years: Kim and Wright's tenors
_INDEXED = (10.0, 5.0)  # years. Shorter indexed yields move with the seasons
_PRICE_INDEX = re.compile(r"macro_(cpi|hicp|rpi)", re.I)
_FEWEST_TENORS, FEWEST_SURVEYS = 3, 5
_FEWEST_GAPS = 3  # month ends
_LONGER, _SHORTER = 1.25, 3.0  # times the longest tenor that a date has, and the shortest
_LATELY = "14D"  # over which a gap costs no reach
_APART = 0.4  # years. Forecasts for nearer horizons than that repeat each other, errors and all


def curve_of(panel: Panel) -> list[Instrument]:
    """The riskless series of one curve, by tenor. It is one that is quoted on about as many dates as any."""
    quoted = [one for one, count in zip(panel.instruments, panel.to_frame().count(), strict=True) if count]
    if not (curve := one_curve(panel, curve_points(quoted), _FEWEST_TENORS)):
        raise InputError(
            f"Term premia need riskless yields of at least {_FEWEST_TENORS} tenors, such as zero_1Y, par_5Y or "
            f"swap_10Y, and the quotes are of {listing(panel.names, 8)}."
        )
    return curve


def _years(one: Instrument) -> float:
    return one.years


def _with_stand_ins(panel: Panel, chosen: list[Instrument], curve: Sequence[Instrument]) -> list[Instrument]:
    """With each other series of the `curve`, which ascends, that is the shortest or the longest on some dates."""
    seen = np.isfinite(panel.select(instruments=curve).resample("month").values)
    seen = seen[seen.any(axis=1)]
    ends = np.concatenate([seen.argmax(axis=1), len(curve) - 1 - seen[:, ::-1].argmax(axis=1)])
    needed = np.bincount(ends, minlength=len(curve)) >= _FEWEST_GAPS
    return [one for one, is_needed in zip(curve, needed, strict=True) if is_needed or one in chosen]


def out_of_reach(panel: Panel, tenors: Sequence[str], always: bool = False) -> np.ndarray:
    """By [date, tenor]: whether its recent yields stop far short of it.

    Unless `always`, that counts only on a side where other dates' go further.
    """
    years = pd.DataFrame(quoted_years(panel), panel.dates)
    shortest, longest = years.min(axis=1).rolling(_LATELY).min(), years.max(axis=1).rolling(_LATELY).max()
    wanted = np.array(list(map(last_year, tenors)))
    wanted = wanted if always else np.clip(wanted, shortest.min(), longest.max())
    return (wanted > _LONGER * longest.to_numpy()[:, None]) | (wanted < shortest.to_numpy()[:, None] / _SHORTER)


def spread_out(panel: Panel, curve: Sequence[Instrument], tenors: Iterable[str]) -> list[Instrument]:
    """A few of the curve's series, from three months to ten years or to the longest of these `tenors`."""
    counts = panel.to_frame().count()
    usual = [one for one in curve if counts[one.name] >= max(counts[other.name] for other in curve) / 2]
    left, chosen = usual if len(usual) > _FEWEST_TENORS else list(curve), list[Instrument]()
    beyond = sorted({years for years in Spans.of(list(tenors)).years if years > _SPREAD[0]}, reverse=True)
    left += [one for one in curve if one.years in beyond and one not in left]
    for years in (targets := (*beyond, *_SPREAD)):
        near = [one for one in left if one.years <= targets[0] or len(chosen) <= _FEWEST_TENORS]
        if near:
            chosen.append(min(near, key=lambda one: abs(np.log(one.years / years))))
            left.remove(chosen[-1])
    within = [one for one in curve if min(chosen, key=_years).years <= one.years <= max(chosen, key=_years).years]
    return sorted(_with_stand_ins(panel, chosen, within), key=_years)


def indexed_of(panel: Panel) -> list[Instrument]:
    """The indexed yields nearest to five and ten years or, where those are much scarcer, the breakevens."""
    counts = panel.to_frame().count()
    left = [one for one in panel.instruments if is_indexed(one) and counts[one.name]]
    left = [one for one in left if counts[one.name] >= max(counts[other.name] for other in left) / 2]
    left, chosen = [one for one in left if one.kind == "real"] or left, list[Instrument]()
    for years in _INDEXED[: len(left)]:
        chosen.insert(0, min(left, key=lambda one: abs(np.log(one.years / years))))
        left.remove(chosen[0])
    return chosen


def price_index_of(panel: Panel) -> list[Instrument]:
    return [one for one in panel.instruments if _PRICE_INDEX.match(one.name)]


def surveys_of(panel: Panel) -> list[Instrument]:
    """Those with enough answers to have a noise of their own, less those whose horizons crowd a longer one's."""
    counts, kept = panel.to_frame().count(), list[Instrument]()
    for one in sorted(filter(is_survey, panel.instruments), key=lambda one: -one.years):
        crowds = any(other.kind == one.kind and other.years - one.years < _APART for other in kept)
        kept += [one] if counts[one.name] >= FEWEST_SURVEYS and not crowds else []
    return [one for one in panel.instruments if one in kept]


def on_market_dates(panel: Panel) -> Panel:
    """The dates with a market quote. A survey joins the first of them on or after its own, unless it is far too old."""
    traded = traded_rows(panel)
    following = panel._days[traded[np.searchsorted(traded, np.arange(len(panel))).clip(max=len(traded) - 1)]]
    wait = following - panel._days
    usual = np.median(np.diff(panel._days[traded])) if len(traded) > 1 else 0
    timely = panel._rows((wait >= 0) & (wait < max(usual, 31)))
    return timely._on_rows(np.flatnonzero(timely.dates.isin(panel.dates[traded])))


def month_ends(panel: Panel) -> Panel:
    if len(monthly := panel.resample("month")) < FEWEST_MONTHS:
        raise InputError(
            f"Term premia need at least {FEWEST_MONTHS} months of quotes, and decades to be worth much. These run from "
            f"{panel.dates[0]:%Y-%m-%d} to {panel.dates[-1]:%Y-%m-%d}, with {len(monthly)}. Give a longer history."
        )
    return monthly


def reported(tenors: Iterable[str] | str | None, panel: Panel, curve: Sequence[Instrument]) -> list[str]:
    """Those asked for, in their standard spelling; by default the usual ones, as far as the curve is quoted."""
    longest = np.nanmax(quoted_years(panel.select(instruments=curve)))
    return reported_tenors(tenors, longest, curve[-1].tenor if curve[-1].traits.tenor else "6M", forwards=True)


def shortest_of(panel: Panel) -> float:
    """The years of its shortest yield. Bonds age, so among them it is that of the usual date."""
    years = pd.DataFrame(quoted_years(panel)).min(axis=1)
    return float(years.median() if bonds_in(panel) else years.min())
