"""`Scenarios`: a fit's simulated paths, and the questions that can be put to them."""

import functools
import itertools
import math
import os
import reprlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import pandas as pd

from termjax.analysis.books import Book, flows_of, require_own_issuers, require_priceable
from termjax.analysis.history import Instruments, chosen_instruments
from termjax.analysis.horizons import MOST_DATES
from termjax.analysis.inference import Covariance
from termjax.analysis.matching import Match
from termjax.analysis.origin import AsOf
from termjax.analysis.scenarios.ageing import Ageing
from termjax.analysis.scenarios.clock import Clock
from termjax.analysis.scenarios.defaults import scales_of_rises
from termjax.analysis.scenarios.drawing import MEASURES, PHYSICAL, RISK_NEUTRAL, Block, Drawing
from termjax.analysis.scenarios.errors import ErrorPaths
from termjax.analysis.scenarios.parameters import PosteriorDynamics, Uncertain, UncertainDynamics
from termjax.analysis.scenarios.quoting import Quoting, zero_prices
from termjax.compiling import lengthened
from termjax.data.panel import Date
from termjax.errors import InputError, checked_count, counted, listing, require_known, warn
from termjax.estimation.record import Estimate
from termjax.estimation.sampling.record import Sampled
from termjax.estimation.search.threads import on_this_device
from termjax.fitting import machine, storage
from termjax.instruments import Instrument, Swap, is_risky
from termjax.instruments.instrument import expires, is_macro
from termjax.progress import progress_bar
from termjax.reporting.export import require_table_file, written_in_pieces
from termjax.tracing import T

MOST_PATHS, MOST_STATES = 1_000_000, 1_000_000_000
MOST_IN_MEMORY = 250_000_000  # numbers
_MOST_KEPT = 2**25  # numbers. More are drawn again for each question
_MOST_THREADS = 4
_ROUNDING = 1e-11  # of a price


def require_within_limits(paths: object, steps: object) -> None:
    states = checked_count(paths, "paths", most=MOST_PATHS) * checked_count(steps, "steps", most=MOST_DATES)
    if states > MOST_STATES:
        raise InputError(
            f"paths times steps can be at most {MOST_STATES:,}, not {states:,}. Draw more with other seeds."
        )


def require_choices(paths: object, steps: object, measure: str, **flags: object) -> None:
    require_within_limits(paths, steps)
    require_known("measure", measure, MEASURES)
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} is True or False, not {reprlib.repr(value)}.")


def risk_of(valued: Callable[[], np.ndarray], paths: int, dates: pd.DatetimeIndex, alpha: float) -> pd.DataFrame:
    """See `Scenarios.risk`. `valued` gives a book by [path, step, contracts or cash]."""
    if not isinstance(alpha, float) or not 0 < alpha <= 0.5:
        raise InputError(f"alpha is the share of paths in the tail, such as 0.01 for 99%, not {alpha!r}.")
    if (tail := int(alpha * paths + 1e-9)) < 1:
        raise InputError(f"A tail of {alpha:g} has none of {paths} paths. Draw {100 / alpha:,.0f} or so.")
    values, rows = valued(), []
    first = values[:, 0].sum(axis=-1)
    for held, cash in values.transpose(1, 2, 0):
        losses, exposures = np.sort(first - held - cash), np.maximum(held, 0.0)
        at_risk, peak = (np.quantile(part, 1 - alpha, method="hazen") for part in (losses, exposures))
        rows.append([-losses.mean(), at_risk, losses[-tail:].mean(), exposures.mean(), peak])
    columns = ["mean_gain", "value_at_risk", "expected_shortfall", "expected_exposure", "peak_exposure"]
    return pd.DataFrame(rows, dates, columns) + 0.0  # which turns −0 into 0


class Scenarios:
    """The result of `Fit.scenarios`. Its arrays are by [path, step, ...], and step 0 is the origin.

    Paths are drawn when they are first needed. Paths 2i and 2i + 1 are an antithetic pair.

    Attributes:
        measure: "physical" or "risk-neutral".
        dates: those of the steps.
        times: the years from the origin to each.
    """

    def __init__(self, drawing: Drawing, paths: int, noise: bool, progress: bool | None) -> None:
        self._drawing, self._paths, self._progress = drawing, paths, progress
        self._fit, self._errors = drawing.origin.fit, ErrorPaths(drawing) if noise else None
        self._kept: dict[int, Block] = {}
        self.measure, self.dates, self.times = drawing.measure, drawing.clock.dates, drawing.clock.times

    def __len__(self) -> int:
        return self._paths

    def __repr__(self) -> str:
        steps = f"{counted(len(self.dates) - 1, 'step')} from {self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}"
        matched = ", matched" if self._drawing.matched else ""
        return f"<{self._paths:,} {self.measure} scenarios of {self._fit.model.name}: {steps}{matched}>"

    @property
    def _numbers(self) -> range:
        return range(math.ceil(self._paths / self._drawing.size))

    def _whole_block(self, number: int, keep: bool = True) -> Block:
        block = self._kept.get(number) or self._drawing.block(number)
        if keep and len(self._numbers) * (block.states.size + block.integrals.size) <= _MOST_KEPT:
            self._kept[number] = block
        return block

    def _block(self, number: int, keep: bool = True) -> Block:
        block, wanted = self._whole_block(number, keep), self._paths - number * self._drawing.size
        return Block(number, block.states[:wanted], block.integrals[:wanted])

    def _bar(self, title: str) -> AbstractContextManager[Callable[[str | None], None]]:
        return progress_bar(title, len(self._numbers), 0, self._progress if len(self._numbers) > 1 else False)

    def _mapped(self, title: str, function: Callable[[Block], T]) -> list[T]:
        """Over the blocks. The first compiles what the others then share, in threads."""
        with self._bar(title) as advance, ThreadPoolExecutor(min(machine.cores(), _MOST_THREADS)) as threads:

            def of_block(number: int) -> T:
                result = function(self._block(number))
                advance(None)
                return result

            return [of_block(0), *threads.map(on_this_device(of_block), self._numbers[1:])]

    def _gathered(self, title: str, width: int, pieces: Callable[[Block], Iterable[np.ndarray]]) -> np.ndarray:
        if (count := self._paths * len(self.times) * width) > MOST_IN_MEMORY:
            raise InputError(
                f"That is {count:,} numbers, and at most {MOST_IN_MEMORY:,} are held in memory. Ask for fewer paths, "
                "steps or instruments, or write them in pieces with Scenarios.save."
            )
        whole = np.empty((self._paths, len(self.times), width))

        def fill(block: Block) -> None:
            first = block.number * self._drawing.size
            for piece in pieces(block):
                whole[first : first + len(piece)] = piece
                first += len(piece)

        self._mapped(title, fill)
        return whole

    @functools.cached_property
    def states(self) -> np.ndarray:
        """The factors [path, step, factor], in the order of `model.factor_names()`."""
        return self._gathered("Drawing", self._drawing.factors, lambda block: [block.states])

    @functools.cached_property
    def discount(self) -> np.ndarray:
        """The money market's discount factors [path, step]: exp(−∫r), for the rate that is paid."""
        return self._gathered("Drawing", 1, lambda block: [np.exp(-block.integrals[..., :1])])[..., 0]

    def survival(self, issuer: str | None = None) -> np.ndarray:
        """The chance that an issuer has not defaulted, given each path of the factors.

        Args:
            issuer: its name. It may be left out where the model has only one.

        Returns:
            An array [path, step]. For a hazard rate it is exp(−∫λ).

        Raises:
            InputError: when the model has no default risk, no such issuer, or under this measure no hazard.
        """
        place, drawing = self._place_of(issuer), self._drawing
        return self._gathered("Drawing", 1, lambda block: [np.exp(-drawing.hazard_in(block, place)[..., None])])[..., 0]

    def default_times(self, issuer: str | None = None) -> np.ndarray:
        """When an issuer defaults on each path. They are the defaults on which `value` rests.

        Args:
            issuer: its name. It may be left out where the model has only one.

        Returns:
            The years from the origin, one for each path; infinite where no default comes by the last step.

        Raises:
            InputError: as `survival` does.
        """
        place, drawing = self._place_of(issuer), self._drawing
        scales = scales_of_rises(drawing.hazard_in(self._whole_block(0), place))
        return self.times[1] * np.concatenate(
            self._mapped("Drawing", lambda block: drawing.defaults(block, place, scales).steps)
        )

    def _place_of(self, issuer: str | None) -> int:
        if not self._drawing.issuers:
            raise InputError(f"This {self._fit.model.name} has no default risk. Fit hazard to an issuer's quotes.")
        if not self._drawing.gives_survival:
            raise InputError("This model's hazard has a factor with no physical path. Use `--measure risk-neutral`.")
        require_own_issuers(self._fit, [issuer])
        credit = self._drawing.origin.credit
        return 0 if credit is None else self._drawing.issuers.index(credit.known_as(issuer))

    def _quoting(self, instruments: Instruments | None) -> tuple[list[str], Callable[[Block], Iterator[np.ndarray]]]:
        """The names, and the function from a block to the quotes of some of its paths at a time."""
        chosen = chosen_instruments(self._fit, instruments)
        if self.measure == RISK_NEUTRAL and instruments is None:
            chosen = tuple(instrument for instrument in chosen if not is_macro(instrument))
        elif self.measure == RISK_NEUTRAL and (macro := list(filter(is_macro, chosen))):
            raise InputError(
                f"No price rests on {listing(macro)}, which has no risk-neutral path. Use `--measure physical`."
            )
        if swaps := [instrument for instrument in chosen if isinstance(instrument, Swap)]:
            raise InputError(f"{swaps[0]} depends on each path's own fixings. Use value({{swap: 1}}, cash=False).")
        require_priceable(self._fit, chosen)
        names, origin = [instrument.name for instrument in chosen], self._drawing.origin
        quoting = Quoting(origin, self._drawing.clock, list(chosen), self._drawing.size)
        noisy = pd.Index([] if self._errors is None else [series.name for series in self._errors.series])
        columns, warned = noisy.get_indexer(pd.Index(names)), list[Instrument]()

        def quotes(block: Block) -> Iterator[np.ndarray]:
            errors = None if self._errors is None else self._errors.of(block)
            for paths, prices in quoting.slices(block.states):
                if not warned and not np.isfinite(prices.sum()):
                    warned.extend(_unpriced(chosen, prices))
                yield prices if errors is None else prices + errors[paths][..., columns] * (columns >= 0)

        return names, quotes

    def quotes(self, instruments: Instruments | None = None) -> np.ndarray:
        """Any quotes on each path. A tenor is counted from each step, and a bond or a CDS ages.

        Args:
            instruments: names or `Instrument`s, by default the panel's. A name takes the fit's conventions.

        Returns:
            An array [path, step, instrument], in decimals. A bond that has matured is NaN.

        Raises:
            InputError: when the model cannot price an instrument or it is a `Swap`, for which there is `value`; or
                the array would hold over 250 million numbers.
        """
        names, quotes = self._quoting(instruments)
        return self._gathered("Pricing", len(names), quotes)

    def martingale_test(self) -> pd.DataFrame:
        """Set the mean discount factor at each step beside the origin's price of the zero that matures then.

        Returns:
            A table by `years`, with that `price`, the `simulated` mean, its `std_error` over the antithetic pairs, and
            their difference in standard errors, `z`. Neighbouring rows share their paths, and so most of their `z`.

        Raises:
            InputError: when the paths are physical, or fewer than four.
        """
        drawing, pairs = self._drawing, self._paths // 2
        if self.measure == PHYSICAL or pairs < 2:
            raise InputError("The martingale test needs four paths or more, drawn with `--measure risk-neutral`.")
        if drawing.is_floored and not drawing.matched:
            warn("Prices under a floor are approximate, and long ones may fail this test. `--match-curve` mends that.")

        def sums(block: Block) -> np.ndarray:
            count = len(block.states) // 2 * 2
            first = block.states[:1, 0] if drawing.matched else lengthened(block.states[:, 0], drawing.size)
            prices = np.asarray(zero_prices(drawing.origin.pricing, first, drawing.clock.steps, drawing.clock.dt))
            prices = np.broadcast_to(prices, (drawing.size, drawing.clock.steps))[:count]
            misses = np.exp(-block.integrals[:count, 1:, 0]) - prices
            misses = (misses[::2] + misses[1::2]) / 2
            return np.array([prices.sum(axis=0) / 2, misses.sum(axis=0), (misses**2).sum(axis=0)])

        price, miss, square = np.sum(self._mapped("Testing", sums), axis=0) / pairs
        error = np.sqrt(np.maximum(square - miss**2, 0.0) / (pairs - 1))
        columns = {"price": price, "simulated": price + miss, "std_error": error, "z": miss / (error + _ROUNDING)}
        return pd.DataFrame(columns, pd.Index(self.times[1:].round(12), name="years"))

    def _valued(self, book: Book) -> np.ndarray:
        """[path, step, contracts or cash]"""
        origin = self._drawing.origin
        flows = flows_of(origin, book)
        if self._drawing.has_hidden_factors and any(map(is_risky, book.keys())):
            raise InputError(
                "This model's issuer is replaced as its credit worsens, so a contract on it cannot age. Leave those "
                "out of the book, or fit hazard to the issuer's own quotes."
            )
        shifts = [] if self._errors is None else Match.of(origin).unit_shifts(self._errors.series)
        ageing = Ageing(self._drawing, flows, shifts, self._whole_block(0))

        def values(block: Block) -> list[np.ndarray]:
            errors = None if self._errors is None else self._errors.of(block)
            return [np.stack(ageing.values(block, errors), axis=-1)]

        return self._gathered("Valuing", 2, values)

    def value(self, book: Book, *, cash: bool = True) -> np.ndarray:
        """A book's value on each path, as its contracts age. Defaults are drawn from the hazards.

        Args:
            book: each `Swap`, `CDS` or `Bond` with its notional. A positive one pays fixed, buys protection or holds
                the bond.
            cash: whether to count what has been paid or received since the origin, which earns the short rate.

        Returns:
            An array [path, step], in the notionals' currency and with accrued interest.

        Raises:
            InputError: when the book is not such a mapping, has an issuer that the fit lacks or has wholly matured, or
                there are over 125 million paths times steps.
        """
        values = self._valued(book)
        return values.sum(axis=-1) if cash else values[..., 0].copy()

    def risk(self, book: Book, *, alpha: float = 0.01) -> pd.DataFrame:
        """A book's risk at each step. A gain is its value then, with cash and not discounted, less the origin's.

        Args:
            book: as in `value`.
            alpha: the share of paths in the tail: 0.01 for a value at risk of 99%.

        Returns:
            A table by date: the `mean_gain`; the `value_at_risk`, a loss that `alpha` of the paths exceed; their mean
            loss, the `expected_shortfall`; the mean positive value of the contracts that remain, netted, the
            `expected_exposure`; and the `peak_exposure`, which `alpha` of the paths exceed.

        Raises:
            InputError: when `alpha` is not between 0 and 0.5 or leaves no path in the tail, and as `value` does.
        """
        return risk_of(lambda: self._valued(book), self._paths, self.dates, alpha)

    def save(self, path: str | os.PathLike, instruments: Instruments | None = None) -> None:
        """Write the paths in pieces, with a row for each path and step.

        The columns are `path`, `step`, `date`, `years`, `discount`, any `survival` by issuer, and the quotes.

        Args:
            path: a file that ends in .parquet or .csv. One there that termjax did not write is kept under another name.
            instruments: as in `quotes`.

        Raises:
            InputError: when the file has another ending or is part of a saved fit, and as `quotes` does.
            OSError: when the file cannot be written.
        """
        require_table_file(file := Path(path))
        if file.name in (*storage.TABLES, *storage.ANSWERS.values()) and file.with_name(storage.INDEX).is_file():
            raise InputError(f"{file} is part of a saved fit. Choose another name.")
        names, quotes = self._quoting(instruments)
        issuers, steps = self._drawing.issuers * self._drawing.gives_survival, len(self.times)
        survivals = [f"{issuer}:survival" if issuer else "survival" for issuer in issuers]
        by_step = {"step": np.arange(steps), "date": self.dates.to_numpy().astype("M8[D]"), "years": self.times}

        def pieces(block: Block) -> Iterator[dict[str, np.ndarray]]:
            first = 0
            for piece in quotes(block):
                paths = first + np.arange(len(piece))
                first += len(piece)
                columns = {"path": np.repeat(block.number * self._drawing.size + paths, steps)}
                columns |= {name: np.tile(values, len(paths)) for name, values in by_step.items()}
                for i, name in enumerate(["discount", *survivals]):
                    columns[name] = np.exp(-block.integrals[paths, :, i]).ravel()
                yield columns | {name: piece[..., i].ravel() for i, name in enumerate(names)}

        with self._bar("Writing") as advance, written_in_pieces(file) as write:
            for number in self._numbers:
                for piece in pieces(self._block(number, keep=False)):
                    write(piece)
                advance(None)


def _unpriced(instruments: tuple[Instrument, ...], quotes: np.ndarray) -> list[Instrument]:
    """Those that lack a quote on some path, with a warning. A contract that has expired lacks one on all."""
    finite, ages = np.isfinite(quotes), np.array(list(map(expires, instruments)))
    lacking = (~finite & (finite.any(axis=0) | ~ages)).any(axis=(0, 1))
    if broken := list(itertools.compress(instruments, lacking)):
        warn(
            f"Some paths have no finite price for {listing(broken)}, as when a factor explodes or a firm has defaulted."
        )
    return broken


def scenarios(
    fit: Estimate,
    paths: int,
    steps: int,
    dt: float | str | None,
    measure: str,
    match_curve: bool,
    origin: Date | None,
    seed: int,
    noise: bool,
    parameter_uncertainty: bool | Covariance,
    progress: bool | None,
) -> Scenarios:
    require_choices(paths, steps, measure, match_curve=match_curve, noise=noise)
    is_uncertain = parameter_uncertainty is not None and parameter_uncertainty is not False
    if measure == RISK_NEUTRAL and (noise or is_uncertain):
        raise InputError(
            "Risk-neutral paths must average to today's prices, which leaves no room for pricing errors or for other "
            "parameters. Use `--measure physical` with those."
        )
    start, seed = AsOf.of(fit, origin), checked_count(seed, "seed", least=0)
    clock = Clock.of(start, int(steps), dt)
    uncertain: Uncertain | None = None
    if match_curve:
        start = Match.of(start).warned().origin
    if isinstance(fit, Sampled):
        uncertain = PosteriorDynamics(fit, start.row)
    elif is_uncertain:
        uncertain = UncertainDynamics(fit, None if parameter_uncertainty is True else parameter_uncertainty)
    return Scenarios(Drawing(start, clock, measure, bool(match_curve), seed, uncertain), int(paths), noise, progress)
