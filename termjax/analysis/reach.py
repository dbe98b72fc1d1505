"""How far along the curve a fit's quotes reach."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Array

from termjax.analysis.tables import listed_names
from termjax.compiling import jit
from termjax.data.credit_index import maturities
from termjax.data.pytree import days_of
from termjax.errors import ExtrapolationWarning, listing, warn
from termjax.estimation.record import Estimate, stages_of
from termjax.instruments import Bond, Instrument, futures, is_indexed, is_risky, is_survey, years_of
from termjax.instruments.instrument import is_future, is_option
from termjax.instruments.options import start_and_length
from termjax.instruments.schedules import standard_tenor
from termjax.instruments.spans import in_order, standard_span
from termjax.modelling import Model
from termjax.modelling.capabilities import SingleName

_LONGER, _SHORTER = 2.0, 4.0  # times the longest tenor, and the shortest
_LONGER_IF_EXPLOSIVE = _SLACK = 1.1
_USUAL_REACH, _LATELY = 5.0, 10  # years; and dates
_REPORTED = ("1Y", "2Y", "3Y", "5Y", "7Y", "10Y")


def reported_tenors(
    tenors: Iterable[str] | str | None, longest: float, shortest: str = _REPORTED[0], forwards: bool = False
) -> list[str]:
    """Those asked for, in their standard spelling; by default the usual ones up to the `longest`, or the `shortest`.

    With `forwards` they may start later, as in `instruments.spans`.
    """
    if tenors is None:
        return [tenor for tenor in _REPORTED if years_of(tenor) <= longest] or [shortest]
    asked = listed_names(tenors, "tenors", "5Y", "10Y")
    return sorted(set(map(standard_span if forwards else standard_tenor, asked)), key=in_order)


@jit(optimise=False)
def _risk_neutral_speed(model: Model) -> Array:
    return model.risk_neutral().speed


def _explodes(model: Model) -> bool:
    """Whether a hazard, which nothing else ties down, grows without limit under the risk-neutral measure."""
    return isinstance(model, SingleName) and bool(np.linalg.eigvals(_risk_neutral_speed(model)).real.min() < 0)


def years_quoted(one: Instrument, dates: pd.DatetimeIndex) -> list[float]:
    if isinstance(one, Bond):
        return [max((pd.Timestamp(one.maturity) - date).days, 1) / 365.25 for date in dates[[0, -1]]]
    if is_future(one):
        return [max(futures.period_of(one.kind, one.tenor)[1] - days_of(dates[-1:])[0], 1) / futures.YEAR]
    return [one.years] if one.traits.tenor and not is_survey(one) else []


def _curve(one: Instrument) -> tuple[bool, bool]:
    return is_risky(one), is_indexed(one)


def _beyond_the_options(fit: Estimate, asked: Iterable[Instrument]) -> Iterator[tuple[str, Instrument]]:
    """Each option that expires or ends long after any that is quoted, with the years to which those do."""

    def ends(option: Instrument) -> np.ndarray:
        start, length = start_and_length(option.tenor)
        return np.array([start or length, start + length])

    if quoted := [ends(series) for stage in stages_of(fit) for series in filter(is_option, stage.panel.instruments)]:
        expiry, end = reach = np.max(quoted, axis=0)
        for option in filter(is_option, asked):
            if (ends(option) > _LONGER * reach).any():
                yield f"options that expire by {expiry:.3g} and end by {end:.3g}", option


def beyond_the_quotes(fit: Estimate, asked: Iterable[Instrument]) -> str:
    """A remark on the tenors that lie well outside those quoted on their curve in any stage, if there are such."""
    quoted = [
        (one, years)
        for s in stages_of(fit)
        for one in s.panel.instruments
        for years in years_quoted(one, s.panel.dates)
    ]
    far, asked = dict[str, list[str]](), list(asked)
    longer = _LONGER_IF_EXPLOSIVE if _explodes(fit.model) else _LONGER
    for one in (one for one in asked if one.traits.tenor and not is_survey(one)):
        alike = [(other.issuer, years) for other, years in quoted if _curve(other) == _curve(one)]
        reach = [years for issuer, years in alike if issuer == one.issuer] or [years for _, years in alike]
        if reach and not min(reach) / _SHORTER <= one.years <= max(reach) * longer:
            far.setdefault(" to ".join(f"{years:.3g}" for years in np.unique([min(reach), max(reach)])), []).append(
                one.name
            )
    for span, option in _beyond_the_options(fit, asked):
        far.setdefault(span, []).append(option.name)
    places = "; ".join(f"{listing(names)}, beside quotes of {span} years" for span, names in far.items())
    how = (
        "Well outside the quoted tenors"
        if longer == _LONGER
        else "Outside the quoted tenors, with a risk-neutral speed below zero"
    )
    return places and f"{how}, and so resting on the model's form alone: {places}."


def years_reached(fit: Estimate, issuer: str | None) -> tuple[float, float]:
    """By an issuer's shortest quote and its longest. Bonds age, so theirs is the narrower of the usual and the last."""
    own = [series for series in fit.panel.instruments if is_risky(series) and series.issuer == issuer]
    if not (own := [series for series in own if isinstance(series, Bond) or series.traits.tenor]):
        return 0.0, _USUAL_REACH
    if not any(isinstance(series, Bond) for series in own):
        return min(series.years for series in own), max(series.years for series in own)
    years = pd.DataFrame(maturities(fit.panel.select(instruments=own)._quoted_rows()))
    shortest, longest = years.min(axis=1), years.max(axis=1)
    return max(shortest.median(), shortest.tail(_LATELY).min()), min(longest.median(), longest.tail(_LATELY).max())


def years_judged(fit: Estimate, issuer: str | None) -> float:
    """The usual horizon of default, or the nearest to it that an issuer's quotes reach."""
    shortest, longest = years_reached(fit, issuer)
    return min(max(_USUAL_REACH, shortest), longest)


def unreached(fit: Estimate, issuer: str | None, horizons: Sequence[str]) -> str:
    """A remark on the horizons of default that an issuer's quotes do not reach, if there are such.

    Nothing ties a hazard down before the shortest quote, or beyond the longest.
    """
    shortest, longest = years_reached(fit, issuer)
    far = [tenor for tenor in horizons if not shortest / _SLACK <= years_of(tenor) <= longest * _SLACK]
    if not far:
        return ""
    span = " to ".join(dict.fromkeys(f"{years:.3g}" for years in (shortest, longest)))
    of_hazard = ", and so does the hazard" * bool(shortest > _SLACK)
    text = (
        f"The quotes are of {span} years, so the figures for {listing(far)} rest on the model's form alone{of_hazard}."
    )
    if years_of(far[-1]) > longest and _explodes(fit.model):
        text += f" With a risk-neutral speed below zero, a spread as long as cds_{far[-1]} can run away."
    return text


def warn_if_running(asked: Sequence[Instrument], dates: pd.DatetimeIndex, fixings: np.ndarray | None) -> None:
    """On later `dates`, a future whose period has begun rests on fixings that no forecast or scenario keeps."""
    if not (contracts := list(filter(is_future, asked))):
        return
    is_running = days_of(dates)[:, None] < futures.periods_of(contracts)[1]
    if (is_blank := (futures.unpriced(contracts, dates, fixings) & is_running).any(axis=0)).any():
        warn(
            f"Left blank within their own periods, where they need fixings that are still to come: "
            f"{listing(itertools.compress(contracts, is_blank), 4)}. For those dates, ask for overnight."
        )


def warn_if_beyond(fit: Estimate, asked: Collection[Instrument]) -> None:
    if remark := beyond_the_quotes(fit, asked):
        other = " For the short rate itself, ask for overnight." * any(item.name == "zero_1D" for item in asked)
        warn(f"{remark} Add quotes near there, or do not rely on it.{other}", ExtrapolationWarning)
