"""The one interface of everything that is observed, and its names, `[ISSUER:]kind_TENOR`."""

import dataclasses
import math
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from termjax.errors import InputError
from termjax.instruments import contracts, futures
from termjax.instruments.kinds import (
    CONTRACTS,
    FORWARD_SWAP,
    INDEXED,
    KINDS,
    Traits,
    is_contract,
    row_of,
    standard_kind,
)
from termjax.instruments.options import OPTIONS, STARTING_LATER, standard_term, starts_later, stem_of
from termjax.instruments.schedules import as_days, standard_tenor, years_of
from termjax.tracing import T, detached

if TYPE_CHECKING:
    from termjax.pricing.market import Market

MOST_PAYMENTS_A_YEAR = 52
YTM = "ytm"  # the kind of a bond that is quoted by its yield
#: A macro series' name may have underscores of its own.
MACRO_NAME = re.compile(r"macro_(\w(?:[\w .-]{0,78}\w)?)", re.I)


@dataclasses.dataclass(frozen=True)
class Instrument:
    """A quoted series. Wherever one is expected, its name will do: `"swap_5Y"`, `"IBM:cds_10Y"`.

    A kind of your own is a subclass. It defines `pricer`, and may state its `traits` and what it needs `by_date`.

    Attributes:
        kind: what is quoted, such as `swap` or `cds`.
        tenor: the time to maturity, such as `3M`; a future's month, such as `2024-06`; or the start and the length of
            a forward swap or of a swaption's, such as `1Yx5Y`.
        issuer: whose credit risk the quote carries, if anyone's.
        frequency: fixed payments a year, where the market's are not the kind's usual ones.
        day_count: interest accrued in a year at a rate of one: 365 / 360 for Actual/360.

    Raises:
        InputError: when the kind is unknown, the tenor or a macro series' name cannot be read, a standard CDS lacks its
            coupon, `frequency` is not from 1 to 52, or `day_count` is not between 0.5 and 2.
    """

    kind: str
    tenor: str
    issuer: str | None = None
    frequency: int | None = None
    day_count: float = 1.0

    #: Whether the quote is a price, as a fraction of par, and not a rate. Its errors are then in percent of price.
    is_price: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if type(self) is Instrument:
            object.__setattr__(self, "kind", standard_kind(self.kind))
        if "traits" in vars(self):
            raise InputError(f"{type(self).__name__}: write traits = Traits(...) with no annotation. It is no field.")
        if self.traits.tenor:
            object.__setattr__(self, "tenor", standard_tenor(self.tenor))
        elif is_option(self) or is_forward_swap(self):
            object.__setattr__(self, "tenor", standard_term(self.kind, self.tenor))
        elif is_future(self):
            object.__setattr__(self, "tenor", futures.standard_month(self.kind, self.tenor))
        elif type(self) is Instrument and not is_macro(self) and self.tenor:
            raise InputError(f"{self.kind} has no tenor. Name it {self.kind} alone, or ask for zero_{self.tenor}.")
        elif type(self) is Instrument and is_macro(self) and not MACRO_NAME.fullmatch(self.name):
            raise InputError(
                f"{self.name[:99]!r} is no name for a macro series. Write macro_ and up to 80 letters, digits, "
                "underscores, points or hyphens, as in macro_inflation."
            )
        if rolls(self):
            contracts.quarters_in(self.years)
            if self.kind in CONTRACTS:
                raise InputError(
                    f"{self.name} needs its coupon. Give `--coupon 100bp`, or put it in the name, "
                    f"in basis points: {self.kind}100_{self.tenor}."
                )
        if self.frequency is not None and self.frequency not in range(1, MOST_PAYMENTS_A_YEAR + 1):
            raise InputError(f"{self.name}: frequency counts payments a year, from 1 to {MOST_PAYMENTS_A_YEAR}.")
        if not 0.5 < self.day_count < 2:
            raise InputError(f"{self.name}: day_count is a factor near one, such as 365 / 360 for Actual/360.")

    @classmethod
    def parse(cls, name: str, **options: Any) -> Self:
        """Make an instrument from its name.

        Args:
            name: `[ISSUER:]kind_TENOR`, such as `"swap_5Y"` or `"IBM:cds_10Y"`; or `"overnight"`.
            **options: any of the other attributes, such as `frequency` and `day_count`.

        Returns:
            An instrument of this class.

        Raises:
            InputError: when the name is not of that form, or the class refuses one of its parts.
        """
        issuer, _, rest = name.strip().rpartition(":")
        is_named = cls is Instrument and rest.strip().lower().startswith("macro_")
        kind, _, tenor = rest.strip().partition("_") if is_named else rest.strip().rpartition("_")
        if not kind and cls is Instrument and tenor.lower() == "overnight":
            kind, tenor = tenor, ""
        if not kind:
            raise InputError(f"Cannot read the instrument {name!r}. Write [ISSUER:]kind_TENOR, such as swap_5Y.")
        return cls(kind, tenor, issuer.strip() or None, **options)

    @property
    def name(self) -> str:
        """`[ISSUER:]kind_TENOR`, which labels its column in a panel."""
        return (f"{self.issuer}:" if self.issuer else "") + self.kind + (f"_{self.tenor}" if self.tenor else "")

    @property
    def years(self) -> float:
        """The tenor in years, or NaN where there is none."""
        return years_of(self.tenor) if self.traits.tenor else math.nan

    def __str__(self) -> str:
        return self.name

    @property
    def traits(self) -> Traits:
        """What it is and what it needs. A subclass that does not say has those of a market quote of its kind's name."""
        if is_forward_swap(self):
            return FORWARD_SWAP
        if type(self) is Instrument or (self.kind in KINDS and not KINDS[self.kind].on_request):
            return KINDS[row_of(self.kind)].traits
        return Traits()

    def pricer(self, market: "Market") -> Any:
        """Solve what the quote needs of the market here, once, outside the filter's loop.

        Args:
            market: the model's `Market`.

        Returns:
            The function from a state to the quote, in decimals. Where that is linear, return it as a `Loading`, and the
            filter is exact. A built-in kind returns its formula, which is solved along with the others'. So does a
            subclass that returns a built-in instrument's `pricer`.

        Raises:
            InputError: when a subclass does not define it, or the model cannot price this kind.
        """
        if type(self) is not Instrument:
            raise InputError(f"{type(self).__name__} must define pricer(self, market) before {self} can be priced.")
        return KINDS[row_of(self.kind)].pricer(self, market)

    def by_date(self, dates: pd.DatetimeIndex) -> object:
        """What the quote needs to know of each date, if anything.

        Args:
            dates: those on which it is priced.

        Returns:
            Arrays with one leading entry a date, or by default None. With arrays, the function that `pricer` returns
            takes the state and that date's entry.
        """
        return None

    @classmethod
    def _by_date(cls, instruments: Sequence[Self], dates: pd.DatetimeIndex | None) -> object:
        """`by_date` for all of this class at once, which lets bonds share their arrays."""
        dated = list(instruments) if cls.by_date is not Instrument.by_date else list(filter(rolls, instruments))
        if dates is None and dated:
            raise InputError(f"{dated[0]} depends on the day, so its price needs a date. Give `--date`.")
        if tenors := [one.years for one in instruments if rolls(one)]:
            days, longest = as_days(pd.DatetimeIndex(dates)), contracts.horizon(tenors)
            return [contracts.legs(days, one.years, longest) if rolls(one) else None for one in instruments]
        return [one.by_date(dates) for one in instruments]


def rolls(instrument: Instrument) -> bool:
    """Whether it is a standard CDS, whose tenor names another contract after each roll."""
    return type(instrument) is Instrument and is_contract(instrument.kind)


def is_future(instrument: Instrument) -> bool:
    return type(instrument) is Instrument and instrument.kind in futures.FUTURES


def is_option(instrument: Instrument) -> bool:
    """Whether it is a cap or a swaption, however it is quoted."""
    return type(instrument) is Instrument and stem_of(instrument.kind) in OPTIONS


def is_forward_swap(instrument: Instrument) -> bool:
    is_swap = type(instrument) is Instrument and instrument.kind in STARTING_LATER
    return is_swap and starts_later(instrument.tenor)


def expires(instrument: Instrument) -> bool:
    """Whether it is one contract, which on some dates has no price."""
    return instrument.is_price or instrument.kind == YTM or is_future(instrument)


def needs_dates(instrument: Instrument) -> bool:
    return type(instrument).by_date is not Instrument.by_date or expires(instrument) or rolls(instrument)


def is_survey(instrument: Instrument) -> bool:
    return instrument.traits.role == "survey"


def is_macro(instrument: Instrument) -> bool:
    return instrument.traits.role == "macro"


def is_published(instrument: Instrument) -> bool:
    """Whether it comes out now and then, as surveys and macro series do, and not with the market's quotes."""
    return is_survey(instrument) or is_macro(instrument)


def is_indexed(instrument: Instrument) -> bool:
    """Whether it is an indexed bond's yield, or a breakeven."""
    return type(instrument) is Instrument and instrument.kind in INDEXED


def as_instruments(items: Iterable[str | Instrument] | str | Instrument) -> tuple[Instrument, ...]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        items = [items]
    return tuple(item if isinstance(item, Instrument) else Instrument.parse(str(item)) for item in items)


def grouped(keys: Iterable[T]) -> dict[T, list[int]]:
    positions: dict[T, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return positions


def families(instruments: Sequence[Instrument]) -> list[list[int]]:
    """The positions of those that share a schedule, in the order in which they first appear."""

    def family(instrument: Instrument) -> object:
        if is_future(instrument):
            return instrument.kind, instrument.day_count
        return type(instrument), instrument.kind == YTM

    return list(grouped(map(family, instruments)).values())


def family_schedule(family: Sequence[Instrument], dates: pd.DatetimeIndex | None, fixings: np.ndarray | None) -> object:
    if not is_future(family[0]):
        return type(family[0])._by_date(family, dates)
    if dates is None:
        raise InputError(f"{family[0]} ages, so its price needs a date. Give `--date`.")
    return futures.schedule_of(family, dates, detached(fixings))


def schedules_of(
    instruments: Sequence[Instrument], dates: pd.DatetimeIndex | None, fixings: np.ndarray | None = None
) -> tuple:
    """What each of their `families` needs by date."""
    return tuple(family_schedule([instruments[i] for i in own], dates, fixings) for own in families(instruments))


def require_fixings(
    instruments: Sequence[Instrument], dates: pd.DatetimeIndex, fixings: np.ndarray | None, quoted: np.ndarray | None
) -> None:
    """Each future must have a price wherever it is `quoted` [date, instrument]; by default, until its period ends."""
    columns = [column for column, instrument in enumerate(instruments) if is_future(instrument)]
    if not (contracts := [instruments[column] for column in columns]):
        return
    is_running = as_days(dates).astype(int)[:, None] < futures.periods_of(contracts)[1]
    lacking = futures.unpriced(contracts, dates, fixings) & (is_running if quoted is None else quoted[:, columns])
    if (lacking & ~is_running).any():
        raise InputError(f"{futures.why_unpriced(contracts, dates, fixings, lacking & ~is_running)} Leave those out.")
    if lacking.any():
        raise InputError(f"{futures.why_unpriced(contracts, dates, fixings, lacking)} {futures.REMEDY}")
