"""What a fit says of its own dates: factors with bands, quotes at any tenor, term premia and the shadow rate."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from termjax.analysis.distributions import priced, state_distribution
from termjax.analysis.inference import Covariance
from termjax.analysis.posterior.draws import drawn, in_parallel, require_no_covariance, summarised
from termjax.analysis.reach import warn_if_beyond
from termjax.analysis.tables import bands, by_date, listed_names, normal_quantile, tabled
from termjax.analysis.uncertainty import Result, deviation, from_speeds
from termjax.compiling import jit, lengthened
from termjax.dynamics.moments import step_moments
from termjax.dynamics.stepping import YEAR
from termjax.errors import InputError
from termjax.estimation.record import Estimate, require_fit, stages_of
from termjax.estimation.sampling.record import Sampled
from termjax.instruments import Instrument, as_instruments
from termjax.instruments.conventions import like
from termjax.instruments.inputs import Inputs
from termjax.instruments.spans import Spans, standard_span
from termjax.modelling import Model
from termjax.modelling.capabilities import TREND, has_trend, stepping_of
from termjax.modelling.model import with_inputs
from termjax.modelling.structure import shape_of
from termjax.modelling.transitions import is_stepped
from termjax.pricing.curves.stepped import Stepped
from termjax.pricing.expectations import averaging

Instruments = Iterable[str | Instrument] | str | Instrument


def states(fit: Estimate, *, smoothed: bool = False, alpha: float = 0.05) -> pd.DataFrame:
    """The filtered or smoothed factors, with bands.

    A square-root factor's mean and band stop at zero, as its filtered mean does.

    Args:
        fit: a fit of any model.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the band's coverage. The parameters are taken as known, unless `fit` is a posterior.

    Returns:
        A table by date, in the model's units, with a column a factor under each of `["mean"]`, `["std"]`, `["lower"]`
        and `["upper"]`.

    Raises:
        InputError: when `fit` is not a fit, or `alpha` is not between 0 and 1.
    """
    width, normal = normal_quantile(alpha), state_distribution(fit, smoothed)
    if isinstance(fit, Sampled):
        parts = summarised([draw.states for draw in drawn(fit, smoothed)], alpha)
        return bands(fit.panel.dates, fit.model.factor_names(), *parts, of="factor")
    names, deviations = fit.model.factor_names(), np.sqrt(np.diagonal(normal.covariances, axis1=1, axis2=2))
    floor = np.where(np.isin(np.arange(len(names)), shape_of(fit.model, "physical").floored), 0.0, -np.inf)
    mean, lower, upper = (np.maximum(normal.means + side * width * deviations, floor) for side in (0, -1, 1))
    return bands(fit.panel.dates, names, mean, deviations, lower, upper, of="factor")


def state_means(fit: Estimate, smoothed: bool) -> np.ndarray:
    require_fit(fit)
    return states(fit, smoothed=True)["mean"].to_numpy() if smoothed else fit.state_values


def chosen_instruments(fit: Estimate, instruments: Instruments | None) -> tuple[Instrument, ...]:
    """The panel's by default. A name takes the conventions of the panel's own instrument, or of its longest like it."""
    require_fit(fit)
    if instruments is None:
        return fit.panel.instruments
    own = dict(zip(fit.panel.names, fit.panel.instruments, strict=True))
    items = [instruments] if isinstance(instruments, str | Instrument) else instruments

    def found(item: str | Instrument) -> Instrument:
        if isinstance(item, Instrument):
            return item
        if item in own or (parsed := as_instruments(item)[0]).name in own:
            return own[item if item in own else parsed.name]
        return like([series for stage in stages_of(fit) for series in stage.panel.instruments], parsed)

    return tuple(dict.fromkeys(map(found, items)))


def estimated(
    fit: Estimate,
    result: Result,
    smoothed: bool,
    alpha: float | None,
    covariance: Covariance,
    chances: np.ndarray | bool = False,
) -> list[np.ndarray]:
    """The result by date; and with `alpha` also its deviation and the two ends of its band.

    Where the columns are `chances`, a band stops at zero and at one, unless the result itself lies beyond.
    """
    if isinstance(fit, Sampled):
        require_no_covariance(covariance)
        return summarised(in_parallel(lambda draw: result(draw.model, draw.states), drawn(fit, smoothed)), alpha)
    width, mean = 0.0 if alpha is None else normal_quantile(alpha), result(fit.model, state_means(fit, smoothed))
    if alpha is None:
        if covariance is not None:
            raise InputError("A covariance serves a band. Ask for one too, as with alpha=0.1.")
        return [mean]
    spread = deviation(fit, result, covariance, smoothed)
    fall, rise = from_speeds(fit, result, state_means(fit, smoothed), width)
    ends = mean - np.maximum(width * spread, fall), mean + np.maximum(width * spread, rise)
    return [mean, spread, *(np.where(chances & (mean >= 0) & (mean <= 1), end.clip(0, 1), end) for end in ends)]


def quotes_of(fit: Estimate, instruments: tuple[Instrument, ...], rows: np.ndarray | slice = slice(None)) -> Result:
    dated = fit.panel._by_date(instruments, rows)
    return lambda model, now: priced(model, instruments, now[:, None], dated).quotes[:, 0]


def fitted(
    fit: Estimate,
    instruments: Instruments | None = None,
    *,
    smoothed: bool = False,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """The model's quotes on the fit's dates, for any instruments, quoted or not.

    Args:
        fit: a fit of any model.
        instruments: names such as `"zero_7Y"`, or `Instrument`s. By default the panel's. A name takes the conventions
            of the panel's own instrument, or of its longest of that kind.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of a band, which carries the uncertainty of the parameters and of the factors. None
            gives no band.
        covariance: of the parameters, as in `estimates`. By default the fit's own, or Newey and West's if it fails the
            check persistent-errors.

    Returns:
        A table by date with a column an instrument, in decimals. With `alpha` the quotes are under `["mean"]`, beside
        `["std"]`, `["lower"]` and `["upper"]`.

    Raises:
        InputError: when an instrument cannot be read or the model cannot price it, `alpha` is not between 0 and 1, or
            `covariance` comes without `alpha` or is one that `estimates` refuses.
    """
    warn_if_beyond(fit, chosen := chosen_instruments(fit, instruments))
    chances = np.array([one.traits.quantity == "probability" for one in chosen])
    parts = estimated(fit, quotes_of(fit, chosen), smoothed, alpha, covariance, chances)
    return tabled(fit, [series.name for series in chosen], parts, of="instrument")


@jit
def _expected_rates(
    model: Model, now: Float[Array, "dates n"], inputs: Inputs, times: Array
) -> Float[Array, "dates times"]:
    step = step_moments(model.physical(), times)

    def on_date(row: tuple[Array, Inputs]) -> Array:
        return jax.vmap(with_inputs(model, row[1]).expected_short_rate)(*step.given(row[0]))

    return jax.lax.map(on_date, (now, inputs))


@jit(static="years")
def _expected_steps(
    model: Model, now: Float[Array, "dates n"], calendars: Array, years: tuple[float, ...]
) -> Float[Array, "dates tenors"]:
    curves, days = model.to_market().curves.without_premia(), YEAR * np.array(years)

    def on_date(state: Array, calendar: Array) -> Array:
        today = Stepped.around(curves, stepping=stepping_of(model), calendar=calendar)
        return today.integrals(today.levels(days.max()), 0.0, days, days.max())[0](state) / np.array(years)

    return jax.vmap(on_date)(now, calendars)


def expectations_of(years: np.ndarray, inputs: Inputs) -> Result:
    """The average short rate that each date expects over each of these spans, under the physical measure."""
    times, weights = averaging(years)

    def expectations(model: Model, now: np.ndarray) -> np.ndarray:
        states, dated = lengthened((now, inputs))
        if is_stepped(model, inputs.get("meetings")):
            return np.asarray(_expected_steps(model, states, dated["meetings"], tuple(years.tolist())))[: len(now)]
        return np.asarray(_expected_rates(model, states, dated, times))[: len(now)] @ weights

    return expectations


def require_rates(fit: Estimate) -> None:
    require_fit(fit)
    if fit.model.takes_curve:
        raise InputError(
            f"{fit.model.name} takes the riskless curve as known, and has no term premium. See credit_risk."
        )


def split_of(fit: Estimate, tenors: Sequence[str], rows: np.ndarray | slice = slice(None)) -> Result:
    """The yields or forward rates, their expectations and their premia, side by side, on these rows."""
    spans = Spans.of(tenors)
    zeros = tuple(Instrument("zero", tenor) for tenor in spans.tenors)
    parts = quotes_of(fit, zeros, rows), expectations_of(spans.years, fit.panel._inputs_on(rows))

    def split(model: Model, now: np.ndarray) -> np.ndarray:
        yields, expectations = (part(model, now) @ spans.weights for part in parts)
        return np.hstack([yields, expectations, yields - expectations])

    return split


def term_premium(
    fit: Estimate,
    tenors: Iterable[str] | str = ("2Y", "5Y", "10Y"),
    *,
    smoothed: bool = False,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """Riskless zero yields, split into expected short rates and a term premium.

    The expectations are the average short rate to maturity under the physical measure. The premium is the rest, and so
    includes convexity.

    Args:
        fit: one of a model of the riskless curve.
        tenors: by name, such as `["6M", "10Y"]`, or `"5Y5Y"` for the forward rate over five years that start in five.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of a band, such as 0.1 for 90%, or None for no band. See `fitted`.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by date, in decimals, with a column a tenor under each of `["yield"]`, `["expectations"]` and
        `["premium"]`. With `alpha` the premium has a band from `["lower"]` to `["upper"]`.

    Raises:
        InputError: when the model takes the riskless curve as known, a tenor cannot be read, or `fitted` would refuse
            `alpha` or `covariance`.
    """
    require_rates(fit)
    asked = listed_names(tenors, "tenors", "6M", "10Y")
    spans = list(dict.fromkeys(map(standard_span, asked)))
    warn_if_beyond(fit, [Instrument("zero", tenor) for tenor in Spans.of(spans).tenors])
    split, *band = estimated(fit, split_of(fit, spans), smoothed, alpha, covariance)
    parts = ["yield", "expectations", "premium", *(("lower", "upper") if band else ())]
    columns = pd.MultiIndex.from_product([parts, spans], names=["part", "tenor"])
    return pd.DataFrame(np.hstack([split, *(end[:, -len(spans) :] for end in band[1:])]), fit.panel.dates, columns)


@jit
def _short_rates(model: Model, now: Float[Array, "dates n"]) -> Float[Array, "dates"]:
    return jax.vmap(model.short_rate())(now)


def shadow_rate(
    fit: Estimate, *, smoothed: bool = False, alpha: float = 0.05, covariance: Covariance = None
) -> pd.DataFrame:
    """The short rate before any floor. In a model with no floor it is the short rate.

    Args:
        fit: one of a model with a short rate, usually a floored one.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the band's coverage. The band is as in `fitted`, and takes a fixed lower bound as known.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by date, in decimals, with the rate's `mean` and `std`, and a band from `lower` to `upper`.

    Raises:
        InputError: when `alpha` is not between 0 and 1, or `covariance` is one that `estimates` refuses.
    """
    normal_quantile(alpha)

    def rates(model: Model, now: np.ndarray) -> np.ndarray:
        return np.asarray(_short_rates(model, lengthened(now)))[: len(now)]

    parts = estimated(fit, rates, smoothed, alpha, covariance)
    return by_date(fit, np.column_stack(parts), ["mean", "std", "lower", "upper"])


def trend(fit: Estimate, *, smoothed: bool = False, alpha: float = 0.05, covariance: Covariance = None) -> pd.DataFrame:
    """The short rate's long-run mean, where that is a random walk. Under a floor it is the shadow rate's.

    Args:
        fit: one of `jsz` with `trend`.
        smoothed: estimate it from every date, as published series of it do, and not only from those up to each.
        alpha: one less the band's coverage. The band is as in `fitted`.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by date, in decimals, with the trend's `mean` and `std`, and a band from `lower` to `upper`.

    Raises:
        InputError: when the model has no trend, `alpha` is not between 0 and 1, or `covariance` is one that
            `estimates` refuses.
    """
    require_fit(fit)
    normal_quantile(alpha)
    if not has_trend(fit.model):
        raise InputError(
            "This fit has no trend: its economics has its one long-run rate. Fit jsz with `--set trend=true`."
        )
    place = fit.model.factor_names().index(TREND)
    parts = estimated(fit, lambda _, now: now[:, place], smoothed, alpha, covariance)
    return by_date(fit, np.column_stack(parts), ["mean", "std", "lower", "upper"])
