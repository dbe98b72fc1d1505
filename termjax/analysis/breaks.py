"""A test of whether a fit's parameters changed on some date."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Callable, Iterable

import jax
import numpy as np
import pandas as pd

from termjax.analysis.distributions import on_its_sample
from termjax.analysis.extension import refiltered
from termjax.analysis.posterior.draws import in_parallel
from termjax.analysis.replicates import replicated
from termjax.analysis.tables import parameter_table
from termjax.data.panel import Date, period_of
from termjax.errors import InputError, TermjaxWarning, checked_count, counted, refused_if_malformed, warn
from termjax.estimation.estimate import estimate
from termjax.estimation.objective import revisited
from termjax.estimation.record import Estimate, require_fit, stages_of
from termjax.estimation.reported import trusted_kind
from termjax.estimation.serial import newey_west
from termjax.modelling.entries import paths
from termjax.progress import progress_bar

_TRIMMED, _LEAST_SHARE = 0.15, 0.05  # of the dates at each end: for an unknown date, and a given one
_FEWEST_DRAWS, _MOST_DRAWS = 19, 100_000
_MOST_LOST = 0.1  # of the draws
_REDUNDANT = 1e-10


def refit(fit: Estimate) -> Estimate:
    """From its own estimates, with whatever it holds, and so in its own normalisation."""
    return estimate(revisited(fit), lambda _: None, threads=1)


def refit_under_the_null(fit: Estimate, key: jax.Array) -> Estimate:
    """To a panel that is drawn from it. Earlier stages keep their estimates, as the test takes them for known."""
    given, (*earlier, last) = None, replicated(fit, key)
    for stage, replicate in zip(stages_of(fit.given), earlier, strict=True):
        given = refiltered(stage, replicate.panel, given, "")
    return refit(dataclasses.replace(fit, panel=last.panel, given=given))


def _groups(names: list[str]) -> dict[str, list[str]]:
    """All of them, each array or family of them, and each alone."""
    stems = pd.Series(names).groupby([re.split(r"[\[.]", name)[0] for name in names], sort=False).agg(list)
    families = {
        stem if stem not in names else f"{stem}.*": own for stem, own in stems.items() if 1 < len(own) < len(names)
    }
    return {"all": names} | families | {name: [name] for name in names}


def statistics(fit: Estimate, groups: dict[str, list[str]], rows: np.ndarray, is_serial: bool) -> pd.DataFrame:
    """For each group: the greatest statistic over breaks just before these `rows`, its `df`, and that `row`.

    Up to a date, the dates' influences sum to the gap between that part's estimates and the whole's, to first order.
    """
    assert fit.influences is not None
    influences = pd.DataFrame(fit.influences[: len(fit.panel)], columns=list(fit.free_names)).dropna(axis=1)
    influences = (influences - influences.mean()) / influences.std().replace(0.0, 1.0)
    shares, table = rows / len(influences), {}
    for label, names in groups.items():
        if not (terms := influences.filter(names).to_numpy()).any():
            table[label] = np.nan, 0, rows[0]
            continue
        values, vectors = np.linalg.eigh(newey_west(terms, None if is_serial else 0))
        kept = values > _REDUNDANT * values.max()
        gaps = terms.cumsum(axis=0)[rows - 1] @ vectors[:, kept]
        by_row = np.sum(gaps**2 / values[kept], axis=1) / (shares * (1 - shares))
        table[label] = by_row.max(), kept.sum(), rows[by_row.argmax()]
    return pd.DataFrame.from_dict(table, orient="index", columns=["statistic", "df", "row"])


def rarity(table: pd.DataFrame) -> np.ndarray:
    """A statistic as a normal score (Wilson and Hilferty), since a draw with an estimate at a bound has fewer `df`."""
    spread = 2 / (9 * table.df.clip(lower=1))
    return np.asarray(((table.statistic / table.df) ** (1 / 3) - 1 + spread) / np.sqrt(spread))


def candidate_rows(dates: pd.DatetimeIndex, date: Date | None) -> np.ndarray:
    count = len(dates)
    if date is None:
        return np.arange(int(np.ceil(_TRIMMED * count)), int((1 - _TRIMMED) * count) + 1)
    with refused_if_malformed(f"Cannot read the date {date!r}. Write it as YYYY-MM-DD."):
        row = int(dates.tz_localize(None).searchsorted(period_of(date).start_time))
    if not (least := int(np.ceil(_LEAST_SHARE * count))) <= row <= count - least:
        span = f"from {dates[least]:%Y-%m-%d} to {dates[count - least]:%Y-%m-%d}"
        raise InputError(f"A break needs {_LEAST_SHARE:.0%} of the dates on each side. Give a date {span}.")
    return np.array([row])


def _side(fit: Estimate, name: str, rows: np.ndarray) -> pd.DataFrame:
    columns = {"estimate": name, "std_error": f"{name}_error"}
    try:
        side = refit(dataclasses.replace(fit, panel=fit.panel._rows(rows)))
    except InputError as error:
        warn(f"There are no estimates {name} the break. {error}")
        return pd.DataFrame(columns=list(columns.values()), dtype=float)
    if not side.converged:
        warn(f"The estimates {name} the break are not a maximum: {side.status}.")
    return parameter_table(side).loc[list(side.free_names), list(columns)].rename(columns=columns)


def _under_the_null(
    fit: Estimate, test: Callable[[Estimate], pd.DataFrame], draws: int, seed: int, progress: bool | None
) -> np.ndarray:
    """The `rarity` by [draw, group]."""
    with progress_bar("Fitting under the null", draws, 0, progress) as advance:

        def of_draw(number: int) -> np.ndarray | None:
            scores = None
            with contextlib.suppress(InputError):  # a path along which prices overflow
                again = refit_under_the_null(fit, jax.random.fold_in(jax.random.key(seed), number))
                scores = rarity(test(again)) if again.converged else None
            advance("lost" if scores is None else None)
            return scores

        with warnings.catch_warnings(action="ignore", category=TermjaxWarning):
            found = [scores for scores in in_parallel(of_draw, range(draws)) if scores is not None]
    if not found:
        raise InputError("No panel from this fit could be fitted again, so there is no test. See the fit's checks.")
    if (lost := draws - len(found)) > _MOST_LOST * draws:
        warn(f"The p-values leave out {counted(lost, 'draw')} of {draws}, whose fits failed or did not converge.")
    return np.array(found)


def break_test(
    fit: Estimate,
    date: Date | None = None,
    *,
    parameters: Iterable[str] | str | None = None,
    draws: int = 199,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test that the parameters are the same before and after a date, or after any date.

    The statistic is Andrews' (1993), from the gap between the two sides' estimates to first order. With no date it is
    the greatest over the middle 70% of them. Its p-value is a bootstrap's: panels are drawn from the fit, which has no
    break, and each is fitted and tested in the same way. So it takes as long as that many fits.

    Args:
        fit: a fit of any model. An earlier stage is taken as known, and one from `premia` is tested on its month ends.
        date: the first after the break. By default it is unknown.
        parameters: the paths to test, such as `["kappa", "theta"]`, while the others may break or not. By default all.
        draws: of the bootstrap, from 19 to 100,000.
        seed: of those draws.
        progress: whether to show progress; by default, on a terminal.

    Returns:
        A table with a row for `all` those parameters, for each array of them and for each alone: the `date` of the
        break, its `statistic`, `df` and `p_value`. The estimates `before` and `after` the date of `all`, with
        `before_error` and `after_error`, keep the fit's normalisation, such as the weights of `jsz`, and its priors.

    Raises:
        InputError: when the date leaves under 5% of the fit's on one side, a path names no estimate, `draws` is out of
            range, or the fit has no standard errors.
    """
    require_fit(fit)
    draws, seed = checked_count(draws, "draws", _FEWEST_DRAWS, _MOST_DRAWS), checked_count(seed, "seed", least=0)
    names = list(fit.free_names) if parameters is None else paths(list(fit.free_names), parameters)
    if not names:
        raise InputError("Name at least one of the estimated parameters, or leave `parameters` out to test them all.")
    rows, groups = candidate_rows((fit := on_its_sample(fit)).panel.dates, date), _groups(names)
    is_serial = trusted_kind(fit := refit(fit)) == "newey-west"
    if not (table := statistics(fit, groups, rows, is_serial)).df["all"]:
        raise InputError("These estimates have no standard errors, so there is nothing to test. See the fit's notes.")
    simulated = _under_the_null(fit, lambda other: statistics(other, groups, rows, is_serial), draws, seed, progress)
    p_values = (1 + np.sum(simulated >= rarity(table), axis=0)) / (1 + np.isfinite(simulated).sum(axis=0))
    is_before = np.arange(len(fit.panel)) < table.row["all"]
    table.insert(0, "date", fit.panel.dates[table.pop("row")].where(table.df > 0))
    table = table.assign(p_value=np.where(table.df > 0, p_values, np.nan))
    return table.join(_side(fit, "before", is_before)).join(_side(fit, "after", ~is_before)).rename_axis("parameters")
