"""`premia`: from a panel to its term premia, with every choice made."""

import dataclasses
import reprlib
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from termjax.analysis.checks.floors import ends_near_zero, no_floor, shows_no_floor, stuck_near_zero
from termjax.analysis.economy import Economy
from termjax.analysis.extension import refiltered
from termjax.data.bond_quotes import bonds_in
from termjax.data.floors import with_floor
from termjax.data.panel import Panel
from termjax.data.placing import averages_in
from termjax.errors import InputError, NotConvergedWarning, listing, require_known, warn
from termjax.estimation.error_options import error_names
from termjax.estimation.options import Options
from termjax.estimation.problem import ITERATED_FIRST, require_panel, year_steps
from termjax.estimation.reported import trusted_kind
from termjax.fitting.batch.members import refitted
from termjax.fitting.fit import fit, warned_of
from termjax.fitting.premia import bonds, quotes, remarks
from termjax.fitting.premia.by_regression import by_regression
from termjax.fitting.premia.restraints import restraints
from termjax.fitting.premia.result import Premia, of_fit
from termjax.fitting.result import Fit, as_fit
from termjax.instruments import Bond, Instrument, is_indexed, is_macro, is_published, is_survey
from termjax.modelling import Model
from termjax.modelling.capabilities import TREND_SERIES, has_trend
from termjax.modelling.files import build, restructured
from termjax.modelling.model import has_bound, settings_of
from termjax.modelling.sample import bonds_make_curve, has_no_curve
from termjax.models import JSZ, RealNominal, model_classes
from termjax.progress import progress_line

METHODS = ("likelihood", "regression", "bias-corrected")
_fit: Callable[..., Fit] = fit  # which checks its own keywords


def _named(model: object) -> Model | type[Model] | None:
    if isinstance(model, str):
        require_known("model", model, model_classes())
        model = model_classes()[model]
    if model is None:
        return None
    if not isinstance(model, Model) and not (isinstance(model, type) and issubclass(model, Model)):
        raise InputError(f"model is a model of riskless rates, its class or its name, not {reprlib.repr(model)}.")
    if model.takes_curve is True:  # on a class whose settings decide it, it is a property
        raise InputError(f"{model.name} takes the riskless curve as known, so it has no term premium. Leave it out.")
    return model


def _built(model: Model | type[Model], settings: Mapping[str, object]) -> Model:
    if isinstance(model, type):
        return build(model, settings)
    return restructured(model, settings) if settings else model


def _estimated(panel: Panel, model: Model, floored: bool, options: dict[str, object]) -> Fit:
    """On the month ends. One that is `floored` takes the panel's lower bound by date, or else makes its own."""
    follows = floored and panel.lower_bound is None
    options = {"filter": ITERATED_FIRST} | options if floored else options
    monthly = quotes.month_ends(with_floor(panel) if follows else panel)
    notes: tuple[str, ...] = ()
    with warnings.catch_warnings(action="ignore", category=NotConvergedWarning):  # only the last fit's counts
        found = _fit(model, monthly, dt="calendar", **options)
        while needed := restraints(found):  # each closes what it restrains
            prior, fix = dict(found.options.prior), dict(found.options.fix)
            for restraint in needed:
                prior, fix, notes = prior | restraint.prior, fix | restraint.fix, (*notes, restraint.note)
            options = options | {"prior": prior, "fix": fix}
            found = _fit(model, monthly, dt="calendar", **options)
    period = None if found.options.persistence is None else float(np.median(year_steps(found.panel.dates, "calendar")))
    notes = (*notes, *found.notes)
    return dataclasses.replace(found, notes=notes, _period=period, _follows_floor=follows, _pace="month")


def _with_any_floor(
    panel: Panel, chosen: Model | type[Model], settings: Mapping[str, object], options: dict[str, object]
) -> tuple[Fit, list[str]]:
    """The fit, with a floor if the quotes need one and the user leaves that open; and what to say of it."""
    model = _built(chosen, settings)
    is_open = isinstance(chosen, type) and "shadow" in settings_of(model) and "shadow" not in settings
    is_open &= options["persistence"] is not None or bonds_make_curve(panel.instruments)
    if not is_open or shows_no_floor(panel):
        return _estimated(panel, model, False, options), []
    if not (stuck_near_zero(panel) or ends_near_zero(panel)):
        found = _estimated(panel, model, False, options)
        if not no_floor(Economy(found)):
            return found, []
    found = _estimated(panel, _built(chosen, {**settings, "shadow": True}), True, options)
    return found, remarks.on_floor(found)


def _with_known_errors(found: Fit, panel: Panel) -> Panel:
    """The fit's series, and any bonds that no month end has, if they share the others' errors."""
    errors = {series: error_names([series], found.options.of_errors) for series in bonds_in(panel)}
    others = [bond for bond, names in errors.items() if set(names) <= set(found.noise_values)]
    return panel.select(instruments=list(dict.fromkeys([*found.panel.instruments, *others])))


def _series_in(panel: Panel) -> str:
    names = [series.name for series in panel.instruments if not isinstance(series, Bond)]
    return listing(["bonds"] * (len(names) < len(panel.names)) + names, 14)


def _completed(
    found: Fit, notes: list[str], panel: Panel, method: str, tenors: Sequence[str], shown: bool | None
) -> Premia:
    """From a fit to the month ends of this panel."""
    monthly = warned_of(found).panel
    with progress_line("Splitting the yields", shown) as show:
        if method == "bias-corrected":
            show("correcting the bias")
            found = found.bias_corrected()
        show("bands")
        months = f"{len(monthly)} {'months' if averages_in(panel) else 'month ends'}"
        note = f"Estimated on {months} to {monthly.dates[-1]:%Y-%m-%d} of {_series_in(panel)}"
        if len(panel) > len(monthly):
            found = as_fit(refiltered(found, _with_known_errors(found, panel), None, ""))
            note += ", and then filtered on every date" + ", with the errors' persistence scaled to each step" * bool(
                found._period
            )
        result = of_fit(found, method, tenors)
    panel = found.panel  # without any series that has no quotes
    notes = [*([bonds.remark(found)] if bonds_make_curve(panel.instruments) else []), *notes]
    notes += remarks.on_trend(result.table, has_bound(found.model))
    notes = [f"{note}.", *notes, *remarks.on_reach(result.table), *remarks.on_surveys(panel)]
    is_observed = has_trend(found.model) and TREND_SERIES in panel.names
    if not (is_observed or any(map(remarks.forecasts_rates, panel.instruments))):
        notes.append(remarks.without_surveys(result.table, trends=has_trend(found.model)))
    notes += remarks.on_short_end(panel) + remarks.on_indexed(found, tenors)
    if trusted_kind(found) != found.covariance_type:
        notes.append("The band rests on Newey and West's covariance, and so allows for the persistent errors.")
    found = dataclasses.replace(found, notes=(*notes, *found.notes))
    return dataclasses.replace(result, fit=found, notes=found.notes)


def _beside(panel: Panel, method: str, named: bool, reads: Sequence[str] | None, trends: bool) -> list[Instrument]:
    """The series that the method takes besides the nominal curve. Those `named` by the user are not thinned.

    `reads` are the kinds that the user's model does.
    """
    indexed = list(filter(is_indexed, panel.instruments)) if named else quotes.indexed_of(panel)
    published = list(filter(is_published, panel.instruments))
    if method != "likelihood":
        if others := indexed + published:
            what = "surveys" if all(map(is_survey, others)) else "surveys, indexed yields or macro series"
            warn(f"The {method} method takes no {what}, so {listing(others)} are left out.")
        return []
    if reads is not None and not named and (unread := [one for one in indexed if one.kind not in reads]):
        warn(f"Left out {listing(unread)}, since the model has no indexed bonds.")
        indexed = []
    if not indexed and (idle := [one for one in published if one.kind == "inflation"]):
        warn(f"Left out, since there are no indexed yields, such as real_10Y, to go with them: {listing(idle)}.")
        published = [one for one in published if one not in idle]
    wanted = (
        quotes.price_index_of(panel) if indexed else [one for one in published if trends and one.name == TREND_SERIES]
    )
    if not named and (unasked := [one for one in published if is_macro(one) and one not in wanted]):
        warn(f"Left out {listing(unasked)}. To use macro series, list all that you want in `--instruments`.")
        published = [one for one in published if one not in unasked]
    return indexed + published


def premia(
    panel: Panel,
    *,
    method: str = "likelihood",
    tenors: Iterable[str] | str | None = None,
    instruments: Iterable[str | Instrument] | None = None,
    settings: Mapping[str, object] | None = None,
    progress: bool | None = None,
    model: Model | type[Model] | str | None = None,
    **options: Any,
) -> Premia:
    """Split riskless yields into expected short rates and term premia, on every date.

    With indexed yields it also splits those into real rates and inflation, as `analysis.inflation_split` does. The
    estimates come from month ends. The likelihood lets pricing errors persist, and gives the short rate a floor where
    it has often been near zero, or may soon be below.

    Args:
        panel: riskless yields of any kind and frequency, or government bonds' prices or yields; and any surveys,
            indexed yields and `macro_cpi`.
        method: "likelihood" fits `jsz`, or with indexed yields `real-nominal`. "bias-corrected" fits `jsz` to the
            nominal yields alone, and corrects its speeds. "regression" is Adrian, Crump and Moench's, on those too.
        tenors: those to report; by default 1, 2, 3, 5, 7 and 10 years, as far as the curve is quoted. `"5Y5Y"` is
            the forward rate over five years that start in five.
        instruments: the series to use; by default one curve's, up to ten years, two indexed yields, and the surveys.
        settings: those of the model, such as `{"shadow": False}` for no floor, or `{"trend": True}` for a long-run
            rate that moves; or the regression's `factors`.
        progress: whether to show progress; by default, on a terminal.
        model: any other model of riskless rates, for the likelihood; or its class, or its name.
        **options: keywords of `fit`, such as `prior`, but not `dt` or `given`. The regression takes none.
            `persistence` is "common" by default, and that of a month; 0 gives errors that do not persist, and
            chooses no floor. Bonds' errors do not persist by default, and may have a floor.

    Returns:
        A `Premia`, with the `table` by date, the `fit`, its `checks` and `notes`, a `summary()` and `save(folder)`.

    Raises:
        InputError: when the method, the model, a setting or a keyword is unknown, the panel has under 3 riskless
            tenors or 24 month ends, or the regression is given options or a tenor that it cannot report.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 120, noise=5e-4, dt=1 / 12)
        split = tj.premia(panel, method="regression", settings={"factors": 1})
        print(split.table[["yield_10Y", "expectations_10Y", "premium_10Y"]].tail())
        ```
    """
    require_panel(panel)
    require_known("method", method, METHODS)
    if not isinstance(settings, Mapping | None):
        raise InputError(f'settings gives a value for each name, as in {{"factors": 4}}, not {settings!r}.')
    known = [field.name for field in dataclasses.fields(Options) if field.name != "dt"] + ["start", "device"]
    for name in options:
        require_known("keyword", name, [*known, *(premia.__kwdefaults__ or ())])
    chosen = _named(model)
    if method == "regression" and (unused := [*options, *["model"] * (chosen is not None)]):
        raise InputError(f"The regression takes no {listing(unused)}. Leave that out, or use the likelihood.")
    panel = panel if instruments is None else panel.select(instruments=instruments)
    if bonds_in(panel) and has_no_curve(panel.instruments):
        if method == "regression":
            raise InputError("The regression takes yields by tenor, and these are bonds. Leave out `--method`.")
        panel, curve = bonds.chosen(panel)
        asked = quotes.reported(tenors, panel, curve)
    else:
        asked = quotes.reported(tenors, panel, curve := quotes.curve_of(panel))
        if instruments is not None:
            own = (one for one in panel.instruments if not (is_published(one) or is_indexed(one)))
            curve = sorted(own, key=lambda one: one.years)
        elif method != "regression":
            curve = quotes.spread_out(panel, curve, asked)
    trends = (settings or {}).get("trend", isinstance(chosen, Model) and has_trend(chosen)) is True
    if trends and method == "bias-corrected":
        raise InputError(
            "The bias correction is for factors that all revert, and a trend never does. Leave out `--method`."
        )
    beside = _beside(panel, method, instruments is not None, None if chosen is None else chosen.reads, trends)
    panel = quotes.on_market_dates(panel.select(instruments=curve + beside))
    if method == "regression":
        return by_regression(panel, asked, settings or {})
    if method == "likelihood" and instruments is None:
        surveys, kept = list(filter(is_survey, beside)), quotes.surveys_of(panel)
        panel = panel.select(instruments=[one for one in panel.instruments if one in kept or one not in surveys])
        if surveys and not kept:
            warn(f"Left out, with too few answers on the yields' dates: {listing(surveys)}.")
    # Errors that persist would let the curve stray from the bonds, and it is half of the answer.
    persistence = options.get("persistence", 0 if bonds_make_curve(panel.instruments) else "common")
    options |= {"persistence": None if isinstance(persistence, int | float) and persistence == 0 else persistence}
    usual = RealNominal if any(map(is_indexed, panel.instruments)) else JSZ
    found, notes = _with_any_floor(
        panel, usual if chosen is None else chosen, settings or {}, options | {"progress": progress}
    )
    return _completed(found, notes, panel, method, asked, progress)


def again(saved: Fit, method: str, tenors: Sequence[str]) -> Premia:
    """The premia of a saved fit's quotes, estimated afresh with its options."""
    options = {name: value for name, value in vars(saved.options).items() if name != "dt"}
    settings = {name: value for name, value in settings_of(saved.model).items() if name != "tenors"}
    panel = saved.panel._with_input("lower_bound", None) if saved._follows_floor else saved.panel
    # Another model may have no starts but those that it was given.
    model = build(type(saved.model), settings) if type(saved.model) in (JSZ, RealNominal) else saved.model
    again = _estimated(panel, model, saved._follows_floor, options)
    again = dataclasses.replace(again, _period=saved._period and again._period)  # an earlier release scaled none
    found = _completed(again, remarks.on_floor(again) if saved._follows_floor else [], panel, method, tenors, None)
    assert found.fit is not None
    fit = as_fit(refitted(saved, found.fit))
    return dataclasses.replace(found, fit=fit, notes=fit.notes)
