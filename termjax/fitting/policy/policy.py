"""`policy`: from quotes and a list of meetings to the path that is priced, with every choice made."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import cast

import numpy as np

from termjax.analysis.distributions import own_pass, run_pass
from termjax.analysis.meetings import day_count_of, is_blurred, shortest_reach
from termjax.data.dated import listed_days, whole_days
from termjax.data.panel import Date, Panel
from termjax.errors import InputError, NotConvergedWarning, counted, require_known
from termjax.estimation.options import Options
from termjax.estimation.problem import require_panel
from termjax.fitting.fit import fit, warned_of
from termjax.fitting.policy import quotes
from termjax.fitting.policy.result import PolicyPath, of_fit
from termjax.fitting.result import Fit
from termjax.flags import worded
from termjax.instruments import Instrument, meetings as calendars, years_of
from termjax.instruments.instrument import is_future
from termjax.instruments.schedules import standard_tenor
from termjax.modelling.capabilities import stepping_of
from termjax.modelling.files import build
from termjax.modelling.model import with_parameter
from termjax.models import Policy
from termjax.progress import progress_line

#: A few years of rates say little of the premium, so it is drawn towards none.
PRIORS = {"premium": (0.0, 0.002), "level_premium": (0.0, 0.05), "slope_premium": (0.0, 0.2)}
_FIXINGS_NOISE = 1e-4  # their own rounding. Left free it goes to zero, since today's rate is a factor of its own
_LAGS, _CLEARLY = range(9), 0.2  # days; and the gain in log-likelihood a date that replaces the usual one
_SHOWS_LAG, _TWO_MOVES = 35, 0.004  # days that the shortest quote may reach; and the least range of the rate
#: Quotes that span several meetings say nothing of these, and would use them to bend the curve. They are near the
#: estimates from federal funds futures.
_SHORT_END = {"fast": 20.0, "sigma[0][0]": 0.005, "wander": 5e-4, "surprise": 3e-4}
_SHORTEST, _LONGEST = 0.25, 5.0  # horizons, in years
_fit: Callable[..., Fit] = fit  # which checks its own keywords


def with_calendar(panel: Panel, decisions: np.ndarray, unscheduled: np.ndarray, lag: float) -> Panel:
    """With any further unscheduled decisions that its fixings show."""
    effects = quotes.unscheduled_effects(quotes.fixings_in(panel), np.append(decisions, unscheduled))
    known = np.union1d(unscheduled, effects - lag)
    return panel._with_input("meetings", calendars.calendars(decisions, whole_days(panel.dates), known))


def _listed(panel: Panel, meetings: Iterable[Date] | None, others: Iterable[Date]) -> tuple[np.ndarray, np.ndarray]:
    """The scheduled decisions and the unscheduled ones, in days since 1970."""
    own = panel._inputs.get("meetings")
    if meetings is None and own is None:
        raise InputError("The path of policy needs the days of the bank's decisions. Give `--meetings`.")
    decisions, unscheduled = (np.zeros(0), np.zeros(0)) if own is None else calendars.listed_in(own)
    unscheduled = np.union1d(unscheduled, listed_days(others, "The unscheduled decisions"))
    return decisions if meetings is None else listed_days(meetings, "The meetings", least=1), unscheduled


def _likeliest_lag(found: Fit) -> float:
    """At the other estimates."""
    problem, own = own_pass(found)[0], float(stepping_of(found.model).lag)

    def gain(lag: int) -> float:
        trial = dataclasses.replace(found, model=with_parameter(found.model, "lag", float(lag)))
        return float(np.nan_to_num(run_pass(trial, problem).logliks.sum() - found.loglik, nan=-np.inf))

    gains = {lag: gain(lag) for lag in _LAGS if lag != own}
    best = max(gains, key=gains.__getitem__)
    return float(best) if gains[best] > _CLEARLY * len(found.panel) else own


def _shows_lag(found: Fit) -> bool:
    """Without fixings, only short quotes do, and only if the rate has moved."""
    return shortest_reach(found.panel) <= _SHOWS_LAG and np.ptp(found.state_values[:, 0]) > _TWO_MOVES


def _on_lag(found: Fit, from_fixings: bool) -> str:
    lag = int(stepping_of(found.model).lag)
    why = "The fixings move after" if from_fixings else "The quotes fit best with"
    spot = "" if from_fixings else " Yields whose tenors count from a spot date make it look shorter than it is."
    return worded(
        f"{why} a lag of {counted(lag, 'day')}. To say so, or otherwise, give `--set lag={lag}`.{spot}", settings=True
    )


def _with_defaults(panel: Panel, options: Mapping[str, object]) -> dict[str, object]:
    checked = Options.among(dict(options))
    fix, prior = dict(checked.fix), dict(checked.prior)
    if "overnight" in panel.names and checked.noise in (None, "kind", "each"):
        is_open = not {"noise", "noise.overnight"} & {*fix, *prior, *checked.tie}
        fix |= {"noise.overnight": _FIXINGS_NOISE} if is_open else {}
    if is_blurred(panel):
        fix = {
            name: usual for name, usual in _SHORT_END.items() if name not in {*prior, *checked.tie, *checked.free}
        } | fix
    prior = {name: usual for name, usual in PRIORS.items() if name not in {*fix, *checked.tie}} | prior
    return {"filter": "extended", **options, "fix": fix, "prior": prior}


def _checked_step(step: object) -> float:
    if isinstance(step, bool) or not isinstance(step, numbers.Real) or not 1e-4 <= float(step) <= 0.1:
        raise InputError(
            f"The step is the size of a usual move, from 1 bp to 10%, as in `--step 0.0025`; not {step!r}."
        )
    return float(step)


def policy(
    panel: Panel,
    meetings: Iterable[Date] | None = None,
    *,
    unscheduled: Iterable[Date] = (),
    horizon: str = "1Y",
    step: float = 0.0025,
    instruments: Iterable[str | Instrument] | None = None,
    settings: Mapping[str, object] | None = None,
    progress: bool | None = None,
    **options: object,
) -> PolicyPath:
    """What is priced for each coming meeting of a central bank, on every date, and what is expected.

    It fits the `policy` model. A lasting move in the fixings that follows no meeting counts as an unscheduled
    decision, and their spikes are no news of policy.

    Args:
        panel: futures or overnight swaps, or else short riskless yields; and any fixings and surveys of the short rate.
        meetings: the days of the scheduled decisions, as in `Panel.with_meetings`. By default the panel's own.
        unscheduled: those of other decisions, which are needed only where there are no fixings to show them.
        horizon: how far ahead to look, from `"3M"` to `"5Y"`. It chooses the quotes too.
        step: the size of the bank's usual move, in decimals, from which the chances follow.
        instruments: the series to use; by default those up to the horizon, and any more that it takes to have eight.
        settings: those of the model, such as `{"lag": 6}` for the days from a decision to its effect. By default the
            lag is one day, unless the fixings, or without them the quotes, clearly show another.
        progress: whether to show progress; by default, on a terminal.
        **options: keywords of `fit`, but not `given`. A `prior` joins those that draw the risk premium towards none.

    Returns:
        A `PolicyPath`, with the `table` by date and meeting, the `fit`, its `checks` and `notes`, a `summary()` and
        `save(folder)`.

    Raises:
        InputError: when the meetings are missing or do not cover the quotes, the panel has under three suitable quotes
            a date, the horizon or the step is out of range, or a setting or a keyword is unknown.

    Examples:
        ```python
        import pandas as pd

        meetings = pd.date_range("2024-01-31", periods=12, freq="45D")
        model = tj.models.Policy(factors=3, fast=12.0, decay=1.5, sigma=[[0.005, 0, 0], [0, 0.005, 0], [0, 0, 0.01]],
                                 wander=3e-4, surprise=2e-4, premium=0.001, level_premium=0.0, slope_premium=0.0)
        swaps = ["ois_1M", "ois_2M", "ois_3M", "ois_6M", "ois_1Y"]
        panel = tj.simulate(model, swaps, pd.bdate_range("2024-01-02", periods=120), noise=5e-5, meetings=meetings)
        print(tj.policy(panel, meetings, settings={"factors": 3}).table.tail(3))
        ```
    """
    require_panel(panel)
    if not isinstance(settings, Mapping | None):
        raise InputError(f'settings gives a value for each name, as in {{"lag": 6}}, not {settings!r}.')
    known = [field.name for field in dataclasses.fields(Options)] + ["start", "device"]
    for name in options:
        require_known("keyword", name, [*known, *(policy.__kwdefaults__ or ())])
    horizon, step = standard_tenor(str(horizon)), _checked_step(step)
    if not _SHORTEST <= years_of(horizon) <= _LONGEST:
        raise InputError(f"The horizon is from 3M to 5Y, not {horizon}.")
    model, listed = build(Policy, settings or {}), _listed(panel, meetings, unscheduled)
    named = panel if instruments is None else quotes.with_own_fixings(panel).select(instruments=instruments)
    panel = quotes.chosen(named, years_of(horizon), instruments is not None)
    options = _with_defaults(panel, options) | {"progress": progress}

    def fitted(lag: float) -> Fit:
        with warnings.catch_warnings(action="ignore", category=NotConvergedWarning):  # only the last fit's counts
            return _fit(with_parameter(model, "lag", lag), with_calendar(panel, *listed, lag), **options)

    fixings, fixed = quotes.fixings_in(panel), Options.among(dict(options)).fix
    usual, is_open = float(cast(float, fixed.get("lag", model.lag))), "lag" not in {*(settings or ()), *fixed}
    shown = quotes.shown_lag(fixings, np.append(*listed)) if is_open else None
    found = fitted(usual if shown is None else shown)
    if is_open and not len(fixings) and _shows_lag(found) and (lag := _likeliest_lag(found)) != usual:
        found = fitted(lag)
    if is_open and stepping_of(found.model).lag != usual:
        found = dataclasses.replace(found, notes=(_on_lag(found, shown is not None), *found.notes))
    with progress_line("Pricing the meetings", progress):
        return of_fit(warned_of(found), horizon, step)


def later_quotes(saved: Fit, panel: Panel, horizon: str) -> Panel:
    """New quotes for the fit behind a path, chosen as its own were."""
    fixings = quotes.fixings_in(panel).combine_first(quotes.fixings_in(saved.panel))
    listed = calendars.listed_in(panel._inputs.get("meetings", saved.panel._inputs["meetings"]))
    kinds = {series.kind for series in saved.panel.instruments if is_future(series)}
    series = [own for own in panel.instruments if own.name in saved.panel.names or own.kind in kinds]
    if all(own.name == "overnight" for own in series):
        raise InputError("The files have fixings alone. Give them together with the quotes of the same days.")
    panel = panel.select(start=saved.panel.dates[0], instruments=series)
    panel = quotes.prepared(panel, fixings, years_of(horizon), day_count_of(saved.panel))
    return with_calendar(panel, *listed, float(stepping_of(saved.model).lag))
