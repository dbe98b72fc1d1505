"""A fit carried on over quotes that came after it, with its parameters as they are."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.analysis import news
from termjax.analysis.distributions import own_pass, require_reproduced
from termjax.analysis.surprises import Fault, Yardstick
from termjax.data.arrivals import Arrivals, Entry, marked
from termjax.data.bond_quotes import quoted_like
from termjax.data.floors import with_floor
from termjax.data.merging import Merged, Rules, merged
from termjax.data.panel import Panel
from termjax.errors import InputError, listing, warn
from termjax.estimation.discounting import Curve, as_of, checked_curve, curve_on, is_the_curve
from termjax.estimation.error_options import error_names
from termjax.estimation.known_curve import Source
from termjax.estimation.problem import require_panel
from termjax.estimation.record import Estimate, require_fit
from termjax.estimation.stages import known_rows
from termjax.instruments import Bond, Instrument
from termjax.instruments.bonds import lineage_of
from termjax.instruments.known_curves import is_on_curve
from termjax.modelling.entries import entries


class Extension(NamedTuple):
    """The `fit`, which is the same one if nothing was new; what has changed, in a line; and what to warn of."""

    fit: Estimate
    change: news.Change
    warnings: Sequence[str] = ()


def _arrivals_of(fit: Estimate) -> Arrivals:
    return fit._arrivals or Arrivals(fit.panel.dates[-1])


def _with_curve(fit: Estimate, panel: Panel, curve: Curve) -> Panel:
    """For a fit that discounts by date: the panel with its curve, from `curve` or its own quotes.

    It is NaN on a date that has none, and on one of the fit's own unless the curve is of that very day.
    """
    is_same = curve is None or (not isinstance(curve, Source) and curve == entries(fit.model)["flat_rate"])
    if fit.panel.curve is None and not is_same:
        raise InputError("This fit discounts at a flat rate, which its later dates keep. Leave out the curve.")
    if fit.panel.curve is None or (curve is None and panel.curve is not None):
        return panel
    source = panel if curve is None and any(map(is_on_curve, panel.instruments)) else curve
    quoted = np.isfinite(panel.values[:, ~np.array(list(map(is_on_curve, panel.instruments)))]).any(axis=1)
    panel, is_new = panel._rows(quoted), ~panel.dates[quoted].isin(fit.panel.dates)
    if not isinstance(source, Panel | Estimate):
        if (panel.dates[is_new] > fit.panel.dates[-1]).any():
            raise InputError("This fit discounts on each date's own curve. Give the new dates' too: `--curve FILE`.")
        return panel
    zeros, age, _ = curve_on(panel._days, source, required=False)
    return panel._with_input("curve", np.where(np.where(is_new, age >= 0, age == 0)[:, None], zeros, np.nan))


def _joining(fit: Estimate, panel: Panel) -> tuple[list[Instrument], list[str]]:
    """The fit's series, and then their successors that were first quoted after the estimation; and any warning."""
    own, end = fit.panel.instruments, _arrivals_of(fit).estimated_to
    if not (lineages := {lineage_of(one): one for one in own if lineage_of(one)}):
        return list(own), []
    quoted = panel.to_frame().notna()
    before, after = quoted[quoted.index <= end].any(), quoted[quoted.index > end].any()
    others = [one for one in panel.instruments if lineage_of(one) in lineages and one.name not in fit.panel.names]
    others = [_like(lineages[lineage_of(one)], one) for one in others if after[one.name]]
    offered, older = ([one for one in others if before[one.name] == is_older] for is_older in (False, True))
    shared = [one for one in offered if set(error_names([one], fit.options.of_errors)) <= set(fit.noise_values)]
    sampled = _arrivals_of(fit).apart(fit.panel)[0].notna().any()
    joined = [one for one in own if lineage_of(one) and not sampled[one.name]]
    later = sorted([*joined, *shared], key=lambda one: (str(one.maturity) if isinstance(one, Bond) else "", one.name))
    apart = [one for one in offered if one not in shared]
    return [*(one for one in own if one not in joined), *later], news.of_unused(apart, older)


def _like(earlier: Instrument, later: Instrument) -> Instrument:
    """A future counts days as its predecessors do. A bond has its own terms."""
    return later if isinstance(later, Bond) else dataclasses.replace(later, day_count=earlier.day_count)


def _first_change(old: Panel, new: Panel) -> pd.Timestamp | None:
    """The first date on which the two differ."""
    dates = old.dates.union(new.dates)

    def table(panel: Panel) -> np.ndarray:
        parts = panel.to_frame().reindex(columns=new.names), *panel._inputs.values(), np.ones(len(panel))
        return pd.DataFrame(np.column_stack(parts), panel.dates).reindex(dates).to_numpy()

    same = np.isclose(table(old), table(new), rtol=0, atol=0, equal_nan=True).all(axis=1)
    return None if same.all() else dates[same.argmin()]


def _earlier(
    fit: Estimate, panel: Panel, given: Estimate | None, curve: Curve, rules: Rules, refit: bool
) -> Extension | None:
    if given is None or is_the_curve(fit.model, given):
        return None if fit.given is None else updated(fit.given, panel, given, curve, rules)
    require_fit(given)
    if fit.given is None or not (refit or entries(given.model) == entries(as_of(fit.given.model, given.panel))):
        raise InputError(
            "What is given must be this fit's own earlier stage, extended: fit.given.extend(its new quotes). If it has "
            "been estimated again, so must this one be (`--refit`)."
        )
    return Extension(given, news.Change())


def _on(fit: Estimate, panel: Panel, given: Estimate | None) -> Estimate:
    """Not yet filtered."""
    if given is not None and (lacking := np.sum(known_rows(panel, given)[1] < 0)):
        raise InputError(
            f"The earlier stage does not cover {lacking} of these dates. Extend it too, and pass it as "
            "`--given DIR`. New quotes of both stages together also serve."
        )
    panel = with_floor(panel) if fit._follows_floor else panel
    changed = dataclasses.replace(fit, model=as_of(fit.model, panel), panel=panel, given=given)
    return dataclasses.replace(changed, extended=True, _standardised=None)


def _filtered(fit: Estimate) -> Estimate:
    seen = own_pass(fit)[1]
    if not np.isfinite(seen.logliks).all():
        date = fit.panel.dates[np.argmin(np.isfinite(seen.logliks))]
        raise InputError(f"The filter breaks down on {date:%Y-%m-%d}. Check that date's quotes, and their units.")
    fit = dataclasses.replace(fit, loglik_values=seen.logliks, state_values=seen.states, fitted_values=seen.fitted)
    return dataclasses.replace(fit, _standardised=seen.standardised)


def refiltered(fit: Estimate, panel: Panel, given: Estimate | None, note: str) -> Estimate:
    """The fit's model, filtered on this panel. It no longer maximises its likelihood, and any `note` says why."""
    return dataclasses.replace(_filtered(_on(fit, panel, given)), notes=(note, *fit.notes) if note else fit.notes)


class _Verdicts:
    """The entries of a merged panel, by row and series, as its quotes are left out or accepted."""

    def __init__(self, found: Merged) -> None:
        self.found, self.frame = found, found.panel.to_frame()
        self.by_row = {(entry.row, entry.series): entry for entry in found.arrivals.entries if entry.row is not None}

    def _entry(self, row: pd.Timestamp, name: str) -> Entry:
        return self.by_row.get((row, name)) or Entry(row, name, float(self.frame.at[row, name]), row)

    def leave_out(self, row: pd.Timestamp, name: str, fault: Fault) -> None:
        self.by_row[row, name] = self._entry(row, name)._replace(reason=fault.reason, forecast=fault.forecast)

    def accept(self, row: pd.Timestamp, name: str) -> None:
        self.by_row[row, name] = self._entry(row, name)._replace(accepted=True)

    def uphold(self, earlier: Sequence[Entry]) -> None:
        """Leave out again those of an earlier update's that are as they were."""
        for entry in earlier:
            cell = entry.row, entry.series
            if entry.row in self.frame.index and self.frame.at[cell] == entry.value and cell not in self.found.vouched:
                self.leave_out(*cell, Fault(entry.reason, entry.forecast))

    def cells(self, field: str) -> np.ndarray:
        return marked(self.frame, [cell for cell, entry in self.by_row.items() if getattr(entry, field)])

    @property
    def panel(self) -> Panel:
        return self.found.panel.with_values(np.where(self.cells("reason"), np.nan, self.found.panel.values))

    @property
    def entries(self) -> tuple[Entry, ...]:
        rowless = [entry for entry in self.found.arrivals.entries if entry.row is None]
        return tuple(sorted([*rowless, *self.by_row.values()], key=lambda entry: entry[:2]))


def _screened(
    fit: Estimate, verdicts: _Verdicts, given: Estimate | None, start: pd.Timestamp
) -> tuple[Estimate, pd.DataFrame]:
    """The fit on the quotes that are believed, and their large moves. Verdicts before the `start` stand."""
    found, dates, names = verdicts.found, verdicts.found.panel.dates, verdicts.found.panel.names
    rows, doubted = int(np.sum(dates <= found.arrivals.estimated_to)), found.since | found.revised
    sample = trial = _on(fit, verdicts.panel, given)
    if found.since[:rows].any():
        sample = _on(fit, found.panel.with_values(np.where(found.since, np.nan, found.panel.values)), given)
    yardstick = Yardstick(sample, rows)
    judged = doubted & (dates >= start)[:, None] & ~verdicts.cells("accepted")
    while faulty := yardstick.first_faults(trial, judged):
        row, faults = faulty
        judged[:row], judged[row, list(faults)] = False, False
        for column, fault in faults.items():
            if (dates[row], names[column]) in found.vouched:
                verdicts.accept(dates[row], names[column])
            elif found.revised[row, column]:
                raise news.bad_revision(trial.panel, row, column, fault.forecast)
            else:
                verdicts.leave_out(dates[row], names[column], fault)
        trial = _on(fit, verdicts.panel, given)
    return _filtered(trial), yardstick.large_moves(trial, found.since)


def _as_quoted(fit: Estimate, panel: Panel) -> Panel:
    """Without a floor that the fit makes for itself."""
    return panel._with_input("lower_bound", None) if fit._follows_floor else panel


def _merged(fit: Estimate, panel: Panel, curve: Curve, rules: Rules) -> tuple[Merged, list[str]]:
    if panel.dates.tz != fit.panel.dates.tz:  # a saved fit's days have lost their zone
        panel = dataclasses.replace(panel, dates=panel.dates.tz_localize(None).tz_localize(fit.panel.dates.tz))
    panel = _with_curve(fit, panel, curve) if fit.model.takes_curve else panel
    instruments, unused = _joining(fit, panel := quoted_like(panel, fit.panel))
    period = str(fit._reading["resample"]) if rules.resamples and "resample" in fit._reading else None
    old, new = (_as_quoted(fit, one) for one in (fit.panel, panel))
    return merged(old, _arrivals_of(fit), new, instruments, fit.options.dt, period, rules), unused


def with_record(fit: Estimate, arrivals: Arrivals, notes: tuple[str, ...]) -> Estimate:
    """These `notes` replace those that told of its earlier arrivals."""
    others = (note for note in fit.notes if note not in _arrivals_of(fit).notes)
    return dataclasses.replace(fit, notes=(*notes, *others), _arrivals=dataclasses.replace(arrivals, notes=notes))


def _earliest_change(fit: Estimate, panel: Panel, given: Estimate | None) -> pd.Timestamp | None:
    pairs = [(_as_quoted(fit, fit.panel), panel), *([(fit.given.panel, given.panel)] if fit.given and given else [])]
    return min(filter(None, (_first_change(*pair) for pair in pairs)), default=None)


def updated(
    fit: Estimate, panel: Panel, given: Estimate | None, curve: Curve, rules: Rules, refit: bool = False
) -> Extension:
    """Every way to give a fit new quotes comes here. For a `refit`, its code or its earlier stage may have changed."""
    require_fit(fit)
    require_panel(panel)
    source = checked_curve(fit.model, curve, given)
    if not refit:
        require_reproduced(fit)
    earlier, before = _earlier(fit, panel, given, curve, rules, refit), _arrivals_of(fit)
    given = earlier.fit if earlier else None
    found, warnings = _merged(fit, panel, checked_curve(fit.model, None, given) if given else source, rules)
    warnings += earlier.warnings if earlier else ()
    standing = _Verdicts(found)
    standing.uphold(before.left_out)
    start = _earliest_change(fit, standing.panel, given)
    is_given_as_it_was = not (fit.given and given) or given._arrivals == fit.given._arrivals
    if start is None and standing.entries == before.entries and is_given_as_it_was:
        same = dataclasses.replace(fit, given=given) if refit and given is not fit.given else fit
        return Extension(same, news.Change(), [*warnings, *news.of_left_out(fit.panel, before, panel.dates)])

    if start is None and not fit.extended:  # nothing has changed but the record
        arrivals = dataclasses.replace(found.arrivals, entries=standing.entries)
        noted = with_record(dataclasses.replace(fit, given=given), arrivals, news.on_record(fit.panel, arrivals))
        change = news.change(fit.panel, before, fit.panel, arrivals, found.revised)
        return Extension(noted, change, [*warnings, *news.of_left_out(fit.panel, arrivals, panel.dates)])

    start, verdicts = start or found.panel.dates[-1] + pd.Timedelta(days=1), _Verdicts(found)
    verdicts.uphold([entry for entry in before.left_out if entry.row is not None and entry.row < start])
    longer, moves = _screened(fit, verdicts, given, start)
    arrivals = dataclasses.replace(found.arrivals, entries=verdicts.entries)
    longer = with_record(longer, arrivals, news.notes(longer.panel, arrivals, moves))
    warnings += news.warnings(fit.panel, before, longer.panel, arrivals, moves, panel.dates)
    return Extension(longer, news.change(fit.panel, before, longer.panel, arrivals, found.revised), warnings)


def _nothing_new(fit: Estimate) -> InputError:
    return InputError(
        f"This panel has no quote of {listing(fit.panel.names)} after {fit.panel.dates[-1]:%Y-%m-%d}, where the fit "
        "ends, nor any for a gap before that."
    )


def extend(fit: Estimate, panel: Panel, given: Estimate | None, curve: Curve, rules: Rules) -> Estimate:
    """See `Fit.extend`."""
    found = updated(fit, panel, given, curve, rules)
    for text in [*found.warnings, *news.of_late(found.change)]:
        warn(text)
    if found.fit is fit:
        raise _nothing_new(fit)
    return found.fit


def as_sent(fit: Estimate, panel: Panel, given: Estimate | None) -> Panel:
    """The fit's panel with these quotes of its series, none of them judged. `given` is as in `Fit.extend`."""
    require_panel(panel)
    whole = _merged(fit, panel, checked_curve(fit.model, None, given), Rules(accept=True))[0].panel
    if not np.isfinite(whole.values[whole.dates > fit.panel.dates[-1]]).any():
        raise _nothing_new(fit)
    whole = whole.select(instruments=fit.panel.names)
    return with_floor(whole) if fit._follows_floor else whole


def filtered_on(fit: Estimate, whole: Panel, panel: Panel, given: Estimate | None) -> Estimate:
    """The fit on a `whole` panel from `as_sent`, with its earlier stage carried over the `panel` that was sent."""
    earlier = _earlier(fit, panel, given, None, Rules(accept=True), False)
    return refiltered(fit, whole, earlier.fit if earlier else None, "")
