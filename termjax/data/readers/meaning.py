"""Settling what each series means. Each aspect of its `Label` comes from the first of these that states it:

1. an option that names the series or its kind, such as `--column`, `--lag` or `--units cds=bp`;
2. its publisher's code, or else its header;
3. its publisher's layout, the other words over its column, and the table's titles;
4. an option for all series, such as `--compounding`. If no series leaves the matter open, the option can only be meant
   for those that state it, and overrules them with a warning. For units, that is refused instead.
"""

import collections
import dataclasses
from collections.abc import Sequence

from termjax.data.meaning import CONTINUOUS, PRICE
from termjax.data.readers import doubts, publishers, scaling, statements, swaptions, timing
from termjax.data.readers.grid import quoted
from termjax.data.readers.labels import Label, is_compounded
from termjax.data.readers.options import OVERNIGHT, Options
from termjax.data.readers.series import Quotes, Series, titles_of
from termjax.data.units import DEFAULT
from termjax.errors import InputError, listing, warn
from termjax.instruments import Instrument, is_published
from termjax.instruments.conventions import IDEALISED, ON_OVERNIGHT, TIMES_A_YEAR, under
from termjax.instruments.kinds import CONTRACTS, INDEXED, KINDS, is_contract, row_of
from termjax.instruments.options import OPTIONS, stem_of


def settle(found: list[Series], options: Options) -> list[Quotes]:
    found = doubts.with_option_kinds(found, options)
    labels = with_compounding(found, _labels(found, options.kind), options.compounding)
    labels = with_averaging(found, labels, options.averaged)
    if options.guesses_units and DEFAULT not in options.unit_of:
        labels = scaling.with_guessed_units(found, labels, options)
    several = len({label.issuer for label in labels if label.issuer and _takes_issuer(label)}) > 1
    named = zip(found, _with_coupons(labels, options.coupon_bp), strict=True)
    instruments = [_instrument(series, label, several) for series, label in named]
    instruments, labels = _with_conventions(instruments, labels, options.conventions)
    instruments = _on_their_swaps(_on_one_day_count(instruments, labels), labels)
    doubts.refuse_splices(found, instruments)
    _check_columns(found, instruments)
    _check_markets(labels)
    for caution in dict.fromkeys(label.caution for label in labels if label.caution):
        warn(caution)

    markets = {series.table for series, one in zip(found, instruments, strict=True) if not is_published(one)}
    written = []
    for series, label, one in zip(found, labels, instruments, strict=True):
        is_alone = series.table not in markets
        written.append(Quotes(one, series.numbers, *timing.timed(series, label, one, is_alone, options)))
    if options.averaged not in (None, "no") and not any(quotes.label.averaged for quotes in written):
        warn(f"`--averaged` was not used, since no market quotes are a {options.averaged} apart.")
    return list(map(scaling.compounded_continuously, scaling.in_decimals(written, options.unit_of)))


def _presumed(series: Series, kind: str | None) -> Label:
    """A title's kind yields to the user's at once, unless it tells indexed yields from nominal ones beside them."""
    presumed = series.presumed
    if presumed.compounding == PRICE:  # `zero_prices` has judged that
        presumed = dataclasses.replace(presumed, compounding=None)
    if kind and presumed.origin("kind") == "title" and presumed.kind not in INDEXED:
        return dataclasses.replace(presumed, kind=None)
    return presumed


def _labels(found: list[Series], kind: str | None) -> list[Label]:
    presumed = [_presumed(series, kind) for series in found]
    unnamed = [series for series, own in zip(found, presumed, strict=True) if not (series.label.kind or own.kind)]
    if unnamed and not kind:
        raise InputError(
            f"{unnamed[0].table.grid.name} gives tenors but no kind of instrument for {titles_of(unnamed)}. "
            "Give `--kind`, such as zero, par, swap, ois or cds; real or breakeven for indexed bonds; or discount for "
            "prices of zeros. For swaptions it is swaptionvol or blackvol, and beside rates `--kind swap,swaptionvol`."
        )
    labels = []
    for series, own in zip(found, presumed, strict=True):
        is_overruled = series.label.kind or (kind and not unnamed and kind != own.kind)
        own = own.only("compounding", "averaged") if is_overruled and kind != own.kind else own
        if series.presumed.kind == "par" != (series.label.kind or own.kind or kind):  # the title speaks of others
            own = dataclasses.replace(own, compounding=None)
        labels.append(series.label.over(own).over(Label(kind).by("option")))
    doubts.question_kinds(found, labels)
    if kind and all(kind not in (label.kind, stem_of(str(label.kind))) for label in labels):
        warn(f"The kind {kind} was not used, since every series names its own. To rename one, give `--column`.")
    spreads = [series for series in unnamed if series.label.is_spread]
    is_rate = kind and KINDS[row_of(kind)].traits.quantity == "rate"
    if spreads and (is_rate or len(spreads) < sum(s.table is spreads[0].table for s in unnamed)):
        warn(f"{spreads[0].table.grid.name}: {titles_of(spreads)} are spreads. Check that every column is {kind}.")
    return labels


def _given(found: Sequence[Series], labels: list[Label], places: list[int], aspect: str, given: str) -> list[Label]:
    """With an option for all series, of which it may serve those in these places."""
    served = {place for place in places if not getattr(labels[place], aspect)}
    others = [place for place in places if getattr(labels[place], aspect) not in (None, given)]
    if not places and given != CONTINUOUS:
        warn(f"`--{aspect}` was not used, since it applies to none of the series.")
    elif others:
        first, outcome = labels[others[0]], "keep that" if served else "are read as you say"
        warn(
            f"{found[others[0]].table.grid.name}: the {first.origin(aspect)} gives {aspect} {getattr(first, aspect)}, "
            f"and not {given}, for {titles_of([found[place] for place in others])}. They {outcome}."
        )
    option, served = Label(**{aspect: given}).by("option"), served or set(others)  # type: ignore[arg-type]
    return [option.over(label) if place in served else label for place, label in enumerate(labels)]


def with_compounding(found: Sequence[Series], labels: list[Label], given: str | None) -> list[Label]:
    """A par yield compounds as its coupons are paid. The option serves those only where there is no other yield."""
    rates = [place for place, label in enumerate(labels) if is_compounded(label.kind) and label.compounding != PRICE]
    if given:
        pars = [i for i, label in enumerate(labels) if label.kind == "par" and not label.conventions]
        return _given(found, labels, rates or pars * (given in TIMES_A_YEAR), "compounding", given)
    for table in dict.fromkeys(found[place].table for place in rates if not labels[place].compounding):
        if len(named := sorted({name for text in table.titles for name in statements.compoundings_in(text)})) > 1:
            warn(
                f"{table.grid.name} speaks of {' and '.join(named)} compounding. Its yields are taken as continuous. "
                "To say so, or otherwise, give `--compounding`."
            )
    return labels


def with_averaging(found: Sequence[Series], labels: list[Label], given: str | None) -> list[Label]:
    if given == "no":
        return [Label(averaged=given).over(label) for label in labels]
    market = [
        i for i, label in enumerate(labels) if KINDS[row_of(str(label.kind))].traits.role not in ("survey", "macro")
    ]
    return _given(found, labels, market, "averaged", given) if given else labels


def _takes_issuer(label: Label) -> bool:
    return KINDS[row_of(str(label.kind))].issuer


def _with_coupons(labels: list[Label], given: float | None) -> list[Label]:
    """A coupon completes a contract's kind. Where no series is of such a kind, it makes CDS spreads conventional."""
    kinds, named = {str(label.kind) for label in labels}, []
    stems = dict(zip(CONTRACTS, CONTRACTS, strict=True)) if any(map(is_contract, kinds)) else {"cds": "conventional"}
    for label in labels:
        coupon = given if label.coupon is None else label.coupon
        complete = coupon is not None and label.kind in stems
        named.append(dataclasses.replace(label, kind=f"{stems[str(label.kind)]}{coupon:.10g}") if complete else label)
    if given is not None and not any(label.kind in stems and label.coupon is None for label in labels):
        warn(f"The coupon of {given:g} bp was not used, since no series of CDS quotes lacks one.")
    return named


def _instrument(series: Series, label: Label, several_issuers: bool) -> Instrument:
    # Beside a swap, a ticker is only the vendor's name for the series.
    issuer = None if label.is_ticker and not (several_issuers and _takes_issuer(label)) else label.issuer
    is_overnight = (label.kind, label.tenor) == (OVERNIGHT.kind, OVERNIGHT.tenor)
    try:
        return Instrument(str(label.kind), "" if is_overnight else str(label.tenor), issuer)
    except InputError as error:
        raise InputError(f"{series.table.grid.name}, {quoted(series.title)}: {error}") from None


def _with_conventions(
    instruments: list[Instrument], labels: list[Label], asked: str | None
) -> tuple[list[Instrument], list[Label]]:
    """A publisher's own serve the same series in other files too. "idealised" overrules every one."""
    published: dict[Instrument, Instrument] = {}
    for one, label in zip(instruments, labels, strict=True):
        if label.conventions and (own := under(label.conventions, one)):
            published.setdefault(one, own)
    wanted = {one: own for one in instruments if asked and (own := under(asked, one))}
    differing = [one for one in wanted if published.get(one, wanted[one]) != wanted[one]]
    if asked == IDEALISED:
        published = {}
    elif differing and wanted.keys() <= published.keys():
        warn(f"The conventions {asked}, and not the publisher's own, are used for {listing(differing)}.")
        published = {one: own for one, own in published.items() if one not in wanted}
    elif differing:
        warn(f"The conventions {asked} serve the other series, and {listing(differing)} keep their publisher's own.")
    elif asked and not wanted:
        kinds = listing(dict.fromkeys(one.kind for one in instruments))
        warn(f"The conventions {asked} were not used, since they say nothing of {kinds}.")

    settled = []
    for one, label in zip(instruments, labels, strict=True):
        if one in published:
            settled.append((published[one], label))
        elif one in wanted:
            settled.append((wanted[one], Label(conventions=asked).by("option").over(label)))
        else:
            settled.append(_as_usual(one, dataclasses.replace(label, conventions=None)))
    tickers = [label for _, label in settled if label.kind == "ois" and label.origin("kind") == "publisher"]
    if strange := sorted({str(label.market) for label in tickers if not label.conventions}):
        warn(
            f"The day count of overnight swaps in {listing(strange)} is not known, and is taken as Actual/365. For "
            "Actual/360, give `--conventions usd-swap`."
        )
    return [one for one, _ in settled], [label for _, label in settled]


def _on_one_day_count(instruments: list[Instrument], labels: list[Label]) -> list[Instrument]:
    """The fixings and their contracts count days alike. So those with no conventions take the others'."""
    family = [i for i, label in enumerate(labels) if label.kind in (*ON_OVERNIGHT, "ois")]
    stated = {instruments[i].day_count for i in family if labels[i].conventions}
    if len(stated) != 1 or not any(labels[i].kind in ON_OVERNIGHT for i in family):
        return instruments
    unstated, day_count = {i for i in family if not labels[i].conventions}, stated.pop()
    return [
        dataclasses.replace(own, day_count=day_count) if i in unstated else own for i, own in enumerate(instruments)
    ]


def _on_their_swaps(instruments: list[Instrument], labels: list[Label]) -> list[Instrument]:
    """Options that no publisher defines follow the swaps beside them, or the overnight swaps if there are no others."""
    kind = "swap" if any(one.kind == "swap" for one in instruments) else "ois"
    stated = [(one, label.conventions) for one, label in zip(instruments, labels, strict=True) if one.kind == kind]
    swap, market = next((pair for pair in stated if pair[1] not in (None, IDEALISED)), (None, None))
    if swap is None or market is None:
        return instruments
    settled = []
    for one, label in zip(instruments, labels, strict=True):
        stem = stem_of(one.kind)
        if kind == "ois" and stem in swaptions.SWAPTIONS and label.origin("conventions") != "publisher":
            one = dataclasses.replace(one, frequency=1, day_count=swap.day_count)
        elif stem in OPTIONS and not label.conventions:
            one = under(market, one) or one
        settled.append(one)
    return settled


def _as_usual(one: Instrument, label: Label) -> tuple[Instrument, Label]:
    """Where nobody names its conventions: those of its currency, or the coupons that its compounding implies."""
    if usual := publishers.usual_conventions(label):
        return under(usual, one) or one, Label(conventions=usual).by("currency").over(label)
    if one.kind == "par" and label.compounding in TIMES_A_YEAR.keys() - {"semiannual"}:
        stated = Label(conventions=label.compounding).by(str(label.origin("compounding")))
        return dataclasses.replace(one, frequency=TIMES_A_YEAR[str(label.compounding)]), stated.over(label)
    return one, label


def _check_columns(found: list[Series], instruments: list[Instrument]) -> None:
    first: dict[tuple, int] = {}
    for series, instrument in zip(found, instruments, strict=True):
        table, column = series.table, series.column
        if (other := first.setdefault((table, instrument.name), column)) != column:
            raise InputError(
                f"{table.grid.name} has two columns for {instrument}: {table.column_name(other)} and "
                f'{table.column_name(column)}. Leave one out, as in `--column "#{column + 1}=skip"`.'
            )


def _check_markets(labels: list[Label]) -> None:
    markets = collections.defaultdict(set)
    for label in labels:
        if label.market:
            markets[label.issuer, label.kind].add(label.market)
    for (_, kind), names in markets.items():
        if len(names) > 1:
            warn(f"The {kind} quotes mix {listing(sorted(names))}, but will be taken as one curve.")
