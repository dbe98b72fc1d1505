"""Tenors that may start later. `5Y5Y` is the five years that start in five, and a rate over it is two zero yields'."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from termjax.instruments.schedules import standard_tenor, years_of

_FORWARD = re.compile(r"(\d[\d.]*[DWMY])[x/]?(\d[\d.]*[DWMY])", re.IGNORECASE)


def standard_span(text: str) -> str:
    return "".join(map(standard_tenor, match.groups() if (match := _FORWARD.fullmatch(text)) else [text]))


def ends_of(span: str) -> list[str]:
    """The tenor of any start that is not today, and that of the end."""
    if not (match := _FORWARD.fullmatch(span)):
        return [standard_tenor(span)]
    return [standard_tenor(match[1]), standard_tenor(f"{12 * (years_of(match[1]) + years_of(match[2])):.10g}M")]


def last_year(span: str) -> float:
    return years_of(ends_of(span)[-1])


def in_order(span: str) -> list[float]:
    """A key for sorting: by end, and the one from today first."""
    return [years_of(tenor) for tenor in ends_of(span)[::-1]]


class Spans(NamedTuple):
    """The `weights` [tenor, span] turn continuously compounded rates from today, at the `tenors`, into the spans'."""

    tenors: list[str]
    weights: np.ndarray

    @classmethod
    def of(cls, spans: Sequence[str], more: Sequence[str] = ()) -> "Spans":
        """With `more` tenors, which count for nothing."""
        tenors = sorted({*more, *(tenor for span in spans for tenor in ends_of(span))}, key=years_of)
        weights = np.zeros((len(tenors), len(spans)))
        for column, ends in enumerate(map(ends_of, spans)):
            signed = np.array([years_of(tenor) for tenor in ends]) * [-1, 1][-len(ends) :]
            weights[list(map(tenors.index, ends)), column] = signed / signed.sum()
        return cls(tenors, weights)

    @property
    def years(self) -> np.ndarray:
        return np.array([years_of(tenor) for tenor in self.tenors])
