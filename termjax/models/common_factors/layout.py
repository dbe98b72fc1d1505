"""Which factors the common-factors model has and which issuers load on each: read from a file, or grown by a stage."""

import collections
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from termjax.errors import InputError, listing, unknown
from termjax.instruments import Instrument, is_risky

COLUMNS = ("kappa", "theta", "sigma", "xi", "gamma")
STAGES = ("common", "sector", "own")
COMMON = "common"
UNNAMED = "issuer"


def own_factor(issuer: str) -> str:
    return f"own_{issuer}"


def rate_names(count: int) -> tuple[str, ...]:
    return ("level", "slope", "curvature", *(f"rate{i}" for i in range(4, count + 1)))[:count]


class Layout(NamedTuple):
    """All the factors in the order of the state, those that sum to the short rate, and those that each issuer has."""

    names: tuple[str, ...]
    rates: tuple[str, ...]
    loads: dict[str, tuple[str, ...]]

    def loaders(self, factor: str) -> list[str]:
        return [issuer for issuer, factors in self.loads.items() if factor in factors]

    def is_own(self, factor: str) -> bool:
        """Told by the name alone, since an earlier stage's own factors stay in the state when their issuers go."""
        return factor.startswith(own_factor(""))

    def shared(self) -> list[str]:
        """The credit factors that are no issuer's own."""
        return [name for name in self.names if name not in self.rates and not self.is_own(name)]

    def common(self) -> list[str]:
        """The factor called `common` or, in a model that names its factors otherwise, those that every issuer has."""
        if COMMON in self.shared():
            return [COMMON]
        return [name for name in self.shared() if len(self.loaders(name)) == len(self.loads)]

    def group_of(self, factor: str) -> str:
        if factor in self.rates:
            return "rates"
        return "own" if self.is_own(factor) else "common" if factor in self.common() else "sector"

    def issuer_of(self, instrument: Instrument) -> str | None:
        """Whose risk the quote carries. A credit quote that names nobody is the only issuer's."""
        if instrument.issuer or not is_risky(instrument):
            return instrument.issuer
        return next(iter(self.loads)) if len(self.loads) == 1 else UNNAMED

    def check(self) -> None:
        for what, names in (("factor", self.names), ("rate factor", self.rates), ("issuer", tuple(self.loads))):
            if odd := [name for name in names if not isinstance(name, str) or not name]:
                raise InputError(f"common-factors: each {what} needs a name in text, not {odd[0]!r}.")
            if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
                raise InputError(f"common-factors: more than one {what} is named {listing(repeated)}.")
        for where, used in (("rate_factors", self.rates), *((f"{k}'s loadings", v) for k, v in self.loads.items())):
            for name in used:
                if name not in self.names:
                    raise InputError(f"common-factors, {where}: {unknown('factor', name, self.names)}")
        if bare := [issuer for issuer, factors in self.loads.items() if not factors]:
            raise InputError(f"common-factors: {listing(bare)} must load on at least one factor.")


def read_factors(factors: Sequence[Mapping[str, Any]]) -> tuple[tuple[str, ...], list[list[Any]]]:
    """The names, and a row of `COLUMNS` for each, from a model file's list. What is left out is NaN."""
    for factor in factors:
        if not isinstance(factor, Mapping) or "name" not in factor:
            raise InputError(f'common-factors: each factor is {{"name": "level", "kappa": 0.1, ...}}, not {factor!r}.')
        for key in factor:
            if key not in ("name", *COLUMNS):
                raise unknown(f"parameter of the factor {factor['name']}", key, COLUMNS)
    rows = [[math.nan if factor.get(key) is None else factor[key] for key in COLUMNS] for factor in factors]
    return tuple(factor["name"] for factor in factors), rows


def read_loadings(loadings: Mapping[str, Mapping[str, float | None]]) -> tuple[dict[str, tuple[str, ...]], list[float]]:
    """Each issuer's factors, and all the loadings in that order."""
    for issuer, row in loadings.items():
        if not isinstance(row, Mapping):
            raise InputError(f'common-factors: the loadings of {issuer} are {{"common": 0.04, ...}}, not {row!r}.')
    values = [math.nan if value is None else value for row in loadings.values() for value in row.values()]
    return {issuer: tuple(row) for issuer, row in loadings.items()}, values


def read_sectors(sectors: Mapping[str, object] | Iterable[tuple[str, object]] | None) -> tuple[tuple[str, str], ...]:
    """Pairs of an issuer and its sector, without the issuers whose sector is blank."""
    try:
        pairs = dict(() if sectors is None else sectors).items()
        named = ((str(issuer), str(sector)) for issuer, sector in pairs if sector is not None)
        return tuple((issuer, sector) for issuer, sector in named if sector.strip() not in ("", "nan", "<NA>"))
    except (OverflowError, TypeError, ValueError):
        raise InputError(f'sectors maps each issuer to its sector, as in {{"GM": "autos"}}, not {sectors!r}.') from None


def with_rate_count(layout: Layout, count: int) -> Layout:
    """The layout with this many rate factors under their usual names, in place of those that it had under them."""
    rates, usual = rate_names(count), rate_names(len(layout.names))
    loads = {
        issuer: (*(rates if set(factors) & set(usual) else ()), *(name for name in factors if name not in usual))
        for issuer, factors in layout.loads.items()
    }
    return Layout((*rates, *(name for name in layout.names if name not in usual)), rates, loads)


def without_rates(layout: Layout) -> Layout:
    """An issuer that has only rate factors goes with them. If no factor is left there is the common one."""
    loads = {i: tuple(name for name in own if name not in layout.rates) for i, own in layout.loads.items()}
    names = tuple(name for name in layout.names if name not in layout.rates)
    return Layout(
        names or (COMMON,), (), {issuer: own for issuer, own in loads.items() if own or not layout.loads[issuer]}
    )


def _merged(own: Layout, earlier: Layout | None) -> Layout:
    if earlier is None:
        return own
    if not own.loads:
        return earlier
    names = own.names if set(earlier.names) <= set(own.names) else _union(earlier.names, own.names)
    issuers = _union(earlier.loads, own.loads)
    return Layout(names, own.rates, {i: _union(own.loads.get(i, ()), earlier.loads.get(i, ())) for i in issuers})


def _union(*groups: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))


def _with_factors(layout: Layout, added: Mapping[str, str]) -> Layout:
    """The layout in which each issuer of `added` loads on that factor too."""
    loads = {i: _union(factors, [added[i]] if i in added else []) for i, factors in layout.loads.items()}
    return Layout(_union(layout.names, added.values()), layout.rates, loads)


def _with_sectors(layout: Layout, sectors: Mapping[str, str]) -> Layout:
    """A sector of one issuer gets no factor, since it would be that issuer's own."""
    members = {issuer: sectors[issuer] for issuer in layout.loads if issuer in sectors}
    counts, taken = collections.Counter(members.values()), {*layout.rates, COMMON}
    if clashes := [name for name in counts if name in taken or layout.is_own(name)]:
        raise InputError(f"A sector cannot be called {listing(clashes)}, which is another factor's name. Rename it.")
    return _with_factors(layout, {i: s for i, s in members.items() if counts[s] > 1 or s in layout.names})


def grown(
    own: Layout,
    earlier: Layout | None,
    instruments: Sequence[Instrument],
    stage: str | None,
    sectors: Mapping[str, str],
    single_factor: bool,
) -> Layout:
    """The layout to fit to these instruments: their issuers alone, every earlier factor, and those up to `stage`.

    Without a `stage`, a layout that adds nothing to the earlier one takes the next stage that does.
    """
    known, kept = _merged(own, earlier), () if earlier is None else earlier.names
    issuers = _union(issuer for issuer in map(known.issuer_of, instruments) if issuer)
    usual = (*(() if single_factor else known.rates), *(known.common() or [COMMON]))
    loads = {issuer: known.loads.get(issuer, usual) for issuer in issuers}
    needed = {*known.rates, *kept, *_union(*loads.values())}
    layout = Layout(tuple(name for name in _union(known.names, usual) if name in needed), known.rates, loads)

    def is_stale() -> bool:
        return stage is None and len(layout.names) == len(kept)

    if stage in ("sector", "own") or is_stale():
        layout = _with_sectors(layout, sectors)
    if stage == "sector" and not set(sectors.values()) & set(layout.names):
        raise InputError("The sector stage needs two issuers that share a sector. Give `--sectors`.")
    if stage == "own" or is_stale():
        layout = _with_factors(layout, {issuer: own_factor(issuer) for issuer in issuers})
    if len(layout.names) == len(kept):
        if not issuers:
            raise InputError("The stage after the rates needs issuers' quotes: bonds, or CDS named as FORD:cds_5Y.")
        raise InputError(f"The earlier fit already has every factor of this stage: {listing(kept)}.")
    return layout
