"""What `credit` chooses for one issuer or for the index: its quotes, its dates, its factors and its priors."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.data.credit_index import maturities
from termjax.data.panel import Panel
from termjax.estimation.error_options import NOISE_FLOOR
from termjax.estimation.options import Options
from termjax.estimation.problem import PROJECTED, year_steps
from termjax.fitting.premia.bonds import without_last_months
from termjax.instruments import Bond, is_risky
from termjax.modelling.entries import under
from termjax.models import Hazard

_SHORTEST, _LONGEST = 1.0, 10.0  # years. Shorter and longer CDS seldom trade, and their quotes are mostly made up
_FEWEST = {"month": 48, "week": 26}  # dates to estimate on
#: Of a month. Left free it runs to one, and the errors then do the factors' work while the prices drift away.
PERSISTENCE = 0.5
#: Some years of history put a physical speed far too high, so its prior is of a half-life near two years. The others
#: are wide, and keep a factor that has little to do from running off to fit noise.
PRIORS = {"kappa": (0.3, 0.2), "kappa_q": (0.0, 1.0), "sigma": (0.2, 0.5)}
_NO_SHORT_END = 2.0  # years
_LONE_NOISE = 0.02  # of the usual spread. With no other quote beside it, its error cannot be told from the hazard


def traded(panel: Panel) -> Panel:
    """The credit quotes: an issuer's from one year to ten if three lie there, and no bond's last months."""
    risky = list(filter(is_risky, panel.instruments))
    usual = [series for series in risky if isinstance(series, Bond) or _SHORTEST <= series.years <= _LONGEST]
    counts = pd.Series([series.issuer or "" for series in usual], dtype=str).value_counts()
    panel = panel.select(instruments=[one for one in risky if one in usual or counts.get(one.issuer or "", 0) < 3])
    return without_last_months(panel)


def pace_of(panel: Panel) -> str | None:
    """The longest period whose ends are enough to estimate on. None stands for every date."""
    return next((period for period, fewest in _FEWEST.items() if len(panel.resample(period)) >= fewest), None)


def thinned(panel: Panel) -> Panel:
    return panel.resample(pace) if (pace := pace_of(panel)) else panel._quoted_rows()


class Reach(NamedTuple):
    """On the usual date: how many distinct maturities are quoted, and the years to the `shortest` and the `longest`."""

    maturities: int
    shortest: float
    longest: float

    @classmethod
    def of(cls, panel: Panel) -> "Reach":
        years = pd.DataFrame(maturities(panel._quoted_rows()))
        return cls(int(years.round(1).nunique(axis=1).median()), years.min(axis=1).median(), years.max(axis=1).median())

    @property
    def factors(self) -> int:
        """Two need a curve with a bend, and a short end to tell a fast factor by."""
        return 2 if self.maturities >= 3 and self.shortest <= min(_NO_SHORT_END, self.longest / 2) else 1


def _own_paths(model: Hazard, name: str) -> list[str]:
    """Those of the factors that this stage estimates."""
    return [f"{name}[{i}]" for i in range(model.common * bool(model.factors), model.common + model.factors)]


def _held(model: Hazard, panel: Panel, reach: Reach) -> dict[str, float]:
    months = 12 * float(np.median(year_steps(panel.dates, "calendar"))) if len(panel) > 1 else 1.0
    held = {"persistence": PERSISTENCE**months}
    if reach.maturities == 1 and all(series.traits.quantity == "spread" for series in panel.instruments):
        held["noise"] = max(_LONE_NOISE * float(np.nanmedian(panel.values)), NOISE_FLOOR)
    if reach.maturities == 1 and not model.lognormal:  # one maturity shows no slope, so the hazard is taken as level
        held |= dict.fromkeys([*_own_paths(model, "kappa_q"), *_own_paths(model, "drift_q")], 0.0)
    elif reach.shortest > _NO_SHORT_END and not model.lognormal:
        # A fast factor would die out before the first quote, and so could be of any size.
        held |= dict.fromkeys(_own_paths(model, "kappa_q"), 0.0)
    return held


def options_for(model: Hazard, panel: Panel, asked: Options, held: Mapping[str, float]) -> Options:
    """For a panel that is `thinned`. What the user has `asked` comes first."""
    named = [path for path in (*asked.fix, *asked.free, *asked.prior, *asked.tie) if isinstance(path, str)]
    named += [name for name in ("noise", "persistence") if getattr(asked, name) is not None]

    def is_open(entry: str) -> bool:
        return not any(under(path, [entry]) for path in named)

    fix = {entry: value for entry, value in {**_held(model, panel, Reach.of(panel)), **held}.items() if is_open(entry)}
    priors = {"kappa": PRIORS["kappa"]} if model.lognormal else PRIORS
    prior = {entry: pair for name, pair in priors.items() for entry in _own_paths(model, name) if is_open(entry)}
    is_mixed = len({series.traits.quantity for series in panel.instruments}) > 1
    return dataclasses.replace(
        asked,
        dt="calendar",
        noise=asked.noise or ("kind" if is_mixed else None),
        filter=PROJECTED if asked.filter == "unscented" and not model.lognormal else asked.filter,
        persistence="common" if asked.persistence is None else asked.persistence or None,
        fix=fix | asked.fix,
        prior={entry: pair for entry, pair in prior.items() if entry not in fix} | asked.prior,
    )
