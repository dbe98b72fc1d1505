"""The factors as a vector autoregression: impulse responses and variance decompositions."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from termjax.analysis.distributions import priced, steps_of
from termjax.analysis.history import Instruments, chosen_instruments
from termjax.analysis.horizons import usual_step
from termjax.analysis.inference import Covariance
from termjax.analysis.posterior.draws import drawn, in_parallel, require_no_covariance, summarised
from termjax.analysis.reach import warn_if_beyond
from termjax.analysis.tables import normal_quantile
from termjax.analysis.uncertainty import from_parameters, perturbed
from termjax.errors import InputError, checked_count, require_known
from termjax.estimation.record import Estimate, require_fit
from termjax.estimation.sampling.record import Sampled
from termjax.instruments import Instrument, is_macro
from termjax.modelling import Model
from termjax.modelling.capabilities import is_trend

_MOST_STEPS = 5000
Names = Iterable[str] | str


def macro_factors(fit: Estimate) -> list[str]:
    """The panel's macro series that are factors of the model."""
    return [one.name for one in fit.panel.instruments if is_macro(one) and one.name in fit.model.factor_names()]


def usual_order(model: Model) -> list[str]:
    """Of the shocks: that of the factors, but for any trend, which nothing else moves."""
    return np.array(model.factor_names())[np.argsort(~is_trend(model), kind="stable")].tolist()


class _System:
    """Shocks by the factors' names in their `order`, and the responses of some factors and quotes."""

    def __init__(self, fit: Estimate, responses: Instruments | None, order: Names | None) -> None:
        require_fit(fit)
        self.fit, self.factors = fit, list(fit.model.factor_names())
        first = [] if order is None else [order] if isinstance(order, str) else list(order)
        for name in first:
            require_known("factor", name, self.factors)
        self.shocks = list(dict.fromkeys([*first, *usual_order(fit.model)]))
        asked: Any = [responses] if isinstance(responses, str | Instrument) else responses
        asked = list(dict.fromkeys([*self.factors, *fit.panel.names] if asked is None else asked))
        if not asked:
            raise InputError("Name at least one factor or instrument whose response you want.")
        quotes = {one: chosen_instruments(fit, [one])[0] for one in asked if one not in self.factors}
        self.quotes = tuple(dict.fromkeys(quotes.values()))
        warn_if_beyond(fit, self.quotes)
        known = [*self.factors, *(one.name for one in self.quotes)]
        self.names = list(dict.fromkeys(quotes[one].name if one in quotes else one for one in asked))
        self.columns = list(map(known.index, self.names))

    def responses(self, model: Model, states: np.ndarray, steps: int) -> np.ndarray:
        """[step, shock, response], from step zero. What is not linear is taken at the mean state."""
        fit, state, slopes = self.fit, states.mean(axis=0), np.eye(len(self.factors))
        if self.quotes:
            found = priced(model, self.quotes, state[None, None], fit.panel._by_date(self.quotes, [-1]), slopes=True)
            slopes = np.vstack([slopes, found.slopes[0, 0]])
        step, order = steps_of(model, np.array([usual_step(fit)])), list(map(self.factors.index, self.shocks))
        try:
            moves = [np.linalg.cholesky(step.given(state)[1][0][np.ix_(order, order)])[np.argsort(order)]]
        except np.linalg.LinAlgError:
            raise InputError("A factor of this fit has no shock of its own. Fit a model without it.") from None
        for _ in range(steps):
            moves.append(step.matrix[0] @ moves[-1])
        return (slopes[self.columns] @ np.array(moves)).mT

    def table(
        self, result: Callable, index: pd.Index, alpha: float | None, covariance: Covariance, ends: tuple[float, float]
    ) -> pd.DataFrame:
        """Of a result [row, shock, response], which lies between these `ends`."""
        width, levels = 0.0 if alpha is None else normal_quantile(alpha), {"shock": self.shocks, "response": self.names}
        fit = self.fit
        if isinstance(fit, Sampled):
            require_no_covariance(covariance)
            parts = summarised(in_parallel(lambda draw: result(draw.model, draw.means), drawn(fit)), alpha)
        elif alpha is not None:
            mean = result(fit.model, fit.state_values)
            spread = np.sqrt(from_parameters(result, perturbed(fit, covariance))) + 0 * mean
            parts = [mean, spread, *((mean + side * width * spread).clip(*ends) for side in (-1, 1))]
        elif covariance is None:
            parts = [result(fit.model, fit.state_values)]
        else:
            raise InputError("A covariance serves a band. Ask for one too, as with alpha=0.1.")
        levels = levels if alpha is None else {"statistic": ["mean", "std", "lower", "upper"]} | levels
        columns = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        return pd.DataFrame(np.stack(parts, axis=1).reshape(len(index), -1), index, columns)


def impulse_responses(
    fit: Estimate,
    steps: int = 60,
    responses: Instruments | None = None,
    *,
    order: Names | None = None,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """The expected change in factors and quotes, 0 to `steps` rows after a shock of one standard deviation.

    The shocks are a row's innovations, made orthogonal in the factors' order, so that each moves its own factor and
    the later ones at once. That order is an assumption, and the shocks have no more meaning than it has.

    Args:
        fit: a fit of any model.
        steps: in rows of the panel, such as months, up to 5,000.
        responses: names of factors and of instruments. By default the factors and the panel's series.
        order: the factors to put first, in their order. The rest follow as the model has them, any trend first.
        alpha: one less the coverage of a band, which carries the uncertainty of the parameters.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by step, whose column `[shock, response]` is in the response's own units. With `alpha` those stand under
        `["mean"]`, `["std"]`, `["lower"]` and `["upper"]`.

    Raises:
        InputError: when a name is neither a factor nor an instrument of the model, a factor has no shock of its own,
            `steps` is out of range, or `fitted` would refuse `alpha` or `covariance`.
    """
    system, count = _System(fit, responses, order), checked_count(steps, "steps", least=0, most=_MOST_STEPS)
    index, ends = pd.RangeIndex(count + 1, name="step"), (-np.inf, np.inf)
    return system.table(lambda model, now: system.responses(model, now, count), index, alpha, covariance, ends)


def variance_decomposition(
    fit: Estimate,
    horizons: Iterable[int] | int = (1, 12, 60),
    responses: Instruments | None = None,
    *,
    order: Names | None = None,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """Each shock's share in the variance of forecast errors, leaving out measurement errors.

    Args:
        fit: a fit of any model.
        horizons: in rows of the panel, up to 5,000.
        responses: names of factors and of instruments. By default the factors and the panel's series.
        order: the factors to put first when the shocks are made orthogonal, as in `impulse_responses`.
        alpha: one less the coverage of a band, which carries the uncertainty of the parameters.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by horizon, with the columns of `impulse_responses`. Each response's shares add up to one.

    Raises:
        InputError: when there is no horizon or one is out of range, and as `impulse_responses` does.
    """
    system, asked = _System(fit, responses, order), np.atleast_1d(np.array(horizons, dtype=object))
    if not (ahead := sorted({checked_count(one, "A horizon", most=_MOST_STEPS) for one in asked})):
        raise InputError("Give at least one horizon, such as 12.")

    def shares(model: Model, states: np.ndarray) -> np.ndarray:
        parts = np.cumsum(system.responses(model, states, ahead[-1] - 1) ** 2, axis=0)[np.array(ahead) - 1]
        return parts / parts.sum(axis=1, keepdims=True)

    return system.table(shares, pd.Index(ahead, name="horizon"), alpha, covariance, (0.0, 1.0))
