"""`credit`: from the quotes of one issuer or many to their probabilities of default."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from termjax.analysis.credit import Ratios, require_one_source
from termjax.analysis.extension import refiltered
from termjax.analysis.reach import reported_tenors
from termjax.analysis.tables import error_table
from termjax.data import credit_index
from termjax.data.panel import Panel
from termjax.errors import FailedFitWarning, InputError, NotConvergedWarning, listing, require_known, warn
from termjax.estimation.discounting import Curve, discounted, require_curve
from termjax.estimation.options import Options
from termjax.estimation.problem import require_panel, year_steps
from termjax.estimation.record import Estimate, Reading
from termjax.fitting import answers
from termjax.fitting.batch.fit_many import Batch, fit_many
from termjax.fitting.batch.jobs import BY_NAME
from termjax.fitting.credit import choices
from termjax.fitting.credit.loadings import held_loadings
from termjax.fitting.credit.result import UNNAMED, Asked, CreditRisk, of_fits
from termjax.fitting.result import Fit, as_fit
from termjax.instruments import Instrument, is_risky
from termjax.modelling.capabilities import LONG_RUN_HAZARD
from termjax.modelling.entries import under
from termjax.modelling.files import build
from termjax.modelling.model import with_parameter
from termjax.models import Hazard

ESTIMATES = "estimates"  # the folder from which a run that was killed resumes
_POOR, _MENDED = 3.0, 0.75  # percent of the series' variation that is unexplained; and the share of that which may stay
_FOR_A_THIRD = 6  # maturities
_fit_many: Callable[..., Batch] = fit_many  # which checks its own keywords


class Running(NamedTuple):
    """`out` is where estimates are saved as they finish."""

    out: Path | None = None
    workers: int | None = None
    progress: bool | None = None


class Task(NamedTuple):
    """One fit. Its `panel` has every date, and its `options` are for the `thinned` ones."""

    model: Hazard
    panel: Panel
    options: Options
    start: Estimate | None = None


def _on_every_date(fit: Fit, panel: Panel, given: Fit | None) -> Fit:
    period = float(np.median(year_steps(fit.panel.dates, "calendar"))) if fit.options.persistence else None
    fit = dataclasses.replace(fit, _period=period, _pace=choices.pace_of(panel))
    panel = panel.select(instruments=fit.panel.instruments)
    return as_fit(refiltered(fit, panel, given, "")) if len(panel) > len(fit.panel) else fit


def fitted(tasks: Mapping[str, Task], given: Fit | None, running: Running, folder: str) -> dict[str, Fit | str]:
    """Each name's fit on every date, or why it has none. Those whose other options agree make one batch."""
    shared = {name: dataclasses.replace(task.options, fix={}, prior={}, tie={}) for name, task in tasks.items()}
    outcomes: dict[str, Fit | str] = {}
    while left := [name for name in tasks if name not in outcomes]:
        batch = {name: tasks[name] for name in left if repr(shared[name]) == repr(shared[left[0]])}
        keywords = vars(shared[left[0]]) | {
            key: {n: getattr(t.options, key) for n, t in batch.items()} for key in BY_NAME
        }
        keywords |= running._asdict() | {"out": running.out and running.out / folder, "given": given, "device": "cpu"}
        models, panels = {n: t.model for n, t in batch.items()}, {n: choices.thinned(t.panel) for n, t in batch.items()}
        with warnings.catch_warnings():
            for shortfall in (NotConvergedWarning, FailedFitWarning):  # the result reports these
                warnings.simplefilter("ignore", shortfall)
            found = _fit_many(models, panels, start={n: t.start for n, t in batch.items()}, **keywords)
        outcomes |= found.failures
        for name, fit in found.items():
            try:
                outcomes[name] = _on_every_date(fit, tasks[name].panel, given)
            except InputError as error:
                outcomes[name] = str(error)
    return {name: outcomes[name] for name in tasks}


def sole(outcomes: Mapping[str, Fit | str], whose: str = "") -> Fit:
    if isinstance(outcome := next(iter(outcomes.values())), str):
        raise InputError(whose + outcome)
    return outcome


class _Recipe(NamedTuple):
    """What every stage is built from. `base` has the loss rate and the flat rate."""

    base: Hazard
    settings: Mapping[str, object]
    asked: Options

    def task(self, panel: Panel, held: Mapping[str, float], asked: Options | None = None, **settings: int) -> Task:
        usual = {"own_mean": True, "factors": 1 if self.base.lognormal else choices.Reach.of(panel).factors}
        model = build(Hazard, {**usual, **self.settings, **settings})
        model = with_parameter(model, "flat_rate", self.base.flat_rate)
        return Task(model, panel, choices.options_for(model, choices.thinned(panel), asked or self.asked, held))

    def shares(self, common: Hazard, own: Hazard) -> tuple[Options, Options]:
        """The user's options for the common stage, and for an issuer's. Each has those on what it estimates."""
        first = common.entry_names()
        second = [name for name in own.entry_names() if name not in first]

        def is_later(path: object) -> bool:
            return (
                callable(path)
                or path == LONG_RUN_HAZARD
                or bool(under(str(path), second) and not under(str(path), first))
            )

        def of_issuer(values: Mapping) -> dict:
            earlier = [path for path in values if isinstance(path, str) and under(path, first)]
            spread = {name: values[path] for path in earlier for name in under(path, second)}
            return spread | {path: value for path, value in values.items() if path not in earlier}

        asked = {key: getattr(self.asked, key) for key in BY_NAME} | {"free": dict.fromkeys(self.asked.free)}
        before = {key: {path: value for path, value in own.items() if not is_later(path)} for key, own in asked.items()}
        after = {key: of_issuer(own) for key, own in asked.items()}
        return Options.among(vars(self.asked) | before), Options.among(vars(self.asked) | after)


def _unexplained(fit: Fit) -> float:
    return 100 - float(error_table(fit)["explained"].mean())


def _with_enough_factors(
    task_of: Callable[..., Task], names: Iterable[str], given: Fit | None, running: Running, is_open: bool
) -> dict[str, Fit | str]:
    """An issuer whose curve two factors miss gets a third, if it has the tenors for one and that mends it."""
    tasks = {name: task_of(name) for name in names}
    outcomes = fitted(tasks, given, running, "own")
    poor = {
        name: fit
        for name, fit in outcomes.items()
        if is_open and isinstance(fit, Fit) and tasks[name].model.factors == 2
        if choices.Reach.of(fit.panel).maturities >= _FOR_A_THIRD and _unexplained(fit) > _POOR
    }
    for name, wider in fitted({name: task_of(name, factors=3) for name in poor}, given, running, "wider").items():
        if isinstance(wider, Fit) and wider.converged and _unexplained(wider) < _MENDED * _unexplained(poor[name]):
            outcomes[name] = wider
    return outcomes


def _in_stages(recipe: _Recipe, whole: Panel, panels: Mapping[str, Panel], running: Running) -> tuple[Fit, dict]:
    rate, tenors = float(recipe.base.flat_rate), credit_index.shared_tenors(list(panels.values()))
    curves = {name: credit_index.curve_of(panel, tenors, rate) for name, panel in panels.items()}
    index = credit_index.index_from(list(curves.values()))
    quotes = credit_index.as_panel(index, whole)
    count = int(cast(int, recipe.settings.get("common", choices.Reach.of(quotes).factors)))
    if not count or recipe.base.lognormal:
        raise InputError("Many issuers need common square-root factors. To fit each alone, use termjax batch.")
    stages = (recipe.task(quotes, {}, common=count, factors=own).model for own in (0, 2))
    first, second = recipe.shares(*stages)
    task = recipe.task(quotes, {}, first, common=count, factors=0)
    common = sole(fitted({"index": task}, None, running, "common"), "The issuers' index has no fit. ")
    held = held_loadings(index, common, curves, choices.thinned(quotes).dates)

    def task_of(name: str, **settings: int) -> Task:
        panel = panels[name]._rows(panels[name].dates >= quotes.dates[0])
        return recipe.task(panel, held[name], second, common=count, **settings)

    return common, _with_enough_factors(task_of, panels, common, running, "factors" not in recipe.settings)


def _by_name(panel: Panel) -> dict[str, Panel]:
    panels = credit_index.by_issuer(panel)
    if None in panels and len(panels) > 1:
        raise InputError(
            f"{listing(panels[None].names, 4)} name no issuer, and the other quotes do. Name it, as in ACME:cds_5Y, or "
            "choose among them with `--instruments`."
        )
    if credit_index.INDEX in panels and len(panels) > 1:
        raise InputError(f"{credit_index.INDEX} is the name of the issuers' index. Rename that issuer.")
    return {name or UNNAMED: own for name, own in panels.items()}


def credit(
    panel: Panel,
    *,
    curve: float | Panel | Fit | None = None,
    tenors: Iterable[str] | str | None = None,
    instruments: Iterable[str | Instrument] | None = None,
    settings: Mapping[str, object] | None = None,
    intensity_ratio: Ratios = None,
    default_rate: Ratios = None,
    out: str | os.PathLike | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: object,
) -> CreditRisk:
    """Each issuer's probabilities of default on every date; and for many, the chances that they default together.

    It fits `hazard` with `own_mean`, on month ends or week ends, with errors that persist and as many factors as the
    tenors can bear. Many issuers share common factors, which are fitted to their index first.

    Args:
        panel: CDS spreads, upfronts or bonds, of one issuer or of many, named as `FORD:cds_5Y`.
        curve: what to discount with: a flat rate, a panel of riskless quotes or a fit of them. By default, any riskless
            quotes in `panel`.
        tenors: the horizons to report; by default the usual ones from 1Y to 10Y, as far as each issuer is quoted.
        instruments: the series to use; by default the bonds, and the CDS from one year to ten.
        settings: those of the model, such as `{"factors": 1}`, `{"common": 1}` or `{"loss": 0.75}`.
        intensity_ratio: the risk-neutral intensity over the actual one, for all or by issuer. It adds the probabilities
            of real default, as in `analysis.credit_risk`.
        default_rate: in its place, the share of like issuers that default in a year, for all or by issuer.
        out: a folder to save the result in. Each fit is saved there as it finishes, and the same call then resumes.
        workers: how many threads or processes, as in `fit_many`.
        progress: whether to show progress; by default, on a terminal.
        **options: keywords of `fit`, but not `dt`, `start` or `given`. Each replaces the usual choice.

    Returns:
        A `CreditRisk`, which maps each issuer to its fit, and has the `table` by date and issuer, the `joint` chances,
        the `checks` and `notes`, a `summary()`, `scenarios()` and `save(folder)`.

    Raises:
        InputError: when the panel has no credit quotes or no curve, no issuer can be fitted, a ratio or a rate is out
            of range, or a setting or a keyword is unknown.

    Examples:
        ```python
        truth = tj.models.Hazard(kappa=1.0, theta=0.02, sigma=0.12, kappa_q=-0.1, flat_rate=0.02)
        panel = tj.simulate(truth, ["cds_1Y", "cds_5Y"], 60, dt=1 / 12, noise=2e-4)
        print(tj.credit(panel, curve=0.02).table.tail(3))
        ```
    """
    require_panel(panel)
    if not isinstance(settings, Mapping | None):
        raise InputError(f'settings gives a value for each name, as in {{"factors": 1}}, not {settings!r}.')
    reading, label = cast(Reading, options.pop("_reading", {})), str(options.pop("_name", UNNAMED))
    known = [field.name for field in dataclasses.fields(Options) if field.name != "dt"]
    for name in options:
        require_known("keyword", name, [*known, *(credit.__kwdefaults__ or ())])
    if not any(map(is_risky, panel.instruments)):
        raise InputError(f"These are no credit quotes, such as cds_5Y or an issuer's bonds: {listing(panel.names, 6)}.")
    base = build(Hazard, {"own_mean": True, **(settings or {})})
    model, whole, _, notes = discounted(base, panel, cast(Curve, curve))
    require_curve(model)
    whole = choices.traded(whole) if instruments is None else whole.select(instruments=instruments)
    panels = {label if name == UNNAMED else name: own for name, own in _by_name(whole).items()}
    if not panels:
        raise InputError(f"There are no credit quotes among {listing(whole.names, 6)}. See termjax read.")
    for name in panels:
        require_one_source(name, intensity_ratio, default_rate)
    horizons = None if tenors is None else reported_tenors(tenors, np.inf)
    if out is not None:
        answers.require_room(Path(out))
    recipe = _Recipe(cast(Hazard, model), settings or {}, Options.among(options))
    running, common = Running(None if out is None else Path(out) / ESTIMATES, workers, progress), None
    if len(panels) > 1:
        common, outcomes = _in_stages(recipe, whole, panels, running)
    else:
        is_open = "factors" not in recipe.settings
        outcomes = _with_enough_factors(
            lambda name, **own: recipe.task(panels[name], {}, **own), panels, None, running, is_open
        )
    fits = {name: dataclasses.replace(fit, _reading=reading) for name, fit in outcomes.items() if isinstance(fit, Fit)}
    if not fits:
        sole(outcomes, "No issuer could be fitted. " * (len(panels) > 1))
    failures = {name: cause for name, cause in outcomes.items() if isinstance(cause, str)}
    asked = Asked.of(fits, horizons, intensity_ratio, default_rate, failures, notes)
    result = of_fits(common and dataclasses.replace(common, _reading=reading), fits, asked, None, progress)
    if failures:
        warn(f"No fit for {listing(failures)}. `failures` has each cause.", FailedFitWarning)
    if unfinished := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"Not converged: {listing(unfinished)}. The notes say why.", NotConvergedWarning)
    if out is not None:
        result.save(out, progress=progress)
    return result
