"""Misreadings that no one header shows, but that the series do when they are seen together."""

import collections
import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from termjax.data.readers import labels, naming, swaptions
from termjax.data.readers.labels import Label
from termjax.data.readers.options import Options
from termjax.data.readers.series import Series, kind_remedy, titles_of
from termjax.errors import InputError, listing, warn
from termjax.instruments import Instrument
from termjax.instruments.kinds import INDEXED
from termjax.instruments.options import stem_of, struck

_BUSINESS_MONTH = 21
_IN_BP = "Swaptions in basis points are read as normal volatilities. If they are prices, give `--kind swaption`."
_SAME = {
    **dict.fromkeys(("SR", "SNR", "SEN", "SENIOR"), "SNRFOR"),
    **dict.fromkeys(("SUB", "SUBORDINATED"), "SUBLT2"),
}


def with_clear_tenors(found: list[Series], options: Options) -> list[Series]:
    """One table's series, less any slopes. A spelling that is still open to two readings is refused."""
    by_doubt = collections.defaultdict(list)
    for series in found:
        by_doubt[series.label.doubt].append(series)
    changed: dict[Series, Series | None] = {}
    changed |= _in_days([series for series in found if _days(series)], options)
    if lettered := by_doubt["y"]:
        changed |= _in_period(lettered, bool(by_doubt["m"]), options)
    if slopes := [series for series in by_doubt["compound"] if _is_slope(series, found)]:
        if len(slopes) == len(found):
            raise _two_meanings(slopes, "one tenor, or the slope between two", str(slopes[0].label.tenor))
        changed |= dict.fromkeys(slopes)
        warn(
            f"{slopes[0].table.grid.name}: left out {titles_of(slopes)}, which may be the slope between two tenors. If "
            f'it is one tenor, give `--column "{slopes[0].title}={slopes[0].label.tenor}"`.'
        )
    counts = list(map(_count, padded := by_doubt["padded"]))
    if padded and not any(count % 25 for count in counts) and (min(counts) < 100 or len(padded) == len(found) > 1):
        raise _two_meanings(padded, "years or hundredths of a year", f"{12 * _count(padded[0]) / 100:g}M")
    if (months := by_doubt["mois"]) and any(re.search(r"(?i)\d[wy]ois", series.title) for series in found):
        changed |= {series: _relabelled(series, Label(kind="ois")) for series in months}
    elif months and options.kind != "ois" and not any(re.search(r"(?i)\d ?ans?\b", one.title) for one in found):
        raise _two_meanings(months, "months in French, or overnight indexed swaps", f"ois_{months[0].label.tenor}")
    return [kept for series in found if (kept := changed.get(series, series))]


def _relabelled(series: Series, label: Label) -> Series:
    return dataclasses.replace(series, label=label.over(series.label))


def _count(series: Series) -> float:
    return float(str(series.label.tenor)[:-1])


def _two_meanings(found: list[Series], meanings: str, other: str) -> InputError:
    return InputError(
        f"{found[0].table.grid.name}: {titles_of(found)} may be {meanings}. Name the columns in their order with "
        f'`--maturities {other},...`, or each as in `--column "{found[0].title}={other}"`.'
    )


def _in_period(lettered: list[Series], beside_months: bool, options: Options) -> dict[Series, Series]:
    """The y of y12 may stand for years, or for a yield at twelve months."""
    table, counts = lettered[0].table, set(map(_count, lettered))
    if counts & {5, 7, 10, 20}:  # tenors that are usual in years, and not in months unless every month has one
        doubtful = max(counts) > 150 or (24 in counts and max(counts) % 12 == 0)
    else:
        doubtful = any(count % 6 == 0 and count != 30 for count in counts) or counts == {3, 9}
    period = "years" if beside_months else naming.period_of(table, options)
    if period is None and doubtful:
        raise naming.open_period(table, [series.title for series in lettered])
    tenors = {series: labels.tenor_of(f"{_count(series):g}", period or "years") for series in lettered}
    return {series: _relabelled(series, Label(tenor=tenor)) for series, tenor in tenors.items()}


def _days(series: Series) -> bool:
    return str(series.label.tenor).endswith("D") and not np.isnan(labels.years_in(series.label))


def _look_like_business_days(counts: np.ndarray) -> bool:
    """Mexico's calendar days are multiples of 28, and so pass through 252 too."""
    months, lunar = (np.mean(counts % length == 0) for length in (_BUSINESS_MONTH, 28))
    return bool((counts % 252 == 0).any() and months > 0.7 and months >= lunar)


def _in_days(found: list[Series], options: Options) -> dict[Series, Series]:
    """A year has 365 days, or 252 business days. A tenor in termjax's own spelling stays as it is."""
    if not found:
        return {}
    table, counts, days = found[0].table, np.array(list(map(_count, found))), options.days() or found[0].label.doubt
    is_own = [(labels.named(series.title) or Label()).tenor is not None for series in found]
    if days == "business-days" or (not days and not all(is_own) and naming.counts_business_days(table)):
        if not (options.compounding or found[0].presumed.compounding or options.prices):
            warn(f"{table.grid.name}: if these are Brazil's rates, on 252 days a year, give `--compounding annual`.")
        tenors: list[str | None] = [f"{count / _BUSINESS_MONTH:.6g}M" for count in counts]
    elif not days and not any(is_own) and _look_like_business_days(counts):
        raise InputError(
            f"{table.grid.name}: the days in {titles_of(found)} look like business days, of which a year has 252. Give "
            "`--maturities business-days` or `--maturities calendar-days`."
        )
    else:
        tenors = [None if n % 365 or own else f"{n / 365:g}Y" for n, own in zip(counts, is_own, strict=True)]
    return {series: _relabelled(series, Label(tenor=tenor)) for series, tenor in zip(found, tenors, strict=True)}


def _is_slope(series: Series, found: list[Series]) -> bool:
    """10Y3M is one if it is the difference of those two, or if no other tenor is near enough to make sense of it."""
    kin = [one for one in found if one.label.issuer == series.label.issuer and one is not series]
    by_months = {round(12 * labels.years_in(one.label), 6): one for one in kin}
    years, months = divmod(_count(series), 12)
    if 12 * years in by_months and months in by_months:
        own, long, short = (_by_date(one) for one in (series, by_months[12 * years], by_months[months]))
        # A slope may be in basis points, or the other way up.
        away = min((own * scale - (long - short)).abs().median() for scale in (1, -1, 0.01, 1e-4))
        if away < (own - long).abs().median() / 4:
            return True
    has_neighbour = any(0 < abs(other - 12 * years) <= 12 < other for other in by_months)
    return years >= 2 and months not in (0, 6) and not has_neighbour


def _by_date(series: Series) -> pd.Series:
    return pd.Series(series.numbers, series.dates).groupby(level=0).first()


def _option_kind(series: Series, options: Options) -> Label:
    """By its header, the words over its column, the user, a title, or a unit that no lognormal volatility has."""
    label, table = series.label, series.table
    above, titled = (swaptions.kinds_in(" ".join(texts)) for texts in (table.above(series.column), table.titles))
    for kinds in ({label.kind}, above, {options.option_kind}, titled):
        if len(kinds) == 1 and stem_of(str(kind := kinds.pop())) in label.possible:
            return Label(kind)
    if label.units == "bp" and set(label.possible) <= set(swaptions.SWAPTIONS):
        return Label("swaptionvol", caution=_IN_BP if "swaption" in label.possible else None)
    return Label()


def with_option_kinds(found: list[Series], options: Options) -> list[Series]:
    """With the kind and the offset of each option that is named in words. The size of its quotes settles nothing."""
    said = {series: _option_kind(series, options) for series in found if series.label.possible}
    if unknown := [series for series, label in said.items() if not label.kind]:
        first = unknown[0]
        raise InputError(
            f"{first.table.grid.name} does not say how {titles_of(unknown)} are quoted. Give "
            f'{kind_remedy(first.label, options)}. Or leave one out, as in `--column "{first.title}=skip"`.'
        )
    for series, label in said.items():
        if series.label.offset and (parts := struck(stem_of(str(label.kind)) + series.label.offset)):
            said[series] = Label("".join(parts)).over(label)
    return [_relabelled(series, said[series]) if series in said else series for series in found]


def question_kinds(found: Sequence[Series], settled: Sequence[Label]) -> None:
    """The header and the user have the last word, but a title may show that yields are indexed, or of another kind."""
    by_table = collections.defaultdict(list)
    for series, label in zip(found, settled, strict=True):
        said = series.presumed.kind if series.presumed.origin("kind") in ("title", "column") else None
        is_indexed = said in INDEXED and label.origin("kind") != "publisher"
        is_other = {said, label.kind} == {"zero", "par"} and not series.label.kind
        if label.kind in ("zero", "par", "swap") and (is_indexed or is_other):
            by_table[series.table, said].append((series, label))
    has_indexed = {series.table for series, label in zip(found, settled, strict=True) if label.kind in INDEXED}
    for (table, said), pairs in by_table.items():
        if table not in has_indexed:
            series, label = pairs[0]
            remedy = f'--column "{series.title}={said}_{label.tenor}"' if series.label.kind else f"--kind {said}"
            warn(
                f"{table.grid.name} says that it holds {said} yields, but {titles_of([one for one, _ in pairs])} are "
                f"read as nominal {label.kind} rates. To read them as it says, give `{remedy}`."
            )


def refuse_splices(found: Sequence[Series], instruments: Sequence[Instrument]) -> None:
    """One curve has one seniority, one currency, one restructuring clause and one side, in every file."""
    seen: dict[tuple, dict[str, tuple[str, str, Series]]] = collections.defaultdict(dict)
    for series, one in zip(found, instruments, strict=True):
        for aspect, header, text in sorted(series.label.variants):
            seen[one.issuer, one.kind, aspect].setdefault(_SAME.get(text.upper(), text.upper()), (header, text, series))
    for (issuer, kind, aspect), values in seen.items():
        if len(values) > 1:
            headers, texts, sources = zip(*values.values(), strict=True)
            files = listing(np.unique([series.table.grid.name for series in sources]), 3)
            owner = issuer or sources[0].label.issuer or f"the {kind} quotes"
            if all(headers):
                skips = " ".join(f'--column "{text}=skip"' for text in texts[1:6])
                apart = f' For an issuer of each, give `--column "{headers[0]}=issuer"`.' * (aspect == "country")
                raise InputError(
                    f"{files}: the column {headers[0]} has {len(texts)} values ({listing(texts, 6)}) for {owner}, and "
                    f"one curve cannot mix them. To keep {texts[0]}, give `{skips}`. If they are the same "
                    f'contract, give `--column "{headers[0]}=skip"`.{apart}'
                )
            is_one_table = all(series.table is sources[0].table for series in sources)
            remedy = f'Leave one out, as in `--column "{texts[1]}=skip"`.' if is_one_table else "Read them apart."
            raise InputError(
                f"{files}: the series of {owner} differ in {aspect} ({listing(texts, 6)}), and one curve cannot mix "
                f"them. {remedy}"
            )
