"""What a model may look at when it chooses starting values and cautions."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
from jaxtyping import ArrayLike

from termjax.instruments import Bond, Instrument, is_risky
from termjax.instruments.bond_curves import is_riskless_bond, rough_zeros

_FEWEST, _BILLS = 3, 2.0  # points of a curve; and the years that they must reach


def curve_points(instruments: Sequence[Instrument]) -> list[Instrument]:
    """Those that `Sample.rates` would keep, in their own order."""
    yields, forwards = (
        [one for one in instruments if one.traits.role == role and not is_risky(one)] for role in ("yield", "forward")
    )
    return yields or forwards


def has_no_curve(instruments: Sequence[Instrument]) -> bool:
    """Whether the yields by tenor are too few, or only those of bills."""
    points = curve_points(instruments)
    return len(points) < _FEWEST or max(point.years for point in points) < _BILLS


def bonds_make_curve(instruments: Sequence[Instrument]) -> bool:
    return any(map(is_riskless_bond, instruments)) and has_no_curve(instruments)


@dataclasses.dataclass(frozen=True)
class Sample:
    """The data that a model sees when it chooses starting values and cautions.

    The summaries resist bad ticks, and return `otherwise` where there are too few quotes.

    Attributes:
        instruments: one for each column.
        values: the quotes in decimals, of shape (dates, instruments), with NaN for a gap.
        times: the years from the first date to each.
        dates: as NumPy days, or None.
        known: an earlier stage's filtered paths, by factor.
    """

    instruments: tuple[Instrument, ...]
    values: np.ndarray
    times: np.ndarray
    dates: np.ndarray | None = None  # as NumPy days
    known: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # an earlier stage's paths, by factor

    def where(self, keep: Callable[[Instrument], object]) -> "Sample":
        """Select series by a test.

        Args:
            keep: a function from an instrument to whether it is wanted.

        Returns:
            The sample of the series that it accepts and that have quotes, shortest tenor first.
        """
        quoted = np.isfinite(self.values).any(axis=0)
        columns = [i for i, instrument in enumerate(self.instruments) if quoted[i] and keep(instrument)]
        columns.sort(key=lambda i: self.instruments[i].years)
        kept = tuple(self.instruments[i] for i in columns)
        return dataclasses.replace(self, instruments=kept, values=self.values[:, columns])

    def of_kind(self, *kinds: str) -> "Sample":
        """Select series by their kind.

        Args:
            *kinds: such as `"swap"` or `"cds"`.

        Returns:
            The sample of the series of those kinds that have quotes, shortest tenor first.
        """
        return self.where(lambda instrument: instrument.kind in kinds)

    def rates(self) -> "Sample":
        """The yields that carry no issuer's risk or, where there are none, such forward rates. Never a survey.

        Where those are too few or too short and there are riskless bonds, they are zero yields on a rough curve
        through the bonds.
        """
        points, bonds = (
            self.where(curve_points(self.where(bool).instruments).__contains__),
            self.where(is_riskless_bond),
        )
        if self.dates is None or not bonds_make_curve(points.instruments + bonds.instruments):
            return points
        zeros, values = rough_zeros(cast(Sequence[Bond], bonds.instruments), bonds.values, self.dates)
        return dataclasses.replace(self, instruments=tuple(zeros), values=values).where(bool)

    def level(self, otherwise: float, series: int | None = None) -> float:
        """The median quote.

        Args:
            otherwise: the answer if there are no series.
            series: the position of one series, such as 0 for the shortest and -1 for the longest; by default all.

        Returns:
            The median over the dates, in decimals.
        """
        if not self.instruments:
            return otherwise
        return float(np.nanmedian(self.values if series is None else self.values[:, series]))

    def speeds(self) -> tuple[float, float]:
        """The slowest and the fastest speed of mean reversion, a year, that these tenors can tell apart."""
        tenors = [instrument.years for instrument in self.instruments] or [1.0, 10.0]
        slowest = 1 / max(*tenors, 5.0)
        return slowest, max(1 / max(min(tenors), 0.25), 8 * slowest)

    def volatility(self, otherwise: float) -> float:
        """The typical series' volatility, from changes over five quotes, which measurement error disturbs less.

        A series of 30 quotes or fewer uses successive ones.

        Args:
            otherwise: the answer if no series has three quotes and moves.

        Returns:
            The median of the series' annualised volatilities, in decimals.
        """
        found = []
        for column in self.values.T:
            values, times = column[np.isfinite(column)], self.times[np.isfinite(column)]
            lag = 5 if len(values) > 30 else 1
            if len(values) > 2:
                moves = np.abs(values[lag:] - values[:-lag]) / np.sqrt(times[lag:] - times[:-lag])
                found.append(np.sqrt(np.mean(np.minimum(moves, np.quantile(moves, 0.98)) ** 2)))
        moving = [volatility for volatility in found if volatility > 0]
        return float(np.median(moving)) if moving else otherwise


_FAR = 0.5  # a rate of 50%
_SLOW = 0.2  # a year


def wandering(factor: str, path: str, kappa: ArrayLike, theta: ArrayLike, sample: Sample) -> list[str]:
    """On trending data the likelihood can rise as κ falls to zero with κθ fixed, which sends θ off without limit."""
    far = abs(float(theta)) > max(_FAR, 2 * np.nanmax(np.abs(sample.values)))
    if factor in sample.known or not (far and float(kappa) < _SLOW):
        return []
    return [
        f"The factor {factor} hardly reverts: only its drift, kappa × theta, means anything, and {path} is no long-run "
        "mean, whatever its standard error. To tie it to the data use `--initial stationary`. To simulate from this "
        "fit, give a state."
    ]


def each_wandering(factors: tuple[str, ...], kappa: ArrayLike, theta: ArrayLike, sample: Sample) -> list[str]:
    """For a model whose `kappa` and `theta` have one entry a factor."""
    rows = enumerate(zip(factors, np.asarray(kappa), np.asarray(theta), strict=True))
    return [note for i, (factor, speed, mean) in rows for note in wandering(factor, f"theta[{i}]", speed, mean, sample)]
