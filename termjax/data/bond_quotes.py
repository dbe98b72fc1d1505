"""A panel's bonds, quoted in another way: by their yields, or as riskless."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from termjax.data.dated import whole_days
from termjax.errors import InputError
from termjax.instruments import Bond, Instrument
from termjax.instruments.bond_curves import yields_of
from termjax.instruments.instrument import YTM

if TYPE_CHECKING:
    from termjax.data.panel import Panel


def bonds_in(panel: "Panel") -> list[Bond]:
    return [series for series in panel.instruments if isinstance(series, Bond)]


def as_yields(panel: "Panel", quotes: np.ndarray) -> np.ndarray:
    """Any values of its series by date, with the bonds' as yields."""
    days, values = whole_days(panel.dates).astype("M8[D]"), np.array(quotes, float)
    for column, series in enumerate(panel.instruments):
        if isinstance(series, Bond) and series.is_price:
            values[:, column] = yields_of(series, values[:, column], days)[0]
    return values


def _with_terms(panel: "Panel", values: np.ndarray, **terms: object) -> "Panel":
    def changed(series: Instrument) -> Instrument:
        return dataclasses.replace(series, **terms) if isinstance(series, Bond) else series  # type: ignore[arg-type]

    instruments = tuple(map(changed, panel.instruments))
    names = {old.name: new.name for old, new in zip(panel.instruments, instruments, strict=True)}
    if len(set(names.values())) < len(names):
        raise InputError("A bond has both prices and yields here. Keep one of the two.")
    meanings = {names.get(name, name): meaning for name, meaning in panel._meanings.items()}
    return dataclasses.replace(panel, instruments=instruments, values=values, _meanings=meanings)


def in_yields(panel: "Panel") -> "Panel":
    return _with_terms(panel, as_yields(panel, panel.values), kind=YTM)


def as_riskless(panel: "Panel") -> "Panel":
    return _with_terms(panel, panel.values, issuer=None)


def quoted_like(panel: "Panel", earlier: "Panel") -> "Panel":
    """New quotes for a fit that took its bonds by their yields, or its one issuer's as riskless."""
    theirs, own = bonds_in(earlier), bonds_in(panel)
    if not (theirs and own):
        return panel
    if not any(bond.is_price for bond in theirs) and any(bond.is_price for bond in own):
        panel = in_yields(panel)
    is_same_debt = len({bond.issuer for bond in own}) == 1 and {bond.id for bond in own} & {bond.id for bond in theirs}
    return as_riskless(panel) if is_same_debt and not any(bond.issuer for bond in theirs) and own[0].issuer else panel
