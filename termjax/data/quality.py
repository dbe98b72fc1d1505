"""Faults that real quotes have: gaps, stale runs and spikes that reverse."""

import numpy as np
import pandas as pd

from termjax.errors import listing

#: Equal quotes in a row that make a stale run.
STALE_RUN = 10
#: A spike leaves and returns by this many times the usual move around it, and by `SMALLEST_SPIKE` at least.
SPIKE_MOVES = 10
SMALLEST_SPIKE = 10e-4
_WINDOW = 41
# Holidays differ between markets, so a few gaps are not worth a word.
_NOTABLE_GAPS = 0.05


def _stale(quotes: np.ndarray) -> np.ndarray:
    repeats = np.append(False, np.diff(quotes) == 0)
    run = np.cumsum(~repeats)
    return repeats & (np.bincount(run)[run] >= STALE_RUN)


def _spikes(quotes: np.ndarray) -> np.ndarray:
    moves = np.diff(quotes)
    # The upper quartile ignores the spike itself and, unlike the median, is seldom zero for quotes on a coarse tick.
    usual = pd.Series(np.abs(moves)).rolling(_WINDOW, center=True, min_periods=8).quantile(0.75).to_numpy()
    away, back = moves[:-1], moves[1:]
    size = np.minimum(np.abs(away), np.abs(back))
    found = np.zeros(len(quotes), bool)
    found[1:-1] = (np.abs(away + back) < size / 2) & (size > np.maximum(SPIKE_MOVES * usual[1:], SMALLEST_SPIKE))
    return found


FAULTS = {"stale": _stale, "spikes": _spikes}


def flags(values: np.ndarray, fault: str) -> np.ndarray:
    """Which quotes have the fault. Each series is taken without its gaps."""
    found = np.zeros(values.shape, bool)
    for column, series in enumerate(values.T):
        quoted = ~np.isnan(series)
        if quoted.any():
            found[quoted, column] = FAULTS[fault](series[quoted])
    return found


def summary(frame: pd.DataFrame, judged: np.ndarray) -> pd.DataFrame:
    """Faults are counted only in the columns that are `judged`."""
    values = frame.to_numpy()
    quoted = ~np.isnan(values)
    started, unfinished = quoted.cumsum(0) > 0, quoted[::-1].cumsum(0)[::-1] > 0
    spikes = flags(values, "spikes") & judged

    def date_where(mask: np.ndarray, position: int) -> pd.DatetimeIndex:
        return pd.DatetimeIndex([frame.index[column][position] if column.any() else pd.NaT for column in mask.T])

    columns = {
        "quotes": quoted.sum(0),
        "first": date_where(quoted, 0),
        "last": date_where(quoted, -1),
        "gaps": (started & unfinished & ~quoted & judged).sum(0),
        "stale": (flags(values, "stale") & judged).sum(0),
        "spikes": spikes.sum(0),
        "first_spike": date_where(spikes, 0),
    }
    return pd.DataFrame(columns, frame.columns.rename("instrument"))


def brief(table: pd.DataFrame) -> str:
    """What is notable in a `summary`, in a line. It is empty if nothing is."""
    notable = {
        "gaps": table["gaps"] > _NOTABLE_GAPS * (table["gaps"] + table["quotes"]),
        "stale": table["stale"] > 0,
        "spikes": table["spikes"] > 0,
    }
    words = {"gaps": "gaps", "stale": "stale quotes", "spikes": "spikes that reverse"}
    parts = []
    for fault, rows in notable.items():
        counts = table.loc[rows, fault].sort_values(ascending=False, kind="stable")
        if len(counts):
            parts.append(f"{words[fault]} in {listing((f'{name} ({count})' for name, count in counts.items()), 3)}")
    return "; ".join(parts)
