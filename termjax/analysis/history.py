"""What a fit says of its own dates: factors with bands, quotes at any tenor, and term premia."""

from collections.abc import Iterable

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from termjax.analysis.state_laws import priced, state_law
from termjax.analysis.tables import bands, by_date, normal_quantile
from termjax.dynamics.moments import step_moments
from termjax.errors import InputError
from termjax.estimation.record import Estimate, require_fit
from termjax.instruments import Instrument, as_instruments
from termjax.modelling import Model
from termjax.pricing.expectations import averaging

Instruments = Iterable[str | Instrument] | str | Instrument


def states(fit: Estimate, *, smoothed: bool = False, alpha: float = 0.05) -> pd.DataFrame:
    """The factors by date, under `["mean"]`, with their `["std"]` and a band from `["lower"]` to `["upper"]`.

    Args:
        smoothed: use every date, and not only those up to each one.
        alpha: one less the band's coverage. The parameters are taken as known.

    A square-root factor's mean and band stop at zero, as its filtered mean does.
    """
    width, law = normal_quantile(alpha), state_law(fit, smoothed)
    names, deviations = fit.model.factor_names(), np.sqrt(np.diagonal(law.covariances, axis1=1, axis2=2))
    floor = np.where(np.isin(np.arange(len(names)), jax.eval_shape(fit.model.physical).floored), 0.0, -np.inf)
    mean, lower, upper = (np.maximum(law.means + side * width * deviations, floor) for side in (0, -1, 1))
    return bands(fit.panel.dates, names, mean, deviations, lower, upper, of="factor")


def _means(fit: Estimate, smoothed: bool) -> np.ndarray:
    require_fit(fit)
    return states(fit, smoothed=True)["mean"].to_numpy() if smoothed else fit.state_values


def chosen_instruments(fit: Estimate, instruments: Instruments | None) -> tuple[Instrument, ...]:
    """The panel's by default. A name that the panel has means the panel's own instrument, with its conventions."""
    require_fit(fit)
    if instruments is None:
        return fit.panel.instruments
    own = dict(zip(fit.panel.names, fit.panel.instruments, strict=True))
    items = [instruments] if isinstance(instruments, str | Instrument) else instruments

    def found(item: str | Instrument) -> Instrument:
        if isinstance(item, Instrument):
            return item
        return own[item] if item in own else own.get((parsed := as_instruments(item)[0]).name, parsed)

    return tuple(dict.fromkeys(map(found, items)))


def fitted(fit: Estimate, instruments: Instruments | None = None, *, smoothed: bool = False) -> pd.DataFrame:
    """The model's quotes by date, in decimals, for any instruments, quoted or not. By default, the panel's."""
    chosen = chosen_instruments(fit, instruments)
    quotes, _ = priced(fit.model, chosen, _means(fit, smoothed)[:, None], fit.panel.dates, fit.panel.loss)
    return by_date(fit, quotes[:, 0], [one.name for one in chosen])


@jax.jit
def _expected_rates(
    model: Model, now: Float[Array, "dates n"], times: Float[Array, "times"]
) -> Float[Array, "dates times"]:
    """The short rate that each date expects that much later, under the physical law."""
    step = step_moments(model.physical(), times)
    return jax.lax.map(lambda state: jax.vmap(model.expected_short_rate)(*step.given(state)), now)


def term_premium(
    fit: Estimate, tenors: Iterable[str] | str = ("2Y", "5Y", "10Y"), *, smoothed: bool = False
) -> pd.DataFrame:
    """The riskless zero `["yield"]` by date and tenor, split into `["expectations"]` and a `["premium"]`, in decimals.

    The expectations are the average short rate to maturity under the physical law. The premium is the rest, and so
    includes convexity.
    """
    now, asked = _means(fit, smoothed), [tenors] if isinstance(tenors, str) else list(tenors)
    if not asked or not all(isinstance(tenor, str) for tenor in asked):
        raise InputError(f'Give the tenors by name, such as ["6M", "10Y"], not {tenors!r}.')
    zeros = tuple(dict.fromkeys(Instrument("zero", tenor) for tenor in asked))
    yields = priced(fit.model, zeros, now[:, None], fit.panel.dates)[0][:, 0]
    times, weights = averaging(np.array([zero.years for zero in zeros]))
    expectations = np.asarray(_expected_rates(fit.model, now, times)) @ weights
    parts, names = ["yield", "expectations", "premium"], [zero.tenor for zero in zeros]
    columns = pd.MultiIndex.from_product([parts, names], names=["part", "tenor"])
    return pd.DataFrame(np.hstack([yields, expectations, yields - expectations]), fit.panel.dates, columns)
