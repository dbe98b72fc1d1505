"""Which of the index's factors the issuers load on, and how far."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from termjax.analysis.origin import dynamics_of
from termjax.data.credit_index import loadings_on
from termjax.dynamics.square_root import Roots
from termjax.estimation.record import Estimate
from termjax.instruments import years_of

_KEPT = 0.9  # of the standard deviation of the index's moves


def _parts_of(index: pd.DataFrame, fit: Estimate) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
    """Each choice of the factors, as weights of one and zero, with its part of the index. All of them come first."""
    roots = Roots.of(dynamics_of(fit.model)[1])
    assert roots is not None
    choices = np.array(list(itertools.product((1.0, 0.0), repeat=len(roots.speed)))[:-1])
    integrals = np.array([roots.log_laplace(choices, years_of(tenor), fit.state_values) for tenor in index])
    yield choices[0], index
    for place, weights in enumerate(choices[1:], start=1):
        shares = pd.DataFrame((integrals[..., place] / integrals[..., 0]).T, fit.panel.dates, index.columns)
        yield weights, index * shares


def held_loadings(
    index: pd.DataFrame, fit: Estimate, curves: Mapping[str, pd.DataFrame], dates: pd.DatetimeIndex
) -> dict[str, dict[str, float]]:
    """By issuer, the `loading` and each `weight` to hold, from the index's fit and the issuers' moves between dates.

    An index also has the average of its issuers' own parts, which may come out as a large and steady factor. That adds
    nothing to joint default, and lowers every loading, since no own part can be negative. So a factor that makes little
    of the index's moves is left out, if more of the issuers' moves are then common.
    """

    def moves_of(spreads: pd.DataFrame) -> float:
        return float(np.nan_to_num(spreads.reindex(dates).diff().std().mean()))

    least, best, held = _KEPT * moves_of(index), -1.0, {}
    for weights, part in _parts_of(index, fit):
        if (moves := moves_of(part)) < least:
            continue
        loadings = loadings_on(index, curves, dates, part)
        if (carried := moves * sum(loadings.values())) > best:
            shared = {f"weight[{factor}]": float(weight) for factor, weight in enumerate(weights)}
            best, held = carried, {name: {"loading[0]": loading} | shared for name, loading in loadings.items()}
    return held
