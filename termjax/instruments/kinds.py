"""The built-in kinds of observable: what each is, and its quote as a formula. A new kind is a row of `KINDS`.

A formula is a sum of ratios of legs, and a leg is a weighted sum of claims. It is symbolic, so that pricing can solve
once for all the claims that a panel names.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from termjax.errors import InputError, listing, require_known, unknown
from termjax.instruments.futures import FUTURES
from termjax.instruments.options import OPTIONS, Option, option_of, struck, swap_of
from termjax.instruments.schedules import interpolation, schedule, standard_tenor, years_of

if TYPE_CHECKING:
    from termjax.instruments.instrument import Instrument
    from termjax.pricing.market import Market


@dataclasses.dataclass(frozen=True)
class Traits:
    """What a kind of observable is, and what it needs. A subclass of `Instrument` states them as its `traits`.

    Attributes:
        quantity: a "rate" or a "spread", whose units the readers question, as they do an "upfront"'s; a "probability";
            a "level", which is in units of its own, and so has its own noise; or an option's "premium",
            "normal-volatility" or "lognormal-volatility". Options of each kind have their own noise.
        role: a "yield" is a point of the riskless curve unless it names an issuer, and starting values come from those,
            or failing them from each "forward". A "survey" is a forecast that is published now and then. It has its own
            noise, and its gaps and repeats are no faults. Nor are those of a "macro" series.
        credit: whether it carries default risk even where it names no issuer.
        tenor: whether it has one. If not, any label may follow the kind in its name, or none.

    Raises:
        InputError: when the quantity or the role is unknown, or a "yield" or a "forward" has no tenor.
    """

    quantity: str | None = None
    role: str | None = None
    _: dataclasses.KW_ONLY
    credit: bool = False
    tenor: bool = True

    def __post_init__(self) -> None:
        quantities = "rate", "spread", "probability", "level", "upfront", *dict.fromkeys(OPTIONS.values())
        for name, known in {"quantity": quantities, "role": ("yield", "forward", "survey", "macro")}.items():
            require_known(name, getattr(self, name), (*known, None))
        if not self.tenor and self.role in ("yield", "forward"):
            raise InputError(f"A {self.role} is a point of a curve, so it needs a tenor.")


def is_risky(one: Instrument) -> bool:
    """Whether the quote carries default risk."""
    return bool(one.issuer) or one.traits.credit


class Curve(NamedTuple):
    """Which expectation a claim takes.

    Attributes:
        role: the discount rate: "riskless", "repo", or the issuer's "bond", "cds" or "survival". "repayment" and
            "principal" are what a loan made at the claim's time repays with interest, and without. A firm also has
            "default", its physical chance of that, and "excess", its bond over the riskless one; and for a CDS that
            ends at the claim's time, "protection" and the premiums of one a year that default leaves "forgone".
        term: that loan's length in years, or the years between those premiums.
        residual: whether that loan's rate has its non-default part.
    """

    role: str
    term: float = 0.0
    residual: bool = False


class Claim(NamedTuple):
    """On a curve at a time: the "price" of one, minus its "log", that log's "slope", or default's "density"."""

    curve: Curve
    time: float
    reading: str = "price"


Leg = list[tuple[Claim | None, float]]  # None is the constant one


class Ratio(NamedTuple):
    numerator: Leg
    denominator: Leg | None = None


Formula = list[Ratio]


class Ratios(NamedTuple):
    """A quote that is the sum of these ratios, in which the issuer's curves are the instrument's."""

    instrument: Instrument
    formula: Formula


class Expectation(NamedTuple):
    """A quote that is the physical expectation of a zero yield, `years` ahead or `averaged` over so many."""

    zero: Instrument
    years: float
    averaged: bool


class Indexed(NamedTuple):
    """A quote that is an indexed bond's zero yield or, as a `breakeven`, the nominal one less that."""

    years: float
    breakeven: bool


class Contract(NamedTuple):
    """A standard CDS's upfront, or its `conventional` spread. Its maturity and its periods reach pricing by date."""

    issuer: str | None
    years: float
    coupon: float
    conventional: bool


class Future(NamedTuple):
    """A future on the overnight rate. Its period and the fixings so far reach pricing by date."""

    kind: str
    day_count: float


#: What a pricer returns: a function of the state, or a named tuple whose type has a solver in `pricing.market`.
Answer = tuple | Callable

RISKLESS, REPO, BOND, CDS, SURVIVAL = (Curve(role) for role in ("riskless", "repo", "bond", "cds", "survival"))
PROTECTION = Curve("protection")
ISSUER_CURVES = (BOND, CDS, SURVIVAL)
_KIND = re.compile(r"(forward|expected|average)(\d[\d.]*[dwmy])")
#: The kinds that indexed bonds give.
INDEXED = ("real", "breakeven")
#: The ways to quote a standard CDS. In an instrument's name its coupon follows, in basis points.
CONTRACTS = ("upfront", "conventional")
_CONTRACT = re.compile(rf"({'|'.join(CONTRACTS)})(\d{{1,4}}(?:\.\d+)?)?")
# A slope from four values, with an error of the fourth order in their spacing.
_STENCIL = ((-2, 1 / 12), (-1, -2 / 3), (1, 2 / 3), (2, -1 / 12))

# Gauss-Lobatto rules on [0, 1]. Their ends are premium dates, which the premium leg needs anyway.
_SIMPSON = ((0.0, 1 / 6), (0.5, 2 / 3), (1.0, 1 / 6))
_LOBATTO = ((0.0, 1 / 12), (0.5 - math.sqrt(0.05), 5 / 12), (0.5 + math.sqrt(0.05), 5 / 12), (1.0, 1 / 12))
# Gauss's rule has no node at a premium date, where a shift of the hazard may step.
_GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 4 / 9), (0.5 + math.sqrt(0.15), 5 / 18))


def _scaled(leg: Leg, factor: float) -> Leg:
    return [(claim, weight * factor) for claim, weight in leg]


def _less(first: Formula, second: Formula) -> Formula:
    (one,), (other,) = first, second
    if one.denominator == other.denominator:
        return [Ratio(one.numerator + _scaled(other.numerator, -1), one.denominator)]
    return [one, Ratio(_scaled(other.numerator, -1), other.denominator)]


def _periods(one: Instrument, usual: float) -> list[tuple[float, float]]:
    return schedule(one.years, 1 / one.frequency if one.frequency else usual)


def _annuity(one: Instrument, curve: Curve, period: float) -> Leg:
    return [(Claim(curve, end), (end - start) * one.day_count) for start, end in _periods(one, period)]


def _par_rate(one: Instrument, curve: Curve, period: float) -> Formula:
    swap = swap_of(one.tenor, 1 / one.frequency if one.frequency else period, one.day_count)
    annuity: Leg = [(Claim(curve, end), accrual) for end, accrual in zip(swap.payments, swap.accruals, strict=True)]
    return [Ratio([(Claim(curve, swap.start) if swap.start else None, 1.0), (annuity[-1][0], -1.0)], annuity)]


def _yield(one: Instrument, curve: Curve) -> Formula:
    return [Ratio([(Claim(curve, one.years, "log"), 1 / (one.years * one.day_count))])]


def _term_swap(one: Instrument, term: float, fixed_period: float, residual: bool = True) -> Formula:
    floating: Leg = []
    for start, end in schedule(one.years, term):
        length = round(end - start, 12)
        floating.append((Claim(Curve("repayment", length, residual), start), 1.0))
        # Without the residual term, the principal is a plain riskless payment at the period's end.
        floating.append((Claim(Curve("principal", length, True), start) if residual else Claim(RISKLESS, end), -1.0))
    return [Ratio(floating, _annuity(one, RISKLESS, fixed_period))]


def _interpolated(leg: Leg) -> Leg:
    weights: dict[Claim, float] = collections.defaultdict(float)
    for claim, weight in leg:
        assert claim is not None
        for time, share in interpolation(claim.time):
            weights[claim._replace(time=time)] += weight * share
    return list(weights.items())


def _cds(one: Instrument, market: Market) -> Formula:
    """With a hazard rate, the spread for a loss of one."""
    assert market.credit is not None
    premium = _annuity(one, CDS, 0.25)
    protection: Leg = []
    is_stepped = market.curves.has_steps
    for start, end in _periods(one, 0.25):
        if market.credit.rule == "quarterly":
            protection.append((Claim(CDS, end, "density"), end - start))
            continue
        pieces = math.ceil((end - start) / 0.25 - 1e-9)
        width = (end - start) / pieces
        for piece in range(pieces):
            # The density bends most in the first years, while the hazard's fast factors settle.
            for place, weight in _GAUSS if is_stepped else _LOBATTO if start < 2 else _SIMPSON:
                elapsed = (piece + place) * width
                density = Claim(CDS, round(start + elapsed, 14), "density")
                protection.append((density, weight * width))
                premium.append((density, weight * width * elapsed * one.day_count))
    if market.credit.rule == "interpolated" and not is_stepped:
        return [Ratio(_interpolated(protection), _interpolated(premium))]
    return [Ratio(protection, premium)]


def _cds_on_firm(one: Instrument, _market: Market) -> Formula:
    forgone = Claim(Curve("forgone", min(1 / (one.frequency or 4), one.years)), one.years)
    premium = [*_annuity(one, RISKLESS, 0.25), (forgone, -one.day_count)]
    return [Ratio([(Claim(PROTECTION, one.years), 1.0)], premium)]


def _own_curve(one: Instrument) -> Curve:
    return BOND if one.issuer else RISKLESS


def _libor(one: Instrument, market: Market) -> Formula:
    return _par_rate(one, RISKLESS, math.inf) if market.interbank is None else _term_swap(one, math.inf, math.inf)


def _irs(one: Instrument, market: Market, term: float, residual: bool = True) -> Formula:
    assert market.interbank is not None
    return _term_swap(one, term, market.interbank.fixed_period, residual)


def _ois(one: Instrument, _market: Market) -> Formula:
    return _par_rate(one, RISKLESS, 1.0)


def _over_ois(one: Instrument, market: Market, term: float, residual: bool = True) -> Formula:
    return _less(_irs(one, market, term, residual), _ois(one, market))


def _price(one: Instrument, curve: Curve) -> Formula:
    return [Ratio([(Claim(curve, one.years), 1.0)])]


def _logs(one: Instrument, weights: dict[float, float]) -> Formula:
    return [Ratio([(Claim(RISKLESS, round(time, 14), "log"), w / one.day_count) for time, w in weights.items()])]


def _instant_forward(one: Instrument, _market: Market) -> Formula:
    return [Ratio([(Claim(RISKLESS, one.years, "slope"), 1 / one.day_count)])]


def _forward_by_differences(one: Instrument, _market: Market) -> Formula:
    step = min(one.years / 16, 1 / 128)
    return _logs(one, {one.years + place * step: weight / step for place, weight in _STENCIL})


def _overnight(one: Instrument, _market: Market) -> Formula:
    return [Ratio([(Claim(RISKLESS, 0.0, "slope"), 1 / one.day_count)])]


def _overnight_as_paid(one: Instrument, market: Market) -> Callable:
    rate = market.curves.overnight()
    return lambda state: rate(state) / one.day_count


def _forward(one: Instrument, _market: Market) -> Formula:
    period = years_of(one.kind.removeprefix("forward"))
    return _logs(one, {one.years: -1 / period, one.years + period: 1 / period})


def _expectation(one: Instrument, _market: Market) -> Expectation:
    stem, period = _split(one.kind)
    return Expectation(dataclasses.replace(one, kind="zero", tenor=period), one.years, stem == "average")


def _contract(one: Instrument, market: Market) -> Contract:
    if market.credit is None:
        raise InputError(f"{one} needs a model with a hazard rate. Read it as a par spread, with no coupon.")
    stem, coupon = contract_terms(one.kind)
    return Contract(one.issuer, one.years, coupon, stem == "conventional")


def _option(one: Instrument, _market: Market) -> Option:
    return option_of(one.kind, one.tenor, one.frequency, one.day_count)


def _physical_default(one: Instrument, market: Market) -> Callable:
    survival = market.without_premia().quote(dataclasses.replace(one, kind="survival"))
    return lambda state: 1 - survival(state)


def _expected_inflation(one: Instrument, market: Market) -> Callable:
    assert market.indexation is not None
    return market.expected(market.indexation.inflation, one.years, averaged=True)


def _macro(one: Instrument, market: Market) -> Callable:
    if one.name not in market.macro:
        remedy = f"Its own are {listing(market.macro)}" if market.macro else "Leave it out, or fit dns or jsz to it"
        raise InputError(f"This model has no macro series {one}. {remedy}.")
    return market.macro[one.name]


class Kind(NamedTuple):
    """A row of `KINDS`.

    Attributes:
        formula: from an instrument and a market to its quote.
        issuer: whether its name may have one.
        needs: what the market must have, besides default risk: its "interbank" rates, or "indexation".
        on_request: whether a file's other quotes are read without it, unless it is asked for. Every new kind is,
            or a file that was read before the kind existed would give another panel.
    """

    traits: Traits
    formula: Callable[[Instrument, Market], Formula | Answer]
    issuer: bool = False
    needs: str | None = None
    on_request: bool = True

    def pricer(self, one: Instrument, market: Market) -> Answer:
        if one.issuer and not self.issuer:
            raise InputError(f"{one}: a {one.kind} quote takes no issuer. Name it {one.name.rpartition(':')[2]}.")
        if self.needs and getattr(market, self.needs) is None:
            other = "real-nominal" if self.needs == "indexation" else self.needs
            raise InputError(f"This model cannot price {one}. Leave it out (`--instruments`), or use `{other}`.")
        if is_risky(one) and not market.curves.has_default_risk:
            raise InputError(
                f"{one} carries default risk, and this model has none. Leave it out (`--instruments`), or choose "
                "hazard, or a model with credit factors (such as `--set credit_factors=1`)."
            )
        found = market.curves.formulas.get(one.kind, self.formula)(one, market)
        return Ratios(one, found) if isinstance(found, list) else found


_YIELD, _RATE, _SPREAD = Traits("rate", "yield"), Traits("rate"), Traits("spread")
_CREDIT_SPREAD, _CHANCE = Traits("spread", credit=True), Traits("probability", credit=True)
_usual = functools.partial(Kind, on_request=False)
_interbank = functools.partial(_usual, needs="interbank")
_indexed = functools.partial(Kind, needs="indexation")

#: In the order of a panel's columns. PERIOD stands for any tenor, and COUPON for any basis points. An option's kind
#: may end in an offset.
KINDS = {
    "zero": _usual(_YIELD, lambda one, _: _yield(one, _own_curve(one)), issuer=True),
    "libor": _usual(_YIELD, _libor),
    "swap": _usual(_YIELD, lambda one, _: _par_rate(one, RISKLESS, 0.5)),
    "par": _usual(_YIELD, lambda one, _: _par_rate(one, _own_curve(one), 0.5), issuer=True),
    "ois": _usual(_YIELD, _ois),
    "irs3M": _interbank(_RATE, functools.partial(_irs, term=0.25)),
    "irs6M": _interbank(_RATE, functools.partial(_irs, term=0.5)),
    "yieldspread": _usual(_CREDIT_SPREAD, lambda one, _: _less(_yield(one, BOND), _yield(one, RISKLESS)), issuer=True),
    "spread3M": _interbank(_SPREAD, functools.partial(_over_ois, term=0.25)),
    "spread6M": _interbank(_SPREAD, functools.partial(_over_ois, term=0.5)),
    "default3M": _interbank(_SPREAD, functools.partial(_over_ois, term=0.25, residual=False)),
    "default6M": _interbank(_SPREAD, functools.partial(_over_ois, term=0.5, residual=False)),
    "basis3M6M": _interbank(_SPREAD, lambda one, market: _less(_irs(one, market, 0.5), _irs(one, market, 0.25))),
    "repospread": _interbank(_SPREAD, lambda one, market: _less(_ois(one, market), _par_rate(one, REPO, 1.0))),
    "survival": _usual(_CHANCE, lambda one, _: _price(one, SURVIVAL), issuer=True),
    "pd": _usual(_CHANCE, _physical_default, issuer=True),
    "cds": _usual(_CREDIT_SPREAD, _cds, issuer=True),
    "conventionalCOUPON": Kind(_CREDIT_SPREAD, _contract, issuer=True),
    "upfrontCOUPON": Kind(Traits("upfront", credit=True), _contract, issuer=True),
    "overnight": Kind(Traits("rate", tenor=False), _overnight),
    **dict.fromkeys(FUTURES, Kind(Traits("rate", tenor=False), lambda one, _: Future(one.kind, one.day_count))),
    "forward": Kind(Traits("rate", "forward"), _instant_forward),
    "forwardPERIOD": Kind(Traits("rate", "forward"), _forward),
    "expectedPERIOD": Kind(Traits("rate", "survey"), _expectation),
    "averagePERIOD": Kind(Traits("rate", "survey"), _expectation),
    "real": _indexed(_RATE, lambda one, _: Indexed(one.years, breakeven=False)),
    "breakeven": _indexed(_RATE, lambda one, _: Indexed(one.years, breakeven=True)),
    "inflation": _indexed(Traits("rate", "survey"), _expected_inflation),
    "macro": Kind(Traits("level", "macro", tenor=False), _macro),
    **{stem: Kind(Traits(quoted, tenor=False), _option) for stem, quoted in OPTIONS.items()},
}
#: A swap that starts later is no point of today's curve.
FORWARD_SWAP = Traits("rate", tenor=False)
#: The formulas that replace those above: for a firm that defaults at a barrier, and for curves that give only prices.
ON_FIRM = {
    "cds": _cds_on_firm,
    "yieldspread": lambda one, _: _yield(one, Curve("excess")),
    "pd": lambda one, _: _price(one, Curve("default")),
}
FROM_PRICES = {"forward": _forward_by_differences, "overnight": _overnight_as_paid}
_SPELLINGS = {
    name.lower().removesuffix("coupon"): name.removesuffix("COUPON") for name in KINDS if "PERIOD" not in name
}


def _split(kind: str) -> tuple[str, str]:
    """The stem in lower case, and any period, coupon or offset in its standard spelling."""
    if parts := struck(kind):
        return parts
    if match := _CONTRACT.fullmatch(kind.lower()):
        return match[1], f"{float(match[2]):.10g}" if match[2] else ""
    match = _KIND.fullmatch(kind.lower())
    return (match[1], standard_tenor(match[2])) if match else (kind.lower(), "")


def standard_kind(text: str) -> str:
    """One spelling for each built-in kind, such as expected1Y for EXPECTED12M. A contract may lack its coupon yet."""
    stem, period = _split(text)
    if not period and stem not in _SPELLINGS:
        names = (name.replace("PERIOD", "3M").replace("COUPON", "100") for name in KINDS)
        raise unknown("kind of instrument", text, names)
    return stem + period if period else _SPELLINGS[stem]


def is_contract(kind: str) -> bool:
    return bool(_CONTRACT.fullmatch(kind))


def contract_terms(kind: str) -> tuple[str, float]:
    """How it is quoted, and its coupon in decimals."""
    stem, coupon = _split(kind)
    return stem, float(coupon) / 1e4


def row_of(kind: str) -> str:
    """The key in `KINDS` of a built-in kind in its standard spelling."""
    if kind in KINDS:
        return kind
    stem = _split(kind)[0]
    return stem if stem in OPTIONS else stem + ("COUPON" if is_contract(kind) else "PERIOD")
