"""Whether the chains agree, and how far each answer rests on the priors."""

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.estimation.sampling.record import Sampled
from termjax.memo import memoised

_UNIFORM_VARIANCE = 1 / 12  # of the width squared


@jit
def _mixing(values: Float[Array, "chains draws free"]) -> tuple[Array, Array, Array]:
    from blackjax import diagnostics  # only to compile, which a later run is spared

    return diagnostics.rhat(values), diagnostics.ess_bulk(values), diagnostics.ess_tail(values)


@memoised
def mixing(posterior: Sampled) -> pd.DataFrame:
    """The rank-normalised split R-hat and the effective sizes of Vehtari and others (2021).

    A chain that never moved has an infinite R-hat.
    """
    r_hat, bulk, tail = (np.asarray(part).reshape(-1) for part in _mixing(posterior._draws.values))
    is_stuck = np.isnan(r_hat) | (np.ptp(posterior._draws.values, axis=1) == 0).any(axis=0)
    columns = {"r_hat": np.where(is_stuck, np.inf, r_hat), "ess": np.nan_to_num(bulk)}
    return pd.DataFrame(columns | {"ess_tail": np.nan_to_num(tail)}, pd.Index(posterior.free_names, name="parameter"))


def on_priors(samples: Float[np.ndarray, "draws answers"], log_prior: Float[np.ndarray, "draws"]) -> dict[str, Array]:
    """The effect of raising the priors to a power (Kallioinen and others 2023), on the answers' normal scores.

    A covariance with the log prior is the derivative in that power. So `prior_shift` is how many standard deviations
    the answer moves if the priors count twice, and `prior_weight` is the share of its precision that they supply.
    """
    ranks = pd.DataFrame(samples).rank().to_numpy()
    scores, centred = scipy.special.ndtri((ranks - 0.5) / len(ranks)), (log_prior - log_prior.mean()) / len(ranks)
    return {"prior_shift": centred @ scores, "prior_weight": np.clip(-centred @ scores**2, 0.0, 1.0)}


def diagnostics(posterior: Sampled) -> pd.DataFrame:
    """See `Posterior.diagnostics`. No power changes a uniform prior, whose weight is the ratio of the variances."""
    draws = posterior._draws
    effects, widths = on_priors(draws.pooled, draws.log_prior.ravel()), np.array(draws.widths)
    of_uniform = draws.pooled.var(axis=0) / (_UNIFORM_VARIANCE * np.where(widths > 0, widths, np.inf) ** 2)
    effects["prior_weight"] = np.maximum(effects["prior_weight"], np.minimum(of_uniform, 1.0))
    return mixing(posterior).assign(prior=draws.priors, **effects)
