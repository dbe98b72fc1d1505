"""What `premia` holds back, where errors that persist have let an estimate run off.

Such errors leave the level of a series little say, so the likelihood can explain it away.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from termjax.analysis.checks.quotes import misses
from termjax.errors import listing
from termjax.estimation.record import Estimate
from termjax.fitting.premia.quotes import shortest_of
from termjax.fitting.premia.remarks import forecasts_rates
from termjax.modelling.entries import entries

_UNSEEN = 4.0  # a speed times the shortest tenor
_MOST_PERSISTENCE = 0.9  # of a month
_MOST_SURVEY_NOISE = 0.0075


class Restraint(NamedTuple):
    """Priors and held values to add to a fit's own, and why."""

    prior: dict[str, tuple[float, float]]
    fix: dict[str, float]
    note: str


def _is_open(fit: Estimate, names: Iterable[str]) -> bool:
    """Whether each is estimated, with no prior yet."""
    return all(name in fit.free_names and name not in fit.priors for name in names)


def _on_speeds(fit: Estimate) -> Restraint | None:
    shortest = shortest_of(fit.panel)
    speeds = {name: value for name, value in entries(fit.model).items() if re.fullmatch(r"kappa_q(\[\d+\])?", name)}
    if max(speeds.values(), default=0.0) * shortest < _UNSEEN or not _is_open(fit, speeds):
        return None
    note = (
        "A risk-neutral speed ran off to where no quote shows it, and took the short rate along. So kappa_q has a "
        "prior. Add shorter yields, if there are any."
    )
    return Restraint({"kappa_q": (0.8 / shortest, 0.8 / shortest)}, {}, note)


def _on_persistence(fit: Estimate) -> Restraint | None:
    if not _is_open(fit, ["persistence"]) or (found := fit.noise_values["persistence"]) <= _MOST_PERSISTENCE:
        return None
    if misses(fit).empty:
        return None
    note = (
        f"With a persistence of {found:.3f} a month, the errors acted as factors and the yields were mispriced. So it "
        f"is held at {_MOST_PERSISTENCE}."
    )
    return Restraint({}, {"persistence": _MOST_PERSISTENCE}, note)


def _on_surveys(fit: Estimate) -> Restraint | None:
    lost: list[str] = []
    fix: dict[str, float] = {}
    for name in (one.name for one in fit.panel.instruments if forecasts_rates(one)):
        most = {f"noise.{name}": _MOST_SURVEY_NOISE, f"persistence.{name}": _MOST_PERSISTENCE}
        if _is_open(fit, most) and fit.noise_values[f"noise.{name}"] > _MOST_SURVEY_NOISE:
            lost.append(name)
            fix |= {path: min(fit.noise_values[path], limit) for path, limit in most.items()}
    note = (
        f"The fit put {listing(lost)} down to error, and so lost that anchor. The noise is therefore held at "
        f"{1e4 * _MOST_SURVEY_NOISE:.0f} bp, with a persistence of {_MOST_PERSISTENCE} at most."
    )
    return Restraint({}, fix, note) if lost else None


def restraints(fit: Estimate) -> list[Restraint]:
    if not fit.options.persistence:
        return []
    return [found for found in (_on_speeds(fit), _on_persistence(fit), _on_surveys(fit)) if found]
