"""The panel: quotes by date and instrument."""

import dataclasses

import numpy as np
import pandas as pd

from termjax.pricing.instruments import Instrument, as_instruments


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """Quotes in decimals, one row a date and one column an instrument, with NaN for a gap."""

    dates: pd.DatetimeIndex
    instruments: tuple[Instrument, ...]
    values: np.ndarray
    loss: np.ndarray | None = None

    @property
    def names(self) -> list[str]:
        return [instrument.name for instrument in self.instruments]

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, units: str) -> "Panel":
        scale = {"percent": 100, "bp": 1e4, "decimal": 1}[units]
        return cls(pd.DatetimeIndex(frame.index), as_instruments(frame.columns), frame.to_numpy(float) / scale)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.values, self.dates.rename("date"), self.names)
