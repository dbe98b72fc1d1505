"""Defaults among several issuers whose hazards share square-root factors.

Given the integral Z of the common factors, the issuers default independently. So the distribution of the number of
defaults is built up one issuer at a time at each value of Z, and then averaged over those (Duffie and Gârleanu 2001).
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from termjax.analysis.credit import Ratios, issuers_in, ratio_for
from termjax.analysis.issuers import Fits, latest_fits
from termjax.analysis.origin import AsOf, dynamics_of, row_on
from termjax.analysis.reach import reported_tenors, unreached, years_reached
from termjax.analysis.tables import listed_names
from termjax.data.panel import Date
from termjax.data.pytree import days_of
from termjax.dynamics.square_root import Roots
from termjax.errors import ExtrapolationWarning, InputError, listing, require_known, warn
from termjax.estimation.record import Estimate
from termjax.estimation.stages import latest_rows
from termjax.instruments import years_of
from termjax.modelling.capabilities import factor_groups

NO_CONTAGION = (
    "Defaults come together only through the common factors. No default raises another's hazard, and no hazard jumps, "
    "so in a crisis the chances of several defaults are lower bounds."
)
_MOST_ROWS = 5_000_000
_CERTAIN, _LARGEST = 40.0, 1e3  # an integrated hazard at which default is certain; and the largest Z that is needed
_USE = "Use termjax credit (credit), or fit hazard with `--set common=2`."


class _Part(NamedTuple):
    """Some factors under each measure, their `weights` in a hazard, and their values [date, factor]."""

    roots: dict[str, Roots]
    weights: np.ndarray
    states: np.ndarray

    def log_survival(self, measure: str, scales: np.ndarray, years: float) -> np.ndarray:
        """By [date, *scales], for the hazard times each of the scales."""
        return self.roots[measure].log_laplace(scales[..., None] * self.weights, years, self.states)

    def is_like(self, other: "_Part") -> bool:
        """As a stage's factors are in each later stage."""
        ours, theirs = (np.ravel([*part.roots.values()]) for part in (self, other))
        return np.array_equal(ours, theirs) and np.allclose(self.weights, other.weights)


class _Issuer(NamedTuple):
    """`ages` are the days since its last quote, and -1 on a date that its quotes do not reach."""

    loading: float
    common: _Part
    own: _Part
    ages: np.ndarray


def _issuer(fit: Estimate, name: str, days: np.ndarray) -> _Issuer:
    physical, priced = map(Roots.of, dynamics_of(fit.model))
    credit = AsOf.of(fit, None).credit
    if physical is None or priced is None or credit is None:
        raise InputError(
            f"The hazards of this {fit.model.name} fit are no sums of square-root factors. Where one can be negative, "
            f"no time of default has it. {_USE}"
        )
    weights, (rows, ages) = credit.hazard(name or None).linear, latest_rows(fit.panel._days, days)
    is_common = np.array([group == "common" for group in factor_groups(fit.model).values()])

    def part(places: np.ndarray, own: np.ndarray) -> _Part:
        roots = {"risk_neutral": priced.among(places), "physical": physical.among(places)}
        return _Part(roots, own, fit.state_values[rows][:, places])

    loading, is_own = weights[is_common].max(initial=0.0), ~is_common & (weights != 0)
    shares = weights[is_common] / loading if loading else np.ones(is_common.sum())
    return _Issuer(float(loading), part(is_common, shares), part(is_own, weights[is_own]), ages)


def _counted(chances: np.ndarray) -> np.ndarray:
    """From independent defaults' chances [issuer, case] to those of each number of them, [number, case]."""
    counts = np.zeros((len(chances) + 1, chances.shape[1]))
    counts[0] = 1.0
    for most, chance in enumerate(chances, start=1):
        moved = counts[:most] * chance
        counts[:most] -= moved
        counts[1 : most + 1] += moved
    return counts


class _Case(NamedTuple):
    """Under one `measure`, to one horizon. `own` [date, issuer] is the log of the survival of an issuer's own factors,
    and NaN where it is not quoted.
    """

    common: _Part
    measure: str
    years: float
    loadings: np.ndarray
    own: np.ndarray

    def counts(self) -> np.ndarray:
        """By [date, number of defaults]."""
        nodes, weights = np.zeros(1), np.ones((len(self.own), 1))
        if self.loadings.any():
            largest = min(_CERTAIN / self.loadings[self.loadings > 0].min(), _LARGEST)
            roots = self.common.roots[self.measure]
            nodes, weights = roots.quadrature(self.common.weights, self.years, self.common.states, largest)
        chances = (np.nan_to_num(-np.expm1(own[:, None] - self.loadings[:, None] * nodes)) for own in self.own)
        return np.array([_counted(given) @ weight for given, weight in zip(chances, weights, strict=True)])

    def pairs(self) -> np.ndarray:
        """By [date, issuer, other, quantity]."""
        alone = self.common.log_survival(self.measure, self.loadings, self.years)
        together = self.common.log_survival(self.measure, self.loadings[:, None] + self.loadings, self.years)
        alive, chance = np.exp(self.own + alone), -np.expm1(self.own + alone)
        covariance = alive[:, :, None] * alive[:, None] * np.expm1(together - alone[:, :, None] - alone[:, None])
        both, deviation = chance[:, :, None] * chance[:, None] + covariance, np.sqrt(alive * chance)
        with np.errstate(invalid="ignore", divide="ignore"):  # for an issuer that cannot default
            return np.stack([both, covariance / deviation[:, :, None] / deviation[:, None], both / chance[:, None]], -1)


class JointDefault:
    """The result of `joint_default`. Each table is worked out when it is first read.

    Attributes:
        issuers: their names.
    """

    def __init__(
        self, issuers: Mapping[str, _Issuer], dates: pd.DatetimeIndex, horizons: list[str], ratios: np.ndarray | None
    ) -> None:
        self.issuers, self._parts, self._dates, self._horizons = list(issuers), list(issuers.values()), dates, horizons
        ones = np.ones(len(issuers))
        self._measures = {"risk_neutral": ("risk_neutral", ones), "physical": ("physical", ones)}
        self._measures |= {} if ratios is None else {"actual": ("physical", 1 / ratios)}

    def _cases(self, measure: str, scales: np.ndarray) -> Iterator[_Case]:
        ages = np.array([part.ages for part in self._parts])
        freshest = np.where(ages < 0, np.inf, ages).argmin(axis=0)
        states = np.array([part.common.states for part in self._parts])[freshest, np.arange(len(freshest))]
        common, loadings = self._parts[0].common._replace(states=states), [part.loading for part in self._parts]
        for years in map(years_of, self._horizons):
            own = [
                part.own.log_survival(measure, scale, years) for part, scale in zip(self._parts, scales, strict=True)
            ]
            yield _Case(common, measure, years, scales * loadings, np.where(ages < 0, np.nan, own).T)

    def _table(self, answer: Callable[[_Case], np.ndarray], **levels: Iterable[object]) -> tuple[pd.MultiIndex, list]:
        """The rows, and each measure's values by [row, ...]."""
        axes = [self._dates, self._horizons, *map(list, levels.values())]
        if (count := int(np.prod(list(map(len, axes))))) > _MOST_ROWS:
            raise InputError(f"That is {count:,} rows, over {_MOST_ROWS:,}. Ask for fewer dates, horizons or issuers.")
        found = [np.stack(list(map(answer, self._cases(*own))), axis=1) for own in self._measures.values()]
        # With the levels in their own order, pandas finds the rows sorted.
        codes = np.indices(list(map(len, axes))).reshape(len(axes), -1)
        rows = pd.MultiIndex(axes, list(codes), names=["date", "horizon", *levels])
        return rows, [values.reshape(count, -1) for values in found]

    @functools.cached_property
    def counts(self) -> pd.DataFrame:
        """The chance of each number of defaults, by `date`, `horizon` and `defaults`, with a column a measure."""
        rows, values = self._table(_Case.counts, defaults=range(len(self.issuers) + 1))
        return pd.DataFrame(np.hstack(values), rows, list(self._measures))

    @functools.cached_property
    def pairs(self) -> pd.DataFrame:
        """By `date`, `horizon`, `issuer` and `other`, with three columns under each measure.

        They are the chance that `both` default, the `correlation` of the two events, and the issuer's chance
        `given_other`, that is given the other's default by the same horizon.
        """
        rows, values = self._table(_Case.pairs, issuer=self.issuers, other=self.issuers)
        columns = pd.MultiIndex.from_product([self._measures, ["both", "correlation", "given_other"]])
        table = pd.DataFrame(np.hstack(values), rows, columns).rename_axis(columns=["measure", "quantity"])
        return table[rows.get_level_values("issuer") != rows.get_level_values("other")]

    def __repr__(self) -> str:
        return f"<JointDefault of {listing(self.issuers, 4)}, to {self._dates[-1]:%Y-%m-%d}>"


def chosen_fits(fits: Fits, issuers: Iterable[str] | str | None) -> dict[str, Estimate]:
    by_issuer = latest_fits(fits)
    names = list(by_issuer) if issuers is None else listed_names(issuers, "issuers", "FORD", "GM")
    for name in names:
        require_known("issuer", name, by_issuer)
    return {name: by_issuer[name] for name in names}


def _dates_among(fits: Iterable[Estimate], dates: Iterable[Date] | Date | None) -> pd.DatetimeIndex:
    """Each stands for the fits' last date up to it."""
    stages = [fit.given or fit for fit in fits]
    longest = max(stages, key=lambda fit: (fit.panel.dates[-1], len(fit.panel)))
    if dates is None:
        return pd.DatetimeIndex([max(fit.panel.dates[-1] for fit in fits)])
    asked = dates if isinstance(dates, Iterable) and not isinstance(dates, str) else [dates]
    if not (rows := sorted({row_on(longest, date) for date in asked})):
        raise InputError('Name at least one date, as in dates=["2008-09-12"], or leave out dates for the last.')
    return longest.panel.dates[rows]


def joint_default(
    fits: Fits,
    horizons: Iterable[str] | str | None = None,
    *,
    issuers: Iterable[str] | str | None = None,
    dates: Iterable[Date] | Date | None = None,
    intensity_ratio: Ratios = None,
) -> JointDefault:
    """How many of some issuers default by each horizon, and how each pair's defaults go together.

    Defaults come together only through the common factors. There is no contagion and no hazard jumps, so in a crisis
    the chances of several defaults are lower bounds. The parameters and the factors are taken as known.

    Args:
        fits: of `hazard` with `common`: the result of `credit` or `fit_stages`, or one fit of several issuers.
        horizons: tenors, by default the usual ones from 1Y to 10Y, as far as every issuer is quoted.
        issuers: by default all. On a date when one has no recent quote it is left out, with a warning.
        dates: one or several, such as `fit.panel.dates`; by default the last.
        intensity_ratio: of the risk-neutral intensity to the actual one, for all or by issuer, as in `credit_risk`.

    Returns:
        A `JointDefault`, whose tables `counts` and `pairs` are under the measures `risk_neutral` and `physical`; and
        with an `intensity_ratio`, `actual` too.

    Raises:
        InputError: when the hazards are no sums of square-root factors, the issuers do not share their common ones, or
            an issuer, a horizon, a date or a ratio is not valid.
    """
    chosen = chosen_fits(fits, issuers)
    chosen_dates = _dates_among(chosen.values(), dates)
    parts = {name: _issuer(fit, name, days_of(chosen_dates)) for name, fit in chosen.items()}
    first, *others = (part.common for part in parts.values())
    if others and not (len(first.weights) and all(map(first.is_like, others))):
        raise InputError(f"These fits share no common factors, so they say nothing of joint default. {_USE}")
    quoted = {name: issuers_in(fit)[0] if name == "" else name for name, fit in chosen.items()}
    tenors = reported_tenors(horizons, min(years_reached(fit, quoted[name])[1] for name, fit in chosen.items()))
    remarks = {name: text for name, fit in chosen.items() if (text := unreached(fit, quoted[name], tenors))}
    for text in list(remarks.values())[:1]:
        warn(f"For {listing(remarks, 4)}: {text}", ExtrapolationWarning)
    if absent := [name for name, part in parts.items() if (part.ages < 0).any()]:
        warn(f"Left out on any date with no recent quote: {listing(absent)}.")
    ratios = None if intensity_ratio is None else np.array([ratio_for(name, intensity_ratio) for name in chosen])
    return JointDefault(parts, chosen_dates, tenors, ratios)
