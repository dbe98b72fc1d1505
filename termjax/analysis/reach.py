"""How far along the curve a fit's quotes reach."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from termjax.errors import ExtrapolationWarning, listing, warn
from termjax.estimation.record import Estimate, stages_of
from termjax.instruments import Bond, Instrument, is_risky, is_survey

_LONGER, _SHORTER = 2.0, 4.0  # times the longest tenor, and the shortest


def _years(one: Instrument, dates: pd.DatetimeIndex) -> list[float]:
    if isinstance(one, Bond):
        return [max((pd.Timestamp(one.maturity) - date).days, 1) / 365.25 for date in dates[[0, -1]]]
    return [one.years] if one.traits.tenor and not is_survey(one) else []


def beyond_the_quotes(fit: Estimate, asked: Iterable[Instrument]) -> str:
    """A remark on the tenors that lie well outside those quoted on their curve in any stage, if there are such."""
    quoted = [
        (one, years) for s in stages_of(fit) for one in s.panel.instruments for years in _years(one, s.panel.dates)
    ]
    far: dict[str, list[str]] = {}
    for one in (one for one in asked if one.traits.tenor and not is_survey(one)):
        alike = [(other.issuer, years) for other, years in quoted if is_risky(other) == is_risky(one)]
        reach = [years for issuer, years in alike if issuer == one.issuer] or [years for _, years in alike]
        if reach and not min(reach) / _SHORTER <= one.years <= max(reach) * _LONGER:
            far.setdefault(" to ".join(f"{years:.3g}" for years in np.unique([min(reach), max(reach)])), []).append(
                one.name
            )
    places = "; ".join(f"{listing(names)}, beside quotes of {span} years" for span, names in far.items())
    return places and f"Well outside the quoted tenors, and so resting on the model's form alone: {places}."


def warn_if_beyond(fit: Estimate, asked: Iterable[Instrument]) -> None:
    if remark := beyond_the_quotes(fit, asked):
        warn(f"{remark} Add quotes near there, or do not rely on it.", ExtrapolationWarning)
