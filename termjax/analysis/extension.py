"""A fit carried on over later dates, with its parameters as they are."""

import dataclasses

import numpy as np

from termjax.analysis.distributions import run_pass
from termjax.data.panel import Panel
from termjax.errors import InputError, counted, listing
from termjax.estimation.discounting import Curve, as_of, checked_curve, on_dates
from termjax.estimation.known_curve import Source
from termjax.estimation.problem import require_panel
from termjax.estimation.record import Estimate, require_fit
from termjax.estimation.stages import staged
from termjax.instruments.inputs import INPUTS
from termjax.instruments.known_curves import is_on_curve
from termjax.modelling.entries import entries

_LONG_WEEKEND = 4  # days


def brings(panel: Panel, fit: Estimate) -> bool:
    """Whether the panel has quotes of the fit's instruments after its last date."""
    later = panel.values[panel.dates > fit.panel.dates[-1]]
    return bool(np.isfinite(later[:, np.isin(panel.names, fit.panel.names)]).any())


def with_curve(fit: Estimate, panel: Panel, curve: Curve) -> Panel:
    """For a fit that discounts by date: the panel with the curve of its later dates, from `curve` or its own quotes."""
    require_fit(fit)
    require_panel(panel)
    curve = checked_curve(fit.model, curve)
    is_same = curve is None or (not isinstance(curve, Source) and curve == entries(fit.model)["flat_rate"])
    if fit.panel.curve is None and not is_same:
        raise InputError("This fit discounts at a flat rate, which its later dates keep. Leave out the curve.")
    if fit.panel.curve is None or (curve is None and panel.curve is not None) or not brings(panel, fit):
        return panel
    source = panel if curve is None and any(map(is_on_curve, panel.instruments)) else curve
    if not isinstance(source, Panel | Estimate):
        raise InputError("This fit discounts on each date's own curve. Give the new dates' too: `--curve FILE`.")
    own = panel.select(instruments=[name for name in panel.names if name in fit.panel.names])._quoted_rows()
    found = on_dates(own, source)[0]
    if lacking := np.sum(own.dates > fit.panel.dates[-1]) - np.sum(found.dates > fit.panel.dates[-1]):
        raise InputError(f"The curve does not cover {counted(lacking, 'new date')}. Give its later quotes, or `--to`.")
    return found


def _require_same_pace(fit: Estimate, whole: Panel) -> None:
    """Where each row counts as one step, daily quotes after monthly ones would each count as a month."""
    before, after = np.split(np.diff(whole._days), [len(fit.panel) - 1])
    usual, now = np.median(before), np.median(after)
    found = f"The fit takes each row as {fit.options.dt:.4g} years, and its rows are {usual:g} days apart, but the"
    if usual > _LONG_WEEKEND and now < usual / 2:
        raise InputError(
            f"{found} new ones are {now:g}. Resample them as the fit's were (`--resample`), and end on a whole period "
            "(`--to`)."
        )
    if len(after) > 2 and after.min() > 2 * usual + _LONG_WEEKEND:
        raise InputError(f"{found} new ones are {now:g}. Give the dates between them too, or fit with `--dt calendar`.")


def joined_panel(fit: Estimate, panel: Panel) -> Panel:
    """The fit's panel, followed by the later dates of `panel`. A series that those lack has gaps."""
    panel = with_curve(fit, panel, None)
    old, last = fit.panel, fit.panel.dates[-1]
    if not brings(panel, fit):
        raise InputError(f"This panel has no quote of {listing(old.names)} after {last:%Y-%m-%d}, where the fit ends.")
    frame = panel.to_frame().reindex(columns=old.names)
    revised = np.abs(frame.reindex(old.dates).to_numpy() - old.values) > 1e-12
    if revised.any():
        row, column = np.argwhere(revised)[0]
        raise InputError(
            f"{old.names[column]} on {old.dates[row]:%Y-%m-%d} is {frame.loc[old.dates[row]].iloc[column]:g} here, but "
            f"{old.values[row, column]:g} in the fit. Check the units, or select the dates after {last:%Y-%m-%d}."
        )
    for name in old._inputs.keys() ^ panel._inputs.keys():
        raise InputError(
            f"Only one of the fit's panel and this one has a {INPUTS[name].label} by date. Give both one, or neither."
        )
    later = panel.dates > last
    inputs = {name: np.concatenate([old._inputs[name], series]) for name, series in panel._inputs_on(later).items()}
    values = np.concatenate([old.values, frame.to_numpy()[later]])
    whole = Panel(old.dates.append(panel.dates[later]), old.instruments, values, _inputs=inputs)
    if not isinstance(fit.options.dt, str):
        _require_same_pace(fit, whole)
    return whole


def _earlier(fit: Estimate, panel: Panel, given: Estimate | None) -> Estimate | None:
    if given is None:
        return extend(fit.given, panel) if fit.given is not None and brings(panel, fit.given) else fit.given
    require_fit(given)
    if fit.given is None or entries(given.model) != entries(as_of(fit.given.model, given.panel)):
        raise InputError(
            "What is given must be this fit's own earlier stage, extended: fit.given.extend(its new quotes). If it has "
            "been estimated again, so must this one be (`--refit`)."
        )
    return given


def refiltered(fit: Estimate, panel: Panel, given: Estimate | None, note: str) -> Estimate:
    """The fit's model, filtered on this panel. It no longer maximises its likelihood, and any `note` says why."""
    fit = dataclasses.replace(fit, model=as_of(fit.model, panel))
    problem = staged(fit.model, panel, given).problem(fit.model, fit.options)
    if lacking := len(panel) - len(problem.values):
        raise InputError(
            f"The earlier stage does not cover {lacking} of these dates. Extend it too, and pass it as "
            "`--given DIR`. New quotes of both stages together also serve."
        )
    seen = run_pass(fit, problem)
    if not np.isfinite(seen.logliks).all():
        date = panel.dates[np.argmin(np.isfinite(seen.logliks))]
        raise InputError(f"The filter breaks down on {date:%Y-%m-%d}. Check that date's quotes, and their units.")
    fit = dataclasses.replace(fit, loglik_values=seen.logliks, state_values=seen.states, fitted_values=seen.fitted)
    notes = (note, *fit.notes) if note else fit.notes
    return dataclasses.replace(fit, panel=panel, given=given, extended=True, notes=notes)


def extend(fit: Estimate, panel: Panel, given: Estimate | None = None, curve: Curve = None) -> Estimate:
    """See `Fit.extend`."""
    require_fit(fit)
    if (curve := checked_curve(fit.model, curve, given)) is not None:
        panel, given = with_curve(fit, panel, curve), None
    whole, earlier = joined_panel(fit, panel), _earlier(fit, panel, given)
    note = "Extended without estimating again: the estimates and their standard errors use the dates to "
    return refiltered(fit, whole, earlier, "" if fit.extended else f"{note}{fit.panel.dates[-1]:%Y-%m-%d}.")
