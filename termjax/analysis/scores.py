"""Scores of forecasts out of sample, and tests on them."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import scipy

from termjax.analysis.extension import as_sent, filtered_on
from termjax.analysis.hindcasts import hindcasts
from termjax.analysis.tables import error_unit
from termjax.data.panel import Panel
from termjax.errors import InputError, checked_count
from termjax.estimation.record import Estimate, require_fit
from termjax.estimation.serial import newey_west
from termjax.instruments import Instrument

BANDS = (90, 98)  # percent


def checked_horizons(horizons: Iterable[int] | int) -> list[int]:
    asked = list(horizons) if isinstance(horizons, Iterable) and not isinstance(horizons, str) else [horizons]
    if not asked:
        raise InputError("Give at least one horizon, in rows, as with `--horizons 1,6`.")
    return sorted({checked_count(horizon, "A horizon") for horizon in asked})


def diebold_mariano(gaps: np.ndarray, horizon: int) -> tuple[float, float]:
    """From the differences between two forecasts' losses, in order of date: the statistic and its two-sided p-value."""
    lags = 2 * (horizon - 1) + int(len(gaps) ** (1 / 3))  # errors overlap for `horizon` rows, and the weights taper
    if len(gaps) <= 2 * lags + 2 or not np.ptp(gaps) > 0:
        return np.nan, np.nan
    statistic = gaps.sum() / np.sqrt(newey_west((gaps - gaps.mean())[:, None], lags)[0, 0])
    return statistic, 2 * scipy.special.ndtr(-abs(statistic))


def _bernoulli(missed: np.ndarray, chance: float | None = None) -> float:
    """The log-likelihood of these misses: at a given chance, or at their own frequency."""
    count = missed.sum()
    chance = count / max(len(missed), 1) if chance is None else chance
    return scipy.special.xlogy(count, chance) + scipy.special.xlog1py(len(missed) - count, -chance)


def kupiec(missed: np.ndarray, chance: float) -> float:
    """The p-value of Kupiec's (1995) test that a band is missed with this chance."""
    return scipy.special.chdtrc(1, max(2 * (_bernoulli(missed) - _bernoulli(missed, chance)), 0.0))


def christoffersen(missed: np.ndarray) -> float:
    """The p-value of Christoffersen's (1998) test that a miss is as likely after a miss as after a hit."""
    before, after = missed[:-1], missed[1:]
    gain = _bernoulli(after[before]) + _bernoulli(after[~before]) - _bernoulli(after)
    return scipy.special.chdtrc(1, max(2 * gain, 0.0)) if len(after) else np.nan


def _scale(forecasts: pd.DataFrame, instrument: Instrument) -> np.ndarray | float:
    """From decimals to the `error_unit`."""
    if instrument.is_price:
        return 100 / forecasts["outcome"].to_numpy()
    return 1e4 if error_unit(instrument) == "bp" else 1.0


def _accuracy(forecasts: pd.DataFrame, instrument: Instrument, horizon: int) -> dict[str, float]:
    errors = forecasts["outcome"].to_numpy() - forecasts[["mean", "last"]].to_numpy(float).T
    errors = (errors * _scale(forecasts, instrument)).astype(float)
    errors = errors[:, np.isfinite(errors).all(axis=0)]
    rmse, walk = np.sqrt(np.mean(errors**2, axis=1)) if errors.size else (np.nan, np.nan)
    statistic, p_value = diebold_mariano(errors[0] ** 2 - errors[1] ** 2, horizon)
    sizes = {"count": errors.shape[1], "rmse": rmse, "random_walk": walk, "ratio": rmse / walk if walk else np.nan}
    return sizes | {"diebold_mariano": statistic, "p_value": p_value}


def scored(forecasts: pd.DataFrame, instrument: Instrument, horizon: int) -> dict[str, float | str]:
    """One series' forecasts at one horizon, in order of date."""
    row: dict[str, float | str] = {**_accuracy(forecasts, instrument, horizon)}
    for band in BANDS:
        missed = np.abs(forecasts["pit"].to_numpy() - 0.5) > band / 200
        apart = missed[::horizon]  # the tests need forecasts that do not overlap
        row |= {f"coverage_{band}": 1 - missed.mean(), f"kupiec_{band}": kupiec(apart, 1 - band / 100)}
        row[f"christoffersen_{band}"] = christoffersen(apart)
    crps = np.mean(forecasts["crps"].to_numpy() * _scale(forecasts, instrument))
    return row | {"log_score": forecasts["log_score"].mean(), "crps": crps, "unit": error_unit(instrument)}


def compared(first: pd.DataFrame, second: pd.DataFrame, instrument: Instrument, horizon: int) -> dict[str, float]:
    """Two models' forecasts of one series at one horizon, from the origins that both have."""
    both, losses = first.origin[first.origin.isin(second.origin)], []
    for own in (first[first.origin.isin(both)], second[second.origin.isin(both)]):
        scale = _scale(own, instrument)
        losses.append([((own["outcome"] - own["mean"]) * scale) ** 2, -own["log_score"], own["crps"] * scale])
    ours, theirs = np.array(losses)
    row = {"count": len(both), "ratio": np.sqrt(ours[0].sum() / theirs[0].sum()) if theirs[0].any() else np.nan}
    names = ("diebold_mariano", "p_value"), ("log_score", "log_score_p"), ("crps", "crps_p")
    for pair, gaps in zip(names, ours - theirs, strict=True):
        row |= zip(pair, diebold_mariano(gaps, horizon), strict=True)
    return row


def in_turn(fits: Sequence[Estimate], panel: Panel, given: Estimate | None, horizons: list[int]) -> pd.DataFrame:
    """The forecasts of fits that ascend by their last date. Each serves from that date until the next one's."""
    tables = []
    for fit, following in zip(fits, [*fits[1:], None], strict=True):
        if fit.panel.dates[-1] < panel.dates[-1]:
            whole = as_sent(fit, panel, given)
            stop = len(whole) if following is None else whole.dates.searchsorted(following.panel.dates[-1])
            tables.append(hindcasts(fit, filtered_on(fit, whole._rows(np.arange(stop)), panel, given), whole, horizons))
    return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)


def out_of_sample(
    fits: Estimate | Iterable[Estimate],
    panel: Panel,
    horizons: Iterable[int] | int = (1, 5, 21),
    *,
    given: Estimate | None = None,
) -> pd.DataFrame:
    """Forecast from each date after a fit's last, and compare the errors with those of a forecast of no change.

    `termjax.backtest` also does the fits, keeps each forecast, and scores the bands.

    Args:
        fits: one fit, whose parameters serve every origin; or fits to rolling windows, each of which serves from its
            own last date until the next one's.
        panel: quotes that run on past the fit.
        horizons: in rows of the panel.
        given: the earlier stage over the later dates, as in `Fit.extend`.

    Returns:
        A table by horizon and instrument, with the `count` of forecasts, the `rmse` of the model and of the
        `random_walk` in their `unit`, the `ratio` of the two, and the `diebold_mariano` statistic, negative where the
        model is the better, with its two-sided `p_value`.

    Raises:
        InputError: when the fits differ in their instruments or two end on one date, a horizon is not a whole number
            from one, or `Fit.extend` would refuse the panel, as when it has no later quote or revises an earlier one.
    """
    stages = [fits] if isinstance(fits, Estimate) else list(fits.values() if isinstance(fits, Mapping) else fits)
    for fit in stages:
        require_fit(fit)
    stages.sort(key=lambda fit: fit.panel.dates[-1])
    ends = [fit.panel.dates[-1] for fit in stages]
    if not stages or len(set(ends)) < len(ends) or any(fit.panel.names != stages[0].panel.names for fit in stages):
        raise InputError("Pass one fit, or several to the same instruments that end on different dates.")
    steps = checked_horizons(horizons)
    as_sent(stages[0], panel, given)
    forecasts, rows = in_turn(stages, panel, given, steps), {}
    for horizon in steps:
        for one in stages[0].panel.instruments:
            own = forecasts[(forecasts["horizon"] == horizon) & (forecasts["instrument"] == one.name)]
            rows[horizon, one.name] = _accuracy(own, one, horizon) | {"unit": error_unit(one)}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["horizon", "instrument"])
