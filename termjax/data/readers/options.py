"""What the user says to settle what a file leaves open."""

import codecs
import collections
import contextlib
import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence

from termjax.data.meaning import COMPOUNDINGS, PERIODS, PRICE, Meaning
from termjax.data.readers import dates, labels, publishers, swaptions
from termjax.data.readers.labels import Label, Lag
from termjax.data.units import Units, declared
from termjax.errors import InputError, listing, refused_if_malformed, unknown, warn
from termjax.instruments import Instrument, is_published, years_of
from termjax.instruments.contracts import coupon_in_bp
from termjax.instruments.conventions import CONVENTIONS
from termjax.instruments.futures import FUTURES
from termjax.instruments.instrument import YTM
from termjax.instruments.kinds import CONTRACTS, KINDS, is_contract, row_of, standard_kind
from termjax.instruments.options import CAPS, OPTIONS, STARTING_LATER, stem_of
from termjax.instruments.schedules import standard_tenor

#: The roles of columns that hold what a panel has by date beside its quotes, and which of those each gives.
TERM_ROLES = {"loss": "loss", "recovery": "loss", "lower-bound": "lower_bound"}
MATURITIES = "`--maturities`"
#: What bare tenors may count. Plain days are the calendar's, unless the file says otherwise.
COUNTS = ("years", "months", "days", "calendar-days", "business-days")
ROLES = ("date", "value", "instrument", "kind", "tenor", *COUNTS, "issuer", "coupon", *TERM_ROLES, "skip")
_LONGEST_LAG = 3650  # days

#: It is read only when it is asked for by name. A series needs a tenor until it becomes an instrument.
OVERNIGHT = Label("overnight", "1D")
#: The publishers' names of the fixings of federal funds, SOFR, €STR and SONIA, with their markets' conventions.
_FIXINGS = {
    r"dff|effr|sofr|(h15/h15/)?rifspff_n\.[bd]|(fedl01|sofrrate) index": "usd-swap",
    r"[e€]str|ecbestrvolwgttrmdmnrt|(.*\()?est\.b\.eu000a2x2a25\.wt\)?|estron index": "eur-swap",
    r"sonia|iudsoia|sonio/n index": "gbp-swap",
}


@dataclasses.dataclass
class Options:
    """The arguments of `read_panel`, checked."""

    units: Units = None
    kind: str | None = None
    columns: Mapping[str, str] | Iterable[tuple[str, str]] | None = None
    sheet: str | int | None = None
    date_format: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    duplicates: str | None = None
    instruments: Iterable[object] | None = None
    conventions: str | None = None
    #: For a caller that chooses among the series itself: whether to read every kind; what to take from a file of curve
    #: parameters, in place of its columns; and whether the size of the rates' moves may settle their units.
    every_kind: bool = False
    from_curves: Sequence[str] = ()
    guesses_units: bool = False
    coupon: float | str | None = None
    maturities: str | Sequence[str] | None = None
    #: Kinds that are read on request, and that a model asks for; and the names of any forward swaps.
    requests: Iterable[str] = ()
    #: Whether surveys and macro values keep their own dates, for a caller that has more of the market's.
    own_dates: bool = False
    compounding: str | None = None
    averaged: str | None = None
    lag: Mapping[str, int | str] | None = None
    #: Whether known macro series get their release lags, as those of a scenario must not.
    known_lags: bool = True
    #: What the series of a fit that is to be updated were taken to mean.
    earlier: Mapping[str, Meaning] = dataclasses.field(default_factory=dict)
    #: Whether the months of a table's columns may settle which futures they are.
    guesses_futures: bool = False
    #: Whether the fixings that come with futures stay a series too, for a caller that prints them.
    keeps_fixings: bool = False

    def __post_init__(self) -> None:
        #: The unit of each kind that the user named, and under `DEFAULT` that of the others.
        self.unit_of = declared(self.units, ["bond", YTM])
        given = self.columns or {}
        with refused_if_malformed("columns must give a meaning for each header"):
            meanings = [(str(key), str(to)) for key, to in (given.items() if hasattr(given, "items") else given)]
        #: The kind of the options whose headers leave it open, and apart from it that of the other series.
        self.kind, self.option_kind = _kinds(self.kind)
        #: Whether zero yields come as prices.
        self.prices = str(self.kind).lower() == "discount"
        #: Whether bonds come as yields.
        self.bond_yields = str(self.kind).lower() == YTM
        self.kind = None if self.bond_yields else self.kind
        if self.kind is not None:
            self.kind = "zero" if self.prices else standard_kind(str(self.kind))
        named = [labels.named(str(name)) for name in self.instruments or ()]
        kinds = {self.kind, *self.unit_of, *self.requests, *(label.kind for label in named if label)}
        kinds |= {self.option_kind, *(f"{label.kind}_{label.tenor}" for label in named if label)}
        kinds |= {"macro"} & set(map(str, self.instruments or ()))
        #: Options and forward swaps: those that are asked for; whether all are; and by its text, each that was not.
        self._named = {stem_of(str(kind)) for kind in kinds}
        self.wants_options = False
        self.unasked: dict[str, Label] = {}
        #: Whether a table's plain tenors all name their kind, so that `kind` can only be meant for its other columns.
        self.kind_is_spare = False
        #: Whether the overnight rate is asked for; and whether a table has had some that were not.
        self.wants_overnight = any(map(_is_overnight, [*(self.instruments or ()), *self.requests]))
        self.has_seen_fixings = False
        self.coupon_bp = None if self.coupon is None else coupon_in_bp(self.coupon)
        if self.coupon is not None and not any(is_contract(kind or "") for kind in kinds):
            kinds |= set(CONTRACTS)
        #: The kinds that are asked for, or None for all; and what was not read for want of that, with its name.
        self.asked: set[str | None] | None = None if self.every_kind else set(kinds)
        self.withheld: dict[str, str] = {}
        self.date_format = _choice("date format", self.date_format, dates.FORMATS)
        self.decimal_mark = _choice("decimal mark", self.decimal_mark, ("point", "comma"))
        self.conventions = _choice("conventions", self.conventions, CONVENTIONS)
        spelt = self.compounding and re.sub(r"[ _-]|(?<=annual)ly|(?<=continuous)ly", "", str(self.compounding).lower())
        self.compounding = _choice("compounding", spelt, COMPOUNDINGS)
        if self.prices and self.compounding:
            raise InputError("Prices of zeros have no compounding. Leave out `--compounding`.")
        self.averaged = _choice("period of an average", self.averaged, (*PERIODS, "no"))
        with refused_if_malformed("lag must give the days for each series' name"):
            self.lags = {_published(name): _lag(name, days) for name, days in (self.lag or {}).items()}
        self.duplicates = _choice("rule for duplicates", self.duplicates, ("first", "last"))
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(f"Unknown encoding {self.encoding!r}. Try utf-8, cp1252 or cp932.") from None
        self._targets: dict[str, tuple[str, Label | str]] = {}
        for key, to in meanings:
            target = _target(key, to)
            if self._targets.setdefault(labels.folded(key), (key, target))[1] != target:
                raise InputError(f"{key} is given twice to `--column`, with different meanings. Keep one.")
        kinds |= {target.kind for _, target in self._targets.values() if isinstance(target, Label)}
        self.wants_futures = bool(kinds & set(FUTURES))
        #: The options that have served some file.
        self.used: set[str] = set()
        #: By option, the values that whole columns have shown, and that one row might leave open.
        self.inferred: dict[str, set[str]] = collections.defaultdict(set)
        self._period, tenors = _maturities(self.maturities)
        #: One tenor for all of a table's columns; or a label for each in turn, with None for one to skip.
        self.one_tenor, self.listed = (tenors[0], []) if len(tenors) == 1 else (None, tenors)

    def period(self) -> str | None:
        """Where the user has said which of the `COUNTS` bare tenors are."""
        self.used |= {"maturities"} if self._period else set()
        return self._period

    def days(self) -> str | None:
        """Where the user has said which days tenors count."""
        period = self.period() if str(self._period).endswith("days") else None
        return None if period == "days" else period

    def label_of(self, text: str) -> Label | None:
        """The meaning of a header or a key, unless it is of a kind that is read on request, and there was none."""
        if not any(map(str.isalpha, text)):
            return None
        if overnight := _overnight_in(text):
            if self.wants_overnight or (self.every_kind and _is_overnight(text)):
                return overnight
            self.has_seen_fixings = True
        label = publishers.label_of(text)
        return label if label and not _on_request(label) else self.requested(text, label)

    def requested(self, text: str, published: Label | None) -> Label | None:
        """Its meaning as a kind that was asked for. `published` is what `publishers.label_of` makes of it."""
        label = published or labels.named(text)
        if not label or swaptions.is_its(label):
            return self._option(text)
        if not _on_request(label) or label.kind in FUTURES:
            return None
        if self._is_asked(label):
            return label
        tenor = label.tenor
        with contextlib.suppress(InputError):  # a macro series has a name there
            tenor = tenor and standard_tenor(tenor)
        self.withheld[text] = "_".join(filter(None, ("discount" if label.compounding == PRICE else label.kind, tenor)))
        return None

    def _option(self, text: str) -> Label | None:
        """Its meaning as an option or a forward swap that was asked for. Its kind may still be open."""
        if not (label := swaptions.label_of(text)):
            return None
        possible = label.possible or (stem_of(str(label.kind)),)
        swap = label.kind or self.kind
        is_swap = swap in STARTING_LATER and swap in possible
        as_swap = Label(swap).over(label)
        if is_swap and (own := labels.named(f"{swap}_{label.tenor}")) and f"{swap}_{own.tenor}" in self._named:
            return as_swap
        stems = OPTIONS.keys() & possible
        if stems & self._named:
            return label
        is_meant = self.kind_is_spare and not label.kind and re.search("(?i)x|into", text)  # 5Y5Y may be any forward
        if is_swap and (self.wants_options or is_meant):
            return as_swap
        if self.wants_options:
            return label if stems else None
        if stems or is_swap:
            self.unasked[text] = label if stems else as_swap
        return None

    def _is_asked(self, label: Label) -> bool:
        if label.compounding == PRICE:  # which only restates a yield, so it is not among `every_kind`
            return self.prices or (self.asked is None and not self.every_kind)
        return self.asked is None or bool({label.kind, re.sub(r"\d.*", "", str(label.kind))} & self.asked)

    def mentions(self, text: str) -> bool:
        return labels.folded(text) in self._targets

    def target(self, text: str, column: int | None = None, others: Iterable[str] = ()) -> Label | str | None:
        """The label or the role that the user gave to a column: by its header, its number or `others` above it."""
        if not self._targets:
            return None
        keys = [labels.folded(text), *([] if column is None else [f"#{column + 1}"])]
        keys = [key for key in keys if key in self._targets]
        # Other cells may be shared by many columns, so they yield to these.
        keys = keys or [key for key in map(labels.folded, others) if key in self._targets][:1]
        self.used |= {f"column {key}" for key in keys}
        given = [self._targets[key] for key in keys]
        if len({target for _, target in given}) > 1:
            twice = " and ".join(spelling for spelling, _ in given)
            raise InputError(f"{twice} are the same column, given twice to `--column`. Keep one.")
        return given[0][1] if given else None

    def warn_of_unused(self) -> None:
        if unused := [name for name in self.lags if f"lag {name}" not in self.used]:
            warn(f"No series is named {listing(unused)}. Check `--lag`.")
        if unused := [given for key, (given, _) in self._targets.items() if f"column {key}" not in self.used]:
            warn(f"No column is headed {listing(map(repr, unused))}. Check `--column`.")
        if self.maturities is not None and "maturities" not in self.used:
            warn(f"{MATURITIES} was not used, since every file states its tenors.")


def _kinds(given: str | None) -> tuple[str | None, str | None]:
    """From one kind, or two as in swap,swaptionvol. A cap's kind serves plain tenors too, unless another does."""
    texts = [] if given is None else [text.strip() for text in str(given).split(",")]
    of_options = [standard_kind(text) for text in texts if stem_of(text) in OPTIONS]
    others = [text for text in texts if stem_of(text) not in OPTIONS]
    if len(of_options) > 1 or len(others) > 1:
        raise InputError("Give one kind, or one of rates and one of options, as in `--kind swap,swaptionvol`.")
    others += [kind for kind in of_options if stem_of(kind) in CAPS]
    return next(iter(others), None), next(iter(of_options), None)


def _is_overnight(name: object) -> bool:
    return labels.folded(str(name)) == OVERNIGHT.kind


def _overnight_in(text: str) -> Label | None:
    """The label of a header that names the overnight rate, or a publisher's fixings of it."""
    if _is_overnight(name := labels.without_units(labels.folded(text[:200])).strip("()[], ")):
        return OVERNIGHT.over(Label(units=labels.unit_within(text[:200])))
    for pattern, conventions in _FIXINGS.items():
        if re.fullmatch(pattern, name) or re.fullmatch(pattern, labels.folded(text[:200])):
            published = Label(units="percent", conventions=conventions).by("publisher")
            return OVERNIGHT.over(Label(units=labels.unit_within(text[:200]))).over(published)
    return None


def _on_request(label: Label) -> bool:
    return label.kind is not None and (KINDS[row_of(label.kind)].on_request or label.compounding == PRICE)


def _published(name: str) -> str:
    """The name of a survey or a macro series, which may come without `macro_`."""
    one = Instrument.parse(name if (label := labels.named(name)) and label.tenor else f"macro_{name}")
    if not is_published(one):
        raise InputError(f"A release lag is for a macro series or a survey, and {one} is a market's quote.")
    return one.name


def _lag(name: str, given: int | str) -> Lag:
    text = str(given).strip()
    days = round(365 * years_of(text)) if re.fullmatch(r"(?i)[\d.]*[1-9][\d.]*[dwmy]", text) else int(text.rstrip("dD"))
    if not 0 <= days <= _LONGEST_LAG:
        raise InputError(f"The release lag of {name} is {text}, but must be from 0 to {_LONGEST_LAG:,} days.")
    return Lag(days)


def _choice(what: str, given: str | None, known: Iterable[str]) -> str | None:
    if given is None:
        return None
    for choice in known:
        if choice.lower() == str(given).lower():
            return choice
    raise unknown(what, given, known)


def _target(header: str, text: str) -> Label | str:
    if (role := text.strip().lower().replace("_", "-")) in ROLES:
        return role
    label = OVERNIGHT if _is_overnight(text) else labels.parse(text) or labels.named(text)
    if label is None or not (label.kind or label.tenor):
        raise InputError(
            f"Cannot take the column {header!r} as {text!r}. "
            f"Give an instrument such as swap_5Y, or one of: {listing(ROLES)}."
        )
    return dataclasses.replace(label, doubt=None).by("option")


def _maturities(given: str | Sequence[str] | None) -> tuple[str | None, list[Label | None]]:
    if given is None:
        return None, []
    with refused_if_malformed("maturities is years, months, a tenor or a list of tenors"):
        texts = [str(text).strip() for text in (given.split(",") if isinstance(given, str) else given)]
    if len(texts) == 1 and (counted := re.sub("[ _]", "-", texts[0].lower())) in COUNTS:
        return counted, []
    named = [None if text.lower() == "skip" else labels.parse(text) or labels.named(text) or Label() for text in texts]
    if not any(named) or any(label and not label.tenor for label in named):
        raise InputError(f"{MATURITIES} is {', '.join(COUNTS)}, a tenor such as 5Y, or a list such as 3M,1Y,skip,10Y.")
    return None, [label and dataclasses.replace(label, doubt=None) for label in named]
