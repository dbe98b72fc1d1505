"""What a moving volatility adds to a forecast: its expected variances, and the tails of its errors."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float

from termjax.analysis.distributions import own_pass, passage_from, standardised, steps_of
from termjax.data.panel import market_columns
from termjax.estimation.record import Estimate, errors_of, estimated_rows, row_errors, stages_of
from termjax.estimation.stages import known_rows
from termjax.filtering.volatility import STEADY, Averages, Garch, Recursion
from termjax.linalg import singular_root

_MOST_ROWS = 20_000  # of a recursion. Beyond that its steps are longer than a row
_FREEDOMS = 1 / np.linspace(1 / 200, 1 / 3, 100)  # those of Student's t that are tried


def has_moving_volatility(fit: Estimate) -> bool:
    return any(stage.options.volatility for stage in stages_of(fit))


class Excess(NamedTuple):
    """What a forecast's variances have beyond those of a constant volatility. It is negative in calm times.

    Attributes:
        factors: their covariance.
        errors: the variance of each of the fit's series' errors, over the square of its noise.
    """

    factors: Float[np.ndarray, "*cases n n"]
    errors: Float[np.ndarray, "*cases m"]


def _blocks(fit: Estimate) -> tuple[tuple[int, ...], list[slice]]:
    """The factors' places in the order in which the stages add them, and each stage's run of those."""
    names = [stage.model.factor_names() for stage in stages_of(fit)]
    order = tuple(map(names[-1].index, dict.fromkeys(name for own in names for name in own)))
    return order, [slice(len(before), len(own)) for before, own in itertools.pairwise([(), *names])]


def recursion_of_shocks(fit: Estimate) -> tuple[Recursion, tuple[int, ...]]:
    """One for all the stages, as matrices over the factors in the order that comes with it."""
    order, blocks = _blocks(fit)
    parts = np.array(STEADY)[:, None, None] * np.ones((len(order), len(order)))
    for stage, block in zip(stages_of(fit), blocks, strict=True):
        if isinstance(volatility := errors_of(stage).volatility, Garch):
            parts[:, block, block] = np.array(volatility.shocks)[:, None, None]
    return Recursion(*parts), order


def averages_on(fit: Estimate, origins: np.ndarray) -> tuple[Averages, Averages]:
    """On these rows: those of every stage's shocks, and those of this stage's errors."""
    order, blocks = _blocks(fit)
    shocks = np.zeros((2, len(origins), len(order), len(order)))
    errors = np.zeros((2, len(origins), len(fit.panel.names)))
    for stage, block in zip(stages_of(fit)[::-1], blocks[::-1], strict=True):
        if stage.options.volatility:
            own = jax.tree.map(lambda part, rows=origins: part[rows], own_pass(stage)[1].variances)
            shocks[:, :, block, block], errors = own.shocks, own.errors if stage is fit else errors
        origins = origins if stage.given is None else known_rows(stage.panel, stage.given)[0][origins]
    return Averages(*shocks), Averages(*errors)


def excess_variances(
    fit: Estimate,
    origins: np.ndarray,
    means: np.ndarray,
    steps: Float[np.ndarray, "rows origins"],
    days: Float[np.ndarray, "rows origins"],
    after: np.ndarray,
) -> Excess:
    """By [case, origin], `after` each of several ascending counts of the `steps`, from factors with these `means`.

    The steps end on these `days` since 1970.
    """
    n, errors = means.shape[1], row_errors(fit)
    total = Excess(np.zeros((len(origins), n, n)), np.zeros((len(origins), len(errors.deviation))))
    if not has_moving_volatility(fit):
        return Excess._make(np.broadcast_to(part, (len(after), *part.shape)) for part in total)
    (of_shocks, places), (shocks, of_series) = recursion_of_shocks(fit), averages_on(fit, origins)
    of_errors = errors.volatility.errors if isinstance(errors.volatility, Garch) else STEADY
    order, kept = np.array(places), errors.correlation(np.array(1)) ** 2
    lengths, index = np.unique(steps.round(12), return_inverse=True)
    starts = np.vstack([fit.panel._days[origins], days[:-1]])
    if (passage := passage_from(fit, np.tile(origins, len(steps)), starts.ravel(), days.ravel())) is not None:
        lengths, index = steps.ravel(), np.arange(steps.size)
    table, found, wanted = steps_of(fit.model, lengths, passage), {}, set(after.tolist())
    for count, (years, own) in enumerate(zip(steps, index.reshape(steps.shape), strict=True), 1):
        step = jax.tree.map(lambda part, own=own: part[own], table)
        means, covariance = step.given(means)
        root = singular_root(covariance[:, order[:, None], order])[:, np.argsort(order)]
        expected = Excess(of_shocks.excess(shocks), of_errors.excess(of_series))
        total = Excess(
            step.matrix @ total.factors @ step.matrix.mT + root @ expected.factors @ root.mT,
            kept * total.errors + (1 - kept) * expected.errors,
        )
        shocks = of_shocks.after(shocks, expected.factors, years[:, None, None])
        of_series = of_errors.after(of_series, expected.errors, years[:, None])
        if count in wanted:
            found[count] = total
    return jax.tree.map(lambda *parts: np.stack(parts), *(found[count] for count in after.tolist()))


def excess_ahead(
    fit: Estimate, origin: int, state: np.ndarray, years: np.ndarray, rows: np.ndarray, days: np.ndarray
) -> Excess:
    """From one row to these `days`, so many `years` and `rows` on. The variances move row by row between those too."""
    counts = (np.diff(rows, prepend=0) * min(1.0, _MOST_ROWS / rows[-1])).astype(int).clip(min=1)
    steps = np.repeat(np.diff(years, prepend=0.0) / counts, counts)[:, None]
    ends = np.interp(
        np.arange(1, len(steps) + 1), np.append(0, counts.cumsum()), np.append(fit.panel._days[origin], days)
    )
    excess = excess_variances(fit, np.array([origin]), state[None], steps, ends[:, None], counts.cumsum())
    factors, errors = (part[:, 0] for part in excess)
    distinct, first, places = np.unique(rows, return_index=True, return_inverse=True)
    if len(distinct) < len(rows):  # dates within one row have one error
        errors = excess_ahead(fit, origin, state, years[first], distinct, days[first]).errors[places]
    return Excess(factors, errors)


class Tails(NamedTuple):
    """The distribution of a forecast's standardised error: Student's t with a variance of one, or else the normal."""

    freedom: float = np.inf

    @classmethod
    def of(cls, fit: Estimate) -> "Tails":
        """Where the volatility moves, the likeliest for the one-step errors of the dates that were estimated on."""
        if not has_moving_volatility(fit):
            return cls()
        errors = standardised(fit)[estimated_rows(fit)][1:, market_columns(fit.panel.instruments)]
        errors = errors[np.isfinite(errors)]
        return max(map(cls, [np.inf, *_FREEDOMS.tolist()]), key=lambda tails: tails.log_density(errors).sum())

    @property
    def _scale(self) -> float:
        return float(np.sqrt(1 - 2 / self.freedom))

    def below(self, z: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(z) if np.isinf(self.freedom) else scipy.special.stdtr(self.freedom, z / self._scale)

    def like(self, normal: np.ndarray) -> np.ndarray:
        """The quantiles that match these of the normal."""
        if np.isinf(self.freedom):
            return normal
        return self._scale * scipy.special.stdtrit(self.freedom, scipy.special.ndtr(normal))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        if np.isinf(self.freedom):
            return -(z**2 + np.log(2 * np.pi)) / 2
        constant = scipy.special.betaln(0.5, self.freedom / 2) + np.log(self.freedom - 2) / 2
        return -constant - (self.freedom + 1) / 2 * np.log1p(z**2 / (self.freedom - 2))
