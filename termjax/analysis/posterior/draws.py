"""A posterior's draws as fits whose parameters are known, and any result's distribution over them.

A result by date takes a pass of the filter for each draw, so it uses a few hundred, evenly spaced along the chains.
Their factors are drawn too, from points that are spread evenly over the draws.
"""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from termjax._runtime import cores
from termjax.analysis.distributions import filtered_at, normal_points, scattered, state_distribution
from termjax.analysis.tables import normal_quantile
from termjax.errors import InputError, TermjaxWarning
from termjax.estimation.record import Estimate, all_entries, ties_of
from termjax.estimation.sampling.record import Sampled
from termjax.estimation.search.threads import on_this_device
from termjax.memo import memoised
from termjax.modelling import Model
from termjax.modelling.structure import shape_of
from termjax.tracing import T, U

MOST_DRAWS = 512  # which put each end of a 90% band within about 0.1 standard deviations
_LONG_PANEL = 1500  # dates, beyond which half as many serve
_MOST_THREADS = 4


def require_no_covariance(covariance: object) -> None:
    if covariance is not None and not isinstance(covariance, bool):
        raise InputError("A posterior's bands come from its draws. Leave out the covariance, or pass posterior.fit.")


def chosen_draws(posterior: Sampled, most: int = MOST_DRAWS) -> np.ndarray:
    """Their places among the pooled draws."""
    total = len(posterior._draws.pooled)
    count = min(total, most, MOST_DRAWS // (1 + (len(posterior.panel) > _LONG_PANEL)))
    return ((np.arange(count) + 0.5) * total / count).astype(int)


def entries_by_draw(posterior: Sampled) -> Float[np.ndarray, "all entries"]:
    """The held and the tied ones too, in the order of `all_entries`."""
    estimates, pooled = all_entries(posterior), posterior._draws.pooled
    names, entries = list(estimates), np.tile(list(estimates.values()), (len(pooled), 1))
    entries[:, list(map(names.index, posterior.free_names))] = pooled
    for follower, leader in ties_of(posterior).items():
        entries[:, names.index(follower)] = entries[:, names.index(leader)]
    return entries


def in_parallel(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """The first compiles what the others share, and gives any warning for them all."""
    first = function(items[0])
    with (
        warnings.catch_warnings(action="ignore", category=TermjaxWarning),
        ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool,
    ):
        return [first, *pool.map(on_this_device(function), items[1:])]


def known_at(posterior: Sampled) -> Estimate:
    """Its fit, with standard errors of zero."""
    nothing = dict.fromkeys(["hessian", posterior.covariance_type], np.zeros((len(posterior.free_names),) * 2))
    return dataclasses.replace(posterior.fit, covariances=nothing, whole_covariances={})


def over_draws(posterior: Sampled, function: Callable[[int, Estimate], T], most: int = MOST_DRAWS) -> list[T]:
    """The function of each of the `chosen_draws`, by its number among those, as a fit with no standard errors."""
    entries, known = entries_by_draw(posterior)[chosen_draws(posterior, most)], known_at(posterior)
    return in_parallel(lambda number: function(number, filtered_at(known, entries[number])), range(len(entries)))


class Drawn(NamedTuple):
    """One draw's model, the means of its factors [date, factor], and a draw of those.

    A draw has the same normals on every date, which keeps a band smooth. So it serves results of one date at a time.
    """

    model: Model
    means: np.ndarray
    states: np.ndarray


@memoised
def _drawn(posterior: Sampled) -> list[tuple[Drawn, Drawn]]:
    size, floored = len(posterior.model.factor_names()), list(shape_of(posterior.model, "physical").floored)
    count = len(chosen_draws(posterior))
    points = np.random.default_rng(0).permutation(normal_points(count, size, 0))

    def both(number: int, draw: Estimate) -> tuple[Drawn, Drawn]:
        def of(smoothed: bool) -> Drawn:
            normal = state_distribution(draw, smoothed)
            states = scattered(normal, points[[number]])[:, 0]
            states[:, floored] = np.maximum(states[:, floored], 0.0)  # the filter's normal spills below zero
            return Drawn(draw.model, normal.means.copy(), states)

        return of(False), of(True)

    return over_draws(posterior, both)


def drawn(posterior: Sampled, smoothed: bool = False) -> list[Drawn]:
    return [both[bool(smoothed)] for both in _drawn(posterior)]


def summarised(samples: Sequence[np.ndarray] | np.ndarray, alpha: float | None) -> list[np.ndarray]:
    """The mean over the first axis; and with `alpha` the deviation, and the ends of a band with equal tails."""
    values = np.asarray(samples)
    if alpha is None:
        return [values.mean(axis=0)]
    normal_quantile(alpha)
    ends = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0, method="hazen")
    return [values.mean(axis=0), values.std(axis=0), *ends]
