"""What holding a bond is expected to earn, and the regressions by which such expectations are judged."""

import contextlib
from collections.abc import Callable, Iterable

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from termjax.analysis.distributions import Normal, normal_points, passage_from, priced, scattered, steps_of
from termjax.analysis.history import estimated, quotes_of, require_rates
from termjax.analysis.horizons import usual_step
from termjax.analysis.inference import Covariance
from termjax.analysis.later_variances import excess_variances, has_moving_volatility
from termjax.analysis.posterior.draws import in_parallel, over_draws
from termjax.analysis.reach import reported_tenors, warn_if_beyond
from termjax.analysis.replicates import replicated
from termjax.analysis.tables import normal_quantile, tabled
from termjax.data.floors import is_riskless_yield
from termjax.data.pytree import days_of
from termjax.errors import InputError, checked_count
from termjax.estimation.record import Estimate, stages_of
from termjax.estimation.sampling.record import Sampled
from termjax.instruments import Instrument, years_of
from termjax.modelling import Model

PARTS = ("excess_return", "volatility", "sharpe")
_POINTS = 32  # of the factors at the horizon. They are exact for an affine model
_FEWEST_PAIRS, _FEWEST_DRAWS, _MOST_DRAWS = 12, 20, 100_000
_IN_A_YEAR = {"M": 12, "D": 365}
_COLLINEAR = 1e-8
_FORWARDS = np.arange(1.0, 6.0)  # years

Yields = Callable[[np.ndarray], Float[np.ndarray, "dates tenors"]]  # from years


def _zeros(years: Iterable[float]) -> tuple[Instrument, ...]:
    def tenor(own: float) -> str:
        whole = (f"{own * count:.0f}{unit}" for unit, count in _IN_A_YEAR.items() if round(own * count, 9).is_integer())
        return next(whole, f"{own:.10g}Y")

    return tuple(Instrument("zero", tenor(float(own))) for own in years)


def _held(fit: Estimate, tenors: Iterable[str] | str, horizon: str) -> tuple[list[str], np.ndarray, float]:
    """The tenors' names and years, and the years for which they are held."""
    require_rates(fit)
    names, (held,) = reported_tenors(tenors, 10.0), map(years_of, reported_tenors([horizon], 10.0))
    if (years := np.array(list(map(years_of, names)))).min() <= held:
        raise InputError(f"A bond must outlast the horizon of {horizon}. Give longer tenors, or a shorter horizon.")
    warn_if_beyond(fit, _zeros([held, *years]))
    return names, years, held


def _more_variance(fit: Estimate, years: float) -> np.ndarray | float:
    """What a moving volatility adds to each date's covariance of the factors so many years on."""
    if not has_moving_volatility(fit):
        return 0.0
    rows, count = np.arange(len(fit.panel)), max(round(years / usual_step(fit)), 1)
    steps = np.full((count, len(rows)), years / count)
    days = fit.panel._days + 365.25 * steps.cumsum(axis=0)
    return excess_variances(fit, rows, fit.state_values, steps, days, np.array([count])).factors[0]


def excess_returns(
    fit: Estimate,
    tenors: Iterable[str] | str = ("2Y", "5Y", "10Y"),
    *,
    horizon: str = "1Y",
    smoothed: bool = False,
    alpha: float | None = None,
    covariance: Covariance = None,
) -> pd.DataFrame:
    """What a riskless zero is expected to earn over the zero that matures at the horizon, its risk, and their ratio.

    `excess_return` is the physical mean of the log excess return, and `volatility` its standard deviation. `sharpe`
    is the first, plus half the variance, over the second. All are for a year, and leave out pricing errors.

    Args:
        fit: one of a model of the riskless curve.
        tenors: by name, each longer than the horizon.
        horizon: how long the bond is held, such as `"1M"`.
        smoothed: estimate each date's factors from every date, and not only from those up to it.
        alpha: one less the coverage of a band, such as 0.1 for 90%, or None for no band. See `fitted`.
        covariance: of the parameters, for the band, as in `fitted`.

    Returns:
        A table by date of purchase, in decimals, with columns such as `sharpe_10Y`. With `alpha` they stand under
        `["mean"]`, `["std"]`, `["lower"]` and `["upper"]`.

    Raises:
        InputError: when the model takes the riskless curve as known, a tenor cannot be read or is within the horizon,
            or `fitted` would refuse `alpha` or `covariance`.
    """
    names, years, held = _held(fit, tenors, horizon)
    today, later, more = quotes_of(fit, _zeros([held, *years])), _zeros(years - held), _more_variance(fit, held)
    rows, sold_on = np.arange(len(fit.panel)), fit.panel.dates + pd.Timedelta(days=round(365 * held))
    dated, passage = (
        fit.panel._by_date(later, rows, sold_on),
        passage_from(fit, rows, fit.panel._days, days_of(sold_on)),
    )
    points = normal_points(_POINTS, len(fit.model.factor_names()), 0)

    def parts(model: Model, states: np.ndarray) -> np.ndarray:
        means, covariances = steps_of(model, np.full(len(rows), held), passage).given(states)
        spread = np.broadcast_to(covariances + more, (*means.shape, means.shape[1]))
        sold = (years - held) * priced(model, later, scattered(Normal(means, spread), points), dated).quotes
        bought = np.append(held, years) * today(model, states)
        mean, variance = (bought[:, 1:] - bought[:, :1] - sold.mean(axis=1)) / held, sold.var(axis=1) / held
        return np.hstack([mean, np.sqrt(variance), (mean + variance / 2) / np.sqrt(variance)])

    columns = [f"{part}_{tenor}" for part in PARTS for tenor in names]
    found = estimated(fit, parts, smoothed, alpha, covariance)
    return tabled(fit, columns, found)


def _pairs(dates: pd.DatetimeIndex, years: float) -> tuple[np.ndarray, np.ndarray]:
    """The last row of each month, and the row so many years after it, where there is one."""
    days = np.asarray((dates - dates[0]) / pd.Timedelta(days=1))
    starts = np.flatnonzero(np.diff(12 * dates.year + dates.month, append=0))
    ends = pd.Index(days).get_indexer(pd.Index(days[starts] + 365.25 * years), method="nearest")
    is_near = np.abs(days[ends] - days[starts] - 365.25 * years) <= min(15.0, 365.25 * years / 6)
    if is_near.sum() < _FEWEST_PAIRS:
        raise InputError(
            f"Only {is_near.sum()} months have a later date at the horizon, and a regression needs {_FEWEST_PAIRS}. "
            "Give a longer sample, or a horizon that is a whole number of its rows."
        )
    return starts[is_near], ends[is_near]


def _yields(stage: Estimate, states: np.ndarray, errors: np.ndarray) -> Yields:
    """The model's zero yields, with the quotes' errors interpolated. At a quoted zero's tenor that is the quote."""
    series = stage.panel.instruments
    columns = {one.years: i for i, one in enumerate(series) if one.traits.tenor and is_riskless_yield(one)}
    quoted = sorted(columns)
    known = np.nan_to_num(errors[:, [columns[years] for years in quoted]])

    def at(years: np.ndarray) -> np.ndarray:
        weights = np.array([np.interp(years, quoted, unit) for unit in np.eye(len(quoted))]).reshape(-1, len(years))
        return quotes_of(stage, _zeros(years))(stage.model, states) + known @ weights

    return at


def _beside_the_model(
    fit: Estimate, statistics: Callable[[Yields, pd.DatetimeIndex], np.ndarray], draws: int, seed: int, alpha: float
) -> pd.DataFrame:
    """Statistics of the sample's yields, and of panels like it that the model gives."""
    normal_quantile(alpha)
    draws, seed = checked_count(draws, "draws", _FEWEST_DRAWS, _MOST_DRAWS), checked_count(seed, "seed", least=0)
    stage = next((own for own in stages_of(fit) if any(map(is_riskless_yield, own.panel.instruments))), fit)
    sample = statistics(_yields(stage, stage.state_values, stage.panel.values - stage.fitted_values), stage.panel.dates)

    def simulated(number: int, truth: Estimate = stage) -> np.ndarray:
        with contextlib.suppress(InputError):  # a path along which prices overflow
            _, states, errors = replicated(truth, jax.random.fold_in(jax.random.key(seed), number))[-1]
            return statistics(_yields(truth, states, errors), truth.panel.dates)
        return np.nan * sample

    each = over_draws(stage, simulated, draws) if isinstance(stage, Sampled) else in_parallel(simulated, range(draws))
    if len(found := np.array(each)[np.isfinite(each).all(axis=1)]) < _FEWEST_DRAWS:
        raise InputError("Prices overflow along nearly all of this model's paths. See the fit's checks.")
    lower, upper = np.quantile(found, [alpha / 2, 1 - alpha / 2], axis=0)
    beyond = np.minimum((found <= sample).sum(axis=0), (found >= sample).sum(axis=0))
    p_value = np.minimum(2 * (beyond + 1) / (len(found) + 1), 1.0)
    return pd.DataFrame(
        {"sample": sample, "model": found.mean(axis=0), "lower": lower, "upper": upper, "p_value": p_value}
    )


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0)


def campbell_shiller(
    fit: Estimate,
    tenors: Iterable[str] | str = ("2Y", "5Y", "10Y"),
    *,
    horizon: str = "1Y",
    draws: int = 500,
    seed: int = 0,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The slopes b of Campbell and Shiller (1991) in the sample, beside their distribution under the model.

        y(t + h, n − h) − y(t, n) = a + b · h / (n − h) · (y(t, n) − y(t, h)) + error

    With constant premia b is one. The regression takes each month's last date. A zero yield that is not quoted is the
    fitted one, plus the pricing errors of its neighbours. The model's panels have the sample's dates and first factors,
    so they share its small-sample bias.

    Args:
        fit: one of a model of the riskless curve. With a posterior, each panel comes from a draw of its own.
        tenors: the n, by name, each longer than the horizon.
        horizon: h, such as `"1M"`.
        draws: how many panels to simulate, from 20 to 100,000. A posterior gives at most 512.
        seed: of those panels.
        alpha: the share of them that lie outside `lower` and `upper`.

    Returns:
        A table by tenor: the `sample`'s slope; its mean under the `model`, with `lower` and `upper`; and a two-sided
        `p_value`, which is small if the model would seldom give such a sample.

    Raises:
        InputError: when the model takes the riskless curve as known, a tenor is within the horizon, or under 12 months
            have a date at the horizon.
    """
    names, years, held = _held(fit, tenors, horizon)

    def slopes(yields: Yields, dates: pd.DatetimeIndex) -> np.ndarray:
        starts, ends = _pairs(dates, held)
        short, now, later = np.split(yields(np.concatenate([[held], years, years - held])), [1, 1 + len(years)], axis=1)
        spread, change = _centred(held / (years - held) * (now - short)[starts]), later[ends] - now[starts]
        return np.sum(spread * change, axis=0) / np.sum(spread**2, axis=0)

    return _beside_the_model(fit, slopes, draws, seed, alpha).set_axis(pd.Index(names, name="tenor"))


def cochrane_piazzesi(fit: Estimate, *, draws: int = 500, seed: int = 0, alpha: float = 0.05) -> pd.DataFrame:
    """The regressions of Cochrane and Piazzesi (2005) in the sample, beside their distribution under the model.

    The mean excess return over a year on the zeros of two to five years is regressed on the one-year yield and four
    one-year forward rates. Its fitted value is the factor, on which each zero's own return is then regressed. The
    yields and the model's panels are as in `campbell_shiller`. Where the model has under five factors, the forward
    rates' own coefficients are mostly those of pricing errors.

    Args:
        fit: one of a model of the riskless curve, or its posterior.
        draws: how many panels to simulate, as in `campbell_shiller`.
        seed: of those panels.
        alpha: the share of them that lie outside `lower` and `upper`.

    Returns:
        A table with the columns of `campbell_shiller`. Its rows are the first regression's `r_squared` and its
        coefficients, `forward_1Y` to `forward_5Y` by the year in which each ends; and each zero's `loading_2Y` on the
        factor, and its `r_squared_2Y`.

    Raises:
        InputError: when the model takes the riskless curve as known, or under 12 months have a date a year later.
    """
    tenors = _held(fit, [f"{years:g}Y" for years in _FORWARDS[1:]], "1Y")[0]

    def regressions(yields: Yields, dates: pd.DatetimeIndex) -> np.ndarray:
        (starts, ends), logs = _pairs(dates, 1.0), _FORWARDS * yields(_FORWARDS)
        forwards = _centred(np.diff(logs[starts], axis=1, prepend=0.0))
        returns = _centred(logs[starts, 1:] - logs[ends, :-1] - logs[starts, :1])
        weights = np.linalg.lstsq(forwards, returns.mean(axis=1), rcond=_COLLINEAR)[0]
        factor = forwards @ weights
        loadings, explained = factor @ returns / (factor @ factor), factor.var()
        each = loadings**2 * explained / returns.var(axis=0)
        return np.concatenate([[explained / returns.mean(axis=1).var()], weights, loadings, each])

    rows = ["r_squared", *(f"forward_{tenor}" for tenor in ["1Y", *tenors])]
    rows += [f"{name}_{tenor}" for name in ("loading", "r_squared") for tenor in tenors]
    return _beside_the_model(fit, regressions, draws, seed, alpha).set_axis(pd.Index(rows, name="statistic"))
