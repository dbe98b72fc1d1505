"""Carrying many issuers on over new quotes. Their index is made again from the quotes that they have."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from termjax.analysis.extension import Extension, refiltered, updated
from termjax.data import credit_index
from termjax.data.merging import Rules
from termjax.data.panel import Panel
from termjax.errors import InputError
from termjax.estimation.discounting import Curve, curve_on
from termjax.estimation.known_curve import Source
from termjax.estimation.record import Estimate, estimated_to
from termjax.fitting.batch.members import refitted
from termjax.fitting.credit.credit import Running, Task, fitted, sole
from termjax.fitting.result import Fit, as_fit
from termjax.modelling.entries import entries
from termjax.models import Hazard

Send = Callable[[Estimate, Panel, Estimate], Extension]  # from an issuer's fit, its new quotes and the common fit


def _on_curve(panel: Panel, common: Estimate, curve: Curve) -> Panel:
    """With the latest riskless curve that there is, which only bonds' spreads need."""
    if common.panel.curve is None:
        return panel
    zeros = curve_on(panel._days, common, required=False)[0]
    if isinstance(curve, Source):
        later, age, _ = curve_on(panel._days, curve, required=False)
        zeros = np.where(((age >= 0) & (panel.dates > common.panel.dates[-1]))[:, None], later, zeros)
    return panel._with_input("curve", zeros)


def with_index(common: Estimate, fits: Mapping[str, Estimate], new: Mapping[str, Panel], curve: Curve) -> Estimate:
    """The common fit, on the index of these issuers' quotes and of any `new` ones, which are not judged.

    On the dates that it was estimated on, the index stays as it was.
    """
    tenors, rate = [series.tenor for series in common.panel.instruments], float(entries(common.model)["flat_rate"])
    curves = {name: credit_index.curve_of(fit.panel, tenors, rate) for name, fit in fits.items()}
    for name, panel in new.items():
        later = credit_index.curve_of(_on_curve(panel, common, curve), tenors, rate)
        curves[name] = curves[name].combine_first(later[later.index >= common.panel.dates[0]])[tenors]
    before = common.panel.to_frame().set_axis(tenors, axis=1)
    index = credit_index.continued(before[: estimated_to(common)], list(curves.values()))
    if index.equals(before):
        return common
    panel = Panel(pd.DatetimeIndex(index.index), common.panel.instruments, index.to_numpy())
    return updated(common, panel, None, curve, Rules(revise=True, accept=True, own_rows=False, empty_rows=False)).fit


def carried_on(
    common: Estimate, fits: Mapping[str, Estimate], new: Mapping[str, Panel], curve: Curve, send: Send
) -> tuple[Fit, dict[str, Fit], dict[str, Extension | str]]:
    """The common fit and each issuer's; and for each that was sent quotes, what changed or why nothing could.

    The issuers judge their quotes given the index of all that was sent. It is then made of those that they kept.
    """
    trial, outcomes = with_index(common, fits, new, curve), dict[str, Extension | str]()
    for name, panel in new.items():
        try:
            outcomes[name] = send(fits[name], panel, trial)
        except InputError as error:
            outcomes[name] = str(error)
    later = dict(fits) | {name: found.fit for name, found in outcomes.items() if not isinstance(found, str)}
    common = as_fit(with_index(common, later, {}, curve))
    return common, {name: as_fit(refiltered(fit, fit.panel, common, "")) for name, fit in later.items()}, outcomes


def estimated_again(common: Fit | None, fits: Mapping[str, Fit], workers: int | None) -> tuple[Fit | None, dict]:
    """From the saved estimates, with the same factors and loadings. An issuer whose fit fails raises its cause."""

    def again(stage: Mapping[str, Fit], given: Fit | None) -> dict[str, Fit]:
        tasks = {}
        for name, fit in stage.items():
            assert isinstance(fit.model, Hazard)
            tasks[name] = Task(fit.model, fit.panel, dataclasses.replace(fit.options, starts=1), fit)
        found = fitted(tasks, given, Running(workers=workers), "")
        return {name: as_fit(refitted(stage[name], sole({name: own}, f"{name}: "))) for name, own in found.items()}

    common = common and again({"The index": common}, None)["The index"]
    return common, again(fits, common)
