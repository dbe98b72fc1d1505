"""`JointScenarios`: each issuer's scenarios on the same paths of the common factors."""

import functools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from termjax.analysis.books import Book, checked_book
from termjax.analysis.matching import Match
from termjax.analysis.origin import AsOf
from termjax.analysis.scenarios.clock import Clock
from termjax.analysis.scenarios.drawing import PHYSICAL
from termjax.analysis.scenarios.issuers import IssuerDrawing
from termjax.data.panel import Date
from termjax.errors import InputError, checked_count, listing, warn
from termjax.estimation.record import Estimate
from termjax.estimation.stages import latest_rows
from termjax.fitting.scenarios import Scenarios, require_choices, risk_of
from termjax.instruments import Instrument, is_risky


class JointScenarios(Mapping[str, Scenarios]):
    """The result of `CreditRisk.scenarios`: a mapping from each issuer to its `Scenarios`.

    Path i has the same common factors for every issuer. Given those, the issuers default independently.

    Attributes:
        measure: "physical" or "risk-neutral".
        dates: those of the steps.
        times: the years from the origin to each.
    """

    def __init__(self, by_issuer: Mapping[str, Scenarios]) -> None:
        self._by_issuer, self._first = dict(by_issuer), next(iter(by_issuer.values()))
        self.measure, self.times = self._first.measure, self._first.times
        self.dates = max((own.dates for own in by_issuer.values()), key=lambda dates: dates[0])

    def __getitem__(self, issuer: str) -> Scenarios:
        return self._by_issuer[issuer]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_issuer)

    def __len__(self) -> int:
        return len(self._by_issuer)

    def __repr__(self) -> str:
        return f"<{len(self._first):,} {self.measure} scenarios of {listing(self, 4)}, to {self.dates[-1]:%Y-%m-%d}>"

    @functools.cached_property
    def default_times(self) -> pd.DataFrame:
        """The years to each issuer's default, with a row a path; infinite where none comes by the last step."""
        times = {issuer: own.default_times() for issuer, own in self.items()}
        return pd.DataFrame(times).rename_axis(index="path", columns="issuer")

    def _valued(self, book: Book) -> np.ndarray:
        """Riskless contracts go with the first issuer's, since every issuer has the same known curve."""
        parts: dict[str, dict[Instrument, float]] = {}
        for contract, notional in checked_book(book).items():
            whose = contract.issuer if is_risky(contract) and len(self) > 1 else next(iter(self))
            if whose is None or whose not in self:
                raise InputError(f"The issuer of {contract} must be one of {listing(self, 8)}, not {whose!r}.")
            parts.setdefault(whose, {})[contract] = notional
        return functools.reduce(np.add, (self[issuer]._valued(own) for issuer, own in parts.items()))

    def value(self, book: Book, *, cash: bool = True) -> np.ndarray:
        """A book's value on each path, as in `Scenarios.value`.

        Args:
            book: each `CDS`, `Bond` or `Swap` with its notional. A risky one names its issuer.
            cash: whether to count what has been paid or received since the origin.

        Returns:
            An array [path, step], in the notionals' currency.

        Raises:
            InputError: when a contract's issuer is not among these, and as `Scenarios.value` does.
        """
        values = self._valued(book)
        return values.sum(axis=-1) if cash else values[..., 0].copy()

    def risk(self, book: Book, *, alpha: float = 0.01) -> pd.DataFrame:
        """A book's risk at each step, from moves in spreads and from defaults.

        Args:
            book: as in `value`.
            alpha: the share of paths in the tail: 0.01 for a value at risk of 99%.

        Returns:
            A table by date, as from `Scenarios.risk`.

        Raises:
            InputError: as `value` and `Scenarios.risk` do.
        """
        return risk_of(lambda: self._valued(book), len(self._first), self.dates, alpha)


def joint_scenarios(
    fits: Mapping[str, Estimate],
    ratios: Mapping[str, float],
    may_leave_out: bool,
    paths: int,
    steps: int,
    dt: float | str,
    measure: str,
    match_curve: bool,
    origin: Date | None,
    seed: int,
    progress: bool | None,
) -> JointScenarios:
    require_choices(paths, steps, measure, match_curve=match_curve)
    shared = AsOf.of(max((fit.given or fit for fit in fits.values()), key=lambda fit: fit.panel.dates[-1]), origin)
    found = {name: latest_rows(fit.panel._days, shared.fit.panel._days[[shared.row]]) for name, fit in fits.items()}
    if absent := [name for name, (_, age) in found.items() if age[0] < 0]:
        cause = f"no quote on {shared.date:%Y-%m-%d} or shortly before: {listing(absent)}"
        if not may_leave_out or len(absent) == len(fits):
            raise InputError(f"There is {cause}. Choose another origin.")
        warn(f"Left out, with {cause}.")
    by_issuer = {}
    for name in (name for name in fits if name not in absent):
        start = AsOf.on_row(fits[name], int(found[name][0][0]))
        clock, start = Clock.of(start, int(steps), dt), Match.of(start).warned().origin if match_curve else start
        common = shared.state if fits[name].given else np.zeros(0)
        drawing = IssuerDrawing(
            start, clock, measure, bool(match_curve), checked_count(seed, "seed", least=0), name, common
        )
        drawing.intensity_ratio = ratios.get(name, 1.0) if measure == PHYSICAL else 1.0
        by_issuer[name] = Scenarios(drawing, int(paths), False, progress)
    return JointScenarios(by_issuer)
