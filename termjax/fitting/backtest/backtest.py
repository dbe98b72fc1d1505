"""`backtest`: fits to windows that end before their forecasts begin."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from termjax import disk
from termjax.analysis.scores import checked_horizons, in_turn
from termjax.data.panel import Date, Panel
from termjax.errors import (
    FailedFitWarning,
    InputError,
    NotConvergedWarning,
    TermjaxWarning,
    checked_count,
    counted,
    listing,
    warn,
)
from termjax.estimation.discounting import Curve, discounted
from termjax.estimation.options import Options
from termjax.estimation.problem import require_panel
from termjax.estimation.record import Estimate, estimated_to, stages_of
from termjax.estimation.status import FEWEST_DATES
from termjax.fitting.backtest.result import BY_YEAR, FORECASTS, SCORES, Backtest
from termjax.fitting.batch import store, summary
from termjax.fitting.batch.fit_many import Batch, fit_many
from termjax.fitting.result import Fit
from termjax.modelling import Model
from termjax.modelling.entries import require_model
from termjax.progress import progress_line
from termjax.reporting.stamp import PAGE, require_page

_MOST_FITS, _MOST_FORECASTS = 10_000, 20_000_000  # of one model
_RUNNING = ("instruments", "given", "curve", "strategy", "workers", "memory", "client", "device")

_fit_many: Callable[..., Batch] = fit_many  # which checks its own keywords

Entrant = Model | tuple[Model, Mapping[str, object]]


class _Request(NamedTuple):
    """One model, with the panel that it is to forecast, any earlier stage, and its other keywords for `fit_many`."""

    model: Model
    panel: Panel
    given: Fit | None
    options: dict[str, object]


def _named(models: object) -> dict[str, tuple[Model, Mapping[str, object]]]:
    def paired(one: object) -> tuple[Model, Mapping[str, object]]:
        is_pair = isinstance(one, tuple) and len(one) == 2 and isinstance(one[1], Mapping)
        model, own = one if isinstance(one, tuple) and is_pair else (one, {})
        require_model(model)
        return model, own

    if isinstance(models, Mapping):
        found = {str(name): paired(one) for name, one in models.items()}
    else:
        pairs = list(map(paired, models if isinstance(models, list) else [models]))
        if len(found := {model.name: (model, own) for model, own in pairs}) < len(pairs):
            raise InputError('Two of the models have one name. Name them, as in {"two": ..., "three": ...}.')
    if not found:
        raise InputError("There are no models to test.")
    return found


def _request(model: Model, panel: Panel, first: pd.Timestamp, options: dict[str, object]) -> _Request:
    Options.from_keywords({name: one for name, one in options.items() if name not in _RUNNING}, _RUNNING)
    curve, given = cast(Curve, options.pop("curve", None)), options.pop("given", None)
    if not isinstance(given, Fit | None):
        raise InputError("A backtest's earlier stage is a fit, extended over the later dates.")
    for earlier in (stage for one in (curve, given) if isinstance(one, Estimate) for stage in stages_of(one)):
        if (end := estimated_to(earlier)) >= first:
            raise InputError(
                f"The earlier stage was estimated on dates to {end:%Y-%m-%d}, so it knows what is to be forecast. Fit "
                f"it on dates before {first:%Y-%m-%d}, and then give it the later ones, with extend or termjax update."
            )
    panel = panel.select(instruments=cast(Iterable[str] | None, options.pop("instruments", None)))
    posed = discounted(model, panel, curve, given)
    return _Request(posed.model, posed.panel, None if posed.given is None else given, options)


def _windows(panel: Panel, first: pd.Timestamp, every: int | None, size: int | None) -> dict[pd.Timestamp, Panel]:
    """By their last dates. Later quotes add windows and change none, so a saved backtest resumes."""
    before, rows = int(np.sum(panel.dates < first)), np.arange(len(panel))
    if before < max(FEWEST_DATES, size or 0):
        raise InputError(
            f"The first fit needs {max(FEWEST_DATES, size or 0)} dates before {first:%Y-%m-%d}, and the quotes have "
            f"{before}. Give a later `--start`{', or a shorter `--window`' * bool(size)}."
        )
    if len(ends := range(before, len(panel), every or len(panel))) > _MOST_FITS:
        raise InputError(f"That is {len(ends):,} fits, and the most is {_MOST_FITS:,}. Raise `--refit-every`.")
    return {panel.dates[end - 1]: panel._rows((rows < end) & (rows >= end - (size or end))) for end in ends}


def _require_room(out: Path) -> None:
    if store.holds_fit(out) or (out / summary.SUMMARY).exists():
        raise InputError(f"{out} holds a saved fit or a batch, whose report this would replace. Choose another folder.")
    require_page(out / PAGE)


def _withdraw_results(out: Path) -> None:
    """So that a kill cannot leave an earlier run's scores beside this one's fits."""
    for remark in [remark for name in (FORECASTS, SCORES, BY_YEAR, PAGE) for remark in disk.withdraw(out / name)]:
        warn(remark)


def _shortfalls(name: str, batch: Batch) -> list[str]:
    """Remarks on the fits that failed or did not converge, each of which is a warning too."""
    remarks: dict[type[TermjaxWarning], str] = {}
    if batch.failures:
        ends, cause = listing(map(store.label, batch.failures), 4), next(iter(batch.failures.values()))
        if not batch:
            raise InputError(f"{name} could not be fitted. {cause}")
        remarks[FailedFitWarning] = f"{name} has no fit to {ends}, so any earlier one served on. {cause}"
    if stalled := [store.label(end) for end, fit in batch.items() if not fit.converged]:
        remarks[NotConvergedWarning] = (
            f"The {name} fit to {listing(stalled, 4)} did not converge, and is used as it is."
        )
    for category, remark in remarks.items():
        warn(remark, category)
    return list(remarks.values())


def _facts(fits: Mapping[str, Batch], forecasts: pd.DataFrame, every: int | None, size: int | None) -> dict[str, str]:
    def described(name: str, fit: Estimate) -> str:
        chosen = {key: getattr(fit.options, key) for key in ("persistence", "volatility")}
        parts = [fit.model.name] * (name != fit.model.name) + [f"{key} {one}" for key, one in chosen.items() if one]
        return name + f" ({', '.join(parts)})" * bool(parts)

    first = min(min(batch) for batch in fits.values())
    again = f", and again every {counted(every, 'row')}" if every else ", once"
    dates = f"{forecasts['date'].min():%Y-%m-%d} to {forecasts['date'].max():%Y-%m-%d}"
    return {
        "Models": ", ".join(described(name, batch[max(batch)]) for name, batch in fits.items()),
        "Estimated": f"on {f'the last {size}' if size else 'all'} dates to {first:%Y-%m-%d}{again}",
        "Forecasts": f"{len(forecasts):,}, of {dates}; the bands take the parameters as known",
    }


def backtest(
    models: Entrant | list[Entrant] | Mapping[str, Entrant],
    panel: Panel,
    *,
    start: Date,
    horizons: Iterable[int] | int = 1,
    refit_every: int | None = None,
    window: int | None = None,
    out: str | os.PathLike | None = None,
    progress: bool | None = None,
    **options: object,
) -> Backtest:
    """Compare models out of sample: fit each on earlier dates, and forecast from each later one with no look ahead.

    Args:
        models: one, a list, or a dict by name. In place of a model, `(model, keywords)` gives it options of its own,
            among which may be its `instruments`.
        panel: the quotes, for the fits and for the outcomes.
        start: the first date to forecast, or its year or month. The first fit uses the dates before it.
        horizons: in rows of the panel.
        refit_every: the rows from one estimation to the next. By default there is one. Each date is filtered anyway.
        window: the dates in each fit, for rolling windows. By default they expand.
        out: a folder for `forecasts.csv`, `scores.csv`, `scores_by_year.csv` and `report.html`. Each fit is saved under
            `fits/` as it finishes, and is loaded from there by a later run.
        progress: whether to show progress; by default, on a terminal.
        **options: the other keywords of `fit_many`. An earlier stage must have been estimated before the `start`, and
            extended since.

    Returns:
        A `Backtest`, with the `forecasts`, their `scores()`, tests that `compare` two models, and the `fits`. Where a
        fit fails, the one before it serves on, with a warning.

    Raises:
        InputError: when an option is invalid, too few dates lie before the `start` or after it, an earlier stage knows
            later dates, a model has no fit at all, or `out` holds a saved fit.

    Examples:
        ```python
        model = tj.models.Vasicek(kappa=0.3, theta=0.04, sigma=0.01, price_of_risk=-0.2)
        panel = tj.simulate(model, ["zero_1Y", "zero_5Y", "zero_10Y"], 180, noise=5e-4, dt=1 / 12)
        test = tj.backtest(tj.models.Vasicek(), panel, start="2010", horizons=[1, 6], dt=1 / 12)
        print(test.scores())
        ```
    """
    require_panel(panel)
    steps, first = checked_horizons(horizons), panel.select(start=start).dates[0]
    for name, count in {"refit_every": refit_every, "window": window}.items():
        if count is not None:
            checked_count(count, name)
    if steps[-1] > (later := int(np.sum(panel.dates >= first))):
        raise InputError(f"A horizon of {steps[-1]} rows is too long for the {later} from {first:%Y-%m-%d} on.")
    if later * len(steps) * len(panel.names) > _MOST_FORECASTS:
        raise InputError(f"That is over {_MOST_FORECASTS:,} forecasts. Ask for fewer `--horizons` or `--instruments`.")
    requests = {
        name: _request(model, panel, first, {**options, **own}) for name, (model, own) in _named(models).items()
    }
    windows = {name: _windows(one.panel, first, refit_every, window) for name, one in requests.items()}
    if root := out and Path(out):
        _require_room(root)
        _withdraw_results(root)

    folders, fits, tables, notes = store.folder_names(requests), {}, [], []
    for name, one in requests.items():
        with warnings.catch_warnings():
            for shortfall in (FailedFitWarning, NotConvergedWarning):
                warnings.simplefilter("ignore", shortfall)
            place = root / "fits" / folders[name] if root else None
            fits[name] = _fit_many(
                one.model, windows[name], given=one.given, out=place, progress=progress, **one.options
            )
        notes += _shortfalls(name, fits[name])
        with progress_line(f"Forecasting with {name}", progress):
            own = in_turn(list(fits[name].values()), one.panel, one.given, steps)
        if own.empty:
            raise InputError(f"{name} made no forecast of a quote from {first:%Y-%m-%d} on. Give an earlier `--start`.")
        own.insert(0, "model", name)
        tables.append(own.sort_values(["origin", "horizon"], kind="stable"))
    forecasts = pd.concat(tables, ignore_index=True)
    instruments = dict(zip(panel.names, panel.instruments, strict=True))
    found = Backtest(forecasts, fits, tuple(notes), instruments, _facts(fits, forecasts, refit_every, window))
    if root:
        with progress_line("Writing the report", progress):
            found._save(root)
    return found
