"""Rolling and expanding windows of a panel."""

import numpy as np
import pandas as pd

from termjax.data.panel import Panel
from termjax.errors import InputError, checked_count
from termjax.estimation.problem import require_panel


def windows(panel: Panel, size: int, *, step: int = 1, expanding: bool = False) -> dict[pd.Timestamp, Panel]:
    """The panel's windows, each named by its last date, for `fit_many`.

    They are counted from the first date, so new dates add windows and change none, and a saved batch resumes.

    Args:
        size: the dates in a window, or in the first if they expand.
        step: the dates from the end of one window to the end of the next.
        expanding: whether every window starts on the panel's first date.
    """
    require_panel(panel)
    checked_count(size, "size")
    checked_count(step, "step")
    if size > len(panel):
        raise InputError(f"A window of {size} dates is longer than the panel, which has {len(panel)}.")
    rows = np.arange(len(panel))
    return {
        panel.dates[end - 1]: panel._rows((rows < end) & (expanding | (rows >= end - size)))
        for end in range(size, len(panel) + 1, step)
    }
