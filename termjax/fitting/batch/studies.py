"""Batches made from one panel or one model: rolling windows, the parametric bootstrap and recovery studies."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from termjax.analysis.replicates import replicated
from termjax.analysis.tables import normal_quantile
from termjax.data.panel import Date, Panel
from termjax.errors import FailedFitWarning, InputError, checked_count
from termjax.estimation.discounting import discounted
from termjax.estimation.error_options import GARCH, BySeries, VolatilityValues, error_paths, garch_values, values_among
from termjax.estimation.objective import starting_values
from termjax.estimation.problem import State, require_panel
from termjax.estimation.record import Estimate, all_entries, stages_of
from termjax.fitting.batch.fit_many import Batch, fit_many
from termjax.fitting.batch.jobs import FurtherStart
from termjax.fitting.pure import as_key, simulate
from termjax.instruments import Instrument, as_instruments
from termjax.modelling import Model
from termjax.modelling.entries import blank, entries, require_model

_MOST_DRAWS = 100_000


class Study(Batch):
    """The result of `bootstrap` and `monte_carlo`: a `Batch` of fits to simulated panels, named 0, 1, 2 and so on.

    Attributes:
        truth: by path, the parameters and the measurement errors' deviations that the panels were drawn from.
    """

    def __init__(self, batch: Batch, truth: Mapping[str, float]) -> None:
        super().__init__(batch._outcomes, batch._folders)
        self.truth = pd.Series(truth, name="truth").rename_axis("parameter")

    def statistics(self, alpha: float = 0.05) -> pd.DataFrame:
        """The distribution of the estimates over the fits that converged.

        Args:
            alpha: one less the intervals' nominal coverage.

        Returns:
            A table by parameter. The columns are `truth`; the estimates' `mean`, `bias`, `std` and `rmse`; `lower` and
            `upper`, between which a share 1 − `alpha` of them lie; the fits' median `std_error`; the `coverage` of the
            truth by their intervals at that level; and the numbers of `fits` and of `intervals`, since a fit may have
            no standard error.

        Raises:
            InputError: when no fit converged, or `alpha` is not between 0 and 1.
        """
        width = normal_quantile(alpha)
        kept = [name for name, fit in self.items() if fit.converged]
        if not kept:
            raise InputError("No fit converged, so there are no statistics. The status in `table` says why.")
        found, errors = self.estimates.loc[kept], self.std_errors.loc[kept]
        truth = self.truth.reindex(found.columns)
        misses = found - truth
        judged = errors.notna() & misses.notna()
        covered = (misses.abs() <= width * errors).astype(float).where(judged)
        columns = {
            "truth": truth,
            "mean": found.mean(),
            "bias": misses.mean(),
            "std": found.std(),
            "rmse": (misses**2).mean() ** 0.5,
            "lower": found.quantile(alpha / 2),
            "upper": found.quantile(1 - alpha / 2),
            "std_error": errors.median(),
            "coverage": covered.mean(),
            "fits": found.count(),
            "intervals": judged.sum(),
        }
        return pd.DataFrame(columns)


def _keys(key: PRNGKeyArray | int, draws: int) -> list[PRNGKeyArray]:
    """A draw's key does not depend on how many there are, so a saved study can be extended."""
    checked_count(draws, "draws", most=_MOST_DRAWS)
    return [jax.random.fold_in(as_key(key), draw) for draw in range(draws)]


def _started(stage: Estimate) -> tuple[Model, Mapping[str, float]]:
    """A search seldom leaves a bound that it starts on, which would make every draw agree with the fit."""
    if set(stage.bound_names) - set(stage.noise_values):
        return blank(stage.model), FurtherStart(starting_values(stage))
    return stage.model, starting_values(stage)


def bootstrap(
    fit: Estimate,
    draws: int = 200,
    *,
    key: PRNGKeyArray | int = 0,
    out: str | os.PathLike | None = None,
    **running: Any,
) -> Study:
    """The parametric bootstrap: panels drawn from the fitted model, each fitted as the real one was.

    They have the real panel's dates and gaps, and start from its first filtered state. For a staged fit every stage is
    drawn and fitted again, so the spread carries the uncertainty of the earlier ones. Searches start at the fit
    and, if it has a parameter at a bound, from each panel's own starting values too. Errors persist and variances
    move as the fit's do, and any priors stay as they are.

    Args:
        fit: the one to draw from; of a staged fit, the last stage.
        draws: how many panels, at most 100,000.
        key: a JAX random key, or a seed.
        out: as in `fit_many`. The batch of the stage before goes in `out/given`.
        **running: `strategy`, `workers`, `memory`, `client`, `device` and `progress`, as in `fit_many`.

    Returns:
        A `Study` of the last stage's fits, whose `truth` is the estimates of `fit`. A draw along which prices overflow
        is among its `failures`.

    Raises:
        InputError: when `fit` is not a fit, `draws` or `key` is invalid, or `fit_many` refuses an argument.
    """
    if not isinstance(fit, Estimate):
        raise InputError("bootstrap takes a fit. To study a model at values of your choice, use monte_carlo.")
    stages = stages_of(fit)
    drawn: list[list] = []
    for own in _keys(key, draws):
        try:
            drawn.append([replicate.panel for replicate in replicated(fit, own)])
        except InputError as error:  # a path along which prices overflow
            drawn.append([error] * len(stages))
    batch: Any = None
    for depth, stage in enumerate(stages):
        folder = None if out is None else Path(out, *["given"] * (len(stages) - 1 - depth))
        with warnings.catch_warnings():
            if stage is not fit:  # the last stage reports the draws that this one lost
                warnings.simplefilter("ignore", FailedFitWarning)
            (model, start), panels = _started(stage), [own[depth] for own in drawn]
            batch = fit_many(model, panels, given=batch, start=start, out=folder, **vars(stage.options) | running)
    return Study(batch, all_entries(fit))


def monte_carlo(
    model: Model,
    instruments: Iterable[str | Instrument],
    dates: int | Iterable[Date],
    draws: int = 200,
    *,
    noise: BySeries,
    key: PRNGKeyArray | int = 0,
    dt: float | str = "business",
    state: State | None = None,
    persistence: BySeries | str | None = None,
    volatility: VolatilityValues = None,
    **options: Any,
) -> Study:
    """A recovery study: panels drawn from `model`, each fitted from the starting values that its own data give.

    Args:
        model: the truth, with a value for every parameter.
        instruments: those that each panel quotes, or their names.
        dates: the dates, or how many, as in `simulate`.
        draws: how many panels, at most 100,000.
        noise: the standard deviation of the measurement errors, as in `simulate` but above zero. If it differs between
            series, the fits estimate one for each.
        key: a JAX random key, or a seed.
        dt: the time between rows as in `fit`, for both the draws and the fits.
        state: the factors on the first date; by default their long-run mean.
        persistence: that of the errors, as in `simulate`. The fits estimate it. Or, for errors that have none, which
            series share the one that the fits estimate.
        volatility: as in `simulate`. The fits estimate it.
        **options: the keywords of `fit_many`. A `curve` and a `solver` serve the draws too. Parameters that the model
            fixes by default keep their true values.

    Returns:
        A `Study` of the fits, whose `truth` is the values of `model`, `noise` and any `persistence` and `volatility`.

    Raises:
        InputError: when the model lacks a value, `draws` or `noise` is invalid, or `simulate` or `fit_many` refuses an
            argument.
    """
    require_model(model)
    chosen, dates = as_instruments(instruments), dates if isinstance(dates, int | np.integer) else list(dates)
    asked = {"noise": noise, "persistence": persistence}
    shared = {name: value for name, value in asked.items() if isinstance(value, str) and name != "noise"}
    values = values_among(asked | dict.fromkeys(shared), [one.name for one in chosen])
    shared |= {name: "each" if np.ptp(own) else "common" for name, own in values.items()}
    shared["noise"] = model.default_noise if shared["noise"] == "common" else "each"
    garch = {} if volatility is None else garch_values(volatility)
    if garch:
        held = {
            path: value for path, value in garch.items() if not GARCH[path].range.free and value != GARCH[path].start
        }
        options |= {"volatility": "garch", "fix": held | dict(options.get("fix") or {})}
    curve = options.get("curve", options.get("given") if model.takes_curve else None)

    def drawn(draw: int, own: PRNGKeyArray) -> Panel:
        source = curve.get(draw) if isinstance(curve, Mapping) else curve
        return simulate(
            model,
            chosen,
            dates,
            key=own,
            dt=dt,
            state=state,
            curve=source,
            solver=options.get("solver"),
            volatility=volatility,
            **values,
        )

    panels = [drawn(draw, own) for draw, own in enumerate(_keys(key, draws))]
    batch = fit_many(blank(model), panels, dt=dt, **options, **cast(dict, shared))
    truth = entries(model if isinstance(curve, Mapping) else discounted(model, panels[0], curve).model)
    for name, paths in error_paths(chosen, shared).items():
        truth |= zip(paths, values.get(name, np.zeros(len(chosen))).tolist(), strict=True)
    return Study(batch, truth | garch)


def windows(panel: Panel, size: int, *, step: int = 1, expanding: bool = False) -> dict[pd.Timestamp, Panel]:
    """Cut a panel into rolling or expanding windows, for `fit_many`.

    They are counted from the first date, so new dates add windows and change none, and a saved batch resumes.

    Args:
        panel: the whole sample. Dates after the last full step are in no window.
        size: the dates in a window, or in the first if they expand.
        step: the dates from the end of one window to the end of the next.
        expanding: whether every window starts on the panel's first date.

    Returns:
        A dict from each window's last date to its panel, in order of date.

    Raises:
        InputError: when `size` or `step` is not a whole number above zero, or `size` exceeds the panel's length.
    """
    require_panel(panel)
    checked_count(size, "size")
    checked_count(step, "step")
    if size > len(panel):
        raise InputError(f"A window of {size} dates is longer than the panel, which has {len(panel)}.")
    rows = np.arange(len(panel))
    return {
        panel.dates[end - 1]: panel._rows((rows < end) & (expanding | (rows >= end - size)))
        for end in range(size, len(panel) + 1, step)
    }
