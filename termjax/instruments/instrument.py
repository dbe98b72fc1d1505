"""Instruments and their names, `[ISSUER:]kind_TENOR`. This module needs no JAX, so the readers can use it."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from termjax.errors import InputError, unknown
from termjax.instruments.schedules import standard_tenor, years_of

MOST_PAYMENTS_A_YEAR = 52

RATE_KINDS = ("zero", "libor", "swap", "par", "ois", "irs3M", "irs6M")
SPREAD_KINDS = ("cds", "yieldspread", "spread3M", "spread6M", "default3M", "default6M", "basis3M6M", "repospread")
PROBABILITY_KINDS = ("survival", "pd")
KINDS = RATE_KINDS + SPREAD_KINDS + PROBABILITY_KINDS

_KINDS_BY_LOWER_CASE = {kind.lower(): kind for kind in KINDS}


@dataclasses.dataclass(frozen=True)
class Instrument:
    """A quoted series. Wherever one is expected, its name will do: `"swap_5Y"`, `"IBM:cds_10Y"`.

    Attributes:
        kind: what is quoted, such as `swap` or `cds`.
        tenor: the time to maturity, such as `3M`.
        issuer: whose credit risk the quote carries, if anyone's.
        frequency: fixed payments a year, where the market's are not the kind's usual ones.
        day_count: interest accrued in a year at a rate of one: 365 / 360 for Actual/360.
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
            if self.kind.lower() not in _KINDS_BY_LOWER_CASE:
                raise unknown("kind of instrument", self.kind, KINDS)
            object.__setattr__(self, "kind", _KINDS_BY_LOWER_CASE[self.kind.lower()])
        object.__setattr__(self, "tenor", standard_tenor(self.tenor))
        if self.frequency is not None and self.frequency not in range(1, MOST_PAYMENTS_A_YEAR + 1):
            raise InputError(f"{self.name}: frequency counts payments a year, from 1 to {MOST_PAYMENTS_A_YEAR}.")
        if not 0.5 < self.day_count < 2:
            raise InputError(f"{self.name}: day_count is a factor near one, such as 365 / 360 for Actual/360.")

    @classmethod
    def parse(cls, name: str, **options: Any) -> Self:
        """The instrument called `name`, with any of the other attributes as `options`."""
        issuer, _, rest = name.strip().rpartition(":")
        kind, _, tenor = rest.strip().rpartition("_")
        if not kind:
            raise InputError(f"Cannot read the instrument {name!r}. Write [ISSUER:]kind_TENOR, such as swap_5Y.")
        return cls(kind, tenor, issuer.strip() or None, **options)

    @property
    def name(self) -> str:
        return (f"{self.issuer}:" if self.issuer else "") + f"{self.kind}_{self.tenor}"

    @property
    def years(self) -> float:
        return years_of(self.tenor)

    def __str__(self) -> str:
        return self.name

    def pricer(self, market: Any) -> Callable[[Any], Any]:
        """A subclass's pricing: solve what it needs of `market` here, and return the function from state to quote."""
        raise InputError(f"{type(self).__name__} must define pricer(self, market) before {self} can be priced.")

    @classmethod
    def _by_date(cls, instruments: Sequence[Self], dates: np.ndarray | None) -> Any:
        """For instruments that age: NumPy arrays with one leading entry a date, which `_measure` will receive."""
        return None

    @classmethod
    def _measure(cls, instruments: Sequence[Self], market: Any, by_date: Any) -> Any:
        """A `Measurement` of all this class's instruments at once, or None to use each one's `pricer`."""
        return None


def as_instruments(items: Iterable[str | Instrument] | str | Instrument) -> tuple[Instrument, ...]:
    if isinstance(items, str | Instrument):
        items = [items]
    return tuple(item if isinstance(item, Instrument) else Instrument.parse(str(item)) for item in items)
