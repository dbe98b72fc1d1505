"""From files to a panel."""

import os
from collections.abc import Iterable

import pandas as pd

from termjax.data.panel import Panel
from termjax.data.units import Units


def read_panel(files: str | os.PathLike | Iterable[str | os.PathLike], *, units: Units = None) -> Panel:
    paths = [files] if isinstance(files, str | os.PathLike) else files
    frames = [pd.read_csv(path, index_col=0, float_precision="round_trip") for path in paths]
    return Panel.from_frame(pd.concat(frames, axis=1).dropna(how="all"), units)
